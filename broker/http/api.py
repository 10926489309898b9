"""The broker's HTTP API. `docs/reference/http-api.md` is its manual."""

from __future__ import annotations

import secrets
import time
from typing import Annotated

from aiohttp import web
from msgspec import UNSET, Meta, Struct, structs

from ...core.calls import Call
from ...core.errors import RequestError
from ...maps.snap import Snapper
from ...records.run import CallRecord
from ...runtime.http import MAX_BODY_BYTES, guard, json_response, read_json, read_query
from ..shell import BrokerShell, Processes
from .event_stream import MAX_READERS, EventStream
from .live_map import add_page
from .openapi import Operation, describe
from .places import PlaceFinder
from .prometheus import BrokerCollector
from .schemas import CallView, Health, NewCall, PriorityChange, Status, UnitView
from .views import call_state, call_view, status_of, unit_names, unit_view

MAX_UNREACHED_CALLS = 10_000
CHANGES_PER_S = 100
CHANGES_IN_A_BURST = 1000


class CallQuery(Struct, forbid_unknown_fields=True):
    open: Annotated[bool, Meta(description="Only calls not cleared or cancelled.")] = False
    limit: Annotated[int, Meta(ge=1, le=MAX_UNREACHED_CALLS)] = 100
    before: Annotated[str, Meta(description="Go on from the call with this id.")] = ""


def build_app(shell: BrokerShell, *, token: str | None) -> web.Application:
    """`shell` must be running."""
    events = EventStream(shell)
    operations = _Api(shell, events).operations
    operations.append(PlaceFinder(shell).operation)
    public = {"/", *(operation.path for operation in operations if operation.is_public)}
    protection = guard(token, is_public=lambda path: path in public or path.startswith("/static/"))
    app = web.Application(middlewares=[protection], client_max_size=MAX_BODY_BYTES)
    for operation in operations:
        app.router.add_route(operation.method, operation.route, operation.handler)
    app.on_shutdown.append(events.close)
    add_page(app, shell)
    return app


class _Allowance:
    """A token bucket."""

    def __init__(self) -> None:
        self._left = float(CHANGES_IN_A_BURST)
        self._at_s = time.monotonic()

    def spend(self) -> None:
        now_s = time.monotonic()
        self._left = min(self._left + (now_s - self._at_s) * CHANGES_PER_S, CHANGES_IN_A_BURST)
        self._at_s = now_s
        if self._left < 1:
            message = f"The broker takes at most {CHANGES_PER_S} changes a second. Try again."
            raise RequestError(429, message, {"Retry-After": "1"})
        self._left -= 1


class _Api:
    def __init__(self, shell: BrokerShell, events: EventStream) -> None:
        self._shell = shell
        self._snapper = Snapper(shell.region.graph)
        self._allowance = _Allowance()
        self.operations = [*self._on_calls(), *self._on_units(), *self._on_broker(events)]

    def _on_calls(self) -> list[Operation]:
        unknown = {404: "No call has this id."}
        changing = {
            429: "Too many calls, or too fast.",
            503: "The journal cannot be written, or the broker is catching up with a peer.",
        }
        too_late = unknown | changing | {409: "The call is past changing."}
        submitted = {
            200: "The call was there already.",
            201: "The call is in the journal.",
            409: "Another call has this id.",
            422: "The place is too far from any road.",
        }
        return [
            Operation(
                "submitCall",
                "POST",
                "/api/calls",
                self._submit,
                "Submit a call",
                gives=CallView,
                answers=submitted | changing,
                takes=NewCall,
            ),
            Operation(
                "listCalls",
                "GET",
                "/api/calls",
                self._calls,
                "List calls, the newest first",
                gives=list[CallView],
                answers={400: "A parameter is not valid."} | unknown,
                query=CallQuery,
            ),
            Operation(
                "getCall", "GET", "/api/calls/{id}", self._call, "Read a call", CallView, unknown
            ),
            Operation(
                "changePriority",
                "PATCH",
                "/api/calls/{id}",
                self._reprioritise,
                summary="Change the priority of a call that no unit has reached",
                gives=CallView,
                answers=too_late,
                takes=PriorityChange,
            ),
            Operation(
                "cancelCall",
                "POST",
                "/api/calls/{id}/cancel",
                self._cancel,
                summary="Cancel a call that no unit has reached",
                gives=CallView,
                answers=too_late,
            ),
        ]

    def _on_units(self) -> list[Operation]:
        unknown = {404: "No unit has this id."}
        local = unknown | {409: "This broker does not run under `swarm`."}
        return [
            Operation("listUnits", "GET", "/api/units", self._units, "List units", list[UnitView]),
            Operation(
                "getUnit", "GET", "/api/units/{id}", self._unit, "Read a unit", UnitView, unknown
            ),
            Operation(
                "killUnit",
                "POST",
                "/api/units/{id}/kill",
                self._kill,
                summary="Kill a process of a local swarm. Only a broker comes back by itself",
                gives=Status,
                answers=local,
            ),
            Operation(
                "reviveUnit",
                "POST",
                "/api/units/{id}/revive",
                self._revive,
                summary="Start a killed unit of a local swarm again",
                gives=Status,
                answers=local,
            ),
        ]

    def _on_broker(self, events: EventStream) -> list[Operation]:
        figures = BrokerCollector(self._shell)
        return [
            Operation("getStatus", "GET", "/api/status", self._status, "Read totals", Status),
            Operation(
                "streamEvents",
                "GET",
                "/api/events",
                events.serve,
                summary="Server-sent events: `status` once, then `call`, `unit` and `auction`",
                gives="text/event-stream",
                answers={429: f"{MAX_READERS} clients are reading already."},
            ),
            Operation("getMetrics", "GET", "/metrics", figures.serve, "Prometheus", "text/plain"),
            Operation("getHealth", "GET", "/health", _health, "Is it up?", Health, is_public=True),
            Operation(
                "getOpenApi",
                "GET",
                "/openapi.json",
                self._describe,
                "This description",
                gives="application/json",
                is_public=True,
            ),
        ]

    async def _submit(self, request: web.Request) -> web.Response:
        new, shell = await read_json(request, NewCall), self._shell
        await self._ready_for(request)
        if new.id and (known := shell.call_record(new.id)):
            call = known.call
            is_same = new.priority == call.priority or call.revision > 0
            if (new.lat, new.lon) != (call.lat, call.lon) or not is_same:
                raise RequestError(409, f"A call named {new.id} has another place or priority.")
            return await self._committed(call.id)
        self._allowance.spend()
        if len(shell.intake.state.unreached) >= MAX_UNREACHED_CALLS:
            raise RequestError(429, f"{MAX_UNREACHED_CALLS:,} calls are waiting already.")
        call = self._as_call(new)
        shell.intake.submit(call)
        return await self._committed(call.id, 201)

    def _as_call(self, new: NewCall) -> Call:
        shell = self._shell
        vertex, distance_m = self._snapper.snap(new.lat, new.lon)
        limit_m = shell.region.briefing.max_snap_m
        if distance_m > limit_m:
            is_swapped = abs(new.lon) <= 90 and self._snapper.snap(new.lon, new.lat)[1] <= limit_m
            raise RequestError(
                422,
                f"{new.lat}, {new.lon} is {distance_m / 1000:,.1f} km from the nearest road of "
                f"the map, and the limit is {limit_m / 1000:g} km."
                + (" Latitude and longitude seem to be swapped." if is_swapped else ""),
            )
        call_id = new.id or self._unused_id()
        usual = shell.kit.care_of(call_id, new.priority)
        care = structs.replace(
            usual,
            on_scene_s=usual.on_scene_s if new.on_scene_s is UNSET else new.on_scene_s,
            handover_s=usual.handover_s if new.handover_s is UNSET else new.handover_s,
        )
        return Call(call_id, shell.clock.now_s(), new.lat, new.lon, int(vertex), new.priority, care)

    def _unused_id(self) -> str:
        while self._shell.call_record(call_id := f"call-{secrets.token_hex(4)}"):
            pass
        return call_id

    async def _reprioritise(self, request: web.Request) -> web.Response:
        change = await read_json(request, PriorityChange)
        await self._ready_for(request)
        record = self._find(request.match_info["id"])
        self._allowance.spend()
        if not self._shell.intake.reprioritise(record.call.id, change.priority):
            raise _too_late(record)
        return await self._committed(record.call.id)

    async def _cancel(self, request: web.Request) -> web.Response:
        await self._ready_for(request)
        record, shell = self._find(request.match_info["id"]), self._shell
        if record.cancelled_s is not None:
            return await self._committed(record.call.id)
        self._allowance.spend()
        if not shell.intake.cancel(record.call.id, shell.clock.now_s()):
            raise _too_late(record)
        return await self._committed(record.call.id)

    async def _ready_for(self, change: web.Request) -> None:
        """A change that waited in a frozen broker's socket may have been outdated at another."""
        if self._shell.peer_watch.may_be_behind:
            await self._shell.peer_watch.wake()
            if change.transport is None or change.transport.is_closing():
                raise RequestError(503, "The client has hung up.")

    async def _committed(self, call_id: str, status: int = 200) -> web.Response:
        self._shell.intake.replicator.push(call_id)  # a repeat is promised as much as the first
        if not self._shell.commit():
            raise RequestError(503, "The broker cannot write its journal, and is stopping.")
        await self._shell.peer_watch.confirmed(call_id)
        return json_response(call_view(self._find(call_id)), status)

    def _find(self, call_id: str) -> CallRecord:
        record = self._shell.call_record(call_id)
        if record is None and self._shell.peer_watch.may_be_behind:
            message = "This broker is catching up, and may not have that call yet. Try again."
            raise RequestError(503, message, {"Retry-After": "1"})
        if record is None:
            raise RequestError(404, f"No call is named {call_id[:200]}.")
        return record

    async def _call(self, request: web.Request) -> web.Response:
        return json_response(call_view(self._find(request.match_info["id"])))

    async def _calls(self, request: web.Request) -> web.Response:
        query = read_query(request, CallQuery)
        before = self._find(query.before).call.id if query.before else None
        if not query.open:
            records = self._shell.journal.calls(limit=query.limit, before=before)
        elif before:
            raise RequestError(400, "Give `open` or `before`, not both.")
        else:
            known = reversed(self._shell.intake.state.calls.values())
            records = [r for r in known if r.cleared_s is None and r.cancelled_s is None]
        return json_response([call_view(record) for record in records[: query.limit]])

    async def _units(self, _: web.Request) -> web.Response:
        return json_response([unit_view(self._shell, unit) for unit in unit_names(self._shell)])

    async def _unit(self, request: web.Request) -> web.Response:
        return json_response(unit_view(self._shell, _named(request, unit_names(self._shell))))

    async def _kill(self, request: web.Request) -> web.Response:
        self._processes().kill(self._process_name(request))
        return await self._status(request)

    async def _revive(self, request: web.Request) -> web.Response:
        self._processes().revive(self._process_name(request))
        return await self._status(request)

    def _processes(self) -> Processes:
        if self._shell.processes is None:
            raise RequestError(409, "Only `ambuswarm swarm` can kill and revive its processes.")
        return self._shell.processes

    def _process_name(self, request: web.Request) -> str:
        return _named(
            request,
            [self._shell.name, *self._shell.peers, *(spec.id for spec in self._shell.fleet)],
        )

    async def _status(self, _: web.Request) -> web.Response:
        return json_response(status_of(self._shell))

    async def _describe(self, _: web.Request) -> web.Response:
        return json_response(describe(self.operations))


async def _health(_: web.Request) -> web.Response:
    return json_response(Health())


def _named(request: web.Request, names: list[str]) -> str:
    name = request.match_info["id"]
    if name not in names:
        raise RequestError(404, f"No unit is named {name[:200]}.")
    return name


def _too_late(record: CallRecord) -> RequestError:
    return RequestError(409, f"Call {record.call.id} has been {call_state(record)} already.")

"""The API's operations on calls."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from aiohttp import web
from msgspec import UNSET, Meta, Struct, structs

from ..broker.archive import is_finished
from ..broker.shell import BrokerShell
from ..core.calls import Call
from ..core.errors import RequestError
from ..core.needs import needs_of
from ..core.wording import listed, tallied
from ..records.run import CallRecord
from ..runtime.http import json_response, read_json, read_query
from .changes import REFUSALS, ChangeGate
from .inquiry import account_of
from .openapi import Operation
from .schemas import (
    CallView,
    DetailsChange,
    Explanation,
    NeedsChange,
    NewCall,
    PriorityChange,
    UnitChoice,
)
from .views import call_state, call_view, known_needs, unit_names

MAX_UNREACHED_CALLS = 10_000


class CallQuery(Struct, forbid_unknown_fields=True):
    open: Annotated[bool, Meta(description="Only calls not cleared or cancelled.")] = False
    limit: Annotated[int, Meta(ge=1, le=MAX_UNREACHED_CALLS)] = 100
    before: Annotated[str, Meta(description="Go on from the call with this id.")] = ""


class CallRoutes:
    def __init__(self, shell: BrokerShell, changes: ChangeGate) -> None:
        self._shell = shell
        self._changes = changes

    def operations(self) -> list[Operation]:
        unknown = {404: "No call has this id."}
        too_late = unknown | REFUSALS | {409: "The call is past changing."}
        submitted = {
            200: "The call was there already.",
            201: "The call is in the journal.",
            409: "Another call has this id.",
            422: "The place is too far from any road, or a need is unknown.",
        }
        return [
            Operation(
                "submitCall",
                "POST",
                "/api/calls",
                self._submit,
                "Submit a call",
                gives=CallView,
                answers=submitted | REFUSALS,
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
                summary="Change the priority of a call that still needs a unit",
                gives=CallView,
                answers=too_late,
                takes=PriorityChange,
            ),
            Operation(
                "changeNeeds",
                "PUT",
                "/api/calls/{id}/needs",
                self._set_needs,
                summary="Change the needs of an open call",
                gives=CallView,
                answers=too_late | {422: "A need is unknown."},
                takes=NeedsChange,
            ),
            Operation(
                "changeDetails",
                "PATCH",
                "/api/calls/{id}/details",
                self._describe,
                summary="Change a call's address or notes",
                gives=CallView,
                answers=unknown | REFUSALS,
                takes=DetailsChange,
            ),
            Operation(
                "assignCall",
                "POST",
                "/api/calls/{id}/assign",
                self._assign,
                summary="Choose a call's unit and hold it, or hand the call back to the auction",
                gives=CallView,
                answers=too_late | {422: "The unit or the need is unknown."},
                takes=UnitChoice,
            ),
            Operation(
                "explainCall",
                "GET",
                "/api/calls/{id}/explain",
                self._explain,
                summary="Tell a call's story",
                gives=Explanation,
                answers=unknown,
            ),
            Operation(
                "cancelCall",
                "POST",
                "/api/calls/{id}/cancel",
                self._cancel,
                summary="Cancel a call, or once a unit has come, the needs that are left",
                gives=CallView,
                answers=too_late,
            ),
        ]

    async def _submit(self, request: web.Request) -> web.Response:
        new, shell = await read_json(request, NewCall), self._shell
        new.needs = self._needs(new.needs)
        await self._changes.ready_for(request)
        if new.id and (known := shell.call_record(new.id)):
            self._check_repeat(new, known.call)
            return await self._committed(new.id)
        self._changes.spend()
        if len(shell.intake.state.unreached) >= MAX_UNREACHED_CALLS:
            raise RequestError(429, f"{MAX_UNREACHED_CALLS:,} calls are waiting already.")
        call = self._as_call(new)
        shell.intake.submit(call)
        shell.intake.describe(call.id, new.address, new.notes, call.received_s)
        self._changes.note(request, "took", call.id, f"at priority {call.priority}")
        return await self._committed(call.id, 201)

    def _check_repeat(self, new: NewCall, call: Call) -> None:
        is_same = new.priority == call.priority or call.revision > 0
        if (new.lat, new.lon) != (call.lat, call.lon) or not is_same:
            raise RequestError(409, f"A call named {new.id} has another place or priority.")
        if new.needs and sorted(new.needs) != sorted(needs_of(self._shell.region.rules, call)):
            raise RequestError(409, f"A call named {new.id} came with other needs.")

    def _as_call(self, new: NewCall) -> Call:
        shell = self._shell
        vertex = self._changes.vertex_at(new.lat, new.lon)
        call_id = new.id or self._unused_id()
        usual = shell.kit.care_of(call_id, new.priority)
        care = structs.replace(
            usual,
            on_scene_s=usual.on_scene_s if new.on_scene_s is UNSET else new.on_scene_s,
            handover_s=usual.handover_s if new.handover_s is UNSET else new.handover_s,
        )
        now_s = shell.clock.now_s()
        return Call(call_id, now_s, new.lat, new.lon, vertex, new.priority, care, needs=new.needs)

    def _needs(self, given: Sequence[str]) -> tuple[str, ...]:
        known = known_needs(self._shell) if given else []
        return tuple(self._changes.find_name(need, known, "need") for need in given)

    def _unused_id(self) -> str:
        while self._shell.call_record(call_id := f"call-{secrets.token_hex(4)}"):
            pass
        return call_id

    async def _reprioritise(self, request: web.Request) -> web.Response:
        change, shell = await read_json(request, PriorityChange), self._shell
        record = await self._to_change(request)
        if not shell.intake.reprioritise(record.call.id, change.priority, shell.clock.now_s()):
            raise _too_late(record)
        return await self._changed(request, record, "changed", f"to priority {change.priority}")

    async def _set_needs(self, request: web.Request) -> web.Response:
        needs, shell = self._needs((await read_json(request, NeedsChange)).needs), self._shell
        record = await self._to_change(request)
        met = Counter(one.need for one in record.requests if one.arrived_s is not None)
        if (dropped := met - Counter(needs)) and not is_finished(record):
            message = f"{listed(dropped)} has been met, so it must stay among the needs."
            raise RequestError(409, message)
        if not shell.intake.set_needs(record.call.id, needs, shell.clock.now_s()):
            raise _too_late(record)
        return await self._changed(request, record, "changed", f"to need {tallied(needs)}")

    async def _describe(self, request: web.Request) -> web.Response:
        change, shell = await read_json(request, DetailsChange), self._shell
        record = await self._to_change(request)
        address = record.address if change.address is UNSET else change.address
        notes = record.notes if change.notes is UNSET else change.notes
        shell.intake.describe(record.call.id, address, notes, shell.clock.now_s())
        return await self._changed(request, record, "changed the address or notes of")

    async def _assign(self, request: web.Request) -> web.Response:
        choice, shell = await read_json(request, UnitChoice), self._shell
        unit = choice.unit and self._changes.find_name(choice.unit, unit_names(shell), "unit")
        need = choice.need and self._needs([choice.need])[0]
        record = await self._to_change(request)
        if not shell.intake.assign(record.call.id, unit, shell.clock.now_s(), need):
            if record.is_waiting:
                raise RequestError(409, f"Call {record.call.id} has no unmet need {need}.")
            raise _too_late(record)
        if unit is None:
            return await self._changed(request, record, "handed", "back to the auction")
        return await self._changed(request, record, "assigned", f"to {unit}")

    async def _cancel(self, request: web.Request) -> web.Response:
        record, shell = await self._to_change(request), self._shell
        is_repeat = record.cancelled_s is not None or any(
            action.verb.startswith("cancelled") for action in record.actions
        )
        if not (shell.intake.cancel(record.call.id, shell.clock.now_s()) or is_repeat):
            raise _too_late(record)
        verb = "cancelled" if record.arrived_s is None else "cancelled the rest of"
        return await self._changed(request, record, verb)

    async def _explain(self, request: web.Request) -> web.Response:
        record, shell = self._find(request.match_info["id"]), self._shell
        lines = account_of(shell.journal, record, shell.region.briefing.notices)
        return json_response(Explanation(lines))

    async def _changed(
        self, request: web.Request, before: CallRecord, verb: str, detail: str = ""
    ) -> web.Response:
        """A repeat changes nothing, and so is no action."""
        if self._find(before.call.id) != before:
            self._changes.note(request, verb, before.call.id, detail)
        return await self._committed(before.call.id)

    async def _to_change(self, request: web.Request) -> CallRecord:
        await self._changes.ready_for(request)
        record = self._find(request.match_info["id"])
        self._changes.spend()
        return record

    async def _committed(self, call_id: str, status: int = 200) -> web.Response:
        await self._changes.commit(call_id)
        return json_response(call_view(self._shell, self._find(call_id)), status)

    def _find(self, call_id: str) -> CallRecord:
        if (record := self._shell.call_record(call_id)) is None:
            raise self._changes.unknown("call", call_id)
        return record

    async def _call(self, request: web.Request) -> web.Response:
        return json_response(call_view(self._shell, self._find(request.match_info["id"])))

    async def _calls(self, request: web.Request) -> web.Response:
        query, shell = read_query(request, CallQuery), self._shell
        before = self._find(query.before).call.id if query.before else None
        if not query.open:
            records = shell.journal.calls(limit=query.limit, before=before)
        elif before:
            raise RequestError(400, "Give `open` or `before`, not both.")
        else:
            records = [r for r in reversed(shell.intake.state.calls.values()) if not is_finished(r)]
        return json_response([call_view(shell, record) for record in records[: query.limit]])


def _too_late(record: CallRecord) -> RequestError:
    return RequestError(409, f"Call {record.call.id} has been {call_state(record)} already.")

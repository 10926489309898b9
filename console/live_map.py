"""The page of a running broker. The event loop only copies facts; `frame_worker` draws them."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from math import inf
from secrets import token_hex

from aiohttp import web

from ..broker.history import call_named_by
from ..broker.journal import time_of
from ..broker.shell import BrokerShell
from ..broker.state import run_record
from ..broker.visits import point_of
from ..core.bounded import evict_oldest
from ..core.errors import RequestError
from ..core.needs import call_id_of
from ..core.vehicle import State
from ..records.explain import notices_held
from ..runtime.http import json_response, read_json, read_query
from ..viewer.event_log import in_force, narrate
from ..viewer.frame_worker import DrivesOrder, FrameOrder, FrameWorker, Order, WorkerSetup
from ..viewer.routes import MapQuery, Story, add_routes, gzipped
from ..viewer.snapshot import (
    EVENTS_SHOWN,
    FixedPart,
    Layer,
    LogEvent,
    PageOptions,
    Snapshot,
    call_of,
    is_on_scene,
    known_needs,
    responses_of,
)
from ..wire.entries import ContactChange, Entry, Received, Reported
from .inquiry import live_account
from .views import link_faults, names_of

# However many browsers watch, a layer is drawn at most this often.
FRAME_LIFE_S = 0.1

_EVENTS_LIFE_S = 0.5
_QUIET_EVENTS_LIFE_S = 5.0  # a notice may begin or end with no new entry
_ENTRIES_READ = 400
_DRAFTS_KEPT = 100


def add_page(app: web.Application, shell: BrokerShell) -> None:
    page = LiveMap(shell)
    shell.listeners.append(page.observe)
    add_routes(app, page)
    app.router.add_get("/api/map/drives", page.drives)
    app.router.add_post("/api/map/drafts", page.keep_drafts)
    app.router.add_get("/api/map/drafts", page.give_drafts)
    app.on_response_prepare.append(page.warm_up)
    app.on_cleanup.append(page.close)


def latest_events(shell: BrokerShell, earlier: list[LogEvent]) -> list[LogEvent]:
    """Builds the page's event log from the journal alone, so it is the same at any broker.

    Those of the `earlier` events that are older than the entries read are kept.
    """
    journal, entries = shell.journal, shell.journal.latest_entries(_ENTRIES_READ)
    start_s = time_of(entries[-1]) if len(entries) == _ENTRIES_READ else journal.start_s()
    oldest = {e.unit: e for e in entries if isinstance(e, Reported) and point_of(e)}
    facts: list[Entry] = list(filter(None, map(journal.position_before, oldest.values())))
    for entry in entries:
        is_of_peer = isinstance(entry, ContactChange) and entry.broker != shell.name
        if not (is_of_peer or isinstance(entry, Received)):  # a call's record is known already
            facts.append(entry)
    run = run_record(facts, units=[], end_s=shell.clock.now_s())
    ids = dict.fromkeys(filter(None, map(call_named_by, entries)))
    run.calls = list(filter(None, map(shell.call_record, ids)))
    events = narrate(run, notices_held(run, shell.region.config.notices), names_of(shell))
    kept = [event for event in earlier if event.time_s < start_s]
    return (kept + [event for event in events if event.time_s >= start_s])[-EVENTS_SHOWN:]


class LiveMap:
    def __init__(self, shell: BrokerShell) -> None:
        self._shell = shell
        options = PageOptions(shell.credit, token_hex(8), can_kill=shell.processes is not None)
        self._frame_worker = FrameWorker(
            WorkerSetup(str(shell.map_path), shell.region.config, options, shell.fleet)
        )
        self._drawings: dict[object, tuple[asyncio.Task[bytes | None], float]] = {}
        self._events: list[LogEvent] = []
        self._events_read_s = self._journalled_s = -inf
        self._drafts: dict[str, dict[str, str]] = {}

    def observe(self, entries: list[Entry]) -> None:
        if entries:
            self._journalled_s = time.monotonic()

    def snapshot(self) -> Snapshot:
        intake, clock = self._shell.intake, self._shell.clock
        state = intake.state
        points = list(state.units.values())
        attended = {
            record.call.id: record
            for point in points
            if (record := state.calls.get(call_of(point) or "")) and is_on_scene(point, record)
        }
        unmet = {(key := call_id_of(request)): state.calls[key] for request in state.waiting}
        is_quiet = self._journalled_s < self._events_read_s
        life_s = _QUIET_EVENTS_LIFE_S if is_quiet else _EVENTS_LIFE_S
        if time.monotonic() >= self._events_read_s + life_s:
            self._events = latest_events(self._shell, self._events)
            self._events_read_s = time.monotonic()
        unseen = {  # since the broker started
            point.unit: point.time_s
            for point in points
            if point.unit not in intake.members and point.state is not State.OFF_DUTY
        }
        return Snapshot(
            clock.now_s(),
            units=points,
            lost_since_s=unseen | {unit: outage.start_s for unit, outage in state.lost.items()},
            open_calls=list((state.unreached | unmet | attended).values()),
            received=state.received,
            served=state.served,
            responses_s=responses_of(list(state.calls.values())),
            events=self._events,
            speed=clock.speed,
            link_faults={point.unit: link_faults(self._shell, point.unit) for point in points},
            notices=in_force(intake.notices().values(), clock.now_s()),
        )

    async def keep_drafts(self, request: web.Request) -> web.Response:
        """Holds typed text for a page that is about to load from this broker.

        A URL would put the text into the browser's history, and a page cannot write to another
        site's storage.
        """
        self._drafts[key := token_hex(16)] = await read_json(request, dict[str, str])
        evict_oldest(self._drafts, _DRAFTS_KEPT)
        return json_response(key)

    async def give_drafts(self, request: web.Request) -> web.Response:
        return json_response(self._drafts.pop(request.query.get("key", ""), {}))

    async def fixed(self, part: FixedPart) -> bytes:
        return await _finished(self._begin(part, lambda: part))

    async def frame(self, layer: Layer, time_s: float, need: str) -> bytes:
        if need not in known_needs(self._shell.region):
            raise RequestError(400, "No type of unit meets that need.")
        return await _finished(
            self._begin((layer, need), lambda: FrameOrder(self.snapshot(), layer, need))
        )

    async def drives(self, request: web.Request) -> web.Response:
        if (record := self._shell.call_record(read_query(request, MapQuery).call)) is None:
            raise RequestError(404, "No call has this id.")
        goal = record.call.vertex, record.call.priority
        return gzipped(
            await _finished(self._begin(goal, lambda: DrivesOrder(self.snapshot(), *goal)))
        )

    def story(self, call_id: str, time_s: float) -> Story | None:
        shell = self._shell
        if (record := shell.call_record(call_id)) is None:
            return None
        return record, shell.journal.stories(call_id), live_account(shell, record, is_private=True)

    async def warm_up(self, request: web.Request, _: web.StreamResponse) -> None:
        """The frame worker starts while the first viewer's browser is still loading scripts."""
        if request.path == "/":
            self._begin("city", lambda: "city")
            self._begin("streets", lambda: "streets")

    async def close(self, _: web.Application) -> None:
        tasks = [task for task, _ in self._drawings.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._frame_worker.close()

    def _begin(self, key: object, order: Callable[[], Order]) -> asyncio.Task[bytes | None]:
        """Browsers that ask at about one time share one drawing. What never changes is kept."""
        now_s = time.monotonic()
        self._drawings = {
            known: (task, fresh_until_s)
            for known, (task, fresh_until_s) in self._drawings.items()
            if not task.done() or (now_s <= fresh_until_s and task.result() is not None)
        }
        if key not in self._drawings:
            given = order()
            life_s = inf if isinstance(given, str) else FRAME_LIFE_S
            task = asyncio.create_task(self._frame_worker.draw(given))
            self._drawings[key] = task, now_s + life_s
        return self._drawings[key][0]


async def _finished(drawing: asyncio.Task[bytes | None]) -> bytes:
    body = await asyncio.shield(drawing)
    if body is None:
        raise RequestError(503, "The process that draws the map has stopped.")
    return body

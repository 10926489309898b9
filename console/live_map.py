"""The page of a running broker. The event loop only copies facts; `frame_worker` draws them."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Callable
from math import inf
from secrets import token_hex

from aiohttp import web
from msgspec import structs

from ..broker.shell import BrokerShell
from ..core.errors import RequestError
from ..core.needs import call_id_of
from ..core.notices import Notice
from ..core.vehicle import State
from ..records.run import CallRecord
from ..runtime.http import read_query
from ..viewer.event_log import EventLog
from ..viewer.frame_worker import DrivesOrder, FrameOrder, FrameWorker, Order, Setting
from ..viewer.routes import MapQuery, add_routes, gzipped
from ..viewer.snapshot import (
    EVENTS_SHOWN,
    Layer,
    Showing,
    Snapshot,
    call_of,
    is_on_scene,
    known_needs,
    responses_of,
)
from ..wire.messages import (
    Acted,
    AuctionReport,
    Cancelled,
    ContactChange,
    Entry,
    NeedAdded,
    NeedReport,
    PositionReport,
    Received,
    Reported,
)
from .views import link_faults

# However many browsers watch, a layer is drawn at most this often.
FRAME_LIFE_S = 0.1

# The journal finds only a call's own auctions, and not those that displaced it.
_CONTESTS_KEPT = 1000


def add_page(app: web.Application, shell: BrokerShell) -> None:
    page = LiveMap(shell)
    shell.listeners.append(page.observe)
    add_routes(app, page)
    app.router.add_get("/api/map/drives", page.drives)
    app.on_response_prepare.append(page.warm_up)
    app.on_cleanup.append(page.close)


class LiveMap:
    def __init__(self, shell: BrokerShell) -> None:
        self._shell = shell
        showing = Showing(shell.credit, token_hex(8), can_kill=shell.processes is not None)
        self._frame_worker = FrameWorker(
            Setting(str(shell.map_path), shell.region.briefing, showing, shell.fleet)
        )
        self._paintings: dict[object, tuple[asyncio.Task[bytes | None], float]] = {}
        self._event_log = EventLog(keep=EVENTS_SHOWN)
        self._contests: deque[AuctionReport] = deque(maxlen=_CONTESTS_KEPT)
        for record in shell.intake.state.unreached.values():  # from before a restart
            self._event_log.call(structs.replace(record.call, revision=0), record.call.received_s)
        for point in shell.intake.state.units.values():
            self._event_log.report(point)
        for unit, outage in shell.intake.state.lost.items():
            self._event_log.contact(unit, outage.start_s, is_lost=True)

    def observe(self, entries: list[Entry]) -> None:
        event_log = self._event_log
        for entry in entries:
            match entry:
                case Received(call):
                    event_log.call(call, self._shell.clock.now_s())
                case Cancelled(call_id, time_s):
                    event_log.cancellation(call_id, time_s)
                case Acted():
                    event_log.action(entry)
                case NeedAdded(request, need, time_s):
                    event_log.need(request, need, time_s)
                case Reported(report=NeedReport() as ask):
                    event_log.need(ask.call, ask.need, ask.time_s, entry.unit)
                case Reported(report=PositionReport(point) as report):
                    event_log.report(point, has_declined=report.declined is not None)
                case Reported(report=AuctionReport() as story):
                    event_log.auction(story)
                    if len(story.moves) > 1 or story.left_waiting:
                        self._contests.append(story)
                case ContactChange(unit, time_s, is_lost) if (
                    entry.broker == self._shell.intake.name
                ):
                    event_log.contact(unit, time_s, is_lost=is_lost)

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
        notices = self._notices()
        self._event_log.notices(notices, clock.now_s())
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
            events=list(self._event_log.events),
            speed=clock.speed,
            link_faults={point.unit: link_faults(self._shell, point.unit) for point in points},
            notices=notices,
        )

    def _notices(self) -> list[Notice]:
        shell, now_s = self._shell, self._shell.clock.now_s()
        notices = {notice.id: notice for notice in shell.region.briefing.notices}
        notices |= {key: issued.notice for key, issued in shell.intake.state.notices.items()}
        return [notice for notice in notices.values() if notice.start_s <= now_s < notice.end_s]

    async def city(self) -> bytes:
        return await _finished(self._begin("city", lambda: "city"))

    async def streets(self) -> bytes:
        return await _finished(self._begin("streets", lambda: "streets"))

    async def names(self) -> bytes:
        return await _finished(self._begin("names", lambda: "names"))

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

    def story(self, call_id: str, time_s: float) -> tuple[CallRecord, list[AuctionReport]] | None:
        record = self._shell.call_record(call_id)
        if record is None:
            return None
        others = [story for story in self._contests if call_id_of(story.call) != call_id]
        return record, self._shell.journal.stories(call_id) + others

    async def warm_up(self, request: web.Request, _: web.StreamResponse) -> None:
        """The frame worker starts while the first viewer's browser is still loading scripts."""
        if request.path == "/":
            self._begin("city", lambda: "city")
            self._begin("streets", lambda: "streets")

    async def close(self, _: web.Application) -> None:
        tasks = [painting[0] for painting in self._paintings.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._frame_worker.close()

    def _begin(self, key: object, order: Callable[[], Order]) -> asyncio.Task[bytes | None]:
        """Browsers that ask at about one time share one painting. What never changes is kept."""
        now_s = time.monotonic()
        self._paintings = {
            known: (task, fresh_until_s)
            for known, (task, fresh_until_s) in self._paintings.items()
            if not task.done() or (now_s <= fresh_until_s and task.result() is not None)
        }
        if key not in self._paintings:
            given = order()
            life_s = inf if isinstance(given, str) else FRAME_LIFE_S
            task = asyncio.create_task(self._frame_worker.paint(given))
            self._paintings[key] = task, now_s + life_s
        return self._paintings[key][0]


async def _finished(painting: asyncio.Task[bytes | None]) -> bytes:
    body = await asyncio.shield(painting)
    if body is None:
        raise RequestError(503, "The process that draws the map has stopped.")
    return body

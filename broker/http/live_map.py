"""The page of a running broker. The event loop only copies facts; `frame_worker` draws them."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from math import inf
from secrets import token_hex
from typing import Literal

from aiohttp import web

from ...core.errors import RequestError
from ...core.vehicle import State
from ...records.run import CallRecord
from ...viewer.event_log import EventLog
from ...viewer.frame_worker import FrameWorker, Order, Setting
from ...viewer.routes import add_routes
from ...viewer.snapshot import EVENTS_SHOWN, Layer, Showing, Snapshot, is_on_scene, responses_of
from ...wire.messages import (
    AuctionReport,
    Cancelled,
    ContactChange,
    Entry,
    PositionReport,
    Received,
    Reported,
)
from ..shell import BrokerShell
from .views import link_faults

# However many browsers watch, a layer is drawn at most this often.
FRAME_LIFE_S = 0.1

# The journal finds only a call's own auctions, and not those that displaced it.
_CONTESTS_KEPT = 1000

Subject = Literal["city", "streets"] | Layer


def add_page(app: web.Application, shell: BrokerShell) -> None:
    page = LiveMap(shell)
    shell.listeners.append(page.observe)
    add_routes(app, page)
    app.on_response_prepare.append(page.warm_up)
    app.on_cleanup.append(page.close)


class LiveMap:
    def __init__(self, shell: BrokerShell) -> None:
        self._shell = shell
        showing = Showing(shell.credit, token_hex(8), can_kill=shell.processes is not None)
        self._frame_worker = FrameWorker(
            Setting(str(shell.map_path), shell.region.briefing, showing)
        )
        self._paintings: dict[str, tuple[asyncio.Task[bytes | None], float]] = {}
        self._event_log = EventLog(keep=EVENTS_SHOWN)
        self._contests: deque[AuctionReport] = deque(maxlen=_CONTESTS_KEPT)
        for record in shell.intake.state.unreached.values():  # from before a restart
            self._event_log.call(record.call, record.call.received_s)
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
                case Reported(report=PositionReport(point)):
                    event_log.report(point)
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
            if (record := state.calls.get(point.call or "")) and is_on_scene(point, record)
        }
        unseen = {  # since the broker started
            point.unit: point.time_s
            for point in points
            if point.unit not in intake.members and point.state is not State.OFF_DUTY
        }
        return Snapshot(
            clock.now_s(),
            units=points,
            lost_since_s=unseen | {unit: outage.start_s for unit, outage in state.lost.items()},
            open_calls=list((state.unreached | attended).values()),
            received=state.received,
            served=state.served,
            responses_s=responses_of(list(state.calls.values())),
            events=list(self._event_log.events),
            speed=clock.speed,
            link_faults={point.unit: link_faults(self._shell, point.unit) for point in points},
        )

    async def city(self) -> bytes:
        return await self._painting("city")

    async def streets(self) -> bytes:
        return await self._painting("streets")

    async def frame(self, layer: Layer, time_s: float) -> bytes:
        return await self._painting(layer)

    def story(self, call_id: str, time_s: float) -> tuple[CallRecord, list[AuctionReport]] | None:
        record = self._shell.call_record(call_id)
        if record is None:
            return None
        others = [story for story in self._contests if story.call != call_id]
        return record, self._shell.journal.stories(call_id) + others

    async def warm_up(self, request: web.Request, _: web.StreamResponse) -> None:
        """The frame worker starts while the first viewer's browser is still loading scripts."""
        if request.path == "/":
            self._begin("city")
            self._begin("streets")

    async def close(self, _: web.Application) -> None:
        tasks = [painting[0] for painting in self._paintings.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._frame_worker.close()

    async def _painting(self, subject: Subject) -> bytes:
        body = await asyncio.shield(self._begin(subject))
        if body is None:
            raise RequestError(503, "The process that draws the map has stopped.")
        return body

    def _begin(self, subject: Subject) -> asyncio.Task[bytes | None]:
        """Browsers that ask at about one time share one painting."""
        task, fresh_until_s = self._paintings.get(subject, (None, 0.0))
        is_old = time.monotonic() > fresh_until_s
        if task is None or (task.done() and (is_old or task.result() is None)):
            order: Order
            if subject == "city" or subject == "streets":
                order, life_s = subject, inf
            else:
                order, life_s = (self.snapshot(), subject), FRAME_LIFE_S
            task = asyncio.create_task(self._frame_worker.paint(order))
            self._paintings[subject] = task, time.monotonic() + life_s
        return task

"""A finished run, as it stood at any time."""

from __future__ import annotations

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from operator import attrgetter
from secrets import token_hex

import numpy as np
from aiohttp import web
from msgspec import structs

from ..core.errors import InputError, RequestError
from ..core.region import Region, UnitSpec
from ..core.rules import ANY_AMBULANCE
from ..core.track import TrackPoint
from ..maps.names import MapNames
from ..records.needs import orders_of, requests_in
from ..records.run import CallRecord, RunRecord
from ..runtime.http import guard, json_response, read_query
from ..wire.messages import AuctionReport
from .event_log import EventLog
from .frames import FrameBuilder
from .replay_board import ReplayBoard, as_of
from .routes import MapQuery, add_routes, is_page_file
from .snapshot import (
    EVENTS_SHOWN,
    Layer,
    LogEvent,
    Playback,
    Showing,
    Snapshot,
    is_on_scene,
    responses_of,
)

_TIME = attrgetter("time_s")


class Replay:
    def __init__(
        self,
        record: RunRecord,
        region: Region,
        credit: str = "",
        *,
        fleet: Sequence[UnitSpec] = (),
        names: MapNames | None = None,
    ) -> None:
        self._record = record
        self._rules = region.rules
        self._calls = {entry.call.id: entry for entry in record.calls}
        self._tracks: dict[str, list[TrackPoint]] = {}
        for point in sorted(record.tracks, key=_TIME):
            if max(point.vertex, point.destination) >= region.graph.vertex_count:
                raise InputError(
                    f"The track of {point.unit} leaves the run's map at {point.time_s:g} s. "
                    "The folder may mix the files of two runs."
                )
            self._tracks.setdefault(point.unit, []).append(point)
        self.board = ReplayBoard(record, region, fleet, self._tracks)
        self._events = _narrate(record, self.board)
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._closed_s = np.array([self._closing_s(entry) for entry in record.calls])
        reached = [entry for entry in record.calls if entry.arrived_s is not None]
        reached.sort(key=attrgetter("arrived_s"))
        self._arrivals_s = [entry.arrived_s or 0.0 for entry in reached]
        self._responses_s = responses_of(reached)
        playback = Playback(record.policy, record.end_s)
        showing = Showing(credit, token_hex(8), playback)
        self._frame_builder = FrameBuilder(region, showing, fleet, names)
        self._streets = cache(self._frame_builder.streets)
        self._easel = ThreadPoolExecutor(max_workers=1)

    def snapshot(self, time_s: float) -> Snapshot:
        time_s = min(max(time_s, 0.0), self._record.end_s)
        has_come = self._received_s <= time_s
        open_calls = np.flatnonzero(has_come & (time_s < self._closed_s))
        served = bisect_right(self._arrivals_s, time_s)
        events = self._events
        before = bisect_left(events, time_s, key=_TIME)
        after = bisect_right(events, time_s, key=_TIME)
        return Snapshot(
            time_s,
            units=self._units_at(time_s),
            lost_since_s={
                outage.unit: outage.start_s
                for outage in self._record.outages
                if outage.start_s <= time_s and (outage.end_s is None or time_s < outage.end_s)
            },
            open_calls=[
                as_of(self._record.calls[index], self._rules, time_s) for index in open_calls
            ],
            received=int(has_come.sum()),
            served=served,
            responses_s=self._responses_s[:served],
            events=events[max(after - EVENTS_SHOWN, 0) : after],
            previous_event_s=events[before - 1].time_s if before else None,
            next_event_s=events[after].time_s if after < len(events) else None,
            notices=self.board.notices_at(time_s),
        )

    async def city(self) -> bytes:
        return await self._paint(self._frame_builder.city)

    async def streets(self) -> bytes:
        return await self._paint(self._streets)

    async def names(self) -> bytes:
        return await self._paint(self._frame_builder.names)

    async def frame(self, layer: Layer, time_s: float, need: str = ANY_AMBULANCE) -> bytes:
        builder = self._frame_builder
        return await self._paint(lambda: builder.frame(self.snapshot(time_s), layer, need))

    def story(self, call_id: str, time_s: float) -> tuple[CallRecord, list[AuctionReport]] | None:
        entry = self._calls.get(call_id)
        if entry is None or time_s < entry.call.received_s:
            return None
        so_far = [story for story in self._record.stories if story.time_s <= time_s]
        return as_of(entry, self._rules, time_s), so_far

    def _units_at(self, time_s: float) -> list[TrackPoint]:
        return [
            track[index - 1]
            for track in self._tracks.values()
            if (index := bisect_right(track, time_s, key=_TIME))
        ]

    async def _paint(self, job: Callable[[], bytes]) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._easel, job)

    def _closing_s(self, entry: CallRecord) -> float:
        """When a call leaves the map: no need is left, and every crew has left the scene."""
        if entry.cancelled_s is not None:
            return entry.cancelled_s
        ends_s = [
            np.inf if request.is_waiting else request.withdrawn_s or 0.0
            for request in requests_in(entry, self._rules)
        ]
        for order in orders_of(entry):
            if order.arrived_s is not None:
                track = self._tracks.get(order.unit, [])
                later = range(bisect_right(track, order.arrived_s, key=_TIME), len(track))
                left = (track[i].time_s for i in later if not is_on_scene(track[i], entry))
                ends_s.append(min(next(left, np.inf), order.cleared_s or np.inf))
        return max(ends_s)


def replay_app(replay: Replay, token: str | None = None) -> web.Application:
    """It answers for the board and for a call as a broker does, but as of `time_s`."""

    async def board(request: web.Request) -> web.Response:
        snapshot = replay.snapshot(read_query(request, MapQuery).time_s)
        return json_response(replay.board.at(snapshot))

    async def call(request: web.Request) -> web.Response:
        snapshot = replay.snapshot(read_query(request, MapQuery).time_s)
        if (found := replay.story(request.match_info["id"], snapshot.time_s)) is None:
            raise RequestError(404, "There is no such call at this time.")
        return json_response(replay.board.call(found[0], snapshot))

    app = web.Application(middlewares=[guard(token, is_public=is_page_file)])
    add_routes(app, replay)
    app.router.add_get("/api/board", board)
    app.router.add_get("/api/calls/{id:[^/]+}", call)
    return app


def _narrate(record: RunRecord, board: ReplayBoard) -> list[LogEvent]:
    event_log = EventLog()
    # At one time, a call comes before its auction, and that before the orders.
    facts: list[tuple[float, Callable[[], None]]] = []
    declines: set[tuple[str, float | None]] = set()
    for entry in record.calls:
        call, cancelled_s = entry.call, entry.cancelled_s
        first = structs.replace(call, revision=0)
        facts.append((call.received_s, partial(event_log.call, first, call.received_s)))
        if cancelled_s is not None:
            facts.append((cancelled_s, partial(event_log.cancellation, call.id, cancelled_s)))
        for request in entry.requests:
            if request.asked_by or request.requested_s > call.received_s:
                need = request.id, request.need, request.requested_s, request.asked_by
                facts.append((request.requested_s, partial(event_log.need, *need)))
        declines |= {(one.unit, one.cleared_s) for one in entry.responses if one.is_declined}
    for edge_s in board.notice_changes_s():
        facts.append((edge_s, partial(event_log.notices, board.notices_at(edge_s), edge_s)))
    facts += [(action.time_s, partial(event_log.action, action)) for action in record.actions]
    facts += [(story.time_s, partial(event_log.auction, story)) for story in record.stories]
    for point in record.tracks:
        has_declined = (point.unit, point.time_s) in declines
        facts.append((point.time_s, partial(event_log.report, point, has_declined=has_declined)))
    for outage in record.outages:
        for time_s, is_lost in [(outage.start_s, True), (outage.end_s, False)]:
            if time_s is not None:
                tell_contact = partial(event_log.contact, outage.unit, time_s, is_lost=is_lost)
                facts.append((time_s, tell_contact))
    for _, tell in sorted(facts, key=lambda fact: fact[0]):
        tell()
    return list(event_log.events)

"""A finished run, as it stood at any time."""

from __future__ import annotations

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from operator import attrgetter
from secrets import token_hex
from typing import Literal

import numpy as np
from aiohttp import web

from ..core.calls import Seconds
from ..core.errors import RequestError
from ..core.region import Region, UnitSpec
from ..core.rules import ANY_AMBULANCE
from ..maps.names import MapNames, search_key
from ..records.explain import RunStories
from ..records.metrics import scored
from ..records.needs import orders_of, requests_in
from ..records.run import CallRecord, RunRecord
from ..runtime.http import guard, json_response, read_query
from .event_log import in_force, narrate
from .frames import FrameBuilder
from .place_names import PlaceNames
from .replay_board import ReplayBoard, as_of
from .routes import CallQuery, MapQuery, Story, add_routes, is_page_file
from .snapshot import (
    EVENTS_SHOWN,
    Layer,
    PageOptions,
    Playback,
    Snapshot,
    is_on_scene,
    responses_of,
)

_TIME = attrgetter("time_s")


class _RunQuery(CallQuery):
    time_s: Seconds = 0.0
    sort: Literal["newest", "slowest"] = "newest"
    priority: Literal[0, 1, 2, 3] = 0  # 0: any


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
        self._rules, self._timetable = region.rules, region.timetable
        self._names = PlaceNames(region, names)
        self._stories = RunStories(record, region, fleet, self._names.closure)
        self._history, self._notices = self._stories.history, self._stories.notices
        self._tracks = self._history.tracks
        self.board = ReplayBoard(record, self._history, self._names)
        self._events = narrate(record, self._notices, self._names)
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._closed_s = np.array([self._closing_s(entry) for entry in record.calls])
        reached = [entry for entry in record.calls if entry.arrived_s is not None]
        reached.sort(key=attrgetter("arrived_s"))
        self._arrivals_s = [entry.arrived_s or 0.0 for entry in reached]
        self._responses_s = responses_of(reached)
        self._scored_s = [entry.arrived_s or 0.0 for entry in scored(reached)]
        playback = Playback(record.policy, record.end_s)
        showing = PageOptions(credit, token_hex(8), playback)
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
            units=self._history.latest(time_s),
            lost_since_s=self._history.lost_since_s(time_s),
            open_calls=[
                as_of(self._record.calls[index], self._rules, time_s) for index in open_calls
            ],
            received=int(has_come.sum()),
            served=served,
            responses_s=self._responses_s[: bisect_right(self._scored_s, time_s)],
            events=events[max(after - EVENTS_SHOWN, 0) : after],
            previous_event_s=events[before - 1].time_s if before else None,
            next_event_s=events[after].time_s if after < len(events) else None,
            notices=in_force(self._notices, time_s),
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

    def story(self, call_id: str, time_s: float) -> Story | None:
        entry = self._stories.calls.get(call_id)
        if entry is None or time_s < entry.call.received_s:
            return None
        record = as_of(entry, self._rules, time_s)
        stories = [story for story in self._record.stories if story.time_s <= time_s]
        return record, stories, self._stories.tell(record, time_s)

    def find(self, query: _RunQuery, time_s: float) -> list[CallRecord]:
        """By id or unit. A run's folder has no addresses."""
        words, (since_s, until_s) = search_key(query.q).split(), query.span_s(self._timetable)
        is_in_span = self._received_s <= min(time_s, np.inf if until_s is None else until_s)
        is_in_span &= self._received_s >= (-np.inf if since_s is None else since_s)
        entries = [self._record.calls[row] for row in np.flatnonzero(is_in_span)[::-1]]
        if query.sort == "slowest":
            entries = sorted(scored(entries), key=lambda entry: -_waited_s(entry, time_s))
        records = (as_of(entry, self._rules, time_s) for entry in entries)
        found = (
            one
            for one in records
            if query.priority in (0, one.call.priority)
            for text in [search_key(" ".join([one.call.id, *(o.unit for o in one.responses)]))]
            if all(word in text for word in words)
        )
        return list(islice(found, query.limit))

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


def _waited_s(entry: CallRecord, time_s: float) -> float:
    """Until it was reached or cancelled, or else so far."""
    ends_s = (s for s in (entry.arrived_s, entry.cancelled_s, time_s) if s is not None)
    return min(ends_s) - entry.call.received_s


def replay_app(replay: Replay, token: str | None = None) -> web.Application:
    """It answers for the board and for a call as a broker does, but as of `time_s`."""

    async def board(request: web.Request) -> web.Response:
        snapshot = replay.snapshot(read_query(request, MapQuery).time_s)
        return json_response(replay.board.at(snapshot))

    async def call(request: web.Request) -> web.Response:
        snapshot = replay.snapshot(read_query(request, MapQuery).time_s)
        if (found := replay.story(request.match_info["id"], snapshot.time_s)) is None:
            raise RequestError(404, "There is no such call at this time.")
        return json_response(replay.board.fleet(snapshot).call(found[0]))

    async def calls(request: web.Request) -> web.Response:
        query = read_query(request, _RunQuery)
        fleet = replay.board.fleet(replay.snapshot(query.time_s))
        return json_response([fleet.call(record) for record in replay.find(query, fleet.time_s)])

    app = web.Application(middlewares=[guard(token, is_public=is_page_file)])
    add_routes(app, replay)
    app.router.add_get("/api/board", board)
    app.router.add_get("/api/calls", calls)
    app.router.add_get("/api/calls/{id:[^/]+}", call)
    return app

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
from ..core.graph import Floats
from ..core.region import Region, UnitSpec
from ..core.rules import ANY_AMBULANCE
from ..core.vehicle import State
from ..maps.names import MapNames
from ..records.as_of import as_of
from ..records.explain import RunStories, open_span_s
from ..records.metrics import scored
from ..records.needs import orders_of, requests_in
from ..records.run import CallRecord, RunRecord
from ..records.search import query_words, searchable_text
from ..runtime.http import guard, is_page_file, json_response, read_query
from .board import FleetState, queue_order
from .event_log import in_force, narrate
from .frames import FrameBuilder
from .place_names import PlaceNames
from .routes import CallQuery, MapQuery, Story, add_routes
from .snapshot import (
    EVENTS_SHOWN,
    FixedPart,
    Layer,
    PageOptions,
    Playback,
    Snapshot,
    is_on_scene,
    responses_of,
    share_on_target,
)
from .views import Board, Caller, UnitView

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
        self._region, self._rules = region, region.rules
        self._names = PlaceNames(region, names)
        self._stories = RunStories(record, region, fleet, self._names.closure)
        self._history, self._notices = self._stories.history, self._stories.notices
        self._tracks = self._history.tracks
        self._events = narrate(record, self._notices, self._names)
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._ended_s = np.array([open_span_s(entry)[1] for entry in record.calls])
        self._off_map_s = np.array([self._leaves_map_s(entry) for entry in record.calls])
        reached = [entry for entry in record.calls if entry.arrived_s is not None]
        reached.sort(key=attrgetter("arrived_s"))
        self._arrivals_s = [entry.arrived_s or 0.0 for entry in reached]
        self._responses_s = responses_of(reached)
        self._scored_s = [entry.arrived_s or 0.0 for entry in scored(reached)]
        playback = Playback(record.policy, record.end_s)
        options = PageOptions(credit, token_hex(8), playback)
        self._frame_builder = FrameBuilder(region, options, fleet, names)
        self._fixed = cache(self._frame_builder.fixed)
        self._drawing_thread = ThreadPoolExecutor(max_workers=1)

    def snapshot(self, time_s: float) -> Snapshot:
        time_s = min(max(time_s, 0.0), self._record.end_s)
        served = bisect_right(self._arrivals_s, time_s)
        events = self._events
        before = bisect_left(events, time_s, key=_TIME)
        after = bisect_right(events, time_s, key=_TIME)
        return Snapshot(
            time_s,
            units=self._history.latest(time_s),
            lost_since_s=self._history.lost_since_s(time_s),
            open_calls=self._open_calls(time_s, self._off_map_s),
            received=int((self._received_s <= time_s).sum()),
            served=served,
            responses_s=self._responses_s[: bisect_right(self._scored_s, time_s)],
            events=events[max(after - EVENTS_SHOWN, 0) : after],
            previous_event_s=events[before - 1].time_s if before else None,
            next_event_s=events[after].time_s if after < len(events) else None,
            notices=in_force(self._notices, time_s),
        )

    def fleet_state(self, snapshot: Snapshot) -> FleetState:
        specs = self._history.specs
        return FleetState(
            self._region,
            self._names,
            snapshot.time_s,
            {point.unit: point for point in snapshot.units},
            snapshot.lost_since_s,
            specs,
            lambda unit: self._rules.unit_type(specs[unit].type if unit in specs else ""),
        )

    def board(self, snapshot: Snapshot) -> Board:
        time_s, fleet = snapshot.time_s, self.fleet_state(snapshot)
        records = self._open_calls(time_s, self._ended_s)
        roster = [self._unit_view(fleet, unit) for unit in self._record.units]
        connected = [unit for unit in roster if unit.connected]
        status = fleet.status(
            records,
            units=len(roster),
            connected=len(connected),
            free=sum(
                unit.state is State.IDLE and ANY_AMBULANCE in unit.meets for unit in connected
            ),
            received=snapshot.received,
            served=snapshot.served,
            to_come=len(self._record.calls) - snapshot.received,
        )
        status.on_target_share = share_on_target(snapshot, self._region, status.calls_overdue)
        queue = [fleet.call(record) for record in sorted(records, key=queue_order)]
        closures = [fleet.closure(notice) for notice in snapshot.notices if not notice.hospital]
        diversions = [fleet.diversion(notice) for notice in snapshot.notices if notice.hospital]
        return Board(status, queue, roster, [], closures, diversions, Caller("", "view"))

    async def fixed(self, part: FixedPart) -> bytes:
        return await self._draw(lambda: self._fixed(part))

    async def frame(self, layer: Layer, time_s: float, need: str = ANY_AMBULANCE) -> bytes:
        builder = self._frame_builder
        return await self._draw(lambda: builder.frame(self.snapshot(time_s), layer, need))

    def story(self, call_id: str, time_s: float) -> Story | None:
        entry = self._stories.calls.get(call_id)
        if entry is None or time_s < entry.call.received_s:
            return None
        record = as_of(entry, self._rules, time_s)
        stories = [story for story in self._record.stories if story.time_s <= time_s]
        return record, stories, self._stories.tell(record, time_s)

    def find(self, query: _RunQuery, time_s: float) -> list[CallRecord]:
        """Searches as a broker's journal does, though a run's folder holds no addresses."""
        words, (since_s, until_s) = query_words(query.q), query.span_s(self._region.timetable)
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
            for text in [searchable_text(one)]
            if all(word in text for word in words)
        )
        return list(islice(found, query.limit))

    def _open_calls(self, time_s: float, ends_s: Floats) -> list[CallRecord]:
        """The calls that had come in by that time, and had not reached their time in `ends_s`."""
        rows = np.flatnonzero((self._received_s <= time_s) & (time_s < ends_s))
        return [as_of(self._record.calls[row], self._rules, time_s) for row in rows]

    def _unit_view(self, fleet: FleetState, unit: str) -> UnitView:
        point = fleet.points.get(unit)
        view = fleet.unit(unit, is_connected=bool(point) and unit not in fleet.lost_since_s)
        if point:  # find the report with which its present task began
            track, task = self._tracks[unit], (point.state, point.call)
            index = bisect_right(track, point.time_s, key=_TIME) - 1
            while index and (track[index - 1].state, track[index - 1].call) == task:
                index -= 1
            view.since_s = track[index].time_s
        return view

    async def _draw(self, job: Callable[[], bytes]) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._drawing_thread, job)

    def _leaves_map_s(self, entry: CallRecord) -> float:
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
        return json_response(replay.board(snapshot))

    async def call(request: web.Request) -> web.Response:
        snapshot = replay.snapshot(read_query(request, MapQuery).time_s)
        if (found := replay.story(request.match_info["id"], snapshot.time_s)) is None:
            raise RequestError(404, "There is no such call at this time.")
        return json_response(replay.fleet_state(snapshot).call(found[0]))

    async def calls(request: web.Request) -> web.Response:
        query = read_query(request, _RunQuery)
        fleet = replay.fleet_state(replay.snapshot(query.time_s))
        return json_response([fleet.call(record) for record in replay.find(query, fleet.time_s)])

    app = web.Application(middlewares=[guard(token, is_public=is_page_file)])
    add_routes(app, replay)
    app.router.add_get("/api/board", board)
    app.router.add_get("/api/calls", calls)
    app.router.add_get("/api/calls/{id:[^/]+}", call)
    return app

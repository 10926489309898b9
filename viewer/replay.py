"""A finished run, as it stood at any time."""

from __future__ import annotations

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from secrets import token_hex

import numpy as np
from aiohttp import web

from ..core.errors import InputError
from ..core.region import Region
from ..core.track import TrackPoint
from ..records.run import CallRecord, RunRecord
from ..runtime.http import guard
from ..wire.messages import AuctionReport
from .event_log import EventLog
from .frames import FrameBuilder
from .routes import add_routes, is_page_file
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
    def __init__(self, record: RunRecord, region: Region, credit: str = "") -> None:
        self._record = record
        self._calls = {entry.call.id: entry for entry in record.calls}
        self._tracks: dict[str, list[TrackPoint]] = {}
        for point in sorted(record.tracks, key=_TIME):
            if max(point.vertex, point.destination) >= region.graph.vertex_count:
                raise InputError(
                    f"The track of {point.unit} leaves the run's map at {point.time_s:g} s. "
                    "The folder may mix the files of two runs."
                )
            self._tracks.setdefault(point.unit, []).append(point)
        self._events = _narrate(record)
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._closed_s = np.array([self._closing_s(entry) for entry in record.calls])
        reached = [entry for entry in record.calls if entry.arrived_s is not None]
        reached.sort(key=attrgetter("arrived_s"))
        self._arrivals_s = [entry.arrived_s or 0.0 for entry in reached]
        self._responses_s = responses_of(reached)
        playback = Playback(record.policy, record.end_s)
        self._frame_builder = FrameBuilder(region, Showing(credit, token_hex(8), playback))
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
            open_calls=[_as_of(self._record.calls[index], time_s) for index in open_calls],
            received=int(has_come.sum()),
            served=served,
            responses_s=self._responses_s[:served],
            events=events[max(after - EVENTS_SHOWN, 0) : after],
            previous_event_s=events[before - 1].time_s if before else None,
            next_event_s=events[after].time_s if after < len(events) else None,
        )

    async def city(self) -> bytes:
        return await self._paint(self._frame_builder.city)

    async def streets(self) -> bytes:
        return await self._paint(self._streets)

    async def frame(self, layer: Layer, time_s: float) -> bytes:
        return await self._paint(lambda: self._frame_builder.frame(self.snapshot(time_s), layer))

    def story(self, call_id: str, time_s: float) -> tuple[CallRecord, list[AuctionReport]] | None:
        entry = self._calls.get(call_id)
        if entry is None or time_s < entry.call.received_s:
            return None
        so_far = [story for story in self._record.stories if story.time_s <= time_s]
        entry = _as_of(entry, time_s)
        if entry.arrived_s is None:  # the record names only the unit that came in the end
            coming = (point.unit for point in self._units_at(time_s) if point.call == call_id)
            entry.unit = next(coming, None)
        return entry, so_far

    def _units_at(self, time_s: float) -> list[TrackPoint]:
        return [
            track[index - 1]
            for track in self._tracks.values()
            if (index := bisect_right(track, time_s, key=_TIME))
        ]

    async def _paint(self, job: Callable[[], bytes]) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._easel, job)

    def _closing_s(self, entry: CallRecord) -> float:
        """When a call leaves the map: it is cancelled, or the crew leaves the scene."""
        if entry.arrived_s is None:
            return np.inf if entry.cancelled_s is None else entry.cancelled_s
        track = self._tracks.get(entry.unit or "", [])
        for index in range(bisect_right(track, entry.arrived_s, key=_TIME), len(track)):
            if not is_on_scene(track[index], entry):
                return min(track[index].time_s, entry.cleared_s or np.inf)
        return entry.cleared_s or np.inf


def replay_app(replay: Replay, token: str | None = None) -> web.Application:
    app = web.Application(middlewares=[guard(token, is_public=is_page_file)])
    add_routes(app, replay)
    return app


def _as_of(entry: CallRecord, time_s: float) -> CallRecord:
    """The record with all that had not happened yet taken out."""

    def past(happened_s: float | None) -> float | None:
        return happened_s if happened_s is not None and happened_s <= time_s else None

    return replace(
        entry,
        dispatched_s=past(entry.dispatched_s),
        arrived_s=past(entry.arrived_s),
        at_hospital_s=past(entry.at_hospital_s),
        hospital=None if past(entry.at_hospital_s) is None else entry.hospital,
        cleared_s=past(entry.cleared_s),
        cancelled_s=past(entry.cancelled_s),
        responses=[
            replace(
                order,
                arrived_s=past(order.arrived_s),
                at_hospital_s=past(order.at_hospital_s),
                cleared_s=past(order.cleared_s),
            )
            for order in entry.responses
            if order.dispatched_s <= time_s
        ],
        requests=[
            replace(
                one,
                arrived_s=past(one.arrived_s),
                withdrawn_s=past(one.withdrawn_s),
                override=one.override if one.override and one.override.time_s <= time_s else None,
            )
            for one in entry.requests
            if one.requested_s <= time_s
        ],
        actions=[action for action in entry.actions if action.time_s <= time_s],
    )


def _narrate(record: RunRecord) -> list[LogEvent]:
    event_log = EventLog()
    # At one time, a call comes before its auction, and that before the orders.
    facts: list[tuple[float, Callable[[], None]]] = []
    for entry in record.calls:
        call, cancelled_s = entry.call, entry.cancelled_s
        facts.append((call.received_s, partial(event_log.call, call, call.received_s)))
        if cancelled_s is not None:
            facts.append((cancelled_s, partial(event_log.cancellation, call.id, cancelled_s)))
    facts += [(story.time_s, partial(event_log.auction, story)) for story in record.stories]
    facts += [(point.time_s, partial(event_log.report, point)) for point in record.tracks]
    for outage in record.outages:
        for time_s, is_lost in [(outage.start_s, True), (outage.end_s, False)]:
            if time_s is not None:
                tell_contact = partial(event_log.contact, outage.unit, time_s, is_lost=is_lost)
                facts.append((time_s, tell_contact))
    for _, tell in sorted(facts, key=lambda fact: fact[0]):
        tell()
    return list(event_log.events)

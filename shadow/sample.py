"""A simulated run, as the feed that its service would have sent."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np

from ..core.errors import InputError
from ..core.needs import call_id_of
from ..core.region import Region, RoutingCache, UnitSpec
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.run import RunRecord
from ..runtime.files import replacing
from ..viewer.interpolation import Drive

_STATUSES = {
    State.IDLE: "free",
    State.RESPONDING: "dispatched",
    State.ON_SCENE: "on_scene",
    State.TRANSPORTING: "transporting",
    State.HANDOVER: "at_hospital",
    State.OFF_DUTY: "off_duty",
}
_MARK = b'"simulated":true'  # on the first line, so that no real feed is written over

Timed = tuple[float, dict[str, object]]


def write_feed(
    path: Path, record: RunRecord, region: Region, fleet: Sequence[UnitSpec], every_s: float = 10.0
) -> None:
    """Each unit on duty reports its position `every_s`."""
    routing, tracks = RoutingCache(region), defaultdict(list)
    for point in record.tracks:
        tracks[point.unit].append(point)
    streams = [_calls(record), *(_statuses(tracks[spec.id]) for spec in fleet)]
    streams += [_positions(routing, spec, tracks[spec.id], every_s) for spec in fleet]
    with replacing(path) as draft, draft.open("wb") as file:
        for number, (time_s, keys) in enumerate(merge(*streams, key=lambda it: it[0])):
            time = region.timetable.local_time(time_s).isoformat(timespec="milliseconds")
            event = {"type": keys["type"], "time": time.replace(".000", "")} | keys
            file.write(msgspec.json.encode(event if number else event | {"simulated": True}))
            file.write(b"\n")


def check_feed_path(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if _MARK not in file.readline(1000):
                raise InputError(
                    f"{path} is not a simulated feed, and would be lost. Name another."
                )


def _calls(record: RunRecord) -> Iterator[Timed]:
    events: list[Timed] = []
    for entry in record.calls:
        call = entry.call
        keys = {"id": call.id, "lat": call.lat, "lon": call.lon, "priority": call.priority}
        events.append((call.received_s, {"type": "call"} | keys))
        if entry.cancelled_s is not None:
            events.append((entry.cancelled_s, {"type": "cancel", "id": call.id}))
    return iter(sorted(events, key=lambda it: it[0]))


def _statuses(track: list[TrackPoint]) -> Iterator[Timed]:
    """A simulated crew tells how long its turnout took only when it arrives."""

    def event(word: str, point: TrackPoint) -> dict[str, object]:
        call = {"call": call_id_of(point.call)} if point.call else {}
        return {"type": "status", "unit": point.unit, "status": word, **call}

    before = None
    for point in track:
        if before and (before.state, before.call) == (point.state, point.call):
            continue
        if before and point.state is State.ON_SCENE and point.turnout_s is not None:
            yield min(before.time_s + point.turnout_s, point.time_s), event("en_route", point)
        yield point.time_s, event(_STATUSES[point.state], point)
        before = point


def _positions(
    routing: RoutingCache, spec: UnitSpec, track: list[TrackPoint], every_s: float
) -> Iterator[Timed]:
    speed = routing.region.rules.driving_of(spec.type).relocation_speed
    for point, after in pairwise(track):
        first, last = np.ceil(np.array([point.time_s, after.time_s]) / every_s)
        times_s = np.arange(first, last) * every_s
        if len(times_s) and point.state is not State.OFF_DUTY:
            route = Drive(routing.router_at(point.time_s), point, speed).onward(point.time_s)
            lats, lons = (np.interp(times_s, route[:, 2], route[:, it]) for it in (0, 1))
            lons = (lons + 180) % 360 - 180
            for time_s, lat, lon in np.stack([times_s, lats, lons], 1).round(6).tolist():
                yield time_s, {"type": "position", "unit": spec.id, "lat": lat, "lon": lon}

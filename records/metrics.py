"""The figures of a run. `docs/reference/run-folder.md` defines each one."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.preparedness import preparedness_at
from ..core.region import Region, RoutingCache
from ..core.track import TrackPoint
from ..core.trip import Trip
from ..core.vehicle import State
from .run import CallRecord, RunRecord

PRIORITIES = (1, 2, 3)
_DAY_S = 86_400

# Posts given this soon after a unit came free, or was last moved, are part of that decision.
_ONE_DECISION_S = 30.0

# Preparedness takes a search of the map for each unit, so large cities get fewer samples.
_MOST_SAMPLES = 48
_SEARCHED_VERTICES = 20_000_000

Track = list[TrackPoint]


def summarise(
    record: RunRecord,
    region: Region,
    *,
    warm_up_s: float = 0.0,
    routing: RoutingCache | None = None,
) -> dict[str, Any]:
    """Figures over the calls received, and the time passed, from `warm_up_s` on.

    A figure with nothing to measure is None, so the result is always valid JSON. An `routing` of
    the region saves repeating its searches.
    """
    calls = [entry for entry in record.calls if entry.call.received_s >= warm_up_s]
    tracks = _by_unit(record.tracks)
    duration_s = max(record.end_s - warm_up_s, 0.0)
    unit_days = len(record.units) * duration_s / _DAY_S
    driven_m, busy_s, on_duty_s = _activity(tracks, warm_up_s)
    relocations = sum(_relocations(track, warm_up_s) for track in tracks)
    return {
        "policy": record.policy,
        "units": len(record.units),
        "duration_s": duration_s,
        **summarise_calls(calls, region, record.end_s),
        "km_per_unit_day": _ratio(driven_m / 1000, unit_days),
        "relocations_per_unit_day": _ratio(relocations, unit_days),
        "reassignments_per_unit_day": _ratio(sum(c.reassignments for c in calls), unit_days),
        "utilisation": _ratio(busy_s, on_duty_s),
        "lowest_preparedness": _lowest_preparedness(
            tracks, routing or RoutingCache(region), warm_up_s, record.end_s
        ),
        "messages": record.messages,
        "messages_per_call": _ratio(record.messages, len(record.calls)),
        "by_priority": {
            str(priority): summarise_calls(
                [entry for entry in calls if entry.call.priority == priority], region, record.end_s
            )
            for priority in PRIORITIES
        },
        "counters": dict(record.counters),
    }


def summarise_calls(calls: Sequence[CallRecord], region: Region, end_s: float) -> dict[str, Any]:
    """The figures that need only the calls, as they stand at `end_s`."""
    service = region.rules.service
    standing = [c for c in calls if c.arrived_s is not None or c.cancelled_s is None]
    response_s = [c.arrived_s - c.call.received_s for c in calls if c.arrived_s is not None]
    to_hospital_s = [
        c.at_hospital_s - c.call.received_s for c in calls if c.at_hospital_s is not None
    ]
    on_target = _verdicts([(c, c.arrived_s) for c in standing], service.target_s, end_s)
    by_deadline = _verdicts(
        [(c, c.at_hospital_s) for c in standing if c.hospital is not None],
        service.deadline_s,
        end_s,
    )
    return {
        "calls": len(calls),
        "served": len(response_s),
        "cancelled": len(calls) - len(standing),
        "unserved": len(standing) - len(response_s),
        "mean_response_s": _ratio(sum(response_s), len(response_s)),
        "median_response_s": _percentile(response_s, 50),
        "p90_response_s": _percentile(response_s, 90),
        "max_response_s": max(response_s, default=None),
        "within_target_share": _ratio(sum(on_target), len(on_target)),
        "expected_survivors": float(region.rules.survival.chance(response_s).sum()),
        "transported": len(to_hospital_s),
        "at_hospital_by_deadline": sum(by_deadline),
        "by_deadline_share": _ratio(sum(by_deadline), len(by_deadline)),
        "mean_time_to_hospital_s": _ratio(sum(to_hospital_s), len(to_hospital_s)),
    }


def _verdicts(
    outcomes: list[tuple[CallRecord, float | None]], limits_s: Sequence[float], end_s: float
) -> list[bool]:
    """Whether each call met its priority's limit. One that still could is left out."""
    verdicts = []
    for entry, done_s in outcomes:
        due_s = entry.call.received_s + limits_s[entry.call.priority - 1]
        if done_s is not None or end_s > due_s:
            verdicts.append(done_s is not None and done_s <= due_s)
    return verdicts


def _ratio(amount: float, base: float) -> float | None:
    return amount / base if base > 0 else None


def _percentile(values: list[float], percent: float) -> float | None:
    return float(np.percentile(values, percent)) if values else None


def _by_unit(points: Sequence[TrackPoint]) -> list[Track]:
    tracks: dict[str, Track] = {}
    for point in points:
        tracks.setdefault(point.unit, []).append(point)
    return list(tracks.values())


def _activity(tracks: list[Track], start_s: float) -> tuple[float, float, float]:
    """The fleet's metres driven, seconds busy and seconds on duty."""
    driven_m = busy_s = on_duty_s = 0.0
    for track in tracks:
        for before, after in pairwise(track):
            if after.time_s < start_s:
                continue
            span_s = after.time_s - max(before.time_s, start_s)
            part = span_s / (after.time_s - before.time_s) if before.time_s < start_s else 1.0
            driven_m += part * max(after.odometer_m - before.odometer_m, 0.0)
            if before.state is not State.OFF_DUTY:
                on_duty_s += span_s
                busy_s += 0.0 if before.state is State.IDLE else span_s
    return driven_m, busy_s, on_duty_s


def _relocations(track: Track, start_s: float) -> int:
    """How often a unit that was already idle was sent to another post."""
    count = 0
    decided_s = track[0].time_s
    for before, after in pairwise(track):
        if after.state is not State.IDLE:
            continue
        if before.state is not State.IDLE:
            decided_s = after.time_s
        elif after.destination != before.destination and after.time_s > decided_s + _ONE_DECISION_S:
            decided_s = after.time_s
            count += after.time_s >= start_s
    return count


def _lowest_preparedness(
    tracks: list[Track], routing: RoutingCache, start_s: float, end_s: float
) -> float | None:
    """The worst zone's preparedness, averaged over evenly spaced moments."""
    if not tracks or end_s <= start_s:
        return None
    samples = min(
        _MOST_SAMPLES, _SEARCHED_VERTICES // (len(tracks) * routing.region.graph.vertex_count)
    )
    if not samples:
        return None
    lowest = []
    for sample in range(samples):
        time_s = start_s + (sample + 0.5) / samples * (end_s - start_s)
        vertices = [_idle_vertex(routing, track, time_s) for track in tracks]
        idle = [vertex for vertex in vertices if vertex is not None]
        lowest.append(preparedness_at(routing, idle, time_s).min())
    return float(np.mean(lowest))


def _idle_vertex(routing: RoutingCache, track: Track, time_s: float) -> int | None:
    """Where a unit is at a moment, if it is idle then."""
    index = bisect_right(track, time_s, key=lambda point: point.time_s) - 1
    point = track[index]
    if index < 0 or point.state is not State.IDLE:
        return None
    start_s = point.time_s + point.vertex_in_s
    router = routing.router_at(point.time_s)
    trip = Trip.parked(point.vertex, start_s).divert(router, point.destination, start_s)
    return trip.ahead(time_s)[0]

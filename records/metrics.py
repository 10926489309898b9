"""The figures of a run. `docs/reference/run-folder.md` defines each one."""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.needs import is_stand_in
from ..core.preparedness import preparedness_at
from ..core.region import Region, RoutingCache, UnitSpec
from ..core.rules import Service
from ..core.track import TrackPoint
from ..core.trip import Trip
from ..core.vehicle import State
from .crews import CrewLog, CrewTotals
from .needs import orders_of, requests_in
from .run import CallRecord, RequestRecord, RunRecord

PRIORITIES = (1, 2, 3)
_DAY_S = 86_400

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
    fleet: Sequence[UnitSpec] = (),
) -> dict[str, Any]:
    """Figures over the calls received, and the time passed, from `warm_up_s` on.

    A figure with nothing to measure is None, so the result is always valid JSON. A `routing` of
    the region saves repeating its searches. The figures of shifts need the `fleet`.
    """
    calls = [entry for entry in record.calls if entry.call.received_s >= warm_up_s]
    tracks = _by_unit(record.tracks)
    duration_s = max(record.end_s - warm_up_s, 0.0)
    unit_days = len(record.units) * duration_s / _DAY_S
    driven_m, busy_s, on_duty_s = _activity(tracks, warm_up_s)
    crews = _crew_totals(tracks, region, fleet, warm_up_s)
    has_shifts = any(spec.has_shifts for spec in fleet)
    return {
        "policy": record.policy,
        "units": len(record.units),
        "duration_s": duration_s,
        **summarise_calls(calls, region, record.end_s),
        "unscored": len(calls) - len(scored(calls)),
        "km_per_unit_day": _ratio(driven_m / 1000, unit_days),
        "relocations_per_unit_day": _ratio(crews.relocations, unit_days),
        "shifts": crews.shifts,
        "relocations_per_shift": _ratio(crews.shift_relocations, crews.shifts),
        "overtime_s": crews.overtime_s if has_shifts else None,
        "overtime_s_per_unit_day": _ratio(crews.overtime_s, unit_days) if has_shifts else None,
        "missed_breaks": crews.missed_breaks if crews.breaks_owed else None,
        "missed_break_share": _ratio(crews.missed_breaks, crews.breaks_owed),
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
        "by_need": summarise_needs(calls, region, record.end_s),
        "counters": dict(record.counters),
    }


def scored(calls: Iterable[CallRecord]) -> list[CallRecord]:
    """The calls that count in figures. Background work only occupies units, and is left out."""
    return [entry for entry in calls if entry.call.is_scored]


def summarise_calls(calls: Sequence[CallRecord], region: Region, end_s: float) -> dict[str, Any]:
    """The figures that need only the calls, as they stand at `end_s`."""
    service, calls = region.rules.service, scored(calls)
    standing = [c for c in calls if c.arrived_s is not None or c.cancelled_s is None]
    response_s = [c.arrived_s - c.call.received_s for c in calls if c.arrived_s is not None]
    to_hospital_s = [
        c.at_hospital_s - c.call.received_s for c in calls if c.at_hospital_s is not None
    ]
    by_deadline = _verdicts(
        [
            (c.call.received_s + service.deadline_s[c.call.priority - 1], c.at_hospital_s)
            for c in standing
            if c.hospital is not None
        ],
        end_s,
    )
    return {
        "calls": len(calls),
        "served": len(response_s),
        "cancelled": len(calls) - len(standing),
        "cancelled_after_dispatch": sum(
            c.arrived_s is None and c.cancelled_s is not None and bool(orders_of(c)) for c in calls
        ),
        "unserved": len(standing) - len(response_s),
        **_response_figures(response_s),
        "within_target_share": on_target_share(calls, service, end_s),
        "expected_survivors": float(region.rules.survival.chance(response_s).sum()),
        "transported": len(to_hospital_s),
        "at_hospital_by_deadline": sum(by_deadline),
        "by_deadline_share": _ratio(sum(by_deadline), len(by_deadline)),
        "mean_time_to_hospital_s": _ratio(sum(to_hospital_s), len(to_hospital_s)),
    }


def summarise_needs(
    calls: Sequence[CallRecord], region: Region, end_s: float
) -> dict[str, dict[str, Any]]:
    """A need's response runs from when it was asked for until a unit that meets it arrives."""
    by_need: defaultdict[str, list[tuple[RequestRecord, float]]] = defaultdict(list)
    stand_ins: Counter[str] = Counter()
    for record in scored(calls):
        target_s = region.rules.service.target_s[record.call.priority - 1]
        for request in requests_in(record, region.rules):
            by_need[request.need].append((request, request.requested_s + target_s))
        stand_ins.update(
            order.need
            for order in record.responses
            if order.arrived_s is not None and is_stand_in(order.request)
        )
    figures = {}
    for need, requests in sorted(by_need.items()):
        standing = [(one, limit_s) for one, limit_s in requests if one.withdrawn_s is None]
        response_s = [r.arrived_s - r.requested_s for r, _ in standing if r.arrived_s is not None]
        on_target = _verdicts([(limit_s, one.arrived_s) for one, limit_s in standing], end_s)
        figures[need] = {
            "requests": len(requests),
            "served": len(response_s),
            "cancelled": len(requests) - len(standing),
            "unserved": len(standing) - len(response_s),
            **_response_figures(response_s),
            "within_target_share": _ratio(sum(on_target), len(on_target)),
            "stand_ins": stand_ins[need],
        }
    return figures


def due_s(record: CallRecord, service: Service) -> float:
    """When the call's response target passes."""
    return record.call.received_s + service.target_s[record.call.priority - 1]


def on_target_share(calls: Iterable[CallRecord], service: Service, time_s: float) -> float | None:
    """An unreached call is missed once its target has passed. A cancelled one is left out."""
    standing = (c for c in scored(calls) if c.arrived_s is not None or c.cancelled_s is None)
    verdicts = _verdicts([(due_s(c, service), c.arrived_s) for c in standing], time_s)
    return _ratio(sum(verdicts), len(verdicts))


def _response_figures(response_s: list[float]) -> dict[str, float | None]:
    return {
        "mean_response_s": _ratio(sum(response_s), len(response_s)),
        "median_response_s": _percentile(response_s, 50),
        "p90_response_s": _percentile(response_s, 90),
        "max_response_s": max(response_s, default=None),
    }


def _verdicts(outcomes: list[tuple[float, float | None]], end_s: float) -> list[bool]:
    """Whether each (limit, time done) met its limit. One that still could is left out."""
    return [
        done_s is not None and done_s <= limit_s
        for limit_s, done_s in outcomes
        if done_s is not None or end_s > limit_s
    ]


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


def _crew_totals(
    tracks: list[Track], region: Region, fleet: Sequence[UnitSpec], start_s: float
) -> CrewTotals:
    specs, totals = {spec.id: spec for spec in fleet}, []
    for track in tracks:
        crew_log = CrewLog(region, specs.get(track[0].unit), start_s)
        for point in track:
            crew_log.follow(point)
        totals.append(astuple(crew_log.totals))
    return CrewTotals(*map(sum, zip(*totals, strict=True)))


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

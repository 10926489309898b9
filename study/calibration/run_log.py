"""A simulated run, as the log that a service would have kept of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs

from ...core.calls import Call
from ...core.graph import Floats
from ...core.region import Region, UnitSpec
from ...core.rules import Stage, StartState
from ...core.track import TrackPoint
from ...core.vehicle import WITH_PATIENT, State, luck
from ...records.run import RunRecord
from ...scenario.city import City
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.response_log import NOWHERE, ResponseLog
from ...scenario.inputs.stage_columns import Milestone
from ..planning.unlimited import handling_s
from ..policies.registry import CURRENT
from ..policies.terrain import TerrainCache
from ..simulation.run import simulate


class SimulatedLog(NamedTuple):
    """A run's log, with what only a simulator knows of each row."""

    log: ResponseLog
    wait_s: Floats  # from the end of call handling until dispatch
    start_state: Floats
    map_s: Floats  # the drive at the map's speeds of that hour; NaN if it was not finished


def replay(city: City, calls: Sequence[Sequence[Call]] = ()) -> Iterator[SimulatedLog]:
    """Run the policy `current` on each of these sequences of calls, or else on the city's own."""
    config = city.region.config
    # No stand-in for a practice waits anywhere else, and tables of every vertex are slow to make.
    posts = city.current.posts or config.posts or tuple(sorted(city.region.station_vertices))
    city = city.with_config(posts=posts)
    cache = TerrainCache(city.region)
    for own in calls or [city.calls]:
        record = simulate(city, policy=CURRENT, calls=own, terrain_cache=cache)
        yield log_of_run(record, city.region, city.fleet)


def without_luck(city: City) -> City:
    """Every turnout and drive takes its expected time, which halves the work of a replay."""

    def fixed(stage: Stage | None) -> Stage | None:
        return stage and Stage(stage.mean_s)

    rules = city.region.rules
    turnouts = {name: fixed(getattr(rules.service, name)) for name in ("turnout", "road_turnout")}
    kinds = tuple(
        structs.replace(
            kind,
            turnout=fixed(kind.turnout),
            driving=structs.replace(rules.driving_of(kind.name), spread=(0, 0, 0)),
        )
        for kind in rules.unit_types
    )
    service = structs.replace(rules.service, **turnouts)
    return city.with_config(rules=structs.replace(rules, service=service, unit_types=kinds))


def log_of_run(record: RunRecord, region: Region, fleet: Sequence[UnitSpec]) -> SimulatedLog:
    rules, specs = region.rules, {unit.id: unit for unit in fleet}
    setting_out, leaving = _departures(record, region)
    texts, numbers, times_s = [], [], []
    for index, entry in enumerate(record.calls):
        call, level = entry.call, entry.call.priority - 1
        for order in entry.responses:
            spec, request = specs[order.unit], structs.replace(call, id=order.request)
            key = order.unit, order.request
            origin, start_state = setting_out.get(
                (*key, order.dispatched_s), (NOWHERE, StartState.MOVING)
            )
            stage = rules.turnout_of(spec.type, start_state) or Stage((0, 0, 0))
            turnout_s = stage.mean_s[level] * luck(request, "turnout", stage.spread)
            rolling_s, map_s = order.dispatched_s + turnout_s, np.nan
            if order.arrived_s is not None:
                driving = rules.driving_of(spec.type)
                factor = luck(request, "response", driving.spread[level])
                start_up_s = driving.start_up_s[level] * (start_state is not StartState.RESPONDING)
                moving_s = max((order.arrived_s - rolling_s) / factor - start_up_s, 0)
                map_s = moving_s * driving.response_speed[level]
            has_rolled = order.cleared_s is None or rolling_s <= order.cleared_s
            moments_s = [
                call.received_s,
                order.dispatched_s,
                rolling_s if has_rolled else None,
                order.arrived_s,
                leaving.get(key) if order.arrived_s is not None else None,
                order.at_hospital_s,
                order.cleared_s,
            ]
            times_s.append(np.array(moments_s, dtype=float) - call.received_s)
            wait_s = max(order.dispatched_s - call.received_s - handling_s(rules, call), 0)
            numbers.append((index, origin, wait_s, start_state, map_s))
            kind = rules.unit_type(spec.type).name
            texts.append((order.unit, kind, spec.station.name, order.hospital or ""))
    calls, origins, *simulated_only = np.array(numbers, dtype=float).reshape(-1, 5).T
    units, types, stations, hospitals = np.array(texts, dtype=object).reshape(-1, 4).T
    log = ResponseLog(
        calls=CallLog.of([entry.call for entry in record.calls], region.timetable),
        stages=frozenset(Milestone),
        call=calls.astype(np.intp),
        times_s=np.array(times_s).reshape(-1, len(Milestone)).round(3),
        unit=units,
        type=types,
        station=stations,
        origin=origins.astype(np.int32),
        hospital=hospitals,
        kind=np.full(len(units), "", dtype=object),
        district=np.full(len(units), "", dtype=object),
    )
    return SimulatedLog(log, *simulated_only)


def write_run_log(path: Path, record: RunRecord, region: Region, fleet: Sequence[UnitSpec]) -> None:
    """A row for each order, in a form that `calibrate` reads."""
    log = log_of_run(record, region, fleet).log
    origins = [None if it == NOWHERE else region.graph.position(it) for it in log.origin.tolist()]
    log.write(path, origins)


def is_run_log(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline(500)
    return header.startswith(b"id,time,") and header.endswith(b",hospital,origin_lat,origin_lon\n")


def _departures(
    record: RunRecord, region: Region
) -> tuple[dict[tuple[str, str, float], tuple[int, StartState]], dict[tuple[str, str], float]]:
    """Where and how each unit set out on each order, and when it left for a hospital."""
    setting_out, leaving, last = {}, dict[tuple[str, str], float](), dict[str, TrackPoint]()
    for point in record.tracks:
        before, last[point.unit] = last.get(point.unit), point
        if point.call is None or before is None:
            continue
        if point.state is State.TRANSPORTING:
            leaving.setdefault((point.unit, point.call), point.time_s)
        elif point.state is State.RESPONDING and before.call != point.call:
            start_state = StartState.MOVING
            if before.state is State.RESPONDING:
                start_state = StartState.RESPONDING
            elif before.state in WITH_PATIENT or _has_stopped(before, point, region):
                is_in = point.vertex in region.station_vertices
                start_state = StartState.IN_STATION if is_in else StartState.PARKED
            setting_out[point.unit, point.call, point.time_s] = point.vertex, start_state
    return setting_out, leaving


def _has_stopped(before: TrackPoint, point: TrackPoint, region: Region) -> bool:
    lat, lon = region.graph.position(before.destination)
    return abs(point.lat - lat) + abs(point.lon - lon) < 1e-9

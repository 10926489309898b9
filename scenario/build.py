"""From a scenario's keys and map to its city."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from ..core.calls import Call
from ..core.demand import condense, point_count
from ..core.errors import InputError
from ..core.graph import Floats
from ..core.region import DemandPoints, FleetConfig, Place, Region, UnitSpec
from ..core.timetable import HOURS_PER_WEEK, Period, Timetable
from ..maps.store import CompiledMap
from .city import LEAD_IN_S, CallSource, City
from .demand.by_type import demand_by_type
from .demand.estimates import expected_demand, learn_service, priority_shares, split_work
from .demand.forecast import Demand
from .demand.generator import CallGenerator
from .demand.logged import CallNames, logged_calls, needs_in_use
from .demand.scaling import ScaledGenerator, demand_factors, scaled_demand, scaled_log
from .demand.sizing import Scale, choose_scale
from .homes import PlaceFleet, homes_to_add, place_types, posts_after, type_counts, with_named_homes
from .inputs.call_log import CallLog
from .inputs.edits import FleetEditor, edit_hospitals
from .inputs.fit_record import read_fit
from .inputs.notices import dates_outside_calls, scenario_notices
from .inputs.read import Inputs, read_inputs
from .settings.rules import check_needs_are_met, rules_of, with_fleet, with_usual_waves
from .settings.schema import Settings


class _Unedited(NamedTuple):
    """A scenario before its entries change any places, units or demand."""

    settings: Settings  # with what was learnt from the history
    inputs: Inputs
    scale: Scale
    demand: Demand  # what policies expect
    drawn: Demand  # what calls are drawn from
    config: FleetConfig
    fleet: tuple[UnitSpec, ...]
    notes: list[str]


def build_city(settings: Settings, compiled: CompiledMap, *, place_fleet: PlaceFleet) -> City:
    written = settings
    settings, inputs, scale, demand, drawn, config, fleet, notes = _unedited(
        settings, compiled, place_fleet
    )
    graph, timetable, rules = compiled.graph, config.timetable, config.rules
    inputs, factors = edit_hospitals(settings, inputs), demand_factors(settings, graph)
    hospitals = dict.fromkeys([*(place.name for place in inputs.hospitals), *inputs.hospital_terms])
    names = CallNames(rules, hospitals, inputs.hospital_terms)
    care, shares = names.outcome_model(settings), priority_shares(settings, inputs)
    log = inputs.calls and names.checked(inputs.calls, settings.calls.file)
    if background := split_work(inputs.workload)[1]:
        path = settings.demand.sample or settings.demand.history or settings.calls.file
        background = names.checked(background, path)
    if inputs.history and settings.unit_types:
        history = split_work(names.checked(inputs.history, settings.demand.history, ["needs"]))[0]
        inputs = dataclasses.replace(inputs, history=history)
    if factors is not None:
        scaled = scaled_demand(demand, factors, timetable)
        config = replace(config, demand=_points(inputs, scaled, timetable, scale))
    config = replace(
        config,
        hospitals=inputs.hospitals,
        hospital_terms=inputs.hospital_terms,
        notices=scenario_notices(settings, compiled, hospitals, timetable),
    )
    choose_homes = partial(homes_to_add, Region(graph, config), place_fleet)
    has_own_stations = bool(inputs.stations or inputs.fleet)
    invented = [
        place.name
        for place in config.stations
        if not has_own_stations or place.name in settings.invented_stations
    ]
    edited = FleetEditor(settings, config.stations, fleet, inputs.snapper, choose_homes)
    fleet, stations = edited.fleet, edited.stations
    check_needs_are_met(rules, fleet, needs_in_use(care, log, background))
    rules = rules if settings.dispatch.wave_units else with_usual_waves(rules, fleet)
    follow = partial(posts_after, config.stations, stations)
    is_at_stations = settings.positioning.posts == "stations"
    posts = _vertices(stations) if is_at_stations else follow(config.posts)
    config = replace(config, stations=stations, posts=posts, rules=with_fleet(rules, fleet))
    by_type = demand_by_type(settings, inputs, config, care, shares, factors)
    seed = settings.calls.seed
    models = tuple(logged_calls(background, care, timetable, seed)) if background else ()
    generator = CallGenerator(graph, drawn, timetable, care, shares, seed, models)
    source, calls = _calls(settings, generator, log, factors)
    unused = dates_outside_calls(config, fleet, calls)
    current, fit = read_fit(written, config.rules, graph, follow)
    return City(
        region=Region(graph, replace(config, demand_by_type=by_type)),
        fleet=fleet,
        calls=calls,
        source=source,
        map_path=compiled.path,
        call_seed=settings.calls.seed if log is None else None,
        swarm_speed=settings.swarm.speed,
        swarm_calls=settings.swarm.calls,
        notes=(*compiled.report.assumptions, *inputs.notes, *notes, *edited.notes, *unused),
        current=current,
        fit=fit,
        has_own_stations=has_own_stations,
        invented_stations=tuple(place.name for place in stations if place.name in invented),
    )


def _unedited(settings: Settings, compiled: CompiledMap, place_fleet: PlaceFleet) -> _Unedited:
    """Builds the scenario as it is before its edits.

    A variant keeps the rate and the fleet that were chosen for its base. If they were chosen again,
    two more units would bring more calls, and a longer handover would move the homes.
    """
    graph, inputs = compiled.graph, read_inputs(settings, compiled)
    base = _chosen_for_base(settings, inputs, compiled, place_fleet)
    keeps_fleet = base and not inputs.fleet and _fleet_keys(base.settings) == _fleet_keys(settings)
    settings, notes = learn_service(settings, split_work(inputs.history)[0])
    rules = rules_of(settings, inputs.survival_table, priority_shares(settings, inputs))
    ambulances = sum(rules.unit_type(unit.type).transports for unit in inputs.fleet)
    scale = choose_scale(
        settings,
        graph,
        units=base.scale.units if base and keeps_fleet else ambulances or len(inputs.fleet),
        history=inputs.workload,
        calls=inputs.calls,
        has_hospitals=bool(inputs.hospitals),
        usual_rate=base.scale.calls_per_day if base else None,
    )
    timetable = _timetable(settings, inputs.calls)
    demand, drawn = expected_demand(settings, inputs, timetable, scale.calls_per_day)
    config = FleetConfig(
        name=settings.name,
        hospitals=inputs.hospitals,
        stations=inputs.stations,
        demand=_points(inputs, demand, timetable, scale),
        posts=_vertices(inputs.posts),
        shortlist=inputs.posts,
        timetable=timetable,
        rules=rules,
        max_snap_m=settings.map.max_snap_m,
    )
    if base and keeps_fleet:
        fleet, notes = base.fleet, notes + base.scale.notes
    else:
        fleet = inputs.fleet or place_types(
            Region(graph, config), type_counts(settings, scale.units), place_fleet
        )
        if not (inputs.stations or inputs.fleet):
            fleet = with_named_homes(fleet, compiled.names)
    stations = inputs.stations or tuple(dict.fromkeys(unit.station for unit in fleet))
    config = replace(config, stations=stations)
    return _Unedited(settings, inputs, scale, demand, drawn, config, fleet, notes + scale.notes)


def _chosen_for_base(
    settings: Settings, inputs: Inputs, compiled: CompiledMap, place_fleet: PlaceFleet
) -> _Unedited | None:
    """The variant's base, or None if the variant leaves nothing to choose or has another map."""
    base, has_rate = settings.base, settings.calls.per_day or inputs.history or inputs.sample
    if base is None or (inputs.fleet and has_rate):
        return None
    if (base.map.source, base.map.box) != (settings.map.source, settings.map.box):
        return None
    return _unedited(base, compiled, place_fleet)


def _fleet_keys(settings: Settings) -> object:
    types = [(kind.name, kind.count) for kind in settings.unit_types]
    stations = settings.places.stations
    return settings.fleet, stations.absolute() if isinstance(stations, Path) else stations, types


def _points(inputs: Inputs, demand: Demand, timetable: Timetable, scale: Scale) -> DemandPoints:
    period_rates = [
        demand.calls_per_hour[np.equal(timetable.period_by_hour, period)].mean()
        for period in range(len(timetable.periods))
    ]
    return condense(inputs.graph, demand.shares, period_rates, count=point_count(scale.units))


def _calls(
    settings: Settings, generator: CallGenerator, log: CallLog | None, factors: Floats | None
) -> tuple[CallSource, Sequence[Call]]:
    count, seed = settings.calls.count, settings.calls.seed
    logged = logged_calls(log, generator.care, generator.timetable, seed) if log else None
    if factors is None:
        return generator, logged or generator.draw(count=count, seed=seed)
    by_hour = scaled_demand(generator.demand, factors, generator.timetable).calls_per_hour
    source = ScaledGenerator(generator, factors, float(by_hour.mean() * 24))
    calls = (
        scaled_log(logged, factors, seed) if logged else source.draw_beside(count=count, seed=seed)
    )
    if not calls:
        raise InputError("The changes of demand leave no calls.")
    return source, calls


def _vertices(places: tuple[Place, ...]) -> tuple[int, ...] | None:
    return tuple(sorted({place.vertex for place in places})) or None


def _timetable(settings: Settings, calls: CallLog | None) -> Timetable:
    start = settings.calls.start
    start = start if start.tzinfo else start.replace(tzinfo=ZoneInfo(settings.timezone))
    first_call_s = start.timestamp() if calls is None else float(calls.unix_s[0])
    timetable = Timetable(first_call_s - LEAD_IN_S, settings.timezone)
    if not settings.periods:
        return timetable
    hours = [period.hours_of_week() for period in settings.periods]
    owners = {hour: index for index, owned in enumerate(hours) for hour in owned or ()}
    return replace(
        timetable,
        periods=tuple(Period(period.name, period.speed_factors) for period in settings.periods),
        period_by_hour=tuple(
            owners[hour] if hour in owners else hours.index(None) for hour in range(HOURS_PER_WEEK)
        ),
    )

"""From a scenario file, or from a graph in memory, to a city that is ready to run."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from ..core.demand import condense, point_count
from ..core.errors import InputError
from ..core.region import Briefing, Place, Region, UnitSpec
from ..core.timetable import HOURS_PER_WEEK, Period, Timetable
from ..maps import SAMPLE_SCENARIO
from ..maps.load import load_map
from ..maps.store import CompiledMap
from .city import LEAD_IN_S, City
from .demand.by_type import demand_by_type
from .demand.estimates import expected_demand, learn_service, priority_shares
from .demand.generator import CallGenerator
from .demand.logged import CallNames, logged_calls, needs_in_use
from .demand.sizing import choose_scale
from .inputs.call_log import CallLog
from .inputs.edits import edit_hospitals
from .inputs.fit_record import read_fit
from .inputs.notices import scenario_notices
from .inputs.read import read_inputs
from .settings.file import parse_settings, read_settings
from .settings.rules import check_needs_are_met, rules_of, with_fleet, with_usual_waves
from .settings.schema import Settings
from .tables.headers import folded_name

if TYPE_CHECKING:
    import networkx as nx

PlaceFleet = Callable[[Region, int], tuple[UnitSpec, ...]]


def load_city(path: Path | None, *, place_fleet: PlaceFleet) -> City:
    """None is the sample city. `place_fleet` gives homes to a fleet that is only a size."""
    return build_city(*open_scenario(path or SAMPLE_SCENARIO), place_fleet=place_fleet)


def open_scenario(path: Path) -> tuple[Settings, CompiledMap]:
    """A scenario's keys and map, without its tables. A folder stands for its scenario.toml."""
    if (path / "scenario.toml").is_file():
        path /= "scenario.toml"
    settings = read_settings(path)
    if settings.map.source is None:
        raise InputError(f'{path} names no map. Add a [map] section with source = "FILE".')
    return settings, _open_map(settings, settings.map.source, path.parent)


def city_from_graph(graph: nx.Graph[Any], *, place_fleet: PlaceFleet, **keys: Any) -> City:
    """A city on an OSMnx or NetworkX graph.

    `keys` are those of the scenario file, as in `fleet={"size": 8}`. A pandas or GeoPandas table
    may stand for any file.
    """
    with tempfile.TemporaryDirectory(prefix="ambuswarm-") as folder:
        settings = parse_settings(_as_in_a_file(keys, Path(folder, "table")), Path())
        if settings.map.source is not None:
            raise InputError("Give a graph or map.source, not both.")
        return build_city(settings, _open_map(settings, graph, Path()), place_fleet=place_fleet)


def _as_in_a_file(value: Any, stem: Path) -> Any:
    """Plain Python values, with each table written to a file that is named after its key."""
    if isinstance(value, Mapping):
        parts = {key: stem.with_name(f"{stem.name}.{folded_name(str(key))}") for key in value}
        return {key: _as_in_a_file(value[key], part) for key, part in parts.items()}
    if isinstance(value, list | tuple):
        return list(_as_in_a_file(dict(enumerate(value)), stem).values())
    if hasattr(value, "to_csv"):
        table = value.to_crs(4326) if getattr(value, "crs", None) else value
        table.to_csv(stem, index=any(table.index.names))
        return stem
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _open_map(settings: Settings, source: str | nx.Graph[Any], folder: Path) -> CompiledMap:
    return load_map(
        source,
        speeds_kmh=settings.map.speeds_kmh,
        use_maxspeed=settings.map.use_maxspeed,
        box=settings.map.box,
        folder=folder,
        vehicle=settings.map.vehicle.model_dump(exclude_defaults=True),
        centrelines=settings.map.centrelines.model_dump(exclude_defaults=True),
    )


def build_city(settings: Settings, compiled: CompiledMap, *, place_fleet: PlaceFleet) -> City:
    graph, inputs = compiled.graph, edit_hospitals(settings, read_inputs(settings, compiled))
    written = settings
    settings, service_notes = learn_service(settings, inputs.history)
    shares = priority_shares(settings, inputs)
    rules = rules_of(settings, inputs.survival_table, shares)
    hospitals = [place.name for place in inputs.hospitals]
    names = CallNames(rules, hospitals, inputs.hospital_terms)
    care = names.care_model(settings)
    inputs = dataclasses.replace(
        inputs,
        calls=inputs.calls and names.checked(inputs.calls, settings.calls.file),
        history=names.checked(inputs.history, settings.demand.history, ["needs"])
        if inputs.history and settings.unit_types
        else inputs.history,
    )
    timetable = _timetable(settings, inputs.calls)
    scale = choose_scale(
        settings,
        graph,
        units=sum(rules.unit_type(unit.type).transports for unit in inputs.fleet)
        or len(inputs.fleet),
        history=inputs.history,
        calls=inputs.calls,
        has_hospitals=bool(inputs.hospitals),
    )
    demand = expected_demand(settings, inputs, timetable, scale.calls_per_day)
    period_rates = [
        demand.calls_per_hour[np.equal(timetable.period_by_hour, period)].mean()
        for period in range(len(timetable.periods))
    ]
    briefing = Briefing(
        name=settings.name,
        hospitals=inputs.hospitals,
        stations=inputs.stations,
        demand=condense(graph, demand.shares, period_rates, count=point_count(scale.units)),
        posts=_vertices(inputs.posts),
        timetable=timetable,
        rules=rules,
        max_snap_m=settings.map.max_snap_m,
        hospital_terms=inputs.hospital_terms,
        notices=scenario_notices(settings, compiled, hospitals, timetable),
    )
    fleet = inputs.fleet or place_types(
        Region(graph, briefing), _type_counts(settings, scale.units), place_fleet
    )
    check_needs_are_met(rules, fleet, needs_in_use(care, inputs.calls))
    rules = with_fleet(
        rules if settings.dispatch.wave_units else with_usual_waves(rules, fleet), fleet
    )
    stations = inputs.stations or tuple(dict.fromkeys(unit.station for unit in fleet))
    posts = _vertices(stations) if settings.positioning.posts == "stations" else briefing.posts
    briefing = replace(briefing, stations=stations, posts=posts, rules=rules)
    briefing = replace(
        briefing, demand_by_type=demand_by_type(settings, inputs, briefing, care, shares)
    )
    seed = settings.calls.seed
    source = CallGenerator(graph, demand, timetable, care, shares, seed)
    current, fit = read_fit(written, rules, graph)
    return City(
        region=Region(graph, briefing),
        fleet=fleet,
        calls=source.draw(count=settings.calls.count, seed=seed)
        if inputs.calls is None
        else logged_calls(inputs.calls, care, timetable, seed),
        source=source,
        map_path=compiled.path,
        call_seed=seed if inputs.calls is None else None,
        swarm_speed=settings.swarm.speed,
        swarm_calls=settings.swarm.calls,
        notes=(*compiled.report.assumptions, *inputs.notes, *service_notes, *scale.notes),
        current=current,
        fit=fit,
    )


def _type_counts(settings: Settings, size: int) -> dict[str, int]:
    """The types that give no count share the units that are left."""
    given = {kind.name: kind.count for kind in settings.unit_types} or {"": None}
    left = size - sum(filter(None, given.values()))
    takers = [name for name, count in given.items() if count is None]
    if left < 0 or (left and not takers):
        raise InputError(
            f"The counts of [[unit_types]] add up to {size - left:,}, but the fleet has {size:,} "
            "units. Set fleet.size to match, or leave one count out."
        )
    shared = {name: len(range(index, left, len(takers))) for index, name in enumerate(takers)}
    return {name: shared.get(name, count or 0) for name, count in given.items()}


def place_types(
    region: Region, counts: Mapping[str, int], place_fleet: PlaceFleet
) -> tuple[UnitSpec, ...]:
    """A fleet with so many units of each type. Each type is spread over the demand by itself."""
    whole = place_fleet(region, sum(counts.values()))
    if len(counts) == 1:
        return tuple(replace(unit, type=next(iter(counts))) for unit in whole)
    stations = region.briefing.stations or tuple(dict.fromkeys(unit.station for unit in whole))
    region = Region(region.graph, replace(region.briefing, stations=stations))
    homes = [
        (unit.station, name)
        for name, count in counts.items()
        if count
        for unit in place_fleet(region, count)
    ]
    return tuple(
        UnitSpec(unit.id, home, type=name) for unit, (home, name) in zip(whole, homes, strict=True)
    )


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

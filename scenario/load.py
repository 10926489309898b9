"""From a scenario file, or from a graph in memory, to a city that is ready to run."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from ..core.calls import Call
from ..core.demand import condense, point_count
from ..core.errors import InputError
from ..core.region import Briefing, Place, Region, UnitSpec
from ..core.timetable import HOURS_PER_WEEK, Period, Timetable
from ..maps import SAMPLE_SCENARIO
from ..maps.load import load_map
from ..maps.store import CompiledMap
from .city import LEAD_IN_S, City
from .demand.estimates import expected_demand, learn_service, priority_shares
from .demand.generator import CallGenerator, as_cares, draw_cares
from .demand.sizing import choose_scale
from .inputs.call_log import CallLog
from .inputs.read import read_inputs
from .settings.file import parse_settings, read_settings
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
    graph, inputs = compiled.graph, read_inputs(settings, compiled)
    settings, service_notes = learn_service(settings, inputs.history)
    timetable = _timetable(settings, inputs.calls)
    scale = choose_scale(
        settings,
        graph,
        units=len(inputs.fleet),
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
        rules=settings.rules(inputs.survival_table),
        max_snap_m=settings.map.max_snap_m,
    )
    fleet = inputs.fleet or place_fleet(Region(graph, briefing), scale.units)
    stations = inputs.stations or tuple(dict.fromkeys(unit.station for unit in fleet))
    posts = _vertices(stations) if settings.positioning.posts == "stations" else briefing.posts
    seed = settings.calls.seed
    source = CallGenerator(
        graph, demand, timetable, settings.service, priority_shares(settings, inputs), seed
    )
    return City(
        region=Region(graph, replace(briefing, stations=stations, posts=posts)),
        fleet=fleet,
        calls=source.draw(count=settings.calls.count, seed=seed)
        if inputs.calls is None
        else _logged_calls(inputs.calls, settings, timetable),
        source=source,
        map_path=compiled.path,
        call_seed=seed if inputs.calls is None else None,
        swarm_speed=settings.swarm.speed,
        swarm_calls=settings.swarm.calls,
        notes=(*compiled.report.assumptions, *inputs.notes, *service_notes, *scale.notes),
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


def _logged_calls(log: CallLog, settings: Settings, timetable: Timetable) -> list[Call]:
    """What the file leaves open about a call's care is drawn as for a generated call."""
    on_scene_s, handover_s = draw_cares(settings.service, count=len(log), seed=settings.calls.seed)
    if log.on_scene_s is not None:
        on_scene_s = np.where(np.isnan(log.on_scene_s), on_scene_s, log.on_scene_s)
    return list(
        map(
            Call,
            log.ids.tolist(),
            (log.unix_s - timetable.origin_unix_s).round(3).tolist(),
            log.lat.tolist(),
            log.lon.tolist(),
            log.vertices.tolist(),
            log.priorities.tolist(),
            as_cares(on_scene_s, handover_s if log.handover_s is None else log.handover_s),
        )
    )

"""What a calibration had to guess about stations and rosters, and what it must warn of."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...core.region import Place, UnitSpec
from ...core.wording import counted, listed, quoted
from ...maps.store import CompiledMap
from ...scenario.city import City
from ...scenario.inputs.places import read_places
from ...scenario.inputs.read import place_sites
from ...scenario.inputs.response_log import ResponseLog
from ...scenario.inputs.unit_columns import number_in
from ...scenario.settings.schema import Settings
from ...scenario.tables.coordinates import RoadSnapper
from .roster import JOBS_TO_TELL

IDLE_SHARE = 0.08  # few services keep ambulances that are less busy than this

_NEAR_THE_MAP_M = 30_000.0


def stations_off_the_map(
    settings: Settings, compiled: CompiledMap, city: City
) -> dict[Place, float]:
    """Stations that lie off the map, each moved to its nearest junction, with the distance."""
    graph, given = compiled.graph, settings.places.stations
    snapper = RoadSnapper(graph, max(_NEAR_THE_MAP_M, settings.map.max_snap_m))
    if isinstance(given, Path):
        places = read_places(given, snapper, kind="station")[0]
    else:
        places = place_sites(compiled.stations if given is None else (), snapper)[0]
    lat, lon = np.array([(place.lat, place.lon) for place in places]).reshape(-1, 2).T
    taken = {place.name for place in city.region.config.stations}
    return {
        Place(place.name, *graph.position(place.vertex), place.vertex): distance_m
        for place, distance_m in zip(places, snapper.snap(lat, lon)[1].tolist(), strict=True)
        if distance_m > settings.map.max_snap_m and place.name not in taken
    }


def stations_in_use(places: Iterable[Place], log: ResponseLog) -> list[Place]:
    """The places that the log names as a unit's station, or whose number a unit has."""
    names, numbers = set(log.station.tolist()), set(map(number_in, set(log.unit.tolist())))
    numbers = set() if any(names) else numbers - {None}
    return [it for it in places if it.name in names or number_in(it.name) in numbers]


def station_assumptions(
    city: City, off_map: Mapping[Place, float], log: ResponseLog, fleet: Sequence[UnitSpec]
) -> tuple[list[str], list[str]]:
    """The assumptions and warnings about stations. `city` has those that the fit could use."""
    stations, assumed, warnings = city.region.config.stations, [], []
    if names := city.invented_stations:
        assumed.append(
            f"the stations, which were invented ({listed(map(quoted, names), limit=40)})"
        )
    if left_out := [quoted(place.name) for place in off_map if place not in stations]:
        assumed.append(f"that no unit is based at a station off the map ({listed(left_out)})")
    for place in off_map.keys() & set(stations):
        assumed.append(f"that the station {quoted(place.name)} is at the edge of the map")
        warnings.append(
            f"The station {quoted(place.name)} is {off_map[place] / 1000:.1f} km off the map, so "
            "its units start at the nearest junction and are too quick. Use a larger map."
        )
    homes, known = {unit.id: unit.station.name for unit in fleet}, {it.name for it in stations}
    strays = defaultdict(list)
    for unit, station in sorted(set(zip(log.unit.tolist(), log.station.tolist(), strict=True))):
        if station and station not in known and unit in homes:
            strays[station].append(f"{unit} at {quoted(homes[unit])}")
    if strays:
        moved = (f"{listed(own, limit=3)} for {quoted(name)}" for name, own in strays.items())
        warnings.append(
            f"The log names {counted(len(strays), 'station')} that the scenario lacks, or that its "
            f"map does not reach. The model has {listed(moved, limit=4)}."
        )
    return sorted(assumed), sorted(warnings)


def unit_assumptions(
    log: ResponseLog, fleet: Sequence[UnitSpec], known_homes: Iterable[str]
) -> list[str]:
    """The assumptions in a fleet that was inferred from this log."""
    jobs, known, assumed = Counter(log.unit.tolist()), set(known_homes), []
    if guessed := [unit.id for unit in fleet if unit.id not in known]:
        assumed.append(f"the home stations of {counted(len(guessed), 'unit')} ({listed(guessed)})")
    rare = [unit for unit in jobs if unit and jobs[unit] < JOBS_TO_TELL]
    always = {unit.id for unit in fleet if not unit.has_shifts}
    for units, when in [
        (sorted(set(rare) - always), "only around their jobs"),
        (sorted(set(rare) & always), "round the clock"),
    ]:
        if units:
            assumed.append(f"that units with few jobs are on duty {when} ({listed(units)})")
    return assumed


def idleness_warnings(busy_share: float) -> list[str]:
    if busy_share >= IDLE_SHARE:
        return []
    return [
        f"The ambulances are busy for only {busy_share:.1%} of their hours on duty, which is "
        "implausibly idle. If they have other work, calibrate on all of it and mark that work with "
        "--background. If fewer are on duty, list their shifts and use --keep-fleet."
    ]

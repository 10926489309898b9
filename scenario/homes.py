"""Homes for the units that a scenario only counts. How to spread a fleet is left to planning."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from ..core.errors import InputError
from ..core.region import Place, Region, UnitSpec
from ..maps.names import MapNames
from .inputs.places import distinct_names
from .settings.schema import Settings

PlaceFleet = Callable[[Region, int], tuple[UnitSpec, ...]]


def type_counts(settings: Settings, size: int) -> dict[str, int]:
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
    stations = region.config.stations or tuple(dict.fromkeys(unit.station for unit in whole))
    homes = [
        (unit.station, name)
        for name, count in counts.items()
        if count
        for unit in place_fleet(_for_one_type(region, stations, count / len(whole)), count)
    ]
    return tuple(
        UnitSpec(unit.id, home, type=name) for unit, (home, name) in zip(whole, homes, strict=True)
    )


def _for_one_type(region: Region, stations: Sequence[Place], share: float) -> Region:
    """The region with one type's share of the calls. Facing all, its units would crowd downtown."""
    demand = region.config.demand
    demand = replace(demand, calls_per_hour=tuple(share * rate for rate in demand.calls_per_hour))
    return Region(region.graph, replace(region.config, stations=tuple(stations), demand=demand))


def homes_to_add(
    region: Region,
    place_fleet: PlaceFleet,
    stations: Sequence[Place],
    fleet: Sequence[UnitSpec],
    unit_type: str,
    number: int,
) -> list[Place]:
    """The stations that fall most short of what a fresh plan for the larger fleet gives them."""
    kind = region.rules.unit_type(unit_type)
    alike = [unit.station for unit in fleet if region.rules.unit_type(unit.type) == kind]
    region = _for_one_type(region, stations, (len(alike) + number) / (len(fleet) + number))
    lacking = Counter(unit.station for unit in place_fleet(region, len(alike) + number))
    lacking.subtract(alike)
    homes = []
    for _ in range(number):
        homes.append(lacking.most_common(1)[0][0])
        lacking[homes[-1]] -= 1
    return homes


def named_by_streets(
    sites: Sequence[Place], names: MapNames, taken: Sequence[Place] = ()
) -> list[Place]:
    """Names each site as in "Elm Street & High Street". With no street near, it keeps its name."""
    wanted = [names.describe(site.vertex) or site.name for site in sites]
    distinct = distinct_names([*(place.name for place in taken), *wanted])[len(taken) :]
    return [replace(site, name=name) for site, name in zip(sites, distinct, strict=True)]


def with_named_homes(fleet: Sequence[UnitSpec], names: MapNames) -> tuple[UnitSpec, ...]:
    sites = list(dict.fromkeys(unit.station for unit in fleet))
    named = dict(zip(sites, named_by_streets(sites, names), strict=True))
    return tuple(replace(unit, station=named[unit.station]) for unit in fleet)


def posts_after(
    before: Sequence[Place], after: Sequence[Place], posts: tuple[int, ...] | None
) -> tuple[int, ...] | None:
    """Updates the listed posts after stations have changed.

    A post at a station closes or moves with it, and a new station becomes a post too.
    """
    if posts is None:
        return None
    was, now = ({place.name: place.vertex for place in places} for places in (before, after))
    kept = set(posts) - set(was.values())
    kept |= {vertex for name, vertex in now.items() if name not in was or was[name] in posts}
    return tuple(sorted(kept or set(now.values())))

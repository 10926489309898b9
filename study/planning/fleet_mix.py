"""A scenario's fleet at another size, with its mix of types."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from msgspec import structs

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.region import Place, Region, UnitSpec
from ...core.rules import ANY_AMBULANCE
from ...core.shifts import shifts_between
from ...core.timetable import HOURS_PER_WEEK
from ...core.wording import counted, quoted, suggestion
from ...scenario.city import LEAD_IN_S, City
from ...scenario.settings.rules import with_fleet
from ..solvers.interchange import quick_median
from .placement import place_fleet, zone_times


def split_fleet(city: City, *needs: str) -> tuple[list[UnitSpec], list[UnitSpec]]:
    """The units that can meet any of the needs, and the others. By default, the ambulances."""
    rules, able = city.region.rules, set()
    known = list(dict.fromkeys([ANY_AMBULANCE, *(kind.name for kind in rules.unit_types)]))
    for need in needs or [ANY_AMBULANCE]:
        if need not in known:
            raise InputError(f"The scenario has no need {quoted(need)}. {suggestion(need, known)}")
        ids = {unit.id for unit in city.fleet if rules.meets(rules.unit_type(unit.type), need)}
        if not ids:
            raise InputError(f"No unit of the scenario can meet the need {quoted(need)}.")
        able |= ids
    return [u for u in city.fleet if u.id in able], [u for u in city.fleet if u.id not in able]


def resized_fleet(city: City, size: int, *needs: str) -> tuple[UnitSpec, ...]:
    """`size` units for the needs, placed for the demand and on duty round the clock.

    The scenario's other units, such as engines, follow them as they are.
    """
    able, others = split_fleet(city, *needs)
    homes = [unit.station for unit in place_fleet(city.region, size)]
    crews = [structs.replace(unit, shifts=(), roster=()) for unit in able]
    return (*assign_homes(city.region, crews, homes, others), *others)


def fleet_of_total(city: City, total: int) -> tuple[UnitSpec, ...]:
    """A fleet of this size, the scenario's own if it matches. Only ambulances come or go."""
    if total == len(city.fleet):
        return city.fleet
    return resized_fleet(city, ambulances_among(total, split_fleet(city)[1]))


def ambulances_among(total: int, others: Sequence[UnitSpec]) -> int:
    if total <= len(others):
        raise InputError(
            f"A fleet of {total} has no ambulance: it includes the scenario's "
            f"{counted(len(others), 'unit')} that do not transport."
        )
    return total - len(others)


def city_with(city: City, fleet: Sequence[UnitSpec]) -> City:
    """The city with this fleet, and with its rules counting that fleet's types."""
    rules = with_fleet(city.region.rules, fleet)
    return replace(city.with_config(rules=rules), fleet=tuple(fleet))


def fleet_stations(city: City) -> tuple[Place, ...]:
    """The distinct homes of the fleet's units."""
    return tuple(dict.fromkeys(unit.station for unit in city.fleet))


def all_stations(city: City) -> list[Place]:
    """The listed stations, and then any other homes of the fleet's units."""
    return list(dict.fromkeys([*city.region.config.stations, *fleet_stations(city)]))


def hours_on_duty(region: Region, fleet: Sequence[UnitSpec]) -> Floats:
    """By hour of the week from Monday 00:00, the mean units on duty, in the first seven days."""
    timetable, totals = region.timetable, np.zeros(HOURS_PER_WEEK)
    starts_s = LEAD_IN_S + 900 * np.arange(4 * HOURS_PER_WEEK) + 1.0
    on_duty = np.zeros(len(starts_s))
    for unit in fleet:
        is_on = np.full(len(starts_s), not unit.has_shifts)
        for begins_s, ends_s in shifts_between(unit, timetable, starts_s[0], starts_s[-1]):
            is_on |= (begins_s <= starts_s) & (starts_s < ends_s)
        on_duty += is_on
    hours = [timetable.hour_of_week(time_s) for time_s in starts_s.tolist()]
    np.add.at(totals, hours, on_duty)
    samples = np.bincount(hours, minlength=HOURS_PER_WEEK)
    # The hour that daylight saving skips is like the one before it.
    return np.where(samples, totals / np.maximum(samples, 1), np.roll(totals / 4, 1))


def type_name(region: Region, unit: UnitSpec) -> str:
    """The name of a unit's type, or "" in a scenario that has only one type."""
    return region.rules.unit_type(unit.type).name if len(region.rules.unit_types) > 1 else ""


def type_counts(region: Region, fleet: Sequence[UnitSpec]) -> Counter[str]:
    return Counter(type_name(region, unit) for unit in fleet)


def share_out(weights: Mapping[str, float], size: int) -> Counter[str]:
    """Apportion `size` by Huntington and Hill's method: each gets one before any gets a second."""
    counts: Counter[str] = Counter()

    def priority(name: str) -> tuple[bool, float]:
        return not counts[name], weights[name] / (counts[name] * (counts[name] + 1) or 1) ** 0.5

    for _ in range(size):
        counts[max(weights, key=priority)] += 1
    return counts


def unit_names(size: int, others: Sequence[UnitSpec]) -> list[str]:
    taken, digits = {unit.id.casefold() for unit in others}, max(2, len(str(size)))
    names = (f"A{number:0{digits}}" for number in count(1))
    free = (name for name in names if name.casefold() not in taken)
    return [next(free) for _ in range(size)]


def assign_homes(
    region: Region, crews: Sequence[UnitSpec], homes: Sequence[Place], others: Sequence[UnitSpec]
) -> tuple[UnitSpec, ...]:
    """A unit for each home, in the mix of types of `crews`.

    None of `crews` changes its name, type or shifts, and each stays at its station if there is
    room. The rest move or are left out. A new unit's name is none of theirs, or of the `others`.
    """
    wanted = share_out(type_counts(region, crews) or {"": 1}, len(homes))
    vacant, spare, placed = list(homes), [], {}
    for unit in crews:
        if unit.station in vacant and wanted[type_name(region, unit)]:
            vacant.remove(unit.station)
            wanted[type_name(region, unit)] -= 1
            placed[unit.id] = unit
        else:
            spare.append(unit)
    names, new = iter(unit_names(len(homes), [*crews, *others])), []
    for home, kind in zip(vacant, _types_at(region, vacant, +wanted, placed.values()), strict=True):
        if mover := next((unit for unit in spare if type_name(region, unit) == kind), None):
            spare.remove(mover)
            placed[mover.id] = structs.replace(mover, station=home)
        else:
            new.append(UnitSpec(next(names), home, type=kind))
    return (*(placed[unit.id] for unit in crews if unit.id in placed), *new)


def _types_at(
    region: Region, homes: Sequence[Place], wanted: Counter[str], placed: Collection[UnitSpec]
) -> list[str]:
    """A type for each home. Rarer types choose first, to cover what their own units do not."""
    if len(wanted) < 2:
        return list(wanted.elements())
    (commonest, _), *rarer = wanted.most_common()
    types = [commonest] * len(homes)
    sites = [place.vertex for place in (*homes, *(unit.station for unit in placed))]
    times_s, shares = zone_times(region, sites, len(sites))
    for name, number in reversed(rarer):
        free = [index for index, taken in enumerate(types) if taken == commonest]
        own = [at for at, unit in enumerate(placed, len(homes)) if type_name(region, unit) == name]
        costs = np.minimum(times_s[free], times_s[own].min(axis=0, initial=np.inf)) * shares
        chosen = [free[row] for row in quick_median(costs, number)]
        for index in list(dict.fromkeys([*chosen, *free]))[:number]:
            types[index] = name
    return types

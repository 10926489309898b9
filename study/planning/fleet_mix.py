"""A scenario's fleet at another size, with its mix of types."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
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
    region, (able, others) = city.region, split_fleet(city, *needs)
    homes = [unit.station for unit in place_fleet(region, size)]
    types = types_like(region, homes, able)
    units = map(UnitSpec, unit_names(size, others), homes, [()] * size, types)
    return (*units, *others)


def fleet_of_total(city: City, total: int) -> tuple[UnitSpec, ...]:
    """The scenario's own at its own size. Only the ambulances change in number."""
    if total == len(city.fleet):
        return city.fleet
    if total <= (others := len(split_fleet(city)[1])):
        raise InputError(
            f"A fleet of {total} has no ambulance: it includes the scenario's "
            f"{counted(others, 'unit')} that do not transport."
        )
    return resized_fleet(city, total - others)


def city_with(city: City, fleet: Sequence[UnitSpec]) -> City:
    briefing = structs.replace(city.region.briefing, rules=with_fleet(city.region.rules, fleet))
    return replace(city, region=Region(city.region.graph, briefing), fleet=tuple(fleet))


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


def type_counts(region: Region, fleet: Sequence[UnitSpec]) -> Counter[str]:
    """The one type of a scenario that has no others goes by no name."""
    rules = region.rules
    is_mixed = len(rules.unit_types) > 1
    return Counter(rules.unit_type(unit.type).name if is_mixed else "" for unit in fleet)


def share_out(weights: Mapping[str, float], size: int) -> Counter[str]:
    """In proportion, by Huntington and Hill: each gets one before any gets a second."""
    counts: Counter[str] = Counter()

    def claim(name: str) -> tuple[bool, float]:
        return not counts[name], weights[name] / (counts[name] * (counts[name] + 1) or 1) ** 0.5

    for _ in range(size):
        counts[max(weights, key=claim)] += 1
    return counts


def unit_names(size: int, others: Sequence[UnitSpec]) -> list[str]:
    taken, digits = {unit.id.casefold() for unit in others}, max(2, len(str(size)))
    names = (f"A{number:0{digits}}" for number in count(1))
    free = (name for name in names if name.casefold() not in taken)
    return [next(free) for _ in range(size)]


def types_like(region: Region, homes: Sequence[Place], fleet: Sequence[UnitSpec]) -> list[str]:
    """A type for each home, in a fleet's mix. The rarer choose first, to spread over the demand."""
    (commonest, _), *rarer = share_out(type_counts(region, fleet), len(homes)).most_common()
    types = [commonest] * len(homes)
    if rarer:
        times_s, shares = zone_times(region, [home.vertex for home in homes], len(homes))
    for name, wanted in reversed(rarer):
        free = [index for index, taken in enumerate(types) if taken == commonest]
        chosen = [free[row] for row in quick_median(times_s[free] * shares, wanted)]
        for index in list(dict.fromkeys([*chosen, *free]))[:wanted]:
            types[index] = name
    return types

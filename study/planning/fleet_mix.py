"""A scenario's fleet at another size, with its mix of types."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

from msgspec import structs

from ...core.errors import InputError
from ...core.region import Place, Region, UnitSpec
from ...core.rules import ANY_AMBULANCE
from ...core.wording import counted, quoted, suggestion
from ...scenario.city import City
from ...scenario.settings.rules import with_fleet
from ..solvers.interchange import quick_median
from .placement import place_fleet, zone_times


def split_fleet(city: City, need: str = ANY_AMBULANCE) -> tuple[list[UnitSpec], list[UnitSpec]]:
    """The units that can meet a need, and the others."""
    rules = city.region.rules
    known = list(dict.fromkeys([ANY_AMBULANCE, *(kind.name for kind in rules.unit_types)]))
    if need not in known:
        raise InputError(f"The scenario has no need {quoted(need)}. {suggestion(need, known)}")
    able = [unit for unit in city.fleet if rules.meets(rules.unit_type(unit.type), need)]
    if not able:
        raise InputError(f"No unit of the scenario can meet the need {quoted(need)}.")
    return able, [unit for unit in city.fleet if unit not in able]


def resized_fleet(city: City, size: int, need: str = ANY_AMBULANCE) -> tuple[UnitSpec, ...]:
    """`size` units that can meet the need, placed for the demand and on duty round the clock.

    The scenario's other units, such as engines, follow them as they are.
    """
    region, (able, others) = city.region, split_fleet(city, need)
    homes = [unit.station for unit in place_fleet(region, size)]
    types = _deal(region, homes, share_out(type_counts(region, able), size))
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


def _deal(region: Region, homes: Sequence[Place], counts: Counter[str]) -> list[str]:
    """A type for each home. The rarer types choose first, and are spread over the demand."""
    (commonest, _), *rarer = counts.most_common()
    types = [commonest] * len(homes)
    if rarer:
        times_s, shares = zone_times(region, [home.vertex for home in homes], len(homes))
    for name, wanted in reversed(rarer):
        free = [index for index, taken in enumerate(types) if taken == commonest]
        chosen = [free[row] for row in quick_median(times_s[free] * shares, wanted)]
        for index in list(dict.fromkeys([*chosen, *free]))[:wanted]:
            types[index] = name
    return types

"""Which columns of a log name a row's unit, its type, where it set out from, and the hospital.

A name proposes a column, and the first few hundred rows confirm it or overrule it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from difflib import get_close_matches
from functools import cache

from ...core.region import Place
from ..tables.headers import Hint, folded_name
from ..tables.table import InputTable
from ..tables.values import is_missing, parse_degrees

UNIT_ROLES = ["unit", "type", "station", "origin", "origin_lat", "origin_lon", "hospital"]

_UNIT = Hint(
    "unit vehicle véhicule vehículo veicolo viatura voertuig fahrzeug rettungsmittel einsatzmittel "
    "apparatus appliance callsign funkruf resource recurso unidad vector ambulanc pojazd бригад "
    "responder 车辆 車輛 车牌 救护车",
    words="engin mezzo crew truck rig veh medic móvil",
)
_KIND = Hint("type tipo class categor level kind 类型 種別 тип", words="typ art")
_NOT_A_UNIT = Hint("communit numberof count sequence nombre anzahl status", words="units lat lon")
_STATION = Hint("station wache quarters depot caserne standplaats подстанц 站", words="base home")
_ORIGIN = Hint("herkunft", words="origin origen from start starting departure post")
_OF_THE_CALL = Hint("area district zone ground territor firstdue gebiet")
_HOSPITAL = Hint(
    "hosp hôpital ospedale krankenhaus klinik ziekenhuis szpital больниц destin facility ziel "
    "transportedto 医院 病院",
    words="dest",
)
_LAT, _LON = Hint("latit", words="lat"), Hint("longit", words="lon lng long")
_WHERE_A_UNIT_WAS = Hint("unit vehicle dispatch", words="origin from start avl post")
_YES_OR_NO = {"true", "false", "yes", "no", "y", "n"}
_NUMBER = re.compile(r"\d+")
_STEADY = 0.9  # of a unit's rows, if a column tells something of the unit itself


class PlaceLookup:
    """A listed place, from the way that a log spells it."""

    def __init__(self, places: Sequence[Place]) -> None:
        self._by_name = {folded_name(place.name): place for place in reversed(places)}
        numbers = Counter(number_in(place.name) for place in places)
        self._by_number = {
            number: place
            for place in places
            if (number := number_in(place.name)) is not None and numbers[number] == 1
        }
        self.find = cache(self._find)

    def numbered_like(self, name: str) -> Place | None:
        number = number_in(name)
        return None if number is None else self._by_number.get(number)

    def _find(self, cell: str) -> Place | None:
        name = "" if is_missing(cell) else folded_name(cell)
        if not name or name in self._by_name:
            return self._by_name.get(name)
        if _NUMBER.search(name):
            return self.numbered_like(cell)
        within = [known for known in self._by_name if len(name) > 3 and name in known]
        close = within if len(within) == 1 else get_close_matches(name, self._by_name, 1, 0.85)
        return self._by_name[close[0]] if close else None


def number_in(name: str) -> int | None:
    """The one whole number in a name."""
    numbers = _NUMBER.findall(name.removesuffix(".0")[:200])
    return int(numbers[0]) if len(numbers) == 1 else None


def find_unit_columns(
    table: InputTable, taken: Collection[int], stations: PlaceLookup, hospitals: PlaceLookup
) -> dict[str, int]:
    """By role, for those that the log has. `taken` are the columns of its times."""
    found: dict[str, int] = {}

    def choose(role: str, fits: Callable[[int, str], object], best: Callable[[int], float]) -> None:
        used = {*taken, *found.values(), *map(table.given, UNIT_ROLES)}
        free = [it for it in range(len(table.header)) if it not in used and table.sample(it)]
        index = table.find(
            role,
            lambda: max((it for it in free if fits(it, table.header[it])), key=best, default=None),
        )
        if index is not None:
            found[role] = index
            table.choose(role, index)

    def variety(index: int) -> int:
        return len({cell.casefold() for cell in table.sample(index)} - _YES_OR_NO)

    def is_steady(index: int) -> bool:
        return "unit" in found and _steadiness(table, found["unit"], index) >= _STEADY

    def is_unit(index: int, name: str) -> bool:
        is_repeated = 0 < variety(index) <= max(0.95 * len(table.sample(index)), 100)
        is_other = _KIND(name) or _NOT_A_UNIT(name) or _STATION(name) or _ORIGIN(name)
        return _UNIT(name) and is_repeated and not is_other

    def is_type(index: int, name: str) -> bool:
        # A bare `type` may be the call's. Then one unit has rows of many.
        return _KIND(name) and (_UNIT(name) or is_steady(index)) and variety(index) > 0

    def is_station(index: int, name: str) -> bool:
        is_named = _STATION(name) and not (_OF_THE_CALL(name) or _ORIGIN(name))
        return is_named and is_steady(index) and table.mostly(index, stations.find)

    def is_origin(index: int, name: str) -> bool:
        is_named = _ORIGIN(name) and not (_OF_THE_CALL(name) or _LAT(name) or _LON(name))
        return is_named and _share(table.sample(index), stations.find) > 0.2

    def is_degrees(hint: Hint) -> Callable[[int, str], bool]:
        return lambda index, name: (
            hint(name) and _WHERE_A_UNIT_WAS(name) and table.mostly(index, parse_degrees)
        )

    choose("unit", is_unit, variety)
    choose("type", is_type, lambda index: _UNIT(table.header[index]))
    choose("station", is_station, variety)
    choose("origin", is_origin, variety)
    choose("origin_lat", is_degrees(_LAT), variety)
    choose("origin_lon", is_degrees(_LON), variety)
    choose(
        "hospital",
        lambda index, name: _HOSPITAL(name) and _share(table.sample(index), hospitals.find) > 0.2,
        variety,
    )
    return found


def _share(cells: Sequence[str], test: Callable[[str], object]) -> float:
    return sum(bool(test(cell)) for cell in cells) / len(cells)


def _steadiness(table: InputTable, unit: int, index: int) -> float:
    """Of the rows after each unit's first, the share that repeat its usual value."""
    values: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for cells in table.sample_rows:
        if not is_missing(cells[unit]) and not is_missing(cells[index]):
            values[cells[unit]][folded_name(cells[index])] += 1
    repeats = _total(max(counts.values()) - 1 for counts in values.values())
    return repeats / _total(counts.total() - 1 for counts in values.values())


def _total(counts: Iterable[int]) -> int:
    return max(sum(counts), 1)

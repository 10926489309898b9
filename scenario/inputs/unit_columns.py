"""Which columns of a log name a row's unit, its type, where it set out from, and the hospital.

A name proposes a column, and the first few hundred rows confirm it or overrule it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cache

from ...core.region import Place
from ..tables.headers import Hint, folded_name
from ..tables.table import InputTable
from ..tables.time_columns import TIME_WORD
from ..tables.values import is_missing, parse_degrees
from .milestones import HOSPITAL

UNIT_ROLES = (
    *("unit", "type", "station", "origin", "origin_lat", "origin_lon", "destination"),
    *("kind", "district"),
)

UNIT_WORD = Hint(
    "unit vehicle véhicule vehículo veicolo viatura voertuig fahrzeug rettungsmittel einsatzmittel "
    "apparatus appliance callsign radioname radioid rufname roepnummer indicati resource recurso "
    "unidad vector ambulanc pojazd бригад responder funkruf 车辆 車輛 车牌 救护车",
    words="engin mezzo crew truck rig veh medic móvil",
)
_CALL_SIGN = re.compile(
    r"(m|med|medic|a|amb|ambulance|als|bls|ems|e|engine|r|rescue|squad|unit|rtw|ktw|nef|vsav)"
    r"[ _-]?\d{1,4}[a-z]?",
    re.I,
)
_NAME_OR_CODE = re.compile(r"[^\W\d]{1,10}[ _-]?\d{1,4}\w?")
_KIND = Hint("type tipo class categor level kind 类型 種別 тип", words="typ art")
_NOT_A_UNIT = Hint("communit numberof count sequence nombre anzahl status", words="units lat lon")
_OF_ALL_UNITS = Hint("first primary")
STATION_WORD = Hint(
    "station wache quarters depot caserne standplaats подстанц 站", words="base home stn"
)
_ORIGIN = Hint("herkunft", words="origin origen from start starting departure post")
_OF_THE_CALL = Hint("area district zone ground territor firstdue gebiet")
_DISTRICT = Hint(
    "neighbo borough district distrito bezirk quartier stadtteil wijk battalion",
    words="ward zone beat town township twp",
)
_NATURE = Hint("nature problem complaint stichwort motif", words="title")
_OTHER_CODE = Hint("code priorit box grid map route road street address shift", words="apt room")
_LAT, _LON = Hint("latit", words="lat"), Hint("longit", words="lon lng long")
_WHERE_A_UNIT_WAS = Hint("unit vehicle dispatch", words="origin from start avl post")
_YES_OR_NO = {"true", "false", "yes", "no", "y", "n"}
_TIME_OF_DAY = re.compile(r"\d:\d\d")
_NUMBER = re.compile(r"\d+")
_STEADY = 0.9  # of a unit's rows, if a column tells something of the unit itself


class PlaceLookup:
    """A listed place, from the way that a log spells it."""

    def __init__(self, places: Sequence[Place] = ()) -> None:
        self._by_name = {folded_name(place.name): place for place in reversed(places)}
        self.names = {place.name for place in places}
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


def has_units(table: InputTable) -> bool:
    """Whether some column tells of each row's own unit."""
    names = (name for name in table.header if UNIT_WORD(name) and not TIME_WORD(name))
    return any(not (_NOT_A_UNIT(name) or _OF_ALL_UNITS(name)) for name in names)


def looks_like_unit(table: InputTable, index: int) -> bool:
    """Judges by the column's name, or by values such as M12 under a name that says nothing."""
    name, cells = table.header[index], {cell.casefold() for cell in table.sample(index)}
    is_repeated = bool(cells - _YES_OR_NO) and len(cells) <= max(
        0.95 * len(table.sample(index)), 100
    )
    if not is_repeated or any(it(name) for it in (_KIND, _NOT_A_UNIT, STATION_WORD, _ORIGIN)):
        return False
    is_other = any(it(name) for it in (_OF_THE_CALL, _DISTRICT, _NATURE, _OTHER_CODE))
    is_few = 2 * len(cells) <= len(table.sample(index))
    return UNIT_WORD(name) or (
        is_few and not is_other and table.mostly(index, _NAME_OR_CODE.fullmatch)
    )


def _is_unit(table: InputTable, index: int) -> bool:
    cells = table.sample(index)
    has_signs = len({*cells}) >= 3 and _share(cells, _CALL_SIGN.fullmatch) > 0.8
    return looks_like_unit(table, index) and (UNIT_WORD(table.header[index]) or has_signs)


def _names_a_kind(name: str) -> bool:
    return (_KIND(name) or _NATURE(name)) and not UNIT_WORD(name)


def find_unit_columns(
    table: InputTable, stations: PlaceLookup, hospitals: PlaceLookup
) -> dict[str, int]:
    """The column of each role in `UNIT_ROLES` that the log has."""
    found: dict[str, int] = {}
    if "hospital" in table.options.columns:  # the call's hospital is its unit's destination
        columns = {"destination": table.options.columns["hospital"], **table.options.columns}
        table.options = replace(table.options, columns=columns)
    given = {table.given(role) for role in UNIT_ROLES}
    # A call's hospital or needs may also be read as its unit's destination or type.
    taken = table.used - {table.find("hospital"), table.find("needs")}

    taken |= {*table.unused(lambda it: table.mostly(it, _TIME_OF_DAY.search))}

    def choose(role: str, fits: Callable[[int, str], object], best: Callable[[int], float]) -> None:
        used = {*taken, *given, *found.values()}
        free = [it for it in range(len(table.header)) if it not in used and table.sample(it)]
        fitting = [it for it in free if fits(it, table.header[it])]
        index = table.find(role, lambda: max(fitting, key=best, default=None))
        if index is not None:
            found[role] = index
            table.choose(role, index)

    def variety(index: int) -> int:
        return len({cell.casefold() for cell in table.sample(index)} - _YES_OR_NO)

    def is_steady(index: int) -> bool:
        return "unit" in found and _steadiness(table, found["unit"], index) >= _STEADY

    def unit_merit(index: int) -> float:
        name = table.header[index]
        return variety(index) * (0.001 if _OF_ALL_UNITS(name) or not UNIT_WORD(name) else 1)

    def is_destination(index: int, name: str) -> bool:
        return HOSPITAL(name) and _share(table.sample(index), hospitals.find) > 0.2

    def is_type(index: int, name: str) -> bool:
        # A bare `type` may be the call's. Then one unit has rows of many.
        return _KIND(name) and (UNIT_WORD(name) or is_steady(index)) and variety(index) > 0

    def is_station(index: int, name: str) -> bool:
        is_named = STATION_WORD(name) and not (_OF_THE_CALL(name) or _ORIGIN(name))
        return is_named and is_steady(index) and not (_LAT(name) or _LON(name) or TIME_WORD(name))

    def is_origin(index: int, name: str) -> bool:
        is_named = _ORIGIN(name) and not (_OF_THE_CALL(name) or _LAT(name) or _LON(name))
        return is_named and _share(table.sample(index), stations.find) > 0.2

    def is_degrees(hint: Hint) -> Callable[[int, str], bool]:
        return lambda index, name: (
            hint(name) and _WHERE_A_UNIT_WAS(name) and table.mostly(index, parse_degrees)
        )

    choose("unit", lambda index, _: _is_unit(table, index), unit_merit)
    choose("type", is_type, lambda index: UNIT_WORD(table.header[index]))
    choose("station", is_station, lambda index: _share(table.sample(index), stations.find))
    choose("origin", is_origin, variety)
    choose("origin_lat", is_degrees(_LAT), variety)
    choose("origin_lon", is_degrees(_LON), variety)
    choose("destination", is_destination, variety)
    choose(
        "kind", lambda index, name: _names_a_kind(name) and variety(index) > 1, lambda index: -index
    )
    choose("district", lambda index, name: _DISTRICT(name) and variety(index) > 1, variety)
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

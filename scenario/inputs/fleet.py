"""The fleet: read from a table, or spread over the demand."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from ...core.calls import MAX_NAME_LENGTH
from ...core.errors import InputError
from ...core.region import Place, UnitSpec
from ...core.wording import counted, listed, quoted, suggestion
from ..settings.kinds import MAX_UNITS
from ..settings.rules import at_key
from ..tables.headers import Hint, unaccented_each
from ..tables.import_report import ImportReport
from ..tables.lists import find_name
from ..tables.shift_text import format_shifts, shifts_of, with_shifts
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.values import is_missing, tidy_name
from .shift_columns import SHIFT_NAMES, ShiftColumns
from .unit_columns import STATION_WORD, UNIT_WORD, PlaceLookup

_FLEET_NAMES = {
    "unit": unaccented_each(
        "unit unitid unitname callsign ambulance ambulanceid vehicle vehicleid unitnumber id name"
    ),
    "station": unaccented_each(
        "station stationname homestation base home depot post stationid stationnumber"
    ),
    "type": ["type", "unittype", "vehicletype", "ambulancetype", "level", "capability"],
    "status": ["status", "unitstatus", "vehiclestatus"],
    "crew": [],
    **SHIFT_NAMES,
}
_IDENTIFIER = re.compile("(name|id|no|nr|num|number|nummer|code)?")
_NUMBERED_STATION = re.compile(r"(st|stn|sta|station)?[ .#-]{0,3}\d+(\.0)?", re.I)
_CREW = Hint(
    "employee staff member crew paramedic person surname lastname mitarbeiter",
    words="name emt role",
)
_RESERVE = re.compile(
    r"\b(r[eé]serve?a?|spare|back-?up|out of service|oos|inactive|retired|decommissioned)\b", re.I
)
_STATUS = Hint("status statut estado", words="use usage assignment role")
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0")


def read_fleet(
    path: Path,
    stations: Sequence[Place],
    *,
    types: Collection[str] | None = (),
    options: TableOptions | None = None,
) -> tuple[tuple[UnitSpec, ...], ImportReport]:
    """A unit may have a row for each shift, or each crew member. Any fault stops the reading.

    `types` are the scenario's. With None, a unit's type is taken as written.
    """
    units: dict[str, UnitSpec] = {}
    left_out: dict[str, str] = {}  # why, by unit
    near = (stations[0].lat, stations[0].lon) if stations else None
    options = dataclasses.replace(options or TableOptions(), near=near)
    with open_table(path, _FLEET_NAMES, options) as table:
        roster = _Roster(table, stations, types)
        for line, cells in table.rows():
            with at_key(f"{path}, line {line}"):
                found = roster.read(cells)
                if isinstance(found, str):
                    left_out[tidy_name(cells[roster.unit]) or f"line {line}"] = found
                    continue
                if found.id in units:
                    found = _joined(units[found.id], found, by_crew=roster.crew is not None)
                units[found.id] = found
            if len(units) > MAX_UNITS:
                raise InputError(f"{path} lists more than the limit of {MAX_UNITS:,} units.")
    report = table.report
    report.refuse_skips()
    for why in dict.fromkeys(left_out.values()):
        if names := [quoted(it) for it, own in left_out.items() if own == why and it not in units]:
            report.notes.append(f"Left out {listed(names, limit=20)}: {why}.")
    if not units:
        raise InputError(f"{path} has no unit on duty. {' '.join(report.notes)}")
    if roster.crew is not None and report.row_count > len(units) + len(left_out):
        report.notes.append(
            f"Its rows are of crew members, and make {counted(len(units), 'unit')}. A unit is on "
            "duty while any of its crew is."
        )
    for role in {*report.columns} & {"shifts", "start", "monday"}:
        understood = (
            f"{quoted(it.id)} works {format_shifts(shifts_of(it))[:80] or 'always'}"
            for it in units.values()
        )
        report.show(role, understood)
    return tuple(units.values()), report


class _Roster:
    """A roster's columns, and the unit in each row."""

    def __init__(
        self, table: InputTable, stations: Sequence[Place], types: Collection[str] | None
    ) -> None:
        self._table, self._types = table, types
        self._stations = {place.name: place for place in stations}
        self._folded = {place.name.casefold(): place for place in reversed(stations)}
        self._numbered = PlaceLookup(stations).numbered_like
        self.unit, self._station = self._find_unit_and_station()
        self._shifts, self._read_type = ShiftColumns(table), _type_reader(table, types)
        self._status = table.guess("status", self._marks_reserves)
        has_repeats = self._repeats(self.unit) or len(table.sample(self.unit)) < len(
            table.sample_rows
        )
        self.crew = table.guess("crew", lambda it: has_repeats and _CREW(table.header[it]))
        self._shifts.mention_unused()
        table.mention_unused("units", table.unused(self._names_units))
        homes = ((it, self._find_station(it)) for it in dict.fromkeys(table.sample(self._station)))
        table.report.show(
            "station", (quoted(a) + f" as {quoted(b.name)}" * (a != b.name) for a, b in homes if b)
        )

    def _repeats(self, index: int) -> bool:
        return len({*self._table.sample(index)}) < len(self._table.sample(index))

    def _marks_reserves(self, index: int) -> bool:
        cells = self._table.sample(index)
        return any(self._marks_reserve(index, cell) for cell in cells)

    def _names_units(self, index: int) -> bool:
        name = self._table.header[index]
        return UNIT_WORD(name) and bool(_IDENTIFIER.fullmatch(UNIT_WORD.rest(name)))

    def _find_unit_and_station(self) -> tuple[int, int]:
        table = self._table

        def holds_stations(index: int) -> bool:
            """Numbers are stations only under a name that says so."""
            is_named = STATION_WORD(table.header[index])
            return table.mostly(
                index, lambda it: (is_named or not it.isdecimal()) and self._find_station(it)
            )

        unit, station = table.find("unit"), table.find("station")
        if unit is None and station is None and len(table.header) > 1:
            if table.header[1].casefold() in self._folded:
                table.take_header_as_row()
            if not table.has_header:
                unit, station = 0, 1
        named = [] if "unit" in table.options.columns else table.unused(self._names_units)
        named.sort(key=lambda it: "crew" in table.names[it])
        if unit is not None and table.names[unit] in ("id", "name"):  # it may be a crew member's
            unit = next(filter(self._repeats, named), unit)
        unit = next(iter(named), None) if unit is None else unit
        table.choose("unit", unit)
        if station is None and "station" not in table.options.columns:
            named = table.unused(lambda it: STATION_WORD(table.header[it]))
            station = next(iter(table.unused(holds_stations) or named), None)
        if unit is None or station is None:
            raise table.lacks("the unit and its station", "Name them with --column unit=NAME.")
        table.choose("station", station)
        return unit, station

    def _find_station(self, name: str) -> Place | None:
        """Finds a station by name, or else by number, as in `7` or `Stn 07` for `Station 7`."""
        if place := self._stations.get(name) or self._folded.get(name.casefold()):
            return place
        place = self._numbered(name)
        is_worded = place and place.name.isdecimal() and STATION_WORD(name)
        return place if is_worded or _NUMBERED_STATION.fullmatch(name) else None

    def _marks_reserve(self, index: int, cell: str) -> bool:
        name, text = self._table.header[index], cell.strip().lower()
        if _RESERVE.search(name):
            return text in _YES or bool(_RESERVE.search(text))
        if self._table.names[index] in ("active", "inservice"):
            return text in _NO
        return bool(_RESERVE.search(text) if _STATUS(name) else _RESERVE.fullmatch(text))

    def _is_reserve(self, cells: list[str]) -> bool:
        if self._status is not None and self._marks_reserve(self._status, cells[self._status]):
            return True
        # A scenario's own fleet file may well call a working unit or its type a reserve.
        table = self._table
        if self._types is not None or table.options.columns.get("status", "").lower() == "none":
            return False
        others = (cells[it] for it in table.used - {self.crew, self._status})
        return any(_RESERVE.match(cell) and not self._find_station(cell) for cell in others)

    def read(self, cells: list[str]) -> UnitSpec | str:
        """The row's unit, or else the reason why the row is left out."""
        if self._is_reserve(cells):
            return (
                "in reserve or out of service. To keep such units, give --column fleet:status=none"
            )
        if self.crew is not None and is_missing(cells[self.unit]):
            return "on no unit"
        shifts = self._shifts.read(cells)
        if shifts is None:
            return "never on duty"
        name = tidy_name(cells[self._station])
        if not name:
            raise InputError("the unit has no station.")
        if not self._stations:
            raise InputError("there are no stations. List them in a file under [places] stations.")
        if (station := self._find_station(name)) is None:
            hint = suggestion(name, self._stations)
            raise InputError(f"there is no station {quoted(name)} on the map. {hint}")
        unit = UnitSpec(check_unit_name(cells[self.unit]), station, type=self._read_type(cells))
        return with_shifts(unit, shifts)


def _type_reader(table: InputTable, types: Collection[str] | None) -> Callable[[list[str]], str]:
    column = table.find("type")
    if column is not None and types is not None and not types:
        if len(kinds := dict.fromkeys(table.sample(column))) > 1:
            table.report.notes.append(
                f"All units count as alike, though {table.label(column)} has "
                f"{listed(map(quoted, kinds), limit=4)}. Give the scenario [[unit_types]]."
            )
        column = None
    table.choose("type", column)

    def read(cells: list[str]) -> str:
        if column is None or is_missing(cells[column]):
            return ""
        name = tidy_name(cells[column])
        return name if types is None else find_name(name, types, "unit type")

    return read


def check_unit_name(cell: str) -> str:
    name = tidy_name(cell)
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"a unit needs a name of 1 to {MAX_NAME_LENGTH} characters.")
    if name.casefold() == "broker":
        raise InputError("'broker' is the broker's own name. Give the unit another.")
    return name


def _joined(earlier: UnitSpec, later: UnitSpec, *, by_crew: bool) -> UnitSpec:
    before, added = shifts_of(earlier), shifts_of(later)
    if not by_crew and (not (before and added) or set(before) & set(added)):
        raise InputError(
            f"the unit {quoted(later.id)} is listed twice. If each row is a crew member, name "
            "their column with --column crew=NAME."
        )
    if earlier.station != later.station:
        raise InputError(f"the unit {quoted(later.id)} has two stations.")
    if earlier.type and later.type and earlier.type != later.type:
        raise InputError(f"the unit {quoted(later.id)} has two types.")
    shifts = list(dict.fromkeys(before + added))  # a crew member with no hours adds none
    return with_shifts(earlier if earlier.type else later, shifts)


def fleet_table(fleet: Sequence[UnitSpec]) -> tuple[list[str], list[tuple[str, ...]]]:
    """The header and the rows of a fleet file. It has the column `type` if any unit has one."""
    width = 4 if any(unit.type for unit in fleet) else 3
    rows = [(it.id, it.station.name, format_shifts(shifts_of(it)), it.type) for it in fleet]
    return ["unit", "station", "shifts", "type"][:width], [row[:width] for row in rows]

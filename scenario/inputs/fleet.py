"""The fleet: read from a table, or spread over the demand."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from ...core.calls import MAX_NAME_LENGTH
from ...core.errors import InputError
from ...core.region import Place, Shift, UnitSpec
from ...core.wording import listed, quoted, suggestion
from ..settings.kinds import MAX_UNITS
from ..tables.import_report import ImportReport
from ..tables.lists import find_name
from ..tables.shift_text import format_shifts, parse_shifts, shifts_of, with_shifts
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.values import is_missing, tidy_name

_FLEET_NAMES = {
    "unit": [
        "unit",
        "unitid",
        "unitname",
        "callsign",
        "ambulance",
        "ambulanceid",
        "vehicle",
        "vehicleid",
        "unitnumber",
        "id",
        "name",
    ],
    "station": [
        "station",
        "stationname",
        "homestation",
        "base",
        "home",
        "depot",
        "post",
        "stationid",
        "stationnumber",
    ],
    "shifts": ["shifts", "shift", "hours", "duty", "onduty"],
    "start": ["shiftstart", "start", "starttime", "from"],
    "end": ["shiftend", "end", "endtime", "to", "until"],
    "days": ["days", "day", "weekdays", "weekday", "shiftdays", "daysofweek", "dayofweek"],
    "dates": ["dates", "date", "shiftdate"],
    "type": ["type", "unittype", "vehicletype", "ambulancetype", "level", "capability"],
}
_ALWAYS = ("24h", "24/7", "24", "always")


def read_fleet(
    path: Path,
    stations: Sequence[Place],
    *,
    types: Collection[str] | None = (),
    options: TableOptions | None = None,
) -> tuple[tuple[UnitSpec, ...], ImportReport]:
    """A unit may have several rows, one for each shift. Any fault stops the reading.

    `types` are the scenario's. With None, a unit's type is taken as written.
    """
    by_name = {place.name.casefold(): place for place in reversed(stations)}
    by_name |= {place.name: place for place in stations}
    units: dict[str, UnitSpec] = {}
    near = (stations[0].lat, stations[0].lon) if stations else None
    options = dataclasses.replace(options or TableOptions(), near=near)
    with open_table(path, _FLEET_NAMES, options) as table:
        unit_column, station_column = _find_columns(table, by_name)
        read_shifts, read_type = _shift_reader(table), _type_reader(table, types)
        for line, cells in table.rows():
            try:
                station = _find_station(tidy_name(cells[station_column]), by_name, stations)
                unit = UnitSpec(check_unit_name(cells[unit_column]), station, type=read_type(cells))
                unit = with_shifts(unit, read_shifts(cells))
                units[unit.id] = _joined(units[unit.id], unit) if unit.id in units else unit
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
            if len(units) > MAX_UNITS:
                raise InputError(f"{path} lists more than the limit of {MAX_UNITS:,} units.")
    table.report.refuse_skips()
    return tuple(units.values()), table.report


def _find_columns(table: InputTable, by_name: dict[str, Place]) -> tuple[int, int]:
    unit, station = table.find("unit"), table.find("station")
    if unit is None and station is None and len(table.header) > 1:
        if table.header[1].casefold() in by_name:
            table.take_header_as_row()
        if not table.has_header:
            unit, station = 0, 1
    if unit is None or station is None:
        raise table.lacks("the unit and its station", "Call them unit and station.")
    table.choose("unit", unit)
    table.choose("station", station)
    return unit, station


def _shift_reader(table: InputTable) -> Callable[[list[str]], tuple[Shift, ...]]:
    third = 2 if not table.has_header and len(table.header) > 2 else None
    whole = table.find("shifts", lambda: third)
    roles = ("start", "end") if whole is None else ("shifts",)
    found = [table.choose(role, table.find(role, lambda: whole)) for role in roles]
    columns = [index for index in found if index is not None]
    if 0 < len(columns) < len(roles):
        raise table.lacks("one end of the shift", "Call them shift_start and shift_end.")
    named = {role: table.find(role) for role in ("days", "dates")}
    # With no hours beside it, a plain "date" may be that of the list, or of the vehicle.
    days = [
        table.choose(role, index) or 0
        for role, index in named.items()
        if index is not None and (columns or table.names[index] != "date" or table.given(role))
    ]

    def read(cells: list[str]) -> tuple[Shift, ...]:
        parts = [cells[index].strip() for index in columns]
        is_always = all(is_missing(part) or part.lower() in _ALWAYS for part in parts)
        worked = ",".join(cells[index] for index in days if not is_missing(cells[index]))
        return parse_shifts("" if is_always else "-".join(parts), worked)

    return read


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


def _find_station(name: str, by_name: dict[str, Place], stations: Sequence[Place]) -> Place:
    if station := by_name.get(name) or by_name.get(name.casefold()):
        return station
    # A spreadsheet turns station 03 into 3.
    same_number = [place for place in stations if place.name.lstrip("0") == name.lstrip("0")]
    if name.isdecimal() and len(same_number) == 1:
        return same_number[0]
    if not name:
        raise InputError("the unit has no station.")
    if not stations:
        raise InputError("there are no stations. List them in a file under [places] stations.")
    hint = suggestion(name, (place.name for place in stations))
    raise InputError(f"there is no station {quoted(name)} on the map. {hint}")


def _joined(earlier: UnitSpec, later: UnitSpec) -> UnitSpec:
    before, added = shifts_of(earlier), shifts_of(later)
    if not (before and added) or set(before) & set(added):
        raise InputError(f"the unit {quoted(later.id)} is listed twice.")
    if earlier.station != later.station:
        raise InputError(f"the unit {quoted(later.id)} has two stations.")
    if earlier.type and later.type and earlier.type != later.type:
        raise InputError(f"the unit {quoted(later.id)} has two types.")
    return with_shifts(earlier if earlier.type else later, before + added)


def fleet_table(fleet: Sequence[UnitSpec]) -> tuple[list[str], list[tuple[str, ...]]]:
    """The header and the rows of a fleet file. It has the column `type` if any unit has one."""
    width = 4 if any(unit.type for unit in fleet) else 3
    rows = [(it.id, it.station.name, format_shifts(shifts_of(it)), it.type) for it in fleet]
    return ["unit", "station", "shifts", "type"][:width], [row[:width] for row in rows]

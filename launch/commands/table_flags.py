"""The flags that say how to read a table, for `init`, `calls`, `calibrate` and `shadow`."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ...scenario.tables.options import TableOptions
from .flags import flag_group, option

LogArgument = Annotated[
    Path, typer.Argument(metavar="LOG", help="A call log: CSV, a workbook, a GIS file or Parquet.")
]
ReadingFile = Annotated[
    Path | None,
    option(
        "FILE",
        "A reading that an earlier command saved: the columns, filters and other choices. "
        "Flags overrule it.",
    ),
]
Where = Annotated[
    list[str] | None,
    option(
        "COLUMN=VALUE",
        "Keep only these rows; * matches any text, and != leaves rows out. Repeatable.",
    ),
]
Column = Annotated[
    list[str] | None,
    option(
        "ROLE=COLUMN",
        "Choose a column by name or number, or none. A log's main roles are id, time, date, "
        "lat, lon, point, priority, unit, type, dispatched, en_route, arrived, left_scene, "
        "at_hospital and cleared. Repeatable.",
    ),
]

ENCODING_HELP = "The text encoding, such as cp1252."
SHEET_HELP = "The sheet of a workbook, or the layer of a GIS file."
CRS_HELP = "The coordinate system of positions that are not degrees, such as EPSG:2227."


def _log_options(
    reading: ReadingFile = None,
    where: Where = None,
    priority: Annotated[
        list[str] | None,
        option(
            "CODE=N",
            "Give the log's code priority N: 1 (the most urgent), 2 or 3. In a code, * matches "
            "any text. Repeatable. Without it, all calls get one priority.",
        ),
    ] = None,
    column: Column = None,
    from_date: Annotated[
        str | None, option("DATE", "Keep the calls from this day on, such as 2024-03-01.", "--from")
    ] = None,
    to_date: Annotated[
        str | None, option("DATE", "Keep the calls up to the end of this day.", "--to")
    ] = None,
    background: Annotated[
        list[str] | None,
        option(
            "COLUMN=PATTERN",
            "Work that occupies units and is not scored, such as planned transports. Repeatable.",
        ),
    ] = None,
    responses: Annotated[
        Path | None, option("FILE", "A second table, with the units sent to the log's calls.")
    ] = None,
    responses_sheet: Annotated[
        str | None, option("NAME", "The sheet or layer that holds --responses.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read a date such as 03/04/2024."),
    ] = None,
    time_format: Annotated[
        str | None,
        option(
            "FORMAT",
            "How a log spells its times, such as '%d.%m.%y %H%M', or what they count: unix, "
            "unix-ms, sas, spreadsheet, or seconds or hours after midnight.",
        ),
    ] = None,
    length_unit: Annotated[
        str | None,
        option("UNIT", "What a length such as a response time counts: seconds, minutes or hours."),
    ] = None,
    join_rows: Annotated[
        bool | None,
        typer.Option(
            "--join-rows/--keep-rows",
            help="Whether rows that share a time and a place, but no id, are one call.",
        ),
    ] = None,
    trust: Annotated[
        list[str] | None,
        option("ROLE", "Keep this role's column though it fails a check. Repeatable."),
    ] = None,
    timezone: Annotated[
        str | None, option("ZONE", "The local time zone, such as Europe/Lisbon.")
    ] = None,
    encoding: Annotated[str | None, option("NAME", ENCODING_HELP)] = None,
    sheet: Annotated[str | None, option("NAME", SHEET_HELP)] = None,
    crs: Annotated[str | None, option("CODE", CRS_HELP)] = None,
) -> TableOptions:
    from ...scenario.inputs.priorities import parse_priority_mapping
    from ...scenario.inputs.reading import with_reading

    flags = TableOptions(
        where=where or (),
        priorities=parse_priority_mapping(priority or ()),
        columns=parse_columns(column or ()),
        from_date=_date("--from", from_date),
        to_date=_date("--to", to_date),
        background=background or (),
        responses=responses,
        responses_sheet=responses_sheet,
        day_first=day_first,
        time_format=time_format,
        length_unit=length_unit,
        join_rows=join_rows,
        trust=trust or (),
        timezone=timezone,
        encoding=encoding,
        sheet=sheet,
        crs=crs,
    )
    return with_reading(flags, reading)


with_log_flags = flag_group("options", _log_options)


def _date(flag: str, text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"Write {flag} as a date such as 2024-03-01, not {text!r}.") from None


def parse_columns(pairs: Iterable[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        role, equals, name = pair.partition("=")
        if not equals:
            raise InputError(f"Write --column as ROLE=COLUMN, such as time=Received, not {pair!r}.")
        columns[role.strip().lower()] = name.strip()
    return columns

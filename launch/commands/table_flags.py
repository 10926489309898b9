"""The flags that say how to read a table, shared by `init` and `calls import`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated

import typer

from ...core.errors import InputError

Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE",
        help="Keep only these rows; * matches any text, and != leaves rows out. Repeatable.",
    ),
]
Column = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ROLE=COLUMN",
        help="Choose a column by name or number, or none. A log's roles are id, time, date, year, "
        "month, day, hour, minute, second, lat, lon, point, lonlat, priority, needs, and the "
        "other columns of a clean call file. Repeatable.",
    ),
]
Priority = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CODE=N",
        help="Give the log's code priority N: 1 (the most urgent), 2 or 3. The code * is any "
        "other. Repeatable. Without it, all calls get one priority.",
    ),
]
DayFirst = Annotated[
    bool | None,
    typer.Option("--day-first/--month-first", help="How to read a date such as 03/04/2024."),
]
TimeFormat = Annotated[
    str | None,
    typer.Option(
        metavar="FORMAT",
        help="How a log spells its times, such as '%d.%m.%y %H%M', or what they count: unix, "
        "unix-ms, sas, spreadsheet, or seconds or hours after midnight.",
    ),
]
JoinRows = Annotated[
    bool | None,
    typer.Option(
        "--join-rows/--keep-rows",
        help="Whether rows that share a time and a place, but no id, are one call.",
    ),
]
Timezone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The local time zone, such as Europe/Lisbon.")
]

ENCODING_HELP = "The text encoding, such as cp1252."
SHEET_HELP = "The sheet of a workbook, or the layer of a GIS file."
CRS_HELP = "The coordinate system of positions that are not degrees, such as EPSG:2227."


def parse_columns(pairs: Iterable[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        role, equals, name = pair.partition("=")
        if not equals:
            raise InputError(f"Write --column as ROLE=COLUMN, such as time=Received, not {pair!r}.")
        columns[role.strip().lower()] = name.strip()
    return columns

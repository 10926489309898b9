"""The flags that say how to read a table, shared by `init`, `calls` and `calibrate`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from datetime import date
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from ...core.errors import InputError
from ...scenario.tables.options import TableOptions

ReadingFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A reading that an earlier command saved: the columns, filters and other choices. "
        "Flags overrule it.",
    ),
]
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
        help="Choose a column by name or number, or none. A log's main roles are id, time, date, "
        "lat, lon, point, priority, unit, type, dispatched, en_route, arrived, left_scene, "
        "at_hospital and cleared. Repeatable.",
    ),
]

ENCODING_HELP = "The text encoding, such as cp1252."
SHEET_HELP = "The sheet of a workbook, or the layer of a GIS file."
CRS_HELP = "The coordinate system of positions that are not degrees, such as EPSG:2227."


def _option(metavar: str, help_text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help_text)


def _log_options(
    reading: ReadingFile = None,
    where: Where = None,
    priority: Annotated[
        list[str] | None,
        _option(
            "CODE=N",
            "Give the log's code priority N: 1 (the most urgent), 2 or 3. In a code, * matches "
            "any text. Repeatable. Without it, all calls get one priority.",
        ),
    ] = None,
    column: Column = None,
    from_date: Annotated[
        str | None,
        _option("DATE", "Keep the calls from this day on, such as 2024-03-01.", "--from"),
    ] = None,
    to_date: Annotated[
        str | None, _option("DATE", "Keep the calls up to the end of this day.", "--to")
    ] = None,
    background: Annotated[
        list[str] | None,
        _option(
            "COLUMN=PATTERN",
            "Work that occupies units and is not scored, such as planned transports. Repeatable.",
        ),
    ] = None,
    responses: Annotated[
        Path | None, _option("FILE", "A second table, with the units sent to the log's calls.")
    ] = None,
    responses_sheet: Annotated[
        str | None, _option("NAME", "The sheet or layer that holds --responses.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read a date such as 03/04/2024."),
    ] = None,
    time_format: Annotated[
        str | None,
        _option(
            "FORMAT",
            "How a log spells its times, such as '%d.%m.%y %H%M', or what they count: unix, "
            "unix-ms, sas, spreadsheet, or seconds or hours after midnight.",
        ),
    ] = None,
    length_unit: Annotated[
        str | None,
        _option("UNIT", "What a length such as a response time counts: seconds, minutes or hours."),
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
        _option("ROLE", "Keep this role's column though it fails a check. Repeatable."),
    ] = None,
    timezone: Annotated[
        str | None, _option("ZONE", "The local time zone, such as Europe/Lisbon.")
    ] = None,
    encoding: Annotated[str | None, _option("NAME", ENCODING_HELP)] = None,
    sheet: Annotated[str | None, _option("NAME", SHEET_HELP)] = None,
    crs: Annotated[str | None, _option("CODE", CRS_HELP)] = None,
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


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Turns a command's parameter `options` into the flags of a log, but for those that it has."""
    del command.__annotations__["options"]
    own, flags = (inspect.signature(it, eval_str=True).parameters for it in (command, _log_options))
    added = [name for name in flags if name not in own]

    @wraps(command)
    def with_options(**given: Any) -> None:
        options = _log_options(**{name: given.pop(name) for name in added})
        command(**given, options=options)

    parameters = [
        *(it for it in own.values() if it.name != "options"),
        *map(flags.__getitem__, added),
    ]
    with_options.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [it.replace(kind=it.KEYWORD_ONLY) for it in parameters]
    )
    with_options.__annotations__ = {it.name: it.annotation for it in parameters}
    return with_options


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

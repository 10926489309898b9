"""`init`."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from . import map_flags
from . import table_flags as flags
from .maps import BoxOption, Source
from .terminal import console, print_notes, progress

if TYPE_CHECKING:
    from ...scenario.starter.write import Request
    from ...scenario.tables.table import TableOptions


def _table(help_text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar="FILE", help=help_text)
    return option


def init(
    source: Source,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write. By default, named after the map."),
    ] = None,
    log: Annotated[
        Path | None,
        _table(
            "A call log to replay. Without --history or --population, its first half gives the "
            "demand and its second half is replayed."
        ),
    ] = None,
    history: Annotated[Path | None, _table("A log of past calls, which gives the demand.")] = None,
    population: Annotated[Path | None, _table("Weighted points, which give the demand.")] = None,
    hospitals: Annotated[Path | None, _table("By default, those tagged in the map.")] = None,
    stations: Annotated[Path | None, _table("By default, those tagged in the map.")] = None,
    fleet: Annotated[
        Path | None, _table("Units, their stations, and any types and shifts.")
    ] = None,
    units: Annotated[int | None, typer.Option(min=1, help="The size of the fleet.")] = None,
    per_day: Annotated[float | None, typer.Option(help="The rate of generated calls.")] = None,
    name: Annotated[str | None, typer.Option(help="The city's name in reports.")] = None,
    timezone: flags.Timezone = None,
    where: flags.Where = None,
    priority: flags.Priority = None,
    column: flags.Column = None,
    day_first: flags.DayFirst = None,
    time_format: flags.TimeFormat = None,
    join_rows: flags.JoinRows = None,
    encoding: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=flags.ENCODING_HELP)
    ] = None,
    sheet: Annotated[list[str] | None, typer.Option(metavar="NAME", help=flags.SHEET_HELP)] = None,
    crs: Annotated[list[str] | None, typer.Option(metavar="CODE", help=flags.CRS_HELP)] = None,
    box: BoxOption = None,
    max_snap_m: Annotated[
        float | None, typer.Option(help="Skip points that are farther than this from a road.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files in the folder.")] = False,
    vehicle: map_flags.VehicleOption = None,
    layer: map_flags.Layer = None,
    class_column: map_flags.ClassColumn = None,
    speed_column: map_flags.SpeedColumn = None,
    oneway_column: map_flags.OnewayColumn = None,
    name_column: map_flags.NameColumn = None,
    speed_unit: map_flags.SpeedUnit = None,
    class_value: map_flags.ClassValue = None,
    oneway_value: map_flags.OnewayValue = None,
    status_column: map_flags.StatusColumn = None,
    status_value: map_flags.StatusValue = None,
) -> None:
    """Write a commented scenario from your own map and tables.

    Tables are CSV, workbooks, GIS files or Parquet. --where, --column, --encoding, --sheet and
    --crs apply to the call logs. For another table, start the value with its name:
    --where 'hospitals:Type=Acute'. For road centrelines, start --crs or --encoding with 'map:'.
    """
    from ...maps.geometry import Box
    from ...maps.load import is_download, load_map
    from ...scenario.inputs.call_log import parse_priority_mapping
    from ...scenario.starter.write import SCENARIO_NAME, TABLES, Request, name_of_map, write_starter
    from ...scenario.tables.table import TableOptions

    given = dict(zip(TABLES, (log, history, hospitals, stations, fleet, population), strict=True))
    paths = {table: path for table, path in given.items() if path}
    for pair, both in (
        ("--fleet or --units", fleet and units),
        ("--history or --population", history and population),
    ):
        if both:
            raise InputError(f"Give {pair}, not both.")
    (map_crs, crs), (map_encoding, encoding) = (_for_map(t, bool(paths)) for t in (crs, encoding))
    centrelines = map_flags.centreline_keys(
        class_value,
        oneway_value,
        status_value,
        status_column=status_column,
        layer=layer,
        class_column=class_column,
        speed_column=speed_column,
        oneway_column=oneway_column,
        name_column=name_column,
        speed_unit=speed_unit,
        crs=map_crs,
        encoding=map_encoding,
    )
    size = map_flags.parse_vehicle(vehicle)
    values = {"where": where, "column": column, "encoding": encoding, "sheet": sheet, "crs": crs}
    shared = {flag: _by_table(flag, texts or [], paths) for flag, texts in values.items()}
    out = out or Path(name_of_map(source))
    with progress("Downloading the map" if is_download(source) else "Reading the map"):
        compiled = load_map(source, box=box, vehicle=size, centrelines=centrelines)
    map_keys = {
        "box": Box.parse(box) if box and not is_download(source) else None,
        "max_snap_m": max_snap_m,
        "vehicle": size,
        "centrelines": centrelines,
    }
    with progress("Reading the tables") as advance:
        for_all = TableOptions(time_format=time_format, join_rows=join_rows, advance=advance)
        request = Request(
            map_source=source,
            map_keys={key: value for key, value in map_keys.items() if value is not None},
            tables={table: (paths[table], _options(table, shared, for_all)) for table in paths},
            name=name,
            timezone=timezone,
            units=units,
            per_day=per_day,
            day_first=day_first,
            priorities=parse_priority_mapping(priority or []),
        )
        notes = write_starter(request, compiled, out, force=force)
    print_notes(notes)
    scenario = out / SCENARIO_NAME
    console.print(f"Wrote {scenario}. Look it over, then run:")
    console.print(f"  ambuswarm simulate {shlex.quote(str(scenario))} --calls 200 --out run")
    _offer_calibration(scenario, request)


def _offer_calibration(scenario: Path, request: Request) -> None:
    """With the flags that told how to read the log, since `calibrate` reads it again."""
    from ...scenario.inputs.stage_columns import has_stage_times

    logs = (request.tables[table] for table in ("log", "history") if table in request.tables)
    path, options = next((log for log in logs if has_stage_times(*log)), (None, None))
    if path is None or options is None:
        return
    words = ["ambuswarm", "calibrate", str(scenario), "--log", str(path)]
    for flag, values in {
        "--where": options.where,
        "--priority": [f"{code}={to}" for code, to in (request.priorities or {}).items()],
        "--column": [f"{role}={name}" for role, name in options.columns.items()],
        "--time-format": [options.time_format],
        "--encoding": [options.encoding],
        "--sheet": [options.sheet],
        "--crs": [options.crs],
    }.items():
        words += [word for value in values if value for word in (flag, value)]
    words += {True: ["--day-first"], False: ["--month-first"], None: []}[request.day_first]
    words += {True: ["--join-rows"], False: ["--keep-rows"], None: []}[options.join_rows]
    console.print(f"{path.name} also tells when units arrived. To fit the model to it, run:")
    console.print(f"  {shlex.join([*words, '--out', 'fitted'])}")


def _for_map(texts: list[str] | None, has_tables: bool) -> tuple[str | None, list[str]]:
    """The value that is meant for the map, and the rest."""
    ours = [text for text in texts or [] if text.startswith("map:") or not has_tables]
    rest = [text for text in texts or [] if text not in ours]
    return ours[-1].removeprefix("map:") if ours else None, rest


def _by_table(flag: str, texts: list[str], given: Collection[str]) -> dict[str, list[str]]:
    """A value with no table's name before it is for the call logs, or else for the only table."""
    from ...scenario.starter.write import TABLES

    logs = [table for table in given if table in ("log", "history")]
    values: dict[str, list[str]] = {table: [] for table in given}
    for text in texts:
        table, colon, rest = text.partition(":")
        if colon and table in TABLES:
            if table not in given:
                raise InputError(
                    f"--{flag} {text!r} is for a table that is missing: add --{table}."
                )
            values[table].append(rest)
        elif logs or len(given) == 1:
            for table in logs or given:
                values[table].append(text)
        else:
            raise InputError(f"Say which table --{flag} is for, as in {f'stations:{text}'!r}.")
    return values


def _options(
    table: str,
    by_flag: Mapping[str, Mapping[str, list[str]]],
    for_all: TableOptions,
) -> TableOptions:
    def last(flag: str) -> str | None:
        return next(reversed(by_flag[flag][table]), None)

    return replace(
        for_all,
        columns=flags.parse_columns(by_flag["column"][table]),
        where=by_flag["where"][table],
        encoding=last("encoding"),
        sheet=last("sheet"),
        crs=last("crs"),
        may_ask=table not in ("log", "history"),
    )


def register(app: typer.Typer) -> None:
    # A box west of Greenwich starts with a minus sign, and is not an option.
    app.command(context_settings={"ignore_unknown_options": True})(init)

"""`init`."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ...core.errors import InputError
from ...scenario.tables.options import TableOptions
from . import map_flags, table_flags
from .flags import TAKES_NEGATIVE_NUMBERS, option
from .maps import BoxOption, Source
from .terminal import console, print_notes, progress


@table_flags.with_log_flags
@map_flags.with_centreline_flags
def init(
    source: Source,
    out: Annotated[
        Path | None, option("DIR", "The folder to write. By default, named after the map.")
    ] = None,
    log: Annotated[
        Path | None,
        option(
            "FILE",
            "A call log to replay. Without --history or --population, its first half gives the "
            "demand and its second half is replayed.",
        ),
    ] = None,
    history: Annotated[
        Path | None, option("FILE", "A log of past calls, which gives the demand.")
    ] = None,
    population: Annotated[
        Path | None, option("FILE", "Weighted points, which give the demand.")
    ] = None,
    hospitals: Annotated[
        Path | None, option("FILE", "By default, those tagged in the map.")
    ] = None,
    stations: Annotated[Path | None, option("FILE", "By default, those tagged in the map.")] = None,
    fleet: Annotated[
        Path | None, option("FILE", "Units, their stations, and any types and shifts.")
    ] = None,
    units: Annotated[int | None, typer.Option(min=1, help="The size of the fleet.")] = None,
    per_day: Annotated[float | None, typer.Option(help="The rate of generated calls.")] = None,
    name: Annotated[str | None, typer.Option(help="The city's name in reports.")] = None,
    reading: table_flags.ReadingFile = None,
    where: table_flags.Where = None,
    column: table_flags.Column = None,
    encoding: Annotated[list[str] | None, option("NAME", table_flags.ENCODING_HELP)] = None,
    sheet: Annotated[list[str] | None, option("NAME", table_flags.SHEET_HELP)] = None,
    crs: Annotated[list[str] | None, option("CODE", table_flags.CRS_HELP)] = None,
    box: BoxOption = None,
    max_snap_m: Annotated[
        float | None, typer.Option(help="Skip points that are farther than this from a road.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files in the folder.")] = False,
    vehicle: map_flags.VehicleOption = None,
    *,
    centrelines: dict[str, Any],
    options: TableOptions,
) -> None:
    """Write a commented scenario from your own map and tables.

    Tables are CSV, workbooks, GIS files or Parquet. --where, --column, --encoding, --sheet and
    --crs apply to the call logs. For another table, start the value with its name:
    --where 'hospitals:Type=Acute'. For road centrelines, start --crs or --encoding with 'map:'.
    """
    from ...maps.geometry import Box
    from ...maps.load import is_download, load_map
    from ...scenario.inputs.reading import LOGS, READING_NAME, TABLES, with_reading
    from ...scenario.starter.write import SCENARIO_NAME, Request, name_of_map, write_starter

    given = dict(zip(TABLES, (log, history, hospitals, stations, fleet, population), strict=True))
    paths = {table: path for table, path in given.items() if path}
    for pair, both in (
        ("--fleet or --units", fleet and units),
        ("--history or --population", history and population),
    ):
        if both:
            raise InputError(f"Give {pair}, not both.")
    if not (log or history) and (options.from_date or options.to_date or options.background):
        raise InputError("--from, --to and --background are for a log. Add --log or --history.")
    if options.responses and bool(log) == bool(history):
        raise InputError("--responses needs just one of --log and --history, to be joined to.")
    (map_crs, crs), (map_encoding, encoding) = (_for_map(t, bool(paths)) for t in (crs, encoding))
    of_map = {"crs": map_crs, "encoding": map_encoding}
    centrelines |= {key: value for key, value in of_map.items() if value is not None}
    size = map_flags.parse_vehicle(vehicle)
    values = {"where": where, "column": column, "encoding": encoding, "sheet": sheet, "crs": crs}
    shared = {flag: _by_table(flag, texts or [], paths) for flag, texts in values.items()}
    tables = {it: with_reading(_options(it, shared, options), reading, it) for it in paths}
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
        request = Request(
            map_source=source,
            map_keys={key: value for key, value in map_keys.items() if value is not None},
            tables={it: (paths[it], replace(tables[it], advance=advance)) for it in paths},
            name=name,
            timezone=options.timezone,
            units=units,
            per_day=per_day,
        )
        notes, reports = write_starter(request, compiled, out, force=force)
    print_notes(notes)
    scenario = out / SCENARIO_NAME
    console.print(f"Wrote {scenario}. Look it over, then run:")
    console.print(f"  ambuswarm simulate {shlex.quote(str(scenario))} --calls 200 --out run")
    timed = [it for it in LOGS if it in reports and "arrived" in reports[it].columns]
    for table in timed[:1]:
        saved = f"{'history:' if log and table == 'history' else ''}{out / READING_NAME}"
        words = [scenario, "--log", paths[table], "--reading", saved]
        words += ["--responses", options.responses] if options.responses else []
        console.print(
            f"{paths[table].name} also tells when units arrived. To fit the model to it, run:"
        )
        console.print(f"  ambuswarm calibrate {shlex.join(map(str, words))} --out fitted")


def _for_map(texts: list[str] | None, has_tables: bool) -> tuple[str | None, list[str]]:
    """Split a flag's values into the one that is meant for the map, and the rest."""
    ours = [text for text in texts or [] if text.startswith("map:") or not has_tables]
    rest = [text for text in texts or [] if text not in ours]
    return ours[-1].removeprefix("map:") if ours else None, rest


def _by_table(flag: str, texts: list[str], given: Collection[str]) -> dict[str, list[str]]:
    """Sort a flag's values by table. One with no prefix is for the logs, or the only table."""
    from ...scenario.inputs.reading import LOGS, TABLES

    logs = [table for table in given if table in LOGS]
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
    for_logs: TableOptions,
) -> TableOptions:
    from ...scenario.inputs.reading import LOGS

    def last(flag: str) -> str | None:
        return next(reversed(by_flag[flag][table]), None)

    return replace(
        for_logs if table in LOGS else TableOptions(day_first=for_logs.day_first),
        columns=table_flags.parse_columns(by_flag["column"][table]),
        where=by_flag["where"][table],
        encoding=last("encoding"),
        sheet=last("sheet"),
        crs=last("crs"),
        may_ask=table not in LOGS,
    )


def register(app: typer.Typer) -> None:
    app.command(context_settings=TAKES_NEGATIVE_NUMBERS)(init)

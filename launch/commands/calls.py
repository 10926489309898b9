"""`calls import` and `calls generate`, and the group that also has `calls report`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ...scenario.tables.options import TableOptions
from . import table_flags
from .calls_report import report_log
from .flags import option
from .terminal import ScenarioArgument, console, print_notes, progress

Out = Annotated[Path, option("FILE", "The clean call file to write, as CSV.")]


@table_flags.with_log_flags
def import_log(
    log: table_flags.LogArgument,
    out: Out,
    scenario: Annotated[
        Path | None, option("FILE", "Use this scenario's time zone, and its map as a check.")
    ] = None,
    *,
    options: TableOptions,
) -> None:
    """Turn an agency's call log into a clean call file."""
    from ...scenario.inputs.read_log import read_call_log
    from ...scenario.inputs.reading import READING_NAME, write_reading
    from ...scenario.load import open_scenario
    from ...scenario.starter.call_import import (
        describe_calls,
        refuse_overwriting,
        remove_old_skips,
        skipped_path,
    )
    from ...scenario.tables.coordinates import RoadSnapper
    from ...scenario.tables.local_time import find_zone

    _check_out(out)
    skipped = skipped_path(out)
    refuse_overwriting([out, skipped], filter(None, [log, scenario, options.responses]))
    snapper = zone = None
    if scenario:
        settings, compiled = open_scenario(scenario)
        snapper = RoadSnapper(compiled.graph, settings.map.max_snap_m)
        zone = find_zone(settings.timezone)
    with progress(f"Importing {log.name}") as advance:
        options = replace(options, advance=advance)
        calls, report = read_call_log(log, snapper=snapper, zone=zone, options=options)
        if report.skipped:
            report.write_skipped(skipped)
        calls.write(out)
    saved = write_reading(out.with_name(f"{out.stem}.{READING_NAME}"), {"log": report})
    print_notes([*report.shown(), *report.sentences(with_columns=False), saved])
    if report.skipped:
        print_notes([f"The skipped rows are listed in {skipped}."])
    else:
        remove_old_skips(out)
    console.print(f"Wrote {out}: {describe_calls(calls)}.")


def generate(
    out: Out,
    scenario: ScenarioArgument = None,
    calls: Annotated[
        int | None, typer.Option(min=1, help="How many. By default, as many as the scenario has.")
    ] = None,
    days: Annotated[
        float | None, typer.Option(help="Draw this many days of calls instead.")
    ] = None,
    per_day: Annotated[
        float | None, typer.Option(help="The mean rate. By default, the scenario's.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the scenario's.")] = None,
) -> None:
    """Draw calls from a scenario's demand."""
    from ...scenario.demand.generator import draw_days
    from ...scenario.inputs.call_log import CallLog
    from ...scenario.starter.call_import import describe_calls
    from ...study.cities import open_city

    _check_out(out)
    if calls and days is not None:
        raise InputError("Give --calls or --days, not both.")
    for flag, value in (("--days", days), ("--per-day", per_day)):
        if value is not None and not 0 < value <= 1e6:
            raise InputError(f"{flag} must be above 0 and at most a million, not {value:g}.")
    with progress("Drawing calls"):
        city = open_city(scenario)
        load = per_day / city.source.calls_per_day if per_day else 1.0
        seed = (city.call_seed or 0) if seed is None else seed
        if days:
            drawn = draw_days(city.source, days=days, seed=seed, load=load)
        else:
            drawn = city.source.draw(count=calls or len(city.calls), seed=seed, load=load)
        log = CallLog.of(drawn, city.region.timetable)
        log.write(out)
    print_notes(city.notes)
    console.print(f"Wrote {out}: {describe_calls(log)}.")


def _check_out(out: Path) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder; give --out the name of a file, such as calls.csv.")
    if out.suffix.lower() in (".toml", ".xlsx", ".xls", ".gz", ".tsv"):
        raise InputError(f"A clean call file is CSV. Give --out a name such as {out.stem}.csv.")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Report on a log, or import or generate a clean call file."
    )
    group.command("import")(import_log)
    group.command("report")(report_log)
    group.command()(generate)
    app.add_typer(group, name="calls")

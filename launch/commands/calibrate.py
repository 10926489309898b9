"""`calibrate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import table_flags as flags
from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import ScenarioArgument, console, print_notes, print_table, progress

if TYPE_CHECKING:
    from ...study.calibration.result import Calibration


def calibrate(
    log: Annotated[
        Path,
        typer.Option("--log", metavar="LOG", help="A log of calls with their units' times."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the fitted scenario and its report.")
    ],
    scenario: ScenarioArgument = None,
    split: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Fit before this, and test after. By default, the log's middle."
        ),
    ] = None,
    keep_fleet: Annotated[
        bool, typer.Option("--keep-fleet", help="Use the scenario's fleet, not the log's roster.")
    ] = False,
    where: flags.Where = None,
    priority: flags.Priority = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=COLUMN",
            help="Choose a column by name or number, or none. The roles are those of `calls "
            "import`, and dispatched, en_route, arrived, left_scene, at_hospital, cleared, unit, "
            "type, station, origin, origin_lat, origin_lon and hospital. Repeatable.",
        ),
    ] = None,
    day_first: flags.DayFirst = None,
    time_format: flags.TimeFormat = None,
    join_rows: flags.JoinRows = None,
    timezone: flags.Timezone = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help=flags.ENCODING_HELP)] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help=flags.SHEET_HELP)] = None,
    crs: Annotated[str | None, typer.Option(metavar="CODE", help=flags.CRS_HELP)] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Fit a scenario to a service's log, and test the fit on its later calls."""
    from ...maps import SAMPLE_SCENARIO
    from ...scenario.inputs.call_log import parse_priority_mapping
    from ...study.calibration import calibrate as calibration
    from ...study.calibration.result import check_folder
    from ...study.planning.results.scenario import SourceScenario

    priorities, columns = parse_priority_mapping(priority or []), flags.parse_columns(column or [])
    check_folder(out, (log, *SourceScenario(scenario or SAMPLE_SCENARIO).files()))
    with study_pool(out, workers, scheduler) as pool, progress("Fitting") as advance:
        result = calibration.calibrate(
            scenario,
            log,
            split=split,
            where=where or [],
            priorities=priorities,
            columns=columns,
            keep_fleet=keep_fleet,
            day_first=day_first,
            time_format=time_format,
            join_rows=join_rows,
            timezone=timezone,
            encoding=encoding,
            sheet=sheet,
            crs=crs,
            pool=pool,
            on_progress=advance,
        )
    with progress("Writing the report"):
        report = result.write(out)
    print_notes(result.notes)
    if as_json:
        print(json.dumps(result.as_json(), indent=1))
        return
    _print_figures(result)
    console.print(" ".join(result.conclusion), soft_wrap=False)
    console.print(f"Assumed, not fitted: {'; '.join(result.assumed)}.", soft_wrap=False)
    console.print(f"The report is {report}, and the fitted scenario is {out / 'scenario.toml'}.")


def _print_figures(result: Calibration) -> None:
    from ...study.calibration.validation import FIGURES
    from ...study.reporting.html import number

    rows = [
        (
            f"Priority {priority}, {name}" if name == "observed" else f"  {name}",
            *(number(figures[it]) for it in ("calls", *FIGURES)),
            number(figures["ks_distance"], ".3f") if "ks_distance" in figures else "",
        )
        for priority, sources in result.as_json()["by_priority"].items()
        for name, figures in sources.items()
        if figures
    ]
    print_table(["Response", "Calls", "Mean s", "Median s", "p90 s", "Distance"], rows)


def register(app: typer.Typer) -> None:
    app.command()(calibrate)

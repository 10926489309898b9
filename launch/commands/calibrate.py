"""`calibrate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import table_flags
from .flags import FiguresAsJson, option
from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import ScenarioArgument, console, print_notes, print_table, progress

if TYPE_CHECKING:
    from ...scenario.tables.options import TableOptions
    from ...study.calibration.result import Calibration


@table_flags.with_log_flags
def calibrate(
    log: Annotated[Path, option("LOG", "A log of calls with their units' times.", "--log")],
    out: Annotated[Path, option("DIR", "The folder for the fitted scenario and its report.")],
    scenario: ScenarioArgument = None,
    split: Annotated[
        str | None, option("TIME", "Fit before this, and test after. By default, the log's middle.")
    ] = None,
    keep_fleet: Annotated[
        bool, typer.Option("--keep-fleet", help="Use the scenario's fleet, not the log's roster.")
    ] = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: FiguresAsJson = False,
    *,
    options: TableOptions,
) -> None:
    """Fit a scenario to a service's log, and test the fit on its later calls."""
    from ...maps import SAMPLE_SCENARIO
    from ...scenario.inputs.reading import READING_NAME, reading_note
    from ...study.calibration import calibrate as calibration
    from ...study.calibration.result import check_folder
    from ...study.planning.results.scenario import SourceScenario

    check_folder(out, (log, *SourceScenario(scenario or SAMPLE_SCENARIO).files()))
    with study_pool(out, workers, scheduler) as pool, progress("Fitting") as advance:
        result = calibration.calibrate(
            scenario,
            log,
            split=split,
            keep_fleet=keep_fleet,
            reading=options,
            pool=pool,
            on_progress=advance,
        )
    with progress("Writing the report"):
        report = result.write(out)
    print_notes([*result.notes, reading_note(out / READING_NAME)])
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
            f"Priority {priority}, {name}"
            if name == "observed"
            else f"  {name.replace('earlier', 'earlier part')}",
            *(number(figures[it]) for it in ("calls", *FIGURES)),
            number(figures["ks_distance"], ".3f") if "ks_distance" in figures else "",
        )
        for priority, sources in result.as_json()["by_priority"].items()
        for name, figures in sources.items()
        if figures
    ]
    print_table(["Response", "Calls", "Mean s", "Median s", "p90 s", "KS distance"], rows)


def register(app: typer.Typer) -> None:
    app.command()(calibrate)

"""What the `plan` commands share."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .flags import option
from .terminal import console, print_table, progress, read_city

if TYPE_CHECKING:
    from ...scenario.city import City
    from ...study.planning.results.folder import PlanFolder, Study

Out = Annotated[Path, option("DIR", "The folder for the results.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print plan.json in place of the tables.")]
PercentOption = Annotated[float, option("P", "The target: this percentage of calls in time.")]
WithinOption = Annotated[
    float | None, option("S", "What counts as in time. Default: the scenario's target.")
]
PriorityOption = Annotated[int | None, option("1|2|3", "Count only calls of this priority.")]


def open_plan(
    scenario: Path | None, out: Path, kind: str, inputs: Sequence[Path] = ()
) -> tuple[City, PlanFolder]:
    from ...maps import SAMPLE_SCENARIO
    from ...study.planning.results.folder import PlanFolder

    return read_city(scenario), PlanFolder(out, kind, scenario or SAMPLE_SCENARIO, inputs)


def finish_plan(study: Study, folder: PlanFolder, as_json: bool) -> None:
    from ...scenario.basis import model_basis
    from ...study.planning.results.folder import describe

    with progress("Writing the results"):
        findings = describe(study)
        summary = folder.write_findings(findings)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    console.print(findings.question)
    for section in findings.sections:
        if section.is_key:
            print_table(*section.table)
    for sentence in [*summary["answer"], model_basis(findings.city)]:
        console.print(sentence)
    console.print(f"Wrote {', '.join(summary['files'])} to {folder.path}.")

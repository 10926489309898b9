"""What the `plan` commands share."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .terminal import (
    console,
    print_notes,
    print_table,
    progress,
)

if TYPE_CHECKING:
    from ...scenario.city import City
    from ...study.planning.results.folder import PlanFolder, Study

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print plan.json in place of the tables.")]
PercentOption = Annotated[
    float, typer.Option(metavar="P", help="The target: this percentage of calls in time.")
]
WithinOption = Annotated[
    float | None,
    typer.Option(metavar="S", help="What counts as in time. Default: the scenario's target."),
]
PriorityOption = Annotated[
    int | None, typer.Option(metavar="1|2|3", help="Count only calls of this priority.")
]


def open_plan(
    scenario: Path | None, out: Path, kind: str, inputs: Sequence[Path] = ()
) -> tuple[City, PlanFolder]:
    from ...maps import SAMPLE_SCENARIO
    from ...study.cities import open_city
    from ...study.planning.results.folder import PlanFolder

    with progress("Reading the scenario"):
        city = open_city(scenario)
    print_notes(city.notes)
    return city, PlanFolder(out, kind, scenario or SAMPLE_SCENARIO, inputs)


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

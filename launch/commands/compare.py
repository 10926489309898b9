"""`compare`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import (
    ScenarioArgument,
    console,
    parse_items,
    parse_numbers,
    print_notes,
    print_table,
    progress,
)

if TYPE_CHECKING:
    from ...study.comparison.statistics import Statistics


def _list_policies(wanted: bool) -> None:
    if not wanted:
        return
    from ...study.policies.registry import (
        CURRENT,
        CURRENT_DESCRIPTION,
        DISPATCH,
        POLICIES,
        POSITIONING,
        SWARM,
        SWARM_DESCRIPTION,
    )

    groups = {
        "Policies": {SWARM: SWARM_DESCRIPTION, CURRENT: CURRENT_DESCRIPTION}
        | {n: p.description for n, p in POLICIES.items()},
        "Dispatch rules": {name: rule.description for name, rule in DISPATCH.items()},
        "Positioning rules": {name: rule.description for name, rule in POSITIONING.items()},
    }
    for title, descriptions in groups.items():
        console.print(f"{title}:")
        for name, description in descriptions.items():
            console.print(f"  {name:18}{description}")
    console.print(
        "Any two rules make a policy, as in nearest+lloyd. Name your own as FILE.py:NAME."
    )
    raise typer.Exit


def compare(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report.")],
    scenario: ScenarioArgument = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "--policies",
            metavar="NAME,...",
            help="The policies to run; the report is about the first. By default, all.",
        ),
    ] = None,
    baseline: Annotated[
        str, typer.Option(metavar="NAME", help="The policy that changes are measured from.")
    ] = "nearest",
    replications: Annotated[int, typer.Option(metavar="N", help="Runs of each policy.")] = 10,
    calls: Annotated[
        int | None, typer.Option(metavar="N", help="Calls counted in each run. By default, 1000.")
    ] = None,
    warm_up_calls: Annotated[
        int, typer.Option(metavar="N", help="Calls served first, and not counted.")
    ] = 100,
    seed: Annotated[int, typer.Option(metavar="S", help="Another seed draws other calls.")] = 0,
    load: Annotated[
        list[str] | None,
        typer.Option(metavar="X,...", help="Multiples of the rate of calls, such as 1,1.5,2."),
    ] = None,
    units: Annotated[
        list[str] | None, typer.Option(metavar="N,...", help="Fleet sizes, such as 14,16,18.")
    ] = None,
    stations_only: Annotated[
        bool, typer.Option("--stations-only", help="Let idle units wait only at stations.")
    ] = False,
    recorded: Annotated[
        bool, typer.Option("--recorded", help="Share the call file among the replications.")
    ] = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    _list: Annotated[
        bool,
        typer.Option("--list", callback=_list_policies, is_eager=True, help="List the policies."),
    ] = False,
) -> None:
    """Run policies on the same calls, and report the differences."""
    from ...records.folder import make_folder
    from ...study import comparison
    from ...study.cities import open_city

    loads, sizes = parse_numbers("--load", load, float), parse_numbers("--units", units, int)
    with progress("Reading the scenario"):
        city = open_city(scenario)
    print_notes(city.notes)
    make_folder(out)
    with study_pool(out, workers, scheduler) as pool, progress("Comparing") as advance:
        result = comparison.compare(
            city,
            policies=parse_items(policy),
            baseline=baseline,
            replications=replications,
            calls=calls,
            warm_up_calls=warm_up_calls,
            seed=seed,
            loads=loads or [1.0],
            units=sizes,
            stations_only=stations_only,
            recorded=recorded,
            pool=pool,
            on_progress=advance,
        )
    with progress("Writing the report"):
        report = result.write(out)
    if as_json:
        print(json.dumps(result.as_json(), indent=1))
        return
    for figures in result.cases.values():
        _print_case(figures)
    for sentence in result.conclusion:
        console.print(sentence, soft_wrap=False)
    console.print(f"The report is {report}.")


def _print_case(figures: Statistics) -> None:
    from ...study.comparison.conclusions import with_interval
    from ...study.reporting.html import number

    design = figures.design
    console.print(f"Load {figures.case.load:g}, {figures.case.units} units")
    rows = [
        (
            name if design.candidates[name].drivable else f"{name} (yardstick)",
            number(figures.mean(name).mean, ",.1f"),
            "baseline" if name == design.baseline else with_interval(figures.change(name)),
            number(figures.mean(name, "p90_response_s").mean),
            number(figures.mean(name, "km_per_unit_day").mean),
        )
        for name in figures.ranking
    ]
    print_table(["Policy", "Mean s", "Change (95% interval)", "p90 s", "km/day"], rows)


def register(app: typer.Typer) -> None:
    app.command()(compare)

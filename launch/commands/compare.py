"""`compare`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.wording import printable
from ...study.simulation.faults import Faults
from .fault_flags import BrokersOption, with_fault_flags
from .flags import FiguresAsJson, option
from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import console, parse_items, parse_numbers, print_notes, print_table, progress
from .what_if import FlagVariant, open_scenarios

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
        "Any two rules make a policy, as in nearest+lloyd. Name your own as FILE.py:NAME. "
        "swarm+FILE.py:NAME runs the agents, each with your rule."
    )
    raise typer.Exit


@with_fault_flags
def compare(
    *,
    context: typer.Context,
    out: Annotated[Path, option("DIR", "The folder for the report.")],
    scenario: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SCENARIO]...",
            help="Scenario files; each is set against the first. Without one, the sample city.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        option(
            "NAME,...",
            "The policies to run; the report is about the first. By default, all; "
            "or current, if scenarios are compared.",
            "--policy",
            "--policies",
        ),
    ] = None,
    baseline: Annotated[
        str,
        option(
            "NAME",
            "The policy that changes are measured from. In a calibrated scenario, the "
            "default is current.",
        ),
    ] = "nearest",
    replications: Annotated[int, option("N", "Runs of each policy.")] = 10,
    calls: Annotated[
        int | None,
        option(
            "N",
            "Calls counted in each run. By default, 1000; or about that, in whole weeks, if "
            "scenarios are compared or calibrated.",
        ),
    ] = None,
    warm_up_calls: Annotated[int, option("N", "Calls served first, and not counted.")] = 100,
    seed: Annotated[int, option("S", "Another seed draws other calls.")] = 0,
    load: Annotated[
        list[str] | None, option("X,...", "Multiples of the rate of calls, such as 1,1.5,2.")
    ] = None,
    units: Annotated[list[str] | None, option("N,...", "Fleet sizes, such as 14,16,18.")] = None,
    stations_only: Annotated[
        bool, typer.Option("--stations-only", help="Let idle units wait only at stations.")
    ] = False,
    recorded: Annotated[
        bool, typer.Option("--recorded", help="Share the call file among the replications.")
    ] = False,
    loss: Annotated[
        list[str] | None, option("P,...", "Shares of the swarm's messages lost, such as 0,0.1,0.3.")
    ] = None,
    delay_ms: Annotated[
        list[str] | None, option("MS,...", "Mean extra delays of a message, such as 0,300,600.")
    ] = None,
    faults: Faults,
    brokers: BrokersOption = 1,
    close_station: Annotated[
        list[str] | None, option("NAME", "What if: close it; its units go to the nearest other.")
    ] = None,
    add_station: Annotated[
        list[str] | None,
        option("NAME@LAT,LON", "What if: add a station, or move one with its units."),
    ] = None,
    close_hospital: Annotated[
        list[str] | None, option("NAME", "What if: close a hospital.")
    ] = None,
    add_hospital: Annotated[
        list[str] | None, option("NAME@LAT,LON", "What if: add a hospital, or move one.")
    ] = None,
    add_units: Annotated[int, option("N", "What if: add units.", min=0)] = 0,
    remove_units: Annotated[int, option("N", "What if: remove units.", min=0)] = 0,
    shifts: Annotated[
        str | None, option("HOURS", "When the added units work, such as 22:00-06:00.")
    ] = None,
    station: Annotated[str | None, option("NAME", "Where units are added or removed.")] = None,
    unit_type: Annotated[str | None, option("NAME", "The type to add or remove.", "--type")] = None,
    scale_demand: Annotated[
        str | None, option("X", "What if: scale the demand, by a factor such as 1.1 or by +10%.")
    ] = None,
    close_road: Annotated[
        list[str] | None,
        option("STREET", "What if: close a street, or the box WEST,SOUTH,EAST,NORTH."),
    ] = None,
    settings: Annotated[
        list[str] | None, option("KEY=VALUE", "What if: set any key of the scenario.", "--set")
    ] = None,
    margin_s: Annotated[
        float | None, option("S", "Add replications until the answer is within S seconds.")
    ] = None,
    margin_percent: Annotated[
        float | None, option("P", "The same, within P% of the response.")
    ] = None,
    max_replications: Annotated[
        int, option("N", "The most replications that a margin may take.")
    ] = 200,
    alternatives: Annotated[
        bool, typer.Option(help="Also run the other models that fit a calibrated scenario's log.")
    ] = True,
    districts: Annotated[
        Path | None, option("FILE", "A GIS file of districts to report on.")
    ] = None,
    district_column: Annotated[
        str | None, option("NAME", "The column that names the districts.")
    ] = None,
    layer: Annotated[
        str | None, option("NAME", "The districts' layer, if there are several.")
    ] = None,
    crs: Annotated[
        str | None, option("CODE", "The districts' coordinate system, if they state none.")
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: FiguresAsJson = False,
    _list: Annotated[
        bool,
        typer.Option("--list", callback=_list_policies, is_eager=True, help="List the policies."),
    ] = False,
) -> None:
    """Run policies or scenarios on the same calls, and report the differences."""
    from ...scenario.basis import model_basis
    from ...study import comparison
    from ...study.comparison.districts import read_districts
    from ...study.comparison.result import ComparisonFolder

    loads, sizes = parse_numbers("--load", load, float), parse_numbers("--units", units, int)
    losses = parse_numbers("--loss", loss, float)
    delays_ms = parse_numbers("--delay-ms", delay_ms, float)
    policies, variant = parse_items(policy), FlagVariant()
    variant.close("station", close_station or [])
    variant.place("station", add_station or [])
    variant.close("hospital", close_hospital or [])
    variant.place("hospital", add_hospital or [])
    variant.change_units(add_units, remove_units, station, unit_type, shifts)
    variant.scale_demand(scale_demand)
    variant.close_roads(close_road or [])
    variant.set_keys(settings or [])
    with progress("Reading the scenario"):
        cities = open_scenarios(scenario or [], variant)
        areas = None
        if districts:
            areas = read_districts(districts, column=district_column, layer=layer, crs=crs)
            print_notes(areas.notes)
    print_notes(dict.fromkeys(note for city in cities.values() for note in city.notes))
    source = context.get_parameter_source("baseline")
    is_given = source is not None and source.name != "DEFAULT"
    if len(cities) > 1 and is_given:
        policies = [*(policies or ["current"]), baseline]
    elif len(cities) == 1 and not is_given and next(iter(cities.values())).fit:
        baseline = baseline if policies == ["current"] else "current"
    ComparisonFolder(out)
    with study_pool(out, workers, scheduler) as pool, progress("Comparing") as advance:
        result = comparison.compare(
            cities,
            policies=policies,
            baseline=baseline,
            replications=replications,
            calls=calls,
            warm_up_calls=warm_up_calls,
            seed=seed,
            loads=loads or [1.0],
            units=sizes,
            faults=faults,
            losses=losses,
            delays_ms=delays_ms,
            brokers=brokers,
            stations_only=stations_only,
            recorded=recorded,
            districts=areas,
            margin_s=margin_s,
            margin_percent=margin_percent,
            max_replications=max_replications,
            alternatives=alternatives,
            pool=pool,
            on_progress=advance,
        )
    with progress("Writing the report"):
        report = result.write(out)
    if as_json:
        print(json.dumps(result.as_json(), indent=1))
        return
    if result.variants:
        for cases in zip(*(each.values() for each in result.scenarios.values()), strict=True):
            _print_scenarios(cases, is_sweep=len(result.cases) > 1)
    else:
        for figures in result.cases.values():
            _print_case(figures)
    for sentence in [*result.conclusion, model_basis(result.design.city)]:
        console.print(sentence, soft_wrap=False)
    console.print(f"The report is {report}.")


def _print_case(figures: Statistics) -> None:
    from ...study.comparison.conclusions import with_interval
    from ...study.reporting.html import number

    design = figures.design
    console.print(figures.case.words.capitalize())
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


def _print_scenarios(scenarios: Sequence[Statistics], *, is_sweep: bool) -> None:
    from ...study.comparison.conclusions import seconds_with_interval
    from ...study.reporting.html import number

    first = scenarios[0]
    for name in first.design.candidates:
        case = f", {first.case.words}" if is_sweep else ""
        console.print(f"Under {name}{case}: {first.design.replications} replications")
        rows = [
            (
                printable(each.design.name),
                number(each.mean(name).mean, ",.1f"),
                "baseline" if each is first else seconds_with_interval(each.difference(name)),
                number(each.mean(name, "p90_response_s").mean),
                number(each.mean(name, "within_target_share").mean, ".1%"),
            )
            for each in scenarios
        ]
        print_table(["Scenario", "Mean s", "Change s (95% interval)", "p90 s", "On target"], rows)


def register(app: typer.Typer) -> None:
    app.command()(compare)

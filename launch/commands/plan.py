"""`plan stations`, `plan posts`, `plan fleet` and `plan bound`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from .flags import option
from .plan_common import (
    AsJson,
    Out,
    PercentOption,
    PriorityOption,
    WithinOption,
    finish_plan,
    open_plan,
)
from .plan_roster import roster
from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import ScenarioArgument, parse_numbers, print_notes, progress

Calls = Annotated[int | None, option("N", "Take N calls.", min=1)]
Seed = Annotated[int | None, option("S", "Seeds generated calls and the swarm.", min=0)]
_BY_PRIORITY = "One number, or three by priority"
_NO_POLICY = "none"


def stations(
    out: Out,
    scenario: ScenarioArgument = None,
    model: Annotated[
        str,
        option(
            "NAME",
            "median (least mean response), fewest (stations to reach every zone in time), "
            "cover (most calls in time) or expected-cover (the same, with units often busy).",
        ),
    ] = "median",
    count: Annotated[
        int | None, option("N", "The most stations. Default: as many as have units.", "--stations")
    ] = None,
    within_s: Annotated[
        float | None, option("S", "What counts as in time. Default: priority 1's target.")
    ] = None,
    weights: Annotated[str, option("W,W,W", "What a call of each priority counts for.")] = "1,1,1",
    cap_s: Annotated[
        str, option("S[,S,S]", f"The longest response allowed. {_BY_PRIORITY}.")
    ] = "inf",
    keep: Annotated[
        list[str] | None, option("NAME", "A station that must stay open. Repeatable.")
    ] = None,
    keep_all: Annotated[
        bool, typer.Option("--keep-all", help="Keep all of the scenario's stations open.")
    ] = False,
    candidates: Annotated[
        Path | None, option("FILE", "A table of places for a new station.")
    ] = None,
    new_sites: Annotated[
        int | None,
        option(
            "N", "Candidate sites to spread over the demand. Default: 100, or 0 with --candidates."
        ),
    ] = None,
    demand: Annotated[
        str, option("SOURCE", "forecast, or calls: the scenario's, as they fell.")
    ] = "forecast",
    zones: Annotated[int, option("N", "The most zones of demand.")] = 1000,
    units: Annotated[
        int | None, option("N", "The fleet to house. Default: the scenario's.")
    ] = None,
    busy_share: Annotated[
        float | None, option("P", "For expected-cover. Default: estimated from the demand.")
    ] = None,
    time_limit_s: Annotated[
        float, option("S", "For the solver. The curves get half as much again.")
    ] = 60,
    curves: Annotated[bool, typer.Option(help="Also solve for other counts and limits.")] = True,
    policy: Annotated[
        str, option("NAME", "The policy to simulate the plan under, or none.")
    ] = "current",
    calls: Calls = None,
    as_json: AsJson = False,
) -> None:
    """Choose where the stations should be."""
    from ...study.planning.siting import NoPlanError
    from ...study.planning.station_study import plan_stations, read_candidates

    weighting = parse_numbers("--weights", [weights], float)
    caps_s = parse_numbers("--cap-s", [cap_s], float)
    city, folder = open_plan(scenario, out, "stations", [candidates] if candidates else [])
    sites, notes = read_candidates(candidates, city) if candidates else ((), [])
    print_notes(notes)
    try:
        with progress("Choosing stations") as advance:
            study = plan_stations(
                city,
                model=model,
                stations=count,
                within_s=within_s,
                weights=weighting,
                cap_s=caps_s,
                keep="all" if keep_all else keep or (),
                candidates=sites,
                new_sites=new_sites,
                demand=demand,
                zones=zones,
                units=units,
                busy_share=busy_share,
                time_limit_s=time_limit_s,
                curves=curves,
                policy=None if policy == _NO_POLICY else policy,
                calls=calls,
                on_progress=advance,
            )
    except NoPlanError as error:
        listing = folder.write_unreachable(error.zones)
        raise InputError(f"{error} The places are in {listing}.") from None
    finish_plan(study, folder, as_json)


def fleet(
    out: Out,
    scenario: ScenarioArgument = None,
    policy: Annotated[
        list[str] | None,
        option(
            "NAME",
            "A policy to size the fleet for, or none. Repeatable. Default: nearest and swarm.",
        ),
    ] = None,
    percent: PercentOption = 90,
    within_s: WithinOption = None,
    priority: PriorityOption = None,
    need: Annotated[
        str | None,
        option("NAME", "With unit types: the need to plan for. Default: all that ambulances meet."),
    ] = None,
    cap_s: Annotated[
        str | None,
        option(
            "S[,S,S]",
            f"The response past which the unlimited fleet adds a unit. {_BY_PRIORITY}. "
            "Default: the scenario's targets.",
        ),
    ] = None,
    max_units: Annotated[int | None, option("N", "The largest fleet to try.")] = None,
    calls: Calls = None,
    seed: Seed = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: AsJson = False,
) -> None:
    """Find how many units the stations need, and the fewest that meet a target."""
    from ...study.planning.fleet_study import DEFAULT_POLICIES, plan_fleet

    caps_s = None if cap_s is None else parse_numbers("--cap-s", [cap_s], float)
    city, folder = open_plan(scenario, out, "fleet")
    with study_pool(out, workers, scheduler) as pool, progress("Simulating") as advance:
        study = plan_fleet(
            city,
            policies=_policies(policy or DEFAULT_POLICIES),
            percent=percent,
            within_s=within_s,
            priority=priority,
            cap_s=caps_s,
            need=need,
            max_units=max_units,
            pool=pool,
            calls=calls,
            seed=seed,
            on_progress=advance,
            on_trial=lambda name, trial: print_notes(
                [f"{name}, fleet of {trial.units}: {trial.within_share:.1%} in time."]
            ),
        )
    finish_plan(study, folder, as_json)


def bound(
    out: Out,
    scenario: ScenarioArgument = None,
    units: Annotated[int | None, option("N", "The fleet's size. Default: the scenario's.")] = None,
    deadline_s: Annotated[
        str | None,
        option("S[,S,S]", f"From a call to the hospital. {_BY_PRIORITY}. Default: the scenario's."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        option("NAME", "A policy to set against the bound, or none. Repeatable. Default: nearest."),
    ] = None,
    calls: Calls = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Bound the patients that any dispatcher could save, and rate the hospitals' places."""
    from ...study.planning.bound_study import DEFAULT_POLICIES, plan_bound

    deadlines_s = None if deadline_s is None else parse_numbers("--deadline-s", [deadline_s], float)
    city, folder = open_plan(scenario, out, "bound")
    with progress("Working out the bounds") as advance:
        study = plan_bound(
            city,
            units=units,
            deadline_s=deadlines_s,
            policies=_policies(policy or DEFAULT_POLICIES),
            calls=calls,
            seed=seed,
            on_progress=advance,
        )
    finish_plan(study, folder, as_json)


def posts(out: Out, scenario: ScenarioArgument = None, as_json: AsJson = False) -> None:
    """List the posts where idle units may wait, with street names and a map, to vet and edit."""
    from ...study.planning.results.posts import PostStudy

    city, folder = open_plan(scenario, out, "posts")
    finish_plan(PostStudy(city), folder, as_json)


def _policies(names: Sequence[str]) -> list[str]:
    return [name for name in names if name != _NO_POLICY]


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Plan stations, posts, the size of the fleet and its shifts."
    )
    for command in (stations, posts, fleet, roster, bound):
        group.command()(command)
    app.add_typer(group, name="plan")

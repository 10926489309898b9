"""`plan roster`."""

from __future__ import annotations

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
from .study_flags import SchedulerOption, WorkersOption, study_pool
from .terminal import ScenarioArgument, parse_items, parse_numbers, print_notes, progress


def roster(
    out: Out,
    scenario: ScenarioArgument = None,
    policy: Annotated[
        list[str] | None,
        option("NAME", "A policy to plan for. Repeatable. Default: current and swarm."),
    ] = None,
    percent: PercentOption = 90,
    within_s: WithinOption = None,
    priority: PriorityOption = None,
    shift_hours: Annotated[str, option("H,...", "The lengths that a shift may have.")] = "8,10,12",
    start_hours: Annotated[
        str | None, option("H,...", "The hours at which one may start. Default: any.")
    ] = None,
    part_hours: Annotated[
        int, option("H", "The length of a part of the day that has the target.")
    ] = 6,
    each_day: Annotated[
        bool, typer.Option("--each-day", help="Plan seven days apart, not weekdays and weekends.")
    ] = False,
    need: Annotated[
        list[str] | None,
        option("NAME", "A need to plan for. Repeatable. Default: all that ambulances meet."),
    ] = None,
    cost: Annotated[
        list[str] | None, option("TYPE=X", "What an hour of a type counts for. Default: 1.")
    ] = None,
    weeks: Annotated[
        int | None, option("N", "Weeks to try a roster on. Default: 20,000 calls that count.")
    ] = None,
    swarm_weeks: Annotated[
        int | None, option("N", "The same for the swarm. Default: 2,000 calls.")
    ] = None,
    max_units: Annotated[
        int | None, option("N", "The largest round-the-clock fleet to try.")
    ] = None,
    seed: Annotated[int, option("S", "Another seed draws other calls.")] = 0,
    time_limit_s: Annotated[float, option("S", "For each solve.")] = 120,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: AsJson = False,
) -> None:
    """Find the shifts that meet a target all week with the fewest unit-hours."""
    from ...study.planning.roster.study import DEFAULT_POLICIES, plan_roster

    lengths = parse_numbers("--shift-hours", [shift_hours], int)
    starts = parse_numbers("--start-hours", [start_hours or ""], int)
    costs = dict(map(_parse_cost, cost or []))
    city, folder = open_plan(scenario, out, "roster")
    with study_pool(out, workers, scheduler) as pool, progress("Simulating") as advance:
        study = plan_roster(
            city,
            policies=parse_items(policy) or DEFAULT_POLICIES,
            percent=percent,
            within_s=within_s,
            priority=priority,
            needs=need or (),
            shift_hours=lengths,
            start_hours=starts,
            part_hours=part_hours,
            each_day=each_day,
            costs=costs,
            weeks=weeks,
            swarm_weeks=swarm_weeks,
            max_units=max_units,
            seed=seed,
            time_limit_s=time_limit_s,
            pool=pool,
            on_progress=advance,
            on_trial=lambda trial: print_notes([trial.describe()]),
        )
    finish_plan(study, folder, as_json)


def _parse_cost(text: str) -> tuple[str, float]:
    kind, _, cost = text.rpartition("=")
    try:
        return kind.strip(), float(cost)
    except ValueError:
        raise InputError(f"--cost takes TYPE=X, such as ALS=1.3, not {text!r}.") from None

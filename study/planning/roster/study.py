"""Which shifts? From a city and a target to a roster for each policy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from ....core.errors import InputError
from ....core.needs import needs_of
from ....core.region import UnitSpec
from ....core.rules import ANY_AMBULANCE
from ....core.wording import quoted, suggestion
from ....scenario.city import City
from ....scenario.settings.schema import MAX_UNITS
from ...policies.base import Policy
from ...policies.registry import CURRENT, SWARM
from ...pool.pool import Pool, pool_or
from ...simulation.central import OnProgress
from ..checks import MAX_SECONDS, check_range, checked_target, named_policies
from ..fleet_mix import hours_on_duty, split_fleet, type_counts
from ..fleet_size import Target
from ..placement import busy_units
from .search import PolicyRoster, RosterSearch, RosterTrial
from .week import Week, week_of

DEFAULT_POLICIES = (CURRENT, SWARM)
_COUNTED_CALLS, _MOST_CALLS, _SWARM_CALLS = 20_000, 40_000, 2000  # in a round, by default
_MOST_DEFAULT_WEEKS, _MOST_WEEKS = 100, 5000
_SAMPLED_CALLS = 2000
_VERSATILITY_COST = 0.02  # of equal rosters, the one with the lesser types is taken


@dataclass(frozen=True)
class RosterStudy:
    city: City
    targets: tuple[Target, ...]  # one for each need
    week: Week
    weeks: int  # of calls in a round
    others: tuple[UnitSpec, ...]  # of types that are not planned, and stay as they are
    own: RosterTrial  # the scenario's fleet, under the first policy and on its roster's calls
    rosters: list[PolicyRoster]

    @property
    def fleets(self) -> dict[str, tuple[UnitSpec, ...]]:
        """The best roster of each policy that has one."""
        return {each.policy: each.best.fleet for each in self.rosters if each.best}

    @property
    def lead(self) -> PolicyRoster:
        """The first policy that has a roster, against which the others are compared."""
        return next((each for each in self.rosters if each.best), self.rosters[0])

    def vehicles(self, trial: RosterTrial) -> int:
        """How many of a trial's units are of the types that are planned."""
        return len(trial.fleet) - len(self.others)


def plan_roster(
    city: City,
    *,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    percent: float = 90.0,
    within_s: float | None = None,
    priority: int | None = None,
    needs: Sequence[str] = (),
    shift_hours: Sequence[int] = (8, 10, 12),
    start_hours: Sequence[int] = (),
    part_hours: int = 6,
    each_day: bool = False,
    costs: Mapping[str, float] | None = None,
    weeks: int | None = None,
    swarm_weeks: int | None = None,
    max_units: int | None = None,
    seed: int = 0,
    time_limit_s: float = 120.0,
    workers: int | None = None,
    scheduler: str | None = None,
    pool: Pool | None = None,
    on_progress: OnProgress | None = None,
    on_trial: Callable[[RosterTrial], None] = lambda trial: None,
) -> RosterStudy:
    """The options are those of `plan roster`."""
    if not (by_name := named_policies(policies)):
        raise InputError("A roster needs a policy to run it.")
    week = week_of(city, shift_hours, start_hours, part_hours, each_day=each_day)
    target = checked_target(city, percent, within_s, priority, None)
    targets, counted_share = _by_need(city, target, [needs] if isinstance(needs, str) else needs)
    planned, others = split_fleet(city, *(each.need or ANY_AMBULANCE for each in targets))
    weekly = 7 * city.source.calls_per_day
    if weeks is None:
        calls = min(_COUNTED_CALLS / counted_share, _MOST_CALLS)
        weeks = min(math.ceil(calls / weekly), _MOST_DEFAULT_WEEKS)
    if swarm_weeks is None:
        swarm_weeks = min(max(round(_SWARM_CALLS / weekly), 1), weeks)
    if max_units is None:
        own = max(hours_on_duty(city.region, planned).max(), busy_units(city.region), 3)
        max_units = min(math.ceil(3 * own), MAX_UNITS)
    check_range("--weeks", weeks, 1, _MOST_WEEKS)
    check_range("--swarm-weeks", swarm_weeks, 1, _MOST_WEEKS)
    check_range("--max-units", max_units, 1, MAX_UNITS)
    check_range("--seed", seed, 0, 1e9)
    check_range("--time-limit-s", time_limit_s, 0.1, MAX_SECONDS)
    with pool_or(pool, workers, scheduler) as pool:
        search = RosterSearch(
            city=city,
            targets=targets,
            week=week,
            costs=_costs(city, planned, costs or {}),
            weeks=weeks,
            swarm_weeks=swarm_weeks,
            most_units=max_units,
            seed=seed,
            time_limit_s=time_limit_s,
            pool=pool,
            on_progress=on_progress,
            on_trial=on_trial,
        )
        rosters: list[PolicyRoster] = []
        for name, policy in by_name.items():
            rosters.append(search.roster_for(name, policy, rosters))
        round_ = rosters[0].best.round_ if rosters[0].best else 0
        as_it_is = search.try_fleet(*next(iter(by_name.items())), city.fleet, round_)
    return RosterStudy(city, targets, week, weeks, tuple(others), as_it_is, rosters)


def _by_need(city: City, target: Target, needs: Sequence[str]) -> tuple[tuple[Target, ...], float]:
    """A target for each need, and the share of calls that count."""
    rules, sample = city.region.rules, city.source.draw(count=_SAMPLED_CALLS, seed=0)
    target.check(sample)
    counted = list(filter(target.counts, sample))
    split_fleet(city, *needs)
    if len(rules.unit_types) == 1:
        return (target,), len(counted) / len(sample)
    in_use = sorted({need for call in counted for need in needs_of(rules, call)})
    wanted = dict.fromkeys(needs or filter(rules.is_for_transport, in_use))
    targets = tuple(replace(target, need=need) for need in wanted or [ANY_AMBULANCE])
    for each in targets:
        if not any(each.need == need or each.is_for(rules, need) for need in in_use):
            raise InputError(f"None of the calls that count needs {quoted(each.need)}.")
    return targets, len(counted) / len(sample)


def _costs(city: City, planned: Sequence[UnitSpec], given: Mapping[str, float]) -> dict[str, float]:
    kinds, rules = type_counts(city.region, planned), city.region.rules
    for kind, cost in given.items():
        if kind not in kinds:
            hint = suggestion(kind, kinds) if any(kinds) else "The scenario has one type."
            raise InputError(f"--cost: {quoted(kind)} is no type that is planned. {hint}")
        check_range("--cost", cost, 0.01, 100)
    return {
        kind: given.get(kind, 1 + _VERSATILITY_COST * len(rules.unit_type(kind).also_serves))
        for kind in kinds
    }

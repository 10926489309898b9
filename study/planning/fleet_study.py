"""How many units? As many as are ever in use, and the fewest that meet a target."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.calls import Call
from ...core.errors import InputError
from ...core.needs import need_of, requests_of
from ...core.region import UnitSpec
from ...core.rules import ANY_AMBULANCE
from ...core.wording import quoted
from ...records.metrics import summarise
from ...scenario.city import City
from ...scenario.settings.schema import MAX_UNITS
from ..policies.base import Policy
from ..pool.pool import Pool, pool_or
from ..simulation.central import OnProgress
from ..simulation.repeated import RepeatedRuns
from ..simulation.run import choose_calls
from .checks import by_priority, check_range, checked_target, named_policies
from .fleet_mix import (
    city_with,
    fleet_stations,
    hours_on_duty,
    resized_fleet,
    split_fleet,
    type_counts,
)
from .fleet_size import FleetTrial, Search, Target, judge, sizes_ahead, smallest_fleet
from .unlimited import UnitsInUse, send_unlimited, units_in_use

DEFAULT_POLICIES = ("nearest", "swarm")


@dataclass(frozen=True)
class FleetStudy:
    city: City  # with the calls that were served
    target: Target
    caps_s: tuple[float, float, float]
    in_use: UnitsInUse
    station_reach: float  # the target's share if the nearest station always had a unit in
    searches: list[Search]
    fleets: dict[str, tuple[UnitSpec, ...]]  # the smallest, of each policy that has one
    others: tuple[UnitSpec, ...] = ()  # of other types: in every fleet, and in no size

    @property
    def best_policy(self) -> str | None:
        """The policy with the smallest fleet. In a tie, the first that was named."""
        return min(self.fleets, key=lambda policy: len(self.fleets[policy]), default=None)


@dataclass(frozen=True)
class _SizeRunner:
    city: City
    target: Target
    seed: int | None

    @cached_property
    def _runs(self) -> RepeatedRuns:
        return RepeatedRuns()

    def fleet(self, size: int) -> tuple[UnitSpec, ...]:
        return resized_fleet(self.city, size, self.target.need or ANY_AMBULANCE)

    def __call__(self, task: tuple[str | Policy, int]) -> FleetTrial:
        policy, size = task
        city = city_with(self.city, self.fleet(size))
        record, routing = self._runs.simulate(city, policy, city.calls, self.seed)
        summary = summarise(record, city.region, routing=routing)
        return judge(size, record.calls, self.target, city.region.rules)._replace(
            by_need=summary["by_need"], relocations_per_unit_day=summary["relocations_per_unit_day"]
        )


def plan_fleet(
    city: City,
    *,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    percent: float = 90.0,
    within_s: float | None = None,
    priority: int | None = None,
    need: str | None = None,
    cap_s: float | Sequence[float] | None = None,
    max_units: int | None = None,
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    pool: Pool | None = None,
    on_progress: OnProgress | None = None,
    on_trial: Callable[[str, FleetTrial], None] = lambda policy, trial: None,
) -> FleetStudy:
    """The options are those of `plan fleet`. With no policies, only the unlimited fleet is run."""
    region, rules, by_name = city.region, city.region.rules, named_policies(policies)
    if need is None and len(rules.unit_types) > 1:
        need = ANY_AMBULANCE
    target = checked_target(city, percent, within_s, priority, need)
    if max_units is not None:
        check_range("--max-units", max_units, 1, MAX_UNITS)
    caps_s = by_priority("--cap-s", rules.service.target_s if cap_s is None else cap_s, 0, np.inf)
    sized, others = split_fleet(city, need or ANY_AMBULANCE)
    city = replace(city, calls=choose_calls(city, calls, seed))
    target.check(city.calls)

    stations = region.config.stations or fleet_stations(city)
    requests = [
        r for c in city.calls for r in requests_of(rules, c) if target.is_for(rules, need_of(r))
    ]
    usual_type = type_counts(region, sized).most_common(1)[0][0]
    from_nearest = send_unlimited(region, stations, requests, (0, 0, 0), usual_type)
    in_time = [
        outing.arrived_s - requests[outing.call].received_s <= target.within_s
        for outing in from_nearest
        if target.counts(requests[outing.call]) and not np.isnan(outing.arrived_s)
    ]
    if not in_time:
        raise InputError(f"None of the calls that count needs {quoted(need or ANY_AMBULANCE)}.")
    outings = send_unlimited(region, stations, requests, caps_s, usual_type)
    # With this many, the nearest station always has a unit in, and more would not help it.
    plenty = int(units_in_use(region, stations, from_nearest).by_station.max(axis=1).sum())
    on_duty = hours_on_duty(region, sized)
    most = max_units or min(max(plenty, 3 * round(on_duty.max())), MAX_UNITS)

    runner, searches, guess = _SizeRunner(city, target, seed), [], round(on_duty.mean())
    with pool_or(pool, workers, scheduler) as pool:
        for name, policy in by_name.items():
            known: dict[int, FleetTrial] = {}
            while sizes := sizes_ahead(known, pool.size, target, guess=guess, most=most):
                tasks = [(policy, size) for size in sizes]
                for trial in pool.map(runner, tasks, FleetTrial, on_progress=on_progress):
                    known[trial.units] = trial
                    on_trial(name, trial)
            searches.append(smallest_fleet(name, known.__getitem__, target, guess=guess, most=most))
            guess = searches[-1].smallest or guess
    fleets = {each.policy: runner.fleet(each.smallest) for each in searches if each.smallest}
    in_use, reach = units_in_use(region, stations, outings), float(np.mean(in_time))
    return FleetStudy(city, target, caps_s, in_use, reach, searches, fleets, tuple(others))

"""How many units? As many as are ever in use, and the fewest that meet a target."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ...core.calls import Call
from ...core.region import UnitSpec
from ...scenario.city import City
from ...scenario.settings.schema import MAX_UNITS
from ..policies.base import Policy
from ..policies.terrain import TerrainCache
from ..simulation.central import OnProgress
from ..simulation.run import choose_calls, simulate
from .checks import MAX_SECONDS, by_priority, check_range, named_policies
from .fleet_size import FleetTrial, Search, Target, judge, smallest_fleet
from .placement import place_fleet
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

    @property
    def best_policy(self) -> str | None:
        """The one with the smallest fleet; of equals, the first that was named."""
        return min(self.fleets, key=lambda policy: len(self.fleets[policy]), default=None)


def plan_fleet(
    city: City,
    *,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    percent: float = 90.0,
    within_s: float | None = None,
    priority: int | None = None,
    cap_s: float | Sequence[float] | None = None,
    max_units: int | None = None,
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    on_progress: OnProgress | None = None,
    on_trial: Callable[[str, FleetTrial], None] = lambda policy, trial: None,
) -> FleetStudy:
    """The options are those of `plan fleet`. With no policies, only the unlimited fleet is run."""
    region, targets_s = city.region, city.region.rules.service.target_s
    by_name = named_policies(policies)
    check_range("--percent", percent, 1, 100)
    if priority is not None:
        check_range("--priority", priority, 1, 3)
    if within_s is None:
        within_s = targets_s[(priority or 1) - 1]
    check_range("--within-s", within_s, 1, MAX_SECONDS)
    if max_units is not None:
        check_range("--max-units", max_units, 1, MAX_UNITS)
    caps_s = by_priority("--cap-s", targets_s if cap_s is None else cap_s, 0, np.inf)
    target = Target(percent / 100, within_s, priority)
    city = replace(city, calls=choose_calls(city, calls, seed))
    target.check(city.calls)

    stations = region.briefing.stations or tuple(dict.fromkeys(u.station for u in city.fleet))
    in_use = units_in_use(region, stations, send_unlimited(region, stations, city.calls, caps_s))
    from_nearest = send_unlimited(region, stations, city.calls, (0, 0, 0))
    in_time = [
        outing.arrived_s - call.received_s <= within_s
        for call, outing in zip(city.calls, from_nearest, strict=True)
        if target.counts(call)
    ]
    # With this many, the nearest station always has a unit in, and more would not help it.
    plenty = int(units_in_use(region, stations, from_nearest).by_station.max(axis=1).sum())
    most = max_units or min(max(plenty, 3 * len(city.fleet)), MAX_UNITS)

    fleet_of, terrain_cache = cache(partial(place_fleet, region)), TerrainCache(region)

    def run(name: str, units: int) -> FleetTrial:
        record = simulate(
            replace(city, fleet=fleet_of(units)),
            policy=by_name[name],
            calls=city.calls,
            seed=seed,
            terrain_cache=terrain_cache,
            on_progress=on_progress,
        )
        trial = judge(units, record.calls, target)
        on_trial(name, trial)
        return trial

    searches, guess = [], len(city.fleet)
    for name in by_name:
        searches.append(smallest_fleet(name, partial(run, name), target, guess=guess, most=most))
        guess = searches[-1].smallest or guess
    fleets = {search.policy: fleet_of(search.smallest) for search in searches if search.smallest}
    return FleetStudy(city, target, caps_s, in_use, float(np.mean(in_time)), searches, fleets)

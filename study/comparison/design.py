"""What a comparison runs: which policies, on which calls, in which versions of the city."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...core.region import Region, UnitSpec
from ...scenario.city import City
from ..policies.base import Policy
from ..policies.registry import CURRENT, CURRENT_DESCRIPTION, SWARM, SWARM_DESCRIPTION, find_policy

MOST_REPLICATIONS = 1000
MOST_RUNS = 100_000
MOST_CALLS = 1_000_000
MOST_UNITS = 10_000


class SweepPoint(NamedTuple):
    """One point of a sweep."""

    load: float  # times the scenario's rate of calls
    units: int


class Trial(NamedTuple):
    """One simulated run."""

    case: SweepPoint
    replication: int
    policy: str


@dataclass(frozen=True)
class Candidate:
    name: str
    description: str
    policy: Policy | str
    drivable: bool = True

    @classmethod
    def of(cls, policy: Policy | str) -> Candidate:
        if policy == SWARM:
            return cls(SWARM, SWARM_DESCRIPTION, SWARM)
        if policy == CURRENT:
            return cls(CURRENT, CURRENT_DESCRIPTION, CURRENT)
        central = find_policy(policy) if isinstance(policy, str) else policy
        return cls(central.name, central.description, central, not central.teleports)


@dataclass(frozen=True)
class Design:
    city: City
    candidates: dict[str, Candidate]
    baseline: str
    cases: tuple[SweepPoint, ...]
    replications: int
    calls: int  # counted in each replication
    warm_up_calls: int  # served before those, and not counted
    seed: int
    recorded: bool  # the call file, a stretch for each replication, in place of drawn calls

    def __post_init__(self) -> None:
        _within("replications", self.replications, 1, MOST_REPLICATIONS)
        _within("calls", self.calls, 1, MOST_CALLS)
        _within("warm-up calls", self.warm_up_calls, 0, MOST_CALLS)
        _within("runs", len(self.cases) * self.replications * len(self.candidates), 1, MOST_RUNS)
        if self.seed < 0:
            raise InputError(f"The seed must be 0 or more, not {self.seed}.")
        for load, units in self.cases:
            _within("units", units, 1, MOST_UNITS)
            if not 0 < load < math.inf:
                raise InputError(f"A load must be a number above 0, not {load:g}.")
        if self.recorded:
            self._check_call_file()

    def _check_call_file(self) -> None:
        needed = self.warm_up_calls + self.replications * self.calls
        if self.city.call_seed is not None:
            raise InputError("This scenario has no call file, so it has no recorded calls.")
        if any(case.load != 1 for case in self.cases):
            raise InputError("Recorded calls come at their own rate, so the load must be 1.")
        if needed > len(self.city.calls):
            raise InputError(
                f"The warm-up and {self.replications} replications need {needed:,} calls, and the "
                f"call file has {len(self.city.calls):,}. Ask for fewer."
            )

    @property
    def trials(self) -> list[Trial]:
        """Neighbours in this order share their calls, and so most of their searches."""
        return [
            Trial(case, replication, policy)
            for case in self.cases
            for replication in range(self.replications)
            for policy in self.candidates
        ]

    def seed_of(self, replication: int) -> int:
        return self.seed * MOST_REPLICATIONS + replication

    def calls_of(self, case: SweepPoint, replication: int) -> Sequence[Call]:
        """The same for every policy and fleet size. Another load only changes their times."""
        count = self.warm_up_calls + self.calls
        if self.recorded:
            return self.city.calls[replication * self.calls :][:count]
        return self.city.source.draw(count=count, seed=self.seed_of(replication), load=case.load)

    def city_for(self, load: float, fleet: tuple[UnitSpec, ...]) -> City:
        """Policies are told the rate of calls that they will meet."""
        region = self.city.region
        demand = region.briefing.demand
        rates = tuple(rate * load for rate in demand.calls_per_hour)
        demand = structs.replace(demand, calls_per_hour=rates)
        region = Region(region.graph, structs.replace(region.briefing, demand=demand))
        return replace(self.city, region=region, fleet=fleet)


def with_posts_at_stations(city: City) -> City:
    briefing = city.region.briefing
    places = [*briefing.stations, *(unit.station for unit in city.fleet)]
    briefing = structs.replace(briefing, posts=tuple(sorted({place.vertex for place in places})))
    return replace(city, region=Region(city.region.graph, briefing))


def _within(what: str, count: int, least: int, most: int) -> None:
    if not least <= count <= most:
        raise InputError(f"The number of {what} must be from {least} to {most:,}, not {count:,}.")

"""What a comparison runs: which policies, on which calls, in which versions of the city."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...core.region import DemandPoints
from ...core.wording import quoted
from ...scenario.city import City
from ..planning.fleet_mix import all_stations, city_with, fleet_of_total
from ..policies.base import Policy
from ..policies.registry import (
    CURRENT,
    CURRENT_DESCRIPTION,
    SWARM,
    SWARM_DESCRIPTION,
    find_policy,
    is_swarm,
)
from ..simulation.faults import Faults
from .shared_calls import variant_calls

MOST_REPLICATIONS = 1000
MOST_RUNS = 100_000
MOST_CALLS = 1_000_000
MOST_UNITS = 10_000


class SweepPoint(NamedTuple):
    """One point of a sweep."""

    load: float  # times the scenario's rate of calls
    units: int

    @property
    def words(self) -> str:
        demand = "usual demand" if self.load == 1 else f"{self.load:g} times the demand"
        return f"{demand}, {self.units} units"


class NetworkPoint(NamedTuple):
    """One point of a sweep in which the swarm's messages are lost or delayed."""

    load: float
    units: int
    loss: float
    delay_ms: float

    @property
    def words(self) -> str:
        return f"{SweepPoint(self.load, self.units).words}, {self.network}"

    @property
    def network(self) -> str:
        loss, delay = f"{self.loss * 100:g}% loss", f"{self.delay_ms:,g} ms of delay"
        parts = ([loss] if self.loss else []) + ([delay] if self.delay_ms else [])
        return " and ".join(parts) or "no loss or delay"


Point = SweepPoint | NetworkPoint


class Trial(NamedTuple):
    """One simulated run."""

    case: Point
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
        if policy == CURRENT:
            return cls(CURRENT, CURRENT_DESCRIPTION, CURRENT)
        if policy == SWARM:
            return cls(SWARM, SWARM_DESCRIPTION, SWARM)
        central = find_policy(policy) if isinstance(policy, str) else policy
        return cls(central.name, central.description, central, not central.teleports)


@dataclass(frozen=True)
class Design:
    city: City
    candidates: dict[str, Candidate]
    baseline: str
    cases: tuple[Point, ...]
    replications: int
    calls: int  # counted in each replication
    warm_up_calls: int  # served before those, and not counted
    seed: int
    recorded: bool  # the call file, a stretch for each replication, in place of drawn calls
    name: str = ""  # of the scenario
    base: Design | None = None  # if this is a variant: its runs then last as long as the base's
    pieces: int = 1  # replications take successive stretches of their draws, so many in turn
    faults: Faults = field(default_factory=Faults)  # but for a case's own loss and delay
    brokers: int = 1

    def __post_init__(self) -> None:
        _check_count("replications", self.replications, 1, MOST_REPLICATIONS)
        _check_count("calls", self.calls, 1, MOST_CALLS)
        _check_count("warm-up calls", self.warm_up_calls, 0, MOST_CALLS)
        _check_count(
            "runs", len(self.cases) * self.replications * len(self.candidates), 1, MOST_RUNS
        )
        if self.seed < 0:
            raise InputError(f"The seed must be 0 or more, not {self.seed}.")
        for case in self.cases:
            _check_count("units", case.units, 1, MOST_UNITS)
            if not 0 < case.load < math.inf:
                raise InputError(f"A load must be a number above 0, not {case.load:g}.")
            self.faults_at(case)  # which checks them
        if self.recorded:
            self._check_call_file()

    def _check_call_file(self) -> None:
        needed = self.warm_up_calls + self.replications * self.calls
        if self.city.call_seed is not None:
            which = quoted(self.name) if self.base else "This scenario"
            raise InputError(f"{which} has no call file, so it has no recorded calls.")
        if any(case.load != 1 for case in self.cases):
            raise InputError("Recorded calls come at their own rate, so the load must be 1.")
        if needed > len(self.city.calls) and not self._shares_clock:
            raise InputError(
                f"The warm-up and {self.replications} replications need {needed:,} calls, and the "
                f"call file has {len(self.city.calls):,}. Ask for fewer."
            )

    @property
    def trials(self) -> list[Trial]:
        """Every run. Neighbours in this order share their calls, and so most of their searches."""
        return [
            Trial(case, replication, policy)
            for case in self.cases
            for replication in range(self.replications)
            for policy in self.candidates
        ]

    @property
    def swarms(self) -> list[str]:
        """The policies that the agents run. The others have no network, and meet no faults."""
        return [name for name, it in self.candidates.items() if is_swarm(it.policy)]

    @property
    def has_faults(self) -> bool:
        return any(self.faults_at(case) != Faults() for case in self.cases)

    def faults_at(self, case: Point) -> Faults:
        if isinstance(case, SweepPoint):
            return self.faults
        return replace(self.faults, loss=case.loss, delay_ms=case.delay_ms)

    def run_for(self, trial: Trial) -> Trial:
        """One run of a central policy stands for it at every loss and delay."""
        if trial.policy in self.swarms:
            return trial
        return trial._replace(case=SweepPoint(*trial.case[:2]))

    def seed_of(self, replication: int) -> int:
        return self.seed * MOST_REPLICATIONS + replication

    @property
    def _shares_clock(self) -> bool:
        cities = self.city, (self.base or self).city
        ours, theirs = (city.region.timetable.origin_unix_s for city in cities)
        return self.base is not None and (ours == theirs or not self.recorded)

    def calls_of(self, case: Point, replication: int) -> Sequence[Call]:
        """A run's calls, the same for every policy and fleet. A load changes only their times."""
        count, seed = self.warm_up_calls + self.calls, self.seed_of(replication)
        source, calls = self.city.source, self.city.calls
        if not self.recorded:
            skipped = replication % self.pieces * self.calls
            theirs = (self.base or self).city.source
            drawn = theirs.draw(count=skipped + count, seed=seed, load=case.load)
            if not self.base:
                return drawn[skipped:]
            ours = variant_calls(source, theirs, count=skipped + count, seed=seed, load=case.load)
            return [call for call in ours if call.received_s >= drawn[skipped].received_s]
        if self.base and self._shares_clock and not _same_times(calls, self.base.city.calls):
            span = self.base.calls_of(case, replication)
            return [c for c in calls if span[0].received_s <= c.received_s <= span[-1].received_s]
        return calls[replication * self.calls :][:count]

    def split(self, case: Point, replication: int) -> tuple[Sequence[Call], Sequence[Call]]:
        """The calls of the warm-up, and those that are counted."""
        calls, start = self.calls_of(case, replication), self.warm_up_calls
        if self.base and self._shares_clock:
            theirs = self.base.calls_of(case, replication)
            if not _same_times(calls, theirs):
                start = sum(call.received_s < theirs[start].received_s for call in calls)
        if len(calls) <= start:
            raise InputError(f"A run of {quoted(self.name)} has no calls. Ask for more --calls.")
        return calls[:start], calls[start:]

    def city_for(self, case: Point) -> City:
        """The city at a case's size and load, so that policies know the rate of calls."""
        city = city_with(self.city, fleet_of_total(self.city, case.units))
        config = city.region.config

        def scaled(demand: DemandPoints) -> DemandPoints:
            rates = tuple(rate * case.load for rate in demand.calls_per_hour)
            return structs.replace(demand, calls_per_hour=rates)

        by_type = {name: scaled(demand) for name, demand in config.demand_by_type.items()}
        return city.with_config(demand=scaled(config.demand), demand_by_type=by_type)


def _same_times(ours: Sequence[Call], theirs: Sequence[Call]) -> bool:
    return [call.received_s for call in ours] == [call.received_s for call in theirs]


def with_posts_at_stations(city: City) -> City:
    return city.with_config(posts=tuple(sorted({place.vertex for place in all_stations(city)})))


def _check_count(what: str, count: int, least: int, most: int) -> None:
    if not least <= count <= most:
        raise InputError(f"The number of {what} must be from {least} to {most:,}, not {count:,}.")

"""The smallest fleet that meets a response target under a policy, found by simulation."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...core.calls import Call
from ...core.errors import InputError
from ...core.rules import ANY_AMBULANCE, Rules
from ...records.needs import requests_in
from ...records.run import CallRecord

_BATCHES = 10
_MOST_SIZES_AHEAD = 15


class Wait(NamedTuple):
    need: str
    from_s: float
    response_s: float  # infinite if no unit came


@dataclass(frozen=True)
class Target:
    share: float
    within_s: float
    priority: int | None = None  # None counts every call
    need: str | None = None  # None: a call's first unit, of whatever type

    def counts(self, call: Call) -> bool:
        return call.is_scored and self.priority in (None, call.priority)

    def is_met_by(self, trial: FleetTrial) -> bool:
        return trial.within_share >= self.share - 1e-12

    def check(self, calls: Sequence[Call]) -> None:
        if not any(map(self.counts, calls)):
            raise InputError(
                f"None of the calls has priority {self.priority}."
                if any(call.is_scored for call in calls)
                else "All of the calls are background work, which is not scored. Take more calls."
            )

    def is_for(self, rules: Rules, need: str) -> bool:
        """`ambulance` stands for every need that is met by units that transport."""
        is_any = self.need in (None, ANY_AMBULANCE)
        return rules.is_for_transport(need) if is_any else need == self.need

    def waits(self, records: Sequence[CallRecord], rules: Rules) -> list[Wait]:
        """The wait of each call that counts, or of each of its needs, unless cancelled first."""
        records = [entry for entry in records if self.counts(entry.call)]
        if self.need is None:
            spans = [("", c.call.received_s, c.arrived_s, c.cancelled_s) for c in records]
        else:
            requests = (request for entry in records for request in requests_in(entry, rules))
            spans = [
                (one.need, one.requested_s, one.arrived_s, one.withdrawn_s)
                for one in requests
                if self.is_for(rules, one.need)
            ]
        return [
            Wait(need, from_s, np.inf if arrived_s is None else arrived_s - from_s)
            for need, from_s, arrived_s, cancelled_s in spans
            if arrived_s is not None or cancelled_s is None
        ]


class FleetTrial(NamedTuple):
    units: int
    within_share: float
    margin: float | None  # half of the 95% interval of that share
    mean_response_s: float | None
    by_need: dict[str, dict[str, Any]] | None = None  # as in a run's summary
    relocations_per_unit_day: float | None = None


class Search(NamedTuple):
    policy: str
    smallest: int | None  # None if the largest fleet allowed misses the target
    trials: list[FleetTrial]  # by size


def judge(
    units: int, records: Sequence[CallRecord], target: Target, rules: Rules | None = None
) -> FleetTrial:
    """Score a run against the target. A call that was never reached counts as late."""
    responses_s = np.array([wait.response_s for wait in target.waits(records, rules or Rules())])
    if not len(responses_s):
        raise InputError("Every call that counts for the target was cancelled. Take more calls.")
    in_time, reached = responses_s <= target.within_s, np.isfinite(responses_s)
    margin = None
    if len(in_time) >= 5 * _BATCHES:
        # Late calls come in runs, so the spread is taken between stretches of the run.
        shares = [batch.mean() for batch in np.array_split(in_time, _BATCHES)]
        margin = float(stdtrit(_BATCHES - 1, 0.975) * np.std(shares, ddof=1) / _BATCHES**0.5)
    mean_s = float(responses_s[reached].mean()) if reached.any() else None
    return FleetTrial(units, float(in_time.mean()), margin, mean_s)


def smallest_size(is_enough: Callable[[int], bool], *, guess: int, most: int) -> int | None:
    """A size that is enough while one fewer is not, or None if even `most` is not enough.

    Steps from the guess double until the answer lies between two sizes, and then halve.
    """
    misses, meets = 0, most + 1
    size, steps = min(max(guess, 1), most), chain([1], (2**power for power in count()))
    while meets - misses > 1:
        if is_enough(size):
            meets = size
        else:
            misses = size
        if not misses:
            size = max(meets - next(steps), 1)
        elif meets > most:
            size = min(misses + next(steps), most)
        else:
            size = (misses + meets) // 2
    return meets if meets <= most else None


def smallest_fleet(
    policy: str, run: Callable[[int], FleetTrial], target: Target, *, guess: int, most: int
) -> Search:
    """The smallest size that meets the target, with the trials that found it."""
    trials = []

    def meets_target(size: int) -> bool:
        trials.append(run(size))
        return target.is_met_by(trials[-1])

    smallest = smallest_size(meets_target, guess=guess, most=most)
    return Search(policy, smallest, sorted(trials, key=lambda trial: trial.units))


def sizes_ahead(
    known: Mapping[int, FleetTrial], workers: int, target: Target, *, guess: int, most: int
) -> list[int]:
    """The size that the search needs next, and then those that it may need soonest after that."""
    sizes: dict[int, None] = {}
    futures = deque([{size: target.is_met_by(trial) for size, trial in known.items()}])
    while futures and len(sizes) < min(workers, _MOST_SIZES_AHEAD):
        assumed = futures.popleft()
        try:
            smallest_size(assumed.__getitem__, guess=guess, most=most)
        except KeyError as unknown:
            size = unknown.args[0]
            sizes[size] = None
            futures += [assumed | {size: is_enough} for is_enough in (True, False)]
    return list(sizes)

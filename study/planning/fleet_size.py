"""The smallest fleet that meets a response target under a policy, found by simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...core.calls import Call
from ...core.errors import InputError
from ...records.run import CallRecord

_BATCHES = 10


@dataclass(frozen=True)
class Target:
    share: float
    within_s: float
    priority: int | None = None  # None counts every call

    def counts(self, call: Call) -> bool:
        return self.priority in (None, call.priority)

    def check(self, calls: Sequence[Call]) -> None:
        if not any(map(self.counts, calls)):
            raise InputError(f"None of the calls has priority {self.priority}.")


class FleetTrial(NamedTuple):
    units: int
    within_share: float
    margin: float | None  # half of the 95% interval of that share
    mean_response_s: float | None


class Search(NamedTuple):
    policy: str
    smallest: int | None  # None if the largest fleet allowed misses the target
    trials: list[FleetTrial]  # by size


def judge(units: int, records: Sequence[CallRecord], target: Target) -> FleetTrial:
    """A call that was never reached counts as late."""
    responses_s = np.array(
        [
            np.inf if entry.arrived_s is None else entry.arrived_s - entry.call.received_s
            for entry in records
            if target.counts(entry.call)
        ]
    )
    in_time, reached = responses_s <= target.within_s, np.isfinite(responses_s)
    margin = None
    if len(in_time) >= 5 * _BATCHES:
        # Late calls come in runs, so the spread is taken between stretches of the run.
        shares = [batch.mean() for batch in np.array_split(in_time, _BATCHES)]
        margin = float(stdtrit(_BATCHES - 1, 0.975) * np.std(shares, ddof=1) / _BATCHES**0.5)
    mean_s = float(responses_s[reached].mean()) if reached.any() else None
    return FleetTrial(units, float(in_time.mean()), margin, mean_s)


def smallest_fleet(
    policy: str, run: Callable[[int], FleetTrial], target: Target, *, guess: int, most: int
) -> Search:
    """A size that meets the target while one unit fewer does not.

    Steps from the guess double until the target lies between two sizes, and then halve.
    """
    trials = []
    misses, meets = 0, most + 1
    size, step = min(max(guess, 1), most), 1
    while meets - misses > 1:
        trials.append(run(size))
        if trials[-1].within_share >= target.share - 1e-12:
            meets = size
        else:
            misses = size
        if not misses:
            size = max(meets - step, 1)
        elif meets > most:
            size = min(misses + step, most)
        else:
            size = (misses + meets) // 2
        step *= 2 if len(trials) > 1 else 1
    return Search(policy, meets if meets <= most else None, sorted(trials))

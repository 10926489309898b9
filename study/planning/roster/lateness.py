"""A model of how many calls are late in each hour, for any number of units on duty.

The busy units are Poisson, as in an infinite-server queue, and a call is late with a chance that
falls with the units left idle. That curve is fitted to the runs so far. A factor for each part of
the week takes up what it lacks: traffic, breaks, ends of shifts, and where the calls fall.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, gammaln, xlogy

from ....core.graph import Floats
from ....core.timetable import HOURS_PER_WEEK
from .week import Week

_LAG_SHARE = 0.6  # of a job's length: how far the load lags the calls
_PRIOR_LATE_CALLS = 30  # a part with fewer follows the whole week's factor more than its own


class Observation(NamedTuple):
    """One fleet's runs, for one target, by hour of the week."""

    units: Floats
    counted: Floats
    late: Floats


@dataclass(frozen=True, eq=False)
class Lateness:
    week: Week
    load: Floats  # the mean number of busy units, by hour
    curve: Floats
    factors: Floats  # by hour

    def share(self, units: ArrayLike) -> Floats:
        """`units` is by hour in its last dimension."""
        weights, idle = _idle_units(self.load, np.asarray(units))
        return np.asarray(self.factors * (weights * _late_chance(self.curve, idle)).sum(axis=0))

    def corrected(self, seen: Sequence[Observation], weights: Sequence[float]) -> Lateness:
        """A copy with factors that explain these runs, which may be of another policy."""
        week = self.week
        late = week.by_part(np.dot(weights, [each.late for each in seen]))
        expected = week.by_part(np.dot(weights, [o.counted * self.share(o.units) for o in seen]))
        overall = (late.sum() + 1) / (expected.sum() + 1)
        by_part = (late + _PRIOR_LATE_CALLS) / (expected + _PRIOR_LATE_CALLS / overall)
        return replace(self, factors=self.factors * by_part[week.part_of_hour])


def fit_lateness(
    week: Week, seen: Sequence[Observation], busy_units: float, job_s: float
) -> Lateness:
    hours = np.arange(HOURS_PER_WEEK)
    lagged_h = hours - _LAG_SHARE * job_s / 3600
    rates = np.interp(lagged_h, hours, week.calls_per_hour, period=HOURS_PER_WEEK)
    load = rates * busy_units / rates.mean()
    units, counted, late = map(np.array, zip(*seen, strict=True))
    weights, idle = _idle_units(load, units)

    def misfit(curve: Floats) -> float:
        chance = (weights * _late_chance(curve, idle)).sum(axis=0).clip(1e-9, 1 - 1e-9)
        likelihood = late * np.log(chance) + (counted - late) * np.log1p(-chance)
        return float(-likelihood.sum() / max(counted.sum(), 1))

    bounds = [(-12, 6), (-6, 8), (-1, 5), (-2, 3)]
    best = minimize(misfit, [-3, 2, 1, 0.5], bounds=bounds, options={"ftol": 1e-12, "gtol": 1e-8})
    return Lateness(week, load, best.x, np.ones(HOURS_PER_WEEK))


def _late_chance(curve: Floats, idle: Floats) -> Floats:
    """The chance of lateness, which falls by a power law from no idle unit down to a floor."""
    floor_share, highest = expit(curve[:2])
    scale, power = np.exp(curve[2:])
    return np.asarray(highest * (floor_share + (1 - floor_share) * (1 + idle / scale) ** -power))


def _idle_units(load: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Along a new first dimension, for each number of busy units: its chance, and those idle."""
    spread = 5 * np.sqrt(load) + 4
    busy = np.maximum(np.floor(load - spread), 0) + np.arange(2 * spread.max() + 1)[:, None]
    chances = np.exp(xlogy(busy, load) - load - gammaln(busy + 1))
    shape = (len(busy), *[1] * (units.ndim - 1), HOURS_PER_WEEK)
    return chances.reshape(shape), np.maximum(units - busy.reshape(shape), 0)

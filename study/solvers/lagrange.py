"""Shrinking a p-median problem by Lagrangian relaxation, before the solver sees it.

Give each demand point a price, and drop the rule that it be served exactly once. A site then earns
from every point that it would serve below that price, and the best p sites are plain to see. The
prices less those earnings bound the optimum from below, whatever the prices are. A site or a
pairing that would lift the bound past the best known plan is in no better plan, and is struck out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats
from .highs import Deadline
from .interchange import quick_median, total_cost

Mask = NDArray[np.bool_]

_ROOT_STEPS, _PROBE_STEPS = 400, 40
_PROBE_FAILURES = 12  # in a row, after which probing is not paying


class _Relaxed(NamedTuple):
    bound: float
    prices: Floats
    earnings: Floats  # by site
    picked: NDArray[np.intp]


class Reduction:
    """What remains possible for a plan better than `best`. Costs are finite and not negative."""

    def __init__(self, costs: Floats, p: int, *, best: list[int], fixed: list[int]) -> None:
        self._all_costs, self._p, self._fixed = costs, p, fixed
        self._whole_costs = bool((costs == np.rint(costs)).all())
        self.best, self.best_cost = best, total_cost(costs, best)
        self.bound = 0.0  # on the cost of a better plan
        self.sites = np.arange(len(costs))
        self.costs = costs  # the rows of `sites`
        self.is_open: Mask = np.isin(self.sites, fixed)
        self._prices = costs[best].min(axis=0)

    @property
    def cutoff(self) -> float:
        """No bound above this leaves room for a better plan."""
        rounding = 1e-11 * self.best_cost
        if self._whole_costs and self.best_cost < 1e13:
            return self.best_cost - 1 + min(rounding + 1e-6, 0.5)
        return self.best_cost - rounding

    @property
    def is_solved(self) -> bool:
        return self.bound > self.cutoff or self.best_cost == 0

    def run(self, deadline: Deadline, *, probe: bool) -> None:
        while not self.is_solved and deadline.left_s:
            before = self._undecided(), self.best_cost
            relaxed = self._ascend(self.is_open, _ROOT_STEPS, deadline, patience=12)
            self.bound, self._prices = max(self.bound, relaxed.bound), relaxed.prices
            self._try(relaxed.picked)
            self._strike_by_earnings()
            if probe and self._undecided() > 0.9 * before[0]:
                self._probe(deadline)
            if self._undecided() >= 0.9 * before[0] and self.best_cost == before[1]:
                break

    def possible_pairs(self) -> Mask:
        """Remaining sites by demand points: may the site serve the point in a better plan?"""
        relaxed = self._relax(self._prices, self.is_open)
        if_opened = self._bounds_if_changed(relaxed)
        if_opened[relaxed.picked] = relaxed.bound
        if_paired: Floats = if_opened[:, None] + np.maximum(self.costs - self._prices, 0)
        return if_paired <= self.cutoff

    def _undecided(self) -> int:
        return int((~self.is_open).sum())

    def _relax(self, prices: Floats, is_open: Mask) -> _Relaxed:
        earnings = prices.sum() - np.minimum(self.costs, prices).sum(axis=1)
        picked = np.argpartition(np.where(is_open, -np.inf, -earnings), self._p - 1)[: self._p]
        return _Relaxed(float(prices.sum() - earnings[picked].sum()), prices, earnings, picked)

    def _ascend(self, is_open: Mask, steps: int, deadline: Deadline, *, patience: int) -> _Relaxed:
        """Raise the bound by deflected subgradient steps."""
        best = now = self._relax(self._prices, is_open)
        direction = np.zeros_like(now.prices)
        pace, stalled = 1.0, 0
        for _ in range(steps):
            unserved = 1 - (self.costs[now.picked] < now.prices).sum(axis=0)
            if not unserved.any():
                self._offer(self.sites[now.picked].tolist())
                return now
            if best.bound > self.cutoff or pace < 1e-3 or not deadline.left_s:
                break
            direction = unserved + 0.7 * direction
            scaled = direction * self._scale
            step = (
                pace
                * (self.best_cost * 1.001 - now.bound)
                / max((scaled * direction).sum(), 1e-300)
            )
            now = self._relax(np.maximum(now.prices + step * scaled, 0), is_open)
            if now.bound > best.bound:
                best, stalled = now, 0
            elif (stalled := stalled + 1) == patience:
                pace, stalled = pace / 2, 0
        return best

    @property
    def _scale(self) -> Floats:
        return np.asarray(self._prices + self._prices.mean() * 0.1)

    def _offer(self, sites: list[int]) -> None:
        cost = total_cost(self._all_costs, sites)
        if cost < self.best_cost:
            self.best, self.best_cost = sorted(sites), cost

    def _try(self, picked: NDArray[np.intp]) -> None:
        """The relaxation's sites are often a few swaps from the optimum."""
        fixed = np.flatnonzero(self.is_open).tolist()
        rows = quick_median(self.costs, self._p, start=picked.tolist(), fixed=fixed)
        self._offer(self.sites[rows].tolist())

    def _bounds_if_changed(self, relaxed: _Relaxed) -> Floats:
        """By site, the bound if a picked one had to close or another had to open."""
        is_picked = np.zeros(len(self.sites), dtype=bool)
        is_picked[relaxed.picked] = True
        last_in = relaxed.earnings[is_picked & ~self.is_open].min(initial=np.inf)
        first_out = relaxed.earnings[~is_picked].max(initial=-np.inf)
        loss = np.where(is_picked, relaxed.earnings - first_out, last_in - relaxed.earnings)
        return np.asarray(relaxed.bound + loss)

    def _strike_by_earnings(self) -> None:
        relaxed = self._relax(self._prices, self.is_open)
        settled = self._bounds_if_changed(relaxed) > self.cutoff
        self.is_open[relaxed.picked] |= settled[relaxed.picked]
        self._keep(~settled | self.is_open)

    def _probe(self, deadline: Deadline) -> None:
        """Force each site open in turn, least promising first, and re-price to rule it out."""
        failures = 0
        relaxed = self._relax(self._prices, self.is_open)
        for site in self.sites[relaxed.earnings.argsort()]:
            if self.is_solved or self.is_open.sum() == self._p or len(self.sites) == self._p:
                break
            if failures == _PROBE_FAILURES or not deadline.left_s:
                break
            forced = self.sites == site
            if self.is_open[forced].all():
                continue
            probed = self._ascend(self.is_open | forced, _PROBE_STEPS, deadline, patience=5)
            if probed.bound > self.cutoff:
                self._keep(~forced)
                failures = 0
            else:
                self._try(probed.picked)
                failures += 1

    def _keep(self, kept: Mask) -> None:
        self.sites = self.sites[kept]
        self.costs = self.costs[kept]
        self.is_open = self.is_open[kept]

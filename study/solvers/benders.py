"""The p-median by Benders cuts, for problems with many more demand points than sites.

Whatever the radius r, a point costs at least r less the amounts by which open sites undercut r.
That is exact when r is the cost of its cheapest open site. The solver sees only the sites and one
cost for each group of nearby points, bounded by sums of such cuts. Cuts are added wherever its
answer is too hopeful, until it is not.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import csr_array, eye_array, hstack, vstack

from ...core.graph import Floats
from .highs import Deadline, SolverResult, minimise
from .interchange import quick_median, total_cost
from .lagrange import Mask

_SCALED_TOTAL = 1e5  # HiGHS's tolerances are absolute
_SLACK = 1e-7  # at that scale
_RELAXED_ROUNDS = 20
_NEIGHBOURS = 60  # plans a swap away are cut in advance, which saves whole rounds of the solver


def solve_by_cuts(
    costs: Floats,
    allowed: Mask,
    groups: NDArray[np.intp],
    is_open: Mask,
    p: int,
    deadline: Deadline,
) -> SolverResult:
    """`costs` are sites by points, prohibitive where not `allowed`. `groups` label the points."""
    if not allowed.any(axis=0).all():
        return SolverResult(None, np.inf, True)
    scale = _SCALED_TOTAL / (float(np.where(allowed, costs, 0).max(axis=0).sum()) or 1)
    costs, fixed = costs * scale, np.flatnonzero(is_open).tolist()
    master = _Master(costs, allowed, groups, is_open, p)
    opening, bound = np.full(len(costs), p / len(costs)), -np.inf
    for _ in range(_RELAXED_ROUNDS):
        if master.cut(opening) < bound * 1.0002:
            break
        outcome = master.solve(deadline, whole=False)
        if outcome.values is None or not outcome.finished:
            return SolverResult(None, max(bound, outcome.bound) / scale, outcome.finished)
        opening, bound = outcome.values, outcome.bound
    latest = best = quick_median(costs, p, start=(-opening).argsort()[:p].tolist(), fixed=fixed)
    finished = False
    while not finished and deadline.left_s:
        for plan in [latest, *_neighbours(costs, latest, fixed, deadline)]:
            master.cut(_as_opening(plan, costs))
        outcome = master.solve(deadline, whole=True)
        bound = max(bound, outcome.bound)
        if outcome.values is None:
            return SolverResult(_as_opening(best, costs), bound / scale, outcome.finished)
        latest, cuts = np.flatnonzero(outcome.values > 0.5).tolist(), master.cut_count
        master.cut(_as_opening(latest, costs))
        improved = quick_median(costs, p, start=latest, fixed=fixed)
        best = min(best, improved, key=lambda plan: total_cost(costs, plan))
        is_exact = outcome.finished and master.cut_count == cuts
        finished = is_exact or bound >= total_cost(costs, best) - _SLACK
    return SolverResult(_as_opening(best, costs), bound / scale, finished)


class _Master:
    def __init__(
        self, costs: Floats, allowed: Mask, groups: NDArray[np.intp], is_open: Mask, p: int
    ) -> None:
        self._costs = np.ascontiguousarray(costs.T)  # points by sites
        self._dearest = np.where(allowed, costs, 0).max(axis=0)
        self._is_open, self._p = is_open, p
        self._needs = csr_array(1.0 * _essential(allowed).T)
        labels = np.unique(groups, return_inverse=True)[1]
        self._members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        # A cut says: its group's cost + its savings @ the opening >= its floor.
        self._savings = csr_array((0, len(costs)), dtype=np.float64)
        self._floors, self._owners = np.zeros(0), np.zeros(0, dtype=np.intp)

    @property
    def cut_count(self) -> int:
        return len(self._floors)

    def cut(self, opening: Floats) -> float:
        """Make the model exact for how far each site is open, and return that cost."""
        used = opening > 0
        order = self._costs[:, used].argsort(axis=1)
        rank = (opening[used][order[:, :-1]].cumsum(axis=1) < 1 - 1e-7).sum(axis=1)
        points = np.arange(len(rank))
        radii = np.minimum(self._costs[:, used][points, order[points, rank]], self._dearest)
        savings = self._members @ np.maximum(radii[:, None] - self._costs, 0)
        floors = self._members @ radii
        true, modelled = floors - savings @ opening, np.zeros(len(floors))
        np.maximum.at(modelled, self._owners, self._floors - self._savings @ opening)
        short = np.flatnonzero(true > modelled + _SLACK)
        self._savings = vstack([self._savings, csr_array(savings[short])], format="csr")
        self._floors = np.concatenate([self._floors, floors[short]])
        self._owners = np.concatenate([self._owners, short])
        return float(true.sum())

    def solve(self, deadline: Deadline, *, whole: bool) -> SolverResult:
        """The values are those of the sites alone."""
        site_count, group_count = len(self._is_open), self._members.shape[0]
        is_site = np.arange(site_count + group_count) < site_count
        cuts = hstack([self._savings, eye_array(group_count, format="csr")[self._owners]])
        needs = hstack([self._needs, csr_array((self._needs.shape[0], group_count))])
        outcome = minimise(
            np.where(is_site, 0.0, 1.0),
            [
                LinearConstraint(csr_array(cuts), lb=self._floors),
                LinearConstraint(csr_array(needs), lb=1),
                LinearConstraint(is_site, self._p, self._p),
            ],
            Bounds(np.pad(self._is_open, (0, group_count)), np.where(is_site, 1, np.inf)),
            integers=site_count * whole,
            deadline=deadline,
            lean=True,
        )
        return outcome._replace(values=None if outcome.values is None else outcome.values[is_site])


def _essential(allowed: Mask) -> Mask:
    """The columns such that a plan with an allowed site in each has one in all the others too."""
    waiting = np.argsort(allowed.sum(axis=0), kind="stable")
    kept = []
    while len(waiting):
        kept.append(waiting[0])
        waiting = waiting[~allowed[np.ix_(allowed[:, waiting[0]], waiting)].all(axis=0)]
    return allowed[:, kept]


def _neighbours(
    costs: Floats, plan: list[int], fixed: Sequence[int], deadline: Deadline
) -> list[list[int]]:
    """The cheapest plans that differ in one site."""
    swaps = []
    outsiders = np.setdiff1d(np.arange(len(costs)), plan).tolist()
    for leaves in (site for site in plan if site not in fixed and deadline.left_s):
        rest = [site for site in plan if site != leaves]
        totals = np.minimum(costs, costs[rest].min(axis=0, initial=np.inf)).sum(axis=1)
        swaps += [(totals[enters], [*rest, enters]) for enters in outsiders]
    return [sites for _, sites in heapq.nsmallest(_NEIGHBOURS, swaps)]


def _as_opening(plan: list[int], costs: Floats) -> Floats:
    return np.isin(np.arange(len(costs)), plan).astype(np.float64)

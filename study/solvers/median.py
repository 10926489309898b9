"""The exact p-median: a heuristic plan, a Lagrangian reduction, and HiGHS for what is left."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import coo_array

from ...core.errors import InputError
from ...core.graph import Floats
from .benders import solve_by_cuts
from .highs import NO_DEADLINE, Deadline, Solution, SolverResult, minimise
from .interchange import quick_median, total_cost
from .lagrange import Mask, Reduction

_POINTS_PER_SITE_FOR_CUTS = 3


def p_median(costs: ArrayLike, p: int) -> list[int]:
    """The `p` rows of a matrix of sites by demand points that serve all points at least cost.

    Each point is served by its cheapest chosen site. An infinite cost forbids that pairing.
    """
    try:
        matrix, count = np.asarray(costs, dtype=np.float64), operator.index(p)
    except (TypeError, ValueError) as error:
        raise InputError("Give a matrix of numbers and a whole number of sites.") from error
    if matrix.ndim != 2 or not (matrix > -np.inf).all():
        raise InputError("The costs must be a matrix of numbers, with a row for each site.")
    if not 1 <= count <= len(matrix):
        raise InputError(f"p must be from 1 to the number of sites, {len(matrix)}, not {count}.")
    solution = solve_median(matrix, count)
    if solution.value == np.inf:
        raise InputError(f"No choice of {count} of the sites serves every point at a finite cost.")
    return solution.sites


def solve_median(
    costs: Floats,
    p: int,
    *,
    fixed: Sequence[int] = (),
    start: Sequence[int] = (),
    deadline: Deadline = NO_DEADLINE,
) -> Solution:
    """The best plan found by the deadline. Its value is infinite if it needs a forbidden pairing.

    The plan is never worse than `start`.
    """
    allowed = np.isfinite(costs)
    least = costs.min(axis=0)
    least[~allowed.any(axis=0)] = 0
    extra = np.where(allowed, costs - least, 0)
    extra[~allowed] = extra.max(axis=0).sum() + 1  # dearer than any plan of allowed pairings
    first = quick_median(extra, p, start=start, fixed=fixed)
    reduction = Reduction(extra, p, best=first, fixed=list(fixed))
    # Radii take a variable for each distinct cost of each point, which is few only for cover.
    is_graded = bool(((extra > 0) & (extra < extra.max(axis=0))).any())
    by_cuts = is_graded and costs.shape[1] >= _POINTS_PER_SITE_FOR_CUTS * len(costs)
    reduction.run(deadline.share(0.6), probe=not by_cuts)
    best, bound, proven = reduction.best, reduction.bound, reduction.is_solved
    if not proven:
        pairs, is_open = allowed[reduction.sites], reduction.is_open
        if by_cuts:
            nearest = extra.argmin(axis=0)
            outcome = solve_by_cuts(reduction.costs, pairs, nearest, is_open, p, deadline)
        else:
            pairs &= reduction.possible_pairs()
            outcome = _solve_by_radii(reduction.costs, pairs, is_open, p, deadline)
        if outcome.values is not None:
            found = reduction.sites[outcome.values[: len(pairs)] > 0.5].tolist()
            best = min(best, found, key=lambda sites: total_cost(extra, sites))
        bound, proven = max(bound, outcome.bound), outcome.finished
    value = total_cost(costs, best)
    return Solution(best, value, value if proven else min(value, bound + float(least.sum())))


def _solve_by_radii(
    costs: Floats, pairs: Mask, is_open: Mask, p: int, deadline: Deadline
) -> SolverResult:
    """Elloumi's formulation, which has a variable for each distinct cost of a point.

    That variable is 1 if no open site serves the point at that cost or less, and then the point
    pays the step to its next cost. It is at least the variable before it, less the open sites at
    this cost. A point's last cost has no variable, so some site must serve it by then.
    """
    site_count = len(costs)
    pairs = pairs & (costs <= costs[is_open].min(axis=0, initial=np.inf))
    if not pairs.any(axis=0).all():
        return SolverResult(None, np.inf, True)
    sites, points = np.nonzero(pairs)
    order = np.lexsort((costs[sites, points], points))
    sites, points = sites[order], points[order]
    sorted_costs = costs[sites, points]
    begins_point = np.diff(points, prepend=-1) > 0
    begins_level = begins_point | (np.diff(sorted_costs, prepend=0) > 0)
    level_costs, is_first = sorted_costs[begins_level], begins_point[begins_level]
    inner = np.flatnonzero(~is_first[1:])  # the levels that another of the same point follows
    beyond = site_count + np.arange(len(inner))
    rows = np.concatenate([begins_level.cumsum() - 1, inner, inner + 1])
    columns = np.concatenate([sites, beyond, beyond])
    signs = np.repeat([1.0, -1.0], [len(sites) + len(inner), len(inner)])
    objective = np.concatenate([np.zeros(site_count), np.diff(level_costs)[inner]])
    chain = coo_array((signs, (rows, columns)), shape=(len(level_costs), len(objective)))
    is_site = np.arange(len(objective)) < site_count
    outcome = minimise(
        objective,
        [LinearConstraint(chain.tocsr(), lb=is_first), LinearConstraint(is_site, p, p)],
        Bounds(np.pad(is_open, (0, len(inner))), 1),
        integers=site_count,
        deadline=deadline,
    )
    return outcome._replace(bound=outcome.bound + float(level_costs[is_first].sum()))

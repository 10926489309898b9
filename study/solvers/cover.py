"""Covering models. `reaches` is sites by demand points: does the site get there in time?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import block_array, csr_array, diags_array, eye_array, kron

from ...core.graph import Floats
from .highs import NO_DEADLINE, Deadline, Solution, minimise
from .lagrange import Mask
from .median import solve_median

_NEGLIGIBLE_CHANCE = 1e-9


def fewest_sites(
    reaches: Mask, *, fixed: Sequence[int] = (), deadline: Deadline = NO_DEADLINE
) -> Solution:
    """Set cover (Toregas): the fewest sites that reach every point. Some site must reach each."""
    if not reaches.any(axis=0).all():
        raise ValueError("a point is out of every site's reach")
    is_fixed = np.isin(np.arange(len(reaches)), fixed)
    needs = _merge_alike(reaches[:, ~reaches[is_fixed].any(axis=0)])[0]
    if not needs.size:
        return Solution(sorted(fixed), len(fixed), len(fixed))
    sites, missed = list(fixed), needs
    while missed.size:
        sites.append(int(missed.sum(axis=1).argmax()))
        missed = missed[:, ~missed[sites[-1]]]
    outcome = minimise(
        np.ones(len(needs)),
        [LinearConstraint(csr_array(1.0 * needs.T), lb=1)],
        Bounds(is_fixed, 1),
        integers=len(needs),
        deadline=deadline,
    )
    if outcome.values is not None:
        sites = min(np.flatnonzero(outcome.values > 0.5).tolist(), sites, key=len)
    return Solution(sorted(sites), len(sites), math.ceil(max(outcome.bound, len(fixed) + 1) - 1e-6))


def maximal_cover(
    reaches: Mask,
    weights: Floats,
    p: int,
    *,
    required: Mask | None = None,
    fixed: Sequence[int] = (),
    start: Sequence[int] = (),
    deadline: Deadline = NO_DEADLINE,
) -> Solution:
    """MCLP (Church and ReVelle): the `p` sites that reach the most weight.

    It is the p-median in which a point out of reach costs its weight. `required` is a second
    matrix like `reaches`, all of whose points must be reached.
    """
    patterns, merged = _merge_alike(reaches, weights)
    costs = np.where(patterns, 0.0, merged)
    if required is not None:
        costs = np.hstack([costs, np.where(_merge_alike(required)[0], 0.0, np.inf)])
    sites, missed, bound = solve_median(costs, p, fixed=fixed, start=start, deadline=deadline)
    return Solution(sites, float(merged.sum()) - missed, float(merged.sum()) - bound)


class Staffing(NamedTuple):
    solution: Solution
    units: list[int]  # at each of the solution's sites


def expected_weight(reaches: Mask, weights: Floats, units: Floats, busy_share: float) -> float:
    """The weight that a free unit reaches, if each is busy independently of the others."""
    return float(weights @ (1 - busy_share ** (units @ reaches)))


def expected_cover(
    reaches: Mask,
    weights: Floats,
    *,
    units: int,
    busy_share: float,
    start: Sequence[int],
    required: Mask | None = None,
    fixed: Sequence[int] = (),
    deadline: Deadline = NO_DEADLINE,
) -> Staffing:
    """MEXCLP (Daskin): units placed for the most `expected_weight`, several to a site if need be.

    `start` is a choice that holds `fixed` and reaches all of `required`, and no plan has more sites
    than it. Every site but a fixed one gets a unit.
    """
    reaches, weights = _merge_alike(reaches, weights)
    site_count, point_count = reaches.shape
    is_fixed = np.isin(np.arange(site_count), fixed)
    needs = _merge_alike(required)[0] if required is not None else reaches[:, :0]
    gains = (1 - busy_share) * busy_share ** np.arange(units)  # of a first unit, a second...
    gains = gains[gains > _NEGLIGIBLE_CHANCE]
    levels = point_count * len(gains)
    sites, all_sites = eye_array(site_count), csr_array(np.ones((1, site_count)))
    # Variables: the units at each site, whether it is open, and whether a point has a k-th unit.
    rows = [
        ([all_sites, None, None], units, units),
        ([None, all_sites, None], 0, len(start)),
        ([sites, -units * sites, None], -np.inf, 0),
        ([sites, -diags_array(1.0 * ~is_fixed), None], 0, np.inf),
        ([None, csr_array(1.0 * needs.T), None], 1, np.inf),
        (
            [
                csr_array(1.0 * reaches.T),
                None,
                -kron(eye_array(point_count), np.ones((1, len(gains)))),
            ],
            0,
            np.inf,
        ),
    ]
    heights = [1, 1, site_count, site_count, needs.shape[1], point_count]
    blocks, lower, upper = zip(*rows, strict=True)
    outcome = minimise(
        np.concatenate([np.zeros(2 * site_count), -np.outer(weights, gains).ravel()]),
        [
            LinearConstraint(
                block_array(blocks, format="csr"),
                np.repeat(lower, heights),
                np.repeat(upper, heights),
            )
        ],
        Bounds(
            np.concatenate([np.zeros(site_count), is_fixed, np.zeros(levels)]),
            np.concatenate([np.full(site_count, units), np.ones(site_count + levels)]),
        ),
        integers=2 * site_count,
        deadline=deadline,
    )
    plans = [_staff_greedily(reaches, weights, start, is_fixed, units, busy_share)]
    if outcome.values is not None:
        plans.append(np.rint(outcome.values[:site_count]))
    best = max(plans, key=lambda plan: expected_weight(reaches, weights, plan, busy_share))
    value = expected_weight(reaches, weights, best, busy_share)
    bound = value if outcome.finished else max(value, min(-outcome.bound, float(weights.sum())))
    chosen = np.flatnonzero((best > 0) | is_fixed)
    return Staffing(Solution(chosen.tolist(), value, bound), best[chosen].astype(int).tolist())


def _staff_greedily(
    reaches: Mask,
    weights: Floats,
    sites: Sequence[int],
    is_fixed: Mask,
    units: int,
    busy_share: float,
) -> Floats:
    plan = np.zeros(len(reaches))
    plan[list(sites)] = ~is_fixed[list(sites)]
    for _ in range(units - int(plan.sum())):
        gains = reaches[list(sites)] @ (weights * busy_share ** (plan @ reaches))
        plan[sites[int(gains.argmax())]] += 1
    return plan


def _merge_alike(reaches: Mask, weights: Floats | None = None) -> tuple[Mask, Floats]:
    """Points that the same sites reach are one point, with their weights added up."""
    packed = np.packbits(reaches, axis=0)
    _, first, group = np.unique(packed, axis=1, return_index=True, return_inverse=True)
    return reaches[:, first], np.bincount(group.ravel(), weights, len(first)).astype(np.float64)

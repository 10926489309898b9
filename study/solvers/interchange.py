"""A good p-median solution, quickly: greedy additions, then swaps (Teitz and Bart, Whitaker)."""

from __future__ import annotations

import heapq
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...core.graph import Floats

_BLOCK_CELLS = 60_000  # sites are tried a block at a time, sized to stay in the CPU's cache


def quick_median(
    costs: ArrayLike, p: int, *, start: Sequence[int] = (), fixed: Sequence[int] = ()
) -> list[int]:
    """`p` distinct rows of finite costs (sites by demand points) that no single swap improves.

    The search begins from `start`, filled up greedily, and never drops a site of `fixed`.
    """
    matrix = np.asarray(costs, dtype=np.float64)
    chosen = list(dict.fromkeys([*fixed, *start]))[:p]
    _add_greedily(matrix, chosen, min(p, len(matrix)))
    _swap_until_stable(matrix, chosen, kept=len(set(fixed)))
    return sorted(chosen)


def total_cost(costs: Floats, sites: Sequence[int]) -> float:
    """Each demand point is served by its cheapest of the sites."""
    return float(costs[list(sites)].min(axis=0).sum())


def _add_greedily(costs: Floats, chosen: list[int], p: int) -> None:
    if len(chosen) >= p:
        return
    best = costs[chosen].min(axis=0) if chosen else costs.max(axis=0)
    # A site's gain only shrinks as others open, so an old gain is a bound on its present one.
    queue = [(-np.inf, site) for site in range(len(costs)) if site not in chosen]
    while len(chosen) < p:
        site = heapq.heappop(queue)[1]
        entry = (-float(np.maximum(best - costs[site], 0).sum()), site)
        if queue and entry > queue[0]:
            heapq.heappush(queue, entry)
        else:
            chosen.append(site)
            best = np.minimum(best, costs[site])


def _swap_until_stable(costs: Floats, chosen: list[int], *, kept: int) -> None:
    """The first `kept` sites stay."""
    site_count, point_count = costs.shape
    if kept >= len(chosen) or len(chosen) == site_count or not point_count:
        return
    step = max(8, _BLOCK_CELLS // point_count)
    worst = costs.max(axis=0)
    first, tried = 0, 0
    while tried < site_count:
        if not tried:
            rows = np.vstack([costs[chosen], worst])
            owner = rows.argmin(axis=0)
            best, second = np.partition(rows, 1, axis=0)[:2]
        block = costs[first : first + step]
        gain = np.maximum(best - block, 0).sum(axis=1)
        setback = np.clip(block, best, second) - best
        loss = np.array([np.bincount(owner, row, len(chosen)) for row in setback])
        saving = gain[:, None] - loss[:, kept:]
        enters, leaves = divmod(int(saving.argmax()), saving.shape[1])
        if saving[enters, leaves] > 1e-12 * np.abs(best).sum():
            chosen[kept + leaves] = first + enters
            tried = 0
        else:
            tried += len(block)
        first = first + step if first + step < site_count else 0

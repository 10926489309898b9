"""The teleporting p-median fleet: a yardstick that no real fleet could follow.

Whenever their number changes, the idle units appear at once at the posts that give the least mean
drive. Those posts come from a swap heuristic, so the yardstick is near the limit and not a bound.
"""

from __future__ import annotations

import numpy as np

from ..solvers.interchange import quick_median, total_cost
from .base import Unit, View
from .terrain import Terrain, per_terrain

_RANDOM_STARTS = 2
_NEARBY_SITES = 30


def p_median_posts(view: View) -> dict[Unit, int]:
    return view.fill(medians(view.terrain, len(view.idle)))


@per_terrain
def medians(terrain: Terrain, count: int) -> list[int]:
    """Swap among the demand points first, and then among the best sites for each cell."""
    times_s, shares = terrain.site_zone_s, terrain.shares
    candidates = np.unique(times_s.argmin(axis=0))
    costs, random = times_s[candidates] * shares, np.random.default_rng(count)
    starts = [random.permutation(len(costs))[:count].tolist() for _ in range(_RANDOM_STARTS)]
    tries = [quick_median(costs, count), *(quick_median(costs, count, start=s) for s in starts)]
    rows = candidates[min(tries, key=lambda chosen: total_cost(costs, chosen))]
    while True:
        owners = times_s[rows].argmin(axis=0)
        cells = (owners == np.arange(len(rows))[:, None]) * shares.astype(np.float32)
        best = np.argsort(cells @ times_s.T, axis=1, kind="stable")[:, :_NEARBY_SITES]
        candidates = np.union1d(rows, best)
        start = candidates.searchsorted(rows).tolist()
        previous = rows
        rows = candidates[quick_median(times_s[candidates] * shares, count, start=start)]
        if np.array_equal(rows, previous):
            posts: list[int] = np.resize(terrain.sites[rows], count).tolist()
            return posts

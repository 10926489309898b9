"""The posts among which units choose when they may wait anywhere.

Demand is condensed to about 50 points for each unit. A *patch* is the points nearest by road to one
of them, and has from half to six times a unit's share of the points. Each post is the vertex with
the least mean drive to the demand of some patch. Small patches give the posts that suit a full
fleet, and large ones those that suit a few idle units. Where there are too many posts, those that
the most patches chose are kept. On a very small map, every allowed vertex is a post.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from .graph import Floats, Ints, RoadGraph
from .kernel.balls import BallCache
from .kernel.constants import TO_TARGETS
from .kernel.posts import best_centre, reach_of_targets
from .routing import RoadRouter

POSTS_PER_UNIT = 12
_PATCH_SIZES = (0.5, 2.0, 1.0, 3.2, 6.0)  # in units' shares of the demand points
_PATCHES_PER_POST = 2
# In a large city, neighbouring demand points are joined until there are so few.
_POINTS_PER_UNIT, _LEAST_POINTS = 13, 1600
_REACH_OF_RADIUS = 1.25
_LEAST_REACH_MS = 60_000
_CACHE_BYTES = 64 * 2**20


def shortlist(graph: RoadGraph, points: Ints, shares: Floats, units: int) -> list[int]:
    """Up to `POSTS_PER_UNIT` vertices for each unit, none of them where no vehicle may wait.

    The work grows in proportion to the city. It uses whole numbers, so all machines agree.
    """
    is_allowed, count = graph.allows_waiting, POSTS_PER_UNIT * units
    if is_allowed.sum() <= count:
        return np.flatnonzero(is_allowed).tolist()
    step = -(-len(points) // max(_POINTS_PER_UNIT * units, _LEAST_POINTS))
    shares = np.add.reduceat(shares, np.arange(0, len(points), step))
    points = points[::step][shares > 0]
    shares = shares[shares > 0]
    weights = np.ceil(shares / shares.max() * 0xFFFF).astype(np.int64)
    target_at = np.zeros(graph.vertex_count, dtype=np.int32)
    target_at[points] = np.arange(1, len(points) + 1)
    searcher = RoadRouter(graph, BallCache(_CACHE_BYTES)).searcher
    searcher.target_at = target_at.data
    votes: Counter[int] = Counter()
    patches = _PATCHES_PER_POST * count
    for number in range(patches):
        size = _PATCH_SIZES[number % len(_PATCH_SIZES)] * len(points) / units
        size = max(round(size), 1)
        seed = int(points[number * len(points) // patches])
        radius_ms = reach_of_targets(searcher, seed, size)
        patch = np.asarray(searcher.ball(TO_TARGETS, seed, radius_ms).pairs)[: 2 * size : 2]
        reach_ms = max(int(_REACH_OF_RADIUS * radius_ms), _LEAST_REACH_MS)
        centre = best_centre(
            searcher,
            points[patch].tolist(),
            weights[patch].tolist(),
            reach_ms,
            is_allowed.view(np.uint8).data,
        )
        votes[centre] += 1
    del votes[-1]
    return sorted(sorted(scattered(votes), key=votes.__getitem__, reverse=True)[:count])


def scattered(vertices: Iterable[int]) -> list[int]:
    """In a fixed order that favours no part of the map."""
    return sorted(vertices, key=lambda vertex: vertex * 2_654_435_761 % 2**32)

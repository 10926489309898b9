"""K-Medoid: Meinzer's Algorithm 3, with the vertex nearest to a cluster's mean as its medoid.

The thesis draws calls evenly over the vertices, and so counts each vertex once. Here each counts
by its demand. It does not say where the iteration starts; this keeps the best of several starts.
It also prints argmax where it means argmin.
"""

from __future__ import annotations

import numpy as np

from .base import Unit, View
from .lloyd import plane_of
from .terrain import Terrain, per_terrain

_STARTS = 10
_MOST_ITERATIONS = 100  # snapping to vertices can make the iteration cycle


def k_medoid(view: View) -> dict[Unit, int]:
    """Match the k idle units to the k medoids."""
    return view.fill(medoids(view.terrain, len(view.idle)))


@per_terrain
def medoids(terrain: Terrain, count: int) -> list[int]:
    random = np.random.default_rng(count)
    tries = [_cluster(terrain, _spread(terrain, count, random)) for _ in range(_STARTS)]
    return min(tries, key=terrain.mean_drive_s)


def _spread(terrain: Terrain, count: int, random: np.random.Generator) -> list[int]:
    """Starting medoids that tend to be far apart, as in k-means++."""
    points_m = terrain.points_m[terrain.zones]
    squared_m2 = np.full(len(points_m), 1e18)
    chosen = []
    for _ in range(count):
        odds = terrain.shares * (squared_m2 + 1)
        chosen.append(random.choice(len(odds), p=odds / odds.sum()))
        squared_m2 = np.minimum(squared_m2, ((points_m - points_m[chosen[-1]]) ** 2).sum(axis=1))
    return terrain.nearest_sites(points_m[chosen])


def _cluster(terrain: Terrain, posts: list[int]) -> list[int]:
    plane = plane_of(terrain)
    for _ in range(_MOST_ITERATIONS):
        previous, posts_m = posts, terrain.points_m[posts]
        posts = terrain.nearest_sites(plane.centroids(posts_m, plane.owners(posts_m)))
        if posts == previous:
            break
    by_road = terrain.to_zones_s(posts).argmin(axis=0)  # the refinement step
    return terrain.nearest_sites(plane.centroids(terrain.points_m[posts], by_road))

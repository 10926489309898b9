"""Euclidean Lloyd redeployment: DARM, Algorithm 3 of Billhardt et al.

Demand points stand in for the paper's grid cells.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats
from .base import Unit, View
from .terrain import Terrain, per_terrain

MOST_ITERATIONS = 50
THRESHOLD_M = 300.0  # the paper's U

Owners = NDArray[np.intp]


def lloyd(view: View) -> dict[Unit, int]:
    """From where the idle units are, move each to the centre of mass of its cell, repeatedly."""
    terrain, idle = view.terrain, view.idle
    points_m = terrain.points_m
    starts_m = points_m[[view.vertex(unit) for unit in idle]]
    centres_m = plane_of(terrain).settle(starts_m)
    shifts_m = np.hypot(*(centres_m - points_m[[unit.destination for unit in idle]]).T)
    return {
        unit: post
        for unit, post, shift_m in zip(
            idle, terrain.nearest_sites(centres_m), shifts_m, strict=True
        )
        if shift_m > THRESHOLD_M or not terrain.allows_post(unit.destination)
    }


class Plane:
    """Weighted points with straight lines between them."""

    def __init__(self, points_m: Floats, weights: Floats) -> None:
        self.points_m = points_m
        self._weights = weights
        self._moments = np.ascontiguousarray(points_m.T * weights)

    def owners(self, centres_m: Floats) -> Owners:
        """The nearest centre to each point."""
        closeness = self.points_m @ centres_m.T
        closeness -= (centres_m**2).sum(axis=1) / 2
        owners: Owners = closeness.argmax(axis=1)
        return owners

    def centroids(self, centres_m: Floats, owners: Owners) -> Floats:
        """The weighted mean of each centre's points, or the centre itself if they weigh nothing."""
        count = len(centres_m)
        mass = np.bincount(owners, self._weights, count)[:, None]
        moments = np.array([np.bincount(owners, axis, count) for axis in self._moments]).T
        moved_m: Floats = np.divide(moments, mass, out=centres_m.copy(), where=mass > 0)
        return moved_m

    def settle(self, centres_m: Floats) -> Floats:
        for _ in range(MOST_ITERATIONS):
            previous_m, centres_m = centres_m, self.centroids(centres_m, self.owners(centres_m))
            if (previous_m == centres_m).all():
                break
        return centres_m


@per_terrain
def plane_of(terrain: Terrain) -> Plane:
    return Plane(terrain.points_m[terrain.zones], terrain.shares)

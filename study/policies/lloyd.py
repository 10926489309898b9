"""Euclidean Lloyd redeployment: Madrid's DARM (Algorithm 3).

Demand points stand in for the paper's grid cells.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from ...core.graph import Floats
from .base import Unit, View

MOST_ITERATIONS = 50
THRESHOLD_M = 300.0  # the paper's U


def lloyd(view: View) -> dict[Unit, int]:
    """From where the idle units are, move each to the centre of mass of its cell, repeatedly."""
    terrain, idle = view.terrain, view.idle
    points_m = terrain.points_m
    starts_m = points_m[[view.vertex(unit) for unit in idle]]
    centres_m = settle(starts_m, points_m[terrain.zones], terrain.shares, MOST_ITERATIONS)
    shifts_m = np.hypot(*(centres_m - points_m[[unit.destination for unit in idle]]).T)
    return {
        unit: post
        for unit, post, shift_m in zip(
            idle, terrain.nearest_sites(centres_m), shifts_m, strict=True
        )
        if shift_m > THRESHOLD_M or not terrain.allows_post(unit.destination)
    }


def settle(centres_m: Floats, points_m: Floats, weights: Floats, iterations: int) -> Floats:
    """Lloyd's iteration on the plane. A centre with an empty cell stays where it is."""
    owners = None
    for _ in range(iterations):
        previous, owners = owners, vq(points_m, centres_m, check_finite=False)[0]
        if previous is not None and (previous == owners).all():
            break
        centres_m = centroids(centres_m, owners, points_m, weights)
    return centres_m


def centroids(
    centres_m: Floats, owners: NDArray[np.integer], points_m: Floats, weights: Floats
) -> Floats:
    """The weighted mean of each centre's points, or the centre itself if they weigh nothing."""
    moved_m, count = centres_m.copy(), len(centres_m)
    mass = np.bincount(owners, weights, count)
    for axis in (0, 1):
        moment = np.bincount(owners, weights * points_m[:, axis], count)
        np.divide(moment, mass, out=moved_m[:, axis], where=mass > 0)
    return moved_m

"""Condensing demand on every vertex to the few points that units score their posts against."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .graph import Floats, RoadGraph
from .region import POINTS_PER_UNIT, DemandPoints

MIN_POINTS = 300

_Labels = NDArray[np.intp]


def point_count(fleet_size: int) -> int:
    return max(POINTS_PER_UNIT * fleet_size, MIN_POINTS)


def condense(
    graph: RoadGraph, weights: Floats, calls_per_hour: Sequence[float], *, count: int
) -> DemandPoints:
    """At most `count` vertices that stand for `weights`, which is periods by vertices.

    Each takes the demand of a patch of the map. Patches are smaller where demand is dense.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    vertices = np.flatnonzero(shares.any(axis=0))
    shares = shares[:, vertices]
    mass = shares.mean(axis=0)
    points_m = graph.project_m(graph.lat[vertices], graph.lon[vertices])
    few = len(vertices) <= count
    patch = np.arange(len(vertices)) if few else _cut_into_patches(points_m, mass, count)
    chosen = vertices[_representatives(points_m, mass, patch)]
    order = np.argsort(chosen)
    return DemandPoints(
        vertices=tuple(chosen[order].tolist()),
        shares=tuple(tuple(np.bincount(patch, row)[order].tolist()) for row in shares),
        calls_per_hour=tuple(float(rate) for rate in calls_per_hour),
    )


def _offsets_m(points_m: Floats, mass: Floats, patch: _Labels) -> Floats:
    """From each point's weighted patch centre to the point."""
    moments = np.stack([np.bincount(patch, mass * axis) for axis in points_m.T], axis=1)
    centres_m: Floats = moments / np.bincount(patch, mass)[:, None]
    return points_m - centres_m[patch]


def _cut_into_patches(points_m: Floats, mass: Floats, count: int) -> _Labels:
    """Keep halving, across their long axis, the patches that displace the most demand."""
    patch = np.zeros(len(mass), dtype=np.intp)
    while (patches := int(patch.max()) + 1) < count:
        east, north = _offsets_m(points_m, mass, patch).T
        long_axis = 0.5 * np.arctan2(
            np.bincount(patch, 2 * mass * east * north),
            np.bincount(patch, mass * (east**2 - north**2)),
        )
        beyond = east * np.cos(long_axis)[patch] + north * np.sin(long_axis)[patch] > 0
        moving = np.bincount(patch, beyond)
        divisible = np.flatnonzero((moving > 0) & (moving < np.bincount(patch)))
        if not len(divisible):
            break
        displaced = np.bincount(patch, mass * np.hypot(east, north))[divisible]
        worst = divisible[np.argsort(-displaced, kind="stable")]
        worst = worst[: min(patches // 5 + 1, count - patches)]
        other_half = np.arange(patches)
        other_half[worst] = patches + np.arange(len(worst))
        patch = np.where(beyond, other_half[patch], patch)
    return patch


def _representatives(points_m: Floats, mass: Floats, patch: _Labels) -> _Labels:
    """For each patch, the index of a point near its centre.

    Points with much demand are preferred, so that a motorway does not stand for the homes by it.
    """
    distance_m = np.hypot(*_offsets_m(points_m, mass, patch).T)
    radius_m = np.bincount(patch, mass * distance_m) / np.bincount(patch, mass)
    heaviest = np.zeros(len(radius_m))
    np.maximum.at(heaviest, patch, mass)
    misfit_m = distance_m + radius_m[patch] * (1 - mass / heaviest[patch]) / 2
    order = np.lexsort((misfit_m, patch))
    return order[np.searchsorted(patch[order], np.arange(len(radius_m)))]

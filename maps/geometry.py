"""Distances and boxes on the globe."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.errors import InputError
from ..core.graph import METRES_PER_DEGREE, Floats

EARTH_RADIUS_M = math.degrees(METRES_PER_DEGREE)


class Box(NamedTuple):
    """In degrees. A box with `west` greater than `east` spans the 180th meridian."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def parse(cls, given: str | Sequence[float]) -> Box:
        parts = given.split(",") if isinstance(given, str) else given
        problem = InputError(
            f"{given!r} is not a box. Give west,south,east,north in degrees, "
            "such as 9.47,47.05,9.64,47.27."
        )
        try:
            west, south, east, north = (float(part) for part in parts)
        except (TypeError, ValueError):
            raise problem from None
        spans_meridian = 90 < west <= 180 and -180 <= east < -90
        if not (-90 <= south < north <= 90 and (-180 <= west < east <= 180 or spans_meridian)):
            raise problem
        return cls(west, south, east, north)

    @classmethod
    def around(cls, lat: Floats, lon: Floats) -> Box:
        east_of_first = wrapped(lon - lon[0])
        west, east = lon[east_of_first.argmin()], lon[east_of_first.argmax()]
        return cls(float(west), float(lat.min()), float(east), float(lat.max()))

    def holds(self, lat: ArrayLike, lon: ArrayLike) -> NDArray[np.bool_]:
        lats, lons = np.asarray(lat), np.asarray(lon)
        join = np.logical_and if self.west < self.east else np.logical_or
        inside: NDArray[np.bool_] = join(lons >= self.west, lons <= self.east)
        return inside & (lats >= self.south) & (lats <= self.north)

    def __str__(self) -> str:
        return ",".join(str(edge) for edge in self)


def in_space_m(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """(x, y, z) rows from the Earth's centre: nearness there is nearness on the ground."""
    phi, lam = np.radians(np.asarray(lat, np.float64)), np.radians(np.asarray(lon, np.float64))
    unit: Floats = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)
    return unit * EARTH_RADIUS_M


def arc_m(chord_m: ArrayLike) -> Floats:
    """The distance over the ground between points that are `chord_m` apart in space."""
    sine = np.minimum(np.asarray(chord_m) / (2 * EARTH_RADIUS_M), 1)
    arc: Floats = 2 * EARTH_RADIUS_M * np.arcsin(sine)
    return arc


def line_length_m(positions: Floats) -> float:
    """The length of the line through (lat, lon) rows."""
    return float(arc_m(np.linalg.norm(np.diff(in_space_m(*positions.T), axis=0), axis=1)).sum())


def wrapped(lon: Floats) -> Floats:
    """Longitudes, or their differences, brought within 180 degrees of zero."""
    return lon - 360 * np.round(lon / 360)


def hilbert_order(points: Floats) -> NDArray[np.intp]:
    """The order in which a Hilbert curve meets (x, y) rows, which keeps near points near."""
    side = 1 << 16
    shifted = points - points.min(axis=0)
    x, y = (shifted * ((side - 1) / max(shifted.max(), 1e-9))).astype(np.int64).T
    position = np.zeros(len(points), dtype=np.int64)
    while side := side // 2:
        right, upper = (x & side) > 0, (y & side) > 0
        position = position * 4 + ((3 * right) ^ upper)
        mirrored = right & ~upper
        x, y = np.where(mirrored, ~x, x), np.where(mirrored, ~y, y)
        x, y = np.where(upper, x, y), np.where(upper, y, x)
    return np.argsort(position, kind="stable")

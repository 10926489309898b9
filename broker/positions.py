"""Where each unit was last known to be, for listing units by their distance from a place."""

from __future__ import annotations

from collections.abc import Iterator
from math import cos, radians

import numpy as np

_SORTED_FIRST = 64


class UnitPositions:
    def __init__(self) -> None:
        self._units: list[str] = []
        self._rows: dict[str, int] = {}
        self._lat_lon = np.empty((2, _SORTED_FIRST))

    def __contains__(self, unit: str) -> bool:
        return unit in self._rows

    def place(self, unit: str, lat: float, lon: float) -> None:
        row = self._rows.setdefault(unit, len(self._units))
        if row == len(self._units):
            self._units.append(unit)
            if row == self._lat_lon.shape[1]:
                self._lat_lon = np.tile(self._lat_lon, 2)
        self._lat_lon[0, row], self._lat_lon[1, row] = lat, lon

    def nearest_first(self, lat: float, lon: float) -> Iterator[str]:
        """By straight line. Most callers want a few, so the rest are sorted only if asked for."""
        lats, lons = self._lat_lon[:, : len(self._units)]
        squares = (lats - lat) ** 2 + ((lons - lon) * cos(radians(lat))) ** 2
        if len(squares) <= _SORTED_FIRST:
            yield from map(self._units.__getitem__, squares.argsort(kind="stable").tolist())
            return
        is_near = squares < np.partition(squares, _SORTED_FIRST)[_SORTED_FIRST]
        for part in (is_near, ~is_near):
            rows = np.flatnonzero(part)
            yield from (self._units[row] for row in rows[np.argsort(squares[rows], kind="stable")])

"""One unit's cell of a graph-Voronoi diagram, from the few sites that it knows."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from .graph import Ints
from .kernel.cells import CellShape
from .kernel.constants import UNREACHED_MS
from .routing import RoadRouter

_FIRST_REACH_MS = 30_000


class Cell:
    """The vertices that a unit reaches first. The lower id wins a tie.

    `sites` gives each known unit's vertex, this one's included. The search starts from the size
    of the cell `like`. It gives up once `most_vertices` lie within its reach of the unit, and the
    cell is then not proven: only the part that was searched is known.
    """

    __slots__ = ("_units", "borders", "is_proven", "neighbours", "radius_ms", "router", "shape")

    def __init__(
        self,
        router: RoadRouter,
        unit: str,
        sites: Mapping[str, int],
        like: Cell | None = None,
        most_vertices: int = UNREACHED_MS,
    ) -> None:
        units = self._units = sorted(sites)
        rank, vertices = units.index(unit), [sites[name] for name in units]
        reach_ms = like.radius_ms if like and like.is_proven else _FIRST_REACH_MS
        self.router = router
        shape = self.shape = CellShape(router.searcher, vertices, rank, reach_ms, most_vertices)
        self.is_proven: bool = shape.is_closed
        self.radius_ms: int = shape.radius_ms  # no time in it or just outside it is longer
        ranks, sums = shape.neighbours(), shape.borders
        if shape.size and vertices.count(shape.site) > 1:
            ranks.update(n for n in range(rank + 1, len(units)) if vertices[n] == shape.site)
        # By neighbour, a checksum of the roads to its cell. It gets the same, if both are right.
        self.borders: dict[str, int] = {units[index]: sums[index] for index in ranks}
        self.neighbours = frozenset(self.borders)

    @property
    def vertices(self) -> Ints:
        return np.asarray(self.shape.vertices)

    def would_border(self, unit: str, vertex: int) -> bool:
        """Whether one more unit would be a neighbour."""
        return self.shape.would_border(vertex, bisect_left(self._units, unit))

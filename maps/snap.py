"""Finding the vertex that serves a point."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..core.graph import Floats, Ints, RoadGraph
from .geometry import arc_m, in_space_m


class Snapper:
    def __init__(self, graph: RoadGraph) -> None:
        self._tree = KDTree(in_space_m(graph.lat, graph.lon))

    def snap(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Ints, Floats]:
        """Each point's nearest vertex and great-circle distance in metres, shaped like `lat`."""
        chords_m, vertices = self._tree.query(in_space_m(lat, lon))
        return np.asarray(vertices, dtype=np.int32), np.asarray(arc_m(chords_m))

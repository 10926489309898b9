"""A whole map's Voronoi diagram. Units never have one: each works out only its own cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.graph import Floats, Ints, RoadGraph

NOBODY = -1


class VoronoiDiagram(NamedTuple):
    """Units are numbered by their place among the sites."""

    owner: Ints  # by vertex
    travel_s: Floats  # by vertex, from its owner
    neighbours: list[tuple[int, int]]  # the lower number first


def draw_diagram(graph: RoadGraph, sites: Sequence[int | None]) -> VoronoiDiagram:
    """A unit whose site is None takes no part. On a tie, the lower number wins."""
    first_at: dict[int, int] = {}
    parked_together = set()
    for unit, vertex in enumerate(sites):
        if vertex is not None and first_at.setdefault(vertex, unit) != unit:
            parked_together.add((first_at[vertex], unit))
    size = graph.vertex_count
    if not first_at:
        return VoronoiDiagram(np.full(size, NOBODY, dtype=np.int32), np.full(size, np.inf), [])

    # One search from an extra vertex finds times and owners at once: a time is scaled up, and
    # the number of the unit that the route starts from rides in the remainder.
    scale = len(sites) + 1
    weights = np.concatenate([graph.travel_ms * float(scale), np.add(list(first_at.values()), 1)])
    heads = np.concatenate([graph.head, np.array(list(first_at), dtype=np.int32)])
    first_edge = np.append(graph.first_edge, np.int32(len(heads)))
    matrix = csr_array((weights, heads, first_edge), shape=(size + 1, size + 1))
    travel_ms, rank = np.divmod(dijkstra(matrix, indices=[size])[0, :size].astype(np.int64), scale)
    owner = (rank - 1).astype(np.int32)

    ends = np.stack([owner[graph.tail], owner[graph.head]], axis=1)
    crossings = np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1)
    joined = {(low, high) for low, high in crossings.tolist()}
    return VoronoiDiagram(owner, travel_ms / 1000, sorted(joined | parked_together))

"""The streets of a map, packed for a browser."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.graph import Floats, RoadGraph, spans
from ..maps.names import MapNames

_SAME_LENGTH_M = 0.5


def unwrap(graph: RoadGraph, lon: ArrayLike) -> Floats:
    """Longitudes that run on past 180 degrees, so that a map across that line stays whole."""
    degrees = np.asarray(lon, dtype=np.float64)
    return np.asarray(degrees - 360 * np.round((degrees - graph.lon[0]) / 360))


def page_position(graph: RoadGraph, lat: float, lon: float) -> tuple[float, float]:
    return lat, float(unwrap(graph, lon))


def pack_streets(graph: RoadGraph) -> bytes:
    """Little-endian arrays, as `static/streets.js` reads them.

    The counts of vertices, streets and bends; each vertex and then each bend as (lat, lon); each
    street's tail, head and first bend, with the end of the last; and each street's road class.
    """
    edges = _one_edge_a_street(graph)
    starts, ends = graph.first_bend[edges], graph.first_bend[edges + 1]
    bends = graph.bends[spans(starts, ends)]
    points = np.concatenate([np.column_stack([graph.lat, graph.lon]), bends])
    points[:, 1] = unwrap(graph, points[:, 1])
    counts = [graph.vertex_count, len(edges), len(bends)]
    indices = [graph.tail[edges], graph.head[edges], np.append(0, (ends - starts).cumsum())]
    return b"".join(
        [
            np.array(counts, dtype="<u4").tobytes(),
            points.astype("<f4").tobytes(),
            np.concatenate(indices).astype("<u4").tobytes(),
            graph.road_class[edges].tobytes(),
        ]
    )


def name_streets(graph: RoadGraph, names: MapNames) -> dict[str, object]:
    """The names, and for each packed street the index of its own, or -1."""
    indexes = names.main_streets[_one_edge_a_street(graph)]
    return {"names": names.streets, "of_street": indexes.tolist()}


def _one_edge_a_street(graph: RoadGraph) -> NDArray[np.intp]:
    """A two-way street is drawn once. Opposite edges of unlike length are separate streets."""
    size = np.int64(graph.vertex_count)
    keys, opposite_keys = graph.tail * size + graph.head, graph.head * size + graph.tail
    opposite = np.minimum(keys.searchsorted(opposite_keys), len(keys) - 1)
    is_two_way = (keys[opposite] == opposite_keys) & (
        abs(graph.length_m[opposite] - graph.length_m) < _SAME_LENGTH_M
    )
    return np.flatnonzero(~is_two_way | (graph.tail < graph.head))

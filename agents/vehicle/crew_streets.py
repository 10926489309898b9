"""The streets that the crew's page draws behind a route."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from ...core.calls import Latitude, Longitude
from ...core.graph import Ints, RoadGraph

MOST_STREETS = 2500


class Square(Struct, frozen=True):
    lat: Latitude
    lon: Longitude
    reach_m: Annotated[float, Meta(gt=0, le=1e7)]  # from the centre to each side


def streets_in(graph: RoadGraph, square: Square) -> list[tuple[int, list[list[float]]]]:
    """Each street's road class and (lat, lon) points. Of too many, the larger roads are kept."""
    edges = _edges_in(graph, square)
    classes = graph.road_class[edges]
    if len(edges) > MOST_STREETS:
        # Whole classes go, as part of one would look like holes in the map.
        first_dropped = max(int(np.sort(classes)[MOST_STREETS]), int(classes.min()) + 1)
        edges = edges[classes < first_dropped][:MOST_STREETS]
    return [(graph.road_class.item(edge), _points(graph, edge)) for edge in edges.tolist()]


def closed_in(graph: RoadGraph, square: Square, is_closed: np.ndarray) -> list[list[list[float]]]:
    """The points of each street that is closed in either direction."""
    edges = _edges_in(graph, square, is_closed)[:MOST_STREETS]
    return [_points(graph, edge) for edge in edges.tolist()]


def _edges_in(graph: RoadGraph, square: Square, among: np.ndarray | bool = True) -> Ints:
    """The edges with an end in the square. A two-way street gives only one of its two."""
    offsets_m = graph.project_m(graph.lat, graph.lon) - graph.project_m(square.lat, square.lon)
    inside = abs(offsets_m).max(axis=1) <= square.reach_m
    edges = np.flatnonzero((inside[graph.tail] | inside[graph.head]) & among)
    low, high = np.sort([graph.tail[edges], graph.head[edges]], axis=0).astype(np.int64)
    firsts = np.unique(low * graph.vertex_count + high, return_index=True)[1]
    return np.asarray(edges[firsts], dtype=np.int32)


def _points(graph: RoadGraph, edge: int) -> list[list[float]]:
    bends = graph.bends[graph.first_bend[edge] : graph.first_bend[edge + 1]].tolist()
    points = [graph.position(graph.tail[edge]), *bends, graph.position(graph.head[edge])]
    return [[round(lat, 5), round(lon, 5)] for lat, lon in points]

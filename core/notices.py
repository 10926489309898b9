"""Word of a closed road or a diverted hospital, and what a closure does to the map."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from .calls import Count, Latitude, Longitude, Name, Seconds, Vertex
from .graph import RoadGraph

MAX_CLOSED_EDGES = 20_000
ALWAYS_S = 1e10
# A closed road is slow, not absent, so that a patient inside a closure is still reached.
ENTRY_MS = 600_000
CRAWL_FACTOR = 5


class Notice(Struct, frozen=True, omit_defaults=True):
    """It diverts `hospital`, or else closes the roads in `box` and those in `edges`.

    To change or lift it, issue it again with a higher `version`.
    """

    id: Name
    start_s: Seconds = -ALWAYS_S
    end_s: Seconds = ALWAYS_S
    hospital: Name | None = None
    box: tuple[Longitude, Latitude, Longitude, Latitude] | None = None  # west, south, east, north
    street: Annotated[str, Meta(max_length=300)] | None = None  # what `edges` were looked up by
    edges: Annotated[tuple[tuple[Vertex, Vertex], ...], Meta(max_length=MAX_CLOSED_EDGES)] = ()
    version: tuple[Count, str] = (0, "")  # a counter, then the broker that issued it
    expires_s: Seconds = ALWAYS_S  # no earlier than any version's end; then it may be forgotten


def closed_edges(graph: RoadGraph, closures: Iterable[Notice]) -> np.ndarray:
    """A mask, by edge. A box closes every edge that touches it, taken as straight."""
    is_closed = np.zeros(graph.edge_count, dtype=bool)
    keys = graph.tail.astype(np.int64) * graph.vertex_count + graph.head
    for closure in closures:
        if closure.edges:
            tails, heads = np.array(closure.edges, dtype=np.int64).T
            is_closed |= np.isin(keys, tails * graph.vertex_count + heads)
        if closure.box:
            is_closed |= _touching(graph, closure.box)
    return is_closed


def with_closures(graph: RoadGraph, closures: Iterable[Notice]) -> RoadGraph:
    """It costs `ENTRY_MS` to leave the open roads for a closed one, which is driven at a crawl."""
    is_closed = closed_edges(graph, closures)
    is_outside = np.zeros(graph.vertex_count, dtype=bool)
    is_outside[graph.head[~is_closed]] = True
    slow_ms = CRAWL_FACTOR * graph.travel_ms.astype(np.int64) + ENTRY_MS * is_outside[graph.tail]
    travel_ms = np.where(is_closed, np.minimum(slow_ms, 2**24), graph.travel_ms)
    return graph.with_travel_ms(np.maximum(travel_ms, graph.travel_ms).astype(np.int32))


def _touching(graph: RoadGraph, box: tuple[float, float, float, float]) -> np.ndarray:
    """Liang and Barsky's clipping: the part of each edge that lies between both pairs of sides."""
    west, south, east, north = box
    enters, leaves = np.zeros(graph.edge_count), np.ones(graph.edge_count)
    for degrees, low, high in ((graph.lon, west, east), (graph.lat, south, north)):
        start = degrees[graph.tail]
        step = degrees[graph.head] - start
        step[step == 0] = 1e-30
        at_low, at_high = (low - start) / step, (high - start) / step
        enters = np.maximum(enters, np.minimum(at_low, at_high))
        leaves = np.minimum(leaves, np.maximum(at_low, at_high))
    return np.asarray(enters <= leaves)

"""A square piece of the map, so that a search costs what its surroundings cost."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .graph import Floats, Ints, RoadGraph

UNREACHED_MS = 2**30

# Cutting windows out of a map this small costs more than it saves.
SMALL_MAP_VERTICES = 16_000
_VERTICES_PER_TILE = 40


class TileBox(NamedTuple):
    """A square of tiles. Higher levels are larger; level -1 is the whole map."""

    level: int
    column: int
    row: int


WHOLE_MAP = TileBox(-1, 0, 0)


class Tiling:
    """Finds the vertices in a box in time proportional to their number."""

    def __init__(self, graph: RoadGraph, small_map_vertices: int = SMALL_MAP_VERTICES) -> None:
        self.is_small = graph.vertex_count <= small_map_vertices
        if self.is_small:
            return
        points_m = graph.project_m(graph.lat, graph.lon)
        points_m -= points_m.min(axis=0)
        # Sized on the populated part: empty sea or desert would make the tiles too coarse.
        low_m, high_m = np.percentile(points_m, [25, 75], axis=0)
        area_m2 = 4 * float(np.prod(np.maximum(high_m - low_m, 1)))
        per_tile = min(_VERTICES_PER_TILE, max(1, small_map_vertices // 50))
        tile_m = max((area_m2 * per_tile / graph.vertex_count) ** 0.5, points_m.max() / 30_000)
        self._tile = (points_m // tile_m).astype(np.int32)
        self._columns, self._rows = (self._tile.max(axis=0) + 1).tolist()
        keys = self._tile[:, 1] * self._columns + self._tile[:, 0]
        self._by_tile = np.argsort(keys, kind="stable").astype(np.int32)
        self._keys = keys[self._by_tile]

    @staticmethod
    def _half_width(level: int) -> int:
        return round(3 * 2 ** (level / 2))

    def box_around(self, vertex: int, level: int) -> TileBox:
        """Boxes sit on a coarse grid, so that nearby vertices share one."""
        half = self._half_width(level)
        if self.is_small or half >= 0.45 * max(self._columns, self._rows):
            return WHOLE_MAP
        step = max(1, half // 3)
        column, row = self._tile[vertex].tolist()
        return TileBox(level, (column + step // 2) // step * step, (row + step // 2) // step * step)

    def vertices_in(self, box: TileBox) -> Ints:
        half = self._half_width(box.level)
        rows = np.arange(max(box.row - half, 0), min(box.row + half + 1, self._rows))
        row_keys = (rows * self._columns).astype(np.int32)
        starts = self._keys.searchsorted(row_keys + max(box.column - half, 0))
        ends = self._keys.searchsorted(row_keys + min(box.column + half + 1, self._columns))
        return np.sort(self._by_tile[spans(starts, ends)])


def spans(starts: NDArray[np.integer], ends: NDArray[np.integer]) -> NDArray[np.intp]:
    """`range(start, end)` for each pair, joined."""
    counts = ends - starts
    offsets = np.repeat(starts - (counts.cumsum() - counts), counts)
    return np.asarray(offsets + np.arange(len(offsets)), dtype=np.intp)


class Window:
    """The streets inside a box. Its arrays are indexed by slot, a vertex's place in `vertices`."""

    def __init__(self, graph: RoadGraph, box: TileBox, vertices: Ints, in_degree: Ints) -> None:
        self.box = box
        self.vertices = vertices
        self.size = len(vertices)
        self.is_whole = box == WHOLE_MAP
        starts, ends = graph.first_edge[vertices], graph.first_edge[vertices + 1]
        edges = spans(starts, ends)
        tails = np.repeat(np.arange(self.size, dtype=np.int32), ends - starts)
        heads = self.slots(graph.head[edges])
        inside = heads >= 0
        self.exits = np.unique(tails[~inside])
        tails, heads = tails[inside], heads[inside]
        first_edge = tails.searchsorted(np.arange(self.size + 1, dtype=np.int32)).astype(np.int32)
        self._forward = csr_array(
            (graph.travel_ms[edges[inside]].astype(np.float64), heads, first_edge),
            shape=(self.size, self.size),
        )
        arrivals = np.bincount(heads, minlength=self.size)
        self.entries = np.flatnonzero(arrivals < in_degree[vertices])

    def slot(self, vertex: int) -> int:
        """The vertex's index in this window, or -1 outside it."""
        if self.is_whole:
            return vertex
        slot = int(self.vertices.searchsorted(np.int32(vertex)))
        return slot if slot < self.size and self.vertices[slot] == vertex else -1

    def slots(self, vertices: Ints) -> Ints:
        if self.is_whole:
            return vertices
        slots = np.minimum(self.vertices.searchsorted(vertices), self.size - 1)
        return np.where(self.vertices[slots] == vertices, slots, -1).astype(np.int32)

    @cached_property
    def _backward(self) -> csr_array[np.float64]:
        return self._forward.T.tocsr()

    @cached_property
    def adjacent(self) -> Ints:
        """For each slot, those that an edge joins it to in either direction, padded with itself."""
        both = (self._forward + self._backward).tocsr()
        degree = np.diff(both.indptr)
        slots = np.arange(self.size, dtype=np.int32)
        table = np.repeat(slots[:, None], degree.max(initial=1), axis=1)
        table[np.repeat(slots, degree), spans(np.zeros_like(degree), degree)] = both.indices
        return table

    @property
    def is_junction(self) -> NDArray[np.bool_]:
        """Where a driver has a choice of ways other than turning back."""
        joined = (self.adjacent != np.arange(self.size)[:, None]).sum(axis=1)
        is_junction: NDArray[np.bool_] = (np.diff(self._forward.indptr) > 1) & (joined > 2)
        return is_junction

    @cached_property
    def from_outside_ms(self) -> Ints:
        """A lower bound on the time to each slot by any route that has been outside the window."""
        if not len(self.entries):
            return np.full(self.size, UNREACHED_MS, dtype=np.int32)
        times_ms = _whole_ms(dijkstra(self._forward, indices=self.entries, min_only=True))
        times_ms[self.exits] = 0  # a cell that reaches an exit has neighbours out of sight
        return times_ms

    @cached_property
    def depth_ms(self) -> int:
        """The longest time that this window can prove."""
        depths_ms = self.from_outside_ms[self.from_outside_ms < UNREACHED_MS]
        return int(depths_ms.max()) if len(depths_ms) else UNREACHED_MS

    def search_from(self, slot: int, limit_ms: int = UNREACHED_MS) -> Ints:
        return _whole_ms(dijkstra(self._forward, indices=[slot], limit=limit_ms)[0])

    def reach_to(self, slot: int, limit_ms: int, sources: NDArray[np.intp]) -> Ints:
        """Each source's time to the given slot, up to a limit."""
        return _whole_ms(dijkstra(self._backward, indices=[slot], limit=limit_ms)[0][sources])

    def search_to(self, slot: int) -> tuple[Ints, Ints]:
        """Each slot's time to the given one, and the next slot on its way there."""
        times_ms, next_slot = dijkstra(self._backward, indices=[slot], return_predecessors=True)
        return _whole_ms(times_ms[0]), next_slot[0]

    @property
    def size_bytes(self) -> int:
        """About what it holds once its lazy parts are built."""
        return 28 * self._forward.nnz + 48 * self.size


def _whole_ms(times_ms: Floats) -> Ints:
    return np.minimum(times_ms, UNREACHED_MS).astype(np.int32)

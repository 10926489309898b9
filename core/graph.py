"""The road graph: flat arrays that can be memory-mapped, and nothing else."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Ints = NDArray[np.int32]
Floats = NDArray[np.float64]

METRES_PER_DEGREE = 111_195.0

# An edge stores an index into this tuple, so compiled maps depend on its order: only append.
ROAD_CLASSES = (
    "motorway",
    "trunk",
    "primary",
    "secondary",
    "tertiary",
    "unclassified",
    "residential",
    "living_street",
    "service",
    "other",
)


@dataclass(frozen=True, eq=False)
class RoadGraph:
    """A directed, strongly connected graph with no loops or parallel edges.

    Edges are sorted by tail and then head: those that leave vertex `v` are
    `first_edge[v]:first_edge[v + 1]`. The points between the two ends of edge `e`, for drawing,
    are the (lat, lon) rows `bends[first_bend[e]:first_bend[e + 1]]`.
    """

    lat: Floats
    lon: Floats
    first_edge: Ints
    head: Ints
    travel_ms: Ints
    length_m: NDArray[np.float32]
    road_class: NDArray[np.uint8]
    first_bend: Ints
    bends: NDArray[np.float32]
    # The vertices at which every road is a motorway, a ramp, a bridge or a tunnel. They shape no
    # route, so `content_hash` omits them. None if the map was compiled without them.
    no_waiting: tuple[int, ...] | None = None

    @classmethod
    def from_edges(
        cls,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        tail: ArrayLike,
        head: ArrayLike,
        travel_ms: ArrayLike,
        length_m: ArrayLike,
    ) -> RoadGraph:
        """Straight residential streets from distinct edges in any order."""
        tails, heads = np.asarray(tail), np.asarray(head)
        order = np.lexsort((heads, tails))
        lats = np.asarray(lat, dtype=np.float64)
        return cls(
            lat=lats,
            lon=np.asarray(lon, dtype=np.float64),
            first_edge=np.searchsorted(tails[order], np.arange(len(lats) + 1)).astype(np.int32),
            head=heads[order].astype(np.int32),
            travel_ms=np.maximum(np.asarray(travel_ms)[order], 1).astype(np.int32),
            length_m=np.asarray(length_m, dtype=np.float32)[order],
            road_class=np.full(len(order), ROAD_CLASSES.index("residential"), dtype=np.uint8),
            first_bend=np.zeros(len(order) + 1, dtype=np.int32),
            bends=np.zeros((0, 2), dtype=np.float32),
        )

    @property
    def vertex_count(self) -> int:
        return len(self.lat)

    @property
    def edge_count(self) -> int:
        return len(self.head)

    @cached_property
    def tail(self) -> Ints:
        return np.repeat(np.arange(self.vertex_count, dtype=np.int32), np.diff(self.first_edge))

    @cached_property
    def inward(self) -> tuple[Ints, Ints, Ints]:
        """The edges in order of head: where each vertex's begin, their tails, and their indexes."""
        edges = np.argsort(self.head, kind="stable").astype(np.int32)
        counts = np.bincount(self.head, minlength=self.vertex_count)
        return np.append(0, counts.cumsum()).astype(np.int32), self.tail[edges], edges

    def check(self) -> None:
        """Refuse arrays that do not fit together, since the search kernel checks no index."""
        if not self._is_sound:
            raise InputError("The map is damaged: its arrays do not fit together. Build it again.")

    @cached_property
    def _is_sound(self) -> bool:
        vertices, edges = self.lat.size, self.head.size
        by_edge = self.head, self.travel_ms, self.length_m, self.road_class
        return (
            vertices > 0
            and self.lat.shape == self.lon.shape == (vertices,)
            and all(array.shape == (edges,) for array in by_edge)
            and self.bends.shape[1:] == (2,)
            and _divides(self.first_edge, vertices, edges)
            and _divides(self.first_bend, edges, len(self.bends))
            and _lies_in(self.head, 0, vertices - 1)
            and all(0 <= vertex < vertices for vertex in self.no_waiting or ())
            and _lies_in(self.travel_ms, 1, 2**31 - 1)
            and _lies_in(self.length_m, 0, 1e9)
            and _lies_in(self.road_class, 0, len(ROAD_CLASSES) - 1)
            and _lies_in(self.lat, -90, 90)
            and _lies_in(self.lon, -360, 360)
        )

    @cached_property
    def content_hash(self) -> str:
        """Equal for two graphs exactly when all their arrays are."""
        digest = hashlib.sha256()
        for name, array in self.arrays().items():
            digest.update(f"{name}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    @cached_property
    def allows_waiting(self) -> NDArray[np.bool_]:
        """By vertex, whether there is an ordinary street, as far as the map tells."""
        is_allowed = np.zeros(self.vertex_count, dtype=np.bool_)
        is_street = self.road_class != ROAD_CLASSES.index("motorway")
        is_allowed[self.tail[is_street]] = is_allowed[self.head[is_street]] = True
        is_allowed[list(self.no_waiting or ())] = False
        return is_allowed

    @cached_property
    def _edge_keys(self) -> NDArray[np.int64]:
        return self.tail.astype(np.int64) * self.vertex_count + self.head

    def edges_along(self, path: ArrayLike) -> NDArray[np.intp]:
        """The edge between each vertex of a path and the next."""
        vertices = np.asarray(path, dtype=np.int64)
        return self._edge_keys.searchsorted(vertices[:-1] * self.vertex_count + vertices[1:])

    def polyline(self, path: list[int]) -> list[tuple[float, float]]:
        """The (lat, lon) points of a path, bends included."""
        points = [self.position(path[0])]
        for edge, vertex in zip(self.edges_along(path), path[1:], strict=True):
            bends = self.bends[self.first_bend[edge] : self.first_bend[edge + 1]]
            points.extend((lat, lon) for lat, lon in bends.tolist())
            points.append(self.position(vertex))
        return points

    def position(self, vertex: int) -> tuple[float, float]:
        return self.lat.item(vertex), self.lon.item(vertex)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        return float(self.lat.min() + self.lat.max()) / 2, float(self.lon[0])

    def nearest_vertex(self, lat: float, lon: float) -> tuple[int, float]:
        """And its distance in metres. By brute force, for rare use: an agent loads no SciPy."""
        distances_m = np.hypot(*(self.project_m(self.lat, self.lon) - self.project_m(lat, lon)).T)
        return int(distances_m.argmin()), float(distances_m.min())

    def project_m(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """(east, north) rows on a flat plane that is true near the map."""
        return project_m(lat, lon, self._centre)

    def with_speed_factors(self, factors: Mapping[str, float]) -> RoadGraph:
        """The same streets with each named road class's speed multiplied by its factor."""
        if all(factor == 1 for factor in factors.values()):
            return self
        by_class = np.array([factors.get(name, 1.0) for name in ROAD_CLASSES])
        travel_ms = np.maximum(np.rint(self.travel_ms / by_class[self.road_class]), 1)
        return self.with_travel_ms(travel_ms.astype(np.int32))

    def with_travel_ms(self, travel_ms: Ints) -> RoadGraph:
        """The same streets with other edge times. It shares their indexes, so it is cheap."""
        graph = replace(self, travel_ms=travel_ms)
        vars(graph).update(tail=self.tail, inward=self.inward)
        return graph


def spans(starts: NDArray[np.integer], ends: NDArray[np.integer]) -> NDArray[np.intp]:
    """`range(start, end)` for each pair, joined."""
    counts = ends - starts
    offsets = np.repeat(starts - (counts.cumsum() - counts), counts)
    return np.asarray(offsets + np.arange(len(offsets)), dtype=np.intp)


def _divides(firsts: Ints, parts: int, total: int) -> bool:
    if firsts.shape != (parts + 1,) or (firsts[0], firsts[-1]) != (0, total):
        return False
    return bool((firsts[:-1] <= firsts[1:]).all())


def _lies_in(values: NDArray[Any], low: float, high: float) -> bool:
    return not values.size or bool(low <= values.min() and values.max() <= high)


def project_m(lat: ArrayLike, lon: ArrayLike, centre: tuple[float, float]) -> Floats:
    """(east, north) rows on a flat plane that is true near `centre`, which is (lat, lon)."""
    east = (np.asarray(lon) - centre[1] + 180) % 360 - 180
    north = np.asarray(lat) - centre[0]
    degrees: Floats = np.stack([east * np.cos(np.radians(centre[0])), north], -1)
    return degrees * METRES_PER_DEGREE

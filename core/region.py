"""All that a unit knows before it starts: the streets, places, demand and rules."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from .cache import Cache
from .graph import Floats, Ints, RoadGraph
from .routing import IndexedGraph, RoadRouter
from .rules import Rules
from .timetable import Timetable
from .window import SMALL_MAP_VERTICES


class Place(Struct, frozen=True):
    name: str
    lat: float
    lon: float
    vertex: int


class UnitSpec(Struct, frozen=True):
    """One row of the fleet. A shift is (start, end) in seconds after local midnight, and wraps
    past midnight if it ends before it starts. With no shifts, a unit is always on duty."""

    id: str
    station: Place
    shifts: tuple[tuple[int, int], ...] = ()


class DemandPoints(Struct, frozen=True):
    """Where calls are expected: the same distinct vertices for every unit, about 50 a unit."""

    vertices: tuple[int, ...]
    shares: tuple[tuple[float, ...], ...]  # a row for each period, summing to 1
    calls_per_hour: tuple[float, ...]  # for each period


class Briefing(Struct, frozen=True):
    """A region without its map, small enough to copy to every machine."""

    name: str
    hospitals: tuple[Place, ...]  # with none, no patient is transported
    stations: tuple[Place, ...]
    demand: DemandPoints
    posts: tuple[int, ...] | None = None  # the vertices where a unit may wait; None is anywhere
    timetable: Timetable = Timetable()
    rules: Rules = Rules()
    max_snap_m: float = 1000.0


class Region:
    """Read-only, so the agents of a simulation can share one."""

    def __init__(
        self, graph: RoadGraph, briefing: Briefing, *, small_map_vertices: int = SMALL_MAP_VERTICES
    ) -> None:
        self.graph = graph
        self.briefing = briefing
        self.rules = briefing.rules
        self.timetable = briefing.timetable
        self._small_map_vertices = small_map_vertices
        self._streets: dict[tuple[tuple[str, float], ...], IndexedGraph] = {}

    def streets(self, period: int) -> IndexedGraph:
        factors = self.timetable.periods[period].speed_factors
        key = tuple(sorted(item for item in factors.items() if item[1] != 1))
        if key not in self._streets:
            graph = self.graph.with_speed_factors(factors)
            self._streets[key] = IndexedGraph(graph, self._small_map_vertices)
        return self._streets[key]

    @cached_property
    def hospital_vertices(self) -> Ints:
        return np.array([place.vertex for place in self.briefing.hospitals], dtype=np.int32)

    @cached_property
    def demand_vertices(self) -> Ints:
        return np.array(self.briefing.demand.vertices, dtype=np.int32)

    @cached_property
    def demand_point_at(self) -> Ints:
        """By vertex, the index of its demand point, or -1."""
        index = np.full(self.graph.vertex_count, -1, dtype=np.int32)
        index[self.demand_vertices] = np.arange(len(self.demand_vertices))
        return index

    @cached_property
    def is_post(self) -> NDArray[np.bool_]:
        """By vertex, whether a unit may wait there."""
        is_post = np.full(self.graph.vertex_count, self.briefing.posts is None)
        is_post[list(self.briefing.posts or ())] = True
        return is_post

    @cached_property
    def is_station(self) -> NDArray[np.bool_]:
        is_station = np.zeros(self.graph.vertex_count, dtype=np.bool_)
        is_station[[place.vertex for place in self.briefing.stations]] = True
        return is_station

    @cached_property
    def demand_shares(self) -> Floats:
        """Periods by demand points."""
        return np.array(self.briefing.demand.shares, dtype=np.float64)


class RoutingCache:
    """A region and a bounded memory of searches in it."""

    def __init__(self, region: Region, *, cache_mb: float = 16) -> None:
        self.region = region
        self.cache = Cache(int(cache_mb * 2**20))
        self._by_streets: dict[IndexedGraph, RoadRouter] = {}
        self._by_period: dict[int, RoadRouter] = {}

    def router(self, period: int) -> RoadRouter:
        if period not in self._by_period:
            streets = self.region.streets(period)
            router = self._by_streets.setdefault(streets, RoadRouter(streets, self.cache))
            self._by_period[period] = router
        return self._by_period[period]

    def router_at(self, time_s: float) -> RoadRouter:
        return self.router(self.region.timetable.period_at(time_s))

    def nearest_hospital(self, vertex: int, time_s: float) -> tuple[Place, int] | None:
        """The hospital reached soonest from a vertex, and the drive in milliseconds."""
        hospitals = self.region.briefing.hospitals
        if not hospitals:
            return None
        router = self.router_at(time_s)
        key = (router, "hospital", vertex)
        found: tuple[Place, int] | None = self.cache.get(key)
        if found is None:
            index, travel_ms = router.nearest_target(vertex, self.region.hospital_vertices)
            found = hospitals[index], travel_ms
            self.cache.put(key, found, 0)
        return found

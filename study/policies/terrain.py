"""Travel times and demand, in the tables that a central controller can afford."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...core.bounded import evict_oldest
from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.notices import Notice
from ...core.region import Place, Region, RoutingCache
from ...core.routing import RoadRouter
from ...core.rules import StartState
from ..solvers.interchange import quick_median

Times = NDArray[np.float32]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Drive = TypeVar("Drive", float, Times)

CACHE_MB = 512

_VERTICES_PER_MB = 300  # a very large map needs more
_MOST_BUSY_SHARE = 0.9
_CLOSED_TERRAINS_KEPT = 12
# Above this many entries, the table of sites by zones stops listing every vertex as a site.
_FULL_TABLE_ENTRIES = 25_000_000
_MOST_TABLE_ENTRIES = 400_000_000


class CentralRoutingCache(RoutingCache):
    """For long runs in one process. It gives the same answers, and spends memory on speed."""

    def __init__(self, region: Region) -> None:
        super().__init__(
            region, cache_mb=max(CACHE_MB, region.graph.vertex_count / _VERTICES_PER_MB)
        )
        self._nearest: dict[tuple[RoadRouter, int], tuple[Place, int] | None] = {}

    def nearest_hospital(self, vertex: int, time_s: float) -> tuple[Place, int] | None:
        key = self.router_at(time_s), vertex
        if key not in self._nearest:
            self._nearest[key] = super().nearest_hospital(vertex, time_s)
        return self._nearest[key]


class Pace(NamedTuple):
    """How a type of unit answers a call of one priority."""

    speed: float  # a multiple of the map's
    start_s: tuple[float, ...]  # turnout and start-up, by `StartState`


class TerrainCache:
    """The terrains of a region. Runs on it can share this, and so share its searches."""

    def __init__(self, region: Region) -> None:
        rules = region.rules
        self.routing = CentralRoutingCache(region)
        self.tables: WeakKeyDictionary[RoadRouter, dict[Hashable, Times]] = WeakKeyDictionary()
        self.paces = [
            {
                name: Pace(
                    rules.driving_of(name).response_speed[priority - 1],
                    tuple(rules.start_s(name, start_state, priority) for start_state in StartState),
                )
                for name in ("", *(kind.name for kind in rules.unit_types))
            }
            for priority in (1, 2, 3)
        ]
        self.learnt: dict[Hashable, dict[Hashable, Any]] = {}  # see `Training`
        self.types_for = cache(self._types_for)
        self._open: dict[Hashable, Terrain] = {}
        self._closed: dict[Hashable, Terrain] = {}
        self.terrains = [self.terrain(period) for period in range(len(region.timetable.periods))]

    def _types_for(self, need: str) -> frozenset[str]:
        rules = self.routing.region.rules
        return frozenset(name for name in self.paces[0] if rules.meets(rules.unit_type(name), need))

    def terrain(self, period: int, unit_type: str = "", closures: Sequence[Notice] = ()) -> Terrain:
        name = self.routing.region.rules.unit_type(unit_type).name
        key = period, name, *(closure.id for closure in closures)
        known = self._closed if closures else self._open
        if key not in known:
            known[key] = Terrain(self, period, name, closures)
            evict_oldest(self._closed, _CLOSED_TERRAINS_KEPT)
        return known[key]


class Terrain:
    """One period's roads, with the demand for one type of unit and that type's speeds.

    A zone is a demand point; a site is a possible post. A time to a zone is that of a drive to an
    urgent call, with its start-up and without turnout.
    """

    def __init__(
        self, cache: TerrainCache, period: int, unit_type: str, closures: Sequence[Notice]
    ) -> None:
        self.routing = cache.routing
        self.region = region = cache.routing.region
        self.period = period
        self.unit_type = unit_type
        self.router = cache.routing.router(period, closures)
        self.paces = cache.paces  # by priority from 0, and then by type
        self.zones: Ints = region.demand_vertices
        self.shares: Floats = np.array(region.demand_for(unit_type).shares[period], np.float64)
        self.driving = region.rules.driving_of(unit_type)
        self.start_up_s = self.driving.start_up_s[0]
        self.turnout_s = self.paces[0][unit_type].start_s[StartState.IN_STATION] - self.start_up_s
        self.remembered: dict[Hashable, Any] = {}
        self._cache = cache
        self._closures = closures

    def of_type(self, unit_type: str) -> Terrain:
        if self.region.rules.unit_type(unit_type).name == self.unit_type:
            return self
        return self._cache.terrain(self.period, unit_type, self._closures)

    def types_for(self, need: str) -> frozenset[str]:
        return self._cache.types_for(need)

    @cached_property
    def stations(self) -> Ints:
        """Where a station-bound rule may post a unit: the scenario's posts, or its stations."""
        config = self.region.config
        vertices = config.posts or [place.vertex for place in config.stations] or self.zones
        return np.unique(vertices).astype(np.int32)

    @cached_property
    def sites(self) -> Ints:
        """Where any rule may post a unit, in increasing order."""
        vertex_count = self.region.graph.vertex_count
        if self.region.config.posts:
            return self.stations
        if vertex_count * len(self.zones) <= _FULL_TABLE_ENTRIES:
            return np.arange(vertex_count, dtype=np.int32)
        return np.union1d(self.zones, self.stations).astype(np.int32)

    @cached_property
    def site_zone_s(self) -> Times:
        """The time from each site (rows) to each zone."""
        tables = self._cache.tables.setdefault(self.router, {})
        key = self.driving.response_speed[0], self.start_up_s
        if key not in tables:
            tables[key] = self._measure(self.sites)
        return tables[key]

    @cached_property
    def post_zone_s(self) -> Times:
        """The time from each of the swarm's posts (rows) to each zone."""
        return self._measure(np.array(self.region.posts))

    def _measure(self, sites: Ints) -> Times:
        zones = self.zones
        _check_size(len(sites), len(zones), "posts", "demand points")
        table = np.empty((len(sites), len(zones)), dtype=np.float32)
        if len(sites) <= len(zones):
            for row, site in enumerate(sites.tolist()):
                table[row] = self._drive_s(self.router.all_times_from(site, keep=False)[zones])
        else:
            for column, zone in enumerate(zones.tolist()):
                table[:, column] = self._drive_s(self.router.all_times_to(zone, keep=False)[sites])
        return table

    def _drive_s(self, map_ms: Ints) -> Floats:
        return np.asarray(map_ms / (1000 * self.driving.response_speed[0]) + self.start_up_s)

    def at_speed_s(self, drive_s: Drive, speed: float) -> Drive:
        """What a time to a zone becomes at another multiple of the map's speeds, less start-up."""
        scaled_s: Any = (drive_s - self.start_up_s) * (self.driving.response_speed[0] / speed)
        return cast(Drive, scaled_s)

    def times_from_s(self, vertex: int, targets: Ints) -> Times:
        return self._drive_s(self.router.all_times_from(vertex)[targets]).astype(np.float32)

    def to_zones_s(self, vertices: Sequence[int] | Ints) -> Times:
        """The time from each vertex (rows) to each zone."""
        starts = np.asarray(vertices, dtype=np.int32)
        rows = np.minimum(self.sites.searchsorted(starts), len(self.sites) - 1)
        times_s = self.site_zone_s[rows]
        for row in np.flatnonzero(self.sites[rows] != starts):
            times_s[row] = self.times_from_s(int(starts[row]), self.zones)
        return times_s

    def between_s(self, vertices: list[int], targets: Sequence[int]) -> Times:
        """The time that an idle unit takes from each vertex (rows) to each target."""
        times_ms = [self.router.times_to(target, vertices) for target in targets]
        return np.array(times_ms, dtype=np.float32).T / np.float32(
            1000 * self.driving.relocation_speed
        )

    def to_stations_s(self, vertices: list[int]) -> Times:
        """As `between_s`, from a table."""
        return self._vertex_station_s[vertices]

    @cached_property
    def _vertex_station_s(self) -> Times:
        return self.from_all_s(self.stations.tolist())

    def from_all_s(self, posts: list[int]) -> Times:
        """The time that an idle unit takes from every vertex (rows) to each post."""
        _check_size(self.region.graph.vertex_count, len(posts), "junctions", "posts")
        table = np.empty((self.region.graph.vertex_count, len(posts)), dtype=np.float32)
        for column, post in enumerate(posts):
            table[:, column] = self.router.all_times_to(post, keep=False)
        return table / np.float32(1000 * self.driving.relocation_speed)

    def mean_drive_s(self, posts: Sequence[int] | Ints) -> float:
        """The mean drive to a call from the nearest of these posts."""
        return float((self.to_zones_s(posts).min(axis=0) * self.shares).sum())

    @cached_property
    def _busy_units(self) -> float:
        region, service = self.region, self.region.rules.service
        job_s = self.turnout_s + self.mean_drive_s(self.stations) + service.on_scene_s
        if (hospitals := region.config.hospitals) and region.rules.unit_type(
            self.unit_type
        ).transports:
            drive_s = self.mean_drive_s(region.hospital_vertices)  # about the same both ways
            drive_s = self.at_speed_s(drive_s, self.driving.transport_speed[1])
            handover_s = sum(map(region.handover_s, hospitals)) / len(hospitals)
            job_s += service.transport_share * (self.driving.start_up_s[1] + drive_s + handover_s)
        return region.demand_for(self.unit_type).calls_per_hour[self.period] * job_s / 3600

    def busy_share(self, fleet_size: int) -> float:
        """About what share of the time a unit is on a job in this period."""
        return min(self._busy_units / fleet_size, _MOST_BUSY_SHARE)

    def usually_idle(self, fleet_size: int) -> int:
        return max(1, round(fleet_size * (1 - self.busy_share(fleet_size))))

    def allows_post(self, vertex: int) -> bool:
        posts = self.region.config.posts
        return not posts or vertex in posts

    def as_sites(self, vertices: Sequence[int]) -> list[int]:
        """Each vertex if it is a site, and else the nearest one."""
        rows = np.minimum(
            self.sites.searchsorted(np.array(vertices, np.int32)), len(self.sites) - 1
        )
        return [
            vertex if site == vertex else self.nearest_sites(self.points_m[[vertex]])[0]
            for vertex, site in zip(vertices, self.sites[rows].tolist(), strict=True)
        ]

    @cached_property
    def points_m(self) -> Floats:
        """Every vertex on a flat plane."""
        graph = self.region.graph
        return graph.project_m(graph.lat, graph.lon)

    @cached_property
    def _site_tree(self) -> KDTree:
        return KDTree(self.points_m[self.sites])

    def nearest_sites(self, points_m: Floats) -> list[int]:
        """The site nearest in a straight line to each point."""
        nearest: list[int] = self.sites[self._site_tree.query(points_m)[1]].tolist()
        return nearest


def _check_size(rows: int, columns: int, row_name: str, column_name: str) -> None:
    if rows * columns > _MOST_TABLE_ENTRIES:
        raise InputError(
            f"This policy needs a table of {rows:,} {row_name} by {columns:,} {column_name}, "
            f"and the limit is {_MOST_TABLE_ENTRIES:,} entries. "
            "Use a smaller fleet, or a short list of posts."
        )


def per_terrain(
    compute: Callable[Concatenate[Terrain, Arguments], Result],
) -> Callable[Concatenate[Terrain, Arguments], Result]:
    """Remember a pure function of a terrain for as long as the terrain lives."""

    @wraps(compute)
    def recall(terrain: Terrain, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        key = (compute, args, tuple(kwargs.items()))
        if key not in terrain.remembered:
            terrain.remembered[key] = compute(terrain, *args, **kwargs)
        return cast(Result, terrain.remembered[key])

    return recall


@per_terrain
def usual_drive_s(terrain: Terrain, fleet_size: int) -> float:
    """The mean drive to a call with the usual number of units idle, at the best stations."""
    costs = terrain.to_zones_s(terrain.stations) * terrain.shares
    rows = quick_median(costs, terrain.usually_idle(fleet_size))
    return terrain.mean_drive_s(terrain.stations[rows])

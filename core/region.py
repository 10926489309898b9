"""All that a unit knows before it starts: the streets, places, demand and rules."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from functools import cached_property
from statistics import fmean
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from .aliases import keep_old_names
from .bounded import evict_oldest
from .errors import InputError
from .graph import Floats, Ints, RoadGraph
from .kernel.balls import BallCache
from .kernel.constants import LOSS_STEP_BITS
from .kernel.posts import PostTable
from .notices import Notice, with_closures
from .routing import RoadRouter
from .rules import Rules, StartState
from .shortlist import shortlist
from .timetable import Timetable

AGENT_CACHE_MB = 8
POINTS_PER_UNIT = 50
_LEAST_UNITS = 6
LOSS_SPAN_MS = 2**24  # over four hours
_CLOSED_ROUTERS_KEPT = 4


class Place(Struct, frozen=True):
    name: str
    lat: float
    lon: float
    vertex: int


class HospitalTerms(Struct, frozen=True):
    specialities: tuple[str, ...] = ()
    handover_s: float | None = None  # its own mean; None: the service's


class Shift(Struct, frozen=True):
    """In seconds after local midnight. One that does not end later ends on the next day."""

    start_s: int
    end_s: int  # past 86,400 for a shift of several days
    weekdays: tuple[int, ...] = ()  # on which it starts, from Monday at 0
    dates: tuple[date, ...] = ()  # and these; with neither, every day

    @property
    def length_s(self) -> int:
        length_s = self.end_s - self.start_s
        return length_s if length_s > 0 else length_s + 86_400

    def is_on(self, day: date) -> bool:
        is_daily = not (self.weekdays or self.dates)
        return is_daily or day.weekday() in self.weekdays or day in self.dates


class UnitSpec(Struct, frozen=True):
    """One row of the fleet. A shift is (start, end) in seconds after local midnight, and wraps
    past midnight if it ends before it starts. With no shifts, a unit is always on duty."""

    id: str
    station: Place
    shifts: tuple[tuple[int, int], ...] = ()
    type: str = ""  # the first of the rules' types, unless it names another
    roster: tuple[Shift, ...] = ()  # shifts that are not worked every day

    @property
    def has_shifts(self) -> bool:
        return bool(self.shifts or self.roster)


class DemandPoints(Struct, frozen=True):
    """Where calls are expected: the same distinct vertices for every unit, about 50 a unit."""

    vertices: tuple[int, ...]
    shares: tuple[tuple[float, ...], ...]  # a row for each period, summing to 1
    calls_per_hour: tuple[float, ...]  # for each period


class FleetConfig(Struct, frozen=True):
    """What every process of a fleet must agree on besides the map: places, demand and rules.

    Kits and run folders store it under the name "briefing".
    """

    name: str
    hospitals: tuple[Place, ...]  # with none, no patient is transported
    stations: tuple[Place, ...]
    demand: DemandPoints
    posts: tuple[int, ...] | None = None  # the vertices where a unit may wait; None is anywhere
    timetable: Timetable = Timetable()
    rules: Rules = Rules()
    max_snap_m: float = 1000.0
    hospital_terms: dict[str, HospitalTerms] = {}  # by name
    demand_by_type: dict[str, DemandPoints] = {}  # at the vertices of `demand`, which is for all
    notices: tuple[Notice, ...] = ()
    shortlist: tuple[Place, ...] = ()  # the posts with their names, if they have been named


class SearchTargets(NamedTuple):
    """The vertices that a choice of post looks at: the demand points, and then the other posts.

    A *target* is an index into `vertices`.
    """

    vertices: Ints
    is_post: NDArray[np.bool_]
    at: Ints  # by vertex, one more than its target, or 0


class StoredRows(NamedTuple):
    """Rows of the table of posts, at one set of speeds.

    The row of target `t` is `pairs[first[t]:first[t + 1]]`. It has all the targets within
    `reach_ms[t]` of that one, each followed by its time.
    """

    first: Ints
    reach_ms: Ints
    pairs: Ints


class Region:
    """Read-only, so the agents of a simulation can share one."""

    def __init__(
        self, graph: RoadGraph, config: FleetConfig, stored_rows: Sequence[StoredRows] = ()
    ) -> None:
        self.graph = graph
        self.stored_rows = stored_rows  # by period, if a kit has them
        self.config = config
        self.rules = config.rules
        self.timetable = config.timetable
        self._streets: dict[tuple[tuple[str, float], ...], RoadGraph] = {}
        self._losses_s: dict[str, Floats] = {}

    def streets(self, period: int) -> RoadGraph:
        """The map at a period's speeds. Periods with the same speeds share one."""
        factors = self.timetable.periods[period].speed_factors
        key = tuple(sorted(item for item in factors.items() if item[1] != 1))
        if key not in self._streets:
            self._streets[key] = self.graph.with_speed_factors(factors)
        return self._streets[key]

    def terms_of(self, hospital: Place) -> HospitalTerms:
        return self.config.hospital_terms.get(hospital.name) or HospitalTerms()

    def handover_s(self, hospital: Place | None) -> float:
        """As expected."""
        own_s = self.terms_of(hospital).handover_s if hospital else None
        return self.rules.service.handover_s if own_s is None else own_s

    def demand_for(self, unit_type: str) -> DemandPoints:
        name = self.rules.unit_type(unit_type).name
        return self.config.demand_by_type.get(name, self.config.demand)

    def post_name(self, vertex: int) -> str:
        """Of the station or the listed post at a vertex. Empty if there is neither."""
        return self._post_names.get(vertex, "")

    @cached_property
    def _post_names(self) -> dict[int, str]:
        places = self.config.shortlist + self.config.stations[::-1]
        return {place.vertex: place.name for place in places}

    @cached_property
    def station_vertices(self) -> frozenset[int]:
        return frozenset(place.vertex for place in self.config.stations)

    @cached_property
    def hospital_vertices(self) -> Ints:
        return np.array([place.vertex for place in self.config.hospitals], dtype=np.int32)

    @cached_property
    def demand_vertices(self) -> Ints:
        return np.array(self.config.demand.vertices, dtype=np.int32)

    @cached_property
    def demand_shares(self) -> Floats:
        """Periods by demand points."""
        return np.array(self.config.demand.shares, dtype=np.float64)

    @cached_property
    def posts(self) -> tuple[int, ...]:
        """Where the swarm may wait, in order: the scenario's list, or else the stations and the
        shortlist. Unless the config holds that, it is derived from the demand on first use."""
        config = self.config
        if config.posts:
            return tuple(sorted(set(config.posts)))
        listed = [place.vertex for place in config.shortlist] or shortlist(
            self.graph, self._checked_points, self.demand_shares.mean(axis=0), self._likely_units
        )
        return tuple(sorted(self.station_vertices.union(listed))) or config.demand.vertices

    @property
    def _likely_units(self) -> int:
        """A unit is not told the size of the fleet, but the demand was condensed to suit it."""
        demand = self.config.demand
        by_calls = fmean(demand.calls_per_hour)  # a job takes about an hour
        return round(max(len(demand.vertices) / POINTS_PER_UNIT, by_calls, _LEAST_UNITS))

    @property
    def _checked_points(self) -> Ints:
        self._check_on_map(self.config.demand.vertices)
        return self.demand_vertices

    def _check_on_map(self, vertices: Sequence[int]) -> None:
        is_on_map = all(0 <= vertex < self.graph.vertex_count for vertex in vertices)
        if not is_on_map or len(set(vertices)) < len(vertices):
            raise InputError("The demand points and posts do not fit the map.")

    @cached_property
    def search_targets(self) -> SearchTargets:
        points = self.config.demand.vertices
        listed = [*points, *sorted(set(self.posts).difference(points))]
        self._check_on_map(listed)
        vertices = np.array(listed, dtype=np.int32)
        at = np.zeros(self.graph.vertex_count, dtype=np.int32)
        at[vertices] = np.arange(1, len(vertices) + 1)
        return SearchTargets(vertices, np.isin(vertices, self.posts), at)

    def is_post(self, vertex: int) -> bool:
        target = self.search_targets.at.item(vertex)
        return bool(target and self.search_targets.is_post[target - 1])

    def losses_s(self, unit_type: str = "") -> Floats:
        """The fall in an urgent patient's survival for each length of drive, scaled to read as
        seconds of driving at the map's speeds."""
        rules, name = self.rules, self.rules.unit_type(unit_type).name
        if name not in self._losses_s:
            speed = rules.driving_of(name).response_speed[0]
            fixed_s = rules.service.handling_s(1) + rules.start_s(name, StartState.IN_STATION, 1)
            drives_s = np.arange(0, LOSS_SPAN_MS, 1 << LOSS_STEP_BITS) / 1000 / speed
            losses_s = speed * rules.survival.loss_s(drives_s + fixed_s)
            self._losses_s[name] = losses_s - losses_s[0]
        return self._losses_s[name]


class RoutingCache:
    """A region, its routers, and a bounded memory of their searches. It is for one thread."""

    def __init__(self, region: Region, *, cache_mb: float = AGENT_CACHE_MB) -> None:
        self.region = region
        self.cache = BallCache(int(cache_mb * 2**20))
        self._by_streets: dict[RoadGraph, RoadRouter] = {}
        self._by_period: dict[int, RoadRouter] = {}
        self._closed: dict[tuple[object, ...], RoadRouter] = {}
        self._tables: WeakKeyDictionary[RoadRouter, dict[tuple[int, str], PostTable]] = (
            WeakKeyDictionary()
        )
        self._hospitals = [place.vertex for place in region.config.hospitals]

    def router_over(self, streets: RoadGraph) -> RoadRouter:
        """A new router for this map at any edge times, as from `RoadGraph.with_travel_ms`."""
        return RoadRouter(streets, self.cache)

    def router(self, period: int, closures: Sequence[Notice] = ()) -> RoadRouter:
        if closures:
            streets = self.region.streets(period)
            key = streets, *sorted((notice.id, notice.version) for notice in closures)
            if key not in self._closed:
                self._closed[key] = self.router_over(with_closures(streets, closures))
                evict_oldest(self._closed, _CLOSED_ROUTERS_KEPT)
            return self._closed[key]
        if period not in self._by_period:
            streets = self.region.streets(period)
            if streets not in self._by_streets:
                self._by_streets[streets] = self.router_over(streets)
            self._by_period[period] = self._by_streets[streets]
        return self._by_period[period]

    def router_at(self, time_s: float) -> RoadRouter:
        return self.router(self.region.timetable.period_at(time_s))

    def post_table(self, router: RoadRouter, period: int, unit_type: str = "") -> PostTable:
        tables = self._tables.setdefault(router, {})
        if (period, unit_type) not in tables:
            vertices, is_post, at = self.region.search_targets
            shares, demand = np.zeros(len(vertices)), self.region.demand_for(unit_type)
            shares[: len(demand.vertices)] = demand.shares[period]
            router.searcher.target_at = at.data
            if self.region.stored_rows and router is self.router(period):  # no road is closed
                router.searcher.read_rows(*(part.data for part in self.region.stored_rows[period]))
            tables[period, unit_type] = PostTable(
                router.searcher, vertices.data, is_post.view(np.uint8).data, shares.data
            )
        return tables[period, unit_type]

    def nearest_hospital(self, vertex: int, time_s: float) -> tuple[Place, int] | None:
        """The hospital reached soonest from a vertex, and the drive in milliseconds."""
        if not self._hospitals:
            return None
        index, travel_ms = self.router_at(time_s).nearest_target(vertex, self._hospitals)
        return self.region.config.hospitals[index], travel_ms


keep_old_names(__name__)

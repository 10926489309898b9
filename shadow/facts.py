"""Where each unit was at any moment, and what it was doing, as far as the feed tells."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache
from math import atan2, cos, degrees, hypot, inf, radians
from typing import NamedTuple

from ..agents.vehicle.fixes import Fix
from ..agents.vehicle.map_matching import StreetMatcher
from ..core.conditions import Conditions
from ..core.costs import setting_out
from ..core.graph import METRES_PER_DEGREE
from ..core.region import Region, RoutingCache, UnitSpec
from ..core.shifts import is_on_shift
from ..core.trip import Trip
from ..core.vehicle import State, VehicleStatus
from ..maps.snap import Snapper
from .store import FeedStage, ShadowStore, StoredCall, StoredPosition, StoredStatus

SILENT_S = 12 * 3600.0  # a unit that has said nothing for this long is off duty
LONGEST_STAGE_S = 3 * 3600.0  # after this, the feed is taken to have skipped `free`

_CACHE_MB = 64
_OFF_SHIFT_S = 3600.0  # how long a status from outside the roster's shifts outweighs the roster
_JITTER_M = 30.0
_AT_STATION_M = 50.0
_STREET_M = 150.0  # how far from its street a moving vehicle may seem to be
_UNTIL_TURN_S = 3.0  # at least, so that a vehicle is still moving when the agents have decided
_STAGES_OF_A_JOB = 8
_STATES = {
    FeedStage.DISPATCHED: State.RESPONDING,
    FeedStage.EN_ROUTE: State.RESPONDING,
    FeedStage.ON_SCENE: State.ON_SCENE,
    FeedStage.TRANSPORTING: State.TRANSPORTING,
    FeedStage.AT_HOSPITAL: State.HANDOVER,
    FeedStage.FREE: State.IDLE,
    FeedStage.OFF_DUTY: State.OFF_DUTY,
}


class LastPosition(NamedTuple):
    fix: Fix
    seen_s: float
    unseen_s: float  # how long it may have driven since; infinite if the place is only assumed


class UnitFacts(NamedTuple):
    spec: UnitSpec
    status: VehicleStatus  # its trip is only the vertex where it stands, or can next turn
    call: str | None
    position_age_s: float | None  # None if it has sent no position
    unseen_s: float


class ServiceChoice(NamedTuple):
    """The service's choice for a call: the units that it sent first, at one moment."""

    time_s: float
    units: list[str]


class Facts:
    """Looks up the fleet's state in the store. The region's scenario time is Unix time."""

    def __init__(self, region: Region, fleet: Sequence[UnitSpec], store: ShadowStore) -> None:
        self.region = region
        self.fleet = {spec.id: spec for spec in fleet}
        self.store = store
        self.routing = RoutingCache(region, cache_mb=_CACHE_MB)
        self.conditions = Conditions(self.routing)
        self._snapper = Snapper(region.graph)
        self._matcher = StreetMatcher(region.graph, _STREET_M)
        self._nearest = lru_cache(4 * len(fleet) + 64)(self._find_nearest)
        self._ahead = lru_cache(len(fleet))(self._find_ahead)

    @property
    def uses_roster(self) -> bool:
        """Whether the scenario's shifts must say when crews go home, as the feed never does."""
        has_shifts = any(spec.has_shifts for spec in self.fleet.values())
        return has_shifts and not self.store.statuses("stage=? LIMIT 1", FeedStage.OFF_DUTY)

    def vertex_at(self, lat: float, lon: float) -> int | None:
        vertex, distance_m = self._nearest(lat, lon)
        return vertex if distance_m <= self.region.config.max_snap_m else None

    def units(
        self, time_s: float, names: Collection[str] = (), *, sent: Collection[str] = ()
    ) -> list[UnitFacts]:
        """The named units, or all. Those in `sent` are taken as free, as they were just before."""
        by_roster = self.uses_roster
        return [
            self._unit(self.fleet[name], time_s, name in sent, by_roster)
            for name in names or self.fleet
        ]

    def last_position(self, unit: str, time_s: float) -> LastPosition | None:
        """Where the unit's positions alone put it, just before any order at that moment."""
        statuses = self.store.statuses_until(unit, time_s, 3)
        before = [it for it in statuses if it.time_s < time_s or not it.stage.is_sending]
        return self._last_position(self.store.positions(unit, time_s, 2), before, time_s)

    def soonest_s(
        self, units: Sequence[tuple[UnitSpec, VehicleStatus]], call: StoredCall, time_s: float
    ) -> float:
        """The model's time from an order at `time_s` until the first of the units arrives."""
        rules, router = self.region.rules, self.conditions.router_at(time_s)
        goal, starts, waits_s, speeds = self._nearest(call.lat, call.lon)[0], [], [], []
        for spec, status in units:
            start, wait_s = setting_out(self.routing, status, time_s, spec.type, call.priority)
            starts.append(start)
            waits_s.append(wait_s)
            speeds.append(rules.driving_of(spec.type).response_speed[call.priority - 1])
        first = router.nearest_source(goal, starts)
        bound_s = waits_s[first] + router.travel_ms(starts[first], goal) / 1000 / speeds[first]
        times_ms = router.times_to(goal, starts, round(1000 * bound_s * max(speeds)) + 1)
        return min(s + ms / 1000 / v for s, ms, v in zip(waits_s, times_ms, speeds, strict=True))

    def service_choice(self, call: StoredCall) -> ServiceChoice | None:
        """The units that the service sent. Ambulances count before responders and unknown units."""
        statuses = [it for it in self.store.statuses("call=?", call.id) if it.stage.is_busy]
        if not statuses:
            return None
        rank = max(self._rank(it.unit) for it in statuses)
        times_s: dict[str, float] = {}
        for status in sorted(statuses, key=lambda it: (not it.stage.is_sending, it.time_s)):
            if status.unit not in times_s and self._rank(status.unit) == rank:
                times_s[status.unit] = self._sent_s(status, call)
        first_s = min(times_s.values())
        return ServiceChoice(
            first_s, sorted(unit for unit, at_s in times_s.items() if at_s == first_s)
        )

    def _rank(self, unit: str) -> int:
        spec = self.fleet.get(unit)
        return 1 + self.region.rules.unit_type(spec.type).transports if spec else 0

    def _sent_s(self, first: StoredStatus, call: StoredCall) -> float:
        """When the unit was sent. If the feed skipped the order, this is the earliest it can be."""
        if first.stage.is_sending:
            return first.time_s
        before = self.store.statuses_until(first.unit, first.time_s - 0.001, 1)
        return min(max([call.received_s, *(it.time_s for it in before)]), first.time_s)

    def _unit(self, spec: UnitSpec, time_s: float, is_sent: bool, by_roster: bool) -> UnitFacts:
        statuses = self.store.statuses_until(spec.id, time_s, _STAGES_OF_A_JOB)
        while is_sent and statuses and statuses[0].time_s == time_s and statuses[0].stage.is_busy:
            del statuses[0]
        positions = self.store.positions(spec.id, time_s, 2)
        state, since_s = State.IDLE, 0.0
        if statuses:
            state, since_s = _STATES[statuses[0].stage], statuses[0].time_s
        if state is not State.OFF_DUTY and time_s > since_s + LONGEST_STAGE_S:
            state = State.IDLE
        seen = self._last_position(positions, statuses, time_s)
        heard_s = max(since_s if statuses else -inf, seen.seen_s if seen else -inf)
        is_silent = time_s > heard_s + SILENT_S
        if is_sent:
            state = State.IDLE
        elif is_silent or (
            state is State.IDLE and by_roster and self._is_off(spec, since_s, time_s)
        ):
            state = State.OFF_DUTY
        job = self._last_job(statuses)
        trip = self._trip(spec, state, seen, statuses, job, time_s)
        if trip is None:
            state, trip = State.OFF_DUTY, Trip.parked(spec.station.vertex, 0.0)
        is_busy = state not in (State.IDLE, State.OFF_DUTY)
        hospital = None
        if state is State.HANDOVER:
            nearest = self.routing.nearest_hospital(trip.destination, time_s)
            hospital = nearest and nearest[0]
        return UnitFacts(
            spec,
            VehicleStatus(state, since_s, trip, hospital=hospital),
            job if is_busy else None,
            time_s - seen.seen_s if seen else None,
            seen.unseen_s if seen else inf,
        )

    def _is_off(self, spec: UnitSpec, since_s: float, time_s: float) -> bool:
        timetable = self.region.timetable
        is_extra = time_s < since_s + _OFF_SHIFT_S and not is_on_shift(spec, timetable, since_s)
        return not (is_extra or is_on_shift(spec, timetable, time_s))

    def _last_job(self, statuses: list[StoredStatus]) -> str | None:
        """The unit's latest call. A status with none continues the one before, unless an order."""
        ends = (it for it in statuses if it.call or it.stage is FeedStage.DISPATCHED)
        return next((it.call for it in ends), "") or None

    def _last_position(
        self, positions: list[StoredPosition], statuses: list[StoredStatus], time_s: float
    ) -> LastPosition | None:
        if not positions:
            return None
        latest, before = positions[0], positions[-1]
        north_m, east_m = _offset_m(before.lat, before.lon, latest.lat, latest.lon)
        moved_m, speed, course = hypot(north_m, east_m), latest.speed_m_per_s, latest.course_deg
        if moved_m > _JITTER_M and course is None:
            course = degrees(atan2(east_m, north_m))
        if speed is None:
            has_moved = moved_m > _JITTER_M and not self._is_at_station(latest)
            speed = moved_m / min(latest.time_s - before.time_s, 20) if has_moved else 0.0
        fix = Fix(latest.lat, latest.lon, course, speed)
        if fix.is_moving:
            return LastPosition(fix, latest.time_s, time_s - latest.time_s)
        # A vehicle that stood is taken to go on standing until its status changes.
        changes_s = [it.time_s for it in statuses if it.time_s >= latest.time_s]
        return LastPosition(fix, latest.time_s, time_s - min(changes_s, default=time_s))

    def _is_at_station(self, position: StoredPosition) -> bool:
        vertex, distance_m = self._nearest(position.lat, position.lon)
        return distance_m <= _AT_STATION_M and vertex in self.region.station_vertices

    def _trip(
        self,
        spec: UnitSpec,
        state: State,
        seen: LastPosition | None,
        statuses: list[StoredStatus],
        job: str | None,
        time_s: float,
    ) -> Trip | None:
        """Where the unit is, by its last position or any later arrival. None means off the map."""
        later = [it for it in statuses if not seen or it.time_s > seen.seen_s]
        arrival = next((it for it in later if it.stage <= FeedStage.AT_HOSPITAL), None)
        vertex = self.vertex_at(*seen.fix[:2]) if seen else spec.station.vertex
        call = self.store.call(arrival.call or job or "", time_s) if arrival else None
        if call:
            vertex = self._nearest(call.lat, call.lon)[0]
        if vertex is None:
            return None
        if arrival and arrival.stage is FeedStage.AT_HOSPITAL:
            nearest = self.routing.nearest_hospital(vertex, time_s)
            vertex = nearest[0].vertex if nearest else vertex
        if state is State.IDLE and seen is None and arrival:  # it is assumed to drive home
            free_s, speed = statuses[0].time_s, self.region.rules.driving_of(spec.type)
            home = Trip.parked(vertex, free_s).divert(
                self.conditions.router_at(time_s), spec.station.vertex, free_s
            )
            vertex, wait_s = home.retimed(free_s, free_s, 1 / speed.relocation_speed).ahead(time_s)
        elif state is State.IDLE and seen and seen.fix.is_moving and not arrival:
            vertex, wait_s = self._ahead(seen.fix) or (vertex, _UNTIL_TURN_S)
        else:
            wait_s = 0.0
        return Trip.parked(vertex, time_s + max(wait_s, _UNTIL_TURN_S) if wait_s else 0.0)

    def _find_nearest(self, lat: float, lon: float) -> tuple[int, float]:
        vertex, distance_m = self._snapper.snap(lat, lon)
        return int(vertex), float(distance_m)

    def _find_ahead(self, fix: Fix) -> tuple[int, float] | None:
        """The end of the street that it drives along, and the seconds until it is there."""
        if not (spots := self._matcher.spots(fix)):
            return None
        graph, (edge, part) = self.region.graph, spots[0]
        return int(graph.head[edge]), max((1 - part) * int(graph.travel_ms[edge]) / 1000, 0.001)


def _offset_m(lat: float, lon: float, to_lat: float, to_lon: float) -> tuple[float, float]:
    east = ((to_lon - lon + 180) % 360 - 180) * cos(radians(lat))
    return (to_lat - lat) * METRES_PER_DEGREE, east * METRES_PER_DEGREE

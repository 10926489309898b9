"""A vehicle whose state comes from its crew and whose place comes from a receiver. No I/O.

Its trip is always a forecast: from where it was last seen, along a quickest route, at map speeds.
Each fix replaces the forecast, so leaving the route needs no special case, and a lost fix only
means that the last forecast stands.
"""

from __future__ import annotations

from enum import StrEnum
from math import hypot

from msgspec.structs import replace

from ...core.calls import Call, Care
from ...core.conditions import Conditions
from ...core.region import Place, RoutingCache
from ...core.trip import Trip
from ...core.vehicle import WITH_PATIENT, State, VehicleStatus
from .map_matching import Fix, Spot, StreetMatcher

_JITTER_M = 20.0  # a standing receiver wanders this much
_ARRIVED_M = 50.0
_DECLINED_KEPT = 16
_DRIVING = frozenset({State.IDLE, State.RESPONDING, State.TRANSPORTING})


class Action(StrEnum):
    ACCEPT = "accept"
    DECLINE = "decline"
    AT_SCENE = "at_scene"
    TRANSPORTING = "transporting"
    AT_HOSPITAL = "at_hospital"
    FREE = "free"
    OUT_OF_SERVICE = "out_of_service"


# What the crew may say in each state, and the state that follows.
TRANSITIONS: dict[State, dict[Action, State]] = {
    State.IDLE: {Action.OUT_OF_SERVICE: State.OFF_DUTY},
    State.RESPONDING: {
        Action.ACCEPT: State.RESPONDING,
        Action.DECLINE: State.IDLE,
        Action.AT_SCENE: State.ON_SCENE,
        Action.OUT_OF_SERVICE: State.OFF_DUTY,
    },
    State.ON_SCENE: {
        Action.TRANSPORTING: State.TRANSPORTING,
        Action.FREE: State.IDLE,
        Action.OUT_OF_SERVICE: State.OFF_DUTY,
    },
    State.TRANSPORTING: {
        Action.TRANSPORTING: State.TRANSPORTING,  # to another hospital
        Action.AT_HOSPITAL: State.HANDOVER,
        Action.FREE: State.IDLE,
        Action.OUT_OF_SERVICE: State.OFF_DUTY,
    },
    State.HANDOVER: {Action.FREE: State.IDLE, Action.OUT_OF_SERVICE: State.OFF_DUTY},
    State.OFF_DUTY: {Action.FREE: State.IDLE},
}


class RealVehicle:
    def __init__(self, routing: RoutingCache, status: VehicleStatus) -> None:
        self.status = status
        self.fix: Fix | None = None  # the latest, unless it has been lost
        self.conditions = Conditions(routing)
        self._graph = routing.region.graph
        self._matcher = StreetMatcher(self._graph, routing.region.briefing.max_snap_m)
        self._spots: list[Spot] = []
        self._counted: Fix | None = None  # where the odometer was last read
        self._odometer_m = 0.0

    def respond(self, call: Call, time_s: float) -> None:
        if self.status.state is State.OFF_DUTY:
            return
        before = self.status
        is_same = before.call is not None and before.call.id == call.id
        awaits_answer = before.awaits_answer or not is_same
        trip = self._trip_to(call.vertex, time_s)
        self.status = VehicleStatus(
            State.RESPONDING, time_s, trip, call, None, before.declined, (), awaits_answer
        )

    def wait_at(self, vertex: int, time_s: float) -> None:
        status = self.status
        if status.state is not State.OFF_DUTY:
            since_s = status.since_s if status.state is State.IDLE else time_s
            trip = self._trip_to(vertex, time_s)
            self.status = VehicleStatus(State.IDLE, since_s, trip, declined=status.declined)

    def reroute(self, time_s: float) -> None:
        """Only the crew changes a patient's hospital."""
        status = self.status
        if status.state in _DRIVING and status.trip.end_s > time_s:
            self.status = replace(status, trip=self._trip_to(status.trip.destination, time_s))

    def relieve(self, time_s: float) -> None:
        """The crew sees the ambulance come, and says when it is free."""

    def next_change_s(self) -> float | None:
        return None

    def advance(self) -> None:
        """Nothing is ever due: only the crew and the receiver change a real vehicle."""

    @property
    def awaits_answer(self) -> bool:
        return self.status.awaits_answer

    def actions(self) -> list[Action]:
        spent = set() if self.awaits_answer else {Action.ACCEPT}
        return [action for action in TRANSITIONS[self.status.state] if action not in spent]

    def act(self, action: Action, time_s: float, hospital: Place | None = None) -> None:
        """The action must be among the state's `TRANSITIONS`."""
        before = self.status
        state, call = TRANSITIONS[before.state][action], before.call
        if action is Action.ACCEPT:
            self.status = replace(before, awaits_answer=False)
            return
        declined = () if before.state is State.OFF_DUTY else before.declined
        if call and before.state is State.RESPONDING and state not in WITH_PATIENT:
            declined = (*declined, call.id)[-_DECLINED_KEPT:]
        has_arrived = action in (Action.AT_SCENE, Action.AT_HOSPITAL)
        trip = self._stop(time_s, before.trip.destination if has_arrived else None)
        if action is Action.TRANSPORTING:
            hospital = hospital or before.hospital or self._nearest_hospital(trip, time_s)
            trip = self._trip_to(hospital.vertex, time_s) if hospital else trip
        else:
            hospital = before.hospital if state is State.HANDOVER else None
        since_s = before.since_s if state is before.state else time_s
        call = call if state in WITH_PATIENT else None
        self.status = VehicleStatus(state, since_s, trip, call, hospital, declined)

    def locate(self, fix: Fix, time_s: float) -> bool:
        """False for a fix that is off the map, which counts as lost."""
        spots = self._matcher.spots(fix)
        if not spots:
            self.lose_fix()
            return False
        if self._counted is None:
            self._odometer_m = self.status.trip.locate(self._graph, time_s)[2]
        moved_m = self._distance_m(fix, *self._counted[:2]) if self._counted else 0.0
        if self._counted is None or moved_m > _JITTER_M:
            self._odometer_m += moved_m
            self._counted, self._spots = fix, spots
        elif fix.course_deg is not None:
            self._spots = spots
        self.fix = fix
        status = self.status
        if status.state in _DRIVING and (status.hospital or status.state not in WITH_PATIENT):
            trip = self._trip_to(status.trip.destination, time_s)
        else:
            trip = self._stop(time_s)
        if not (len(trip.vertices) == 1 and trip.vertices == status.trip.vertices):
            self.status = replace(status, trip=trip)  # a parked vehicle has no news
        return True

    def lose_fix(self) -> None:
        self.fix = self._counted = None

    def _nearest_hospital(self, trip: Trip, time_s: float) -> Place | None:
        care = self.status.call.care if self.status.call else Care(0, None)
        return self.conditions.hospital_for(trip.destination, time_s, care)

    def _distance_m(self, fix: Fix, lat: float, lon: float) -> float:
        here_m, there_m = self._graph.project_m([fix.lat, lat], [fix.lon, lon])
        return hypot(*(here_m - there_m))

    def _stop(self, time_s: float, presumed: int | None = None) -> Trip:
        """Standing at the nearest vertex. With no fix, that is `presumed` or the forecast one."""
        if self.fix is None:
            trip = self.status.trip
            if presumed is not None:
                return Trip.parked(presumed, time_s, trip.odometer_m[-1])
            vertex = trip.ahead(time_s)[0]
            return Trip.parked(vertex, time_s, trip.odometer_m[trip.vertices.index(vertex)])
        edge, part = self._spots[0]
        ends = self._graph.head if part > 0.5 else self._graph.tail
        return Trip.parked(int(ends[edge]), time_s, self._odometer_m)

    def _trip_to(self, target: int, time_s: float) -> Trip:
        router = self.conditions.router_at(time_s)
        if self.fix is None:
            return self.status.trip.divert(router, target, time_s)
        if self._distance_m(self.fix, *self._graph.position(target)) <= _ARRIVED_M:
            return Trip.parked(target, time_s, self._odometer_m)
        graph = router.graph
        onward_ms = router.times_to(target, [int(graph.head[edge]) for edge, _ in self._spots])
        _, (edge, part) = min(
            (rest_ms + (1 - spot.part) * graph.travel_ms[spot.edge], spot)
            for rest_ms, spot in zip(onward_ms, self._spots, strict=True)
        )
        edge_s, edge_m = int(graph.travel_ms[edge]) / 1000, float(graph.length_m[edge])
        self._odometer_m = max(self._odometer_m, part * edge_m)  # it cannot read below zero
        on_edge = Trip(
            [int(self._graph.tail[edge]), int(graph.head[edge])],
            [time_s - part * edge_s, time_s + (1 - part) * edge_s],
            [self._odometer_m - part * edge_m, self._odometer_m + (1 - part) * edge_m],
        )
        return on_edge.divert(router, target, time_s)

"""What a vehicle and its crew are doing, and a simulated one that follows orders.

    idle --respond--> responding --> on_scene --> transporting --> handover --> idle
      ^                   |             |
      +-----wait_at-------+             +--(no transport)--> idle

Every policy, centralised or not, drives this same model.
"""

from __future__ import annotations

from enum import StrEnum
from typing import Protocol

from msgspec import Struct

from .calls import Call
from .region import Place, RoutingCache
from .trip import Trip


class State(StrEnum):
    IDLE = "idle"  # at a post, or on the way to one
    RESPONDING = "responding"
    ON_SCENE = "on_scene"
    TRANSPORTING = "transporting"
    HANDOVER = "handover"
    OFF_DUTY = "off_duty"


WITH_PATIENT = frozenset({State.ON_SCENE, State.TRANSPORTING, State.HANDOVER})


class VehicleStatus(Struct, frozen=True):
    state: State
    since_s: float  # when this state began
    trip: Trip
    call: Call | None = None  # the patient being driven to, treated or carried
    hospital: Place | None = None
    declined: tuple[str, ...] = ()  # recent calls that the crew has turned down


class Vehicle(Protocol):
    """The side of a vehicle, simulated or real, that takes orders."""

    status: VehicleStatus

    def respond(self, call: Call, time_s: float) -> None: ...

    def wait_at(self, vertex: int, time_s: float) -> None: ...

    def next_change_s(self) -> float | None:
        """When `advance` is next due."""

    def advance(self) -> None:
        """Make the one change that was due at `next_change_s`."""


class SimulatedVehicle:
    def __init__(self, routing: RoutingCache, status: VehicleStatus) -> None:
        self._routing = routing
        self.status = status

    @classmethod
    def parked(cls, routing: RoutingCache, vertex: int, time_s: float = 0.0) -> SimulatedVehicle:
        return cls(routing, VehicleStatus(State.IDLE, time_s, Trip.parked(vertex, time_s)))

    def respond(self, call: Call, time_s: float) -> None:
        trip = self._trip_to(call.vertex, time_s, self._routing.region.rules.service.turnout_s)
        self.status = VehicleStatus(State.RESPONDING, time_s, trip, call)

    def wait_at(self, vertex: int, time_s: float) -> None:
        since_s = self.status.since_s if self.status.state is State.IDLE else time_s
        self.status = VehicleStatus(State.IDLE, since_s, self._trip_to(vertex, time_s))

    def next_change_s(self) -> float | None:
        status = self.status
        if status.call is None:
            return None
        if status.state is State.ON_SCENE:
            return status.since_s + status.call.care.on_scene_s
        if status.state is State.HANDOVER:
            return status.since_s + (status.call.care.handover_s or 0.0)
        return status.trip.end_s

    def advance(self) -> None:
        status, time_s = self.status, self.next_change_s()
        if time_s is None or status.call is None:
            return
        call = status.call
        here = Trip.parked(status.trip.destination, time_s, status.trip.odometer_m[-1])
        if status.state is State.RESPONDING:
            self.status = VehicleStatus(State.ON_SCENE, time_s, here, call)
        elif status.state is State.TRANSPORTING:
            self.status = VehicleStatus(State.HANDOVER, time_s, here, call, status.hospital)
        elif (
            status.state is State.ON_SCENE
            and call.care.handover_s is not None
            and (nearest := self._routing.nearest_hospital(call.vertex, time_s))
        ):
            trip = self._trip_to(nearest[0].vertex, time_s)
            self.status = VehicleStatus(State.TRANSPORTING, time_s, trip, call, nearest[0])
        else:
            self.status = VehicleStatus(State.IDLE, time_s, here)

    def _trip_to(self, vertex: int, time_s: float, delay_s: float = 0.0) -> Trip:
        return self.status.trip.divert(self._routing.router_at(time_s), vertex, time_s, delay_s)

"""What a vehicle and its crew are doing, and a simulated one that follows orders.

    idle --respond--> responding --> on_scene --> transporting --> handover --> idle
      ^                   |             |
      +-----wait_at-------+             +--(no transport)--> idle

Every policy, centralised or not, drives this same model.
"""

from __future__ import annotations

from bisect import bisect_left
from enum import StrEnum
from math import exp, inf
from random import Random
from typing import Protocol

from msgspec import Struct, structs

from .calls import Call, Count, Name, Seconds
from .conditions import Conditions
from .region import Place, Region, RoutingCache
from .rules import StartState
from .trip import Trip

_FIX_S = 60.0  # how often a drive that varies shows how far it has come
_ANY_MOMENT_S = 10.0  # what is still expected of a turnout that is overdue


class State(StrEnum):
    IDLE = "idle"  # at a post, or on the way to one
    RESPONDING = "responding"
    ON_SCENE = "on_scene"
    TRANSPORTING = "transporting"
    HANDOVER = "handover"
    OFF_DUTY = "off_duty"


WITH_PATIENT = frozenset({State.ON_SCENE, State.TRANSPORTING, State.HANDOVER})


class FixStatus(Struct, frozen=True, array_like=True, gc=False):
    """What a vehicle's position rests on."""

    source: Name  # "simulated", "gpsd", "phone", "tracker", or "none" if there has been no fix
    lost_s: Seconds | None = None  # the time of the last good fix, unless they keep coming
    corrections: Count = 0  # how often a fix has shown that the position was far out


class VehicleStatus(Struct, frozen=True):
    state: State
    since_s: float  # when this state began
    trip: Trip
    call: Call | None = None  # the patient being driven to, treated or carried
    hospital: Place | None = None
    declined: tuple[str, ...] = ()  # recent calls that the crew has turned down
    asked: tuple[str, ...] = ()  # the needs that the crew has asked for at this call
    awaits_answer: bool = False  # a real crew has yet to accept the order
    unanswered: str | None = None  # it is out of service because it did not answer this order
    turnout_s: float | None = None  # if simulated: as expected on the way, and as it was on scene


class Vehicle(Protocol):
    """The side of a vehicle, simulated or real, that takes orders."""

    status: VehicleStatus
    conditions: Conditions

    @property
    def fix_status(self) -> FixStatus: ...

    def respond(self, call: Call, time_s: float) -> None: ...

    def wait_at(self, vertex: int, time_s: float) -> None: ...

    def reroute(self, time_s: float) -> None:
        """The conditions have changed."""

    def relieve(self, time_s: float) -> None:
        """An ambulance has come to the patient that this first responder is with."""

    def leave_scene(self, time_s: float) -> None:
        """The place or the arrival was a mistake, so a vehicle that is on scene comes free."""

    def choose_hospital(self, hospital: Place, time_s: float) -> None:
        """A dispatcher wants the patient of the present call taken there."""

    def next_change_s(self) -> float | None:
        """When `advance` is next due."""

    def advance(self) -> None:
        """Make the one change that was due at `next_change_s`. It may be only of position."""


def start_state_of(region: Region, state: State, trip: Trip, time_s: float) -> StartState:
    """For a unit with a patient, as it will be once free."""
    if state is State.RESPONDING:
        return StartState.RESPONDING
    if trip.end_s > time_s and state not in WITH_PATIENT:
        return StartState.MOVING
    is_in_station = trip.destination in region.station_vertices
    return StartState.IN_STATION if is_in_station else StartState.PARKED


def luck(call: Call, leg: str, spread: float) -> float:
    """A log-normal factor with a mean of 1: the same for any unit and under any policy."""
    if not spread:
        return 1.0
    return exp(spread * Random(f"{call.care.luck} {call.id} {leg}").gauss() - spread**2 / 2)


class SimulatedVehicle:
    """`status.trip` is a forecast: from where the vehicle was last seen, at the expected speed.

    How the drive really goes is private, and shows only as it happens.
    """

    fix_status = FixStatus("simulated")

    def __init__(
        self,
        routing: RoutingCache,
        status: VehicleStatus,
        unit_type: str = "",
        conditions: Conditions | None = None,
    ) -> None:
        self.status = status
        self.conditions = conditions or Conditions(routing)
        self._region = routing.region
        self._type = unit_type
        self._driving = routing.region.rules.driving_of(unit_type)
        self._truth: Trip | None = None  # the same route as the forecast's, if its times differ
        self._fix_due_s = inf
        self._turnout_s: float | None = None  # of the present order

    @classmethod
    def parked(
        cls,
        routing: RoutingCache,
        vertex: int,
        time_s: float = 0.0,
        unit_type: str = "",
        conditions: Conditions | None = None,
    ) -> SimulatedVehicle:
        status = VehicleStatus(State.IDLE, time_s, Trip.parked(vertex, time_s))
        return cls(routing, status, unit_type, conditions)

    def respond(self, call: Call, time_s: float) -> None:
        rules, status = self._region.rules, self.status
        start_state = start_state_of(self._region, status.state, status.trip, time_s)
        expected_s = real_s = 0.0
        if turnout := rules.turnout_of(self._type, start_state):
            expected_s = turnout.mean_s[call.priority - 1]
            real_s = expected_s * luck(call, "turnout", turnout.spread)
        start_up_s = self._driving.start_up_s[call.priority - 1]
        if start_state is StartState.RESPONDING:
            wait_s = self._seen(time_s).ahead(time_s)[1]
            is_elsewhere = status.trip.destination != call.vertex
            start_up_s = is_elsewhere * rules.restart_s(self._type, call.priority, wait_s)
        trip = self._drive(call, call.vertex, time_s, start_up_s, expected_s, real_s)
        if start_state is not StartState.RESPONDING or not status.call or status.call.id != call.id:
            self._turnout_s = real_s
        self.status = VehicleStatus(State.RESPONDING, time_s, trip, call, turnout_s=expected_s)

    def wait_at(self, vertex: int, time_s: float) -> None:
        since_s = self.status.since_s if self.status.state is State.IDLE else time_s
        trip, speed = self._route_to(vertex, time_s), self._driving.relocation_speed
        if speed != 1:
            trip = trip.retimed(time_s, time_s + trip.ahead(time_s)[1], 1 / speed)
        self._truth = None
        self.status = VehicleStatus(State.IDLE, since_s, trip)

    def reroute(self, time_s: float) -> None:
        status, call = self.status, self.status.call
        if status.state is State.IDLE and status.trip.end_s > time_s:
            self.wait_at(status.trip.destination, time_s)
        elif call and status.state is State.RESPONDING:
            trip = self._drive(call, call.vertex, time_s)
            self.status = structs.replace(status, trip=trip)
        elif call and status.state is State.TRANSPORTING and (hospital := status.hospital):
            if any(one.hospital == hospital.name for one in self.conditions.in_force(time_s)):
                here = self._seen(time_s).ahead(time_s)[0]
                hospital = self.conditions.hospital_for(here, time_s, call.care) or hospital
            trip = self._drive(call, hospital.vertex, time_s, is_transport=True)
            self.status = structs.replace(status, trip=trip, hospital=hospital)

    def relieve(self, time_s: float) -> None:
        status, call = self.status, self.status.call
        if status.state is State.ON_SCENE and call and call.care.stays:
            on_scene_s = max(time_s - status.since_s, 0)
            care = structs.replace(call.care, on_scene_s=on_scene_s, stays=False)
            self.status = structs.replace(status, call=structs.replace(call, care=care))

    def leave_scene(self, time_s: float) -> None:
        self.wait_at(self.status.trip.destination, time_s)

    def choose_hospital(self, hospital: Place, time_s: float) -> None:
        status = self.status
        if status.call and status.state is not State.HANDOVER:
            care = structs.replace(status.call.care, hospital=hospital.name)
            call = structs.replace(status.call, care=care)
            if status.state is State.TRANSPORTING:
                trip = self._drive(call, hospital.vertex, time_s, is_transport=True)
                status = structs.replace(status, trip=trip, hospital=hospital)
            self.status = structs.replace(status, call=call)

    def next_change_s(self) -> float | None:
        status = self.status
        if status.call is None:
            return None
        if status.state is State.ON_SCENE:
            return status.since_s + status.call.care.on_scene_s
        if status.state is State.HANDOVER:
            usual_s, here_s = (
                self._region.handover_s(None),
                self._region.handover_s(status.hospital),
            )
            handover_s = status.call.care.handover_s or 0.0
            return status.since_s + (handover_s * (here_s / usual_s) if usual_s else here_s)
        return min(self._truth.end_s, self._fix_due_s) if self._truth else status.trip.end_s

    def advance(self) -> None:
        status, time_s = self.status, self.next_change_s()
        if time_s is None or status.call is None:
            return
        if self._truth and time_s < self._truth.end_s:
            self.status = structs.replace(status, trip=self._seen(time_s))
            self._fix_due_s = time_s + _FIX_S
            return
        call, self._truth = status.call, None
        here = Trip.parked(status.trip.destination, time_s, status.trip.odometer_m[-1])
        if status.state is State.RESPONDING:
            asked = (call.care.backup,) if call.care.backup else ()
            self.status = VehicleStatus(
                State.ON_SCENE, time_s, here, call, asked=asked, turnout_s=self._turnout_s
            )
        elif status.state is State.TRANSPORTING:
            self.status = VehicleStatus(State.HANDOVER, time_s, here, call, status.hospital)
        elif (
            status.state is State.ON_SCENE
            and call.care.handover_s is not None
            and (hospital := self.conditions.hospital_for(call.vertex, time_s, call.care))
        ):
            start_up_s = self._driving.start_up_s[call.priority - 1]
            trip = self._drive(call, hospital.vertex, time_s, start_up_s, is_transport=True)
            self.status = VehicleStatus(State.TRANSPORTING, time_s, trip, call, hospital)
        else:
            self.status = VehicleStatus(State.IDLE, time_s, here)

    def _seen(self, time_s: float) -> Trip:
        """The forecast from where the vehicle really is. It tells nothing of what is to come."""
        forecast, truth = self.status.trip, self._truth
        if truth is None:
            return forecast
        index = min(bisect_left(truth.times_s, time_s), len(truth.vertices) - 1)
        planned_s = forecast.times_s[index]
        if index:
            leg_s = truth.times_s[index] - truth.times_s[index - 1]
            left = (truth.times_s[index] - time_s) / leg_s if leg_s else 0.0
            shift_s = time_s + left * (planned_s - forecast.times_s[index - 1]) - planned_s
        else:
            shift_s = max(time_s + _ANY_MOMENT_S - planned_s, 0.0)
        times_s = [passed_s + shift_s for passed_s in forecast.times_s]
        return Trip(forecast.vertices, times_s, forecast.odometer_m)

    def _route_to(self, vertex: int, time_s: float) -> Trip:
        return self._seen(time_s).divert(self.conditions.router_at(time_s), vertex, time_s)

    def _drive(
        self,
        call: Call,
        vertex: int,
        time_s: float,
        start_up_s: float = 0.0,
        expected_turnout_s: float = 0.0,
        turnout_s: float = 0.0,
        *,
        is_transport: bool = False,
    ) -> Trip:
        """Sets how the drive will go, and returns its forecast."""
        driving, level = self._driving, call.priority - 1
        speed = (driving.transport_speed if is_transport else driving.response_speed)[level]
        factor = luck(call, "transport" if is_transport else "response", driving.spread[level])
        trip = self._route_to(vertex, time_s)
        lead_s = trip.ahead(time_s)[1] + start_up_s
        self._truth = None
        if factor != 1 or turnout_s != expected_turnout_s:
            self._truth = trip.retimed(time_s, time_s + turnout_s + factor * lead_s, factor / speed)
            self._fix_due_s = time_s + _FIX_S
        elif speed == 1 and not (turnout_s or driving.start_up_s[level]):
            return trip
        return trip.retimed(time_s, time_s + expected_turnout_s + lead_s, 1 / speed)

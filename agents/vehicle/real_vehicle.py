"""A vehicle whose state comes from its crew and whose place comes from a receiver. No I/O.

Its trip is always a forecast: from where it was last seen, along a quickest route, at the expected
speed. Each fix replaces the forecast, so leaving the route needs no special case, and a lost fix
only means that the last forecast stands. A vehicle that was last seen standing, and that has no
order to drive, is held where it is: its forecast keeps being put off.
"""

from __future__ import annotations

from enum import StrEnum
from math import hypot, inf
from typing import NamedTuple

from msgspec.structs import replace

from ...core.calls import Call, SimulatedOutcome
from ...core.conditions import Conditions
from ...core.needs import call_id_of
from ...core.region import Place, RoutingCache
from ...core.trip import Trip
from ...core.vehicle import WITH_PATIENT, FixStatus, State, VehicleStatus, start_state_of
from .fixes import Fix
from .map_matching import Spot, StreetMatcher

_JITTER_M = 20.0  # a standing receiver wanders this much
_ARRIVED_M = 50.0
_DECLINED_KEPT = 16
_NEARER_BY_S = 30.0  # a hospital that saves less is not worth a change of plan
_UNDO_LEAVING_S = 600.0
_DRIVING = frozenset({State.IDLE, State.RESPONDING, State.TRANSPORTING})


class Action(StrEnum):
    ACCEPT = "accept"
    DECLINE = "decline"
    AT_SCENE = "at_scene"
    TRANSPORTING = "transporting"
    AT_HOSPITAL = "at_hospital"
    FREE = "free"
    OUT_OF_SERVICE = "out_of_service"
    ASK = "ask"  # for another unit
    SEEN = "seen"  # a banner. It fits any state, and leaves the vehicle as it is
    UNDO = "undo"  # the step that `RealVehicle.step_to_undo` names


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
        Action.ASK: State.ON_SCENE,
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

# The step that leads into each state of a call, and the state before it.
_LED_BY = {
    State.ON_SCENE: (Action.AT_SCENE, State.RESPONDING),
    State.TRANSPORTING: (Action.TRANSPORTING, State.ON_SCENE),
    State.HANDOVER: (Action.AT_HOSPITAL, State.TRANSPORTING),
}


class CrewStep(NamedTuple):
    action: Action
    call: Call
    before: VehicleStatus
    time_s: float


class RealVehicle:
    def __init__(
        self, routing: RoutingCache, status: VehicleStatus, unit_type: str, time_s: float
    ) -> None:
        """`status` was true at `time_s`."""
        self.status = status
        self.unit_type = routing.region.rules.unit_type(unit_type)
        self.fix: Fix | None = None  # the latest, unless it has been lost
        self.fix_status = FixStatus("none")
        self.expects_fixes = False  # if not, its position is always the forecast
        self.conditions = Conditions(routing)
        self._region = routing.region
        self._driving = routing.region.rules.driving_of(unit_type)
        self._graph = routing.region.graph
        self._matcher = StreetMatcher(self._graph, routing.region.config.max_snap_m)
        self._spots: list[Spot] = []
        self._counted: Fix | None = None  # where the odometer was last read
        self._odometer_m = 0.0
        self._sets_off_s = -inf  # as expected, until it is seen to move
        self._is_standing = True
        self._held_s = time_s  # the last moment at which the forecast was known to be right
        self._last_step: CrewStep | None = None
        self._refused: tuple[str, ...] = ()  # next calls, which it may take once it is free

    def respond(self, call: Call, time_s: float) -> None:
        self.hold(time_s)
        before = self.status
        if before.state is State.OFF_DUTY:
            return
        is_same = before.call is not None and call_id_of(before.call.id) == call_id_of(call.id)
        if self._last_step and call_id_of(self._last_step.call.id) == call_id_of(call.id):
            self._last_step = None  # it has that call again
        # The hospital that was drawn for a simulated unit gives way to a dispatcher's choice.
        chosen = before.call.care.hospital if before.call and is_same else None
        call = replace(call, care=replace(call.care, hospital=chosen))
        start_state = start_state_of(self._region, before.state, before.trip, time_s)
        start_s = self._region.rules.start_s(self.unit_type.name, start_state, call.priority)
        self.status = VehicleStatus(
            State.RESPONDING,
            time_s,
            before.trip,
            call,
            declined=before.declined,
            awaits_answer=before.awaits_answer or not is_same,
        )
        self._sets_off_s = max(self._sets_off_s, time_s + start_s)
        self._drive_to(call.vertex, time_s, start_s)

    def wait_at(self, vertex: int, time_s: float) -> None:
        self.hold(time_s)
        status = self.status
        if status.state is not State.OFF_DUTY:
            since_s = status.since_s if status.state is State.IDLE else time_s
            self.status = VehicleStatus(State.IDLE, since_s, status.trip, declined=status.declined)
            self._drive_to(vertex, time_s)

    def reroute(self, time_s: float) -> None:
        """A diversion turns it to an open hospital, unless the crew chose this one knowing that."""
        self.hold(time_s)
        status = self.status
        if status.state is State.TRANSPORTING and status.call and self.is_turned_away(time_s):
            other = self._best_hospital(status.call.care.speciality, time_s)
            if other and other.name not in self.diverted(time_s):
                self.status = replace(status, hospital=other)
                self._drive_to(other.vertex, time_s)
                return
        if status.state in _DRIVING and status.trip.end_s > time_s:
            self._drive_to(status.trip.destination, time_s)

    def diverted(self, time_s: float) -> set[str]:
        return {notice.hospital for notice in self.conditions.in_force(time_s) if notice.hospital}

    def is_turned_away(self, time_s: float) -> bool:
        call, hospital = self.status.call, self.status.hospital
        closed = self.diverted(time_s) - {call and call.care.hospital}
        return hospital is not None and hospital.name in closed

    def nearer_hospital(self, time_s: float) -> Place | None:
        """A hospital that the patient would reach clearly sooner than the present one."""
        status = self.status
        if not (status.call and status.hospital and status.state is State.TRANSPORTING):
            return None
        best = self._best_hospital(status.call.care.speciality, time_s) or status.hospital
        best_ms, own_ms = self.conditions.router_at(time_s).times_from(
            status.trip.ahead(time_s)[0], [best.vertex, status.hospital.vertex]
        )
        return best if own_ms - best_ms >= 1000 * _NEARER_BY_S else None

    def relieve(self, time_s: float) -> None:
        """Does nothing: a real crew sees the ambulance come, and says when it is free."""

    def leave_scene(self, time_s: float) -> None:
        if self.status.state is State.ON_SCENE:
            self.act(Action.FREE, time_s)
            self._last_step = None

    def choose_hospital(self, place: Place, time_s: float) -> None:
        """Takes a dispatcher's choice. If the patient is not yet on board, it applies later."""
        status, call = self.status, self.status.call
        if status.state is State.TRANSPORTING:
            self.transport(time_s, place, None)
        elif call and status.state is not State.HANDOVER:
            care = replace(call.care, hospital=place.name)
            self.status = replace(status, call=replace(call, care=care))

    def next_change_s(self) -> float | None:
        return None

    def advance(self) -> None:
        """Nothing is ever due: only the crew and the receiver change a real vehicle."""

    def actions(self) -> list[Action]:
        barred = set() if self.status.awaits_answer else {Action.ACCEPT}
        if self.status.state is State.ON_SCENE and not self.unit_type.transports:
            barred.add(Action.TRANSPORTING)
        return [action for action in TRANSITIONS[self.status.state] if action not in barred]

    def act(self, action: Action, time_s: float) -> None:
        """Carries out one of `actions`, except those that `transport` and `ask_for` handle."""
        self.hold(time_s)
        before = self.status
        state, call = TRANSITIONS[before.state][action], before.call
        if action is Action.ACCEPT:
            self.status, self._last_step = replace(before, awaits_answer=False), None
            return
        self._last_step = CrewStep(action, call, before, time_s) if call else None
        declined = () if before.state is State.OFF_DUTY else before.declined
        if state not in WITH_PATIENT:
            declined, self._refused = _without(declined, self._refused), ()
        if call and before.state is State.RESPONDING and state not in WITH_PATIENT:
            declined = (*declined, call.id)[-_DECLINED_KEPT:]
        has_arrived = action in (Action.AT_SCENE, Action.AT_HOSPITAL)
        trip = self._stop(time_s, before.trip.destination if has_arrived else None)
        hospital = before.hospital if state is State.HANDOVER else None
        call = call if state in WITH_PATIENT else None
        self.status = VehicleStatus(state, time_s, trip, call, hospital, declined)
        self._is_standing = not (self.fix and self.fix.is_moving)

    def give_up_unanswered(self, time_s: float) -> None:
        """Leaves service. If it only declined, each later call nearby would wait for it too."""
        request = self.status.call and self.status.call.id
        self.act(Action.OUT_OF_SERVICE, time_s)
        self.status, self._last_step = replace(self.status, unanswered=request), None

    def refuse_next(self, request: Call, time_s: float) -> None:
        before = self.status
        self._last_step = CrewStep(Action.DECLINE, request, before, time_s)
        self._refused += (request.id,)
        self.status = replace(before, declined=(*before.declined, request.id)[-_DECLINED_KEPT:])

    def step_to_undo(self, time_s: float) -> CrewStep | None:
        """The latest step of the present call, or for a while the step that left a call."""
        status, last = self.status, self._last_step
        has_left = last and (last.action is Action.DECLINE or status.state not in WITH_PATIENT)
        if last and has_left and time_s < last.time_s + _UNDO_LEAVING_S:
            return last
        if status.call is None or status.state not in _LED_BY:
            return None
        action, state = _LED_BY[status.state]
        if last and last.action is action:
            return last
        hospital = status.hospital if state is State.TRANSPORTING else None
        before = replace(status, state=state, since_s=time_s, hospital=hospital)
        return CrewStep(action, status.call, before, time_s)

    def undo(self, step: CrewStep, time_s: float) -> None:
        status, before, self._last_step = self.status, step.before, None
        if before.state is State.RESPONDING and status.state is not State.ON_SCENE:
            before = status  # the call was given up, so the unit has to win it again
            if step.action is Action.OUT_OF_SERVICE:
                before = replace(status, state=State.IDLE, since_s=time_s)
        elif step.action is Action.DECLINE:
            before = status
        declined = _without(status.declined, (step.call.id,))
        self.status = replace(before, declined=declined, asked=status.asked)
        if before is status:
            return
        goal = before.hospital or before.call
        if goal and before.state in _DRIVING:
            self._drive_to(goal.vertex, time_s)
            self.reroute(time_s)  # its hospital may have gone on diversion meanwhile
        else:
            self.status = replace(self.status, trip=self._stop(time_s))

    def transport(self, time_s: float, hospital: Place | None, speciality: str | None) -> None:
        """The crew's choices take the place of the call's `SimulatedOutcome`."""
        before, call = self.status, self.status.call
        is_under_way = before.state is State.TRANSPORTING
        if call is None or (is_under_way and not (hospital or speciality)):
            return
        if not is_under_way:
            self._last_step = CrewStep(Action.TRANSPORTING, call, before, time_s)
            if not (hospital or speciality):
                hospitals = self._region.config.hospitals
                hospital = next((one for one in hospitals if one.name == call.care.hospital), None)
            self.status = replace(before, since_s=time_s, trip=self._stop(time_s))
        insisted = hospital.name if hospital and hospital.name in self.diverted(time_s) else None
        call = replace(call, care=replace(call.care, speciality=speciality, hospital=insisted))
        hospital = hospital or self._best_hospital(speciality, time_s)
        self.status = replace(self.status, state=State.TRANSPORTING, call=call, hospital=hospital)
        if hospital:
            self._drive_to(hospital.vertex, time_s)

    def ask_for(self, need: str, count: int) -> None:
        """Asks for more units, until it has asked for `count` of this need at this call."""
        asked = self.status.asked
        self.status = replace(self.status, asked=asked + (need,) * (count - asked.count(need)))

    def is_on_map(self, fix: Fix) -> bool:
        return bool(self._matcher.spots(fix))

    def position(self, time_s: float) -> tuple[float, float]:
        return (self.fix or self.status.trip.locate(self._graph, time_s))[:2]

    def locate(self, fix: Fix, time_s: float) -> None:
        """The fix must be on the map."""
        spots = self._matcher.spots(fix)
        if self._counted is None:
            self._odometer_m = self.status.trip.locate(self._graph, time_s)[2]
        moved_m = self.distance_m(fix[:2], self._counted[:2]) if self._counted else 0.0
        if fix.is_moving or moved_m > _JITTER_M:
            self._sets_off_s = -inf
        if self._counted is None or moved_m > _JITTER_M:
            self._odometer_m += moved_m
            self._counted, self._spots = fix, spots
        elif fix.is_moving:
            self._spots = spots
        self.fix, self.expects_fixes = fix, True
        self._is_standing, self._held_s = not fix.is_moving, time_s
        status = self.status
        if status.state in _DRIVING and (status.hospital or status.state not in WITH_PATIENT):
            trip = self._trip_to(status.trip.destination, time_s)
        else:
            trip = self._stop(time_s)
        if not (len(trip.vertices) == 1 and trip.vertices == status.trip.vertices):
            self.status = replace(status, trip=trip)  # a parked vehicle keeps its status

    def hold(self, time_s: float) -> None:
        """Put off the forecast, if there is no reason to think that the vehicle has set off."""
        status, trip, held_s, self._held_s = self.status, self.status.trip, self._held_s, time_s
        is_waiting = status.awaits_answer or (status.state is State.IDLE and self.expects_fixes)
        if is_waiting and self._is_standing and trip.end_s > held_s:
            times_s = [time_s + (passed_s - held_s) for passed_s in trip.times_s]
            self.status = replace(status, trip=replace(trip, times_s=times_s))

    def lose_fix(self) -> None:
        self.fix = self._counted = None

    def distance_m(self, here: tuple[float, float], there: tuple[float, float]) -> float:
        return hypot(*(self._graph.project_m(*here) - self._graph.project_m(*there)))

    def _best_hospital(self, speciality: str | None, time_s: float) -> Place | None:
        here = self.status.trip.ahead(time_s)[0]
        return self.conditions.hospital_for(
            here, time_s, SimulatedOutcome(0, None, speciality=speciality)
        )

    def _stop(self, time_s: float, presumed: int | None = None) -> Trip:
        """Parks at the nearest vertex. With no fix, that is `presumed` or the forecast one."""
        if self.fix is None:
            trip = self.status.trip
            if presumed is not None:
                return Trip.parked(presumed, time_s, trip.odometer_m[-1])
            vertex = trip.ahead(time_s)[0]
            return Trip.parked(vertex, time_s, trip.odometer_m[trip.vertices.index(vertex)])
        edge, part = self._spots[0]
        ends = self._graph.head if part > 0.5 else self._graph.tail
        return Trip.parked(int(ends[edge]), time_s, self._odometer_m)

    def _drive_to(self, target: int, time_s: float, start_s: float = 0.0) -> None:
        self.status = replace(self.status, trip=self._trip_to(target, time_s, start_s))

    def _speed(self) -> float:
        state, call, driving = self.status.state, self.status.call, self._driving
        if call is None:
            return driving.relocation_speed
        speeds = driving.response_speed if state is State.RESPONDING else driving.transport_speed
        return speeds[call.priority - 1]

    def _trip_to(self, target: int, time_s: float, start_s: float = 0.0) -> Trip:
        """With no fix it extends the last forecast, which includes all delays but `start_s`."""
        router, pace = self.conditions.router_at(time_s), 1 / self._speed()
        if self.fix is None:
            trip = self.status.trip.divert(router, target, time_s)
            return trip.retimed(time_s, time_s + trip.ahead(time_s)[1] + start_s, pace)
        if self.distance_m(self.fix[:2], self._graph.position(target)) <= _ARRIVED_M:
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
        trip = on_edge.divert(router, target, time_s)
        sets_off_s = max(self._sets_off_s, time_s) if self.status.call else time_s
        return trip.retimed(time_s, sets_off_s + pace * trip.ahead(time_s)[1], pace)


def _without(requests: tuple[str, ...], others: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(request for request in requests if request not in others)

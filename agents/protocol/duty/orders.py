"""Keeps a unit's order (the call that it is to drive to), and makes the vehicle follow it.

The auction and a dispatcher set the order. This file passes it to the vehicle, simulated or real,
and watches what the vehicle then does: arriving, coming free, declining, or ending its shift. It
reports those changes to the brokers. It also notes which calls must be auctioned again, and whether
other calls could now use this unit, for the other parts to collect.
"""

from __future__ import annotations

from enum import StrEnum
from math import inf
from typing import NamedTuple

from msgspec import structs

from ....core.calls import Call
from ....core.costs import Readiness, readiness, setting_out, urgency
from ....core.needs import (
    call_id_of,
    can_serve,
    is_declined,
    is_own_backup,
    is_stand_in,
    need_of,
    renewed_id,
)
from ....core.recovery import Claim
from ....core.region import UnitSpec
from ....core.vehicle import WITH_PATIENT, State, Vehicle, VehicleStatus
from ....core.workday import Workday
from ....wire.messages import NeedReport, Terms, UndoReport, Version
from ..context import Context
from ..links.uplink import Uplink
from .reporter import PositionReporter, Sighting

_REACHED_KEPT_S = 6 * 3600.0  # a broker that was cut off may offer a call that is long over


class ChangeReason(StrEnum):
    CANCELLED = "cancelled"
    NOT_NEEDED = "not_needed"  # the call is over, and the unit was not told how
    ANOTHER_UNIT = "another_unit"
    MORE_URGENT_CALL = "more_urgent_call"
    OTHER_CALL = "other_call"  # of the same urgency or less: the exchange saves time
    DISPATCHER = "dispatcher"
    OUT_OF_SERVICE = "out_of_service"
    RELIEVED = "relieved"
    CLOSURE = "closure"
    DIVERSION = "diversion"
    MOVED = "moved"  # the patient is somewhere else
    UNDONE = "undone"  # a dispatcher says that the crew has not really arrived
    HOSPITAL = "hospital"  # a dispatcher has chosen it
    RESTART = "restart"  # of the process, after which an unreached call is auctioned again


class OrderChange(NamedTuple):
    """Why a crew's order, route or hospital changed. An ordinary first order is no change."""

    reason: ChangeReason
    time_s: float
    call: Call | None  # that the crew had


class Orders:
    """A unit with a patient may hold one order, which it starts on when it comes free."""

    def __init__(
        self,
        context: Context,
        uplink: Uplink,
        spec: UnitSpec,
        vehicle: Vehicle,
        reached: tuple[str, ...],
        workday: Workday,
    ) -> None:
        self.vehicle = vehicle
        self.workday = workday
        self.status: VehicleStatus = vehicle.status  # as last seen
        self.order: Call | None = None
        self.last_change: OrderChange | None = None
        self._assigned: tuple[str, Version] | None = None  # an order that a dispatcher chose
        self._announced: tuple[str, float] | None = None  # an order, and its arrival
        self._is_out_of_service = False
        self._directed_post: int | None = None
        # Calls known to need no unit, and since when, oldest first.
        self.reached = dict.fromkeys(reached, context.now.scenario_s)
        self.patients = reached[-4:]  # this unit's own latest
        self.is_on_duty = False
        self.due_s = inf
        self.has_changed = True  # since `take_calls_to_review`
        self._has_improved = False  # somebody may want this unit who did not before
        self._to_review: list[Call] = []
        self._context = context
        self._uplink = uplink
        self._spec = spec
        self._changes = 0
        self._ordered_s = -inf  # when the crew was last given an order
        self._is_on_shift = self._is_leaving = False
        self._reporter = PositionReporter(context, uplink)
        self._fix_status = vehicle.fix_status

    @property
    def stamp(self) -> tuple[int, int]:
        """Never repeats, so an offer with the present stamp describes the present order."""
        return self._context.incarnation, self._changes

    @property
    def assignment(self) -> Version | None:
        """If a dispatcher chose this unit for its order. No auction then moves either."""
        assigned, order = self._assigned, self.order
        return assigned[1] if assigned and order and order.id == assigned[0] else None

    @property
    def is_behind(self) -> bool:
        """Whether the vehicle has changed since it was last looked at."""
        vehicle = self.vehicle
        return vehicle.status is not self.status or vehicle.fix_status != self._fix_status

    @property
    def is_idle(self) -> bool:
        return self.is_on_duty and self.status.state is State.IDLE

    @property
    def takes_calls(self) -> bool:
        return self.is_on_duty and self._is_on_shift

    @property
    def is_steady(self) -> bool:
        """The crew's order has just changed, so only a more urgent call may change it again.

        It still stands down for a better claim, and is then free for any call.
        """
        return self.status.state is State.RESPONDING and "steady" in self._context.scenario_timers

    @property
    def fixed_post(self) -> int | None:
        """Where the unit must wait when idle, unless it may choose."""
        if self._directed_post is not None and not self.workday.is_winding_down:
            return self._directed_post
        if self._context.rules.positioning.enabled:
            return self.workday.fixed_post
        return self._spec.station.vertex

    def would_take(self, call: Call) -> bool:
        context = self._context
        terms = urgency(context.rules, call.priority, context.now.scenario_s - call.received_s)
        return (
            self.takes_calls
            and not is_declined(call.id, self.status.declined)
            and can_serve(context.rules, self._spec.type, call)
            and not is_own_backup(call, context.name, context.now.scenario_s)
            and (terms.is_urgent or not self.workday.is_urgent_only)
        )

    def claim(self) -> Claim | None:
        """Its arrival stays as first announced, so that two claims always rank the same way."""
        if self.order is None:
            return None
        if self._announced is None or self._announced[0] != self.order.id:
            self._announced = self.order.id, self.expected_arrival_s() or 0.0
        return Claim(self._spec.id, self._announced[1], self.assignment)

    def terms_of(self, call: Call) -> Terms:
        return Terms(
            call=call.id,
            vertex=call.vertex,
            weight=self.weight_of(call),
            need=need_of(call),
            priority=call.priority,
        )

    def weight_of(self, call: Call) -> int:
        waited_s = self._context.now.scenario_s - call.received_s
        return urgency(self._context.rules, call.priority, waited_s).weight

    def expected_arrival_s(self) -> float | None:
        context, order = self._context, self.order
        if order is None:
            return None
        if self.status.state is State.RESPONDING:
            return self.status.trip.end_s
        start, delay_s = self._setting_out(order.priority)
        speed = context.rules.driving_of(self._spec.type).response_speed[order.priority - 1]
        travel_s = context.router.travel_ms(start, order.vertex) / 1000 / speed
        return context.now.scenario_s + delay_s + travel_s

    def start(self) -> None:
        """Catch up with what the vehicle did while no process ran."""
        self._is_on_shift = self.is_on_duty = True
        if self.status.state is State.RESPONDING:
            self._note_change(ChangeReason.RESTART, self.status.call)
        self._advance()
        self._check_shift()

    def availability(self) -> Readiness | None:
        """Where and when it could start for a new call. None if it takes none, or not soon."""
        context = self._context
        if not self.takes_calls:
            return None
        ready = readiness(context.routing, self.status, context.now.scenario_s, self._spec.type)
        if self.status.state in WITH_PATIENT and self.order is None:
            start_s = context.rules.start_s(self._spec.type, ready.start_state, 1)
            return None if ready.wait_s + start_s > context.rules.dispatch.soon_s else ready
        return ready

    def take_calls_to_review(self) -> list[Call]:
        """Such as orders that were given up, the latest first. It clears `has_changed`."""
        calls, self._to_review, self.has_changed = self._to_review, [], False
        return calls[::-1]

    def take_improvement(self) -> bool:
        has_improved, self._has_improved = self._has_improved, False
        return has_improved

    def change_speeds(self) -> None:
        self.has_changed = True

    def reroute(self) -> None:
        """The roads have changed, so another unit may now be nearer to its patient."""
        before, now_s = self.status, self._context.now.scenario_s
        self.vehicle.reroute(now_s)
        self._observe(now_s)
        if before.hospital != self.status.hospital:
            self._note_change(ChangeReason.DIVERSION, before.call)
        elif before.call and not set(self.status.trip.vertices) <= set(before.trip.vertices):
            self._note_change(ChangeReason.CLOSURE, before.call)
        self._to_review += filter(None, [self.order])
        self._has_improved = True

    def relieve(self, call_id: str) -> None:
        before = self.status
        if before.call and before.call.id == call_id:
            self.vehicle.relieve(self._context.now.scenario_s)
            self._observe(self._context.now.scenario_s)
            was_waiting = before.call.care.stays or not self._context.unit_type.transports
            if before.state is State.ON_SCENE and was_waiting:
                self._note_change(ChangeReason.RELIEVED, before.call)

    def leave_scene(self, request: str, reason: ChangeReason) -> None:
        before, now_s = self.status, self._context.now.scenario_s
        if before.state is State.ON_SCENE and before.call and before.call.id == request:
            self.vehicle.leave_scene(now_s)
            self._observe(now_s)
            self._note_change(reason, before.call)
            self._obey()

    def choose_hospital(self, call_id: str, name: str) -> None:
        call, now_s = self.status.call, self._context.now.scenario_s
        hospitals = self._context.routing.region.config.hospitals
        hospital = next((place for place in hospitals if place.name == name), None)
        if hospital and call and call_id_of(call.id) == call_id:
            self.vehicle.choose_hospital(hospital, now_s)
            self._observe(now_s)
            self._note_change(ChangeReason.HOSPITAL, call)

    def check(self) -> None:
        status, order = self.status, self.order
        assert self.is_on_duty or order is None, "a unit off duty has no order"
        assert order is None or order.id not in self.patients, "no order is for a past patient"
        if status.state is State.RESPONDING:
            target = status.call and status.call.id
            assert target == (order and order.id), "it drives to its order"
        assert order is None or status.state is not State.IDLE, "an idle unit obeys at once"

    def follow(self) -> None:
        self._advance()
        if self.is_behind:
            self._observe(self._context.now.scenario_s)
        self._obey()

    def take(self, call: Call | None, reason: ChangeReason | None = None) -> None:
        """Replace the order. The caller answers for the old one."""
        before, self.order = self.order, call
        if before and call and before.id != call.id and reason is None:
            is_upgrade = self.weight_of(call) > self.weight_of(before)
            reason = ChangeReason.MORE_URGENT_CALL if is_upgrade else ChangeReason.OTHER_CALL
        if reason:
            self._note_change(reason, before)
        self._changes += 1
        self.has_changed = True
        self._has_improved |= before is not None
        self._obey()

    def take_assigned(self, call: Call, version: Version) -> None:
        is_going = self.order is not None and self.order.id == call.id
        self._assigned = call.id, version
        self.take(call, None if is_going else ChangeReason.DISPATCHER)

    def end_assignment(self) -> None:
        self._assigned = None
        self._changes += 1
        self.has_changed = self._has_improved = True
        self._to_review += filter(None, [self.order])

    def direct(self, post: int | None, *, is_out_of_service: bool) -> None:
        """A crew that is taken out of service sees its patient through, but gives up its order."""
        if is_out_of_service and not self._is_out_of_service:
            self._note_change(ChangeReason.OUT_OF_SERVICE, self.order)
        elif post not in (None, self._directed_post) and self.is_idle:
            self._note_change(ChangeReason.DISPATCHER, None)
        self._directed_post, self._is_out_of_service = post, is_out_of_service
        self.has_changed = True
        self._obey()

    def wait_at(self, vertex: int) -> None:
        if self.status.state is State.IDLE and vertex != self.status.trip.destination:
            self.vehicle.wait_at(vertex, self._context.now.scenario_s)
            self._observe(self._context.now.scenario_s)

    def note_reached(self, call_id: str) -> None:
        now_s = self._context.now.scenario_s
        self.reached.pop(call_id, None)
        self.reached[call_id] = now_s
        while self.reached[oldest := next(iter(self.reached))] < now_s - _REACHED_KEPT_S:
            del self.reached[oldest]

    def leave(self) -> None:
        self._is_leaving = True
        self._obey()

    def _note_change(self, reason: ChangeReason, call: Call | None) -> None:
        self.last_change = OrderChange(reason, self._context.now.scenario_s, call)

    def _setting_out(self, priority: int = 1) -> tuple[int, float]:
        context = self._context
        now_s = context.now.scenario_s
        return setting_out(context.routing, self.status, now_s, self._spec.type, priority)

    def _advance(self) -> None:
        now_s = self._context.now.scenario_s
        while (due_s := self.vehicle.next_change_s()) is not None and due_s <= now_s:
            self.vehicle.advance()
            self._observe(due_s)

    def _check_shift(self) -> None:
        self._follow_workday(self._context.now.scenario_s)
        self._is_on_shift = self.workday.is_on_shift
        self._obey()
        self._observe(self._context.now.scenario_s)

    def _follow_workday(self, time_s: float) -> None:
        workday = self.workday
        was_urgent_only = workday.is_urgent_only
        workday.follow(self.status, time_s)
        self._has_improved |= was_urgent_only and not workday.is_urgent_only
        self._context.scenario_timers.set_by("shift", workday.due_s, self._check_shift)

    def _obey(self) -> None:
        """Bring the vehicle into line with the order and the shift."""
        status, now_s = self.status, self._context.now.scenario_s
        is_out = self._is_leaving or self._is_out_of_service or status.state is State.OFF_DUTY
        # A crew that is on its way when the shift ends sees the call through.
        is_on_duty = not is_out and (self._is_on_shift or status.state is not State.IDLE)
        is_under_way = is_on_duty and status.state is State.RESPONDING
        if self.order and (
            is_declined(self.order.id, status.declined)
            or not (is_under_way or (is_on_duty and self._is_on_shift))
        ):
            self._to_review.append(self.order)
            self.order = None
            self._changes += 1
            self.has_changed = True
        if self.assignment is None:
            self._assigned = None
        if self.order is None:
            self._announced = None
        if is_on_duty != self.is_on_duty:
            self._change_duty(is_on_duty)
        if status.state not in (State.IDLE, State.RESPONDING):
            return
        if self.order and (status.call is None or status.call.id != self.order.id):
            self._note_new_order(self.order)
            self.vehicle.respond(self.order, now_s)
            self._observe(now_s)
        elif self.order is None and status.state is State.RESPONDING:
            self.vehicle.wait_at(status.trip.ahead(now_s)[0], now_s)
            self._observe(now_s)
            self._obey()

    def _note_new_order(self, order: Call) -> None:
        context, before = self._context, self.status.call
        now_s, steady_s = context.now.scenario_s, context.rules.dispatch.steady_s
        if before:
            is_change = self.weight_of(order) <= self.weight_of(before)
        else:  # it may have been stood down a moment ago
            is_change = now_s < self._ordered_s + steady_s
        self._ordered_s = now_s
        if is_change and steady_s:
            context.scenario_timers.set("steady", now_s + steady_s, self._end_steady)

    def _end_steady(self) -> None:
        """Its own call, and others that wanted this unit, may now do better."""
        self.has_changed = self._has_improved = True
        self._to_review += filter(None, [self.order])

    def _change_duty(self, is_on_duty: bool) -> None:
        self.is_on_duty = self._has_improved = is_on_duty
        self._changes += 1
        if not is_on_duty and not self._is_on_shift:
            self.wait_at(self._spec.station.vertex)
        self._observe(self._context.now.scenario_s)

    def _observe(self, time_s: float) -> None:
        before, status = self.status, self.vehicle.status
        self.status, self.has_changed = status, True
        due_s = self.vehicle.next_change_s()
        self.due_s = inf if due_s is None else due_s
        self._follow_workday(time_s)
        if status.call and status.state in WITH_PATIENT and status.call.id not in self.patients:
            self.patients = (*self.patients[-3:], status.call.id)
            self.note_reached(status.call.id)
            self._changes += 1
            if self.order and self.order.id == status.call.id:
                self.order = None
        elif status.call and status.call.id in self.patients:
            self._follow_undo(before, status.call, time_s)
        if self.vehicle.fix_status != self._fix_status:  # auctions relied on the old position
            self._fix_status, self._has_improved = self.vehicle.fix_status, True
            self._to_review += filter(None, [self.order])
        if status.state is not before.state:
            self._has_improved |= before.state in WITH_PATIENT and status.state is State.IDLE
            self._expect_to_come_free()
        if status.call:
            for need in status.asked[len(before.asked) :]:
                report = NeedReport(self._spec.id, call_id_of(status.call.id), need, time_s)
                self._uplink.report(report, is_pressing=True)
        self._has_improved |= not set(before.declined) <= set(status.declined)
        declined = [call for call in status.declined if call not in before.declined]
        if not self.is_on_duty and status.state is State.IDLE:
            status = structs.replace(status, state=State.OFF_DUTY)
        sighting = Sighting(status, self._fix_status, self.workday.is_on_break)
        self._reporter.report(sighting, time_s, declined[-1] if declined else None)

    def _follow_undo(self, before: VehicleStatus, patient: Call, time_s: float) -> None:
        """A crew may take back its arrival, or its word that it was free."""
        has_patient = self.status.state in WITH_PATIENT
        if has_patient == (before.state in WITH_PATIENT):
            return
        self._changes += 1
        self._to_review += filter(None, [self.order])
        if not has_patient:
            self._uplink.report(UndoReport(self._spec.id, patient.id, time_s), is_pressing=True)
            if not is_stand_in(patient.id):
                self.order = structs.replace(patient, id=renewed_id(patient.id))

    def _expect_to_come_free(self) -> None:
        context = self._context
        context.scenario_timers.cancel("soon")
        if self.status.state in (State.ON_SCENE, State.HANDOVER):
            now_s = context.now.scenario_s
            wait_s = self._setting_out()[1] - context.rules.dispatch.soon_s
            context.scenario_timers.set(
                "soon", now_s + max(wait_s, 0) + 0.01, self._come_within_reach
            )

    def _come_within_reach(self) -> None:
        if self.availability():
            self.has_changed = self._has_improved = True

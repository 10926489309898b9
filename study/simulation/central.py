"""Runs a centralised policy on the vehicle model that the swarm's agents drive."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ...core.region import UnitSpec
from ...core.shifts import is_on_shift, next_shift_check_s
from ...core.track import TrackPoint, track_point
from ...core.trip import Trip
from ...core.vehicle import WITH_PATIENT, SimulatedVehicle, State, VehicleStatus
from ...records.run import CallRecord, RunRecord
from ...scenario.city import City
from ..policies.base import Patient, Policy, Unit, View
from ..policies.terrain import TerrainCache

Order = TypeVar("Order")
OnProgress = Callable[[float, float | None], None]

# A policy that leaves every unit idle for this long after the last call has given up on the rest.
_GIVE_UP_S = 2 * 86_400


def simulate_central(
    city: City,
    policy: Policy,
    *,
    terrain_cache: TerrainCache | None = None,
    on_progress: OnProgress | None = None,
) -> RunRecord:
    """Serve `city.calls`, until the last is cleared. `on_progress` gets calls cleared and all."""
    return _Simulation(city, policy, terrain_cache or TerrainCache(city.region), on_progress).run()


@dataclass(slots=True)
class _Crew:
    spec: UnitSpec
    vehicle: SimulatedVehicle
    unit: Unit
    on_shift: bool = True


class _Simulation:
    def __init__(
        self,
        city: City,
        policy: Policy,
        terrain_cache: TerrainCache,
        on_progress: OnProgress | None,
    ) -> None:
        self._policy = policy
        self._terrain_cache = terrain_cache
        self._region = city.region
        self._on_progress = on_progress
        self._records = {
            Patient(call.id, call.vertex, call.priority, call.received_s): CallRecord(call)
            for call in city.calls
        }
        self._to_come = iter(self._records)
        self._crews: dict[Unit, _Crew] = {}
        for spec in sorted(city.fleet, key=lambda spec: spec.id):
            vehicle = SimulatedVehicle.parked(terrain_cache.routing, spec.station.vertex)
            unit = Unit(spec.id, spec.station.vertex, State.IDLE, 0.0, vehicle.status.trip)
            self._crews[unit] = _Crew(spec, vehicle, unit)
        self._view = View(0.0, terrain_cache.terrains[0], list(self._crews), [])
        self._responder: dict[Patient, _Crew] = {}
        self._tracks: list[TrackPoint] = []
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._sequence = count()
        self._now_s = self._active_s = 0.0
        self._received = self._cleared = 0
        self._dispatch_due = self._positioning_due = self._review_due = False

    def run(self) -> RunRecord:
        self._begin_period()
        for crew in self._crews.values():
            self._check_shift(crew)
            self._changed(crew)
        self._expect_call()
        self._decide()
        events = self._events
        while events and self._cleared < len(self._records) and not self._has_given_up():
            self._now_s = events[0][0]
            while events and events[0][0] <= self._now_s:
                _, _, handle, arguments = heappop(events)
                handle(*arguments)
            self._decide()
        for crew in self._crews.values():
            self._track(crew)
        return RunRecord(
            self._policy.name,
            [unit.id for unit in self._crews],
            self._now_s,
            list(self._records.values()),
            self._tracks,
        )

    def _has_given_up(self) -> bool:
        return (
            self._now_s > self._active_s + _GIVE_UP_S
            and self._received == len(self._records)
            and all(unit.patient is None for unit in self._crews)
        )

    def _at(self, time_s: float | None, handle: Callable[..., None], *arguments: object) -> None:
        if time_s is not None:
            event = max(time_s, self._now_s), next(self._sequence), handle, arguments
            heappush(self._events, event)

    # What happens

    def _expect_call(self) -> None:
        if patient := next(self._to_come, None):
            due_s = patient.received_s + self._region.rules.service.call_handling_s
            self._at(due_s, self._receive, patient)

    def _receive(self, patient: Patient) -> None:
        self._view.patients.append(patient)
        self._received += 1
        self._active_s = self._now_s
        self._dispatch_due = True
        self._expect_call()

    def _begin_period(self) -> None:
        timetable = self._region.timetable
        self._view.terrain = self._terrain_cache.terrains[timetable.period_at(self._now_s)]
        self._dispatch_due = self._positioning_due = True
        self._at(timetable.next_change_s(self._now_s), self._begin_period)

    def _review(self) -> None:
        self._review_due = False
        self._dispatch_due = True

    def _check_shift(self, crew: _Crew) -> None:
        timetable = self._region.timetable
        self._at(next_shift_check_s(crew.spec, timetable, self._now_s), self._check_shift, crew)
        if crew.on_shift == is_on_shift(crew.spec, timetable, self._now_s):
            return
        crew.on_shift = not crew.on_shift
        self._view.units = [unit for unit, other in self._crews.items() if other.on_shift]
        self._dispatch_due = self._positioning_due = True
        status = crew.vehicle.status
        if status.state is State.OFF_DUTY:
            crew.vehicle.status = VehicleStatus(State.IDLE, self._now_s, status.trip)
            self._changed(crew)
        elif status.state is State.IDLE:
            self._go_off_duty(crew)
        elif status.state is State.RESPONDING and (patient := crew.unit.patient):
            if crew.on_shift:
                insort(self._view.patients, patient, key=lambda patient: patient.received_s)
            else:
                self._view.patients.remove(patient)  # this crew will see the call through

    def _go_off_duty(self, crew: _Crew) -> None:
        crew.vehicle.wait_at(crew.unit.home, self._now_s)
        crew.vehicle.status = VehicleStatus(State.OFF_DUTY, self._now_s, crew.vehicle.status.trip)
        self._changed(crew)

    def _advance(self, crew: _Crew, expected: VehicleStatus) -> None:
        patient = crew.unit.patient
        if crew.vehicle.status is not expected or patient is None:
            return  # a later order overtook this event
        crew.vehicle.advance()
        status, record = crew.vehicle.status, self._records[patient]
        if status.state is State.ON_SCENE:
            record.arrived_s = self._now_s
            del self._responder[patient]
            if patient in self._view.patients:
                self._view.patients.remove(patient)
        elif status.state is State.HANDOVER:
            record.at_hospital_s = self._now_s
        elif status.hospital is not None:
            record.hospital = status.hospital.name
        else:
            self._clear(crew, record)
        self._changed(crew)
        if status.state is State.IDLE and not crew.on_shift:
            self._go_off_duty(crew)

    def _clear(self, crew: _Crew, record: CallRecord) -> None:
        record.cleared_s = self._active_s = self._now_s
        crew.unit.patient = None
        self._cleared += 1
        self._dispatch_due = self._positioning_due = True
        if self._on_progress:
            self._on_progress(self._cleared, len(self._records))

    def _changed(self, crew: _Crew) -> None:
        unit, status = crew.unit, crew.vehicle.status
        unit.state, unit.since_s = status.state, status.since_s
        unit.trip, unit.hospital = status.trip, status.hospital
        self._track(crew)
        self._at(crew.vehicle.next_change_s(), self._advance, crew, status)

    def _track(self, crew: _Crew) -> None:
        point = track_point(crew.unit.id, crew.vehicle.status, self._region.graph, self._now_s)
        self._tracks.append(point)

    # What the policy makes of it

    def _decide(self) -> None:
        view, policy = self._view, self._policy
        view.time_s = self._now_s
        if self._dispatch_due and view.patients:
            self._dispatch(self._checked(policy.dispatch(view), "patients"))
            if policy.review_s and not self._review_due:
                self._review_due = True
                self._at(self._now_s + policy.review_s, self._review)
        if self._positioning_due and view.idle:
            for unit, post in self._checked(policy.positioning(view), "posts").items():
                if post != unit.trip.vertices[-1]:
                    self._post(unit, post)
        self._dispatch_due = self._positioning_due = False

    def _checked(self, orders: Mapping[Unit, Order], what: str) -> Mapping[Unit, Order]:
        if not isinstance(orders, (dict, Mapping)) or not orders.keys() <= self._crews.keys():
            raise self._broke_rules(f"did not return a dict from the view's units to {what}")
        return orders

    def _dispatch(self, orders: Mapping[Unit, Patient]) -> None:
        if not all(isinstance(patient, Patient) for patient in orders.values()):
            raise self._broke_rules("sent a unit to something that is not a patient")
        if len(set(orders.values())) < len(orders):
            raise self._broke_rules("sent two units to one patient")
        changes = {unit: patient for unit, patient in orders.items() if unit.patient is not patient}
        relieved = []
        for unit, patient in changes.items():
            if unit not in self._view.units or patient not in self._view.patients:
                raise self._broke_rules("named a unit or a patient that is not in its view")
            for dropped in (patient, unit.patient):
                if dropped in self._responder:
                    relieved.append(self._responder.pop(dropped))
                    self._withdraw(self._records[dropped])
        for crew in relieved:
            if crew.unit not in changes:
                self._stand_down(crew)
        for unit, patient in changes.items():
            if unit.state not in WITH_PATIENT:
                self._send(self._crews[unit], patient)

    @staticmethod
    def _withdraw(record: CallRecord) -> None:
        record.unit = record.dispatched_s = None
        record.reassignments += 1

    def _stand_down(self, crew: _Crew) -> None:
        crew.unit.patient = None
        crew.vehicle.wait_at(self._view.vertex(crew.unit), self._now_s)
        self._positioning_due = True
        self._changed(crew)

    def _send(self, crew: _Crew, patient: Patient) -> None:
        record = self._records[patient]
        record.unit, record.dispatched_s = crew.unit.id, self._now_s
        self._positioning_due |= crew.unit.state is State.IDLE
        self._responder[patient] = crew
        crew.unit.patient = patient
        crew.vehicle.respond(record.call, self._now_s)
        self._changed(crew)

    def _post(self, unit: Unit, post: int) -> None:
        graph = self._region.graph
        if unit.state is not State.IDLE:
            raise self._broke_rules(f"gave a post to {unit.id}, which is not idle")
        if not isinstance(post, int | np.integer) or not 0 <= post < graph.vertex_count:
            raise self._broke_rules(f"posted {unit.id} at {post!r}, which is no vertex of the map")
        crew, post = self._crews[unit], int(post)
        if self._policy.teleports:
            odometer_m = unit.trip.locate(graph, self._now_s)[2]
            trip = Trip.parked(post, self._now_s, odometer_m)
            crew.vehicle.status = VehicleStatus(State.IDLE, unit.since_s, trip)
        else:
            crew.vehicle.wait_at(post, self._now_s)
        self._changed(crew)

    def _broke_rules(self, what: str) -> InputError:
        return InputError(f"The policy {self._policy.name} {what}, at {self._now_s:.0f} s.")

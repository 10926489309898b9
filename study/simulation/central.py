"""Runs a centralised policy on the vehicle model that the swarm's agents drive."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import TypeVar

import numpy as np

from ...core.calls import Call
from ...core.conditions import Conditions
from ...core.errors import InputError
from ...core.needs import (
    asked_key,
    can_serve,
    release_delay_s,
    request_for,
    requests_of,
    stand_in_for,
)
from ...core.notices import ALWAYS_S, Notice
from ...core.track import TrackPoint
from ...core.vehicle import WITH_PATIENT, State, VehicleStatus
from ...records.run import CallRecord, RunRecord
from ...scenario.city import City
from ..policies.base import Patient, Policy, PositioningRule, Training, Unit, View
from ..policies.by_need import dispatch_views
from ..policies.reassignment import reassign
from ..policies.terrain import TerrainCache
from .crews import EventQueue, SimulatedCrew
from .requests import Incident, OpenRequest

Order = TypeVar("Order")
OnProgress = Callable[[float, float | None], None]

# A policy that leaves every unit idle for this long after the last call has given up on the rest.
_GIVE_UP_S = 2 * 86_400
_TRAINING_SEED = int.from_bytes(b"calls that no run is judged on")


def _train(city: City, terrain_cache: TerrainCache, rule: PositioningRule, count: int) -> None:
    """At the rate of calls that policies are told to expect."""
    rates, timetable = city.region.config.demand.calls_per_hour, city.region.timetable
    per_day = 24 * fmean(rates[period] for period in timetable.period_by_hour)
    load = per_day / city.source.calls_per_day
    calls = city.source.draw(count=count, seed=_TRAINING_SEED, load=load)
    policy = Policy("in training", reassign, rule)
    CentralSimulation(replace(city, calls=calls), policy, terrain_cache, is_training=True).run()


class CentralSimulation:
    """Serves `city.calls`, until the last is cleared. `on_progress` gets calls cleared and all.

    Under every policy alike, it sends stand-ins, relieves first responders and holds crews to the
    posts that their workday fixes.
    """

    def __init__(
        self,
        city: City,
        policy: Policy,
        terrain_cache: TerrainCache | None = None,
        on_progress: OnProgress | None = None,
        *,
        is_training: bool = False,
    ) -> None:
        self._terrain_cache = terrain_cache = terrain_cache or TerrainCache(city.region)
        learnt = terrain_cache.learnt.setdefault(city.fleet, {})
        training = None if is_training else Training(partial(_train, city, terrain_cache), learnt)
        self.policy = policy
        self.arrivals: list[tuple[Call, float]] = []  # each reached call, with its response time
        self._region = city.region
        self._rules = rules = city.region.rules
        self._on_progress = on_progress
        self._queue = EventQueue()
        self._conditions = Conditions(terrain_cache.routing)
        self._in_force: list[Notice] = []
        self._incidents = [
            Incident(CallRecord(call, handling_s=call.care.handling_s)) for call in city.calls
        ]
        self._to_come = iter(sorted(self._incidents, key=lambda one: self._due_s(one.record.call)))
        self._tracks: list[TrackPoint] = []
        crews = [
            SimulatedCrew(
                spec,
                self._conditions,
                self._queue,
                self._tracks,
                self._follow_job,
                self._follow_terms,
            )
            for spec in sorted(city.fleet, key=lambda spec: spec.id)
        ]
        self._crews = {crew.unit: crew for crew in crews}
        self.units = list(self._crews)
        self._view = View(0.0, terrain_cache.terrains[0], list(self._crews), [], {}, training)
        self._requests: dict[Patient, OpenRequest] = {}  # those that are not over
        self._has_stand_ins = any(kind.stands_in_for for kind in rules.unit_types)
        self._types = [kind.name for kind in rules.unit_types]
        self._active_s = 0.0
        self._received = self._finished = 0
        self._dispatch_due = self._review_due = False
        self._positioning_due: set[str] = set()  # types
        self.decisions = self._decisions()  # a view whenever idle units may be given posts

    def post(self, posts: Mapping[Unit, int]) -> None:
        for unit, post in self._checked(posts, "posts").items():
            is_fixed = unit.state is State.IDLE and unit.fixed_post is not None
            if not is_fixed and post != unit.trip.vertices[-1]:
                self._post(unit, post)

    def run(self) -> RunRecord:
        """Leave all the remaining decisions to the policy."""
        for view in self.decisions:
            self.post(self.policy.positioning(view))
        for crew in self._crews.values():
            crew.track()
        for incident in self._incidents:
            incident.fill_record()
        return RunRecord(
            self.policy.name,
            [unit.id for unit in self._crews],
            self._queue.now_s,
            [incident.record for incident in self._incidents],
            self._tracks,
        )

    def _decisions(self) -> Iterator[View]:
        self._follow_roads()
        for crew in self._crews.values():
            crew.observe()
        self._expect_call()
        while True:
            self._dispatch_if_due()
            for name in self._types:
                if name in self._positioning_due:
                    yield from self._position(self._view.of_type(name))
            self._positioning_due.clear()
            self._dispatch_due = False
            is_done = self._finished == len(self._incidents) or self._has_given_up()
            if is_done or not self._queue.step():
                return

    def _has_given_up(self) -> bool:
        return (
            self._queue.now_s > self._active_s + _GIVE_UP_S
            and self._received == len(self._incidents)
            and all(unit.patient is None for unit in self._crews)
        )

    # What callers do

    def _due_s(self, call: Call) -> float:
        """When the dispatcher has the call, or the caller gives up before that."""
        care = call.care
        usual_s = self._rules.service.handling_s(call.priority)
        handling_s = usual_s if care.handling_s is None else care.handling_s
        if care.cancelled_after_s is not None:
            handling_s = min(handling_s, care.cancelled_after_s)
        return call.received_s + handling_s

    def _expect_call(self) -> None:
        if incident := next(self._to_come, None):
            self._queue.at(self._due_s(incident.record.call), self._receive, incident)

    def _receive(self, incident: Incident) -> None:
        rules, call, queue = self._rules, incident.record.call, self._queue
        self._received += 1
        self._active_s = queue.now_s
        for index, part in enumerate(requests_of(rules, call)):
            request = self._add(incident, part, call.received_s)
            if index and (delay_s := release_delay_s(rules, call, index)):
                queue.at(queue.now_s + delay_s, self._offer, request)
            else:
                self._offer(request)
        if call.care.cancelled_after_s is not None:
            queue.at(call.received_s + call.care.cancelled_after_s, self._cancel, incident)
        if call.priority > 1 and (rules.crews.break_s or rules.crews.wind_down_s):
            urgent_s = call.received_s + (call.priority - 1) * rules.dispatch.ageing_s
            queue.at(urgent_s + 0.01, self._become_urgent, incident)
        self._expect_call()

    def _add(
        self, incident: Incident, part: Call, requested_s: float, asked_by: str | None = None
    ) -> OpenRequest:
        request = incident.add(part, requested_s, asked_by)
        self._requests[request.patient] = request
        return request

    def _offer(self, request: OpenRequest) -> None:
        if not (request.is_over or request.is_stand_in or request.patient in self._view.patients):
            insort(self._view.patients, request.patient, key=lambda patient: patient.received_s)
            self._dispatch_due = True

    def _withhold(self, request: OpenRequest) -> None:
        if request.patient in self._view.patients:
            self._view.patients.remove(request.patient)

    def _become_urgent(self, incident: Incident) -> None:
        self._dispatch_due |= any(one.patient in self._view.patients for one in incident.requests)

    def _cancel(self, incident: Incident) -> None:
        if not incident.is_reached:
            incident.record.cancelled_s = self._queue.now_s
            for request in incident.requests:
                self._close(request)

    def _close(self, request: OpenRequest) -> None:
        """It needs no unit any more: one that is on its way stands down, and one there leaves."""
        unit = request.unit
        if unit and request.is_reached:
            self._crews[unit].relieve()
        elif not request.is_over:
            request.record.withdrawn_s = self._queue.now_s
            self._end(request)
            if unit:
                self._stand_down(unit)

    def _end(self, request: OpenRequest) -> None:
        record, now_s = request.incident.record, self._queue.now_s
        self._withhold(request)
        request.release(now_s)
        request.is_over, self._active_s = True, now_s
        del self._requests[request.patient]
        if request.incident.is_over:
            record.cleared_s = now_s if record.cancelled_s is None else None
            self._finished += 1
            if self._on_progress:
                self._on_progress(self._finished, len(self._incidents))

    # What roads and crews do

    def _follow_roads(self) -> None:
        timetable, conditions, now_s = self._region.timetable, self._conditions, self._queue.now_s
        before, self._in_force = self._in_force, conditions.in_force(now_s)
        closures = [notice for notice in self._in_force if notice.hospital is None]
        self._view.terrain = self._terrain_cache.terrain(timetable.period_at(now_s), "", closures)
        if before != self._in_force:
            for crew in self._crews.values():
                crew.reroute()
        self._dispatch_due = True
        self._positioning_due.update(self._types)
        changes_s = timetable.next_change_s(now_s), conditions.next_change_s(now_s)
        change_s = min((s for s in changes_s if s is not None and s < ALWAYS_S), default=None)
        self._queue.at(change_s, self._follow_roads)

    def _follow_terms(self, crew: SimulatedCrew) -> None:
        unit, is_on_shift = crew.unit, crew.workday.is_on_shift
        self._dispatch_due = True
        self._positioning_due.add(unit.type)
        if is_on_shift == (unit in self._view.units):
            return
        self._view.units = [u for u, other in self._crews.items() if other.workday.is_on_shift]
        if unit.state is State.RESPONDING and unit.patient:
            # A crew that is on its way when its shift ends sees the call through.
            (self._offer if is_on_shift else self._withhold)(self._requests[unit.patient])

    def _follow_job(self, unit: Unit, status: VehicleStatus) -> None:
        assert unit.patient, "only a job moves a vehicle on"
        request, now_s = self._requests[unit.patient], self._queue.now_s
        assert request.response, "a request with a unit has a response"
        if status.state is State.ON_SCENE:
            request.response.arrived_s = request.record.arrived_s = now_s
            self._reach(request, unit, status.asked)
        elif status.hospital:
            request.response.hospital = status.hospital.name
            request.response.at_hospital_s = now_s if status.state is State.HANDOVER else None
        else:
            unit.patient = None
            self._end(request)
            self._dispatch_due = True
            self._positioning_due.add(unit.type)

    def _reach(self, request: OpenRequest, unit: Unit, asked: tuple[str, ...]) -> None:
        incident, rules = request.incident, self._rules
        self._withhold(request)
        if sum(one.is_reached for one in incident.requests) == 1:
            call = incident.record.call
            self.arrivals.append((call, self._queue.now_s - call.received_s))
        if request.stand_in:
            self._close(request.stand_in)
        for number, need in enumerate(asked):
            stays = incident.record.awaits_ambulance(rules, self._queue.now_s)
            key = asked_key(unit.id, 0, number)
            part = request_for(rules, incident.record.call, key, need, has_ambulance=stays)
            self._offer(self._add(incident, part, self._queue.now_s, unit.id))
        if incident.record.relieves_first_responders(rules):
            for one in incident.requests:
                if one.is_reached and one.call.care.stays and not one.is_stand_in:
                    self._close(one)

    def _review(self) -> None:
        self._review_due = False
        self._dispatch_due = True

    # What the policy makes of it

    def _dispatch_if_due(self) -> None:
        view, policy = self._view, self.policy
        view.time_s = self._queue.now_s
        if self._dispatch_due and view.patients:
            for part in dispatch_views(policy.dispatch, view):
                self._dispatch(part, self._checked(policy.dispatch(part), "patients"))
            if self._has_stand_ins:
                self._send_stand_ins()
            if policy.review_s and not self._review_due:
                self._review_due = True
                self._queue.at(view.time_s + policy.review_s, self._review)

    def _checked(self, orders: Mapping[Unit, Order], what: str) -> Mapping[Unit, Order]:
        if not isinstance(orders, (dict, Mapping)) or not orders.keys() <= self._crews.keys():
            raise self._broke_rules(f"did not return a dict from the view's units to {what}")
        return orders

    def _dispatch(self, view: View, orders: Mapping[Unit, Patient]) -> None:
        if not all(isinstance(patient, Patient) for patient in orders.values()):
            raise self._broke_rules("sent a unit to something that is not a patient")
        if len(set(orders.values())) < len(orders):
            raise self._broke_rules("sent two units to one patient")
        changes = {unit: patient for unit, patient in orders.items() if unit.patient is not patient}
        relieved = []
        for unit, patient in changes.items():
            if unit not in view.units or patient not in view.patients:
                raise self._broke_rules("named a unit or a patient that is not in its view")
            if not view.able([unit], patient):
                raise self._broke_rules(f"sent {unit.id} to {patient.id}, whom it may not take")
            for dropped in filter(None, (patient, unit.patient)):
                request = self._requests.get(dropped)
                if request and request.unit and not request.is_reached:
                    relieved.append(request.unit)
                    self._withdraw(request)
        for unit in relieved:
            if unit not in changes:
                self._stand_down(unit)
        for unit, patient in changes.items():
            if unit.state not in WITH_PATIENT:
                self._send(unit, self._requests[patient])

    def _withdraw(self, request: OpenRequest) -> None:
        if request.is_stand_in:
            self._end(request)  # it never waits for another unit
        else:
            request.release(self._queue.now_s)
            request.incident.record.reassignments += 1

    def _send_stand_ins(self) -> None:
        """Once for each request, as in the swarm: a lesser unit goes first if that is of use."""
        view, rules = self._view, self._rules
        for request in map(self._requests.__getitem__, view.patients):
            if request.has_sought_stand_in:
                continue
            request.has_sought_stand_in, patient, unit = True, request.patient, request.unit
            part = stand_in_for(rules, request.call, unit.trip.end_s if unit else None, view.time_s)
            able = [
                unit
                for unit in view.idle
                if part
                and can_serve(rules, unit.type, part)
                and (not unit.is_urgent_only or view.is_urgent(patient))
            ]
            if part and able:
                unit = able[view.soonest(able, patient.vertex, patient.priority)]
                drive_s = view.drive_s([unit], patient.vertex, patient.priority)[0]
                if view.time_s + drive_s < (part.useful_until_s or 0):
                    request.stand_in = self._add(request.incident, part, view.time_s)
                    self._send(unit, request.stand_in)

    def _stand_down(self, unit: Unit) -> None:
        unit.patient = None
        self._crews[unit].wait_at(unit.trip.ahead(self._queue.now_s)[0])
        self._dispatch_due = True
        self._positioning_due.add(unit.type)

    def _send(self, unit: Unit, request: OpenRequest) -> None:
        if unit.state is State.IDLE:
            self._positioning_due.add(unit.type)
        unit.patient = request.patient
        request.give_to(unit, self._queue.now_s)
        self._crews[unit].respond(request.call)

    def _position(self, view: View) -> Iterator[View]:
        idle = view.idle
        fixed = {unit: unit.fixed_post for unit in idle if unit.fixed_post is not None}
        if len(fixed) < len(idle):
            yield view
        for unit, post in fixed.items():
            if post != unit.destination:
                self._crews[unit].wait_at(post)

    def _post(self, unit: Unit, post: int) -> None:
        if unit.state is not State.IDLE:
            raise self._broke_rules(f"gave a post to {unit.id}, which is not idle")
        if (
            not isinstance(post, int | np.integer)
            or not 0 <= post < self._region.graph.vertex_count
        ):
            raise self._broke_rules(f"posted {unit.id} at {post!r}, which is no vertex of the map")
        crew = self._crews[unit]
        (crew.teleport if self.policy.teleports else crew.wait_at)(int(post))

    def _broke_rules(self, what: str) -> InputError:
        return InputError(f"The policy {self.policy.name} {what}, at {self._queue.now_s:.0f} s.")

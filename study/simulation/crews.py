"""A centralised run's clock, and its crews: their vehicles, their workdays and their tracks."""

from __future__ import annotations

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf

from ...core.calls import Call
from ...core.conditions import Conditions
from ...core.region import UnitSpec
from ...core.track import TrackPoint, track_point
from ...core.trip import Trip
from ...core.vehicle import SimulatedVehicle, State, VehicleStatus
from ...core.workday import Workday
from ..policies.base import Unit


class EventQueue:
    def __init__(self) -> None:
        self.now_s = 0.0
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._sequence = count()

    def at(self, time_s: float | None, handle: Callable[..., None], *arguments: object) -> None:
        if time_s is not None:
            event = max(time_s, self.now_s), next(self._sequence), handle, arguments
            heappush(self._events, event)

    def step(self) -> bool:
        """Run all that is due at the next moment, if there is one."""
        events = self._events
        if not events:
            return False
        self.now_s = events[0][0]
        while events and events[0][0] <= self.now_s:
            _, _, handle, arguments = heappop(events)
            handle(*arguments)
        return True


class SimulatedCrew:
    """Keeps a policy's `Unit` current.

    `on_progress` hears of each new state that a job reaches. `on_terms` hears that the workday
    allows other calls or posts than before.
    """

    def __init__(
        self,
        spec: UnitSpec,
        conditions: Conditions,
        queue: EventQueue,
        tracks: list[TrackPoint],
        on_progress: Callable[[Unit, VehicleStatus], None],
        on_terms: Callable[[SimulatedCrew], None],
    ) -> None:
        routing, home = conditions.routing, spec.station.vertex
        kind = routing.region.rules.unit_type(spec.type).name
        self.vehicle = SimulatedVehicle.parked(routing, home, 0.0, kind, conditions)
        self.unit = Unit(spec.id, home, State.IDLE, 0.0, self.vehicle.status.trip, type=kind)
        self.workday = Workday(routing, spec)
        self._graph = routing.region.graph
        self._queue = queue
        self._tracks = tracks
        self._on_progress = on_progress
        self._on_terms = on_terms
        self._terms: tuple[bool, bool, int | None] = True, False, None
        self._expected: VehicleStatus | None = None  # the status whose next change is queued
        self._workday_due_s = inf

    def respond(self, request: Call) -> None:
        self.vehicle.respond(request, self._queue.now_s)
        self.observe()

    def wait_at(self, post: int) -> None:
        self.vehicle.wait_at(post, self._queue.now_s)
        self.observe()

    def teleport(self, post: int) -> None:
        now_s = self._queue.now_s
        trip = Trip.parked(post, now_s, self.unit.trip.locate(self._graph, now_s)[2])
        self.vehicle.status = VehicleStatus(State.IDLE, self.unit.since_s, trip)
        self.observe()

    def relieve(self) -> None:
        self.vehicle.relieve(self._queue.now_s)
        self.observe()

    def reroute(self) -> None:
        self.vehicle.reroute(self._queue.now_s)
        if self.vehicle.status is not self._expected:
            self.observe()

    def observe(self) -> None:
        """Follow the vehicle and the workday, and bring the first into line with the second."""
        unit, vehicle, workday, now_s = self.unit, self.vehicle, self.workday, self._queue.now_s
        was_on_break = workday.is_on_break
        workday.follow(vehicle.status, now_s)
        status = vehicle.status
        if status is not self._expected or was_on_break != workday.is_on_break:
            self.track()
        if status is not self._expected:
            self._expected = status
            unit.state, unit.since_s = status.state, status.since_s
            unit.trip, unit.hospital = status.trip, status.hospital
            self._queue.at(vehicle.next_change_s(), self._advance, status)
        if workday.due_s < self._workday_due_s:
            self._workday_due_s = workday.due_s
            self._queue.at(workday.due_s, self._wake, workday.due_s)
        terms = workday.is_on_shift, workday.is_urgent_only, workday.fixed_post
        if terms != self._terms:
            self._terms, unit.is_urgent_only, unit.fixed_post = terms, terms[1], terms[2]
            self._on_terms(self)
        if status.state is State.IDLE and not workday.is_on_shift:
            vehicle.wait_at(unit.home, now_s)
            vehicle.status = VehicleStatus(State.OFF_DUTY, now_s, vehicle.status.trip)
            self.observe()
        elif status.state is State.OFF_DUTY and workday.is_on_shift:
            vehicle.status = VehicleStatus(State.IDLE, now_s, status.trip)
            self.observe()

    def track(self) -> None:
        status, now_s, is_on_break = (
            self.vehicle.status,
            self._queue.now_s,
            self.workday.is_on_break,
        )
        point = track_point(self.unit.id, status, self._graph, now_s, is_on_break=is_on_break)
        self._tracks.append(point)

    def _wake(self, due_s: float) -> None:
        if due_s == self._workday_due_s:
            self._workday_due_s = inf
            self.observe()

    def _advance(self, expected: VehicleStatus) -> None:
        if self.vehicle.status is expected:  # or else a later order overtook this event
            self.vehicle.advance()
            status = self.vehicle.status
            self.observe()
            if status.state is not expected.state:
                self._on_progress(self.unit, status)

"""What a centralised policy is, and what it may see."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any

from scipy.optimize import linear_sum_assignment

from ...core.costs import urgency
from ...core.kernel.constants import UNREACHED_MS
from ...core.region import Place
from ...core.rules import ANY_AMBULANCE, StartState
from ...core.trip import Trip
from ...core.vehicle import State
from .terrain import Terrain

_MOVING, _PARKED, _IN_STATION = map(
    int, (StartState.MOVING, StartState.PARKED, StartState.IN_STATION)
)
_FIXED_WEIGHT = 1000


@dataclass(frozen=True, slots=True, eq=False)
class Patient:
    """One need of a call as a dispatcher knows it, with nothing of how it will go."""

    id: str
    vertex: int
    priority: int
    received_s: float
    need: str = ANY_AMBULANCE


@dataclass(slots=True, eq=False)
class Unit:
    """The simulator keeps this current. A rule only reads it."""

    id: str
    home: int
    state: State
    since_s: float
    trip: Trip
    patient: Patient | None = None  # the one being driven to, treated or carried
    hospital: Place | None = None
    type: str = ""
    is_urgent_only: bool = False  # on a break, or near the end of its shift
    fixed_post: int | None = None  # where it waits when idle, whatever a rule says

    @property
    def destination(self) -> int:
        """An idle unit's post, the patient, or the hospital."""
        return self.trip.destination


@dataclass(frozen=True)
class Training:
    """For a positioning rule that tunes itself before it is judged."""

    # Runs a rule, with `reassign`, on so many calls of the demand that no other run has.
    run: Callable[[PositioningRule, int], None]
    learnt: dict[Hashable, Any]  # shared by the runs of one fleet on a region


@dataclass(slots=True)
class View:
    """The whole service at one moment."""

    time_s: float
    terrain: Terrain
    units: list[Unit]  # all that are on shift, busy or not, in order of id
    patients: list[Patient]  # all that no unit has reached yet, oldest first
    memory: dict[str, Any] = field(default_factory=dict)  # a rule's own, for the whole run
    training: Training | None = None  # None during training itself

    @property
    def idle(self) -> list[Unit]:
        return self._in_state(State.IDLE)

    @property
    def responding(self) -> list[Unit]:
        return self._in_state(State.RESPONDING)

    def _in_state(self, state: State) -> list[Unit]:
        return [unit for unit in self.units if unit.state is state]

    @property
    def waiting(self) -> list[Patient]:
        """The patients that no unit is driving to."""
        taken = {unit.patient for unit in self.units}
        return [patient for patient in self.patients if patient not in taken]

    def of_type(self, name: str) -> View:
        """One type's units and demand, with a `memory` of their own."""
        rules = self.terrain.region.rules
        if len(rules.unit_types) == 1:
            return self
        terrain = self.terrain.of_type(name)
        return View(
            self.time_s,
            terrain,
            [unit for unit in self.units if unit.type == terrain.unit_type],
            [
                patient
                for patient in self.patients
                if rules.meets(rules.unit_type(name), patient.need)
            ],
            self.memory.setdefault(f"type {terrain.unit_type}", {}),
            self.training,
        )

    def is_urgent(self, patient: Patient) -> bool:
        """By priority or by the wait, so that the patient may interrupt a break."""
        rules = self.terrain.region.rules
        return urgency(rules, patient.priority, self.time_s - patient.received_s).is_urgent

    def able(self, units: Sequence[Unit], patient: Patient) -> list[Unit]:
        """Those of the units that may be sent to the patient."""
        types = self.terrain.types_for(patient.need)
        return [
            unit
            for unit in units
            if unit.type in types
            and (not unit.is_urgent_only or unit.patient is patient or self.is_urgent(patient))
        ]

    def is_borrowed(self, unit: Unit, need: str) -> bool:
        """Whether the unit would leave its own type's work to meet this need."""
        return need not in (ANY_AMBULANCE, unit.type or self.terrain.unit_type)

    def newly_idle(self) -> list[Unit]:
        """The idle units that have come free since this was last called; all, in a new period."""
        before = self.memory.get("idle_since", {})
        now = self.memory["idle_since"] = {u: (u.since_s, self.terrain.period) for u in self.idle}
        return [unit for unit, since in now.items() if before.get(unit) != since]

    def vertex(self, unit: Unit) -> int:
        """The first vertex at which the unit can turn."""
        return unit.trip.ahead(self.time_s)[0]

    def drive_s(
        self, units: Sequence[Unit], vertex: int, priority: int = 1, need: str = ANY_AMBULANCE
    ) -> list[float]:
        """How long each unit is expected to take to a call at a vertex, turnout included.

        A unit that would be borrowed for `need` counts as `dispatch.borrow_s` slower.
        """
        starts, waits_s, speeds = self._starts(units, vertex, priority, need)
        return _arrivals_s(waits_s, self.terrain.router.times_to(vertex, starts), speeds)

    def soonest(
        self, units: Sequence[Unit], vertex: int, priority: int = 1, need: str = ANY_AMBULANCE
    ) -> int:
        """The index of the least of `drive_s`, found with a far smaller search."""
        router, (starts, waits_s, speeds) = (
            self.terrain.router,
            self._starts(units, vertex, priority, need),
        )
        nearest, top_speed = router.nearest_source(vertex, starts), max(speeds)
        lead_s = waits_s[nearest] - min(waits_s)
        if not lead_s and speeds[nearest] == top_speed:
            return nearest
        nearest_ms = router.travel_ms(starts[nearest], vertex)
        limit_ms = ceil(top_speed * (nearest_ms / speeds[nearest] + 1000 * lead_s))
        times_ms = router.times_to(vertex, starts, min(limit_ms, UNREACHED_MS))
        times_s = _arrivals_s(waits_s, times_ms, speeds)
        return times_s.index(min(times_s))

    def _starts(
        self, units: Sequence[Unit], vertex: int, priority: int, need: str
    ) -> tuple[list[int], list[float], list[float]]:
        """Where each unit could set out from, how soon, and at what speed."""
        region, now_s = self.terrain.region, self.time_s
        paces, stations = self.terrain.paces[priority - 1], region.station_vertices
        starts, waits_s, speeds = [], [], []
        for unit in units:
            trip, (speed, start_s) = unit.trip, paces[unit.type]
            if trip.times_s[-1] > now_s:
                start, wait_s = trip.ahead(now_s)
                if unit.state is not State.RESPONDING:
                    wait_s += start_s[_MOVING]
                elif unit.destination != vertex:
                    wait_s += region.rules.restart_s(unit.type, priority, wait_s)
            else:
                start = trip.vertices[-1]
                wait_s = start_s[_IN_STATION if start in stations else _PARKED]
            if need != ANY_AMBULANCE and self.is_borrowed(unit, need):
                wait_s += region.rules.dispatch.borrow_s
            starts.append(start)
            waits_s.append(wait_s)
            speeds.append(speed)
        return starts, waits_s, speeds

    def fill(self, posts: Sequence[int], *, in_chains: bool = False) -> dict[Unit, int]:
        """Match the idle units to posts with the least driving in total.

        `in_chains` prefers several short drives to one long one, which fills a gap sooner.
        A unit whose post is fixed counts as filling the nearest to it.
        """
        idle = self.idle
        if not idle or not posts:
            return {}
        starts = [self.vertex(u) if u.fixed_post is None else u.fixed_post for u in idle]
        times_s = self.terrain.between_s(starts, posts)
        times_s[[unit.fixed_post is not None for unit in idle]] *= _FIXED_WEIGHT
        rows, columns = linear_sum_assignment(times_s**2 if in_chains else times_s)
        return {idle[row]: posts[int(column)] for row, column in zip(rows, columns, strict=True)}


def _arrivals_s(waits_s: list[float], times_ms: list[int], speeds: list[float]) -> list[float]:
    return [
        wait_s + ms / 1000 / speed
        for wait_s, ms, speed in zip(waits_s, times_ms, speeds, strict=True)
    ]


DispatchRule = Callable[[View], Mapping[Unit, Patient]]
"""Returns orders. A unit that is not named keeps its patient, unless another is given them.

Naming a unit that is still with an earlier patient makes the new one wait for the next decision.
It is asked about one need at a time, unless it is marked with `matches_needs`.
"""

PositioningRule = Callable[[View], Mapping[Unit, int]]
"""Returns a post for any of the idle units. The others carry on as they were.

It is asked about one type of unit at a time.
"""


@dataclass(frozen=True)
class Policy:
    """A dispatch rule and a positioning rule.

    `dispatch` runs, if any patient is unreached, when a call comes in, a unit comes free, a shift
    or period changes, and every `review_s`. `positioning` runs after it whenever the idle units or
    the period have changed.
    """

    name: str
    dispatch: DispatchRule
    positioning: PositioningRule
    description: str = ""
    review_s: float | None = None
    teleports: bool = False  # idle units reach their posts at once, as no real fleet can
    unit_rule: Callable[..., Any] | None = None  # if set, the real agents run, each with this rule

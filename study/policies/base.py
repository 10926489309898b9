"""What a centralised policy is, and what it may see."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any

from scipy.optimize import linear_sum_assignment

from ...core.region import Place
from ...core.trip import Trip
from ...core.vehicle import State
from .terrain import Terrain


@dataclass(frozen=True, slots=True, eq=False)
class Patient:
    """A call as a dispatcher knows it, with nothing of how it will go."""

    id: str
    vertex: int
    priority: int
    received_s: float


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

    @property
    def destination(self) -> int:
        """An idle unit's post, the patient, or the hospital."""
        return self.trip.destination


@dataclass(slots=True)
class View:
    """The whole service at one moment."""

    time_s: float
    terrain: Terrain
    units: list[Unit]  # all that are on shift, busy or not, in order of id
    patients: list[Patient]  # all that no unit has reached yet, oldest first
    memory: dict[str, Any] = field(default_factory=dict)  # a rule's own, for the whole run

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

    def newly_idle(self) -> list[Unit]:
        """The idle units that have come free since this was last called; all, in a new period."""
        before = self.memory.get("idle_since", {})
        now = self.memory["idle_since"] = {u: (u.since_s, self.terrain.period) for u in self.idle}
        return [unit for unit, since in now.items() if before.get(unit) != since]

    def vertex(self, unit: Unit) -> int:
        """The first vertex at which the unit can turn."""
        return unit.trip.ahead(self.time_s)[0]

    def drive_s(self, units: Sequence[Unit], vertex: int) -> list[float]:
        """How long each unit would take to a vertex, turnout included if it is parked."""
        starts, waits_s = self._starts(units)
        times_ms = self.terrain.router.times_to(vertex, starts)
        return [wait_s + ms / 1000 for wait_s, ms in zip(waits_s, times_ms, strict=True)]

    def soonest(self, units: Sequence[Unit], vertex: int) -> int:
        """The index of the least of `drive_s`, found with a far smaller search."""
        router, (starts, waits_s) = self.terrain.router, self._starts(units)
        nearest = router.nearest_source(vertex, starts)
        lead_ms = ceil(1000 * (waits_s[nearest] - min(waits_s)))
        if not lead_ms:
            return nearest
        times_ms = router.times_to(
            vertex, starts, router.travel_ms(starts[nearest], vertex) + lead_ms
        )
        times_s = [wait_s + ms / 1000 for wait_s, ms in zip(waits_s, times_ms, strict=True)]
        return times_s.index(min(times_s))

    def _starts(self, units: Sequence[Unit]) -> tuple[list[int], list[float]]:
        """Where each unit could set out from, and how soon."""
        turnout_s, now_s = self.terrain.region.rules.service.turnout_s, self.time_s
        starts = [unit.trip.vertices[-1] for unit in units]
        waits_s = [turnout_s] * len(units)
        for index, unit in enumerate(units):
            if unit.trip.times_s[-1] > now_s:
                starts[index], waits_s[index] = unit.trip.ahead(now_s)
        return starts, waits_s

    def fill(self, posts: Sequence[int], *, in_chains: bool = False) -> dict[Unit, int]:
        """Match the idle units to posts with the least driving in total.

        `in_chains` prefers several short drives to one long one, which fills a gap sooner.
        """
        idle = self.idle
        if not idle or not posts:
            return {}
        times_s = self.terrain.between_s([self.vertex(unit) for unit in idle], posts)
        rows, columns = linear_sum_assignment(times_s**2 if in_chains else times_s)
        return {idle[row]: posts[int(column)] for row, column in zip(rows, columns, strict=True)}


DispatchRule = Callable[[View], Mapping[Unit, Patient]]
"""Returns orders. A unit that is not named keeps its patient, unless another is given them.

Naming a unit that is still with an earlier patient makes the new one wait for the next decision.
"""

PositioningRule = Callable[[View], Mapping[Unit, int]]
"""Returns a post for any of the idle units. The others carry on as they were."""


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

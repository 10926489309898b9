"""What a crew's shifts were like, worked out from its track alone, whichever policy drove it."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from ..core.region import Region, UnitSpec
from ..core.shifts import Window, next_shift_check_s, shift_at
from ..core.track import TrackPoint
from ..core.vehicle import State

# Posts given this soon after a unit came free, or was last moved, are part of that decision.
_ONE_DECISION_S = 30.0
_TOLERANCE_S = 5.0  # a real process reports the start and the end of a break a little late


@dataclass(slots=True)
class CrewTotals:
    relocations: int = 0
    overtime_s: float = 0.0  # on a call, outside any shift
    # The rest are of the shifts that were seen from start to end.
    shifts: int = 0
    shift_relocations: int = 0
    breaks_owed: int = 0
    missed_breaks: int = 0


class CrewLog:
    """Takes one unit's points in time order, and counts from `start_s` on.

    With no `spec`, it counts only relocations.
    """

    def __init__(self, region: Region, spec: UnitSpec | None, start_s: float) -> None:
        self.totals = CrewTotals()
        self._region = region
        self._spec = spec if spec and spec.has_shifts else None
        self._start_s = self._time_s = start_s
        self._point: TrackPoint | None = None
        self._decided_s = -inf
        self._shift: Window | None = None
        self._shift_due_s = start_s if self._spec else inf
        self._relocations_before = 0
        self._break_s = self._longest_break_s = 0.0
        self._has_worked = False

    def follow(self, point: TrackPoint) -> None:
        if self._point and point.time_s < self._point.time_s:
            return  # a live broker may hear an old report late, from a peer
        self.advance(point.time_s)
        before, self._point = self._point, point
        if not point.is_on_break:
            self._break_s = 0.0
        if point.state is not State.IDLE:
            return
        if before is None or before.state is not State.IDLE:
            self._decided_s = point.time_s
        elif (
            point.destination != before.destination
            and point.time_s > self._decided_s + _ONE_DECISION_S
        ):
            self._decided_s = point.time_s
            self.totals.relocations += point.time_s >= self._start_s

    def advance(self, time_s: float) -> None:
        """Counts the time up to `time_s`, during which the unit's state has not changed."""
        while self._spec and self._shift_due_s <= time_s:
            self._spend(self._shift_due_s)
            self._change_shift(self._spec)
        self._spend(time_s)

    def _spend(self, until_s: float) -> None:
        span_s, point = until_s - self._time_s, self._point
        if span_s <= 0:
            return
        self._time_s = until_s
        if point is None or point.state is State.OFF_DUTY:
            return
        self._has_worked = True
        if self._spec and self._shift is None and point.state is not State.IDLE:
            self.totals.overtime_s += span_s
        if point.is_on_break:
            self._break_s += span_s
            self._longest_break_s = max(self._longest_break_s, self._break_s)

    def _change_shift(self, spec: UnitSpec) -> None:
        timetable, totals, crews = self._region.timetable, self.totals, self._region.rules.crews
        ended, self._shift = self._shift, shift_at(spec, timetable, self._time_s)
        self._shift_due_s = next_shift_check_s(spec, timetable, self._time_s) or inf
        if ended == self._shift:
            return
        if ended and ended[0] >= self._start_s and self._has_worked:
            totals.shifts += 1
            totals.shift_relocations += totals.relocations - self._relocations_before
            if crews.break_s and ended[0] + crews.break_after_s + crews.break_s <= self._time_s:
                totals.breaks_owed += 1
                totals.missed_breaks += self._longest_break_s < crews.break_s - _TOLERANCE_S
        self._relocations_before = totals.relocations
        self._break_s = self._longest_break_s = 0.0
        self._has_worked = False

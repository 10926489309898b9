"""What a crew's shift allows at each moment: which calls, and which posts.

The swarm's units and the centralised policies follow these same rules.
"""

from __future__ import annotations

from math import inf

from msgspec import Struct

from .region import RoutingCache, UnitSpec
from .shifts import Window, next_shift_check_s, shift_at
from .vehicle import State, VehicleStatus

_DAY_S = 86_400
_ONE_MOVE_S = 60.0  # posts that are given within this time of the last count as one


class ShiftTally(Struct):
    """What a crew has had of its present shift. A unit keeps it across a restart."""

    shift_start_s: float = -1e11
    has_had_break: bool = False
    relocations: int = 0
    away_s: float = 0.0  # idle, with a post that is no station


class Workday:
    """Call `follow` whenever the vehicle's status has changed, and at `due_s`.

    A unit with no shifts has no breaks and no end of shift, and its tallies start again each day.
    """

    def __init__(self, routing: RoutingCache, spec: UnitSpec, tally: ShiftTally | None = None):
        region = routing.region
        self.tally = tally or ShiftTally()
        self.is_on_shift = True
        self.is_on_break = False
        self.is_winding_down = False
        self.fixed_post: int | None = None  # where it must wait when idle, unless it may choose
        self.due_s = inf
        self.home = spec.station.vertex
        self._routing = routing
        self._spec = spec
        self._crews = crews = region.rules.crews
        self._stations = [place.vertex for place in region.config.stations] or [spec.station.vertex]
        self._repositions = region.rules.unit_type(spec.type).repositions
        has_limits = crews.most_relocations is not None or crews.most_away_s is not None
        self._has_rules = spec.has_shifts or has_limits or not self._repositions
        self._shift: Window | None = None
        self._shift_due_s = self._moved_s = -inf
        self._break_end_s = inf
        self._post: int | None = None  # while idle
        self._followed_s = 0.0

    @property
    def is_urgent_only(self) -> bool:
        return self.is_on_break or self.is_winding_down

    @property
    def shift_end_s(self) -> float | None:
        return self._shift and self._shift[1]

    @property
    def break_end_s(self) -> float | None:
        return self._break_end_s if self.is_on_break else None

    def follow(self, status: VehicleStatus, time_s: float) -> None:
        if not self._has_rules:
            return
        post = status.trip.destination if status.state is State.IDLE else None
        self._count(post if self.is_on_shift else None, time_s)
        if time_s >= self._shift_due_s:
            self._find_shift(time_s)
        self.due_s = self._shift_due_s
        self._follow_end_of_shift(time_s)
        self._follow_break(post is not None, time_s)
        self.fixed_post = self._fixed_post(post, time_s)

    def _count(self, post: int | None, time_s: float) -> None:
        before, self._post = self._post, post
        if before is not None and before not in self._stations:
            self.tally.away_s += max(time_s - self._followed_s, 0)
        self._followed_s = time_s
        if post is not None and post != before and time_s >= self._moved_s + _ONE_MOVE_S:
            # The first post after a job is no relocation, and nor is one that the rules fix.
            self.tally.relocations += before is not None and post != self.fixed_post
            self._moved_s = time_s

    def _find_shift(self, time_s: float) -> None:
        spec, timetable = self._spec, self._routing.region.timetable
        if spec.has_shifts:
            self._shift = shift_at(spec, timetable, time_s)
            self.is_on_shift = self._shift is not None
            start_s = self._shift[0] if self._shift else self.tally.shift_start_s
        else:
            start_s = time_s // _DAY_S * _DAY_S
        self._shift_due_s = next_shift_check_s(spec, timetable, time_s) or start_s + _DAY_S
        if start_s != self.tally.shift_start_s:
            self.tally = ShiftTally(start_s)

    def _follow_end_of_shift(self, time_s: float) -> None:
        wind_down_s = self._crews.wind_down_s
        from_s = self._shift[1] - wind_down_s if self._shift and wind_down_s else inf
        self.is_winding_down = self._has_come(from_s, time_s)

    def _follow_break(self, is_idle: bool, time_s: float) -> None:
        """It starts once it is due and the crew is idle. One that is cut short is taken again."""
        crews, shift = self._crews, self._shift
        if self.is_on_break and time_s >= self._break_end_s:
            self.tally.has_had_break = True
        is_owed = shift and crews.break_s and not self.tally.has_had_break
        if not (shift and is_owed and is_idle):
            self.is_on_break = False
        elif not self.is_on_break and time_s + crews.break_s <= shift[1]:
            self.is_on_break = self._has_come(shift[0] + crews.break_after_s, time_s)
            self._break_end_s = time_s + crews.break_s
        if self.is_on_break:
            self.due_s = min(self.due_s, self._break_end_s)

    def _fixed_post(self, post: int | None, time_s: float) -> int | None:
        crews, tally = self._crews, self.tally
        if self.is_winding_down or not (self.is_on_shift and self._repositions):
            return self.home
        if post is None:
            return None
        if crews.most_away_s is not None:
            left_s = crews.most_away_s - tally.away_s
            if left_s <= 0.001:
                router = self._routing.router_at(time_s)
                return self._stations[router.nearest_target(post, self._stations)[0]]
            if post not in self._stations:
                self.due_s = min(self.due_s, time_s + left_s)
        is_spent = (
            crews.most_relocations is not None and tally.relocations >= crews.most_relocations
        )
        if (is_spent or self.is_on_break) and self._has_come(self._moved_s + _ONE_MOVE_S, time_s):
            return post
        return None

    def _has_come(self, moment_s: float, time_s: float) -> bool:
        if time_s < moment_s:
            self.due_s = min(self.due_s, moment_s)
        return time_s >= moment_s

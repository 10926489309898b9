"""A station for each shift, and a unit to work it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.graph import Floats
from ....core.region import Place, Region, UnitSpec
from ....core.timetable import HOURS_PER_WEEK
from ....scenario.tables.shift_text import with_shifts
from ..fleet_mix import unit_names
from ..response_matrix import responses_s
from ..zones import demand_zones, periods_by_speed, weekly_calls
from .week import Pattern, Week

_ZONES = 300
_PASSES = 3
_MOST_BUSY_SHARE = 0.8
# Drives vary, so being well within the limit counts, and so does being only a little beyond it.
_LIMITS = {0.55: 0.5, 0.7: 1, 0.85: 1.5, 1.0: 2, 1.2: 1, 1.5: 0.5, 2.5: 0.1}


class Line(NamedTuple):
    """One line of a roster: a shift that one unit works."""

    type: str
    pattern: Pattern
    station: Place


class ShiftHomes:
    """Expected cover (MEXCLP) summed over the hours of the week, one shift at a time."""

    def __init__(
        self, region: Region, week: Week, stations: Sequence[Place], kind: str, within_s: float
    ) -> None:
        zones, calls = demand_zones(region, _ZONES)
        busiest = int(weekly_calls(region).sum(axis=1).argmax())
        traffic = next(at for at, same in enumerate(periods_by_speed(region)) if busiest in same)
        times_s = responses_s(region, [s.vertex for s in stations], zones, kind)[:, traffic]
        self._covers = np.hstack([times_s <= within_s * share for share in _LIMITS]).astype(float)
        self._worth = np.outer(list(_LIMITS.values()), calls).ravel()
        self._week, self._stations, self._kind = week, stations, kind

    def place(
        self, patterns: Sequence[Pattern], load: Floats, helpers: Sequence[Line]
    ) -> list[Line]:
        """`helpers` are of other types that can do this one's work."""
        patterns = sorted(patterns, key=lambda pattern: -len(pattern.hours))
        every_hour = [h for p in [*patterns, *(line.pattern for line in helpers)] for h in p.hours]
        on_duty = np.bincount(every_hour, minlength=HOURS_PER_WEEK)
        busy = np.clip(load / np.maximum(on_duty, 1), 0.05, _MOST_BUSY_SHARE)[:, None]
        weights = self._week.calls_per_hour * (1 - busy[:, 0])
        uncovered = np.ones((HOURS_PER_WEEK, len(self._worth)))  # no unit in reach is free
        for line in helpers:
            hours = line.pattern.hours
            uncovered[hours] *= busy[hours] ** self._covers[self._stations.index(line.station)]
        homes: dict[int, int] = {}
        for _ in range(_PASSES):
            for index, pattern in enumerate(patterns):
                hours = pattern.hours
                if index in homes:
                    uncovered[hours] /= busy[hours] ** self._covers[homes[index]]
                gains = self._covers @ (weights[hours] @ uncovered[hours] * self._worth)
                homes[index] = int(gains.round(6).argmax())
                uncovered[hours] *= busy[hours] ** self._covers[homes[index]]
        return [Line(self._kind, patterns[at], self._stations[home]) for at, home in homes.items()]


def units_for(lines: Sequence[Line], others: Sequence[UnitSpec]) -> tuple[UnitSpec, ...]:
    """Lines of one type and station share a unit unless they overlap. `others` follow them."""
    shared: list[list[Line]] = []
    for line in lines:
        hours = set(line.pattern.hours)
        for taken in shared:
            is_alike = (taken[0].type, taken[0].station) == (line.type, line.station)
            if is_alike and all(hours.isdisjoint(each.pattern.hours) for each in taken):
                taken.append(line)
                break
        else:
            shared.append([line])
    units = (
        with_shifts(
            UnitSpec(name, taken[0].station, type=taken[0].type),
            [line.pattern.shift for line in taken],
        )
        for name, taken in zip(unit_names(len(shared), others), shared, strict=True)
    )
    return (*units, *others)

"""The week of a roster: its parts, the shifts that are allowed, and its demand by the hour."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....core.errors import InputError
from ....core.graph import Floats
from ....core.region import Shift
from ....core.timetable import HOURS_PER_WEEK
from ....scenario.city import City
from ....scenario.demand.generator import CallGenerator
from ....scenario.demand.scaling import ScaledGenerator, scaled_demand

_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_EVERY_DAY = tuple(range(7))

Days = tuple[int, ...]  # successive ones, from Monday at 0


class Pattern(NamedTuple):
    """A shift, and the days on which it starts."""

    days: Days
    start_h: int
    length_h: int

    @property
    def hours(self) -> list[int]:
        """The hours of the week that it covers, counted from Monday 00:00."""
        starts = (24 * day + self.start_h for day in self.days)
        return [(start + h) % HOURS_PER_WEEK for start in starts for h in range(self.length_h)]

    @property
    def shift(self) -> Shift:
        end_h = (self.start_h + self.length_h) % 24
        return Shift(
            3600 * self.start_h, 3600 * end_h, () if self.days == _EVERY_DAY else self.days
        )


ALL_DAY = Pattern(_EVERY_DAY, 7, 24)


@dataclass(frozen=True, eq=False)
class Week:
    calls_per_hour: Floats
    day_groups: tuple[Days, ...]  # the days of a group have the same shifts
    part_h: int
    patterns: tuple[Pattern, ...]

    @cached_property
    def part_of_hour(self) -> NDArray[np.intp]:
        group_of_day = np.repeat(range(len(self.day_groups)), list(map(len, self.day_groups)))
        days, hours = np.divmod(np.arange(HOURS_PER_WEEK), 24)
        return np.asarray(group_of_day[days] * (24 // self.part_h) + hours // self.part_h)

    @property
    def part_names(self) -> list[str]:
        return [
            f"{days_text(days)} {start:02}:00-{start + self.part_h:02}:00"
            for days in self.day_groups
            for start in range(0, 24, self.part_h)
        ]

    @cached_property
    def cover(self) -> NDArray[np.int64]:
        """Hours by patterns: 1 where a unit of that pattern is on duty."""
        return np.array([np.bincount(p.hours, minlength=HOURS_PER_WEEK) for p in self.patterns]).T

    @cached_property
    def back_to_back(self) -> list[tuple[Pattern, ...]]:
        """Allowed shifts that keep one unit on duty round the clock, one after another. There is
        a set for each hour at which one can begin, with those nearest to 07:00 first."""
        allowed = {(pattern.start_h, pattern.length_h) for pattern in self.patterns}

        @cache
        def fill(start_h: int, left_h: int) -> tuple[Pattern, ...] | None:
            for length_h in range(left_h, 0, -1):
                if (start_h, length_h) in allowed:
                    next_h = (start_h + length_h) % 24
                    rest = fill(next_h, left_h - length_h) if length_h < left_h else ()
                    if rest is not None:
                        return (Pattern(_EVERY_DAY, start_h, length_h), *rest)
            return None

        starts_h = sorted(range(24), key=lambda start_h: abs(start_h - 7))
        return [found for start_h in starts_h if (found := fill(start_h, 24))]

    def by_part(self, by_hour: Floats) -> Floats:
        return np.bincount(self.part_of_hour, by_hour).astype(np.float64)


def week_of(
    city: City, lengths_h: Sequence[int], starts_h: Sequence[int], part_h: int, *, each_day: bool
) -> Week:
    """The week to plan. Weekends have their own shifts if their demand or periods differ."""
    if not lengths_h or not all(length in range(1, 25) for length in lengths_h):
        raise InputError("--shift-hours takes whole hours from 1 to 24, such as 8,12.")
    if not all(start in range(24) for start in starts_h):
        raise InputError("--start-hours takes whole hours of the day from 0 to 23, such as 7,19.")
    if part_h not in range(1, 25) or 24 % part_h:
        raise InputError(f"--part-hours must divide the day, as 4, 6 and 8 do, unlike {part_h}.")
    rates = _calls_per_hour(city)
    by_day = np.reshape([rates, city.region.timetable.period_by_hour], (2, 7, 24))
    if each_day:
        groups: tuple[Days, ...] = tuple((day,) for day in _EVERY_DAY)
    elif np.allclose(by_day, by_day[:, :1], rtol=0.02):
        groups = (_EVERY_DAY,)
    else:
        groups = _EVERY_DAY[:5], _EVERY_DAY[5:]
    patterns = tuple(
        Pattern(days, int(start), int(length))
        for days in groups
        for start in sorted(set(starts_h or range(24)))
        for length in sorted(set(lengths_h))
    )
    week = Week(rates, groups, part_h, patterns)
    if len(bare := np.flatnonzero(~week.cover.any(axis=1))):
        raise InputError(
            f"No shift of those lengths and starts is on duty at {bare[0] % 24:02}:00. "
            "Allow a longer one, or another start."
        )
    return week


def days_text(days: Days) -> str:
    if days == _EVERY_DAY:
        return "Daily"
    return "-".join(dict.fromkeys([_DAY_NAMES[days[0]], _DAY_NAMES[days[-1]]]))


def _calls_per_hour(city: City) -> Floats:
    source = city.source
    if isinstance(source, ScaledGenerator):
        plain = source.unscaled
        return scaled_demand(plain.demand, source.factors, plain.timetable).calls_per_hour
    if isinstance(source, CallGenerator):
        return source.demand.calls_per_hour
    return np.full(HOURS_PER_WEEK, source.calls_per_day / 24)

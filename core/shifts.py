"""When a unit is on duty."""

from __future__ import annotations

from .region import UnitSpec
from .timetable import Timetable

_DAY_S = 86_400


def _second_of_day(timetable: Timetable, time_s: float) -> float:
    local = timetable.local_time(time_s)
    return local.hour * 3600 + local.minute * 60 + local.second + local.microsecond / 1e6


def is_on_shift(unit: UnitSpec, timetable: Timetable, time_s: float) -> bool:
    if not unit.shifts:
        return True
    second = _second_of_day(timetable, time_s)
    return any(
        (second - start) % _DAY_S < ((end - start) % _DAY_S or _DAY_S) for start, end in unit.shifts
    )


def next_shift_check_s(unit: UnitSpec, timetable: Timetable, time_s: float) -> float | None:
    """The next time at which `is_on_shift` may change, or None if it never does."""
    if not unit.shifts:
        return None
    second = _second_of_day(timetable, time_s)
    waits_s = [(edge - second) % _DAY_S or _DAY_S for shift in unit.shifts for edge in shift]
    # Looking again on each hour follows daylight saving.
    return time_s + min(*waits_s, 3600 - second % 3600) + 0.001

"""When a unit is on duty."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, time, timedelta

from .region import Shift, UnitSpec
from .timetable import Timetable

_DAY_S = 86_400
LONGEST_SHIFT_S = 4 * _DAY_S

Window = tuple[float, float]  # in scenario time


def shifts_between(
    unit: UnitSpec, timetable: Timetable, start_s: float, end_s: float
) -> Iterator[Window]:
    """The unit's shifts that overlap a span. Each begins and ends by the local clock."""
    shifts = [*(Shift(*daily) for daily in unit.shifts), *unit.roster]
    first, last = timetable.local_time(start_s), timetable.local_time(end_s)
    days_back = max([shift.length_s for shift in shifts], default=0) // _DAY_S + 1
    for days in range(-days_back, (last.date() - first.date()).days + 1):
        midnight = datetime.combine(first.date() + timedelta(days), time(), first.tzinfo)
        for shift in shifts:
            if shift.is_on(midnight.date()):
                begins_s, ends_s = (
                    _unix_s(midnight + timedelta(seconds=second)) - timetable.origin_unix_s
                    for second in (shift.start_s, shift.start_s + shift.length_s)
                )
                if begins_s <= end_s and max(start_s, begins_s) < ends_s:
                    yield begins_s, ends_s


def _unix_s(local: datetime) -> float:
    """A time that the clocks skip comes as they jump. So no two times ever change their order,
    and shifts that meet or overlap on the roster leave no gap."""
    while local.replace(fold=1).timestamp() < (unix_s := local.timestamp()):
        local = local.replace(second=0) + timedelta(minutes=1)
    return unix_s


def shift_at(unit: UnitSpec, timetable: Timetable, time_s: float) -> Window | None:
    """Of shifts that overlap, the one that ends last."""
    windows = shifts_between(unit, timetable, time_s, time_s)
    return max(windows, key=lambda window: window[1], default=None)


def is_on_shift(unit: UnitSpec, timetable: Timetable, time_s: float) -> bool:
    return not unit.has_shifts or shift_at(unit, timetable, time_s) is not None


def next_shift_check_s(unit: UnitSpec, timetable: Timetable, time_s: float) -> float | None:
    """The next time at which `shift_at` may change, or None if it never does."""
    if not unit.has_shifts:
        return None
    windows = shifts_between(unit, timetable, time_s, time_s + _DAY_S)
    edges_s = [edge_s for window in windows for edge_s in window if edge_s > time_s]
    return min([*edges_s, time_s + _DAY_S]) + 0.001  # clear of rounding at the boundary

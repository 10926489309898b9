"""Which period of the week a moment of scenario time falls in."""

from __future__ import annotations

from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec import Struct

HOURS_PER_WEEK = 168


class Period(Struct, frozen=True):
    name: str = "all day"
    speed_factors: dict[str, float] = {}  # by road class; 1 where absent


class Timetable(Struct, frozen=True):
    origin_unix_s: float = 0.0  # the moment at which scenario time is zero
    timezone: str = "UTC"
    periods: tuple[Period, ...] = (Period(),)
    period_by_hour: tuple[int, ...] = (0,) * HOURS_PER_WEEK  # local hours from Monday 00:00

    def local_time(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(self.origin_unix_s + time_s, ZoneInfo(self.timezone))

    def hour_of_week(self, time_s: float) -> int:
        local = self.local_time(time_s)
        return local.weekday() * 24 + local.hour

    def period_at(self, time_s: float) -> int:
        return self.period_by_hour[self.hour_of_week(time_s)] if len(self.periods) > 1 else 0

    def next_change_s(self, time_s: float) -> float | None:
        """When another period begins, or None if none ever does."""
        if len(set(self.period_by_hour)) == 1:
            return None
        period = self.period_at(time_s)
        # Every zone's hours begin on a quarter hour of UTC, whatever daylight saving does.
        unix_s = (self.origin_unix_s + time_s) // 900 * 900
        while True:
            unix_s += 900
            change_s = unix_s - self.origin_unix_s + 0.001  # clear of rounding at the boundary
            if self.period_at(change_s) != period:
                return change_s

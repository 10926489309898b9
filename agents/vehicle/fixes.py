"""One report of a position, from a receiver, a phone or a tracker app."""

from __future__ import annotations

from typing import NamedTuple

_MIN_SPEED_M_PER_S = 1.5  # slower than this, a receiver's speed and course are noise


class Fix(NamedTuple):
    """A position as it was reported. `Locator` decides whether to believe it."""

    lat: float
    lon: float
    course_deg: float | None = None  # clockwise from north
    speed_m_per_s: float = 0.0
    error_m: float = 0.0  # zero if the source gives no estimate
    unix_s: float | None = None  # when it was measured, if the source says
    is_simulated: bool = False

    @property
    def is_moving(self) -> bool:
        return self.speed_m_per_s >= _MIN_SPEED_M_PER_S

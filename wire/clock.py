"""Scenario time on real machines. The brokers keep it, and their frames carry it to the units.

Each process counts on its own monotonic clock, so a step of the wall clock moves nothing. The wall
clock only carries scenario time across a restart.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from math import inf
from typing import Annotated

from msgspec import Meta, Struct, structs

from ..core.calls import Name, Seconds
from ..core.errors import InputError
from .events import Now

REAL_TIME = "real"
MIN_SPEED = 0.01
MAX_SPEED = 100_000.0

# A clock that is ahead by less than this much wall time waits; one further ahead is set back.
_LONGEST_WAIT_S = 5.0


class Reading(Struct, frozen=True, array_like=True):
    """Scenario time was `scenario_s` at `unix_s`, and runs at `speed`. At speed 0 it stands."""

    run: Name  # times and calls of different runs have nothing to do with each other
    speed: Annotated[float, Meta(ge=0, le=MAX_SPEED)]
    unix_s: Seconds
    scenario_s: Seconds
    origin_unix_s: Seconds = 0.0  # the date that time zero stands for, for shifts and periods


def real_time() -> Reading:
    """In service, scenario time is Unix time, and all of it is one run."""
    unix_s = time.time()
    return Reading(REAL_TIME, 1.0, unix_s, unix_s)


def check_speed(speed: float) -> float:
    if not MIN_SPEED <= speed <= MAX_SPEED:
        raise InputError(f"The speed must be from {MIN_SPEED} to {MAX_SPEED:,.0f}, not {speed:g}.")
    return speed


class ScenarioClock:
    def __init__(
        self,
        reading: Reading,
        *,
        not_before_s: float = -inf,
        monotonic: Callable[[], float] = time.monotonic,
        wall: Callable[[], float] = time.time,
    ) -> None:
        self._monotonic = monotonic
        self._wall = wall
        self._latest_s = -inf
        self.run, self.speed = reading.run, reading.speed
        self.origin_unix_s = reading.origin_unix_s
        since_s = (wall() - reading.unix_s) * reading.speed
        self._base_s = max(reading.scenario_s + since_s, not_before_s)
        self._base_network_s = monotonic()

    @classmethod
    def told(cls, reading: Reading) -> ScenarioClock:
        """From another machine's reading. The wall clock plays no part, as it may be far out."""
        return cls(structs.replace(reading, unix_s=time.time()))

    def start(self, speed: float) -> None:
        """Set a standing clock going."""
        self.speed = speed
        self._base_network_s = self._monotonic()

    def now(self) -> Now:
        network_s = self._monotonic()
        self._latest_s = max(self._latest_s, self._at(network_s))
        return Now(network_s, self._latest_s)

    def now_s(self) -> float:
        return self.now().scenario_s

    def reading(self) -> Reading:
        """As of this moment, on this machine's wall clock."""
        now_s = self._at(self._monotonic())
        return Reading(self.run, self.speed, self._wall(), now_s, self.origin_unix_s)

    def network_time_of(self, scenario_s: float) -> float:
        if scenario_s <= self._latest_s:
            return self._base_network_s
        if not self.speed:
            return inf
        return self._base_network_s + (scenario_s - self._base_s) / self.speed

    def follow(self, reading: Reading, round_trip_s: float = inf) -> bool:
        """Correct this clock only as far as the reading proves it wrong. True if it changed.

        A frame is never early, so the time is at least the reading. If it answers a question
        asked `round_trip_s` ago, it is no later than that either (Cristian's method).
        """
        is_start = not self.speed and bool(reading.speed)
        if is_start:
            self.start(reading.speed)
        if not reading.speed:
            return False
        own_s = self._at(self._monotonic())
        least_s, most_s = reading.scenario_s, reading.scenario_s + round_trip_s * self.speed
        correction_s = min(max(own_s, least_s), most_s) - own_s
        self._base_s += correction_s
        if correction_s < -_LONGEST_WAIT_S * self.speed:
            self._latest_s = -inf
        return is_start or correction_s != 0

    def _at(self, network_s: float) -> float:
        return self._base_s + (network_s - self._base_network_s) * self.speed

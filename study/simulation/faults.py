"""What can go wrong in a simulated swarm."""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import isfinite

from ...core.errors import InputError

OUTAGE_S = (60.0, 600.0)  # how long a crash or a partition lasts
DETECTION_S = (2.0, 4.0)  # until a transport reports a dead link


@dataclass(frozen=True)
class Faults:
    loss: float = 0.0  # the chance that a packet is dropped; it also causes false alarms
    delay_ms: float = 0.0  # the mean extra delay of a packet, which varies and so reorders them
    duplicates: float = 0.0  # the chance that a packet arrives twice
    crashes_per_day: float = 0.0  # in the whole fleet
    broker_crashes_per_day: float = 0.0
    partitions_per_day: float = 0.0
    clock_skew_s: float = 0.0  # each unit's clock is off by up to this much, either way

    def __post_init__(self) -> None:
        limits = {"loss": 0.5, "duplicates": 1, "delay_ms": 5000, "clock_skew_s": 600}
        for field in fields(self):
            value, limit = getattr(self, field.name), limits.get(field.name, 1000)
            if not (isfinite(value) and 0 <= value <= limit):
                name = field.name.replace("_", "-")
                raise InputError(f"The fault {name} must be from 0 to {limit}, not {value}.")

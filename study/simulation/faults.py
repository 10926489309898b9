"""What can go wrong in a simulated swarm."""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import isfinite

from ...core.errors import InputError

OUTAGE_S = (60.0, 600.0)  # how long a crash or a partition lasts
DETECTION_S = (2.0, 4.0)  # until a transport reports silence on a link that a call depends on
SLOW_DETECTION_S = (30.0, 60.0)  # and on any other
SILENT_CRASHES = 0.5  # the share in which the machine dies too, so that nothing says so
CUT_S = (60.0, 1800.0)
SILENT_CUTS = 0.25  # the share that no unit's transport reports, and a broker's only slowly
DROPOUT_S = (20.0, 60.0)
BURST_S = (1.0, 20.0)
BURST_LOSS = 0.9
STALL_S = (0.5, 20.0)
CLOCK_STEP_S = 120.0  # a stepped clock is off by up to this much, either way


@dataclass(frozen=True)
class Faults:
    loss: float = 0.0  # the chance that a packet is dropped; it also causes false alarms
    delay_ms: float = 0.0  # the mean extra delay of a packet, which varies and so reorders them
    duplicates: float = 0.0  # the chance that a packet arrives twice
    crashes_per_day: float = 0.0  # in the whole fleet
    broker_crashes_per_day: float = 0.0
    partitions_per_day: float = 0.0
    clock_skew_s: float = 0.0  # each unit's clock is off by up to this much, either way
    link_cuts_per_day: float = 0.0  # each cuts some of one process's links, one way or both
    loss_bursts_per_day: float = 0.0  # in each, one process loses most packets
    stalls_per_day: float = 0.0  # in each, one process stands still, and then catches up
    clock_steps_per_day: float = 0.0
    disk_faults_per_day: float = 0.0  # a full disk, or a restart from an old record or none
    dropouts_per_hour: float = 0.0  # of each unit: it loses all of its links, as in a tunnel

    def __post_init__(self) -> None:
        limits = {"loss": 0.5, "duplicates": 1, "delay_ms": 5000, "clock_skew_s": 600}
        limits["dropouts_per_hour"] = 30
        for field in fields(self):
            value, limit = getattr(self, field.name), limits.get(field.name, 1000)
            if not (isfinite(value) and 0 <= value <= limit):
                name = field.name.replace("_", "-")
                raise InputError(f"The fault {name} must be from 0 to {limit}, not {value}.")

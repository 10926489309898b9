"""The flags that set the faults of a simulated swarm."""

from __future__ import annotations

from inspect import Parameter
from typing import Annotated

from ...study.simulation.faults import Faults
from .flags import flag_group, option

# By the field of `Faults`: its metavar and its help.
_FLAGS = {
    "loss": ("P", "The share of messages lost, up to 0.5."),
    "delay_ms": ("MS", "A message's mean extra delay, up to 5,000."),
    "duplicates": ("P", "The share of messages that arrive twice."),
    "crashes_per_day": ("N", "The fleet's agent crashes a day, up to 1,000."),
    "broker_crashes_per_day": ("N", "Broker crashes a day, up to 1,000."),
    "partitions_per_day": ("N", "Splits of the network a day, up to 1,000."),
    "clock_skew_s": ("S", "The most that an agent's clock is off, up to 600."),
    "link_cuts_per_day": ("N", "Cuts of some of one process's links, up to 1,000 a day."),
    "dropouts_per_hour": ("N", "Each unit loses all its links for 20 to 60 s, N times an hour."),
    "loss_bursts_per_day": ("N", "Bursts of loss at one process, up to 1,000 a day."),
    "stalls_per_day": ("N", "Stalls of one process, up to 1,000 a day."),
    "clock_steps_per_day": ("N", "Steps of an agent's clock, up to 1,000 a day."),
    "disk_faults_per_day": ("N", "Full disks and lost records, up to 1,000 a day."),
}


BrokersOption = Annotated[int, option("N", "How many brokers the swarm has.", min=1)]


with_fault_flags = flag_group(
    "faults",
    Faults,
    [
        Parameter(
            name, Parameter.KEYWORD_ONLY, default=0, annotation=Annotated[float, option(*text)]
        )
        for name, text in _FLAGS.items()
    ],
)

"""The flags that set the faults of a simulated swarm."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

from ...study.simulation.faults import Faults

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

NO_FAULTS = Faults()
BrokersOption = Annotated[
    int, typer.Option(metavar="N", min=1, help="How many brokers the swarm has.")
]


def with_fault_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's parameter `faults` with a flag for each fault that it lacks."""
    own = signature(command, eval_str=True).parameters
    flags = [
        Parameter(
            name,
            Parameter.POSITIONAL_OR_KEYWORD,
            default=0,
            annotation=Annotated[float, typer.Option(metavar=metavar, help=text)],
        )
        for name, (metavar, text) in _FLAGS.items()
        if name not in own
    ]

    @wraps(command)
    def with_flags(**values: Any) -> None:
        faults = Faults(**{flag.name: values.pop(flag.name) for flag in flags})
        command(faults=faults, **values)

    shown = [each for it in own.values() for each in (flags if it.name == "faults" else [it])]
    with_flags.__signature__ = Signature(shown)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {it.name: it.annotation for it in shown}
    return with_flags

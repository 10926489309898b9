"""What passes between a state machine, a unit's or the broker's, and the shell that runs it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from msgspec import Struct

from .packet import Packet


class Now(Struct, frozen=True):
    network_s: float  # monotonic wall time, for network deadlines
    scenario_s: float  # for driving, treatment and ageing


class LinkUp(Struct, frozen=True):
    peer: str


class LinkDown(Struct, frozen=True):
    """The transport does not hear the peer. It may be late, or wrong."""

    peer: str
    is_dead: bool = False  # its machine has said that no process listens there


class Tick(Struct, frozen=True):
    """An alarm is due, or the vehicle's status has changed. A spare one does no harm."""


class Leave(Struct, frozen=True):
    """The process is about to stop."""


Event = Packet | LinkUp | LinkDown | Tick | Leave


class Send(Struct, frozen=True):
    to: str
    address: str
    packet: Packet


class Output(Struct, frozen=True):
    """Each alarm replaces the one before, and is infinite when none is needed."""

    sends: list[Send]
    alarm_network_s: float
    alarm_scenario_s: float
    save: bool = False  # the durable record has changed: store it before sending


class Machine(Protocol):
    def handle(self, event: Event, now: Now, /) -> Output: ...

    def links(self) -> dict[str, str]: ...

    def closely_watched(self) -> Collection[str]:
        """The links that a call depends on, whose silence must be noticed within seconds."""

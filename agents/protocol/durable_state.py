"""What a unit keeps across a restart."""

from __future__ import annotations

from msgspec import Struct

from ...core.calls import Call
from ...core.vehicle import Status
from ...wire.messages import Report, Site


class Memory(Struct, frozen=True):
    incarnation: int
    saved_s: float  # scenario time
    status: Status  # the vehicle, and any patient on board
    calls: tuple[Call, ...]  # not yet reached; they are auctioned again
    reached: tuple[str, ...]
    peers: tuple[Site, ...]
    report_series: int
    report_count: int
    unsent: tuple[tuple[int, Report], ...]

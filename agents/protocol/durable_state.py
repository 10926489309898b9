"""What a unit keeps across a restart of its process.

The shell saves this record before it sends any message that depends on it. A restarted unit carries
on with its patient, greets its former neighbours, and auctions its other calls again.
"""

from __future__ import annotations

from msgspec import Struct

from ...core.calls import Call
from ...core.notices import Notice
from ...core.vehicle import VehicleStatus
from ...core.workday import ShiftTally
from ...wire.messages import Direction, PeerInfo, Report, Reports


class DurableState(Struct, frozen=True):
    incarnation: int
    saved_s: float  # scenario time
    status: VehicleStatus  # the vehicle, and any patient on board
    calls: tuple[Call, ...]  # not yet reached; they are auctioned again
    reached: tuple[str, ...]
    peers: tuple[PeerInfo, ...]
    report_series: int
    report_count: int
    unsent: tuple[tuple[int, Report], ...]  # of that series, and acknowledged by no broker
    older_unsent: tuple[Reports, ...] = ()  # of earlier series
    notices: tuple[Notice, ...] = ()
    tally: ShiftTally | None = None
    direction: Direction | None = None

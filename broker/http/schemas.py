"""The JSON that the HTTP API takes and gives. Times are seconds of scenario time."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from ...core.calls import MAX_NAME_LENGTH, Latitude, Longitude, Priority
from ...core.vehicle import State
from ...core.wording import CONTROLS
from ...viewer.snapshot import LinkFault

CallState = Literal["waiting", "assigned", "reached", "cleared", "cancelled"]

# No control characters, and something that a URL's path can hold.
CallId = Annotated[
    str,
    Meta(min_length=1, max_length=MAX_NAME_LENGTH, pattern=rf"^(?!\.\.?$)(?![\s\S]*[{CONTROLS}])"),
]
CareTime = Annotated[float, Meta(ge=0, le=1e6)]


class NewCall(Struct, forbid_unknown_fields=True):
    """Sending the same `id` again changes nothing, so a client may retry. Priority 1 is the most
    urgent. Only simulated vehicles heed `on_scene_s` and `handover_s` (null: no transport)."""

    lat: Latitude
    lon: Longitude
    priority: Priority = 1
    id: CallId | None = None
    on_scene_s: CareTime | UnsetType = UNSET
    handover_s: CareTime | UnsetType | None = UNSET


class PriorityChange(Struct, forbid_unknown_fields=True):
    priority: Priority


class CallView(Struct):
    """`unit` is on its way, or reached the patient first."""

    id: str
    state: CallState
    lat: float
    lon: float
    priority: int
    unit: str | None
    hospital: str | None
    received_s: float
    dispatched_s: float | None
    arrived_s: float | None
    cleared_s: float | None
    cancelled_s: float | None
    reassignments: int


class Position(Struct):
    lat: float
    lon: float


class UnitView(Struct):
    """As the unit last reported, at `reported_s`; null where it never has.

    `holds` are the calls that it answers for: its own, and those whose auction it hosts.
    `version` is its release, and `protocol` the version that it has agreed with this broker.
    `link_faults` has the worst first."""

    id: str
    connected: bool
    state: State | None
    lat: float | None
    lon: float | None
    destination: Position | None
    call: str | None
    hospital: str | None
    reported_s: float | None
    holds: list[str]
    alarms: list[str] = []
    version: str | None = None
    protocol: int | None = None
    link_faults: list[LinkFault] = []


class AuctionView(Struct):
    """One auction of a call, told by the unit that hosted it."""

    call: str
    host: str
    time_s: float
    outcome: str
    unit: str | None
    considered: int


class PeerView(Struct):
    """Another broker. `catching_up`: it has entries that this one is yet to copy."""

    name: str
    in_reach: bool
    catching_up: bool


class Status(Struct):
    """`speed` is 0 while the clock waits for the fleet. `can_kill` is true under `swarm`."""

    name: str
    version: str
    time_s: float
    local_time: str
    speed: float
    units: int
    units_connected: int
    calls: int
    calls_waiting: int
    calls_assigned: int
    calls_served: int
    calls_to_come: int
    can_kill: bool
    killed: list[str]
    protocols: list[int] = []
    alarms: list[str] = []
    broker: str = "broker"
    peers: list[PeerView] = []


class Health(Struct):
    status: Literal["ok"] = "ok"


class Error(Struct):
    error: str

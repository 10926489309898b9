"""The JSON that the HTTP API takes and gives. Times are seconds of scenario time."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from ..core.calls import MAX_NAME_LENGTH, MAX_NEEDS, Latitude, Longitude, Name, Priority, Seconds
from ..core.vehicle import State
from ..core.wording import CONTROLS
from ..viewer.snapshot import LinkFault
from ..wire.messages import MAX_ADDRESS_LENGTH, MAX_NOTES_LENGTH

CallState = Literal["waiting", "assigned", "reached", "cleared", "cancelled"]
OrderState = Literal[
    "unaccepted", "on_its_way", "arrived", "cleared", "declined", "stood_down", "lost"
]
AlertKind = Literal[
    "overdue",
    "unaccepted",
    "no_free_unit",
    "unit_lost",
    "unit_isolated",
    "broker_lost",
    "override_refused",
    "override_pending",
]
Role = Literal["view", "dispatch", "admin"]
Box = tuple[Longitude, Latitude, Longitude, Latitude]

# No control characters, and something that a URL's path can hold.
CallId = Annotated[
    str,
    Meta(min_length=1, max_length=MAX_NAME_LENGTH, pattern=rf"^(?!\.\.?$)(?![\s\S]*[{CONTROLS}])"),
]
StreetAddress = Annotated[str, Meta(max_length=MAX_ADDRESS_LENGTH)]
Notes = Annotated[str, Meta(max_length=MAX_NOTES_LENGTH)]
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
    needs: Annotated[tuple[Name, ...], Meta(max_length=MAX_NEEDS)] = ()
    address: StreetAddress = ""
    notes: Notes = ""


class PriorityChange(Struct, forbid_unknown_fields=True):
    priority: Priority


class NeedsChange(Struct, forbid_unknown_fields=True):
    """All of the call's needs, met or not."""

    needs: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_NEEDS)]


class DetailsChange(Struct, forbid_unknown_fields=True):
    """What is left out stays as it is."""

    address: StreetAddress | UnsetType = UNSET
    notes: Notes | UnsetType = UNSET


class UnitChoice(Struct, forbid_unknown_fields=True):
    """A null `unit` hands the call back. With no `need`, the unit takes the one that fits it."""

    unit: Name | None
    need: Name | None = None


class NewPost(Struct, forbid_unknown_fields=True):
    lat: Latitude
    lon: Longitude


class UnitChange(Struct, forbid_unknown_fields=True):
    """`post` is a station's name, a position, or null to release it. What is left out stays."""

    out_of_service: bool | UnsetType = UNSET
    post: Name | NewPost | UnsetType | None = UNSET


class OverrideView(Struct):
    """It is pending until the unit has answered. `reason` says why it was refused."""

    kind: Literal["assign", "out_of_service", "post"]
    unit: str
    call: str | None
    need: str | None
    time_s: float
    state: Literal["pending", "held", "refused"]
    reason: str | None


class OrderView(Struct):
    """`stand_in`: a lesser unit that goes first, and does not meet the need."""

    unit: str
    need: str
    stand_in: bool
    state: OrderState
    dispatched_s: float
    expected_s: float | None
    arrived_s: float | None
    cleared_s: float | None


class CallView(Struct):
    """`unit` reached the patient first, or has the order, or had it when the call was cancelled.

    `unmet` are the needs that no unit has reached, and `unassigned` those of them with no unit."""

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
    needs: list[str]
    unmet: list[str]
    unassigned: list[str]
    accepted: bool | None
    expected_s: float | None
    due_s: float
    overdue: bool
    orders: list[OrderView]
    overrides: list[OverrideView]
    address: str
    notes: str


class Explanation(Struct):
    lines: list[str]


class Position(Struct):
    lat: float
    lon: float


class ShiftView(Struct):
    start_s: float
    end_s: float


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
    type: str | None = None
    station: str | None = None
    since_s: float | None = None
    accepted: bool | None = None
    on_shift: bool = True
    shift: ShiftView | None = None
    on_break: bool = False
    out_of_service: bool = False
    post: Position | None = None
    overrides: list[OverrideView] = []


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
    url: str | None = None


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
    units_free: int = 0
    calls_overdue: int = 0
    on_target_share: float | None = None


class NoticeTimes(Struct, forbid_unknown_fields=True, kw_only=True):
    start_s: Seconds | None = None
    end_s: Seconds | None = None
    for_s: Annotated[float, Meta(gt=0, le=1e8)] | None = None


class NewClosure(NoticeTimes, kw_only=True):
    """A `street`, a `box` (west, south, east, north), or the part of the street in the box.

    With no `end_s` or `for_s`, it lasts 12 hours. It replaces any closure with its `id`."""

    id: CallId | None = None
    street: Annotated[str, Meta(min_length=1, max_length=300)] | None = None
    box: Box | None = None


class NewDiversion(NoticeTimes, kw_only=True):
    """With no `end_s` or `for_s`, it lasts 12 hours."""

    hospital: Name


class ClosureView(Struct):
    """`lines` draw a closed street, as lists of latitude and longitude."""

    id: str
    start_s: float | None
    end_s: float | None
    in_force: bool
    street: str | None
    box: Box | None
    lines: list[list[tuple[float, float]]]


class DiversionView(Struct):
    id: str
    start_s: float | None
    end_s: float | None
    in_force: bool
    hospital: str


class Alert(Struct, frozen=True):
    """It is listed until it has both ended and been acknowledged."""

    id: str
    kind: AlertKind
    text: str
    call: str | None
    unit: str | None
    raised_s: float
    ended_s: float | None = None
    acknowledged_by: str | None = None


class Caller(Struct, frozen=True):
    name: str
    role: Role


class Board(Struct):
    """`queue` has the open calls, the most pressing first."""

    status: Status
    queue: list[CallView]
    roster: list[UnitView]
    alerts: list[Alert]
    closures: list[ClosureView]
    diversions: list[DiversionView]
    you: Caller


class NamedPlace(Struct):
    name: str
    lat: float
    lon: float


class ServiceView(Struct):
    """`usual_needs` and `target_s` have an item for each priority."""

    needs: list[str]
    usual_needs: list[list[str]]
    target_s: list[float]
    hospitals: list[NamedPlace]
    stations: list[NamedPlace]


class Health(Struct):
    status: Literal["ok"] = "ok"


class Error(Struct):
    error: str

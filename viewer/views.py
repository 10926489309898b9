"""Calls, units and the board, as a broker and a replay give them and the command line reads them.

A call's words are here too, so that all three say the same. Times are seconds of scenario time.
A field that is newer than release 0.2.0 has a default, so that its brokers can still be read.
"""

from __future__ import annotations

import secrets
from typing import Literal

from msgspec import Struct

from ..core.calls import Latitude, Longitude
from ..core.rules import ANY_AMBULANCE
from ..core.vehicle import State

CallState = Literal["waiting", "assigned", "reached", "cleared", "cancelled"]
OrderState = Literal[
    "unaccepted", "on_its_way", "arrived", "cleared", "declined", "unanswered", "stood_down", "lost"
]
Standing = Literal["open", "late", "overdue", "partly", "reached"]
AlertKind = Literal[  # the gravest first
    "overdue",
    "unaccepted",
    "long_wait",
    "call_moved",
    "override_refused",
    "unanswered",
    "all_diverted",
    "no_free_unit",
    "unit_lost",
    "position_unknown",
    "unit_isolated",
    "broker_lost",
    "override_pending",
]
Role = Literal["view", "dispatch", "admin"]
Box = tuple[Longitude, Latitude, Longitude, Latitude]

_ORDER_WORDS: dict[OrderState, str] = {
    "unaccepted": "has not accepted",
    "on_its_way": "on its way",
    "arrived": "on scene",
    "cleared": "clear",
    "declined": "declined",
    "unanswered": "did not answer",
    "stood_down": "stood down",
    "lost": "lost on the way",
}


def new_id() -> str:
    """Short enough to read out over a radio, with no letter that looks like a digit."""
    letters = "".join(secrets.choice("0123456789ABCDEFGHJKMNPQRSTVWXYZ") for _ in range(8))
    return f"{letters[:4]}-{letters[4:]}"


class LinkFault(Struct, frozen=True):
    """What is wrong with a unit's links. `peers` are the units or brokers at their other ends."""

    kind: Literal["no_peers", "one_way", "relayed"]
    peers: tuple[str, ...] = ()


class OverrideView(Struct):
    """It is pending until the unit has answered. `reason` says why it was refused."""

    kind: Literal["assign", "out_of_service", "post"]
    unit: str
    call: str | None
    need: str | None
    time_s: float
    state: Literal["pending", "held", "refused"]
    reason: str | None
    post_name: str | None = None
    text: str = ""

    def __post_init__(self) -> None:
        words = {
            "assign": f"is held to call {self.call}",
            "out_of_service": "is out of service",
            "post": f"keeps to its post{f' at {self.post_name}' if self.post_name else ''}",
        }[self.kind]
        if self.state == "refused":
            words = f"cannot be held to call {self.call}: {self.reason}"
        self.text = f"{self.unit} {words}{', once it has heard' * (self.state == 'pending')}"


class OrderView(Struct):
    """`stand_in`: a lesser unit that goes first. `unit_type` is null in a fleet of one type.

    `meets_need` is false for a stand-in, and for a unit of another type that a dispatcher chose.
    `void_arrival_s` is an arrival that was taken back, or that was at the wrong place."""

    unit: str
    need: str
    stand_in: bool
    state: OrderState
    dispatched_s: float
    expected_s: float | None
    arrived_s: float | None
    cleared_s: float | None
    unit_type: str | None = None
    meets_need: bool = True
    hospital: str | None = None
    void_arrival_s: float | None = None
    text: str = ""

    def __post_init__(self) -> None:
        self.text = self.text or f"{self.who} {_ORDER_WORDS[self.state]}"

    @property
    def who(self) -> str:
        """Brackets hold only the unit's own type, and never the need."""
        name = f"{self.unit} ({self.unit_type})" if self.unit_type else self.unit
        if self.need in (ANY_AMBULANCE, self.unit_type) and self.meets_need and not self.stand_in:
            return name
        role = "ahead of" if self.stand_in else "for" if self.meets_need else "in place of"
        return f"{name}, {role} {self.need},"


class NoteView(Struct):
    by: str
    time_s: float
    text: str


class CallView(Struct):
    """`unit` reached the patient first, or has the order, or had it when the call was cancelled.

    `unmet` are the needs that no unit has reached, and `unassigned` those of them with no unit.
    `notes` holds all of `note_list`. `needs_by_priority` suggests the needs at each priority.
    `due_s` is when the target passes, and `expected_s` when the unit should arrive. `standing` is
    `late` if that is after the target, and `partly` if the call is reached but a need is unmet.
    `near` names the streets at its position. `on_one_disk` is set only in the answer to a change,
    and is true if no other broker has confirmed a copy."""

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
    note_list: list[NoteView] = []
    near: str = ""
    received_at: str = ""
    standing: Standing = "open"
    timing: str = ""
    needs_by_priority: list[list[str]] = []
    on_one_disk: bool | None = None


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
    `link_faults` has the worst first. `position_age_s` is 0 while good fixes keep coming, and null
    if there has been none. `position_warning` says why the position may be wrong, or is empty.
    `position_source` is `gpsd`, `phone`, `tracker`, `simulated` or `none`. `meets` lists the needs
    that its type can meet. If it is not `connected`, the other fields may be out of date."""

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
    meets: list[str] = []
    post_name: str | None = None
    chosen_hospital: str | None = None
    unanswered_call: str | None = None
    position_source: str | None = None
    position_age_s: float | None = None
    position_warning: str = ""


class PeerView(Struct):
    """Another broker. `catching_up`: it has entries that this one is yet to copy."""

    name: str
    in_reach: bool
    catching_up: bool
    url: str | None = None


class Status(Struct):
    """`speed` is 0 while the clock waits for the fleet. `can_kill` is true under `swarm`.

    `calls_waiting` have a need with no unit, and `calls_assigned` are the others with an unmet
    need. `units_free` are connected, idle and able to transport. `on_target_share` covers the open
    calls and the last 1,000 finished ones, and counts an overdue call as missed."""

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


class ClosureView(Struct):
    """`lines` draw a closed street, as lists of latitude and longitude."""

    id: str
    start_s: float | None
    end_s: float | None
    in_force: bool
    street: str | None
    box: Box | None
    lines: list[list[tuple[float, float]]]
    name: str = ""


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

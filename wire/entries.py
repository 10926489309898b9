"""The entries of a broker's journal, and the messages by which brokers copy them to each other.

Entries are stored by tag and field name, so neither may change.
"""

from __future__ import annotations

from msgspec import Struct, structs

from ..core.calls import Call, Count, Duration, Latitude, Longitude, Name, Seconds, Vertex
from ..core.notices import Notice
from .messages import BROKER, Address, CallDetails, Cursor, Direction, Note, Report, Tagged, Version


class Received(Struct, frozen=True, tag=True):
    """A new call, or a later revision of one."""

    call: Call
    handling_s: Duration | None = None  # until its caller has said all; None: the rules' mean

    def __post_init__(self) -> None:
        # The time comes with the call from a kit, from a call file, and in release 0.2.0's entries.
        if self.handling_s is None:
            structs.force_setattr(self, "handling_s", self.call.care.handling_s)


class Cancelled(Struct, frozen=True, tag=True):
    call: Name
    time_s: Seconds


class NeedAdded(Struct, frozen=True, tag=True):
    request: Name
    need: Name
    time_s: Seconds


class Withdrawn(Struct, frozen=True, tag=True):
    """One of a call's requests is no longer wanted, unless a unit has reached it."""

    request: Name
    time_s: Seconds


class Issued(Struct, frozen=True, tag=True):
    """A new notice, or a later version of one."""

    notice: Notice
    time_s: Seconds


class Described(Struct, frozen=True, tag=True):
    details: CallDetails
    version: Version
    time_s: Seconds


class Noted(Struct, frozen=True, tag=True):
    call: Name
    note: Note
    time_s: Seconds


class Moved(Struct, frozen=True, tag=True):
    """The patient is somewhere else. Each of the call's requests is replaced by a new one."""

    call: Name
    lat: Latitude
    lon: Longitude
    vertex: Vertex
    version: Version
    time_s: Seconds


class Reopened(Struct, frozen=True, tag=True):
    """A dispatcher says that this request was not really reached. A new one replaces it."""

    request: Name
    time_s: Seconds


class Assigned(Struct, frozen=True, tag=True):
    request: Name
    unit: Name | None  # None hands it back to the auction
    version: Version
    time_s: Seconds


class Lapsed(Struct, frozen=True, tag=True):
    """No broker could tell the assigned unit in time. The unit's own word counts for more."""

    request: Name
    version: Version
    time_s: Seconds


class Directed(Struct, frozen=True, tag=True):
    direction: Direction
    time_s: Seconds


class Acted(Struct, frozen=True, tag=True):
    """Who did what. It changes nothing: the other entries do."""

    by: str
    verb: str
    subject: str
    detail: str
    time_s: Seconds
    is_of_call: bool = False  # the subject is a call's id


class Reported(Struct, frozen=True, tag=True):
    unit: Name
    series: Count
    number: Count
    report: Report


class ContactChange(Struct, frozen=True, tag="Contact"):
    """A broker has lost a unit that was on duty, or has it back."""

    unit: Name
    time_s: Seconds
    is_lost: bool
    call: Name | None = None  # in the unit's last report
    broker: Name = BROKER
    stamp: tuple[Count, Count] = (0, 0)  # the broker's incarnation, then a count of changes
    address: Address | None = None  # so that a restarted broker can call on a unit out of reach


Entry = (
    Received
    | Cancelled
    | Reported
    | ContactChange
    | NeedAdded
    | Withdrawn
    | Issued
    | Described
    | Noted
    | Moved
    | Reopened
    | Assigned
    | Lapsed
    | Directed
    | Acted
)


class Pull(Tagged, frozen=True):
    """Asks for the entries after a cursor. With none, the answer waits, unless one is wanted."""

    after: Cursor
    wants_answer: bool
    is_opening: bool = False  # the sender has started, or had lost the receiver


class Pulled(Tagged, frozen=True):
    after: Cursor
    last: Cursor
    entries: tuple[Entry, ...]
    has_more: bool


class Push(Tagged, frozen=True):
    """A call and its changes, or a notice. Somebody waits to hear that a second disk has them."""

    call: Name
    entries: tuple[Entry, ...]

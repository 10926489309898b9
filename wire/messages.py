"""The messages of units, to each other and to and from brokers. See `docs/internals/protocol.md`.

Fields travel by position, so a new one goes last and has a default. A message's tag is its class's
name, unless the class pins another with `tag=`. Tags never change, since journals store some.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ..core.calls import (
    MAX_NAME_LENGTH,
    Call,
    Count,
    Duration,
    Latitude,
    Longitude,
    Name,
    Priority,
    Seconds,
    Vertex,
)
from ..core.errors import InputError
from ..core.local_view import MAX_RULE_NOTE_BYTES
from ..core.notices import Notice
from ..core.recovery import Claim
from ..core.rules import ANY_AMBULANCE, StartState
from ..core.track import TrackPoint

PROTOCOL_VERSION = 3
BROKER = "broker"  # the first; the others are broker-2, broker-3 and so on
MAX_BROKERS = 9
MAX_RELAYS = 8  # on a detour round a failed link
MAX_ADDRESS_LENGTH = 500
MAX_NOTES_LENGTH = 4000
MAX_ALL_NOTES_LENGTH = 20_000  # of one call, so that they fit in a frame

Address = Annotated[str, Meta(max_length=300)]
NoteText = Annotated[str, Meta(max_length=MAX_NOTES_LENGTH)]
TypeName = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
Cost = Annotated[int, Meta(ge=-(2**60), le=2**60)]  # weight times milliseconds
Millis = Annotated[int, Meta(ge=0, le=2**40)]
Weight = Annotated[int, Meta(ge=1, le=2**20)]
RequestId = tuple[Name, Count, Count]  # unique for ever: a unit, its incarnation, and a count
Cursor = tuple[Count, Count]  # a place in one broker's journal: its incarnation then, and a count
Version = tuple[Count, Name]  # of a dispatcher's override: a counter, then the broker that took it
Correction = Literal["moved", "undone"]  # why a request was replaced by a new one
Refusal = Literal[
    "off_duty",
    "has_patient",
    "cannot_transport",
    "declined",
    "other_assignment",
    "out_of_contact",
    "too_late",
]


def broker_names(count: int) -> list[str]:
    return [BROKER, *(f"{BROKER}-{number}" for number in range(2, count + 1))]


BROKER_NAMES = tuple(broker_names(MAX_BROKERS))


def check_brokers(count: int, units: Iterable[str]) -> None:
    if not 1 <= count <= MAX_BROKERS:
        raise InputError(f"There can be from 1 to {MAX_BROKERS} brokers, not {count}.")
    if taken := sorted(set(units) & set(broker_names(count))):
        raise InputError(f"{taken[0]} is the name of a broker. Give that unit another.")


class Part(Struct, frozen=True, array_like=True, gc=False):
    pass


class Tagged(Struct, frozen=True, array_like=True, tag=True, gc=False):
    pass


# Links


class Hop(Part, frozen=True):
    name: Name
    address: Address


class Detour(Part, frozen=True):
    """The way of a packet that goes through other units, because its direct link has failed."""

    ahead: Annotated[tuple[Hop, ...], Meta(max_length=2 * MAX_RELAYS)]  # after its receiver
    behind: Annotated[tuple[Hop, ...], Meta(max_length=MAX_RELAYS)]  # the relays so far


class Ping(Tagged, frozen=True):
    """Looks for a way to a lost peer."""


class Pong(Tagged, frozen=True):
    """Goes back the way that a `Ping` came."""


# The overlay


class PeerInfo(Part, frozen=True):
    """Where a unit stands in the two diagrams."""

    unit: Name
    version: tuple[Count, Count]  # incarnation, then a count of changes
    address: Address
    vertex: Vertex | None  # last announced; None when off duty
    post: Vertex | None  # None unless idle
    slack_ms: Millis = 0  # it may reach a patient this much sooner than from `vertex`
    unit_type: TypeName = ""  # each type has its own Cover diagram


class Hello(Tagged, frozen=True):
    """A greeting, or news of a move. It may go to a unit that is not a neighbour."""

    site: PeerInfo
    edition: Count  # orders one incarnation's greetings
    neighbours: tuple[PeerInfo, ...]
    former: tuple[PeerInfo, ...]  # neighbours of a moment ago, who may now be each other's
    wants_reply: bool
    lists_you: bool = False  # the receiver is a neighbour, or is expected to be
    border: Count | None = None  # a checksum of the roads between the two cells, if it is sure
    greeted: tuple[Name, ...] = ()  # others that it is greeting
    insists: bool = False  # it keeps listing the receiver, which has said that it does not
    note: Annotated[str, Meta(max_length=MAX_RULE_NOTE_BYTES)] = ""  # its rule's, as JSON


class Custody(Tagged, frozen=True):
    """The requests that the sender holds, and its claim. Whoever outlives it hands them on."""

    edition: Count
    calls: tuple[Call, ...]
    order: Name | None  # the one among them that it is to drive to
    patient: Name | None  # a call that it has reached
    arrival_s: Seconds | None = None  # as expected when it got the order
    assignment: Version | None = None  # if a dispatcher chose it for the order
    awaits_answer: bool = False  # a real crew has yet to accept the order

    def claims(self, unit: str) -> dict[str, Claim]:
        claim = Claim(unit, self.arrival_s or 0.0, self.assignment)
        return {self.order: claim} if self.order else {}


class IncomingCall(Tagged, frozen=True, tag="NewCall"):
    """Passed to whichever neighbour is nearer, until none is."""

    call: Call
    trail: tuple[Name, ...] = ()


# Positioning


class HoldStill(Tagged, frozen=True):
    request_id: RequestId


class Trade(Tagged, frozen=True):
    """Offers to exchange posts. The times are the sender's drives to each."""

    request_id: RequestId
    offered: Vertex
    wanted: Vertex
    offered_ms: Millis
    wanted_ms: Millis


class Consent(Tagged, frozen=True):
    request_id: RequestId
    granted: bool


class Release(Tagged, frozen=True):
    request_id: RequestId


# The auction


class Terms(Part, frozen=True):
    """Enough of a call to tell whether two bidders have the same costs."""

    call: Name
    vertex: Vertex
    weight: Weight
    need: Name = ANY_AMBULANCE
    priority: Priority = 1


class Offer(Tagged, frozen=True):
    """A unit's answer to `Ask`. Each bidder works out its own cost from it."""

    request: RequestId
    unit: Name
    stamp: tuple[Count, Count]  # changes with the unit's order, patient or duty
    site: Vertex | None  # last announced; None when off duty
    start: Vertex | None  # where it would set out from; None if it takes no call
    delay_ms: Millis  # expected, until it is there and free
    loss_ms: Millis  # what cover would lose without it
    order: Terms | None
    reached: tuple[Name, ...]  # its present and latest patients
    declined: tuple[Name, ...]
    neighbours: tuple[tuple[Name, Vertex, TypeName | None], ...]  # with each idle one's type
    slack_ms: Millis = 0  # how much nearer it, or a neighbour, may be than it last announced
    is_steady: bool = False  # its order has just changed, so only a more urgent call may take it
    unit_type: TypeName = ""
    start_state: StartState = (
        StartState.RESPONDING
    )  # turnout and start-up follow from it, by priority
    is_urgent_only: bool = False  # it is on a break, or its shift is about to end
    assignment: Version | None = None  # if a dispatcher chose it for its order
    arrival_s: Seconds | None = None  # of its claim; None while its order may be changing hands
    extra_ms: Millis = 0  # that its rule adds to its cost for any call


class NoOffer(Tagged, frozen=True):
    """A relay's answer to an `Ask` for a unit that it has lost."""

    request: RequestId
    unit: Name


class Interest(Part, frozen=True):
    """Whom to tell when a unit changes."""

    terms: Terms
    lease_s: Duration  # of scenario time
    host: Name
    near: Vertex  # where the host is
    route: tuple[Name, ...]  # the way there from whoever holds this
    is_waiting: bool = False  # the call has no unit


class Ask(Tagged, frozen=True):
    request: RequestId
    interest: Interest


class Step(Part, frozen=True):
    """One link of a chain: this unit takes this call, if it still has this stamp."""

    call: Call
    unit: Name
    stamp: tuple[Count, Count]
    near: Vertex
    route: tuple[Name, ...]  # from the link before
    travel_ms: Millis  # delay included
    displaces: Name | None  # the call that the unit was going to


class Bid(Tagged, frozen=True):
    """The last step of the chain is the bid itself; the earlier ones displaced its bidder."""

    request: RequestId
    auction: RequestId
    price: Cost
    best_saving: Cost  # a chain that saves no more than this is of no use
    chain: tuple[Step, ...]
    vacated: Name | None  # the unit that the first call gives up
    interest: Interest
    offers: tuple[Offer, ...]  # those collected so far, so that nobody asks twice
    prices: dict[Name, Cost]  # bids known so far, which prices are at least
    most_offers: Count = 0  # the bound on each search of this auction


class ArrivalBound(Part, frozen=True):
    """How soon a unit must be able to reach one bidding patient to change an auction."""

    vertex: Vertex
    within_ms: Millis
    speed: Annotated[float, Meta(ge=0, le=1e6)]  # of the quickest type that serves it


class BidResult(Tagged, frozen=True, tag="Verdict"):
    """Acknowledges a bid once all that it set off has settled."""

    request: RequestId
    saving: Cost
    chain: tuple[Step, ...]  # the best one found; empty if the bid came to nothing
    complete: bool  # False if some unit did not answer in time
    arrival_bounds: tuple[ArrivalBound, ...] = ()  # of each patient that the bid displaced


class Hold(Tagged, frozen=True):
    """Runs down the winning chain, reserving each unit. Crews see nothing yet."""

    auction: RequestId
    chain: tuple[Step, ...]
    index: Count
    contested: bool
    in_burst: bool  # its host has more calls to auction
    arrival_bounds: tuple[ArrivalBound, ...] = ()  # unless contested
    saving: Cost = 0  # of the whole chain


class HoldResult(Tagged, frozen=True, tag="Settle"):
    """Runs back up the chain, so that a call has its new unit before it loses the old one."""

    auction: RequestId
    committed: bool


class Review(Tagged, frozen=True):
    """Something that this call's last auction relied on has changed."""

    call: Name
    ready: tuple[Vertex, Millis] | None = None  # if that is a unit: where it is free, and how soon
    price: Cost = 0  # what the chain that has just taken that unit saved
    offer: Offer | None = None  # if it is taken, to compare with those that the host has kept
    forwards: Count = 0  # by units that have handed the call on


class Covered(Tagged, frozen=True):
    """Passes on a unit's claim to a request which the receiver may hold too."""

    call: Name
    unit: Name | None  # None if the call is over
    arrival_s: Seconds
    assignment: Version | None = None  # if a dispatcher chose that unit


Relayed = Ask | Offer | NoOffer | Bid | BidResult | Hold | HoldResult | Review | Covered


class Relay(Tagged, frozen=True):
    """Carries a message from neighbour to neighbour."""

    to: Name
    near: Vertex  # where to head if the route has broken
    route: tuple[Name, ...]
    trail: tuple[Name, ...]  # the units that it has left, from its origin on
    origin_near: Vertex
    message: Relayed
    passes: Name | None = None  # a silent unit that this hop goes round


class Interests(Tagged, frozen=True, tag="Notes"):
    """Notes of interest, passed to a new neighbour."""

    interests: tuple[Interest, ...]


# To and from the broker


class Considered(Part, frozen=True):
    unit: Name
    travel_ms: Millis
    delay_ms: Millis
    extra_ms: Millis  # for switching units, or for the loss of cover
    order: Name | None  # the call that it was already going to
    bid: Cost | None
    saving: Cost | None  # of the best chain that this bid led to


class Assignment(Part, frozen=True):
    call: Name
    unit: Name
    travel_ms: Millis


class AuctionReport(Tagged, frozen=True, tag="Story"):
    """One auction, as its host saw it."""

    call: Name
    host: Name
    time_s: Seconds
    weight: Weight
    previous: Name | None  # the unit that the call had
    considered: tuple[Considered, ...]
    moves: tuple[Assignment, ...]  # this call's first, then those that it displaced
    outcome: Literal["assigned", "kept", "waiting", "merged"]
    left_waiting: Name | None = None  # a displaced call that won no other unit


class PositionReport(Tagged, frozen=True, tag="Tracked"):
    point: TrackPoint
    declined: Name | None = None  # a call that the crew has just turned down


class NeedReport(Tagged, frozen=True):
    """A crew on scene asks for another unit."""

    unit: Name
    call: Name  # the call's own id, not a request's
    need: Name
    time_s: Seconds


class UndoReport(Tagged, frozen=True):
    """A crew said by mistake that it had arrived."""

    unit: Name
    request: Name
    time_s: Seconds


class OverrideReport(Tagged, frozen=True):
    """A unit follows an override, or cannot, or can no longer."""

    unit: Name
    request: Name | None  # None: of a `Direction`
    version: Version
    refusal: Refusal | None
    time_s: Seconds


Report = PositionReport | AuctionReport | NeedReport | UndoReport | OverrideReport


class Reports(Tagged, frozen=True):
    series: Count  # the incarnation that made them; numbers start again in each
    numbered: tuple[tuple[Count, Report], ...]


class Join(Tagged, frozen=True):
    """Says that a unit is there. An off-duty site asks for no contact and no calls."""

    site: PeerInfo


class Welcome(Tagged, frozen=True):
    contact: PeerInfo | None


class Amend(Tagged, frozen=True):
    """The present form of a call that the receiver holds. It is auctioned again."""

    call: Call


class Close(Tagged, frozen=True):
    """The request was cancelled, or another unit has reached it. To a first responder that is with
    the patient, it says that an ambulance has come."""

    call: Name
    is_cancelled: bool = False
    correction: Correction | None = None  # a unit that is on scene leaves it


class Assign(Tagged, frozen=True):
    """A dispatcher's choice of unit. To any other, it says that an earlier choice has ended."""

    call: Call
    unit: Name | None
    version: Version


class Direction(Tagged, frozen=True):
    """What a dispatcher wants of one unit. It holds until a later version."""

    unit: Name
    version: Version
    is_out_of_service: bool = False
    post: tuple[Latitude, Longitude] | None = None
    hospital: tuple[Name, Name] | None = None  # a call's own id, and where to take its patient


class Note(Part, frozen=True):
    id: Name
    by: str
    text: NoteText
    time_s: Seconds

    def __repr__(self) -> str:
        """A debug log shows every message."""
        return f"Note(id={self.id!r})"


def all_notes(first: str, added: Iterable[Note]) -> str:
    return "\n".join(filter(None, [first, *(note.text for note in added)]))


class OtherRequest(Part, frozen=True):
    need: Name
    unit: Name | None  # that is on its way, or has arrived
    has_arrived: bool
    asked_by: Name | None


class CallDetails(Tagged, frozen=True):
    """Private, so no part of a `Call`: only a unit that has the order or the patient gets them."""

    call: Name  # the call's own id, not a request's
    address: Annotated[str, Meta(max_length=MAX_ADDRESS_LENGTH)]
    notes: NoteText  # those that the call came with
    added_notes: tuple[Note, ...] = ()
    others: tuple[OtherRequest, ...] = ()  # so that a crew sees whether its backup is coming
    priority: Priority | None = None  # as it now stands, for a crew that has arrived

    def __repr__(self) -> str:
        """A debug log shows every message."""
        return f"CallDetails(call={self.call!r})"


class Probe(Tagged, frozen=True):
    """Asks a unit to join."""

    is_member: bool = False  # then it is only acknowledged


class Reminder(Tagged, frozen=True, tag="Appeal"):
    """Requests that still have no unit, which an idle receiver auctions itself, and claims.

    Each receiver passes it once to at most 16 of the units that the broker cannot reach, so that it
    can follow a chain of links, even links that work one way.
    """

    request: RequestId
    calls: tuple[Call, ...]
    covered: tuple[Covered, ...]
    unheard: tuple[Hop, ...]


class Notices(Tagged, frozen=True):
    """From a broker, and then from neighbour to neighbour for as long as they are news."""

    notices: tuple[Notice, ...]


class LinkHealth(Tagged, frozen=True):
    """What is wrong with a unit's links to its peers."""

    edition: Count
    is_isolated: bool  # it has lost every peer
    one_way: tuple[Name, ...]  # it hears these, and they do not hear it
    relayed: tuple[Name, ...]  # it reaches these only through others

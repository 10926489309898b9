"""A packet, and every kind of message that one may carry."""

from __future__ import annotations

from ..core.calls import Count, Name
from .entries import Pull, Pulled, Push
from .messages import (
    Address,
    Amend,
    Assign,
    CallDetails,
    Close,
    Consent,
    Covered,
    Custody,
    Detour,
    Direction,
    Hello,
    HoldStill,
    IncomingCall,
    Interests,
    Join,
    LinkHealth,
    Notices,
    Part,
    Ping,
    Pong,
    Probe,
    Relay,
    Release,
    Reminder,
    Reports,
    Trade,
    Welcome,
)

Message = (
    Hello
    | Custody
    | IncomingCall
    | HoldStill
    | Trade
    | Consent
    | Release
    | Relay
    | Interests
    | Reports
    | Join
    | Welcome
    | Amend
    | Close
    | Assign
    | Direction
    | CallDetails
    | Probe
    | Covered
    | Reminder
    | LinkHealth
    | Notices
    | Ping
    | Pong
    | Pull
    | Pulled
    | Push
)


class Packet(Part, frozen=True):
    """What crosses one link. It is sent again until acknowledged, unless its number is 0."""

    sender: Name
    incarnation: Count
    address: Address
    number: Count
    acks: tuple[tuple[Count, Count], ...]  # the receiver's (incarnation, number)
    messages: tuple[Message, ...]
    is_lazy: bool = False  # its acknowledgement may wait for a later packet
    detour: Detour | None = None
    is_repeat: bool = False
    echo: Count = 0  # one of `acks` whose first try arrived, so that it times the round trip

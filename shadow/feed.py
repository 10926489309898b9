"""What a service tells the shadow. `docs/guides/shadow.md` describes the format.

An event is as the service sent it: with its own names of units and its own status codes. A `time`
with no zone is local to the scenario.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import Protocol

from msgspec import Struct, field

from ..core.calls import Latitude, Longitude, Name, Priority


class CallEvent(Struct, frozen=True, tag="call", gc=False):
    """A later one with the same id moves the call, or changes its priority."""

    time: datetime
    id: Name
    lat: Latitude
    lon: Longitude
    priority: Priority = 1


class CancelEvent(Struct, frozen=True, tag="cancel", gc=False):
    time: datetime
    id: Name


class PositionEvent(Struct, frozen=True, tag="position", omit_defaults=True, gc=False):
    time: datetime
    unit: Name
    lat: Latitude
    lon: Longitude
    speed_m_per_s: float | None = None
    course_deg: float | None = None  # clockwise from north


class StatusEvent(Struct, frozen=True, tag="status", omit_defaults=True, gc=False):
    time: datetime
    unit: Name
    status: Name
    call: Name | None = None


FeedEvent = CallEvent | CancelEvent | PositionEvent | StatusEvent


class Unreadable(Struct, frozen=True):
    """In place of an event that could not be understood, so that it is counted and shown."""

    why: str


class Receipt(Struct):
    accepted: int = 0  # now on the disk, or there already
    rejected: int = 0
    problems: list[str] = field(default_factory=list)  # why, for the first few


class Inbox(Protocol):
    def take(self, events: Iterable[FeedEvent | Unreadable]) -> Receipt:
        """Returns once the events are on the disk, in one write.

        If they come too fast (429) or the disk fails (503), it raises `RequestError` instead.
        """

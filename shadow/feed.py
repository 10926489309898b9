"""What a service tells the shadow. `docs/guides/shadow.md` describes the format.

An event is as the service sent it: with its own names of units and its own status codes. A `time`
with no zone is local to the scenario.
"""

from __future__ import annotations

import gzip
import io
import zlib
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Protocol

import msgspec
from msgspec import Struct, field

from ..core.calls import Latitude, Longitude, Name
from ..core.errors import InputError
from ..core.wording import printable, quoted

_LONGEST_LINE = 65_536
_AROUND_AN_EVENT = " \t\r\n\ufeff[],"  # files may be joined, or hold a list with an event a line
_CODES = ("id", "unit", "status", "call", "priority")  # a service may write these as numbers


class CallEvent(Struct, frozen=True, tag="call", gc=False):
    """A later one with the same id moves the call, or changes its priority."""

    time: datetime
    id: Name
    lat: Latitude
    lon: Longitude
    priority: Name = "1"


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
    kind: str = "unreadable"  # one of `intake.KINDS`
    count: int = 1  # how many alike it stands for


class Receipt(Struct):
    accepted: int = 0  # now on the disk, or there already
    rejected: int = 0
    problems: list[str] = field(default_factory=list)  # why, for the first few


class Inbox(Protocol):
    def take(self, events: Iterable[FeedEvent | Unreadable]) -> Receipt:
        """Returns once the events are on the disk, in one write.

        If they come too fast (429) or the disk fails (503), it raises `RequestError` instead.
        """


def parse_event(content: object) -> FeedEvent | Unreadable:
    """From decoded JSON. A key that is null or empty counts as absent."""
    if not isinstance(content, dict):
        return Unreadable("An event must be a JSON object.")
    keys = {key: value for key, value in content.items() if value is not None and value != ""}
    if isinstance(keys.get("type"), str):
        keys["type"] = keys["type"].strip().lower()
    for key in _CODES:
        if type(keys.get(key)) in (int, float):
            keys[key] = str(keys[key]).removesuffix(".0")
    try:
        keys["time"] = datetime.fromisoformat(keys["time"].strip())
    except (KeyError, AttributeError, ValueError):
        given = f", not {quoted(keys['time'])}" if "time" in keys else ""
        return Unreadable(f"An event needs a `time` such as 2024-01-01T08:00:05{given}.")
    try:
        event: FeedEvent = msgspec.convert(keys, FeedEvent, strict=False)
    except ValueError as error:
        return Unreadable(f"{printable(str(error)[:200])}.")
    return event


def read_feed(
    path: Path, advance: Callable[[float, float | None], None] = lambda done, total: None
) -> Iterator[FeedEvent | Unreadable]:
    """An event a line, in UTF-8 or UTF-16. The file may be compressed with gzip, or be a pipe."""
    size = path.stat().st_size
    with path.open("rb") as file:
        data = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            is_wide = data.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
            text = io.TextIOWrapper(data, "utf-16" if is_wide else "utf-8-sig", errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                rest = line
                while len(rest) == _LONGEST_LINE and not rest.endswith("\n"):
                    rest = text.readline(_LONGEST_LINE)
                if content := line.strip(_AROUND_AN_EVENT):
                    yield _parse_line(content, number)
                if size and number % 10_000 == 0:
                    advance(file.tell(), size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is damaged or cut short: {error}.") from error


def _parse_line(line: str, number: int) -> FeedEvent | Unreadable:
    try:
        event = parse_event(msgspec.json.decode(line))
    except (ValueError, RecursionError):
        event = Unreadable("A line must hold one JSON object.")
    return Unreadable(f"Line {number}: {event.why}") if isinstance(event, Unreadable) else event

"""The page's own URLs, the same for a live swarm and a replay."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Protocol, get_args
from zoneinfo import ZoneInfo

import msgspec
from aiohttp import web
from msgspec import Meta

from ..core.calls import Seconds
from ..core.errors import RequestError
from ..core.needs import call_id_of
from ..core.rules import ANY_AMBULANCE
from ..core.timetable import Timetable
from ..core.wording import quoted
from ..records.run import CallRecord
from ..runtime.http import is_page_file, json_response, read_query
from ..wire.messages import AuctionReport
from .event_log import units_asked
from .snapshot import FixedPart, Layer

STATIC = Path(__file__).parent / "static"

# The browser itself then refuses inline scripts, and every other host but the optional tiles'.
_CONTENT_POLICY = (
    "default-src 'self'; img-src 'self' data: https://tile.openstreetmap.org; "
    "base-uri 'none'; form-action 'none'"
)

_CARD_FIELDS = (
    *("unit", "dispatched_s", "arrived_s", "at_hospital_s", "cleared_s", "hospital"),
    *("cancelled_s", "reassignments"),
)


Story = tuple[CallRecord, list[AuctionReport], list[str]]  # the last is the story in words


class Source(Protocol):
    """Bodies are gzipped. A live source takes no notice of the time asked for."""

    async def fixed(self, part: FixedPart) -> bytes: ...

    async def frame(self, layer: Layer, time_s: float, need: str) -> bytes: ...

    def story(self, call_id: str, time_s: float) -> Story | None: ...


class MapQuery(msgspec.Struct):
    layer: Layer = "cells"
    time_s: Seconds = 0.0
    call: str = ""
    need: str = ANY_AMBULANCE


class CallQuery(msgspec.Struct, forbid_unknown_fields=True):
    open: Annotated[bool, Meta(description="Only calls not cleared or cancelled.")] = False
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 100
    before: Annotated[str, Meta(description="Go on from the call with this id.")] = ""
    q: Annotated[str, Meta(max_length=300, description="Part of an id, address or unit.")] = ""
    since: Annotated[str, Meta(description="ISO 8601; the city's time if it has no offset.")] = ""
    until: Annotated[str, Meta(description="The same. A date means the end of that day.")] = ""

    def span_s(self, timetable: Timetable) -> tuple[float | None, float | None]:
        until = f"{self.until}T23:59:59.999" if len(self.until) == len("2025-01-31") else self.until
        return _time_s(self.since, timetable), _time_s(until, timetable)


def _time_s(text: str, timetable: Timetable) -> float | None:
    if not text:
        return None
    try:
        moment = datetime.fromisoformat(text)
        moment = moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timetable.timezone))
        return moment.timestamp() - timetable.origin_unix_s
    except (ValueError, OverflowError):
        message = f"{quoted(text)} is not a time such as 2025-01-31 or 2025-01-31T14:30."
        raise RequestError(400, message) from None


def add_page_routes(
    app: web.Application,
    draw: Callable[[FixedPart], Awaitable[bytes]],
    page: Path = STATIC / "index.html",
) -> None:
    """Serves a page, its scripts and the fixed parts of its map. A shadow's page uses this too."""

    async def index(_: web.Request) -> web.FileResponse:
        return web.FileResponse(page, headers={"Content-Security-Policy": _CONTENT_POLICY})

    async def fixed(part: FixedPart, _: web.Request) -> web.Response:
        kind = "application/octet-stream" if part == "streets" else "application/json"
        return gzipped(await draw(part), kind)

    app.router.add_get("/", index)
    app.router.add_static("/static", STATIC)
    for part in get_args(FixedPart):
        app.router.add_get(f"/api/map/{part}", partial(fixed, part))
    app.on_response_prepare.append(_check_for_newer_files)


def add_routes(app: web.Application, source: Source) -> None:

    async def frame(request: web.Request) -> web.Response:
        query = read_query(request, MapQuery)
        return gzipped(await source.frame(query.layer, query.time_s, query.need))

    async def story(request: web.Request) -> web.Response:
        query = read_query(request, MapQuery)
        found = source.story(query.call, query.time_s)
        return json_response(_card(*found) if found else None)

    add_page_routes(app, source.fixed)
    app.router.add_get("/api/map/frame", frame)
    app.router.add_get("/api/map/story", story)


async def _check_for_newer_files(request: web.Request, response: web.StreamResponse) -> None:
    """After an upgrade, a browser must not mix the scripts of two releases."""
    if is_page_file(request.path):
        response.headers["Cache-Control"] = "no-cache"


def gzipped(body: bytes, content_type: str = "application/json") -> web.Response:
    headers = {"Content-Encoding": "gzip", "Cache-Control": "no-store"}
    return web.Response(body=body, content_type=content_type, headers=headers)


def _card(record: CallRecord, stories: list[AuctionReport], lines: list[str]) -> dict[str, object]:
    call = record.call
    own = [story for story in stories if call_id_of(story.call) == call.id]
    won = [story for story in own if story.outcome == "assigned"]
    return {
        **{name: getattr(record, name) for name in _CARD_FIELDS},
        "call": call.id,
        "at": (call.lat, call.lon),
        "priority": call.priority,
        "received_s": call.received_s,
        "asked": units_asked(won[-1]) if won else (),
        "lines": lines[1:],  # the first only repeats the facts above
    }

"""Positions over HTTP: from tracker apps in the OsmAnd protocol, and from a Traccar server."""

from __future__ import annotations

import hmac
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct

from ...agents.vehicle.crew_api import MAX_BATCH_BYTES, read_tracker, tracker_id
from ...agents.vehicle.fixes import Fix
from ...agents.vehicle.locator import MAX_ERROR_M
from ...agents.vehicle.osmand import TrackerReport
from ...core.calls import Latitude, Longitude
from ...core.errors import RequestError
from ...core.wording import one_line, quoted
from ...runtime.http import json_response, read_json
from ..feed import Inbox, PositionEvent, Unreadable
from .sentences import KNOT_M_PER_S

OSMAND_PATH = "/api/feed/osmand"
TRACCAR_PATH = "/api/feed/traccar"


class _TraccarPosition(Struct, rename="camel"):
    fix_time: Annotated[datetime, Meta(tz=True)]
    latitude: Latitude
    longitude: Longitude
    valid: bool = True
    outdated: bool = False
    speed: float = 0.0  # in knots
    course: float | None = None
    accuracy: float | None = None


class _TraccarDevice(Struct, rename="camel"):
    unique_id: str


class _TraccarReport(Struct):
    """Traccar can forward its events too, and not all of those have a position."""

    device: _TraccarDevice
    position: _TraccarPosition | None = None


def has_tracker_key(request: web.Request, token: str | None) -> bool:
    """Tracker apps cannot set a header. The key in their URL lets them give positions only."""
    given = request.query.get("key", "").encode(errors="replace")
    is_tracker = request.path in (OSMAND_PATH, TRACCAR_PATH)
    return is_tracker and hmac.compare_digest(given, tracker_id(token or "").encode())


def add_trackers(app: web.Application, inbox: Inbox, token: str | None) -> None:
    """The app's guard must have `OSMAND_PATH` as its `tracker_path`."""

    async def osmand(request: web.Request) -> web.Response:
        return await _take(inbox, read_tracker, request.clone(client_max_size=MAX_BATCH_BYTES))

    async def traccar(request: web.Request) -> web.Response:
        return await _take(inbox, _read_traccar, request)

    async def addresses(_: web.Request) -> web.Response:
        key = f"?key={tracker_id(token)}" if token else ""
        return json_response({"osmand": OSMAND_PATH + key, "traccar": TRACCAR_PATH + key})

    app.router.add_get("/api/trackers", addresses)
    app.router.add_get(OSMAND_PATH, osmand, allow_head=False)
    app.router.add_post(OSMAND_PATH, osmand)
    app.router.add_post(TRACCAR_PATH, traccar)


async def _take(
    inbox: Inbox, read: Callable[[web.Request], Awaitable[TrackerReport]], request: web.Request
) -> web.Response:
    try:
        report = await read(request)
        if not (device := one_line(report.device)[:128]):
            raise RequestError(400, "The report has no `id` of a device.")
    except (RequestError, web.HTTPRequestEntityTooLarge) as error:
        inbox.take([Unreadable(f"From {request.remote}: {error}"[:300])])
        raise
    # A tracker sends a report again until it succeeds, so one of no use must succeed too.
    no_fix = Unreadable(f"{quoted(device)} has no good fix.", "no_position")
    events = [_position(device, fix) or no_fix for fix in report.fixes]
    return json_response(inbox.take(events or [no_fix]))


async def _read_traccar(request: web.Request) -> TrackerReport:
    report = await read_json(request, _TraccarReport)
    if (at := report.position) is None or at.outdated or not at.valid:
        return TrackerReport(report.device.unique_id, [])
    motion = at.course, at.speed * KNOT_M_PER_S
    fix = Fix(at.latitude, at.longitude, *motion, at.accuracy or 0.0, at.fix_time.timestamp())
    return TrackerReport(report.device.unique_id, [fix])


def _position(device: str, fix: Fix) -> PositionEvent | Unreadable | None:
    if fix.is_simulated or fix.error_m > MAX_ERROR_M:
        return None
    try:
        time = datetime.now(UTC) if fix.unix_s is None else datetime.fromtimestamp(fix.unix_s, UTC)
    except (ValueError, OverflowError, OSError):
        return Unreadable(f"{quoted(device)} gave an impossible time.", "wrong_time")
    speed_m_per_s = fix.speed_m_per_s or None  # a `Fix` has zero for one that was not given
    return PositionEvent(time, device, fix.lat, fix.lon, speed_m_per_s, fix.course_deg)

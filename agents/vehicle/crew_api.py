"""The crew's HTTP endpoint and page."""

from __future__ import annotations

import hmac
from pathlib import Path
from typing import Annotated, Protocol
from urllib.parse import parse_qsl

from aiohttp import web
from msgspec import Meta, Struct

from ...core.calls import Duration, Latitude, Longitude
from ...core.errors import RequestError
from ...runtime.http import guard, is_page_file, json_response, read_json, read_query
from . import osmand
from .crew import CrewUpdate
from .crew_streets import Square
from .fixes import Fix
from .locator import FixOutcome, Source

_STATIC = Path(__file__).parent / "static"
_TRACKER_PATH = "/api/crew/osmand"
MAX_BATCH_BYTES = 2**20


class PhoneReading(Struct, frozen=True, forbid_unknown_fields=True):
    lat: Latitude
    lon: Longitude
    error_m: Duration
    speed_m_per_s: Duration | None = None
    course_deg: Annotated[float, Meta(ge=0, le=360)] | None = None
    age_s: Duration = 0.0  # in place of a time, since the phone's clock may be wrong


class CrewService(Protocol):
    def view(self) -> object: ...

    def apply(self, update: CrewUpdate) -> None: ...

    def unix_s(self) -> float: ...

    def take_fix(self, fix: Fix, source: Source) -> FixOutcome: ...

    def streets(self, square: Square) -> object: ...


def crew_app(service: CrewService, token: str | None) -> web.Application:
    async def show(_: web.Request) -> web.Response:
        return json_response(service.view())

    async def listen(request: web.Request) -> web.Response:
        service.apply(await read_json(request, CrewUpdate))
        return json_response(service.view())

    async def locate(request: web.Request) -> web.Response:
        reading = await read_json(request, PhoneReading)
        speed_m_per_s, unix_s = reading.speed_m_per_s or 0.0, service.unix_s() - reading.age_s
        fix = Fix(
            reading.lat, reading.lon, reading.course_deg, speed_m_per_s, reading.error_m, unix_s
        )
        return json_response({"outcome": service.take_fix(fix, "phone")})

    async def track(request: web.Request) -> web.Response:
        report = await read_tracker(request)
        given = report.device.encode(errors="replace")
        if token and not hmac.compare_digest(given, tracker_id(token).encode()):
            raise RequestError(403, "The device identifier is wrong. The crew's page shows it.")
        # A tracker sends a report again until it succeeds, so one of no use must succeed too.
        outcomes = [service.take_fix(fix, "tracker") for fix in report.fixes]
        return json_response({"outcome": outcomes[-1] if outcomes else "no_position"})

    async def show_tracker(_: web.Request) -> web.Response:
        return json_response({"path": _TRACKER_PATH, "id": tracker_id(token or "")})

    async def streets(request: web.Request) -> web.Response:
        return json_response(service.streets(read_query(request, Square)))

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC / "crew.html")

    guarded = guard(token, is_public=_holds_no_data, tracker_path=_TRACKER_PATH)
    app = web.Application(middlewares=[guarded], client_max_size=MAX_BATCH_BYTES)
    app.router.add_get("/", page)
    app.router.add_static("/static/", _STATIC)
    app.router.add_get("/api/crew", show)
    app.router.add_get("/api/crew/streets", streets)
    app.router.add_post("/api/crew", listen)
    app.router.add_post("/api/crew/position", locate)
    app.router.add_get("/api/crew/tracker", show_tracker)
    app.router.add_get(_TRACKER_PATH, track, allow_head=False)
    app.router.add_post(_TRACKER_PATH, track)
    return app


def tracker_id(token: str) -> str:
    """Tracker apps put it in URLs and logs, so it lets them give positions and nothing else."""
    return hmac.digest(token.encode(), b"tracker", "sha256").hex()[:20]


async def read_tracker(request: web.Request) -> osmand.TrackerReport:
    try:
        body = await request.read()
        if body and request.content_type == "application/json":
            return osmand.read_body(body)
        form = parse_qsl(body.decode(errors="replace"))
        return osmand.read_parameters({**request.query, **dict(form)})
    except (ValueError, web.RequestPayloadError) as error:
        raise RequestError(400, f"This is not an OsmAnd report: {error}.") from error


def _holds_no_data(path: str) -> bool:
    return path == _TRACKER_PATH or is_page_file(path)

"""The HTTP server of a live shadow."""

from __future__ import annotations

from contextlib import nullcontext

from aiohttp import web

from ..core.errors import RequestError
from ..runtime.addresses import Endpoint
from ..runtime.http import guard, is_page_file, json_response, read_json, serving, url_of
from ..runtime.lifetime import Lifetime
from ..runtime.logs import log
from ..runtime.tls import ServerCertificate
from .events_out import ShadowEvents
from .feed import parse_event
from .live import LiveShadow
from .page import ShadowPage
from .sources.trackers import OSMAND_PATH, add_trackers, has_tracker_key
from .sources.udp import UdpConfig, listening

MAX_FEED_BYTES = 4 * 2**20


def build_app(live: LiveShadow, events: ShadowEvents, token: str | None) -> web.Application:
    async def feed(request: web.Request) -> web.Response:
        body = await read_json(request, object, MAX_FEED_BYTES)
        if not (isinstance(body, list) or (isinstance(body, dict) and "type" in body)):
            raise RequestError(400, "The body must be a list of events, or one event.")
        receipt = live.take(map(parse_event, body if isinstance(body, list) else [body]))
        return json_response(receipt)

    async def advice(_: web.Request) -> web.Response:
        return json_response(live.store.advice(latest=100))

    async def status(_: web.Request) -> web.Response:
        return json_response(events.status())

    async def health(_: web.Request) -> web.Response:
        return json_response({"status": "ok"})

    protection = guard(
        token,
        is_public=lambda path: path == "/health" or is_page_file(path),
        admits=lambda request: has_tracker_key(request, token),
        tracker_path=OSMAND_PATH,
        max_body_bytes=MAX_FEED_BYTES,
    )
    app = web.Application(middlewares=[protection])
    app.router.add_post("/api/feed", feed)
    app.router.add_get("/api/advice", advice)
    app.router.add_get("/api/status", status)
    app.router.add_get("/health", health)
    app.router.add_get("/api/events", events.stream.serve)
    events.stream.add_to(app)
    add_trackers(app, live, token)
    ShadowPage(live, events).add_to(app)
    return app


async def serve(
    live: LiveShadow,
    events: ShadowEvents,
    http: Endpoint,
    token: str | None,
    certificate: ServerCertificate | None,
    udp: UdpConfig | None,
) -> None:
    """Until SIGTERM or Ctrl-C."""
    lifetime = Lifetime()
    lifetime.stop_on_signals()
    async with (
        listening(udp, live, live.counters) if udp else nullcontext(),
        serving(build_app(live, events, token), http, live.counters, certificate) as address,
    ):
        url = url_of(address, certificate)
        log.info(f"The map and the API are at {url}", extra={"fields": {"url": url}})
        lifetime.start(live.keep_advising())
        lifetime.start(live.keep_reporting())
        lifetime.start(events.keep_looking())
        await lifetime.wait()

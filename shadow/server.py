"""The HTTP server of a live shadow."""

from __future__ import annotations

from aiohttp import web

from ..core.errors import RequestError
from ..runtime.addresses import Endpoint
from ..runtime.http import guard, json_response, read_json, serving, url_of
from ..runtime.lifetime import Lifetime
from ..runtime.logs import log
from ..runtime.tls import ServerCertificate
from .feed import parse_event
from .live import LiveShadow

MAX_FEED_BYTES = 4 * 2**20


def build_app(live: LiveShadow, token: str | None) -> web.Application:
    async def feed(request: web.Request) -> web.Response:
        body = await read_json(request, object, MAX_FEED_BYTES)
        if not (isinstance(body, list) or (isinstance(body, dict) and "type" in body)):
            raise RequestError(400, "The body must be a list of events, or one event.")
        receipt = live.take(map(parse_event, body if isinstance(body, list) else [body]))
        return json_response(receipt)

    async def advice(_: web.Request) -> web.Response:
        return json_response(live.store.advice(latest=100))

    async def status(_: web.Request) -> web.Response:
        work = next(live.store.rows("SELECT count(*) FROM work"))[0]
        return json_response({"events": live.store.counts(), "work_left": work})

    async def health(_: web.Request) -> web.Response:
        return json_response({"status": "ok"})

    protection = guard(token, is_public="/health".__eq__, max_body_bytes=MAX_FEED_BYTES)
    app = web.Application(middlewares=[protection])
    app.router.add_post("/api/feed", feed)
    app.router.add_get("/api/advice", advice)
    app.router.add_get("/api/status", status)
    app.router.add_get("/health", health)
    return app


async def serve(
    live: LiveShadow, http: Endpoint, token: str | None, certificate: ServerCertificate | None
) -> None:
    """Until SIGTERM or Ctrl-C."""
    lifetime = Lifetime()
    lifetime.stop_on_signals()
    async with serving(build_app(live, token), http, live.counters, certificate) as address:
        url = url_of(address, certificate)
        log.info(f"The map and the API are at {url}", extra={"fields": {"url": url}})
        lifetime.start(live.keep_advising())
        lifetime.start(live.keep_reporting())
        await lifetime.wait()

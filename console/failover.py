"""The CORS headers that let a page from one of the fleet's brokers fail over to another."""

from __future__ import annotations

from collections.abc import Iterable
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Max-Age": "600",
}


def origins_of(urls: Iterable[str]) -> frozenset[str]:
    """The URLs' origins as a browser spells them. One on loopback also counts as localhost."""
    origins = set()
    for url in map(urlsplit, urls):
        host = url.netloc.lower().removesuffix(":443" if url.scheme == "https" else ":80")
        origins.add(f"{url.scheme}://{host}")
        if url.hostname == "127.0.0.1":
            origins.add(f"{url.scheme}://{host.replace('127.0.0.1', 'localhost')}")
    return frozenset(origins)


def share_with(app: web.Application, origins: frozenset[str]) -> None:
    @web.middleware
    async def preflight(request: web.Request, handler: Handler) -> web.StreamResponse:
        """It never carries the token, so it is answered before the guard."""
        if request.method == "OPTIONS" and request.headers.get("Origin") in origins:
            return web.Response(status=204, headers=_PREFLIGHT)
        return await handler(request)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.add("Vary", "Origin")
        if (origin := request.headers.get("Origin", "")) in origins:
            response.headers["Access-Control-Allow-Origin"] = origin
        if policy := response.headers.get("Content-Security-Policy"):
            allowed = " ".join(sorted(origins))
            response.headers["Content-Security-Policy"] = f"{policy}; connect-src 'self' {allowed}"

    if origins:
        app.middlewares.insert(0, preflight)
        app.on_response_prepare.append(add_headers)

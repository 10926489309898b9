"""The crew's HTTP endpoint and page."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from aiohttp import web

from ..wire.http import MAX_BODY_BYTES, guard, json_response, read_json
from .crew import Word

_STATIC = Path(__file__).parent / "static"


def crew_app(
    *, view: Callable[[], object], hear: Callable[[Word], None], token: str | None
) -> web.Application:
    async def show(_: web.Request) -> web.Response:
        return json_response(view())

    async def listen(request: web.Request) -> web.Response:
        hear(await read_json(request, Word))
        return json_response(view())

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC / "crew.html")

    app = web.Application(
        middlewares=[guard(token, is_public=_holds_no_data)], client_max_size=MAX_BODY_BYTES
    )
    app.router.add_get("/", page)
    app.router.add_static("/static/", _STATIC)
    app.router.add_get("/api/crew", show)
    app.router.add_post("/api/crew", listen)
    return app


def _holds_no_data(path: str) -> bool:
    return path == "/" or path.startswith("/static/")

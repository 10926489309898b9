"""The crew's HTTP endpoint and page."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from aiohttp import web

from ...core.graph import RoadGraph
from ...runtime.http import MAX_BODY_BYTES, guard, json_response, read_json, read_query
from .crew import CrewUpdate
from .crew_streets import Square, streets_in

_STATIC = Path(__file__).parent / "static"


def crew_app(
    *,
    view: Callable[[], object],
    hear: Callable[[CrewUpdate], None],
    token: str | None,
    graph: RoadGraph,
    credit: str = "",
) -> web.Application:
    """`graph` and its `credit` are for the streets behind the route."""

    async def show(_: web.Request) -> web.Response:
        return json_response(view())

    async def listen(request: web.Request) -> web.Response:
        hear(await read_json(request, CrewUpdate))
        return json_response(view())

    async def streets(request: web.Request) -> web.Response:
        square = read_query(request, Square)
        return json_response({"streets": streets_in(graph, square), "credit": credit})

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC / "crew.html")

    app = web.Application(
        middlewares=[guard(token, is_public=_holds_no_data)], client_max_size=MAX_BODY_BYTES
    )
    app.router.add_get("/", page)
    app.router.add_static("/static/", _STATIC)
    app.router.add_get("/api/crew", show)
    app.router.add_get("/api/crew/streets", streets)
    app.router.add_post("/api/crew", listen)
    return app


def _holds_no_data(path: str) -> bool:
    return path == "/" or path.startswith("/static/")

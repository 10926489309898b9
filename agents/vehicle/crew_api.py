"""The crew's HTTP endpoint and page."""

from __future__ import annotations

from pathlib import Path
from typing import Protocol

from aiohttp import web

from ...runtime.http import MAX_BODY_BYTES, guard, json_response, read_json, read_query
from .crew import CrewUpdate, PhoneReading
from .crew_streets import Square

_STATIC = Path(__file__).parent / "static"


class CrewService(Protocol):
    def view(self) -> object: ...

    def hear(self, word: CrewUpdate) -> None: ...

    def take_reading(self, reading: PhoneReading) -> str:
        """What became of it."""

    def streets(self, square: Square) -> object: ...


def crew_app(service: CrewService, token: str | None) -> web.Application:
    async def show(_: web.Request) -> web.Response:
        return json_response(service.view())

    async def listen(request: web.Request) -> web.Response:
        service.hear(await read_json(request, CrewUpdate))
        return json_response(service.view())

    async def locate(request: web.Request) -> web.Response:
        reading = await read_json(request, PhoneReading)
        return json_response({"outcome": service.take_reading(reading)})

    async def streets(request: web.Request) -> web.Response:
        return json_response(service.streets(read_query(request, Square)))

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
    app.router.add_post("/api/crew/position", locate)
    return app


def _holds_no_data(path: str) -> bool:
    return path == "/" or path.startswith("/static/")

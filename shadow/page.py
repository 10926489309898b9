"""The console of a live shadow: the advice beside what was done. It only reads."""

from __future__ import annotations

import asyncio
from functools import cache, partial
from pathlib import Path

from aiohttp import web
from msgspec import structs

from ..core.errors import RequestError
from ..core.vehicle import State
from ..maps.store import CompiledMap, open_map
from ..runtime.http import json_response
from ..viewer.frames import FrameBuilder
from ..viewer.place_names import PlaceNames
from ..viewer.routes import add_page_routes
from ..viewer.snapshot import PageOptions
from ..viewer.streets import page_position
from .events_out import ShadowEvents
from .facts import UnitFacts
from .intake import KINDS
from .live import LiveShadow
from .store import Advice

CALLS_SHOWN = 50

_STATIC = Path(__file__).parent / "static"


class ShadowPage:
    def __init__(self, live: LiveShadow, events: ShadowEvents) -> None:
        self._live = live
        self._events = events
        map_path = live.city.map_path
        self._map = open_map(map_path) if map_path else CompiledMap(live.region.graph)
        self._names = PlaceNames(live.region, self._map.names)
        self._at = partial(page_position, live.region.graph)

    def add_to(self, app: web.Application) -> None:
        builder = FrameBuilder(
            self._live.region, PageOptions(self._map.credit, ""), (), self._map.names
        )
        app.router.add_static("/static/shadow", _STATIC)
        draw = cache(builder.fixed)
        add_page_routes(app, lambda part: asyncio.to_thread(draw, part), _STATIC / "index.html")
        app.router.add_get("/api/board", self._board)
        app.router.add_get("/api/report", self._report)

    async def _board(self, _: web.Request) -> web.Response:
        live, posts = self._live, self._live.posts()
        counts = live.store.rows("SELECT kind, count, example FROM counts ORDER BY count DESC")
        return json_response(
            {
                **self._events.status(),
                "time_s": live.now_s,
                "calls": list(map(self._call, reversed(live.store.advice(latest=CALLS_SHOWN)))),
                "units": [self._unit(unit, posts.get(unit.spec.id)) for unit in live.units()],
                "feed": [
                    {"kind": kind, "text": KINDS.get(kind, kind), "count": count, "example": why}
                    for kind, count, why in counts
                ],
            }
        )

    def _call(self, advice: Advice) -> dict[str, object]:
        call = self._live.store.call(advice.call, self._live.now_s)
        return structs.asdict(advice) | {
            "at": self._at(advice.lat, advice.lon),
            "near": self._names.position(advice.lat, advice.lon),
            "is_cancelled": call is not None and call.cancelled_s is not None,
        }

    def _unit(self, unit: UnitFacts, post: int | None) -> dict[str, object]:
        position, state = self._live.region.graph.position, unit.status.state
        advised = None
        if post is not None and state is State.IDLE:
            advised = {"name": self._names.post(post), "at": self._at(*position(post))}
        return {
            "id": unit.spec.id,
            "state": state,
            "call": unit.call,
            "at": self._at(*position(unit.status.trip.destination)),
            "position_age_s": unit.position_age_s,
            "advised_post": advised,
        }

    async def _report(self, _: web.Request) -> web.StreamResponse:
        if not (path := self._live.out / "report.html").exists():
            raise RequestError(404, "The report has not been written yet.")
        return web.FileResponse(path, headers={"Cache-Control": "no-store"})

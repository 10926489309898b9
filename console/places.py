"""`GET /api/places`: the search of the map's names."""

from __future__ import annotations

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct

from ..broker.shell import BrokerShell
from ..maps.names import NamedPoint
from ..maps.place_search import PlaceSearch
from ..runtime.http import json_response, read_query
from .openapi import Operation
from .views import names_of

NO_NAMES = (
    "This map has no street names, so only hospitals, stations and positions can be found. "
    "Build it again from a source that has names."
)


class PlaceQuery(Struct, forbid_unknown_fields=True):
    q: Annotated[
        str,
        Meta(max_length=300, description="A street, `A & B`, an address, a place or `lat, lon`."),
    ]
    limit: Annotated[int, Meta(ge=1, le=50)] = 10


class PlaceView(Struct):
    """`near` tells namesakes apart. `caveat` says why the position may be off, or is empty."""

    name: str
    kind: str
    lat: float
    lon: float
    near: str
    caveat: str


class FoundPlaces(Struct):
    """The best match first. `note` says so if the map has no names."""

    places: list[PlaceView]
    note: str | None


class PlaceFinder:
    """Searches in a thread, so that a slow search never holds up the broker."""

    def __init__(self, shell: BrokerShell) -> None:
        self._region, self._names = shell.region, names_of(shell).map_names
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="places")

    @Operation(
        "findPlaces",
        "GET",
        "/api/places",
        FoundPlaces,
        {400: "A parameter is not valid.", 503: "The map's names cannot be read."},
        query=PlaceQuery,
    )
    async def _serve(self, request: web.Request) -> web.Response:
        """Find a street, junction, address or place"""
        query = read_query(request, PlaceQuery)
        return json_response(await asyncio.wrap_future(self._thread.submit(self._find, query)))

    def _find(self, query: PlaceQuery) -> FoundPlaces:
        matches, names = self._search.find(query.q, limit=query.limit), self._names
        note = None if names.streets or names.addresses or names.places else NO_NAMES
        return FoundPlaces([PlaceView(*match) for match in matches], note)

    @cached_property
    def _search(self) -> PlaceSearch:
        config = self._region.config
        own = [
            NamedPoint(place.name, kind, place.lat, place.lon)
            for kind, places in (("hospital", config.hospitals), ("station", config.stations))
            for place in places
        ]
        return PlaceSearch(self._region.graph, self._names, own)

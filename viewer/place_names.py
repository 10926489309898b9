"""What a dispatcher would call a position, a post or a closure."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..core.notices import Notice
from ..core.region import Region
from ..maps.names import MapNames


class PlaceNames:
    """On a map with no street names, coordinates stand in."""

    def __init__(self, region: Region, names: MapNames | None = None) -> None:
        self._region = region
        self.map_names = names or MapNames(region.graph)
        self.near = lru_cache(maxsize=16_384)(self.map_names.describe)
        self._vertex_at = lru_cache(maxsize=1024)(self._nearest_vertex)

    def post(self, vertex: int) -> str:
        name = self._region.post_name(vertex) or self.near(vertex)
        return name or "{:.5f}, {:.5f}".format(*self._region.graph.position(vertex))

    def position(self, lat: float, lon: float) -> str:
        config = self._region.config
        places = (*config.stations, *config.hospitals)
        names = (place.name for place in places if (place.lat, place.lon) == (lat, lon))
        return next(names, None) or self.post(self._vertex_at(lat, lon))

    def closure(self, notice: Notice) -> str:
        if notice.box is None:
            return notice.street or notice.id
        west, south, east, north = notice.box
        middle = self.position((south + north) / 2, (west + east) / 2)
        return f"{notice.street} near {middle}" if notice.street else f"the area around {middle}"

    def _nearest_vertex(self, lat: float, lon: float) -> int:
        graph = self._region.graph
        east = ((graph.lon - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
        return int(np.hypot(graph.lat - lat, east).argmin())

"""An atlas for long runs in one process. It gives the same answers, and spends memory on speed."""

from __future__ import annotations

import numpy as np

from ...core.navigator import Navigator
from ...core.region import Atlas, Place, Region
from ...core.window import WHOLE_MAP

CACHE_MB = 512

_VERTICES_PER_MB = 300  # a very large map needs more
_BYTES_PER_ROUTE_VERTEX = 40


class CentralAtlas(Atlas):
    def __init__(self, region: Region) -> None:
        super().__init__(
            region, cache_mb=max(CACHE_MB, region.graph.vertex_count / _VERTICES_PER_MB)
        )
        self._hospitals: dict[Navigator, list[tuple[Place, int]]] = {}
        streets = [region.streets(period) for period in range(len(region.timetable.periods))]
        shared = {each: _RouteKeeper(each, self.cache) for each in streets}
        self._navigators = [shared[each] for each in streets]

    def navigator(self, period: int) -> Navigator:
        return self._navigators[period]

    def nearest_hospital(self, vertex: int, time_s: float) -> tuple[Place, int] | None:
        """On a small map, one search to each hospital answers for every vertex."""
        hospitals, navigator = self.region.briefing.hospitals, self.navigator_at(time_s)
        if not hospitals or not navigator.streets.tiling.is_small:
            return super().nearest_hospital(vertex, time_s)
        if navigator not in self._hospitals:
            window = navigator.window(WHOLE_MAP)
            times_ms = np.array([window.search_to(place.vertex)[0] for place in hospitals])
            nearest = zip(times_ms.argmin(axis=0), times_ms.min(axis=0).tolist(), strict=True)
            self._hospitals[navigator] = [(hospitals[index], ms) for index, ms in nearest]
        return self._hospitals[navigator][vertex]


class _RouteKeeper(Navigator):
    """Units drive the same routes between posts, patients and hospitals again and again."""

    def route(self, source: int, target: int) -> list[int]:
        key = (self, "route", source, target)
        path: list[int] | None = self.cache.get(key)
        if path is None:
            path = super().route(source, target)
            self.cache.put(key, path, _BYTES_PER_ROUTE_VERTEX * len(path))
        return path

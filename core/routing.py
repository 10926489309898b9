"""Exact travel times and routes, searched in the smallest window that proves them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from .cache import Cache
from .graph import Ints, RoadGraph
from .window import SMALL_MAP_VERTICES, UNREACHED_MS, WHOLE_MAP, TileBox, Tiling, Window

_MOST_OF_MAP = 0.4


class IndexedGraph:
    """A graph at one set of speeds, with the read-only indexes that windows are cut by."""

    def __init__(self, graph: RoadGraph, small_map_vertices: int = SMALL_MAP_VERTICES) -> None:
        self.graph = graph
        self.tiling = Tiling(graph, small_map_vertices)
        self.in_degree = np.bincount(graph.head, minlength=graph.vertex_count).astype(np.int32)


class Approach(NamedTuple):
    """Times and routes to one vertex. Those up to `exact_ms` hold for the whole map."""

    window: Window
    times_ms: Ints
    next_slot: Ints
    exact_ms: int


class SearchResult(NamedTuple):
    """A search as it is kept: only the slots that it reached, if those are few."""

    times_ms: Ints
    slots: Ints | None
    limit_ms: int

    @classmethod
    def packed(cls, times_ms: Ints, limit_ms: int) -> SearchResult:
        if limit_ms < UNREACHED_MS:
            slots = (times_ms < UNREACHED_MS).nonzero()[0]
            if 3 * len(slots) < len(times_ms):
                return cls(times_ms[slots], slots.astype(np.int32), limit_ms)
        return cls(times_ms, None, limit_ms)


class RoadRouter:
    def __init__(self, streets: IndexedGraph, cache: Cache) -> None:
        self.streets = streets
        self.graph = streets.graph
        self.cache = cache
        self.is_small = streets.tiling.is_small

    @cached_property
    def _whole(self) -> Window:
        vertices = np.arange(self.graph.vertex_count, dtype=np.int32)
        return Window(self.graph, WHOLE_MAP, vertices, self.streets.in_degree)

    def window(self, box: TileBox) -> Window:
        """A box that holds much of the map gives all of it, which every search can then share."""
        if box == WHOLE_MAP:
            return self._whole
        window: Window | None = self.cache.get((self, box))
        if window is None:
            vertices = self.streets.tiling.vertices_in(box)
            if len(vertices) > _MOST_OF_MAP * self.graph.vertex_count:
                window, size_bytes = self._whole, 0
            else:
                window = Window(self.graph, box, vertices, self.streets.in_degree)
                size_bytes = window.size_bytes
            self.cache.put((self, box), window, size_bytes)
        return window

    def window_around(self, vertex: int, level: int) -> Window:
        if self.is_small:
            return self._whole
        return self.window(self.streets.tiling.box_around(vertex, level))

    def windows_around(self, vertex: int) -> Iterator[Window]:
        """Ever larger windows, the last of which is the whole map."""
        for level in count(2, 2):
            window = self.window_around(vertex, level)
            yield window
            if window.is_whole:
                return

    def times_from(self, window: Window, vertex: int, limit_ms: int = UNREACHED_MS) -> Ints:
        """Times to each slot by routes that stay in the window. Exact up to the limit."""
        key = (self, window.box, vertex)
        found: SearchResult | None = self.cache.get(key)
        if found is None or found.limit_ms < limit_ms:
            slot = window.slot(vertex)
            if slot < 0:
                return np.full(window.size, UNREACHED_MS, dtype=np.int32)
            limit_ms = self.with_headroom(limit_ms)
            times_ms = window.search_from(slot, limit_ms)
            found = SearchResult.packed(times_ms, limit_ms)
            self.cache.put(key, found, found.times_ms.nbytes * (1 if found.slots is None else 2))
            return times_ms
        if found.slots is None:
            return found.times_ms
        times_ms = np.full(window.size, UNREACHED_MS, dtype=np.int32)
        times_ms.put(found.slots, found.times_ms)
        return times_ms

    def with_headroom(self, limit_ms: int) -> int:
        """A search goes a little farther than asked, so that it serves the next question too."""
        return UNREACHED_MS if self.is_small else min(limit_ms + limit_ms // 5, UNREACHED_MS)

    def approach(self, window: Window, target: int) -> Approach:
        key = (self, target, window.box)
        found: tuple[Ints, Ints, int] | None = self.cache.get(key)
        if found is None:
            times_ms, next_slot = window.search_to(window.slot(target))
            found = times_ms, next_slot, int(times_ms[window.entries].min(initial=UNREACHED_MS - 1))
            self.cache.put(key, found, 2 * times_ms.nbytes)
        return Approach(window, *found)

    def times_to(self, target: int, sources: list[int], limit_ms: int = UNREACHED_MS) -> list[int]:
        """Each source's time to the target: exact up to the limit, and else above the limit."""
        vertices = np.array(sources, dtype=np.int32)
        for window in self.windows_around(target):
            _, field_ms, _, exact_ms = self.approach(window, target)
            slots = window.slots(vertices)
            times_ms = field_ms[slots]
            if window.is_whole:
                break
            times_ms[slots < 0] = UNREACHED_MS
            if exact_ms >= min(limit_ms, times_ms.max(initial=0)):
                break
        found_ms: list[int] = times_ms.tolist()
        return found_ms

    def times_onward(self, source: int, targets: list[int], limit_ms: int) -> list[int]:
        """The source's time to each target: exact up to the limit, and else above the limit."""
        for window in self.windows_around(source):
            field_ms = self.times_from(window, source, limit_ms)
            if limit_ms < field_ms[window.exits].min(initial=UNREACHED_MS + 1):
                break
        slots = window.slots(np.array(targets, dtype=np.int32))
        times_ms: list[int] = np.where(slots < 0, UNREACHED_MS, field_ms[slots]).tolist()
        return times_ms

    def travel_ms(self, source: int, target: int) -> int:
        return 0 if source == target else self.times_to(target, [source])[0]

    def nearest_source(self, target: int, sources: list[int]) -> int:
        """The index of the source that reaches the target soonest; the first on a tie."""
        for window in self.windows_around(target):
            exact_ms = self.approach(window, target).exact_ms
            times_ms = self.times_to(target, sources, exact_ms)
            if min(times_ms) <= exact_ms:
                break
        return times_ms.index(min(times_ms))

    def nearest_target(self, source: int, targets: Ints) -> tuple[int, int]:
        """The index of the target that the source reaches soonest, and the time."""
        for window in self.windows_around(source):
            field_ms = self.times_from(window, source)
            slots = window.slots(targets)
            times_ms = np.where(slots < 0, UNREACHED_MS, field_ms[slots])
            index = int(times_ms.argmin())
            if times_ms[index] <= field_ms[window.exits].min(initial=UNREACHED_MS - 1):
                break
        return index, int(times_ms[index])

    def route(self, source: int, target: int) -> list[int]:
        """The vertices of a quickest route, both ends included."""
        if source == target:
            return [source]
        for window in self.windows_around(target):
            _, times_ms, next_slot, exact_ms = self.approach(window, target)
            slot = window.slot(source)
            if slot >= 0 and times_ms[slot] <= exact_ms:
                break
        path, following = [], next_slot.data
        while slot >= 0:
            path.append(slot)
            slot = following[slot]
        return path if window.is_whole else window.vertices[path].tolist()

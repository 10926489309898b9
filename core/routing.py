"""Exact travel times and routes. A search goes no farther than its answer needs."""

from __future__ import annotations

import numpy as np

from .errors import InputError
from .graph import Ints, RoadGraph
from .kernel.balls import BallCache, Edges, Searcher
from .kernel.constants import INWARD, OUTWARD, UNREACHED_MS
from .kernel.status import is_compiled

IS_COMPILED = is_compiled()  # which also refuses a kernel that is out of date


class RoadRouter:
    """One map at one set of edge times, for one thread. Routers may share a cache.

    A time that is past a limit is given as `UNREACHED_MS`.
    """

    def __init__(self, graph: RoadGraph, cache: BallCache) -> None:
        graph.check()
        first, tails, edges = graph.inward
        self.graph = graph
        self.searcher = Searcher(
            Edges(_view(graph.first_edge), _view(graph.head), _view(graph.travel_ms)),
            Edges(_view(first), _view(tails), _view(graph.travel_ms[edges])),
            np.require(graph.length_m, "f", ["C", "A"]).data,
            cache,
        )

    def times_to(self, target: int, sources: list[int], limit_ms: int = UNREACHED_MS) -> list[int]:
        return self.searcher.times(INWARD, target, sources, limit_ms, len(sources))

    def times_from(
        self, source: int, targets: list[int], limit_ms: int = UNREACHED_MS
    ) -> list[int]:
        return self.searcher.times(OUTWARD, source, targets, limit_ms, len(targets))

    def travel_ms(self, source: int, target: int) -> int:
        return self.times_to(target, [source])[0]

    def nearest_source(self, target: int, sources: list[int]) -> int:
        """The index of the source that reaches the target soonest; the first on a tie."""
        times_ms = self.searcher.times(INWARD, target, sources, UNREACHED_MS, 1)
        return times_ms.index(min(times_ms))

    def nearest_target(self, source: int, targets: list[int]) -> tuple[int, int]:
        """The index of the target that the source reaches soonest, and the time."""
        times_ms = self.searcher.times(OUTWARD, source, targets, UNREACHED_MS, 1)
        least_ms = min(times_ms)
        return times_ms.index(least_ms), least_ms

    def drive(
        self, source: int, target: int, start_s: float = 0.0, start_m: float = 0.0
    ) -> tuple[list[int], list[float], list[float]]:
        """A quickest route, both ends included, with the clock and odometer at each vertex."""
        route = self.searcher.drive(source, target, start_s, start_m)
        if not route[0]:
            raise InputError(
                f"The map is damaged: no road leads from vertex {source} to {target}. "
                "Build it again."
            )
        return route

    def all_times_from(self, source: int, *, keep: bool = True) -> Ints:
        """By vertex. It searches the whole map, so it is for observers and not for agents."""
        return self._all_times(OUTWARD, source, keep)

    def all_times_to(self, target: int, *, keep: bool = True) -> Ints:
        return self._all_times(INWARD, target, keep)

    def _all_times(self, kind: int, centre: int, keep: bool) -> Ints:
        search = self.searcher.ball if keep else self.searcher.search
        pairs = np.asarray(search(kind, centre, UNREACHED_MS - 1).pairs)
        times_ms = np.full(self.graph.vertex_count, UNREACHED_MS, dtype=np.int32)
        times_ms[pairs[::2]] = pairs[1::2]
        return times_ms


def _view(array: Ints) -> memoryview:
    return np.require(array, "i", ["C", "A"]).data

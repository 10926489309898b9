"""The demand and the possible posts inside one window, and what each post loses at each point."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .graph import Floats, Ints
from .region import Atlas
from .window import UNREACHED_MS, Window

Losses = NDArray[np.float32]
Indexes = NDArray[np.intp]
Result = TypeVar("Result")
# Work that pauses before each new search, so that a unit can answer its messages in between.
Searching: TypeAlias = Generator[None, None, Result]

_POINTS_PER_JUMP_POST = 4
_BRISK_QUANTILE = 0.3
_PACE_SAMPLE_MS = 400_000
_SLOPE_SPAN_S = 900.0


class Row(NamedTuple):
    steps: Ints  # one point's weighted loss from each post
    reach_ms: int


def finish(work: Searching[Result]) -> Result:
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result


class Ground:
    """Loss is the fall in survival, scaled to read as seconds of response.

    `points`, `posts` and `jump_posts` are slots of the window. They run from south to north, so
    that those near one unit lie close together in memory.
    """

    def __init__(self, atlas: Atlas, period: int, window: Window) -> None:
        region = atlas.region
        self.navigator = atlas.navigator(period)
        self.period = period
        self.has_listed_posts = region.briefing.posts is not None
        self.window = window
        self._cache = atlas.cache
        self._key = f"{period} {window.box}"
        self._survival = region.rules.survival
        self._head_start_s = region.rules.service.call_handling_s + region.rules.service.turnout_s
        best, middling, worst = self._survival.chance([0, _SLOPE_SPAN_S, np.inf])
        self._seconds_per_chance = _SLOPE_SPAN_S / (best - middling or best - worst or 1)
        point_at = region.demand_point_at[window.vertices]

        def northward(is_wanted: NDArray[np.bool_]) -> Indexes:
            slots = np.flatnonzero(is_wanted)
            return slots[region.graph.lat[window.vertices[slots]].argsort(kind="stable")]

        self.points = northward(point_at >= 0)
        self.shares = region.demand_shares[period, point_at[self.points]]
        # Sums of whole steps never drift, and no sum can overflow.
        self.step = self._seconds_per_chance * (float(self.shares.sum()) or 1) / 2**30
        if region.briefing.posts is None:
            # Between junctions, one end of the road is always as good as any place on it (Hakimi).
            self.posts = northward(window.is_junction | (point_at >= 0))
            is_picked = (point_at >= 0) & (point_at % _POINTS_PER_JUMP_POST == 0)
            self.jump_posts = northward(is_picked | region.is_station[window.vertices])
        else:
            self.posts = northward(region.is_post[window.vertices])
            self.jump_posts = self.posts[:: 1 + len(self.posts) // max(len(self.points), 100)]
        self.marks = np.concatenate([self.points, self.jump_posts])
        self._jump_losses = self._guess_jump_losses()
        self.searched_ms = np.zeros(len(self.jump_posts), dtype=np.int32)  # how far, from each

    @property
    def size_bytes(self) -> int:
        return self._jump_losses.nbytes + self.posts.nbytes

    def loss(self, times_ms: Ints | Floats) -> Floats:
        chance = self._survival.chance(times_ms / 1000 + self._head_start_s)
        return (1 - chance) * self._seconds_per_chance

    def times_from(self, vertex: int, limit_ms: int) -> Ints:
        """To each of the marks: the points, and then the jump posts. Exact up to the limit."""
        key = (self._key, vertex)
        found: tuple[Ints, int] | None = self._cache.get(key)
        if found is None or found[1] < limit_ms:
            found = self.navigator.times_from(self.window, vertex, limit_ms)[self.marks], limit_ms
            self._cache.put(key, found, found[0].nbytes)
        return found[0]

    def jump_losses(self, jump_posts: Indexes, points: slice) -> Losses:
        """Jump posts by points. A row is a guess from straight lines until it is searched."""
        return self._jump_losses[jump_posts, points]

    def search_jump(self, jump_post: int, limit_ms: int) -> None:
        times_ms = self.window.search_from(self.jump_posts[jump_post], limit_ms)
        self._jump_losses[jump_post] = self.loss(times_ms[self.points])
        self.searched_ms[jump_post] = limit_ms

    def _guess_jump_losses(self) -> Losses:
        """At a brisk pace, measured from the middle. A small map's rows start at no loss at all,
        so that each that could matter is searched."""
        if self.navigator.is_small or not len(self.jump_posts) * len(self.points):
            return np.zeros((len(self.jump_posts), len(self.points)), dtype=np.float32)
        graph, vertices = self.navigator.graph, self.window.vertices[self.marks]
        marks_m = graph.project_m(graph.lat[vertices], graph.lon[vertices])
        flat_m = (marks_m[:, 0] + 1j * marks_m[:, 1]).astype(np.complex64)
        distances_m = np.abs(flat_m[len(self.points) :, None] - flat_m[: len(self.points)]) + 1
        central = distances_m.sum(axis=1).argmin()
        times_ms = self.window.search_from(self.jump_posts[central], _PACE_SAMPLE_MS)[self.points]
        paces = (times_ms / distances_m[central])[times_ms < UNREACHED_MS]
        pace = np.quantile(paces, _BRISK_QUANTILE) if len(paces) else 0
        return self.loss(distances_m * pace).astype(np.float32)

    def losses_to(self, point: int, limit_ms: int) -> Searching[Row]:
        """From each post. One past the limit may count as lost."""
        key = (self._key, "losses", point)
        row: Row | None = self._cache.get(key)
        if row is None or row.reach_ms < limit_ms:
            yield
            reach_ms = self.navigator.with_headroom(limit_ms)
            losses = self.loss(self.window.reach_to(self.points[point], reach_ms, self.posts))
            row = Row(np.rint(losses * self.shares[point] / self.step).astype(np.int32), reach_ms)
            self._cache.put(key, row, row.steps.nbytes)
        return row


class Tally:
    """What each post would lose over one cell's points, kept up as the cell changes."""

    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self._rows: dict[int, Row] = {}
        self._totals = np.zeros(len(ground.posts), dtype=np.int32)

    @classmethod
    def on(cls, atlas: Atlas, period: int, window: Window, before: Tally | None) -> Tally:
        """The one from before, if it still serves."""
        if before and (before.ground.period, before.ground.window.box) == (period, window.box):
            return before
        key = ("ground", period, window.box)
        ground: Ground | None = atlas.cache.get(key)
        if ground is None:
            ground = Ground(atlas, period, window)
            atlas.cache.put(key, ground, ground.size_bytes)
        return cls(ground)

    def totals(self, points: Indexes, limit_ms: int) -> Searching[Ints]:
        """In the ground's steps."""
        wanted = set(points.tolist())
        stale = [p for p, row in self._rows.items() if p not in wanted or row.reach_ms < limit_ms]
        if 2 * len(stale) > len(self._rows):
            self._rows, stale = {}, []
            self._totals[:] = 0
        for point in stale:
            self._totals -= self._rows.pop(point).steps
        for point in sorted(wanted - self._rows.keys()):
            row = self._rows[point] = yield from self.ground.losses_to(point, limit_ms)
            self._totals += row.steps
        return self._totals

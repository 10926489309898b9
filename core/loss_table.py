"""The demand and the possible posts inside one window, and what each post loses at each point."""

from __future__ import annotations

from collections.abc import Generator
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .bounded import evict_oldest
from .graph import Floats, Ints
from .region import RoutingCache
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
_GUESS_STEP_MS, _GUESS_SPAN_MS = 2000, 7_200_000
_SEARCHED_ROWS_KEPT = 48


class Row(NamedTuple):
    """One point's weighted loss from each post, less that from a post at the limit of reach."""

    steps: Ints
    posts: Indexes | slice
    reach_ms: int


def finish(work: Searching[Result]) -> Result:
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result


class LossTable:
    """Loss is the fall in survival, scaled to read as seconds of response.

    `points`, `posts` and `jump_posts` are slots of the window. They run from south to north, so
    that those near one unit lie close together in memory.
    """

    def __init__(self, routing: RoutingCache, period: int, window: Window) -> None:
        region = routing.region
        self.router = routing.router(period)
        self.period = period
        self.has_listed_posts = region.briefing.posts is not None
        self.window = window
        self._cache = routing.cache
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
        # On a large map, only the rows that have been searched are kept.
        rows = len(self.jump_posts) if self.router.is_small else 0
        self._jump_losses = np.zeros((rows, len(self.points)), dtype=np.float32)
        self._searched_losses: dict[int, Losses] = {}
        self.searched_ms = np.zeros(len(self.jump_posts), dtype=np.int32)  # how far, from each

    @property
    def size_bytes(self) -> int:
        rows = 0 if self.router.is_small else _SEARCHED_ROWS_KEPT
        return self._jump_losses.nbytes + self.posts.nbytes + 4 * rows * len(self.points)

    def loss(self, times_ms: Ints | Floats) -> Floats:
        chance = self._survival.chance(times_ms / 1000 + self._head_start_s)
        return (1 - chance) * self._seconds_per_chance

    def times_from(self, vertex: int, limit_ms: int) -> Ints:
        """To each of the marks: the points, and then the jump posts. Exact up to the limit."""
        key = (self._key, vertex)
        found: tuple[Ints, int] | None = self._cache.get(key)
        if found is None or found[1] < limit_ms:
            if self.router.is_small or (slot := self.window.slot(vertex)) < 0:
                times_ms = self.router.times_from(self.window, vertex, limit_ms)
            else:
                limit_ms += limit_ms // 10
                times_ms = self.window.search_from(slot, limit_ms)
            found = times_ms[self.marks], UNREACHED_MS if self.router.is_small else limit_ms
            self._cache.put(key, found, found[0].nbytes)
        return found[0]

    def jump_losses(self, jump_posts: Indexes, points: Indexes | slice) -> Losses:
        """Jump posts by points. Until a row is searched, it is a guess from straight lines or,
        on a small map, no loss at all, so that each that could matter is searched."""
        if self.router.is_small:
            return self._jump_losses[jump_posts, points]
        flat_m, pace = self._straight_lines
        posts_m = flat_m[len(self.points) + jump_posts, None]
        distances_m = np.abs(posts_m - flat_m[: len(self.points)][points])
        steps = np.minimum(distances_m * (pace / _GUESS_STEP_MS), len(self._loss_table) - 1)
        losses: Losses = self._loss_table.take(steps.astype(np.intp))
        for row in self.searched_ms[jump_posts].nonzero()[0].tolist():
            losses[row] = self._searched_losses[jump_posts.item(row)][points]
        return losses

    def search_jump(self, jump_post: int, limit_ms: int) -> None:
        times_ms = self.window.search_from(self.jump_posts[jump_post], limit_ms)
        losses = self.loss(times_ms[self.points]).astype(np.float32)
        self.searched_ms[jump_post] = limit_ms
        if self.router.is_small:
            self._jump_losses[jump_post] = losses
            return
        self._searched_losses.pop(jump_post, None)
        self._searched_losses[jump_post] = losses
        for oldest in evict_oldest(self._searched_losses, _SEARCHED_ROWS_KEPT):
            self.searched_ms[oldest] = 0

    @cached_property
    def _loss_table(self) -> Losses:
        return self.loss(np.arange(0.0, _GUESS_SPAN_MS, _GUESS_STEP_MS)).astype(np.float32)

    @cached_property
    def _straight_lines(self) -> tuple[NDArray[np.complex64], float]:
        """The marks on a plane, and a brisk pace in ms a metre, measured from their middle."""
        graph, vertices = self.router.graph, self.window.vertices[self.marks]
        marks_m = graph.project_m(graph.lat[vertices], graph.lon[vertices])
        flat_m = (marks_m[:, 0] + 1j * marks_m[:, 1]).astype(np.complex64)
        points_m = flat_m[: len(self.points)]
        central = np.abs(points_m - points_m.mean()).argmin()
        times_ms = self.window.search_from(self.points[central], _PACE_SAMPLE_MS)[self.points]
        paces = (times_ms / (np.abs(points_m - points_m[central]) + 1))[times_ms < UNREACHED_MS]
        return flat_m, float(np.quantile(paces, _BRISK_QUANTILE))

    def losses_to(self, point: int, limit_ms: int) -> Searching[Row]:
        """A post past the limit may count as at the limit, so a choice needs checking."""
        key = (self._key, "losses", point)
        row: Row | None = self._cache.get(key)
        if row is None or row.reach_ms < limit_ms:
            yield
            is_dense = self.router.is_small
            reach_ms = UNREACHED_MS if is_dense else min(limit_ms * 4 // 3, UNREACHED_MS)
            times_ms = self.window.reach_to(self.points[point], reach_ms, self.posts)
            posts = slice(None) if is_dense else (times_ms < UNREACHED_MS).nonzero()[0]
            losses = self.loss(times_ms[posts]) - self.loss(np.array([reach_ms], dtype=np.int32))
            steps = np.rint(losses * (self.shares[point] / self.step)).astype(np.int32)
            row = Row(steps, posts, reach_ms)
            self._cache.put(key, row, steps.nbytes * (1 if is_dense else 3))
        return row


class CellLoss:
    """What each post would lose over one cell's points, kept up as the cell changes."""

    def __init__(self, table: LossTable) -> None:
        self.table = table
        self._rows: dict[int, Row] = {}
        self._totals = np.zeros(len(table.posts), dtype=np.int32)

    @classmethod
    def on(
        cls, routing: RoutingCache, period: int, window: Window, before: CellLoss | None
    ) -> CellLoss:
        """The one from before, if it still serves."""
        if before and (before.table.period, before.table.window.box) == (period, window.box):
            return before
        key = ("ground", period, window.box)
        table: LossTable | None = routing.cache.get(key)
        if table is None:
            table = LossTable(routing, period, window)
            routing.cache.put(key, table, table.size_bytes)
        return cls(table)

    def totals(self, points: Indexes, limit_ms: int) -> Searching[Ints]:
        """In the ground's steps, and less a sum that is the same for every post."""
        wanted = set(points.tolist())
        stale = [p for p, row in self._rows.items() if p not in wanted or row.reach_ms < limit_ms]
        if 2 * len(stale) > len(self._rows):
            self._rows, stale = {}, []
            self._totals[:] = 0
        for point in stale:
            row = self._rows.pop(point)
            self._totals[row.posts] -= row.steps
        for point in sorted(wanted - self._rows.keys()):
            row = self._rows[point] = yield from self.table.losses_to(point, limit_ms)
            self._totals[row.posts] += row.steps
        return self._totals

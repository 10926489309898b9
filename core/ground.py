"""The demand and the possible posts inside one window, and what each post loses at each point."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .graph import Ints
from .region import Atlas
from .window import Window

Losses = NDArray[np.float32]
Indexes = NDArray[np.intp]

_POINTS_PER_JUMP_POST = 4
_LOSS_STEPS = 2**16 - 1
_SLOPE_SPAN_S = 900.0


class Unfinished(Exception):
    """The searches allowed for one step are used up. What they found is kept for the next."""


class Allowance:
    """Limits the new searches of one step, so that a unit is never deaf for long."""

    def __init__(self, vertices: float = np.inf) -> None:
        self._vertices = vertices

    def spend(self, window: Window) -> None:
        if self._vertices <= 0:
            raise Unfinished
        self._vertices -= window.size


class Ground:
    """Loss is the fall in survival, scaled to read as seconds of response."""

    def __init__(self, atlas: Atlas, period: int, window: Window) -> None:
        region = atlas.region
        self.navigator = atlas.navigator(period)
        self.window = window
        self._cache = atlas.cache
        self._survival = region.rules.survival
        self._head_start_s = region.rules.service.call_handling_s + region.rules.service.turnout_s
        best, middling, worst = self._survival.chance([0, _SLOPE_SPAN_S, np.inf])
        self._seconds_per_chance = _SLOPE_SPAN_S / (best - middling or best - worst or 1)
        self._loss_step = self._seconds_per_chance / _LOSS_STEPS
        point_at = region.demand_point_at[window.vertices]
        self.points = np.flatnonzero(point_at >= 0)
        self.shares = region.demand_shares[period, point_at[self.points]]
        self.is_permitted = region.is_post[window.vertices]
        if region.briefing.posts is None:
            self.jump_posts = self.points[point_at[self.points] % _POINTS_PER_JUMP_POST == 0]
        else:
            posts = np.flatnonzero(self.is_permitted)
            self.jump_posts = posts[:: 1 + len(posts) // max(len(self.points), 100)]
        self._jump_losses = np.zeros((len(self.jump_posts), len(self.points)), dtype=np.float32)
        self._is_searched = np.zeros(len(self.jump_posts), dtype=np.bool_)

    @classmethod
    def of(cls, atlas: Atlas, period: int, window: Window) -> Ground:
        key = ("ground", period, window.box)
        ground: Ground | None = atlas.cache.get(key)
        if ground is None:
            ground = cls(atlas, period, window)
            atlas.cache.put(key, ground, ground._jump_losses.nbytes // 2 + window.size)
        return ground

    def loss(self, times_ms: Ints) -> NDArray[np.float64]:
        chance = self._survival.chance(times_ms / 1000 + self._head_start_s)
        return (1 - chance) * self._seconds_per_chance

    def times_from(self, vertex: int) -> Ints:
        """To each point, and then to each post that a unit may jump to."""
        key = (self.navigator, "points", self.window.box, vertex)
        times_ms: Ints | None = self._cache.get(key)
        if times_ms is None:
            field_ms = self.navigator.reach_from(self.window, vertex)
            times_ms = np.concatenate([field_ms[self.points], field_ms[self.jump_posts]])
            self._cache.put(key, times_ms, times_ms.nbytes)
        return times_ms

    def jump_losses(self, posts: Indexes, points: Indexes, allowance: Allowance) -> Losses:
        """Posts by points."""
        for post in posts[~self._is_searched[posts]]:
            allowance.spend(self.window)
            times_ms = self.window.search_from(self.jump_posts[post], self.window.reach_ms)
            self._jump_losses[post] = self.loss(times_ms[self.points])
            self._is_searched[post] = True
        return self._jump_losses.take(posts, axis=0).take(points, axis=1)

    def total_losses(self, slots: Indexes, points: Indexes, allowance: Allowance) -> Losses:
        """What a post at each slot would lose over the points, to a small fraction of a second."""
        rows = np.empty((len(points), len(slots)), dtype=np.uint16)
        cached, navigator, box = self._cache.get, self.navigator, self.window.box
        for row, point in zip(rows, self.points[points].tolist(), strict=True):
            key = (navigator, "losses", box, point)
            steps = cached(key)
            if steps is None:
                allowance.spend(self.window)
                losses = self.loss(self.window.reach_to(point))
                steps = np.rint(losses / self._loss_step).astype(np.uint16)
                self._cache.put(key, steps, steps.nbytes)
            steps.take(slots, out=row, mode="clip")
        weights = (self.shares[points] * self._loss_step).astype(np.float32)
        # einsum, unlike a matrix product, starts no threads and sums alike on every machine.
        totals: Losses = np.einsum("p,ps->s", weights, rows.astype(np.float32))
        return totals

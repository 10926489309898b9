"""Where an idle unit should wait: one step of the graph-Voronoi service-centre iteration.

A centre step takes the best vertex of the unit's own cell for that cell's demand. Any number of
units may take one at once. A jump takes a post in or beside the cell, counting the demand that
changes hands, and is safe only while the neighbours hold still.

Either must strictly raise survival, which ends the iteration, and must pay for the extra driving.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .ground import Allowance, Ground, Indexes
from .navigator import Navigator
from .region import Region
from .rules import Positioning
from .voronoi import Cell
from .window import UNREACHED_MS

_LEAST_GAIN_S = 0.5
_JUMP_MARGIN_S = 5.0  # a jump costs a round of messages, so it must be clearly better
_MAX_ABSENCE_MS = 1_800_000


class Move(NamedTuple):
    post: int
    gain_s: float  # in one cell's mean response, less the price of driving
    is_jump: bool


def first_post(region: Region, navigator: Navigator, vertex: int) -> int:
    """A unit that comes free starts from where it is, or from the nearest permitted post."""
    if region.is_post[vertex] or not region.briefing.posts:
        return vertex
    posts = np.array(region.briefing.posts, dtype=np.int32)
    return int(posts[navigator.nearest_target(vertex, posts)[0]])


class Outlook:
    """The demand around one unit, and how well the units that it knows of cover it."""

    def __init__(
        self,
        ground: Ground,
        cell: Cell,
        post: int,
        neighbours: Iterable[int],
        beyond: Iterable[int] = (),
    ) -> None:
        """`neighbours` are their posts, and `beyond` the posts of their other neighbours."""
        self._ground, self._cell, self._post = ground, cell, post
        count = len(ground.points)
        own_ms = ground.times_from(post)
        near_ms, near_count = _nearest_ms(ground, neighbours, len(own_ms))
        far_ms, _ = _nearest_ms(ground, beyond, len(own_ms))
        best_ms = np.minimum(own_ms, near_ms)
        is_near = best_ms <= far_ms
        if not ground.window.is_whole:
            slots = np.concatenate([ground.points, ground.jump_posts])
            is_near &= best_ms < ground.window.from_outside_ms[slots]
        self._own_points = cell.is_mine[ground.points].nonzero()[0]
        is_near[self._own_points] = True
        self._points = is_near[:count].nonzero()[0]
        self._jump_posts = is_near[count:].nonzero()[0]
        self._shares = ground.shares[self._points]
        self._own_ms = own_ms[self._points]
        self._others_ms = np.minimum(near_ms, far_ms)[self._points]
        self._cell_share = float(self._shares.sum()) / (1 + near_count)

    def loss_ms(self, region: Region, period: int) -> int:
        """The response time that later calls are expected to lose while this unit does a job."""
        service = region.rules.service
        job_s = service.on_scene_s + service.transport_share * service.handover_s
        calls = region.briefing.demand.calls_per_hour[period] * job_s / 3600
        extra_ms = np.minimum(np.maximum(self._others_ms - self._own_ms, 0), _MAX_ABSENCE_MS)
        return round(calls * float((extra_ms * self._shares).sum()))

    def best_move(self, vehicle: int, rules: Positioning, allowance: Allowance) -> Move | None:
        """`vehicle` is the vertex that the drive would start from."""
        if not self._cell_share:
            return None
        ground, window = self._ground, self._ground.window
        start = vehicle if window.slot(vehicle) >= 0 else self._post
        drive_ms = ground.navigator.times_from(window, start)
        planned_ms = int(drive_ms[window.slot(self._post)])
        price = rules.driving_price / 1000 * self._cell_share

        def priced(slot: int, gain: float, is_jump: bool) -> Move | None:
            net = gain - price * (int(drive_ms[slot]) - planned_ms)
            net -= is_jump * _JUMP_MARGIN_S * self._cell_share
            if min(gain, net) < _LEAST_GAIN_S * self._cell_share:
                return None
            return Move(int(window.vertices[slot]), net / self._cell_share, is_jump)

        moves = []
        slots = self._cell.slots[ground.is_permitted[self._cell.slots]]
        if len(slots) and len(self._own_points):
            totals = ground.total_losses(slots, self._own_points, allowance)
            slot = int(slots[(totals + price * drive_ms[slots]).argmin()])
            if window.vertices[slot] != self._post:
                moves.append(priced(slot, self._centre_gain(slot), False))
        # A unit with an empty cell has no other way to leave it.
        if (rules.jumps or not len(self._cell.slots)) and len(self._jump_posts):
            gains = self._jump_gains(self._jump_posts, allowance)
            slots = ground.jump_posts[self._jump_posts]
            best = (gains - price * drive_ms[slots]).argmax()
            moves.append(priced(int(slots[best]), float(gains[best]), True))
        return max(filter(None, moves), key=lambda move: move.gain_s, default=None)

    def _centre_gain(self, slot: int) -> float:
        ground, points = self._ground, self._own_points
        before = ground.loss(ground.times_from(self._post)[points])
        after = ground.loss(ground.times_from(int(ground.window.vertices[slot]))[points])
        return float(((before - after) * ground.shares[points]).sum())

    def _jump_gains(self, posts: Indexes, allowance: Allowance) -> np.ndarray:
        ground = self._ground
        others = ground.loss(self._others_ms).astype(np.float32)
        before = np.minimum(others, ground.loss(self._own_ms).astype(np.float32))
        after = np.minimum(ground.jump_losses(posts, self._points, allowance), others)
        gains: np.ndarray = np.einsum("cp,p->c", before - after, self._shares.astype(np.float32))
        return gains


def _nearest_ms(ground: Ground, posts: Iterable[int], size: int) -> tuple[np.ndarray, int]:
    nearest_ms, count = np.full(size, UNREACHED_MS, dtype=np.int32), 0
    for post in posts:
        np.minimum(nearest_ms, ground.times_from(post), out=nearest_ms)
        count += 1
    return nearest_ms, count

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

from .graph import Floats, Ints
from .loss_table import CellLoss, Indexes, Losses, LossTable, Searching
from .region import Region
from .routing import RoadRouter
from .rules import Positioning
from .voronoi import Cell
from .window import UNREACHED_MS

# As shares of the mean response nearby.
_LEAST_GAIN = 0.01
_JUMP_MARGIN = 0.01  # a jump costs a round of messages, so it must be clearly better
_REACH_IN_RADII = 2  # on a large map, a unit looks no farther than this
# Between listed posts there are no short moves, and at the full price units would stay stuck.
_LISTED_POSTS_PRICE = 0.15
_LEAST_TRADE_S = 20.0
_MAX_ABSENCE_MS = 1_800_000


class Move(NamedTuple):
    post: int
    gain_s: float  # in one cell's mean response, less the price of driving
    is_jump: bool


def first_post(region: Region, router: RoadRouter, vertex: int) -> int:
    """A unit that comes free starts from where it is, or from the nearest permitted post."""
    if region.is_post[vertex] or not region.briefing.posts:
        return vertex
    posts = np.array(region.briefing.posts, dtype=np.int32)
    return int(posts[router.nearest_target(vertex, posts)[0]])


def trade_gain(keeping_ms: tuple[int, int], trading_ms: tuple[int, int]) -> float:
    """How much better it is for two units to exchange posts, given both drives either way.

    A long drive counts for more than its length, since two short ones restore cover sooner.
    """
    keeping, trading = (sum((ms / 1000) ** 1.5 for ms in pair) for pair in (keeping_ms, trading_ms))
    return float(keeping ** (2 / 3) - trading ** (2 / 3)) - _LEAST_TRADE_S


class LocalCoverage:
    """The demand around one unit, and how well the units that it knows of cover it."""

    def __init__(
        self,
        cell_loss: CellLoss,
        cell: Cell,
        post: int,
        neighbours: Iterable[int],
        beyond: Iterable[int] = (),
    ) -> None:
        """`neighbours` are their posts, and `beyond` the posts of their other neighbours."""
        table = cell_loss.table
        self._cell_loss, self._table, self._cell, self._post = cell_loss, table, cell, post
        count = len(table.points)
        reach_ms = self._reach_ms = min(_REACH_IN_RADII * cell.radius_ms, UNREACHED_MS)
        self._jump_reach_ms = reach_ms if table.router.is_small else reach_ms * 4 // 5
        own_ms = table.times_from(post, reach_ms)
        near_ms, near_count = _nearest_ms(table, neighbours, reach_ms)
        sure_ms = reach_ms * 2 // 3  # demand that is farther from every post counts as unknown
        far_ms, _ = _nearest_ms(table, beyond, sure_ms)
        best_ms = np.minimum(own_ms, near_ms)
        is_near = best_ms < far_ms  # past a tie there may be units that nobody here knows of
        if not table.router.is_small:
            is_near &= best_ms < np.minimum(table.window.from_outside_ms[table.marks], sure_ms)
        self._own_points = cell.is_mine[table.points].nonzero()[0]
        is_near[self._own_points] = True
        near_points = is_near[:count].nonzero()[0]
        self._points: Indexes | slice = near_points
        if table.router.is_small and len(near_points):  # a slice of its table is quicker
            self._points = slice(near_points[0], near_points[-1] + 1)
        self._jump_posts = is_near[count:].nonzero()[0]
        self._shares = table.shares[self._points] * is_near[self._points]
        self._own_ms, self._cell_ms = own_ms[self._points], own_ms[self._own_points]
        self._others_ms = np.minimum(near_ms, far_ms)[self._points]
        self._cell_share = float(self._shares.sum()) / (1 + near_count)
        nearby_ms = float(np.dot(self._shares, best_ms[self._points]))
        self._cell_cost_s = max(nearby_ms / 1000 / (1 + near_count), self._cell_share)

    def loss_ms(self, region: Region, period: int) -> int:
        """The response time that later calls are expected to lose while this unit does a job."""
        service = region.rules.service
        job_s = service.on_scene_s + service.transport_share * service.handover_s
        calls = region.briefing.demand.calls_per_hour[period] * job_s / 3600
        extra_ms = np.minimum(np.maximum(self._others_ms - self._own_ms, 0), _MAX_ABSENCE_MS)
        return round(calls * float((extra_ms * self._shares).sum()))

    def best_move(self, vehicle: int, rules: Positioning) -> Searching[Move | None]:
        """`vehicle` is the vertex that the drive would start from."""
        if not self._cell_share:
            return None
        table, window = self._table, self._table.window
        start = vehicle if window.slot(vehicle) >= 0 else self._post
        drive_ms = table.router.times_from(window, start, self._reach_ms)
        if drive_ms[window.slot(self._post)] > self._reach_ms:
            drive_ms = table.router.times_from(window, start)
        planned_ms = drive_ms.item(window.slot(self._post))
        price = rules.driving_price / 1000 * self._cell_share
        if table.has_listed_posts:
            price *= _LISTED_POSTS_PRICE

        def priced(slot: int, gain: float, *, is_jump: bool) -> Move | None:
            net = gain - price * (drive_ms.item(slot) - planned_ms)
            net -= is_jump * _JUMP_MARGIN * self._cell_cost_s
            if min(gain, net) < _LEAST_GAIN * self._cell_cost_s:
                return None
            return Move(window.vertices.item(slot), net / self._cell_share, is_jump)

        moves = []
        posts = self._cell.is_mine[table.posts].nonzero()[0]
        if len(posts) and len(self._own_points):
            totals = yield from self._cell_loss.totals(
                self._own_points, self._cell.radius_ms * 4 // 5
            )
            slots = table.posts[posts]
            slot = slots.item((totals[posts] * table.step + price * drive_ms[slots]).argmin())
            if window.vertices[slot] != self._post:
                moves.append(priced(slot, self._centre_gain(slot), is_jump=False))
        # A unit with an empty cell has no other way to leave it.
        if (rules.jumps or not len(self._cell.slots)) and len(self._jump_posts):
            slots = table.jump_posts[self._jump_posts]
            fees: Floats = (drive_ms[slots] - planned_ms) * np.float64(price)
            if jump := (yield from self._best_jump(fees)):
                moves.append(priced(slots.item(jump[0]), jump[1], is_jump=True))
        return max(filter(None, moves), key=lambda move: move.gain_s, default=None)

    def _centre_gain(self, slot: int) -> float:
        table, points = self._table, self._own_points
        before = table.loss(self._cell_ms)
        after = table.loss(
            table.times_from(table.window.vertices.item(slot), self._reach_ms)[points]
        )
        return float(((before - after) * table.shares[points]).sum())

    def _best_jump(self, fees: Floats) -> Searching[tuple[int, float] | None]:
        """The jump post that gains most after its fee, and its gain. Few need a search."""
        table, posts = self._table, self._jump_posts
        others = table.loss(self._others_ms).astype(np.float32)
        shares = self._shares.astype(np.float32)
        before = (np.minimum(others, table.loss(self._own_ms)) * shares).sum()

        def gains_of(jump_posts: Indexes) -> Losses:
            after = table.jump_losses(jump_posts, self._points)
            gains: Losses = before - np.einsum(
                "cp,p->c", np.minimum(after, others, out=after), shares
            )
            return gains

        gains, is_exact = gains_of(posts), table.searched_ms[posts] >= self._reach_ms * 2 // 3
        while True:
            best = int((gains - fees).argmax())
            if gains[best] - fees[best] < _JUMP_MARGIN * self._cell_cost_s:
                return None
            if is_exact[best]:
                return best, gains.item(best)
            yield
            table.search_jump(posts.item(best), self._jump_reach_ms)
            gains[best], is_exact[best] = gains_of(posts[best : best + 1])[0], True


def _nearest_ms(table: LossTable, posts: Iterable[int], limit_ms: int) -> tuple[Ints, int]:
    nearest_ms, count = np.full(len(table.marks), UNREACHED_MS, dtype=np.int32), 0
    for post in posts:
        np.minimum(nearest_ms, table.times_from(post, limit_ms), out=nearest_ms)
        count += 1
    return nearest_ms, count

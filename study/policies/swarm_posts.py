"""The swarm's positioning under one controller, which shows what it loses by having no centre.

Each unit chooses by the agents' own rule. The controller has no overlay, so it takes the nearest
posts in a straight line for a unit's neighbours. The unit with most to gain always moves first.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...core.local_view import LocalView, Roads
from ...core.service_centre import (
    MOST_VISITS,
    Move,
    accepts_trade,
    best_move,
    best_trade,
    cover_loss_ms,
    service_centre,
)
from .base import Unit, View

_NEIGHBOURS = 5  # about as many as a cell in a city has
_KNOWN = 48  # all that could be nearest to a point in its view, or their demand would seem unserved
_CELLS_IN_SIGHT = 2


def swarm_posts(view: View) -> dict[Unit, int]:
    if not view.terrain.region.rules.positioning.enabled:
        return {unit: unit.home for unit in view.idle}
    fixed = {unit: unit.fixed_post for unit in view.idle if unit.fixed_post is not None}
    cover = Cover.of(view, "chosen posts", fixed)
    cover.settle()
    return dict(cover.posts)


def cover_losses_ms(view: View) -> dict[Unit, int]:
    """For each idle unit, where it is really headed, whichever rule has posted it."""
    cover = Cover.of(view, "actual posts", {unit: unit.destination for unit in view.idle})
    return {unit: cover.loss_ms(unit) for unit in cover.posts}


class Cover:
    """The idle units' posts, kept up to date one change at a time."""

    def __init__(self, view: View) -> None:
        self.terrain = terrain = view.terrain
        self.posts: dict[Unit, int] = {}
        self._view = view
        self._roads = Roads(terrain.routing, terrain.router, terrain.period, terrain.unit_type)
        self._fixed: set[Unit] = set()  # units that may not choose their posts
        self._units: list[Unit] = []
        self._rows: dict[Unit, int] = {}
        self._places_m = np.zeros(0, dtype=np.complex128)  # of each row's post; infinite for none
        self._unsettled: dict[Unit, None] = {}
        self._losses_ms: dict[Unit, int] = {}

    @classmethod
    def of(cls, view: View, name: str, fixed: dict[Unit, int]) -> Cover:
        """That of this name, with the units that are idle now, and those in `fixed` held there."""
        before: Cover | None = view.memory.get(name)
        cover = before if before and before.terrain is view.terrain else cls(view)
        if cover is not before:
            view.memory[name] = cover
            for unit, post in before.posts.items() if before else ():
                cover._place(unit, post)
        cover._follow(view, fixed)
        return cover

    def loss_ms(self, unit: Unit) -> int:
        if unit not in self._losses_ms:
            self._losses_ms[unit] = cover_loss_ms(self._local_view(unit))
        return self._losses_ms[unit]

    def settle(self) -> None:
        moves: dict[Unit, Move] = {}
        visits: Counter[tuple[Unit, int]] = Counter()
        while True:
            for unit in self._unsettled:
                moves.pop(unit, None)
                is_free = unit in self.posts and unit not in self._fixed
                move = best_move(self._local_view(unit)) if is_free else None
                if move and visits[unit, move.post] < MOST_VISITS:
                    moves[unit] = move
            self._unsettled.clear()
            if not moves:
                return
            unit = max(moves, key=lambda unit: moves[unit].gain_s)
            post = moves.pop(unit).post
            visits[unit, post] += 1
            self._take(unit, post)

    def _follow(self, view: View, fixed: dict[Unit, int]) -> None:
        self._view, idle = view, dict.fromkeys(view.idle)
        for unit in [unit for unit in self.posts if unit not in idle]:
            self._place(unit, None)
        self._unsettled |= {
            unit: None for unit in idle if unit in self._fixed and unit not in fixed
        }
        self._fixed = set(fixed)
        for unit, post in fixed.items():
            if self.posts.get(unit) != post:
                self._place(unit, post)
        is_start = self.posts.keys() <= self._fixed
        for unit in [unit for unit in idle if unit not in self.posts]:
            if is_start:
                self._place(unit, self._roads.nearest_post(view.vertex(unit)))
            else:
                self._take(unit, service_centre(self._local_view(unit)))

    def _take(self, unit: Unit, post: int) -> None:
        """Or pass it on to a neighbour on the way, and take that one's."""
        router, place = self._roads.router, self._view.vertex(unit)
        near = self._nearest(unit, self.posts.get(unit, place))[:_NEIGHBOURS]
        others = {other.id: other for other in near if other not in self._fixed}
        name = best_trade(self._roads, place, post, {n: self.posts[u] for n, u in others.items()})
        if name is not None:
            other, wanted = others[name], self.posts[others[name]]
            drives_ms = router.travel_ms(place, post), router.travel_ms(place, wanted)
            if accepts_trade(self._roads, self._view.vertex(other), post, wanted, *drives_ms):
                self._place(unit, None)
                self._take(other, post)
                self._record(unit, wanted)
                return
        self._place(unit, post)
        del self._unsettled[unit]

    def _place(self, unit: Unit, post: int | None) -> None:
        for vertex in (self.posts.get(unit), post):
            if vertex is not None:
                for other in self._nearest(unit, vertex)[:_NEIGHBOURS]:
                    self._unsettled[other] = None
                    self._losses_ms.pop(other, None)
        self._record(unit, post)

    def _record(self, unit: Unit, post: int | None) -> None:
        if unit not in self._rows:
            self._rows[unit] = len(self._units)
            self._units.append(unit)
            self._places_m = np.append(self._places_m, np.inf)
        self._unsettled[unit] = None
        self._losses_ms.pop(unit, None)
        if post is None:
            self.posts.pop(unit, None)
            self._places_m[self._rows[unit]] = np.inf
        else:
            self.posts[unit] = post
            self._places_m[self._rows[unit]] = complex(*self.terrain.points_m[post])

    def _nearest(self, unit: Unit, vertex: int) -> list[Unit]:
        """The other idle units, nearest first, as far as a unit would know of them."""
        apart_m = np.abs(self._places_m - complex(*self.terrain.points_m[vertex].tolist()))
        rows = apart_m.argsort(kind="stable")[: min(len(self.posts), _KNOWN + 1)].tolist()
        return [other for row in rows if (other := self._units[row]) is not unit]

    def _local_view(self, unit: Unit) -> LocalView:
        place, post, roads = self._view.vertex(unit), self.posts.get(unit), self._roads
        site = place if post is None else post
        others = self._nearest(unit, site)
        targets = (
            _CELLS_IN_SIGHT
            * len(self.terrain.region.search_targets.vertices)
            // (len(self.posts) or 1)
        )
        return LocalView(
            roads,
            place=place,
            home=unit.home,
            post=post,
            neighbours={other.id: self.posts[other] for other in others[:_NEIGHBOURS]},
            beyond=[self.posts[other] for other in others[_NEIGHBOURS:]],
            radius_ms=roads.reach_ms(site, targets),
        )

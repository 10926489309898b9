"""DYNAROC: Andersson and Värbrand's relocation model and its tree search (section 4, Table 2).

A unit that comes free heads for its home station. When a zone's preparedness is below the
threshold, a few units are moved so that every zone reaches it as soon as possible. If the search
finds no such moves, none are made. A unit that is on its way to a post counts as being there.
"""

from __future__ import annotations

from collections.abc import Iterator
from heapq import heappop, heappush
from math import inf

import numpy as np

from ...core.graph import Floats
from ...core.preparedness import CONTRIBUTIONS, TRAVEL_FLOOR_S, preparedness
from .base import Unit, View
from .terrain import Terrain, Times, per_terrain

# The paper's R, M, n, m and limit on iterations.
LONGEST_MOVE_S = 2400.0
MOST_MOVES = 3
UNITS_TRIED = 5
ZONES_TRIED = 3
MOST_ITERATIONS = 50

# The default threshold, as a share of the lowest preparedness with every unit at its station.
# At 1 and above the search often fails, and its moves lengthen the mean response.
THRESHOLD_SHARE = 0.7

_ZONES_SCREENED = 12

Moves = tuple[tuple[int, int], ...]  # pairs of a unit's index and a target's


def dynaroc(view: View, *, threshold: float | None = None) -> dict[Unit, int]:
    terrain, idle = view.terrain, view.idle
    if threshold is None:
        threshold = default_threshold(terrain, tuple(unit.home for unit in view.units))
    posts = {unit: unit.destination for unit in idle}
    posts |= {unit: unit.home for unit in view.newly_idle()}
    posts |= {unit: unit.fixed_post for unit in idle if unit.fixed_post is not None}
    to_zones_s = terrain.to_zones_s(list(posts.values()))
    if preparedness(to_zones_s, terrain.shares).min() >= threshold:
        return posts
    vertices = [view.vertex(unit) for unit in idle]
    if terrain.region.config.posts:
        targets = terrain.stations
        drives_s = terrain.between_s(vertices, targets.tolist())
    else:
        targets = terrain.zones
        drives_s = terrain.at_speed_s(
            terrain.to_zones_s(vertices), terrain.driving.relocation_speed
        )
    drives_s[[unit.fixed_post is not None for unit in idle]] = inf
    search = _Search(to_zones_s, drives_s, _from_targets_s(terrain), terrain.shares, threshold)
    return posts | {idle[unit]: int(targets[target]) for unit, target in search.best_moves()}


@per_terrain
def default_threshold(terrain: Terrain, homes: tuple[int, ...]) -> float:
    """The paper's 0.923 holds only for its own city's weights."""
    return THRESHOLD_SHARE * float(preparedness(terrain.to_zones_s(homes), terrain.shares).min())


@per_terrain
def _from_targets_s(terrain: Terrain) -> Times:
    return terrain.to_zones_s(terrain.stations if terrain.region.config.posts else terrain.zones)


class _Search:
    def __init__(
        self,
        to_zones_s: Times,
        drives_s: Times,
        from_targets_s: Times,
        shares: Floats,
        threshold: float,
    ) -> None:
        self._to_zones_s = to_zones_s  # units by zones
        self._drives_s = drives_s  # units by targets
        self._from_targets_s = from_targets_s  # targets by zones
        self._shares = shares
        self._threshold = threshold

    def best_moves(self) -> Moves:
        """Expands the node whose longest drive is shortest, so that it can stop early."""
        best: Moves = ()
        best_s = LONGEST_MOVE_S
        nodes: list[tuple[float, Moves]] = [(0.0, ())]
        for _ in range(MOST_ITERATIONS):
            if not nodes or nodes[0][0] >= best_s:
                break
            longest_s, moves = heappop(nodes)
            for drive_s, child, is_feasible in self._children(moves, best_s):
                child_s = max(longest_s, drive_s)
                if is_feasible and child_s < best_s:
                    best, best_s = child, child_s
                elif len(child) < MOST_MOVES:
                    heappush(nodes, (child_s, child))
        return best

    def _after(self, moves: Moves) -> Times:
        to_zones_s = self._to_zones_s.copy()
        for unit, target in moves:
            to_zones_s[unit] = self._from_targets_s[target]
        return to_zones_s

    def _children(self, moves: Moves, limit_s: float) -> Iterator[tuple[float, Moves, bool]]:
        to_zones_s = self._after(moves)
        levels = preparedness(to_zones_s, self._shares)
        steps = self._steps(to_zones_s, int(levels.argmin()), moves, limit_s)
        if not steps:
            return
        # Most moves leave one of the worst zones short, which is much quicker to see.
        worst = np.argsort(levels)[:_ZONES_SCREENED]
        _, units, targets = map(list, zip(*steps, strict=True))
        fleets_s = np.repeat(to_zones_s[None, :, worst], len(steps), axis=0)
        fleets_s[np.arange(len(steps)), units] = self._from_targets_s[np.ix_(targets, worst)]
        scale = self._shares.mean() / self._shares[worst].mean()
        lowest = preparedness(fleets_s, self._shares[worst]).min(axis=1) * scale
        for (drive_s, unit, target), level in zip(steps, lowest.tolist(), strict=True):
            child = (*moves, (unit, target))
            yield drive_s, child, self._suffices(level) and self._is_feasible(child)

    def _is_feasible(self, moves: Moves) -> bool:
        return self._suffices(preparedness(self._after(moves), self._shares).min())

    def _suffices(self, level: float) -> bool:
        return level >= self._threshold * (1 - 1e-6)

    def _steps(
        self, to_zones_s: Times, zone: int, moves: Moves, limit_s: float
    ) -> list[tuple[float, int, int]]:
        """The shortest drives, with their units and targets, that lift a zone to the threshold."""
        needed = self._threshold * self._shares[zone] / self._shares.mean()
        within_s = _near_enough_s(to_zones_s[:, zone], needed)
        within_s[[unit for unit, _ in moves]] = -inf
        to_zone_s = self._from_targets_s[:, zone]
        targets = np.flatnonzero(to_zone_s <= within_s.max())
        if not len(targets):
            return []
        drives_s = np.where(
            to_zone_s[targets] <= within_s[:, None], self._drives_s[:, targets], inf
        )
        return [
            (drive_s, unit, targets.item(column))
            for unit in np.argsort(drives_s.min(axis=1), kind="stable")[:UNITS_TRIED].tolist()
            for column in np.argsort(drives_s[unit], kind="stable")[:ZONES_TRIED].tolist()
            if (drive_s := drives_s.item(unit, column)) < limit_s
        ]


def _near_enough_s(times_s: Times, needed: float) -> Floats:
    """How near each unit must come to a zone for equation 1's sum to reach `needed`."""
    count, ranks = len(times_s), len(CONTRIBUTIONS)
    others = np.zeros((count, count + ranks))
    others[:, :count] = 60 / np.maximum(times_s, TRAVEL_FLOOR_S)
    np.fill_diagonal(others, 0)
    terms = -np.sort(-others, axis=1)[:, : ranks - 1]
    # With the unit at a rank, the others before it keep their factors and the rest move down one.
    rest = np.zeros((count, ranks))
    rest[:, 1:] = np.cumsum(terms * (CONTRIBUTIONS[:-1] - CONTRIBUTIONS[1:]), axis=1)
    rest += (terms * CONTRIBUTIONS[1:]).sum(axis=1, keepdims=True)
    closeness = ((needed - rest) / CONTRIBUTIONS).min(axis=1)
    within_s = 60 / np.maximum(closeness, 1e-9) * (1 + 1e-7)
    return np.where(within_s >= TRAVEL_FLOOR_S, within_s, -inf)

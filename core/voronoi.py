"""One unit's cell of a graph-Voronoi diagram, from the few sites that it knows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from .graph import Ints
from .routing import RoadRouter
from .window import UNREACHED_MS, Window

_FIRST_RADIUS_MS = 200_000
_LEAST_RADIUS_MS = 10_000


@dataclass(slots=True, eq=False)
class Cell:
    """The vertices that a unit reaches first. The lower id wins a tie.

    The fringe is the slots just outside it or, if it is empty, the unit's own.
    """

    router: RoadRouter
    window: Window
    is_mine: NDArray[np.bool_]  # by slot
    slots: NDArray[np.intp]
    neighbours: frozenset[str]
    is_proven: bool  # nothing outside the window could change it
    radius_ms: int  # no time in the cell or its fringe is longer
    units: list[str]  # sorted
    fringe: NDArray[np.integer]
    fringe_ms: Ints
    fringe_owner: NDArray[np.intp]  # indexes `units`

    @property
    def vertices(self) -> Ints:
        return self.window.vertices[self.slots]

    def would_border(self, unit: str, vertex: int) -> bool:
        """Whether one more unit would be a neighbour.

        A route into the cell crosses the fringe, so no other slot needs looking at.
        """
        slot = self.window.slot(vertex)
        if slot < 0:
            return False
        if self.is_mine[slot]:
            return True
        if not len(self.fringe):
            return False
        lead_ms = self.fringe_ms - self.router.times_from(self.window, vertex, self.radius_ms).take(
            self.fringe
        )
        best_ms = lead_ms[lead_ms.argmax()]
        if best_ms:
            return bool(best_ms > 0)
        return unit < self.units[int(self.fringe_owner[lead_ms == 0].max())]


def find_cell(
    router: RoadRouter,
    window: Window,
    unit: str,
    sites: Mapping[str, int],
    like: Cell | None = None,
) -> Cell:
    """`sites` gives each known unit's vertex. This unit's own must be in the window.

    Searches go as far as they did for the cell `like`, and then farther until this one fits.
    """
    guess_ms = like.radius_ms if like and like.is_proven else _FIRST_RADIUS_MS
    limit_ms = router.with_headroom(max(guess_ms, _LEAST_RADIUS_MS))
    while True:
        cell = _cell_within(router, window, unit, sites, min(limit_ms, window.depth_ms))
        if cell.is_proven or cell.radius_ms < limit_ms or limit_ms >= window.depth_ms:
            return cell
        limit_ms += limit_ms // 2


def _cell_within(
    router: RoadRouter, window: Window, unit: str, sites: Mapping[str, int], limit_ms: int
) -> Cell:
    units = sorted(sites)
    rank = units.index(unit)
    fields = [router.times_from(window, sites[name], limit_ms) for name in units]
    is_mine = _owned(fields, rank)
    slots = is_mine.nonzero()[0]
    if len(slots):
        around = window.adjacent.take(slots, axis=0).ravel()
        fringe = around.compress(~is_mine.take(around))
    else:
        fringe = np.array([window.slot(sites[unit])], dtype=np.int32)
    times_ms = np.array([field.take(fringe) for field in fields])
    owner, fringe_ms = times_ms.argmin(axis=0), np.minimum.reduce(times_ms)
    neighbours = {units[index] for index in set(owner.tolist()) if index != rank}
    if len(slots):
        neighbours.update(name for name in units[rank + 1 :] if sites[name] == sites[unit])
    is_proven, radius_ms = True, limit_ms
    if len(slots) and not router.is_small:
        own_ms = fields[rank][slots]
        longest_ms = int(max(own_ms.max(), fringe_ms.max(initial=0)))
        radius_ms = min(longest_ms, limit_ms)
        is_proven = longest_ms <= limit_ms and bool(
            (fringe_ms < window.from_outside_ms[fringe]).all()
            and (own_ms < window.from_outside_ms[slots]).all()
        )
    return Cell(
        router,
        window,
        is_mine,
        slots,
        frozenset(neighbours),
        is_proven,
        radius_ms,
        units,
        fringe,
        fringe_ms,
        owner,
    )


def _owned(fields: list[Ints], rank: int) -> NDArray[np.bool_]:
    is_mine = fields[rank] < (reduce(np.minimum, fields[:rank]) if rank else UNREACHED_MS)
    if rank + 1 < len(fields):
        is_mine &= fields[rank] <= reduce(np.minimum, fields[rank + 1 :])
    return is_mine

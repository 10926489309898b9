"""Graph service centres: Solution 1 of Wang et al., run in one place.

Times run from unit to patient, and a vertex serves itself. The best post for a cell is sought among
all sites; the paper looks only inside the cell, which can find no better one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Ints
from .base import Unit, View
from .terrain import Terrain, per_terrain

# Whole numbers make every gain exact, so that the iteration ends.
_CERTAINTY = 2**30


def service_centres(view: View) -> dict[Unit, int]:
    """From the idle units' posts, move each to where its cell's survival is highest, repeatedly."""
    idle = view.idle
    if view.memory.get("cells_of") is not view.terrain:
        view.memory.update(cells_of=view.terrain, cells={})
    cells = view.memory["cells"]
    for unit in idle:
        if unit not in cells:
            cells[unit] = CellWorth(_survivors(view.terrain))
    posts = settle(view.terrain, [unit.destination for unit in idle], [cells[u] for u in idle])
    return dict(zip(idle, posts, strict=True))


class CellWorth:
    """Each site's worth to a set of zones. The set changes little, so only changes are added."""

    def __init__(self, worth: Ints) -> None:
        self._worth = worth
        self._zones = np.zeros(len(worth), dtype=np.bool_)
        self._totals = np.zeros(worth.shape[1], dtype=np.int32)
        self._best = 0

    def improve(self, zones: NDArray[np.bool_], site: int) -> int:
        """The best site for these zones, or the given one if none is better."""
        changed = (zones != self._zones).nonzero()[0].tolist()
        for zone in changed:
            (np.add if zones[zone] else np.subtract)(self._totals, self._worth[zone], self._totals)
        if changed:
            self._zones, self._best = zones, int(self._totals.argmax())
        return self._best if self._totals[self._best] > self._totals[site] else site


def settle(terrain: Terrain, posts: Sequence[int], cells: Sequence[CellWorth]) -> list[int]:
    """Iterate until no unit gains by moving."""
    rows = terrain.sites.searchsorted(terrain.as_sites(posts)).tolist()
    indices = np.arange(len(rows))[:, None]
    while True:
        owned = terrain.site_zone_s[rows].argmin(axis=0) == indices
        moved = list(map(CellWorth.improve, cells, owned, rows))
        if moved == rows:
            settled: list[int] = terrain.sites[rows].tolist()
            return settled
        rows = moved


@per_terrain
def _survivors(terrain: Terrain) -> Ints:
    """Zones by sites: the paper's survivability matrix."""
    chance = terrain.region.rules.survival.chance
    fixed_s = terrain.region.rules.service.handling_s(1) + terrain.turnout_s
    worth = np.empty(terrain.site_zone_s.shape[::-1], dtype=np.int32)
    for zone, share in enumerate(terrain.shares):
        worth[zone] = chance(fixed_s + terrain.site_zone_s[:, zone]) * share * _CERTAINTY
    return worth

"""DMEXCLP: Jagtenberg, Bhulai and van der Mei's dynamic maximum expected coverage (2015).

A unit that comes free goes to the station where it adds most to the expected coverage, counting
the other idle units at their destinations. No other unit moves, except when a period begins.
"""

from __future__ import annotations

import numpy as np

from ...core.graph import Floats
from .base import Unit, View
from .terrain import Terrain, per_terrain, usual_drive_s

# The cover radius, in usual drives: of 1 to 2.2, the best for mean response on real cities.
# A response target can be far above a city's drives, and then every station looks alike.
RADIUS_FACTOR = 1.8


def dmexclp(
    view: View, *, cover_s: float | None = None, busy_share: float | None = None
) -> dict[Unit, int]:
    """By default the cover radius and the share of time that a unit is busy suit the city."""
    terrain, fleet_size = view.terrain, len(view.units)
    if busy_share is None:
        busy_share = terrain.busy_share(fleet_size)
    if cover_s is None:
        usual_s = usual_drive_s(terrain, fleet_size) - terrain.start_up_s
        cover_s = terrain.start_up_s + RADIUS_FACTOR * usual_s
    posts = {unit: unit.destination for unit in view.idle}
    for unit in view.newly_idle():
        others = [post for other, post in posts.items() if other is not unit]
        covering = (terrain.to_zones_s(others) <= cover_s).sum(axis=0)
        gains = _covers(terrain, cover_s) @ (terrain.shares * busy_share**covering)
        best = terrain.stations[gains >= gains.max() * (1 - 1e-9)].tolist()
        posts[unit] = min(best, key=lambda post: view.drive_s([unit], post)[0])
    return posts


@per_terrain
def _covers(terrain: Terrain, cover_s: float) -> Floats:
    """Stations by zones."""
    return (terrain.to_zones_s(terrain.stations) <= cover_s).astype(np.float64)

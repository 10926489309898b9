"""Station Voronoi: Meinzer's Algorithm 4, with its missing factor, the number of idle units.

A cell's size is its share of the demand, which in the thesis is its share of the vertices.
"""

from __future__ import annotations

import numpy as np

from .base import Unit, View
from .terrain import Terrain, per_terrain


def station_voronoi(view: View) -> dict[Unit, int]:
    """Share the idle units among stations and hospitals by the sizes of their cells."""
    return view.fill(apportion(view.terrain, len(view.idle)))


@per_terrain
def apportion(terrain: Terrain, count: int) -> list[int]:
    region = terrain.region
    seeds = terrain.stations
    if not region.config.posts:
        seeds = np.union1d(seeds, region.hospital_vertices)
    sizes = np.bincount(terrain.to_zones_s(seeds).argmin(axis=0), terrain.shares, len(seeds))
    units = np.floor(sizes * count + 1e-9).astype(int)
    for _ in range(count - units.sum()):
        units[np.lexsort((-sizes, units))[0]] += 1  # the largest of the cells with the fewest
    posts: list[int] = np.repeat(seeds, units).tolist()
    return posts

"""A compliance table, as in system status management.

For each number of idle units the table lists the stations to fill. It is nested: each row is the
one before and one more station, so that a call or a unit coming free opens or fills one gap.
"""

from __future__ import annotations

import numpy as np

from ...core.graph import Floats
from ..solvers.interchange import quick_median
from .base import Unit, View
from .terrain import Terrain, per_terrain


def compliance_table(view: View) -> dict[Unit, int]:
    ranked = ranked_stations(view.terrain, view.terrain.usually_idle(len(view.units)))
    return view.fill(np.resize(ranked, len(view.idle)).tolist(), in_chains=True)


def street_table(view: View) -> dict[Unit, int]:
    """The same table, on the posts that the swarm chooses among."""
    terrain, fleet_size = view.terrain, len(view.units)
    ranked = _ranked_posts(terrain, terrain.usually_idle(fleet_size), fleet_size)
    return view.fill(np.resize(ranked, len(view.idle)).tolist(), in_chains=True)


@per_terrain
def _ranked_posts(terrain: Terrain, usual_count: int, count: int) -> list[int]:
    posts = np.array(terrain.region.posts)
    return list(posts[_ranking(terrain.post_zone_s * terrain.shares, usual_count, count)].tolist())


@per_terrain
def ranked_stations(terrain: Terrain, usual_count: int) -> list[int]:
    """Stations in the order in which they are filled."""
    costs = terrain.to_zones_s(terrain.stations) * terrain.shares
    return list(terrain.stations[_ranking(costs, usual_count, len(costs))].tolist())


def _ranking(costs: Floats, usual_count: int, count: int) -> list[int]:
    """The first `count` posts to fill, as rows of a table of posts by zones.

    The choice for the usual number of idle units has the least mean drive. The others drop or add
    one post at a time, each the best for the mean drive.
    """
    kept = quick_median(costs, usual_count)
    ranked: list[int] = []
    while len(kept) > 1:
        without = [costs[kept[:i] + kept[i + 1 :]].min(axis=0).sum() for i in range(len(kept))]
        ranked.insert(0, kept.pop(int(np.argmin(without))))
    ranked = kept + ranked
    while len(ranked) < min(count, len(costs)):
        with_each = np.minimum(costs, costs[ranked].min(axis=0)).sum(axis=1)
        with_each[ranked] = np.inf
        ranked.append(int(with_each.argmin()))
    return ranked

"""A compliance table, as in system status management.

For each number of idle units the table lists the stations to fill. It is nested: each row is the
one before and one more station, so that a call or a unit coming free opens or fills one gap.
"""

from __future__ import annotations

import numpy as np

from ..solvers.interchange import quick_median
from .base import Unit, View
from .terrain import Terrain, per_terrain


def compliance_table(view: View) -> dict[Unit, int]:
    ranked = ranked_stations(view.terrain, view.terrain.usually_idle(len(view.units)))
    return view.fill(np.resize(ranked, len(view.idle)).tolist(), in_chains=True)


@per_terrain
def ranked_stations(terrain: Terrain, usual_count: int) -> list[int]:
    """Stations in the order in which they are filled.

    The row for the usual number of idle units has the least mean drive. The other rows drop or add
    one station at a time, each the best for the mean drive.
    """
    costs = terrain.to_zones_s(terrain.stations) * terrain.shares
    kept = quick_median(costs, usual_count)
    ranked: list[int] = []
    while len(kept) > 1:
        without = [costs[kept[:i] + kept[i + 1 :]].min(axis=0).sum() for i in range(len(kept))]
        ranked.insert(0, kept.pop(int(np.argmin(without))))
    ranked = kept + ranked
    while len(ranked) < len(costs):
        with_each = np.minimum(costs, costs[ranked].min(axis=0)).sum(axis=1)
        with_each[ranked] = np.inf
        ranked.append(int(with_each.argmin()))
    stations: list[int] = terrain.stations[ranked].tolist()
    return stations

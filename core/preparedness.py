"""How ready the fleet is for the next call in each zone.

Andersson and Värbrand, "Decision support tools for ambulance dispatch and relocation", equation 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .graph import Floats
from .region import RoutingCache

# The seven nearest units count, each half as much as the one before.
CONTRIBUTIONS: Floats = 0.5 ** np.arange(7, dtype=np.float64)
# The measure divides by travel time, which is zero in a unit's own zone.
TRAVEL_FLOOR_S = 60.0


def preparedness(travel_s: ArrayLike, shares: ArrayLike) -> Floats:
    """Each zone's preparedness, from times of available units (rows) to zones (columns).

    A zone of average demand scores 1 with a single unit a minute away. One with no demand scores
    infinity. Any axes before the last two of `travel_s` are separate fleets.
    """
    weights = np.asarray(shares, dtype=np.float64)
    nearest_s = np.sort(np.asarray(travel_s), axis=-2)[..., : len(CONTRIBUTIONS), :]
    closeness = 60 / np.maximum(nearest_s, TRAVEL_FLOOR_S)
    supply = (closeness * CONTRIBUTIONS[: nearest_s.shape[-2], None]).sum(axis=-2)
    levels: Floats = np.full(supply.shape, np.inf)
    np.divide(supply * weights.mean(), weights, out=levels, where=weights > 0)
    return levels


def preparedness_at(routing: RoutingCache, vertices: Sequence[int], time_s: float) -> Floats:
    """The preparedness of each demand point with an available unit at each vertex.

    It searches the whole map from each vertex, so it is for observers and not for agents.
    """
    region = routing.region
    period = region.timetable.period_at(time_s)
    router = routing.router(period)
    travel_s = np.empty((len(vertices), len(region.demand_vertices)))
    for row, vertex in zip(travel_s, vertices, strict=True):
        row[:] = router.all_times_from(vertex)[region.demand_vertices] / 1000
    return preparedness(travel_s, region.demand_shares[period])

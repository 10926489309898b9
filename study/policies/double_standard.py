"""The dynamic double standard model of Gendreau, Laporte and Semet (2001).

Whenever the idle units change, they are placed at stations so that most demand has two of them
within a short drive, less a price for the moves. All demand must have one within a longer drive,
and a set share within the short one. As in JEMSS, these two standards may be missed at a high
price, and a move costs only its time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .base import Unit, View
from .terrain import Terrain, Times, per_terrain, usual_drive_s

# The two drives are in usual drives. They were chosen for mean response on real cities.
SHORT_FACTOR = 1.1
LONG_FACTOR = 3.0
COVERED_SHARE = 0.95
MOVE_PRICE = 0.05  # the share of demand, covered twice, that a usual drive must win

SHORTFALL_PRICE = 20.0
_LEAST_USUAL_S = 60.0  # for a town whose calls are all at its stations
_PATIENCE = 6  # the search ends after this many moves that found nothing better


class Standards(NamedTuple):
    """Zones that the same stations cover are merged."""

    within_short: Times  # stations by zones, 1 or 0
    within_long: Times
    shares: Times
    covered_share: float


def double_standard(view: View) -> dict[Unit, int]:
    terrain, idle = view.terrain, view.idle
    usual_s = max(usual_drive_s(terrain, len(view.units)) - terrain.start_up_s, _LEAST_USUAL_S)
    standards = _standards(terrain, SHORT_FACTOR * usual_s, LONG_FACTOR * usual_s)
    starts = [view.vertex(u) if u.fixed_post is None else u.fixed_post for u in idle]
    drives_s = terrain.to_stations_s(starts)
    prices = drives_s * (MOVE_PRICE / usual_s)
    prices[[unit.fixed_post is not None for unit in idle]] *= 1e6
    places = terrain.to_stations_s([unit.destination for unit in idle]).argmin(axis=1)
    chosen = best_stations(standards, prices, places)
    return view.fill(terrain.stations[chosen].tolist(), in_chains=True)


@per_terrain
def _standards(terrain: Terrain, short_s: float, long_s: float) -> Standards:
    drives_s = terrain.to_zones_s(terrain.stations) - terrain.start_up_s
    levels = (drives_s <= short_s).astype(np.int8) + (drives_s <= long_s)
    levels, merged = np.unique(levels, axis=1, return_inverse=True)
    shares = np.bincount(merged.ravel(), terrain.shares).astype(np.float32)
    short, long = ((levels >= level).astype(np.float32) for level in (2, 1))
    return Standards(short, long, shares, COVERED_SHARE)


def best_stations(
    standards: Standards, prices: Times, places: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Each unit's station, by a tabu search from `places`. `prices` is units by stations."""
    units, places = np.arange(len(places)), places.copy()
    is_tabu = np.zeros(prices.shape, dtype=np.bool_)  # a unit may not go back to where it was
    best, best_worth, failures = places.copy(), -np.inf, 0
    while failures < _PATIENCE:
        own = prices[units, places]
        worth = _cover_after_moves(standards, places) - (prices - own[:, None]) - own.sum()
        failures += 1
        if worth[0, places[0]] > best_worth + 1e-5:
            best, best_worth, failures = places.copy(), worth[0, places[0]], 0
        is_tabu[units, places] = True
        worth[is_tabu & (worth <= best_worth + 1e-5)] = -np.inf
        unit, station = divmod(int(worth.argmax()), worth.shape[1])
        places[unit] = station
    return best


def _cover_after_moves(standards: Standards, places: NDArray[np.intp]) -> Times:
    """The worth of the cover if one unit (rows) were at another station."""
    short, long, shares, covered_share = standards

    def covered(within: Times, times: int) -> Times:
        others = within[places].sum(axis=0) - within[places]
        already = (others >= times) @ shares
        return np.asarray(already[:, None] + ((others == times - 1) * shares) @ within.T)

    shortfall = np.maximum(covered_share - covered(short, 1), 0) + 1 - covered(long, 1)
    return np.asarray(covered(short, 2) - SHORTFALL_PRICE * shortfall)

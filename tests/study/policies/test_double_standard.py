from itertools import product

import numpy as np
import pytest

from ambuswarm.study.policies.double_standard import (
    SHORTFALL_PRICE,
    Standards,
    best_stations,
    double_standard,
)
from support.policies import posts_after, view_of
from support.towns import line


def worth(standards, prices, places):
    """The model's objective, zone by zone."""
    twice = once = at_all = 0.0
    for zone, share in enumerate(standards.shares):
        near = sum(standards.within_short[place, zone] for place in places)
        twice += share * (near >= 2)
        once += share * (near >= 1)
        at_all += share * any(standards.within_long[place, zone] for place in places)
    shortfall = max(standards.covered_share - once, 0) + 1 - at_all
    return twice - SHORTFALL_PRICE * shortfall - prices[range(len(places)), places].sum()


def test_the_search_nearly_always_finds_the_best_of_all_placements():
    gaps = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        stations, zones, units = (random.random((count, 1, 2)) for count in (5, 12, 4))
        apart = np.linalg.norm(stations - zones[:, 0], axis=2)
        short, long = ((apart <= radius).astype(np.float32) for radius in (0.4, 0.7))
        standards = Standards(short, long, random.dirichlet(np.ones(12)), 0.8)
        prices = 0.1 * np.linalg.norm(units - stations[:, 0], axis=2)
        found = best_stations(standards, prices, prices.argmin(axis=1))
        best = max(worth(standards, prices, places) for places in product(range(5), repeat=4))
        gaps.append(best - worth(standards, prices, found))
    assert np.count_nonzero(np.array(gaps) > 1e-4) <= 2
    assert max(gaps) < 0.05


@pytest.mark.parametrize(("starts", "posts"), [([1, 1], [1, 19]), ([1, 19, 19], [1, 1, 19])])
def test_all_are_covered_once_before_the_most_are_covered_twice(starts, posts):
    view = view_of(line(21), starts, stations=(1, 19), demand={0: 3, 20: 2})
    assert sorted(posts_after(double_standard, view)) == posts

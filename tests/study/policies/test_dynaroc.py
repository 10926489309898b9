"""With even demand, one unit t minutes away gives 1/t, and a second adds 0.5/t."""

import networkx as nx
import numpy as np
import pytest

from ambuswarm.core.preparedness import preparedness
from ambuswarm.core.trip import Trip
from ambuswarm.study.policies.dynaroc import default_threshold, dynaroc
from support.policies import posts_after, view_of
from support.towns import as_networkx, grid, line

STREET = line(21)


def test_nobody_moves_while_every_zone_is_prepared():
    assert posts_after(dynaroc, view_of(STREET, [5]), threshold=1 / 15) == [5]


def test_a_unit_moves_just_far_enough():
    assert posts_after(dynaroc, view_of(STREET, [5]), threshold=1 / 12) == [8]


def test_nobody_moves_if_no_moves_reach_the_threshold():
    assert posts_after(dynaroc, view_of(STREET, [5]), threshold=1 / 9) == [5]


def test_two_units_move_when_both_ends_are_short():
    # At 4 and 16 each end has 1/4 + 0.5/16 = 0.281; at 5 and 15 only 0.233.
    view = view_of(STREET, [8, 12], demand={0: 1, 20: 1}, posts=tuple(range(21)))
    assert posts_after(dynaroc, view, threshold=0.27) == [4, 16]


def test_no_unit_is_moved_for_more_than_40_minutes():
    long_street = line(60)
    near, far = (view_of(long_street, [start], demand={59: 1}) for start in (20, 18))
    assert posts_after(dynaroc, near, threshold=1) == [59]
    assert posts_after(dynaroc, far, threshold=1) == [18]


def test_a_unit_that_comes_free_goes_home():
    view = view_of(STREET, [10])
    view.units[0].trip = Trip.parked(3, 0.0)
    assert posts_after(dynaroc, view) == [10]


def test_the_default_threshold_follows_the_fleet_at_its_stations():
    assert default_threshold(view_of(STREET, [10]).terrain, (10,)) == pytest.approx(0.7 / 10)


def test_moves_in_a_town_reach_the_threshold_and_are_at_most_three():
    relocations = 0
    for seed in range(12):
        town, random = grid(8, seed), np.random.default_rng(seed)
        times_s = nx.floyd_warshall_numpy(as_networkx(town), range(64)) / 1000
        starts, shares = random.integers(64, size=9).tolist(), np.full(64, 1 / 64)
        threshold = 1.3 * preparedness(times_s[starts], shares).min()
        posts = posts_after(dynaroc, view_of(town, starts), threshold=threshold)
        if posts != starts:
            relocations += 1
            assert preparedness(times_s[posts], shares).min() >= threshold * 0.99999
            assert np.not_equal(posts, starts).sum() <= 3
    assert relocations >= 10

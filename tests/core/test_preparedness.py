import numpy as np
import pytest

from ambuswarm.core.preparedness import preparedness, preparedness_at
from ambuswarm.core.region import RoutingCache
from support.towns import graph_of, region_of


def test_each_further_unit_counts_half_as_much():
    # Units 4, 2 and 8 minutes away: 1/2 + 0.5/4 + 0.25/8.
    assert preparedness([[240], [120], [480]], [1.0]) == pytest.approx([0.65625])


def test_only_the_seven_nearest_units_count():
    assert preparedness([[60]] * 9, [1.0]) == pytest.approx([2 - 1 / 64])


def test_a_zone_with_more_demand_is_less_prepared():
    levels = preparedness([[60, 60, 60]], [0.75, 0.25, 0.0])
    assert levels == pytest.approx([4 / 9, 4 / 3, np.inf])


def test_a_unit_in_the_zone_counts_as_a_minute_away():
    assert preparedness([[0]], [1.0]) == pytest.approx([1])


def test_with_no_units_nothing_is_prepared():
    assert preparedness(np.empty((0, 2)), [0.5, 0.5]).tolist() == [0, 0]


def test_times_run_from_the_unit_to_the_zone():
    one_way_ring = graph_of([(0, 0), (1, 0), (0, 1)], [(0, 1, 120), (1, 2, 120), (2, 0, 120)])
    levels = preparedness_at(RoutingCache(region_of(one_way_ring)), [0], 0.0)
    assert levels == pytest.approx([1, 1 / 2, 1 / 4])

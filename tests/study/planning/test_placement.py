from collections import Counter
from math import factorial

import numpy as np
import pytest
from msgspec.structs import replace

from ambuswarm.core.region import Region
from ambuswarm.study.planning import place_fleet
from ambuswarm.study.planning.placement import erlang_loss
from ambuswarm.study.planning.zones import cut_into_zones
from support.towns import grid, line, region_of


def homes(fleet):
    return Counter(unit.station.vertex for unit in fleet)


def at_rate(region, calls_per_hour):
    demand = replace(region.config.demand, calls_per_hour=(calls_per_hour,))
    return Region(region.graph, replace(region.config, demand=demand))


def test_without_stations_a_quiet_fleet_stands_at_the_medians():
    two_villages = dict.fromkeys([0, 1, 2, 18, 19, 20], 1)
    region = at_rate(region_of(line(21), demand=two_villages), 0.01)
    assert homes(place_fleet(region, 2)) == {1: 1, 19: 1}


def test_a_busy_district_gets_a_second_unit_before_a_quiet_one_gets_its_first():
    region = region_of(line(11), stations=[0, 10], demand={0: 9, 10: 1})
    assert homes(place_fleet(at_rate(region, 0.01), 2)) == {0: 1, 10: 1}
    assert homes(place_fleet(at_rate(region, 1.0), 2)) == {0: 2}


def test_many_units_on_few_stations_follow_the_demand():
    region = at_rate(region_of(line(11), stations=[0, 10], demand={0: 3, 10: 1}), 30.0)
    assert 26 <= homes(place_fleet(region, 40))[0] <= 31


def test_chosen_sites_keep_to_the_allowed_posts():
    assert set(homes(place_fleet(region_of(line(21), posts=(3, 17)), 5))) == {3, 17}


@pytest.mark.parametrize("stations", [(), (0,), (0, 7, 7, 30)])
@pytest.mark.parametrize("size", [1, 3, 50])
def test_any_size_is_placed_the_same_way_each_time(stations, size):
    fleet = place_fleet(region_of(grid(6), stations=stations), size)
    assert fleet == place_fleet(region_of(grid(6), stations=stations), size)
    assert len({unit.id for unit in fleet}) == len(fleet) == size
    assert not stations or set(homes(fleet)) <= set(stations)


def test_erlang_loss_matches_its_definition():
    servers, loads = np.array([0, 1, 3, 10, 2]), np.array([2.0, 0.5, 2.0, 12.0, 0.0])
    expected = [
        load**count / factorial(count) / sum(load**k / factorial(k) for k in range(count + 1))
        for count, load in zip(servers, loads, strict=True)
    ]
    assert erlang_loss(servers, loads) == pytest.approx(expected)


def test_zones_hold_their_own_centres_and_are_smaller_where_calls_are_many():
    calls = np.where(np.arange(100) < 50, 100.0, 1.0)
    centres, zone_of = cut_into_zones(line(100), np.arange(100), calls, 12)
    assert zone_of[centres].tolist() == list(range(12))
    assert sum(centre < 50 for centre in centres) >= 9

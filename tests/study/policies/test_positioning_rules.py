"""Each positioning rule on a street whose vertices are a minute and 222 m apart."""

import itertools
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from ambuswarm.core.rules import Rules
from ambuswarm.core.survival import Survival
from ambuswarm.core.trip import Trip
from ambuswarm.study.bench.street_grid import grid_city
from ambuswarm.study.policies import find_policy, swarm_posts
from ambuswarm.study.policies.compliance import compliance_table, ranked_stations
from ambuswarm.study.policies.dmexclp import dmexclp
from ambuswarm.study.policies.k_medoid import k_medoid
from ambuswarm.study.policies.lloyd import lloyd
from ambuswarm.study.policies.service_centres import service_centres
from ambuswarm.study.policies.station_voronoi import apportion, station_voronoi
from ambuswarm.study.policies.teleport import medians
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of, posts_after, responses, view_of
from support.towns import as_networkx, both_ways, call_at, graph_of, grid, line

STREET = line(21)


def test_lloyd_moves_each_unit_to_its_centre_of_mass():
    view = view_of(STREET, [0, 20], demand={2: 3, 6: 1, 14: 1, 18: 1})
    assert posts_after(lloyd, view) == [3, 16]


def test_lloyd_iterates_until_the_cells_settle():
    # The first step gives 2 and 12; then vertex 6 changes hands.
    view = view_of(STREET, [0, 7], demand={2: 1, 6: 1, 14: 1, 16: 1})
    assert posts_after(lloyd, view) == [4, 15]


@pytest.mark.parametrize(("start", "post"), [(9, 9), (8, 10)])
def test_lloyd_ignores_a_move_of_under_300_m(start, post):
    assert posts_after(lloyd, view_of(STREET, [start], demand={10: 1})) == [post]


def test_k_medoid_sends_each_unit_to_the_nearer_medoid():
    demand = dict.fromkeys([1, 2, 3, 15, 17, 19], 1)
    assert posts_after(k_medoid, view_of(STREET, [12, 11], demand=demand)) == [17, 2]


def test_k_medoid_refines_its_clusters_by_road_as_in_figure_4_2():
    # In straight lines vertex 6 is in the west, whose mean is then (4 x 0 + 2 x 6) / 6 = 2.
    # A slow bridge puts it with the east, whose mean is then (2 x 6 + 12 x 20) / 14 = 18.
    edges = [(vertex, vertex + 1, 3000 if vertex == 4 else 60) for vertex in range(20)]
    river = graph_of([(vertex, 0) for vertex in range(21)], both_ways(edges))
    demand = {0: 4, 6: 2, 20: 12}
    assert posts_after(k_medoid, view_of(STREET, [0, 20], demand=demand)) == [2, 20]
    assert posts_after(k_medoid, view_of(river, [0, 20], demand=demand)) == [0, 18]


@pytest.mark.parametrize(
    ("count", "posts"),
    [
        (1, [2]),
        (2, [2, 10]),
        (3, [2, 10, 18]),
        (5, [2, 2, 2, 10, 18]),
        (10, [2] * 6 + [10] * 3 + [18]),
    ],
)
def test_station_voronoi_shares_units_by_the_size_of_each_cell(count, posts):
    view = view_of(STREET, [0], stations=(2, 18), hospitals=(10,), demand={1: 6, 11: 3, 20: 1})
    assert apportion(view.terrain, count) == posts


def test_station_voronoi_leaves_a_unit_that_is_already_at_its_post():
    view = view_of(STREET, [18, 9], stations=(2, 18), hospitals=(), demand={1: 1, 20: 1})
    assert posts_after(station_voronoi, view) == [18, 2]


def test_a_service_centre_is_the_median_where_lloyd_takes_the_mean():
    view = view_of(STREET, [10], demand={0: 3, 20: 1})
    assert posts_after(service_centres, view) == [0]
    assert posts_after(lloyd, view) == [5]


def test_service_centres_follow_the_survival_curve():
    # Within two minutes of 14 are 4 of the 9, but the median is at 5.
    demand = {0: 2, 5: 3, 12: 2, 16: 2}
    step = Rules(survival=Survival("step", step_at_s=120))
    assert posts_after(service_centres, view_of(STREET, [20], demand=demand)) == [5]
    assert posts_after(service_centres, view_of(STREET, [20], demand=demand, rules=step)) == [14]


def test_service_centres_stay_in_the_local_optimum_of_wangs_figure_2():
    view = view_of(STREET, [1, 19], demand={0: 100, 4: 99, 20: 1})
    assert posts_after(service_centres, view) == [0, 20]
    assert medians(view.terrain, 2) == [0, 4]


@pytest.mark.parametrize("seed", range(4))
def test_no_unit_gains_by_leaving_its_service_centre(seed):
    town, random = grid(7, seed), np.random.default_rng(seed)
    weights = random.integers(1, 20, 49)
    times_ms = nx.floyd_warshall_numpy(as_networkx(town), range(49))
    view = view_of(town, [0] * 4, demand=dict(enumerate(weights.tolist())))
    for _ in range(3):  # later rounds start from the cells that the rule remembers
        for unit in view.units:
            unit.trip = Trip.parked(int(random.integers(49)), 0.0)
        posts = posts_after(service_centres, view)
        for index, post in enumerate(posts):
            costs = times_ms @ (weights * (times_ms[posts].argmin(axis=0) == index))
            assert costs[post] == costs.min()


@pytest.mark.parametrize(("busy_share", "post"), [(0.2, 18), (0.5, 2)])
def test_dmexclp_doubles_up_only_when_units_are_often_busy(busy_share, post):
    # A second unit in the west adds 0.75 q (1 - q), and a first in the east 0.25 (1 - q).
    view = view_of(STREET, [2, 10], stations=(2, 18), demand={1: 3, 19: 1})
    view.newly_idle()
    view.units[1].since_s = 1.0
    assert posts_after(dmexclp, view, cover_s=180, busy_share=busy_share) == [2, post]


def test_dmexclp_moves_no_unit_that_was_already_idle():
    view = view_of(STREET, [18], stations=(2, 18), demand={1: 3, 19: 1})
    assert posts_after(dmexclp, view, cover_s=180) == [2]
    assert posts_after(dmexclp, view, cover_s=180) == [18]


def test_the_compliance_table_is_nested_around_its_usual_row():
    # The best pair is 0 and 20, though the best single station is 10.
    view = view_of(STREET, [0], stations=(0, 10, 20), demand={0: 5, 10: 2, 20: 4})
    assert ranked_stations(view.terrain, 2) == [0, 20, 10]
    assert ranked_stations(view.terrain, 1) == [10, 0, 20]


def test_the_compliance_table_fills_a_gap_with_a_chain_of_short_moves():
    view = view_of(STREET, [20, 10], stations=(0, 10, 20), demand={0: 5, 10: 5, 20: 1})
    assert posts_after(compliance_table, view) == [10, 0]


def test_the_teleporting_fleet_is_at_its_post_at_once_and_drives_nothing_to_get_there():
    city = city_of(STREET, [0], [call_at(STREET, "call", 19, 1)], demand={20: 1})
    record = simulate(city, policy="teleport")
    assert responses(record) == {"call": ("U00", 60)}
    assert record.tracks[-1].odometer_m == 600


def test_the_teleporting_fleets_posts_are_the_best_pair_in_a_small_town():
    town = grid(5, seed=2)
    terrain = view_of(town, [0]).terrain
    times_ms = nx.floyd_warshall_numpy(as_networkx(town), range(25))
    least = min(times_ms[list(pair)].min(axis=0).sum() for pair in combinations(range(25), 2))
    assert times_ms[medians(terrain, 2)].min(axis=0).sum() == least


def test_the_street_table_fills_the_swarms_posts_where_the_plain_one_has_only_stations():
    view = view_of(line(41), [0, 40], stations=(0, 40), demand={12: 1, 30: 1})
    assert posts_after(find_policy("compliance-table").positioning, view) == [0, 40]
    assert posts_after(find_policy("street-table").positioning, view) == [12, 30]
    listed = view_of(line(41), [0, 40], demand={12: 1, 30: 1}, posts=(5, 10, 33))
    assert posts_after(find_policy("auction+street-table").positioning, listed) == [10, 33]


def test_the_central_swarm_settles_a_large_fleet_in_few_moves(monkeypatch):
    """A unit that knew too few others would see their demand as unserved, and chase it."""
    city, thoughts = grid_city(81, seed=0), itertools.count()
    best_move = swarm_posts.best_move

    def counted(view):
        assert next(thoughts) < 15 * len(city.fleet)
        return best_move(view)

    monkeypatch.setattr(swarm_posts, "best_move", counted)
    homes = [unit.station.vertex for unit in city.fleet]
    demand = dict.fromkeys(city.region.config.demand.vertices, 1)
    view = view_of(city.region.graph, homes, stations=homes, demand=demand)
    posts = posts_after(swarm_posts.swarm_posts, view)
    assert len(set(posts)) == len(homes)
    assert set(posts) != set(homes)

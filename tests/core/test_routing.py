import networkx as nx
import numpy as np
import pytest

from ambuswarm.core.cache import Cache
from ambuswarm.core.routing import IndexedGraph, RoadRouter
from ambuswarm.core.trip import Trip
from ambuswarm.core.voronoi import find_cell
from support.swarms import travel_table_ms, true_diagram
from support.towns import as_networkx, grid, line


@pytest.fixture(scope="module")
def town():
    graph = grid(26, seed=3)
    return graph, travel_table_ms(graph)


@pytest.fixture(params=["whole map", "windows", "windows and no cache"])
def router(request, town):
    streets = IndexedGraph(town[0], 10_000 if request.param == "whole map" else 10)
    return RoadRouter(streets, Cache(0 if "no cache" in request.param else 2**24))


def test_times_and_routes_match_networkx(town, router):
    graph, table_ms = town
    random = np.random.default_rng(0)
    for _ in range(25):
        target, *sources = random.integers(graph.vertex_count, size=6).tolist()
        assert router.times_to(target, sources) == table_ms[sources, target].tolist()
        assert router.nearest_source(target, sources) == table_ms[sources, target].argmin()
        _, travel_ms = router.nearest_target(target, np.array(sources, dtype=np.int32))
        assert travel_ms == table_ms[target, sources].min()
        route = router.route(sources[0], target)
        assert nx.path_weight(as_networkx(graph), route, "weight") == table_ms[sources[0], target]


def test_a_limited_search_is_exact_up_to_its_limit(town, router):
    graph, table_ms = town
    found = np.array(router.times_to(350, list(range(graph.vertex_count)), 100_000))
    near = table_ms[:, 350] <= 100_000
    assert (found[near] == table_ms[near, 350]).all()
    assert (found[~near] > 100_000).all()


@pytest.mark.parametrize("limits_ms", [(100_000, 60_000), (100_000, 500_000)])
def test_a_limited_search_onward_is_exact_up_to_its_limit_whatever_is_cached(
    town, router, limits_ms
):
    graph, table_ms = town
    for limit_ms in limits_ms:
        found = np.array(router.times_onward(350, list(range(graph.vertex_count)), limit_ms))
        near = table_ms[350] <= limit_ms
        assert (found[near] == table_ms[350, near]).all()
        assert (found[~near] > limit_ms).all()


def test_a_proven_cell_is_the_true_one(town, router):
    graph, table_ms = town
    vertices = np.random.default_rng(1).integers(graph.vertex_count, size=60).tolist()
    sites = {f"U{index:02}": vertex for index, vertex in enumerate(vertices + vertices[:5])}
    cells, neighbours = true_diagram(graph, table_ms, sites)
    proven_in_part = 0
    for unit in list(sites)[::3]:
        tries = (find_cell(router, w, unit, sites) for w in router.windows_around(sites[unit]))
        cell = next(cell for cell in tries if cell.is_proven)
        proven_in_part += not cell.window.is_whole
        assert set(cell.vertices.tolist()) == cells[unit]
        assert cell.neighbours == neighbours[unit]
    assert proven_in_part or router.streets.tiling.is_small


def test_a_newcomer_is_a_neighbour_exactly_when_the_fringe_says_so():
    graph = grid(8, seed=5)
    router, table_ms = RoadRouter(IndexedGraph(graph), Cache(2**20)), travel_table_ms(graph)
    sites = {"B": 9, "D": 27, "F": 27, "H": 50, "J": 6}
    for unit in sites:
        cell = find_cell(router, router.window_around(0, 0), unit, sites)
        for name in "AEK":
            for vertex in range(graph.vertex_count):
                after = true_diagram(graph, table_ms, sites | {name: vertex})[1]
                assert cell.would_border(name, vertex) or name not in after[unit]
                if len(cell.slots) and vertex != sites[unit]:
                    assert cell.would_border(name, vertex) == (name in after[unit])


def test_a_diverted_vehicle_finishes_its_edge_first():
    graph = line(5)
    router = RoadRouter(IndexedGraph(graph), Cache(2**20))
    trip = Trip.parked(0, 0).divert(router, 4, 0, delay_s=10).divert(router, 0, 100)
    assert trip.ahead(100) == (2, 30)
    assert trip.end_s == 250
    assert trip.locate(graph, 100) == pytest.approx((0, 0.003, 900))
    assert trip.locate(graph, 999) == (0, 0, 2400)

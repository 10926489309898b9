"""The search kernel, compiled and interpreted, against SciPy and NetworkX on random graphs."""

import importlib.util
import os
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ambuswarm.core import local_view, region, routing, shortlist, voronoi
from ambuswarm.core.errors import InputError
from ambuswarm.core.graph import RoadGraph
from ambuswarm.core.kernel import status
from ambuswarm.core.kernel.constants import LOSS_STEP_BITS, UNREACHED_MS
from ambuswarm.core.local_view import LocalView, Roads
from ambuswarm.core.region import RoutingCache
from ambuswarm.core.rules import Positioning, Rules
from ambuswarm.core.service_centre import best_move
from ambuswarm.core.voronoi import Cell
from support.swarms import true_diagram
from support.towns import as_networkx, grid, region_of

SEEDS = range(6)


@pytest.fixture(scope="module")
def interpreted():
    """The kernel's source files, as a package of another name."""
    package = sys.modules["interpreted"] = ModuleType("interpreted")
    package.__path__ = []
    for name in ("constants", *status.MODULES):
        path = Path(status.__file__).with_name(f"{name}.py")
        spec = importlib.util.spec_from_file_location(f"interpreted.{name}", path)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(package, name, module)
    return package


def interpret(patch, package):
    patch.setattr(routing, "Edges", package.balls.Edges)
    patch.setattr(region, "BallCache", package.balls.BallCache)
    patch.setattr(region, "PostTable", package.posts.PostTable)
    patch.setattr(shortlist, "BallCache", package.balls.BallCache)
    patch.setattr(shortlist, "best_centre", package.posts.best_centre)
    for module in (shortlist, local_view):
        patch.setattr(module, "reach_of_targets", package.posts.reach_of_targets)
    patch.setattr(voronoi, "CellShape", package.cells.CellShape)
    patch.setattr(routing, "Searcher", package.balls.Searcher)


@pytest.fixture(params=["compiled", "interpreted"])
def kernel(request, monkeypatch, interpreted):
    if request.param == "interpreted":
        interpret(monkeypatch, interpreted)
    elif not routing.IS_COMPILED:
        pytest.skip("the kernel is not compiled")


def random_graph(seed, vertices=70):
    """A one-way ring with random chords. Times tie, share a bucket, or span many, by the seed."""
    if seed == 0:
        return grid(8)
    random = np.random.default_rng(seed)
    ring = random.permutation(vertices)
    ends = [np.c_[ring, np.roll(ring, 1)], random.integers(vertices, size=(seed * 25, 2))]
    ends = np.unique(np.concatenate(ends), axis=0)
    tail, head = ends[ends[:, 0] != ends[:, 1]].T
    unit_ms, most = [(1024, 3), (1, 900), (1, 200_000), (20_000, 3), (1, 4_000_000)][seed % 5]
    return RoadGraph.from_edges(
        lat=random.random(vertices),
        lon=random.random(vertices),
        tail=tail,
        head=head,
        travel_ms=unit_ms * random.integers(1, most + 1, len(tail)),
        length_m=random.integers(1, 500, len(tail)),
    )


def scipy_table_ms(graph):
    shape = graph.vertex_count, graph.vertex_count
    return dijkstra(csr_array((graph.travel_ms, graph.head, graph.first_edge), shape)).astype(int)


def router_on(graph, cache_mb=1):
    return RoutingCache(region_of(graph), cache_mb=cache_mb).router(0)


@pytest.mark.skipif(not os.environ.get("CI"), reason="only CI must have a compiler")
def test_the_kernel_is_compiled():
    assert routing.IS_COMPILED


@pytest.mark.parametrize("cache_mb", [0, 0.005, 1])
@pytest.mark.parametrize("seed", SEEDS)
def test_times_match_scipy_whatever_is_cached(kernel, seed, cache_mb):
    graph, random = random_graph(seed), np.random.default_rng(seed)
    router, table_ms = router_on(graph, cache_mb), scipy_table_ms(graph)
    for _ in range(20):
        one, many = int(random.integers(8)), random.integers(graph.vertex_count, size=6).tolist()
        limit_ms = int(random.choice(table_ms[one]))
        within_ms = np.where(table_ms <= limit_ms, table_ms, UNREACHED_MS)
        assert router.times_from(one, many, limit_ms) == within_ms[one, many].tolist()
        assert router.times_to(one, many, limit_ms) == within_ms[many, one].tolist()
        assert router.nearest_source(one, many) == table_ms[many, one].argmin()
        onward_ms = table_ms[one, many]
        assert router.nearest_target(one, many) == (onward_ms.argmin(), onward_ms.min())
    assert (router.all_times_from(3) == table_ms[3]).all()
    assert (router.all_times_to(3, keep=False) == table_ms[:, 3]).all()
    assert router.searcher.cache.size_bytes <= cache_mb * 2**20


@pytest.mark.parametrize("seed", SEEDS)
def test_routes_are_quickest_by_networkx(kernel, seed):
    graph = random_graph(seed)
    router, oracle = router_on(graph), as_networkx(graph)
    for source, target in np.random.default_rng(seed).integers(64, size=(20, 2)).tolist():
        route, times_s, odometer_m = router.drive(source, target, 100.0, 7.0)
        least_ms = nx.shortest_path_length(oracle, source, target, "weight")
        assert (route[0], route[-1]) == (source, target)
        assert nx.path_weight(oracle, route, "weight") == least_ms
        assert times_s[-1] == 100 + least_ms / 1000
        assert odometer_m[-1] == 7 + graph.length_m[graph.edges_along(route)].sum()
        assert router_on(graph, 0).drive(source, target)[0] == route


@pytest.mark.parametrize("seed", SEEDS)
def test_cells_and_neighbours_are_those_of_the_whole_diagram(kernel, seed):
    graph = random_graph(seed)
    router, vertices = router_on(graph), np.random.default_rng(seed).integers(64, size=9).tolist()
    sites = {f"U{index:02}": vertex for index, vertex in enumerate(vertices + vertices[:2])}
    cells, neighbours = true_diagram(graph, scipy_table_ms(graph), sites)
    cell = None
    for unit in sites:
        cell = Cell(router, unit, sites, like=cell)
        assert cell.is_proven
        assert set(cell.vertices.tolist()) == cells[unit]
        assert cell.neighbours == neighbours[unit]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_newcomer_is_a_neighbour_exactly_when_the_fringe_says_so(kernel, seed):
    graph, sites = random_graph(seed), {"B": 9, "D": 27, "F": 27, "H": 50, "J": 6}
    router, table_ms = router_on(graph, cache_mb=seed % 2), scipy_table_ms(graph)
    cells = {unit: Cell(router, unit, sites) for unit in sites}
    for vertex in range(graph.vertex_count):
        name = "AEK"[vertex % 3]
        after = true_diagram(graph, table_ms, sites | {name: vertex})[1]
        for unit, cell in cells.items():
            assert cell.would_border(name, vertex) or name not in after[unit]
            if len(cell.vertices) and set(cell.vertices.tolist()) - {vertex}:
                is_displaced = vertex == sites[unit]
                assert is_displaced or cell.would_border(name, vertex) == (name in after[unit])


def test_a_cell_touches_only_what_is_near_and_gives_up_when_told(kernel):
    graph = grid(30, one_way_share=0)
    router = router_on(graph)
    ring = {f"U{step}": 465 + step for step in (0, -2, 2, -60, 60, -62, -58, 58, 62)}
    cell = Cell(router, "U0", ring)
    assert cell.is_proven
    assert cell.shape.ball_size < 100
    alone = Cell(router, "U0", {"U0": 465}, most_vertices=50)
    assert not alone.is_proven
    assert 50 <= len(alone.vertices) < 200


def view_from(town, post, neighbours, cache_mb=1):
    searches = RoutingCache(town, cache_mb=cache_mb)
    roads = Roads(searches, searches.router(0), 0)
    return LocalView(
        roads, place=post, home=post, post=post, neighbours=dict(enumerate(neighbours))
    )


@pytest.mark.parametrize("cache_mb", [0, 1])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_move_is_the_best_by_scipy_and_gains_what_it_says(kernel, seed, cache_mb):
    graph, random = grid(7, seed), np.random.default_rng(seed)
    listed, others = random.choice(49, 20, replace=False).tolist(), [3, 30, 47]
    demand = {int(v): random.random() ** 3 for v in random.choice(49, 35, replace=False)}
    rules = Rules(positioning=Positioning(driving_price=0.01, move_fee_s=0))
    town = region_of(graph, demand=demand, rules=rules, posts=tuple(listed))
    table_ms = scipy_table_ms(graph)
    losses_s = town.losses_s()[table_ms[:, list(demand)] >> LOSS_STEP_BITS]

    def cost_s(post):  # for the mean cell of four
        loss_s = losses_s[[post, *others]].min(axis=0) @ town.demand_shares[0]
        return 4 * loss_s + 0.01 * table_ms[others[0], post] / 1000

    move = best_move(view_from(town, others[0], others, cache_mb))
    assert cost_s(move.post) == pytest.approx(min(map(cost_s, listed)))
    assert move.gain_s == pytest.approx(cost_s(others[0]) - cost_s(move.post))


def test_a_row_of_the_table_has_the_nearest_demand_points(kernel):
    graph = grid(20)
    demand = {vertex: 1 + vertex % 3 for vertex in range(400)}
    view = view_from(region_of(graph, demand=demand, posts=(0, 210)), 210, [20, 70, 190, 330, 390])
    points, shares, times_s = view.row(7)
    expected_s = scipy_table_ms(graph)[7] / 1000
    assert 100 < len(points) < 400
    assert times_s.tolist() == expected_s[points].tolist() == sorted(expected_s)[: len(points)]
    assert shares == pytest.approx((1 + points % 3) / sum(demand.values()))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_centre_of_a_patch_is_its_median_by_scipy(kernel, seed):
    graph, random = random_graph(seed), np.random.default_rng(seed)
    points, weights = random.integers(64, size=9), random.integers(1, 2**16, 9)
    is_allowed = random.random(graph.vertex_count) < 0.7
    reach_ms = int(np.median(scipy_table_ms(graph))) | 1023
    totals = np.minimum(scipy_table_ms(graph)[:, points], reach_ms + 1) @ weights
    centre = shortlist.best_centre(
        router_on(graph).searcher,
        points.tolist(),
        weights.tolist(),
        reach_ms,
        is_allowed.view(np.uint8).data,
    )
    assert is_allowed[centre]
    assert totals[centre] == totals[is_allowed].min()


@pytest.mark.parametrize("vertex", [-1, 64, 2**40])
def test_a_vertex_that_is_not_on_the_map_is_refused(kernel, vertex):
    router = router_on(grid(8))
    for search in [
        lambda: router.times_to(vertex, [0]),
        lambda: router.times_from(0, [vertex]),
        lambda: router.drive(vertex, 0),
        lambda: router.drive(0, vertex),
        lambda: Cell(router, "A", {"A": 0, "B": vertex}),
        lambda: Cell(router, "A", {"A": 0}).would_border("B", vertex),
    ]:
        with pytest.raises(IndexError, match="no vertex"):
            search()


@pytest.mark.parametrize("name", ["first_edge", "head", "travel_ms", "length_m"])
def test_a_damaged_map_gives_an_error_or_an_answer(kernel, name):
    graph, random, errors = random_graph(2), np.random.default_rng(0), 0
    for value in [None, -1, 0, 1, 35, 70, 2**30, 2**31 - 1] * 3:
        array = getattr(graph, name).copy()
        if value is None:
            array = array[:-1]
        else:
            array[random.integers(len(array), size=3)] = value
        try:
            view = view_from(region_of(replace(graph, **{name: array})), 0, [40])
            Cell(view.roads.router, "A", {"A": 0, "B": 40})
            best_move(view)
            assert view.roads.router.drive(0, 40)[0][-1] == 40
        except InputError as error:
            errors += "damaged" in str(error)
    assert errors >= 6

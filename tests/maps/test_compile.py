import networkx as nx
import numpy as np
import osmnx
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.maps.geometry import Box
from ambuswarm.maps.load import load_map
from ambuswarm.maps.snap import Snapper
from support.osm import (
    Extract,
    at,
    block,
    paired_times_s,
    random_town,
    seconds_between,
    timed_by_osmnx,
)
from support.towns import as_networkx


@pytest.fixture(scope="module", params=range(6))
def town(request, tmp_path_factory):
    return random_town(request.param).write(tmp_path_factory.mktemp("town"))


def test_travel_times_agree_with_osmnx(town):
    oracle = timed_by_osmnx(osmnx.graph_from_xml(town, simplify=False, retain_all=True))
    graph = load_map(town).graph
    ours, theirs = paired_times_s(graph, oracle)
    assert ours == pytest.approx(theirs, abs=0.02)
    largest = osmnx.truncate.largest_component(oracle, strongly=True)
    assert graph.length_m.sum() == pytest.approx(largest.size("length"), rel=1e-5)


def test_the_graph_is_simple_sorted_and_strongly_connected_with_short_edges(town):
    graph = load_map(town).graph
    pairs = list(zip(graph.tail.tolist(), graph.head.tolist(), strict=True))
    assert pairs == sorted(set(pairs))
    assert all(tail != head for tail, head in pairs)
    assert len(next(nx.strongly_connected_components(as_networkx(graph)))) == graph.vertex_count
    assert graph.length_m.max() <= 400


def test_each_edge_is_drawn_as_long_as_it_is(town):
    graph = load_map(town).graph
    for tail, head, length_m in zip(graph.tail, graph.head, graph.length_m, strict=True):
        points = np.array(graph.polyline([tail, head]))
        drawn_m = osmnx.distance.great_circle(*points[:-1].T, *points[1:].T).sum()
        assert drawn_m == pytest.approx(length_m, abs=1)


def test_a_point_snaps_to_its_nearest_vertex(town):
    graph = load_map(town).graph
    points = np.array([at(*point) for point in np.random.default_rng(0).uniform(-9, 30, (40, 2))])
    all_m = osmnx.distance.great_circle(points[:, :1], points[:, 1:], graph.lat, graph.lon)
    vertices, distances_m = Snapper(graph).snap(*points.T)
    assert vertices.tolist() == all_m.argmin(axis=1).tolist()
    assert distances_m == pytest.approx(all_m.min(axis=1), rel=1e-5)


@pytest.mark.parametrize(
    "tags", [{"junction": "circular"}, {"highway": "motorway"}, {"oneway": "yes"}]
)
def test_a_one_way_street_makes_the_return_longer(tmp_path, tags):
    town = Extract().road((0, 0), (0, 1), maxspeed="36", **tags)
    town.road((0, 1), (0, 3), maxspeed="36").road((0, 3), (0, -2), (0, 0), maxspeed="36")
    graph = load_map(town.write(tmp_path)).graph
    assert seconds_between(graph, (0, 0), (0, 1)) == pytest.approx(11.12, abs=0.01)
    assert seconds_between(graph, (0, 1), (0, 0)) == pytest.approx(9 * 11.12, abs=0.01)


def test_a_street_has_a_time_for_each_direction(tmp_path):
    limits = {"maxspeed:forward": "72", "maxspeed:backward": "36"}
    graph = load_map(Extract().road((0, 0), (0, 1), (0, 9), **limits).write(tmp_path)).graph
    assert seconds_between(graph, (0, 0), (0, 9)) == pytest.approx(50.04, abs=0.01)
    assert seconds_between(graph, (0, 9), (0, 0)) == pytest.approx(100.08, abs=0.01)


def test_islands_and_one_way_dead_ends_are_dropped_and_reported(tmp_path):
    town = block().road((50, 0), (50, 2)).road((0, 3), (0, 4), oneway="yes")
    compiled = load_map(town.write(tmp_path))
    assert compiled.report.unreachable_km == pytest.approx(0.334, abs=0.001)
    assert compiled.report.road_km == pytest.approx(1.122, abs=0.001)
    assert compiled.report.notes()[0].startswith("Dropped 0.3 km of road (22.9%) as unreachable")
    assert compiled.graph.lat.max() <= at(0, 3)[0]


def test_repeated_and_coincident_nodes_give_no_free_edges(tmp_path):
    town = Extract().road((0, 0), (0, 0), (0, 1)).road((0, 1), (0, 1 + 1e-9), highway="primary")
    graph = load_map(town.road((5, 5)).write(tmp_path)).graph
    assert (graph.vertex_count, graph.edge_count, graph.travel_ms.min()) == (3, 4, 1)


def test_a_street_across_the_180th_meridian_is_short():
    streets = nx.Graph([(0, 1)])
    streets.add_nodes_from([(0, {"x": 179.995, "y": 0}), (1, {"x": -179.995, "y": 0})])
    compiled = load_map(streets, box="179,-1,-179,1")
    assert compiled.report.road_km == pytest.approx(1.112, abs=0.001)
    assert Box.around(compiled.graph.lat, compiled.graph.lon) == (179.995, 0, -179.995, 0)


@pytest.mark.parametrize(
    ("town", "cause"),
    [
        (Extract(), "covers no streets"),
        (Extract().road((0, 0), (1, 0), highway="footway"), "all its ways are paths"),
        (Extract().road((0, 0), (1, 0), oneway="yes"), "all are one-way"),
    ],
)
def test_a_map_with_no_roads_says_why(tmp_path, town, cause):
    with pytest.raises(InputError, match=f"has no roads to drive on: .*{cause}"):
        load_map(town.write(tmp_path))


def test_too_much_road_is_refused():
    streets = nx.Graph([(0, 1, {"length": 3e9})])
    streets.add_nodes_from([(0, {"x": 0, "y": 0}), (1, {"x": 1, "y": 0})])
    with pytest.raises(InputError, match="over 2,000,000 km of road"):
        load_map(streets)

import gzip

import networkx as nx
import osmnx
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.graph import ROAD_CLASSES
from ambuswarm.maps import graphs
from ambuswarm.maps.load import load_map
from ambuswarm.maps.streets import OSM_CREDIT
from support.osm import at, paired_times_s, random_town, timed_by_osmnx


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return random_town(1).write(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="module")
def streets(town):
    # Joining streets of two classes would leave OSMnx to time them by either.
    graph = osmnx.graph_from_xml(town, simplify=False)
    return osmnx.simplify_graph(graph, edge_attrs_differ=["highway", "maxspeed"])


def saved(graph, folder):
    osmnx.save_graphml(graph, folder / "town.graphml")
    return folder / "town.graphml"


def street(kind=nx.MultiDiGraph, **values):
    """Two nodes 333.6 m apart, joined both ways."""
    graph = kind()
    graph.add_edges_from([(0, 1), (1, 0)], **values)
    for node in graph:
        graph.nodes[node]["y"], graph.nodes[node]["x"] = at(0, 3 * node)
    return graph


FORMS = {
    "graph": lambda graph, _: graph,
    "projected graph": lambda graph, _: osmnx.project_graph(graph),
    "undirected graph": lambda graph, _: osmnx.convert.to_undirected(graph),
    "graphml": saved,
    "projected graphml": lambda graph, folder: saved(osmnx.project_graph(graph), folder),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_travel_times_agree_with_osmnx(streets, tmp_path, form):
    compiled = load_map(form(streets, tmp_path))
    ours, theirs = paired_times_s(compiled.graph, timed_by_osmnx(streets.copy()))
    assert ours == pytest.approx(theirs, abs=0.02)
    assert compiled.credit == OSM_CREDIT


def test_an_export_gives_the_same_times_in_osmnx_and_when_read_back(town, tmp_path):
    compiled = load_map(town, speeds_kmh={"residential": 21})
    graphs.write_graphml(compiled, tmp_path / "out.graphml")
    exported = osmnx.load_graphml(tmp_path / "out.graphml")
    read_back = load_map(tmp_path / "out.graphml")
    for graph in (compiled.graph, read_back.graph):
        ours, theirs = paired_times_s(graph, exported)
        assert ours == pytest.approx(theirs, abs=0.02)
    assert read_back.report.road_km == pytest.approx(compiled.report.road_km, abs=0.002)
    assert read_back.credit == OSM_CREDIT


@pytest.mark.parametrize(
    ("values", "travel_s"),
    [
        ({}, 34.31),
        ({"highway": "primary", "oneway": "False", "lanes": "3.0"}, 24.02),
        ({"maxspeed": "36.0", "length": "3.0"}, 0.3),
        ({"maxspeed": "['30', '50']"}, 30.02),
        ({"maxspeed": ["30", "50"]}, 30.02),
        ({"maxspeed": float("nan"), "geometry": float("nan")}, 34.31),
        ({"highway": "['primary', 'residential']", "reversed": "[False, True]"}, 40.03),
        ({"maxspeed": "10", "speed_kph": "72.0"}, 16.68),
        ({"length": "300", "travel_time": "12.5"}, 12.5),
        ({"travel_time": 12.5}, 12.5),
    ],
)
def test_edge_values(tmp_path, values, travel_s):
    for source in (street(**values), saved(street(**values), tmp_path)):
        assert load_map(source).graph.travel_ms / 1000 == pytest.approx([travel_s] * 2, abs=0.01)


def test_a_plain_networkx_graph_is_two_way_and_credits_nobody():
    compiled = load_map(street(nx.Graph))
    assert [ROAD_CLASSES[index] for index in compiled.graph.road_class] == ["unclassified"] * 2
    assert compiled.credit == ""


def test_an_edge_that_is_partly_steps_is_closed():
    with pytest.raises(InputError, match="all its ways are paths"):
        load_map(street(highway=["residential", "steps"]))


def test_compressed_graphml(tmp_path):
    packed = tmp_path / "town.graphml.gz"
    packed.write_bytes(gzip.compress(saved(street(), tmp_path).read_bytes()))
    assert load_map(packed).report.road_km == 0.334


def in_metres(**attributes):
    graph = street()
    graph.nodes[0].update(x=500_000, y=5_200_000)
    graph.graph.update(attributes)
    return graph


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (nx.MultiDiGraph(), "has no roads"),
        (nx.path_graph(2), "node 0 has no position"),
        (in_metres(), "if they are metres, set the graph's crs"),
        (in_metres(crs="flat"), "unknown crs, 'flat'"),
        (street(geometry="LINESTRING (9 47,"), "is not a line"),
        ({"a": "b"}, "not dict"),
    ],
)
def test_bad_graphs(source, message):
    with pytest.raises(InputError, match=message):
        load_map(source)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[: len(text) // 2],
        lambda text: text.replace("graphdrawing.org/xmlns", "graphdrawing.org/xmlns/2.0"),
        lambda text: text.replace('attr.type="string"', 'attr.type="tensor"'),
        lambda text: text.replace('<data key="d0"', '<data key="d99"'),
    ],
)
def test_damaged_or_newer_graphml(tmp_path, spoil):
    path = saved(street(), tmp_path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(InputError, match="is truncated, damaged or of a newer format"):
        load_map(path)


def test_oversized_graphml_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ambuswarm.maps.graphml.LARGEST_GRAPHML_BYTES", 100)
    with pytest.raises(InputError, match="MiB of GraphML"):
        load_map(saved(street(name="oversized"), tmp_path))

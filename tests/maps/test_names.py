import numpy as np
import pytest
import shapely

from ambuswarm.core.errors import InputError
from ambuswarm.maps import SAMPLE_STREETS
from ambuswarm.maps.graphs import write_graphml
from ambuswarm.maps.load import load_map
from ambuswarm.maps.names import MapNames, NamedPoint, encode_names
from ambuswarm.maps.store import open_map, save_map
from support.osm import Extract, at, random_town, vertex_at


@pytest.fixture
def town(tmp_path):
    town = Extract().road((-1, 0), (0, 0), (2, 0), name="Érable Street", ref="B 7;E 5")
    town.road((2, 0), (2.5, 0), name="Mill Bridge").road((2.5, 0), (3, 0), name="Érable Street")
    town.road((0, 0), (0, 2), name="High, Street\x9b").road((0, 2), (3, 0)).road((3, 0), (4, 0))
    town.node((1, 1), **{"addr:street": "Érable Street", "addr:housenumber": "12;120"})
    town.area(1, 2, amenity="school", name="Érable School")
    town.relations.append(
        ([town.area(2, 2)], {"type": "multipolygon", "leisure": "park", "name": "Green"})
    )
    town.node((2, 1), natural="tree", name="Old Oak")
    return load_map(town.write(tmp_path))


def test_an_edge_is_of_every_street_along_it(town):
    names, graph = town.names, town.graph
    bridge = names.edges_of("mill bridge")
    ends = {vertex_at(graph, 0, 0), vertex_at(graph, 3, 0)}
    assert (len(bridge), set(graph.tail[bridge])) == (2, ends)
    assert set(bridge) < set(names.edges_of("ERABLE  street")) == set(names.edges_of("E 5"))
    assert names.street_of(bridge[0]) == "Érable Street"
    assert names.street_of(graph.first_edge[vertex_at(graph, 4, 0)]) == ""
    assert names.describe(vertex_at(graph, -1, 0)) == "Érable Street & High, Street"
    with pytest.raises(InputError, match="Did you mean 'Mill Bridge'"):
        names.edges_of("Mil Brige")


def test_addresses_and_places_are_kept(town):
    assert town.names.addresses[0] == NamedPoint("Érable Street", "address", *at(1, 1), "12")
    assert {(place.name, place.kind) for place in town.names.places} == {
        ("Érable School", "school"),
        ("Green", "park"),
    }
    assert NamedPoint("Green", "park", *at(2.5, 2.5)) in town.names.places


@pytest.mark.parametrize("seed", range(3))
def test_names_leave_the_graph_alone_and_follow_the_ways(tmp_path, seed):
    town = random_town(seed)
    bare = load_map(town.write(tmp_path)).graph
    for number, (_, tags) in enumerate(town.ways):
        tags["name"] = f"Way {number}"
    compiled = load_map(town.write(tmp_path))
    assert compiled.graph.content_hash == bare.content_hash
    points = {number: at(*point) for point, number in town.nodes.items()}
    named = set()
    for street in compiled.names.streets:
        way = shapely.LineString([points[node] for node in town.ways[int(street[4:])][0]])
        graph, edges = compiled.graph, compiled.names.edges_of(street)
        ends = zip(graph.tail[edges].tolist(), graph.head[edges].tolist(), strict=True)
        lines = [shapely.LineString(graph.polyline(list(pair))).buffer(1e-5) for pair in ends]
        assert shapely.union_all(lines).covers(way)
        assert all(line.intersection(way).length > 2e-5 for line in lines)
        named |= set(compiled.names.edges_of(street).tolist())
    assert len(named) == bare.edge_count


def test_names_outlast_new_speeds_and_an_export(town, tmp_path):
    assert (
        load_map(town.path, speeds_kmh={"residential": 9}).names.addresses == town.names.addresses
    )
    write_graphml(town, tmp_path / "out.graphml")
    assert load_map(tmp_path / "out.graphml").names.streets == ("High, Street", "Érable Street")


def test_an_agent_never_reads_the_names(town, tmp_path):
    path = save_map(town, tmp_path / "town.ambumap").path
    whole = path.read_bytes()
    path.write_bytes(whole[: -len(town.encoded_names)] + bytes(len(town.encoded_names)))
    bare = open_map(path, with_names=False)
    assert np.array_equal(bare.graph.travel_ms, town.graph.travel_ms)
    assert bare.names.streets == ()
    with pytest.raises(InputError, match="damaged"):
        open_map(path)


@pytest.mark.parametrize("pairs", [[(0, 0)], [(0, 0), (999, 1)], [(1, 0), (0, 1)]])
def test_names_that_do_not_fit_the_graph_are_refused(town, pairs):
    with pytest.raises(InputError, match="names are damaged"):
        MapNames(town.graph, encode_names(["A", "B"], pairs, []))


def test_the_sample_city_has_its_street_names():
    assert len(load_map(SAMPLE_STREETS).names.edges_of("Avenida Costanera")) > 50

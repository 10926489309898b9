"""Roads that an ambulance cannot drive, whatever their class."""

import gzip
from pathlib import Path

import networkx as nx
import osmnx
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.maps.graphs import to_networkx
from ambuswarm.maps.load import load_map
from ambuswarm.maps.store import save_map
from ambuswarm.maps.tags import read_road, stops_ambulances
from ambuswarm.scenario.load import open_scenario
from support.osm import Extract, block, seconds_between
from support.tables import command, write

CASES = Path(__file__).parents[1] / "cases"


def tags(text):
    return dict(tag.replace("~", " ").split("=") for tag in text.split())


def both_ways_m(compiled):
    graph = to_networkx(compiled)
    at = {(values["y"], values["x"]): node for node, values in graph.nodes(data=True)}
    ends = at[50, 8], at[50, 8.004]
    return [nx.shortest_path_length(graph, *pair, weight="length") for pair in (ends, ends[::-1])]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("narrow-alley.osm", "1 road too low, narrow or weak"),
        ("concrete-block.osm", "1 barrier"),
        ("josm-deleted-way.osm", "1 road marked as deleted"),
    ],
)
def test_the_detour_is_taken(capsys, tmp_path, name, note):
    out = tmp_path / "out.ambumap"
    status, *said = command(capsys, "map", "build", CASES / name, "--out", out)
    assert (status, note in " ".join(said)) == (0, True)
    assert both_ways_m(load_map(out)) == pytest.approx([2510, 2510], abs=5)


@pytest.mark.parametrize(
    ("text", "forward", "backward"),
    [
        *(
            (text, False, False)
            for text in [
                "maxheight=2.2",
                "maxheight=7'6\"",
                "maxheight:physical=2,4~m",
                "maxwidth=6'",
                "maxwidth=180~cm",
                "width=1.5",
                "maxlength=5",
                "maxweight=2.8",
                "maxweight=3~st",
                "maxheight=4;2",
                "maxweight=6,000~lbs",
                "smoothness=impassable",
                "impassable=yes",
                "access=military",
            ]
        ),
        *(
            (text, True, True)
            for text in [
                "maxheight=default",
                "maxheight=9'6\"",
                "maxheight=2.7",
                "width=2",
                "width=0",
                "width=narrow",
                "maxweight=3.5",
                "maxweight=7500~kg",
                "maxweight=5~st",
                "smoothness=bad",
            ]
        ),
        ("maxheight=2 emergency=yes", False, False),
        ("maxweight=2 emergency=yes", True, True),
        ("maxweight=2 emergency=yes bridge=yes", False, False),
        ("maxweight=2 maxweight:emergency=none", True, True),
        ("maxweight=2 maxweight:conditional=none~@~destination", True, True),
        ("motorcar:forward=no", False, True),
        ("access:backward=private", True, False),
        ("access=no motorcar:backward=yes", False, True),
        ("access:backward=no motorcar=yes", True, True),
        ("oneway:motorcar=yes", True, False),
        ("motor_vehicle:backward=no bus:backward=yes", True, True),
        ("oneway=yes oneway:bus=no", True, True),
        ("oneway=-1 oneway:psv=no", True, True),
        ("oneway=yes busway:left=opposite_lane", True, True),
        ("oneway=yes lanes:bus:backward=1", True, True),
        ("oneway=yes emergency:backward=yes", True, True),
        ("oneway=yes bus=yes busway=lane", True, False),
        ("oneway=yes cycleway=opposite_lane", True, False),
        ("oneway=yes oneway:bus=no oneway:emergency=yes", True, False),
    ],
)
def test_ways(text, forward, backward):
    road = read_road({"highway": "residential"} | tags(text))
    assert (road[1:3] if road else (False, False)) == (forward, backward)


@pytest.mark.parametrize(
    ("text", "stops"),
    [
        *((f"barrier={kind}", True) for kind in ("bollard", "block", "cycle_barrier")),
        *((f"barrier={kind}", False) for kind in ("gate", "lift_gate", "toll_booth", "kerb")),
        ("barrier=bollard bollard=rising", False),
        ("barrier=bollard bollard=removable emergency=no", True),
        ("barrier=bollard emergency=yes", False),
        ("barrier=bollard motor_vehicle=no", True),
        ("barrier=bollard motor_vehicle=private", False),
        ("barrier=gate access=private", False),
        ("barrier=gate locked=yes", True),
        ("barrier=gate locked=yes access=no emergency=yes", False),
        ("barrier=height_restrictor maxheight=2.1", True),
    ],
)
def test_barriers(text, stops):
    assert stops_ambulances(tags(text)) is stops


def test_a_barrier_on_a_junction_cuts_only_the_least_road(tmp_path):
    town = Extract().road((0, 0), (1, 0), (2, 0), highway="primary")
    town.road((1, 0), (1, 1), (2, 1), (2, 0)).node((1, 0), barrier="bollard")
    graph = load_map(town.write(tmp_path)).graph
    assert seconds_between(graph, (0, 0), (2, 0)) == pytest.approx(152 / 50 * 3.6, abs=0.1)
    assert graph.edge_count == 2 * (graph.vertex_count - 1)  # the ring is broken


def test_deleted_sites_and_barriers_are_gone_in_a_packed_file_too(tmp_path):
    town = block()
    town.node((3, 0), barrier="block")
    town.node((1, 1), amenity="hospital", name="Gone")
    text = town.xml().replace('<node id="5"', "<node action='delete' id=\"5\"")
    compiled = load_map(write(tmp_path / "a.osm.gz", gzip.compress(text.encode())))
    assert (compiled.hospitals, compiled.report.barriers) == ((), 1)


def test_the_scenario_sets_the_vehicle(capsys, tmp_path):
    flags = ["--units", 1, "--timezone", "UTC", "--out", tmp_path, "--vehicle", "width_m=1.4"]
    assert command(capsys, "init", CASES / "narrow-alley.osm", *flags)[0] == 0
    compiled = open_scenario(tmp_path)[1]
    assert both_ways_m(compiled) == pytest.approx([286, 286], abs=1)
    path = save_map(compiled, tmp_path / "slim.ambumap").path
    assert load_map(path, vehicle={"width_m": 1.4}).vehicle["width_m"] == 1.4
    with pytest.raises(InputError, match="compiled for another vehicle"):
        load_map(path, vehicle={"width_m": 2.4})
    with pytest.raises(InputError, match="Did you mean 'height_m'"):
        load_map(path, vehicle={"height": 3})


def test_a_graph_says_whether_it_kept_the_access_tags(tmp_path, monkeypatch):
    town = block().road((0, 0), (3, 3), **{"motor_vehicle:backward": "no", "maxheight": "4"})
    path = town.road((3, 0), (0, 3), maxheight="2").write(tmp_path)
    osmnx.save_graphml(osmnx.graph_from_xml(path), tmp_path / "bare.graphml")
    assert "OSMnx drops by default" in load_map(tmp_path / "bare.graphml").report.notes()[0]
    kept = [*osmnx.settings.useful_tags_way, "maxheight", "motor_vehicle:backward"]
    monkeypatch.setattr(osmnx.settings, "useful_tags_way", kept)
    osmnx.save_graphml(osmnx.graph_from_xml(path, simplify=False), tmp_path / "full.graphml")
    full = load_map(tmp_path / "full.graphml")
    assert full.report.assumptions == ()
    assert full.graph.length_m.sum() == pytest.approx(load_map(path).graph.length_m.sum(), abs=0.1)


def test_init_leaves_out_a_helicopter_base_and_names_it(capsys, tmp_path):
    town = block()
    town.node((0, 1), emergency="ambulance_station", name="Helios Wache")
    town.node((0, 1.2), emergency="ambulance_station", name="AP3 Luftrettung")
    town.node((3, 3), emergency="ambulance_station", name="Base 2", aeroway="helipad")
    flags = ["--units", 1, "--timezone", "UTC", "--out", tmp_path / "out"]
    _, *said = command(capsys, "init", town.write(tmp_path), *flags)
    assert "helicopter bases: AP3 Luftrettung; Base 2." in " ".join(said)
    rows = (tmp_path / "out/stations.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows[1:]] == ["Helios Wache"]

"""Road maps as agencies, converters and Overpass export them.

Each has a street of 341 m and a detour of 2,565 m, so the route shows how the street was read.
"""

import csv
import io
import json
from pathlib import Path

import geopandas
import networkx as nx
import osmium
import pytest
import shapely

from ambuswarm.core.errors import InputError
from ambuswarm.maps import osm_exports
from ambuswarm.maps.graphs import to_networkx
from ambuswarm.maps.load import load_map
from ambuswarm.maps.osm_columns import unpacked
from ambuswarm.scenario.load import open_scenario
from support.osm import at, block, random_town
from support.tables import command, write

CASES = Path(__file__).parents[1] / "cases"
SHORT, LONG = 341, 2565
STREET = [(20, 40), (20.002, 40), (20.004, 40)]
LINES = [
    [(20, 40), (20, 40.01), (20.004, 40.01), (20.004, 40)],
    [(19.999, 40), (20, 40)],
    [(20.004, 40), (20.005, 40)],
    STREET,
]


def route_m(compiled, ends=(19.999, 20.005), beyond_m=170.4):
    """Along the street and back. Its own ends may be no vertices, but the dead ends beyond are."""
    graph = to_networkx(compiled)
    node = {(values["y"], values["x"]): node for node, values in graph.nodes(data=True)}
    pairs = [[node[40, lon] for lon in way] for way in (ends, ends[::-1])]
    return [round(nx.shortest_path_length(graph, *pair, "length") - beyond_m) for pair in pairs]


def notes(compiled):
    return " ".join(compiled.report.notes())


def frame(usual, street):
    return geopandas.GeoDataFrame(
        [usual] * 3 + [street], geometry=list(map(shapely.LineString, LINES)), crs=4326
    )


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Reads columns as if from a file, without the cost of a process for each."""

    def load(usual, street, **options):
        table = frame(usual, usual | street).fillna("")
        columns = {name: list(table[name]) for name in table if name != "geometry"}
        layer = unpacked(columns), table.geometry.to_numpy(), []
        monkeypatch.setattr("ambuswarm.maps.centrelines._read_layer", lambda *_: layer)
        return load_map(CASES / "stations.geojson", refresh=True, centrelines=options)

    monkeypatch.setenv("AMBUSWARM_CACHE", str(tmp_path))
    return load


@pytest.mark.parametrize(
    ("name", "right", "told"),
    [
        ("osm-lines-stream.geojson", [LONG, LONG], "1 with no highway"),
        ("export-roundabout.geojson", [SHORT, LONG], "OpenStreetMap's tags"),
        ("oneway-dir-code.geojson", [LONG, SHORT], "the oneway from 'ONEWAY_DIR_CODE'"),
        ("history-deleted-way.osm", [LONG, LONG], "latest versions were read. Left out 1 road"),
        ("overpass-out-geom.osm", [SHORT, SHORT], ""),
    ],
)
def test_the_cases(name, right, told):
    compiled = load_map(CASES / name)
    assert route_m(compiled, (20, 20.004), 0) == right
    assert told in notes(compiled)


@pytest.mark.parametrize(
    ("usual", "street", "told"),
    [
        ({"highway": "primary"}, {"highway": "", "railway": "rail"}, "no highway"),
        ({"highway": "primary"}, {"highway": "proposed"}, "highway 'proposed'"),
        ({"highway": "primary"}, {"highway": "raceway"}, "highway 'raceway'"),
        ({"osm_id": "7", "type": "tertiary"}, {"type": "platform"}, "type 'platform'"),
        ({"MTFCC": "S1400"}, {"MTFCC": "H3010"}, "MTFCC 'H3010'"),
        ({"LEGEND": "Collector"}, {"LEGEND": "Creek/Tributary"}, "LEGEND 'Creek/Tributary'"),
        ({"CLASS": "Local", "Status": "Built"}, {"Status": "PROPOSED"}, "Status 'PROPOSED'"),
        ({"STATUS": "Active", "FEAT_TYPE": "Road"}, {"FEAT_TYPE": "Railroad"}, "FEAT_TYPE 'Rail"),
        ({"name": "A"}, {"waterway": "ditch"}, "waterway 'ditch'"),
        ({"trafdir": "TW"}, {"trafdir": "NV"}, "trafdir 'NV'"),
    ],
)
def test_what_is_no_road_is_not_driven_and_is_named(read, usual, street, told):
    compiled = read(usual, street)
    assert route_m(compiled) == [LONG, LONG]
    assert f"not roads to drive on: 1 with {told}" in notes(compiled)


@pytest.mark.parametrize(
    ("usual", "street", "right"),
    [
        ({"highway": "primary"}, {"railway": "tram"}, [SHORT, SHORT]),
        ({"NAME": "Oak", "ST_TYPE": "Road"}, {"NAME": "River", "ST_TYPE": "Trail"}, [SHORT, SHORT]),
        ({"CLASS": "Local", "BIKE_STATUS": ""}, {"BIKE_STATUS": "Proposed"}, [SHORT, SHORT]),
        ({"CLASS": "Local", "ONEWAY": ""}, {"CLASS": "Freeway"}, [SHORT, SHORT]),
        ({"ONE_WAY_FLAG": "0.0"}, {"ONE_WAY_FLAG": "1.0"}, [SHORT, LONG]),
        ({"ONEWAY": "N", "ONEWAY_DIR": ""}, {"ONEWAY": "Y", "ONEWAY_DIR": "TF"}, [LONG, SHORT]),
        ({"RICHTING": "B"}, {"RICHTING": "tf"}, [LONG, SHORT]),
        ({"TRAFFICDIR": "Both directions"}, {"TRAFFICDIR": "Opposite direction"}, [LONG, SHORT]),
        ({"ONEWAY_BIKE": "B"}, {"ONEWAY_BIKE": "TF"}, [SHORT, SHORT]),
        (
            {"osm_id": "1", "fclass": "unknown", "oneway": "B", "bridge": "F", "maxspeed": "0"},
            {"fclass": "primary", "oneway": "T"},
            [LONG, SHORT],
        ),
    ],
)
def test_directions_and_streets_that_stay(read, usual, street, right):
    assert route_m(read(usual, street)) == right


def test_points_of_the_compass_are_not_taken_for_no_and_with(read):
    with pytest.raises(InputError, match="in 'ONEWAY' whose meaning is not certain: 'E', 'W'"):
        read({"ONEWAY": "W"}, {"ONEWAY": "E"})


def test_unused_columns_are_named(read):
    usual = {"CLASS": "Local", "FLOW": "0", "RW_TYPE": "1", "X9": "", "PRE_DIR": "N", "ZIP": "1"}
    said = notes(read(usual, {"FLOW": "2", "RW_TYPE": "14", "X9": "Planned", "CLASS": ""}))
    assert "'FLOW' is unused, but looks like a direction ('0', '2')" in said
    assert "'RW_TYPE' is unused, but looks like a kind of road ('1', '14')" in said
    assert "'X9' is unused, but looks like a kind of road ('Planned')" in said
    assert said.count("is unused") == 3
    assert "count as unclassified: '' (1 line)" in said


def test_the_user_has_the_last_word_on_a_status(read):
    columns = {"STATUS": "Open", "TYPE": "Road"}, {"STATUS": "Paper", "TYPE": "Canal"}
    opened = {"paper": "open", "Canal": "open"}
    assert route_m(read(*columns, status_values=opened)) == [SHORT, SHORT]
    assert route_m(read(*columns, status_column="none")) == [SHORT, SHORT]


def test_init_keeps_a_status(capsys, tmp_path):
    frame({"S": 2}, {"S": 9}).to_file(path := tmp_path / "r.gpkg")
    flags = ["--status-column", "S", "--status-value", "9=closed", "--units", 1]
    status, *said = command(capsys, "init", path, *flags, "--out", tmp_path / "out")
    assert (status, "values of 'S' count as open roads: '2'" in " ".join(said)) == (0, True)
    assert route_m(open_scenario(tmp_path / "out")[1]) == [LONG, LONG]


def osm_xml(usual, street):
    ids = {point: n for n, point in enumerate(dict.fromkeys(p for ln in LINES for p in ln), 1)}
    text = "".join(f'<node id="{n}" lon="{x}" lat="{y}"/>' for (x, y), n in ids.items())
    for number, (line, tags) in enumerate(zip(LINES, [usual] * 3 + [street], strict=True), 1):
        text += f'<way id="{number}">' + "".join(f'<nd ref="{ids[point]}"/>' for point in line)
        text += "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()) + "</way>"
    return f'<osm version="0.6">{text}</osm>'


SPELLINGS = [
    lambda tags: tags,
    lambda tags: {key.replace(":", "_").upper(): value for key, value in tags.items()},
    lambda tags: {"other_tags": ",".join(f'"{k}"=>"{v}"' for k, v in tags.items())},
    lambda tags: {"tags": json.dumps(tags)},
    lambda tags: {"tags": str(list(tags.items()))},
]


@pytest.mark.parametrize(
    "tags",
    [
        {"junction": "circular"},
        {"junction": "roundabout", "oneway": "no"},
        {"highway": "motorway"},
        {"oneway": "reversible"},
        {"oneway": "yes;no"},
        {"oneway": "-1", "oneway:bus": "no"},
        {"access": "private"},
        {"highway": "service", "service": "driveway"},
        {"highway": "footway", "emergency": "yes"},
        {"maxheight": "2.1"},
        {"maxspeed": "25", "maxspeed:backward": "35 mph", "name": "Rue d'Ève"},
    ],
    ids=str,
)
def test_tags_mean_the_same_in_every_format(read, tmp_path, tags):
    usual = {"highway": "residential"}
    right = load_map(write(tmp_path / "a.osm", osm_xml(usual, usual | tags)))
    for spelt in SPELLINGS:
        ours = read(spelt(usual), spelt(usual | tags))
        assert (route_m(ours), ours.names.streets) == (route_m(right), right.names.streets)
        assert ours.graph.travel_ms.sum() == pytest.approx(right.graph.travel_ms.sum(), abs=20)


def test_a_shapefile_cuts_the_keys_of_tags_short(tmp_path):
    street = {"highway": "primary", "motor_vehi": "no"}
    frame({"highway": "primary"}, street).to_file(path := tmp_path / "r.shp")
    assert route_m(load_map(path)) == [LONG, LONG]


def test_an_export_keeps_its_barriers_and_hospitals(tmp_path):
    table = frame({"highway": "primary"}, {"highway": "primary"})
    shapes = [*table.geometry, shapely.Point(STREET[1]), shapely.box(20, 40.001, 20.002, 40.003)]
    rows = [{"highway": "primary"}] * 4 + [{"barrier": "block"}, {"amenity": "hospital"}]
    geopandas.GeoDataFrame(rows, geometry=shapes, crs=4326).to_file(path := tmp_path / "r.geojson")
    compiled = load_map(path)
    assert route_m(compiled) == [LONG, LONG]
    assert [(site.lat, site.lon) for site in compiled.hospitals] == [(40.002, 20.001)]


def test_a_graphs_railways_are_not_driven():
    graph = nx.Graph()
    for line, tags in zip(LINES, [{"highway": "primary"}] * 3 + [{}], strict=True):
        graph.add_nodes_from((point, {"x": point[0], "y": point[1]}) for point in line)
        nx.add_path(graph, line, osmid=1, **tags)
    compiled = load_map(graph)
    assert route_m(compiled) == [LONG, LONG]
    assert "2 edges with no highway tag" in notes(compiled)


def test_proposed_roads_of_an_extract_are_counted(tmp_path):
    text = osm_xml({"highway": "primary"}, {"highway": "proposed"})
    assert "1 road proposed or under" in notes(load_map(write(tmp_path / "a.osm", text)))


def test_esri_json_in_web_mercator(tmp_path):
    table = frame({"ONEWAY": "B"}, {"ONEWAY": "TF"}).to_crs(3857)
    answer = {
        "geometryType": "esriGeometryPolyline",
        "spatialReference": {"wkid": 102100, "latestWkid": 3857},
        "fields": [{"name": "ONEWAY", "type": "esriFieldTypeString"}],
        "features": [
            {"attributes": {"ONEWAY": way}, "geometry": {"paths": [list(line.coords)]}}
            for way, line in zip(table.ONEWAY, table.geometry, strict=True)
        ],
        "exceededTransferLimit": True,
    }
    compiled = load_map(write(tmp_path / "query", json.dumps(answer)))
    assert route_m(compiled) == [LONG, SHORT]
    assert "It is incomplete" in notes(compiled)


def wkt_csv(delimiter=",", crs=4326, start=""):
    table, text = frame({}, {}).to_crs(crs), io.StringIO()
    rows = zip(["Allée"] * 4, table.geometry, ["B", "B", "B", "FT"], strict=True)
    csv.writer(text, delimiter=delimiter).writerows(
        [("name", "the_geom", "oneway"), *((a, start + line.wkt, b) for a, line, b in rows)]
    )
    return text.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        ("Streets;;\nSaved;today;\n\n" + wkt_csv(";")).encode("cp1252"),
        wkt_csv("\t", 32634, "SRID=32634;").encode("utf-16"),
    ],
    ids=["title", "projected"],
)
def test_wkt_in_csv(tmp_path, content):
    compiled = load_map(write(tmp_path / "r.csv", content))
    assert (route_m(compiled), compiled.names.streets) == ([SHORT, LONG], ("Allée",))


def test_wkt_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 5, has a shape that is cut short"):
        load_map(write(tmp_path / "r.csv", wkt_csv()[:-12]))


@pytest.mark.parametrize("is_multi", [False, True])
def test_geoparquet_with_native_geometry(tmp_path, is_multi):
    table = frame({"oneway": "no"}, {"oneway": "yes"})
    if is_multi:
        table.geometry = [shapely.MultiLineString([line]) for line in table.geometry]
    table.to_crs(32634).to_parquet(path := tmp_path / "r.parquet", geometry_encoding="geoarrow")
    assert route_m(load_map(path)) == [SHORT, LONG]


def as_pbf(path, options):
    with osmium.SimpleWriter(osmium.io.File(out := f"{path}.pbf", options)) as writer:
        osmium.apply(path, writer)
    return out


def test_only_the_latest_versions_of_a_history_count(tmp_path):
    """Nothing was deleted: a node moved, and a street was closed."""
    text = osm_xml({"highway": "primary"}, {"highway": "primary", "access": "no"})
    text = text.replace(" id=", ' version="3" id=').replace(
        "</osm>",
        '<node id="2" version="2" lat="40.001" lon="20"/><way id="4" version="1"><nd ref="1"/>'
        '<nd ref="4"/><tag k="highway" v="primary"/></way></osm>',
    )
    for path in (xml := write(tmp_path / "a.osm", text), as_pbf(xml, "osh.pbf")):
        compiled = load_map(path)
        assert (route_m(compiled), "history file" in notes(compiled)) == ([LONG, LONG], True)


def out_geom(town, *, with_ids):
    """Overpass's JSON, in which ways and relations hold their own positions."""
    places = {n: dict(zip(("lat", "lon"), at(*p), strict=True)) for p, n in town.nodes.items()}
    shapes = [[places[node] for node in nodes] for nodes, _ in town.ways]
    elements = [each for each in town.elements() if each["tags"]]
    for each in elements:
        if each["type"] == "way":
            each["geometry"] = shapes[each["id"] - 1]
            each["nodes"] = each["nodes"] if with_ids else None
        for member in each.get("members", []):
            member["geometry"] = shapes[member["ref"] - 1]
    return json.dumps({"version": 0.6, "osm3s": {"copyright": "ODbL"}, "elements": elements})


@pytest.mark.parametrize("with_ids", [True, False])
def test_overpass_json_gives_the_map_of_an_extract(tmp_path, with_ids):
    town = random_town(2)
    town.relations.append(([town.area(0.5, 0.5)], {"amenity": "hospital", "name": "A, b=c@%"}))
    ours = load_map(write(tmp_path / "a.json", out_geom(town, with_ids=with_ids)))
    right = load_map(town.write(tmp_path))
    assert (ours.report, ours.hospitals) == (right.report, right.hospitals)
    assert ours.hospitals[0].name == "A, b=c@%"
    assert sorted(ours.graph.travel_ms) == pytest.approx(sorted(right.graph.travel_ms), abs=1)


def test_overpass_xml_with_relations_centres_and_repeats(tmp_path):
    extra = """<relation id="1"><bounds minlat="40"/><member type="way" ref="77" role="outer">
    <nd lat="40.002" lon="20"/><nd lat="40.004" lon="20.002"/></member>
    <tag k="amenity" v="hospital"/></relation>
    <way id="78"><center lat="40.008" lon="20.001"/><nd ref="90"/>
    <tag k="emergency" v="ambulance_station"/></way><way id="30"><nd ref="1"/><nd ref="2"/></way>"""
    text = (CASES / "overpass-out-geom.osm").read_text().replace("</osm>", f"{extra}</osm>")
    compiled = load_map(write(tmp_path / "a.osm", text))
    sites = [(site.lat, site.lon) for site in compiled.hospitals + compiled.stations]
    assert (route_m(compiled), sites) == ([SHORT, SHORT], [(40.003, 20.001), (40.008, 20.001)])


def test_a_pbf_with_locations_on_ways(tmp_path):
    path = write(tmp_path / "a.osm", (CASES / "overpass-out-geom.osm").read_bytes())
    assert route_m(load_map(as_pbf(path, "pbf,locations_on_ways=true"))) == [SHORT, SHORT]


def test_half_an_answer_and_too_large_a_one_are_refused(tmp_path, monkeypatch):
    text = block().xml().replace("</osm>", "<remark>runtime error: timed out</remark></osm>")
    with pytest.raises(InputError, match=r"incomplete.*timed out"):
        load_map(write(tmp_path / "a.osm", text))
    monkeypatch.setattr(osm_exports, "MOST_OBJECTS", 3)
    with pytest.raises(InputError, match="over 3 objects"):
        load_map(tmp_path / "a.osm")


def test_a_hospital_is_placed_at_its_entrance_for_ambulances(tmp_path):
    town, door = block(), {"emergency": "emergency_ward_entrance"}
    town.area(0.5, 0.5, 2, amenity="hospital", name="General")
    town.node((0.5, 1), **door, emergency_ward_entrance="walk-in")
    town.node((2.6, 2), **door)
    town.node((0, 9), amenity="hospital", name="North")
    town.node((0, 13), **door)  # too far to be its own
    compiled = load_map(town.write(tmp_path))
    assert [(site.lat, site.lon) for site in compiled.hospitals] == [at(2.6, 2), at(0, 9)]
    assert "emergency entrance: General." in notes(compiled)

from pathlib import Path

import geopandas
import networkx as nx
import pytest
import shapely

from ambuswarm.core.errors import InputError
from ambuswarm.core.graph import ROAD_CLASSES
from ambuswarm.maps.graphs import to_networkx
from ambuswarm.maps.load import load_map
from ambuswarm.scenario.load import open_scenario
from support.osm import at, random_town
from support.tables import command

CASES = Path(__file__).parents[1] / "cases"
RING = [[(0, 0), (300, 0)], [(300, 0), (300, 300)], [(300, 300), (0, 300), (0, 0)]]


def roads(path, lines, *, crs=32632, corner=(500_000, 5_200_000), **columns):
    """Points are metres from `corner`."""
    shapes = geopandas.GeoSeries(map(shapely.LineString, lines)).translate(*corner)
    table = geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_file(path)
    return path


def test_a_zipped_shapefile_is_a_map(capsys, tmp_path):
    out = tmp_path / "out.ambumap"
    assert command(capsys, "map", "build", CASES / "roads-shapefile.zip", "--out", out)[0] == 0
    compiled = load_map(out)
    graph = to_networkx(compiled)
    node = {(values["y"], values["x"]): node for node, values in graph.nodes(data=True)}
    assert round(nx.shortest_path_length(graph, node[50, 8], node[50, 8.004], "length")) == 286
    assert round(compiled.report.road_km, 1) == 2.9
    assert compiled.names.streets == ("High Loop", "Low St")


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".parquet"])
def test_centrelines_give_the_map_that_the_same_ways_give(tmp_path, suffix):
    town = random_town(1)
    points = {number: at(*point)[::-1] for point, number in town.nodes.items()}
    for _, tags in town.ways:
        tags["oneway"] = "yes" if tags.pop("junction", "") else tags.get("oneway", "no")
    columns = {k: [tags.get(k) for _, tags in town.ways] for k in ("highway", "oneway", "maxspeed")}
    lines = [[points[node] for node in nodes] for nodes, _ in town.ways]
    ours = load_map(roads(tmp_path / f"r{suffix}", lines, crs=4326, corner=(0, 0), **columns)).graph
    theirs = load_map(town.write(tmp_path)).graph
    assert sorted(ours.travel_ms) == pytest.approx(sorted(theirs.travel_ms), abs=1)


def test_no_feature_is_lost_in_silence(tmp_path):
    path = roads(tmp_path / "r.geojson", [*RING, []])
    assert "no line: number 4." in " ".join(load_map(path).report.notes())
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match='feature 1 should be "Feature"'):
        load_map(path)


def test_near_misses_meet_and_bridges_do_not(tmp_path):
    lines = [
        *RING,
        [(100, 0.6), (100, 50)],  # stops short of the middle of a segment
        [(300.4, 300.4), (400, 300)],  # and of a corner
        [(200, -50), (200, 50)],  # crosses
        [(300, 0), (300, -70)],  # ends above a corner
    ]
    path = roads(tmp_path / "r.gpkg", lines, F_ZLEV=[0] * 6 + [1], T_ZLEV=[0] * 7)
    report = load_map(path).report
    assert (report.road_km, report.unreachable_km) == pytest.approx((1.35, 0.17), abs=0.005)


def test_init_keeps_the_columns_and_codes_that_it_was_told(capsys, tmp_path):
    columns = {"K": [1, 2, 2], "V": [40, 0, 0], "D": ["x", "", ""], "N": ["Ünter", "", ""]}
    path = roads(tmp_path / "r.shp", RING, **columns)
    path.with_suffix(".prj").unlink()
    flags = """--class-column K --class-value 1=trunk --speed-column V --speed-unit mph
    --oneway-column D --oneway-value x=backward --name-column N --crs map:EPSG:32632 --units 1"""
    status, *said = command(capsys, "init", path, *flags.split(), "--out", tmp_path / "out")
    assert (status, "count as unclassified: '2'" in " ".join(said)) == (0, True)
    compiled = open_scenario(tmp_path / "out")[1]
    (edge,), graph = compiled.names.edges_of("unter"), compiled.graph
    assert ROAD_CLASSES[graph.road_class[edge]] == "trunk"
    assert compiled.posted_kmh[edge] == pytest.approx(64.37, abs=0.01)
    assert graph.lon[graph.tail[edge]] > graph.lon[graph.head[edge]]


def test_speeds_in_seattle_are_in_miles_and_a_trail_is_no_road(tmp_path):
    columns = {"SPEEDLIMIT": [25, 30, 25], "ROAD_CLASS": ["Local", "Minor Arterial", "Trail"]}
    compiled = load_map(
        roads(tmp_path / "r.gpkg", RING, crs=32610, corner=(550e3, 5272e3), **columns)
    )
    assert set(compiled.posted_kmh.round().tolist()) == {40, 48}
    assert compiled.report.road_km == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize("codes", [["T", "F", "F"], ["FT", "N", ""], ["1", "2", "0"]])
def test_one_way_codes_in_doubt_are_refused(tmp_path, codes):
    with pytest.raises(InputError, match=r"not certain.*--oneway-value"):
        load_map(roads(tmp_path / "r.parquet", RING, ONEWAY=codes))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("stations.geojson", {}, "holds no lines"),
        ("roads-shapefile.zip", {"name_column": "FULNAME"}, "Did you mean 'FULLNAME'"),
        ("roads-shapefile.zip", {"class_values": {"S1200": "primry"}}, "Did you mean 'primary'"),
        ("grid.osm", {"name_column": "name"}, "name_column does not apply"),
    ],
)
def test_mistakes(name, options, message):
    with pytest.raises(InputError, match=message):
        load_map(CASES / name, centrelines=options)

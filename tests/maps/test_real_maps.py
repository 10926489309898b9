import osmium
import osmnx
import pyogrio
import pytest

from ambuswarm.maps.load import load_map
from ambuswarm.maps.osm import read_osm
from support.osm import paired_times_s, timed_by_osmnx

pytestmark = pytest.mark.realdata


def test_porto_is_read_whole(real_data):
    compiled = load_map(real_data / "maps/porto.osm.pbf")
    assert 55_000 < compiled.graph.vertex_count < 62_000  # its junctions, and cuts in long roads
    assert compiled.report.unreachable_km < 0.02 * compiled.report.road_km


def test_malta_keeps_the_main_island_and_one_entry_per_hospital(real_data):
    path = real_data / "maps/malta.osm.pbf"
    malta, gozo = load_map(path), load_map(path, box="14.1,36.0,14.36,36.1")
    assert malta.graph.lat.max() < 36 < gozo.graph.lat.min()
    assert gozo.report.road_km < malta.report.unreachable_km < 1.2 * gozo.report.road_km
    assert malta.report.unreachable_sites == tuple(site.name for site in gozo.hospitals)
    assert (len(malta.hospitals), len(gozo.hospitals)) == (15, 2)  # from 24 features
    assert sum("Mater Dei" in site.name for site in malta.hospitals) == 1


def test_liechtenstein_has_one_hospital_and_one_station_on_the_ground(real_data):
    compiled = load_map(real_data / "maps/liechtenstein.osm.pbf")
    assert [site.name for site in compiled.hospitals] == ["Liechtensteinisches Landesspital"]
    assert (len(compiled.stations), len(compiled.report.air_bases)) == (1, 1)


def test_campo_grande_is_clipped(real_data):
    streets = read_osm(real_data / "maps/campo-grande.osm.gz", "osm.gz")
    # Streets name 1,168 absent nodes, and service roads three more.
    assert streets.report.absent_nodes == 1168 + 3


def test_antakya_agrees_with_osmnx(real_data):
    path = real_data / "maps/antakya.graphml"
    oracle = osmnx.load_graphml(path)
    closed = [e for *e, access in oracle.edges(keys=True, data="access") if access == "no"]
    oracle.remove_edges_from(closed)
    for *_, values in oracle.edges(data=True):
        if isinstance(values["highway"], list):  # OSMnx takes either class, and we the lower
            values["highway"] = "residential"
    ours, theirs = paired_times_s(load_map(path).graph, timed_by_osmnx(oracle))
    assert ours == pytest.approx(theirs, abs=0.05)


def test_downtown_san_francisco_agrees_with_osmnx(real_data, tmp_path):
    city, path = real_data / "cities/san-francisco/san-francisco.osm.gz", tmp_path / "downtown.osm"
    with osmium.BackReferenceWriter(path, city) as writer:
        for way in osmium.FileProcessor(city).with_locations():
            if way.is_way() and way.nodes[0].lat > 37.77 and way.nodes[0].lon > -122.42:
                writer.add(way)
    oracle = timed_by_osmnx(osmnx.graph_from_xml(path, simplify=False, retain_all=True))
    ours, theirs = paired_times_s(load_map(path).graph, oracle)
    assert ours == pytest.approx(theirs, abs=0.05)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_extract_converted_by_gdal_gives_the_same_roads(real_data, tmp_path):
    """GDAL's layer of lines has every stream, railway and path, and packs most tags in one cell."""
    source = real_data / "maps/liechtenstein.osm.pbf"
    pyogrio.read_dataframe(source, layer="lines").to_file(tmp_path / "lines.gpkg")
    ours, right = load_map(tmp_path / "lines.gpkg"), load_map(source)
    assert ours.report.road_km == pytest.approx(right.report.road_km, rel=0.01)
    assert ours.graph.travel_ms.sum() == pytest.approx(right.graph.travel_ms.sum(), rel=0.01)

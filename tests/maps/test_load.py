import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.maps.load import is_download, load_map
from ambuswarm.maps.store import open_map, save_map
from support.osm import Extract, block, seconds_between


@pytest.fixture
def avenue(tmp_path):
    """1,000.8 m of link road with no limit, and as much again at a posted 90 km/h."""
    town = Extract().road((0, 0), (0, 9), highway="primary_link")
    return town.road((0, 9), (0, 18), highway="primary", maxspeed="90").write(tmp_path)


@pytest.mark.parametrize(
    ("options", "travel_s"),
    [
        ({}, 72 + 40),
        ({"speeds_kmh": {"primary": 36}}, 100 + 40),
        ({"use_maxspeed": False}, 72 + 72),
        ({"speeds_kmh": {"primary": 36}, "use_maxspeed": False}, 100 + 100),
    ],
)
def test_speeds_apply_to_a_source_and_to_its_compiled_map(avenue, tmp_path, options, travel_s):
    for source in (avenue, save_map(load_map(avenue), tmp_path / "a.ambumap").path):
        graph = load_map(source, **options).graph
        assert seconds_between(graph, (0, 0), (0, 18)) == pytest.approx(travel_s, rel=0.001)


def test_a_compiled_map_keeps_the_speeds_it_was_built_with(avenue, tmp_path):
    built = load_map(avenue, speeds_kmh={"primary": 36}, use_maxspeed=False)
    path = save_map(built, tmp_path / "a.ambumap").path
    assert load_map(path, speeds_kmh={"trunk": 9}).graph.content_hash == built.graph.content_hash


def test_the_cache_is_kept_elsewhere_and_follows_the_content(avenue):
    first = load_map(avenue)
    written = first.path.stat().st_ino
    assert load_map(avenue.name, folder=avenue.parent).path.stat().st_ino == written
    assert list(avenue.parent.iterdir()) == [avenue]
    block().write(avenue.parent)
    assert load_map(avenue).graph.content_hash != first.graph.content_hash


def test_a_damaged_cache_entry_is_made_again(avenue):
    entry = load_map(avenue).path
    entry.unlink()
    entry.write_bytes(b"AMBUMAP\n")
    assert load_map(avenue).report.road_km == open_map(entry).report.road_km == 2.002


def test_a_cache_that_cannot_be_written_still_gives_a_file(avenue, monkeypatch):
    monkeypatch.setenv("AMBUSWARM_CACHE", str(avenue))
    assert open_map(load_map(avenue).path).report.road_km == 2.002


@pytest.mark.parametrize(
    "source", ["Vaduz", "St. Gallen", "Biel/Bienne, Bern", "-8.7,41.1,-8.5,41.2"]
)
def test_places_and_boxes_are_downloads(source):
    assert is_download(source)


@pytest.mark.parametrize("name", ["porto.osm.pbf", "Porto.PBF", "data/porto"])
def test_a_mistyped_file_name_is_not_sent_to_a_geocoder(tmp_path, name):
    assert not is_download(name, folder=tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        load_map(name, folder=tmp_path)

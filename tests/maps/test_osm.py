import bz2
import gzip
import re
from dataclasses import replace

import osmium
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.maps.load import load_map
from support.osm import Extract, at, block, random_town


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return random_town(0).write(tmp_path_factory.mktemp("town"))


def as_pbf(path):
    copy = path.with_suffix(".osm.pbf")
    with osmium.SimpleWriter(copy, overwrite=True) as writer:
        osmium.apply(path, writer)
    return copy.read_bytes()


def load_bytes(folder, content):
    """Under a name that says nothing, since the format is told from the content."""
    (folder / "download").write_bytes(content)
    return load_map(folder / "download")


ENCODINGS = {
    "xml": lambda path: path.read_bytes(),
    "gz": lambda path: gzip.compress(path.read_bytes()),
    "bz2": lambda path: bz2.compress(path.read_bytes()),
    "pbf": as_pbf,
    "bom": lambda path: path.read_text().encode("utf-8-sig"),
    "utf-16": lambda path: path.read_text().encode("utf-16"),
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_every_encoding_gives_the_same_graph(town, tmp_path, encode):
    compiled = load_bytes(tmp_path, encode(town))
    assert compiled.graph.content_hash == load_map(town).graph.content_hash


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_a_truncated_file_is_refused(town, tmp_path, encode):
    whole = encode(town)
    for size in (len(whole) // 3, len(whole) * 9 // 10, len(whole) - 4):
        with pytest.raises(InputError, match="download is truncated"):
            load_bytes(tmp_path, whole[:size])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"id,lat,lon\n1,47,9\n", "is not a map"),
        (b"\x89PNG\r\n\x1a\n\0\0", "is not a map"),
        (b"PK\x03\x04", "a zip archive"),
        (b"<!DOCTYPE html><html>429 Too Many Requests</html>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "a Git LFS pointer"),
        (b'<osmChange version="0.6"/>', "is not a map"),
        (b'<osm version="0.7"/>', "newer format"),
        (b'<osm version="0.6"><node id="1" lat="north" lon="9"/></osm>', "damaged"),
        (gzip.compress(b"\0\0\0\x0d\n\tOSMHeader"), "Unpack it first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load_bytes(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_saved_again_in_another_encoding_names_the_cause(tmp_path, encoding):
    text = '<?xml version="1.0" encoding="UTF-8"?>' + block().road((0, 0), name="Église").xml()
    with pytest.raises(InputError, match="not in the encoding that it declares"):
        load_bytes(tmp_path, text.encode(encoding))


def test_a_pbf_that_needs_a_newer_reader_is_refused(town, tmp_path):
    with osmium.SimpleWriter(osmium.io.File(tmp_path / "a.pbf", "pbf,pbf_compression=none")) as out:
        osmium.apply(town, out)
    newer = (tmp_path / "a.pbf").read_bytes().replace(b"OsmSchema-V0.6", b"OsmSchema-V0.7")
    with pytest.raises(InputError, match="newer format"):
        load_bytes(tmp_path, newer)


def test_ways_may_come_before_their_nodes(town, tmp_path):
    compiled = load_bytes(tmp_path, random_town(0).xml(order=reversed).encode())
    assert compiled.report == load_map(town).report


def test_an_editors_new_and_deleted_ways(tmp_path):
    text = block().road((0, 0), (-9, 0)).xml().replace('<way id="2"', '<way id="2" visible="false"')
    text = re.sub(r'(id|ref)="', r'\1="-', text)
    without = load_map(block().write(tmp_path)).report
    assert load_bytes(tmp_path, text.encode()).report == replace(without, deleted_ways=1)


def test_a_clipped_way_is_cut_at_its_absent_nodes(tmp_path):
    town = Extract().road((0, -1), (0, 0), (0, 3), (0, 4), (0, 5), (0, 6))
    town.absent = {(0, -1), (0, 4)}
    report = load_map(town.write(tmp_path)).report
    assert (report.absent_nodes, report.road_km, report.unreachable_km) == (2, 0.334, 0.111)
    assert "2 absent nodes" in report.notes()[-1]


def test_ways_with_no_nodes_at_all(tmp_path):
    town = block()
    town.absent = set(town.nodes)
    with pytest.raises(InputError, match="Export it with its nodes"):
        load_map(town.write(tmp_path))


def test_an_unreadable_limit_is_counted_and_takes_the_class_speed(tmp_path):
    compiled = load_map(Extract().road((0, 0), (0, 3), maxspeed="fast").write(tmp_path))
    assert compiled.report.unread_speed_limits == 1
    assert compiled.graph.travel_ms.tolist() == [40_030, 40_030]


def test_a_box_keeps_only_the_roads_and_sites_inside_it(tmp_path):
    town = block().road((3, 3), (3, 4), (3, 50))
    town.node((1, 1), amenity="hospital", name="Inside")
    town.node((3, 40), amenity="hospital", name="Outside")
    (south, west), (north, east) = at(-1, -1), at(5, 5)
    compiled = load_map(town.write(tmp_path), box=(west, south, east, north))
    assert compiled.graph.lat.max() == at(3, 4)[0]
    assert [site.name for site in compiled.hospitals] == ["Inside"]


def test_a_box_with_latitude_first_names_the_order(town):
    with pytest.raises(InputError, match=r"\(west,south,east,north\), has no roads"):
        load_map(town, box="47,9,48,10")


@pytest.mark.parametrize("box", ["9,47", "10,47,9,48", "9,48,10,47", "9,47,10,91", "a,b,c,d"])
def test_a_malformed_box(town, box):
    with pytest.raises(InputError, match="is not a box"):
        load_map(town, box=box)

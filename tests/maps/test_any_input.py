"""Whatever a file holds, a reader gives a result or an `InputError`.

`READERS` also serves a fuzzer: `python tests/maps/test_any_input.py NAME -max_total_time=60`
runs one of them under atheris.
"""

import hashlib
import random
import re
import struct
import sys
import tempfile
import tomllib
from contextlib import suppress
from functools import cache
from inspect import isfunction
from pathlib import Path
from unittest import mock
from zoneinfo import ZoneInfo

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import Place
from ambuswarm.maps import centrelines
from ambuswarm.maps.centreline_columns import CentrelineOptions
from ambuswarm.maps.compile import compile_streets
from ambuswarm.maps.graphs import read_graphml
from ambuswarm.maps.layer_shapes import Unprojector
from ambuswarm.maps.load import load_map
from ambuswarm.maps.osm import read_osm
from ambuswarm.maps.osm_columns import unpacked
from ambuswarm.maps.store import MAGIC, open_map
from ambuswarm.maps.tags import BARRIER_KEYS, ROAD_KEYS, read_road, stops_ambulances
from ambuswarm.maps.wkt_table import read_wkt_table
from ambuswarm.scenario.inputs.fleet import read_fleet
from ambuswarm.scenario.inputs.read_responses import read_response_log
from ambuswarm.scenario.inputs.reading import reading_text, with_reading
from ambuswarm.scenario.settings.file import read_settings
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from ambuswarm.scenario.tables.table import TableOptions, open_table

TESTS = Path(__file__).parents[1]
KEYS = sorted({*ROAD_KEYS, *BARRIER_KEYS})
GRAPHML = b"""<graphml><key id="x" attr.name="x"/><key id="y" attr.name="y"/>
<key id="g" attr.name="geometry"/><key id="l" attr.name="length"/><key id="n" attr.name="name"/>
<key id="t" for="edge" attr.name="travel_time"><default>9</default></key>
<graph edgedefault="undirected"><node id="1"><data key="x">9</data><data key="y">47</data></node>
<node id="2"><data key="x">9.001</data><data key="y">47</data></node><edge source="1" target="2">
<data key="g">LINESTRING (9 47, 9.0005 47.001, 9.001 47)</data><data key="l">240</data>
<data key="n">['A, B', "C"]</data></edge></graph></graphml>"""
OVERPASS = b"""{"elements": [{"type": "way", "id": 1, "version": 2, "nodes": [1, 2, 3],
"geometry": [{"lat": 47, "lon": 9}, {"lat": 47.001, "lon": 9}, null], "tags": {"highway": "road"}},
{"type": "node", "id": 2, "lat": 47.001, "lon": 9,
"tags": {"emergency": "emergency_ward_entrance"}},
{"type": "relation", "id": 1, "center": {"lat": 47, "lon": 9}, "tags": {"amenity": "hospital"}},
{"type": "relation", "id": 2, "tags": {"amenity": "hospital"},
"members": [{"type": "way", "ref": 7, "geometry": [{"lat": 47, "lon": 9.001}]}]}]}"""
WKT_ROADS = b"""WKT;highway;oneway;status;speed;other_tags;F_ZLEV;DIR
SRID=4326;LINESTRING (9 47, 9.001 47);primary;no;open;30;{"name": "\\u00c8ve"};0;N
MULTILINESTRING ((9 47, 9 47.001));road;-1;planned;0;{"maxheight": "2"};1;S
POINT (9 47);;;;;{"barrier": "block", "amenity": "hospital"};;
""".replace(b";", b"|").replace(b"4326|", b"4326;")
WORDS = [b"nan", b"inf", b"1e308", b"1e-300", b"-1", b"0", b"9" * 30, b'"', b"\n", b"\0", b"\xff"]


def read_tags(path):
    pairs = (line.split("=", 1) for line in path.read_text("latin-1").split("\n") if "=" in line)
    tags = {"highway": "primary", "barrier": "gate", **dict(pairs)}
    read_road(tags), stops_ambulances(tags)


def read_compiled(path):
    """With its hashes made right, so that what they guard is reached."""
    header, _, rest = path.read_bytes().partition(b"}\0")
    size = int(found[1]) if (found := re.search(rb'"names_bytes": (\d{1,6})', header)) else 0
    arrays, names = rest[: len(rest) - size], rest[len(rest) - size :]
    header = re.sub(rb"[0-9a-f]{64}", hashlib.sha256(names).hexdigest().encode(), header) + b"}"
    body = header + b"\0" + arrays
    path.unlink()
    path.write_bytes(
        MAGIC + struct.pack("<II", 2, len(header)) + hashlib.sha256(body).digest() + body + names
    )
    compiled = open_map(path)
    compiled.report.notes(), compiled.names.describe(0)


def read_wkt_roads(path):
    """In this process, where a fuzzer can see it, and where no error is taken for damage."""
    columns, wkb, crs = read_wkt_table(path, path.read_text("latin-1"))
    shapes = Unprojector(path, crs, None, [])(wkb)
    layer = unpacked({name: list(cells) for name, cells in columns.items()}), shapes, []
    with mock.patch.object(centrelines, "_read_layer", return_value=layer):
        centrelines.read_centrelines(path, CentrelineOptions())


def read_table(path):
    with open_table(path, {"name": ["name"]}, TableOptions()) as table:
        list(table.rows())


@cache
def on_grid():
    graph = load_map(TESTS / "cases/grid.osm").graph
    return {"snapper": RoadSnapper(graph, 1e5), "zone": ZoneInfo("Europe/Berlin")}


def read_log(path, **options):
    for refuse in (False, True):
        own = TableOptions(**options)
        _, report = read_response_log(path, **on_grid(), options=own, refuse=refuse)
        report.shown(), tomllib.loads(reading_text({"log": report}))


def read_roster(path):
    read_fleet(path, [Place("Station 1", 50, 8, 0), Place("Station 2", 50, 8, 1)], types=None)


def read_reading(path):
    options = with_reading(TableOptions(), path)
    read_response_log(
        TESTS / "formats/reading-v1/log.csv", **on_grid(), options=options, refuse=False
    )


def top_of(name, rows):
    return b"".join((TESTS / "cases" / name).read_bytes().splitlines(keepends=True)[: rows + 1])


CREWS = b"Name,Unit,Base,Date,Start,Hours,Status\nA,M1,1,13/03/2024,0700,12,\nB,M1,1,,OFF,,Spare\n"
READERS = {
    "log": (read_log, top_of("zero-clock-for-none.csv", 3)),
    "statuses": (read_log, top_of("status-rows.csv", 7)),
    "nemsis": (
        read_log,
        b'eScene.11,eTimes.01,eTimes.06\n"50.1,8.1",2024-03-13T08:00Z,2024-03-13T08:09Z\n',
    ),
    "responses": (
        lambda path: read_log(TESTS / "formats/reading-v1/log.csv", responses=path),
        b"No,Unit,Response Time\n1,M1,7.5\n1,E1,5.2\n2,M1,8\n",
    ),
    "roster": (read_roster, top_of("roster-day-columns.csv", 2)),
    "crews": (read_roster, CREWS),
    "reading": (read_reading, (TESTS / "formats/reading-v1/reading.toml").read_bytes()),
    "graphml": (lambda path: compile_streets(read_graphml(path), name="x"), GRAPHML),
    "osm": (
        lambda path: compile_streets(read_osm(path, "osm"), name="x"),
        (TESTS / "cases/concrete-block.osm").read_bytes(),
    ),
    "history": (
        lambda path: read_osm(path, "osm"),
        (TESTS / "cases/history-deleted-way.osm").read_bytes(),
    ),
    "out-geom": (
        lambda path: read_osm(path, "osm"),
        (TESTS / "cases/overpass-out-geom.osm").read_bytes(),
    ),
    "overpass": (lambda path: read_osm(path, "overpass"), OVERPASS),
    "centrelines": (read_wkt_roads, WKT_ROADS),
    "tags": (read_tags, b"maxheight=7'6\"\nmaxweight=6,000 lbs\nmaxspeed=DE:zone30;5 mph\nwidth=2"),
    "compiled": (read_compiled, (TESTS / "formats/map-v2/town.ambumap").read_bytes()[48:]),
    "table": (read_table, (TESTS / "cases/stations-cp1251.csv").read_bytes()),
    "scenario": (read_settings, (TESTS / "formats/scenario-v1/scenario.toml").read_bytes()),
}


def spoilt(data, chance):
    for _ in range(chance.randint(1, 2)):
        start, end = chance.choice([m.span() for m in re.finditer(rb"[\w.]+|.", data)])
        other = chance.randrange(len(data))
        new = chance.choice([*WORDS, b"", data[other : other + 12], chance.choice(KEYS).encode()])
        data = data[:start] + new + data[end:]
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", READERS)
def test_a_spoilt_file_is_read_or_refused(tmp_path, name):
    (read, sound), chance, path = READERS[name], random.Random(name), tmp_path / "file"
    path.write_bytes(sound)
    read(path)
    for _ in range(
        40
        if name in ("osm", "history", "out-geom", "log", "statuses", "nemsis", "responses")
        else 150
    ):
        path.write_bytes(spoilt(sound, chance))
        with suppress(InputError):
            read(path)


def test_a_name_that_starts_with_a_tilde_is_only_a_name(tmp_path):
    (path := tmp_path / "s.toml").write_text('fleet.file = "~$fleet.xlsx"')
    assert read_settings(path).fleet.file == tmp_path / "~$fleet.xlsx"
    with pytest.raises(InputError, match="does not exist"):
        load_map("~town.osm")


if __name__ == "__main__":
    import atheris

    read, sound = READERS[sys.argv.pop(1)]
    for module in [m for name, m in sys.modules.items() if name.startswith("ambuswarm.")]:
        for value in list(vars(module).values()):
            if getattr(value, "__module__", None) == module.__name__:
                for part in vars(value).values() if isinstance(value, type) else [value]:
                    if isfunction(part := getattr(part, "__wrapped__", part)):
                        atheris.instrument_func(part)
    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryDirectory() as scratch:
        for seed in range(200):
            Path(corpus, str(seed)).write_bytes(spoilt(sound, random.Random(seed)))

        def attempt(data):
            (path := Path(scratch, "file")).write_bytes(data)
            with suppress(InputError):
                read(path)

        atheris.Setup([*sys.argv, corpus], attempt)
        atheris.Fuzz()

import json
import socket
from types import SimpleNamespace

import osmnx
import pytest
import shapely

from ambuswarm.core.errors import InputError
from ambuswarm.maps.load import load_map
from support.map_server import map_server
from support.osm import Extract, random_town
from support.towns import as_networkx

BOX = "8.99,46.99,9.05,47.05"
PLACES = {
    "Testville": shapely.box(8.99, 46.99, 9.05, 47.05),
    "Fountain": shapely.Point(9, 47),
    "Continent": shapely.box(0, 40, 20, 55),
}


def town():
    extract = random_town(2)
    extract.road((0, 0), (-1, 0), (-1, -1), highway="pedestrian", emergency="yes")
    extract.road((-1, -1), (0, -1), (0, 0), junction="circular")
    extract.road((0, 0), (-2, -2), highway="footway").road((0, 0), (-3, -2), access="private")
    extract.area(-4, 4, amenity="hospital", name="General")
    extract.node((-2, 1), emergency="ambulance_station", name="Depot")
    return extract


@pytest.fixture
def point_at(monkeypatch, tmp_path):
    """Sends every request to a port on loopback."""

    def point(port):
        monkeypatch.setenv("AMBUSWARM_NOMINATIM_URL", f"http://127.0.0.1:{port}/")
        monkeypatch.setenv("AMBUSWARM_OVERPASS_URL", f"http://127.0.0.1:{port}/api")

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("AMBUSWARM_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    # OSMnx replaces the resolver for good, and waits a second before each search.
    monkeypatch.setattr(socket, "getaddrinfo", socket.getaddrinfo)
    monkeypatch.setattr(osmnx._nominatim, "time", SimpleNamespace(sleep=lambda _: None))
    return point


@pytest.fixture
def server(point_at):
    with map_server(town(), PLACES) as running:
        point_at(running.server_port)
        yield running


def timed_edges(compiled):
    graph = compiled.graph
    edges = as_networkx(graph).edges(data="weight")
    return {(graph.position(tail), graph.position(head), ms) for tail, head, ms in edges}


@pytest.mark.parametrize(("query", "place"), [("Testville", "Testville, Testland"), (BOX, "")])
def test_a_download_equals_the_same_streets_in_a_file(server, tmp_path, query, place):
    downloaded, from_file = load_map(query), load_map(town().write(tmp_path))
    assert timed_edges(downloaded) == timed_edges(from_file)
    assert [site.name for site in downloaded.hospitals + downloaded.stations] == [
        "General",
        "Depot",
    ]
    assert downloaded.hospitals == from_file.hospitals
    assert (downloaded.report.place, downloaded.report.ways) == (place, from_file.report.ways)


def test_a_download_is_made_once_unless_refreshed(server):
    load_map(BOX)
    asked = len(server.queries)
    load_map(BOX, speeds_kmh={"primary": 20})
    assert len(server.queries) == asked
    load_map(BOX, refresh=True)
    assert len(server.queries) == 2 * asked


def test_an_area_without_sites_leaves_osmnx_and_the_folder_as_they_were(server, tmp_path):
    server.extract = random_town(0)
    before = dict(vars(osmnx.settings))
    assert load_map(BOX).hospitals == ()
    assert vars(osmnx.settings) == before
    assert [path.name for path in tmp_path.glob("*/*")] == ["maps"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("Atlantis", "neither a file nor a place with a known boundary"),
        ("Fountain", "neither a file nor a place with a known boundary"),
        ("Continent", "a download may cover 25,000"),
        ("47,9", "is not a box"),
        ("179.9,0,-179.9,0.1", "cannot span the 180th meridian"),
    ],
)
def test_an_unusable_area_is_refused_before_any_download(server, query, message):
    with pytest.raises(InputError, match=message):
        load_map(query)
    assert server.queries == []


def test_an_area_with_no_roads(server):
    server.extract = Extract()
    with pytest.raises(InputError, match="OpenStreetMap has no roads in"):
        load_map(BOX)


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (429, "", "answered HTTP 429"),
        (504, "<html/>", "answered HTTP 504"),
        (200, '{"elements": [', "not map data"),
        (200, "{}", "not map data"),
        (200, json.dumps({"elements": [], "remark": "runtime error: timed out"}), "timed out"),
    ],
)
def test_a_failing_server_is_asked_once_and_nothing_is_kept(
    server, tmp_path, status, body, message
):
    server.failure = status, body
    with pytest.raises(InputError, match=message):
        load_map(BOX)
    assert len(server.queries) == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("query", ["Testville", BOX])
def test_offline(point_at, query):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        point_at(closed.getsockname()[1])
        with pytest.raises(
            InputError, match=r"127\.0\.0\.1 cannot be reached.*download an extract"
        ):
            load_map(query)

import json
import re
import socket
from functools import partial
from pathlib import Path

import pytest

from ambuswarm.scenario.tables.local_time import nearest_zone
from ambuswarm.study.cities import open_city
from support.map_server import map_server
from support.osm import random_town
from support.tables import command, log_text, town_osm, write

FACILITIES = (
    "Title,Type,Where\n=Acute,Hospital,POINT (9.5 47.1)\nDentist,Clinic,POINT (9.51 47.1)\n"
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "old-town.osm", town_osm())
    write(tmp_path / "log.csv", log_text(40) + "x,2024-05-06T00:00:00,0,0,1\n")
    write(tmp_path / "places.csv", FACILITIES)
    return partial(command, capsys)


def served(run, scenario, calls):
    assert run("simulate", scenario, "--out", "run", "--calls", calls)[0] == 0
    return json.loads(Path("run/summary.json").read_text())["served"]


def test_a_map_alone_gives_a_scenario_that_runs(run):
    code, said, notes = run("init", "old-town.osm")
    assert code == 0
    assert "ambuswarm simulate old-town/scenario.toml" in said
    assert "Guessed the time zone Europe/Zurich" in notes  # though Vaduz is the nearest city
    city = open_city(Path("old-town/scenario.toml"))
    assert (city.region.config.name, city.notes) == ("Old Town", ())
    assert [place.name for place in city.region.config.hospitals] == ["Town Hospital"]
    assert served(run, "old-town/scenario.toml", 10) == 10


def test_the_commented_keys_are_valid_and_show_the_defaults(run):
    run("init", "old-town.osm", "--name", 'A "town" \\ \u00e9')
    path = Path("old-town/scenario.toml")
    before = open_city(path).region
    text = re.sub(r"^# (?!.*\.csv)(?=\w+ = |\[\[)", "", path.read_text("utf-8"), flags=re.M)
    after = open_city(write(path, text)).region
    assert (after.rules, after.graph.content_hash) == (before.rules, before.graph.content_hash)
    assert (after.config.name, len(after.timetable.periods)) == ('A "town" \\ \u00e9', 2)


def test_a_log_is_split_so_that_no_policy_sees_the_calls_to_come(run):
    flags = ["--priority", "1=2,2=1", "--hospitals", "places.csv", "--units", 2]
    code, _, notes = run(
        "init", "old-town.osm", "--log", "log.csv", "--where", "hospitals:Type=Hospital", *flags
    )
    assert code == 0
    assert "Skipped 1 row: the position is 0,0" in notes
    assert Path("old-town/calls.skipped.csv").read_text().splitlines()[1].startswith("42,")
    assert Path("old-town/hospitals.csv").read_text() == "name,lat,lon\n'=Acute,47.1,9.5\n"
    assert Path("old-town/history.csv").read_text().splitlines()[-1].startswith("c19,")
    city = open_city(Path("old-town"))
    assert [(call.id, call.priority) for call in city.calls[:2]] == [("c20", 2), ("c21", 1)]
    assert (len(city.calls), len(city.fleet), city.notes) == (20, 2, ())


def test_every_table_at_once(run, tmp_path):
    write(tmp_path / "rota.csv", "Vehicle;Base;Shift\nM1;dentist;7 am - 7 pm\nM2;Dentist;\n")
    write(tmp_path / "census.tsv", "y\tx\tmen\twomen\n47.1\t9.5\t1\t20\n")
    tables = ["--log", "log.csv", "--stations", "places.csv", "--fleet", "rota.csv"]
    census = ["--population", "census.tsv"]
    _, _, message = run("init", "old-town.osm", *tables, *census)
    assert "start the value with 'population:'" in message
    assert (
        run("init", "old-town.osm", *tables, *census, "--column", "population:weight=women")[0] == 0
    )
    city = open_city(Path("old-town"))
    assert [(unit.id, unit.shifts) for unit in city.fleet] == [
        ("M1", ((25200, 68400),)),
        ("M2", ()),
    ]
    assert (len(city.calls), len(city.region.demand_vertices)) == (40, 1)


def test_a_downloaded_map_is_kept_beside_the_scenario(run, monkeypatch, tmp_path):
    monkeypatch.setattr(socket, "getaddrinfo", socket.getaddrinfo)  # OSMnx replaces it for good
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("AMBUSWARM_CACHE", str(tmp_path / "cache"))
    with map_server(random_town(2), {}) as server:
        for name in ("AMBUSWARM_NOMINATIM_URL", "AMBUSWARM_OVERPASS_URL"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.server_port}/api")
        assert run("init", "8.99,46.99,9.05,47.05")[0] == 0
    assert open_city(Path("city")).map_path.samefile("city/map.ambumap")


def test_nothing_is_replaced_unasked_and_an_input_never(run):
    run("init", "old-town.osm")
    scenario = write(Path("old-town/scenario.toml"), "# my edits")
    code, _, message = run("init", "old-town.osm")
    assert (code, scenario.read_text(), "--force" in message) == (2, "# my edits", True)
    code, _, message = run("init", "old-town.osm", "--force", "--stations", "old-town/stations.csv")
    assert (code, "would be lost" in message) == (2, True)
    assert run("init", "old-town.osm", "--force", "--units", 5)[0] == 0
    assert len(open_city(scenario).fleet) == 5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--log", "none.csv"], "does not exist"),
        (["--hospitals", "places.csv", "--log", "old-town.osm"], "not a table"),
        (["--where", "stations:a=b"], "add --stations"),
        (
            ["--hospitals", "places.csv", "--stations", "places.csv", "--where", "a=b"],
            "which table",
        ),
        (["--history", "log.csv", "--population", "places.csv"], "not both"),
        (["--timezone", "Vaduz"], "Europe/Vaduz"),
        (["--per-day", "0"], "per_day"),
        (["--out", "log.csv"], "is a file"),
    ],
)
def test_a_failed_init_says_why_and_leaves_nothing(run, tmp_path, flags, cause):
    before = set(tmp_path.iterdir())
    code, _, message = run("init", "old-town.osm", *flags)
    assert (code, message.count("\n"), set(tmp_path.iterdir())) == (2, 1, before)
    assert cause in message


@pytest.mark.parametrize(
    ("lat", "lon", "zone"),
    [
        (53.5, -113.5, "America/Edmonton"),
        (-33.9, 151, "Australia/Sydney"),
        (51.4, 0, "Europe/London"),
    ],
)
def test_the_zone_is_guessed_from_a_position(lat, lon, zone):
    assert nearest_zone(lat, lon) == zone


@pytest.mark.realdata
def test_liechtenstein_from_its_extract_alone(run, real_data):
    assert run("init", real_data / "maps" / "liechtenstein.osm.pbf")[0] == 0
    config = open_city(Path("liechtenstein")).region.config
    assert (len(config.hospitals), len(config.stations)) == (1, 1)
    assert served(run, "liechtenstein", 10) == 10


@pytest.mark.realdata
def test_san_francisco_from_its_raw_files(run, real_data):
    code, _, notes = run(
        *("init", real_data / "cities" / "san-francisco" / "san-francisco.osm.gz"),
        *("--log", real_data / "logs" / "san-francisco.csv", "--priority", "3=1,2=2"),
        *("--hospitals", real_data / "logs" / "san-francisco-facilities.csv"),
        *("--where", "Call Type=Medical Incident", "--max-snap-m", 5000, "--units", 10),
        *("--where", "hospitals:Facility Type=General Acute Care Hospital"),
    )
    assert code == 0
    assert "Read 4,227 calls" in notes
    assert "Read 13 hospitals" in notes
    assert served(run, "san-francisco", 5) == 5

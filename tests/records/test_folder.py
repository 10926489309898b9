import csv
import json
from dataclasses import replace

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.records import folder as run_folder
from ambuswarm.records.folder import read_run, write_run
from ambuswarm.records.needs import orders_of, requests_in
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of
from support.towns import call_at, line

STREET = line(10)
NAMES = ["=1+1", "007", "null", 'a,"b"\nc', "Zoë"]
CITY = city_of(
    STREET,
    [0, 9],
    [call_at(STREET, name, i, 600 * i, handover_s=60) for i, name in enumerate(NAMES)],
)


@pytest.fixture
def record():
    return simulate(CITY, policy="reassign")


@pytest.fixture
def folder(tmp_path, record):
    write_run(tmp_path / "run", record, CITY.region, fleet=CITY.fleet, settings={"seed": 3})
    return tmp_path / "run"


def test_a_run_is_read_back_as_it_was_written(folder, record):
    stored = read_run(folder)
    assert stored.record.calls == [
        replace(one, responses=orders_of(one), requests=requests_in(one, CITY.region.rules))
        for one in record.calls
    ]
    for read, written in zip(stored.record.tracks, record.tracks, strict=True):
        assert [getattr(read, name) for name in read.__struct_fields__] == pytest.approx(
            [getattr(written, name) for name in read.__struct_fields__]
        )
    assert (stored.fleet, stored.manifest.settings) == (CITY.fleet, {"seed": 3})
    assert stored.region.config == CITY.region.config
    assert stored.region.graph.content_hash == STREET.content_hash


def test_the_files_have_the_columns_that_scripts_rely_on(folder):
    with (folder / "calls.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert ",".join(header).startswith(
        "id,lat,lon,priority,unit,received_s,dispatched_s,arrived_s,cleared_s,hospital"
    )
    assert rows[0][0] == "'=1+1"
    assert (folder / "tracks.csv").read_text("utf-8").startswith("unit,time_s,lat,lon,state")
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["mean_response_s"] == sum(float(r[7]) - float(r[5]) for r in rows) / 5


def test_a_run_replaces_an_earlier_one_and_leaves_other_files(folder):
    (folder / "notes.txt").write_text("mine")
    write_run(folder, simulate(CITY, policy="nearest", calls=2), CITY.region)
    assert len(read_run(folder).calls) == 2
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_scenarios_call_file_is_never_overwritten(tmp_path, record):
    (tmp_path / "calls.csv").write_text("id,time\n")
    with pytest.raises(InputError, match="would be lost"):
        write_run(tmp_path, record, CITY.region)
    assert (tmp_path / "calls.csv").read_text() == "id,time\n"


def test_a_failed_write_leaves_the_earlier_run_whole(folder, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(run_folder, "track_table", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_run(folder, simulate(CITY, policy="nearest", calls=2), CITY.region)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("run.json", '"version": 1', '"version": 2', "format 2.*Upgrade"),
        ("run.json", "{", "", "does not hold a run"),
        ("calls.csv", "arrived_s", "arrival", "no column arrived_s"),
        ("calls.csv", ",900.0,", ",soon,", r"calls.csv is damaged: line 2, \w+_s"),
        ("tracks.csv", "idle", "asleep", "line 2, state"),
        ("tracks.csv", "idle,", "", "line 2: 16 cells"),
        ("responses.csv", "007", "008", "responses.csv is damaged: it names the call '008'"),
        ("auctions.jsonl", "", "[1]\n", "auctions.jsonl is damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(folder, name, old, new, message):
    (folder / name).write_text((folder / name).read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(InputError, match=message):
        _ = read_run(folder).record


def test_a_missing_file_is_named(folder):
    (folder / "tracks.csv").unlink()
    with pytest.raises(InputError, match=r"Cannot read .*tracks.csv"):
        _ = read_run(folder).tracks

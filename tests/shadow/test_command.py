"""`ambuswarm shadow`, as an integrator runs it."""

import json
import signal
from datetime import datetime

import pytest
import requests

from ambuswarm.launch.cli import main
from support.feeds import call, position, read_events, rows_of, status, write_events
from support.processes import Api, running, town_scenario, wait_until

CHOICE = ("call", "advised_unit", "sent_unit", "advised_eta_s", "sent_eta_s")


def choices(out):
    return [[row[key] for key in CHOICE] for row in rows_of(out / "advice.csv")]


def is_like(out, other):
    """Between equal units, the choice may depend on what the agents were asked before."""
    own, others = choices(out), choices(other)
    is_same_service = [row[::2] for row in own] == [row[::2] for row in others]
    return is_same_service and sum(a != b for a, b in zip(own, others, strict=True)) <= 4


def run(*arguments):
    with pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments])
    return ending.value.code


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A scenario, with the feed and the log of one run, and the shadow's report on that feed."""
    folder = tmp_path_factory.mktemp("town")
    scenario = town_scenario(folder, extra="driving.spread = 0.2\n")
    feed, log = ("--write-feed", folder / "feed.jsonl"), ("--write-log", folder / "log.csv")
    assert not run(
        "simulate", scenario, "--policy", "nearest", "--out", folder / "run", *feed, *log
    )
    assert not run("shadow", scenario, "--feed", feed[1], "--out", folder / "out")
    return folder


def test_a_sample_feed_gives_a_report_and_the_log_that_the_simulator_kept(town):
    out = town / "out"
    assert {path.name for path in out.iterdir()} == {
        "advice.csv",
        "log.csv",
        "report.html",
        "shadow.json",
    }
    summary = json.loads((out / "shadow.json").read_text())
    assert summary["calls"] == len(choices(out)) == 20
    assert summary["agreed"] == sum(row[1] == row[2] for row in choices(out)) >= 17
    assert "knock-on effects of advice are not seen" in (out / "report.html").read_text()
    for own, true in zip(rows_of(out / "log.csv"), rows_of(town / "log.csv"), strict=True):
        assert (own["id"], own["unit"]) == (true["id"], true["unit"])
        for stage in ("time", "dispatched", "arrived", "left_scene", "at_hospital", "cleared"):
            times = [
                row[stage] and datetime.fromisoformat(row[stage]).timestamp() for row in (own, true)
            ]
            assert times[0] == (times[1] and pytest.approx(times[1], abs=0.01))
        for key in ("origin_lat", "origin_lon"):
            assert float(own[key]) == pytest.approx(float(true[key]), abs=0.0035)


def test_a_cad_log_and_a_table_of_positions_give_the_same_advice_as_the_feed(town, tmp_path):
    rows = ["Vehicle;GPS time;Longitude;Latitude", ";not a row;;"]
    for it in read_events(town / "feed.jsonl"):
        if it["type"] == "position":
            time = f"{datetime.fromisoformat(it['time']):%d.%m.%Y %H:%M:%S}"
            place = f"{it['lon']:.6f};{it['lat']:.6f}".replace(".", ",")
            rows.append(f"RTW {it['unit'][1]};{time};{place}")
    (tmp_path / "avl.csv").write_text("\n".join(rows))
    (tmp_path / "names.toml").write_text(
        "[units]\n" + "".join(f"'RTW {n}' = 'U{n}'\n" for n in "123")
    )
    tables = "--log", town / "log.csv", "--positions", tmp_path / "avl.csv", "--day-first"
    assert not run("shadow", town, *tables, "--names", tmp_path / "names.toml", "--out", tmp_path)
    assert [row[:3] for row in choices(tmp_path)] == [row[:3] for row in choices(town / "out")]


def test_a_live_feed_survives_a_kill(town, tmp_path):
    events, out = read_events(town / "feed.jsonl"), tmp_path / "live"
    command, half = ("shadow", town, "--http", "127.0.0.1:0", "--out", out), len(events) // 2
    with running(tmp_path / "first.log", *command) as shadow:
        answer = requests.post(shadow.wait_for(r"http://\S+")[0] + "/api/feed", json=events[:half])
        assert answer.json() == {"accepted": half, "rejected": 0, "problems": []}
        shadow.stop(signal.SIGKILL)
    with running(tmp_path / "second.log", *command) as shadow:
        url = shadow.wait_for(r"http://\S+")[0]
        requests.post(url + "/api/feed", json=events[half - 10 :]).raise_for_status()
        wait_until(lambda: Api(url).get("/api/status")["work_left"] == 0)
        assert Api(url).get("/api/status")["events"] == {"stored": len(events), "repeated": 10}
        wait_until(lambda: (out / "advice.csv").exists() and is_like(out, town / "out"))
        assert shadow.stop() == 0, shadow.output
    assert not run("shadow", town, "--feed", out, "--out", tmp_path / "again")
    assert choices(tmp_path / "again") == choices(town / "out")
    assert run("shadow", town, "--feed", town / "feed.jsonl", "--out", out) == 2


def test_a_services_text_stays_text(town, tmp_path):
    name = "=1+<script>alert(1)</script>"
    places = position(0, "U1", 0), position(0, "U2", 11)
    events = (
        *places,
        call(9, name, 0),
        status(10, "U2", "dispatched", name),
        status(9, "<i>", "free"),
    )
    feed = write_events(tmp_path / "feed", events)
    assert not run("shadow", town, "--feed", feed, "--out", tmp_path)
    assert choices(tmp_path)[0][:3] == ["'" + name, "U1", "U2"]
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>" not in page
    assert "<i>" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give a recorded feed with --feed"),
        ("--feed nowhere", "nowhere: No such file"),
        ("--feed fleet.csv", "has no usable event. Line 1: A line must hold one JSON object."),
        ("--feed run", "not that of a live shadow"),
        ("--http 0.0.0.0:0", "Give a token file"),
        ("--log log.csv --column cleared=none", "does not say when units came free"),
        ("--log log.csv --column unit=none", "names no units"),
        ("--positions log.csv", "--positions needs calls"),
        ("--feed out/log.csv --out out", "is an input of this shadow"),
        ("--feed feed.jsonl --where A=1", "say how to read --log"),
    ],
)
def test_bad_input_is_named(town, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(town)
    monkeypatch.delenv("AMBUSWARM_TOKEN", raising=False)
    assert run("shadow", town, "--out", tmp_path, *arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_a_sample_feed_is_never_written_over_a_real_one(town, tmp_path, capsys):
    real = write_events(tmp_path / "real.jsonl", [position(0, "U1", 0)])
    assert run("simulate", town, "--write-feed", real, "--out", tmp_path / "run") == 2
    assert "would be lost" in capsys.readouterr().err


def test_the_benchmark_runs(tmp_path):
    assert not run("bench", "shadow", "--units", 2, "--days", 0.1, "--out", tmp_path)
    timing = json.loads((tmp_path / "replay.json").read_text())
    assert timing["calls"] == timing["agreed"] == 2
    assert timing["events"] > 100

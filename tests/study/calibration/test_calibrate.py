import csv
import json
import shutil
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.stats import ks_2samp

import ambuswarm
from ambuswarm.launch.cli import main
from ambuswarm.scenario.basis import alternative_models, rests_on
from support.logged_town import read_rows, write_rows

SPLIT = "2024-01-03T12:00"
STAGES = ("dispatched", "en_route", "arrived", "left_scene", "at_hospital", "cleared")
NO_PLACES = ("origin_lat", "origin_lon", "hospital")

moment = datetime.fromisoformat


def calibrate(town, log, out, *flags):
    with pytest.raises(SystemExit) as stop:
        main(["calibrate", str(town), "--log", str(log), "--out", str(out), "--workers=1", *flags])
    return stop.value.code


def seconds(row, stage):
    return (moment(row[stage]) - moment(row["time"])).total_seconds()


@pytest.fixture(scope="module")
def fitted(town, short_log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    log = write_rows(folder / "log.csv", short_log, (*NO_PLACES, "unit"))
    fleet = town.with_name("own-fleet.toml")
    fleet.write_text('extends = "scenario.toml"\nfleet.size = 9\n')
    assert calibrate(fleet, log, folder / "out", "--split", SPLIT) == 0
    return folder / "out"


def test_the_figures_are_those_of_the_later_calls(fitted, short_log):
    later = [row for row in short_log if row["time"] >= SPLIT]
    assert [row["id"] for row in read_rows(fitted / "calls.csv")] == [row["id"] for row in later]
    assert len(read_rows(fitted / "history.csv")) == len(short_log) - len(later)
    found = json.loads((fitted / "validation.json").read_text())["by_priority"]
    run = ambuswarm.simulate(ambuswarm.load_scenario(fitted), policy="current").calls
    for priority in "12":
        after_s, before_s = (
            [seconds(row, "arrived") for row in rows if row["priority"] == priority]
            for rows in (later, short_log[: -len(later)])
        )
        assert found[priority]["observed"] == pytest.approx(
            {
                "calls": len(after_s),
                "mean_response_s": np.mean(after_s),
                "median_response_s": np.median(after_s),
                "p90_response_s": np.percentile(after_s, 90),
            }
        )
        distance = ks_2samp(before_s, after_s).statistic
        assert found[priority]["earlier"]["ks_distance"] == pytest.approx(distance)
        replayed_s = run[run["priority"] == int(priority)]["response_s"].mean()
        assert found[priority]["simulated"]["mean_response_s"] == pytest.approx(
            replayed_s, rel=0.08
        )


def test_the_fit_never_sees_the_later_responses_and_calls_a_poor_fit_poor(
    town, short_log, tmp_path, capsys
):
    def slowed(row):
        if row["time"] < SPLIT:
            return row
        delay = timedelta(seconds=round(seconds(row, "arrived")))
        late = {it: (moment(row[it]) + delay).isoformat() for it in STAGES if row[it]}
        return row | late | {"origin_lat": row["lat"], "origin_lon": row["lon"]}

    found = {}
    for name, rows in [("true", short_log), ("slow", list(map(slowed, short_log)))]:
        log = write_rows(tmp_path / "log.csv", rows)
        assert calibrate(town, log, tmp_path / name, "--split", SPLIT) == 0
        keys = tomllib.loads((tmp_path / name / "scenario.toml").read_text())
        figures = json.loads((tmp_path / name / "validation.json").read_text())["by_priority"]["1"]
        verdict, _ = keys["calibration"].pop("verdict"), keys["calibration"].pop("error")
        tables = [
            (tmp_path / name / f"{it}.csv").read_text() for it in ("calls", "fleet", "history")
        ]
        found[name] = verdict, keys, tables, figures["simulated"]["mean_response_s"]
    assert found["slow"][1:] == found["true"][1:]
    assert found["slow"][0] == "poor" != found["true"][0]
    assert "The fit is poor" in capsys.readouterr().out
    assert "Do not rely" in (tmp_path / "slow/report.html").read_text()
    assert "Do not rely" in rests_on(ambuswarm.load_scenario(tmp_path / "slow"))


def test_a_log_of_nothing_but_response_times_lists_what_stays_assumed(town, short_log, tmp_path):
    rows = [
        {"Received": row["time"][:19], "Y": row["lat"], "X": row["lon"]}
        | {"Response time (min)": round(seconds(row, "arrived") / 60, 2)}
        for row in short_log
    ]
    scenario = tmp_path / "nine.toml"
    scenario.write_text(f"extends = '{town}'\nfleet.size = 9\nservice.call_handling_s = 60\n")
    result = ambuswarm.calibrate(scenario, write_rows(tmp_path / "log.csv", rows), workers=1)
    assumed = {"call handling", "turnout", "time on scene", "the fleet and its shifts"}
    assert assumed < set(result.assumed)
    assert "driving" in result.fitted
    assert result.city.region.rules.service.handling_s(1) == 60
    assert result.as_json()["error"] < 0.15
    assert "Assumed" in result.write(tmp_path / "out").read_text()


def test_faulty_stages_are_counted_and_left_out(town, short_log, tmp_path):
    rows = [dict(row) for row in short_log[:260]]
    rows[3]["arrived"] = "2024-01-02T23:00:00+01:00"
    rows[4]["en_route"] = rows[4]["time"]
    rows[5]["en_route"] = rows[6]["en_route"] = ""
    result = ambuswarm.calibrate(town, write_rows(tmp_path / "log.csv", rows), workers=1)
    assert (
        "turnout (2 missing, 1 reversed); drive to the patient (2 missing, 1 over 3 h)"
        in (result.notes[-1])
    )
    assert result.as_json()["by_priority"][rows[3]["priority"]]["earlier"]["mean_response_s"] < 700


def test_compare_reports_the_gain_under_each_model(fitted, tmp_path):
    city = ambuswarm.load_scenario(fitted)
    options = {"policies": ["teleport"], "replications": 2, "calls": 60, "workers": 1}
    options["baseline"] = "current"
    result = ambuswarm.compare(city, warm_up_calls=5, **options)
    result.write(tmp_path)
    with (tmp_path / "by-model.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["priority"] == "all"]
    models = {"as fitted": city} | dict(alternative_models(city))
    assert [(row["model"], row["against"]) for row in rows] == [(it, "current") for it in models]
    changes = [float(row["change"]) for row in rows]
    alone = ambuswarm.compare([*models.values()][1], warm_up_calls=5, alternatives=False, **options)
    assert alone.at().change("teleport").mean == pytest.approx(changes[1])
    assert changes[1] != pytest.approx(changes[0])
    sentence = next(it for it in result.conclusion if "models that fit" in it)
    assert f"{abs(min(changes)):.1%}" in sentence
    assert f"{abs(max(changes)):.1%}" in sentence
    page = (tmp_path / "report.html").read_text()
    assert "Under each model" in page
    assert "rest on a model fitted to log.csv" in page


def test_a_what_if_is_also_asked_of_each_model(fitted):
    cities = {
        "now": ambuswarm.load_scenario(fitted),
        "fewer": ambuswarm.load_scenario(fitted, {"units": [{"remove": 4}]}),
    }
    result = ambuswarm.compare(cities, replications=2, calls=60, warm_up_calls=5, workers=1)
    rows = [row for row in result.model_table() if row["priority"] == "all"]
    assert len(rows) == 1 + len(cities["now"].fit.alternatives) > 1
    assert all(row["scenario"] == "fewer" and row["change"] > 0 for row in rows)
    assert "In fewer, over the" in result.html()


def test_every_summary_says_what_it_rests_on(fitted, town, tmp_path, capsys):
    moved = shutil.copytree(fitted, fitted.with_name("moved"))
    commands = [
        "simulate --policy current --calls 5",
        "compare --policy dmexclp --calls 5 --warm-up-calls 0 --replications 1 --workers 1",
        "plan stations --stations 3 --no-curves --new-sites 5 --zones 30",
    ]
    for number, command in enumerate(commands):
        for scenario, words in [(moved, "a model fitted to log.csv"), (town, "assumed settings")]:
            out = tmp_path / f"{number}{len(words)}"
            with pytest.raises(SystemExit, match=r"^0$"):
                main([*command.split(), str(scenario), "--out", str(out)])
            assert f"rest on {words}" in " ".join(capsys.readouterr().out.split())
            assert not number or f"rest on {words}" in (out / "report.html").read_text()


def test_a_change_to_fitted_keys_is_told(fitted):
    assert "before a change" not in rests_on(ambuswarm.load_scenario(fitted, {"name": "Other"}))
    quicker = ambuswarm.load_scenario(fitted, {"service": {"call_handling_s": 10}})
    assert "before a change to [service]" in rests_on(quicker)
    assert quicker.fit.alternatives
    faster = ambuswarm.load_scenario(fitted, {"driving": {"response_speed": 2}})
    assert "before a change to [driving]" in rests_on(faster)
    assert not faster.fit.alternatives


def test_current_waits_only_at_its_own_posts_and_runs_no_file(town, tmp_path):
    (tmp_path / "posts.csv").write_text("name,lat,lon\nCorner,47.0,9.0\n")
    current = {"policy": "nearest+compliance-table", "posts": tmp_path / "posts.csv"}
    city = ambuswarm.load_scenario(town, {"current": current})
    record = ambuswarm.simulate(city, policy="current")._record
    idle = {point.destination for point in record.tracks if point.state == "idle"}
    ends = {place.vertex for place in (*city.region.config.hospitals, *city.calls)}
    assert idle - ends - {unit.station.vertex for unit in city.fleet} == set(city.current.posts)
    with pytest.raises(ambuswarm.InputError, match="built-in"):
        ambuswarm.load_scenario(town, {"current": {"policy": "mine.py:policy"}})


@pytest.mark.parametrize(
    ("without", "flags", "message"),
    [
        (["arrived"], [], "no column for when a unit arrived"),
        ([], ["--split", "soon"], "Write --split as a date"),
        ([], ["--split", "2030-01-01"], "The log runs from 2024-01-01 08:00 to"),
        ([], ["--column", "arival=arrived"], "Did you mean 'arrived'"),
        ([], ["--column", "dispatched=cleared"], "mostly comes before"),
    ],
)
def test_bad_input(town, short_log, tmp_path, capsys, without, flags, message):
    log = write_rows(tmp_path / "log.csv", short_log, without)
    assert calibrate(town, log, tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err


def test_no_file_of_the_users_is_replaced(town, short_log, tmp_path, capsys):
    log = write_rows(tmp_path / "log.csv", short_log)
    (tmp_path / "fleet.csv").write_text("mine")
    assert calibrate(town, log, town.parent) == calibrate(town, log, tmp_path) == 2
    with pytest.raises(SystemExit, match="2"):
        main(
            ["simulate", "--out", str(tmp_path / "run"), "--write-log", str(tmp_path / "fleet.csv")]
        )
    assert capsys.readouterr().err.count("would be lost") == 3
    assert (tmp_path / "fleet.csv").read_text() == "mine"


@pytest.mark.realdata
@pytest.mark.parametrize("types", [["MEDIC", "PRIVATE"], ["MEDIC", "PRIVATE", "ENGINE"]])
def test_san_franciscos_second_week_is_foretold_from_its_first(real_data, types):
    result = ambuswarm.calibrate(
        real_data / "cities/san-francisco",
        real_data / "logs/san-francisco.csv",
        split="2020-04-14",
        where=["Call Type=Medical Incident", *(f"Unit Type={kind}" for kind in types)],
        priorities={"3": 1, "2": 2},
        workers=1,
    )
    figures = result.as_json()
    assert set(figures["by_priority"]) == {"1", "2"}
    assert figures["error"] <= 0.07
    assert figures["ks_distance"] <= 0.08

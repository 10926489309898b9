"""A service unlike San Francisco's: planned transports, calls with no arrival, unknown stations."""

import json
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest

import ambuswarm
from ambuswarm.launch.cli import main
from ambuswarm.scenario.basis import baseline_check, caveats
from ambuswarm.scenario.demand.generator import CallGenerator
from ambuswarm.study.comparison import experiment
from support.logged_town import FLEET, read_rows, write_county_log, write_rows
from support.osm import at


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, words)))
    return stop.value.code


@pytest.fixture(scope="module")
def county(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("county")
    rows = write_county_log(town, folder / "log.csv", calls=1300)
    (folder / "bare.toml").write_text(f"extends = '{town}'\nunset = ['places.stations']\n")
    flags = ["--log", folder / "log.csv", "--background", "work=planned*", "--workers=1"]
    assert run("calibrate", folder / "bare.toml", *flags, "--out", folder / "out") == 0
    return folder / "out", rows, json.loads((folder / "out/validation.json").read_text())


def test_only_emergencies_with_an_arrival_are_scored_and_all_work_occupies_units(county, tmp_path):
    fitted, rows, found = county
    later = {row["id"] for row in read_rows(fitted / "calls.csv")}
    emergencies = [row for row in rows if row["id"] in later and row["work"] == "Emergency"]
    reached = {row["id"] for row in emergencies if row["arrived"]}
    assert found["tested_calls"] == len(reached) < len(emergencies) < len(later) / 2
    assert found["background_calls"] == len(later) - len(emergencies)
    assert (
        abs(found["simulated"]["mean_response_s"] / found["observed"]["mean_response_s"] - 1) < 0.1
    )
    busy = found["utilisation"]["ambulance"]
    assert 0.35 < busy["observed"] == pytest.approx(busy["simulated"], rel=0.1)

    assert run("simulate", fitted, "--policy", "current", "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    scored = [row for row in read_rows(tmp_path / "calls.csv") if row["scored"] == "1"]
    assert {row["id"] for row in scored} == reached
    assert (summary["served"], summary["unscored"]) == (len(reached), len(later) - len(reached))
    mean_s = np.mean([float(row["arrived_s"]) - float(row["received_s"]) for row in scored])
    assert summary["mean_response_s"] == pytest.approx(mean_s) == found["replayed_mean_s"]
    assert summary["utilisation"] == pytest.approx(busy["observed"], rel=0.15)


def test_the_baseline_of_a_study_is_the_validated_one(county):
    fitted, _, found = county
    city, validated_s = ambuswarm.load_scenario(fitted), found["simulated"]["mean_response_s"]
    assert found["replayed_mean_s"] == pytest.approx(validated_s, rel=0.03)
    assert all(city.source.draw_care(f"live{n}").on_scene_s for n in range(100))
    drawn = city.source.draw(count=4000, seed=1)
    assert np.mean([it.is_scored for it in drawn]) == pytest.approx(
        found["tested_calls"] / found["later_calls"], rel=0.1
    )
    result = ambuswarm.compare(
        city, policies=["nearest"], baseline="current", replications=3, calls=1000, workers=1,
        alternatives=False,
    )  # fmt: skip
    mean_s = np.mean([it["mean_response_s"] for it in result.runs() if it["policy"] == "current"])
    assert mean_s == pytest.approx(validated_s, rel=0.03)
    assert "this is the validated baseline" in result.html()
    assert baseline_check(city, 1.04 * validated_s)[1] is False


def test_a_study_replays_the_tested_calls_if_drawn_ones_miss_the_validated_mean(
    county, monkeypatch
):
    def study(*changes):
        cities = [ambuswarm.load_scenario(county[0], it) for it in changes]
        return ambuswarm.compare(cities, replications=1, workers=1, alternatives=False)

    draw = CallGenerator.draw  # in a rush that the log did not have
    monkeypatch.setattr(
        CallGenerator, "draw", lambda own, **given: draw(own, **given | {"load": 4})
    )
    monkeypatch.setattr(experiment, "_whole_weeks", lambda *_: (100, 1))
    fewer = {"units": [{"remove": 1}]}
    result = study({}, fewer)
    assert result.design.recorded
    assert "this is the validated baseline" in " ".join(result.conclusion)
    busier = {"calls": {"per_day": 150}}
    for result in study({}, {"service": {"handover_s": 300}}), study(busier, busier | fewer):
        assert not result.design.recorded
        assert "this is not the validated baseline" in " ".join(result.conclusion)


def test_invented_stations_are_listed_and_no_question_about_one_is_answered(
    county, tmp_path, capsys
):
    fitted, _, found = county
    names = [row["name"] for row in read_rows(fitted / "stations.csv")]
    assert found["invented_stations"] == names
    assert all(name in found["assumed"][0] for name in names)
    assert "home stations of 9 units" in found["assumed"][1]
    assert "invented site" in caveats(ambuswarm.load_scenario(fitted))[-1]
    assert "invented site" in (fitted / "report.html").read_text()
    for flags in (
        ["--close-station", names[0].upper()],
        ["--add-units", 1, "--station", names[1]],
        ["--add-station", f"{names[0]}@47.01,9.01"],
    ):
        assert run("compare", fitted, *flags, "--out", tmp_path) == 2
        assert "was invented by `calibrate`" in " ".join(capsys.readouterr().err.split())
    added = ambuswarm.load_scenario(
        fitted, {"stations": [{"name": "New", "lat": 47.01, "lon": 9.01}]}
    )
    assert list(added.invented_stations) == names


def test_without_its_background_work_the_fleet_is_called_implausibly_idle(town, tmp_path):
    write_county_log(town, tmp_path / "log.csv", calls=1300, planned=0.87)
    result = ambuswarm.calibrate(town, tmp_path / "log.csv", where="work=Emergency", workers=1)
    assert "implausibly idle" in result.warnings[-1]
    assert result.warnings[-1] in result.conclusion


def test_a_base_off_the_map_an_unknown_one_and_a_unit_with_one_job(town, short_log, tmp_path):
    places = tomllib.loads(town.read_text())["places"]["stations"]
    places[4] |= dict(zip(("lat", "lon"), at(66, 100), strict=True))
    write_rows(tmp_path / "stations.csv", [*places[:5], {**places[4], "name": "Far"}])
    (tmp_path / "own.toml").write_text(f"extends = '{town}'\nplaces.stations = 'stations.csv'\n")
    homes = {unit: f"Station {home}" for unit, home, *_ in FLEET}
    rows = [row | {"station": homes[row["unit"]]} for row in short_log]
    rows[-50] |= {"unit": "Spare", "station": "Station 1"}
    log = write_rows(tmp_path / "log.csv", rows)
    result = ambuswarm.calibrate(tmp_path / "own.toml", log, workers=1)

    fleet = {unit.id: unit for unit in result.city.fleet}
    assert (fleet["Uf"].station.lat, fleet["Uf"].station.lon) == pytest.approx(at(66, 72))
    unknown, off_map = result.warnings[-2:]
    assert f"Ug at '{fleet['Ug'].station.name}' for 'Station 6'" in unknown
    assert "'Station 5' is" in off_map
    assumed = "; ".join(result.assumed)
    assert "no unit is based at a station off the map ('Far')" in assumed
    assert "only around their jobs (Spare)" in assumed
    assert [unit for unit in fleet if fleet[unit].has_shifts] == ["Spare"]


def test_units_that_do_only_background_work_answer_no_emergency(town, short_log, tmp_path):
    own = [row | {"id": f"b{row['id']}", "unit": "Van", "lat": "47.01"} for row in short_log[::20]]
    log = write_rows(tmp_path / "log.csv", [*short_log, *own])
    city = ambuswarm.calibrate(town, log, background="unit=Van", workers=1).city
    calls = ambuswarm.simulate(city, policy="current").calls
    assert set(calls.query("unit == 'Van'")["scored"]) == {False}
    assert set(calls.query("scored == 0")["unit"]) == {"Van"}


@pytest.mark.parametrize("is_model_at_fault", [True, False])
def test_a_poor_fit_is_blamed_on_the_period_only_if_the_period_explains_it(
    town, short_log, tmp_path, is_model_at_fault
):
    def slowed(row):
        late = timedelta(minutes=6 * (row["time"] > short_log[150]["time"]))
        return row | {"time": (datetime.fromisoformat(row["time"]) - late).isoformat()}

    rows = short_log[:300] if is_model_at_fault else list(map(slowed, short_log[:300]))
    log = write_rows(tmp_path / "log.csv", rows)
    # The town's own three units are far too few for these calls.
    result = ambuswarm.calibrate(town, log, keep_fleet=is_model_at_fault, workers=1)
    text = " ".join(result.conclusion)
    assert result.verdict == "poor"
    assert ("the two parts differ" in text) != is_model_at_fault
    assert ("It errs most in call handling" in text) == is_model_at_fault

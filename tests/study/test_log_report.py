import json
import shlex
import shutil
from datetime import datetime, timedelta
from pathlib import Path
from random import Random

import pandas as pd
import pytest

from ambuswarm.launch.cli import main
from ambuswarm.study.reporting.page import Chart
from support.logged_town import write_rows

STAGES = ("dispatched", "en_route", "arrived", "left_scene", "at_hospital", "cleared")
FIGURES = ["calls", "responses", "mean_response_s", "median_response_s", "p90_response_s"]


@pytest.fixture(autouse=True)
def _quick_charts(request, monkeypatch):
    """Laying the charts out takes most of the time, so only one test does."""
    if "agrees_with_pandas" not in request.node.name:
        monkeypatch.setattr(Chart, "pictures", lambda chart: ("", ""))


def report(log, out, *flags):
    with pytest.raises(SystemExit) as stop:
        main(["calls", "report", str(log), "--out", str(out), *map(str, flags)])
    return stop.value.code


def made_up_rows(calls=400):
    """Over the end of a month. Some calls have a second unit, and no unit has two jobs at once."""
    random, rows = Random(1), []
    for number in range(calls):
        time = datetime(2024, 1, 25) + timedelta(minutes=47 * number, seconds=random.randrange(60))
        code, is_west = random.choice("AC"), random.random() < 0.4
        call = {
            "Incident Number": f"I{number}",
            "Received": time,
            "Lat": 47 + random.random() / 20,
            "Lon": 9 + random.random() / 20 + 0.05 * (not is_west),
            "Priority": code,
            "Call Type": random.choice(["Fall", "=Chest <b>pain"]),
            "District": "West" if is_west else "East",
        }
        for unit in (f"M{number % 5}", f"E{number % 3}")[: random.choice([1, 2])]:
            row, moment = call | {"Unit": unit}, time
            for stage, usual_s in zip(STAGES, (90, 40, 240, 900, 500, 900), strict=True):
                moment += timedelta(seconds=int(usual_s * random.uniform(0.5, 1.5 + (code == "C"))))
                is_skipped = stage in STAGES[3:5] and (unit[0] == "E" or number % 3 == 0)
                row[stage] = "" if is_skipped else moment
            rows.append(row)
    return rows


def assert_agrees(out, rows, names, priorities):
    """`names` gives the log's column for each role."""
    rows = rows.rename(columns={column: role for role, column in names.items()})
    rows["response_s"] = (rows["arrived"] - rows["time"]).dt.total_seconds()
    rows["response_s"] = rows["response_s"].where(rows["response_s"].between(0, 12 * 3600))
    rows["priority"] = rows["priority"].map(priorities)
    firsts = dict.fromkeys(("time", "district", "kind"), "first")
    calls = rows.groupby("id").agg({"response_s": "min", "priority": "min", **firsts})
    clock = calls["time"].dt
    calls = calls.assign(hour=clock.hour, weekday=clock.day_name(), month=clock.strftime("%Y-%m"))
    for name in ("priority", "hour", "weekday", "month", "district", "kind", "unit"):
        groups = (rows if name == "unit" else calls).groupby(name)["response_s"]
        true = groups.agg(["size", "count", "mean", "median"]).assign(p90=groups.quantile(0.9))
        found = pd.read_csv(out / f"by-{name}.csv", keep_default_na=False, na_values="")
        found = found.set_index(found[name].astype(str).str.removeprefix("'"))
        found = found.loc[true.index.astype(str), FIGURES]
        assert found.to_numpy() == pytest.approx(true.to_numpy(), abs=1e-3, nan_ok=True), name
    turnout_s = (rows["en_route"] - rows["dispatched"]).dt.total_seconds()[rows["arrived"].notna()]
    stages = pd.read_csv(out / "stages.csv", index_col=0)
    assert stages.loc["Turnout", "median_s"] == turnout_s[turnout_s >= 0].median()
    busy_h = (rows["cleared"] - rows["dispatched"]).dt.total_seconds().groupby(rows["unit"]).sum()
    return pd.read_csv(out / "busy-hours.csv", index_col=0).loc[busy_h.index], busy_h / 3600


def test_every_table_agrees_with_pandas(tmp_path):
    log = write_rows(tmp_path / "log.csv", made_up_rows())
    assert report(log, tmp_path / "out", "--priority", "A=1,C=2") == 0
    rows = pd.read_csv(log, parse_dates=["Received", *STAGES])
    columns = ["Incident Number", "Received", "Priority", "Call Type", "District", "Unit"]
    names = dict(zip(["id", "time", "priority", "kind", "district", "unit"], columns, strict=True))
    found, busy_h = assert_agrees(tmp_path / "out", rows, names, {"A": 1, "C": 2})
    assert found["busy_hours"].to_numpy() == pytest.approx(busy_h.to_numpy(), abs=1e-3)
    own = rows[rows["Unit"] == "M1"]
    seconds = [
        pd.date_range(*it, freq="s").hour[:-1] for it in own[["dispatched", "cleared"]].values
    ]
    by_hour = pd.Series(seconds[0].append(seconds[1:])).value_counts().sort_index() / 3600
    assert found.loc["M1"].iloc[1:].to_numpy() == pytest.approx(by_hour.to_numpy(), abs=1e-3)
    summary = json.loads((tmp_path / "out/calls-report.json").read_text())
    assert (summary["calls"], summary["warnings"], summary["suggested_flags"]) == (400, [], [])
    assert "Chest <b>" not in (tmp_path / "out/report.html").read_text()


def test_each_fault_is_found_with_its_call(tmp_path):
    rows = [row for row in made_up_rows() if row["Unit"][0] == "M" and row["Received"].day != 28]
    rows[1]["en_route"] = ""
    rows[2]["en_route"] = rows[2]["dispatched"] - timedelta(seconds=5)
    rows[4]["en_route"] = rows[4]["arrived"] - timedelta(seconds=9)
    rows[5] |= dict.fromkeys(STAGES[2:5], "")
    rows[7]["cleared"] += timedelta(hours=13)
    rows[8]["Lat"] = ""
    rows[11]["cleared"] = rows[16]["arrived"] + timedelta(minutes=10)
    assert report(write_rows(tmp_path / "log.csv", rows), tmp_path / "out") == 0
    faults = pd.read_csv(tmp_path / "out/faults.csv")
    assert set(zip(faults["call"], faults["check"], strict=True)) == {
        ("I1", "Turnout: missing"),
        ("I1", "Drive to the patient: missing"),
        ("I2", "Turnout: reversed"),
        ("I4", "A drive of under 10 seconds"),
        ("I5", "No arrival"),
        ("I7", "Handover: over 12 h"),
        ("I8", "No position"),
        ("I16", "The unit is still on another job"),
    }
    summary = json.loads((tmp_path / "out/calls-report.json").read_text())
    assert summary["warnings"][-1] == "Check the data: no call on 2024-01-28."


def test_planned_work_is_pointed_out_and_the_suggested_flags_set_it_apart(tmp_path, capsys):
    rows = made_up_rows()
    for row in rows:
        is_booked = int(row["Incident Number"][1:]) % 10 < 7
        row["Work"] = "Category 7" if is_booked else "Category 1"
        row["Received"] -= timedelta(hours=5 * is_booked)
    log = write_rows(tmp_path / "my log.csv", rows)
    assert report(log, tmp_path / "out") == 0
    said = capsys.readouterr().out
    assert "may mix in planned work" in said
    words = shlex.split(said.partition("To fit a model to it: ")[2].splitlines()[0])
    assert words[words.index("--log") + 1] == str(log)
    flags = words[words.index("--reading") : -2]
    assert flags[2:4] == ["--background", "Work=Category 7"]

    assert report(log, tmp_path / "out", *flags[:4]) == 0
    summary = json.loads((tmp_path / "out/calls-report.json").read_text())
    assert (summary["calls"], summary["background"], summary["responses"]) == (400, 280, 120)
    assert summary["p90_response_s"] < 900
    assert summary["suggested_flags"] == ["--priority", "A=1,C=2"]


def test_districts_from_polygons_and_a_log_with_no_responses(tmp_path, capsys):
    def write_box(west):
        ring = [[west, 46], [west + 1, 46], [west + 1, 48], [west, 48], [west, 46]]
        shape = {"type": "Polygon", "coordinates": [ring]}
        feature = {"type": "Feature", "properties": {"name": "Left"}, "geometry": shape}
        path = tmp_path / "districts.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
        return path

    rows = list({row["Incident Number"]: row for row in made_up_rows(60)}.values())
    log = write_rows(tmp_path / "log.csv", rows, ("arrived", "Unit", "District"))
    assert report(log, tmp_path / "out", "--districts", write_box(8.05)) == 0
    west = sum(row["District"] == "West" for row in rows)
    found = pd.read_csv(tmp_path / "out/by-district.csv", index_col=0)
    assert found["calls"].to_dict() == {"Left": west, "(none)": 60 - west}
    assert "no column for when a unit arrived" in " ".join(capsys.readouterr().out.split())
    assert report(log, tmp_path / "out", "--districts", write_box(20)) == 2
    assert "None of the districts" in capsys.readouterr().err


def test_a_stored_report_of_version_1_is_replaced_and_its_keys_are_kept(tmp_path):
    stored = Path(__file__).parents[1] / "formats/calls-report-v1"
    out = shutil.copytree(stored, tmp_path / "out")
    (out / "by-hour.csv").write_text("stale")
    assert report(write_rows(tmp_path / "log.csv", made_up_rows(20)), out) == 0
    old, new = (json.loads((it / "calls-report.json").read_text()) for it in (stored, out))
    assert old.keys() <= new.keys()
    assert (out / "by-hour.csv").read_text().startswith("hour,calls,")


def test_no_file_of_the_users_is_replaced(tmp_path, capsys):
    log = write_rows(tmp_path / "by-hour.csv", made_up_rows(20))
    assert report(log, tmp_path) == 2
    assert "would be lost" in capsys.readouterr().err


@pytest.mark.realdata
def test_san_francisco_agrees_with_pandas(real_data, tmp_path):
    log = real_data / "logs/san-francisco.csv"
    flags = ["--priority", "3=1,2=2", "--column", "district=Battalion"]
    assert report(log, tmp_path, *flags) == 0
    times = {"time": "Received", "dispatched": "Dispatch", "en_route": "Response"}
    times |= {"arrived": "On Scene", "cleared": "Available"}
    times = {role: f"{name} DtTm" for role, name in times.items()}
    rows = pd.read_csv(log, parse_dates=[*times.values()], date_format="%m/%d/%Y %I:%M:%S %p")
    names = {"id": "Call Number", "priority": "Final Priority", "kind": "Call Type"}
    names |= {"district": "Battalion", "unit": "Unit ID"}
    found, busy_h = assert_agrees(tmp_path, rows, names | times, {3: 1, 2: 2})
    assert found["busy_hours"].sum() == pytest.approx(busy_h.sum(), rel=0.02)
    flags = json.loads((tmp_path / "calls-report.json").read_text())["suggested_flags"]
    assert flags[:1] == ["--where"]
    assert "Call Type=Medical Incident" in flags

"""Small invented logs in the shapes that agencies publish, through the command line."""

import csv
from pathlib import Path

import pytest

from support.tables import command

CASES = Path(__file__).parents[2] / "cases"
SCENE = (50.011, 8.012)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "flags", "times", "place"),
    [
        ("sas-datetime", [], ["14T08:05:45", "14T13:25:10", "15T00:02:31"], SCENE),
        (
            "crs-with-degrees",
            ["--crs", "EPSG:27700"],
            ["14T08:05:00", "14T09:15:00", "14T10:25:00"],
            (51.501, -0.101),
        ),
        ("base-before-scene", [], ["14T08:05:00", "14T09:05:00", "14T10:05:00"], SCENE),
        ("start-time-after-call", [], ["14T08:05:00", "14T08:09:00", "14T09:40:00"], SCENE),
        ("mission-id", [], ["14T08:05:00", "14T09:05:00", "14T10:05:00"], SCENE),
        ("clock-hhmm", [], ["14T08:40:00", "14T16:05:00", "15T00:07:00"], SCENE),
        ("clock-hhmmss", [], ["14T08:05:00", "14T13:25:00"], SCENE),
        ("day-month-year", [], ["04T08:05:02", "04T13:25:40", "15T00:02:00"], SCENE),
        ("geox-geoy", ["--crs", "ESRI:102697"], ["14T08:05:00", "14T09:05:00"], (38.951, -92.331)),
        ("dates-at-midnight", [], [f"{day}T00:00:00+00:00" for day in (14, 15, 17)], SCENE),
        ("chinese-headers", [], ["14T08:05:00", "14T09:05:00"], SCENE),
    ],
)
def test_a_log_gives_its_right_calls(capsys, tmp_path, name, flags, times, place):
    out = tmp_path / "calls.csv"
    status, _, said = command(
        capsys, "calls", "import", CASES / f"{name}.csv", *flags, "--out", out
    )
    assert status == 0, said
    calls = rows_of(out)
    assert [call["time"] for call in calls] == [f"2023-03-{time}" for time in times]
    assert (float(calls[0]["lat"]), float(calls[0]["lon"])) == pytest.approx(place, abs=1e-5)
    assert ("no time of day" in said) == (name == "dates-at-midnight")


def test_degrees_that_lost_their_point_are_refused_by_name(capsys, tmp_path):
    log = CASES / "degrees-no-point.csv"
    status, _, said = command(capsys, "calls", "import", log, "--out", tmp_path / "calls.csv")
    assert status == 2
    assert "'Latitude intervention' and 'Longitude intervention'" in said
    assert "not degrees: the decimal point seems lost" in said


def test_stations_are_named_by_their_number_and_not_their_street(capsys, tmp_path):
    stations = ["--stations", CASES / "stations-by-number.csv"]
    flags = ["--timezone", "UTC", "--units", 3, "--out", tmp_path / "city"]
    assert command(capsys, "init", CASES / "grid.osm", *stations, *flags)[0] == 0
    assert [it["name"] for it in rows_of(tmp_path / "city/stations.csv")] == ["03", "15", "23"]


@pytest.mark.parametrize("start", [["calls", "import"], ["init", CASES / "grid.osm", "--log"]])
def test_both_commands_take_the_flags_for_times_and_rows(capsys, tmp_path, start):
    log = tmp_path / "log.csv"
    log.write_text("when,lat,lon\n" + "073/23 at 0805,50.011,8.012\n" * 2)
    out = tmp_path / ("calls.csv" if start[0] == "calls" else "")
    flags = ["--time-format", "%j/%y at %H%M", "--keep-rows", "--out", out]
    status, _, said = command(capsys, *start, log, *flags, *["--force"] * (start[0] == "init"))
    assert status == 0, said
    assert [it["time"] for it in rows_of(tmp_path / "calls.csv")] == ["2023-03-14T08:05:00"] * 2

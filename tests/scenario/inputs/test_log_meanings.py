"""Logs whose names mislead, or whose shape is not a row for each unit with a column for each stage.

Each kind has a case in `tests/cases`, and a second log that is made here from known times.
"""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.inputs.read_log import read_call_log
from ambuswarm.scenario.inputs.read_responses import read_response_log
from ambuswarm.scenario.inputs.reading import with_reading, write_reading
from ambuswarm.scenario.tables.table import TableOptions
from ambuswarm.study.calibration.spans import TURNOUT, WITH_PATIENT, is_carried
from ambuswarm.study.comparison.districts import read_districts
from support.tables import command, write

CASES = Path(__file__).parents[2] / "cases"
SPLIT_S = datetime(2023, 3, 16, tzinfo=ZoneInfo("UTC")).timestamp()
STAGES = ["t", "sent", "rolling", "there", "left", "door", "free"]
MIDNIGHT = datetime(1970, 1, 1)


@pytest.mark.parametrize(
    ("name", "response_s", "others"),
    [
        ("lengths-beside-moments", 451.6, {"turnout_s": 50.8, "on_scene_s": 2669.2}),
        ("zero-clock-for-none", 464.2, {"transport_share": 0.49}),
        ("response-decimal-minutes", 448.8, {}),
        ("first-unit-arrived", 459.6, {}),
        ("stage-abbreviations", 471.3, {"turnout_s": 50.5}),
        ("status-rows", 443.1, {}),
    ],
)
def test_a_case_gives_its_right_times(name, response_s, others):
    options = TableOptions(where=["Unit Type=Medic"] * name.startswith("first"))
    log, _ = read_response_log(CASES / f"{name}.csv", options=options)
    assert log.response_s[log.calls.unix_s >= SPLIT_S].mean() == pytest.approx(response_s, abs=0.1)
    found = {
        "turnout_s": log.span_s(TURNOUT).mean(),
        "on_scene_s": log.span_s(WITH_PATIENT).mean(),
        "transport_share": is_carried(log).mean(),
    }
    assert {key: found[key] for key in others} == pytest.approx(others, rel=0.15)


def test_the_case_of_radio_names_is_fitted_with_its_units(capsys, tmp_path):
    flags = "--log", CASES / "radio-name.csv", "--workers", 1, "--out", tmp_path
    status, _, said = command(capsys, "calibrate", CASES / "city.toml", *flags)
    assert status == 0, said
    with (tmp_path / "fleet.csv").open(newline="") as file:
        assert [row["unit"] for row in csv.DictReader(file)] == ["M11", "M12", "M14"]
    assert with_reading(TableOptions(), tmp_path / "reading.toml").columns["unit"] == "Radio_Name"


def test_the_case_of_esri_json():
    log, _ = read_call_log(CASES / "esri-calls.json")
    assert (len(log), log.lat[0], log.lon[0]) == (3, 50.011, 8.012)
    assert MIDNIGHT + timedelta(seconds=log.unix_s[0]) == datetime(2023, 3, 14, 8, 5, 45)


def test_esri_json_in_web_mercator(tmp_path):
    feature = {"attributes": {"Alarm": 1700000000000}, "geometry": {"x": 890555.9, "y": 6446275.8}}
    layer = {
        "geometryType": "esriGeometryPoint",
        "spatialReference": {"wkid": 102100, "latestWkid": 3857},
        "fields": [{"name": "Alarm", "type": "esriFieldTypeDate"}],
        "features": [feature],
    }
    log, _ = read_call_log(write(tmp_path / "query.json", json.dumps(layer)))
    assert [log.unix_s[0], log.lat[0], log.lon[0]] == pytest.approx([1.7e9, 50, 8], abs=1e-4)


def test_districts_as_wkt(tmp_path):
    case = read_districts(CASES / "districts-wkt.csv")
    assert [case.names[it] for it in case.of(np.array([[50, 8.0], [50, 8.02]]))] == ["West", "East"]
    text = "Nr;Bezirk;the_geom\n1;Süd;MULTIPOLYGON (((8 49, 9 49, 9 50, 8 49)))\n"
    own = read_districts(write(tmp_path / "d.csv", text.encode("cp1252")))
    assert (own.names, own.of(np.array([[49.2, 8.8], [49.8, 8.2]])).tolist()) == (["Süd"], [0, -1])


def made_up_jobs():
    """Some pass midnight, and a third carry no patient."""
    random, start = Random(5), datetime(2024, 6, 13, 0, 20)
    for number in range(90):
        start += timedelta(seconds=random.randrange(1500, 6000))
        steps = [0, *(random.randrange(size, 2 * size) for size in (50, 35, 220, 600, 400, 700))]
        times_s = np.cumsum(steps).astype(float)
        times_s[4:6] = times_s[4:6] if number % 3 else np.nan
        job = {
            name: Blank() if np.isnan(it) else start + timedelta(seconds=it)
            for name, it in zip(STAGES, times_s, strict=True)
        }
        yield job | {
            "times_s": times_s,
            "n": 50_100 + number,
            "u": f"RTW {1 + number % 4}",
            "at": f"{47 + random.random() / 20:.5f},{9.5 + random.random() / 20:.5f}",
            "first": job["there"] - timedelta(seconds=100),
            "utc": job["there"] + timedelta(hours=2),
            "left0": job["left"] or start.replace(hour=0, minute=0, second=0),
            "door0": job["door"] or start.replace(hour=0, minute=0, second=0),
            "turnout": MIDNIGHT + timedelta(seconds=steps[2]),
            "took": MIDNIGHT + timedelta(seconds=times_s[3]),
            "serial": (job["sent"] - datetime(1899, 12, 30)) / timedelta(days=1),
            "took_s": times_s[3],
            "took_min": times_s[3] / 60,
            "took_days": times_s[3] / 86_400,
            "code": ["06D01", "26A03", "10D14"][number % 3],
        }


class Blank(str):
    def __format__(self, spec):
        return ""


JOBS = list(made_up_jobs())
TRUE_S = np.array([job["times_s"] for job in JOBS])
ALL = "{sent},{rolling},{there},{left},{door},{free}"


@pytest.fixture
def table(tmp_path):
    def table(header, *rows, name="log.csv", jobs=JOBS):
        lines = [row.format(**job) for job in jobs for row in rows]
        lines = [line for line in lines if not line.endswith("@")]  # a status that did not occur
        return write(tmp_path / name, "\n".join([header, *lines, ""]).replace("@", ""))

    return table


@pytest.fixture
def read(table, tmp_path):
    def read(header, *rows, refuse=True, **options):
        path = table(header, *rows)
        log, report = read_response_log(path, options=TableOptions(**options), refuse=refuse)
        write_reading(tmp_path / "reading.toml", {"log": report})
        flags = TableOptions(responses=options.get("responses"))
        saved = with_reading(flags, tmp_path / "reading.toml")
        again, _ = read_response_log(path, options=saved, refuse=refuse)
        np.testing.assert_equal([again.times_s, again.unit], [log.times_s, log.unit])
        return log, " ".join(report.sentences())

    return read


def wide(read, header, row, **options):
    return read(f"Incident,lat,lon,Received,{header}", "{n},{at},{t}," + row, **options)


def assert_times(log, stages=range(7)):
    assert sorted(log.stages) == list(stages)
    np.testing.assert_allclose(log.times_s[:, stages], TRUE_S[:, stages], atol=0.5)


@pytest.mark.parametrize(
    ("header", "row", "stages"),
    [
        ("DSP_TS,ENR_TS,ONS_TS,TRN_TS,HOSP_TS,AVL_TS", ALL, range(7)),
        ("TMDISPATCH,TMENRT,TMONSCN,TMTRANSP,TMHOSP,TMCLR", ALL, range(7)),
        ("Dispatch,Response Time,On Scene", "{sent},{rolling},{there}", range(4)),
        (
            "Turnout,Scene Time,Dispatch,Arrival",
            "{turnout:%X},{took:%X},{sent:%X},{there:%X}",
            [0, 1, 3],
        ),
        ("Arrival,Left Scene,Hospital", "{there},{left0},{door0}", [0, 3, 4, 5]),
        ("Arrival,Left Scene,Hospital", "{there:%X},{left0:%r},{door0:%r}", [0, 3, 4, 5]),
        ("Assigned,Arrival", "{serial:.6f},{there}", [0, 1, 3]),
        ("1st On Scene,On Scene", "{first},{there}", [0, 3]),
        ("Response Time", "{took_s}", [0, 3]),
        ("Hilfsfrist", '"{took_min:.3f}"', [0, 3]),
        ("Response Time", "{took_days:.7f}", [0, 3]),
        ("Turnout Time,Response Time", "{turnout:%M:%S},{took:%M:%S}", [0, 3]),
        ("Response Duration", "0 days {took:%X}", [0, 3]),
    ],
)
def test_stages_are_told_by_what_they_hold(read, header, row, stages):
    assert_times(wide(read, header, row)[0], stages)


def test_an_arrival_that_a_calls_units_share_is_passed_over_or_refused(read):
    rows = "{n},{at},{t},E1,{first},{first}", "{n},{at},{t},{u},{first},{there}"
    header = "Incident,lat,lon,Received,Unit,At Scene,Arrival"
    log, said = read(header, *rows, where=["Unit=RTW*"])
    assert_times(log, [0, 3])
    assert "look like times, and were not used: 'At Scene'" in said
    with pytest.raises(InputError, match=r"'At Scene' .arrived. is the same for all the units"):
        read(header, *rows, columns={"arrived": "At Scene"}, where=["Unit=RTW*"])


def test_call_signs_are_units_under_any_name_and_other_codes_are_named(read):
    log, said = wide(read, "Arrival,Asset,Box,Team", "{there},{u},B{code:.2},K{code:.2}")
    assert log.unit.tolist() == [job["u"] for job in JOBS]
    assert "look like units, and were not used: 'Team'." in said


@pytest.mark.parametrize(
    ("header", "row", "options", "role", "cause"),
    [
        ("Response Seconds", "{took_min}", {}, "arrived", "does not count seconds.*--length-unit"),
        ("Response (min)", "{took_s}", {}, "arrived", "does not count minutes"),
        ("Response Time", "{code:.1}0{n}e-5", {"length_unit": "seconds"}, "arrived", "not count"),
        ("Response Time", "90", {}, "arrived", "could count seconds or minutes"),
        ("Arrival", "{utc}", {}, "arrived", "another time zone"),
        ("Arrival", "{t}", {}, "arrived", "usually 0 seconds after the receipt"),
        ("Arrival,Hospital", "{there},{free}", {}, "at_hospital", "as if all patients"),
        ("Arrival,X", "{there},{sent}", {"columns": {"cleared": "X"}}, "cleared", "comes before"),
    ],
)
def test_what_no_service_does_is_a_refusal_a_finding_or_trusted(
    read, header, row, options, role, cause
):
    with pytest.raises(InputError, match=f"{cause}.*--trust {role}"):
        wide(read, header, row, **options)
    log, said = wide(read, header, row, refuse=False, **options)
    assert len(log) == len(JOBS)
    assert header.split(",")[-1] in said.partition("log.csv: Took")[2].partition("log.csv")[2]
    assert f"as --trust {role} says" in wide(read, header, row, trust=[role], **options)[1]


def test_planned_work_is_not_checked(read):
    rows = (
        "{n},{at},{t},{there},Urgent",
        *(f"{{n}}{it},{{at}},{{t}},{{t:%F}} 23:59,Plan" for it in "12"),
    )
    header = "Incident,lat,lon,Received,Arrival,Work"
    with pytest.raises(InputError, match="--background"):
        read(header, *rows)
    log, said = read(header, *rows, background=["work=plan*", "Work=Transfer"])
    assert log.calls.is_scored.sum() == len(JOBS)
    assert "no row matches 'Transfer' of --background" in said


def test_a_spike_of_calls_at_midnight_is_refused(table):
    path = table("time,lat,lon", "{left0},{at}")
    with pytest.raises(InputError, match="30 of the 90 times in 'time' are at exactly midnight"):
        read_call_log(path)
    assert len(read_call_log(path, options=TableOptions(trust=["time"]))[0]) == 90


def test_a_report_needs_neither_positions_nor_arrivals(read):
    log, said = read("Incident,lat,lon,Received,Dispatch", "{n},0,0,{t},{sent}", refuse=False)
    assert_times(log, [0, 1])
    assert np.isnan(log.calls.lat).all()
    assert "no usable position for 90 rows" in said
    assert "no column for when a unit arrived" in said
    log, said = read("Incident,Received,Arrival", "{n},{t},{there}", refuse=False)
    assert_times(log, [0, 3])
    assert "no column for latitude" in said


STATUS_ROWS = [  # newest first, with the unit's own position, and none at the receipt
    "{n},{u},47.3,9.7,{f}@{free}",
    "{n},{u},47.3,9.7,{e}@{door}",
    "{n},{u},{at},{d}@{left}",
    "{n},{u},{at},{c}@{there}",
    "{n},{u},47.2,9.6,{b}@{rolling}",
    "{n},{u},47.2,9.6,{a}@{sent}",
    "{n},,,,Call Created,@{t}",
]


def status_rows(*names):
    codes = {letter: f"{name}," for letter, name in zip("abcdef", names, strict=True)}
    return [row.format_map({it: f"{{{it}}}" for it in JOBS[0]} | codes) for row in STATUS_ROWS]


def test_a_row_for_each_status(read, tmp_path):
    rows = status_rows("DSP", "Responding", "ARRIVED", "Transporting", "At Dest", "In Service")
    log, said = read("Event No,Unit,lat,lon,Action,Time", *rows, "{n},{u},,,Staged,{there}")
    assert_times(log)
    assert log.unit.tolist() == [job["u"] for job in JOBS]
    assert "statuses were not used: 'Staged'." in said
    scenes = [float(job["at"].split(",")[0]) for job in JOBS]
    assert log.calls.lat.tolist() == read_call_log(tmp_path / "log.csv")[0].lat.tolist() == scenes


def test_status_codes_are_listed_with_their_times_and_can_be_given(read):
    arguments = "Einsatznummer,Fahrzeug,lat,lon,Status,Zeit", *status_rows(*"C34781")
    with pytest.raises(InputError, match=r"no status for when a unit arrived.*'4' \(7.\d min"):
        read(*arguments)
    roles = ["dispatched", "en_route", "arrived", "left_scene", "at_hospital", "cleared"]
    assert_times(read(*arguments, columns=dict(zip(roles, [*"C3478", "1|2"], strict=True)))[0])


def test_a_status_log_that_starts_at_the_dispatch_says_so(read):
    rows = "{n},{at},Assigned,{sent}", "{n},{at},At Scene,{there}", "{n},{at},Clear,{free}"
    assert (
        "no status tells when a call was received" in read("Call No,lat,lon,State,Time", *rows)[1]
    )


def test_the_last_status_of_each_call_makes_no_status_log(table):
    jobs = [job | {"s": ["Dispatched", "On Scene", "Cleared"][job["n"] % 3]} for job in JOBS]
    path = table("Incident,time,lat,lon,Status", "{n},{t},{at},{s}", jobs=jobs)
    assert "status" not in read_call_log(path)[1].columns


def test_a_table_of_calls_with_a_table_of_responses(read, table):
    header = "id,call_id,Unit,Dispatch,En Route,Arrival,Transport,Hospital,Clear"
    jobs = [
        job | {"row": JOBS[0]["n"] + it} for it, job in enumerate([*JOBS[::-1], JOBS[0] | {"n": 7}])
    ]
    responses = table(header, "{row},{n}.0,{u}," + ALL, name="units.csv", jobs=jobs)
    arguments = "id,Received,lat,lon,Code", "{n},{t},{at},{code}"
    log, said = read(*arguments, responses=responses)
    assert_times(log)
    assert "units.csv: Skipped 1 row: it is of no call in the log (line 92; '7')" in said
    log, _ = read(*arguments, responses=responses, where=["Unit=RTW 1", "Code=06*"])
    assert log.calls.ids.tolist() == [str(job["n"]) for job in JOBS[::12]]
    with pytest.raises(InputError, match=r"No column of .* holds the ids"):
        read(arguments[0], "X{n},{t},{at},{code}", responses=responses)
    with pytest.raises(InputError, match="'50100' on lines 2 and 3, so its responses fit two"):
        read(*arguments, arguments[1], responses=responses, columns={"call_key": "id"})


def test_a_call_with_no_response_is_kept_beside_responses_by_status(read, table):
    rows = "{n},{u},Dispatched,{sent}", "{n},{u},On Scene,{there}", "{n},{u},Clear,{free}"
    responses = table("Incident,Unit,Status,Time", *rows, name="units.csv", jobs=JOBS[1:])
    log, _ = read("Incident,Received,lat,lon", "{n},{t},{at}", responses=responses)
    np.testing.assert_equal(log.response_s, [np.nan, *TRUE_S[1:, 3]])


@pytest.mark.parametrize("spelling", ["e{}.{}", "E{}_{}", "Time (e{}.{})"])
def test_nemsis_element_numbers(read, spelling):
    elements = [("Response", "03"), ("Response", "14"), ("Scene", "11")]
    elements += [("Times", f"{it:02}") for it in (1, 2, 3, 5, 6, 9, 11, 13, 12)]
    header = ",".join(spelling.format(*it) for it in elements)
    log, said = read(header, '{n},{u},"{at}",7701003,{t},' + ALL + ",{first}")
    assert_times(log)
    assert log.unit.tolist() == [job["u"] for job in JOBS]
    assert f"not used: '{spelling.format('Times', 12)}'." in said


def test_priorities_take_patterns_and_an_idle_one_is_named(table):
    path = table("time,lat,lon,Priority", "{t},{at},{code}")
    given = {"*": 3, "*d1*": 1, "*D*": 2, "*E*": 1}
    log, report = read_call_log(path, options=TableOptions(priorities=given))
    assert log.priorities[:3].tolist() == [2, 3, 1]
    assert [it for it in report.notes if "no row matches" in it] == [
        "Warning: no row matches '*e*' of --priority. 'Priority' holds '06D01', '26A03', '10D14'."
    ]

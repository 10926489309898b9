from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.inputs.read_responses import read_response_log
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from ambuswarm.scenario.tables.table import TableOptions
from support.towns import grid, place

GRAPH = grid(4)
STATIONS = [place(GRAPH, 1, "Station 7"), place(GRAPH, 2, "Station 12")]
HOSPITALS = [place(GRAPH, 3, "St. Mary's Medical Center"), place(GRAPH, 4, "County General")]
CLOCKS = ["23:58:00", "23:59:00", "00:00:30", "00:06:00", "00:20:00", "00:31:00", "00:55:00"]
TRUE_S = [0, 60, 150, 480, 1320, 1980, 3420]
DATED = [f"2024-03-{13 + (at > 1)} {clock}" for at, clock in enumerate(CLOCKS)]


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, **columns):
        path = tmp_path / "log.csv"
        lines = [f"{number + 1000},0.002,0.004,{row}" for number, row in enumerate(rows)]
        path.write_text("\n".join([f"Incident,lat,lon,{header}", *lines]), encoding="utf-8")
        return read_response_log(
            path,
            snapper=RoadSnapper(GRAPH, 1000),
            zone=ZoneInfo("Europe/Berlin"),
            stations=STATIONS,
            hospitals=HOSPITALS,
            options=TableOptions(columns=columns, join_rows=False),
        )

    return read


@pytest.mark.parametrize(
    "header",
    [
        "Received DtTm,Dispatch DtTm,Response DtTm,On Scene DtTm,Transport DtTm,Hospital DtTm,"
        "Available DtTm",
        "INCIDENT_DATETIME,FIRST_ASSIGNMENT_DATETIME,ENROUTE_DATETIME,FIRST_ON_SCENE_DATETIME,"
        "FIRST_TO_HOSP_DATETIME,FIRST_HOSP_ARRIVAL_DATETIME,INCIDENT_CLOSE_DATETIME",
        "PSAP Call,Unit Notified,Unit En Route,Unit Arrived on Scene,Unit Left Scene,"
        "Patient Arrived at Destination,Unit Back in Service",
        "Call time,Allocated,Mobile,At scene,Depart scene,At hospital,Clear",
        "Notrufeingang,Alarmierung,Ausrücken,Eintreffen,Abfahrt Einsatzort,Ankunft Klinik,Frei",
    ],
)
@pytest.mark.parametrize("times", [DATED, [DATED[0], *CLOCKS[1:]]], ids=["dated", "clocks"])
def test_stages_are_found_by_name_in_any_order(read, header, times):
    log, _ = read(",".join(header.split(",")[::-1]), ",".join(times[::-1]))
    assert log.times_s.tolist() == [TRUE_S]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("ResponseTimeSeconds", "480"),
        ("Response time (min)", "8"),
        ("Response Time", "00:08:00"),
        ("Response Time", "2024-03-13 12:08"),
    ],
)
def test_a_response_may_be_a_length_of_time(read, header, cell):
    assert read(f"Received,{header}", f"2024-03-13 12:00,{cell}")[0].response_s == [480]


def test_a_change_of_the_clocks_adds_no_hour(read):
    rows = ["2024-03-31 01:55,2024-03-31 03:05", "2024-10-27 02:55,2024-10-27 02:05"]
    assert read("Received,Arrived", *rows)[0].response_s.tolist() == [600, 600]


def test_the_data_overrule_a_name(read):
    rows = [f"{DATED[0]},{DATED[3]},{DATED[6]}"] * 5
    log, report = read("Received,Arrived,Dispatch record", *rows)
    assert len(log.stages) == 2
    assert any("mostly comes before" in note for note in report.notes)


def test_unknown_names_are_listed_with_their_times_and_can_be_given(read):
    row = ",".join(DATED[:4])
    with pytest.raises(InputError, match=r"'T3' \(8.0 min after the receipt\).*--column ROLE=NAME"):
        read("Received,T1,T2,T3", row)
    log, _ = read("Received,T1,T2,T3", row, arrived="T3", dispatched="T1")
    np.testing.assert_equal(log.times_s[0, :4], [0, 60, np.nan, 480])


def test_units_types_and_places(read):
    header = "Received,Arrived,Call Type,ALS Unit,Unit Type,Unit ID,Station Area,Original Priority,"
    header += "Home Station,Responded From,Destination"
    rows = [
        f"{DATED[0]},{DATED[3]},{rest}"
        for rest in [
            "Fall,true,MEDIC,M1,12,7,07,STN 12,ST MARYS",
            "Fire,true,Medic.,m1,7,12,07,mobile,county general",
            "Fall,false,ENGINE,E2,7,7,12,Station 12,",
            "Fire,false,ENGINE,E2,12,7,12,Station 7,Elsewhere",
        ]
    ]
    log, report = read(header, *rows)
    assert log.unit.tolist() == ["M1", "M1", "E2", "E2"]
    assert log.type.tolist() == ["MEDIC", "MEDIC", "ENGINE", "ENGINE"]
    assert log.station.tolist() == ["Station 7", "Station 7", "Station 12", "Station 12"]
    assert log.origin.tolist() == [2, -1, 2, 1]
    assert log.hospital.tolist() == [HOSPITALS[0].name, HOSPITALS[1].name, "", ""]
    assert any("'Elsewhere'" in note for note in report.notes)


def test_a_response_ends_when_the_first_of_a_calls_units_arrives(read):
    rows = [
        "A,M1,2024-03-13 10:00:00,2024-03-13 10:09:00",
        "B,M2,2024-03-13 09:00:00,",
        "A,E1,2024-03-13 10:01:00,2024-03-13 10:05:00",
        "A,E2,2024-03-13 10:01:00,2024-03-13 09:05:00",
    ]
    log, _ = read("Run,Unit,Received,Arrived", *rows, id="Run")
    assert log.calls.ids.tolist() == ["B", "A"]
    np.testing.assert_equal(log.response_s, [np.nan, 300])
    assert log.unit[log.is_first].tolist() == ["E1"]

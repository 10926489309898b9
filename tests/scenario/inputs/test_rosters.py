"""Rosters and station lists in the shapes that services keep them."""

import csv
from pathlib import Path

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import Place
from ambuswarm.maps.load import load_map
from ambuswarm.scenario.inputs.fleet import read_fleet
from ambuswarm.scenario.inputs.places import read_places
from ambuswarm.scenario.inputs.reading import with_reading, write_reading
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from ambuswarm.scenario.tables.shift_text import format_shifts, parse_shifts, shifts_of
from ambuswarm.scenario.tables.table import TableOptions
from support.tables import command, write

CASES = Path(__file__).parents[2] / "cases"
STATIONS = [Place("Station 4", 47.1, 9.5, 0), Place("Hill Road", 47.1, 9.5, 1)]


def started(capsys, tmp_path, table, *flags):
    arguments = CASES / "grid.osm", *flags, "--timezone", "UTC", "--out", tmp_path / "city"
    status, _, said = command(capsys, "init", *arguments)
    assert status == 0, said
    with (tmp_path / "city" / table).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("day-columns", [60, 24]),
        ("time-on-off", [84, 70]),
        ("start-and-length", [84, 70]),
        ("base-station", [168, 168]),
        ("station-numbers", [168, 168]),
    ],
)
def test_a_case_gives_its_homes_and_hours_a_week(capsys, tmp_path, name, hours):
    flags = "--stations", CASES / "stations.csv", "--fleet", CASES / f"roster-{name}.csv"
    fleet = started(capsys, tmp_path, "fleet.csv", *flags)
    assert {it["unit"]: it["station"] for it in fleet} == {"M1": "Station 1", "M2": "Station 2"}
    shifts = [parse_shifts(it["shifts"]) for it in fleet]
    weeks_s = [sum(it.length_s * (len(it.weekdays) or 7) for it in own) for own in shifts]
    assert [week_s / 3600 or 168 for week_s in weeks_s] == hours


def test_the_case_of_stations_with_a_street_name(capsys, tmp_path):
    flags = "--stations", CASES / "stations-street-name.csv", "--units", 3
    assert started(capsys, tmp_path, "stations.csv", *flags)[0]["name"] == "7"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = write(tmp_path / "roster.csv", text.replace(" / ", "\n") + "\n")
        fleet, report = read_fleet(path, STATIONS, types=None, options=TableOptions(**options))
        write_reading(tmp_path / "reading.toml", {"fleet": report})
        saved = with_reading(TableOptions(), tmp_path / "reading.toml", "fleet")
        assert read_fleet(path, STATIONS, types=None, options=saved)[0] == fleet
        hours = {unit.id: format_shifts(shifts_of(unit)) for unit in fleet}
        return hours, " ".join(report.sentences()), fleet

    return read


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        (
            "Rig;Post;Sunday;Monday;Tuesday;Saturday / A;Stn 04;24;8am-4pm;8am-4pm;RDO",
            "mon, tue 08:00-16:00; sun 00:00-00:00",
        ),
        (
            "Fahrzeug;Wache;Mo;Di;Mi;Do;Fr;Sa;So / A;4;6-14;6-14;6-14;frei;;;22-6",
            "mon-wed 06:00-14:00; sun 22:00-06:00",
        ),
        ("unit,base,From,To,MON,TUE,WED / A,4,900,1700,X,,x", "mon, wed 09:00-17:00"),
        ("unit,base,Mon In,Mon Out,Tue In,Tue Out / A,4,7:00,15:30,,", "mon 07:00-15:30"),
        (
            "unit,base,Weekday Hours,Weekend Hours / A,4,0700-1900,1000-1600",
            "mon-fri 07:00-19:00; sat, sun 10:00-16:00",
        ),
        (
            "unit,base,Hours,Sat,Sun / A,4,0700-1900,1000-1600,off",
            "sat 10:00-16:00; mon-fri 07:00-19:00",
        ),
        ("unit,base,03/12/2024,03/13/2024 / A,4,,0700-1900", "2024-03-13 07:00-19:00"),
        ("unit,base,Shift,On Duty,Off Duty / A,4,B,6:30 PM,6:30 AM", "18:30-06:30"),
        ("unit,base,Book On,Book Off / A,4,0600,1800", "06:00-18:00"),
        ("unit,base,Cover / A,4,06:00-18:00", "06:00-18:00"),
        ('unit,base,Begins,Hours / A,4,0630,"10,5"', "06:30-17:00"),
        ("unit,base,start,Duration (min) / A,4,7am,480", "07:00-15:00"),
        ("unit,base,start,length,Day / A,4,08:00,48 hrs,Fri / A,4,OFF,,Sat", "fri 08:00+48h"),
        ("unit,base,Day,Date,Shift / A,4,Wed,13.03.2024,7-19", "2024-03-13 07:00-19:00"),
        (
            "Name,Role,Rig,Quarters,Start,End / Driver 1,EMT,A,4,7:00,19:00 / "
            "Medic 1,P,A,4,7:00,19:00 / Medic 2,P,A,4,19:00,23:00 / Clerk,Office,,,9:00,17:00",
            "07:00-19:00; 19:00-23:00",
        ),
        (
            "Employee,Vehicle,Location,Start,End / 17,A,hill road,3/13/2024 19:00,3/14/2024 7:00 / "
            "18,A,Hill Road,3/13/2024 19:00,3/14/2024 7:00",
            "2024-03-13 19:00-07:00",
        ),
        ("unit,base,Date,Shift / A,4,45364,7-19", "2024-03-13 07:00-19:00"),
        ("unit,base,In service,Start date,On call / A,4,2015,2019-03-01 00:00:00,1", ""),
        ("Vehicle No,Name,base / 301,A,4", ""),
        ("unit,base,Model years,Phone,Seats / A,4,2019-2020,555-1234,2-3", ""),
    ],
)
def test_shifts_are_read_in_any_shape(read, text, hours):
    assert read(text)[0] == {"A": hours}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("unit,base,T1,T2 / A,4,07:00,19:00", "'T1' looks like hours of duty.*shifts=none"),
        ("unit,base,Time On / A,4,07:00", "one end of the shift"),
        ("unit,base,Mon,Tue / A,4,0700-1900,X", "line 2: 'x' is not a span"),
        ("unit,base,Date,Hours / A,4,03/04/2024,7-19", "--day-first or --month-first"),
        ("unit,base,start,length / A,4,7:00,720", "a shift lasts up to 96 hours"),
        ("unit,base / A,Post 4", "no station 'Post 4'"),
        ("unit,base,Mon,Tue / A,4,off,off", "no unit on duty"),
    ],
)
def test_a_roster_in_doubt_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_flags_settle_a_roster(read):
    text = "unit,base,T1,T2,Date / A,4,07:00,19:00,03/04/2024"
    hours = read(text, columns={"start": "T1", "end": "T2"}, day_first=False)[0]
    assert hours == {"A": "2024-03-04 07:00-19:00"}
    hours, said, _ = read(text, columns={"shifts": "none"})
    assert hours == {"A": ""}
    assert "look like shifts, and were not used: 'T1', 'T2'" in said


@pytest.mark.parametrize(
    "text",
    [
        "unit,base,Status / A,4,Frontline / B,4,Reserve unit",
        "unit,base,Notes / A,4,spare key in office / B,,Out of Service",
        "unit,base,Spare? / A,4,N / B,4,Y",
        "unit,base,Active / A,4,true / B,4,false",
        "unit,base / A,4 / B,RESERVE",
        "unit,base,type / A,4,ALS / B,4,Reserve ALS",
    ],
)
def test_reserve_units_are_left_out_and_named(read, text):
    hours, said, _ = read(text)
    assert list(hours) == ["A"]
    assert "Left out 'B': in reserve" in said


def test_reserve_units_can_be_kept(read, tmp_path):
    assert len(read("unit,base,Status / A,4,On / B,4,Spare", columns={"status": "none"})[0]) == 2
    own = write(tmp_path / "fleet.csv", "unit,station,type\nSpare 1,Hill Road,Reserve\n")
    assert read_fleet(own, STATIONS, types=["Reserve"])[0][0].type == "Reserve"


def test_a_station_is_found_by_its_values_and_its_number(read):
    _, said, fleet = read("Radio Name,Vehicle No,Where / A,301,HILL ROAD / B,302,Sta. 4")
    assert {unit.id: unit.station.name for unit in fleet} == {"A": "Hill Road", "B": "Station 4"}
    assert "look like units, and were not used: 'Vehicle No'" in said


@pytest.fixture(scope="module")
def snapper():
    return RoadSnapper(load_map(CASES / "grid.osm").graph, 1000)


@pytest.mark.parametrize(
    ("header", "first"), [("FULL_NAME,Wache_Nr", "18 Oak Lane"), ("LOC_NAME,ID", "Feldweg 3")]
)
def test_an_address_names_no_station(tmp_path, snapper, header, first):
    text = (
        f"{header},y,x\n{first},21.0,50.028,8.019\n{first.replace('e', 'ee', 1)},22,50.002,8.004\n"
    )
    places, _ = read_places(write(tmp_path / "s.csv", text), snapper, kind="station")
    assert [place.name for place in places] == ["21", "22"]


@pytest.mark.parametrize(
    "rows",
    [
        "50028000;8019000 / 50002000;8004000",
        "50028;8019 / 50,002;8,004",
        "500.280.000;80.190.000 / 50002;8004",
    ],
)
def test_lost_decimal_points_are_restored_on_the_map(tmp_path, snapper, rows):
    path = write(tmp_path / "s.csv", "lat;lon\n" + rows.replace(" / ", "\n") + "\n")
    places, report = read_places(path, snapper, kind="station")
    assert [(it.lat, it.lon) for it in places] == [(50.028, 8.019), (50.002, 8.004)]
    assert "Restored lost decimal points" in report.notes[0]


def test_metres_are_not_taken_for_degrees_without_their_point(tmp_path, snapper):
    path = write(tmp_path / "s.csv", "y,x\n5542215,429741\n5539337,428629\n")
    with pytest.raises(InputError, match="--crs"):
        read_places(path, snapper, kind="station")

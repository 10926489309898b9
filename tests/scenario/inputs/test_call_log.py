import csv
import gzip
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook
from pyproj import Transformer

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.inputs.priorities import parse_priority_mapping
from ambuswarm.scenario.inputs.read_log import read_call_log
from ambuswarm.scenario.tables.table import TableOptions
from support.tables import write

PLAIN = """id,time,lat,lon
Zoë,2024-03-13 08:15:00,47.105,-9.51
b,2024-03-14 20:05:30,47.11,-9.502
"""
READING = [
    ("Zoë", "2024-03-13T08:15:00", 47.105, -9.51),
    ("b", "2024-03-14T20:05:30", 47.11, -9.502),
]


@pytest.fixture
def read(tmp_path):
    def read(content, *, zone=None, **options):
        return read_call_log(
            write(tmp_path / "log.csv", content),
            zone=zone and ZoneInfo(zone),
            options=TableOptions(**options),
        )

    return read


def rows_of(log):
    times = [datetime.fromtimestamp(s, ZoneInfo("UTC")).isoformat()[:19] for s in log.unix_s]
    return list(zip(log.ids, times, log.lat.tolist(), log.lon.tolist(), strict=True))


def at_times(*times):
    return "time,lat,lon\n" + "".join(f'"{time}",47.1,9.5\n' for time in times)


SAME_LOG = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-le"),
    "cp1252": PLAIN.encode("cp1252"),
    "a stray byte": b"Caf\xe9 log\n" + PLAIN.encode(),
    "gzip": gzip.compress(PLAIN.encode()),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "a title": "Calls, March 2024\nPrinted by dispatch\n\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "capitals and spaces": PLAIN.replace("id,time,lat,lon", " ID , Time,LATITUDE,Lng"),
    "x and y": PLAIN.replace("lat,lon", "Y,X"),
    "full-width signs": PLAIN.replace("-9.5", "\uff0d\uff19\uff0e5"),
    "unsorted": "\n".join(PLAIN.splitlines()[index] for index in (0, 2, 1)),
    "pairs": 'id,time,Location\nZoë,2024-03-13 08:15,"(47.105, -9.51)"\n'
    'b,2024-03-14 20:05:30,"1 Main St\nTown\n(47.11, -9.502)"\n',
    "wkt": "id,time,geom\nZoë,2024-03-13 08:15,POINT (-9.51 47.105)\n"
    "b,2024-03-14 20:05:30,SRID=4326;point(-9.502 47.11)\n",
    "date and clock apart": "id,Date,Time,lat,lon\nZoë,03/13/2024,8:15 AM,47.105,-9.51\n"
    "b,03/14/2024,8:05:30 pm,47.11,-9.502\n",
    "other times first": "id,Closed Time,Received,lat,lon\n"
    "Zoë,13.03.2024 09:00,13.03.2024 08:15,47.105,-9.51\n"
    "b,14.03.2024 21:00,14.03.2024 20:05:30,47.11,-9.502\n",
}


@pytest.mark.parametrize("form", SAME_LOG)
def test_every_form_gives_the_same_calls(read, form):
    log, report = read(SAME_LOG[form])
    assert rows_of(log) == READING
    assert report.skipped == []


def test_a_workbook_is_read_from_its_full_sheet(tmp_path):
    book = Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Calls")
    for row in [["March"], ["id", "time", "lat", "lon"], []]:
        sheet.append(row)
    for name, time, lat, lon in READING:
        sheet.append([name, datetime.fromisoformat(time), lat, lon])
    book.save(path := tmp_path / "log.xlsx")
    assert rows_of(read_call_log(path)[0]) == READING
    with pytest.raises(InputError, match="Did you mean 'Calls'"):
        read_call_log(path, options=TableOptions(sheet="Cals"))
    with pytest.raises(InputError, match="truncated"):
        read_call_log(write(path, path.read_bytes()[:2000]))


def test_with_no_header_columns_are_told_by_their_contents(read):
    log, report = read(
        "47.105,-9.51,EMS: FALL,2024-03-13 08:15\n47.11,-9.502,Fire,2024-03-14 9:00\n"
    )
    assert rows_of(log)[0] == ("line-1", "2024-03-13T08:15:00", 47.105, -9.51)
    assert len(log) == 2
    assert report.columns == {"time": "column 4", "lat": "column 1", "lon": "column 2"}


def test_chosen_columns_are_told_and_can_be_overridden(read):
    text = "Received,Arrived,lat,lon,a,b\n2024-03-13 08:15,2024-03-13 08:25,1.5,2.5,3.5,4.5\n"
    assert "time from 'Received', lat from 'lat'" in read(text)[1].sentences()[0]
    log, _ = read(text, columns={"time": "arrived", "lat": "5", "lon": "b"})
    assert rows_of(log) == [("line-2", "2024-03-13T08:25:00", 3.5, 4.5)]
    with pytest.raises(InputError, match="Did you mean 'Arrived'"):
        read(text, columns={"time": "Arived"})


INCIDENTS = """Incident No,Type,Code,time,lat,lon
7,Medical,B,2024-03-13 08:16,47.2,9.5
,Medical,B,2024-03-13 09:00,47.1,9.5
7.0,Medical,A,2024-03-13 08:15,47.1,9.5
,Medical,B,2024-03-13 09:00,47.1,9.5
8,Fire alarm,B,2024-03-13 10:00,47.1,9.5
7,Medical,B,2025-03-13 08:15,47.3,9.5
"""


def test_rows_of_an_incident_are_one_call_and_blank_ids_stand_alone(read):
    log, _ = read(INCIDENTS, priorities={"a": 1, "b": 3}, columns={"priority": "Code"})
    assert log.ids.tolist() == ["7", "line-3", "line-5", "8", "7 (2)"]
    assert rows_of(log)[0] == ("7", "2024-03-13T08:15:00", 47.1, 9.5)
    assert log.priorities.tolist() == [1, 3, 3, 3, 3]


def test_ids_that_a_spreadsheet_rounded_join_nothing(read):
    log, report = read(
        PLAIN.replace("Zoë", "2.01E+11").replace("b,2024-03-14", "2.01E+11,2024-03-13")
    )
    assert len(log) == 2
    assert "rounded some ids" in " ".join(report.notes)


@pytest.mark.parametrize(
    ("where", "count"),
    [
        (["type=MEDICAL"], 4),
        (["Type=Fire*"], 1),
        (["Type!=Medical"], 1),
        (["Type=Medical", "Type=Fire alarm"], 5),
        (["Type=Medical", "Code=A"], 1),
    ],
)
def test_filters(read, where, count):
    assert len(read(INCIDENTS, where=where)[0]) == count


def test_a_filter_that_matches_nothing_lists_what_is_there(read):
    with pytest.raises(InputError, match="holds 'Medical', 'Fire alarm'"):
        read(INCIDENTS, where=["Type=Medic"])


def test_the_urgent_code_is_never_guessed(read):
    text = INCIDENTS.replace("Code", "Priority").replace(",A,", ",3,").replace(",B,", ",2,")
    log, report = read(text)
    assert set(log.priorities) == {1}
    assert "only you know which code in 'Priority' is urgent" in report.sentences()[-1]
    with pytest.raises(InputError, match="line 2: no --priority maps the code '2'"):
        read(text, priorities=parse_priority_mapping(["3=1"]))
    log, report = read(text, priorities=parse_priority_mapping(["3=1,*=2"]))
    assert log.priorities.tolist() == [1, 2, 2, 2, 2]
    assert report.priority_warning is None


@pytest.mark.parametrize("pairs", [["A"], ["A=0"], ["A=1", "a=2"]])
def test_a_bad_priority_mapping_is_refused(pairs):
    with pytest.raises(InputError, match="--priority"):
        parse_priority_mapping(pairs)


@pytest.mark.parametrize(
    ("written", "utc"),
    [
        ("2024-07-13T12:00:00", "2024-07-13T16:00:00"),
        ("2024-01-13T12:00:00", "2024-01-13T17:00:00"),
        ("2024-07-13T12:00:00Z", "2024-07-13T12:00:00"),
        ("2024-07-13 12:00:00+05:30", "2024-07-13T06:30:00"),
        ("2024-07-13 12:00:00.000 -0700", "2024-07-13T19:00:00"),
        ("07/13/2024 12:30:00 AM", "2024-07-13T04:30:00"),
        ("7/13/24 12:30 p.m.", "2024-07-13T16:30:00"),
        ("13/07/2024 24:00", "2024-07-14T04:00:00"),
        ("Sat Jul 13 12:00:00 EDT 2024", "2024-07-13T16:00:00"),
        ("July 13th, 2024 at 1:05 PM", "2024-07-13T17:05:00"),
        ("20240713120000", "2024-07-13T16:00:00"),
        ("45486.5", "2024-07-13T16:00:00"),
        ("1720872000", "2024-07-13T12:00:00"),
        ("2024-03-10 01:59", "2024-03-10T06:59:00"),
        ("2024-03-10 02:30", "2024-03-10T07:30:00"),
        ("2024-03-10 03:00", "2024-03-10T07:00:00"),
    ],
)
def test_times_in_new_york(read, written, utc):
    assert rows_of(read(at_times(written), zone="America/New_York")[0])[0][1] == utc


@pytest.mark.parametrize("zone", ["America/Santiago", "America/Havana", "Australia/Lord_Howe"])
def test_a_year_of_local_times_is_placed_by_the_zone(read, zone):
    """These zones change their clocks at midnight, or by half an hour."""
    unix_s = list(range(1_704_067_200, 1_735_689_600, 3000))
    local = [datetime.fromtimestamp(s, ZoneInfo(zone)) for s in unix_s]
    log, _ = read(at_times(*(f"{moment:%Y-%m-%d %H:%M}" for moment in local)), zone=zone)
    wrong = [
        moment for moment, s, found in zip(local, unix_s, log.unix_s, strict=True) if s != found
    ]
    assert len(wrong) <= 1  # a lone time in the repeated hour cannot be placed
    assert all(moment.fold for moment in wrong)


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_is_placed_by_the_order_of_rows(read, order):
    clocks = ["00:50", "01:20", "01:50", "01:10", "01:40", "02:10"][::order]
    log, _ = read(at_times(*(f"2024-11-03 {clock}" for clock in clocks)), zone="America/New_York")
    assert ((log.unix_s - log.unix_s[0]) / 60).tolist() == [0, 30, 60, 80, 110, 140]


def test_doubtful_dates_ask_for_a_flag(read):
    text = at_times("03/04/2024 08:00", "05/04/2024 08:00")
    with pytest.raises(InputError, match=r"line 2: '03/04/2024 08:00'.*--day-first"):
        read(text)
    assert rows_of(read(text, day_first=True)[0])[0][1] == "2024-04-03T08:00:00"
    assert rows_of(read(text, day_first=False)[0])[0][1] == "2024-03-04T08:00:00"
    with pytest.raises(InputError, match="month first, but line 2 has the day first"):
        read(at_times("13/04/2024 08:00", "04/13/2024 08:00"))


def test_a_stray_year_is_pointed_out(read):
    days = ["2024-03-13", "2023-03-13", "2024-03-14", "2024-03-15"]
    _, report = read(at_times(*(f"{day} 08:15" for day in days)))
    assert report.notes == [
        "No call comes for 366 days, between those on lines 3 and 2. Check their dates."
    ]


def test_skipped_rows_are_counted_by_reason_with_their_lines(read):
    bad = [
        '"two\nlines",2024-03-13 08:15,0,0',
        "d,2024-03-13 08:15,,",
        "e,2024-03-13 08:15,-9.51,47.105",
        "f,2024-03-13 08:15,5217000,538000",
        "g,yesterday,47.1,-9.5",
        "h,2024-02-30 08:15,47.1,-9.5",
        "i,2024-03-13 08:15,47.1,-9.5,extra",
    ]
    good = PLAIN.partition("\n")[2]
    log, report = read(PLAIN + good * 5 + "\n".join(bad) + "\n")
    assert rows_of(log) == READING
    expected = ["0,0", "no position", "swapped", "metres", "time", "time", "more cells"]
    assert [row.line for row in sorted(report.skipped)] == [14, *range(16, 22)]
    assert all(
        word in row.reason for word, row in zip(expected, sorted(report.skipped), strict=True)
    )
    assert "Skipped 2 rows: unreadable time (lines 19, 20" in "\n".join(report.sentences())


def test_metres_are_refused_until_their_system_is_named(read):
    east, north = Transformer.from_crs(4326, 32632, always_xy=True).transform(9.51, 47.105)
    text = f"time,X,Y\n2024-03-13 08:15,{east},{north}\n"
    with pytest.raises(InputError, match=r"metres or feet.*--crs"):
        read(text)
    assert rows_of(read(text, crs="EPSG:32632")[0])[0][2:] == (47.105, 9.51)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("id,time,lat,lon\n", "no rows"),
        (PLAIN[:-20], "truncated"),
        (PLAIN + 'c,"2024-03', "truncated"),
        (gzip.compress(PLAIN.encode())[:-12], "truncated"),
        (b"%PDF-1.7\n", "a PDF"),
        (bytes(range(256)) * 4, "binary"),
        ('<?xml version="1.0"?><osm/>', "XML"),
        ('[{"id": 1}]', "JSON"),
        ("a," * 2**22, "line of over four million"),
        ("id,time,address\n1,2024-03-13 08:15,1 Main St\n", "geocoded first"),
        ("id,lat,lon\n1,47.1,9.5\n", "no column for the date and time"),
        ("time,lat,lon\n2024-03-13 08:15,0,0\n", "never geocoded"),
        ("time,lat,lon\n2024-03-13 08:15,-122.4,37.7\n", "swapped"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unusable_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@given(st.text(st.sampled_from("a=+-@'\",; \t\n\x1bé1"), min_size=1, max_size=8))
def test_any_id_stays_text_and_survives_a_round_trip(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "any-id.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(
            [["id", "time", "lat", "lon"], [name, "2024-03-13 08:15+01:00", 47.1, 9.5]]
        )
    log, _ = read_call_log(path)
    log.write(path)
    with path.open(newline="", encoding="utf-8") as file:
        _, (cell, time, *_) = csv.reader(file)
    assert cell.isprintable()
    assert cell[0] not in "=+-@" or cell[1:].isdigit()
    assert time == "2024-03-13T08:15:00+01:00"
    assert rows_of(read_call_log(path)[0]) == rows_of(log)


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "where", "count"),
    [
        ("seattle", [], 1500),
        ("montgomery", [], 400),
        ("montgomery", ["title=EMS*"], 194),
        ("montgomery-no-header", [], 100),
    ],
)
def test_real_logs(real_data, name, where, count):
    path = real_data / "logs" / f"{name}.csv"
    log, report = read_call_log(path, options=TableOptions(where=where))
    assert (len(log), report.skipped) == (count, [])
    assert 39 < log.lat.min() < log.lat.max() < 48
    assert -123 < log.lon.min() < log.lon.max() < -74


@pytest.mark.realdata
def test_san_francisco_matches_a_direct_reading(real_data):
    path = real_data / "logs" / "san-francisco.csv"
    options = TableOptions(where=["Call Type=Medical Incident"], priorities={"3": 1, "2": 2})
    log, _ = read_call_log(path, options=options)
    assert (len(log), (log.priorities == 1).sum()) == (4227, 1987)
    with path.open(newline="") as file:
        direct = {row["Call Number"]: row for row in csv.DictReader(file)}
    for name, time, lat, lon in rows_of(log):
        received = datetime.strptime(direct[name]["Received DtTm"], "%m/%d/%Y %I:%M:%S %p")
        assert time == received.isoformat()
        assert [lat, lon] == [float(it) for it in direct[name]["Location"][1:-1].split(",")]


@pytest.mark.realdata
def test_virginia_beach_is_refused(real_data):
    with pytest.raises(InputError, match="50 rows: the position is 0,0"):
        read_call_log(real_data / "logs" / "virginia-beach-not-geocoded.csv")

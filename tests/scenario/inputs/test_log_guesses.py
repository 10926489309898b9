"""A column's name proposes a reading, and the rows confirm it, overrule it or leave it in doubt."""

import shlex
from datetime import datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pyproj import Transformer

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.inputs.read_log import read_call_log
from ambuswarm.scenario.inputs.reading import with_reading, write_reading
from ambuswarm.scenario.tables.table import TableOptions
from support.tables import write

EPOCH = datetime(1970, 1, 1)
TO_UTM = Transformer.from_crs(4326, 32632, always_xy=True)


def made_up_calls():
    random, moment = Random(1), datetime(2023, 3, 9, 0, 2)
    for number in range(120):
        lat, lon = round(random.uniform(50, 50.1), 5), round(random.uniform(8, 8.1), 5)
        east, north = TO_UTM.transform(lon, lat)
        yield {
            "n": 7000 + number,
            "t": moment,
            "sent": moment + timedelta(seconds=random.randrange(30, 200)),
            "there": moment + timedelta(seconds=random.randrange(300, 900)),
            "late": moment + timedelta(hours=2),
            "before": moment - timedelta(minutes=random.randrange(30, 300)),
            "utc": moment - timedelta(hours=1),
            "took": EPOCH + timedelta(seconds=random.randrange(200, 900)),
            "unix": int((moment - EPOCH).total_seconds()),
            "sas": int((moment - datetime(1960, 1, 1)).total_seconds()),
            "day_s": moment.hour * 3600 + moment.minute * 60,
            "hhmm": moment.hour * 100 + moment.minute,
            "fraction": (moment.hour * 60 + moment.minute) / 1440,
            "serial": (moment - datetime(1899, 12, 30)).days,
            "at": f"{lat},{lon}",
            "lat": lat,
            "lon": lon,
            "utm": f"{east:.2f},{north:.2f}",
            "base": f"50.0{number % 3}5,8.0{number % 3}5",
            "other": f"{lat + 0.03:.5f},{lon:.5f}",
            "kind": number % 4,
        }
        moment += timedelta(minutes=random.randrange(1, 240))


CALLS = list(made_up_calls())


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, zone=None, calls=CALLS, **options):
        lines = [row.format(**call) for call in calls for row in rows]
        path = write(tmp_path / "log.csv", "\n".join([header, *lines, ""]))
        zone = zone and ZoneInfo(zone)
        log, report = read_call_log(path, zone=zone, options=TableOptions(**options))
        # Whatever was guessed, the saved reading must give the same calls.
        write_reading(tmp_path / "reading.toml", {"log": report})
        saved = with_reading(TableOptions(), tmp_path / "reading.toml")
        again, _ = read_call_log(path, zone=zone, options=saved)
        np.testing.assert_equal(vars(again), vars(log))
        return log, report

    return read


def assert_right(log, report):
    assert report.skipped == []
    assert log.unix_s.tolist() == [call["unix"] for call in CALLS]
    assert log.lat.tolist() == pytest.approx([call["lat"] for call in CALLS], abs=1e-6)
    assert log.lon.tolist() == pytest.approx([call["lon"] for call in CALLS], abs=1e-6)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("T3,T1,T0", "{there},{sent},{t}"),
        ("timestamp,TOC", "{there},{t}"),
        ("Received,First Ring", "{sent},{t}"),
        ("Symptom onset,Date of birth,Call time", "{before},1980-01-01 04:00,{t}"),
        ("Date,MOB,IA,Q", "{t:%d/%m/%Y},{sent:%X},{there:%X},{t:%X}"),
        ("Response Time,Date,Alarm", "{took:%X},{t:%F},{t:%X}"),
        ("DateOfCall,CalYear,HourOfCall,TimeOfCall", "{t:%d-%b-%y},{t:%Y},{t.hour},{t:%X}"),
        ("Clear Date,Clear Time,Call Date,Call Time", "{there:%F},{there:%X},{t:%F},{t:%X}"),
        ("Watch Date,Date,Time", "{before:%F},{t:%F},{t:%X}"),
        ("hour_bin,stamp", "{t:%F %H}:00,{t}"),
        ("local,time_utc", "{t},{utc}"),
        ("Jahr,Monat,Tag,Stunde,Minute", "{t:%Y},{t.month},{t.day},{t.hour},{t.minute}"),
        ("年,月,日,时间", "{t:%y},{t.month},{t.day},{t:%X}"),
        ("Day of week,call_day,call_month,call_year,time", "{t:%w},{t:%d,%b,%Y,%X}"),
        ("Date,Hour,Minute", "{t:%F},{t.hour},{t.minute}"),
        ("Date,Time", "{t:%Y%m%d},{hhmm}"),
        ("Date,Time", "{t:%Y%m%d},{hhmm}.0"),
        ("Date,Time", "{t:%Y%m%d},{hhmm}00"),
        ("Date,Time", "{t:%d%m%Y},{t:%H.%M}"),
        ("Date,Time", "{serial},{fraction}"),
        ("Date,Time", "{t:%F} 00:00:00,1899-12-30 {t:%X}"),
        ("Date,Time,AM/PM", "{t:%F},{t:%I:%M},{t:%p}"),
        ("Datum,Tijd", "{t:%y%m%d},{t:%H%M}"),
        ("time", "{t:%y/%m/%d %H:%M}"),
        ("time", "{t:%d/%m/%y %H:%M}"),
        ("time", "{t:%y%m%d%H%M}"),
        ("time", "{t:%y%m%d%H%M%S}"),
        ("time", "{t:%d%m%Y%H%M}"),
        ("time", "{unix}000"),
        ("anything", "{t:%Y%m%d%H%M%S}"),
        ("ALARM_DATE,ALARM_TIME", "{t:%Y/%m/%d} 05:00:00+00,1970/01/01 {t:%X}+00"),
        ("INC_DATE,ALARM,ARRIVAL", "{t:%m%d%Y},{t:%m%d%Y%H%M},{there:%m%d%Y%H%M}"),
        ("opened,Arrival Time", "{unix}000,{there}"),
        ("Alarm,When", "170000{n},{t}"),
        ("Date,Alarm,Arrival", "{t:%F},{t:%H%M},{there:%H%M}"),
        ("Date,Time", "{t:%F},{t:%H%M} hrs"),
        ("Date,Time", "{t:%F},{t:%I%M%p}"),
        ("Received,Busy", "{t},0{kind}:{took:%M:%S}"),
        ("Dispatch Date,Call Time,Dispatch Time", "{late:%F},{t:%X},{late:%X}"),
        ("Call Time,Cleared", "{t:%X},{late}"),
        ("Week start,Logged", "2023-03-06,{t}"),
        ("YearMonth,Day,Time", "{t:%Y%m},{t.day},{t:%X}"),
        ("NK_Any,Mes_any,Nom_mes,Dia_mes,Hora", "{t:%Y},{t.month},Març,{t.day},{t:%X}"),
        ("UJAHR,UMONAT,UTAG,USTUNDE,UMINUTE", "{t:%Y,%m,%d,%H,%M}"),
        ("發生年,發生月,發生日,發生時,發生分", "112,{t:%m,%d,%H,%M}"),
        ("發生日期,發生時間", "112{t:%m%d},{t:%H%M%S}"),
    ],
)
def test_the_time_of_receipt_is_found(read, header, row):
    assert_right(*read(f"{header},lat,lon", row + ",{at}"))


@pytest.mark.parametrize(
    ("header", "row", "crs"),
    [
        ("lat1,lon1,lat2,lon2", "{base},{at}", None),
        ("Latitude,Longitude,Scene Lat,Scene Long", "{other},{at}", None),
        ("unit_lat,unit_lon,y,x", "{other},{at}", None),
        ("Latitude (hospital),Longitude (hospital),Latitude,Longitude", "{other},{at}", None),
        ("LATITUDE_X,LONGITUDE_X", "{at}", None),
        ("INTPTLAT,INTPTLON", "{at}", None),
        ("Breedtegraad,Lengtegraad", "{at}", None),
        ("Широта,Долгота", "{at}", None),
        ("MTM8_X,MTM8_Y,LATITUDE,LONGITUDE", "{utm},{at}", None),
        ("lat,lon", "{at}", "EPSG:32632"),
        ("Rechtswert,Hochwert", "{utm}", "EPSG:32632"),
        ("Easting_m,Northing_m,Latitude,Longitude", "{utm},NULL,NULL", "EPSG:32632"),
        ("shape", '"{{""type"": ""Point"", ""coordinates"": [{lon}, {lat}]}}"', None),
        ("geometry", '"{{""coordinates"": [[{lon}, {lat}]], ""type"": ""MultiPoint""}}"', None),
        ("WKT", "MULTIPOINT (({lon} {lat}))", None),
        ("Zeměpisná šířka,Zeměpisná délka", "{at}", None),
        ("GPS_N,GPS_E", "{at}", None),
        ("n,e,where", '{kind},1,"({at})"', None),
        ("UTMX,UTMY", "{utm}", "EPSG:32632"),
        ("经纬度", '"{lon},{lat}"', None),
    ],
)
def test_the_scene_is_found(read, header, row, crs):
    assert_right(*read(f"time,{header}", "{t}," + row, crs=crs))


@pytest.mark.parametrize(
    "name",
    [
        "Mission ID",
        "N° intervention",
        "Nº Ocorrência",
        "Inzetnummer",
        "Номер вызова",
        "事件編號",
        "Master_Incident_Number",
        "CAD #",
        "Incident",
    ],
)
def test_the_incident_is_preferred_to_the_row_the_unit_and_the_kind(read, name):
    header = f"id,Call Type ID,Unit ID,Response Number,{name},time,lat,lon"
    rows = ["{n}1,{kind},M1,{n}a,{n},{t},{at}", "{n}2,{kind},M2,{n}b,{n},{sent},{at}"]
    log, report = read(header, *rows)
    assert_right(log, report)
    assert log.ids.tolist() == [str(call["n"]) for call in CALLS]


def test_an_id_that_splits_incidents_or_spans_many_is_passed_over(read):
    rows = ["{kind},{n}a,{n},{t},{at}", "{kind},{n}b,{n},{t},{at}"]
    log, report = read("Event ID,Call ID,Mission No,time,lat,lon", *rows)
    assert_right(log, report)
    assert report.columns["id"] == "'Mission No'"


@pytest.mark.parametrize("header", ["row,what", "id,Vehicle"])
def test_rows_that_share_a_time_and_a_place_are_one_call(read, header):
    arguments = f"{header},time,lat,lon", "{n}1,a,{t},{at}", "{n}2,b,{t},{at}"
    assert_right(*read(*arguments))
    assert len(read(*arguments, join_rows=False)[0]) == 2 * len(CALLS)


def test_a_number_that_rises_and_repeats_on_the_spot_is_the_incident(read):
    rows = ["{n}1,9{kind}00,F{n},{t},{at}", "{n}2,9{kind}00,F{n},{sent},{at}"]
    log, report = read("id,Box,Folio,time,lat,lon", *rows)
    assert_right(log, report)
    assert report.columns["id"] == "'Folio'"


def test_an_id_for_each_unit_is_overruled_unless_it_was_chosen(read):
    arguments = "Mission ID,Vehicle,time,lat,lon", "{n}1,a,{t},{at}", "{n}2,b,{t},{at}"
    assert_right(*read(*arguments))
    assert len(read(*arguments, columns={"id": "Mission ID"})[0]) == 2 * len(CALLS)


def test_rows_that_follow_each_other_at_one_place_are_pointed_out(read):
    _, report = read("time,lat,lon", "{t},{at}", "{sent},{at}")
    assert "120 calls came within 5 minutes of another" in report.notes[-1]


def test_whole_hours_never_join_rows(read):
    assert len(read("time,lat,lon", *["{t:%F %H}:00,{base}"] * 2)[0]) == 2 * len(CALLS)


@pytest.mark.parametrize("name", ["created_date", "LoadDate"])
def test_when_a_row_was_loaded_is_not_when_its_call_came(read, name):
    _, report = read(f"Incident_Date,{name},lat,lon", "{t:%F},2024/01/02 03:04:05,{at}")
    assert report.columns["time"] == "'Incident_Date'"
    assert "no time of day" in report.notes[0]


@pytest.mark.parametrize(
    "shape", ["MULTIPOINT ((8.1 50.1), (8.2 50.2))", "coordinates: [[8.1, 50.1], [8.2, 50.2]] x"]
)
def test_several_points_are_no_position(read, shape):
    with pytest.raises(InputError, match="no column for latitude"):
        read("time,shape", f'{{t}},"{shape}"')


def test_a_rare_repeat_is_kept_with_a_warning(read):
    arguments, calls = ("time,lat,lon", "{t},{at}"), [*CALLS, CALLS[0]]
    log, report = read(*arguments, calls=calls)
    assert len(log) == len(calls)
    assert "same time and place as another (first: lines 2 and 122)" in report.notes[-1]
    assert_right(*read(*arguments, calls=calls, join_rows=True))


def test_dates_alone_never_join_rows(read):
    assert len(read("date,lat,lon", "{t:%F},{at}", "{t:%F},{at}")[0]) == 2 * len(CALLS)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,lat1,lon1,lat2,lon2", "{t},{other},{at}", "two positions"),
        ("time,Station Lat,Station Lon", "{t},{at}", "of a station"),
        ("Received,Other,lat,lon", "{t},{before},{at}", "minutes earlier"),
    ],
)
def test_a_doubt_is_refused_with_flags_that_settle_it(read, header, row, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(header, row)
    words = shlex.split("--column " + str(refusal.value).partition("--column ")[2])
    choices = [it.rstrip(".,").split("=") for it in words if "=" in it]
    assert_right(*read(header, row, columns=dict(choices[:1] if "Other" in header else choices)))


@pytest.mark.parametrize(
    ("header", "row", "time_format", "cause"),
    [
        ("time", "{sas}", "sas", "--time-format"),
        ("Date,Time", "{t:%F},{day_s}", "seconds", "in 'Time' is an unreadable time"),
        ("Call time,Arrival time", "{t:%H%M on %j/%Y},{there}", "%H%M on %j/%Y", "'Call time'"),
        ("Date,Time", "{t:%Y.%j},{t:%H~%M}", "%Y.%j %H~%M", "unreadable"),
        ("Date,Time", "{t:%Y.%j},{t:%X}", "%Y.%j", "the date"),
        ("time", "{t:%d} März {t:%Y~%H%M}", "%d %B %Y~%H%M", "unreadable"),
    ],
)
def test_a_time_format_is_the_way_out(read, header, row, time_format, cause):
    arguments = f"{header},lat,lon", row + ",{at}"
    with pytest.raises(InputError, match=cause):
        read(*arguments)
    assert_right(*read(*arguments, time_format=time_format))


@pytest.mark.parametrize(
    "time_format", ["%Q", "%d/%m %H:%M", "%F %I:%M", "dd/mm/yyyy", "%F %H%H", "%F %", "%Y %j %H"]
)
def test_a_faulty_time_format_is_refused(read, time_format):
    with pytest.raises(InputError, match="--time-format"):
        read("time,lat,lon", "{t},{at}", time_format=time_format)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2091-{t:%m-%d %X}", "in the future"),
        ("{t:%F %I:%M}", "lost its AM and PM"),
        ("{t:%F} {t.hour}:9{t.minute}", "unreadable"),
    ],
)
def test_times_that_no_log_has_are_refused(read, row, cause):
    with pytest.raises(InputError, match=cause):
        read("time,lat,lon", row + ",{at}")


def times(*cells):
    return [{"t": cell, "at": f"50.0{number},8.01"} for number, cell in enumerate(cells, 1)]


def test_half_a_century_is_refused_and_a_stray_year_is_skipped(read):
    decades = times(*(f"{year}-03-14 08:05" for year in range(1975, 2025, 3)))
    with pytest.raises(InputError, match="which no log spans"):
        read("time,lat,lon", "{t},{at}", calls=decades)
    strays = times("2123-03-14 08:05", "1999-01-01 00:00")
    log, report = read("time,lat,lon", "{t},{at}", calls=CALLS + strays)
    assert (len(log), [row.line for row in report.skipped]) == (120, [122, 123])


@pytest.mark.parametrize(
    ("cells", "readings"),
    [
        (["21/03/14 08:05", "21/03/16 08:05"], "2014-03-21 .--day-first. or 2021-03-14"),
        (["1703140805"], "2023-12-21 06:40 .--time-format unix. or 2017-03-14 08:05"),
        (["03/04/2024 08:00"], "2024-04-03 or 2024-03-04"),
        (["14 listopada 2023 08:05"], "another month in each"),
    ],
)
def test_two_readings_of_a_date_are_both_shown(read, cells, readings):
    with pytest.raises(InputError, match=readings):
        read("time,lat,lon", "{t},{at}", calls=times(*cells))


@pytest.mark.parametrize(
    ("cells", "zone", "utc"),
    [
        (["2014-12-01 10:00 MSK"], "Europe/Moscow", "2014-12-01 07:00"),
        (["2014-10-01 10:00 MSK"], "Europe/Moscow", "2014-10-01 06:00"),
        (["2014-10-26 10:00 MSK"], "Europe/Moscow", "2014-10-26 07:00"),
        (["2011-06-01 10:00 MSK"], "Europe/Moscow", "2011-06-01 06:00"),
        (["2024-07-13 12:00 EST"], "America/New_York", "2024-07-13 17:00"),
        (["2024-11-03 01:30 EST"], "America/New_York", "2024-11-03 06:30"),
        (["2024-11-03 01:30 EDT"], "America/New_York", "2024-11-03 05:30"),
        (["14.07.2023 10:00 MESZ"], "Europe/Berlin", "2023-07-14 08:00"),
        (["14 listopada 2023 10:00"], "Europe/Warsaw", "2023-11-14 09:00"),
        (["14 listopada 2023 10:00"], "Europe/Zagreb", "2023-10-14 08:00"),
        (["14 listopada 2023 10:00", "1 studenoga 2023 10:00"], None, "2023-10-14 10:00"),
    ],
)
def test_letters_and_months_mean_what_they_did_there_and_then(read, cells, zone, utc):
    log, _ = read("time,lat,lon", "{t},{at}", calls=times(*cells), zone=zone)
    assert EPOCH + timedelta(seconds=log.unix_s[0]) == datetime.fromisoformat(utc)


def test_a_column_named_utc_is_not_local(read):
    assert_right(*read("Time (UTC),lat,lon", "{t},{at}", zone="Asia/Tokyo"))


def test_points_at_sea_are_refused_if_they_are_on_land_when_swapped(read):
    row = '{t},"(4.35{kind}, 50.84{kind})"'
    with pytest.raises(InputError, match=r"in the sea.*--column 'lonlat=place'"):
        read("time,place", row)
    assert read("time,place", row, columns={"lonlat": "place"})[0].lat[0] == 50.84
    assert "in the sea" in read("time,place", row, columns={"point": "place"})[1].notes[-1]


@pytest.mark.parametrize(
    ("header", "row", "crs", "cause"),
    [
        ("y,x", "{utm}", "EPSG:32632", "far outside the area"),
        ("x,y,lat,lon", "{utm},{at}", "EPSG:32633", "two positions.*by --crs"),
        ("Base lat,Base lon,lat,lon", "{base},0,0", None, "never geocoded"),
        ("lat1,lon1,Scene lat,Scene lon", "{base},50{n},8{n}", None, "decimal point"),
    ],
)
def test_no_other_position_stands_in_for_a_faulty_one(read, header, row, crs, cause):
    with pytest.raises(InputError, match=cause):
        read(f"time,{header}", "{t}," + row, crs=crs)


def test_a_handful_of_positions_is_pointed_out(read):
    assert "only 3 different positions" in read("time,lat,lon", "{t},{base}")[1].notes[0]


@pytest.mark.parametrize("unit", ["(", "0", " ", "1 ", "1,", "'", "\u0301\u0316", "a", "-", "\t;"])
def test_a_long_cell_does_not_stall_any_column(read, unit):
    """A pattern that took quadratic time on these would keep the suite for many minutes."""
    cell = '"1' + unit * (120_000 // len(unit)) + 'x"'
    names = ["id", "time", "lat", "lon", "priority", "note"]
    good = ["1", "2023-03-14 08:05", "50.01", "8.01", "1", "b"]
    rows = [",".join([*good[:at], cell, *good[at + 1 :]]) for at in range(len(good))]
    header = ",".join([*names, cell])
    log, _ = read(header, *rows, calls=[{}], where=["note!=*a*a*a*a*b"], join_rows=False)
    assert sorted(map(len, log.ids))[0] == 1

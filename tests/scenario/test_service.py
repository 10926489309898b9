"""A real service, from the scenario's keys and files to the model."""

import re
import shlex
from collections import Counter
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from ambuswarm.core.errors import InputError
from ambuswarm.core.needs import release_delay_s
from ambuswarm.core.region import HospitalTerms, Shift
from ambuswarm.core.rules import Driving, Stage
from ambuswarm.scenario.inputs.call_log import CallLog
from ambuswarm.scenario.kit import config_checksum, open_kit, with_origin, write_broker_kit
from ambuswarm.scenario.settings.rules import as_sized_before
from ambuswarm.study.cities import open_city
from ambuswarm.study.simulation.run import simulate
from support.tables import command, corner, log_text, town_city, town_osm, write

STATIONS = "name,lat,lon\nWest,47.106,9.5\nEast,47.106,9.514\n"
HOSPITALS = (
    "name,lat,lon,specialities,handover_s\nGeneral,47.1,9.5,Stroke;trauma,600\nSmall,47.11,9.51,,\n"
)
FLEET = (
    "unit,station,type,shifts\nM1,West,als,\nB1,East,BLS,mon-fri 07-19\nB2,East,BLS,\n"
    "E1,West,engine,\n"
)
TYPES = """
unit_types = [
  { name = "ALS", also_serves = ["bls"] },
  { name = "BLS", stands_in_for = "ALS" },
  { name = "engine", transports = false, turnout_s = 80, driving = { response_speed = 0.9 } },
]
"""
FILES = 'places = { stations = "s.csv", hospitals = "h.csv" }\nfleet.file = "f.csv"\n'
EVERYTHING = """
calls = { count = 6000, per_day = 40, seed = 3, mix = [{ needs = "2*BLS", share = [0, 0.25, 0] }] }
dispatch.needs = ["ALS;engine", "BLS", "ambulance"]
driving = { response_speed = [1.2, 1.1, 0.9], start_up_s = 30, spread = 0.3 }
crews = { break_s = 1800, most_relocations = 4 }
hospitals = [{ name = "small", specialities = ["stroke"] }]
closures = [{ box = [9.503, 47.103, 9.505, 47.105], start = 2024-01-01T09:00:00 }]
diversions = [{ hospital = "general", start = 2024-01-01T10:00:00, end = 2024-01-01T11:00:00 }]
[service]
call_handling_s = { mean = [60, 90, 120], spread = 0.5 }
turnout_s = [45, 60, 60]
road_turnout_s = { mean = 20, sd = 10 }
on_scene_s = [600, 900, { distribution = "gamma", mean = 1200, sd = 300 }]
transport_share = [1, 0.5, 0]
cancel_share = [0, 0.1, 0.3]
elsewhere_share = 0.4
speciality_shares = { stroke = 0.1, TRAUMA = [0.2, 0, 0] }
hospital_shares = { Small = 0.15 }
backup_shares = { als = [0, 0.2, 0] }
"""


def service(folder, keys="", **tables):
    tables = {"s": STATIONS, "h": HOSPITALS, "f": FLEET, **tables}
    return town_city(folder, FILES + TYPES + keys, **tables)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return service(tmp_path_factory.mktemp("service"), EVERYTHING)


def test_keys_and_columns_reach_the_region(city):
    rules, config = city.region.rules, city.region.config
    kinds = [(kind.name, kind.count, kind.also_serves) for kind in rules.unit_types]
    assert kinds == [("ALS", 1, ("BLS",)), ("BLS", 2, ()), ("engine", 1, ())]
    assert [unit.type for unit in city.fleet] == ["ALS", "BLS", "BLS", "engine"]
    assert city.fleet[1].roster == (Shift(7 * 3600, 19 * 3600, (0, 1, 2, 3, 4)),)
    assert rules.dispatch.needs == (("ALS", "engine"), ("BLS",), ("ambulance",))
    assert rules.driving_of("engine") == Driving(
        (0.9,) * 3, start_up_s=(30,) * 3, spread=(0.3,) * 3
    )
    assert (rules.service.turnout, rules.unit_type("engine").turnout) == (
        Stage((45, 60, 60)),
        Stage((80, 80, 80)),
    )
    assert rules.service.road_turnout.spread == pytest.approx(np.log(1.25) ** 0.5)
    assert rules.service.on_scene_s == pytest.approx(0.3 * 600 + 0.5 * 900 + 0.2 * 1200)
    assert (rules.crews.break_s, rules.crews.most_relocations) == (1800, 4)
    assert config.hospital_terms == {
        "General": HospitalTerms(("Stroke", "trauma"), 600),
        "Small": HospitalTerms(("Stroke",)),
    }
    closure, diversion = config.notices
    assert (closure.start_s, diversion.hospital, diversion.end_s) == (4200, "General", 11_400)


def test_each_type_expects_the_calls_that_need_it(city):
    per_day = {
        name: 24 * demand.calls_per_hour[0]
        for name, demand in city.region.config.demand_by_type.items()
    }
    expected = {"ALS": 12 + 8 / 3, "BLS": 20 * 1.25 + 16 / 3, "engine": 12}
    assert per_day == pytest.approx(expected)


def test_drawn_calls_have_the_stated_shares(city):
    def share(test, priority):
        return np.mean([bool(test(call)) for call in city.calls if call.priority == priority])

    for test, shares in [
        (lambda call: call.care.handover_s, (1, 0.5, 0)),
        (lambda call: call.care.cancelled_after_s, (0, 0.1, 0.3)),
        (lambda call: call.care.speciality == "Stroke", (0.1, 0.1, 0.1)),
        (lambda call: call.care.speciality == "trauma", (0.2, 0, 0)),
        (lambda call: call.care.hospital == "Small", (0.15, 0.15, 0.15)),
        (lambda call: call.care.hospital_rank, (0.4, 0.4, 0.4)),
        (lambda call: call.care.backup == "ALS", (0, 0.2, 0)),
        (lambda call: call.needs == ("BLS", "BLS"), (0, 0.25, 0)),
    ]:
        assert [share(test, priority) for priority in (1, 2, 3)] == pytest.approx(shares, abs=0.035)
    handling_s = np.array([call.care.handling_s for call in city.calls if call.priority == 2])
    assert (handling_s.mean(), np.log(handling_s).std()) == pytest.approx((90, 0.5), rel=0.04)
    cares = [call.care for call in city.calls if call.care.cancelled_after_s]
    delays_s = [care.cancelled_after_s - care.handling_s for care in cares]
    assert np.mean(delays_s) == pytest.approx(120, rel=0.1)
    assert {call.care.luck for call in city.calls} == {3}


def test_one_setting_does_not_change_what_is_drawn_for_another(city, tmp_path):
    other = service(tmp_path, EVERYTHING.replace("cancel_share = [0, 0.1, 0.3]", ""))
    assert not any(call.care.cancelled_after_s for call in other.calls)
    for field in ("on_scene_s", "handling_s", "speciality", "hospital_rank", "backup"):
        ours, theirs = ([getattr(c.care, field) for c in one.calls] for one in (city, other))
        assert ours == theirs


def test_a_clean_call_file_carries_all_that_was_drawn(city, tmp_path):
    CallLog.of(city.calls[:300], city.region.timetable).write(tmp_path / "c.csv")
    again = service(tmp_path, EVERYTHING.replace("count = 6000", "file = 'c.csv'"))
    assert [(call.id, call.needs, call.care) for call in again.calls] == [
        (call.id, call.needs, call.care) for call in city.calls[:300]
    ]


def test_a_kit_carries_it_all_and_never_cancels_or_delays_a_live_call(city, tmp_path):
    write_broker_kit(tmp_path, city, calls=city.calls[:50])
    kit = open_kit(tmp_path)
    assert structs.replace(kit.region.config, shortlist=()) == city.region.config
    assert (kit.region.posts, kit.units) == (city.region.posts, city.fleet)
    assert all(map(kit.region.post_name, kit.region.posts))
    assert list(kit.calls) == city.calls[:50]
    urgent, routine = ([kit.care_of(f"call {n}", p) for n in range(200)] for p in (1, 3))
    assert {(care.on_scene_s, care.handover_s) for care in urgent} == {(600, 1200)}
    assert {(care.handover_s, care.cancelled_after_s) for care in routine} == {(None, None)}
    assert {care.handling_s for care in urgent + routine} == {0}
    assert {care.speciality for care in urgent} == {None, "Stroke", "trauma"}


def test_a_notice_keeps_its_date_when_the_clock_starts_on_another(city):
    region = city.region
    later = with_origin(region, region.timetable.origin_unix_s + 1000.123)
    assert later.config.notices[1].end_s == pytest.approx(11_400 - 1000.123)
    assert config_checksum(later) == config_checksum(region)


def test_more_units_need_not_change_a_deployed_config(tmp_path):
    deployed = service(tmp_path).region.config
    for change, is_same in [
        ("units = [{ add = 20, type = 'BLS' }]", True),
        ("units = [{ add = 1, type = 'ALS' }]", False),  # it was the only one of its type
        ("dispatch.wave_units = 5", False),
    ]:
        city = service(tmp_path, change)
        assert city.region.config != deployed
        assert (as_sized_before(city.region.config, city.fleet, deployed) == deployed) == is_same


def test_twenty_routine_patients_leave_most_ambulances_free(tmp_path):
    header = "id,time,lat,lon,priority,needs\n"
    rows = "".join(f"c{p},2024-05-06T0{p}:00,47.1,9.5,{p},20 x ambulance\n" for p in (1, 2, 3))
    city = town_city(tmp_path, "fleet.size = 24\ncalls.file = 'c.csv'", c=header + rows)
    job_s = 600 + 900 + 0.75 * 1200
    busiest = []
    for call in city.calls:
        starts_s = np.array([release_delay_s(city.region.rules, call, n) for n in range(20)])
        busiest.append(
            max(((at_s - job_s < starts_s) & (starts_s <= at_s)).sum() for at_s in starts_s)
        )
    assert busiest == [20, 12, 6]


def test_a_fleet_that_is_only_a_size_gets_its_types(tmp_path):
    keys = "fleet.size = 5\nunit_types = [{ name = 'ALS', count = 2 }, { name = 'BLS' }]"
    city = town_city(tmp_path, keys, tagged=False)
    assert Counter(unit.type for unit in city.fleet) == {"ALS": 2, "BLS": 3}
    assert len({unit.station for unit in city.fleet if unit.type == "ALS"}) == 2
    assert [unit.id for unit in city.fleet] == ["A01", "A02", "A03", "A04", "A05"]


def test_a_type_is_placed_by_the_past_calls_that_needed_it(tmp_path):
    rows = [
        "h{},2024-05-{:02}T{:02}:00,{},{},1,{}\n".format(
            n, 1 + n // 24, n % 24, *corner(n % 7, 7 * (n % 2)), ("ALS", "BLS")[n % 2]
        )
        for n in range(200)
    ]
    history = "id,time,lat,lon,priority,needs\n" + "".join(rows)
    region = service(tmp_path, "demand.history = 'p.csv'", p=history).region
    lon = region.graph.lon[region.demand_vertices]
    means = [np.dot(region.demand_for(name).shares[0], lon) for name in ("ALS", "BLS")]
    assert means == pytest.approx([9.5, 9.514], abs=0.001)


@pytest.mark.parametrize(
    ("columns", "cells", "daily", "roster"),
    [
        ("shifts", "7-19", [(7, 19)], []),
        ("shifts", '"sat, sun 8-12, 14-18; 20-22"', [(20, 22)], [(8, 12, 5, 6), (14, 18, 5, 6)]),
        ("shifts", '"Mon to Tue: 7am-7pm, fri 9-10"', [], [(7, 19, 0, 1), (9, 10, 4)]),
        ("shifts", "tue 08:00+48h", [], [(8, 56, 1)]),
        ("shifts,days", "22-6,weekend", [], [(22, 6, 5, 6)]),
        ("shifts,days", ",wed", [], [(0, 0, 2)]),
        ("start,end,days", "07:00,19:00,daily", [(7, 19)], []),
    ],
)
def test_shifts_by_weekday(tmp_path, columns, cells, daily, roster):
    fleet = f"unit,station,{columns}\nM1,North Base,{cells}\n"
    (unit,) = town_city(tmp_path, "fleet.file = 'f.csv'", f=fleet).fleet
    assert unit.shifts == tuple((3600 * start, 3600 * end) for start, end in daily)
    assert unit.roster == tuple(Shift(3600 * a, 3600 * b, tuple(days)) for a, b, *days in roster)


def test_shifts_by_date_on_several_rows(tmp_path):
    fleet = (
        "unit,station,date,shifts\nM1,North Base,25.12.2024,8-20\nM1,North Base,,2024-12-26 9-10\n"
    )
    (unit,) = town_city(tmp_path, "fleet.file = 'f.csv'", f=fleet).fleet
    assert [shift.dates for shift in unit.roster] == [(date(2024, 12, 25),), (date(2024, 12, 26),)]


def test_dates_that_the_calls_never_reach_are_pointed_out(city, tmp_path):
    assert not [note for note in city.notes if "miss" in note]
    keys = "diversions = [{ hospital = 'Small', end = 2023-01-01 }]"
    notes = service(tmp_path, keys, f=FLEET.replace("mon-fri", "2030-01-01")).notes
    assert notes[-1].endswith("miss the diversion of 'Small', the shifts of 'B1'.")


def test_an_import_adds_up_the_units_that_a_call_was_sent(tmp_path, capsys):
    rows = [("71", "01:00", "ALS"), ("70", "00:30", "BLS"), ("71", "01:00", "engine")]
    log = "Call Number,Received,lat,lon,Unit Type,Hospital\n" + "".join(
        f"{number},2024-05-06 {clock},47.1,9.5,{kind},Any\n" for number, clock, kind in rows
    )
    words = "calls", "import", write(tmp_path / "log.csv", log), "--out", tmp_path / "c.csv"
    assert command(capsys, *words, "--column", "needs=Unit Type")[0] == 0
    calls = service(tmp_path, "calls.file = 'c.csv'").calls
    assert [(call.id, call.needs) for call in calls] == [
        ("70", ("BLS",)),
        ("71", ("ALS", "engine")),
    ]


def test_init_keeps_types_rosters_and_terms_and_assumes_real_times(tmp_path, capsys):
    tables = {"stations": STATIONS, "hospitals": HOSPITALS, "fleet": FLEET}
    flags = [
        it for key in tables for it in (f"--{key}", write(tmp_path / f"{key}.csv", tables[key]))
    ]
    roads, out = write(tmp_path / "town.osm", town_osm()), tmp_path / "out"
    status, _, told = command(capsys, "init", roads, "--out", out, *flags)
    assert (status, "Assumed 60 to 120 s of call handling" in told) == (0, True)
    city = open_city(out)
    assert [(unit.type, len(unit.roster)) for unit in city.fleet] == [
        ("als", 0), ("BLS", 1), ("BLS", 0), ("engine", 0)
    ]  # fmt: skip
    assert city.region.config.hospital_terms == {
        "General": HospitalTerms(("Stroke", "trauma"), 600)
    }
    assert city.region.rules.service.call_handling.mean_s == (60, 90, 120)


def test_init_offers_calibration_only_for_a_log_with_arrivals(tmp_path, capsys):
    header, *rows = log_text(12).splitlines()
    arrivals = [f"{row},{row.split(',')[1].replace(':00:00', ':07:30')}" for row in rows]
    roads, offers = write(tmp_path / "town.osm", town_osm()), []
    for lines in [header, *rows], [f"{header},arrived", *arrivals]:
        log = write(tmp_path / "my log.csv", "\n".join(lines))
        flags = "--log", log, "--priority", "*=2", "--out", tmp_path / "out", "--force"
        offers.append(command(capsys, "init", roads, *flags)[1].partition("ambuswarm calibrate")[2])
    scenario = str(tmp_path / "out/scenario.toml")
    assert offers[0] == ""
    reading = tmp_path / "out/reading.toml"
    assert shlex.split(offers[1])[:5] == [scenario, "--log", str(log), "--reading", str(reading)]
    assert '"*" = 2' in reading.read_text()


CALLS = "id,time,lat,lon,priority,{}\nc7,2024-05-06T01:00,47.1,9.5,1,{}\n"


@pytest.mark.parametrize(
    ("keys", "tables", "message"),
    [
        ("dispatch.needs = 'engin'", {}, "dispatch.needs: .*'engin'. Did you mean 'engine'"),
        ("dispatch.needs = ['ALS', 'BLS']", {}, "one entry a priority"),
        ("", {"f": FLEET.replace("als", "ALSS")}, "f.csv, line 2: .*Did you mean 'ALS'"),
        ("", {"f": FLEET.replace("mon-fri", "mon-fry")}, "line 3: .*Did you mean 'friday'"),
        ("", {"f": FLEET.replace("mon-fri", "2024-02-30")}, "not a date"),
        ("", {"f": "unit,station,dates\nM1,West,03/04/2024"}, "could be several dates"),
        ("dispatch.needs = 'ALS'", {"f": FLEET.replace("als", "BLS")}, "need 'ALS', and no unit"),
        ("calls.file = 'c.csv'", {"c": CALLS.format("needs", "ALS;engn")}, "c7.*mean 'engine'"),
        ("calls.file = 'c.csv'", {"c": CALLS.format("hospital", "Genral")}, "mean 'General'"),
        ("calls.file = 'c.csv'", {"c": CALLS.format("needs", "101*ALS")}, "at most 100 units"),
        ("service.speciality_shares = { strok = 0.1 }", {}, "Did you mean 'Stroke'"),
        ("service.backup_shares = { ALS = 0.7, BLS = 0.7 }", {}, "add up to 1.4"),
        ("service.turnout_s = { mean = 60, spred = 1 }", {}, "Did you mean 'spread'"),
        ("driving.spread = [1, 1]", {}, "driving.spread has too few"),
        ("diversions = [{ hospital = 'Smal' }]", {}, r"diversions\[1\]: .*mean 'Small'"),
        ("closures = [{ box = [47.1, 9.5, 47.2, 9.6] }]", {}, r"closures\[1\]: There is no road"),
        ("closures = [{ start = 2024-01-01 }]", {}, "needs a street or a box"),
        ("[closures]\nstreet = 'a'", {}, "double brackets"),
        ("", {"h": HOSPITALS.replace("600", "long")}, "line 2: handover_s is a number"),
    ],
)
def test_a_fault_is_named_with_the_nearest_known_word(tmp_path, keys, tables, message):
    with pytest.raises(InputError, match=message):
        service(tmp_path, keys, **tables)


GUIDE = (Path(__file__).parents[2] / "docs/guides/service.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("example", re.findall(r"```toml\n(.*?)```", GUIDE, re.S), ids=range(2))
def test_each_example_of_the_guide_runs(tmp_path, example):
    city = open_city(write(tmp_path / "variant.toml", example))
    run = simulate(city, policy="nearest", calls=40)
    assert all(call.arrived_s or call.call.care.cancelled_after_s for call in run.calls)

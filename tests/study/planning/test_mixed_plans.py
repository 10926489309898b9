"""Each kind of plan, for a fleet of several types, held against a run of what it wrote."""

import json
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

import ambuswarm
from ambuswarm.core.shifts import is_on_shift
from ambuswarm.scenario.demand.generator import draw_days
from ambuswarm.study.planning.results.folder import describe
from support.policies import THREE_TYPES, write_scenario

FLEET = "unit,station,type\nM1,SW,BLS\nM2,NE,BLS\nM3,SE,ALS\nM4,NW,BLS\nE1,NW,engine\n"


@pytest.fixture
def city(tmp_path):
    path = write_scenario(tmp_path, more=THREE_TYPES)
    path.write_text(path.read_text().replace("40\ncount = 30", "70\ncount = 150"))
    (tmp_path / "fleet.csv").write_text(FLEET)
    return ambuswarm.load_scenario(tmp_path)


def written(study, tmp_path):
    ambuswarm.write_plan(study, tmp_path / "plan", scenario=tmp_path)
    report = json.loads((tmp_path / "plan" / "plan.json").read_text())
    return report, ambuswarm.load_scenario(tmp_path / "plan")


def ambulance_waits(city, **options):
    run = ambuswarm.simulate(city, policy="current", **options)
    orders = run.responses.query("need != 'engine'").dropna(subset="arrived_s")
    orders = orders.join(run.calls.set_index("id")[["received_s", "scored"]], on="call")
    return orders.assign(wait_s=orders.arrived_s - orders.received_s).query("scored == 1")


def test_a_station_plan_keeps_the_units_and_leads_with_what_its_scenario_does(city, tmp_path):
    options = {"keep": "all", "stations": 6, "units": 8, "within_s": 200, "curves": False}
    report, planned = written(ambuswarm.plan_stations(city, **options), tmp_path)
    assert set(city.fleet) < set(planned.fleet)
    assert "adds 3 units (1 ALS, 2 BLS), and changes nothing else" in report["answer"][-1]
    page = (tmp_path / "plan" / "report.html").read_text()
    for unit in set(planned.fleet) - set(city.fleet):
        assert f"{unit.id} ({unit.type})" in page
    for name, scenario in [("plan", planned), ("present", city)]:
        waits_s, said = ambulance_waits(scenario).wait_s, report["simulated"][name]
        assert said["mean_response_s"] == pytest.approx(waits_s.mean())
        assert f"{(waits_s <= 200).mean():.1%} within 3 min 20 s" in report["answer"][0]
    assert report["simulated"]["resized"]["units"] == 8
    assert f"{report['reach']['plan']['within_share']:.1%}" not in report["answer"][0]


@pytest.mark.parametrize("units", [3, 5, 7])
def test_when_stations_close_each_change_is_stated_and_none_is_of_type(city, units):
    options = {"stations": 2, "keep": ["SW"], "new_sites": 0, "curves": False, "policy": None}
    study = ambuswarm.plan_stations(city, units=units, **options)
    before, after = ({unit.id: unit for unit in fleet} for fleet in (city.fleet, study.plan.fleet))
    assert len(after) == units
    assert all(after[name].type == before[name].type for name in before.keys() & after.keys())
    assert {unit.station for unit in after.values()} <= set(study.plan.stations)
    (table,) = [s.table for s in describe(study).sections if s.title == "Changes to the fleet"]
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    assert {row[0].split()[0] for row in table.rows} == changed


def test_the_smallest_fleet_keeps_types_and_does_not_score_background_work(city, tmp_path):
    calls = [structs.replace(call, is_scored=at % 3 > 0) for at, call in enumerate(city.calls)]
    options = {"percent": 85, "within_s": 300, "calls": calls, "workers": 1}
    report, planned = written(ambuswarm.plan_fleet(city, policies=["current"], **options), tmp_path)
    (search,) = report["searches"]
    (said,) = [trial for trial in search["trials"] if trial["units"] == search["smallest"]]
    waits_s = ambulance_waits(planned, calls=calls).wait_s
    assert len(waits_s) == report["question"]["calls"] == 100
    assert said["within_share"] == pytest.approx((waits_s <= 300).mean())
    assert {(u.id, u.type) for u in city.fleet} < {(u.id, u.type) for u in planned.fleet}


def test_the_bound_holds_for_the_scored_patients_of_a_run(city):
    calls = [structs.replace(call, is_scored=at % 3 > 0) for at, call in enumerate(city.calls)]
    study = ambuswarm.plan_bound(city, deadline_s=1500, calls=calls)
    run = ambuswarm.simulate(city, policy="nearest", calls=calls).calls.query("scored == 1")
    saved = (run.at_hospital_s - run.received_s <= 1500).sum()
    assert 0 < study.saved["nearest"] == saved <= study.bounds.packing
    assert study.patients == run.handover_s.notna().sum()


def test_with_even_demand_the_roster_is_a_fleet_on_duty_round_the_clock(city, tmp_path):
    options = {"percent": 85, "within_s": 300, "part_hours": 24, "weeks": 1, "workers": 1}
    options |= {"shift_hours": [12], "start_hours": [7, 19]}
    study = ambuswarm.plan_roster(city, policies=["current"], **options)
    report, planned = written(study, tmp_path)
    best, timetable = report["rosters"][0]["best"], planned.region.timetable
    assert "round the clock: varying the number saves nothing" in report["answer"][1]
    assert best["unit_hours"] == 168 * best["units"] == 168 * (len(planned.fleet) - 1)
    for kind, hours in best["unit_hours_by_type"].items():
        units = [unit for unit in planned.fleet if unit.type == kind]
        assert hours == sum(is_on_shift(u, timetable, 3600 * h) for u in units for h in range(168))
        assert f"{hours:,.0f} {kind}" in report["answer"][0]
    waits = ambulance_waits(planned, calls=draw_days(planned.source, days=21, seed=77))
    for need, (share,) in best["within_share_by_part"].items():
        waits_s = waits.wait_s[waits.need == need]
        assert np.mean(waits_s <= 300) == pytest.approx(share, abs=0.06)

    # Had the same fleet passed only as a roster, its saving would not be put down to shifts.
    found = study.rosters[0]
    larger = replace(found.best, hours_by_type={"ALS": 168 * 20.0, "BLS": 0.0})
    found.round_the_clock, found.in_shifts = larger, found.best
    assert "not from shifts" in describe(study).answer[1]

"""From a log that the simulator wrote, a fit finds the settings that it was written with."""

import numpy as np
import pytest

import ambuswarm
from ambuswarm.core.shifts import is_on_shift
from support.logged_town import DRIVING, FLEET, SERVICE, write_log, write_rows

ORIGINS = ("origin_lat", "origin_lon")


def fit(town, path, rows, without=(), **options):
    """The later part is short, since only the fit is looked at."""
    log = write_rows(path / "log.csv", rows, without)
    return ambuswarm.calibrate(town, log, split=rows[-80]["time"], workers=1, **options)


def close(found, true, within=0.1):
    true = np.broadcast_to(true, 3)[:2].tolist()
    return list(found[:2]) == pytest.approx(true, rel=within)


def assert_recovered(result):
    rules, care = result.city.region.rules, result.city.source.care.service
    for key in ("response_speed", "transport_speed", "start_up_s"):
        assert close(getattr(rules.driving, key), DRIVING[key]), key
    for key in ("call_handling_s", "turnout_s", "road_turnout_s"):
        assert close(getattr(care, key).mean, SERVICE[key]["mean"]), key
    for key in ("on_scene_s", "handover_s"):
        assert close([one.mean for one in getattr(care, key)], SERVICE[key]["mean"]), key
        assert close([one.sd for one in getattr(care, key)], SERVICE[key]["sd"]), key
    assert close(care.transport_share, SERVICE["transport_share"])
    assert care.call_handling_s.spread == pytest.approx(0.5, rel=0.1)
    assert care.elsewhere_share == (0, 0, 0)
    assert len(result.city.region.timetable.periods) == 1


@pytest.fixture(scope="module")
def rows(town):
    return write_log(town, town.with_name("long.csv"), calls=2400)


@pytest.mark.parametrize("without", [(), (*ORIGINS, "hospital")], ids=["origins", "no origins"])
def test_a_service_whose_units_return_to_their_stations(town, tmp_path, rows, without):
    result = fit(town, tmp_path, rows, without)
    assert_recovered(result)
    assert close(result.city.region.rules.driving.spread, DRIVING["spread"])
    assert result.city.current.policy == "nearest"
    homes = {unit.id: (unit.station.name, unit.has_shifts) for unit in result.city.fleet}
    assert homes == {name: (f"Station {home}", False) for name, home, *_ in FLEET}


def test_a_service_that_moves_its_units_and_logs_no_origins(town, tmp_path):
    rows = write_log(town, tmp_path / "all.csv", calls=4000, policy="nearest+compliance-table")
    result = fit(town, tmp_path, rows, ORIGINS)
    assert "replay" in result.fit.methods["ambulance"]
    assert result.city.current.policy == "nearest+compliance-table"
    assert_recovered(result)
    shares = [model.fixed_share for model in result.fit.models]
    assert min(shares) < shares[0] < max(shares)


def test_engines_as_a_second_type(town, tmp_path):
    engines = [(f"E{number}", number, "", "engine") for number in range(1, 7)]
    own = {"response_speed": 0.9, "start_up_s": 90, "spread": 0.15}
    rows = write_log(
        town,
        tmp_path / "all.csv",
        calls=1800,
        fleet=[*FLEET, *engines],
        unit_types=[
            {"name": "medic"},
            {"name": "engine", "transports": False, "turnout_s": 100, "driving": own},
        ],
        dispatch={"needs": ["medic;engine", "medic", "medic"]},
    )
    result = fit(town, tmp_path, rows, ORIGINS)
    rules = result.city.region.rules
    engine = rules.unit_type("engine")
    assert (engine.transports, engine.count, engine.turnout.mean_s[0]) == (False, 6, 100)
    for key, value in own.items():
        assert close(getattr(engine.driving, key), value), key
    assert close(rules.driving.response_speed, DRIVING["response_speed"])
    assert rules.dispatch.needs[:2] == (("ambulance", "engine"), ("ambulance",))
    untyped = fit(town, tmp_path, rows[:500], ["type"]).city.fleet
    assert {unit.id[0] for unit in untyped if unit.type == "first responder"} == {"E"}


def test_rush_hours_slow_side_streets_shifts_and_cancellations(town, tmp_path):
    days = [("Da", 3, "08:00-20:00", ""), ("Db", 5, "08:00-20:00", "")]
    slow = {"residential": 0.6}
    rush = {
        "name": "rush",
        "hours": "15-19",
        "speed_factors": {"residential": 0.4, "primary": 2 / 3},
    }
    service = {"cancel_share": 0.2, "cancel_delay_s": {"distribution": "exponential", "mean": 150}}
    rows = write_log(
        town,
        tmp_path / "all.csv",
        calls=2400,
        fleet=[*FLEET, *days],
        periods=[rush, {"name": "rest", "speed_factors": slow}],
        service=SERVICE | service | {"elsewhere_share": 0.3},
    )
    log = write_rows(tmp_path / "log.csv", rows)
    city = ambuswarm.calibrate(town, log, split=rows[-400]["time"], workers=1).city
    timetable, care = city.region.timetable, city.source.care.service
    speed = city.region.rules.driving.response_speed[0] / DRIVING["response_speed"][0]
    for hour, true in [(17, rush["speed_factors"]), (3, slow), (12, slow)]:
        found = timetable.periods[timetable.period_by_hour[hour]].speed_factors
        for road in ("residential", "primary"):
            assert speed * found[road] == pytest.approx(true.get(road, 1), rel=0.15), (hour, road)
    assert close(care.cancel_share, 0.2, within=0.2)
    assert close(care.elsewhere_share, 0.3, within=0.2)
    moments_s = np.arange(0, 7 * 86_400, 1800.0)
    is_day = np.array([8 <= timetable.hour_of_week(time_s) % 24 < 20 for time_s in moments_s])
    for unit in city.fleet:
        on_duty = np.array([is_on_shift(unit, timetable, time_s) for time_s in moments_s])
        assert (on_duty == (is_day | unit.id.startswith("U"))).mean() > 0.8, unit.id

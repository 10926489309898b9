"""Survival, urgency, periods and shifts, against values worked out by hand."""

from datetime import UTC, datetime

import pytest

from ambuswarm.core.costs import WAIT_MS, setting_out, urgency
from ambuswarm.core.region import RoutingCache, UnitSpec
from ambuswarm.core.rules import Dispatch, Rules, Service
from ambuswarm.core.shifts import is_on_shift, next_shift_check_s
from ambuswarm.core.survival import Survival
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.core.vehicle import SimulatedVehicle
from support.towns import call_at, line, place, region_of


@pytest.mark.parametrize(
    ("curve", "response_s", "chance"),
    [
        (Survival(), 900, 0.75),
        (Survival(), 4000, 0),
        (Survival("de-maio"), 0, 0.3365),
        (Survival("de-maio"), 480, 0.0587),
        (Survival("valenzuela"), 0, 0.5646),
        (Survival("valenzuela"), 300, 0.2759),
        (Survival("step"), 480, 1),
        (Survival("step"), 481, 0),
        (Survival("table", table=((60, 0.8), (180, 0.4))), 90, 0.7),
    ],
)
def test_survival(curve, response_s, chance):
    assert curve.chance(response_s) == pytest.approx(chance, abs=1e-4)


def aged_weights(priority, steps, **dispatch):
    rules = Rules(dispatch=Dispatch(**dispatch))
    return [urgency(rules, priority, 1800 * step).weight for step in range(steps)]


def test_a_waiting_call_gains_weight_and_passes_priority_1_only_if_the_scenario_asks():
    assert aged_weights(1, 3) == [64, 128, 192]
    assert aged_weights(3, 5) == [1, 8, 9, 10, 11]
    assert aged_weights(3, 5, ageing_outranks_urgent=True) == [1, 8, 64, 128, 192]


@pytest.mark.parametrize("weights", [(64, 8, 1), (9, 3, 1), (2, 1, 1), (8, 8, 1), (10_000, 9, 9)])
def test_a_unit_five_hours_away_is_worth_more_to_a_new_urgent_call_than_to_an_aged_one(weights):
    aged = aged_weights(3, 10_000, weights=weights)
    assert aged == sorted(aged)
    assert aged[-1] * WAIT_MS < weights[0] * (WAIT_MS - 5 * 3_600_000)


def test_any_unit_in_time_costs_less_than_a_late_one():
    terms = urgency(Rules(), 2, 0)
    assert terms.cost(900_000, 10**9, is_switch=False) < terms.cost(900_001, 0, is_switch=False)


@pytest.mark.parametrize("on_scene_s", [400, 5000])
def test_a_busy_unit_is_judged_on_what_is_expected_and_not_on_what_will_happen(on_scene_s):
    graph = line(4)
    service = Service(on_scene_s=600, transport_share=0.5, handover_s=300, on_scene_sd_s=100)
    routing = RoutingCache(region_of(graph, rules=Rules(service)))
    vehicle = SimulatedVehicle.parked(routing, 3)
    vehicle.respond(call_at(graph, "c", 3, on_scene_s=on_scene_s), 0)
    vehicle.advance()
    assert setting_out(routing, vehicle.status, 200) == (3, 400 + (180 + 300) / 2)
    assert setting_out(routing, vehicle.status, 590) == (3, 100 + (180 + 300) / 2)


def test_periods_and_shifts_follow_daylight_saving():
    origin_s = datetime(2024, 3, 31, 0, tzinfo=UTC).timestamp()  # clocks go forward at 01:00
    hours = tuple(int(hour % 24 >= 6) for hour in range(168))
    timetable = Timetable(origin_s, "Europe/Lisbon", (Period("night"), Period("day")), hours)
    assert timetable.next_change_s(0) == pytest.approx(5 * 3600, abs=0.01)
    night_shift = UnitSpec("U", place(line(2), 0), ((22 * 3600, 6 * 3600),))
    time_s = 0
    while is_on_shift(night_shift, timetable, time_s):
        time_s = next_shift_check_s(night_shift, timetable, time_s)
    assert time_s == pytest.approx(5 * 3600, abs=0.01)

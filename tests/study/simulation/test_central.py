from dataclasses import replace
from itertools import pairwise
from math import factorial

import numpy as np
import pytest
from msgspec import structs

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import DemandPoints, Region
from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.core.vehicle import State
from ambuswarm.records.metrics import summarise
from ambuswarm.study.cities import open_city
from ambuswarm.study.policies import Policy, home_station, nearest_idle
from ambuswarm.study.policies.registry import POLICIES
from ambuswarm.study.policies.terrain import TerrainCache
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of, responses
from support.towns import call_at, grid, line

STREET = line(21)
HOUR_S = 3600
HOME_BOUND = {"nearest", "reassign", "dynaroc"}


def test_a_call_from_receipt_to_the_drive_home():
    rules = Rules(Service(call_handling_s=90, turnout_s=30))
    call = call_at(STREET, "call", 5, 100, on_scene_s=600, handover_s=1000)
    city = city_of(STREET, [2], [call], hospitals=(0, 9), rules=rules)
    record = simulate(city, policy="nearest")
    (entry,) = record.calls
    assert (entry.dispatched_s, entry.arrived_s) == (190, 190 + 30 + 180)
    assert (entry.hospital, entry.at_hospital_s, entry.cleared_s) == ("hospital 9", 1240, 2240)
    last = record.tracks[-1]
    assert (last.state, last.destination, last.odometer_m) == (State.IDLE, 2, 7 * 600)


def test_a_unit_on_its_way_home_finishes_its_street_and_turns():
    # It leaves vertex 10 at 1500 s, so at 1590 s it is half a minute from vertex 8.
    calls = [call_at(STREET, "first", 10, 0), call_at(STREET, "second", 9, 1590)]
    assert responses(simulate(city_of(STREET, [0], calls), policy="nearest"))["second"][1] == 90


def test_the_mean_wait_is_erlang_c_where_travel_takes_no_time():
    units, erlangs = 3, 2.0
    count, service_s, random = 30_000, 600.0, np.random.default_rng(0)
    received_s = random.exponential(service_s / erlangs, count).cumsum()
    on_scene_s = random.exponential(service_s, count)
    calls = [
        call_at(STREET, str(index), 0, time_s, on_scene_s=float(stay_s))
        for index, (time_s, stay_s) in enumerate(zip(received_s, on_scene_s, strict=True))
    ]
    record = simulate(city_of(STREET, [0] * units, calls), policy="nearest")
    waits_s = np.array([entry.arrived_s for entry in record.calls]) - received_s

    queueing = erlangs**units / factorial(units) * units / (units - erlangs)
    waits = queueing / (sum(erlangs**busy / factorial(busy) for busy in range(units)) + queueing)
    assert (waits_s > 0).mean() == pytest.approx(waits, rel=0.04)
    assert waits_s.mean() == pytest.approx(waits * service_s / (units - erlangs), rel=0.08)

    # The formula holds only on average. Kiefer and Wolfowitz's recursion holds for every call.
    free_s, expected_s = [0.0] * units, []
    for time_s, stay_s in zip(received_s.tolist(), on_scene_s.tolist(), strict=True):
        expected_s.append(max(free_s[0] - time_s, 0))
        free_s = sorted([time_s + expected_s[-1] + stay_s, *free_s[1:]])
    np.testing.assert_allclose(waits_s, expected_s, atol=1e-6)


def with_rush_hour(city, shares):
    """From 01:00 each day, demand is `shares[1]` and streets are half as fast."""
    timetable = Timetable(
        periods=(Period("night"), Period("day", {"residential": 0.5})),
        period_by_hour=tuple(int(hour % 24 > 0) for hour in range(168)),
    )
    demand = DemandPoints(city.region.config.demand.vertices, shares, (1.0, 1.0))
    config = structs.replace(city.region.config, timetable=timetable, demand=demand)
    return replace(city, region=Region(city.region.graph, config))


@pytest.mark.parametrize("policy", sorted({"swarm", *POLICIES} - HOME_BOUND))
def test_units_follow_the_demand_and_speeds_of_each_period(policy):
    calls = [call_at(STREET, "night", 1, 900), call_at(STREET, "day", 19, 2 * HOUR_S)]
    city = city_of(STREET, [0], calls, stations=(0, 20), demand={0: 1, 20: 1})
    record = simulate(with_rush_hour(city, ((1.0, 0.0), (0.0, 1.0))), policy=policy)
    assert [time_s for _, time_s in responses(record).values()] == pytest.approx([60, 120], abs=1)


def with_shifts(city, *shifts):
    pairs = zip(city.fleet, shifts, strict=True)
    return replace(city, fleet=tuple(structs.replace(unit, shifts=own) for unit, own in pairs))


def test_a_call_waits_for_the_next_shift():
    city = city_of(STREET, [0], [call_at(STREET, "call", 2, 600)])
    record = simulate(with_shifts(city, ((HOUR_S, 2 * HOUR_S),)), policy="reassign")
    assert record.calls[0].arrived_s == pytest.approx(HOUR_S + 120, abs=0.01)


def test_a_crew_finishes_its_call_and_then_goes_off_duty():
    calls = [call_at(STREET, "late", 5, 500), call_at(STREET, "after", 5, 2000)]
    city = with_shifts(city_of(STREET, [0, 20], calls), ((0, 600),), ())
    result = responses(simulate(city, policy="reassign"))
    assert result == {"late": ("U00", 300), "after": ("U01", 900)}


def test_a_patient_is_not_lost_when_a_break_falls_in_the_drive():
    calls = [call_at(STREET, "far", 20, 500), call_at(STREET, "near", 6, 800)]
    city = with_shifts(city_of(STREET, [0], calls), ((0, 600), (700, 80_000)))
    result = responses(simulate(city, policy="reassign"))
    assert result == {"near": ("U00", 60), "far": ("U00", 360 + 900 + 840)}


@pytest.fixture(scope="module")
def busy_town():
    town, random = grid(7, seed=1), np.random.default_rng(1)
    calls = [
        call_at(town, f"c{n}", random.integers(49), time_s, int(random.integers(1, 4)), 400, 300)
        for n, time_s in enumerate(random.exponential(260, 60).cumsum())
    ]
    return city_of(town, [8, 8, 24, 40, 12], calls, hospitals=(3, 45))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("posts", [None, (8, 12, 24, 40)])
def test_every_policy_serves_every_call_within_the_rules(busy_town, policy, posts):
    config = structs.replace(busy_town.region.config, posts=posts)
    city = replace(busy_town, region=Region(busy_town.region.graph, config))
    terrain_cache = TerrainCache(city.region)
    record = simulate(city, policy=policy, terrain_cache=terrain_cache)
    for entry in record.calls:
        assert entry.call.received_s <= entry.dispatched_s <= entry.arrived_s < entry.cleared_s
    for unit in record.units:
        jobs = sorted((c.dispatched_s, c.cleared_s) for c in record.calls if c.unit == unit)
        assert all(first[1] <= second[0] for first, second in pairwise(jobs))
        track = [point for point in record.tracks if point.unit == unit]
        for before, after in pairwise(track):
            span_s = after.time_s - before.time_s
            assert after.odometer_m - before.odometer_m <= 10 * span_s + 1e-6
            if posts and span_s and before.state is State.IDLE:
                assert before.destination in posts
    assert simulate(city, policy=policy, terrain_cache=terrain_cache) == record


@pytest.mark.parametrize(
    ("dispatch", "positioning", "message"),
    [
        (lambda view: None, home_station, "did not return a dict"),
        (lambda view: {"U00": view.patients[0]}, home_station, "did not return a dict"),
        (lambda view: {view.units[0]: "call"}, home_station, "not a patient"),
        (lambda view: dict.fromkeys(view.units, view.patients[0]), home_station, "two units"),
        (nearest_idle, lambda view: dict.fromkeys(view.units, 7), "U00, which is not idle"),
        (nearest_idle, lambda view: dict.fromkeys(view.idle, 99), "no vertex of the map"),
        (nearest_idle, lambda view: dict.fromkeys(view.idle, (0, 1)), "no vertex of the map"),
    ],
)
def test_a_policy_that_breaks_the_rules_is_told_how(dispatch, positioning, message):
    city = city_of(STREET, [0, 20], [call_at(STREET, "call", 2)])
    with pytest.raises(InputError, match=message):
        simulate(city, policy=Policy("mine", dispatch, positioning))


def test_a_policy_that_never_dispatches_ends_with_its_calls_unserved():
    city = city_of(STREET, [0], [call_at(STREET, "call", 2)])
    record = simulate(city, policy=Policy("lazy", lambda _: {}, home_station, review_s=600))
    assert summarise(record, city.region)["unserved"] == 1


def test_faults_are_refused_for_a_centralised_policy(busy_town):
    with pytest.raises(InputError, match="only to the swarm"):
        simulate(busy_town, policy="nearest", faults=Faults(loss=0.1))


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "response_s", "km"), [("edmonton", 360, 199), ("san-francisco", 131, 76)]
)
def test_nearest_matches_an_independent_simulator(real_data, name, response_s, km):
    city = open_city(real_data / "cities" / name / "scenario.toml")
    summary = summarise(simulate(city, policy="nearest"), city.region)
    assert summary["mean_response_s"] == pytest.approx(response_s, rel=0.08)
    assert summary["km_per_unit_day"] == pytest.approx(km, rel=0.08)

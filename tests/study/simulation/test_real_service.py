"""The centralised policies live in the swarm's world, and none of them sees the future."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest
from msgspec import structs

from ambuswarm.core.needs import is_stand_in
from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import (
    Crews,
    Dispatch,
    Driving,
    Positioning,
    Rules,
    Service,
    Stage,
    UnitType,
)
from ambuswarm.core.vehicle import State
from ambuswarm.study.policies import Policy, home_station
from ambuswarm.study.policies.registry import POLICIES
from ambuswarm.study.policies.terrain import TerrainCache
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of
from support.towns import call_at, grid, line

ROAD = line(21)
TYPES = (
    UnitType("ALS", also_serves=("BLS",)),
    UnitType("BLS", stands_in_for=("ALS",)),
    UnitType("engine", transports=False, repositions=False),
)
PARKED = Rules(positioning=Positioning(enabled=False), unit_types=TYPES)
VARIED = Driving((1, 0.8, 0.6), (0.9, 0.7, 0.7), 0.6, (40, 50, 60), (0.4, 0.4, 0.4))
TURNOUT = Service(turnout=Stage((60, 70, 80), 0.5), road_turnout=Stage((20, 20, 20), 0.5))


def story(record):
    """Every order, by need and unit, with its times."""
    orders = [order for entry in record.calls for order in entry.responses]
    return {
        (one.need, one.unit, one.hospital): (one.dispatched_s, one.arrived_s, one.cleared_s)
        for one in orders
    }


def three_types(*calls, rules=PARKED, **options):
    types = ["ALS", "BLS", "engine"]
    return city_of(ROAD, [0, 12, 9], calls, types=types, rules=rules, hospitals=(4, 18), **options)


def call(**options):
    return call_at(ROAD, "c", 10, 100, **{"on_scene_s": 300, **options})


ALS, BLS, ENGINE = ("ALS", "U00", None), ("BLS", "U01", None), ("engine", "U02", None)
BREAKS = structs.replace(PARKED, crews=Crews(break_s=600, break_after_s=50))
WAVES = structs.replace(PARKED, dispatch=Dispatch(wave_units=(0, 0, 1), wave_s=200))
CASES = {
    "a first responder stays for the ambulance": (
        three_types(call(needs=["BLS", "engine"])),
        {BLS: (100, 220, 520), ENGINE: (100, 160, 220)},
    ),
    "a lesser unit goes first": (
        three_types(call(needs=["ALS"])),
        {ALS: (100, 700, 1000), ("ALS", "U01", None): (100, 220, 700)},
    ),
    "an engine that a crew asks for has its own work": (
        three_types(call(needs=["BLS"], backup="engine")),
        {BLS: (100, 220, 520), ENGINE: (220, 280, 580)},
    ),
    "a caller cancels": (
        three_types(call(needs=["BLS"], handling_s=30, cancelled_after_s=90)),
        {BLS: (130, None, 190)},
    ),
    "units come in waves": (
        three_types(call(needs=["ambulance"] * 2, priority=3, on_scene_s=2000), rules=WAVES),
        {
            ("ambulance", "U01", None): (100, 220, 2220),
            ("ambulance", "U00", None): (300, 900, 2900),
        },
    ),
    "a routine call waits for a break to end": (
        three_types(call(needs=["BLS"], priority=3), rules=BREAKS, shifts=((0, 7200),)),
        {BLS: (650, 770, 1070)},
    ),
    "a diversion turns the unit round": (
        three_types(
            call(needs=["BLS"], handover_s=100), notices=(Notice("full", 570, 9000, "hospital 4"),)
        ),
        {("BLS", "U01", "hospital 18"): (100, 220, 1220)},
    ),
    "a closed road is driven slowly": (
        three_types(call(needs=["engine"]), notices=(Notice("works", edges=((9, 10),)),)),
        {ENGINE: (100, 1000, 1300)},
    ),
}


@pytest.mark.parametrize("policy", ["swarm", "nearest", "reassign", "swarm-central"])
@pytest.mark.parametrize("case", CASES)
def test_where_there_is_no_choice_all_policies_tell_one_story(case, policy):
    city, expected = CASES[case]
    record = simulate(city, policy=policy)
    assert story(record) == {key: pytest.approx(times, abs=2) for key, times in expected.items()}
    own = [order for order in record.calls[0].responses if not is_stand_in(order.request)]
    assert {(one.id, one.arrived_s) for one in record.calls[0].requests} == {
        (one.request, one.arrived_s) for one in own
    }


@pytest.mark.parametrize("policy", ["swarm", "reassign", "swarm-central"])
@pytest.mark.parametrize(("other_at", "unit"), [(12, "U01"), (20, "U00")])
def test_turning_a_unit_to_another_call_does_not_save_the_start_up(policy, other_at, unit):
    """The first unit is passing vertex 7 when the urgent call comes, so it is 3 min from it."""
    rules = Rules(positioning=Positioning(enabled=False), driving=Driving(start_up_s=(300,) * 3))
    calls = [call_at(ROAD, "routine", 3, 100, priority=2), call_at(ROAD, "urgent", 10, 459)]
    city = city_of(ROAD, [8, other_at], calls, rules=rules)
    urgent = simulate(city, policy=policy).calls[1]
    expected_s = {"U00": 180, "U01": 60 * (other_at - 10)}[urgent.unit]
    assert urgent.arrived_s - 459 == pytest.approx(300 + expected_s, abs=2)
    assert urgent.unit == unit or policy == "reassign"  # which weighs both patients alike


def test_the_swarm_and_a_dispatcher_have_the_same_luck():
    rules = structs.replace(PARKED, service=TURNOUT, driving=VARIED)
    arrivals_s = set()
    for luck in range(3):
        city = three_types(call(needs=["BLS"], handover_s=100, luck=luck), rules=rules)
        swarm, central = (story(simulate(city, policy=name)) for name in ("swarm", "nearest"))
        assert swarm == {key: pytest.approx(times, abs=2) for key, times in central.items()}
        arrivals_s |= {round(times[1]) for times in central.values()}
    assert len(arrivals_s) == 3


@pytest.fixture(scope="module")
def mixed_town():
    town, draw, calls = grid(6, seed=2, times_s=(60, 90, 120)), random.Random(2), []
    for n in range(14):
        needs = draw.choice([["ALS", "engine"], ["BLS"], ["BLS"], ["ambulance"]])
        where, priority = draw.randrange(36), 1 if "ALS" in needs else draw.choice([2, 3])
        backup = "ALS" if n % 6 == 5 else None
        calls.append(
            call_at(town, f"c{n}", where, 260 * n, priority, 300, 200, needs, backup=backup)
        )
    crews = Crews(break_s=300, break_after_s=1500, most_relocations=4)
    city = city_of(
        town,
        [7, 28, 7, 10, 25, 28, 14],
        calls,
        types=["ALS"] * 2 + ["BLS"] * 4 + ["engine"],
        shifts=((0, 40_000),),
        hospitals=(3, 32),
        rules=Rules(TURNOUT, driving=VARIED, crews=crews, unit_types=TYPES),
        notices=(Notice("works", 1000, 2500, edges=((14, 15), (15, 14))),),
    )
    return city, TerrainCache(city.region)


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_meets_every_need_with_a_unit_that_can(mixed_town, policy):
    city, cache = mixed_town
    record = simulate(city, policy=policy, terrain_cache=cache)
    rules, kinds = city.region.rules, {spec.id: spec.type for spec in city.fleet}
    for entry in record.calls:
        assert len(entry.requests) == len(entry.call.needs) + bool(entry.call.care.backup)
        assert all(rules.meets(rules.unit_type(kinds[r.unit]), r.need) for r in entry.requests)
        assert entry.cleared_s == max(order.cleared_s for order in entry.responses)
    for unit, kind in kinds.items():
        orders = [o for entry in record.calls for o in entry.responses if o.unit == unit]
        jobs = sorted((order.dispatched_s, order.cleared_s) for order in orders)
        assert all(first[1] <= second[0] for first, second in pairwise(jobs))
        track = pairwise(point for point in record.tracks if point.unit == unit)
        lasting = [a for a, b in track if a.state is State.IDLE and b.time_s > a.time_s]
        assert kind != "engine" or {point.destination for point in lasting} <= {14}


def test_a_rule_that_knows_nothing_of_types_is_shown_only_units_that_can_go(mixed_town):
    def first_free(view):
        return dict(zip(view.idle, view.waiting, strict=False))

    record = simulate(mixed_town[0], policy=Policy("mine", first_free, home_station))
    for request in (request for entry in record.calls for request in entry.requests):
        assert (request.unit == "U06") == (request.need == "engine")
        assert request.need != "ALS" or request.unit in ("U00", "U01")


def _first_sight_of_the_drive_s(entry):
    """A unit's first fix, or sooner if it arrives or is turned round."""
    return min(min(o.dispatched_s + 60, o.arrived_s or o.cleared_s) for o in entry.responses)


HIDDEN = {
    "driving": ({"luck": 7}, _first_sight_of_the_drive_s),
    "on scene": ({"on_scene_s": 1500.0}, lambda entry: entry.requests[0].arrived_s + 300),
    "handover": ({"handover_s": 1500.0}, lambda entry: entry.at_hospital_s + 200),
}


@pytest.mark.parametrize("policy", ["swarm", *(n for n, p in POLICIES.items() if not p.teleports)])
def test_no_decision_changes_until_a_hidden_time_shows_itself(mixed_town, policy):
    city, cache = mixed_town
    city = replace(city, calls=city.calls[:10])
    usual = simulate(city, policy=policy, terrain_cache=cache)
    for index, (change, shown_s) in enumerate(HIDDEN.values(), start=2):
        calls = list(city.calls)
        care = structs.replace(calls[index].care, **change)
        calls[index] = structs.replace(calls[index], care=care)
        other = simulate(city, policy=policy, calls=calls, terrain_cache=cache)
        until_s = min(shown_s(record.calls[index]) for record in (usual, other)) - 0.01
        before = [[p for p in record.tracks if p.time_s < until_s] for record in (usual, other)]
        assert before[0] == before[1]
        assert usual.tracks != other.tracks

"""Types, stand-ins, breaks, crews' comfort, closures and varied driving, in a simulated swarm."""

import random
from itertools import pairwise

import pytest
from msgspec import structs

from ambuswarm.core.needs import stand_in_id
from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Crews, Dispatch, Driving, Positioning, Rules, Stage, UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.wire.messages import BROKER, Notices
from support.swarms import orders, overlay_faults, swarm_on, travel_table_ms
from support.towns import call_at, grid, line

ROAD = line(21)
PARKED = Positioning(enabled=False)
DAY_SHIFT = ((0, 7200),)


def tiers(advanced, basic, **options):
    types = (
        UnitType("ALS", also_serves=("BLS",), count=advanced),
        UnitType("BLS", stands_in_for=("ALS",), count=basic),
    )
    return Rules(unit_types=types, **options)


def call_now(swarm, name, vertex, graph=ROAD, **options):
    swarm.submit(call_at(graph, name, vertex, swarm.network.now_s, **options))
    swarm.run_for(1)


def status_of(swarm, unit):
    return swarm.agents[unit].vehicle.status


@pytest.mark.parametrize(("basic_at", "expected"), [(12, "U01"), (20, "U00")])
def test_an_advanced_unit_takes_a_basic_call_only_if_it_is_much_nearer(basic_at, expected):
    rules = tiers(1, 1, positioning=PARKED, dispatch=Dispatch(borrow_s=180, cover_weight=0))
    swarm = swarm_on(ROAD, [9, basic_at], types=["ALS", "BLS"], rules=rules)
    call_now(swarm, "c", 10, needs=["BLS"])
    assert orders(swarm) == {expected: "c"}


def test_the_last_advanced_unit_of_a_district_is_spared_more_than_one_of_two():
    def winner(advanced):
        rules = tiers(len(advanced), 1, dispatch=Dispatch(borrow_s=0), positioning=PARKED)
        swarm = swarm_on(ROAD, [13, *advanced], types=["BLS"] + 2 * ["ALS"], rules=rules)
        call_now(swarm, "c", 11, needs=["BLS"])
        return orders(swarm)

    assert winner([10, 10]) == {"U01": "c"}
    assert winner([10, 0]) == {"U00": "c"}


@pytest.mark.parametrize(("advanced_at", "goes_first"), [(0, True), (8, False)])
def test_a_lesser_unit_goes_first_only_while_the_right_one_is_far(advanced_at, goes_first):
    swarm = swarm_on(
        ROAD, [advanced_at, 11], types=["ALS", "BLS"], rules=tiers(1, 1, positioning=PARKED)
    )
    call_now(swarm, "c", 10, needs=["ALS"], handover_s=100)
    assert orders(swarm) == {"U00": "c"} | ({"U01": stand_in_id("c")} if goes_first else {})
    swarm.run_for(590)
    assert (status_of(swarm, "U01").state is State.ON_SCENE) == goes_first
    swarm.run_for(20)
    assert status_of(swarm, "U01").state is State.IDLE
    assert not any(agent.calls for agent in swarm.agents.values())


@pytest.mark.parametrize("seed", range(4))
def test_each_type_has_its_own_cover_diagram_even_if_it_is_rare(seed):
    draw, graph = random.Random(seed), grid(16, seed)
    types = ["ALS"] * 4 + ["BLS"] * 36
    swarm = swarm_on(graph, draw.sample(range(256), 40), types=types, rules=tiers(4, 36), seed=seed)
    for index, vertex in enumerate(draw.sample(range(256), 4)):
        call_now(swarm, f"c{index}", vertex, graph, needs=["ALS"], on_scene_s=200 * index)
    swarm.run_for(2400)
    assert overlay_faults(swarm, graph, travel_table_ms(graph)) == []


def test_only_an_urgent_call_interrupts_a_break_which_is_then_taken_again():
    rules = Rules(positioning=PARKED, crews=Crews(break_s=600, break_after_s=100))
    swarm = swarm_on(ROAD, [0], rules=rules, shifts=DAY_SHIFT)
    swarm.run_for(100)
    call_now(swarm, "routine", 1, priority=3)
    assert orders(swarm) == {}
    call_now(swarm, "urgent", 0, on_scene_s=100)
    assert status_of(swarm, "U00").call.id == "urgent"
    swarm.run_for(690)
    assert swarm.intake.state.units["U00"].is_on_break
    assert orders(swarm) == {}
    swarm.run_for(15)
    assert orders(swarm) == {"U00": "routine"}


def test_a_crew_ends_its_shift_at_its_station_and_takes_only_urgent_calls_meanwhile():
    swarm = swarm_on(ROAD, [0], rules=Rules(crews=Crews(wind_down_s=1200)), shifts=DAY_SHIFT)
    swarm.run_for(5900)
    assert status_of(swarm, "U00").trip.destination != 0
    swarm.run_for(100)
    assert status_of(swarm, "U00").trip.destination == 0
    call_now(swarm, "routine", 9, priority=2)
    assert orders(swarm) == {}
    call_now(swarm, "urgent", 3)
    assert orders(swarm) == {"U00": "urgent"}


def posts_of_an_idle_unit(crews):
    """While its only colleague keeps being called away."""
    swarm = swarm_on(ROAD, [4, 16], rules=Rules(crews=crews), stations=[4, 16])
    posts = []
    for index in range(4):
        for _ in range(2):
            swarm.run_for(1000)
            posts.append(status_of(swarm, "U00").trip.destination)
        call_now(swarm, f"c{index}", 20, on_scene_s=1200)
    return posts


def test_a_crew_relocates_no_more_than_its_limit():
    def changes(posts):
        return sum(a != b for a, b in pairwise(posts))

    assert changes(posts_of_an_idle_unit(Crews())) > 3
    assert changes(posts_of_an_idle_unit(Crews(most_relocations=2))) == 2


def test_a_crew_that_has_been_away_long_enough_stays_at_a_station():
    assert not set(posts_of_an_idle_unit(Crews())[3:]) <= {4, 16}
    assert set(posts_of_an_idle_unit(Crews(most_away_s=1500))[3:]) <= {4, 16}


def test_a_notice_spreads_from_one_unit_and_changes_bids_and_routes_until_it_ends():
    graph = grid(5, one_way_share=0, times_s=[60])
    swarm = swarm_on(graph, [10, 24, 4], rules=Rules(positioning=PARKED))
    closure = Notice("works", 0, 900, edges=((11, 12), (12, 11), (7, 12)), version=(1, BROKER))
    swarm.agents["U02"]._notice_board.receive(BROKER, Notices((closure,)))
    swarm.network.give(swarm.network.nodes["U02"])
    call_now(swarm, "c", 12, graph, on_scene_s=0)
    assert status_of(swarm, "U00").trip.vertices[2:] == [16, 17, 12]
    swarm.crash("U00", 5)
    swarm.run_for(10)
    assert swarm.agents["U00"].context.conditions.in_force(50) == [closure]
    swarm.run_for(1200)
    call_now(swarm, "later", 12, graph)
    assert status_of(swarm, "U00").trip.vertices == [10, 11, 12]


def test_a_diversion_turns_a_unit_that_is_on_its_way():
    diversion = Notice("full", 250, 9000, "hospital 4")
    rules = Rules(positioning=PARKED)
    swarm = swarm_on(ROAD, [10], rules=rules, hospitals=(4, 18), notices=(diversion,))
    call_now(swarm, "c", 10, on_scene_s=100, handover_s=100)
    swarm.run_for(200)
    assert status_of(swarm, "U00").hospital.vertex == 4
    swarm.run_for(30)
    assert status_of(swarm, "U00").trip.destination == 18


def test_delays_do_not_make_orders_flap():
    def changes_per_call(rules):
        draw, graph = random.Random(1), grid(10, 1, times_s=(60, 90, 120))
        swarm = swarm_on(graph, draw.sample(range(100), 8), rules=rules)
        calls = [call_at(graph, f"c{n}", draw.randrange(100), 60 + 400 * n) for n in range(60)]
        swarm.serve(calls)
        return [record.reassignments for record in swarm.record().calls]

    exact = Rules(driving=Driving(start_up_s=(40, 40, 40)))
    service = structs.replace(exact.service, turnout=Stage((60, 60, 60), 0.5))
    varied = Rules(service, driving=Driving(start_up_s=(40, 40, 40), spread=(0.5, 0.5, 0.5)))
    changes = changes_per_call(varied)
    assert max(changes) <= 2
    assert sum(changes) <= sum(changes_per_call(exact)) + 6

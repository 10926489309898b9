"""What was heard or worked out a while ago is checked before anyone acts on it."""

import pytest
from msgspec import structs

from ambuswarm.core.needs import stand_in_id
from ambuswarm.core.rules import UnitType
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.messages import BROKER, Covered
from support.swarms import act, call_now, give_order, orders, parked_rules, swarm_on
from support.towns import call_at, fleet_at, line, region_of


@pytest.mark.parametrize("homes", [[12, 0], [12, 0, 6]], ids=["a neighbour", "through a third"])
def test_no_unit_stands_down_for_one_that_died_unnoticed(homes):
    graph = line(13, step_s=120)
    swarm = swarm_on(graph, homes, rules=parked_rules())
    if len(homes) > 2:  # the third unit only passes word between the two
        swarm.submit(call_at(graph, "busy", 6, swarm.network.now_s, on_scene_s=3000))
        swarm.run_for(30)
    call = call_at(graph, "c", 10, swarm.network.now_s)
    swarm.submit(call)
    swarm.run_for(5)
    assert orders(swarm) == {"U00": "c"}
    swarm.crash(BROKER)
    swarm.crash("U00", is_silent=True)
    give_order(swarm, "U01", call)
    for _ in range(100):
        swarm.run_for(0.1)
        assert orders(swarm) == {"U01": "c"}


def test_an_auction_that_reuses_offers_still_finds_the_unit_that_is_going():
    graph = line(21)
    swarm = swarm_on(graph, [0, 10, 20], rules=parked_rules())
    calls = [call_at(graph, "a", 17, 30), call_at(graph, "b", 12, 31)]
    for call in calls:
        swarm.submit(call)
    swarm.run_for(10)
    for call in calls:
        swarm.agents["U00"]._held_calls.add(call)
    swarm.network.give(swarm.network.nodes["U00"])
    for _ in range(50):
        swarm.run_for(0.1)
        assert orders(swarm) == {"U01": "b", "U02": "a"}


def test_a_claim_that_is_only_relayed_through_its_unit_is_not_taken_as_confirmed():
    """Or else each copy that took that way would set off another."""
    graph = line(21)
    swarm = swarm_on(graph, [0, 10, 16, 20], rules=parked_rules())
    swarm.submit(call_at(graph, "c", 12, swarm.network.now_s))
    swarm.run_for(10)
    sender, confirmed = swarm.agents["U00"], []
    sender._custodian.pass_on = lambda unit, _: confirmed.append(unit)
    assert "U03" not in sender.neighbours
    covered = Covered("c", *swarm.agents["U01"]._orders.claim())
    for to, expected in [("U03", []), ("U01", ["U01"])]:
        sender._relayer.send(to, 20, ("U01",), covered)
        swarm.network.give(swarm.network.nodes["U00"])
        swarm.run_for(1)
        assert confirmed == expected


@pytest.mark.parametrize("returns_s", [300, 311, 322])
def test_an_assignment_that_its_lost_unit_cannot_keep_is_soon_shown_as_refused(returns_s):
    """It comes back off duty, and so has no neighbours, and it cannot send to the broker."""
    graph = line(21, step_s=120)
    fleet = fleet_at(graph, [0, 20])
    fleet = fleet[0], structs.replace(fleet[1], shifts=((0, 200),))
    swarm = VirtualSwarm(region_of(graph, rules=parked_rules()), fleet)
    swarm.run_for(30)
    call_now(swarm, "busy", 0, on_scene_s=9000)
    call_now(swarm, "c", 10)
    act(swarm, "assign", "c", "U01")
    assert [override.state for override in swarm.intake.overrides()] == ["held"]
    swarm.crash("U01", returns_s)
    swarm.run_for(10)
    swarm.cut([("U01", BROKER)], 9000, is_silent=True)
    swarm.run_for(returns_s - 10 + 8)
    assert [override.state for override in swarm.intake.overrides()] == ["refused"]


def test_an_auction_that_finds_no_stand_in_keeps_an_order_that_came_meanwhile():
    graph = line(21)
    kinds = UnitType("ALS", count=0), UnitType("BLS", stands_in_for=("ALS",), count=2)
    rules = structs.replace(parked_rules(), unit_types=kinds)
    swarm = swarm_on(graph, [0, 20], types=["BLS", "BLS"], rules=rules)
    call_now(swarm, "busy", 20, on_scene_s=9000)
    call = call_at(graph, "c", 20, needs=["ALS"])
    request = structs.replace(call, id=stand_in_id("c"), useful_until_s=200.0)
    host = swarm.agents["U00"]
    host._held_calls.add(request)
    swarm.network.give(swarm.network.nodes["U00"])
    bidder = host._auctioneer._bidder
    assert bidder is not None
    give_order(swarm, "U00", request)
    swarm.run_for(0.5)
    assert bidder.search.is_done
    assert not bidder.chain
    assert orders(swarm) == {"U00": request.id}

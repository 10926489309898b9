"""Links that fail between chosen pairs, or one way, with no word from any transport."""

import random
from functools import partial
from math import inf

import pytest
from msgspec import structs

from ambuswarm.agents.protocol.auction.auctioneer import Auctioneer
from ambuswarm.agents.protocol.custodian import Custodian
from ambuswarm.broker.follow_up import FollowUp
from ambuswarm.broker.members import Membership
from ambuswarm.core.rules import UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.messages import BROKER, IncomingCall
from ambuswarm.wire.reachability import Reachability
from support.swarms import (
    act,
    give_order,
    orders,
    overlay_faults,
    parked_rules,
    swarm_on,
    travel_table_ms,
)
from support.towns import call_at, fleet_at, grid, line, region_of

TOWNS = range(10)
FOR_GOOD_S = 1e6


class Town:
    """Eight parked units, and a call whose nearest unit is at least two minutes away."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.graph = grid(8, seed, times_s=(120, 150, 180))
        *homes, self.vertex = draw.sample(range(64), 9)
        self.swarm = swarm_on(self.graph, homes, rules=parked_rules(), seed=seed)
        times_ms = travel_table_ms(self.graph)[homes, self.vertex]
        self.by_distance = [
            unit for _, unit in sorted(zip(times_ms, self.swarm.fleet, strict=True))
        ]
        self.nearest, *self.others = self.by_distance

    def cut(self, senders, receivers, *, both_ways=False, outage_s=FOR_GOOD_S):
        links = [(one, other) for one in senders for other in receivers if one != other]
        links += [(other, one) for one, other in links if both_ways]
        self.swarm.cut(links, outage_s, is_silent=True)

    def call(self, name):
        now_s = self.swarm.network.now_s
        self.swarm.submit(call_at(self.graph, name, self.vertex, now_s, on_scene_s=3000))

    def going_to(self, name):
        return [unit for unit, call in orders(self.swarm).items() if call == name]

    def packets_per_second(self, duration_s):
        before = self.swarm.network.packets
        self.swarm.run_for(duration_s)
        return (self.swarm.network.packets - before) / duration_s


def cut_off(swarm, unit, others, outage_s=FOR_GOOD_S, **options):
    links = [link for other in others for link in ((unit, other), (other, unit))]
    swarm.cut(links, outage_s, **options)


@pytest.mark.parametrize("seed", TOWNS)
def test_a_unit_that_reaches_only_the_broker_holds_up_no_call(seed):
    town = Town(seed)
    town.cut([town.nearest], town.others, both_ways=True)
    for name in ("first", "second"):
        town.call(name)
        town.swarm.run_for(10)
        assert town.going_to(name)
        town.swarm.run_for(20)
        assert len(town.going_to(name)) == 1
        town.swarm.run_for(90)


@pytest.mark.parametrize("seed", TOWNS)
def test_a_unit_that_hears_but_cannot_send_does_not_double_up_for_long(seed):
    town = Town(seed)
    town.cut([town.nearest], [*town.others, BROKER])
    town.call("c")
    town.swarm.run_for(10)
    assert town.going_to("c")
    town.swarm.run_for(20)
    assert len(town.going_to("c")) == 1


@pytest.mark.parametrize("seed", TOWNS)
def test_neighbours_that_cannot_reach_each_other_go_through_a_third(seed):
    town = Town(seed)
    town.call("first")
    town.swarm.run_for(5)
    town.cut([town.nearest], town.others[:1], both_ways=True)
    town.call("second")
    town.swarm.run_for(10)
    assert town.going_to("second")
    town.swarm.run_for(20)
    assert set(orders(town.swarm)) == set(town.by_distance[:2])
    assert town.packets_per_second(600) < 1.5


@pytest.mark.parametrize("seed", TOWNS)
def test_an_arrival_is_recorded_though_the_broker_cannot_send_to_its_unit(seed):
    town = Town(seed)
    town.cut([BROKER], [town.nearest])
    offers = []
    town.swarm.network.on_send = lambda node, send: offers.extend(
        send.packet.number
        for message in send.packet.messages
        if node.name == BROKER and isinstance(message, IncomingCall)
    )
    town.call("c")
    town.swarm.run_for(1200)
    (record,) = town.swarm.record().calls
    assert (record.unit, record.arrived_s is not None) == (town.nearest, True)
    assert len(set(offers)) <= 3


def test_a_call_follows_a_chain_of_one_way_links_to_the_only_idle_unit():
    graph = line(8)
    swarm = swarm_on(graph, [0, 2, 4, 7], rules=parked_rules())
    for index, vertex in enumerate([0, 2, 4]):
        swarm.submit(call_at(graph, f"busy{index}", vertex, 30, on_scene_s=3000))
    swarm.run_for(30)
    names = [BROKER, *swarm.fleet]
    working = {(BROKER, "U00"), ("U00", "U01"), ("U01", "U02"), ("U02", "U03")}
    swarm.cut([(a, b) for a in names for b in names if a != b and (a, b) not in working], 600)
    swarm.run_for(60)  # idle links are missed only by then
    swarm.submit(call_at(graph, "c", 1, swarm.network.now_s))
    swarm.run_for(10)
    assert orders(swarm) == {"U03": "c"}


def test_the_broker_learns_of_bad_links_and_that_they_have_healed():
    town = Town(0)
    swarm, alone = town.swarm, town.nearest
    swarm.cut([(alone, other) for other in town.others], 120)
    swarm.run_for(65)  # an idle link is missed within a minute
    health = swarm.intake.members[alone].health
    assert health.is_isolated
    assert health.one_way
    swarm.run_for(120)
    for member in swarm.intake.members.values():
        health = member.health
        assert (health.is_isolated, health.one_way, health.relayed) == (False, (), ())
    assert overlay_faults(swarm, town.graph, travel_table_ms(town.graph)) == []


def test_retries_for_a_dead_unit_and_a_waiting_call_thin_out():
    graph = line(4)
    swarm = swarm_on(graph, [0, 3], rules=parked_rules())
    swarm.submit(call_at(graph, "busy", 0, 30, on_scene_s=9000))
    swarm.crash("U01")
    swarm.submit(call_at(graph, "waiting", 2, 30))
    swarm.run_for(120)
    before = swarm.network.packets
    swarm.run_for(1000)
    assert swarm.network.packets - before < 1000
    assert swarm.agents["U00"].vehicle.status.state is State.ON_SCENE


def test_a_neighbour_of_two_units_that_go_to_one_call_has_them_settle_it():
    graph = line(13, step_s=120)
    swarm = swarm_on(graph, [0, 6, 12], rules=parked_rules())
    swarm.submit(call_at(graph, "busy", 6, 30, on_scene_s=3000))
    swarm.run_for(30)
    swarm.crash(BROKER)
    swarm.run_for(30)
    for unit in ("U00", "U02"):
        give_order(swarm, unit, call_at(graph, "c", 5, 60))
    assert "U02" not in swarm.agents["U00"].neighbours
    assert orders(swarm) == {"U00": "c", "U02": "c"}
    swarm.run_for(10)
    assert orders(swarm) == {"U00": "c"}


def test_no_unit_stands_down_for_long_for_one_that_died_behind_a_detour():
    graph = line(21)
    swarm = swarm_on(graph, [0, 9], rules=parked_rules())
    swarm.cut([(BROKER, "U01")], FOR_GOOD_S)
    swarm.run_for(100)
    swarm.submit(call_at(graph, "c", 14, swarm.network.now_s))
    swarm.run_for(65)
    assert orders(swarm) == {"U01": "c"}
    swarm.crash("U01")
    swarm.run_for(10)
    for _ in range(60):
        swarm.run_for(1)
        assert orders(swarm) == {"U00": "c"}


def test_a_broker_that_cannot_hear_a_calls_unit_does_not_keep_sending_another():
    graph = line(21)
    swarm = swarm_on(graph, [0, 20], rules=parked_rules(), brokers=2)
    pairs = [("U00", "U01"), ("U01", "broker-2"), (BROKER, "broker-2")]
    swarm.submit(call_at(graph, "c", 12, swarm.network.now_s))
    swarm.run_for(5)
    swarm.cut([*pairs, *(pair[::-1] for pair in pairs)], FOR_GOOD_S)
    doubled_s = 0
    for _ in range(300):
        swarm.run_for(1)
        doubled_s += len(orders(swarm)) > 1
    assert doubled_s < 30


def test_a_broker_ends_a_double_for_a_call_that_it_does_not_know():
    graph = line(13, step_s=120)
    swarm = swarm_on(graph, [0, 12], rules=parked_rules())
    swarm.cut([("U00", "U01"), ("U01", "U00")], FOR_GOOD_S)
    swarm.run_for(30)
    for unit in swarm.agents:
        give_order(swarm, unit, call_at(graph, "c", 5, 60))
    assert orders(swarm) == {"U00": "c", "U01": "c"}
    swarm.run_for(10)
    assert orders(swarm) == {"U00": "c"}


@pytest.mark.parametrize("way_opens_s", [70, 100, 150])
def test_a_unit_that_is_cut_off_unseen_does_not_go_on_to_its_neighbours_call(way_opens_s):
    """Its one way out is through a unit that it has never met."""
    graph = line(60)
    swarm = swarm_on(graph, [14, *range(16, 58, 6)], rules=parked_rules(order_patience_s=0))
    going, lost, *others, far = swarm.fleet
    swarm.submit(call_at(graph, "c", 0, swarm.network.now_s))
    swarm.run_for(10)
    for units, outage_s, is_silent in [
        ([going, *others], FOR_GOOD_S, False),
        ([BROKER], FOR_GOOD_S, True),
        ([far], way_opens_s, True),
    ]:
        cut_off(swarm, lost, units, outage_s, is_silent=is_silent)
    most = 0
    for _ in range(max(way_opens_s, 60) + 60):
        swarm.run_for(1)
        most = max(most, len(orders(swarm)))
    assert most == 2
    assert orders(swarm) == {going: "c"}


def test_a_unit_that_was_lost_before_a_call_came_is_found_and_stood_down():
    """Another broker could have sent it. Its one way out is through a unit that it never met."""
    graph = line(60)
    swarm = swarm_on(graph, [14, *range(16, 58, 6)], rules=parked_rules())
    going, lost, *others, far = swarm.fleet
    cut_off(swarm, lost, [BROKER, going, *others])
    cut_off(swarm, lost, [far], 450, is_silent=True)
    swarm.run_for(400)
    call = call_at(graph, "c", 0, swarm.network.now_s)
    swarm.submit(call)
    give_order(swarm, lost, call)
    swarm.run_for(49)
    assert orders(swarm) == {going: "c", lost: "c"}
    swarm.run_for(45)
    assert orders(swarm) == {going: "c"}


def test_a_unit_that_has_long_been_switched_off_is_pinged_no_faster_for_a_call():
    graph, pings = line(60), []
    swarm = swarm_on(graph, [20, 59], rules=parked_rules())
    swarm.crash("U01")
    swarm.run_for(4000)
    swarm.network.on_send = lambda node, send: pings.append((node.name, send.to))
    swarm.submit(call_at(graph, "c", 0, swarm.network.now_s))
    swarm.run_for(320)
    assert pings.count((BROKER, "U01")) == 10


@pytest.mark.parametrize("is_assigned", [False, True])
def test_two_units_far_apart_settle_a_double_with_no_broker(is_assigned):
    graph = line(41)
    swarm = swarm_on(graph, [10, 20, 30, 40], rules=parked_rules())
    for vertex in (20, 30):
        swarm.submit(call_at(graph, f"busy {vertex}", vertex, 30, on_scene_s=9000))
    swarm.run_for(30)
    swarm.crash(BROKER)
    swarm.run_for(30)
    call = call_at(graph, "c", 0, swarm.network.now_s)
    give_order(swarm, "U00", call)
    swarm.run_for(20)
    if is_assigned:
        swarm.agents["U03"]._held_calls.take_assigned(call, (1, BROKER))
    give_order(swarm, "U03", call)
    swarm.run_for(35)
    assert orders(swarm) == {"U03" if is_assigned else "U00": "c"}


@pytest.mark.parametrize("dies_after_s", [30, 41, 52])
def test_a_unit_that_loses_power_behind_a_detour_is_missed_within_seconds(dies_after_s):
    graph = line(21)
    swarm = swarm_on(graph, [0, 9], rules=parked_rules(order_patience_s=0))
    swarm.cut([(BROKER, "U01")], FOR_GOOD_S)
    swarm.run_for(100)
    swarm.submit(call_at(graph, "c", 20, swarm.network.now_s))
    swarm.run_for(dies_after_s)
    assert orders(swarm) == {"U01": "c"}
    swarm.crash("U01", is_silent=True)
    swarm.run_for(10)
    assert orders(swarm) == {"U00": "c"}


@pytest.mark.parametrize("way_opens_s", [200, 211, 222])
def test_an_override_soon_reaches_a_unit_through_another_that_was_lost(way_opens_s):
    graph = line(21)
    swarm = swarm_on(graph, [0, 10, 20], rules=parked_rules())
    cut_off(swarm, "U02", [BROKER, "U00"])
    cut_off(swarm, "U01", [BROKER])
    cut_off(swarm, "U01", ["U00"], way_opens_s, is_silent=True)
    swarm.run_for(100)
    act(swarm, "direct", "U02", is_out_of_service=True, wait_s=way_opens_s - 100 + 13)
    assert [override.state for override in swarm.intake.overrides()] == ["held"]


def test_a_broker_leaves_a_call_alone_whose_unit_only_its_peer_hears():
    graph = line(21)
    swarm = swarm_on(graph, [0, 20], rules=parked_rules(order_patience_s=0), brokers=2)
    pairs = [("U00", "U01"), ("U01", "broker-2")]
    swarm.cut([*pairs, *(pair[::-1] for pair in pairs)], FOR_GOOD_S)
    swarm.run_for(400)
    swarm.submit(call_at(graph, "c", 12, swarm.network.now_s), BROKER)
    swarm.run_for(200)
    assert [order.unit for order in swarm.intake.state.calls["c"].responses] == ["U01"]


def test_a_second_auction_finds_the_claim_in_an_offer_and_sends_nobody():
    graph = line(21)
    swarm = swarm_on(graph, [0, 10, 20], rules=parked_rules())
    call = call_at(graph, "c", 17, swarm.network.now_s)
    swarm.submit(call)
    swarm.run_for(5)
    swarm.agents["U00"]._held_calls.add(call)
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(0.5)
    assert (orders(swarm), swarm.agents["U00"].calls) == ({"U02": "c"}, [])


def test_a_call_outlives_its_unit_with_no_broker():
    graph = line(21)
    swarm = swarm_on(graph, [0, 20], rules=parked_rules())
    swarm.submit(call_at(graph, "c", 17, swarm.network.now_s))
    swarm.run_for(5)
    swarm.crash(BROKER)
    swarm.crash("U01")
    swarm.run_for(1)
    assert orders(swarm) == {"U00": "c"}


def nothing(*_, **__):
    return None


def pass_on_unconfirmed(follow_up, known):
    if claim := follow_up.recovery.claim_to_pass_on(known):
        follow_up.pass_on(claim.unit, known.call.id, known.since_s)


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "check"),
    [
        (Custodian, "lose", nothing, test_a_call_outlives_its_unit_with_no_broker),
        (
            FollowUp,
            "_remind_idle_units",
            nothing,
            test_a_call_follows_a_chain_of_one_way_links_to_the_only_idle_unit,
        ),
        (
            FollowUp,
            "_include_unheard",
            nothing,
            test_a_call_follows_a_chain_of_one_way_links_to_the_only_idle_unit,
        ),
        (
            FollowUp,
            "pass_on",
            nothing,
            test_a_broker_ends_a_double_for_a_call_that_it_does_not_know,
        ),
        (
            Custodian,
            "pass_on",
            nothing,
            test_a_neighbour_of_two_units_that_go_to_one_call_has_them_settle_it,
        ),
        (
            Auctioneer,
            "_meet_rival",
            nothing,
            test_a_second_auction_finds_the_claim_in_an_offer_and_sends_nobody,
        ),
        (
            FollowUp,
            "_confirm_claim",
            pass_on_unconfirmed,
            test_no_unit_stands_down_for_long_for_one_that_died_behind_a_detour,
        ),
        (
            Custodian,
            "_yield_if_unheard",
            nothing,
            partial(test_a_unit_that_hears_but_cannot_send_does_not_double_up_for_long, 0),
        ),
        (
            Custodian,
            "is_claimed",
            nothing,
            test_a_broker_that_cannot_hear_a_calls_unit_does_not_keep_sending_another,
        ),
        (
            FollowUp,
            "_is_claimed_at_peer",
            nothing,
            test_a_broker_leaves_a_call_alone_whose_unit_only_its_peer_hears,
        ),
        (
            Membership,
            "recently_unheard",
            lambda *_: (),
            test_a_unit_that_was_lost_before_a_call_came_is_found_and_stood_down,
        ),
        (
            Custodian,
            "look_for_rival",
            nothing,
            partial(test_two_units_far_apart_settle_a_double_with_no_broker, False),
        ),
        (
            Reachability,
            "take_pings",
            lambda links, _: setattr(links, "due_s", inf) or [],
            partial(test_an_arrival_is_recorded_though_the_broker_cannot_send_to_its_unit, 0),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_part_of_recovery_is_needed(monkeypatch, owner, name, replacement, check):
    monkeypatch.setattr(owner, name, replacement)
    with pytest.raises(AssertionError):
        check()


def test_a_call_whose_arrival_no_broker_can_learn_of_gets_a_unit_that_will_go():
    graph = line(21)
    swarm = swarm_on(graph, [4, 8, 20], rules=parked_rules())
    swarm.submit(call_at(graph, "c", 5, swarm.network.now_s, on_scene_s=3000))
    swarm.run_for(2)
    swarm.crash(BROKER, 300)
    swarm.run_for(200)
    assert swarm.agents["U00"].vehicle.status.state is State.ON_SCENE
    swarm.crash("U00", FOR_GOOD_S)
    swarm.run_for(130)
    assert orders(swarm) == {"U02": "c"}  # U01 is nearer, but has heard that it was reached


@pytest.mark.parametrize("has_deadline", [True, False])
def test_a_wide_auction_on_a_slow_network_does_not_keep_an_idle_unit_waiting(
    monkeypatch, has_deadline
):
    """The only ambulance is at the far end of a road, and 29 other units are asked one by one."""
    if not has_deadline:
        monkeypatch.setattr(Auctioneer, "_run_late", lambda _: None)
    road, types = line(30), ["engine"] * 29 + ["ALS"]
    kinds = UnitType("ALS", count=1), UnitType("engine", count=29, transports=False)
    rules = structs.replace(parked_rules(), unit_types=kinds)
    fleet, faults = fleet_at(road, range(30), types), Faults(delay_ms=200)
    swarm = VirtualSwarm(region_of(road, rules=rules), fleet, faults=faults)
    swarm.run_for(120)
    swarm.submit(call_at(road, "c", 0, swarm.network.now_s, needs=["ALS"]))
    swarm.run_for(30)
    assert orders(swarm) == ({"U29": "c"} if has_deadline else {})


def test_a_unit_that_left_duty_during_a_cut_says_so_when_it_is_next_sent_a_call():
    road = line(5)
    swarm = VirtualSwarm(
        region_of(road, rules=parked_rules()),
        (*fleet_at(road, [0]), structs.replace(fleet_at(road, [0, 4])[1], shifts=((0, 200),))),
    )
    swarm.run_for(30)
    swarm.submit(call_at(road, "first", 0, swarm.network.now_s, on_scene_s=3000))
    swarm.run_for(160)
    swarm.cut([("U01", "U00")], 120, is_silent=True)
    swarm.run_for(200)
    assert "U01" in swarm.agents["U00"].neighbours
    swarm.submit(call_at(road, "c", 4, swarm.network.now_s))
    swarm.run_for(10)
    assert "U01" not in swarm.agents["U00"].neighbours

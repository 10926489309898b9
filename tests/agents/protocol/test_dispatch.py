"""Small cases on a straight road with a vertex each minute, worked out on paper."""

import pytest

from ambuswarm.core.region import UnitSpec
from ambuswarm.core.rules import Service
from ambuswarm.core.vehicle import State
from ambuswarm.records.explain import tell
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.events import Leave
from ambuswarm.wire.messages import BROKER
from support.swarms import orders, parked_rules, swarm_on
from support.towns import both_ways, call_at, graph_of, line, place, region_of

ROAD = line(40)


def swarm_at(*homes, graph=ROAD, rules=None, **options):
    return swarm_on(graph, homes, rules=rules or parked_rules(), **options)


def ring(swarm, name, vertex, *, graph=ROAD, then_s=5, **details):
    swarm.submit(call_at(graph, name, vertex, swarm.network.now_s, **details))
    swarm.run_for(then_s)


def response_s(swarm, name):
    record = swarm.intake.state.calls[name]
    return record.arrived_s - record.call.received_s


def story_of(swarm, name):
    return "\n".join(tell(swarm.record().stories, swarm.intake.state.calls[name]))


def test_billhardt_figure_1():
    swarm = swarm_at(20, 36, 12)
    ring(swarm, "earlier", 12, on_scene_s=420, then_s=1, handover_s=None)
    ring(swarm, "p1", 27)
    assert orders(swarm) == {"U00": "p1"}
    ring(swarm, "p2", 17)
    assert orders(swarm) == {"U00": "p2", "U01": "p1"}
    assert "call p2 outbid it for U00. It won U01, 9 min away" in story_of(swarm, "p1")
    assert "U00 won" in story_of(swarm, "p2")


def test_billhardt_figure_1_when_a_third_unit_comes_free():
    swarm = swarm_at(20, 39, 13)
    ring(swarm, "earlier", 13, on_scene_s=20, then_s=1)
    ring(swarm, "p1", 27)
    ring(swarm, "p2", 14)
    assert orders(swarm) == {"U00": "p2", "U01": "p1"}
    swarm.run_for(15)
    assert orders(swarm) == {"U02": "p2", "U00": "p1"}
    assert swarm.agents["U01"].vehicle.status.state is State.IDLE


@pytest.mark.parametrize(("switch_s", "longest_min"), [(15, 5), (3600, 8)])
def test_meinzer_figure_4_4(switch_s, longest_min):
    """A, C, B and D lie in a row. C is nearer to B, but is the only unit near A."""
    a, c, b, d = range(4)
    edges = both_ways([(a, c, 120), (c, b, 60), (b, d, 300)])
    graph = graph_of([(x, 0) for x in range(4)], edges)
    rules = parked_rules(Service(turnout_s=5), switch_s=switch_s)
    swarm = swarm_at(c, d, graph=graph, rules=rules)
    ring(swarm, "B", b, graph=graph, then_s=1)
    ring(swarm, "A", a, graph=graph, then_s=600)
    assert max(response_s(swarm, "A"), response_s(swarm, "B")) // 60 == longest_min


def test_an_urgent_call_takes_the_nearer_unit_and_the_other_is_auctioned_again():
    swarm = swarm_at(10, 30, rules=parked_rules(cover_weight=0))
    ring(swarm, "minor", 2, priority=3)
    ring(swarm, "urgent", 17, priority=1)
    assert orders(swarm) == {"U00": "urgent", "U01": "minor"}


def test_an_urgent_call_takes_the_only_unit():
    swarm = swarm_at(10)
    ring(swarm, "minor", 8, priority=2)
    ring(swarm, "urgent", 30)
    assert orders(swarm) == {"U00": "urgent"}
    assert "call urgent outbid it for U00, and it had to wait" in story_of(swarm, "minor")
    swarm.run_for(5000)
    assert swarm.intake.state.served == 2


def test_a_minor_call_passes_a_stream_of_urgent_ones_if_the_scenario_asks():
    swarm = swarm_at(0, rules=parked_rules(ageing_outranks_urgent=True))
    ring(swarm, "first", 0, on_scene_s=900)
    ring(swarm, "minor", 9, priority=3)
    for index in range(20):
        ring(swarm, f"urgent{index}", 1, on_scene_s=900, then_s=600)
    assert response_s(swarm, "minor") < 3 * 3600
    assert swarm.intake.state.unreached


@pytest.mark.parametrize(
    ("priority", "spare_at", "winner"), [(1, 22, "U00"), (2, 22, "U01"), (2, 32, "U00")]
)
def test_a_less_urgent_call_spares_cover_if_it_is_still_reached_in_time(priority, spare_at, winner):
    swarm = swarm_at(10, spare_at, demand={9: 1})
    ring(swarm, "call", 14, priority=priority)
    assert orders(swarm) == {winner: "call"}


@pytest.mark.parametrize("on_scene_s", [900, 4000])
def test_a_unit_that_is_expected_free_soon_wins_and_loses_if_it_is_not(on_scene_s):
    swarm = swarm_at(0, 20, rules=parked_rules(Service(transport_share=0)))
    ring(swarm, "first", 0, on_scene_s=on_scene_s, then_s=800)
    ring(swarm, "second", 1)
    assert swarm.agents["U00"].next_call.id == "second"
    swarm.run_for(3000)
    assert swarm.intake.state.calls["second"].unit == ("U00" if on_scene_s == 900 else "U01")


def test_a_cancelled_call_gives_up_its_unit_to_one_that_waits():
    swarm = swarm_at(10)
    ring(swarm, "hoax", 15)
    ring(swarm, "real", 30)
    assert swarm.intake.cancel("hoax", swarm.network.now_s)
    swarm.poke_broker()
    swarm.run_for(5)
    assert orders(swarm) == {"U00": "real"}
    assert "cancelled" in story_of(swarm, "hoax")


@pytest.mark.parametrize(("changed", "priority"), [("far", 1), ("near", 3)])
def test_a_change_of_priority_moves_the_unit(changed, priority):
    swarm = swarm_at(10)
    ring(swarm, "near", 15, priority=2)
    ring(swarm, "far", 30, priority=2)
    assert orders(swarm) == {"U00": "near"}
    swarm.intake.reprioritise(changed, priority)
    swarm.poke_broker()
    swarm.run_for(5)
    assert orders(swarm) == {"U00": "far"}


def test_a_small_saving_changes_no_order():
    graph = graph_of([(0, 0), (1, 0), (2, 0)], both_ways([(0, 1, 300), (1, 2, 285)]))
    swarm = swarm_at(0, 2, graph=graph)
    ring(swarm, "brief", 2, graph=graph, on_scene_s=10, then_s=1)
    ring(swarm, "call", 1, graph=graph, then_s=20)
    assert orders(swarm) == {"U00": "call"}


def test_with_the_broker_down_a_freed_unit_takes_a_waiting_call_and_reports_later():
    swarm = swarm_at(0, 30)
    ring(swarm, "long", 0, on_scene_s=9000)
    ring(swarm, "short", 30, on_scene_s=200)
    ring(swarm, "waiting", 5)
    swarm.crash(BROKER, outage_s=2500)
    swarm.run_for(300)
    assert orders(swarm) == {"U01": "waiting"}
    swarm.run_for(2300)
    assert response_s(swarm, "waiting") == pytest.approx(195 + 25 * 60, abs=1)


@pytest.mark.parametrize("broker_is_up", [True, False])
@pytest.mark.parametrize("is_graceful", [True, False])
def test_a_call_outlives_its_unit(broker_is_up, is_graceful):
    swarm = swarm_at(0, 10, 30)
    ring(swarm, "call", 14)
    if not broker_is_up:
        swarm.crash(BROKER)
    if is_graceful:
        swarm.network.give(swarm.network.nodes["U01"], Leave())
        swarm.run_for(0.5)
    swarm.crash("U01")
    swarm.run_for(0.5 if is_graceful else 5)
    assert orders(swarm) == {"U00": "call"}
    assert set(swarm.agents["U00"].neighbours) == {"U02"}


def test_a_restarted_unit_keeps_its_patient():
    swarm = swarm_at(10, 30)
    ring(swarm, "call", 12, on_scene_s=100, handover_s=600, then_s=300)
    swarm.crash("U00", outage_s=120)
    swarm.run_for(130)
    assert swarm.agents["U00"].vehicle.status.state is State.TRANSPORTING
    assert orders(swarm) == {}
    swarm.run_for(2000)
    assert swarm.intake.state.calls["call"].cleared_s == pytest.approx(1570, abs=1)


def test_a_partition_sends_two_units_and_healing_stands_the_slower_down():
    swarm = swarm_at(0, 39)
    ring(swarm, "call", 15)
    swarm.partition({"U00"}, outage_s=120)
    swarm.run_for(90)
    assert orders(swarm) == {"U00": "call"}  # the order of a silent unit stands for that long
    swarm.run_for(10)
    assert orders(swarm) == {"U00": "call", "U01": "call"}
    swarm.run_for(50)
    assert orders(swarm) == {"U00": "call"}


def test_a_unit_takes_calls_only_on_its_shift():
    fleet = [UnitSpec("day", place(ROAD, 10), ((3600, 7200),)), UnitSpec("all", place(ROAD, 20))]
    swarm = VirtualSwarm(region_of(ROAD, rules=parked_rules()), fleet)
    times_s = [100, 4000, 7150, 9000]
    swarm.serve([call_at(ROAD, f"c{time_s}", 12, time_s, on_scene_s=60) for time_s in times_s])
    assert [record.unit for record in swarm.record().calls] == ["all", "day", "day", "all"]
    assert swarm.intake.state.units["day"].state is State.OFF_DUTY
    assert not swarm.agents["all"].neighbours

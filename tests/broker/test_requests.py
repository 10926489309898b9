import random

import pytest
from msgspec import structs

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.needs import is_stand_in
from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Service, Stage, UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.study.simulation.swarm import VirtualSwarm
from support.swarms import orders, parked_rules
from support.towns import call_at, fleet_at, line, region_of

GRAPH = line(21)
TYPES = (
    UnitType("BLS"),
    UnitType("ALS", also_serves=("BLS",)),
    UnitType("engine", transports=False, repositions=False),
)


def town(*units, types=TYPES, brokers=1, service=None, **dispatch):
    """Each unit is (type, vertex). The clock then shows 30 s."""
    rules = structs.replace(parked_rules(service, **dispatch), unit_types=types)
    fleet = fleet_at(GRAPH, [vertex for _, vertex in units])
    fleet = [structs.replace(spec, type=kind) for spec, (kind, _) in zip(fleet, units, strict=True)]
    swarm = VirtualSwarm(region_of(GRAPH, rules=rules, hospitals=(0, 20)), fleet, brokers=brokers)
    swarm.run_for(30)
    return swarm


def send(swarm, vertex, *needs, priority=1, **care):
    call = call_at(GRAPH, "c", vertex, swarm.network.now_s, priority)
    swarm.submit(structs.replace(call, needs=needs, care=structs.replace(call.care, **care)))


def change(swarm, how, *values, broker="broker"):
    answer = getattr(swarm.intakes[broker], how)(*values, swarm.network.now_s)
    swarm.poke_broker(broker)
    swarm.run_for(5)
    return answer


def finished(swarm):
    """The call's record, once every broker agrees on it whatever the order of its entries."""
    swarm.run_for(6000)
    (record,) = swarm.record().calls
    shuffled = BrokerState(MemoryJournal())
    for entry in random.Random(0).sample(swarm.journal, len(swarm.journal)):
        shuffled.apply(entry)
    for state in (shuffled, *(intake.state for intake in swarm.intakes.values())):
        assert (state.calls["c"], state.finished, state.waiting) == (record, 1, {})
    assert not any(agent.calls for agent in swarm.agents.values())
    return record


def times(order):
    return pytest.approx((order.dispatched_s, order.arrived_s, order.cleared_s), abs=4)


def test_a_first_responder_stays_until_the_ambulance_comes():
    swarm = town(("ALS", 0), ("engine", 9), needs=(("ALS", "engine"), (), ()))
    send(swarm, 10, handover_s=100.0)
    record = finished(swarm)
    by_need = {order.need: order for order in record.responses}
    assert times(by_need["engine"]) == (30, 90, 630)
    assert times(by_need["ALS"]) == (30, 630, 630 + 900 + 600 + 100)
    assert (record.unit, times(record), record.hospital) == ("U01", (30, 90, 2230), "hospital 0")


@pytest.mark.parametrize("victim", ["broker", "U01"])
def test_a_first_responder_is_relieved_after_a_restart(victim):
    swarm = town(("ALS", 0), ("engine", 9))
    send(swarm, 10, "ALS", "engine")
    swarm.run_for(550)
    swarm.crash(victim, 100)
    swarm.run_for(130)
    assert swarm.agents["U01"].vehicle.status.state is State.IDLE


def test_cancelling_what_is_left_frees_the_first_responder_and_the_call_counts_as_served():
    swarm = town(("ALS", 0), ("engine", 9))
    send(swarm, 10, "ALS", "engine")
    swarm.run_for(200)
    assert change(swarm, "cancel", "c")
    assert not change(swarm, "cancel", "c")
    record = finished(swarm)
    assert (times(record), record.cancelled_s, record.needs) == ((30, 90, 230), None, ["engine"])
    assert [times(o) for o in record.responses if o.need == "ALS"] == [(30, None, 230)]


@pytest.mark.parametrize(("after_s", "cancelled_s"), [(100, 130), (700, None)])
def test_a_call_is_cancelled_as_logged_unless_a_unit_has_come(after_s, cancelled_s):
    swarm = town(("BLS", 0), brokers=2)
    send(swarm, 10, cancelled_after_s=after_s)
    record = finished(swarm)
    assert (record.cancelled_s, [order.unit for order in record.responses]) == (
        cancelled_s,
        ["U00"],
    )


def test_a_crew_on_scene_gets_the_unit_that_it_asks_for():
    swarm = town(("BLS", 9), ("ALS", 0), brokers=2)
    send(swarm, 10, "BLS", backup="ALS")
    record = finished(swarm)
    assert [(one.need, one.asked_by) for one in record.requests] == [("BLS", None), ("ALS", "U00")]
    assert times(record.responses[1]) == (90, 690, 1590)


def test_a_lesser_unit_goes_first_and_leaves_when_the_right_one_comes():
    types = (UnitType("BLS", stands_in_for=("ALS",)), UnitType("ALS"))
    swarm = town(("BLS", 9), ("ALS", 0), types=types)
    send(swarm, 10, "ALS")
    record = finished(swarm)
    assert [times(o) for o in record.responses if is_stand_in(o.request)] == [(30, 90, 630)]
    assert (record.unit, record.requests[0].unit) == ("U00", "U01")


@pytest.mark.parametrize(("priority", "at_once"), [(1, 20), (3, 4)])
def test_twenty_patients_come_in_waves_unless_urgent(priority, at_once):
    swarm = town(*[("BLS", v) for v in range(21) if v != 10], wave_units=(0, 8, 4), wave_s=300)
    send(swarm, 10, *["BLS"] * 20, priority=priority, on_scene_s=2000)
    swarm.run_for(50)
    assert len(set(orders(swarm).values())) == len(orders(swarm)) == at_once
    record = finished(swarm)
    assert sum(order.arrived_s is not None for order in record.responses) == 20


def test_an_upgrade_releases_sooner_and_adds_what_the_new_priority_needs():
    service = Service(call_handling=Stage((20, 100, 300)))
    needs = (("BLS", "engine"), (), ("BLS",))
    swarm = town(("BLS", 0), ("engine", 20), service=service, needs=needs)
    send(swarm, 10, priority=3)
    swarm.run_for(50)
    assert not orders(swarm)
    change(swarm, "reprioritise", "c", 1)
    assert len(orders(swarm)) == 2
    assert finished(swarm).needs == ["BLS", "engine"]


def test_needs_change_after_the_first_arrival_and_one_change_at_two_brokers_counts_once():
    swarm = town(("BLS", 9), ("BLS", 0), ("ALS", 20), ("ALS", 19), brokers=2)
    send(swarm, 10, "BLS", "BLS", on_scene_s=2000)
    swarm.run_for(100)
    for intake in swarm.intakes.values():
        assert intake.set_needs("c", ["BLS", "ALS"], swarm.network.now_s)
    for name in swarm.brokers:
        swarm.poke_broker(name)
    swarm.run_for(10)
    assert list(orders(swarm)) == ["U03"]
    assert finished(swarm).needs == ["BLS", "ALS"]
    assert not change(swarm, "set_needs", "c", ["ALS"])


def test_a_broker_sends_no_reminder_while_no_idle_unit_could_take_the_call():
    swarm = town(("BLS", 0), ("BLS", 20), ("engine", 5))
    send(swarm, 10, "ALS")
    swarm.run_for(300)
    assert (swarm.intake.follow_up.reminders, list(swarm.intake.state.waiting)) == (0, ["c"])


def test_a_notice_outlives_its_broker_is_lifted_at_another_and_is_then_forgotten():
    swarm = town(("BLS", 0), ("BLS", 20), brokers=2)
    swarm.crash("U01", 60, lose_disk=True)
    change(swarm, "issue", Notice("full", end_s=1000, hospital="hospital 0"))
    swarm.crash("broker")
    swarm.run_for(100)

    def diverted():
        now_s = swarm.network.now_s
        return [len(agent.context.conditions.in_force(now_s)) for agent in swarm.agents.values()]

    assert diverted() == [1, 1]
    assert change(swarm, "lift", "full", broker="broker-2")
    assert diverted() == [0, 0]
    assert [(one.start_s, one.end_s) for one in swarm.record().notices] == [(30, 135), (135, 135)]
    swarm.run_for(1000)
    swarm.poke_broker("broker-2")
    swarm.run_for(1)
    assert "notice full" not in swarm.journals["broker-2"].checkpoint(finished_calls=0).latest

"""Several brokers, in the simulator."""

import pytest
from msgspec import structs

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.replication import Replicator
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.rules import Service
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.wire.channel import Channel
from ambuswarm.wire.entries import Pulled, Received
from ambuswarm.wire.messages import IncomingCall
from support.fault_runs import fault_run
from support.swarms import orders, parked_rules, swarm_on
from support.towns import call_at, line

ROAD = line(40)
BOTH = ["broker", "broker-2"]


def pair(service=None, **options):
    return swarm_on(ROAD, [0, 20, 39], rules=parked_rules(service), brokers=2, **options)


def ring(swarm, name, vertex, broker=None, **options):
    call = call_at(ROAD, name, vertex, swarm.network.now_s, **options)
    swarm.submit(call, broker)
    return call


def offers_seen(swarm):
    seen = []
    swarm.network.on_send = lambda node, send: seen.extend(
        message.call.id
        for message in send.packet.messages
        if node.name in swarm.brokers and isinstance(message, IncomingCall)
    )
    return seen


def have_one_journal(swarm):
    first, *others = (set(journal.entries) for journal in swarm.journals.values())
    return bool(first) and all(other == first for other in others)


def test_a_call_is_offered_once_and_either_broker_changes_and_shows_it():
    swarm = pair()
    offered = offers_seen(swarm)
    ring(swarm, "call", 12, "broker", priority=3)
    swarm.run_for(20)
    assert swarm.intakes["broker-2"].reprioritise("call", 1)
    swarm.poke_broker("broker-2")
    swarm.run_for(1)
    assert (offered, swarm.agents["U01"].order.priority) == (["call"], 1)
    assert swarm.intakes["broker"].cancel("call", swarm.network.now_s)
    swarm.poke_broker("broker")
    swarm.run_for(1)
    assert orders(swarm) == {}
    assert swarm.intakes["broker"].state.calls == swarm.intakes["broker-2"].state.calls
    assert have_one_journal(swarm)


def test_a_call_that_a_cut_off_broker_took_is_served_through_the_other():
    swarm = pair()
    swarm.partition({"broker-2"}, 600)
    swarm.run_for(10)
    ring(swarm, "call", 12, "broker-2")
    swarm.run_for(3)
    assert orders(swarm) == {"U01": "call"}
    swarm.run_for(700)
    assert have_one_journal(swarm)
    assert len(swarm.record().calls) == 1


def test_one_id_sent_to_both_is_one_call():
    swarm = pair()
    call = ring(swarm, "call", 12, "broker")
    swarm.submit(structs.replace(call, received_s=call.received_s + 0.001), "broker-2")
    swarm.run_for(10)
    assert orders(swarm) == {"U01": "call"}
    for intake in swarm.intakes.values():
        assert (intake.state.received, intake.state.calls["call"].call.received_s) == (1, 30)


@pytest.mark.parametrize("victim", BOTH)
@pytest.mark.parametrize("seed", range(5))
def test_an_acknowledged_call_outlives_its_brokers_disk(victim, seed):
    swarm = pair(Service(call_handling_s=10), faults=Faults(loss=0.1, delay_ms=20), seed=seed)
    call = ring(swarm, "call", 12, victim)
    assert not swarm.acknowledged
    while not swarm.acknowledged:
        swarm.run_for(0.001)
    swarm.crash(victim, lose_disk=True)
    swarm.network.run_until(call.received_s + 10 + 5)
    assert orders(swarm) == {"U01": "call"}


def test_a_broker_with_no_peer_in_reach_answers_after_a_short_wait():
    swarm = pair()
    swarm.crash("broker-2")
    ring(swarm, "first", 12)
    swarm.run_for(2.1)
    ring(swarm, "second", 30)
    swarm.run_for(0.35)
    assert swarm.acknowledged == {"first", "second"}


@pytest.mark.parametrize("lose_disk", [False, True])
@pytest.mark.parametrize("victim", BOTH)
def test_a_broker_that_returns_catches_up_and_offers_no_old_call(victim, lose_disk):
    swarm = pair(faults=Faults(delay_ms=300))
    ring(swarm, "before", 3, victim, on_scene_s=60)
    swarm.run_for(10)
    swarm.crash(victim, lose_disk=lose_disk)
    swarm.serve([call_at(ROAD, f"c{n}", n % 40, 100 + 300 * n, on_scene_s=60) for n in range(150)])
    offered, survivor = offers_seen(swarm), swarm.intake
    swarm.start_broker(victim)
    swarm.run_for(120)
    assert (offered, swarm.intakes[victim].state.finished) == ([], 151)
    assert swarm.intakes[victim].state.calls == survivor.state.calls
    assert have_one_journal(swarm)


def test_a_peer_that_offers_a_brokers_own_entries_back_is_not_ahead():
    journal, peers = MemoryJournal(), {"broker-2": "there"}
    state = BrokerState(journal)
    replicator = Replicator("broker", 1, peers, Channel("broker", 1, "here"), journal, state)

    def is_behind_after(name, has_more):
        page = Pulled((0, 0), (0, 0), (Received(call_at(ROAD, name, 1)),), has_more)
        replicator.receive("broker-2", page, state.apply)
        return replicator.is_catching_up

    state.apply(Received(call_at(ROAD, "own", 1)))
    assert is_behind_after("own", True)  # at first contact, news may lie in any later page
    assert not is_behind_after("own", False)
    assert not is_behind_after("own", True)
    assert is_behind_after("news", True)
    assert is_behind_after("own", True)


def test_a_unit_that_starts_from_an_old_record_is_still_heard():
    swarm = pair()
    old = swarm._durable_states["U01"]
    swarm.serve([call_at(ROAD, "first", 21, 40, on_scene_s=60)])
    swarm.crash("U01", 10)
    swarm._durable_states["U01"] = old
    swarm.serve([call_at(ROAD, "second", 21, swarm.network.now_s + 60, on_scene_s=60)])
    assert [(r.unit, r.cleared_s is not None) for r in swarm.record().calls] == [("U01", True)] * 2


@pytest.mark.parametrize("seed", range(16))
def test_under_every_fault_no_call_is_lost_and_the_journals_end_equal(seed):
    swarm, flaws = fault_run(seed, brokers=2 + seed % 2)
    assert flaws == []
    swarm.run_for(60)
    assert have_one_journal(swarm)

"""A call that is moved, an arrival that is taken back, notes and a choice of hospital."""

import random

import pytest

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.rules import Dispatch, Positioning, Rules, UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.wire.messages import BROKER
from support.swarms import act, call_now, parked_rules, swarm_on
from support.towns import line

ROAD = line(21)  # a minute from each vertex to the next


def swarm_at(*homes, rules=None, **options):
    return swarm_on(ROAD, homes, rules=rules or parked_rules(), **options)


def move(swarm, call_id, vertex, **options):
    return act(swarm, "move", call_id, *ROAD.position(vertex), vertex, wait_s=2, **options)


def driving_to(swarm):
    statuses = {unit: agent.vehicle.status for unit, agent in swarm.agents.items()}
    return {u: s.trip.destination for u, s in statuses.items() if s.state is State.RESPONDING}


def record(swarm, call_id="c"):
    return swarm.intake.state.record(call_id)


def test_a_moved_call_gets_the_unit_nearest_to_its_new_place():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 3)
    assert move(swarm, "c", 18)
    assert driving_to(swarm) == {"U01": 18}
    assert swarm.agents["U00"].order_change.reason == "moved"
    swarm.run_for(130)
    assert (record(swarm).unit, record(swarm).call.vertex) == ("U01", 18)
    assert record(swarm).arrived_s - record(swarm).call.received_s == pytest.approx(121, abs=1)


@pytest.mark.parametrize("wait_s", [100, 2000], ids=["on scene", "cleared"])
def test_an_arrival_at_the_wrong_place_does_not_count(wait_s):
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 1)
    swarm.run_for(wait_s)
    assert move(swarm, "c", 4)
    assert (driving_to(swarm), record(swarm).arrived_s) == ({"U00": 4}, None)
    swarm.run_for(2000)
    wrong, right = record(swarm).responses
    assert (wrong.is_void, wrong.arrived_s, right.is_void) == (True, None, False)
    assert record(swarm).arrived_s == right.arrived_s
    state = swarm.intake.state
    assert (state.received, state.served, state.finished, state.waiting) == (1, 1, 1, {})


def test_a_call_can_be_moved_back_but_not_once_its_patient_is_carried_or_it_is_cancelled():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 2, on_scene_s=10, handover_s=500)
    assert move(swarm, "c", 19)
    assert move(swarm, "c", 2)
    assert driving_to(swarm) == {"U00": 2}
    swarm.run_for(200)
    call_now(swarm, "gone", 15)
    act(swarm, "cancel", "gone")
    assert [move(swarm, name, 9) for name in ("c", "gone", "unknown")] == [False] * 3


def test_a_move_keeps_the_needs_and_a_dispatchers_choice():
    swarm = swarm_at(0, 5, 20)
    call_now(swarm, "c", 2, needs=["ambulance"] * 3)
    act(swarm, "set_needs", "c", ["ambulance"] * 2)
    act(swarm, "assign", "c", "U02")
    move(swarm, "c", 4)
    assert driving_to(swarm) == {"U01": 4, "U02": 4}
    assert [(one.unit, one.state) for one in swarm.intake.overrides()] == [("U02", "held")]


def test_of_two_moves_that_knew_nothing_of_each_other_the_later_holds():
    swarm = swarm_at(0, 20, brokers=2)
    call_now(swarm, "c", 6)
    swarm.partition({"broker-2", "U01"}, 30)
    move(swarm, "c", 8)
    move(swarm, "c", 12, broker="broker-2")
    swarm.run_for(90)
    assert list(driving_to(swarm).values()) == [12]
    entries = list(swarm.journals[BROKER].entries)
    random.Random(0).shuffle(entries)
    shuffled = BrokerState(MemoryJournal())
    for entry in entries:
        shuffled.apply(entry)
    assert shuffled.calls["c"] == record(swarm) == swarm.intakes["broker-2"].state.calls["c"]


def test_a_dispatcher_takes_back_an_arrival():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 1)
    assert not act(swarm, "undo_arrival", "c", "U00")
    swarm.run_for(100)
    first_s = record(swarm).arrived_s
    assert act(swarm, "undo_arrival", "c", "U00", wait_s=2)
    assert swarm.agents["U00"].order_change.reason == "undone"
    assert [one.void_arrival_s for one in record(swarm).responses] == [first_s, None]
    assert record(swarm).arrived_s > first_s + 40


def say(swarm, unit, status):
    """As a real crew does."""
    swarm.agents[unit].vehicle.status = status
    swarm.network.give(swarm.network.nodes[unit])
    swarm.run_for(5)


def test_a_crew_takes_back_its_arrival_and_drives_on():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 5)
    vehicle = swarm.agents["U00"].vehicle
    driving = vehicle.status
    say(
        swarm, "U00", type(driving)(State.ON_SCENE, swarm.network.now_s, driving.trip, driving.call)
    )
    assert record(swarm).arrived_s is not None
    say(swarm, "U00", driving)
    assert (driving_to(swarm), record(swarm).arrived_s) == ({"U00": 5}, None)
    swarm.run_for(300)
    assert record(swarm).arrived_s - record(swarm).call.received_s == pytest.approx(300, abs=1)


def test_a_crew_takes_back_its_word_that_it_was_free_and_its_new_order_goes_to_another():
    swarm = swarm_at(0, 8)
    call_now(swarm, "c", 1, on_scene_s=5000)
    swarm.run_for(100)
    vehicle = swarm.agents["U00"].vehicle
    on_scene = vehicle.status
    say(swarm, "U00", type(on_scene)(State.IDLE, swarm.network.now_s, on_scene.trip))
    call_now(swarm, "next", 3)
    assert (record(swarm).cleared_s is None, driving_to(swarm)) == (False, {"U00": 3})
    say(swarm, "U00", on_scene)
    assert (record(swarm).cleared_s, len(record(swarm).responses)) == (None, 1)
    assert driving_to(swarm) == {"U01": 3}


def test_notes_from_two_desks_are_both_kept_and_reach_the_crew_after_its_restart():
    swarm = swarm_at(0, 20, brokers=2)
    call_now(swarm, "c", 1)
    act(swarm, "describe", "c", "1 High Street", "fell")
    swarm.run_for(100)
    swarm.crash("U00", 5)
    swarm.run_for(10)
    for broker, text in [(BROKER, "dog"), ("broker-2", "knife"), (BROKER, "knife")]:
        swarm.intakes[broker].add_note("c", broker, text, swarm.network.now_s, text[0])
        swarm.poke_broker(broker)
    swarm.run_for(2)
    assert (record(swarm).notes, record(swarm).first_notes) == ("fell\ndog\nknife", "fell")
    details = swarm.agents["U00"].details["c"]
    assert (details.address, details.notes) == ("1 High Street", "fell")
    assert [note.text for note in details.added_notes] == ["dog", "knife"]
    assert "knife" not in repr(swarm.journal)


@pytest.mark.parametrize("wait_s", [1, 100, 300], ids=["responding", "on scene", "transporting"])
def test_a_dispatcher_chooses_the_hospital(wait_s):
    swarm = swarm_at(4, hospitals=(0, 20))
    call_now(swarm, "c", 5, on_scene_s=200, handover_s=10)
    swarm.run_for(wait_s)
    act(swarm, "direct", "U00", hospital=("c", "hospital 20"))
    swarm.run_for(2000)
    assert record(swarm).hospital == "hospital 20"


def test_the_choice_of_hospital_outlasts_a_restart_on_the_way_to_the_patient():
    swarm = swarm_at(0, hospitals=(0, 20))
    call_now(swarm, "c", 5, on_scene_s=200, handover_s=10)
    act(swarm, "direct", "U00", hospital=("c", "hospital 20"))
    swarm.crash("U00", 5)
    swarm.run_for(2000)
    assert record(swarm).hospital == "hospital 20"


def test_a_crew_whose_need_is_withdrawn_is_not_told_that_the_call_is_cancelled():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 5, needs=["ambulance"] * 2)
    act(swarm, "set_needs", "c", ["ambulance"])
    (change,) = filter(None, (agent.order_change for agent in swarm.agents.values()))
    assert change.reason == "not_needed"


def test_a_crew_is_not_sent_as_its_own_backup():
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 1, on_scene_s=20, backup="ambulance")
    swarm.run_for(120)
    assert driving_to(swarm) == {"U01": 1}


def test_a_change_of_priority_suggests_its_own_needs_in_place_of_the_old_ones():
    kinds = UnitType("ALS", also_serves=("BLS",)), UnitType("BLS")
    dispatch = Dispatch(needs=(("ALS",), ("BLS",), ("BLS",)))
    rules = Rules(dispatch=dispatch, positioning=Positioning(enabled=False), unit_types=kinds)
    swarm = swarm_at(0, 20, rules=rules, types=["BLS", "ALS"])
    call_now(swarm, "c", 8, priority=2)
    for priority, needs, unit in [(1, ["ALS"], "U01"), (2, ["BLS"], "U00")]:
        assert swarm.intake.requests.needs_at(record(swarm), priority) == needs
        act(swarm, "reprioritise", "c", priority, needs=needs)
        assert (record(swarm).needs, list(driving_to(swarm))) == (needs, [unit])


def test_a_change_is_on_one_disk_unless_a_peer_has_confirmed_it():
    swarm = swarm_at(0, brokers=2)
    call_now(swarm, "copied", 5)
    swarm.crash("broker-2")
    call_now(swarm, "alone", 9)
    swarm.run_for(3)
    assert [swarm.intake.is_on_one_disk(name) for name in ("copied", "alone")] == [False, True]

"""A dispatcher's overrides and a call's private details, in a simulated swarm."""

import msgspec
import pytest

from ambuswarm.broker.intake import CallIntake
from ambuswarm.broker.journal import Journal
from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Positioning, Rules, UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.wire.messages import BROKER
from ambuswarm.wire.packet import Packet
from support.swarms import act, call_now, orders, parked_rules, swarm_on
from support.towns import call_at, line, region_of

ROAD = line(21)


def swarm_at(*homes, rules=None, **options):
    return swarm_on(ROAD, homes, rules=rules or parked_rules(), **options)


def standing(swarm, broker=BROKER):
    return [(one.unit, one.state, one.refusal) for one in swarm.intakes[broker].overrides()]


def reason(swarm, unit):
    return swarm.agents[unit].order_change.reason


def test_an_assignment_holds_against_a_nearer_unit_and_a_more_urgent_call_until_handed_back():
    swarm = swarm_at(0, 9, 20)
    call_now(swarm, "c", 8, priority=3)
    assert act(swarm, "assign", "c", "U02")
    assert orders(swarm) == {"U02": "c"}
    assert standing(swarm) == [("U02", "held", None)]
    assert reason(swarm, "U01") == reason(swarm, "U02") == "dispatcher"
    call_now(swarm, "urgent", 20)
    swarm.run_for(200)
    assert orders(swarm) == {"U02": "c", "U01": "urgent"}
    act(swarm, "assign", "c", None)
    assert orders(swarm)["U02"] == "urgent"
    assert "c" in orders(swarm).values()
    assert standing(swarm) == []


def test_the_call_that_an_assigned_unit_leaves_gets_another():
    swarm = swarm_at(0, 9, 20)
    call_now(swarm, "a", 6)
    call_now(swarm, "b", 17)
    act(swarm, "assign", "b", "U01")
    assert orders(swarm) == {"U00": "a", "U01": "b"}


def test_the_later_of_two_choices_wins_at_every_broker():
    swarm = swarm_at(0, 9, 20, brokers=2)
    call_now(swarm, "c", 8)
    act(swarm, "assign", "c", "U00")
    act(swarm, "assign", "c", "U02", broker="broker-2")
    assert orders(swarm) == {"U02": "c"}
    assert standing(swarm) == standing(swarm, "broker-2") == [("U02", "held", None)]


def test_a_second_assignment_of_one_unit_ends_the_first_and_says_so():
    swarm = swarm_at(0, 9, 20)
    for name in "ab":
        call_now(swarm, name, 5)
        act(swarm, "assign", name, "U02")
    assert standing(swarm) == [("U02", "refused", "other_assignment"), ("U02", "held", None)]
    assert orders(swarm) == {"U01": "a", "U02": "b"}


@pytest.mark.parametrize(
    ("unit", "refusal"),
    [
        ("U01", "has_patient"),
        ("U02", "cannot_transport"),
        ("U03", "off_duty"),
        ("U04", "out_of_contact"),
    ],
)
def test_an_assignment_that_cannot_be_honoured_is_reported_and_does_no_harm(unit, refusal):
    kinds = UnitType("ALS", count=4), UnitType("engine", transports=False, repositions=False)
    rules = Rules(positioning=Positioning(enabled=False), unit_types=kinds)
    swarm = swarm_at(0, 9, 12, 15, 20, rules=rules, types=["ALS", "ALS", "engine", "ALS", "ALS"])
    call_now(swarm, "busy", 9)
    act(swarm, "direct", "U03", is_out_of_service=True)
    swarm.crash("U04", 60)
    call_now(swarm, "c", 5)
    act(swarm, "assign", "c", unit, wait_s=11)
    assert standing(swarm)[0] == (unit, "refused", refusal)
    swarm.run_for(100)
    assert orders(swarm) == {"U00": "c"}


def test_a_lost_assigned_unit_is_replaced_and_takes_its_call_back_on_return():
    swarm = swarm_at(0, 9, 20)
    call_now(swarm, "c", 3)
    act(swarm, "assign", "c", "U02")
    swarm.crash("U02", 30, lose_disk=True)
    swarm.run_for(10)
    assert orders(swarm) == {"U00": "c"}
    swarm.run_for(30)
    assert orders(swarm) == {"U02": "c"}


def test_a_unit_out_of_service_gives_up_its_order_and_stays_out_with_no_broker():
    swarm = swarm_at(0, 9)
    call_now(swarm, "c", 7)
    act(swarm, "direct", "U01", is_out_of_service=True, wait_s=5)
    assert orders(swarm) == {"U00": "c"}
    assert standing(swarm) == [("U01", "held", None)]
    assert reason(swarm, "U01") == "out_of_service"
    swarm.crash(BROKER, 20)
    swarm.crash("U01", 1)
    swarm.run_for(30)
    assert orders(swarm) == {"U00": "c"}
    assert swarm.intake.state.units["U01"].state is State.OFF_DUTY
    act(swarm, "direct", "U01", wait_s=10)
    assert orders(swarm) == {"U01": "c"}
    assert standing(swarm) == []


def test_the_others_cover_for_a_unit_that_is_sent_to_a_post():
    swarm = swarm_at(5, 15, rules=Rules())

    def posts():
        swarm.run_for(1200)
        return [agent.vehicle.status.trip.destination for agent in swarm.agents.values()]

    act(swarm, "direct", "U00", post=ROAD.position(13))
    first, second = posts()
    assert (first, abs(second - 13) > 3) == (13, True)
    act(swarm, "direct", "U00", post=ROAD.position(0))
    assert posts()[0] == 0
    act(swarm, "direct", "U00")
    assert posts()[0] > 0


def test_an_address_goes_only_to_the_unit_that_has_the_order():
    swarm, heard = swarm_at(0, 9, 20), set()
    for unit, agent in swarm.agents.items():

        def listen(event, now, unit=unit, handle=agent.handle):
            if isinstance(event, Packet) and b"Secret" in msgspec.json.encode(event):
                heard.add(unit)
            return handle(event, now)

        agent.handle = listen
    swarm.intake.submit(call_at(ROAD, "c", 6, swarm.network.now_s))
    act(swarm, "describe", "c", "1 Secret Street", "Secret door")
    assert heard == {"U01"}
    assert swarm.agents["U01"].details["c"].notes == "Secret door"
    assert b"Secret" not in msgspec.json.encode(swarm.agents["U01"].durable_state())
    act(swarm, "describe", "c", "", "")
    assert swarm.agents["U01"].details["c"].notes == ""
    act(swarm, "describe", "c", "2 Secret Street", "")
    act(swarm, "assign", "c", "U00")
    assert heard == {"U00", "U01"}
    assert [unit for unit, agent in swarm.agents.items() if agent.details] == ["U00"]


def test_a_crew_is_told_why_its_order_changed():
    swarm = swarm_at(10, hospitals=(4, 18))
    call_now(swarm, "routine", 0, priority=3)
    assert swarm.agents["U00"].order_change is None
    call_now(swarm, "urgent", 10, on_scene_s=10, handover_s=100)
    assert reason(swarm, "U00") == "more_urgent_call"
    swarm.run_for(200)
    act(swarm, "issue", Notice("full", hospital="hospital 4"))
    assert reason(swarm, "U00") == "diversion"
    swarm.run_for(900)
    act(swarm, "cancel", "routine")
    assert reason(swarm, "U00") == "cancelled"


def test_what_people_did_is_there_after_a_restart(tmp_path):
    def start():
        journal = Journal(tmp_path, map_hash=None)
        intake = CallIntake(region_of(ROAD), journal, incarnation=1, address="here")
        return journal, intake

    journal, intake = start()
    intake.submit(call_at(ROAD, "c", 3))
    intake.describe("c", "1 High Street", "Side door", 1)
    intake.assign("c", "U00", 2)
    intake.direct("U01", 3, post=(0.0, 0.01))
    intake.note_action("desk", "assign", "c", "U00", 2)
    for number in range(600):
        intake.note_action("desk", "acknowledge", f"alert {number}", "", 4 + number)
    journal.append(intake.take_batch())
    journal.close()
    journal, again = start()
    assert again.overrides() == intake.overrides()
    assert [one.kind for one in again.overrides()] == ["assign", "post"]
    assert again.state.calls == intake.state.calls
    assert [action.by for action in again.state.calls["c"].actions] == ["desk"]
    assert again.state.actions == intake.state.actions
    assert len(journal.run_record([]).actions) == 601
    journal.close()


def test_a_restarted_unit_tells_a_broker_that_missed_it_of_the_direction_that_it_follows():
    swarm = swarm_at(0, brokers=2)
    swarm.cut([("U00", "broker-2")], 60)
    act(swarm, "direct", "U00", broker="broker-2", is_out_of_service=True, wait_s=0.01)
    swarm.cut([(BROKER, "broker-2")], 1000)
    swarm.run_for(20)
    swarm.agents["U00"].context.save_before_sending()
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.crash("U00", 60)
    swarm.run_for(120)
    assert standing(swarm, "broker-2") == [("U00", "held", None)]


@pytest.mark.parametrize("wait_s", [30, 40, 50])
def test_a_unit_that_a_direction_waits_for_is_found_within_seconds(wait_s):
    swarm = swarm_at(0)
    swarm.network.cut([(BROKER, "U00"), ("U00", BROKER)])
    swarm.run_for(100)
    act(swarm, "direct", "U00", is_out_of_service=True, wait_s=wait_s)
    swarm.network.cuts.clear()  # and no transport says so
    swarm.run_for(5)
    assert standing(swarm) == [("U00", "held", None)]


def test_the_broker_hears_of_an_order_that_a_crew_with_a_patient_has_given_up():
    swarm = swarm_at(0, shifts=((0, 400),), rules=parked_rules(soon_s=3000))
    call_now(swarm, "first", 0, on_scene_s=900)
    call_now(swarm, "next", 5)
    assert swarm.intake.members["U00"].custody.order == "next"
    swarm.run_for(400)
    assert orders(swarm) == {}
    assert swarm.intake.members["U00"].custody.order is None


@pytest.mark.parametrize("wait_s", [0.01, 0.03, 0.06, 0.09])
def test_after_a_hand_back_no_unit_stands_down_for_the_choice_that_has_ended(wait_s):
    swarm = swarm_at(0, 20)
    call_now(swarm, "c", 6)
    act(swarm, "assign", "c", "U01", wait_s=wait_s)
    act(swarm, "assign", "c", None, wait_s=0.01)
    for _ in range(300):
        assert orders(swarm) == {"U00": "c"}
        swarm.run_for(0.01)

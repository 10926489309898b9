"""What a real crew is shown and can do, in a simulated swarm with a broker."""

import json

import pytest

from ambuswarm.agents.vehicle.fixes import Fix
from ambuswarm.core.errors import RequestError
from ambuswarm.core.notices import Notice
from ambuswarm.core.region import HospitalTerms
from ambuswarm.core.rules import Crews, Dispatch, Positioning, Rules, UnitType
from support.crews import CrewedSwarm
from support.swarms import orders
from support.towns import grid, line

ROAD = line(21)
TYPES = (
    UnitType("ALS", also_serves=("BLS",)),
    UnitType("BLS", stands_in_for=("ALS",)),
    UnitType("engine", transports=False, repositions=False),
)


def service(homes, types=(), graph=ROAD, crews=None, **options):
    rules = Rules(
        dispatch=Dispatch(cover_weight=0),
        positioning=Positioning(enabled=False),
        crews=crews or Crews(),
        unit_types=TYPES if types else (UnitType(),),
    )
    return CrewedSwarm(graph, homes, types=types, rules=rules, **options)


def reason(view):
    return view["change"] and not view["change"]["seen"] and view["change"]["reason"]


def test_the_broker_knows_whether_the_crew_has_accepted_and_when_it_will_arrive():
    town = service([2])
    town.call("c", 7)
    units = town.swarm.intake.state.units
    assert units["U00"].awaits_answer
    town.after(60)
    eta_s = town.say("accept", call="c")["eta_s"]
    assert not units["U00"].awaits_answer
    assert units["U00"].arrival_s == pytest.approx(town.now_s + eta_s, abs=1)
    assert eta_s == pytest.approx(300 - 3, abs=1)  # it set off only when the crew accepted


@pytest.mark.parametrize(
    ("kind", "needs", "need", "goes_first"),
    [("engine", ["ALS", "engine"], "engine", False), ("BLS", ["ALS"], "ALS", True)],
)
def test_a_first_responder_knows_its_call_and_is_told_when_it_is_relieved(
    kind, needs, need, goes_first
):
    town = service([9, 0], [kind, "ALS"])
    view = town.call("c", 10, needs=needs)
    assert "\x1f" in orders(town.swarm)["U00"]
    assert (view["unit_type"], view["order"]["id"]) == (kind, "c")
    assert (view["order"]["need"], view["order"]["goes_first"]) == (need, goes_first)
    town.say("accept", call="c")
    assert ("transporting" in town.say("at_scene", call="c")["actions"]) == (kind == "BLS")
    assert not reason(town.after(500))
    view = town.after(100)
    assert (reason(view), view["state"]) == ("relieved", "on_scene")
    assert "u001f" not in json.dumps(view)
    assert not reason(town.say("free", call="c"))


def test_a_crew_that_declines_is_not_offered_the_calls_other_needs():
    town = service([9])
    town.call("c", 10, needs=["ambulance"] * 2)
    town.say("decline", call="c")
    assert town.after(600)["order"] is None


def test_a_crew_asks_for_units_and_a_repeat_brings_no_more():
    town = service([9, 0, 1, 20], ["engine", "ALS", "ALS", "ALS"])
    town.call("c", 10, needs=["engine"])
    town.say("at_scene")
    with pytest.raises(RequestError, match="No unit meets"):
        town.say("ask", need="boat")
    for count, sent in [(None, 1), (None, 1), (2, 2), (1, 2)]:
        assert town.say("ask", need="ALS", count=count)["asked"] == ["ALS"] * sent
        assert len(orders(town.swarm)) == sent
    assert reason(town.after(700)) == "relieved"


@pytest.mark.parametrize(
    ("cause", "expected", "order"),
    [
        (lambda town: town.dispatcher("cancel", "c"), "cancelled", None),
        (lambda town: town.dispatcher("assign", "c", "U01"), "dispatcher", None),
        (
            lambda town: town.dispatcher("direct", "U00", is_out_of_service=True),
            "out_of_service",
            None,
        ),
        (lambda town: town.call("urgent", 0), "more_urgent_call", "urgent"),
    ],
)
def test_a_crew_is_told_why_its_order_changed_until_it_has_seen_that(cause, expected, order):
    town = service([2, 20])
    assert not reason(town.call("c", 5, priority=3))
    town.say("accept")
    view = cause(town)
    assert (reason(view), view["change"]["call"]) == (expected, "c")
    assert (view["order"] and view["order"]["id"]) == order
    assert reason(town.say("seen", change_s=view["change"]["time_s"] - 1)) == expected
    assert not reason(town.say("seen", change_s=view["change"]["time_s"]))


def test_a_crew_that_does_not_move_is_told_that_another_unit_has_its_call():
    town = service([8, 20])
    town.call("c", 10)
    town.say("accept")
    town.dispatcher("direct", "U01", post=ROAD.position(11))
    for _ in range(20):
        town.locate(Fix(0, 0))
        town.after(27)
    assert reason(town.view) == "another_unit"


def test_the_address_the_notes_and_an_upgrade_reach_the_crew():
    town = service([2])
    town.call("c", 5, priority=3)
    town.dispatcher("describe", "c", "1 High St", "Dog")
    order = town.dispatcher("reprioritise", "c", 1)["order"]
    assert (order["address"], order["notes"], order["priority"]) == ("1 High St", "Dog", 1)
    assert "High" not in repr(town.swarm.agents["U00"].details)


@pytest.mark.parametrize("has_fix", [False, True])
def test_a_closure_changes_the_route_and_is_named(has_fix):
    graph = grid(5, one_way_share=0, times_s=[60])
    town = service([10], graph=graph)
    if has_fix:
        town.locate(Fix(*graph.position(10)))
    town.call("c", 14)
    town.say("accept")
    town.dispatcher("issue", Notice("far", street="Far St", edges=((0, 1),)))
    assert (reason(town.view), town.view["closures"]) == (None, [])
    view = town.dispatcher("issue", Notice("works", street="High St", edges=((12, 13),)))
    assert reason(view) == "closure"
    assert view["closures"] == [{"id": "works", "street": "High St", "entered": False}]
    assert view["eta_s"] == pytest.approx(360, abs=15)
    view = town.dispatcher("issue", Notice("fire", edges=((13, 14), (9, 14), (19, 14))))
    assert {"id": "fire", "street": None, "entered": True} in view["closures"]


def with_a_patient(**care):
    terms = {f"hospital {vertex}": HospitalTerms(("stroke",)) for vertex in (0, 17)}
    town = service([10], hospitals=(0, 8, 13, 17), hospital_terms=terms)
    town.call("c", 10, **care)
    town.say("at_scene")
    return town


def divert(town, vertex):
    return town.dispatcher("issue", Notice(f"full {vertex}", hospital=f"hospital {vertex}"))


def test_the_crew_and_not_the_drawn_care_chooses_the_hospital():
    town = with_a_patient(speciality="stroke", hospital_rank=1)
    assert town.say("transporting")["hospital"]["name"] == "hospital 8"
    view = town.say("transporting", speciality="stroke")
    assert (view["hospital"]["name"], view["speciality"]) == ("hospital 17", "stroke")
    assert town.say("transporting")["hospital"]["name"] == "hospital 17"
    with pytest.raises(RequestError, match="No hospital has"):
        town.say("transporting", speciality="burns")


def test_a_diversion_turns_the_vehicle_to_an_open_hospital_with_the_speciality():
    town = with_a_patient()
    town.say("transporting", speciality="stroke")
    view = divert(town, 17)
    assert (reason(view), view["hospital"]["name"]) == ("diversion", "hospital 0")
    assert view["route"][-1] == list(ROAD.position(0))
    assert town.swarm.intake.state.units["U00"].hospital == "hospital 0"
    town.say("seen")
    view = divert(town, 0)
    assert (reason(view), view["hospital"]["name"]) == (False, "hospital 0")
    assert view["diverted"] == ["hospital 0", "hospital 17"]


def test_a_crew_may_insist_on_a_hospital_that_is_on_diversion():
    town = with_a_patient()
    divert(town, 8)
    assert town.say("transporting")["hospital"]["name"] == "hospital 13"
    town.say("transporting", hospital="hospital 8")
    assert divert(town, 0)["hospital"]["name"] == "hospital 8"


def test_the_break_and_the_end_of_the_shift_are_shown():
    crews = Crews(break_s=600, break_after_s=1000, wind_down_s=1200)
    town = service([2], crews=crews, shifts=((0, 7200),))
    assert (town.view["duty"], town.view["shift_end_s"]) == ("on_shift", 7200)
    view = town.after(1000)
    assert (view["duty"], view["break_end_s"]) == ("on_break", pytest.approx(1600, abs=1))
    duties = [town.after(wait_s)["duty"] for wait_s in (600, 4400, 1200)]
    assert duties == ["on_shift", "winding_down", "off_shift"]


def test_it_knows_when_no_broker_is_alive():
    town = service([2, 9], brokers=2)
    town.swarm.crash("broker")
    assert town.after(30)["has_broker"]
    town.swarm.crash("broker-2", 60)
    assert not town.after(30)["has_broker"]
    assert town.after(90)["has_broker"]


def banners(view):
    return [(banner["kind"], banner["text"]) for banner in view["banners"]]


def see_first(town):
    return town.say("seen", banner=town.view["banners"][0]["id"])


def note(town, text, note_id):
    return town.dispatcher("add_note", "c", "desk", text, note_id=note_id)


def test_only_what_is_new_about_a_call_waits_to_be_seen():
    town = service([2])
    town.call("c", 5, priority=3)
    town.say("accept")
    town.dispatcher("describe", "c", "1 High St", "Fell. Door is open.")
    assert banners(town.view) == [("notes", "Fell.\nDoor is open."), ("address", "1 High St")]
    assert banners(town.say("seen")) == []
    view = town.dispatcher("describe", "c", "1 High St", "Fell. Has a knife. Door is open.")
    assert banners(view) == [("notes", "Has a knife.")]
    note(town, "Not breathing", "n1")
    view = town.say("seen", banner=view["banners"][0]["id"])  # a tap that was meant for less text
    assert banners(view) == [("notes", "Not breathing\nHas a knife.")]
    see_first(town)
    assert banners(note(town, "Not breathing", "n2")) == [("notes", "Not breathing")]
    see_first(town)
    for priority, expected in [(1, [("priority", "1")]), (2, []), (1, [("priority", "1")])]:
        assert banners(town.dispatcher("reprioritise", "c", priority)) == expected
        town.say("seen")


def test_a_crew_on_scene_is_told_of_a_higher_priority():
    town = service([2])
    town.call("c", 5, priority=3)
    town.say("at_scene")
    view = town.dispatcher("reprioritise", "c", 1, needs=["ambulance"])
    assert (banners(view), view["order"]["priority"]) == ([("priority", "1")], 1)


def test_accepting_does_not_put_away_an_added_note():
    town = service([2])
    town.call("c", 5)
    note(town, "DANGER", "n1")
    assert banners(town.say("accept")) == [("notes", "DANGER")]


def test_a_later_change_does_not_hide_an_unseen_one():
    town = service([2])
    town.call("c", 5)
    town.dispatcher("cancel", "c")
    view = town.dispatcher("direct", "U00", is_out_of_service=True)
    assert banners(view) == [("cancelled", ""), ("out_of_service", "")]
    assert banners(see_first(town)) == [("out_of_service", "")]


@pytest.mark.parametrize("has_arrived", [False, True])
def test_a_moved_call_is_announced_and_driven_to(has_arrived):
    town = service([2])
    town.call("c", 5)
    town.say("at_scene" if has_arrived else "accept")
    view = town.dispatcher("move", "c", *ROAD.position(15), 15)
    assert (view["state"], view["route"][-1]) == ("responding", list(ROAD.position(15)))
    assert (banners(view), view["undo"]) == ([("moved", "")], None)


def test_a_call_that_is_moved_after_the_crew_found_nobody_comes_back_with_nothing_to_undo():
    town = service([2])
    town.call("c", 5)
    town.say("at_scene")
    town.say("free")
    view = town.dispatcher("move", "c", *ROAD.position(15), 15)
    assert (view["order"]["id"], view["order"]["accepted"], view["undo"]) == ("c", False, None)


def test_a_wrong_arrival_is_undone_in_the_brokers_record_too():
    town = service([2])
    town.call("c", 15)
    town.say("at_scene")
    assert town.swarm.intake.state.calls["c"].arrived_s
    view = town.say("undo")
    assert (view["state"], view["order"]["id"], banners(view)) == ("responding", "c", [])
    assert town.swarm.intake.state.calls["c"].arrived_s is None
    town.after(100)
    town.say("at_scene")
    assert town.swarm.intake.state.calls["c"].arrived_s > 100


@pytest.mark.parametrize("mistake", ["free", "out_of_service"])
def test_a_wrong_end_of_a_call_is_undone_and_the_next_call_waits_again(mistake):
    town = service([10], hospitals=(8,))
    town.call("c", 10)
    town.say("at_scene")
    town.call("d", 12)
    assert town.say(mistake)["state"] == ("responding" if mistake == "free" else "off_duty")
    view = town.say("undo")
    assert (view["state"], view["order"]["id"]) == ("on_scene", "c")
    assert town.swarm.intake.state.calls["c"].cleared_s is None
    for action in ("transporting", "at_hospital", "free"):
        view = town.say(action)
    assert view["order"]["id"] == "d"
    assert town.swarm.intake.state.calls["c"].hospital == "hospital 8"


@pytest.mark.parametrize("action", ["decline", "out_of_service"])
def test_a_call_that_was_given_up_by_mistake_comes_back(action):
    town = service([2])
    town.call("c", 5)
    assert town.say(action)["undo"] == {"step": action, "call": "c"}
    town.say("undo")
    assert town.after(5)["order"]["id"] == "c"


def held_at_hospital(homes):
    town = service(homes, hospitals=(2,))
    town.call("c", 2)
    for action in ("at_scene", "transporting", "at_hospital"):
        town.say(action)
    town.after(1150)
    assert town.call("d", 3)["next_order"]["id"] == "d"
    assert banners(town.view) == [("next_call", "")]
    return town


def test_a_crew_that_is_held_refuses_its_next_call_and_another_unit_goes_at_once():
    town = held_at_hospital([2, 20])
    view = town.say("decline", call="d")
    assert (view["state"], view["next_order"], banners(view)) == ("handover", None, [])
    assert orders(town.swarm)["U01"] == "d"
    assert town.say("decline", call="d")["state"] == "handover"


def test_a_refused_next_call_that_still_waits_comes_once_the_crew_is_free():
    town = held_at_hospital([2])
    town.say("decline", call="d")
    assert town.say("free")["order"]["id"] == "d"


def test_a_crew_sees_its_backup_come_and_is_never_its_own():
    town = service([9, 0])
    town.call("c", 10)
    town.say("at_scene")

    def backup():
        return [
            (o["unit"], o["has_arrived"]) for o in town.view["order"]["others"] if o["asked_by"]
        ]

    town.say("ask")
    assert backup() == [("U01", False)]
    town.say("free")
    assert (town.after(60)["order"], orders(town.swarm)["U01"][0]) == (None, "c")


def lift(town, vertex):
    return town.dispatcher("lift", f"full {vertex}")


def test_a_hospital_that_reopens_is_offered_only_if_it_is_nearer():
    town = with_a_patient()
    divert(town, 0)
    town.say("transporting")
    assert divert(town, 8)["hospital"]["name"] == "hospital 13"
    see_first(town)
    assert banners(lift(town, 0)) == []
    view = lift(town, 8)
    assert (banners(view), view["hospital"]["name"]) == (
        [("reopened", "hospital 8")],
        "hospital 13",
    )
    assert banners(town.say("transporting", hospital="hospital 8")) == []


def test_a_crew_is_warned_when_every_hospital_is_diverted():
    town = with_a_patient()
    for vertex in (0, 8, 13, 17):
        divert(town, vertex)
    assert banners(town.say("transporting")) == [("none_open", "")]
    assert banners(lift(town, 17)) == [("diversion", "")]


@pytest.mark.parametrize("steps_before", [0, 1, 2])
def test_a_dispatchers_hospital_holds_whenever_it_was_chosen(steps_before):
    town, steps = service([10], hospitals=(8, 17)), ["at_scene", "transporting"]
    town.call("c", 11)
    for step in steps[:steps_before]:
        town.say(step)
    view = town.dispatcher("direct", "U00", hospital=("c", "hospital 17"))
    assert banners(view) == [("hospital", "")]
    for step in steps[steps_before:]:
        town.say(step)
    assert town.view["hospital"]["name"] == "hospital 17"


@pytest.mark.parametrize("needs", [["BLS", "ALS"], ["ALS"]])
def test_a_crew_that_keeps_its_call_for_another_need_is_not_told_to_stay_away(needs):
    town = service([8, 20], ["ALS", "BLS"])
    town.call("c", 10, needs=["BLS"])
    town.say("accept")
    order = town.dispatcher("set_needs", "c", needs)["order"]
    assert (order["need"], banners(town.view)) == ("ALS", [])

"""What a real crew is shown and can do, in a simulated swarm with a broker."""

import json

import pytest

from ambuswarm.agents.vehicle.map_matching import Fix
from ambuswarm.core.errors import RequestError
from ambuswarm.core.notices import Notice
from ambuswarm.core.region import HospitalTerms
from ambuswarm.core.rules import Crews, Dispatch, Positioning, Rules, UnitType
from support.crews import CrewedSwarm, at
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
    eta_s = town.call("c", 7)["eta_s"]
    units = town.swarm.intake.state.units
    assert units["U00"].awaits_answer
    assert units["U00"].arrival_s == pytest.approx(town.now_s + eta_s, abs=1)
    town.say("accept", call="c")
    assert not units["U00"].awaits_answer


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
        assert town.say("ask", need="ALS", count=count)["asked"] == ("ALS",) * sent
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
        town.crew.take_fix(Fix(0, 0), at(town.now_s))
        town.after(30)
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
        town.crew.take_fix(Fix(*graph.position(10)), at(town.now_s))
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
    assert view["route"][-1] == ROAD.position(0)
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

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from shapely import LineString, Point

from ambuswarm.agents.vehicle.fixes import Fix
from ambuswarm.agents.vehicle.locator import FIX_LOST_AFTER_S
from ambuswarm.agents.vehicle.map_matching import StreetMatcher
from ambuswarm.core.errors import RequestError
from ambuswarm.core.region import RoutingCache
from ambuswarm.core.rules import Driving, Rules, Service
from ambuswarm.core.track import track_point
from ambuswarm.core.vehicle import State
from support.crews import at, crew_at, give_fix, say, view_of
from support.towns import as_networkx, call_at, grid, line, region_of

STEP = 0.002  # degrees between vertices: 222 m
EAST, WEST = 90.0, 270.0


def crew_in(graph, hospitals=(0,), rules=None, **options):
    return crew_at(RoutingCache(region_of(graph, hospitals=hospitals, rules=rules)), 0, **options)


@pytest.fixture
def street():
    return line(30)


@pytest.fixture
def responding(street):
    crew = crew_in(street, hospitals=(0, 8))
    crew.vehicle.respond(call_at(street, "c1", 5), 0.0)
    return crew


def test_matching_agrees_with_shapely_on_bent_streets():
    random = np.random.default_rng(0)
    graph = grid(14)
    counts = random.integers(0, 3, graph.edge_count)
    ends = np.stack([graph.lat, graph.lon], axis=1)
    middles = np.repeat((ends[graph.tail] + ends[graph.head]) / 2, counts, axis=0)
    bends = (middles + random.normal(0, STEP / 6, middles.shape)).astype(np.float32)
    graph = replace(graph, first_bend=np.r_[0, counts.cumsum()].astype(np.int32), bends=bends)
    lines = [
        LineString(graph.project_m(*np.array(graph.polyline([tail, head])).T))
        for tail, head in zip(graph.tail.tolist(), graph.head.tolist(), strict=True)
    ]
    matcher = StreetMatcher(graph, reach_m=300)
    outcomes = set()
    for lat, lon in random.uniform(-3 * STEP, 16 * STEP, (80, 2)):
        point = Point(graph.project_m(lat, lon))
        nearest_m = point.distance(lines).min()
        spots = matcher.spots(Fix(lat, lon))
        outcomes.add(bool(spots))
        assert bool(spots) == (nearest_m <= 300)
        for edge, part in spots[:1]:
            matched = lines[edge].interpolate(part, normalized=True)
            assert point.distance(matched) == pytest.approx(nearest_m, abs=0.1)
    assert outcomes == {True, False}


def test_a_call_from_order_to_free(responding):
    assert view_of(responding, 0)["order"]["accepted"] is False
    assert say(responding, "accept", 5, call="c1")["order"]["accepted"] is True
    assert say(responding, "at_scene", 200)["state"] == "on_scene"
    view = say(responding, "transporting", 900)
    assert (view["hospital"]["name"], view["eta_s"]) == ("hospital 8", 180)
    assert say(responding, "transporting", 900, hospital="hospital 0")["eta_s"] == 300
    assert say(responding, "at_hospital", 1100)["position"] == {"lat": 0, "lon": 0}
    view = say(responding, "free", 2000)
    assert (view["state"], view["order"], view["route"]) == ("idle", None, [])
    assert responding.vehicle.status.declined == ()


def test_only_the_crew_ends_a_response(responding):
    give_fix(responding, Fix(0, 5 * STEP), 100)
    assert responding.vehicle.next_change_s() is None
    assert responding.vehicle.status.state is State.RESPONDING


def test_a_vehicle_that_stands_still_gets_no_nearer(responding, street):
    random = np.random.default_rng(0)
    give_fix(responding, Fix(0, 1.5 * STEP), 0)
    start_m = track_point("U", responding.vehicle.status, street, 0.0).odometer_m
    for time_s in range(200):
        give_fix(responding, Fix(*random.normal((0, 1.5 * STEP), 0.00002)), time_s)
    point = track_point("U", responding.vehicle.status, street, 199.0)
    assert point.lon == pytest.approx(1.5 * STEP, abs=0.0001)
    assert point.odometer_m == pytest.approx(start_m)
    assert view_of(responding, 199)["eta_s"] == pytest.approx(210, abs=3)


@pytest.mark.parametrize(("course_deg", "eta_s"), [(EAST, 210), (WEST, 270), (None, 210)])
def test_the_course_tells_which_way_a_street_is_driven(responding, course_deg, eta_s):
    give_fix(responding, Fix(0, 1.5 * STEP, course_deg, 9), 10)
    assert view_of(responding, 10)["eta_s"] == eta_s


def test_a_driver_who_wanders_always_has_a_quickest_route():
    graph = grid(8, seed=3)
    streets, random = as_networkx(graph), np.random.default_rng(1)
    crew = crew_in(graph, checks_fixes=False)
    crew.vehicle.respond(call_at(graph, "c1", 63), 0.0)
    tail = 0
    for step in range(40):
        head = int(random.choice(list(streets.successors(tail))))
        start, end = np.array(graph.position(tail)), np.array(graph.position(head))
        course_deg = np.degrees(np.arctan2(*(end - start)[::-1]))
        give_fix(crew, Fix(*(start + end) / 2, course_deg, 9), step)
        trip = crew.vehicle.status.trip
        rest_ms = nx.dijkstra_path_length(streets, head, 63)
        assert trip.vertices[:2] == [tail, head]
        assert nx.is_path(streets, trip.vertices)
        assert trip.end_s - step == pytest.approx(
            (streets[tail][head]["weight"] / 2 + rest_ms) / 1e3
        )
        tail = head


def test_without_a_fix_the_route_is_followed_until_one_returns(responding):
    say(responding, "accept", 0)
    give_fix(responding, Fix(0, 0.5 * STEP, EAST, 9), 0)
    assert view_of(responding, FIX_LOST_AFTER_S)["fix"] == "ok"
    view = view_of(responding, 120)
    assert (view["fix"], view["fix_age_s"], view["state"]) == ("lost", 120, "responding")
    assert view["position"]["lon"] == pytest.approx(2.5 * STEP)
    give_fix(responding, Fix(0, 1.5 * STEP, EAST, 9), 121)
    view = view_of(responding, 121)
    assert (view["fix"], view["eta_s"]) == ("ok", 210)


def test_a_fix_off_the_map_is_not_believed(responding):
    say(responding, "accept", 0)
    before = responding.vehicle.status
    give_fix(responding, Fix(45.0, 9.0), 1)
    assert (responding.locator.state, responding.vehicle.status) == ("off_map", before)


@pytest.mark.parametrize("has_fix", [False, True])
def test_the_forecast_has_the_turnout_and_the_sirens_speed(street, has_fix):
    crew = crew_in(street, rules=Rules(Service(turnout_s=45), driving=Driving((2, 1, 1))))
    if has_fix:
        give_fix(crew, Fix(0, 0), 0)
    crew.vehicle.respond(call_at(street, "c1", 6), 0.0)
    say(crew, "accept", 0)
    crew.vehicle.reroute(5.0)
    assert view_of(crew, 5)["eta_s"] == 40 + 180
    if has_fix:
        give_fix(crew, Fix(0, 0.5 * STEP, EAST, 9), 10)
        assert view_of(crew, 10)["eta_s"] == 165


def test_the_odometer_counts_what_was_driven():
    street = line(30, step_s=22.239)  # so that lengths agree with positions
    crew = crew_in(street)
    crew.vehicle.wait_at(5, 0.0)
    for time_s, fifths in enumerate([*range(11), 9, 8]):
        give_fix(crew, Fix(0, fifths * STEP / 5), time_s)
    point = track_point("U", crew.vehicle.status, street, 12.0)
    assert point.odometer_m == pytest.approx(12 * 222.39 / 5, abs=0.1)


def test_a_patient_is_carried_with_no_hospital_on_the_map(street):
    crew = crew_in(street, hospitals=())
    crew.vehicle.respond(call_at(street, "c1", 5), 0.0)
    say(crew, "at_scene", 300)
    say(crew, "transporting", 400)
    give_fix(crew, Fix(0, 9 * STEP, EAST, 9), 500)
    view = view_of(crew, 500)
    assert (view["state"], view["hospital"], view["route"]) == ("transporting", None, [])


def test_a_declined_call_is_remembered_through_later_orders(responding, street):
    assert say(responding, "decline", 5, call="c1")["state"] == "idle"
    responding.vehicle.wait_at(3, 6.0)
    responding.vehicle.respond(call_at(street, "c2", 9), 7.0)
    assert say(responding, "decline", 8, call="c1")["order"]["id"] == "c2"
    assert responding.vehicle.status.declined == ("c1",)


def test_an_answer_to_an_order_that_has_changed_is_refused(responding, street):
    say(responding, "accept", 1, call="c1")
    responding.vehicle.respond(call_at(street, "c2", 9), 2.0)
    with pytest.raises(RequestError, match="not this unit's order"):
        say(responding, "at_scene", 3, call="c1")
    assert responding.vehicle.status.awaits_answer


def test_out_of_service_lasts_until_the_crew_is_free(responding, street):
    say(responding, "out_of_service", 5)
    responding.vehicle.wait_at(3, 6.0)
    responding.vehicle.respond(call_at(street, "c2", 9), 7.0)
    status = responding.vehicle.status
    assert (status.state, status.call, status.declined) == (State.OFF_DUTY, None, ("c1",))
    assert say(responding, "free", 8)["state"] == "idle"
    assert responding.vehicle.status.declined == ()


@pytest.mark.parametrize(
    ("accepts", "limit_s", "state"),
    [(False, 120, "off_duty"), (True, 120, "responding"), (False, 0, "responding")],
)
def test_an_order_that_nobody_answers_is_given_up(street, accepts, limit_s, state):
    crew = crew_in(street, answer_within_s=limit_s)
    crew.vehicle.respond(call_at(street, "c1", 5), 0.0)
    crew.check_deadline(at(0))
    crew.check_deadline(at(119))
    assert crew.vehicle.status.state is State.RESPONDING
    if accepts:
        say(crew, "accept", 119)
    crew.check_deadline(at(120))
    view = view_of(crew, 120)
    assert (view["state"], view["unanswered"]) == (state, "c1" if state == "off_duty" else None)
    assert crew.vehicle.status.unanswered == view["unanswered"]
    if state == "off_duty":
        assert (view["undo"], say(crew, "free", 130)["banners"]) == (None, [])
        assert crew.vehicle.status.unanswered is None


def test_with_no_fix_the_route_outlasts_the_forecast(responding):
    route = say(responding, "accept", 0)["route"]
    view = view_of(responding, 5000)
    assert (view["eta_s"], view["route"], len(route)) == (0, route, 6)


def test_each_step_of_a_call_is_undone_in_turn(responding):
    for time_s, action in enumerate(["accept", "at_scene", "transporting", "at_hospital", "free"]):
        say(responding, action, 400 * time_s)
    undone = []
    while undo := view_of(responding, 1700)["undo"]:
        view = say(responding, "undo", 1700, **undo)
        undone.append((undo["step"], view["state"], view["hospital"] and view["hospital"]["name"]))
    assert undone == [
        ("free", "handover", "hospital 8"),
        ("at_hospital", "transporting", "hospital 8"),
        ("transporting", "on_scene", None),
        ("at_scene", "responding", None),
    ]
    assert view["destination"]["lon"] == 5 * STEP


def test_an_undone_arrival_puts_a_vehicle_with_no_fix_back_on_its_way(responding):
    say(responding, "accept", 0)
    assert say(responding, "at_scene", 60)["position"]["lon"] == 5 * STEP
    view = say(responding, "undo", 120)
    assert (view["position"]["lon"], view["eta_s"]) == (pytest.approx(2 * STEP), 180)


def test_an_undo_that_is_repeated_or_late_changes_nothing(responding):
    say(responding, "at_scene", 0)
    say(responding, "transporting", 10)
    say(responding, "undo", 20, step="transporting")
    with pytest.raises(RequestError, match="no longer the last step"):
        say(responding, "undo", 21, step="transporting")
    say(responding, "free", 30)
    with pytest.raises(RequestError, match="no step to undo"):
        say(responding, "undo", 700)


def test_the_route_follows_the_bends_of_the_street_that_the_vehicle_is_on():
    bends = [[STEP / 4, STEP / 4], [STEP / 4, 3 * STEP / 4]]
    graph = line(3)
    first_bend = np.array([0] + [2] * graph.edge_count, np.int32)
    graph = replace(graph, first_bend=first_bend, bends=np.array(bends, np.float32))
    graph.length_m[0] = 268
    crew = crew_in(graph)
    crew.vehicle.respond(call_at(graph, "c1", 2), 0.0)
    give_fix(crew, Fix(STEP / 4, STEP / 2, EAST, 9), 0)
    expected = [[STEP / 4, STEP / 2], bends[1], [0, STEP], [0, 2 * STEP]]
    assert view_of(crew, 0)["route"] == expected

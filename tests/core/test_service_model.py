"""Driving that varies, closures, hospitals, shifts and the workday, with no protocol."""

from datetime import UTC, date, datetime

import networkx as nx
import numpy as np
import pytest
from shapely import LineString, box

from ambuswarm.core.calls import SimulatedOutcome
from ambuswarm.core.conditions import Conditions
from ambuswarm.core.needs import call_id_of, release_delay_s, requests_of
from ambuswarm.core.notices import Notice, closed_edges
from ambuswarm.core.region import HospitalTerms, RoutingCache, Shift, UnitSpec
from ambuswarm.core.rules import Dispatch, Driving, Rules, Service, Stage, UnitType
from ambuswarm.core.shifts import shift_at, shifts_between
from ambuswarm.core.timetable import Timetable
from ambuswarm.core.vehicle import SimulatedVehicle, State
from support.towns import as_networkx, call_at, grid, line, place, region_of

ROAD = line(11)
VARIED = Rules(
    Service(turnout=Stage((60, 90, 90), 0.4), road_turnout=Stage((10, 20, 20))),
    driving=Driving((1.25, 1, 0.5), (1, 0.5, 0.5), 0.5, (30, 30, 30), (0.3, 0.3, 0.3)),
)


def run_to(vehicle, state):
    while vehicle.status.state is not state:
        vehicle.advance()
    return vehicle.status.since_s


def vehicle_at(vertex, rules=VARIED, **options):
    region = region_of(ROAD, rules=rules, stations=[0], **options)
    return SimulatedVehicle.parked(RoutingCache(region), vertex)


@pytest.mark.parametrize(
    ("start", "priority", "expected_s"),
    [(0, 1, 60 + 30 + 480), (0, 3, 90 + 30 + 1200), (5, 2, 350)],
)
def test_drives_vary_about_their_forecast(start, priority, expected_s):
    routing, times_s = RoutingCache(region_of(ROAD, rules=VARIED, stations=[0])), []
    for index in range(400):
        vehicle = SimulatedVehicle.parked(routing, start)
        vehicle.respond(call_at(ROAD, f"c{index}", 10, priority=priority), 0)
        assert vehicle.status.trip.end_s == pytest.approx(expected_s)
        times_s.append(run_to(vehicle, State.ON_SCENE))
    assert np.mean(times_s) == pytest.approx(expected_s, rel=0.04)
    assert 0.2 < np.std(np.log(times_s)) < 0.33


def test_a_varying_drive_only_ever_moves_forward_and_can_be_diverted():
    vehicle, read_m = vehicle_at(0), [0.0]
    vehicle.respond(call_at(ROAD, "far", 10), 0)
    for _ in range(4):
        time_s = vehicle.next_change_s()
        vehicle.advance()
        read_m.append(vehicle.status.trip.locate(ROAD, time_s)[2])
    vehicle.respond(call_at(ROAD, "back", 0), time_s)
    assert vehicle.status.trip.locate(ROAD, time_s)[2] == pytest.approx(read_m[-1])
    assert read_m == sorted(read_m)
    assert read_m[-1] > 0
    assert run_to(vehicle, State.ON_SCENE) > time_s


def test_each_leg_has_its_own_speed_and_each_hospital_its_own_handover():
    rules = Rules(driving=Driving(transport_speed=(0.5, 1, 1), relocation_speed=0.25))
    vehicle = vehicle_at(10, rules, hospital_terms={"hospital 0": HospitalTerms(handover_s=2400)})
    vehicle.respond(call_at(ROAD, "c", 10, on_scene_s=100, handover_s=600), 0)
    assert run_to(vehicle, State.HANDOVER) == pytest.approx(100 + 1200)
    assert run_to(vehicle, State.IDLE) == pytest.approx(1300 + 600 * 2)
    vehicle.wait_at(1, 3000)
    assert vehicle.status.trip.end_s == pytest.approx(3240)


@pytest.mark.parametrize(
    ("care", "diverted", "expected"),
    [
        ({}, [], 4),
        ({}, [4], 8),
        ({}, [0, 4, 8], 4),
        ({"hospital_rank": 1}, [], 8),
        ({"hospital_rank": 9}, [0], 8),
        ({"speciality": "burns"}, [], 0),
        ({"speciality": "burns"}, [0], 0),
        ({"speciality": "none has it"}, [4], 8),
        ({"hospital": "hospital 0"}, [], 0),
        ({"hospital": "hospital 0"}, [0], 4),
    ],
)
def test_a_patient_always_has_somewhere_to_go(care, diverted, expected):
    terms = {"hospital 0": HospitalTerms(("burns",))}
    routing = RoutingCache(region_of(ROAD, hospitals=(0, 4, 8), hospital_terms=terms))
    notices = [Notice(f"n{v}", hospital=f"hospital {v}") for v in diverted]
    assert (
        Conditions(routing, notices).hospital_for(5, 0, SimulatedOutcome(0, 0, **care)).vertex
        == expected
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_box_closes_the_roads_that_touch_it_and_routes_go_round(seed):
    graph, draw = grid(7, seed, one_way_share=0), np.random.default_rng(seed)
    south, north = sorted(draw.uniform(*graph.lat[[16, 32]], 2))
    west, east = sorted(draw.uniform(*graph.lon[[8, 32]], 2))
    closure = Notice("works", 100, 200, box=(west, south, east, north))
    edges = list(zip(graph.tail.tolist(), graph.head.tolist(), strict=True))
    area = box(west, south, east, north)
    touched = [area.intersects(LineString([graph.position(v)[::-1] for v in e])) for e in edges]
    assert closed_edges(graph, [closure]).tolist() == touched
    conditions = Conditions(RoutingCache(region_of(graph)), [closure])
    whole, rest = as_networkx(graph), as_networkx(graph)
    rest.remove_edges_from(
        edge for edge, is_closed in zip(edges, touched, strict=True) if is_closed
    )
    for time_s, oracle in [(99, whole), (100, rest), (200, whole)]:
        expected = nx.single_source_dijkstra_path_length(oracle, 0)
        times_ms = conditions.router_at(time_s).all_times_from(0)
        assert {vertex: times_ms[vertex] for vertex in expected} == expected
        assert times_ms.max() < 3_600_000  # inside too, but slowly


def test_notices_merge_in_any_order_and_an_expired_one_cannot_return():
    routing = RoutingCache(region_of(ROAD))
    issued = Notice("n", 0, 500, "hospital 0", version=(1, "broker"), expires_s=500)
    lifted = Notice("n", 0, 100, "hospital 0", version=(2, "broker-2"), expires_s=500)
    for order in ([issued, lifted], [lifted, issued]):
        conditions = Conditions(routing, order)
        assert (conditions.in_force(50), conditions.in_force(150)) == ([lifted], [])
        assert conditions.merge(order, 600) == []
        assert conditions.live == {}


def test_shifts_follow_weekdays_dates_and_daylight_saving():
    origin = datetime(2026, 3, 23, tzinfo=UTC)  # a Monday; the clocks go forward on the 29th
    timetable = Timetable(origin.timestamp(), "Europe/London")
    roster = (
        Shift(22 * 3600, 6 * 3600, (5,)),
        Shift(8 * 3600, 56 * 3600, dates=(date(2026, 3, 24),)),
    )
    unit = UnitSpec("U", place(ROAD, 0), roster=roster)
    hours = [(a / 3600, b / 3600) for a, b in shifts_between(unit, timetable, 0, 14 * 86_400)]
    assert hours == [(32, 80), (142, 149), (309, 317)]


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-31"),
        ("Europe/Berlin", "2024-10-27"),
        ("Australia/Lord_Howe", "2024-10-06"),  # the clocks jump by half an hour
    ],
)
def test_shifts_that_overlap_on_the_roster_leave_no_gap_when_the_clocks_change(zone, day):
    timetable = Timetable(datetime.fromisoformat(f"{day}T00:00Z").timestamp() - 43_200, zone)
    for end_s, start_s in [(10_800, 9000), (9000, 9000), (9000, 8100)]:
        night = UnitSpec("N", place(ROAD, 0), ((68_400, end_s),))
        early = UnitSpec("E", place(ROAD, 0), ((start_s, 68_400),))
        for time_s in range(0, 86_400, 300):
            assert shift_at(night, timetable, time_s) or shift_at(early, timetable, time_s)


def test_needs_become_requests_and_come_in_waves_unless_urgent():
    types = UnitType("ALS"), UnitType("engine", transports=False)
    rules = Rules(dispatch=Dispatch(wave_units=(0, 2, 1), wave_s=600), unit_types=types)
    call = call_at(ROAD, "c", 1, 0, 2, 300, 200, ["ALS", "engine", "ALS", "ALS"])
    requests = requests_of(rules, call)
    assert len({request.id for request in requests}) == 4
    assert {call_id_of(request.id) for request in requests} == {requests[0].id} == {"c"}
    assert [request.care.stays for request in requests] == [False, True, False, False]
    assert [release_delay_s(rules, call, index) for index in range(4)] == [0, 0, 0, 600]
    (alone,) = requests_of(rules, call_at(ROAD, "c", 1, 0, 1, 300, 200, ["engine"]))
    assert alone.care == SimulatedOutcome(300, None)

"""Each dispatch rule on a street whose vertices are a minute apart."""

from dataclasses import replace

import pytest

from ambuswarm.core.rules import Rules, Service
from ambuswarm.study.policies.base import Patient
from ambuswarm.study.policies.preparedness_dispatch import pseudo_priority
from ambuswarm.study.policies.registry import POLICIES
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of, responses, view_of
from support.towns import call_at, grid, line

STREET = line(13)


def served(policy, homes, calls, **options):
    calls = [call_at(STREET, *call) for call in calls]
    return responses(simulate(city_of(STREET, homes, calls, **options), policy=policy))


def test_nearest_keeps_its_orders_as_in_meinzers_figure_4_4():
    result = served("nearest", [5, 8], [("B", 6, 0), ("A", 0, 0)])
    assert result == {"B": ("U00", 60), "A": ("U01", 480)}


@pytest.mark.parametrize("policy", ["reassign", "hungarian"])
def test_reassignment_cuts_the_longest_response_from_8_to_5(policy):
    result = served(policy, [5, 8], [("B", 6, 0), ("A", 0, 0)])
    assert result == {"B": ("U01", 120), "A": ("U00", 300)}


def test_a_unit_on_its_way_is_turned_round():
    # After a minute U00 is at 5. Swapping costs 3 + 4 minutes, and keeping costs 2 + 9.
    result = served("reassign", [4, 11], [("first", 7, 0), ("second", 2, 60)])
    assert result == {"first": ("U01", 60 + 240), "second": ("U00", 180)}


def test_a_unit_that_comes_free_takes_over_from_a_farther_one():
    # U00 is free at vertex 0 at 900 s, a minute from the call that U01 set out for at 840 s.
    calls = [("first", 0, 0), ("second", 1, 840)]
    assert served("reassign", [0, 12], calls)["second"] == ("U00", 120)
    assert served("nearest", [0, 12], calls)["second"] == ("U01", 660)


def test_with_too_few_units_billhardt_serves_the_nearer_and_meinzer_the_earlier():
    calls = [("busy", 0, 0), ("far", 10, 100), ("near", 1, 200)]
    assert served("reassign", [0], calls)["near"] == ("U00", 900 + 60 - 200)
    assert served("hungarian", [0], calls)["far"] == ("U00", 900 + 600 - 100)
    assert served("nearest", [0], calls)["far"] == ("U00", 900 + 600 - 100)


def test_a_tie_changes_no_order():
    calls = [call_at(STREET, "a", 6, 0), call_at(STREET, "b", 6, 60)]
    record = simulate(city_of(STREET, [3, 9], calls), policy="reassign")
    assert [entry.reassignments for entry in record.calls] == [0, 0]


@pytest.mark.parametrize(("priority", "expected"), [(1, ("U00", 120)), (2, ("U01", 180))])
def test_only_the_most_urgent_call_takes_the_last_unit_in_the_west(priority, expected):
    # Without U00, vertex 0 is 7 and 9 minutes from help: 1/7 + 0.5/9 = 0.20.
    # Without U01, the worst is vertex 12, at 3 and 10 minutes: 1/3 + 0.5/10 = 0.38.
    result = served("preparedness", [2, 7, 9], [("call", 4, 0, priority)], stations=(6,))
    assert result["call"] == expected


def test_cover_is_not_kept_with_a_unit_that_would_miss_the_target():
    rules = Rules(Service(target_s=(100, 170, 1800)))
    result = served("preparedness", [2, 7, 9], [("call", 4, 0, 2)], stations=(6,), rules=rules)
    assert result["call"] == ("U00", 120)


def test_an_urgent_call_takes_the_unit_of_a_less_urgent_one():
    result = served("preparedness", [0], [("mild", 10, 0, 3), ("urgent", 3, 60, 1)])
    assert result == {"urgent": ("U00", 120), "mild": ("U00", 180 + 900 + 420)}


def test_a_call_that_has_aged_keeps_its_unit_from_an_equal_but_not_from_priority_1():
    rules = Rules(Service(target_s=(60, 900, 120)))
    equal = served("preparedness", [0], [("old", 10, 0, 3), ("new", 4, 180, 2)], rules=rules)
    urgent = served("preparedness", [0], [("old", 10, 0, 3), ("new", 4, 180, 1)], rules=rules)
    assert equal["old"] == ("U00", 600)
    assert urgent["new"] == ("U00", 60)


@pytest.mark.parametrize(("waited_s", "expected"), [(1799, 3), (1800, 2), (2699, 2), (2700, 1)])
def test_pseudo_priority_rises_at_each_limit(waited_s, expected):
    view = view_of(STREET, [0])
    view.time_s = waited_s
    assert pseudo_priority(view, Patient("call", 0, 3, 0.0)) == expected


def test_the_soonest_unit_is_that_of_the_least_drive():
    checked = []

    def dispatch(view):
        for vertex in range(0, 100, 9):
            times_s = view.drive_s(view.units, vertex)
            checked.append(view.soonest(view.units, vertex) == times_s.index(min(times_s)))
        return POLICIES["nearest"].dispatch(view)

    graph = grid(10)
    calls = [call_at(graph, f"c{n}", 37 * n % 100, 70 * n, on_scene_s=100) for n in range(20)]
    city = city_of(graph, [0, 9, 44, 44, 90, 99], calls, rules=Rules(Service(turnout_s=60)))
    simulate(city, policy=replace(POLICIES["nearest"], dispatch=dispatch))
    assert set(checked) == {True}


@pytest.mark.parametrize(("priority", "unit"), [(1, "U00"), (2, "U01")])
def test_the_auction_spares_cover_where_any_positioning_rule_has_put_it(priority, unit):
    road = line(40)
    calls = [call_at(road, "call", 14, 600, priority)]
    city = city_of(road, [10, 22], calls, demand={9: 1}, posts=(30, 39))
    assert simulate(city, policy="auction+home").calls[0].unit == unit

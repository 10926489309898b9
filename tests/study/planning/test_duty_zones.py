from functools import cache

import networkx as nx
import numpy as np
import pytest

from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.study.planning.duty_zones import Job, bound_saved, jobs_of
from support.towns import as_networkx, call_at, grid, line, region_of


def most_saved_by_any_schedule(region, calls, starts):
    """Tries every order and unit. Units know the future, and drive ahead to wait at the door."""
    drive_ms = dict(nx.all_pairs_dijkstra_path_length(as_networkx(region.graph)))
    service = region.rules.service

    @cache
    def most(units, waiting):
        best = 0
        for call in waiting:
            for index, (free_s, vertex) in enumerate(units):
                arrived_s = max(
                    free_s + drive_ms[vertex][call.vertex] / 1000,
                    call.received_s + service.call_handling_s,
                )
                for hospital in region.hospital_vertices.tolist():
                    done_s = (
                        arrived_s + call.care.on_scene_s + drive_ms[call.vertex][hospital] / 1000
                    )
                    if done_s <= call.received_s + service.deadline_s[call.priority - 1]:
                        left_s = done_s + call.care.handover_s
                        after = sorted([*units[:index], (left_s, hospital), *units[index + 1 :]])
                        best = max(best, 1 + most(tuple(after), waiting - {call}))
        return best

    return most(tuple((-np.inf, vertex) for vertex in starts), frozenset(calls))


def test_no_schedule_beats_the_bounds():
    random = np.random.default_rng(0)
    binding = reached = 0
    for case in range(300):
        graph = grid(3, seed=case % 10)
        deadlines_s = tuple(20.0 * random.integers(8, 22, 3))
        service = Service(call_handling_s=20.0 * (case % 2), deadline_s=deadlines_s)
        hospitals = random.permutation(9)[: random.integers(1, 3)].tolist()
        region = region_of(graph, hospitals=hospitals, rules=Rules(service=service))
        calls = [
            call_at(
                graph,
                f"c{number}",
                random.integers(9),
                received_s=20 * random.integers(20),
                priority=int(random.integers(1, 4)),
                on_scene_s=20.0 * random.integers(4, 12),
                handover_s=20.0 * random.integers(4) * (case % 3),
            )
            for number in range(random.integers(2, 8))
        ]
        units = int(random.integers(1, 4))
        saved = most_saved_by_any_schedule(region, calls, [0] * units)
        bounds = bound_saved(jobs_of(region, calls), units)
        assert saved <= bounds.packing <= min(bounds.conflicts, bounds.independent_sets)
        assert max(bounds.conflicts, bounds.independent_sets) <= bounds.possible
        binding += min(bounds.conflicts, bounds.independent_sets) < bounds.possible
        reached += saved == bounds.packing < bounds.possible
    assert binding > 40
    assert reached > 20


def test_a_unit_that_waits_at_the_door_needs_no_drive_from_the_hospital():
    graph = line(11)
    region = region_of(graph, rules=Rules(service=Service(deadline_s=(700, 700, 700))))
    calls = [call_at(graph, "far", 10, on_scene_s=100, handover_s=0)]
    assert most_saved_by_any_schedule(region, calls, [10]) == 1
    assert bound_saved(jobs_of(region, calls), 1).conflicts == 1


def test_a_job_is_the_time_on_scene_and_the_quickest_drive_of_the_week():
    graph = line(5)
    periods = (Period("day", {"residential": 0.5}), Period("night", {"residential": 2.0}))
    timetable = Timetable(periods=periods, period_by_hour=(0, 1) * 84)
    calls = [
        call_at(graph, "carried", 4, received_s=50, priority=2, on_scene_s=300, handover_s=999),
        call_at(graph, "treated at home", 4),
    ]
    assert jobs_of(region_of(graph, timetable=timetable), calls) == [Job(50, 420, 5450, 999)]


def test_each_bound_is_the_lower_one_somewhere():
    two_crowds = [Job(0, 10, 10)] * 3 + [Job(20, 10, 30)]
    bounds = bound_saved(two_crowds, 2)
    assert (bounds.conflicts, bounds.independent_sets, bounds.packing) == (3, 4, 3)
    staggered = [Job(start_s, 10, start_s + 10) for start_s in range(6)]
    bounds = bound_saved(staggered, 1)
    assert (bounds.conflicts, bounds.independent_sets, bounds.packing) == (3, 1, 1)


def test_only_packing_counts_the_handover():
    assert bound_saved([Job(0, 10, 20, handover_s=1)] * 2, 1)[2:] == (2, 2, 1)


@pytest.mark.parametrize(
    ("jobs", "saved"),
    [
        ([Job(0, 10, 10), Job(10, 10, 20)], 2),  # back to back
        ([Job(0, 10, 20)] * 2, 2),  # no duty zone
        ([Job(0, 10, 19)] * 2, 1),
        ([Job(0, 10, 9)], 0),  # hopeless
        ([], 0),
    ],
)
def test_the_edges_of_a_zone(jobs, saved):
    assert bound_saved(jobs, 1)[2:] == (saved, saved, saved)

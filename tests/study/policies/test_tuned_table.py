from dataclasses import replace
from itertools import product

import pytest

from ambuswarm.study.policies import Policy, reassign
from ambuswarm.study.policies.compliance import ranked_stations
from ambuswarm.study.policies.terrain import TerrainCache
from ambuswarm.study.policies.tuned_table import (
    IdleChange,
    IdleHistory,
    TableReplay,
    tune,
)
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of, view_of
from support.towns import grid, line


def history_of(changes, counts):
    view = view_of(line(21), [0], stations=(0, 10, 20), demand={0: 4, 10: 3, 20: 3})
    return IdleHistory(view.terrain, changes, counts)


def test_a_replay_counts_a_unit_where_it_has_got_to():
    changes = [IdleChange(0, True, [], [0]), IdleChange(300, False, [10], [20])]
    at_0_s, at_5_s = 0.3 * 600 + 0.3 * 1200, 0.4 * 300 + 0.3 * 300 + 0.3 * 900
    drives_s = TableReplay(history_of(changes, [1, 1])).mean_drives_s([(0,), (1,)])
    assert drives_s.tolist() == pytest.approx([at_0_s, at_5_s], abs=0.01)


def test_the_climb_leaves_the_plain_table_when_units_could_not_keep_up_with_it():
    """Both units come free at one end, and a call soon takes one. The far end is out of reach."""
    changes = [
        change
        for n in range(10)
        for change in (
            IdleChange(1000 * n, True, [], [20, 20]),
            IdleChange(1000 * n + 300, False, [20], []),
        )
    ]
    history = history_of(changes, [2, 1] * 10)
    replay, tables = TableReplay(history), list(product(range(3), repeat=2))
    plain = history.terrain.stations.searchsorted(ranked_stations(history.terrain, 2)[:2])
    tuned_s, plain_s = replay.mean_drives_s([tune(history), tuple(plain)])
    assert tuned_s == pytest.approx(replay.mean_drives_s(tables).min())
    assert tuned_s < plain_s


@pytest.fixture(scope="module")
def town():
    city = city_of(grid(8, seed=3), [9, 14, 49, 54], stations=(0, 9, 14, 27, 49, 54, 63))
    return replace(city, calls=city.source.draw(count=60, seed=0))


def test_training_sees_none_of_the_calls_that_judge_it(town):
    seen = set()

    def watch(view):
        seen.update((unit.patient.vertex, unit.patient.received_s) for unit in view.responding)
        return {}

    def learner(view):
        if not seen:
            view.training.run(watch, 60)
        return {}

    simulate(town, policy=Policy("learner", reassign, learner))
    assert len(seen) > 20
    assert not seen & {(call.vertex, call.received_s) for call in town.calls}


def test_a_table_learnt_for_another_fleet_is_not_used(town):
    cache, fewer = TerrainCache(town.region), replace(town, fleet=town.fleet[:3])
    simulate(fewer, policy="tuned-table", terrain_cache=cache)
    shared = simulate(town, policy="tuned-table", terrain_cache=cache)
    assert shared == simulate(town, policy="tuned-table")

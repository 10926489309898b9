"""A unit dies, and at once 14 calls of mixed priority come from one part of town."""

import random
from collections import defaultdict
from itertools import pairwise

import pytest

from ambuswarm.core.vehicle import State
from support.swarms import orders, swarm_on
from support.towns import call_at, grid

STAYS_DEAD = [(seed, None) for seed in range(20)]
BACK_BEFORE_IT_IS_MISSED = [(0, 0.3), (14, 0.3), (10, 1), (28, 1), (38, 1), (5, 2), (33, 2)]


@pytest.mark.parametrize(("seed", "outage_s"), STAYS_DEAD + BACK_BEFORE_IT_IS_MISSED)
def test_urgent_calls_come_first_and_orders_do_not_flap(seed, outage_s):
    draw, graph = random.Random(seed), grid(10, seed, times_s=(60, 90, 120))
    swarm = swarm_on(graph, draw.sample(range(100), 10), seed=seed)
    swarm.run_for(900)
    district = [10 * row + column for row in range(2, 8) for column in range(2, 8)]
    priorities = draw.sample([1, 2, 3] * 4 + [1, 2], 14)
    start_s = swarm.network.now_s
    calls = [
        call_at(graph, f"c{index}", draw.choice(district), start_s + 0.01 * index, priority)
        for index, priority in enumerate(priorities)
    ]
    swarm.crash(draw.choice(list(swarm.fleet)), outage_s)
    swarm.schedule(calls)
    swarm.run_for(0.14 + 1)
    reached = {call for agent in swarm.agents.values() for call in agent._orders.patients}
    assert {call.id for call in calls if call.priority == 1} <= {*orders(swarm).values(), *reached}
    swarm.run_for(58)
    priority_of, given = {call.id: call.priority for call in calls}, defaultdict(list)
    for point in swarm.record().tracks:
        if point.state is State.RESPONDING and given[point.unit][-1:] != [point.call]:
            given[point.unit].append(point.call)
    for sequence in given.values():
        changes = [priority_of[new] >= priority_of[old] for old, new in pairwise(sequence)]
        assert sum(changes) <= 1, sequence

"""Settled assignments with unit types and several needs, against SciPy's optimum."""

import os
import random

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from ambuswarm.core.costs import WAIT_MS
from ambuswarm.core.needs import request_id
from ambuswarm.core.rules import Dispatch, Driving, Positioning, Rules, Service, Stage, UnitType
from ambuswarm.study.simulation.faults import Faults
from support.swarms import orders, swarm_on, travel_table_ms
from support.towns import call_at, grid

SNAPSHOTS = int(os.environ.get("AMBUSWARM_SNAPSHOTS", 40))
SERVES = {"ALS": {"ALS", "BLS", "ambulance"}, "BLS": {"BLS", "ambulance"}, "engine": {"engine"}}
SPEEDS = {"ALS": (1.25, 1, 0.5), "BLS": (1.25, 1, 0.5), "engine": (0.5, 0.5, 0.5)}
BORROW_MS = 45_000
TURNOUT_MS = 1000  # with no time passing, no unit ever arrives, so that costs stay as they are


def rules_for(types):
    kinds = (
        UnitType("ALS", also_serves=("BLS",), count=types.count("ALS")),
        UnitType("BLS", count=types.count("BLS")),
        UnitType(
            "engine",
            transports=False,
            repositions=False,
            driving=Driving(response_speed=SPEEDS["engine"]),
            count=types.count("engine"),
        ),
    )
    return Rules(
        Service(turnout=Stage((TURNOUT_MS / 1000,) * 3)),
        Dispatch(switch_s=0, cover_weight=0, steady_s=0, borrow_s=BORROW_MS / 1000),
        Positioning(enabled=False),
        driving=Driving(response_speed=SPEEDS["ALS"]),
        unit_types=kinds,
    )


def saving(call, need, kind, map_ms):
    if need not in SERVES[kind]:
        return 0
    cost_ms = TURNOUT_MS + round(map_ms / SPEEDS[kind][call.priority - 1])
    cost_ms += BORROW_MS * (need not in (kind, "ambulance"))
    return Dispatch().weights[call.priority - 1] * (WAIT_MS - cost_ms)


@pytest.mark.parametrize("seed", range(SNAPSHOTS))
def test_needs_settle_at_the_optimum(seed):
    draw = random.Random(seed)
    graph = grid(draw.randint(4, 9), seed, times_s=draw.choice([(20, 40, 60), range(10, 200)]))
    vertices = range(graph.vertex_count)
    homes = draw.choices(vertices, k=draw.choice([2, 3, 5, 8, 12]))
    types = draw.choices(list(SERVES), k=len(homes))
    addresses = draw.choices(vertices, k=draw.choice([1, 3, 50]))
    calls = [
        call_at(
            graph,
            f"c{index}",
            draw.choice(addresses),
            priority=draw.randint(1, 3),
            needs=draw.choices([*SERVES, "ambulance"], k=draw.randint(1, 3)),
        )
        for index in range(draw.randint(1, 6))
    ]
    faults = Faults(delay_ms=draw.choice([5, 50]), duplicates=0.05)
    swarm = swarm_on(
        graph, homes, types=types, rules=rules_for(types), speed=0, seed=seed, faults=faults
    )
    for call in calls:
        swarm.submit(call)
    swarm.run_for(120)
    table_ms = travel_table_ms(graph)
    savings = {
        request_id(call.id, index): [
            saving(call, need, kind, table_ms[home, call.vertex])
            for home, kind in zip(homes, types, strict=True)
        ]
        for call in calls
        for index, need in enumerate(call.needs)
    }
    given = orders(swarm)
    assert len(set(given.values())) == len(given)
    saved = [savings[request][int(unit[1:])] for unit, request in given.items()]
    assert all(saved)
    matrix = np.array(list(savings.values()))
    assert sum(saved) == matrix[linear_sum_assignment(matrix, maximize=True)].sum()

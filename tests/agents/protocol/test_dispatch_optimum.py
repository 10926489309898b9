"""The agents' settled assignment against SciPy's, with scenario time standing still."""

import os
import random

import numpy as np
import pytest
from msgspec import structs
from scipy.optimize import linear_sum_assignment

from ambuswarm.agents.protocol.auction.bidder import Bidder
from ambuswarm.core.costs import WAIT_MS
from ambuswarm.core.rules import Dispatch, Service
from ambuswarm.study.simulation.faults import Faults
from support.swarms import orders, parked_rules, swarm_on, travel_table_ms
from support.towns import call_at, grid

SNAPSHOTS = int(os.environ.get("AMBUSWARM_SNAPSHOTS", 60))
# With a turnout and no time passing, no unit ever arrives, so that costs stay as they are.
STILL = parked_rules(Service(turnout_s=1), switch_s=0, cover_weight=0)


def excess_ms(swarm, graph, homes, calls, *, after_death=False):
    """The weighted cost of the agents' orders, above the least possible."""
    table_ms, units = travel_table_ms(graph), list(swarm.agents)
    starts = [homes[int(unit[1:])] for unit in units]
    weights = np.array([Dispatch().weights[call.priority - 1] for call in calls])
    drive_ms = table_ms[np.ix_(starts, [call.vertex for call in calls])].T + 1000
    savings = weights[:, None] * (WAIT_MS - drive_ms)
    given = orders(swarm)
    assert len(set(given.values())) == len(given)
    held = [call.id for agent in swarm.agents.values() for call in agent.calls]
    assert set(held) == {call.id for call in calls}
    # After a death, a call may wait at two hosts. One that has a unit has a single host.
    assert all(held.count(call) == 1 for call in (given.values() if after_death else held))
    rows = {call.id: row for row, call in enumerate(calls)}
    saved = sum(savings[rows[call], units.index(unit)] for unit, call in given.items())
    return savings[linear_sum_assignment(savings, maximize=True)].sum() - saved


def snapshot(seed):
    draw = random.Random(seed)
    graph = grid(draw.randint(4, 9), seed, times_s=draw.choice([(20, 40, 60), range(10, 200)]))
    vertices = range(graph.vertex_count)
    homes = draw.choices(vertices, k=draw.choice([1, 2, 3, 5, 8, 12]))
    addresses = draw.choices(vertices, k=draw.choice([1, 3, 50]))
    priorities = draw.choice([[1], [1, 2, 3]])
    calls = [
        call_at(graph, f"c{index}", draw.choice(addresses), priority=draw.choice(priorities))
        for index in range(draw.randint(1, 12))
    ]
    faults = Faults(delay_ms=draw.choice([5, 50]), duplicates=0.05)
    swarm = swarm_on(graph, homes, rules=STILL, speed=0, seed=seed, faults=faults, hint=seed % 2)
    return draw, graph, homes, calls, swarm


# In 163 and 732 a link is dropped while a call is crossing it.
@pytest.mark.parametrize("seed", sorted({*range(SNAPSHOTS), 163, 732}))
def test_simultaneous_calls_settle_at_the_optimum(seed):
    _, graph, homes, calls, swarm = snapshot(seed)
    for call in calls:
        swarm.submit(call)
    swarm.run_for(120)
    assert excess_ms(swarm, graph, homes, calls) == 0


# In 47 and 185 the newcomer's only contact dies. In 116 the best chain of bids passes through a
# more urgent patient at the same address.
@pytest.mark.parametrize("seed", sorted({*range(SNAPSHOTS // 3), 47, 116, 185}))
def test_units_that_die_or_appear_in_mid_auction(seed):
    draw, graph, homes, calls, swarm = snapshot(10_000 + seed)
    newcomer, *others = draw.sample(list(swarm.agents), len(homes))
    swarm.crash(newcomer)
    swarm.run_for(30)
    for call in calls:
        swarm.submit(call)
    swarm.run_for(draw.uniform(0, 0.3))
    swarm.start_agent(newcomer)
    if others:
        swarm.crash(others[0])
    swarm.run_for(120)
    assert excess_ms(swarm, graph, homes, calls, after_death=True) == 0


def excesses_after_cancelling(seed):
    draw, graph, homes, calls, swarm = snapshot(20_000 + seed)
    for call in calls:
        swarm.submit(call)
    swarm.run_for(120)
    while len(calls) > 1:
        swarm.intake.cancel(calls.pop(draw.randrange(len(calls))).id, 0.0)
        swarm.poke_broker()
        swarm.run_for(60)
        yield excess_ms(swarm, graph, homes, calls)


# In 148, 196 and 361 word of the unit meets a dead end. In 184 only a chain of bids can use it.
@pytest.mark.parametrize("seed", sorted({*range(SNAPSHOTS // 3), 72, 148, 184, 196, 361}))
def test_a_unit_that_comes_free_restores_the_optimum(seed):
    assert not any(excesses_after_cancelling(seed))


def test_a_host_must_heed_the_arrival_bounds_of_the_patients_that_it_outbid(monkeypatch):
    hear = Bidder.hear
    monkeypatch.setattr(
        Bidder,
        "hear",
        lambda bidder, result: hear(bidder, structs.replace(result, arrival_bounds=())),
    )
    assert any(excesses_after_cancelling(184))


def test_thirty_calls_at_one_address_start_no_price_war():
    graph = grid(9, times_s=range(10, 200))
    homes = random.Random(0).sample(range(81), 20)
    swarm = swarm_on(graph, homes, rules=STILL, speed=0)
    kinds = []
    swarm.network.on_send = lambda _, send: kinds.extend(
        type(getattr(message, "message", message)).__name__ for message in send.packet.messages
    )
    calls = [call_at(graph, f"c{index}", 40) for index in range(30)]
    for call in calls:
        swarm.submit(call)
    swarm.run_for(60)
    assert excess_ms(swarm, graph, homes, calls) == 0
    assert "Hold" in kinds
    assert "Bid" not in kinds

import random

import numpy as np
import pytest

from ambuswarm.agents.protocol.positioning import PostState
from ambuswarm.core.region import Briefing, DemandPoints, Region
from ambuswarm.core.rules import Positioning, Rules
from ambuswarm.core.survival import Survival
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm
from support.swarms import swarm_on, travel_table_ms
from support.towns import fleet_at, grid, line, region_of

FREE_DRIVING = Rules(positioning=Positioning(driving_price=0))
CURVES = [
    Survival(),
    Survival("de-maio"),
    Survival("valenzuela"),
    Survival("step", step_at_s=100),
    Survival("table", table=((0, 1), (120, 0.5), (600, 0))),
]


def posts_of(swarm):
    return [agent.overlay.site.post for agent in swarm.agents.values()]


@pytest.mark.parametrize("seed", [*range(15), 41])
def test_no_round_lowers_survival_and_the_iteration_ends(seed):
    draw, graph, curve = random.Random(seed), grid(12, seed), CURVES[seed % 5]
    demand = {vertex: draw.random() ** 3 for vertex in draw.sample(range(144), 100)}
    rules = Rules(positioning=Positioning(driving_price=draw.choice([0, 0.1])), survival=curve)
    homes = draw.choices(draw.sample(range(144), 5), k=8)
    region = region_of(graph, demand=demand, rules=rules)
    swarm = VirtualSwarm(region, fleet_at(graph, homes), seed=seed, faults=Faults(delay_ms=2))
    chances = curve.chance(travel_table_ms(graph)[:, list(demand)] / 1000) * list(demand.values())
    rounds, last_move_s = [homes], 0
    while swarm.network.now_s < 120:
        swarm.run_for(0.02)
        states = [agent._repositioner.state for agent in swarm.agents.values()]
        is_settled = PostState.TRADING not in states  # else half of a trade may have been made
        if is_settled and posts_of(swarm) != rounds[-1]:
            rounds.append(posts_of(swarm))
            last_move_s = swarm.network.now_s
    survival = [chances[posts].max(axis=0).sum() for posts in rounds]
    assert (np.diff(survival) > -1e-9).all()
    assert survival[-1] > survival[0]
    assert last_move_s < 30
    assert [agent.vehicle.status.trip.destination for agent in swarm.agents.values()] == rounds[-1]


def test_a_lone_unit_takes_the_vertex_with_the_least_mean_drive():
    graph = grid(10, 4, times_s=range(20, 200))
    demand = {vertex: 1 + vertex % 7 for vertex in range(0, 100, 3)}
    swarm = swarm_on(graph, [0], demand=demand, rules=FREE_DRIVING)
    totals = travel_table_ms(graph)[:, list(demand)] @ list(demand.values())
    assert posts_of(swarm) == [totals.argmin()]


@pytest.mark.parametrize(("jumps", "posts"), [(False, {0, 12}), (True, {12, 20})])
def test_a_jump_leaves_a_local_optimum(jumps, posts):
    rules = Rules(positioning=Positioning(jumps=jumps, driving_price=0))
    demand = {0: 0.1, 12: 5, 13: 0.1, 14: 0.1, 20: 4}
    assert set(posts_of(swarm_on(line(21), [0, 12], demand=demand, rules=rules))) == posts


@pytest.mark.parametrize(("price", "post"), [(0.1, 10), (0.3, 0)])
def test_a_move_must_pay_for_its_driving(price, post):
    rules = Rules(positioning=Positioning(driving_price=price))
    assert posts_of(swarm_on(line(11), [0], demand={0: 4, 10: 6}, rules=rules)) == [post]


def test_units_wait_only_at_permitted_posts():
    swarm = swarm_on(line(21), [9, 9], demand={2: 1, 18: 1}, posts=(4, 10, 15))
    assert set(posts_of(swarm)) == {4, 15}


def test_units_move_when_the_period_changes():
    graph = line(11)
    hours = tuple(hour % 2 for hour in range(168))
    timetable = Timetable(0, "UTC", (Period("even"), Period("odd", {"residential": 0.5})), hours)
    demand = DemandPoints((1, 9), ((0.9, 0.1), (0.1, 0.9)), (1, 1))
    region = Region(graph, Briefing("Town", (), (), demand, timetable=timetable))
    swarm = VirtualSwarm(region, fleet_at(graph, [5]))
    swarm.run_for(3500)
    assert posts_of(swarm) == [1]
    swarm.run_for(200)
    trip = swarm.agents["U00"].vehicle.status.trip
    assert trip.destination == 9
    assert trip.end_s == pytest.approx(3600 + 8 * 120, abs=5)

import random

import numpy as np
import pytest

from ambuswarm.core.region import DemandPoints, FleetConfig, Region
from ambuswarm.core.rules import Positioning, Rules
from ambuswarm.core.service_centre import Move
from ambuswarm.core.survival import Survival
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.study.simulation import network
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.messages import Consent, Trade
from support.swarms import swarm_on, travel_table_ms
from support.towns import call_at, fleet_at, grid, line, region_of

FREE_DRIVING = Rules(positioning=Positioning(driving_price=0, move_fee_s=0))
CURVES = [
    Survival(),
    Survival("de-maio"),
    Survival("valenzuela"),
    Survival("step", step_at_s=100),
    Survival("table", table=((0, 1), (120, 0.5), (600, 0))),
]


def posts_of(swarm):
    return [agent.overlay.site.post for agent in swarm.agents.values()]


@pytest.mark.parametrize("seed", range(15))
def test_the_iteration_ends_where_no_unit_gains_from_a_post_in_its_cell(seed):
    draw, graph, curve = random.Random(seed), grid(12, seed), CURVES[seed % 5]
    demand = {vertex: draw.random() ** 3 for vertex in draw.sample(range(144), 100)}
    rules = Rules(positioning=Positioning(driving_price=0, move_fee_s=0), survival=curve)
    homes = draw.choices(draw.sample(range(144), 5), k=8)
    region = region_of(graph, demand=demand, rules=rules)
    faults = Faults(delay_ms=[0, 2, 150][seed % 3])  # with delay, units move at once
    swarm = VirtualSwarm(region, fleet_at(graph, homes), seed=seed, faults=faults)
    swarm.run_for(120)
    posts = posts_of(swarm)
    assert [agent.vehicle.status.trip.destination for agent in swarm.agents.values()] == posts
    for _ in range(100):
        swarm.run_for(0.2)
        assert posts_of(swarm) == posts
    table_ms, shares = travel_table_ms(graph), region.demand_shares[0]
    losses_s = curve.loss_s(table_ms[:, list(demand)] / 1000)
    loss_s = losses_s[posts].min(axis=0) @ shares
    assert loss_s < losses_s[homes].min(axis=0) @ shares
    for post in region.posts:
        moved = list(posts)
        moved[table_ms[posts, post].argmin()] = post
        assert losses_s[moved].min(axis=0) @ shares > loss_s - 1


@pytest.mark.parametrize("seed", range(15))
def test_no_settled_round_lowers_survival(seed):
    draw, graph, curve = random.Random(seed), grid(12, seed), CURVES[seed % 5]
    demand = {vertex: draw.random() ** 3 for vertex in draw.sample(range(144), 100)}
    prices = Positioning(driving_price=draw.choice([0, 0.1]), move_fee_s=draw.choice([0, 15]))
    homes = draw.choices(draw.sample(range(144), 5), k=8)
    region = region_of(graph, demand=demand, rules=Rules(positioning=prices, survival=curve))
    faults = Faults(delay_ms=[2, 2, 150][seed % 3])
    swarm = VirtualSwarm(region, fleet_at(graph, homes), seed=seed, faults=faults)
    chances = curve.chance(travel_table_ms(graph)[:, list(demand)] / 1000) * list(demand.values())
    rounds = []
    while swarm.network.now_s < 120:
        swarm.run_for(0.02)
        # During a trade, one half of it may have been made.
        is_trading = any(agent._repositioner._trade for agent in swarm.agents.values())
        if not is_trading and None not in posts_of(swarm) and [posts_of(swarm)] != rounds[-1:]:
            rounds.append(posts_of(swarm))
    survival = [chances[posts].max(axis=0).sum() for posts in rounds]
    assert np.diff(survival).min() > -1e-9
    assert survival[-1] > survival[0]


def test_the_iteration_ends_even_under_a_rule_that_is_never_content():
    def restless(view):
        return Move(view.site ^ 1, 50.0)

    swarm = swarm_on(line(20), [2, 10, 16], settle_s=60, rule=restless)
    versions = [agent.overlay.site.version for agent in swarm.agents.values()]
    assert min(versions) > (1, 3)
    swarm.run_for(600)
    assert [agent.overlay.site.version for agent in swarm.agents.values()] == versions


def test_a_lone_unit_takes_the_post_with_the_least_mean_drive():
    graph = grid(10, 4, times_s=range(20, 200))
    demand = {vertex: 1 + vertex % 7 for vertex in range(0, 100, 3)}
    swarm = swarm_on(graph, [0], demand=demand, rules=FREE_DRIVING, posts=tuple(range(100)))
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


@pytest.mark.parametrize(("fee_s", "post"), [(110, 10), (130, 0)])
def test_a_move_must_pay_its_fee(fee_s, post):
    """The move cuts the mean drive from 360 s to 240 s."""
    rules = Rules(positioning=Positioning(driving_price=0, move_fee_s=fee_s))
    assert posts_of(swarm_on(line(11), [0], demand={0: 4, 10: 6}, rules=rules)) == [post]


def test_a_neighbour_counts_at_a_post_that_is_off_the_list():
    graph = line(21)
    swarm = swarm_on(graph, [4, 15], demand={2: 1, 18: 1}, posts=(4, 10, 15))
    swarm.intake.direct("U01", swarm.network.now_s, post=graph.position(2))
    swarm.poke_broker()
    swarm.run_for(30)
    assert posts_of(swarm) == [15, 2]


def test_units_wait_only_at_permitted_posts():
    swarm = swarm_on(line(21), [9, 9], demand={2: 1, 18: 1}, posts=(4, 10, 15))
    assert set(posts_of(swarm)) == {4, 15}


def test_units_move_when_the_period_changes():
    graph = line(11)
    hours = tuple(hour % 2 for hour in range(168))
    timetable = Timetable(0, "UTC", (Period("even"), Period("odd", {"residential": 0.5})), hours)
    demand = DemandPoints((1, 9), ((0.9, 0.1), (0.1, 0.9)), (1, 1))
    region = Region(graph, FleetConfig("Town", (), (), demand, timetable=timetable))
    swarm = VirtualSwarm(region, fleet_at(graph, [5]))
    swarm.run_for(3500)
    assert posts_of(swarm) == [1]
    swarm.run_for(200)
    trip = swarm.agents["U00"].vehicle.status.trip
    assert trip.destination == 9
    assert trip.end_s == pytest.approx(3600 + 8 * 120, abs=5)


def test_every_trade_is_answered_though_it_may_part_the_two_units():
    graph, draw, said = grid(14), random.Random(0), []
    swarm = swarm_on(graph, draw.sample(range(196), 14))
    swarm.network.on_send = lambda _, send: said.extend(send.packet.messages)
    vertices = draw.choices(range(196), k=40)
    swarm.serve(
        [call_at(graph, f"c{n}", v, 60 + 300 * n, 1, 600, 300) for n, v in enumerate(vertices)]
    )
    trades, answers = ({m.request_id for m in said if type(m) is kind} for kind in (Trade, Consent))
    assert len(trades) > 10
    assert answers >= trades


def test_units_move_promptly_when_every_hop_is_slow(monkeypatch):
    monkeypatch.setattr(network, "HOP_S", 0.3)
    swarm = swarm_on(line(21), [2, 10, 18], demand={2: 9, 10: 1, 18: 9}, settle_s=200)
    assert posts_of(swarm) == [2, 10, 18]
    swarm.submit(call_at(line(21), "call", 2, swarm.network.now_s))
    swarm.run_for(15)
    assert posts_of(swarm) == [None, 2, 18]


@pytest.mark.parametrize(("offered", "post"), [(15, 15), (14, 10)])
def test_a_trade_is_refused_for_a_post_that_is_off_the_list(offered, post):
    swarm = swarm_on(line(21), [4, 10], demand={4: 1, 10: 1}, posts=(4, 10, 15))
    trade = Trade(("U00", 1, 900), offered, 10, 660_000, 360_000)
    swarm.agents["U00"].context.channel.send("U01", "U01", trade)
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(0.01)
    assert posts_of(swarm) == [4, post]

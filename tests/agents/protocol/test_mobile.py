"""Tunnels and slow links. The road has a vertex each minute."""

import random

import pytest
from msgspec import structs

from ambuswarm.core.vehicle import State
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.wire.events import LinkDown
from ambuswarm.wire.messages import BROKER
from support.swarms import call_now, orders, parked_rules, swarm_on
from support.towns import call_at, grid, line

ROAD = line(41)


def drop_out(swarm, unit, outage_s):
    """Its neighbours notice at once, which is the worst case."""
    links = [(unit, other) for other in swarm.network.nodes if other != unit]
    swarm.cut([*links, *(link[::-1] for link in links)], outage_s)
    for other in list(swarm.agents[unit].neighbours):
        for one, lost in [(unit, other), (other, unit)]:
            swarm.network.give(swarm.network.nodes[one], LinkDown(lost))


def posts(swarm):
    return {unit: agent.vehicle.status.trip.destination for unit, agent in swarm.agents.items()}


def settled_town(seed, **options):
    graph = grid(12, seed, times_s=(60, 90, 120))
    homes = random.Random(seed).sample(range(144), 10)
    return swarm_on(graph, homes, seed=seed, settle_s=3000, stations=range(0, 144, 2), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_silent_unit_keeps_its_post_and_returns_with_few_messages(seed):
    swarm = settled_town(seed)
    before, neighbours = posts(swarm), len(swarm.agents["U03"].neighbours)
    drop_out(swarm, "U03", 200)
    swarm.run_for(199)
    packets = swarm.network.packets
    swarm.run_for(100)
    assert posts(swarm) == before
    assert not any(agent.overlay.silent for agent in swarm.agents.values())
    assert swarm.network.packets - packets <= 15 * (neighbours + 1)


def test_its_neighbours_take_over_its_cell_once_their_patience_ends():
    swarm = swarm_on(ROAD, [5, 20, 35], rules=parked_rules())
    drop_out(swarm, "U01", 1000)
    swarm.run_for(295)
    assert set(swarm.agents["U00"].neighbours) == {"U01"}
    swarm.run_for(20)
    assert set(swarm.agents["U00"].neighbours) == {"U02"}


def test_a_call_in_a_silent_units_cell_gets_the_nearest_unit_beyond_it():
    swarm = swarm_on(ROAD, [5, 20, 30], rules=parked_rules())
    drop_out(swarm, "U01", 200)
    swarm.agents["U00"]._held_calls.add(call_at(ROAD, "c", 19, swarm.network.now_s))
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(1)
    assert orders(swarm) == {"U02": "c"}


@pytest.mark.parametrize("brokers", [1, 2])
def test_an_accepted_order_stands_through_a_tunnel_and_the_broker_sees_the_silence(brokers):
    swarm = swarm_on(ROAD, [10, 30], rules=parked_rules(), brokers=brokers)
    call_now(swarm, "c", 18)
    swarm.run_for(5)
    drop_out(swarm, "U00", 60)
    swarm.run_for(5)
    assert "U00" in swarm.intake.state.lost
    swarm.run_for(300)
    assert [order.unit for order in swarm.intake.state.calls["c"].responses] == ["U00"]


def test_an_order_that_was_not_accepted_does_not():
    swarm = swarm_on(ROAD, [10, 30], rules=parked_rules())
    call_now(swarm, "c", 18)
    vehicle = swarm.agents["U00"].vehicle
    vehicle.status = structs.replace(vehicle.status, awaits_answer=True)
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(1)
    drop_out(swarm, "U00", 60)
    swarm.run_for(8)
    assert orders(swarm)["U01"] == "c"


@pytest.mark.parametrize("has_broker", [True, False])
@pytest.mark.parametrize(("is_silent", "least_s", "most_s"), [(False, 0, 1), (True, 90, 155)])
def test_a_known_death_is_made_up_for_at_once(is_silent, least_s, most_s, has_broker):
    swarm = swarm_on(ROAD, [10, 30], rules=parked_rules())
    call_now(swarm, "c", 18)
    if not has_broker:
        swarm.crash(BROKER)
        swarm.run_for(1)
    swarm.crash("U00", is_silent=is_silent)
    swarm.run_for(least_s)
    assert orders(swarm) == {}
    swarm.run_for(most_s - least_s)
    assert orders(swarm) == {"U01": "c"}


@pytest.mark.parametrize("seed", range(12))
def test_a_rise_in_delay_sends_no_second_crew(seed):
    swarm = settled_town(seed, faults=Faults(delay_ms=50), brokers=1 + seed % 2)
    swarm.network._faults = Faults(delay_ms=600)
    call_now(swarm, "c", random.Random(-seed).randrange(144))
    swarm.run_for(120)
    points = swarm.record().tracks
    assert len({point.unit for point in points if point.state is State.RESPONDING}) == 1

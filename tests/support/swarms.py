"""Simulated swarms, and oracles that judge them from outside with NetworkX and SciPy."""

from collections import defaultdict

import networkx as nx
import numpy as np

from ambuswarm.core.rules import Dispatch, Positioning, Rules, Service
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.messages import BROKER

from .towns import as_networkx, call_at, fleet_at, region_of

SETTLE_S = 30


def parked_rules(service=None, **dispatch):
    """Idle units stay at home, and orders change whenever that saves time."""
    return Rules(
        service or Service(), Dispatch(**{"steady_s": 0} | dispatch), Positioning(enabled=False)
    )


def swarm_on(
    graph,
    homes,
    *,
    faults=None,
    seed=0,
    speed=1.0,
    hint=True,
    brokers=1,
    settle_s=SETTLE_S,
    types=(),
    shifts=(),
    rule=None,
    **region_options,
):
    region = region_of(graph, **region_options)
    swarm = VirtualSwarm(
        region,
        fleet_at(graph, homes, types, shifts=shifts),
        faults=faults,
        seed=seed,
        speed=speed,
        hint=hint,
        brokers=brokers,
        rule=rule,
    )
    swarm.run_for(settle_s)
    return swarm


def call_now(swarm, name, vertex, **options):
    swarm.submit(call_at(swarm._region.graph, name, vertex, swarm.network.now_s, **options))
    swarm.run_for(1)


def act(swarm, method, *arguments, broker=BROKER, wait_s=1, **options):
    """A dispatcher asks something of a broker, at the present time."""
    result = getattr(swarm.intakes[broker], method)(*arguments, swarm.network.now_s, **options)
    swarm.poke_broker(broker)
    swarm.run_for(wait_s)
    return result


def give_order(swarm, unit, call):
    swarm.agents[unit]._held_calls.win(call, passed_to=None)
    swarm.network.give(swarm.network.nodes[unit])


def orders(swarm):
    return {name: agent.order.id for name, agent in swarm.agents.items() if agent.order}


def travel_table_ms(graph):
    """From every vertex to every vertex."""
    return nx.floyd_warshall_numpy(as_networkx(graph), range(graph.vertex_count)).astype(np.int64)


def true_diagram(graph, table_ms, sites):
    """Each unit's cell and neighbours."""
    units = sorted(sites)
    if not units:
        return {}, {}
    owner = [units[index] for index in table_ms[[sites[unit] for unit in units]].argmin(axis=0)]
    cells = {unit: {v for v, name in enumerate(owner) if name == unit} for unit in units}
    pairs = {(owner[a], owner[b]) for a, b in zip(graph.tail, graph.head, strict=True)}
    pairs |= {(unit, owner[sites[unit]]) for unit in units}
    neighbours = {unit: set() for unit in units}
    for one, other in pairs:
        if one != other:
            neighbours[one].add(other)
            neighbours[other].add(one)
    return cells, neighbours


def overlay_faults(swarm, graph, table_ms):
    """How the agents' cells and neighbours differ from the global diagrams'."""
    faults, expected, by_diagram = [], defaultdict(set), defaultdict(dict)
    for unit, agent in swarm.agents.items():
        site, kind = agent.overlay.site, agent.context.unit_type
        if site.vertex is not None:
            by_diagram["links", None][unit] = site.vertex
        if site.post is not None and kind.repositions:
            by_diagram["cover", kind.name][unit] = site.post
    for (diagram, _), sites in by_diagram.items():
        cells, neighbours = true_diagram(graph, table_ms, sites)
        for unit in sites:
            expected[unit] |= neighbours[unit]
            cell = getattr(swarm.agents[unit].overlay, diagram).cell
            if set(cell.vertices.tolist()) != cells[unit]:
                faults.append(f"overlay: {unit} has the wrong {diagram} cell")
    for unit, agent in swarm.agents.items():
        if set(agent.neighbours) != expected[unit]:
            faults.append(f"overlay: {unit} has {sorted(agent.neighbours)}, not {expected[unit]}")
    return faults

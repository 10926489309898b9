"""Simulated swarms, and oracles that judge them from outside with NetworkX and SciPy."""

import random
from collections import defaultdict

import networkx as nx
import numpy as np

from ambuswarm.core.rules import Dispatch, Positioning, Rules, Service
from ambuswarm.core.vehicle import WITH_PATIENT, State
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm

from .towns import as_networkx, call_at, fleet_at, grid, region_of

SETTLE_S = 30


def parked_rules(service=None, **dispatch):
    """Idle units stay at home."""
    return Rules(service or Service(), Dispatch(**dispatch), Positioning(enabled=False))


def swarm_on(
    graph, homes, *, faults=None, seed=0, speed=1.0, hint=True, brokers=1, **region_options
):
    region = region_of(graph, **region_options)
    swarm = VirtualSwarm(
        region,
        fleet_at(graph, homes),
        faults=faults,
        seed=seed,
        speed=speed,
        hint=hint,
        brokers=brokers,
    )
    swarm.run_for(SETTLE_S)
    return swarm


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
    faults, expected = [], defaultdict(set)
    for diagram, position in [("links", "vertex"), ("cover", "post")]:
        sites = {
            unit: getattr(agent.overlay.site, position) for unit, agent in swarm.agents.items()
        }
        sites = {unit: vertex for unit, vertex in sites.items() if vertex is not None}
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


def record_faults(swarm, calls):
    """Every call is served and recorded once, and no unit has two patients."""
    record, faults = swarm.record(), []
    if sorted(entry.call.id for entry in record.calls) != sorted(call.id for call in calls):
        faults.append("record: the calls are not each there once")
    faults += [f"lost: {entry.call.id}" for entry in record.calls if entry.cleared_s is None]
    reports = [(e.unit, e.series, e.number) for e in swarm.journal if hasattr(e, "report")]
    if len(set(reports)) != len(reports):
        faults.append("record: a report is there twice")
    latest = {}
    for point in [
        e.report.point for e in swarm.journal if hasattr(getattr(e, "report", 0), "point")
    ]:
        before = latest.get(point.unit)
        latest[point.unit] = point
        if before and before.state in WITH_PATIENT and point.call not in (None, before.call):
            faults.append(f"two patients: {point.unit} left {before.call} for {point.call}")
    return faults


class DoubleWatch:
    """Notes any call that two units drive to for long while the network is whole."""

    LIMIT_S = 90

    def __init__(self, swarm):
        self.faults = []
        self._swarm = swarm
        self._since_s = {}
        self._look()

    def _look(self):
        swarm, going = self._swarm, defaultdict(list)
        for unit, agent in swarm.agents.items():
            if agent.vehicle.status.state is State.RESPONDING:
                going[agent.vehicle.status.call.id].append(unit)
        doubles = [call for call, units in going.items() if len(units) > 1]
        now_s = swarm.network.now_s
        is_whole = not any(node.side for node in swarm.network.nodes.values())
        self._since_s = {call: self._since_s.get(call, now_s) for call in doubles if is_whole}
        for call, since_s in self._since_s.items():
            if now_s - since_s == self.LIMIT_S:
                self.faults.append(f"double: {going[call]} both go to {call} at {now_s}")
        swarm.network.at(now_s + 10, self._look)


def fault_run(seed, brokers=1):
    """An hour of calls in a random town under every kind of fault. Returns the swarm and flaws."""
    draw = random.Random(seed)
    graph = grid(draw.randint(5, 8), seed, times_s=(60, 120, 180))
    vertices = range(graph.vertex_count)
    faults = Faults(
        loss=draw.choice([0, 0.05, 0.2]),
        delay_ms=draw.choice([0, 20, 200]),
        duplicates=draw.choice([0, 0.1]),
        crashes_per_day=draw.choice([24, 150]),
        broker_crashes_per_day=draw.choice([0, 60]),
        partitions_per_day=draw.choice([24, 100]),
        clock_skew_s=draw.choice([0, 20]),
    )
    swarm = swarm_on(
        graph,
        draw.choices(vertices, k=draw.randint(2, 8)),
        faults=faults,
        seed=seed,
        hint=draw.random() < 0.7,
        brokers=brokers,
        rules=Rules(Service(on_scene_s=300, handover_s=200)),
    )
    swarm.faults_end_s = 3600
    watch = DoubleWatch(swarm)
    calls = [
        call_at(
            graph,
            f"c{index}",
            draw.choice(vertices),
            received_s=time_s,
            priority=draw.randint(1, 3),
            on_scene_s=draw.uniform(100, 500),
            handover_s=draw.choice([None, 200.0]),
        )
        for index, time_s in enumerate(sorted(draw.uniform(60, 3000) for _ in range(10)))
    ]
    swarm.serve(calls)
    swarm.network.run_until(max(swarm.network.now_s, 3600) + 3000)
    flaws = record_faults(swarm, calls) + overlay_faults(swarm, graph, travel_table_ms(graph))
    flaws += [f"stuck: {unit}" for unit, agent in swarm.agents.items() if agent.calls]
    return swarm, flaws + watch.faults

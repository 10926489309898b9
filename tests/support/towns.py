"""Small made-up towns."""

import networkx as nx
import numpy as np

from ambuswarm.core.calls import Call, SimulatedOutcome
from ambuswarm.core.graph import RoadGraph
from ambuswarm.core.region import DemandPoints, FleetConfig, Place, Region, UnitSpec
from ambuswarm.core.rules import Rules


def graph_of(positions, edges):
    """From (x, y) in steps of 0.002 degrees and directed (tail, head, seconds)."""
    x, y = np.array(positions, dtype=float).T
    tail, head, travel_s = (np.array(column) for column in zip(*edges, strict=True))
    return RoadGraph.from_edges(
        lat=y * 0.002,
        lon=x * 0.002,
        tail=tail,
        head=head,
        travel_ms=np.rint(travel_s * 1000),
        length_m=travel_s * 10,
    )


def both_ways(edges):
    return [*edges, *((head, tail, travel_s) for tail, head, travel_s in edges)]


def line(vertices, step_s=60):
    edges = [(vertex, vertex + 1, step_s) for vertex in range(vertices - 1)]
    return graph_of([(vertex, 0) for vertex in range(vertices)], both_ways(edges))


def grid(side, seed=0, one_way_share=0.3, times_s=(20, 40, 60)):
    """Strongly connected, with one-way streets, and few distinct times so that ties are common."""
    random = np.random.default_rng(seed)
    streets = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side), ordering="sorted")
    while True:
        edges = []
        for ends in streets.edges:
            tail, head = random.permutation(ends).tolist()
            edge = (tail, head, int(random.choice(times_s)))
            on_rim = any(streets.degree[end] < 4 for end in ends)
            one_way = not on_rim and random.random() < one_way_share
            edges += [edge] if one_way else both_ways([edge])
        if nx.is_strongly_connected(nx.DiGraph([edge[:2] for edge in edges])):
            return graph_of([divmod(vertex, side) for vertex in range(side * side)], edges)


def as_networkx(graph):
    oracle = nx.DiGraph()
    oracle.add_weighted_edges_from(
        zip(graph.tail.tolist(), graph.head.tolist(), graph.travel_ms.tolist(), strict=True)
    )
    return oracle


def place(graph, vertex, name=None):
    return Place(name or f"place {vertex}", *graph.position(vertex), int(vertex))


def region_of(graph, *, hospitals=(0,), stations=(), demand=None, rules=None, **options):
    """`demand` maps vertices to weights; without it, every vertex has the same."""
    demand = demand or dict.fromkeys(range(graph.vertex_count), 1)
    total = sum(demand.values())
    config = FleetConfig(
        name="Test town",
        hospitals=tuple(place(graph, vertex, f"hospital {vertex}") for vertex in hospitals),
        stations=tuple(place(graph, vertex) for vertex in stations),
        demand=DemandPoints(tuple(demand), (tuple(w / total for w in demand.values()),), (4.0,)),
        rules=rules or Rules(),
        **options,
    )
    return Region(graph, config)


def fleet_at(graph, vertices, types=(), **options):
    types = types or [""] * len(vertices)
    return tuple(
        UnitSpec(f"U{index:02}", place(graph, vertex), type=kind, **options)
        for index, (vertex, kind) in enumerate(zip(vertices, types, strict=True))
    )


def call_at(
    graph,
    name,
    vertex,
    received_s=0.0,
    priority=1,
    on_scene_s=900.0,
    handover_s=None,
    needs=(),
    **care,
):
    care, place = SimulatedOutcome(on_scene_s, handover_s, **care), graph.position(vertex)
    return Call(name, float(received_s), *place, int(vertex), priority, care, needs=tuple(needs))

"""A made-up city of any size, alike in every part, with its fleet and calls in proportion."""

from __future__ import annotations

import numpy as np
from msgspec import structs

from ...core.calls import Call, SimulatedOutcome
from ...core.graph import METRES_PER_DEGREE, RoadGraph
from ...core.region import POINTS_PER_UNIT, DemandPoints, FleetConfig, Place, Region, UnitSpec
from ...core.rules import Rules, Service, UnitType
from ...scenario.city import LEAD_IN_S, City

VERTICES_PER_UNIT = 600
CALLS_PER_UNIT_DAY = 11.0  # keeps a unit busy for about a quarter of the time
BUSY_LOAD = 3.1  # times as many calls keep it busy for about nine tenths
RARE_SHARE = 0.1
_COMMON, _RARE = "common", "rare"
_UNITS_PER_HOSPITAL = 4
_BLOCK_M = 120.0
_BLOCKS_PER_AVENUE = 8
_AVENUE_KMH, _STREET_KMH = 50.0, 28.0


class GridCalls:
    """Poisson calls, spread evenly over the vertices."""

    def __init__(self, graph: RoadGraph, calls_per_day: float, rare_share: float = 0.0) -> None:
        self.calls_per_day = calls_per_day
        self._graph = graph
        self._rare_share = rare_share

    def draw(self, *, count: int, seed: int, load: float = 1.0) -> list[Call]:
        random, service = np.random.default_rng([seed, 1]), Service()
        gaps_s = random.exponential(86_400 / (self.calls_per_day * load), count)
        vertices = random.integers(self._graph.vertex_count, size=count).tolist()
        transported = random.random(count) < service.transport_share
        is_rare = random.random(count) < self._rare_share
        return [
            Call(
                f"c{index + 1}",
                time_s,
                *self._graph.position(vertices[index]),
                vertices[index],
                1,
                SimulatedOutcome(
                    service.on_scene_s, service.handover_s if transported[index] else None
                ),
                needs=(_RARE if is_rare[index] else _COMMON,) if self._rare_share else (),
            )
            for index, time_s in enumerate((LEAD_IN_S + gaps_s.cumsum()).tolist())
        ]

    def draw_care(self, call_id: str, priority: int = 1) -> SimulatedOutcome:
        return SimulatedOutcome(Service().on_scene_s, None)


def grid_city(units: int, seed: int, load: float = 1.0, rare_share: float = 0.0) -> City:
    """`rare_share` of the units, drawn at random, are of a type that as many of the calls need."""
    random = np.random.default_rng([seed, 0])
    side = round((units * VERTICES_PER_UNIT) ** 0.5)
    graph = _streets(side, random)

    def spread(count: int, kind: str) -> tuple[Place, ...]:
        """Roughly evenly, in rows."""
        rows = max(round(count**0.5), 1)
        along = (np.arange(count) + random.uniform(0.4, 0.6, count)) * rows / count
        row = (along.astype(int) + random.uniform(0.4, 0.6, count)) / rows
        vertices = (row * side).astype(int) * side + (along % 1 * side).astype(int)
        return tuple(
            Place(f"{kind}{index + 1:04}", *graph.position(vertex), vertex)
            for index, vertex in enumerate(vertices.tolist())
        )

    stations = spread(units, "U")
    points = np.sort(random.choice(graph.vertex_count, units * POINTS_PER_UNIT, replace=False))
    calls_per_day = units * CALLS_PER_UNIT_DAY * load
    demand = DemandPoints(
        tuple(points.tolist()), ((1 / len(points),) * len(points),), (calls_per_day / 24,)
    )
    hospitals = spread(max(units // _UNITS_PER_HOSPITAL, 1), "H")
    config = FleetConfig(f"Grid of {units}", hospitals, stations, demand)
    types = [""] * units
    if rare_share and units > 1:
        rare = max(round(rare_share * units), 1)
        counts = {_COMMON: units - rare, _RARE: rare}
        types = random.permutation(np.repeat(list(counts), list(counts.values()))).tolist()
        config, rare_share = _with_types(config, counts), rare / units
    else:
        rare_share = 0.0
    fleet = tuple(UnitSpec(s.name, s, type=kind) for s, kind in zip(stations, types, strict=True))
    return City(Region(graph, config), fleet, (), GridCalls(graph, calls_per_day, rare_share))


def _with_types(config: FleetConfig, counts: dict[str, int]) -> FleetConfig:
    per_unit = config.demand.calls_per_hour[0] / sum(counts.values())
    return structs.replace(
        config,
        rules=Rules(unit_types=tuple(UnitType(name, count=n) for name, n in counts.items())),
        demand_by_type={
            name: structs.replace(config.demand, calls_per_hour=(per_unit * count,))
            for name, count in counts.items()
        },
    )


def _streets(side: int, random: np.random.Generator) -> RoadGraph:
    """Two-way avenues, and between them streets of which half are one-way."""
    line = np.arange(side)
    is_avenue = (line % _BLOCKS_PER_AVENUE == 0) | (line == side - 1)
    speed_kmh = np.where(is_avenue, _AVENUE_KMH, _STREET_KMH)
    row, column = np.divmod(np.arange(side * side), side)
    north_m, east_m = (np.stack([row, column]) + random.uniform(-0.3, 0.3, (2, side**2))) * _BLOCK_M
    parts = []
    for street, along, step in [(row, column, 1), (column, row, side)]:
        for way, barred in [(1, 1), (-1, 3)]:
            start = np.flatnonzero(
                (along < side - 1) & (is_avenue[street] | (street % 4 != barred))
            )
            parts.append((*(start, start + step)[::way], speed_kmh[street[start]]))
    tail, head, edge_kmh = (np.concatenate(part) for part in zip(*parts, strict=True))
    length_m = np.hypot(north_m[tail] - north_m[head], east_m[tail] - east_m[head])
    return RoadGraph.from_edges(
        lat=north_m / METRES_PER_DEGREE,
        lon=east_m / METRES_PER_DEGREE,
        tail=tail,
        head=head,
        travel_ms=np.rint(length_m / edge_kmh * 3600),
        length_m=length_m,
    )

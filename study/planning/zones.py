"""What planning needs from a region: zones of demand, candidate sites and travel times."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ...core.graph import Floats, RoadGraph
from ...core.region import Place, Region
from ...core.wording import quoted

_COMPASS = "north north-east east south-east south south-west west north-west"
_SEARCH_CELLS = 4_000_000  # sources times vertices held at once


def travel_s(
    graph: RoadGraph, sources: ArrayLike, targets: ArrayLike, *, backwards: bool = False
) -> Floats:
    """Travel times, sources by targets. With `backwards`, the drive is from target to source."""
    size = graph.vertex_count
    roads = csr_array((graph.travel_ms / 1.0, graph.head, graph.first_edge), shape=(size, size))
    if backwards:
        roads = roads.T.tocsr()
    starts, ends = np.asarray(sources, dtype=np.int32), np.asarray(targets, dtype=np.int32)
    times_ms = np.empty((len(starts), len(ends)))
    step = max(1, _SEARCH_CELLS // size)
    for first in range(0, len(starts), step):
        batch = slice(first, first + step)
        times_ms[batch] = dijkstra(roads, indices=starts[batch])[:, ends]
    return times_ms / 1000


def weekly_calls(region: Region) -> Floats:
    """Periods by demand points: the calls expected in a week."""
    hours = np.bincount(region.timetable.period_by_hour, minlength=len(region.timetable.periods))
    per_period = hours * np.array(region.config.demand.calls_per_hour)
    return np.asarray(region.demand_shares * per_period[:, None])


class Zones(NamedTuple):
    centres: list[int]  # a vertex for each zone
    zone_of: NDArray[np.intp]  # for each vertex that was given


def cut_into_zones(graph: RoadGraph, vertices: ArrayLike, calls: Floats, count: int) -> Zones:
    """Distinct vertices in up to `count` compact zones, which are smaller where calls are many."""
    points = np.asarray(vertices)
    if len(points) <= count:
        return Zones(points.tolist(), np.arange(len(points)))
    points_m = graph.project_m(graph.lat[points], graph.lon[points])
    weights = calls + (calls.mean() or 1) * 1e-6  # a zone with no calls still has a centre

    def offsets_m(members: NDArray[np.intp]) -> Floats:
        centre_m = np.average(points_m[members], axis=0, weights=weights[members])
        return np.asarray(points_m[members] - centre_m)

    def entry(members: NDArray[np.intp]) -> tuple[float, int, NDArray[np.intp]]:
        spread = weights[members] @ np.hypot(*offsets_m(members).T)
        return -float(spread), int(members[0]), members

    # The zone whose calls lie farthest from its centre is cut across its longer side.
    queue = [entry(np.arange(len(points)))]
    zones: list[NDArray[np.intp]] = []
    while queue and len(queue) + len(zones) < count:
        members = heapq.heappop(queue)[2]
        offsets = offsets_m(members)
        beyond = offsets[:, (weights[members] @ offsets**2).argmax()] > 0
        if beyond.all() or not beyond.any():
            zones.append(members)
        else:
            heapq.heappush(queue, entry(members[beyond]))
            heapq.heappush(queue, entry(members[~beyond]))
    zones += [members for *_, members in queue]
    zone_of = np.empty(len(points), dtype=np.intp)
    for index, members in enumerate(zones):
        zone_of[members] = index
    centres = [int(points[zone[np.hypot(*offsets_m(zone).T).argmin()]]) for zone in zones]
    return Zones(centres, zone_of)


def demand_zones(region: Region, count: int) -> tuple[list[int], Floats]:
    """The centres of up to `count` zones of the region's demand, and each one's calls in a week."""
    calls = weekly_calls(region).sum(axis=0)
    centres, zone_of = cut_into_zones(region.graph, region.demand_vertices, calls, count)
    return centres, np.bincount(zone_of, calls).astype(np.float64)


def periods_by_speed(region: Region) -> list[list[int]]:
    """The periods, grouped where their speeds are the same."""
    groups: dict[RoadGraph, list[int]] = {}
    for period in range(len(region.timetable.periods)):
        groups.setdefault(region.streets(period), []).append(period)
    return list(groups.values())


def candidate_vertices(region: Region, count: int) -> list[int]:
    """Up to `count` places for a new station, spread over the demand, where a unit may wait."""
    centres = demand_zones(region, count)[0]
    if not region.config.posts:
        return centres
    graph, posts = region.graph, np.array(region.config.posts)
    tree = KDTree(graph.project_m(graph.lat[posts], graph.lon[posts]))
    nearest = tree.query(graph.project_m(graph.lat[centres], graph.lon[centres]))[1]
    return list(dict.fromkeys(posts[nearest].tolist()))


def new_sites(
    graph: RoadGraph, vertices: Sequence[int], taken: Sequence[Place] = ()
) -> list[Place]:
    """Places numbered from north to south, under names that `taken` does not use."""
    used = {place.name.casefold() for place in taken}
    numbers = range(1, len(vertices) + len(used) + 1)
    names = (f"Site {number}" for number in numbers if f"site {number}" not in used)
    ordered = sorted(vertices, key=lambda vertex: (-graph.lat[vertex], vertex))
    named = dict(zip(ordered, names, strict=False))
    return [Place(named[vertex], *graph.position(vertex), vertex) for vertex in vertices]


def whereabouts(graph: RoadGraph, vertex: int, landmarks: Sequence[Place]) -> str:
    """Such as "1.2 km east of 'Central'", from the nearest landmark. Empty if there is none."""
    if not landmarks:
        return ""
    origins_m = graph.project_m([at.lat for at in landmarks], [at.lon for at in landmarks])
    offsets_m = graph.project_m(*graph.position(vertex)) - origins_m
    nearest = int(np.hypot(*offsets_m.T).argmin())
    east_m, north_m = offsets_m[nearest]
    name, distance_m = quoted(landmarks[nearest].name), np.hypot(east_m, north_m)
    if distance_m < 100:
        return f"by {name}"
    direction = _COMPASS.split()[round(np.arctan2(east_m, north_m) / (np.pi / 4)) % 8]
    return f"{distance_m / 1000:.1f} km {direction} of {name}"

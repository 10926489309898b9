"""The turns along a route, with the names of their streets. No I/O."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from math import atan2, degrees

from msgspec import Struct

from ...core.graph import RoadGraph

_STRAIGHT_DEG = 30.0
_TURN_DEG = 60.0  # between the two, the driver only bears left or right
_BACK_DEG = 165.0


class RouteTurn(Struct, frozen=True):
    way: str  # straight, bear_left, bear_right, left, right or back
    street: str  # that it leads into; empty if the map has no name for it
    in_m: int
    lat: float
    lon: float


def turns_along(
    graph: RoadGraph, path: list[int], street_of: Callable[[int], str], behind_m: float = 0.0
) -> list[RouteTurn]:
    """Each junction at which the driver must choose, or the street gets another name.

    The vehicle is `behind_m` along the path.
    """
    turns, along_m = [], -behind_m
    for index, (before, after) in enumerate(pairwise(graph.edges_along(path).tolist())):
        tail, junction, head = path[index : index + 3]
        along_m += graph.length_m.item(before)
        exits = graph.head[graph.first_edge[junction] : graph.first_edge[junction + 1]].tolist()
        has_choice = head == tail or len(set(exits) - {tail}) > 1
        way = _way(graph, tail, junction, head) if has_choice else "straight"
        street = street_of(after)
        if way != "straight" or street not in ("", street_of(before)):
            turns.append(RouteTurn(way, street, max(round(along_m), 0), *graph.position(junction)))
    return turns


def _way(graph: RoadGraph, tail: int, junction: int, head: int) -> str:
    points = [graph.polyline([tail, junction])[-2], *graph.polyline([junction, head])[:2]]
    start_m, middle_m, end_m = graph.project_m(*zip(*points, strict=True))
    right_deg = (degrees(atan2(*end_m - middle_m) - atan2(*middle_m - start_m)) + 180) % 360 - 180
    side = "right" if right_deg > 0 else "left"
    if abs(right_deg) < _STRAIGHT_DEG:
        return "straight"
    if abs(right_deg) < _TURN_DEG:
        return f"bear_{side}"
    return side if abs(right_deg) < _BACK_DEG else "back"

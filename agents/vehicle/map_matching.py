"""Which streets a satellite fix may be on."""

from __future__ import annotations

from math import cos, hypot, radians, sin
from typing import NamedTuple

import numpy as np

from ...core.graph import Floats, RoadGraph
from .fixes import Fix

_TIE_M = 15.0  # a fix cannot tell apart streets that are this close
_SLACK_M = 500.0  # how far the vehicle goes before the nearby streets are gathered again


class Spot(NamedTuple):
    edge: int
    part: float  # of the edge that is behind


class StreetMatcher:
    """Keeps the straight pieces of the streets near the vehicle, and no others."""

    def __init__(self, graph: RoadGraph, reach_m: float) -> None:
        self._graph = graph
        self._reach_m = reach_m
        self._centre_m: Floats | None = None

    def spots(self, fix: Fix) -> list[Spot]:
        """The likely places, nearest first. There are none beyond reach of any street."""
        point_m = self._graph.project_m(fix.lat, fix.lon)
        if self._centre_m is None or hypot(*(point_m - self._centre_m)) > _SLACK_M:
            self._gather(point_m)
        offsets_m = point_m - self._starts_m
        along_m = (offsets_m * self._directions).sum(axis=1).clip(0, self._lengths_m)
        away_m = np.hypot(*(offsets_m - along_m[:, None] * self._directions).T)
        nearest_m = away_m.min(initial=np.inf)
        if nearest_m > self._reach_m:
            return []
        likely = np.flatnonzero(away_m <= nearest_m + _TIE_M)
        if fix.is_moving and fix.course_deg is not None:
            course = radians(fix.course_deg)
            onward = likely[self._directions[likely] @ (sin(course), cos(course)) > 0.5]
            likely = onward if len(onward) else likely
        spots: dict[int, Spot] = {}
        for piece in likely[away_m[likely].argsort()]:
            edge = int(self._edges[piece])
            part = (self._behind_m[piece] + along_m[piece]) / self._edge_lengths_m[piece]
            spots.setdefault(edge, Spot(edge, min(float(part), 1.0)))
        return list(spots.values())

    def _gather(self, centre_m: Floats) -> None:
        graph = self._graph
        distances_m = np.hypot(*(graph.project_m(graph.lat, graph.lon) - centre_m).T)
        ends_m = np.minimum(distances_m[graph.tail], distances_m[graph.head])
        edges = np.flatnonzero(ends_m - graph.length_m / 2 <= self._reach_m + _SLACK_M)
        counts = graph.first_bend[edges + 1] - graph.first_bend[edges] + 1
        firsts = counts.cumsum() - counts
        lasts = firsts + counts - 1
        bends = np.arange(counts.sum()) + np.repeat(graph.first_bend[edges] - firsts, counts)

        ends = np.empty((len(bends), 2))
        ends[lasts, 0], ends[lasts, 1] = graph.lat[graph.head[edges]], graph.lon[graph.head[edges]]
        is_bend = np.ones(len(bends), dtype=bool)
        is_bend[lasts] = False
        ends[is_bend] = graph.bends[bends[is_bend]]
        starts = np.roll(ends, 1, axis=0)
        tails = graph.tail[edges]
        starts[firsts, 0], starts[firsts, 1] = graph.lat[tails], graph.lon[tails]

        self._centre_m = centre_m
        self._edges = np.repeat(edges, counts)
        self._starts_m = graph.project_m(*starts.T)
        spans_m = graph.project_m(*ends.T) - self._starts_m
        self._lengths_m = np.maximum(np.hypot(*spans_m.T), 0.01)
        self._directions = spans_m / self._lengths_m[:, None]
        through_m = self._lengths_m.cumsum()
        before_m = through_m - self._lengths_m
        self._behind_m = before_m - np.repeat(before_m[firsts], counts)
        self._edge_lengths_m = np.repeat(through_m[lasts] - before_m[firsts], counts)

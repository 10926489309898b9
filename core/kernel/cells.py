"""One site's cell of a graph-Voronoi diagram, from the balls around the sites that it knows.

The balls grow until every vertex just outside the cell has an owner. The cell is then exact on the
whole map. One search backwards from that fringe rules out most other sites as neighbours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from . import balls
from .balls import Ball, Edges, Searcher
from .constants import INWARD, OUTWARD, UNREACHED_MS


class CellShape:
    """The vertices that the site of rank `rank` reaches first. The lower rank wins a tie.

    The fringe is the vertices that an edge joins to the cell, either way, or the site itself if
    its cell is empty. Balls grow from `reach_ms` until they hold the fringe, and the cell is then
    exact on the whole map. They stop short of that once its own holds `most_vertices`.
    """

    def __init__(
        self, searcher: Searcher, sites: list[int], rank: int, reach_ms: int, most_vertices: int
    ) -> None:
        self.searcher = searcher
        self.site = sites[rank]
        self.rank = rank
        self._bits = len(sites).bit_length()
        self._mask = (1 << len(sites).bit_length()) - 1
        self.is_closed = False
        self.radius_ms = 0  # no time in the cell or its fringe is longer
        self.vertices: Any = None
        self.size = self.ball_size = 0  # the vertices in it, and those as near as its farthest
        # A vertex's claim is its time, with its owner's rank in `_bits` more bits.
        self._claims: dict[int, int] = {}  # of the fringe, while it is being found
        self._fringe: Any = None  # pairs of a vertex and its claim
        self._fringe_ms = 0  # its longest time
        self._catchment: Ball | None = None
        self.borders: Any = None  # by rank, a sum over the edges between the cells, either way
        self._grow(sites, balls.rounded(reach_ms), most_vertices)
        self._pack_fringe()
        radius_ms = balls.rounded(self.radius_ms)
        self.ball_size = self.searcher.ball(OUTWARD, self.site, radius_ms).end(radius_ms) >> 1

    def _grow(self, sites: list[int], reach_ms: int, most_vertices: int) -> None:
        self.searcher.labels.renew(UNREACHED_MS << self._bits)
        done_ms = -1
        while True:
            for rank in range(len(sites)):
                self._claim(sites[rank], rank, done_ms, reach_ms)
            is_whole = reach_ms == UNREACHED_MS - 1
            self._gather(reach_ms)
            is_last = self.ball_size >= most_vertices or is_whole
            self.is_closed = self._find_fringe(reach_ms, is_last) or is_whole
            if self.is_closed or is_last:
                break
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms)

    def _claim(self, site: int, rank: int, done_ms: int, reach_ms: int) -> None:
        ball = self.searcher.ball(OUTWARD, site, reach_ms)
        pairs, label_of = ball.pairs, self.searcher.labels.of
        top, unit = self.searcher.labels.top - rank, self._mask + 1
        for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
            vertex = pairs[index]
            label_of[vertex] = max(label_of[vertex], top - pairs[index + 1] * unit)

    def _gather(self, reach_ms: int) -> None:
        ball = self.searcher.ball(OUTWARD, self.site, reach_ms)
        pairs, label_of, end = ball.pairs, self.searcher.labels.of, ball.end(reach_ms)
        top, unit, size = self.searcher.labels.top - self.rank, self._mask + 1, 0
        found = np.empty(end >> 1, dtype="i")
        vertices = found.data
        for index in range(0, end, 2):
            vertices[size] = pairs[index]
            size += label_of[pairs[index]] == top - pairs[index + 1] * unit
        self.vertices, self.size, self.ball_size = found[:size].copy().data, size, end >> 1

    def _find_fringe(self, reach_ms: int, is_last: bool) -> bool:
        """Whether every vertex of it has an owner."""
        searcher, labels = self.searcher, self.searcher.labels
        self._claims, self.borders = {}, np.zeros(self._mask + 1, dtype="q").data
        if not self.size:
            self._claims[self.site] = labels.top - labels.of[self.site]
            return True
        is_closed, longest = True, 0
        for index in range(self.size - 1, -1, -1):  # a gap is likeliest far out
            vertex = self.vertices[index]
            longest = max(longest, labels.top - labels.of[vertex])
            is_closed &= self._look_along(searcher.outward, vertex, reach_ms)
            is_closed &= self._look_along(searcher.inward, vertex, reach_ms)
            if not (is_closed or is_last):
                break
        self.radius_ms = longest >> self._bits
        return is_closed

    def _look_along(self, edges: Edges, vertex: int, reach_ms: int) -> bool:
        labels, is_closed = self.searcher.labels, True
        for edge in range(edges.first[vertex], edges.first[vertex + 1]):
            other = edges.other[edge]
            claim = labels.top - labels.of[other]
            if labels.of[other] <= labels.floor:
                self._claims[other], is_closed = reach_ms << self._bits | self.rank, False
            elif claim & self._mask != self.rank:
                self._claims[other] = claim
                self.borders[claim & self._mask] += (vertex + 7919) * (other + 7919) & 0xFFFFFFF
        return is_closed

    def _pack_fringe(self) -> None:
        fringe, index = np.empty(2 * len(self._claims), dtype="q").data, 0
        for vertex, claim in self._claims.items():
            fringe[index], fringe[index + 1] = vertex, claim
            self._fringe_ms = max(self._fringe_ms, claim >> self._bits)
            index += 2
        self._fringe, self._claims = fringe, {}
        self.radius_ms = max(self.radius_ms, self._fringe_ms)

    def neighbours(self) -> set[int]:
        """The ranks that own the fringe."""
        ranks = set()
        for index in range(1, len(self._fringe), 2):
            ranks.add(self._fringe[index] & self._mask)
        ranks.discard(self.rank)
        return ranks

    def would_border(self, vertex: int, rank: int) -> bool:
        """Whether one more site, which comes just before `rank`, would be a neighbour.

        A route into the cell crosses the fringe, so no other vertex needs looking at.
        """
        for index in range(self.size):
            if self.vertices[index] == vertex:
                return True
        searcher, labels = self.searcher, self.searcher.labels
        ball = searcher.cache.get(searcher.key(OUTWARD, vertex))
        if (ball is None or ball.reach_ms < self._fringe_ms) and not self._is_near(vertex):
            return False
        labels.renew(UNREACHED_MS + 1)
        for index in range(0, len(self._fringe), 2):
            claim = self._fringe[index + 1]
            wins_tie = rank <= claim & self._mask
            labels.of[self._fringe[index]] = labels.floor + (claim >> self._bits) + wins_tie
        ball = searcher.ball(OUTWARD, vertex, balls.rounded(self._fringe_ms))
        pairs, label_of, floor = ball.pairs, labels.of, labels.floor
        for index in range(0, ball.end(balls.rounded(self._fringe_ms)), 2):
            if label_of[pairs[index]] > floor + pairs[index + 1]:
                return True
        return False

    def _is_near(self, vertex: int) -> bool:
        """One search backwards from the fringe rules out most sites, and saves one from each."""
        if self._catchment is None:
            self.searcher.begin()
            for index in range(0, len(self._fringe), 2):
                head_start_ms = self._fringe[index + 1] >> self._bits
                self.searcher.push(self._fringe[index], self._fringe_ms - head_start_ms)
            self._catchment = self.searcher.run(INWARD, balls.rounded(self._fringe_ms))
        for index in range(0, len(self._catchment.pairs), 2):
            if self._catchment.pairs[index] == vertex:
                return True
        return False

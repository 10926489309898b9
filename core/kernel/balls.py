"""Bounded searches from one vertex, and the times and routes that are read from them.

A *ball* is all that lies within some driving time of a vertex. It is found by Dijkstra's method
with Dial's buckets, and grows until it holds the answer. A search may return only the *targets*
that it reached, which are the demand points and posts.

Scratch arrays are stamped and never cleared, so a search costs the same on any size of map. Balls
are kept in one bounded cache. No answer depends on what is cached, so the agents of a simulation
share the cache and the scratch arrays.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from .constants import INWARD, OUTWARD, TO_TARGETS, UNREACHED_MS

# The queue has a bucket for each 1,024 ms, and a search stops only between buckets.
_BUCKET_BITS = 10
_FIRST_REACH_MS = 60_000
_BALL_OVERHEAD_BYTES = 900


def zeros(count: int, kind: str) -> Any:
    """The system supplies a page only when it is first touched."""
    return np.zeros(count, dtype=kind).data


def rounded(reach_ms: int) -> int:
    return min(max(reach_ms, 0), UNREACHED_MS - 1) | ((1 << _BUCKET_BITS) - 1)


def widened(reach_ms: int) -> int:
    return rounded(reach_ms + (reach_ms >> 2) + 1)


class Ball:
    """All that lies within `reach_ms` of a vertex, as pairs of a vertex or target and its time.

    Pairs are in order of bucket, so a smaller ball is the start of a larger one.
    """

    def __init__(self, pairs: Any, reach_ms: int) -> None:
        self.pairs: Any = pairs
        self.reach_ms = reach_ms
        self.size_bytes: int = 4 * len(self.pairs) + _BALL_OVERHEAD_BYTES
        self.is_wanted = False  # since the cache last thought of dropping it

    def end(self, reach_ms: int) -> int:
        """The index in `pairs` at which a rounded reach ends."""
        low, high = 0, len(self.pairs) >> 1
        while low < high:
            middle = (low + high) >> 1
            if self.pairs[2 * middle + 1] <= reach_ms:
                low = middle + 1
            else:
                high = middle
        return 2 * low


class BallCache:
    """Balls within a budget. The oldest goes first, with a second chance if it was used."""

    def __init__(self, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self.size_bytes = 0
        self.searched = 0  # vertices settled for want of a ball: work that no clock blurs
        self.searchers = 0  # each takes a number, which is part of its keys
        self._balls: dict[int, Ball] = {}
        self._order: deque[int] = deque()

    def get(self, key: int) -> Ball | None:
        ball = self._balls.get(key)
        if ball is not None:
            ball.is_wanted = True
        return ball

    def put(self, key: int, ball: Ball) -> None:
        old = self._balls.get(key)
        if old is None:
            self._order.append(key)
        else:
            self.size_bytes -= old.size_bytes
        self._balls[key] = ball
        self.size_bytes += ball.size_bytes
        while self.size_bytes > self.budget_bytes:
            key = self._order.popleft()
            old = self._balls[key]
            if old.is_wanted:
                old.is_wanted = False
                self._order.append(key)
            else:
                del self._balls[key]
                self.size_bytes -= old.size_bytes


class Labels:
    """A number for each vertex that needs no clearing.

    A value is stored as `top` less the value, and each use raises `top` above all that is there.
    So a lower value has a higher label, and any label up to `floor` is left over.
    """

    def __init__(self, count: int) -> None:
        self.of: Any = zeros(count, "q")
        self.floor = self.top = 0

    def renew(self, span: int) -> None:
        """Forget all, and make room for values below `span`."""
        if self.top >> 62:
            self.of, self.top = zeros(len(self.of), "q"), 0
        self.floor = self.top
        self.top += span


class Edges:
    """Those of vertex `v` are `first[v]:first[v + 1]`, and lead to or come from `other`."""

    def __init__(self, first: Any, other: Any, travel_ms: Any) -> None:
        self.first: Any = first
        self.other: Any = other
        self.travel_ms: Any = travel_ms


class Searcher:
    """One map at one set of speeds."""

    def __init__(self, outward: Edges, inward: Edges, length_m: Any, cache: BallCache) -> None:
        self.outward = outward
        self.inward = inward
        self.length_m: Any = length_m
        self.cache = cache
        self.vertex_count = len(self.outward.first) - 1
        self.target_at: Any = zeros(self.vertex_count, "i")  # one more than a vertex's target, or 0
        self._has_rows = False
        self._row_first: Any = None
        self._row_reach_ms: Any = None
        self._row_pairs: Any = None
        self.labels = Labels(self.vertex_count)  # for whoever is reading balls
        self.number = self.cache.searchers
        self.cache.searchers += 1
        # The last search, which can be taken farther.
        self._last_key = -1
        self._times = Labels(self.vertex_count)
        # Each one's first entry. The last takes the times that are too long, and stays empty.
        self._buckets: Any = zeros((UNREACHED_MS >> _BUCKET_BITS) + 1, "i")
        self._entries: Any = zeros(3 * 1024, "i")  # a vertex, its time, and the next entry
        self._settled: Any = zeros(1024, "i")  # entries
        self._next_bucket = self._entries_end = self._queued = self._settled_count = 0

    def read_rows(self, first: Any, reach_ms: Any, pairs: Any) -> None:
        """Take the balls that list only targets from a table, by target, as far as it reaches."""
        self._row_first, self._row_reach_ms, self._row_pairs = first, reach_ms, pairs
        self._has_rows = True

    def check(self, vertex: int) -> int:
        if not 0 <= vertex < self.vertex_count:
            raise IndexError(f"The map has no vertex {vertex}.")
        return vertex

    def key(self, kind: int, centre: int) -> int:
        return (self.number * 3 + kind) * self.vertex_count + self.check(centre)

    def ball(self, kind: int, centre: int, reach_ms: int) -> Ball:
        """One that reaches at least this far."""
        key = self.key(kind, centre)
        ball = self.cache.get(key)
        if ball is not None and ball.reach_ms >= reach_ms:
            return ball
        whole = self.cache.get(self.key(OUTWARD, centre)) if kind == TO_TARGETS else None
        target = self.target_at[centre] - 1 if kind == TO_TARGETS and self._has_rows else -1
        if target >= 0 and self._row_reach_ms[target] >= reach_ms:
            pairs = self._row_pairs[self._row_first[target] : self._row_first[target + 1]]
            ball = Ball(pairs, self._row_reach_ms[target])
        elif whole is not None and whole.reach_ms >= reach_ms:
            ball = self._targets_of(whole)
        elif ball is None or key == self._last_key:
            ball = self.search(kind, centre, reach_ms)
        else:  # it must start from nothing again, so it goes some way farther
            ball = self.search(kind, centre, widened(reach_ms))
        self.cache.put(key, ball)
        return ball

    def _targets_of(self, whole: Ball) -> Ball:
        found, end = np.empty(len(whole.pairs), dtype="i"), 0
        pairs = found.data
        for index in range(0, len(whole.pairs), 2):
            target = self.target_at[whole.pairs[index]] - 1
            pairs[end], pairs[end + 1] = target, whole.pairs[index + 1]
            end += 2 * (target >= 0)
        return Ball(found[:end].copy().data, whole.reach_ms)

    def search(self, kind: int, centre: int, reach_ms: int) -> Ball:
        key, reach_ms = self.key(kind, centre), rounded(reach_ms)
        if key != self._last_key:
            self.begin()
            self.push(centre, 0)
        self._last_key = -1  # in case this is interrupted
        ball = self.run(kind, reach_ms)
        self._last_key = key
        return ball

    def run(self, kind: int, reach_ms: int) -> Ball:
        """Dijkstra's method with Dial's buckets. A bucket is emptied until it stays empty."""
        edges, before = self.inward if kind == INWARD else self.outward, self._settled_count
        while self._queued and self._next_bucket <= reach_ms >> _BUCKET_BITS:
            if self._buckets[self._next_bucket]:
                self._empty_bucket(edges)
            else:
                self._next_bucket += 1
        self.cache.searched += self._settled_count - before
        return Ball(self._pairs(kind), reach_ms if self._queued else UNREACHED_MS - 1)

    def begin(self) -> None:
        self._last_key = -1
        for entry in range(3, self._entries_end, 3):
            self._buckets[self._entries[entry + 1] >> _BUCKET_BITS] = 0
        self._times.renew(UNREACHED_MS)
        self._next_bucket = self._queued = self._settled_count = 0
        self._entries_end = 3  # entry 0 ends a list

    def push(self, vertex: int, time_ms: int) -> None:
        entry, bucket = self._entries_end, time_ms >> _BUCKET_BITS
        if entry == len(self._entries):
            self._make_room()
        self._times.of[vertex] = self._times.top - time_ms
        self._entries[entry] = vertex
        self._entries[entry + 1] = time_ms
        self._entries[entry + 2] = self._buckets[bucket]
        self._entries_end += 3
        self._buckets[bucket] = entry
        self._queued += 1

    def _make_room(self) -> None:
        self._entries = np.tile(self._entries, 2).data
        self._settled = np.tile(self._settled, 2).data

    def _empty_bucket(self, edges: Edges) -> None:
        """Each edge writes an entry, which is kept only if it is an improvement. That is quicker
        than a branch, which the processor would guess wrongly half of the time."""
        times, top = self._times, self._times.top
        entry = self._buckets[self._next_bucket]
        self._buckets[self._next_bucket] = 0
        while entry:
            vertex, time_ms = self._entries[entry], self._entries[entry + 1]
            self._queued -= 1
            if times.of[vertex] == top - time_ms:
                first, last, end = edges.first[vertex], edges.first[vertex + 1], self._entries_end
                while end + 3 * (last - first) >= len(self._entries):
                    self._make_room()
                self._settled[self._settled_count] = entry
                self._settled_count += 1
                for edge in range(first, last):
                    other = edges.other[edge]
                    other_ms = min(time_ms + edges.travel_ms[edge], UNREACHED_MS)
                    label, bucket = times.of[other], other_ms >> _BUCKET_BITS
                    is_better = (top - other_ms > label) & (other_ms < UNREACHED_MS)
                    following = self._buckets[bucket]
                    times.of[other] = max(label, top - other_ms)
                    self._entries[end], self._entries[end + 1] = other, other_ms
                    self._entries[end + 2] = following
                    self._buckets[bucket] = following + is_better * (end - following)
                    end += 3 * is_better
                    self._queued += is_better
                self._entries_end = end
            entry = self._entries[entry + 2]

    def _pairs(self, kind: int) -> Any:
        """What has been settled, less the times that were bettered within their bucket."""
        found, end = np.empty(2 * self._settled_count, dtype="i"), 0
        pairs = found.data
        for index in range(self._settled_count):
            entry = self._settled[index]
            vertex, time_ms = self._entries[entry], self._entries[entry + 1]
            item = self.target_at[vertex] - 1 if kind == TO_TARGETS else vertex
            if item >= 0 and self._times.of[vertex] == self._times.top - time_ms:
                pairs[end], pairs[end + 1] = item, time_ms
                end += 2
        return found[:end].copy().data

    def times(
        self, kind: int, centre: int, vertices: list[int], limit_ms: int, enough: int
    ) -> list[int]:
        """The time of each vertex in a ball, or `UNREACHED_MS` if it is past the limit.

        Once `enough` distinct vertices are found, any that is farther may also be left unreached.
        """
        labels, missing = self.labels, 0
        labels.renew(UNREACHED_MS + 1)
        unfound = labels.top - UNREACHED_MS
        for vertex in vertices:
            missing += labels.of[self.check(vertex)] != unfound
            labels.of[vertex] = unfound
        missing = min(missing, enough)
        index, reach_ms, last_ms = 0, min(_FIRST_REACH_MS, limit_ms), rounded(limit_ms)
        while missing > 0:
            ball = self.ball(kind, centre, rounded(reach_ms))
            end = ball.end(last_ms)
            while index < end:
                if labels.of[ball.pairs[index]] == unfound:
                    labels.of[ball.pairs[index]] = labels.top - ball.pairs[index + 1]
                    missing -= 1
                    if missing == 0:
                        end = ball.end(rounded(ball.pairs[index + 1]))
                index += 2
            if ball.reach_ms >= last_ms:
                break
            reach_ms = min(widened(ball.reach_ms), last_ms)
        times_ms = []
        for vertex in vertices:
            time_ms = labels.top - labels.of[vertex]
            times_ms.append(time_ms if time_ms <= limit_ms else UNREACHED_MS)
        return times_ms

    def drive(
        self, source: int, target: int, start_s: float, start_m: float
    ) -> tuple[list[int], list[float], list[float]]:
        """A quickest route's vertices, with the clock and the odometer at each. Empty if none."""
        labels, edges, index, reach_ms = self.labels, self.outward, 0, _FIRST_REACH_MS
        labels.renew(UNREACHED_MS)
        top, vertex = labels.top, self.check(source)
        while labels.of[source] <= labels.floor:
            ball = self.ball(INWARD, target, rounded(reach_ms))
            end = len(ball.pairs)
            while index < end:
                labels.of[ball.pairs[index]] = top - ball.pairs[index + 1]
                if ball.pairs[index] == source:
                    end = ball.end(rounded(ball.pairs[index + 1]))
                index += 2
            if ball.reach_ms == UNREACHED_MS - 1 and labels.of[source] <= labels.floor:
                return [], [], []
            reach_ms = widened(ball.reach_ms)
        vertices, times_s, odometer_m = [source], [start_s], [start_m]
        while vertex != target:
            edge = edges.first[vertex]
            while labels.of[edges.other[edge]] != labels.of[vertex] + edges.travel_ms[edge]:
                edge += 1
            vertex = edges.other[edge]
            start_m += self.length_m[edge]
            vertices.append(vertex)
            times_s.append(start_s + (labels.of[vertex] - labels.of[source]) / 1000.0)
            odometer_m.append(start_m)
        return vertices, times_s, odometer_m

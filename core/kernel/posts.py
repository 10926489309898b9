"""The table of times from posts to demand points, and the search for a patch's best post.

Demand points and posts are *targets*. A post's row of the table lists the targets near it, with the
time to each. So the table grows in proportion to the city, and a post's score is a sum over its
row. A row that the kit lacks is searched when it is first read, and then stays cached.
"""

from __future__ import annotations

from typing import Any

from . import balls
from .balls import Ball, Labels, Searcher
from .constants import INWARD, LOSS_STEP_BITS, TO_TARGETS, UNREACHED_MS

_FIRST_REACH_MS = 60_000
_LEAST_TARGETS = 64  # a survey reaches at least as far as a unit's nearest so many
_LONGEST_GAP_MS = 1_800_000  # no search for another unit goes farther than this past a survey


def reach_of_targets(searcher: Searcher, vertex: int, count: int) -> int:
    """The rounded time within which lie so many targets, or all that there are."""
    ball = searcher.ball(TO_TARGETS, vertex, _FIRST_REACH_MS)
    while len(ball.pairs) < 2 * count and ball.reach_ms < UNREACHED_MS - 1:
        ball = searcher.ball(TO_TARGETS, vertex, balls.widened(ball.reach_ms))
    end = min(2 * count, len(ball.pairs))
    return balls.rounded(ball.pairs[end - 1] if end > 0 else 0)


class PostTable:
    """One map at one set of speeds, and one demand. The arrays are by target."""

    def __init__(self, searcher: Searcher, vertex_of: Any, is_post: Any, shares: Any) -> None:
        self._searcher = searcher
        self._vertex_of: Any = vertex_of
        self._is_post: Any = is_post
        self._shares: Any = shares
        count = len(self._shares)
        # Times to targets from the neighbours, and from the units beyond them.
        self._near, self._far = Labels(count), Labels(count)
        self._sighted = Labels(count)  # 0 for a target in the near cells, and 1 for one past them
        self._points: Any = balls.zeros(count, "i")
        self._ceilings: Any = balls.zeros(count, "d")  # all zero between two sums
        self._point_count = self._near_count = 0
        self._near_share = 0.0

    def survey(
        self, own: int, neighbours: list[int], beyond: list[int], radius_ms: int, most_targets: int
    ) -> tuple[list[int], int, float, Any]:
        """Look around the posts of a unit and its neighbours, whose cells are the *near* cells.

        Past `radius_ms`, it goes on while it finds targets in them, or until it has `most_targets`.
        It returns their posts, their number of targets and their demand; and, as pairs, each demand
        point in sight with its time from the nearest other unit.
        """
        self._sighted.renew(2)
        self._far.renew(UNREACHED_MS)
        self._near.renew(UNREACHED_MS)
        self._point_count, self._near_count, self._near_share = 0, 0, 0.0
        near = [own, *neighbours]
        posts: list[int] = []
        radius_ms = max(radius_ms, reach_of_targets(self._searcher, own, _LEAST_TARGETS))
        done_ms, reach_ms = -1, balls.rounded(radius_ms)
        while True:
            before = self._near_count
            self._spread(self._far, beyond, done_ms, reach_ms)
            self._spread(self._near, neighbours, done_ms, reach_ms)
            self._sight(near, done_ms, reach_ms, posts)
            # Targets that seem to lie twice the radius from every unit mostly show only that word
            # of some unit is late, and each costs a long search.
            most = most_targets if reach_ms < 2 * radius_ms else most_targets // 3
            if not before < self._near_count < most or reach_ms == UNREACHED_MS - 1:
                break
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms)
        last_ms = min(reach_ms + _LONGEST_GAP_MS, UNREACHED_MS - 1)
        while (neighbours or beyond) and reach_ms < last_ms and not self._knows_others():
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms)
            self._spread(self._far, beyond, done_ms, reach_ms)
            self._spread(self._near, neighbours, done_ms, reach_ms)
        pairs = balls.zeros(2 * self._point_count, "i")
        for index in range(self._point_count):
            target = pairs[2 * index] = self._points[index]
            pairs[2 * index + 1] = self._others_ms(target)
        return posts, self._near_count, self._near_share, pairs

    def _spread(self, labels: Labels, posts: list[int], done_ms: int, reach_ms: int) -> None:
        label_of, top = labels.of, labels.top
        for post in posts:
            ball = self._searcher.ball(TO_TARGETS, post, reach_ms)
            pairs = ball.pairs
            for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
                target = pairs[index]
                label_of[target] = max(label_of[target], top - pairs[index + 1])

    def _sight(self, near: list[int], done_ms: int, reach_ms: int, posts: list[int]) -> None:
        far_of, far_top = self._far.of, self._far.top
        sighted, top = self._sighted.of, self._sighted.top
        for post in near:
            ball = self._searcher.ball(TO_TARGETS, post, reach_ms)
            pairs = ball.pairs
            for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
                target = pairs[index]
                if sighted[target] == top:
                    continue
                if sighted[target] != top - 1 and self._shares[target] > 0:
                    self._points[self._point_count] = target
                    self._point_count += 1
                sighted[target] = top - 1
                if pairs[index + 1] < far_top - far_of[target]:
                    sighted[target] = top
                    self._near_count += 1
                    self._near_share += self._shares[target]
                    if self._is_post[target]:
                        posts.append(self._vertex_of[target])

    def _others_ms(self, target: int) -> int:
        near_ms = self._near.top - self._near.of[target]
        return min(near_ms, self._far.top - self._far.of[target], UNREACHED_MS)

    def _knows_others(self) -> bool:
        for index in range(self._point_count):
            if self._others_ms(self._points[index]) == UNREACHED_MS:
                return False
        return True

    def savings(self, posts: list[int], points: Any, costs: Any, row_targets: int) -> Any:
        """For each post, the cost that it saves at the points of a survey, times their demand.

        `costs` has an entry for each step of time, and never falls. A row is read only as far as
        its first `row_targets`.
        """
        ceilings, shares, last_step, longest_ms = self._ceilings, self._shares, len(costs) - 1, 0
        totals = balls.zeros(len(posts), "d")
        try:
            for index in range(0, len(points) - 1, 2):
                step = min(max(points[index + 1], 0) >> LOSS_STEP_BITS, last_step)
                ceilings[self._checked(points[index])] = costs[step]
                longest_ms = max(longest_ms, points[index + 1])
            for row in range(len(posts)):
                ball = self._row(posts[row], longest_ms, row_targets)
                pairs, total = ball.pairs, 0.0
                for index in range(0, min(len(pairs), 2 * row_targets), 2):
                    target = pairs[index]
                    cost = costs[min(pairs[index + 1] >> LOSS_STEP_BITS, last_step)]
                    ceiling = ceilings[target]  # with `min`, this compiles to no branch
                    total += shares[target] * (ceiling - min(cost, ceiling))
                totals[row] = total
        finally:
            for index in range(0, len(points) - 1, 2):
                ceilings[self._checked(points[index])] = 0.0
        return totals

    def _row(self, post: int, longest_ms: int, count: int) -> Ball:
        """One that has so many targets, or reaches so far that the rest could save nothing."""
        longest_ms = balls.rounded(longest_ms)
        ball = self._searcher.ball(TO_TARGETS, post, min(_FIRST_REACH_MS, longest_ms))
        while len(ball.pairs) < 2 * count and ball.reach_ms < longest_ms:
            ball = self._searcher.ball(TO_TARGETS, post, balls.widened(ball.reach_ms))
        return ball

    def _checked(self, target: int) -> int:
        if not 0 <= target < len(self._shares):
            raise IndexError(f"There is no target {target}.")
        return target


def best_centre(
    searcher: Searcher, points: list[int], weights: list[int], reach_ms: int, is_allowed: Any
) -> int:
    """The allowed vertex with the least weighted time to the points, or -1 if none is in reach.

    A time past `reach_ms` counts as that. Weights are below 2**16.
    """
    labels, reach_ms = searcher.labels, balls.rounded(reach_ms)
    labels.renew((reach_ms + 1) * (len(points) << 16))
    saved, floor = labels.of, labels.floor
    best, best_label = -1, floor
    for point in range(len(points)):
        ball, weight = searcher.ball(INWARD, points[point], reach_ms), weights[point] & 0xFFFF
        pairs = ball.pairs
        for index in range(0, ball.end(reach_ms), 2):
            vertex = pairs[index]
            label = saved[vertex] = max(saved[vertex], floor) + weight * (
                reach_ms + 1 - pairs[index + 1]
            )
            if label > best_label and is_allowed[vertex]:
                best, best_label = vertex, label
    return best

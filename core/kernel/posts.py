"""The demand sums behind a choice of post.

Demand lies at marks, and a ball that lists only marks is short. A post is worth what it saves at
each mark against a fallback: nothing at all for a centre step, and the other units for a jump.
A jump may also count what it saves as the second nearest, for when the nearest is called away.
"""

from __future__ import annotations

from heapq import heappop, heappush
from typing import Any

from . import balls
from .balls import Edges, Labels, Searcher
from .cells import CellShape
from .constants import LOSS_STEP_BITS, OUTWARD, TO_MARKS, TOP_LEVEL, UNREACHED_MS

_LEAST_REACH_MS = 10_000
_MAX_ABSENCE_MS = 1_800_000
_PATIENCE = 24  # a climb ends after this many junctions that were no better
_LONGEST_STREET = 64  # vertices between two junctions
_STAGES = 128
_NEVER = -1e300


class DemandSums:
    """One period's demand. `survey` looks at one cell, and the rest is then about that cell.

    By mark, `vertex_of` is its vertex, `shares` its demand, and `levels` how readily it is tried
    as a post: the higher the sooner, and never below 0. `losses` is by time, and never falls.
    """

    def __init__(
        self, searcher: Searcher, vertex_of: Any, shares: Any, levels: Any, losses: Any
    ) -> None:
        count = len(vertex_of)
        self._searcher = searcher
        self._vertex_of: Any = vertex_of
        self._shares: Any = shares
        self._levels: Any = levels
        self._losses: Any = losses
        self._in_cell = Labels(self._searcher.vertex_count)
        # Times to marks from the unit, from its neighbours, and from the units beyond them.
        self._own, self._near, self._far = Labels(count), Labels(count), Labels(count)
        self._first, self._second = Labels(count), Labels(count)  # of all the others
        self._second_share = 0.0
        self._second_reach_ms = 0
        self._marks: Any = balls.zeros(count, "i")  # those in the cell, then those in the next
        self._own_count = self._count = 0
        self.share = 0.0  # of all demand, at those marks
        self.share_ms = 0.0  # each of those shares, times its time from the nearest unit
        self._post = self._reach_ms = 0
        # The sum that a post is judged by. Marks that are not in it have no weight.
        self._weights: Any = balls.zeros(count, "d")
        self._fallbacks: Any = balls.zeros(count, "d")
        self._second_fallbacks: Any = balls.zeros(count, "d")
        self._summed = self._points = 0
        self._total_weight = self._worst_loss = self._present = 0.0
        self._ceilings: Any = balls.zeros(_STAGES, "d")
        self._stages = 0
        # The climb.
        self._vehicle = self._driven_ms = self._planned_ms = self._best = self._failures = 0
        self._price = self._least = self._margin = self._best_net = 0.0
        self._tried: set[int] = set()
        self._promising: list[tuple[float, int]] = []

    def survey(
        self, cell: CellShape, neighbours: list[int], beyond: list[int], most_marks: int
    ) -> None:
        """`neighbours` are their posts, and `beyond` the posts of their other neighbours.

        Past the cell's own radius, it goes on into the neighbours' cells for as long as it finds
        marks there, or until it has `most_marks`.
        """
        self._clear_sum()
        self._in_cell.renew(2)
        self._own.renew(UNREACHED_MS)
        self._near.renew(UNREACHED_MS)
        self._far.renew(UNREACHED_MS)
        self._post, self._count, self._second_share = cell.site, 0, 0.0
        for index in range(cell.size):
            vertex = cell.vertices[index]
            self._in_cell.of[vertex] = self._in_cell.top
            if self._searcher.mark_at[vertex]:
                self._marks[self._count] = self._searcher.mark_at[vertex] - 1
                self._count += 1
        self._own_count = self._count
        done_ms, reach_ms = -1, balls.rounded(max(cell.radius_ms, _LEAST_REACH_MS))
        self._spread(self._own, [cell.site], done_ms, reach_ms)
        while True:
            self._spread(self._near, neighbours, done_ms, reach_ms)
            self._spread(self._far, beyond, done_ms, reach_ms)
            is_more = self._add_marks(neighbours, done_ms, reach_ms)
            # Marks that seem to lie twice the radius from every unit mostly show only that word
            # of some unit is late, and each costs a long search.
            most = most_marks if reach_ms < 2 * cell.radius_ms else most_marks // 3
            if self._count and (self._count >= most or not is_more):
                break
            if reach_ms == UNREACHED_MS - 1 or not neighbours:
                break
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms + (reach_ms >> 3))
        self._reach_ms = reach_ms
        last_ms = min(cell.radius_ms + _MAX_ABSENCE_MS, UNREACHED_MS - 1)
        while neighbours and reach_ms < last_ms and not self._knows_cover():
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms)
            self._spread(self._near, neighbours, done_ms, reach_ms)
        self.share = self.share_ms = 0.0
        for index in range(self._count):
            mark = self._marks[index]
            self.share += self._shares[mark]
            self.share_ms += self._shares[mark] * min(self._own_ms(mark), self._others_ms(mark))

    def count_second_cover(self, others: list[int], share: float) -> None:
        """From now on, a jump takes this share of calls to go to the second nearest unit."""
        first, second = self._first, self._second
        first.renew(UNREACHED_MS)
        second.renew(UNREACHED_MS)
        done_ms, reach_ms = -1, self._reach_ms
        last_ms = min(reach_ms + _MAX_ABSENCE_MS, UNREACHED_MS - 1)
        while True:
            self._spread(self._own, [self._post], done_ms, reach_ms)
            for post in others:
                ball = self._searcher.ball(TO_MARKS, post, reach_ms)
                for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
                    mark, time_ms = ball.pairs[index], ball.pairs[index + 1]
                    later_ms = max(first.top - first.of[mark], time_ms)
                    first.of[mark] = max(first.of[mark], first.top - time_ms)
                    second.of[mark] = max(second.of[mark], second.top - later_ms)
            if reach_ms >= last_ms or self._knows_second_cover():
                break
            done_ms, reach_ms = reach_ms, balls.widened(reach_ms)
        self._second_share, self._second_reach_ms = share, reach_ms

    def _knows_second_cover(self) -> bool:
        for index in range(self._count):
            if self._second.of[self._marks[index]] <= self._second.floor:
                return False
        return True

    def _spread(self, labels: Labels, posts: list[int], done_ms: int, reach_ms: int) -> None:
        label_of, top = labels.of, labels.top
        for post in posts:
            ball = self._searcher.ball(TO_MARKS, post, reach_ms)
            for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
                mark = ball.pairs[index]
                label_of[mark] = max(label_of[mark], top - ball.pairs[index + 1])

    def _add_marks(self, neighbours: list[int], done_ms: int, reach_ms: int) -> bool:
        """List the neighbours' marks. Past a tie with `beyond` there may be units unheard of."""
        before, near, in_cell = self._count, self._near, self._in_cell
        for post in neighbours:
            ball = self._searcher.ball(TO_MARKS, post, reach_ms)
            for index in range(ball.end(done_ms), ball.end(reach_ms), 2):
                mark, time_ms = ball.pairs[index], ball.pairs[index + 1]
                vertex = self._vertex_of[mark]
                if (
                    near.top - near.of[mark] == time_ms
                    and time_ms < self._far.top - self._far.of[mark]
                    and in_cell.of[vertex] <= in_cell.floor
                ):
                    in_cell.of[vertex] = in_cell.top - 1  # listed, but another's
                    self._marks[self._count] = mark
                    self._count += 1
        return self._count > before

    def _knows_cover(self) -> bool:
        for index in range(self._own_count):
            if self._others_ms(self._marks[index]) == UNREACHED_MS:
                return False
        return True

    def _own_ms(self, mark: int) -> int:
        return min(self._own.top - self._own.of[mark], UNREACHED_MS)

    def _others_ms(self, mark: int) -> int:
        near_ms = self._near.top - self._near.of[mark]
        return min(near_ms, self._far.top - self._far.of[mark], UNREACHED_MS)

    def _loss(self, time_ms: int) -> float:
        loss: float = self._losses[min(time_ms >> LOSS_STEP_BITS, len(self._losses) - 1)]
        return loss

    def _saving(self, mark: int, loss: float) -> float:
        # Written with `min`, it compiles to no branch.
        saving: float = self._fallbacks[mark] - min(loss, self._fallbacks[mark])
        if self._second_share:
            # Becoming the nearest also makes the nearest the second.
            second: float = self._second_fallbacks[mark]
            saving += self._second_share * (second - min(loss, second) - 2 * saving)
        return saving

    def absence_ms(self) -> float:
        """How much longer the drive to a call would be without this unit, over all demand."""
        total_ms = 0.0
        for index in range(self._own_count):
            mark = self._marks[index]
            extra_ms = min(self._others_ms(mark) - self._own_ms(mark), _MAX_ABSENCE_MS)
            total_ms += self._shares[mark] * max(extra_ms, 0)
        return total_ms

    def set_terms(self, vehicle: int, price: float, least: float) -> None:
        """A move must gain `least`, before and after `price` for each further ms of driving."""
        self._vehicle, self._price, self._least = vehicle, price, least
        self._searcher.labels.renew(UNREACHED_MS)
        self._driven_ms = -1
        self._drive_farther(self._reach_ms)
        self._planned_ms = self._drive_ms(self._post)

    def _drive_farther(self, reach_ms: int) -> None:
        ball, labels = self._searcher.ball(OUTWARD, self._vehicle, reach_ms), self._searcher.labels
        label_of, top = labels.of, labels.top
        for index in range(ball.end(self._driven_ms), ball.end(reach_ms), 2):
            label_of[ball.pairs[index]] = top - ball.pairs[index + 1]
        self._driven_ms = reach_ms

    def _drive_ms(self, vertex: int) -> int:
        labels = self._searcher.labels
        while labels.of[vertex] <= labels.floor and self._driven_ms < UNREACHED_MS - 1:
            self._drive_farther(balls.widened(self._driven_ms))
        return min(labels.top - labels.of[vertex], UNREACHED_MS)

    def best_post(
        self, is_jump: bool, to_beat: float, most_marks: int, margin: float
    ) -> tuple[int, float]:
        """The best post found and its net gain, or the present post if none beats `to_beat`.

        Up to `most_marks` marks are tried. Unless `margin` is negative, a climb then goes on from
        junction to junction, through any that fall short of the best by less than it.
        """
        self._set_sum(is_jump)
        self._best, self._best_net, self._margin = self._post, to_beat, max(margin, 0.0)
        self._tried, self._promising = {self._post}, []
        if not is_jump:
            self._promising.append((0.0, self._post))
        level = self._lowest_level(most_marks)
        for index in range(self._summed if self._points else 0):
            if self._levels[self._marks[index]] >= level:
                self._try(self._vertex_of[self._marks[index]])
        self._failures = 0
        while margin >= 0 and self._points and self._promising and self._failures < _PATIENCE:
            shortfall, vertex = heappop(self._promising)
            if -shortfall < self._best_net - margin:
                break
            self._try_junctions(self._searcher.outward, vertex, is_jump)
            self._try_junctions(self._searcher.inward, vertex, is_jump)
        return self._best, self._best_net

    def _clear_sum(self) -> None:
        for index in range(self._summed):
            self._weights[self._marks[index]] = 0.0
        self._summed = self._points = self._stages = 0
        self._total_weight = self._worst_loss = self._present = 0.0

    def _set_sum(self, is_jump: bool) -> None:
        self._clear_sum()
        self._summed = self._count if is_jump else self._own_count
        for index in range(self._summed):
            mark = self._marks[index]
            weight = self._shares[mark]
            fallback = self._loss(self._others_ms(mark) if is_jump else UNREACHED_MS)
            self._weights[mark], self._fallbacks[mark] = weight, fallback
            self._points += weight > 0
            self._total_weight += weight
            if self._second_share:
                second_ms = min(self._second.top - self._second.of[mark], self._second_reach_ms)
                fallback = self._second_fallbacks[mark] = max(self._loss(second_ms), fallback)
            self._worst_loss = max(self._worst_loss, fallback)
            self._present += weight * self._saving(mark, self._loss(self._own_ms(mark)))

    def _lowest_level(self, most_marks: int) -> int:
        """Each level leaves out about half, and always the same ones, whose balls are cached."""
        for level in range(TOP_LEVEL):
            count = 0
            for index in range(self._summed):
                count += self._levels[self._marks[index]] >= level
            if count <= most_marks:
                return level
        return TOP_LEVEL

    def _try_junctions(self, edges: Edges, vertex: int, is_jump: bool) -> None:
        """Between junctions, one end of the road is as good as any place on it (Hakimi)."""
        for first in range(edges.first[vertex], edges.first[vertex + 1]):
            behind, ahead = vertex, edges.other[first]
            for _ in range(_LONGEST_STREET):
                if self._searcher.mark_at[ahead] or self._is_junction(ahead):
                    if is_jump or self._in_cell.of[ahead] == self._in_cell.top:
                        self._try(ahead)
                    break
                edge = edges.first[ahead]
                while edge < edges.first[ahead + 1] and edges.other[edge] == behind:
                    edge += 1
                if edge == edges.first[ahead + 1]:
                    break
                behind, ahead = ahead, edges.other[edge]

    def _is_junction(self, vertex: int) -> bool:
        """Whether a driver has a choice of ways other than turning back."""
        outward, inward = self._searcher.outward, self._searcher.inward
        out, back = outward.first[vertex], inward.first[vertex]
        ways = outward.first[vertex + 1] - out
        if ways != 2 or inward.first[vertex + 1] - back != 2:
            return bool(ways > 1)
        is_first_two_way = outward.other[out] == inward.other[back]
        return not (is_first_two_way and outward.other[out + 1] == inward.other[back + 1])

    def _try(self, vertex: int) -> None:
        if vertex in self._tried:
            return
        self._tried.add(vertex)
        self._failures += 1
        labels, bar = self._searcher.labels, self._best_net - self._margin
        least_ms = min(labels.top - labels.of[vertex], self._driven_ms)
        gain = self._gain(vertex, bar + self._price * (least_ms - self._planned_ms))
        if gain == _NEVER:
            return
        net = gain - self._price * (self._drive_ms(vertex) - self._planned_ms)
        if net >= bar:
            heappush(self._promising, (-net, vertex))
        if net > self._best_net and min(gain, net) >= self._least:
            self._best, self._best_net, self._failures = vertex, net, 0

    def _gain(self, vertex: int, needed: float) -> float:
        """Exact, or `_NEVER` as soon as the marks that are left could not make it `needed`."""
        gain, weight_left, points_left = -self._present, self._total_weight, self._points
        index, stage, reach_ms = 0, 0, balls.rounded(self._reach_ms >> 1)
        last_step = len(self._losses) - 1
        ball = self._searcher.ball(TO_MARKS, vertex, reach_ms)
        while True:
            while index < len(ball.pairs) and ball.pairs[index + 1] <= reach_ms:
                mark = ball.pairs[index]
                weight = self._weights[mark]
                loss = self._losses[min(ball.pairs[index + 1] >> LOSS_STEP_BITS, last_step)]
                gain += weight * self._saving(mark, loss)
                weight_left -= weight
                points_left -= weight > 0
                index += 2
            most = weight_left * (self._worst_loss - self._loss(reach_ms))
            most = min(most, self._ceiling(stage, reach_ms))
            if not (points_left and most > 0):
                return gain
            if gain + most < needed:
                return _NEVER
            stage, reach_ms = stage + 1, balls.widened(reach_ms)
            if ball.reach_ms < reach_ms:
                ball = self._searcher.ball(TO_MARKS, vertex, reach_ms)

    def _ceiling(self, stage: int, reach_ms: int) -> float:
        """The most that the marks past this reach could add, wherever the post is."""
        if stage == self._stages:
            total, loss = 0.0, self._loss(reach_ms)
            for index in range(self._summed):
                mark = self._marks[index]
                total += self._weights[mark] * self._saving(mark, loss)
            self._ceilings[stage] = total
            self._stages += 1
        ceiling: float = self._ceilings[stage]
        return ceiling

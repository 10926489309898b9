"""What an idle unit knows when it chooses a post."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .graph import Floats, Ints
from .kernel.constants import LOSS_STEP_BITS, TO_MARKS, UNREACHED_MS
from .kernel.posts import reach_of_marks
from .region import LOSS_SPAN_MS, RoutingCache
from .routing import RoadRouter
from .shortlist import scattered

# Past its own cell's radius, a unit looks only until it sees the marks of about so many cells.
_CELLS_IN_SIGHT = 6
_LEAST_MARKS_IN_SIGHT, _MOST_MARKS_IN_SIGHT = 700, 2000
_MOST_POSTS = 240
_LEAST_ROW_MARKS = 256
_ROW_CELLS = 3  # a row lists as many marks as lie in so many cells
_LONGEST_ABSENCE_S = 1800
_TIMES_S = np.minimum(np.arange(0, LOSS_SPAN_MS, 1 << LOSS_STEP_BITS) / 1000, _LONGEST_ABSENCE_S)


class Roads:
    """The streets and the demand of the moment, for one type of unit."""

    def __init__(
        self, routing: RoutingCache, router: RoadRouter, period: int, unit_type: str = ""
    ) -> None:
        self.region = routing.region
        self.router = router
        self.period = period
        self.unit_type = unit_type
        self.table = routing.post_table(router, period, unit_type)

    @property
    def marks_in_sight(self) -> int:
        """A fleet has about one idle unit for each call in an hour, or more."""
        cells = self.region.demand_for(self.unit_type).calls_per_hour[self.period] or 1
        marks = int(_CELLS_IN_SIGHT * len(self.region.marks.vertices) / cells)
        return min(max(marks, _LEAST_MARKS_IN_SIGHT), _MOST_MARKS_IN_SIGHT)

    def reach_ms(self, vertex: int, marks: int) -> int:
        """The time within which lie so many demand points and posts."""
        return reach_of_marks(self.router.searcher, vertex, marks)

    def marks_within(self, vertex: int, reach_ms: int) -> Ints:
        """Rows of a mark and the time to it, nearest first, up to a time from `reach_ms`."""
        ball = self.router.searcher.ball(TO_MARKS, vertex, reach_ms)
        return np.asarray(ball.pairs)[: ball.end(reach_ms)].reshape(-1, 2)

    def nearest_post(self, vertex: int) -> int:
        vertices, is_post, _ = self.region.marks
        for doubling in range(4, len(vertices).bit_length() + 5):
            marks, times_ms = self.marks_within(vertex, self.reach_ms(vertex, 2**doubling)).T
            if (found := is_post[marks]).any():
                return int(vertices[marks[found][times_ms[found].argmin()]])
        return vertex


class LocalView:
    """A unit's own cell and its neighbours', with the posts and the demand that lie there.

    Places are vertices, and times are at the map's speeds. A view never changes.
    """

    def __init__(
        self,
        roads: Roads,
        *,
        place: int,
        home: int,
        post: int | None,
        neighbours: Iterable[int],
        beyond: Iterable[int] = (),
        radius_ms: int = 0,
    ) -> None:
        self.roads = roads
        self.settings = roads.region.rules.positioning
        self.place = place  # where a drive would start
        self.home = home
        self.post = post  # None for a unit that has just come free. It may be off the list.
        self.site = place if post is None else post  # what its cell is drawn from
        self.neighbours = sorted(neighbours)  # their posts
        self.beyond = sorted(beyond)  # the posts of their other neighbours
        posts, marks, share, self._points = roads.table.survey(
            self.site, self.neighbours, self.beyond, radius_ms, roads.marks_in_sight
        )
        cells = 1 + len(self.neighbours)
        # The listed posts in those cells, or an even sample of them if there are very many.
        self.posts = posts if len(posts) <= _MOST_POSTS else scattered(posts)[:_MOST_POSTS]
        self.cell_share = share / cells  # of all calls, in the mean one of those cells
        self._row_marks = max(_ROW_CELLS * marks // cells, _LEAST_ROW_MARKS)

    def row(self, post: int) -> tuple[Ints, Floats, Floats]:
        """The table's row for any vertex: the demand points near it, their shares of all calls,
        and the seconds to them."""
        roads, points = self.roads, self.roads.region.demand_vertices
        pairs = roads.marks_within(post, roads.reach_ms(post, self._row_marks))
        marks, times_ms = pairs[: self._row_marks].T
        marks, times_ms = marks[marks < len(points)], times_ms[marks < len(points)]
        shares = roads.region.demand_for(roads.unit_type).shares[roads.period]
        return points[marks], np.array([shares[mark] for mark in marks]), times_ms / 1000

    def survival_savings_s(self, posts: list[int]) -> Floats:
        """What a unit at each vertex adds to the other units' cover: the sum over its row of each
        point's share times its gain in survival, as seconds."""
        losses_s = self.roads.region.losses_s(self.roads.unit_type)
        return self._savings(posts, losses_s)

    def time_savings_s(self, posts: list[int]) -> Floats:
        """The same sums for the time of the drive, in which no drive counts for over 30 minutes."""
        return self._savings(posts, _TIMES_S)

    def _savings(self, posts: list[int], costs: Floats) -> Floats:
        return np.asarray(
            self.roads.table.savings(posts, self._points, costs.data, self._row_marks)
        )

    def drives_s(self, posts: list[int], limit_s: float = np.inf) -> list[float]:
        """From the unit's place. One that is over the limit is given as twelve days."""
        limit_ms = int(min(1000 * limit_s, UNREACHED_MS))
        return [ms / 1000 for ms in self.roads.router.times_from(self.place, posts, limit_ms)]

    def in_own_cell(self, posts: list[int]) -> list[int]:
        sites = [*self.neighbours, self.site]
        nearest = self.roads.router.nearest_source
        return [post for post in posts if nearest(post, sites) == len(self.neighbours)]

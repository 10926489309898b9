"""What an idle unit knows when it chooses a post."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from random import Random
from typing import Any, NamedTuple

import numpy as np
from msgspec import DecodeError, json
from numpy.typing import ArrayLike

from .graph import Floats, Ints
from .kernel.constants import LOSS_STEP_BITS, TO_TARGETS, UNREACHED_MS
from .kernel.posts import reach_of_targets
from .region import LOSS_SPAN_MS, RoutingCache
from .routing import RoadRouter
from .shortlist import scattered
from .vehicle import State

MAX_RULE_NOTE_BYTES = 200

# Past its own cell's radius, a unit looks only until it sees the targets of about so many cells.
_CELLS_IN_SIGHT = 6
_LEAST_TARGETS_IN_SIGHT, _MOST_TARGETS_IN_SIGHT = 700, 2000
_MOST_POSTS = 240
_LEAST_ROW_TARGETS = 256
_ROW_CELLS = 3  # a row lists as many targets as lie in so many cells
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
    def targets_in_sight(self) -> int:
        """A fleet has about one idle unit for each call in an hour, or more."""
        cells = self.region.demand_for(self.unit_type).calls_per_hour[self.period] or 1
        targets = int(_CELLS_IN_SIGHT * len(self.region.search_targets.vertices) / cells)
        return min(max(targets, _LEAST_TARGETS_IN_SIGHT), _MOST_TARGETS_IN_SIGHT)

    def reach_ms(self, vertex: int, targets: int) -> int:
        """The time within which lie so many demand points and posts."""
        return reach_of_targets(self.router.searcher, vertex, targets)

    def targets_within(self, vertex: int, reach_ms: int) -> Ints:
        """Rows of a target and the time to it, nearest first, up to a time from `reach_ms`."""
        ball = self.router.searcher.ball(TO_TARGETS, vertex, reach_ms)
        return np.asarray(ball.pairs)[: ball.end(reach_ms)].reshape(-1, 2)

    def nearest_post(self, vertex: int) -> int:
        vertices, is_post, _ = self.region.search_targets
        for doubling in range(4, len(vertices).bit_length() + 5):
            targets, times_ms = self.targets_within(vertex, self.reach_ms(vertex, 2**doubling)).T
            if (found := is_post[targets]).any():
                return int(vertices[targets[found][times_ms[found].argmin()]])
        return vertex


class NearbyDemand(NamedTuple):
    """Some of the points at which calls are expected."""

    points: Ints  # their vertices
    shares: Floats  # of all calls
    drives_s: Floats  # to them


class LocalView:
    """A unit's own cell and its neighbours', with the posts and the demand that lie there.

    This is all that a unit's rule is given. Places are vertices, and times are at the map's speeds.
    """

    def __init__(
        self,
        roads: Roads,
        *,
        place: int,
        home: int,
        post: int | None,
        neighbours: Mapping[str, int],
        beyond: Iterable[int] = (),
        radius_ms: int = 0,
        unit: str = "",
        time_s: float = 0.0,
        state: State = State.IDLE,
        notes: Mapping[str, str] | None = None,
        random: Random | None = None,
    ) -> None:
        self.roads = roads
        self.settings = roads.region.rules.positioning
        self.unit = unit
        self.time_s = time_s
        self.state = state
        self.random = random
        self.place = place  # where a drive would start
        self.home = home
        self.post = post  # None for a unit that has just come free. It may be off the list.
        self.site = place if post is None else post  # what its cell is drawn from
        self.neighbours = dict(neighbours)  # their posts, by name
        self.beyond = sorted(beyond)  # the posts of their other neighbours
        self.note: str | None = None  # as JSON, once the rule has published one
        self._notes = notes or {}
        posts, targets, share, self._points = roads.table.survey(
            self.site, sorted(neighbours.values()), self.beyond, radius_ms, roads.targets_in_sight
        )
        cells = 1 + len(self.neighbours)
        # The listed posts in those cells, or an even sample of them if there are very many.
        self.posts = posts if len(posts) <= _MOST_POSTS else scattered(posts)[:_MOST_POSTS]
        self.cell_share = share / cells  # of all calls, in the mean one of those cells
        self._row_targets = max(_ROW_CELLS * targets // cells, _LEAST_ROW_TARGETS)

    @property
    def calls_per_hour(self) -> float:
        """In the whole city, for this type of unit."""
        return self.roads.region.demand_for(self.roads.unit_type).calls_per_hour[self.roads.period]

    @cached_property
    def cell(self) -> NearbyDemand:
        """The demand that no other unit in sight reaches sooner than this one does from `site`."""
        targets, others_ms = np.asarray(self._points, dtype=np.int32).reshape(-1, 2).T
        points = self.roads.region.demand_vertices[targets].tolist()
        limit_ms = int(min(others_ms.max(initial=0), UNREACHED_MS - 1))
        own_ms = np.array(self.roads.router.times_from(self.site, points, limit_ms), np.int32)
        is_own = own_ms <= np.minimum(others_ms, limit_ms)
        return self._demand(targets[is_own], own_ms[is_own])

    def row(self, post: int) -> NearbyDemand:
        """The table's row for any vertex: the demand points near it."""
        roads, count = self.roads, self._row_targets
        pairs = roads.targets_within(post, roads.reach_ms(post, count))[:count]
        return self._demand(*pairs[pairs[:, 0] < len(roads.region.demand_vertices)].T)

    def _demand(self, targets: Ints, times_ms: Ints) -> NearbyDemand:
        region = self.roads.region
        shares = region.demand_for(self.roads.unit_type).shares[self.roads.period]
        in_sight = np.array([shares[target] for target in targets])
        return NearbyDemand(region.demand_vertices[targets], in_sight, times_ms / 1000)

    def xy_m(self, vertices: ArrayLike) -> Floats:
        """Rows of metres east and north, on a flat plane."""
        graph, rows = self.roads.region.graph, np.asarray(vertices, dtype=np.intp)
        return graph.project_m(graph.lat[rows], graph.lon[rows])

    @cached_property
    def notes(self) -> dict[str, Any]:
        """The latest that has come from each neighbour. One that is not JSON is left out."""
        notes = {}
        for unit, note in self._notes.items():
            with suppress(DecodeError):
                notes[unit] = json.decode(note)
        return notes

    def publish(self, note: object) -> None:
        """Tell the neighbours a small value. It stands until the next, and None withdraws it."""
        text = b"" if note is None else json.encode(note, enc_hook=_plain)
        if len(text) > MAX_RULE_NOTE_BYTES:
            raise ValueError(f"A note may have {MAX_RULE_NOTE_BYTES} bytes, not {len(text):,}.")
        self.note = text.decode()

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
            self.roads.table.savings(posts, self._points, costs.data, self._row_targets)
        )

    def drives_s(self, posts: Iterable[int], limit_s: float = np.inf) -> list[float]:
        """From the unit's place. One that is over the limit is given as twelve days."""
        limit_ms = int(min(1000 * limit_s, UNREACHED_MS))
        times_ms = self.roads.router.times_from(self.place, list(posts), limit_ms)
        return [ms / 1000 for ms in times_ms]

    def in_own_cell(self, posts: list[int]) -> list[int]:
        sites = [*self.neighbours.values(), self.site]
        nearest = self.roads.router.nearest_source
        return [post for post in posts if nearest(post, sites) == len(self.neighbours)]


def _plain(value: object) -> object:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"A note must be JSON, which a {type(value).__name__} is not.")
    return value.tolist()

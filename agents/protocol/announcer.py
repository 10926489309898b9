"""Keeps a unit's announced vertex within `announce_s` of driving from where it really is."""

from __future__ import annotations

from bisect import bisect_left

from ...core.kernel.constants import UNREACHED_MS
from .context import Context
from .orders import Orders
from .overlay import Overlay

_LOOK_AHEAD = 0.7


class PositionAnnouncer:
    """It names a vertex some way ahead where it can, which halves the announcements."""

    def __init__(self, context: Context, overlay: Overlay, orders: Orders) -> None:
        self._context = context
        self._overlay = overlay
        self._orders = orders

    def announce(self) -> None:
        context, overlay, trip = self._context, self._overlay, self._orders.status.trip
        context.scenario_timers.cancel("announce")
        if not self._orders.is_on_duty:
            overlay.move(None, None)
            return
        now_s, last = context.now.scenario_s, len(trip.vertices) - 1
        ahead = min(bisect_left(trip.times_s, now_s), last)
        route = trip.vertices[ahead:]
        vertex = overlay.site.vertex
        good_for = 0 if vertex is None else self._good_for(vertex, route)
        if not good_for:
            horizon_s = now_s + _LOOK_AHEAD * context.rules.positioning.announce_s
            vertex = trip.waypoint(horizon_s)
            good_for = self._good_for(vertex, route)
            if good_for <= route.index(vertex):
                vertex = route[0]
                good_for = self._good_for(vertex, route)
            overlay.move(vertex, overlay.site.post if self._orders.is_idle else None)
        if good_for < len(route):
            context.scenario_timers.set(
                "announce", trip.times_s[ahead + good_for - 1] + 0.001, self.announce
            )

    def _good_for(self, vertex: int, route: list[int]) -> int:
        """How many of the route's first vertices are close enough to this one."""
        if route == [vertex]:
            return 1
        limit_ms = round(1000 * self._context.rules.positioning.announce_s)
        times_ms = self._context.router.times_from(vertex, route, limit_ms)
        return times_ms.index(UNREACHED_MS) if UNREACHED_MS in times_ms else len(route)

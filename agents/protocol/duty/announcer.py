"""Tells the neighbours roughly where this unit is, without a message at every junction.

The unit announces a vertex of the map and a *slack*, which is how much sooner it might reach a
patient than from that vertex. It announces again before it drives out of that range. Searches widen
their bound by the slack. The slack follows the size of the unit's cell, so that a search asks no
more units in a dense fleet than in a sparse one.

Invariant: from that vertex, the unit's real place is within `announce_s` of driving, and the unit
can reach no patient sooner than its announced slack allows.
"""

from __future__ import annotations

from bisect import bisect_left

from ....core.kernel.constants import UNREACHED_MS
from ....core.trip import Trip
from ....core.vehicle import State
from ..context import Context
from ..links.overlay import Overlay
from .orders import Orders

_LOOK_AHEAD = 0.7
_SLACK_OF_RADIUS = 0.8
_LEAST_SLACK_MS = 30_000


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
        good_for = self._good_for(overlay.site.vertex, route, overlay.site.slack_ms)
        # A unit that is called away is about to say so, and may as well say where it is going.
        is_leaving = overlay.site.post is not None and not self._orders.is_idle
        is_free = is_leaving and context.now.network_s >= context.burst_until_s
        if not good_for or (is_free and good_for < len(route)):
            good_for = self._move_along(trip, overlay.site.post if self._orders.is_idle else None)
        if good_for < len(route):
            context.scenario_timers.set(
                "announce", trip.times_s[ahead + good_for - 1] + 0.001, self.announce
            )

    def announce_post(self, post: int) -> None:
        """Announce a new post, with a vertex that holds for the drive there, to save a message."""
        context, site, now_s = self._context, self._overlay.site, self._context.now.scenario_s
        trip = self._orders.status.trip.divert(context.router, post, now_s)
        route = trip.remaining(now_s)
        if self._good_for(site.vertex, route, site.slack_ms) == len(route):
            self._overlay.move(site.vertex, post)
        else:
            self._move_along(trip, post)
            self.announce()  # the vehicle is still on its former trip

    def _move_along(self, trip: Trip, post: int | None) -> int:
        """Announce a vertex of the trip, and return how many of those ahead are close to it."""
        now_s, slack_ms = self._context.now.scenario_s, self._slack_ms()
        route = trip.remaining(now_s)
        vertex = trip.waypoint(now_s + _LOOK_AHEAD * self._limit_ms(slack_ms) / 1000)
        good_for = self._good_for(vertex, route, slack_ms)
        if good_for <= route.index(vertex):
            vertex = route[0]
            good_for = self._good_for(vertex, route, slack_ms)
        self._overlay.move(vertex, post, slack_ms)
        return good_for

    def _slack_ms(self) -> int:
        cell = self._overlay.links.cell
        radius_ms = cell.radius_ms if cell and cell.is_proven else 0
        most_ms = round(1000 * self._context.rules.positioning.announce_s)
        return min(max(round(_SLACK_OF_RADIUS * radius_ms), _LEAST_SLACK_MS), most_ms)

    def _limit_ms(self, slack_ms: int) -> int:
        """A unit with a patient on board has a handover to make before it can set out."""
        rules = self._context.rules
        if self._orders.status.state is State.TRANSPORTING:
            slack_ms += round(1000 * rules.service.handover_s)
        return min(slack_ms, round(1000 * rules.positioning.announce_s))

    def _good_for(self, vertex: int | None, route: list[int], slack_ms: int) -> int:
        """How many of the route's first vertices are close enough to this one."""
        if vertex is None or route == [vertex]:
            return int(vertex is not None)
        times_ms = self._context.open_router.times_from(vertex, route, self._limit_ms(slack_ms))
        return times_ms.index(UNREACHED_MS) if UNREACHED_MS in times_ms else len(route)

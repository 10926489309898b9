"""Spreads notices of closed roads and diverted hospitals, and applies them to this unit.

A notice comes from a broker or a neighbour. The unit stores it and passes it on, and tells each new
neighbour all that it has. When a notice begins or ends, the unit finds its route again. A new
period of the week changes the speeds on its map.
"""

from __future__ import annotations

from ....wire.messages import Notices
from ..context import Context
from ..links.overlay import Overlay
from .orders import Orders


class NoticeBoard:
    """A unit passes on only what was news to it, so a notice crosses each link about once."""

    def __init__(self, context: Context, overlay: Overlay, orders: Orders) -> None:
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._in_force = context.conditions.in_force(context.now.scenario_s)

    def receive(self, sender: str, message: Notices) -> None:
        context = self._context
        if news := context.conditions.merge(message.notices, context.now.scenario_s):
            context.save_before_sending()
            for unit, peer in self._overlay.peers.items():
                if unit != sender:
                    context.channel.send(unit, peer.site.address, Notices(tuple(news)))
            self.follow_time()

    def tell(self, unit: str) -> None:
        """For a new neighbour, which may have been out of reach."""
        if live := self._context.conditions.live:
            address = self._overlay.peers[unit].site.address
            self._context.channel.send(
                unit, address, Notices(tuple(live.values())), may_ack_late=True
            )

    def follow_time(self) -> None:
        context, now_s = self._context, self._context.now.scenario_s
        conditions, timetable = context.conditions, context.routing.region.timetable
        conditions.merge((), now_s)
        before, self._in_force = self._in_force, conditions.in_force(now_s)
        if context.follow_roads():
            self._overlay.change_speeds()
            self._orders.change_speeds()
        if before != self._in_force:
            self._orders.reroute()
        changes_s = timetable.next_change_s(now_s), conditions.next_change_s(now_s)
        if change_s := min(filter(None, changes_s), default=None):
            context.scenario_timers.set("roads", change_s, self.follow_time)

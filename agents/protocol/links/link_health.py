"""Helps a unit to cope with failed links.

When a direct link fails, `wire/reachability.py` looks for a detour, and this file tells it which
neighbours could relay. It also tells the brokers which links are relayed or work only one way, and
whether the unit has lost every peer. They show that in `status`, the metrics and the map.
"""

from __future__ import annotations

from ....wire.messages import Hop, LinkHealth
from ....wire.reachability import LinkState
from ..context import Context
from .overlay import Overlay
from .uplink import Uplink

_HEALTHY = LinkHealth(edition=0, is_isolated=False, one_way=(), relayed=())


class LinkMonitor:
    def __init__(self, context: Context, overlay: Overlay, uplink: Uplink) -> None:
        self.health = _HEALTHY
        self._context = context
        self._overlay = overlay
        self._uplink = uplink
        context.channel.reachability.advise_by(self)

    def is_wanted(self, name: str) -> bool:
        overlay = self._overlay
        if name in self._uplink.brokers or name in overlay.peers or name in overlay.awaited:
            return True
        return overlay.site.vertex is not None and overlay.former_peers.is_missed(name)

    def is_watched(self, name: str) -> bool:
        return False  # a broker watches from its end

    def relays_for(self, name: str) -> list[Hop]:
        """Any neighbour may reach a broker. For a unit, those that list it as their own."""
        is_broker = name in self._uplink.brokers
        return [
            Hop(unit, peer.site.address)
            for unit, peer in self._overlay.peers.items()
            if unit not in self._overlay.silent
            if is_broker or any(site.unit == name for site in peer.neighbours)
        ]

    def report_changes(self) -> None:
        context, overlay, before = self._context, self._overlay, self.health
        links, now_s = context.channel.reachability, context.now.network_s
        states = {n: links.state(n, now_s) for n in links.troubled if n not in self._uplink.brokers}
        is_isolated = (
            overlay.site.vertex is not None and bool(states) and overlay.silent >= {*overlay.peers}
        )
        one_way = tuple(unit for unit, state in states.items() if state is LinkState.ONE_WAY)
        relayed = tuple(unit for unit, state in states.items() if state is LinkState.RELAYED)
        if (is_isolated, one_way, relayed) != (before.is_isolated, before.one_way, before.relayed):
            self.health = LinkHealth(
                edition=before.edition + 1,
                is_isolated=is_isolated,
                one_way=one_way,
                relayed=relayed,
            )
            # Links fail and heal several at a time, so the news waits for the rest of them.
            context.within("health", context.channel.timeout_s / 2, self._tell)

    def _tell(self) -> None:
        self._uplink.tell_joined(self.health)

    @property
    def is_healthy(self) -> bool:
        health = self.health
        is_reported = health.is_isolated or health.one_way or health.relayed
        return not (is_reported or self._context.channel.reachability.troubled)

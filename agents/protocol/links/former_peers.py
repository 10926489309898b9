"""Remembers the units that were neighbours a short while ago.

Some have moved away, and some were lost. Other units may still pass on old news of them, and the
last version that each sent shows which news to ignore. Lost ones are pinged in case they return.
"""

from __future__ import annotations

from typing import NamedTuple

from ....core.bounded import evict_oldest
from ....wire.messages import Hop, PeerInfo
from ..context import Context

_FORMER_KEPT = 48
_FORMER_KEPT_S = 60.0
_LOST_KEPT = 16
_LOST_KEPT_S = 86_400.0


class DroppedPeer(NamedTuple):
    site: PeerInfo
    edition: tuple[int, int]
    left_s: float


class LostPeer(NamedTuple):
    site: PeerInfo
    since_s: float


class FormerPeers:
    def __init__(self, context: Context) -> None:
        self.former: dict[str, DroppedPeer] = {}  # oldest first
        self.lost: dict[str, LostPeer] = {}  # the link layer pings these
        self._context = context

    def knows_better(self, gossip: PeerInfo) -> bool:
        if self.is_missed(gossip.unit):
            return self.lost[gossip.unit].site.version >= gossip.version
        former = self.former.get(gossip.unit)
        return former is not None and former.site.version > gossip.version

    def is_missed(self, unit: str, within_s: float = _LOST_KEPT_S) -> bool:
        lost = self.lost.get(unit)
        return lost is not None and self._context.now.network_s <= lost.since_s + within_s

    def just_left(self) -> list[PeerInfo]:
        since_s = self._context.now.network_s - self._context.channel.timeout_s
        return [
            former.site
            for former in self.former.values()
            if former.left_s > since_s and former.site.vertex is not None
        ]

    def add_former(self, site: PeerInfo, edition: tuple[int, int]) -> None:
        now_s = self._context.now.network_s
        self.former[site.unit] = DroppedPeer(site, edition, now_s)
        for unit, former in list(self.former.items()):
            if len(self.former) <= _FORMER_KEPT and former.left_s > now_s - _FORMER_KEPT_S:
                break
            del self.former[unit]

    def add_lost(self, site: PeerInfo) -> None:
        now_s = self._context.now.network_s
        since_s = self.lost[site.unit].since_s if self.is_missed(site.unit) else now_s
        self.lost[site.unit] = LostPeer(site, since_s)
        self._context.channel.reachability.lose(Hop(site.unit, site.address), now_s)
        evict_oldest(self.lost, _LOST_KEPT)

    def remove(self, unit: str) -> bool:
        """True if the unit had been lost."""
        self.former.pop(unit, None)
        return self.lost.pop(unit, None) is not None

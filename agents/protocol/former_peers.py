"""Units that were peers a short while ago: those that moved on, and those that fell silent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...core.bounded import evict_oldest
from ...wire.messages import PeerInfo
from .context import Context

_FORMER_KEPT = 48
_FORMER_KEPT_S = 60.0
_LOST_KEPT = 16
_LOST_KEPT_S = 86_400.0
_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 20.0


class DroppedPeer(NamedTuple):
    site: PeerInfo
    edition: tuple[int, int]
    left_s: float


@dataclass(slots=True)
class _Lost:
    site: PeerInfo
    since_s: float
    wait_s: float = _FIRST_RETRY_S


class FormerPeers:
    """Knowing their last word stops old news of them from going round for ever."""

    def __init__(self, context: Context, call_out: Callable[[PeerInfo], None]) -> None:
        self.former: dict[str, DroppedPeer] = {}  # oldest first
        self.lost: dict[str, _Lost] = {}
        self._context = context
        self._call_out = call_out

    def knows_better(self, gossip: PeerInfo) -> bool:
        known = self.lost.get(gossip.unit) or self.former.get(gossip.unit)
        if known is None:
            return False
        if gossip.unit in self.lost:
            return known.site.version >= gossip.version
        return known.site.version > gossip.version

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
        if site.unit in self.lost:
            self.lost[site.unit].site = site
            return
        self.lost[site.unit] = _Lost(site, self._context.now.network_s)
        self._context.after(("retry", site.unit), _FIRST_RETRY_S, lambda: self._retry(site.unit))
        for unit in evict_oldest(self.lost, _LOST_KEPT):
            self.former.pop(unit, None)
            self._context.network_timers.cancel(("retry", unit))

    def remove(self, unit: str) -> bool:
        """True if the unit had been lost."""
        self.former.pop(unit, None)
        if self.lost.pop(unit, None) is None:
            return False
        self._context.network_timers.cancel(("retry", unit))
        return True

    def _retry(self, unit: str) -> None:
        lost = self.lost[unit]
        if self._context.now.network_s > lost.since_s + _LOST_KEPT_S:
            del self.lost[unit]
            return
        self._call_out(lost.site)
        lost.wait_s = min(2 * lost.wait_s, _LAST_RETRY_S)
        self._context.after(("retry", unit), lost.wait_s, lambda: self._retry(unit))

"""How to reach a peer whose direct link has failed. It does no I/O.

A lost peer is pinged, with back-off, both directly and through relays that the owner suggests. A
`Pong` comes back the way that its `Ping` went, so it proves a path in both directions, and packets
then take that path. Everything above sees one link, whichever way it runs.

    direct --lost--> lost --Pong through relays--> relayed
       ^              |  ^---------lost---------------'|
       '--direct Pong-+--------------------------------'

Invariants:
- Only a unit relays, and no packet visits a process twice.
- A peer that is heard but does not answer stays lost, so a one-way link does not flap.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from math import inf
from typing import Protocol

from .messages import MAX_RELAYS, Detour, Hop

_FIRST_PING_S = 0.25
_LAST_PING_S = 32.0
_LAST_SPARE_PING_S = 256.0  # while a detour works, and nothing needs it watched
_LAST_PRESSING_PING_S = 4.0
_WATCHED_AFTER_S = 8.0
_HEARD_S = 2.5 * _LAST_PING_S
_RELAYS_TRIED = 2  # with each ping, and then one when they have thinned out
_PINGS_PER_DETOUR = 4  # at the longest gap, one in so many also goes through a relay

Path = tuple[Hop, ...]  # the relays in order, and then the peer itself


class LinkState(StrEnum):
    DIRECT = "direct"
    RELAYED = "relayed"
    ONE_WAY = "one_way"  # its pings arrive, and the answers do not reach it
    LOST = "lost"


@dataclass(slots=True)
class _FailedLink:
    peer: Hop
    due_s: float
    wait_s: float = _FIRST_PING_S
    pings: int = 0
    relays_tried: int = 0
    relays: Path = ()  # empty while lost
    heard_s: float = -inf  # its last ping


class LinkAdviser(Protocol):
    def is_wanted(self, name: str) -> bool:
        """Whether to go on looking for a better way to this peer."""

    def is_watched(self, name: str) -> bool:
        """Whether the loss of a detour to this peer must be noticed before it is next used."""

    def relays_for(self, name: str) -> Sequence[Hop]: ...


class Reachability:
    def __init__(self) -> None:
        self.due_s = inf
        self.troubled: dict[str, _FailedLink] = {}  # all but the peers on a working direct link
        self.pressing: Collection[str] = ()  # a change in these links must be noticed soon
        self._adviser: LinkAdviser | None = None
        self._found: list[str] = []

    def advise_by(self, adviser: LinkAdviser) -> None:
        self._adviser = adviser

    def state(self, peer: str, now_s: float) -> LinkState:
        trouble = self.troubled.get(peer)
        if trouble is None:
            return LinkState.DIRECT
        if trouble.relays:
            return LinkState.RELAYED
        return LinkState.ONE_WAY if now_s < trouble.heard_s + _HEARD_S else LinkState.LOST

    def is_relayed(self, peer: str) -> bool:
        return peer in self.troubled and bool(self.troubled[peer].relays)

    def needs_watching(self, peer: str) -> bool:
        """Whether to test a relayed link, which no socket watches.

        A new one is not tested. Otherwise two ends that had just found the direct link again would
        keep drawing each other back to the detour.
        """
        return self.is_relayed(peer) and self.troubled[peer].wait_s >= _WATCHED_AFTER_S

    def first_relays(self) -> dict[str, str]:
        return {t.relays[0].name: t.relays[0].address for t in self.troubled.values() if t.relays}

    def lose(self, peer: Hop, now_s: float) -> None:
        """Losing a lost peer again does not restart the back-off."""
        trouble = self.troubled.get(peer.name)
        if trouble is None or trouble.relays:
            self._begin(peer, now_s)
        else:
            trouble.peer = peer

    def take_found(self) -> list[str]:
        """The peers that were lost and can be reached again."""
        found, self._found = self._found, []
        return found

    def ping_soon(self, peer: str, now_s: float) -> None:
        if trouble := self.troubled.get(peer):
            trouble.due_s = min(trouble.due_s, now_s)
            self.due_s = min(self.due_s, now_s)

    def hear_ping(self, back: Path, now_s: float) -> None:
        """The first ping from a lost peer brings the next ping to it forward."""
        if trouble := self.troubled.get(back[-1].name):
            if now_s >= trouble.heard_s + _HEARD_S:
                self.ping_soon(back[-1].name, now_s)
            trouble.peer, trouble.heard_s = back[-1], now_s

    def hear_pong(self, back: Path, now_s: float) -> None:
        name = back[-1].name
        if name in self.troubled and (len(back) == 1 or not self.is_relayed(name)):
            self._take_path(back, now_s)

    def hear_packet(self, back: Path, now_s: float) -> None:
        """A packet that expects an acknowledgement shows which path its sender relies on."""
        if len(back) > 1 or not self.is_relayed(back[-1].name):
            self._take_path(back, now_s)

    def take_pings(self, now_s: float) -> list[Path]:
        """The paths to send a `Ping` along now."""
        paths: list[Path] = []
        for name, trouble in list(self.troubled.items()):
            if trouble.due_s > now_s:
                continue
            if self._adviser is None or not self._adviser.is_wanted(name):
                del self.troubled[name]
                continue
            paths.append((trouble.peer,))
            relays = [] if trouble.relays else self._adviser.relays_for(name)
            count = _RELAYS_TRIED if trouble.wait_s < _WATCHED_AFTER_S else 1
            trouble.pings += 1
            if trouble.wait_s == _LAST_PING_S and not self._adviser.is_watched(name):
                count = trouble.pings % _PINGS_PER_DETOUR == 0
            for _ in range(min(len(relays), count)):
                relay = relays[trouble.relays_tried % len(relays)]
                paths.append((*self.path_to(relay), trouble.peer))
                trouble.relays_tried += 1
            is_spare = trouble.relays and not self._adviser.is_watched(name)
            last_s = _LAST_SPARE_PING_S if is_spare else _LAST_PING_S
            trouble.wait_s = min(4 * trouble.wait_s, last_s)
            most_s = _LAST_PRESSING_PING_S if name in self.pressing else inf
            trouble.due_s = now_s + min(trouble.wait_s, most_s)
        self.due_s = min((trouble.due_s for trouble in self.troubled.values()), default=inf)
        return paths

    def path_to(self, peer: Hop) -> Path:
        trouble = self.troubled.get(peer.name)
        return (*trouble.relays, peer) if trouble else (peer,)

    def onward(self, sender: str, detour: Detour, here: Hop) -> tuple[Hop, Detour] | None:
        """The next hop of a packet that is passing through, unless it has gone too far."""
        path = (*self.path_to(detour.ahead[0]), *detour.ahead[1:])
        behind = (*detour.behind, here)
        names = [sender, *(hop.name for hop in behind + path)]
        if len(set(names)) < len(names) or len(names) > MAX_RELAYS + 2:
            return None
        return path[0], Detour(ahead=path[1:], behind=behind)

    def _begin(self, peer: Hop, now_s: float) -> _FailedLink:
        trouble = self.troubled[peer.name] = _FailedLink(peer, now_s + _FIRST_PING_S)
        self.due_s = min(self.due_s, trouble.due_s)
        return trouble

    def _take_path(self, path: Path, now_s: float) -> None:
        peer, trouble = path[-1], self.troubled.get(path[-1].name)
        if trouble and not trouble.relays:
            self._found.append(peer.name)
        if len(path) == 1:
            self.troubled.pop(peer.name, None)
        else:
            (trouble or self._begin(peer, now_s)).relays = path[:-1]

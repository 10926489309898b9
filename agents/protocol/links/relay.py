"""Carries a message to a unit that is not a neighbour, by passing it from neighbour to neighbour.

A `Relay` follows the route that its sender gave. Where that route has broken, it heads for the
receiver's place, and backs out of dead ends. It records its trail, and a reply goes back along it.
"""

from __future__ import annotations

from collections import deque
from itertools import takewhile

from msgspec import structs

from ....wire.messages import (
    Ask,
    Bid,
    BidResult,
    Hold,
    HoldResult,
    NoOffer,
    PeerInfo,
    Relay,
    Relayed,
    Review,
)
from ..context import Context
from .gossip import straight_line
from .overlay import Overlay

_MAX_HOPS = 64
_MAX_REVIEW_HOPS = 16  # many are for a host that has gone, and would search the whole fleet


class Relayer:
    """A request for a lost unit is refused on its behalf, so that nobody waits for the dead.

    Any other message that finds no way is dropped. Whoever waits for it has a deadline.
    """

    def __init__(self, context: Context, overlay: Overlay) -> None:
        self.arrived: deque[Relay] = deque()
        self._context = context
        self._overlay = overlay

    @property
    def here(self) -> int:
        return self._overlay.site.vertex or 0

    def send(self, to: str, near: int, route: tuple[str, ...], message: Relayed) -> None:
        self.forward(
            Relay(to=to, near=near, route=route, trail=(), origin_near=self.here, message=message)
        )

    def reply(self, request: Relay, message: Relayed) -> None:
        origin = request.trail[0] if request.trail else self._context.name
        self.send(origin, request.origin_near, request.trail[::-1], message)

    def forward(self, relay: Relay) -> None:
        name = self._context.name
        if relay.to == name:
            self.arrived.append(relay)
            return
        is_lost = relay.to in self._overlay.former_peers.lost or relay.to in self._overlay.silent
        if is_lost and (relay.trail or not relay.route) and (refusal := _refusal_of(relay)):
            self.reply(relay, refusal)
            return
        trail = relay.trail if relay.trail[-1:] == (name,) else (*relay.trail, name)
        sites = self._overlay.in_reach()
        hop, route = self._next_hop(relay, sites)
        # If a review is lost, a broker makes up for it.
        is_review = isinstance(relay.message, Review)
        if hop is not None and len(trail) <= (_MAX_REVIEW_HOPS if is_review else _MAX_HOPS):
            passes = self._overlay.silent_peer_before(hop)
            onward = structs.replace(relay, route=route, trail=trail, passes=passes)
            self._context.channel.send(hop, sites[hop].address, onward, may_ack_late=is_review)

    def _next_hop(
        self, relay: Relay, sites: dict[str, PeerInfo]
    ) -> tuple[str | None, tuple[str, ...]]:
        peers, route = self._overlay.peers, relay.route
        if relay.to in sites:
            return relay.to, ()
        for index in reversed(range(len(route))):
            if route[index] in sites and route[index] not in relay.trail:
                return route[index], route[index + 1 :]
        untried = [unit for unit in sites if unit not in relay.trail]
        for wanted in (relay.to, *reversed(route)):
            for unit in untried if wanted not in relay.trail else ():
                if unit in peers and any(site.unit == wanted for site in peers[unit].neighbours):
                    return unit, route
        if untried:
            graph = self._context.router.graph
            return min(
                untried, key=lambda unit: straight_line(graph, sites[unit].vertex or 0, relay.near)
            ), route
        # At a dead end, such as a unit with an empty cell, it goes back the way that it came.
        came_by = list(takewhile(self._context.name.__ne__, relay.trail))
        return (came_by[-1] if came_by and came_by[-1] in sites else None), route


def _refusal_of(relay: Relay) -> Relayed | None:
    match relay.message:
        case Ask(request):
            return NoOffer(request=request, unit=relay.to)
        case Bid(request):
            return BidResult(request=request, saving=0, chain=(), complete=False)
        case Hold(auction):
            return HoldResult(auction, committed=False)
    return None

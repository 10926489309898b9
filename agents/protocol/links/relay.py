"""Carries a message to a far unit, from neighbour to neighbour."""

from __future__ import annotations

from collections import deque
from itertools import takewhile

from msgspec import structs

from ....wire.messages import Ask, Bid, BidResult, Hold, HoldResult, NoOffer, Relay, Relayed
from ..context import Context
from .gossip import crow_flight
from .overlay import Overlay

_MAX_HOPS = 64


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
        is_lost = relay.to in self._overlay.former_peers.lost or (
            relay.to in self._context.channel.overdue and _is_hurried(relay)
        )
        if is_lost and (relay.trail or not relay.route) and (refusal := _refusal_of(relay)):
            self.reply(relay, refusal)
            return
        trail = relay.trail if relay.trail[-1:] == (name,) else (*relay.trail, name)
        hop, route = self._next_hop(relay)
        if hop is not None and len(trail) <= _MAX_HOPS:
            onward = structs.replace(relay, route=route, trail=trail)
            self._context.channel.send(hop, self._overlay.peers[hop].site.address, onward)

    def refuse_if_hurried(self, silent: str, relay: Relay) -> None:
        if relay.to == silent and _is_hurried(relay) and (refusal := _refusal_of(relay)):
            self.reply(structs.replace(relay, trail=relay.trail[:-1]), refusal)

    def _next_hop(self, relay: Relay) -> tuple[str | None, tuple[str, ...]]:
        peers, route = self._overlay.peers, relay.route
        if relay.to in peers:
            return relay.to, ()
        if overdue := self._context.channel.overdue:
            peers = {unit: peer for unit, peer in peers.items() if unit not in overdue} or peers
        for index in reversed(range(len(route))):
            if route[index] in peers and route[index] not in relay.trail:
                return route[index], route[index + 1 :]
        untried = [peer for unit, peer in peers.items() if unit not in relay.trail]
        for wanted in (relay.to, *reversed(route)):
            for peer in untried if wanted not in relay.trail else ():
                if any(site.unit == wanted for site in peer.neighbours):
                    return peer.site.unit, route
        nearest = min(
            untried,
            key=lambda peer: crow_flight(
                self._context.router.graph, peer.site.vertex or 0, relay.near
            ),
            default=None,
        )
        if nearest:
            return nearest.site.unit, route
        # At a dead end, such as a unit with an empty cell, it goes back the way that it came.
        came_by = list(takewhile(self._context.name.__ne__, relay.trail))
        return (came_by[-1] if came_by and came_by[-1] in peers else None), route


def _is_hurried(relay: Relay) -> bool:
    return isinstance(relay.message, Ask) and relay.message.is_hurried


def _refusal_of(relay: Relay) -> Relayed | None:
    match relay.message:
        case Ask(request):
            return NoOffer(request=request, unit=relay.to)
        case Bid(request):
            return BidResult(request=request, saving=0, chain=(), complete=False)
        case Hold(auction):
            return HoldResult(auction, committed=False)
    return None

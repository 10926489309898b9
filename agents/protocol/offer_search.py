"""A bidder's walk outward from its patient, asking units for their offers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

from ...core.kernel.constants import UNREACHED_MS
from ...wire.messages import Ask, Interest, Offer
from .context import Context
from .overlay import Overlay
from .relay import Relayer

_ASKED_AT_ONCE = 6


class SearchClient(Protocol):
    """What a walk needs of its bidder."""

    vertex: int

    def consider(self, offer: Offer) -> None: ...

    def reach_ms(self) -> int:
        """No unit that takes this long to arrive is of any use."""


class OfferSearch:
    """The k-th nearest unit is a neighbour of a nearer one, so no unit within reach is missed."""

    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        relayer: Relayer,
        client: SearchClient,
        interest: Interest,
        on_done: Callable[[], None],
    ) -> None:
        self.request_id = context.request_id()
        self.offers: dict[str, Offer] = {}
        self.is_complete = True
        self.is_done = False
        self._context = context
        self._overlay = overlay
        self._relayer = relayer
        self._client = client
        self._ask = Ask(self.request_id, interest)
        self._on_done = on_done
        self._slack_ms = round(1000 * context.rules.positioning.announce_s)
        self._sites: dict[str, int] = {}  # every unit heard of
        self._unasked: dict[str, int] = {}
        self._asked: set[str] = set()

    def start(self, offers: Iterable[Offer]) -> None:
        """`offers` need not be asked for again, and include this unit's own."""
        for offer in offers:
            self._take(offer)
        self._step()

    def receive(self, offer: Offer) -> None:
        if offer.unit in self._asked:
            self._asked.remove(offer.unit)
            self._take(offer)
            self._step()

    def skip(self, unit: str) -> None:
        """Stop waiting for a unit that is gone."""
        if unit in self._asked:
            self._asked.remove(unit)
            self.is_complete = False
            self._step()

    def route_to(self, unit: str) -> tuple[str, ...]:
        """The fewest hops over the links that the offers tell of."""
        name, peers = self._context.name, self._overlay.peers
        if unit == name or unit in peers:
            return ()
        routes: dict[str, tuple[str, ...]] = {name: ()} | {peer: (peer,) for peer in peers}
        queue = deque(peers)
        while queue:
            hop = queue.popleft()
            for other, _ in self.offers[hop].neighbours if hop in self.offers else ():
                if other == unit:
                    return routes[hop]
                if other not in routes:
                    routes[other] = (*routes[hop], other)
                    queue.append(other)
        return ()

    def _take(self, offer: Offer) -> None:
        self.offers[offer.unit] = offer
        self._sites.setdefault(offer.unit, 0)
        self._unasked.pop(offer.unit, None)
        for unit, vertex in offer.neighbours:
            if unit not in self._sites and unit not in self._overlay.former_peers.lost:
                self._sites[unit] = self._unasked[unit] = vertex
        self._client.consider(offer)

    def _step(self) -> None:
        context = self._context
        if self._unasked and len(self._asked) < _ASKED_AT_ONCE:
            for unit in self._within_reach()[: _ASKED_AT_ONCE - len(self._asked)]:
                self._asked.add(unit)
                self._relayer.send(unit, self._unasked.pop(unit), self.route_to(unit), self._ask)
                context.after(self.request_id, context.channel.timeout_s, self._time_out)
        if not self._asked:
            context.network_timers.cancel(self.request_id)
            self.is_done = True
            self._on_done()

    def _within_reach(self) -> list[str]:
        """Nearest first. A unit may be `announce_s` nearer than it last said."""
        router, target = self._context.router, self._client.vertex
        limit_ms = min(self._client.reach_ms() + self._slack_ms, UNREACHED_MS - 1)
        times_ms = router.times_to(target, list(self._unasked.values()), limit_ms)
        ranked = sorted(zip(times_ms, self._unasked, strict=True))
        return [unit for time_ms, unit in ranked if time_ms <= limit_ms]

    def _time_out(self) -> None:
        self._asked.clear()
        self.is_complete = False
        self._step()

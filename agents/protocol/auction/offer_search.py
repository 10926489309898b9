"""Collects offers for one patient from the units nearby.

No unit has a list of the fleet. So the search asks the nearest units that it knows of, and each
`Offer` names that unit's neighbours, which may be asked next. It asks six at a time, and stops when
no farther unit could beat the best free one. That bound assumes open roads and the fastest suitable
type. Closures, delays and penalties only add cost, so they cannot make the search miss a unit.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

from ....core.kernel.constants import UNREACHED_MS
from ....wire.messages import Ask, Interest, Offer
from ..context import Context
from ..links.overlay import Overlay
from ..links.relay import Relayer

_ASKED_AT_ONCE = 6
_IDLE_PAST_THE_BOUND = 4


class SearchClient(Protocol):
    """What a search needs of its bidder."""

    vertex: int
    most_offers: int

    def consider(self, offer: Offer) -> None: ...

    def reach_ms(self) -> int:
        """No unit that is this far away, at the map's speeds, is of any use."""

    def could_use(self, unit_type: str) -> bool: ...


class OfferSearch:
    """The k-th nearest unit is a neighbour of a nearer one, so no unit within reach is missed.

    With no free unit near, that would be the whole fleet. So the search stops at `most_offers`,
    except that it asks a few more units which their neighbours say are idle.
    """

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
        self._interest = interest
        self._on_done = on_done
        self._slack_ms = 0  # the most that any offer has told of
        self._is_idle: dict[str, bool] = {}  # and of use; for every unit heard of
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

    def give_up(self) -> None:
        self._unasked.clear()
        self._time_out()

    def route_to(self, unit: str) -> tuple[str, ...]:
        """The fewest hops over the links that the offers tell of."""
        name, peers = self._context.name, self._overlay.in_reach()
        if unit == name or unit in peers:
            return ()
        routes: dict[str, tuple[str, ...]] = {name: ()} | {peer: (peer,) for peer in peers}
        queue = deque(peers)
        while queue:
            hop = queue.popleft()
            for other, _, _ in self.offers[hop].neighbours if hop in self.offers else ():
                if other == unit:
                    return routes[hop]
                if other not in routes:
                    routes[other] = (*routes[hop], other)
                    queue.append(other)
        return ()

    def _take(self, offer: Offer) -> None:
        self.offers[offer.unit] = offer
        self._is_idle.setdefault(offer.unit, False)
        self._unasked.pop(offer.unit, None)
        self._slack_ms = max(self._slack_ms, offer.slack_ms)
        former_peers, timeout_s = self._overlay.former_peers, self._context.channel.timeout_s
        for unit, vertex, idle_type in offer.neighbours:
            if unit not in self._is_idle and unit not in self._overlay.silent:
                self._is_idle[unit] = idle_type is not None and self._client.could_use(idle_type)
                # Skip a unit that was just lost. If others still list it later, it may be alive.
                if former_peers.lost and former_peers.is_missed(unit, timeout_s):
                    self.is_complete = False
                else:
                    self._unasked[unit] = vertex
        self._client.consider(offer)

    def _step(self) -> None:
        context = self._context
        if self._unasked and len(self._asked) < _ASKED_AT_ONCE:
            ask = Ask(self.request_id, self._interest)
            for unit in self._within_reach():
                bound = self._client.most_offers + _IDLE_PAST_THE_BOUND * self._is_idle[unit]
                if len(self._asked) < min(_ASKED_AT_ONCE, bound - len(self.offers)):
                    self._asked.add(unit)
                    near = self._unasked.pop(unit)
                    self._relayer.send(unit, near, self.route_to(unit), ask)
        if self._asked:
            context.after_timeouts(self.request_id, 1, self._time_out)
        else:
            context.network_timers.cancel(self.request_id)
            self.is_done = True
            self._on_done()

    def _within_reach(self) -> list[str]:
        """Nearest first. A unit may be nearer than it last said, by its slack."""
        router, target = self._context.open_router, self._client.vertex
        unasked = self._unasked
        if len(self.offers) + len(self._asked) >= self._client.most_offers:
            unasked = {unit: vertex for unit, vertex in unasked.items() if self._is_idle[unit]}
        limit_ms = min(self._client.reach_ms() + self._slack_ms, UNREACHED_MS - 1)
        times_ms = router.times_to(target, list(unasked.values()), limit_ms) if unasked else []
        ranked = sorted(zip(times_ms, unasked, strict=True))
        return [unit for time_ms, unit in ranked if time_ms <= limit_ms]

    def _time_out(self) -> None:
        self._asked.clear()
        self.is_complete = False
        self._step()

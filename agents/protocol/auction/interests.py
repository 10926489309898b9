"""Lets a unit that comes free find the calls that could use it.

Each `Ask` and `Bid` leaves an `Interest` at the unit that receives it: a note of the call and the
way to its host, which expires. The unit copies its notes to new neighbours. When it comes free, or
nearly free, or its order changes, it sends a `Review` to the hosts that have most to gain.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

from msgspec import structs

from ....core.bounded import evict_oldest
from ....core.needs import can_meet
from ....wire.messages import Interest, Interests, Offer, RequestId, Review
from ..context import Context
from ..duty.orders import Orders
from ..links.relay import Relayer

_KEPT = 256
_RANKED_WITHIN_MS = 1_200_000
_MOST_HOSTS_TOLD = 16


def passed_on(interest: Interest, trail: tuple[str, ...]) -> Interest:
    """The note as its receiver holds it, with the way back that it came by."""
    return structs.replace(interest, route=(*reversed(trail), *interest.route)[-32:])


class InterestTable:
    def __init__(self, context: Context, relayer: Relayer, orders: Orders) -> None:
        self._context = context
        self._relayer = relayer
        self._interests: dict[str, tuple[Interest, float]] = {}  # with its expiry, by call
        self._orders = orders
        self._price = "", 0  # its order, and what the chain that gave it that order saved

    def keep(self, interest: Interest) -> None:
        call_id = interest.terms.call
        if interest.lease_s:
            self._interests.pop(call_id, None)
            self._interests[call_id] = interest, self._context.now.scenario_s + interest.lease_s
            evict_oldest(self._interests, _KEPT)

    def discard(self, call_id: str) -> None:
        self._interests.pop(call_id, None)

    def copies(self) -> Interests | None:
        """For a new neighbour, which a bidder might have asked next."""
        now_s = self._context.now.scenario_s
        interests = tuple(
            structs.replace(interest, lease_s=self._interests[interest.terms.call][1] - now_s)
            for interest in self._current()
        )
        return Interests(interests) if interests else None

    def receive(self, sender: str, interests: Interests) -> set[str]:
        """Returns the calls that were news."""
        news = [note for note in interests.interests if note.terms.call not in self._interests]
        for note in news:
            self.keep(passed_on(note, (sender,)))
        return {note.terms.call for note in news}

    def note_price(self, order: str, saving: int) -> None:
        self._price = order, saving

    def offer_to_hosts(
        self, offer: Callable[[RequestId], Offer], only: Collection[str] = ()
    ) -> None:
        """Offer this unit to the calls that have most to gain, or to `only` some of them."""
        context, ready = self._context, self._orders.availability()
        if ready is None:
            return
        rules, name = context.rules, context.unit_type.name
        notes = [n for n in self._current() if can_meet(rules, name, n.terms.call, n.terms.need)]
        # This round replaces any that is under way, so it must then cover that one's calls too.
        if only and "wake" not in context.network_timers:
            notes = [note for note in notes if note.terms.call in only]
        if len(notes) > 1:
            vertices = [note.terms.vertex for note in notes]
            times_ms = context.router.times_from(ready.vertex, vertices, _RANKED_WITHIN_MS)
            time_to = dict(zip(vertices, times_ms, strict=True))
            notes.sort(key=lambda n: (not n.is_waiting, -n.terms.weight, time_to[n.terms.vertex]))
        self._tell(notes[:_MOST_HOSTS_TOLD], offer)

    def _tell(self, notes: list[Interest], offer: Callable[[RequestId], Offer]) -> None:
        """Waiting calls are told one at a time, since the first usually takes the unit.

        The rest then hear what that call saved, and hold an auction only if they could save more.
        """
        context, ready, order = self._context, self._orders.availability(), self._orders.order
        if ready is None or not notes:
            return
        price = self._price[1] if order and order.id == self._price[0] else 0
        if notes[1:] and notes[0].is_waiting and not price:
            notes, later = notes[:1], notes[1:]
            context.after("wake", context.channel.retry_s, lambda: self._tell(later, offer))
        where = ready.vertex, round(1000 * ready.wait_s)
        own = offer(context.request_id()) if order else None
        for note in notes:
            review = Review(note.terms.call, where, price, own)
            self._relayer.send(note.host, note.near, note.route, review)

    def _current(self) -> list[Interest]:
        now_s = self._context.now.scenario_s
        self._interests = {call: note for call, note in self._interests.items() if note[1] > now_s}
        return [interest for interest, _ in self._interests.values()]

"""The calls that a unit is responsible for, and when to auction each of them again.

A unit holds the call that it is going to (its order), and any that wait here with no unit. Such a
call is auctioned again (a *review*) after a contested auction, when it gains weight with age, and
at gaps that double from `review_s` to eight times that. A waiting call starts at four times.

A call is also reviewed when a unit offers itself, but only if that could change something. For
this, the call keeps two things from its last auction. Its *arrival bounds* say how soon a unit
would have to reach each patient that bid, so a unit that is too far from all of them is ignored.
Its last offers let it try a bid for a taken unit, and ask for new offers only if that looks better.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil
from operator import le

from msgspec import structs

from ....core.bounded import evict_oldest
from ....core.calls import Call
from ....core.costs import WAIT_MS
from ....core.needs import is_stand_in, stand_in_for, stand_in_id
from ....core.recovery import Claim, best_claim
from ....wire.messages import ArrivalBound, Offer, Review, Step, Version
from ..context import Context
from ..duty.orders import ChangeReason, Orders
from ..links.relay import Relayer

UNBEATABLE_PRICE = 2**60  # the price of a unit that no call could gain by taking
_MOVES_KEPT = 64
_MOST_FORWARDS = 16
_ANY_DRIVE_MS = 3_600_000  # a bound this wide is not worth a search


@dataclass(slots=True)
class HeldCall:
    call: Call
    is_new: bool  # no auction has been held for it
    has_interests: bool = False  # the interests that it left lead to this unit
    has_sought_stand_in: bool = False
    waits: bool = True  # here, if its auction finds it no unit
    reviews: int = 0  # on schedule
    failed_auctions: int = 0  # auctions in a row that came to no end
    arrival_bounds: tuple[
        ArrivalBound, ...
    ] = ()  # none while the outcome of its last auction is in doubt
    offers: dict[str, Offer] = field(default_factory=dict)  # the latest that each unit has made
    must_ask: bool = True  # its next auction cannot rely on those

    def take_offers(self) -> list[Offer]:
        """The kept offers, unless the next auction must ask for new ones."""
        offers, self.offers = self.offers, {}
        must_ask, self.must_ask = self.must_ask, False
        return [] if must_ask else list(offers.values())

    def keep_offers(self, offers: Iterable[Offer]) -> None:
        for offer in offers:
            if self.offers.get(offer.unit, offer).stamp <= offer.stamp:
                self.offers[offer.unit] = offer

    def note_arrival_bounds(self, arrival_bounds: tuple[ArrivalBound, ...]) -> None:
        self.arrival_bounds = arrival_bounds

    def note_search(self) -> None:
        self.has_interests = True

    def note_outcome(self, *, is_complete: bool) -> None:
        self.is_new = False
        if is_complete:
            self.failed_auctions = 0

    def note_failure(self) -> None:
        self.failed_auctions += 1


class HeldCalls:
    def __init__(self, context: Context, orders: Orders, relayer: Relayer) -> None:
        self.by_id: dict[str, HeldCall] = {}
        self.due: dict[str, None] = {}  # calls to auction
        self.news = 0  # rises whenever the offers seen so far may be out of date
        self._has_changed = False
        self._context = context
        self._orders = orders
        self._relayer = relayer
        self._moved: dict[str, tuple[str, int, tuple[str, ...]]] = {}  # to whom, and the way

    def check(self) -> None:
        order = self._orders.order
        assert order is None or order.id in self.by_id, "a unit answers for its own order"
        assert self.due.keys() <= self.by_id.keys(), "only held calls are auctioned"
        assert self.by_id.keys().isdisjoint(self._moved), "a call is held or handed over"

    def take_change(self) -> bool:
        """Whether the calls have changed since last asked."""
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    def take_due(self, precedence: Callable[[HeldCall], tuple[object, ...]]) -> HeldCall:
        """The first call to auction. Its next review is planned, however the auction ends."""
        held = min((self.by_id[call_id] for call_id in self.due), key=precedence)
        del self.due[held.call.id]
        held.arrival_bounds = ()
        self.plan_review(held.call.id)
        return held

    def has_unit(self, call_id: str) -> bool:
        return self._orders.order is not None and self._orders.order.id == call_id

    def add(self, call: Call, *, waits: bool = True) -> None:
        """Take on a call, or a later revision of one, and auction it."""
        if call.id not in self._orders.reached:
            waits |= call.id in self.by_id and self.by_id[call.id].waits
            self._store(call, is_new=True)
            self.by_id[call.id].waits = waits and not is_stand_in(call.id)
            self.due[call.id] = None

    def win(self, call: Call, *, passed_to: Step | None) -> None:
        """Make a call the order. The old order waits here unless another unit has taken it."""
        before = self._orders.order
        if self._orders.assignment:  # a dispatcher chose its order while it was held
            self.add(call)
            return
        if call.id not in self._orders.reached:
            self._store(call, is_new=False)
            if not self.has_unit(call.id):
                self._orders.take(self.by_id[call.id].call)
            self.plan_review(call.id)
            self.seek_stand_in(call.id)
        if before and before.id != call.id:
            if passed_to and passed_to.call.id == before.id:
                self.hand_over(passed_to)
            elif not self.has_unit(before.id):
                self.review_in(before.id, self._context.channel.retry_s)

    def take_assigned(self, call: Call, version: Version) -> None:
        before = self._orders.order
        self._store(call, is_new=False)
        self._orders.take_assigned(self.by_id[call.id].call, version)
        if before:
            self.review(before.id)

    def seek_stand_in(self, call_id: str) -> None:
        """Once, ask for a lesser unit to go first, if any type may and the right one is far."""
        held, context = self.by_id.get(call_id), self._context
        if held is None or held.has_sought_stand_in or len(context.rules.unit_types) == 1:
            return
        held.has_sought_stand_in, now_s = True, context.now.scenario_s
        arrival_s = self._orders.expected_arrival_s() if self.has_unit(call_id) else None
        if request := stand_in_for(context.rules, held.call, arrival_s, now_s):
            self.add(request)

    def hand_over(self, step: Step) -> None:
        self.remove(step.call.id)
        self._note_move(step.call.id, step.unit, step.near, step.route)

    def yield_to(self, call_id: str, claim: Claim) -> bool:
        """Give a call up for another unit's claim, unless this one's is better. True if it did."""
        held = self.by_id.get(call_id)
        own = self._orders.claim() if self.has_unit(call_id) else None
        if (
            not held
            or claim.unit == self._context.name
            or (own and best_claim([own, claim]) is own)
        ):
            return False
        self.remove(
            call_id, ChangeReason.DISPATCHER if claim.assignment else ChangeReason.ANOTHER_UNIT
        )
        self._note_move(call_id, claim.unit, held.call.vertex, ())
        return True

    def close(self, call_id: str, reason: ChangeReason = ChangeReason.ANOTHER_UNIT) -> None:
        self._orders.note_reached(call_id)
        self._moved.pop(call_id, None)
        self.remove(call_id, reason)
        if len(self._context.rules.unit_types) > 1 and not is_stand_in(call_id):
            self._orders.relieve(stand_in_id(call_id))
            self.close(stand_in_id(call_id), reason)

    def remove(self, call_id: str, reason: ChangeReason = ChangeReason.ANOTHER_UNIT) -> None:
        if self.by_id.pop(call_id, None):
            self._has_changed = True
            self.due.pop(call_id, None)
            self._context.scenario_timers.cancel(("review", call_id))
            self._context.network_timers.cancel(("review", call_id))
            if self.has_unit(call_id):
                self._orders.take(None, reason)

    def review(self, call_id: str) -> None:
        if held := self.by_id.get(call_id):
            self.news, held.must_ask = self.news + 1, True
            self.due[call_id] = None

    def consider(self, review: Review) -> None:
        """A unit offers itself. There is an auction only if that could change something."""
        held, ready = self.by_id.get(review.call), review.ready
        if held is None:
            # Two units may each believe that the other has the call.
            if (way := self._moved.get(review.call)) and review.forwards < _MOST_FORWARDS:
                self._relayer.send(*way, structs.replace(review, forwards=review.forwards + 1))
            return
        self.news += 1
        held.keep_offers(filter(None, [review.offer]))
        held.must_ask |= review.offer is None
        if ready and held.arrival_bounds and not self._could_help(held.arrival_bounds, *ready):
            return
        # A call that has a unit could pay any price with it, by an exchange.
        budget = self._orders.weight_of(held.call) * WAIT_MS
        if review.price < (UNBEATABLE_PRICE if self.has_unit(review.call) else budget):
            self.due[review.call] = None
        else:  # a later chain could run through that unit's new patient, whose bound is unknown
            held.arrival_bounds = ()

    def review_in(self, call_id: str, network_s: float) -> None:
        if call_id in self.by_id:
            self._context.within(("review", call_id), network_s, lambda: self.review(call_id))

    def review_gap_s(self, held: HeldCall) -> float:
        """Units offer themselves when they can, so a call's own reviews grow rarer."""
        thinning = 2 ** min(held.reviews + 2 * (not self.has_unit(held.call.id)), 3)
        return float(thinning * self._context.rules.dispatch.review_s)

    def plan_review(self, call_id: str) -> None:
        held, context = self.by_id[call_id], self._context
        now_s, ageing_s = context.now.scenario_s, context.rules.dispatch.ageing_s
        until_older_s = ageing_s - (now_s - held.call.received_s) % ageing_s + 0.01

        def fire() -> None:
            held.reviews += 1
            held.has_interests = False
            self.review(call_id)

        due_s = now_s + min(self.review_gap_s(held), until_older_s)
        context.scenario_timers.set_by(("review", call_id), due_s, fire)

    def _note_move(self, call_id: str, unit: str, near: int, route: tuple[str, ...]) -> None:
        """Remember where the call went, since units will still offer themselves to this one."""
        self._moved[call_id] = unit, near, route
        evict_oldest(self._moved, _MOVES_KEPT)

    def _could_help(
        self, arrival_bounds: tuple[ArrivalBound, ...], start: int, wait_ms: int
    ) -> bool:
        """A better chain must give the unit to some bidder, so it must be within some bound."""
        reach_ms = [ceil((b.within_ms + 1 - wait_ms) * b.speed) for b in arrival_bounds]
        if max(reach_ms) >= _ANY_DRIVE_MS:
            return True
        vertices = [bound.vertex for bound in arrival_bounds]
        times_ms = self._context.router.times_from(start, vertices, max(*reach_ms, 0))
        return any(map(le, times_ms, reach_ms))

    def _store(self, call: Call, *, is_new: bool) -> None:
        self._moved.pop(call.id, None)
        self._has_changed = True
        held = self.by_id.setdefault(call.id, HeldCall(call, is_new))
        held.arrival_bounds, held.must_ask, held.waits = (), True, not is_stand_in(call.id)
        if call.revision > held.call.revision:
            held.call = call
            if self.has_unit(call.id):
                self._orders.take(call)

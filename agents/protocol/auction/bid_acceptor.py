"""Answers the auctions that consider this unit: it makes offers, accepts bids, and takes orders.

An offer says where the unit could start from, and how soon. Offers and bids promise nothing, so any
number of auctions may consider a unit at once. Only a *hold* excludes the others. When an auction
has chosen a chain of reassignments, `Hold` runs down the chain and reserves each unit. The last
unit takes its new order at once. `HoldResult` then runs back, and each unit takes its own in turn.

Invariants:
- A unit is held by at most one auction, and refuses others rather than wait: there is no deadlock.
- A unit is held only if its order is the one that the chain was worked out for (its stamp).
- A displaced call has its new unit before it loses the old one.
- Every hold ends, by a result or by its deadline.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Final

from msgspec import structs

from ....core.auction import accepts
from ....core.bounded import evict_oldest
from ....core.rules import StartState
from ....wire.messages import Ask, Bid, BidResult, Hold, HoldResult, Offer, Relay, RequestId
from ..context import BidEvent
from ..duty.orders import Orders
from ..positioning import Repositioner
from ..states import StateMachine
from .bidder import Bidder, Bidders, Turn
from .held_calls import UNBEATABLE_PRICE, HeldCalls
from .interests import InterestTable, passed_on

_PRICES_KEPT = 64


class HoldState(Enum):
    FREE = auto()
    HOSTING = auto()  # its own auction is finding its order another unit
    LINKED = auto()  # it waits for the rest of a chain to commit


class HoldEvent(Enum):
    HOST = auto()  # its own auction has chosen a chain that moves its order
    PASS_ON = auto()  # a `Hold` came, and goes on to the next unit
    COMMIT = auto()  # a `Hold` came, and this unit is the last
    RELEASE = auto()  # the result came, or the deadline


HOLD_TRANSITIONS = {
    HoldState.FREE: {
        HoldEvent.HOST: HoldState.HOSTING,
        HoldEvent.PASS_ON: HoldState.LINKED,
        HoldEvent.COMMIT: HoldState.FREE,
    },
    HoldState.HOSTING: {
        HoldEvent.COMMIT: HoldState.HOSTING,  # the chain ends at the unit that it vacates
        HoldEvent.RELEASE: HoldState.FREE,
    },
    HoldState.LINKED: {
        HoldEvent.PASS_ON: HoldState.LINKED,  # the same `Hold`, by another route
        HoldEvent.RELEASE: HoldState.FREE,
    },
}


class BidAcceptor:
    def __init__(
        self,
        bidders: Bidders,
        orders: Orders,
        repositioner: Repositioner,
        held_calls: HeldCalls,
        interests: InterestTable,
    ) -> None:
        self._context = bidders.context
        self._overlay = bidders.overlay
        self._relayer = bidders.relayer
        self._bidders = bidders
        self._orders = orders
        self._repositioner = repositioner
        self._held_calls = held_calls
        self._interests = interests
        self._prices: dict[RequestId, int] = {}  # by auction, the highest bid accepted
        self._last_bidder: Bidder | None = None  # for its own patient, when last displaced
        self._machine = StateMachine(HOLD_TRANSITIONS)
        self._held_by: RequestId | None = None  # unless FREE, the auction
        self._link: tuple[Relay, Hold] | None = None  # while LINKED, what to answer

    @property
    def state(self) -> HoldState:
        return self._machine.state

    def check(self) -> None:
        is_linked = self.state is HoldState.LINKED
        assert (self._held_by is None) == (self.state is HoldState.FREE), "a hold has an auction"
        assert (self._link is not None) == is_linked, "a link knows whom to answer"
        assert ("hold" in self._context.network_timers) == is_linked, "a link has a deadline"

    def offer(self, request: RequestId) -> Offer:
        context, orders, order = self._context, self._orders, self._orders.order
        ready = orders.availability()
        sites = self._overlay.in_reach().values()
        claim = orders.claim() if self.state is HoldState.FREE else None
        return Offer(
            request=request,
            unit=context.name,
            stamp=orders.stamp,
            site=self._overlay.site.vertex,
            start=ready.vertex if ready else None,
            delay_ms=round(1000 * ready.wait_s) if ready else 0,
            loss_ms=self._repositioner.loss_ms() if orders.is_idle else 0,
            order=orders.terms_of(order) if order else None,
            reached=orders.patients,
            declined=orders.status.declined,
            neighbours=tuple(
                [
                    (s.unit, s.vertex, None if s.post is None else s.unit_type)
                    for s in sites
                    if s.vertex is not None
                ]
            ),
            slack_ms=max([site.slack_ms for site in (self._overlay.site, *sites)]),
            is_steady=orders.is_steady,
            unit_type=context.unit_type.name,
            start_state=ready.start_state if ready else StartState.RESPONDING,
            is_urgent_only=orders.workday.is_urgent_only,
            assignment=orders.assignment,
            arrival_s=claim and claim.arrival_s,
            extra_ms=self._repositioner.extra_ms(),
        )

    def answer(self, relay: Relay, ask: Ask) -> None:
        self._interests.keep(passed_on(ask.interest, relay.trail))
        offer, call_id = self.offer(ask.request), ask.interest.terms.call
        # It has heard that the call is reached, so it declines. It does not tell the host to end
        # the call: the unit that arrived may have lost its record, and no broker would ever know.
        if call_id in self._orders.reached:
            offer = structs.replace(offer, declined=(*offer.declined, call_id))
        self._relayer.reply(relay, offer)

    def accept_bid(self, relay: Relay, bid: Bid) -> None:
        """A bid that beats the price displaces this unit's patient, who then bids in turn.

        Each bid gets exactly one `BidResult`, after all the bids that it set off have had theirs.
        """
        order, interest = self._orders.order, passed_on(bid.interest, relay.trail)
        self._interests.keep(interest)
        is_current = bool(bid.chain) and bid.chain[-1].stamp == self._orders.stamp
        price = self._prices.get(bid.auction, 0)
        is_open = order is not None and is_current and self._orders.takes_calls
        is_accepted = is_open and accepts(price, bid.price)
        if self._context.on_bid:
            step, call = bid.chain[-1], interest.terms.call
            who = call, step.call.id, len(bid.chain) - 1, step.unit
            outcome: Final = "accepted" if is_accepted else "refused"
            self._context.on_bid(BidEvent(bid.auction, *who, outcome, bid.price, price))
        if order is None or not is_accepted:
            is_complete = is_current or self._orders.availability() is None
            refusal = BidResult(request=bid.request, saving=0, chain=(), complete=is_complete)
            self._relayer.reply(relay, refusal)
            return
        self._prices[bid.auction] = bid.price
        evict_oldest(self._prices, _PRICES_KEPT)

        def acknowledge(bidder: Bidder) -> None:
            result = BidResult(
                request=bid.request,
                saving=bidder.saving,
                chain=bidder.chain,
                complete=bidder.is_complete,
                arrival_bounds=bidder.arrival_bounds(),
            )
            self._relayer.reply(relay, result)
            if bidder.is_reached:
                self._held_calls.close(order.id)

        turn = Turn(
            auction=bid.auction,
            interest=interest,
            vacated=bid.vacated,
            price=bid.price,
            best_saving=bid.best_saving,
            chain=bid.chain,
            prices=bid.prices,
            most_offers=bid.most_offers,
        )
        # One auction can displace a patient many times, and need not ask the same units again.
        last = self._last_bidder
        offers = last.search.offers if last and last.turn.auction == bid.auction else {}
        offers = offers | {offer.unit: offer for offer in bid.offers}
        self._last_bidder = Bidder(self._bidders, order, turn, acknowledge)
        self._last_bidder.start(self.offer(bid.request), offers.values())

    def hold_for_own(self, auction: RequestId) -> bool:
        """Keep other auctions from moving the order that this one moves. False if one is."""
        if not self._machine.allows(HoldEvent.HOST):
            return False
        self._machine.apply(HoldEvent.HOST)
        self._held_by = auction
        return True

    def hold(self, relay: Relay, hold: Hold) -> None:
        step = hold.chain[hold.index] if hold.index < len(hold.chain) else None
        event = HoldEvent.COMMIT if hold.index == len(hold.chain) - 1 else HoldEvent.PASS_ON
        if (
            step is None
            or (step.unit, step.stamp) != (self._context.name, self._orders.stamp)
            or self._held_by not in (None, hold.auction)
            or not self._machine.allows(event)
        ):
            self._relayer.reply(relay, HoldResult(hold.auction, committed=False))
            return
        self._machine.apply(event)
        if event is HoldEvent.COMMIT:
            self._commit(relay, hold)
            return
        self._held_by, self._link = hold.auction, (relay, hold)
        self._context.after_timeouts("hold", 2, lambda: self.release(hold.auction))
        following = hold.chain[hold.index + 1]
        onward = structs.replace(hold, index=hold.index + 1)
        self._relayer.send(following.unit, following.near, following.route, onward)

    def hear_result(self, result: HoldResult) -> bool:
        """False if this unit is not a link in that auction's chain."""
        if self._link is None or self._held_by != result.auction:
            return False
        relay, hold = self._link
        self.release(result.auction)
        if result.committed:
            self._commit(relay, hold)
        else:
            self._relayer.reply(relay, result)
        return True

    def release(self, auction: RequestId) -> None:
        if self._held_by == auction:
            self._machine.apply(HoldEvent.RELEASE)
            self._held_by = self._link = None
            self._context.network_timers.cancel("hold")

    def _commit(self, relay: Relay, hold: Hold) -> None:
        call = hold.chain[hold.index].call
        passed_to = hold.chain[hold.index + 1] if hold.index + 1 < len(hold.chain) else None
        has_changed = hold.chain[hold.index].stamp != self._orders.stamp
        displaces = hold.chain[hold.index].displaces
        self._held_calls.win(call, passed_to=passed_to)
        # After a chain the assignment is optimal, so no call gains by a unit that changed calls.
        self._interests.note_price(call.id, UNBEATABLE_PRICE if displaces else hold.saving)
        if hold.in_burst:
            self._context.note_burst()
        if has_changed:  # it reached its patient while it was held, and the call must not be lost
            self._held_calls.review(call.id)
        elif hold.contested:  # other auctions may have moved what this one relied on
            context = self._context
            self._held_calls.review_in(
                call.id, context.channel.timeout_s * context.random.uniform(0.5, 1)
            )
        elif held := self._held_calls.by_id.get(call.id):
            held.note_arrival_bounds(hold.arrival_bounds)
        self._relayer.reply(relay, HoldResult(hold.auction, committed=True))

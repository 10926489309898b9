"""A unit's side of the auction: it makes offers, owns its price, and holds and commits."""

from __future__ import annotations

from msgspec import structs

from ...core.auction import accepts
from ...core.bounded import evict_oldest
from ...core.costs import urgency
from ...wire.messages import Ask, Bid, BidResult, Claim, Hold, HoldResult, Offer, Relay, RequestId
from .bidder import Bidder, Bidders, Turn
from .held_calls import HeldCalls
from .interests import InterestTable, passed_on
from .orders import Orders
from .positioning import Repositioner

_PRICES_KEPT = 64
_RUSH_S = 0.8


class Seller:
    def __init__(
        self,
        bidders: Bidders,
        orders: Orders,
        repositioner: Repositioner,
        held_calls: HeldCalls,
        interests: InterestTable,
    ) -> None:
        self.held_by: RequestId | None = None  # the auction that has reserved this unit
        self._context = bidders.context
        self._overlay = bidders.overlay
        self._relayer = bidders.relayer
        self._bidders = bidders
        self._orders = orders
        self._repositioner = repositioner
        self._held_calls = held_calls
        self._interests = interests
        self._prices: dict[RequestId, int] = {}
        self._hold: tuple[Relay, Hold] | None = None

    def offer(self, request: RequestId) -> Offer:
        context, orders, order = self._context, self._orders, self._orders.order
        start, delay_ms = orders.availability() or (None, 0)
        claim = None
        if order:
            waited_s = context.now.scenario_s - order.received_s
            weight = urgency(context.rules, order.priority, waited_s).weight
            claim = Claim(order.id, order.vertex, weight)
        return Offer(
            request,
            context.name,
            orders.stamp,
            self._overlay.site.vertex,
            start,
            delay_ms,
            self._repositioner.loss_ms() if orders.is_idle else 0,
            claim,
            orders.patients,
            orders.status.declined,
            tuple(
                (unit, peer.site.vertex)
                for unit, peer in self._overlay.peers.items()
                if peer.site.vertex is not None
            ),
        )

    def answer(self, relay: Relay, ask: Ask) -> None:
        self._interests.pin(passed_on(ask.interest, relay.trail))
        self._relayer.reply(relay, self.offer(ask.request))

    def weigh(self, relay: Relay, bid: Bid) -> None:
        """An accepted bid puts out this unit's patient, who then bids in turn."""
        order, interest = self._orders.order, passed_on(bid.interest, relay.trail)
        self._interests.pin(interest)
        is_current = bool(bid.chain) and bid.chain[-1].stamp == self._orders.stamp
        if (
            order is None
            or not (is_current and self._orders.takes_calls)
            or not accepts(self._prices.get(bid.auction, 0), bid.price)
        ):
            self._relayer.reply(relay, BidResult(bid.request, 0, (), is_current))
            return
        self._prices[bid.auction] = bid.price
        evict_oldest(self._prices, _PRICES_KEPT)

        def acknowledge(bidder: Bidder) -> None:
            result = BidResult(bid.request, bidder.saving, bidder.chain, bidder.is_complete)
            self._relayer.reply(relay, result)
            if bidder.is_reached:
                self._held_calls.close(order.id)

        turn = Turn(
            bid.auction, interest, bid.vacated, bid.price, bid.best_saving, bid.chain, bid.prices
        )
        Bidder(self._bidders, order, turn, acknowledge).start(self.offer(bid.request), bid.offers)

    def hold(self, relay: Relay, hold: Hold) -> None:
        is_mine = hold.index < len(hold.chain) and hold.chain[hold.index].unit == self._context.name
        if (
            not is_mine
            or hold.chain[hold.index].stamp != self._orders.stamp
            or self.held_by not in (None, hold.auction)
        ):
            self._relayer.reply(relay, HoldResult(hold.auction, False))
        elif hold.index == len(hold.chain) - 1:
            self._commit(relay, hold)
        else:
            self.held_by, self._hold = hold.auction, (relay, hold)
            self._context.after("hold", 2 * self._context.channel.timeout_s, self._let_go)
            step = hold.chain[hold.index + 1]
            onward = structs.replace(hold, index=hold.index + 1)
            self._relayer.send(step.unit, step.near, step.route, onward)

    def settle(self, settle: HoldResult) -> bool:
        """False if this unit is not a link in that auction's chain."""
        if self._hold is None or self.held_by != settle.auction:
            return False
        relay, hold = self._hold
        self._let_go()
        if settle.committed:
            self._commit(relay, hold)
        else:
            self._relayer.reply(relay, settle)
        return True

    def _commit(self, relay: Relay, hold: Hold) -> None:
        call = hold.chain[hold.index].call
        passed_to = hold.chain[hold.index + 1] if hold.index + 1 < len(hold.chain) else None
        has_changed = hold.chain[hold.index].stamp != self._orders.stamp
        self._held_calls.win(call, passed_to=passed_to)
        if hold.in_burst:
            self._context.rush_until_s = self._context.now.network_s + _RUSH_S
        if has_changed:  # it reached its patient while it was held, and the call must not be lost
            self._held_calls.review(call.id)
        elif hold.contested:  # other auctions may have moved what this one relied on
            context = self._context
            self._held_calls.review_in(
                call.id, context.channel.timeout_s * context.random.uniform(0.5, 1)
            )
        self._relayer.reply(relay, HoldResult(hold.auction, True))

    def _let_go(self) -> None:
        self.held_by = self._hold = None
        self._context.network_timers.cancel("hold")

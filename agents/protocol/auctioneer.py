"""Opens an auction for each held call that is due, one at a time, and sees it through."""

from __future__ import annotations

from typing import Literal

from ...core.costs import urgency
from ...wire.messages import (
    Assignment,
    AuctionReport,
    Claim,
    Hold,
    HoldResult,
    Interest,
    Offer,
    Review,
)
from .bidder import Bidder, Bidders, Turn
from .held_calls import HeldCall, HeldCalls
from .interests import InterestTable
from .orders import Orders
from .seller import Seller
from .uplink import Uplink

_LEASE_MARGIN = 1.2
_SHARED_OFFERS_S = 0.5


class Auctioneer:
    def __init__(
        self,
        bidders: Bidders,
        orders: Orders,
        held_calls: HeldCalls,
        seller: Seller,
        interests: InterestTable,
        uplink: Uplink,
    ) -> None:
        self.running: Bidder | None = None
        self.is_open = True
        self._context = bidders.context
        self._relayer = bidders.relayer
        self._bidders = bidders
        self._orders = orders
        self._held_calls = held_calls
        self._seller = seller
        self._interests = interests
        self._uplink = uplink
        self._stamp = orders.stamp
        # A burst of calls shares one round of offers. A hold checks that each is still good.
        self._shared: dict[str, Offer] = {}
        self._shared_until_s = 0.0
        self._shared_news = 0
        self._borrowed = False

    def open_next(self) -> None:
        context, held_calls = self._context, self._held_calls
        held = min((held_calls.by_id[call_id] for call_id in held_calls.due), key=self._precedence)
        call = held.call
        del held_calls.due[call.id]
        has_unit = held_calls.has_unit(call.id)
        held_calls.plan_review(call.id)
        if has_unit and not self._orders.takes_calls:
            return
        can_share = (
            context.now.network_s < self._shared_until_s and held_calls.news == self._shared_news
        )
        if not can_share or not (held.is_new or held.has_notes):
            self._shared, self._shared_news = {}, held_calls.news
            self._shared_until_s = context.now.network_s + _SHARED_OFFERS_S
        self._borrowed = bool(self._shared)
        held.has_notes |= not self._borrowed
        claim = Claim(call.id, call.vertex, -self._precedence(held)[0])
        lease_s = _LEASE_MARGIN * held_calls.review_gap_s(held)
        interest = Interest(claim, lease_s, context.name, self._relayer.here, ())
        self._interests.pin(interest)
        turn = Turn(context.request_id(), interest, context.name if has_unit else None)
        self._stamp = self._orders.stamp
        self.running = Bidder(self._bidders, call, turn, self._decide)
        self.running.start(self._seller.offer(turn.auction), list(self._shared.values()))

    def settle(self, settle: HoldResult) -> None:
        bidder = self.running
        if bidder is None or bidder.turn.auction != settle.auction or not bidder.chain:
            return
        self._end(bidder)
        if not settle.committed:
            self._try_again(bidder)
            return
        winner = bidder.chain[0].unit
        is_merger = any(double.unit == winner for double in bidder.doubles)
        self._report_auction(bidder, "merged" if is_merger else "assigned")
        if winner != self._context.name:
            self._held_calls.hand_over(bidder.chain[0])
        elif held := self._held_calls.by_id.get(bidder.call.id):
            held.is_new, held.failed_auctions = False, 0

    def _precedence(self, held: HeldCall) -> tuple[int, float]:
        call, context = held.call, self._context
        waited_s = context.now.scenario_s - call.received_s
        return -urgency(context.rules, call.priority, waited_s).weight, call.received_s

    def _decide(self, bidder: Bidder) -> None:
        context, call_id = self._context, bidder.call.id
        self._shared = dict(bidder.search.offers)
        if bidder.is_reached:
            self._held_calls.close(call_id)
        held = self._held_calls.by_id.get(call_id)
        has_unit = bidder.turn.vacated is not None
        if held is None:
            self._end(bidder)
        elif not bidder.chain:
            self._end(bidder)
            self._stay(bidder, held)
        elif (
            has_unit != self._held_calls.has_unit(call_id)
            or held.call.revision != bidder.call.revision
            or (has_unit and (self._seller.held_by or self._stamp != self._orders.stamp))
        ):
            self._end(bidder)
            self._try_again(bidder)
        else:
            auction, first = bidder.turn.auction, bidder.chain[0]
            if has_unit:  # so that no other auction moves the same call
                self._seller.held_by = auction
            contested = bool(bidder.bids) or self._borrowed or not bidder.is_complete
            in_burst = held.is_new and (self._borrowed or bool(self._held_calls.due))
            hold = Hold(
                auction, bidder.chain, 0, contested or call_id in self._held_calls.due, in_burst
            )
            self._relayer.send(first.unit, first.near, first.route, hold)
            timeout_s = context.channel.timeout_s * min(len(bidder.chain), 3)
            context.after("settle", timeout_s, lambda: self.settle(HoldResult(auction, False)))

    def _stay(self, bidder: Bidder, held: HeldCall) -> None:
        if held.is_new:
            self._report_auction(bidder, "waiting" if bidder.turn.vacated is None else "kept")
        held.is_new = False
        for double in bidder.doubles if not held.has_warned else ():
            held.has_warned = True
            site, route = (
                bidder.search.offers[double.unit].site,
                bidder.search.route_to(double.unit),
            )
            self._relayer.send(double.unit, site or 0, route, Review(held.call.id))
        if not bidder.is_complete:
            self._try_again(bidder)
            return
        held.failed_auctions = 0
        if not held.has_notes:
            self._held_calls.review_in(held.call.id, self._context.channel.timeout_s / 2)

    def _end(self, bidder: Bidder) -> None:
        self.running = None
        self._context.network_timers.cancel("settle")
        if self._seller.held_by == bidder.turn.auction:
            self._seller.held_by = None
        for step in bidder.chain:
            self._shared.pop(step.unit, None)

    def _try_again(self, bidder: Bidder) -> None:
        """The random wait parts auctions that keep running into each other."""
        self._shared = {}
        if held := self._held_calls.by_id.get(bidder.call.id):
            context = self._context
            longest_s = context.channel.retry_s * 2 ** min(held.failed_auctions - 2, 6)
            held.failed_auctions += 1
            self._held_calls.review_in(held.call.id, context.random.uniform(0.1, 1) * longest_s)

    def _report_auction(
        self, bidder: Bidder, outcome: Literal["assigned", "kept", "waiting", "merged"]
    ) -> None:
        context = self._context
        moves = tuple(Assignment(step.call.id, step.unit, step.travel_ms) for step in bidder.chain)
        self._uplink.report(
            AuctionReport(
                bidder.call.id,
                context.name,
                context.now.scenario_s,
                bidder.terms.weight,
                bidder.turn.vacated,
                bidder.considered(),
                moves,
                outcome,
                bidder.chain[-1].displaces if bidder.chain else None,
            )
        )

"""Opens an auction for each call on the docket that is due, one at a time, and sees it through."""

from __future__ import annotations

from typing import Literal

from ...core.costs import urgency
from ...wire.messages import Claim, Hold, Interest, Move, Offer, Review, Settle, Story
from .bidder import Bidder, Bidders, Turn
from .held_calls import Case, Docket
from .interests import Noticeboard
from .orders import Duty
from .seller import Seller
from .uplink import Uplink

_LEASE_MARGIN = 1.2
_SHARED_OFFERS_S = 0.5


class Auctioneer:
    def __init__(
        self,
        bidders: Bidders,
        duty: Duty,
        docket: Docket,
        seller: Seller,
        notes: Noticeboard,
        uplink: Uplink,
    ) -> None:
        self.running: Bidder | None = None
        self.is_open = True
        self._context = bidders.context
        self._router = bidders.router
        self._bidders = bidders
        self._duty = duty
        self._docket = docket
        self._seller = seller
        self._notes = notes
        self._uplink = uplink
        self._stamp = duty.stamp
        # A burst of calls shares one round of offers. A hold checks that each is still good.
        self._shared: dict[str, Offer] = {}
        self._shared_until_s = 0.0
        self._shared_news = 0
        self._borrowed = False

    def open_next(self) -> None:
        context, docket = self._context, self._docket
        case = min((docket.cases[call_id] for call_id in docket.due), key=self._precedence)
        call = case.call
        del docket.due[call.id]
        has_unit = docket.has_unit(call.id)
        docket.plan_review(call.id)
        if has_unit and not self._duty.takes_calls:
            return
        can_share = (
            context.now.network_s < self._shared_until_s and docket.news == self._shared_news
        )
        if not can_share or not (case.is_new or case.has_notes):
            self._shared, self._shared_news = {}, docket.news
            self._shared_until_s = context.now.network_s + _SHARED_OFFERS_S
        self._borrowed = bool(self._shared)
        case.has_notes |= not self._borrowed
        claim = Claim(call.id, call.vertex, -self._precedence(case)[0])
        lease_s = _LEASE_MARGIN * docket.review_gap_s(case)
        interest = Interest(claim, lease_s, context.name, self._router.here, ())
        self._notes.pin(interest)
        turn = Turn(context.ticket(), interest, context.name if has_unit else None)
        self._stamp = self._duty.stamp
        self.running = Bidder(self._bidders, call, turn, self._decide)
        self.running.start(self._seller.offer(turn.auction), list(self._shared.values()))

    def settle(self, settle: Settle) -> None:
        bidder = self.running
        if bidder is None or bidder.turn.auction != settle.auction or not bidder.chain:
            return
        self._end(bidder)
        if not settle.committed:
            self._try_again(bidder)
            return
        winner = bidder.chain[0].unit
        is_merger = any(double.unit == winner for double in bidder.doubles)
        self._tell_story(bidder, "merged" if is_merger else "assigned")
        if winner != self._context.name:
            self._docket.hand_over(bidder.chain[0])
        elif case := self._docket.cases.get(bidder.call.id):
            case.is_new, case.setbacks = False, 0

    def _precedence(self, case: Case) -> tuple[int, float]:
        call, context = case.call, self._context
        waited_s = context.now.scenario_s - call.received_s
        return -urgency(context.rules, call.priority, waited_s).weight, call.received_s

    def _decide(self, bidder: Bidder) -> None:
        context, call_id = self._context, bidder.call.id
        self._shared = dict(bidder.walk.offers)
        if bidder.is_reached:
            self._docket.close(call_id)
        case = self._docket.cases.get(call_id)
        has_unit = bidder.turn.vacated is not None
        if case is None:
            self._end(bidder)
        elif not bidder.chain:
            self._end(bidder)
            self._stay(bidder, case)
        elif (
            has_unit != self._docket.has_unit(call_id)
            or case.call.revision != bidder.call.revision
            or (has_unit and (self._seller.held_by or self._stamp != self._duty.stamp))
        ):
            self._end(bidder)
            self._try_again(bidder)
        else:
            auction, first = bidder.turn.auction, bidder.chain[0]
            if has_unit:  # so that no other auction moves the same call
                self._seller.held_by = auction
            contested = bool(bidder.bids) or self._borrowed or not bidder.is_complete
            in_burst = case.is_new and (self._borrowed or bool(self._docket.due))
            hold = Hold(
                auction, bidder.chain, 0, contested or call_id in self._docket.due, in_burst
            )
            self._router.send(first.unit, first.near, first.route, hold)
            patience_s = context.channel.patience_s * min(len(bidder.chain), 3)
            context.after("settle", patience_s, lambda: self.settle(Settle(auction, False)))

    def _stay(self, bidder: Bidder, case: Case) -> None:
        if case.is_new:
            self._tell_story(bidder, "waiting" if bidder.turn.vacated is None else "kept")
        case.is_new = False
        for double in bidder.doubles if not case.has_warned else ():
            case.has_warned = True
            site, route = bidder.walk.offers[double.unit].site, bidder.walk.route_to(double.unit)
            self._router.send(double.unit, site or 0, route, Review(case.call.id))
        if not bidder.is_complete:
            self._try_again(bidder)
            return
        case.setbacks = 0
        if not case.has_notes:
            self._docket.review_in(case.call.id, self._context.channel.patience_s / 2)

    def _end(self, bidder: Bidder) -> None:
        self.running = None
        self._context.network.cancel("settle")
        if self._seller.held_by == bidder.turn.auction:
            self._seller.held_by = None
        for step in bidder.chain:
            self._shared.pop(step.unit, None)

    def _try_again(self, bidder: Bidder) -> None:
        """The random wait parts auctions that keep running into each other."""
        self._shared = {}
        if case := self._docket.cases.get(bidder.call.id):
            context = self._context
            longest_s = context.channel.retry_s * 2 ** min(case.setbacks - 2, 6)
            case.setbacks += 1
            self._docket.review_in(case.call.id, context.random.uniform(0.1, 1) * longest_s)

    def _tell_story(
        self, bidder: Bidder, outcome: Literal["assigned", "kept", "waiting", "merged"]
    ) -> None:
        context = self._context
        moves = tuple(Move(step.call.id, step.unit, step.travel_ms) for step in bidder.chain)
        self._uplink.report(
            Story(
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

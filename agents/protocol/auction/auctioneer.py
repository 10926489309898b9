"""Runs the auctions of the calls that this unit holds. The unit is their *host*.

An auction has two phases. Bidding changes nothing: it only finds the chain of reassignments that
saves most. Committing asks each unit of that chain to make its change, and any of them may refuse.
Two auctions that collide both withdraw, and try again after a random wait.

A host runs one auction at a time: calls with no unit first, and of those the one with most weight.
A call with more weight stops the bidding of a lighter one, so that an urgent call never queues.
Calls that arrive together share half a second's offers, so that one search serves them all, and
each is auctioned again afterwards.

Invariants:
- A host lets go of a call only when it has heard that another unit has committed to it. A lost
  answer can therefore give a call two units for a while, but never none.
- Every auction ends by a deadline, and one that fails is tried again after a growing wait.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Literal

from ....core.calls import Call
from ....core.recovery import Claim
from ....wire.messages import (
    Assignment,
    AuctionReport,
    Covered,
    Hold,
    HoldResult,
    Interest,
    Offer,
)
from ..duty.orders import Orders
from ..links.uplink import Uplink
from ..states import StateMachine
from .bid_acceptor import BidAcceptor, HoldState
from .bidder import Bidder, Bidders, Turn
from .held_calls import HeldCall, HeldCalls
from .interests import InterestTable

_LEASE_MARGIN = 1.2
_SHARED_OFFERS_S = 0.5
_FIRST_MOST_OFFERS = 32
_MOST_DOUBLINGS = 12
# The longest wait after a failed auction. Meanwhile, units that come free offer themselves.
_LAST_RETRY_S = 64.0
_MOST_FAILURES = 16  # by then the wait is at its longest, and a greater power could overflow
# How long an idle host lets an auction run. A reminded call or a stand-in cannot wait as long.
_IDLE_HOST_TIMEOUTS, _REMINDED_HOST_TIMEOUTS = 1.5, 0.5


class AuctionState(Enum):
    READY = auto()
    PAUSED = auto()  # just restarted: others may have taken its calls over, and will say so
    BIDDING = auto()
    COMMITTING = auto()


class AuctionEvent(Enum):
    PAUSE = auto()
    RESUME = auto()
    OPEN = auto()
    HOLD = auto()  # the bids have found a better assignment
    END = auto()  # they have not, or a more urgent call came; or the commit is over


AUCTION_TRANSITIONS = {
    AuctionState.READY: {
        AuctionEvent.PAUSE: AuctionState.PAUSED,
        AuctionEvent.OPEN: AuctionState.BIDDING,
    },
    AuctionState.PAUSED: {AuctionEvent.RESUME: AuctionState.READY},
    AuctionState.BIDDING: {
        AuctionEvent.HOLD: AuctionState.COMMITTING,
        AuctionEvent.END: AuctionState.READY,
    },
    AuctionState.COMMITTING: {AuctionEvent.END: AuctionState.READY},
}


class Auctioneer:
    def __init__(
        self,
        bidders: Bidders,
        orders: Orders,
        held_calls: HeldCalls,
        acceptor: BidAcceptor,
        interests: InterestTable,
        uplink: Uplink,
    ) -> None:
        self._machine = StateMachine(AUCTION_TRANSITIONS)
        self._bidder: Bidder | None = None  # while BIDDING or COMMITTING
        self._context = bidders.context
        self._relayer = bidders.relayer
        self._bidders = bidders
        self._orders = orders
        self._held_calls = held_calls
        self._acceptor = acceptor
        self._interests = interests
        self._uplink = uplink
        self._stamp = orders.stamp  # when the auction opened
        # A burst of calls shares one round of offers. A hold checks that each is still good.
        self._shared: dict[str, Offer] = {}
        self._shared_until_s = 0.0
        self._shared_news = 0
        self._uses_shared_offers = False
        self._is_trial = False  # it uses old offers, only to see whether to ask for new ones
        self._only_seeks_rival = False  # this auction searches, but may not change the order

    @property
    def state(self) -> AuctionState:
        return self._machine.state

    def check(self) -> None:
        is_running = self.state in (AuctionState.BIDDING, AuctionState.COMMITTING)
        is_committing = self.state is AuctionState.COMMITTING
        assert (self._bidder is not None) == is_running, "an auction has its bidder"
        assert ("commit" in self._context.network_timers) == is_committing, "a commit has an end"
        assert self.state is not AuctionState.READY or not self._held_calls.due, "no call is left"
        assert is_committing or self._acceptor.state is not HoldState.HOSTING, "a hold ends too"

    def pause(self) -> None:
        self._machine.apply(AuctionEvent.PAUSE)
        wait_s = self._context.channel.timeout_s / 2
        self._context.after("resume", wait_s, lambda: self._machine.apply(AuctionEvent.RESUME))

    def serve_due(self) -> bool:
        """Open an auction if one can be, even by stopping a less urgent call's. True if it did."""
        held_calls, bidder = self._held_calls, self._bidder
        if self.state is AuctionState.BIDDING and bidder:
            waiting = (held_calls.by_id[c] for c in held_calls.due if not held_calls.has_unit(c))
            rank = self._rank(bidder.call)
            is_review = bidder.turn.vacated is not None  # its call has a unit meanwhile
            is_outranked = any(
                self._rank(h.call) < rank or (is_review and h.is_new) for h in waiting
            )
            if is_outranked or bidder.call.id not in held_calls.by_id:
                bidder.abort()
                self._end(bidder)
                held_calls.review(bidder.call.id)
        if self.state is not AuctionState.READY:
            return False
        self._open_next()
        return True

    def _open_next(self) -> None:
        context, held_calls = self._context, self._held_calls
        held = held_calls.take_due(self._precedence)
        call = held.call
        has_unit = held_calls.has_unit(call.id)
        orders = self._orders
        is_fixed = orders.is_steady or orders.assignment is not None or not orders.takes_calls
        self._only_seeks_rival = has_unit and is_fixed
        if self._only_seeks_rival and self._uplink.is_joined:  # a broker would hear both claims
            return
        can_share = (
            context.now.network_s < self._shared_until_s and held_calls.news == self._shared_news
        )
        if not can_share or not (held.is_new or held.has_interests):
            self._shared, self._shared_news = {}, held_calls.news
            self._shared_until_s = context.now.network_s + _SHARED_OFFERS_S
        kept = held.take_offers()
        self._is_trial, self._uses_shared_offers = bool(kept), bool(self._shared) and not kept
        if not (self._uses_shared_offers or kept):
            held.note_search()
        lease_s = _LEASE_MARGIN * held_calls.review_gap_s(held) * (held.waits or has_unit)
        here = self._relayer.here
        interest = Interest(orders.terms_of(call), lease_s, context.name, here, (), not has_unit)
        self._interests.keep(interest)
        turn = Turn(
            auction=context.request_id(),
            interest=interest,
            vacated=context.name if has_unit else None,
            most_offers=_FIRST_MOST_OFFERS << (0 if has_unit else self._doublings(call)),
        )
        self._stamp = self._orders.stamp
        self._machine.apply(AuctionEvent.OPEN)
        self._bidder = Bidder(self._bidders, call, turn, self._decide)
        if not has_unit:
            timeouts = _IDLE_HOST_TIMEOUTS if held.waits else _REMINDED_HOST_TIMEOUTS
            context.after_timeouts("auction", timeouts, self._run_late)
        self._bidder.start(self._acceptor.offer(turn.auction), kept or [*self._shared.values()])

    def _run_late(self) -> None:
        """On a slow network, a wide auction could keep its own idle host from going for a minute.

        So it ends with the best chain so far, which a review may improve. If the host could not
        take this call, the auction counts as failing, and gives way to those that it could take.
        """
        bidder = self._bidder
        if bidder and self.state is AuctionState.BIDDING and self._orders.is_idle:
            if self._orders.would_take(bidder.call):
                bidder.conclude()
            elif held := self._held_calls.by_id.get(bidder.call.id):
                held.note_failure()

    def hear_result(self, result: HoldResult) -> None:
        bidder, is_awaited = self._bidder, self.state is AuctionState.COMMITTING
        if bidder is None or bidder.turn.auction != result.auction or not is_awaited:
            return
        self._end(bidder)
        if not result.committed:
            self._try_again(bidder)
            return
        winner = bidder.chain[0].unit
        self._report_auction(bidder, "assigned")
        orders = self._orders
        has_unit = self._held_calls.has_unit(bidder.call.id)
        if has_unit and orders.assignment and orders.stamp != self._stamp:
            self._held_calls.review(bidder.call.id)  # a dispatcher chose this unit meanwhile
        elif winner != self._context.name:
            self._held_calls.hand_over(bidder.chain[0])
        elif held := self._held_calls.by_id.get(bidder.call.id):
            held.note_outcome(is_complete=True)

    def _precedence(self, held: HeldCall) -> tuple[bool, tuple[bool, int], float]:
        call = held.call
        return self._held_calls.has_unit(call.id), self._rank(call), call.received_s

    def _rank(self, call: Call) -> tuple[bool, int]:
        """The most urgent call goes first. But auctions that keep failing could take all of an idle
        unit's time, so they wait for the calls that it could take itself."""
        orders, held = self._orders, self._held_calls.by_id.get(call.id)
        is_failing = held is not None and held.failed_auctions > 0
        must_wait = is_failing and orders.is_idle and not orders.would_take(call)
        return must_wait, -orders.weight_of(call)

    def _doublings(self, call: Call) -> int:
        """A search asks twice as many units each time that its call's wait doubles."""
        waited_s = max(self._context.now.scenario_s - call.received_s, 0)
        reviews = int(waited_s // self._context.rules.dispatch.review_s)
        return min(reviews.bit_length(), _MOST_DOUBLINGS)

    def _decide(self, bidder: Bidder) -> None:
        context, call_id = self._context, bidder.call.id
        self._shared = {} if self._is_trial else dict(bidder.search.offers)
        if bidder.is_reached:
            self._held_calls.close(call_id)
        elif bidder.rival:
            self._meet_rival(bidder, bidder.rival)
        held = self._held_calls.by_id.get(call_id)
        has_unit = bidder.turn.vacated is not None
        if held is None or self._only_seeks_rival:
            self._end(bidder)
        elif not bidder.chain:
            self._end(bidder)
            self._keep_unchanged(bidder, held)
        elif self._is_trial:
            self._end(bidder)
            self._held_calls.review(call_id)
        elif (
            has_unit != self._held_calls.has_unit(call_id)
            or held.call.revision != bidder.call.revision
            or (has_unit and self._stamp != self._orders.stamp)
            or (has_unit and not self._acceptor.hold_for_own(bidder.turn.auction))
        ):
            self._end(bidder)
            self._try_again(bidder)
        else:
            auction, first = bidder.turn.auction, bidder.chain[0]
            self._machine.apply(AuctionEvent.HOLD)
            is_in_doubt = self._uses_shared_offers or not (bidder.is_complete and held.waits)
            contested = bool(bidder.bids) or is_in_doubt or call_id in self._held_calls.due
            in_burst = held.is_new and (self._uses_shared_offers or bool(self._held_calls.due))
            hold = Hold(
                auction=auction,
                chain=bidder.chain,
                index=0,
                contested=contested,
                in_burst=in_burst,
                arrival_bounds=() if contested else bidder.arrival_bounds(),
                saving=bidder.saving,
            )
            self._relayer.send(first.unit, first.near, first.route, hold)
            refusal = HoldResult(auction, committed=False)
            count = min(len(bidder.chain), 3)
            context.after_timeouts("commit", count, lambda: self.hear_result(refusal))

    def _keep_unchanged(self, bidder: Bidder, held: HeldCall) -> None:
        # While this auction ran, another may have ordered this unit to the call.
        if not self._held_calls.has_unit(held.call.id):
            if not held.waits:
                self._held_calls.remove(held.call.id)
                return
            self._held_calls.seek_stand_in(held.call.id)
        if held.is_new:
            self._report_auction(bidder, "waiting" if bidder.turn.vacated is None else "kept")
        held.note_outcome(is_complete=bidder.is_complete)
        if not bidder.is_complete:
            self._try_again(bidder)
            return
        held.note_arrival_bounds(bidder.arrival_bounds())
        newer = held.offers.keys()
        held.keep_offers([o for o in bidder.search.offers.values() if o.unit not in newer])
        if not held.has_interests:
            self._held_calls.review_in(held.call.id, self._context.channel.timeout_s / 2)

    def _meet_rival(self, bidder: Bidder, rival: Offer) -> None:
        """Another unit is already going to this call, so the worse claim must give way.

        An offer with no arrival time shows that the call may be passing from that unit to this one.
        """
        call_id, held_calls = bidder.call.id, self._held_calls
        own = self._orders.claim() if held_calls.has_unit(call_id) else None
        if own and rival.arrival_s is None:
            return
        claim = Claim(rival.unit, rival.arrival_s or 0.0, rival.assignment)
        if not held_calls.yield_to(call_id, claim) and own:
            route = bidder.search.route_to(rival.unit)
            self._relayer.send(rival.unit, rival.site or 0, route, Covered(call_id, *own))

    def _end(self, bidder: Bidder) -> None:
        self._machine.apply(AuctionEvent.END)
        self._bidder = None
        self._context.network_timers.cancel("auction")
        self._context.network_timers.cancel("commit")
        self._acceptor.release(bidder.turn.auction)
        for step in bidder.chain:
            self._shared.pop(step.unit, None)

    def _try_again(self, bidder: Bidder) -> None:
        """The random wait separates auctions that keep colliding.

        A less urgent call waits longer, so that the more urgent ones go first. A call that has a
        unit is in no hurry, so it gives a damaged network time to mend.
        """
        self._shared = {}
        if held := self._held_calls.by_id.get(bidder.call.id):
            context, failures = self._context, min(held.failed_auctions, _MOST_FAILURES)
            if self._held_calls.has_unit(held.call.id):
                longest_s = context.channel.timeout_s * 4**failures
            else:
                longest_s = context.channel.retry_s * 2 ** (failures + held.call.priority - 4)
            longest_s = min(longest_s, _LAST_RETRY_S)
            held.note_failure()
            self._held_calls.review_in(held.call.id, context.random.uniform(0.1, 1) * longest_s)

    def _report_auction(
        self, bidder: Bidder, outcome: Literal["assigned", "kept", "waiting"]
    ) -> None:
        context = self._context
        moves = tuple(
            Assignment(call=step.call.id, unit=step.unit, travel_ms=step.travel_ms)
            for step in bidder.chain
        )
        self._uplink.report(
            AuctionReport(
                call=bidder.call.id,
                host=context.name,
                time_s=context.now.scenario_s,
                weight=bidder.terms.weight,
                previous=bidder.turn.vacated,
                considered=bidder.considered(),
                moves=moves,
                outcome=outcome,
                left_waiting=bidder.chain[-1].displaces if bidder.chain else None,
            )
        )

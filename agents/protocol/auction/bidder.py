"""One patient's turn in an auction: collect offers, bid, and wait for the results.

A patient may take a free unit, or bid for one that is going to another patient. That patient is
then displaced, and has a turn of its own at its unit. So bids form chains, and the auction looks
for the chain that saves most. A bid is answered only once all the bids that followed from it have
been answered (Dijkstra and Scholten's termination detection). `core/auction.py` has the rules.

All amounts are costs: a patient's weight times milliseconds. With c(p, u) the cost of unit u to
patient p, and W the cost of having no unit (for a request that a lesser unit go first, the time
until that would be too late):

    budget = W                      for the call that opens the auction with no unit
           = c(p, own unit)         for one that has a unit, and so needs a better one
           = c(p, own unit) + bid   for one that was outbid: the chain has saved `bid` so far
    saving = budget - c(p, u)       if the chain ends here, with p taking the free unit u
           = budget - W             if it ends with p waiting
    bid    = budget - c(p, u)       for a taken unit u

So a bid is what the whole chain saves if u's own patient can be served again at no extra cost.
Each further step subtracts what a patient loses by changing unit.

Say q has U at a cost of 300, and the free V would cost it 420. A new call p costs 100 with U and
600 with V. Taking V saves W - 600, so p bids W - 100 for U. Then q's budget is W - 100 + 300, and V
saves W + 200 - 420 = W - 220. That is 380 more than W - 600, so p gets U and q gets V.

Invariants:
- No unit is in a chain twice, so a chain is a path and an auction ends.
- `saving` only rises, and `chain` is the one that achieves it.
- The assignment was the cheapest before this auction, so no step raises the chain's saving. A bid
  no higher than the best saving known therefore cannot win, and is not made.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

from ....core.auction import accepts, choose
from ....core.calls import Call
from ....core.costs import WAIT_MS, urgency
from ....core.kernel.constants import UNREACHED_MS
from ....core.needs import can_serve, is_borrowed, is_declined, is_own_backup, is_stand_in, need_of
from ....core.rules import StartState
from ....wire.messages import (
    ArrivalBound,
    Bid,
    BidResult,
    Considered,
    Interest,
    NoOffer,
    Offer,
    RequestId,
    Step,
)
from ..context import BidEvent, Context
from ..links.overlay import Overlay
from ..links.relay import Relayer
from .offer_search import OfferSearch

_OFFERS_CARRIED = 64
_MAX_CHAIN = 32
_BOUNDS_CARRIED = 64
_CLOSE_MS = 10_000


class Option(NamedTuple):
    cost: int
    unit: str
    is_free: bool
    travel_ms: int
    delay_ms: int  # until it sets out


@dataclass(slots=True)
class Turn:
    """How an auction stands when it comes to a patient. The defaults open one."""

    auction: RequestId
    interest: Interest  # of the call that opened the auction
    vacated: str | None  # the unit which that call gives up, and which others may take as free
    price: int = 0  # the bid that displaced this patient
    best_saving: int = 0  # of any complete chain found so far
    chain: tuple[Step, ...] = ()  # the steps that led here
    prices: dict[str, int] = field(default_factory=dict)  # by unit, the highest bids known
    most_offers: int = 0


class Bidders:
    """The bidders that a unit is running, and the answers that come for them."""

    def __init__(self, context: Context, overlay: Overlay, relayer: Relayer) -> None:
        self.context = context
        self.overlay = overlay
        self.relayer = relayer
        self._by_request: dict[RequestId, Bidder] = {}

    def expect(self, request: RequestId, bidder: Bidder) -> None:
        self._by_request[request] = bidder

    def forget(self, request: RequestId) -> None:
        del self._by_request[request]

    def receive(self, message: Offer | NoOffer | BidResult) -> None:
        if bidder := self._by_request.get(message.request):
            if isinstance(message, Offer):
                bidder.search.receive(message)
            elif isinstance(message, NoOffer):
                bidder.search.skip(message.unit)
            else:
                bidder.hear(message)

    def skip(self, unit: str) -> None:
        for bidder in dict.fromkeys(self._by_request.values()):
            bidder.search.skip(unit)


class Bidder:
    """When `on_done` is called, `chain` is the best that starts with the turn's, or is empty."""

    def __init__(
        self, bidders: Bidders, call: Call, turn: Turn, on_done: Callable[[Bidder], None]
    ) -> None:
        context = self._context = bidders.context
        self.call = call
        self.vertex = call.vertex
        self.turn = turn
        rules = context.rules
        usable = [kind for kind in rules.unit_types if can_serve(rules, kind.name, call)]
        self._speeds = {  # by the types that can serve it
            kind.name: rules.driving_of(kind.name).response_speed[call.priority - 1]
            for kind in usable
        }
        self._top_speed = max(self._speeds.values(), default=1.0)
        fleet, able = (sum(kind.count for kind in kinds) for kinds in (rules.unit_types, usable))
        self.most_offers = able and turn.most_offers * fleet // able  # more for a rare type
        self.terms = urgency(context.rules, call.priority, context.now.scenario_s - call.received_s)
        self.saving = turn.best_saving
        self.chain: tuple[Step, ...] = ()
        self.is_complete = True
        self.is_reached = False  # some unit is with this patient already
        self.rival: Offer | None = None  # another unit is going to this patient
        self.bids: dict[str, int] = {}
        self.search = OfferSearch(
            context, bidders.overlay, bidders.relayer, self, turn.interest, self._bid
        )
        self._bidders = bidders
        self._on_done = on_done
        self._has_unit = bool(turn.chain) or turn.vacated is not None
        wait_ms = WAIT_MS
        if call.useful_until_s is not None:
            wait_ms = max(round(1000 * (call.useful_until_s - context.now.scenario_s)), 0)
        self._wait_cost = self.terms.weight * (wait_ms + self._has_unit * self.terms.switch_ms)
        self._budget = self._best_cost = self._wait_cost
        self._own: Option | None = None
        self._options: list[Option] = []
        self._savings: dict[str, int] = {}
        self._pending: dict[RequestId, str] = {}
        self._outbid: set[ArrivalBound] = set()

    def start(self, own: Offer, others: Iterable[Offer]) -> None:
        """`others` were made earlier. One that claims this call may be stale, so it is not used,
        and the search asks that unit again."""
        usable = (o for o in others if o.unit != own.unit and not self._is_claimed_by(o))
        self._bidders.expect(self.search.request_id, self)
        self.search.start([own, *usable])

    def reach_ms(self) -> int:
        """Beyond this drive, a unit can beat neither the best free one nor the best chain."""
        if self.is_reached or self.rival:
            return -WAIT_MS
        return ceil(self._within_ms() * self._top_speed)

    def arrival_bounds(self) -> tuple[ArrivalBound, ...]:
        """Its own, and those of the patients that it displaced. If too many, the widest."""
        own = ArrivalBound(
            vertex=self.vertex, within_ms=max(self._within_ms(), 0), speed=self._top_speed
        )
        bounds = sorted({own, *self._outbid}, key=lambda b: (b.within_ms, b.vertex, b.speed))
        widest = {(bound.vertex, bound.speed): bound for bound in bounds[-_BOUNDS_CARRIED:]}
        return tuple(widest.values())

    def could_use(self, unit_type: str) -> bool:
        return unit_type in self._speeds

    def abort(self) -> None:
        """Bidding has changed nothing, so it can simply stop. `on_done` is not called."""
        for request in self._pending or [self.search.request_id]:
            self._bidders.forget(request)
        self._context.network_timers.cancel(self.search.request_id)

    def conclude(self) -> None:
        """Wait for no more answers, and call `on_done` now."""
        if not self.search.is_done:
            self.search.give_up()
        if self._pending:
            self._time_out()

    def consider(self, offer: Offer) -> None:
        call, turn, order = self.call, self.turn, offer.order
        self.is_reached |= call.id in offer.reached
        is_own = self._has_unit and offer.unit == self._context.name
        if self._is_claimed_by(offer) and not is_own:
            self.rival = offer
            return
        is_asker = is_own_backup(call, offer.unit, self._context.now.scenario_s)
        is_able = offer.unit_type in self._speeds and not is_asker
        is_usable = is_own or (is_able and not offer.assignment)  # a dispatcher may send any type
        if offer.start is None or is_declined(call.id, offer.declined) or not is_usable:
            return
        if is_own:
            travel_ms = self._context.router.travel_ms(offer.start, call.vertex)
        else:
            reach_ms = max(self.reach_ms(), 0)
            travel_ms = self._context.router.times_to(call.vertex, [offer.start], reach_ms)[0]
        rules = self._context.rules
        if travel_ms != UNREACHED_MS:
            speed = self._speeds.get(offer.unit_type, self._top_speed)
            travel_ms = round(travel_ms / speed)
        start_s = rules.start_s(offer.unit_type, offer.start_state, call.priority)
        if offer.start_state is StartState.RESPONDING and order and order.vertex != call.vertex:
            start_s = rules.restart_s(offer.unit_type, call.priority, offer.delay_ms / 1000)
        delay_ms = offer.delay_ms + round(1000 * start_s)
        cost = self.terms.weight * offer.extra_ms + self.terms.cost(
            delay_ms + travel_ms,
            offer.loss_ms,
            is_switch=self._has_unit and not is_own,
            is_borrowed=is_borrowed(rules, offer.unit_type, call),
        )
        is_free = order is None or offer.unit == turn.vacated
        option = Option(cost, offer.unit, is_free, travel_ms, delay_ms)
        if is_own:
            self._own, self._budget = option, cost + turn.price
        elif self._must_spare(offer, is_free=is_free):
            return
        elif not any(step.unit == offer.unit for step in turn.chain):
            self._options.append(option)
            if is_free:
                self._best_cost = min(self._best_cost, cost)

    def hear(self, result: BidResult) -> None:
        unit = self._pending.pop(result.request)
        self._bidders.forget(result.request)
        self.is_complete &= result.complete
        self._outbid.update(result.arrival_bounds)
        if result.chain:
            self._savings[unit] = result.saving
            if result.saving > self.saving:
                self.saving, self.chain = result.saving, result.chain
        if not self._pending:
            self._finish()

    def considered(self) -> tuple[Considered, ...]:
        """Each unit that could have come, cheapest first."""
        rows = []
        for option in sorted(filter(None, [self._own, *self._options]))[:_OFFERS_CARRIED]:
            offer, unit = self.search.offers[option.unit], option.unit
            extra_ms = option.cost // self.terms.weight - option.travel_ms - option.delay_ms
            order = offer.order.call if offer.order else None
            bid, saving = self.bids.get(unit), self._savings.get(unit)
            if option.travel_ms < WAIT_MS:
                rows.append(
                    Considered(
                        unit=unit,
                        travel_ms=option.travel_ms,
                        delay_ms=option.delay_ms,
                        extra_ms=extra_ms,
                        order=order,
                        bid=bid,
                        saving=saving,
                    )
                )
        return tuple(rows)

    def _is_claimed_by(self, offer: Offer) -> bool:
        return offer.order is not None and offer.order.call == self.call.id

    def _within_ms(self) -> int:
        return min(self._best_cost, self._budget - self.saving) // self.terms.weight

    def _must_spare(self, offer: Offer, *, is_free: bool) -> bool:
        """Whether the crew is on a break, or its order is too new to change for this call."""
        if offer.is_urgent_only and not self.terms.is_urgent:
            return True
        order = None if is_free else offer.order
        return offer.is_steady and order is not None and order.weight >= self.terms.weight

    def _bid(self) -> None:
        self._bidders.forget(self.search.request_id)
        self.is_complete = self.search.is_complete and not self.rival
        if self.is_reached or self.rival:
            self._finish()
            return
        options = {
            option.unit: option for option in sorted(self._options) if self._may_gain(option)
        }
        choice = choose(
            (option[:3] for option in options.values()),
            budget=self._budget,
            wait_cost=self._wait_cost,
            best_saving=self.saving,
        )
        if choice.saving > self.saving:
            if on_bid := self._context.on_bid:
                turn, unit = self.turn, choice.fallback
                who = turn.interest.terms.call, self.call.id, len(turn.chain), unit
                amounts = choice.saving, self.saving
                on_bid(BidEvent(turn.auction, *who, "free" if unit else "waits", *amounts))
            self.saving = choice.saving
            fallback = () if choice.fallback is None else (self._step(options[choice.fallback]),)
            self.chain = self.turn.chain + fallback
        if len(self.turn.chain) < _MAX_CHAIN:
            prices = self.turn.prices
            self.bids = {
                unit: bid for unit, bid in choice.bids if accepts(prices.get(unit, 0), bid)
            }
        if self.bids:
            self._send_bids(options)
        else:
            self._finish()

    def _may_gain(self, option: Option) -> bool:
        """Displacing a patient with the same urgency, need and address can gain nothing."""
        order = self.search.offers[option.unit].order
        if option.is_free or order is None or is_stand_in(order.call) or is_stand_in(self.call.id):
            return True
        own = self.vertex, self.terms.weight, need_of(self.call), self.call.priority
        return (order.vertex, order.weight, order.need, order.priority) != own

    def _step(self, option: Option) -> Step:
        offer = self.search.offers[option.unit]
        return Step(
            call=self.call,
            unit=option.unit,
            stamp=offer.stamp,
            near=offer.site or 0,
            route=self.search.route_to(option.unit),
            travel_ms=option.delay_ms + option.travel_ms,
            displaces=offer.order.call if offer.order and not option.is_free else None,
        )

    def _send_bids(self, options: dict[str, Option]) -> None:
        context, turn = self._context, self.turn
        offers = tuple(self.search.offers.values())[:_OFFERS_CARRIED]
        for unit, price in self.bids.items():
            request, step = context.request_id(), self._step(options[unit])
            self._pending[request] = unit
            self._bidders.expect(request, self)
            bid = Bid(
                request=request,
                auction=turn.auction,
                price=price,
                best_saving=self.saving,
                chain=(*turn.chain, step),
                vacated=turn.vacated,
                interest=turn.interest,
                offers=offers,
                prices=turn.prices | self.bids,
                most_offers=turn.most_offers,
            )
            self._bidders.relayer.send(unit, step.near, step.route, bid)
        # Each link of a chain waits less than the one before, so that partial answers get back.
        context.after_timeouts(
            self.search.request_id, 1 + 3 / (1 + len(turn.chain)), self._time_out
        )

    def _time_out(self) -> None:
        for request_id in self._pending:
            self._bidders.forget(request_id)
        self._pending.clear()
        self.is_complete = False
        self._finish()

    def _finish(self) -> None:
        self._context.network_timers.cancel(self.search.request_id)
        self._on_done(self)

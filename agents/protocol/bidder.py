"""One patient's turn in an auction: walk, bid, and wait for what the bids set off."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import structs

from ...core.auction import accepts, choose
from ...core.calls import Call
from ...core.costs import WAIT_MS, urgency
from ...wire.messages import Bid, BidResult, Considered, Interest, Offer, RequestId, Step
from .context import Context
from .offer_search import OfferSearch
from .overlay import Overlay
from .relay import Relayer

_OFFERS_CARRIED = 64
_MAX_CHAIN = 32
_CLOSE_MS = 10_000


class Option(NamedTuple):
    cost: int
    unit: str
    is_free: bool
    travel_ms: int


@dataclass(slots=True)
class Turn:
    """How an auction stands when it comes to a patient. The defaults open one."""

    auction: RequestId
    interest: Interest
    vacated: str | None
    price: int = 0
    best_saving: int = 0
    chain: tuple[Step, ...] = ()
    prices: dict[str, int] = field(default_factory=dict)


class Bidders:
    """The bidders that a unit is running, and the answers that come for them."""

    def __init__(self, context: Context, overlay: Overlay, relayer: Relayer) -> None:
        self.context = context
        self.overlay = overlay
        self.relayer = relayer
        self.by_request: dict[RequestId, Bidder] = {}

    def receive(self, message: Offer | BidResult) -> None:
        if bidder := self.by_request.get(message.request):
            if isinstance(message, Offer):
                bidder.search.receive(message)
            else:
                bidder.hear(message)

    def skip(self, unit: str) -> None:
        for bidder in dict.fromkeys(self.by_request.values()):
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
        self.terms = urgency(context.rules, call.priority, context.now.scenario_s - call.received_s)
        self.saving = turn.best_saving
        self.chain: tuple[Step, ...] = ()
        self.is_complete = True
        self.is_reached = False  # some unit is with this patient already
        self.doubles: list[Option] = []  # other units that are going to this patient
        self.bids: dict[str, int] = {}
        self.search = OfferSearch(
            context, bidders.overlay, bidders.relayer, self, turn.interest, self._bid
        )
        self._bidders = bidders
        self._on_done = on_done
        self._has_unit = bool(turn.chain) or turn.vacated is not None
        self._wait_cost = self.terms.weight * (WAIT_MS + self._has_unit * self.terms.switch_ms)
        self._budget = self._best_cost = self._wait_cost
        self._own: Option | None = None
        self._options: list[Option] = []
        self._savings: dict[str, int] = {}
        self._pending: dict[RequestId, str] = {}

    def start(self, own: Offer, others: Iterable[Offer]) -> None:
        self._bidders.by_request[self.search.request_id] = self
        self.search.start([own, *(offer for offer in others if offer.unit != own.unit)])

    def reach_ms(self) -> int:
        if self.is_reached:
            return -WAIT_MS
        return min(self._best_cost, self._budget - self.saving) // self.terms.weight

    def consider(self, offer: Offer) -> None:
        call, turn, order = self.call, self.turn, offer.order
        self.is_reached |= call.id in offer.reached
        if offer.start is None or call.id in offer.declined:
            return
        is_own = self._has_unit and offer.unit == self._context.name
        is_double = order is not None and order.call == call.id
        if is_own or is_double:
            travel_ms = self._context.router.travel_ms(offer.start, call.vertex)
        else:
            reach_ms = max(self.reach_ms(), 0)
            travel_ms = self._context.router.times_to(call.vertex, [offer.start], reach_ms)[0]
        is_switch = self._has_unit and not is_double
        cost = self.terms.cost(offer.delay_ms + travel_ms, offer.loss_ms, is_switch=is_switch)
        is_free = order is None or is_double or offer.unit == turn.vacated
        option = Option(cost, offer.unit, is_free, travel_ms)
        if is_own:
            self._own, self._budget = option, cost + turn.price
        elif not any(step.unit == offer.unit for step in turn.chain):
            self._options.append(option)
            if is_double:
                self.doubles.append(option)
            if is_free:
                self._best_cost = min(self._best_cost, cost)

    def hear(self, result: BidResult) -> None:
        unit = self._pending.pop(result.request)
        del self._bidders.by_request[result.request]
        self.is_complete &= result.complete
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
            extra_ms = option.cost // self.terms.weight - option.travel_ms - offer.delay_ms
            order = offer.order.call if offer.order else None
            bid, saving = self.bids.get(unit), self._savings.get(unit)
            if option.travel_ms < WAIT_MS:
                rows.append(
                    Considered(unit, option.travel_ms, offer.delay_ms, extra_ms, order, bid, saving)
                )
        return tuple(rows)

    def _bid(self) -> None:
        del self._bidders.by_request[self.search.request_id]
        self.is_complete = self.search.is_complete
        if self.is_reached or self._yield_to_double():
            self._finish()
            return
        options = {option.unit: option for option in sorted(self._options) if self._wants(option)}
        choice = choose(
            (option[:3] for option in options.values()),
            budget=self._budget,
            wait_cost=self._wait_cost,
            best_saving=self.saving,
        )
        if choice.saving > self.saving:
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

    def _yield_to_double(self) -> bool:
        """Of two units going to one patient, the slower stands down.

        When it is close both offer to, and the first to hold the other does.
        """
        if self.turn.chain or not self.doubles:
            return False
        double = min(self.doubles)
        if self._own and double.cost - self._own.cost > self.terms.weight * _CLOSE_MS:
            return False
        self.chain = (self._step(double),)
        return True

    def _wants(self, option: Option) -> bool:
        """Putting out a twin, just as urgent and at the same address, can gain nothing."""
        order = self.search.offers[option.unit].order
        if option.is_free or order is None:
            return True
        return order.vertex != self.vertex or order.weight != self.terms.weight

    def _step(self, option: Option) -> Step:
        offer = self.search.offers[option.unit]
        arrival_ms = offer.delay_ms + option.travel_ms
        route = self.search.route_to(option.unit)
        displaces = offer.order.call if offer.order and not option.is_free else None
        near = offer.site or 0
        return Step(self.call, option.unit, offer.stamp, near, route, arrival_ms, displaces)

    def _send_bids(self, options: dict[str, Option]) -> None:
        context, turn = self._context, self.turn
        offers = tuple(self.search.offers.values())[:_OFFERS_CARRIED]
        template = Bid(
            turn.auction,
            turn.auction,
            0,
            self.saving,
            (),
            turn.vacated,
            turn.interest,
            offers,
            turn.prices | self.bids,
        )
        for unit, price in self.bids.items():
            request_id, step = context.request_id(), self._step(options[unit])
            self._pending[request_id] = unit
            self._bidders.by_request[request_id] = self
            bid = structs.replace(
                template, request=request_id, price=price, chain=(*turn.chain, step)
            )
            self._bidders.relayer.send(unit, step.near, step.route, bid)
        # Each link of a chain waits less than the one before, so that partial answers get home.
        timeout_s = context.channel.timeout_s * (1 + 3 / (1 + len(turn.chain)))
        context.after(self.search.request_id, timeout_s, self._time_out)

    def _time_out(self) -> None:
        for request_id in self._pending:
            del self._bidders.by_request[request_id]
        self._pending.clear()
        self.is_complete = False
        self._finish()

    def _finish(self) -> None:
        self._context.network_timers.cancel(self.search.request_id)
        self._on_done(self)

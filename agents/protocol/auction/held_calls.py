"""The calls that a unit answers for: its order, and those that wait here with no unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from operator import le

from ....core.bounded import evict_oldest
from ....core.calls import Call
from ....core.needs import is_stand_in, stand_in_for, stand_in_id
from ....wire.messages import Review, Step, Version, Want
from ..context import Context
from ..duty.orders import ChangeReason, Orders
from ..links.relay import Relayer

_MOVES_KEPT = 64
_ANY_DRIVE_MS = 3_600_000  # a want this wide is not worth a search


@dataclass(slots=True)
class HeldCall:
    call: Call
    is_new: bool  # no auction has been held for it
    has_interests: bool = False  # the interests that it left lead to this unit
    has_warned: bool = False  # a slower unit that is going there too
    may_be_copy: bool = False  # offered again after a fault, so perhaps auctioned elsewhere too
    has_sought_stand_in: bool = False
    is_on_loan: bool = False  # from an appeal: the broker answers for it until it has a unit
    was_cut_short: bool = False  # its last search found it no unit, but missed some
    reviews: int = 0  # on schedule, while it has waited
    failed_auctions: int = 0  # auctions in a row that came to no end
    wants: tuple[Want, ...] = ()  # none while the outcome of its last auction is in doubt

    def note_wants(self, wants: tuple[Want, ...]) -> None:
        self.wants = wants

    def note_search(self) -> None:
        self.has_interests = True

    def note_outcome(self, *, is_complete: bool) -> None:
        self.is_new, self.was_cut_short = False, not is_complete
        if is_complete:
            self.failed_auctions, self.may_be_copy = 0, False

    def note_failure(self) -> None:
        self.failed_auctions += 1

    def note_warning(self) -> None:
        self.has_warned = True


class HeldCalls:
    def __init__(self, context: Context, orders: Orders, relayer: Relayer) -> None:
        self.by_id: dict[str, HeldCall] = {}
        self.due: dict[str, None] = {}  # calls to auction
        self.news = 0  # counts the signs that offers seen so far are out of date
        self._has_changed = False
        self._context = context
        self._orders = orders
        self._relayer = relayer
        self._moved: dict[str, Step] = {}

    def check(self) -> None:
        order = self._orders.order
        assert order is None or order.id in self.by_id, "a unit answers for its own order"
        assert self.due.keys() <= self.by_id.keys(), "only held calls are auctioned"
        assert self.by_id.keys().isdisjoint(self._moved), "a call is held or handed over"

    def take_change(self) -> bool:
        """Whether the calls have changed since last asked."""
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    def take_due(self, precedence: Callable[[HeldCall], tuple[bool, int, float]]) -> HeldCall:
        """The first call to auction. Its next review is planned, however the auction ends."""
        held = min((self.by_id[call_id] for call_id in self.due), key=precedence)
        del self.due[held.call.id]
        held.wants = ()
        self.plan_review(held.call.id)
        return held

    def has_unit(self, call_id: str) -> bool:
        return self._orders.order is not None and self._orders.order.id == call_id

    def add(self, call: Call, *, may_be_copy: bool = False) -> None:
        """Take on a call, or a later revision of one, and auction it."""
        if call.id not in self._orders.reached:
            self._file(call, is_new=True)
            self.by_id[call.id].may_be_copy |= may_be_copy
            self.due[call.id] = None

    def borrow(self, call: Call) -> None:
        """Take on a call only for as long as this unit is idle."""
        is_own = call.id in self.by_id and not self.by_id[call.id].is_on_loan
        self.add(call, may_be_copy=True)
        if not is_own and call.id in self.by_id:
            self.by_id[call.id].is_on_loan = True

    def return_borrowed(self) -> None:
        for call_id in [call_id for call_id, held in self.by_id.items() if held.is_on_loan]:
            self.remove(call_id)

    def win(self, call: Call, *, passed_to: Step | None) -> None:
        """Make a call the order. The old order waits here unless another unit has taken it."""
        before = self._orders.order
        if self._orders.assignment:  # a dispatcher chose its order while it was held
            self.add(call)
            return
        if call.id not in self._orders.reached:
            self._file(call, is_new=False)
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
        """Its auction then looks only for other units that are going there."""
        before = self._orders.order
        self._file(call, is_new=False)
        self._orders.take_assigned(self.by_id[call.id].call, version)
        self.by_id[call.id].has_warned = False
        for each in filter(None, (before, call)):
            self.review(each.id)

    def seek_stand_in(self, call_id: str) -> None:
        """Once, ask for a lesser unit to go first, if any type may and the right one is far."""
        held, context = self.by_id.get(call_id), self._context
        if held is None or held.has_sought_stand_in or len(context.rules.unit_types) == 1:
            return
        held.has_sought_stand_in, now_s = True, context.now.scenario_s
        arrival_s = self._orders.expected_arrival_s() if self.has_unit(call_id) else None
        arrival_s = arrival_s or now_s + context.rules.dispatch.ageing_s
        request = stand_in_for(context.rules, held.call, arrival_s)
        if request and (request.useful_until_s or 0) > now_s:
            self.add(request, may_be_copy=True)

    def hand_over(self, step: Step) -> None:
        self.remove(step.call.id)
        self._moved[step.call.id] = step
        evict_oldest(self._moved, _MOVES_KEPT)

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

    def review(self, call_id: str, ready: tuple[int, int] | None = None) -> None:
        """`ready` says where and when a unit has come free, if that is the only cause."""
        if held := self.by_id.get(call_id):
            self.news += 1
            if not (ready and held.wants) or self._is_wanted(held.wants, *ready):
                self.due[call_id] = None
        elif step := self._moved.get(call_id):
            self._relayer.send(step.unit, step.near, step.route, Review(call_id, ready))

    def review_in(self, call_id: str, network_s: float) -> None:
        if call_id in self.by_id:
            self._context.within(("review", call_id), network_s, lambda: self.review(call_id))

    def review_gap_s(self, held: HeldCall) -> float:
        """A waiting call is woken by the units, so its own reviews can thin out."""
        thinning = 1 if self.has_unit(held.call.id) else 2 ** min(held.reviews, 3)
        return float(thinning * self._context.rules.dispatch.review_s)

    def plan_review(self, call_id: str) -> None:
        held, context = self.by_id[call_id], self._context
        now_s, ageing_s = context.now.scenario_s, context.rules.dispatch.ageing_s
        until_older_s = ageing_s - (now_s - held.call.received_s) % ageing_s + 0.01

        def fire() -> None:
            held.reviews += 1
            held.has_interests = held.has_warned = False
            self.review(call_id)

        due_s = now_s + min(self.review_gap_s(held), until_older_s)
        context.scenario_timers.set_by(("review", call_id), due_s, fire)

    def _is_wanted(self, wants: tuple[Want, ...], start: int, wait_ms: int) -> bool:
        """A better chain must give the unit to some bidder, and so must come within its want."""
        reach_ms = [ceil((want.within_ms + 1 - wait_ms) * want.speed) for want in wants]
        if max(reach_ms) >= _ANY_DRIVE_MS:
            return True
        vertices = [want.vertex for want in wants]
        times_ms = self._context.router.times_from(start, vertices, max(*reach_ms, 0))
        return any(map(le, times_ms, reach_ms))

    def _file(self, call: Call, *, is_new: bool) -> None:
        self._moved.pop(call.id, None)
        self._has_changed = True
        held = self.by_id.setdefault(call.id, HeldCall(call, is_new))
        held.is_on_loan, held.wants = False, ()
        if call.revision > held.call.revision:
            held.call = call
            if self.has_unit(call.id):
                self._orders.take(call)

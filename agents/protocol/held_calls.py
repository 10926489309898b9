"""The calls that a unit answers for: its order, and those that wait here with no unit."""

from __future__ import annotations

from dataclasses import dataclass

from ...core.calls import Call
from ...wire.messages import Review, Step
from .context import Context
from .orders import Duty
from .relay import Router

_MOVES_KEPT = 64


@dataclass(slots=True)
class Case:
    call: Call
    is_new: bool  # no auction has been held for it
    has_notes: bool = False  # its notes of interest lead to this unit
    has_warned: bool = False  # a slower unit that is going there too
    reviews: int = 0  # on schedule, while it has waited
    setbacks: int = 0  # auctions in a row that came to no end


class Docket:
    def __init__(self, context: Context, duty: Duty, router: Router) -> None:
        self.cases: dict[str, Case] = {}
        self.due: dict[str, None] = {}  # calls to auction
        self.has_changed = False
        self.news = 0  # counts the signs that offers seen so far are out of date
        self._context = context
        self._duty = duty
        self._router = router
        self._moved: dict[str, Step] = {}

    def has_unit(self, call_id: str) -> bool:
        return self._duty.order is not None and self._duty.order.id == call_id

    def add(self, call: Call, *, is_new: bool = True) -> None:
        """Take on a call, or a later revision of one, and auction it."""
        if call.id not in self._duty.reached:
            self._file(call, is_new=is_new)
            self.due[call.id] = None

    def win(self, call: Call, *, passed_to: Step | None) -> None:
        """Make a call the order. The old order waits here unless another unit has taken it."""
        before = self._duty.order
        if call.id not in self._duty.reached:
            self._file(call, is_new=False)
            if not self.has_unit(call.id):
                self._duty.take(self.cases[call.id].call)
            self.plan_review(call.id)
        if before and before.id != call.id:
            if passed_to and passed_to.call.id == before.id:
                self.hand_over(passed_to)
            elif not self.has_unit(before.id):
                self.review_in(before.id, self._context.channel.retry_s)

    def hand_over(self, step: Step) -> None:
        self.remove(step.call.id)
        self._moved[step.call.id] = step
        if len(self._moved) > _MOVES_KEPT:
            del self._moved[next(iter(self._moved))]

    def close(self, call_id: str) -> None:
        self._duty.note_reached(call_id)
        self._moved.pop(call_id, None)
        self.remove(call_id)

    def remove(self, call_id: str) -> None:
        if self.cases.pop(call_id, None):
            self.has_changed = True
            self.due.pop(call_id, None)
            self._context.scenario.cancel(("review", call_id))
            self._context.network.cancel(("review", call_id))
            if self.has_unit(call_id):
                self._duty.take(None)

    def review(self, call_id: str) -> None:
        if call_id in self.cases:
            self.due[call_id] = None
            self.news += 1
        elif step := self._moved.get(call_id):
            self._router.send(step.unit, step.near, step.route, Review(call_id))

    def review_in(self, call_id: str, network_s: float) -> None:
        if call_id in self.cases:
            self._context.within(("review", call_id), network_s, lambda: self.review(call_id))

    def review_gap_s(self, case: Case) -> float:
        """A waiting call is woken by the units, so its own reviews can thin out."""
        thinning = 1 if self.has_unit(case.call.id) else 2 ** min(case.reviews, 3)
        return float(thinning * self._context.rules.dispatch.review_s)

    def plan_review(self, call_id: str) -> None:
        case, context = self.cases[call_id], self._context
        now_s, ageing_s = context.now.scenario_s, context.rules.dispatch.ageing_s
        until_older_s = ageing_s - (now_s - case.call.received_s) % ageing_s + 0.01

        def ring() -> None:
            case.reviews += 1
            case.has_notes = case.has_warned = False
            self.review(call_id)

        due_s = now_s + min(self.review_gap_s(case), until_older_s)
        context.scenario.set_by(("review", call_id), due_s, ring)

    def _file(self, call: Call, *, is_new: bool) -> None:
        self._moved.pop(call.id, None)
        self.has_changed = True
        case = self.cases.setdefault(call.id, Case(call, is_new))
        if call.revision > case.call.revision:
            case.call = call
            if self.has_unit(call.id):
                self._duty.take(call)

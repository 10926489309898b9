"""What all the parts of one unit share: its name, the time, its timers and its channel to others.

There are two clocks. Network time is the machine's monotonic clock, and sets retries and deadlines.
Scenario time is the time of driving, shifts and calls, and may run faster.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from math import inf
from random import Random
from typing import Literal, NamedTuple

from ...core.conditions import Conditions
from ...core.region import UnitSpec
from ...wire.channel import Channel
from ...wire.events import Now
from ...wire.messages import RequestId

_BURST_S = 0.8


class BidEvent(NamedTuple):
    """For a trace: a bid for a unit that is taken, or the end of the best chain so far."""

    auction: RequestId
    call: str  # that opened the auction
    bidder: str
    depth: int  # how many patients were displaced before this one bid
    unit: str | None
    outcome: Literal["accepted", "refused", "free", "waits"]
    amount: int
    price: int  # what it had to beat


class Timers:
    """Named actions to take at set times on one clock. Setting a name again replaces it."""

    def __init__(self) -> None:
        self.next_s = inf
        self._due_s: dict[Hashable, float] = {}
        self._actions: dict[Hashable, Callable[[], None]] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._due_s

    def set(self, name: Hashable, due_s: float, action: Callable[[], None]) -> None:
        self.cancel(name)
        self._due_s[name], self._actions[name] = due_s, action
        self.next_s = min(self.next_s, due_s)

    def set_by(self, name: Hashable, due_s: float, action: Callable[[], None]) -> None:
        """Like `set`, but never puts an alarm off."""
        if due_s < self._due_s.get(name, inf):
            self.set(name, due_s, action)

    def cancel(self, name: Hashable) -> None:
        due_s = self._due_s.pop(name, None)
        if due_s is not None:
            del self._actions[name]
            if due_s == self.next_s:
                self.next_s = min(self._due_s.values(), default=inf)

    def fire(self, now_s: float) -> None:
        while self.next_s <= now_s:
            name = min(self._due_s, key=self._due_s.__getitem__)
            action = self._actions[name]
            self.cancel(name)
            action()


class Context:
    def __init__(
        self,
        conditions: Conditions,
        spec: UnitSpec,
        incarnation: int,
        address: str,
        now: Now,
        seed: int,
    ) -> None:
        routing, name = conditions.routing, spec.id
        self.routing = routing
        self.conditions = conditions
        self.unit_type = routing.region.rules.unit_type(spec.type)
        self.rules = routing.region.rules
        self.name = name
        self.incarnation = incarnation
        self.address = address
        self.now = now
        self.started_s = now.network_s
        self.period = routing.region.timetable.period_at(now.scenario_s)
        self.router = conditions.router_at(now.scenario_s)
        self.open_router = routing.router(self.period)  # with no closures: a lower bound
        self.channel = Channel(name, incarnation, address)
        self.random = Random(f"{seed} {name} {incarnation}")
        self.rule_random = Random(f"rule {seed} {name} {incarnation}")
        self.network_timers = Timers()
        self.scenario_timers = Timers()
        self.burst_until_s = -inf  # in a burst of calls, other work is put off until then
        self.on_bid: Callable[[BidEvent], None] | None = None
        self._must_save = True
        self._request_count = 0

    def advance(self, now: Now) -> None:
        self.now = now

    def follow_roads(self) -> bool:
        """True if the closures or the period of the week, and so the speeds, have changed."""
        before, now_s = (self.period, self.router), self.now.scenario_s
        self.period = self.routing.region.timetable.period_at(now_s)
        self.router = self.conditions.router_at(now_s)
        self.open_router = self.routing.router(self.period)
        return before != (self.period, self.router)

    def note_burst(self) -> None:
        """Many calls have come at once. Repositioning and claims wait, so as not to slow them."""
        self.burst_until_s = self.now.network_s + _BURST_S

    def save_before_sending(self) -> None:
        self._must_save = True

    def take_save(self) -> bool:
        must_save, self._must_save = self._must_save, False
        return must_save

    def request_id(self) -> RequestId:
        self._request_count += 1
        return self.name, self.incarnation, self._request_count

    def after(self, name: Hashable, delay_s: float, action: Callable[[], None]) -> None:
        self.network_timers.set(name, self.now.network_s + delay_s, action)

    def after_timeouts(self, name: Hashable, count: float, action: Callable[[], None]) -> None:
        """A deadline for an answer. It grows if the network is found to have slowed meanwhile."""
        start_s = self.now.network_s

        def check() -> None:
            due_s = start_s + count * self.channel.timeout_s
            if due_s > self.now.network_s:
                self.network_timers.set(name, due_s, check)
            else:
                action()

        check()

    def within(self, name: Hashable, delay_s: float, action: Callable[[], None]) -> None:
        self.network_timers.set_by(name, self.now.network_s + delay_s, action)

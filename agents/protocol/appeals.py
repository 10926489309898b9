"""A unit's part in a broker's last resort for calls that the auction has left with no unit."""

from __future__ import annotations

from ...core.bounded import evict_oldest
from ...wire.messages import Appeal, RequestId
from .context import Context
from .custody import Custodian
from .held_calls import HeldCalls
from .orders import Orders

_REMEMBERED = 32


class AppealListener:
    def __init__(
        self, context: Context, orders: Orders, held_calls: HeldCalls, custodian: Custodian
    ) -> None:
        self._context = context
        self._orders = orders
        self._held_calls = held_calls
        self._custodian = custodian
        self._heard: dict[RequestId, None] = {}

    def receive(self, sender: str, appeal: Appeal) -> None:
        if appeal.request in self._heard:
            return
        self._heard[appeal.request] = None
        evict_oldest(self._heard, _REMEMBERED)
        for hop in appeal.unheard:
            if hop.name not in (sender, self._context.name):
                self._context.channel.send(hop.name, hop.address, appeal, reliable=False)
        for covered in appeal.covered:
            self._custodian.hear_covered(covered)
        for call in appeal.calls:
            if self._orders.is_idle and self._orders.would_take(call):
                self._held_calls.borrow(call)

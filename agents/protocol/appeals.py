"""A unit's part in a broker's last resort for calls that the auction has left with no unit."""

from __future__ import annotations

from ...core.bounded import evict_oldest
from ...wire.messages import Appeal, Covered, RequestId
from .auction.held_calls import HeldCalls
from .context import Context
from .custody import Custodian
from .duty.orders import Orders
from .links.uplink import Uplink

_REMEMBERED = 32
_COVERED_S = 45.0


class AppealListener:
    def __init__(
        self,
        context: Context,
        orders: Orders,
        held_calls: HeldCalls,
        custodian: Custodian,
        uplink: Uplink,
    ) -> None:
        self._context = context
        self._orders = orders
        self._held_calls = held_calls
        self._custodian = custodian
        self._heard: dict[RequestId, None] = {}
        self._uplink = uplink
        self._covered: dict[str, tuple[str, float]] = {}  # by call: which broker said so, and when

    def hear_covered(self, broker: str, covered: Covered) -> None:
        self._covered.pop(covered.call, None)
        self._covered[covered.call] = broker, self._context.now.network_s
        evict_oldest(self._covered, _REMEMBERED)
        self._custodian.hear_covered(covered)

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
            is_able = self._orders.is_idle and self._orders.would_take(call)
            if is_able and not self.is_covered(call.id, appeal.request[0]):
                self._held_calls.borrow(call)

    def is_covered(self, call_id: str, appellant: str) -> bool:
        """A broker that does not hear a call's unit seeks another for ever. One that does is
        believed instead, since it will itself appeal if that unit is lost."""
        broker, said_s = self._covered.get(call_id, (appellant, 0.0))
        is_recent = self._context.now.network_s < said_s + _COVERED_S
        return broker != appellant and is_recent and self._uplink.lines[broker].is_joined

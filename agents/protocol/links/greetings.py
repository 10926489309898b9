"""Collects the `Hello` messages that a unit has to send, and sends them together.

A `Hello` tells another unit this one's place and neighbours. This file also keeps the last one that
each neighbour was sent, so that the overlay can tell who has an old list.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from ....wire.messages import Hello, PeerInfo
from ..context import Context


class Delivery(IntEnum):
    ONCE = 0  # an answer: the asker asks again if none comes
    LAZY = 1  # its acknowledgement may wait for a later packet
    PROMPT = 2  # after a fault, and for a goodbye


@dataclass(slots=True)
class _OwedHello:
    address: str
    delivery: Delivery
    wants_reply: bool


class Greetings:
    """However many reasons one event gives to greet a unit, it gets one `Hello`."""

    def __init__(self, context: Context) -> None:
        self.owed: dict[str, _OwedHello] = {}
        self._context = context
        self._told: dict[str, Hello] = {}  # only to those that it listed

    def owe(self, to: PeerInfo, delivery: Delivery, *, wants_reply: bool = False) -> None:
        owed = self.owed.setdefault(to.unit, _OwedHello(to.address, delivery, wants_reply))
        owed.delivery = max(owed.delivery, delivery)
        owed.wants_reply |= wants_reply

    def owe_unless_answering(self, to: PeerInfo) -> None:
        if to.unit not in self.owed:
            self.owe(to, Delivery.LAZY)

    def has_listed(self, unit: str) -> bool:
        return unit in self._told

    def list_told_to(self, unit: str) -> tuple[PeerInfo, ...]:
        return self._told[unit].neighbours if unit in self._told else ()

    def forget(self, unit: str) -> None:
        self._told.pop(unit, None)

    def cancel(self, unit: str) -> None:
        self.owed.pop(unit, None)
        self.forget(unit)

    def send(self, hello_for: Callable[[str, bool], Hello]) -> None:
        for unit, owed in self.owed.items():
            hello = self._told[unit] = hello_for(unit, owed.wants_reply)
            if not hello.lists_you:
                del self._told[unit]
            self._context.channel.send(
                unit,
                owed.address,
                hello,
                reliable=owed.delivery > Delivery.ONCE,
                may_ack_late=owed.delivery < Delivery.PROMPT,
            )
        self.owed.clear()

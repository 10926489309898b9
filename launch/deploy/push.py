"""Handing the operator's allow-list to running processes, and reading back what they hold."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import closing, suppress
from itertools import cycle

import msgspec
import zmq

from ...wire.allow_list import AllowList, UnknownSigner, verify_list
from ...wire.codec import Frame, KeyList
from ...wire.keys import OPERATOR
from ...wire.links import Link
from ...wire.operator_key import Operator
from ...wire.sockets import Context
from ...wire.transport import REFUSED
from ...wire.versions import VERSIONS

_AT_ONCE = 50
_AGAIN_S = 0.5
_REFUSED_KEY = "it runs with another key, or refuses this operator's"

Receipt = AllowList | str  # the list that a process holds, or why that is not known


class _Delivery:
    def __init__(self, operator: Operator) -> None:
        self.receipt: Receipt = "no answer"
        self.answered = asyncio.Event()
        self.is_key_refused = False
        self._operator = operator

    async def offer(self, link: Link, frame: bytes) -> None:
        """Send the list until the process answers, or refuses the link's key."""
        while True:
            link.send(frame)
            with suppress(TimeoutError):
                await asyncio.wait_for(self.answered.wait(), _AGAIN_S)
            if self.answered.is_set() or self.is_key_refused:
                return

    def link_changed(self, link: Link) -> None:
        """Sending does not wait for a connection."""

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None:
        if parts[0].bytes == REFUSED:
            self.receipt = parts[-1].bytes[:400].decode(errors="replace")
            # It may just have had the new list from a neighbour.
            if parts[1:] and parts[1].bytes == b"revoked_key" and self._operator.successions:
                self.is_key_refused = True
            else:
                self.answered.set()
            return
        try:
            note = msgspec.msgpack.decode(parts[0].bytes, type=Frame).note
            if isinstance(note, KeyList):
                self.receipt = self._receipt_for(note.signed)
                self.answered.set()
        except (ValueError, RecursionError):
            self.receipt = "its answer cannot be read"

    def link_failed(self, link: Link, kind: str, why: str) -> None:
        self.receipt = _REFUSED_KEY if kind == "failed_handshakes" else why
        self.is_key_refused |= kind == "failed_handshakes"

    def _receipt_for(self, signed: bytes) -> Receipt:
        operator = self._operator
        with suppress(UnknownSigner):
            held = verify_list(signed, operator.first_key, source="Its list")
            if held.successions == operator.successions[: len(held.successions)]:
                return held
        return "it follows another operator's key"


async def push_list(
    operator: Operator, addresses: Mapping[str, str], *, timeout_s: float
) -> dict[str, Receipt]:
    keyrings, turns = operator.keyrings(), asyncio.Semaphore(_AT_ONCE)
    note = KeyList(operator.signed_list())

    async def deliver(context: Context, name: str) -> Receipt:
        # Claiming edition 0 makes the process answer with its whole list. A number alone would
        # not show that it holds another list of the same edition.
        frame = Frame(VERSIONS[0], b"", OPERATOR, name, "", 0, None, None, note)
        delivery = _Delivery(operator)
        with suppress(TimeoutError):
            async with turns, asyncio.timeout(timeout_s):
                # Which of the operator's keys it admits depends on the list that it has.
                for keyring in cycle(keyrings):
                    delivery.is_key_refused = False
                    with closing(Link(context, name, addresses[name], keyring, delivery)) as link:
                        await delivery.offer(link, msgspec.msgpack.encode(frame))
                    if delivery.answered.is_set():
                        break
        return delivery.receipt

    with zmq.Context() as context:
        context.setsockopt(zmq.LINGER, 0)
        receipts = await asyncio.gather(*(deliver(context, name) for name in addresses))
    return dict(zip(addresses, receipts, strict=True))

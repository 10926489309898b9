"""Handing the operator's allow-list to running processes, and reading back what they hold."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import suppress

import msgspec
import zmq

from ...wire.allow_list import AllowList, verify_list
from ...wire.codec import Frame, KeyList
from ...wire.keys import OPERATOR
from ...wire.links import Context, Link
from ...wire.operator_key import Operator
from ...wire.transport import REFUSED
from ...wire.versions import VERSIONS

_AT_ONCE = 50
_AGAIN_S = 0.5

Receipt = AllowList | str  # the list that a process holds, or why that is not known


class _Delivery:
    def __init__(self, operator_key: bytes) -> None:
        self.receipt: Receipt = "no answer"
        self.answered = asyncio.Event()
        self._operator_key = operator_key

    def link_changed(self, link: Link) -> None:
        """Sending does not wait for a connection."""

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None:
        if parts[0].bytes == REFUSED:
            self.receipt = parts[-1].bytes[:400].decode(errors="replace")
            self.answered.set()
            return
        try:
            note = msgspec.msgpack.decode(parts[0].bytes, type=Frame).note
            if isinstance(note, KeyList):
                self.receipt = verify_list(note.signed, self._operator_key, source=link.peer)
                self.answered.set()
        except (ValueError, RecursionError):
            self.receipt = "its answer cannot be read"

    def link_failed(self, link: Link, kind: str, why: str) -> None:
        self.receipt = "it runs with another key" if kind == "failed_handshakes" else why


async def push_list(
    operator: Operator, addresses: Mapping[str, str], *, timeout_s: float
) -> dict[str, Receipt]:
    keyring, turns = operator.keyring(), asyncio.Semaphore(_AT_ONCE)
    note = KeyList(keyring.signed_list())

    async def deliver(context: Context, name: str) -> Receipt:
        # Claiming edition 0 makes the process answer with its whole list. A number alone would
        # not show that it holds another list of the same edition.
        frame = Frame(VERSIONS[0], b"", OPERATOR, name, "", 0, None, None, note)
        delivery = _Delivery(operator.public_key)
        async with turns:
            link = Link(context, name, addresses[name], keyring, delivery)
            try:
                async with asyncio.timeout(timeout_s):
                    while not delivery.answered.is_set():
                        link.send(msgspec.msgpack.encode(frame))
                        with suppress(TimeoutError):
                            await asyncio.wait_for(delivery.answered.wait(), _AGAIN_S)
            except TimeoutError:
                pass
            finally:
                link.close()
        return delivery.receipt

    with zmq.Context() as context:
        context.setsockopt(zmq.LINGER, 0)
        receipts = await asyncio.gather(*(deliver(context, name) for name in addresses))
    return dict(zip(addresses, receipts, strict=True))

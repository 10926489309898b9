"""Builds frames in a process of its own, so that drawing never holds up the broker.

A thread would share the interpreter's lock with the broker. The process starts with the first
request, and ends when its pipe closes, so it does not outlive even a broker that is killed.
"""

from __future__ import annotations

import asyncio
import os
import signal
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress
from typing import BinaryIO

from msgspec import Struct, msgpack

from ..core.region import FleetConfig, Region, UnitSpec
from ..maps.store import open_map
from ..runtime import child
from .snapshot import FixedPart, Layer, PageOptions, Snapshot

_NICENESS = 5


class WorkerSetup(Struct, frozen=True):
    map_path: str
    config: FleetConfig
    options: PageOptions
    fleet: tuple[UnitSpec, ...]


class FrameOrder(Struct, frozen=True, tag=True):
    snapshot: Snapshot
    layer: Layer
    need: str


class DrivesOrder(Struct, frozen=True, tag=True):
    snapshot: Snapshot
    vertex: int
    priority: int


Order = FixedPart | FrameOrder | DrivesOrder


class FrameWorker:
    def __init__(self, setup: WorkerSetup) -> None:
        self._setup = setup
        self._process: Process | None = None
        self._lock = asyncio.Lock()

    async def draw(self, order: Order) -> bytes | None:
        """Returns None if the process has died. The next order starts another.

        Cancel this only when closing, or its reply would be taken for the next order's.
        """
        request = msgpack.encode(order)
        async with self._lock:
            try:
                return await self._exchange(request)
            except (asyncio.IncompleteReadError, OSError):
                await self.close()
                return None

    async def _exchange(self, request: bytes) -> bytes:
        bodies = [request]
        if self._process is None:
            bodies.insert(0, msgpack.encode(self._setup))
            self._process = await asyncio.create_subprocess_exec(
                *child.command(__name__), stdin=PIPE, stdout=PIPE, limit=2**20
            )
        orders, replies = self._process.stdin, self._process.stdout
        assert orders is not None
        assert replies is not None
        orders.write(b"".join(child.LENGTH.pack(len(body)) + body for body in bodies))
        await orders.drain()
        (length,) = child.LENGTH.unpack(await replies.readexactly(child.LENGTH.size))
        return await replies.readexactly(length)

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


def _serve(orders: BinaryIO, replies: BinaryIO) -> None:
    from .frames import FrameBuilder

    setup = msgpack.decode(child.receive(orders), type=WorkerSetup)
    compiled = open_map(setup.map_path)
    region = Region(compiled.graph, setup.config)
    builder = FrameBuilder(region, setup.options, setup.fleet, compiled.names)
    decoder: msgpack.Decoder[Order] = msgpack.Decoder(Order)
    while True:
        order = decoder.decode(child.receive(orders))
        if isinstance(order, FrameOrder):
            body = builder.frame(order.snapshot, order.layer, order.need)
        elif isinstance(order, DrivesOrder):
            body = builder.drives(order.snapshot, order.vertex, order.priority)
        else:
            body = builder.fixed(order)
        child.send(replies, body)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the broker, which closes the pipe
    if sys.platform != "win32":
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        os.nice(_NICENESS)
    with suppress(EOFError):
        _serve(sys.stdin.buffer, sys.stdout.buffer)

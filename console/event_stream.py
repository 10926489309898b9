"""The API's server-sent events. A slow reader is cut off, and never slows the broker."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress

import msgspec
from aiohttp import web

from ..broker.shell import BrokerShell
from ..core.errors import RequestError
from ..records.run import CallRecord
from ..wire.messages import AuctionReport, Directed, Entry, Reported
from .views import auction_view, call_view, status_of, unit_view

MAX_READERS = 100
MAX_BACKLOG = 10_000  # events

_KEEP_ALIVE_S = 15.0


def _event(kind: str, content: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (kind.encode(), msgspec.json.encode(content))


class EventStream:
    def __init__(self, shell: BrokerShell, admits: Callable[[web.Request], bool]) -> None:
        self._shell = shell
        self._admits = admits
        self._readers: dict[asyncio.Queue[bytes], web.Request] = {}
        self._members = set(shell.intake.members)
        shell.call_listeners.append(self._on_call)
        shell.listeners.append(self._on_entries)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._readers) >= MAX_READERS:
            raise RequestError(429, f"At most {MAX_READERS} clients may read events at once.")
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
        response = web.StreamResponse(headers=headers)
        queue: asyncio.Queue[bytes] = asyncio.Queue(MAX_BACKLOG)
        queue.put_nowait(_event("status", status_of(self._shell)))
        self._readers[queue] = request
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                while queue in self._readers:
                    event = await _next(queue)
                    if not self._admits(request):  # its token has been revoked
                        break
                    await response.write(event)
        finally:
            self._readers.pop(queue, None)
        return response

    async def close(self, _: web.Application) -> None:
        for queue in list(self._readers):
            self._cut_off(queue)

    def _on_call(self, record: CallRecord) -> None:
        if self._readers:
            self._publish("call", call_view(self._shell, record))

    def _on_entries(self, entries: list[Entry]) -> None:
        units: set[str] = set()
        if self._members != (members := self._shell.intake.members.keys()):
            units, self._members = self._members ^ members, set(members)
        if not self._readers:
            return
        for entry in entries:
            if isinstance(entry, Reported) and isinstance(entry.report, AuctionReport):
                self._publish("auction", auction_view(entry.report))
            elif isinstance(entry, Reported):
                units.add(entry.unit)
            elif isinstance(entry, Directed):
                units.add(entry.direction.unit)
        for unit in sorted(units):
            self._publish("unit", unit_view(self._shell, unit))

    def _publish(self, kind: str, content: object) -> None:
        event = _event(kind, content)
        for queue in list(self._readers):
            try:
                queue.put_nowait(event)
            except asyncio.QueueFull:
                self._shell.counters.trouble("slow_readers", "Cut off a client that fell behind.")
                self._cut_off(queue)

    def _cut_off(self, queue: asyncio.Queue[bytes]) -> None:
        if transport := self._readers.pop(queue).transport:
            transport.abort()


async def _next(queue: asyncio.Queue[bytes]) -> bytes:
    try:
        async with asyncio.timeout(_KEEP_ALIVE_S):
            return await queue.get()
    except TimeoutError:
        return b": still here\n\n"

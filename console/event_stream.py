"""Sends a broker's or a shadow's events as server-sent events and webhooks, from one log on disk.

Publishing only writes to the log. Each reader and webhook follows it at its own pace, so none can
slow the producer.
"""

from __future__ import annotations

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

from ..core.errors import InputError, RequestError
from ..runtime.database import to_json
from ..runtime.logs import Counters
from .outbox import KEEP_S, Outbox, OutgoingEvent
from .webhooks import Webhook, WebhookSender

MAX_READERS = 100
MAX_BACKLOG = 10_000  # events

_KEEP_ALIVE_S = 15.0
_DELETE_EVERY_S = 10.0


def _event(kind: str, json: str, number: int | None) -> bytes:
    """The id comes last, as clients may expect the name and the data in the first two lines."""
    last_line = "" if number is None else f"id: {number}\n"
    return f"event: {kind}\ndata: {json}\n{last_line}\n".encode()


@dataclass(eq=False)
class _StreamReader:
    request: web.Request
    news: asyncio.Event = field(default_factory=asyncio.Event)
    backlog: int = 0  # events published since it last took some


class EventStream:
    """It must be `opened` for as long as anything publishes, and while its app runs."""

    def __init__(
        self,
        folder: Path,
        counters: Counters,
        *,
        status: Callable[[], object],
        admits: Callable[[web.Request], bool] = lambda _: True,
        webhooks: Sequence[Webhook] = (),
        keep_s: float = KEEP_S,
    ) -> None:
        self._folder = folder
        self._counters = counters
        self._status = status
        self._admits = admits
        self._webhooks = webhooks
        self._keep_s = min(keep_s, KEEP_S)
        self._readers: set[_StreamReader] = set()

    @contextmanager
    def opened(self) -> Iterator[None]:
        wanted = {webhook.name: webhook.types for webhook in self._webhooks}
        with closing(Outbox(self._folder, wanted)) as self.outbox:
            self._senders = [WebhookSender(w, self.outbox, self._counters) for w in self._webhooks]
            yield

    def add_to(self, app: web.Application) -> None:
        app.cleanup_ctx.append(self._running)
        app.on_shutdown.append(self._close)

    def publish(self, events: Sequence[OutgoingEvent], checkpoint: object = None) -> bool:
        """Returns False if the events could not be stored. See `Outbox.append` for the rest."""
        try:
            self.outbox.append(events, checkpoint)
        except InputError as error:
            self._counters.raise_alarm("events_not_kept", str(error))
            return False
        self._counters.clear_alarm("events_not_kept")
        for sender in self._senders:
            sender.news.set()
        for reader in list(self._readers):
            reader.news.set()
            reader.backlog += len(events)
            if reader.backlog > MAX_BACKLOG:
                self._counters.trouble("slow_readers", "Cut off a client that fell behind.")
                self._cut_off(reader)
        return True

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._readers) >= MAX_READERS:
            raise RequestError(429, f"At most {MAX_READERS} clients may read events at once.")
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
        response, reader = web.StreamResponse(headers=headers), _StreamReader(request)
        number = self.outbox.newest
        if given := request.headers.get("Last-Event-ID") or request.query.get("last_event_id"):
            number = int(given) if re.fullmatch("[0-9]{1,18}", given) else 0
        chunk = _event("status", to_json(self._status()), None if given else number)
        self._readers.add(reader)
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                while reader in self._readers and self._admits(request):  # it may be revoked
                    await response.write(chunk)
                    await asyncio.sleep(0)  # a long replay must let calls through
                    chunk, number = await self._next(reader, number)
        finally:
            self._readers.discard(reader)
        return response

    async def _next(self, reader: _StreamReader, number: int) -> tuple[bytes, int]:
        with suppress(TimeoutError):
            async with asyncio.timeout(_KEEP_ALIVE_S):
                while number == self.outbox.newest:
                    reader.news.clear()
                    await reader.news.wait()
        rows, reader.backlog = self.outbox.after(number), 0
        if rows is None:
            return _event("reset", "{}", self.outbox.newest), self.outbox.newest
        chunk = b"".join(_event(kind, json, row) for row, kind, json in rows)
        return (chunk, rows[-1][0]) if rows else (b": still here\n\n", number)

    async def _running(self, _: web.Application) -> AsyncIterator[None]:
        work = [self._keep_deleting(), *(sender.run() for sender in self._senders)]
        tasks = list(map(asyncio.create_task, work))
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    async def _keep_deleting(self) -> None:
        def note_unsent(webhook: str) -> None:
            message = f"Gave up on a message for the webhook {webhook}, as it is too old."
            self._counters.trouble("webhooks_expired", message)

        while True:
            try:
                while self.outbox.delete_some(self._keep_s, note_unsent):
                    await asyncio.sleep(0.01)
            except InputError as error:
                self._counters.trouble("events_not_kept", str(error))
            await asyncio.sleep(_DELETE_EVERY_S)

    async def _close(self, _: web.Application) -> None:
        for reader in list(self._readers):
            self._cut_off(reader)

    def _cut_off(self, reader: _StreamReader) -> None:
        self._readers.discard(reader)
        if transport := reader.request.transport:
            transport.abort()

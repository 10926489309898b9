"""Looking up host names without holding anything up."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress

from ..core.bounded import evict_oldest
from .addresses import Endpoint

_AT_ONCE = 256
_REMEMBERED_NAMES = 10_000

OnDone = Callable[[str | None], None]  # is told why the look-up failed, if it did


class Resolver:
    """A look-up always runs to its end, whoever stops waiting for it, and its answer is kept until
    there is a better one. Each has a thread, since a pool would queue them behind a slow server.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._known: dict[str, list[str]] = {}
        self._waiting: dict[str, set[OnDone]] = {}
        self._turns = threading.Semaphore(_AT_ONCE)

    def known(self, endpoint: Endpoint) -> list[Endpoint]:
        """The last good numeric addresses, IPv4 first."""
        if endpoint.ip:
            return [endpoint]
        return [Endpoint(host, endpoint.port) for host in self._known.get(endpoint.host, ())]

    def is_looking_up(self, host: str) -> bool:
        return host in self._waiting

    def look_up(self, host: str, on_done: OnDone) -> None:
        if host not in self._waiting:
            threading.Thread(target=self._ask, args=[host], name="look-up", daemon=True).start()
        self._waiting.setdefault(host, set()).add(on_done)

    def stop_waiting(self, host: str, on_done: OnDone) -> None:
        self._waiting.get(host, set()).discard(on_done)

    def _ask(self, host: str) -> None:
        found, problem = [], None
        try:
            with self._turns:
                found = [numeric.host for numeric in Endpoint(host, 0).look_up()]
        except (OSError, UnicodeError) as error:
            problem = getattr(error, "strerror", None) or str(error)
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._finish, host, found, problem)

    def _finish(self, host: str, found: list[str], problem: str | None) -> None:
        if found:
            self._known[host] = found
            evict_oldest(self._known, _REMEMBERED_NAMES)
        for on_done in self._waiting.pop(host):
            on_done(problem)

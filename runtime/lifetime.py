"""How long a process runs: until it is told to stop, or one of its parts fails."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any


class Lifetime:
    """Make it inside a running event loop."""

    def __init__(self) -> None:
        self.is_abrupt = False  # nobody is left to say goodbye to
        self._ended = asyncio.Event()
        self._error: BaseException | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def has_ended(self) -> bool:
        return self._ended.is_set()

    def stop_on_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            try:
                loop.add_signal_handler(number, self.stop)
            except NotImplementedError:  # on Windows
                signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        with suppress(RuntimeError):  # the loop has ended
            asyncio.get_running_loop().call_soon_threadsafe(self.stop)

    def stop(self, *, abruptly: bool = False) -> None:
        self.is_abrupt |= abruptly
        self._ended.set()

    def fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self.stop()

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs a task until the process ends. If the task fails, the process stops."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    async def wait(self) -> None:
        """Waits for the end, cancels the tasks, and raises the failure if there was one."""
        try:
            await self._ended.wait()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._error:
            raise self._error

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)

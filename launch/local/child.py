"""One process of a local swarm, kept alive."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from ...core.errors import InputError
from ...runtime.supervision import Ended, Started, SupervisorMessage, SupervisorPipe
from .fork_server import ForkServer

RESTART_AFTER_S = 1.0

_MOST_FAILURES = 5
_FAILURES_FORGOTTEN_S = 60.0
_GRACE_S = 5.0
_LOG_TAIL_LINES = 12


class Child:
    """`on_change` is called when it starts or ends, and `on_message` with each that it sends."""

    def __init__(
        self,
        name: str,
        arguments: list[str],
        log_path: Path,
        fork_server: ForkServer,
        *,
        on_change: Callable[[Child], None],
        on_message: Callable[[SupervisorMessage], None],
    ) -> None:
        self.name = name
        self.starts = 0
        self.supervisor_pipe: SupervisorPipe | None = None
        self._arguments = arguments
        self._log_path = log_path
        self._fork_server = fork_server
        self._on_change = on_change
        self._on_message = on_message
        self._process: psutil.Process | None = None  # it never signals a reused id
        self._may_run = asyncio.Event()
        self._may_run.set()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def is_held(self) -> bool:
        return not self._may_run.is_set()

    def kill(self, *, hold: bool = False) -> None:
        """With `hold`, it stays dead until `revive`."""
        if hold:
            self._may_run.clear()
        if self._process:
            with suppress(psutil.NoSuchProcess):
                self._process.kill()

    def revive(self) -> None:
        self._may_run.set()

    async def keep_alive(self) -> None:
        """Raises InputError if it keeps failing by itself. Being killed is no failure."""
        loop, failures = asyncio.get_running_loop(), 0
        while True:
            await self._may_run.wait()
            started_s = loop.time()
            has_failed = await self._run_once()
            if loop.time() - started_s > _FAILURES_FORGOTTEN_S:
                failures = 0
            failures += has_failed
            if failures >= _MOST_FAILURES:
                raise InputError(f"{self.name} keeps failing. Its log ends:\n{self._log_tail()}")
            await asyncio.sleep(RESTART_AFTER_S)

    async def end(self) -> None:
        """Stop the process, once `keep_alive` is cancelled. It gets a moment to store its state."""
        with suppress(psutil.NoSuchProcess):
            if self._process and self._process.status() == psutil.STATUS_STOPPED:
                self.kill()
        if self.supervisor_pipe:
            self.supervisor_pipe.hang_up()
            with suppress(TimeoutError):
                async with asyncio.timeout(_GRACE_S):
                    async for _ in self.supervisor_pipe.messages():
                        pass
            self.supervisor_pipe.close()
        self.kill()

    async def _run_once(self) -> bool:
        end = self._fork_server.start(self.name, [*self._arguments, "--supervised"], self._log_path)
        self.starts += 1
        self.supervisor_pipe = await SupervisorPipe.over(end)
        has_failed = True
        async for message in self.supervisor_pipe.messages():
            match message:
                case Started(pid):
                    has_failed = False
                    with suppress(psutil.NoSuchProcess):
                        self._process = psutil.Process(pid)
                        self._on_change(self)
                    if self.is_held:
                        self.kill()
                case Ended(code):
                    has_failed = code > 0
                    break
                case _:
                    self._on_message(message)
        self.supervisor_pipe.close()
        self._process = self.supervisor_pipe = None
        self._on_change(self)
        return has_failed

    def _log_tail(self) -> str:
        lines = self._log_path.read_text(encoding="utf-8", errors="replace").splitlines()
        return "\n".join(lines[-_LOG_TAIL_LINES:])

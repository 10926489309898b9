"""One process of a local swarm, kept alive."""

from __future__ import annotations

import asyncio
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..core.errors import InputError
from ..wire.lifeline import Lifeline, Word

RESTART_AFTER_S = 1.0

_MOST_FAILURES = 5
_FAILURES_FORGOTTEN_S = 60.0
_GRACE_S = 5.0
_LOG_TAIL_LINES = 12


class Child:
    """`on_change` is called when it starts or ends, and `on_word` with what it says."""

    def __init__(
        self,
        name: str,
        arguments: list[str],
        log_path: Path,
        *,
        on_change: Callable[[Child], None],
        on_word: Callable[[Word], None],
    ) -> None:
        self.name = name
        self.starts = 0
        self.lifeline: Lifeline | None = None
        self._arguments = arguments
        self._log_path = log_path
        self._on_change = on_change
        self._on_word = on_word
        self._process: subprocess.Popen[bytes] | None = None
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
            self._process.kill()

    def revive(self) -> None:
        self._may_run.set()

    async def keep_alive(self) -> None:
        """Raises InputError if it keeps failing by itself. Being killed is no failure."""
        loop, failures = asyncio.get_running_loop(), 0
        while True:
            await self._may_run.wait()
            started_s = loop.time()
            code = await self._run_once()
            if loop.time() - started_s > _FAILURES_FORGOTTEN_S:
                failures = 0
            failures += code > 0
            if failures >= _MOST_FAILURES or (code == 2 and self.starts == 1):
                raise InputError(f"{self.name} cannot run. Its log ends:\n{self._log_tail()}")
            await asyncio.sleep(RESTART_AFTER_S)

    async def end(self) -> None:
        """After `keep_alive` has been cancelled. It returns once the process is gone."""
        if self.lifeline:
            self.lifeline.close()
        if self._process:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GRACE_S):
                    await _exit_of(self._process)
            self._process.kill()
            self._process.wait()

    async def _run_once(self) -> int:
        ours, theirs = socket.socketpair()
        with theirs, self._log_path.open("ab") as log:
            # In a group of its own, Ctrl-C does not reach it. If it is stopped when the
            # supervisor dies, the system hangs up on that orphaned group.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ambuswarm", *self._arguments, "--supervised"],
                stdin=theirs.fileno(),
                stdout=log,
                stderr=log,
                env=_environment(),
                process_group=0,
            )
        self.starts += 1
        self.lifeline = await Lifeline.over(ours)
        self._on_change(self)
        async for word in self.lifeline.words():
            self._on_word(word)
        self.lifeline.close()
        code = await _exit_of(self._process)
        self._process = self.lifeline = None
        self._on_change(self)
        return code

    def _log_tail(self) -> str:
        lines = self._log_path.read_text(encoding="utf-8", errors="replace").splitlines()
        return "\n".join(lines[-_LOG_TAIL_LINES:])


async def _exit_of(process: subprocess.Popen[bytes]) -> int:
    while (code := process.poll()) is None:
        await asyncio.sleep(0.02)
    return code


def _environment() -> dict[str, str]:
    """The user's variables for a deployed fleet must not reach a local one."""
    return {name: value for name, value in os.environ.items() if not name.startswith("AMBUSWARM_")}

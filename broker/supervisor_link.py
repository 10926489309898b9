"""The broker's side of a local swarm: it reports progress, and passes on kill and revive."""

from __future__ import annotations

import asyncio

from ..runtime.lifetime import Lifetime
from ..runtime.supervision import Kill, Killed, Progress, Revive, SupervisorPipe
from .shell import BrokerShell

_REPORT_EVERY_S = 0.25


class Supervisor:
    def __init__(self, supervisor_pipe: SupervisorPipe, brokers: list[str]) -> None:
        self._brokers = brokers
        self.killed: set[str] = set()
        self._supervisor_pipe = supervisor_pipe

    def kill(self, name: str) -> None:
        if name not in self._brokers:
            self.killed.add(name)
        # The answer to the request leaves first, in case this process is the one to die.
        asyncio.get_running_loop().call_soon(self._supervisor_pipe.send, Kill(name))

    def revive(self, name: str) -> None:
        self.killed.discard(name)
        self._supervisor_pipe.send(Revive(name))

    async def listen(self, lifetime: Lifetime) -> None:
        async for message in self._supervisor_pipe.messages():
            if isinstance(message, Killed):
                self.killed = set(message.names)
        lifetime.stop(abruptly=True)

    async def report(self, shell: BrokerShell) -> None:
        while True:
            state, has_started = shell.intake.state, bool(shell.clock.speed)
            counts = state.received, state.served, state.finished
            is_done = has_started and shell.is_done
            self._supervisor_pipe.send(
                Progress(list(shell.intake.members), has_started, *counts, is_done)
            )
            await asyncio.sleep(_REPORT_EVERY_S)

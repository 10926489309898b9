"""The broker's side of a local swarm: it reports progress, and passes on kill and revive."""

from __future__ import annotations

import asyncio

from ..runtime.lifetime import Life
from ..runtime.supervision import Kill, Killed, Lifeline, Progress, Revive
from ..wire.messages import BROKER
from .shell import BrokerShell

_REPORT_EVERY_S = 0.25


class Supervisor:
    def __init__(self, lifeline: Lifeline) -> None:
        self.killed: set[str] = set()
        self._lifeline = lifeline

    def kill(self, name: str) -> None:
        if name != BROKER:
            self.killed.add(name)
        # The answer to the request leaves first, in case this process is the one to die.
        asyncio.get_running_loop().call_soon(self._lifeline.say, Kill(name))

    def revive(self, name: str) -> None:
        self.killed.discard(name)
        self._lifeline.say(Revive(name))

    async def listen(self, life: Life) -> None:
        async for word in self._lifeline.words():
            if isinstance(word, Killed):
                self.killed = set(word.names)
        life.stop(abruptly=True)

    async def report(self, shell: BrokerShell) -> None:
        while True:
            ledger, has_started = shell.desk.ledger, bool(shell.clock.speed)
            counts = ledger.received, ledger.served, ledger.finished
            is_done = has_started and shell.is_done
            self._lifeline.say(Progress(list(shell.desk.members), has_started, *counts, is_done))
            await asyncio.sleep(_REPORT_EVERY_S)

"""What each agent of a simulated swarm spends, counted from outside it."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from time import thread_time

import msgspec

from ...agents.protocol.ambulance import Ambulance
from ...wire.events import Event, Machine, Now, Output

_ROUND_GAP_S = 2.0


@dataclass(slots=True)
class Spent:
    cpu_s: float = 0.0
    messages: int = 0  # packets sent, acknowledgements and reports to the broker included
    bytes: int = 0


class Meter:
    """Stands in for a machine. `rounds` has the number of moves in each burst of positioning."""

    def __init__(self, machine: Machine) -> None:
        self.spent = Spent()
        self.rounds: list[int] = []
        self._machine = machine
        self._post: int | None = None
        self._moved_s = -inf

    def links(self) -> dict[str, str]:
        return self._machine.links()

    def handle(self, event: Event, now: Now) -> Output:
        start_s = thread_time()
        output = self._machine.handle(event, now)
        self.spent.cpu_s += thread_time() - start_s
        for send in output.sends:
            self.spent.messages += 1
            self.spent.bytes += len(msgspec.msgpack.encode(send.packet))
        if isinstance(self._machine, Ambulance):
            self._count_round(self._machine.overlay.site.post, now.network_s)
        return output

    def reset(self) -> None:
        self.spent, self.rounds = Spent(), []

    def _count_round(self, post: int | None, now_s: float) -> None:
        if post != self._post and None not in (post, self._post):
            if now_s > self._moved_s + _ROUND_GAP_S or not self.rounds:
                self.rounds.append(0)
            self.rounds[-1] += 1
            self._moved_s = now_s
        self._post = post

"""What each agent of a simulated swarm spends, counted from outside it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from math import inf
from time import thread_time

import msgspec

from ...agents.protocol.ambulance import Ambulance
from ...wire.events import Event, Machine, Now, Output

_ROUND_GAP_S = 2.0


class Meter:
    """Stands in for a machine, and keeps the events that it was given.

    `cpu_s`, `messages` and `bytes` have a sum for each window. `bounds_s` are the windows' starts
    and the last one's end. `rounds` has the number of moves in each burst of positioning.
    """

    def __init__(self, machine: Machine, bounds_s: Sequence[float]) -> None:
        windows = len(bounds_s) - 1
        self.cpu_s = [0.0] * windows
        self.messages = [0] * windows  # packets sent, acknowledgements and reports included
        self.bytes = [0] * windows
        self.rounds: list[int] = []
        self.events: list[Event | Now] = []  # by turns, since pairs would take more memory
        self._machine = machine
        self._bounds_s = bounds_s
        self._post: int | None = None
        self._moved_s = -inf

    def links(self) -> dict[str, str]:
        return self._machine.links()

    def handle(self, event: Event, now: Now) -> Output:
        self.events += event, now
        window = bisect_right(self._bounds_s, now.network_s) - 1
        if not 0 <= window < len(self.cpu_s):
            return self._machine.handle(event, now)
        start_s = thread_time()
        output = self._machine.handle(event, now)
        self.cpu_s[window] += thread_time() - start_s
        for send in output.sends:
            self.messages[window] += 1
            self.bytes[window] += len(msgspec.msgpack.encode(send.packet))
        if isinstance(self._machine, Ambulance):
            self._count_round(self._machine.overlay.site.post, now.network_s)
        return output

    def replay(self, machine: Machine) -> Meter:
        """Give the same events to a new machine, which must do the same with them."""
        meter, events = Meter(machine, self._bounds_s), iter(self.events)
        for event, now in zip(events, events, strict=True):
            assert isinstance(now, Now)
            assert not isinstance(event, Now)
            meter.handle(event, now)
        if meter.bytes != self.bytes:
            raise RuntimeError("An agent that was replayed sent other messages than at first.")
        meter.events.clear()
        return meter

    def _count_round(self, post: int | None, now_s: float) -> None:
        if post != self._post and None not in (post, self._post):
            if now_s > self._moved_s + _ROUND_GAP_S or not self.rounds:
                self.rounds.append(0)
            self.rounds[-1] += 1
            self._moved_s = now_s
        self._post = post

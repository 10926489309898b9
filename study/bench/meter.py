"""What each agent of a simulated swarm spends, counted from outside it."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Collection
from math import inf
from time import thread_time

import msgspec

from ...agents.protocol.ambulance import Ambulance
from ...wire.events import Event, Machine, Now, Output

_ROUND_GAP_S = 2.0
_EVENTS_PACKED = 48


class Meter:
    """Stands in for a machine, and keeps the events that it was given.

    It counts from `start_s` on. `rounds` has the number of moves in each burst of positioning.
    """

    def __init__(self, machine: Machine, start_s: float) -> None:
        self.cpu_s = 0.0
        self.messages = 0  # packets sent, acknowledgements and reports to the broker included
        self.bytes = 0
        self.searched = 0  # vertices
        self.rounds: list[int] = []
        self._events: list[tuple[Event, Now]] = []
        self._packed: list[bytes] = []  # the earlier ones, or a large fleet's would fill the memory
        self._machine = machine
        self._start_s = start_s
        self._post: int | None = None
        self._moved_s = -inf

    def links(self) -> dict[str, str]:
        return self._machine.links()

    def closely_watched(self) -> Collection[str]:
        return self._machine.closely_watched()

    def handle(self, event: Event, now: Now) -> Output:
        self._events.append((event, now))
        if len(self._events) == _EVENTS_PACKED:
            self._packed.append(zlib.compress(pickle.dumps(self._events), 1))
            self._events = []
        return self._count(event, now)

    def _count(self, event: Event, now: Now) -> Output:
        if now.network_s < self._start_s:
            return self._machine.handle(event, now)
        start_s, searched = thread_time(), self._searched_so_far()
        output = self._machine.handle(event, now)
        self.cpu_s += thread_time() - start_s
        self.searched += self._searched_so_far() - searched
        for send in output.sends:
            self.messages += 1
            self.bytes += len(msgspec.msgpack.encode(send.packet))
        if isinstance(self._machine, Ambulance):
            self._count_round(self._machine.overlay.site.post, now.network_s)
        return output

    def replay(self, machine: Machine) -> Meter:
        """The meter of a new machine, which must do the same with the same events."""
        meter = Meter(machine, self._start_s)
        for events in (*(pickle.loads(zlib.decompress(one)) for one in self._packed), self._events):
            for event, now in events:
                meter._count(event, now)
        if meter.bytes != self.bytes:
            raise RuntimeError("An agent that was replayed sent other messages than at first.")
        return meter

    def _searched_so_far(self) -> int:
        machine = self._machine
        return machine.context.routing.cache.searched if isinstance(machine, Ambulance) else 0

    def _count_round(self, post: int | None, now_s: float) -> None:
        if post != self._post and None not in (post, self._post):
            if now_s > self._moved_s + _ROUND_GAP_S or not self.rounds:
                self.rounds.append(0)
            self.rounds[-1] += 1
            self._moved_s = now_s
        self._post = post

"""The simulator's shell: the real state machines on a virtual clock and a virtual network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random
from typing import Any

from ...wire.events import Event, LinkDown, LinkUp, Machine, Now, Send, Tick
from ...wire.messages import BROKER_NAMES
from .faults import BURST_LOSS, DETECTION_S, SLOW_DETECTION_S, Faults

HOP_S = 0.002
_TICK = Tick()

Link = tuple[str, str]  # from, to


@dataclass(slots=True, eq=False)
class Node:
    name: str
    machine: Machine | None = None  # None while its process is down
    save: Callable[[], None] | None = None
    skew_s: float = 0.0
    is_powered: bool = True  # then its machine refuses connections while the process is down
    side: int = 0  # of a partition
    stalled_until_s: float = -inf
    burst_until_s: float = -inf
    alarm_s: float = inf
    queued_s: float = inf  # the earliest alarm of this node's in the queue


class Network:
    """A node's name is its address. All chance comes from one seed.

    Scenario time runs at `speed` times the network's, and stands still at 0.
    """

    def __init__(self, faults: Faults, seed: int, speed: float = 1.0) -> None:
        self.speed = speed
        self.nodes: dict[str, Node] = {}
        self.now_s = 0.0
        self.packets = 0
        self.cuts: Counter[Link] = Counter()  # they may overlap
        self.on_send: Callable[[Node, Send], None] | None = None
        self.on_change: Callable[[Node], None] | None = None  # it has acted, or has stopped
        self._faults = faults
        self._is_flawless = not (faults.loss or faults.delay_ms or faults.duplicates)
        self._bursts_until_s = -inf
        self._random = Random(f"network {seed}")
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, time_s: float, action: Callable[..., None], *arguments: object) -> None:
        heappush(self._queue, (max(time_s, self.now_s), next(self._order), action, arguments))

    def run_until(self, end_s: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= end_s:
            self.now_s, _, action, arguments = heappop(queue)
            action(*arguments)
        self.now_s = end_s

    def now(self, node: Node) -> Now:
        return Now(self.now_s, self.now_s * self.speed + node.skew_s)

    def give(self, node: Node, event: Event = _TICK) -> None:
        if node.machine is None:
            return
        now_s, speed = self.now_s, self.speed
        if now_s < node.stalled_until_s:
            self.at(node.stalled_until_s, self.give, node, event)
            return
        output = node.machine.handle(event, Now(now_s, now_s * speed + node.skew_s))
        if output.save and node.save:
            node.save()
        if self.on_change:
            self.on_change(node)
        for send in output.sends:
            self._transmit(node, send)
        # The nudge keeps rounding from ringing an alarm early, for ever.
        scenario_s = (output.alarm_scenario_s - node.skew_s + 1e-6) / speed if speed else inf
        node.alarm_s = min(output.alarm_network_s, scenario_s)
        if node.alarm_s < node.queued_s:
            self._queue_alarm(node)

    def stop(self, node: Node, *, is_silent: bool = False) -> None:
        node.machine, node.alarm_s, node.is_powered = None, inf, not is_silent
        if self.on_change:
            self.on_change(node)
        for other in self.nodes.values():
            self._suspect(other, node)

    def start(self, node: Node, machine: Machine) -> None:
        node.machine, node.stalled_until_s, node.is_powered = machine, -inf, True
        self.give(node)

    def announce_links(self) -> None:
        """Tell each node which of the links that it wants are up, as a transport would."""
        for node in self.nodes.values():
            for name in node.machine.links() if node.machine else ():
                if self.carries(node.name, name) and self.carries(name, node.name):
                    self.at(self.now_s + self._random.random(), self.give, node, LinkUp(name))
                elif self._is_known_dead(node, self.nodes[name]):
                    self._suspect(node, self.nodes[name])

    def carries(self, sender: str, receiver: str) -> bool:
        other = self.nodes[receiver]
        return self._is_whole(self.nodes[sender], other) and other.machine is not None

    def split(self, *far_sides: Collection[str]) -> None:
        """With no node on a far side, it heals the network."""
        for node in self.nodes.values():
            node.side = next((n for n, side in enumerate(far_sides, 1) if node.name in side), 0)
        for node in self.nodes.values():
            for name in node.machine.links() if node.machine else ():
                if node.side != self.nodes[name].side:
                    self._suspect(node, self.nodes[name])
        if not any(far_sides):
            self.announce_links()

    def cut(self, links: Collection[Link], *, is_silent: bool = False) -> None:
        """Heartbeats need both directions, so both ends hear of a cut, unless it is silent.

        A broker finds even that out in the end, since its units keep asking it the time.
        """
        self.cuts.update(links)
        for one, other in sorted({*links, *((other, one) for one, other in links)}):
            if not is_silent or (one in BROKER_NAMES and (other, one) in links):
                self._suspect(self.nodes[one], self.nodes[other], is_slow=is_silent)

    def mend(self, links: Iterable[Link]) -> None:
        self.cuts -= Counter(links)
        self.announce_links()

    def lose_burst(self, node: Node, duration_s: float) -> None:
        node.burst_until_s = self.now_s + duration_s
        self._bursts_until_s = max(self._bursts_until_s, node.burst_until_s)

    def _is_whole(self, one: Node, other: Node) -> bool:
        return one.side == other.side and (one.name, other.name) not in self.cuts

    def _is_known_dead(self, node: Node, other: Node) -> bool:
        is_refusing = other.machine is None and other.is_powered
        return is_refusing and self._is_whole(node, other) and self._is_whole(other, node)

    def _suspect(self, node: Node, other: Node, *, is_slow: bool = False) -> None:
        if node.machine is None or other.name not in node.machine.links():
            return
        if self._is_known_dead(node, other):
            delay_s = 2 * (HOP_S + self._random.uniform(0, 2 * self._faults.delay_ms / 1000))
            self.at(self.now_s + delay_s, self.give, node, LinkDown(other.name, is_dead=True))
        elif other.name in node.machine.closely_watched() and not is_slow:
            time_s = self.now_s + self._random.uniform(*DETECTION_S)
            self.at(time_s, self.give, node, LinkDown(other.name))
        else:
            self.at(self.now_s + self._random.uniform(*SLOW_DETECTION_S), self._check, node, other)

    def _check(self, node: Node, other: Node) -> None:
        """An idle link that has healed by now is never missed."""
        if not (self.carries(node.name, other.name) and self.carries(other.name, node.name)):
            self.give(node, LinkDown(other.name))

    def _queue_alarm(self, node: Node) -> None:
        node.queued_s = max(node.alarm_s, self.now_s)
        heappush(self._queue, (node.queued_s, next(self._order), self._ring, (node,)))

    def _ring(self, node: Node) -> None:
        if node.queued_s != self.now_s:
            return
        node.queued_s = inf
        if node.alarm_s <= self.now_s:
            self.give(node)
        elif node.alarm_s < inf:
            self._queue_alarm(node)

    def _transmit(self, node: Node, send: Send) -> None:
        self.packets += 1
        if self.on_send:
            self.on_send(node, send)
        target = self.nodes[send.address]
        if node.side != target.side or (self.cuts and (node.name, target.name) in self.cuts):
            return
        if self.now_s < self._bursts_until_s:
            is_in_burst = self.now_s < max(node.burst_until_s, target.burst_until_s)
            if is_in_burst and self._random.random() < BURST_LOSS:
                return
        if self._is_flawless:
            event = self.now_s + HOP_S, next(self._order), self.give, (target, send.packet)
            heappush(self._queue, event)
            return
        faults, random = self._faults, self._random
        for _ in range(1 + (random.random() < faults.duplicates)):
            if random.random() >= faults.loss:
                delay_s = HOP_S + random.uniform(0, 2 * faults.delay_ms / 1000)
                self.at(self.now_s + delay_s, self.give, target, send.packet)

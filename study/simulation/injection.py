"""Strikes a simulated swarm with faults, at times and places drawn from a seed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from math import cos, sin, tau
from random import Random
from typing import Protocol

from ...core.region import UnitSpec
from ...wire.events import LinkDown
from .faults import (
    BURST_S,
    CLOCK_STEP_S,
    CUT_S,
    DROPOUT_S,
    OUTAGE_S,
    SILENT_CRASHES,
    SILENT_CUTS,
    STALL_S,
    Faults,
)
from .network import Link, Network, Node

_FALSE_ALARMS_PER_UNIT_DAY = 10  # at a loss of one packet in ten


class FaultTarget(Protocol):
    faults: Faults
    faults_end_s: float
    network: Network
    fleet: dict[str, UnitSpec]
    brokers: list[str]
    counters: Counter[str]

    def crash(
        self, name: str, outage_s: float, *, lose_disk: bool = False, is_silent: bool = False
    ) -> None: ...

    def partition(self, far_side: set[str], outage_s: float, *more_sides: set[str]) -> None: ...

    def cut(self, links: Sequence[Link], outage_s: float, *, is_silent: bool) -> None: ...

    def fill_disk(self, unit: str, outage_s: float) -> None: ...

    def is_copied(self, broker: str) -> bool: ...


class FaultInjector:
    def __init__(self, swarm: FaultTarget, random: Random) -> None:
        self._swarm = swarm
        self._network = swarm.network
        self._random = random
        self._units = list(swarm.fleet)

    def begin(self) -> None:
        faults = self._swarm.faults
        false_alarms = _FALSE_ALARMS_PER_UNIT_DAY * len(self._units) * (faults.loss / 0.1) ** 2
        for per_day, strike in (
            (faults.crashes_per_day, lambda: self._crash(self._units)),
            (faults.broker_crashes_per_day, lambda: self._crash(self._swarm.brokers)),
            (faults.partitions_per_day, self._partition),
            (faults.link_cuts_per_day, self._cut_links),
            (faults.loss_bursts_per_day, self._lose_burst),
            (faults.stalls_per_day, self._stall),
            (faults.clock_steps_per_day, self._step_clock),
            (faults.disk_faults_per_day, self._fail_disk),
            (24 * faults.dropouts_per_hour * len(self._units), self._drop_out),
            (false_alarms, self._raise_false_alarm),
        ):
            if per_day:
                self._plan(per_day, strike)

    def _plan(self, per_day: float, strike: Callable[[], None]) -> None:
        def strike_and_plan() -> None:
            if self._network.now_s < self._swarm.faults_end_s:
                strike()
                self._plan(per_day, strike)

        wait_s = self._random.expovariate(per_day / 86_400)
        self._network.at(self._network.now_s + wait_s, strike_and_plan)

    def _draw_node(self) -> Node:
        return self._random.choice(list(self._network.nodes.values()))

    def _crash(self, names: list[str]) -> None:
        name, outage_s = self._random.choice(names), self._random.uniform(*OUTAGE_S)
        self._swarm.crash(name, outage_s, is_silent=self._random.random() < SILENT_CRASHES)

    def _partition(self) -> None:
        """Into two, three or four: strips across the city or, as often, scattered parts."""
        units, random, swarm = list(self._units), self._random, self._swarm
        random.shuffle(units)
        if random.random() < 0.5:
            angle = random.uniform(0, tau)

            def along(unit: str) -> float:
                station = swarm.fleet[unit].station
                return station.lat * cos(angle) + station.lon * sin(angle)

            units.sort(key=along)
        count = random.choice((2, 2, 3, 4))
        edges = [max(side * len(units) // count, side) for side in range(count + 1)]
        sides = [set(units[start:end]) for start, end in pairwise(edges)]
        for broker in swarm.brokers[1:]:
            random.choice(sides).add(broker)
        swarm.partition(sides[0], random.uniform(*OUTAGE_S), *sides[1:-1])

    def _cut_links(self) -> None:
        """One, some or all of a process's links; outward, inward or both."""
        random, node = self._random, self._draw_node()
        others = [name for name in self._network.nodes if name != node.name]
        in_use = sorted(node.machine.links()) if node.machine else []
        peers = random.choice(
            (
                [random.choice(in_use or others)],
                random.sample(others, random.randint(1, len(others))),
                [name for name in others if name in self._swarm.fleet],
                others,
            )
        )
        outward = [(node.name, peer) for peer in peers]
        inward = [(peer, node.name) for peer in peers]
        links = random.choice((outward, inward, outward + inward))
        self._swarm.cut(links, random.uniform(*CUT_S), is_silent=random.random() < SILENT_CUTS)

    def _drop_out(self) -> None:
        unit = self._random.choice(self._units)
        links = [(unit, other) for other in self._network.nodes if other != unit]
        links += [(other, unit) for _, other in links]
        self._swarm.counters["dropouts"] += 1
        self._swarm.cut(links, self._random.uniform(*DROPOUT_S), is_silent=False)

    def _lose_burst(self) -> None:
        self._swarm.counters["loss_bursts"] += 1
        self._network.lose_burst(self._draw_node(), self._random.uniform(*BURST_S))

    def _stall(self) -> None:
        self._swarm.counters["stalls"] += 1
        self._draw_node().stalled_until_s = self._network.now_s + self._random.uniform(*STALL_S)

    def _step_clock(self) -> None:
        self._swarm.counters["clock_steps"] += 1
        node = self._network.nodes[self._random.choice(self._units)]
        node.skew_s = self._random.uniform(-CLOCK_STEP_S, CLOCK_STEP_S)
        self._network.give(node)

    def _fail_disk(self) -> None:
        """A disk fills for a while; or a process comes back with an old record, or with none.

        A broker's journal is lost only if another broker has all of it.
        """
        swarm, random = self._swarm, self._random
        name, outage_s = self._draw_node().name, random.uniform(*OUTAGE_S)
        swarm.counters["disk_faults"] += 1
        if name in swarm.brokers:
            swarm.crash(name, outage_s, lose_disk=swarm.is_copied(name))
        elif random.random() < 1 / 3:
            swarm.crash(name, outage_s, lose_disk=True)
        else:
            swarm.fill_disk(name, outage_s)
            if random.random() < 0.5:
                crash_s = self._network.now_s + random.uniform(0, outage_s)
                self._network.at(crash_s, self._crash, [name])

    def _raise_false_alarm(self) -> None:
        node = self._draw_node()
        if node.machine and (peers := sorted(node.machine.links())):
            self._swarm.counters["false_alarms"] += 1
            self._network.give(node, LinkDown(self._random.choice(peers)))

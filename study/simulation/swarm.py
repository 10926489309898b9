"""A whole swarm in one process: the real agents and broker, with faults drawn from a seed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from math import cos, sin, tau
from random import Random

from ...agents.protocol.ambulance import Ambulance
from ...agents.protocol.durable_state import DurableState
from ...broker.intake import CallIntake
from ...broker.state import Entry, run_record
from ...core.calls import Call
from ...core.region import Region, RoutingCache, UnitSpec
from ...records.run import RunRecord
from ...scenario.city import City
from ...wire.events import LinkDown, Machine
from ...wire.messages import BROKER
from .faults import OUTAGE_S, Faults
from .network import Network, Node

_SHARED_CACHE_MB = 400
_GIVE_UP_S = 2 * 86_400
_STEP_S = 300.0
_FALSE_ALARMS_PER_UNIT_DAY = 10  # at a loss of one packet in ten


class VirtualSwarm:
    """Agents share one memory of searches, unless `routing_for` gives each its own."""

    def __init__(
        self,
        region: Region,
        fleet: Sequence[UnitSpec],
        *,
        seed: int = 0,
        faults: Faults | None = None,
        hint: bool = True,
        speed: float = 1.0,
        routing_for: Callable[[UnitSpec], RoutingCache] | None = None,
        wrap: Callable[[str, Machine], Machine] = lambda _, machine: machine,
    ) -> None:
        self.faults = faults or Faults()
        self.network = Network(self.faults, seed, speed)
        self.fleet = {spec.id: spec for spec in fleet}
        self.agents: dict[str, Ambulance] = {}  # those that are running
        self.journal: list[Entry] = []
        self.counters: Counter[str] = Counter()
        self.faults_end_s = float("inf")
        self._region = region
        self._seed = seed
        self._hint = hint
        shared = RoutingCache(region, cache_mb=_SHARED_CACHE_MB)
        self._routing_for = routing_for or (lambda _: shared)
        self._wrap = wrap
        self._random = Random(f"faults {seed}")
        self._durable_states: dict[str, DurableState] = {}
        self._starts: Counter[str] = Counter()
        self._held_calls: list[Call] = []  # callers try again until the broker is back
        self._is_split = False
        skew_s = self.faults.clock_skew_s
        self.network.nodes[BROKER] = Node(BROKER, save=self._write_journal)
        for name in self.fleet:
            self.network.nodes[name] = Node(name, skew_s=self._random.uniform(-skew_s, skew_s))
        self.start_broker()
        for name in self.fleet:
            self.start_agent(name)
        self._plan_faults()

    def start_broker(self) -> None:
        self._starts[BROKER] += 1
        self.intake = CallIntake(
            self._region,
            incarnation=self._starts[BROKER],
            address=BROKER,
            entries=self.journal,
            hint=self._hint,
            seed=self._seed,
        )
        self.network.start(self.network.nodes[BROKER], self._wrap(BROKER, self.intake))
        self.network.announce_links()
        while self._held_calls:
            self.submit(self._held_calls.pop(0))

    def start_agent(self, name: str) -> None:
        node, spec = self.network.nodes[name], self.fleet[name]
        self._starts[name] += 1
        agent = self.agents[name] = Ambulance(
            self._routing_for(spec),
            spec,
            address=name,
            broker_address=BROKER,
            incarnation=self._starts[name],
            now=self.network.now(node),
            durable=self._durable_states.get(name),
            seed=self._seed,
        )
        node.save = lambda: self._durable_states.update({name: agent.durable_state()})
        self.network.start(node, self._wrap(name, agent))

    def crash(self, name: str, outage_s: float | None = None) -> None:
        """Kill a unit's process or the broker's, and start it again after the outage."""
        node = self.network.nodes[name]
        if node.machine is None:
            return
        self.counters["broker_crashes" if name == BROKER else "crashes"] += 1
        self.network.stop(node)
        self.agents.pop(name, None)
        if outage_s is not None:
            restart = self.start_broker if name == BROKER else lambda: self.start_agent(name)
            self.network.at(self.network.now_s + outage_s, restart)

    def partition(self, far_side: set[str], outage_s: float) -> None:
        if not self._is_split:
            self._is_split = True
            self.counters["partitions"] += 1
            self.network.split(far_side)
            self.network.at(self.network.now_s + outage_s, self._heal)

    def submit(self, call: Call) -> None:
        if self.network.nodes[BROKER].machine is None:
            self._held_calls.append(call)
        else:
            self.intake.submit(call)
            self.poke_broker()

    def poke_broker(self) -> None:
        self.network.give(self.network.nodes[BROKER])

    def schedule(self, calls: Iterable[Call]) -> None:
        """`calls` are in time order. Only the next is queued at any time."""
        upcoming = iter(calls)

        def arrive(call: Call | None) -> None:
            if call:
                self.submit(call)
            if following := next(upcoming, None):
                self.network.at(following.received_s / self.network.speed, arrive, following)

        arrive(None)

    def run_for(self, duration_s: float) -> None:
        self.network.run_until(self.network.now_s + duration_s)

    def serve(
        self,
        calls: Sequence[Call],
        on_progress: Callable[[float, float | None], None] | None = None,
    ) -> None:
        """Run until every call is cleared, or none has been for two days after the last came."""
        self.schedule(calls)
        target = self.intake.state.received + sum(
            c.id not in self.intake.state.calls for c in calls
        )
        active_s, finished = calls[-1].received_s if calls else 0.0, 0
        while finished < target and self.network.now_s < active_s + _GIVE_UP_S:
            self.run_for(_STEP_S)
            if self.intake.state.finished != finished:
                finished, active_s = self.intake.state.finished, max(active_s, self.network.now_s)
                if on_progress:
                    on_progress(finished, target)

    def record(self) -> RunRecord:
        record = run_record(self.journal, units=list(self.fleet), end_s=0.0)
        record.messages, record.counters = self.network.packets, dict(self.counters)
        return record

    def _write_journal(self) -> None:
        self.journal += self.intake.take_entries()

    def _heal(self) -> None:
        self._is_split = False
        self.network.split(set())

    def _plan_faults(self) -> None:
        faults, random, units = self.faults, self._random, list(self.fleet)
        self._repeat(
            faults.crashes_per_day,
            lambda: self.crash(random.choice(units), random.uniform(*OUTAGE_S)),
        )
        self._repeat(
            faults.broker_crashes_per_day, lambda: self.crash(BROKER, random.uniform(*OUTAGE_S))
        )
        self._repeat(
            faults.partitions_per_day,
            lambda: self.partition(self._draw_half(), random.uniform(*OUTAGE_S)),
        )
        false_alarms = _FALSE_ALARMS_PER_UNIT_DAY * len(units) * (faults.loss / 0.1) ** 2
        self._repeat(false_alarms, self._raise_false_alarm)

    def _repeat(self, per_day: float, strike: Callable[[], None]) -> None:
        def plan(is_due: bool = True) -> None:
            if self.network.now_s < self.faults_end_s:
                if is_due:
                    strike()
                self.network.at(
                    self.network.now_s + self._random.expovariate(per_day / 86_400), plan
                )

        if per_day:
            plan(is_due=False)

    def _draw_half(self) -> set[str]:
        """The units on one side of a line across the city or, as often, a scattered half."""
        units, random = list(self.fleet), self._random
        random.shuffle(units)
        if random.random() < 0.5:
            angle = random.uniform(0, tau)

            def along(unit: str) -> float:
                station = self.fleet[unit].station
                return station.lat * cos(angle) + station.lon * sin(angle)

            units.sort(key=along)
        return set(units[: max(len(units) // 2, 1)])

    def _raise_false_alarm(self) -> None:
        node = self._random.choice(list(self.network.nodes.values()))
        if node.machine and (peers := sorted(node.machine.links())):
            self.counters["false_alarms"] += 1
            self.network.give(node, LinkDown(self._random.choice(peers)))


def simulate_swarm(
    city: City,
    *,
    seed: int = 0,
    faults: Faults | None = None,
    on_progress: Callable[[float, float | None], None] | None = None,
) -> RunRecord:
    swarm = VirtualSwarm(city.region, city.fleet, seed=seed, faults=faults)
    swarm.serve(city.calls, on_progress)
    return swarm.record()

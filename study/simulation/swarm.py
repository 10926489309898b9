"""A whole swarm in one process: the real agents and brokers, with faults drawn from a seed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from random import Random

from ...agents.protocol.ambulance import Ambulance
from ...agents.protocol.durable_state import DurableState
from ...broker.archive import MemoryJournal, key_of
from ...broker.intake import CallIntake
from ...broker.state import run_record
from ...core.calls import Call
from ...core.region import Region, RoutingCache, UnitSpec
from ...core.unit_rule import GuardedRule, UnitRule
from ...core.vehicle import Vehicle
from ...records.run import RunRecord
from ...wire.entries import Entry
from ...wire.events import Machine
from ...wire.messages import BROKER, broker_names
from .faults import Faults
from .injection import FaultInjector
from .network import Link, Network, Node
from .tracer import Tracer

_SHARED_CACHE_MB = 400
_GIVE_UP_S = 2 * 86_400
_STEP_S = 300.0
_CALLER_LOOKS_S = 0.05
_CALLER_RETRIES_S = 1.0
_CALLER_WAITS_S = 2.0  # for a unit, as `ambuswarm call` does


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
        brokers: int = 1,
        routing_for: Callable[[UnitSpec], RoutingCache] | None = None,
        wrap: Callable[[str, Machine], Machine] = lambda _, machine: machine,
        rule: UnitRule | None = None,
        trace: bool = False,
        vehicles: Mapping[str, Vehicle] | None = None,  # by unit, in place of simulated ones
        start_s: float = 0.0,  # the scenario's time when the network's is zero
    ) -> None:
        self.faults = faults or Faults()
        self.network = Network(self.faults, seed, speed)
        self.fleet = {spec.id: spec for spec in fleet}
        self.agents: dict[str, Ambulance] = {}  # those that are running
        self.brokers = broker_names(brokers)
        self.intakes: dict[str, CallIntake] = {}  # each broker's latest, running or not
        self.journals = {name: MemoryJournal() for name in self.brokers}
        self.acknowledged: set[str] = set()  # calls whose callers have been answered
        self.unsaved: set[str] = set()  # units whose record is behind, for a full disk
        self.counters: Counter[str] = Counter()
        self.faults_end_s = float("inf")
        self._region = region
        self._seed = seed
        self._hint = hint
        shared = RoutingCache(region, cache_mb=_SHARED_CACHE_MB)
        self._routing_for = routing_for or (lambda _: shared)
        self._wrap = wrap
        self._rule = rule
        self._tracer = Tracer(region, self.network) if trace else None
        self._vehicles = vehicles or {}
        self._full_until_s: dict[str, float] = {}
        self._durable_states: dict[str, DurableState] = {}
        self._starts: Counter[str] = Counter()
        self._callers: dict[str, list[Call]] = {name: [] for name in self.brokers}  # unanswered
        self._submissions = 0
        self._is_split = False
        random, skew_s = Random(f"faults {seed}"), self.faults.clock_skew_s
        for name in self.brokers:
            self.network.nodes[name] = Node(name, save=partial(self._write_journal, name))
        for name in self.fleet:
            self.network.nodes[name] = Node(
                name, save=partial(self._write_record, name), skew_s=random.uniform(-skew_s, skew_s)
            )
        for node in self.network.nodes.values():
            node.skew_s += start_s
        for name in self.brokers:
            self.start_broker(name)
        for name in self.fleet:
            self.start_agent(name)
        FaultInjector(self, random).begin()

    @property
    def intake(self) -> CallIntake:
        """That of the first broker that is running, or of the first of all if none is."""
        return self.intakes[(self._running_brokers() or self.brokers)[0]]

    @property
    def journal(self) -> list[Entry]:
        """The first broker's entries, and then those that only the others have."""
        first, *others = self.journals.values()
        rest = {key_of(e): e for other in others for e in other.entries if not first.has(e)}
        return [*first.entries, *rest.values()]

    def start_broker(self, name: str = BROKER) -> None:
        self._starts[name] += 1
        intake = self.intakes[name] = CallIntake(
            self._region,
            self.journals[name],
            incarnation=self._starts[name],
            address=name,
            name=name,
            peers={peer: peer for peer in self.brokers if peer != name},
            hint=self._hint,
            seed=self._seed,
        )
        self.network.start(self.network.nodes[name], self._wrap(name, intake))
        self.network.announce_links()

    def start_agent(self, name: str) -> None:
        node, spec = self.network.nodes[name], self.fleet[name]
        self._starts[name] += 1
        agent = self.agents[name] = Ambulance(
            self._routing_for(spec),
            spec,
            address=name,
            brokers={broker: broker for broker in self.brokers},
            incarnation=self._starts[name],
            now=self.network.now(node),
            durable=self._durable_states.get(name),
            vehicle=self._vehicles.get(name),
            seed=self._seed,
            rule=GuardedRule(self._rule),
        )
        if self._tracer:
            self._tracer.watch(agent)
        self.network.start(node, self._wrap(name, agent))

    def crash(
        self,
        name: str,
        outage_s: float | None = None,
        *,
        lose_disk: bool = False,
        is_silent: bool = False,
    ) -> None:
        """Kill a unit's process or a broker's, and start it again after the outage.

        Its machine tells the others that it is gone, unless it `is_silent`, as in a power cut.
        """
        node, is_broker = self.network.nodes[name], name in self.brokers
        if node.machine is None:
            return
        self.counters["broker_crashes" if is_broker else "crashes"] += 1
        self.network.stop(node, is_silent=is_silent)
        self.agents.pop(name, None)
        if lose_disk and is_broker:
            self.journals[name] = MemoryJournal()
        elif lose_disk:
            self._durable_states.pop(name, None)
        while self._callers.get(name):
            self.submit(self._callers[name].pop(0))
        if outage_s is not None:
            restart = self.start_broker if is_broker else self.start_agent
            self.network.at(self.network.now_s + outage_s, restart, name)

    def partition(self, far_side: set[str], outage_s: float, *more_sides: set[str]) -> None:
        if not self._is_split:
            self._is_split = True
            self.counters["partitions"] += 1
            self.network.split(far_side, *more_sides)
            self.network.at(self.network.now_s + outage_s, self._heal)

    def cut(self, links: Sequence[Link], outage_s: float, *, is_silent: bool = False) -> None:
        self.counters["link_cuts"] += 1
        self.network.cut(links, is_silent=is_silent)
        self.network.at(self.network.now_s + outage_s, self.network.mend, links)

    def fill_disk(self, unit: str, outage_s: float) -> None:
        """The unit carries on, and its record stays as it is."""
        self._full_until_s[unit] = self.network.now_s + outage_s

    def is_responsive(self, name: str) -> bool:
        node = self.network.nodes[name]
        return node.machine is not None and self.network.now_s >= node.stalled_until_s

    def is_copied(self, broker: str) -> bool:
        """Whether some other broker has all of this one's journal."""
        entries = self.journals[broker].entries
        others = (journal for name, journal in self.journals.items() if name != broker)
        return any(all(map(journal.has, entries)) for journal in others)

    def submit(self, call: Call, broker: str | None = None) -> None:
        """Callers take the running brokers in turn, and try another if theirs dies unanswering."""
        running = list(filter(self.is_responsive, self.brokers))
        if not running:
            self.network.at(self.network.now_s + _CALLER_RETRIES_S, self.submit, call)
            return
        if broker is None or broker not in running:
            broker = running[self._submissions % len(running)]
        self._submissions += 1
        self.intakes[broker].submit(call)
        if call.care.cancelled_after_s is not None and self.network.speed:
            time_s = call.received_s + call.care.cancelled_after_s
            self.network.at(time_s / self.network.speed, self._ring_off, call.id, time_s)
        self._callers[broker].append(call)
        self.poke_broker(broker)
        self._answer_caller(broker, call)

    def poke_broker(self, name: str | None = None) -> None:
        """Let a broker act on what its intake was just asked to do."""
        self.network.give(self.network.nodes[name or self.intake.name])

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
        state = self.intake.state
        target = state.received + sum(state.record(call.id) is None for call in calls)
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
        record.trace = self._tracer.tables() if self._tracer else {}
        return record

    def _ring_off(self, call_id: str, time_s: float) -> None:
        told = [name for name in self.brokers if self.intakes[name].state.record(call_id)]
        told = list(filter(self.is_responsive, told))
        for name in told:
            self.intakes[name].withdraw(call_id, time_s)
            self.poke_broker(name)
        if not told:
            self.network.at(self.network.now_s + _CALLER_RETRIES_S, self._ring_off, call_id, time_s)

    def _write_journal(self, name: str) -> None:
        self.journals[name].append(self.intakes[name].take_batch())

    def _running_brokers(self) -> list[str]:
        return [name for name in self.brokers if self.network.nodes[name].machine]

    def _answer_caller(self, broker: str, call: Call) -> None:
        if call not in self._callers[broker]:
            return
        if self.intakes[broker].is_confirmed(call.id):
            self._callers[broker].remove(call)
            self.acknowledged.add(call.id)
            if len(self.brokers) > 1:
                self.network.at(self.network.now_s + _CALLER_WAITS_S, self._spread, broker, call)
        else:
            self.network.at(self.network.now_s + _CALLER_LOOKS_S, self._answer_caller, broker, call)

    def _spread(self, broker: str, call: Call) -> None:
        """A broker that is cut off still takes calls, so the caller also tries the others."""
        record = self.intakes[broker].state.unreached.get(call.id)
        for other in self.brokers if record and record.unit is None else ():
            if self.is_responsive(other) and self.intakes[other].state.record(call.id) is None:
                self.intakes[other].submit(call)
                self.poke_broker(other)

    def _write_record(self, name: str) -> None:
        if self.network.now_s >= self._full_until_s.get(name, 0.0):
            self._durable_states[name] = self.agents[name].durable_state()
            self.unsaved.discard(name)
        else:
            self.unsaved.add(name)

    def _heal(self) -> None:
        self._is_split = False
        self.network.split()

"""Every order in which packets can reach three real units and a broker, with one crash anywhere.

A step takes in one of the calls, delivers one packet or report of a dead link, kills a process, or
starts it again from its disk. The clocks stand still meanwhile, so no packet is retried and no
deadline passes. Invariants are checked at each step. From each state at the last depth, one fair
run, with the clocks going, must end well. Any process may die, and a unit may stay dead.

A process's answer to an event depends only on its own state, so it is worked out once.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.broker.intake import CallIntake
from ambuswarm.core.calls import Call
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.network import Network, Node
from ambuswarm.wire.events import LinkDown, Now, Tick
from ambuswarm.wire.messages import BROKER, IncomingCall, Relay
from ambuswarm.wire.packet import Packet

from .copying import Copier, fingerprint

SETTLED_S = 15.0  # into the fair run, no call has two units, and none waits while one is idle
_DRIVING_SPEED = 400.0  # from then on, which spares the pings to a dead unit
_DRIVING_STEPS, _DRIVING_STEP_S = 100, 0.1
_CRASH, _RESTART = "crash", "restart"


@dataclass
class Process:
    name: str
    machine: Ambulance | CallIntake | None
    disk: object  # a unit's record, or the broker's journal

    def save(self):
        if self.name == BROKER:
            self.disk.append(self.machine.take_batch())
        else:
            self.disk = self.machine.durable_state()


class Summary(NamedTuple):
    """A process's state, and what the checks need of it."""

    frozen: bytes
    is_running: bool
    links: frozenset = frozenset()
    holds: frozenset = frozenset()
    order: str | None = None


class World(NamedTuple):
    """Processes' states and pending events, by number."""

    processes: tuple
    pending: tuple  # sorted
    has_crashed: bool = False


class Flaw(AssertionError):
    pass


@dataclass
class Findings:
    depth: int = 0
    states: int = 1
    fair_runs: int = 0
    process_states: int = 0
    messages: set = field(default_factory=set)  # the kinds that were sent
    flaw: str | None = None
    trace: list = field(default_factory=list)  # a shortest one that leads to the flaw


class Explorer:
    """`swarm` is a settled `VirtualSwarm`, which it takes the processes from."""

    def __init__(self, swarm, calls):
        self._calls = {call.id: call for call in calls}
        self._fleet = swarm.fleet
        self._routing = next(iter(swarm.agents.values())).context.routing
        self._now = Now(swarm.network.now_s, swarm.network.now_s)
        self._names = [BROKER, *swarm.fleet]
        self._copier = Copier()
        self._summaries, self._summary_numbers = [], {}
        self._events, self._event_numbers = [], {}  # each is (a process's index, the event)
        self._carried = []  # by event, the calls on their way to a host in it
        self._fair_runs = 0
        self._react = cache(self._react)
        processes = [Process(BROKER, swarm.intake, swarm.journals[BROKER])]
        processes += [Process(n, a, a.durable_state()) for n, a in swarm.agents.items()]
        self._start = World(
            tuple(map(self._number_of_state, processes)),
            tuple(self._number_of_event(0, call) for call in calls),
        )
        indexes = range(len(processes))
        self._crashes = [self._number_of_event(index, _CRASH) for index in indexes]
        self._restarts = [self._number_of_event(index, _RESTART) for index in indexes]

    def usual_run(self):
        """The states of the run with no crash in which packets arrive in the order sent."""
        worlds, queue = [self._start], list(self._start.pending)
        while queue:
            world, event = worlds[-1], queue.pop(0)
            queue += self._react(world.processes[self._events[event][0]], event)[1]
            worlds.append(self._step(world, event))
        return worlds

    def explore(self, depth, *, after=0, with_crash=True, with_fair_runs=True):
        """From `after` steps into the usual run. Breadth first, for a shortest trace."""
        world, last, self._fair_runs = self.usual_run()[after], [], 0
        findings, came_by, layer = Findings(), {world: None}, [world]
        try:
            while layer and findings.depth < depth:
                findings.depth += 1
                before, layer = layer, []
                for world in before:
                    last = []
                    if (
                        with_fair_runs and not world.pending
                    ):  # nothing more happens until a clock moves
                        self._finish(world)
                    for event in self._choices(world, with_crash):
                        last = [event]
                        following = self._step(world, event)
                        self._check(world, following)
                        if following not in came_by:
                            came_by[following] = world, event
                            layer.append(following)
            last = []
            for world in layer if with_fair_runs else ():
                self._finish(world)
        except AssertionError as error:
            while came_by[world]:
                world, event = came_by[world]
                last.append(event)
            findings.flaw, findings.trace = str(error), [*map(self._describe, reversed(last))]
        findings.states = len(came_by)
        findings.fair_runs, findings.process_states = self._fair_runs, len(self._summaries)
        findings.messages = {kind for _, event in self._events for kind in _kinds_in(event)}
        return findings

    def _choices(self, world, with_crash):
        """A caller waits for a broker that is down."""
        running = [self._summaries[number].is_running for number in world.processes]
        choices = [event for event in world.pending if running[self._events[event][0]]]
        if not world.has_crashed:
            return choices + self._crashes * with_crash
        return choices + [self._restarts[i] for i, is_up in enumerate(running) if not is_up]

    def _step(self, world, event):
        index, happening = self._events[event]
        processes, pending = list(world.processes), list(world.pending)
        processes[index], sent = self._react(processes[index], event)
        summaries = [self._summaries[number] for number in processes]
        if happening is _CRASH:
            name, events = self._names[index], self._events
            pending = [e for e in pending if events[e][0] != index or type(events[e][1]) is Call]
            told = [other for other, summary in enumerate(summaries) if name in summary.links]
            sent = [self._number_of_event(other, LinkDown(name, is_dead=True)) for other in told]
        elif happening is not _RESTART:
            pending.remove(event)
        pending += [e for e in sent if summaries[self._events[e][0]].is_running]
        has_crashed = world.has_crashed or happening is _CRASH
        return World(tuple(processes), tuple(sorted(pending)), has_crashed)

    def _react(self, state, event):
        """The process's next state, and what it sends."""
        process, happening = self._thaw(state), self._events[event][1]
        if happening is _CRASH:
            process.machine = None
            return self._number_of_state(process), ()
        if happening is _RESTART:
            process.machine, happening = self._restarted(process), Tick()
        elif isinstance(happening, Call):
            process.machine.submit(happening)
            happening = Tick()
        output = process.machine.handle(happening, self._now)
        if output.save:
            process.save()
        if process.name == BROKER:
            _check_offers(process.machine)
        else:
            process.machine.check_invariants()
        sent = [self._number_of_event(self._names.index(s.to), s.packet) for s in output.sends]
        return self._number_of_state(process), sent

    def _restarted(self, process):
        name = process.name
        if name == BROKER:
            return CallIntake(self._routing.region, process.disk, incarnation=2, address=name)
        return Ambulance(
            self._routing,
            self._fleet[name],
            address=name,
            brokers={BROKER: BROKER},
            incarnation=2,
            now=self._now,
            durable=process.disk,
        )

    def _check(self, before, world):
        """What holds at every step while no process has died."""
        if world.has_crashed:
            return
        units = [self._summaries[number] for number in world.processes[1:]]
        in_hand = set().union(*(u.holds for u in units), *(self._carried[e] for e in world.pending))
        if dropped := self._calls.keys() - in_hand:
            raise Flaw(f"dropped: nobody has {sorted(dropped)}")
        orders = [unit.order for unit in units if unit.order]
        if not world.pending and len(set(orders)) < len(orders):
            raise Flaw(f"double: all is delivered, and the orders are {orders}")
        for number, unit in zip(before.processes[1:], units, strict=True):
            old, new = self._calls.get(self._summaries[number].order), self._calls.get(unit.order)
            if old and old.id not in orders and (new is None or new.priority > old.priority):
                raise Flaw(f"displaced: {old.id} has lost its unit, which now has {unit.order}")

    def _finish(self, world):
        """Deliver what is pending, in the order found, and let the clocks run."""
        self._fair_runs += 1
        network = Network(Faults(), seed=0)
        network.now_s = self._now.network_s
        broker, *units = processes = [self._thaw(number) for number in world.processes]
        broker.machine = broker.machine or self._restarted(broker)
        for process in processes:
            network.nodes[process.name] = Node(process.name, process.machine, process.save)
        for index, event in map(self._events.__getitem__, world.pending):
            if isinstance(event, Call):
                broker.machine.submit(event)
                event = Tick()
            network.give(network.nodes[self._names[index]], event)
        for node in network.nodes.values():
            network.give(node)
        network.run_until(network.now_s + SETTLED_S)
        running = [unit.machine for unit in units if unit.machine]
        going = Counter(agent.order.id for agent in running if agent.order)
        has_idle = any(agent._orders.is_idle for agent in running)
        for call in self._calls:
            if going[call] > 1 or (has_idle and not going[call]):
                kind = "double" if going[call] else "waiting"
                raise Flaw(f"{kind}: {call} has {going[call]} units after {SETTLED_S:g} s")
        network.speed = _DRIVING_SPEED
        for node in network.nodes.values():
            node.skew_s = network.now_s * (1 - _DRIVING_SPEED)
            network.give(node)
        for _ in range(_DRIVING_STEPS):
            network.run_until(network.now_s + _DRIVING_STEP_S)
            if not broker.machine.state.unreached:
                break
        for call in self._calls:
            record = broker.machine.state.record(call)
            if record is None or record.arrived_s is None:
                raise Flaw(f"unserved: the journal does not have {call} as reached")

    def _thaw(self, state):
        return self._copier.thaw(self._summaries[state].frozen)

    def _number_of_state(self, process):
        number = self._summary_numbers.setdefault(fingerprint(process), len(self._summaries))
        if number == len(self._summaries):
            machine = process.machine
            summary = partial(Summary, self._copier.freeze(process), machine is not None)
            if isinstance(machine, Ambulance):
                holds = frozenset(call.id for call in machine.calls)
                summary = partial(summary, holds=holds, order=machine.order and machine.order.id)
            self._summaries.append(summary(frozenset(machine.links() if machine else ())))
        return number

    def _number_of_event(self, index, event):
        number = self._event_numbers.setdefault((index, repr(event)), len(self._events))
        if number == len(self._events):
            self._events.append((index, event))
            messages = event.messages if isinstance(event, Packet) else ()
            carried = [m.call.id for m in messages if isinstance(m, IncomingCall)]
            self._carried.append([event.id] if isinstance(event, Call) else carried)
        return number

    def _describe(self, event):
        index, happening = self._events[event]
        if isinstance(happening, Packet):
            happening = f"{', '.join(_kinds_in(happening))} from {happening.sender}"
        elif isinstance(happening, Call):
            happening = f"call {happening.id}"
        return f"{self._names[index]}: {happening}"


def _kinds_in(event):
    messages = event.messages if isinstance(event, Packet) else ()
    return [type(m.message if isinstance(m, Relay) else m).__name__ for m in messages]


def _check_offers(intake):
    follow_up = intake.follow_up
    known = {key for key, one in follow_up.recovery.requests.items() if one.is_responsible}
    in_hand = known | {call for _, call, _ in follow_up._handling}
    assert intake.state.unreached.keys() <= in_hand, "dropped: a broker answers for every call"

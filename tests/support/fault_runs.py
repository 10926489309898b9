"""Seeded hours of calls under every kind of fault, and the checks that each must pass."""

import random
from collections import defaultdict

from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.vehicle import WITH_PATIENT, State
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.wire.messages import PositionReport, Reported

from .swarms import overlay_faults, swarm_on, travel_table_ms
from .towns import call_at, grid

FAULTS_END_S = 3600


def record_faults(swarm, calls, damaged=()):
    """Every call is served and recorded once, and no unit has two patients.

    `damaged` has each (unit, incarnation) that started from an old record or none. Such a process
    cannot know of the patient that the one before had.
    """
    record, faults = swarm.record(), []
    if sorted(entry.call.id for entry in record.calls) != sorted(call.id for call in calls):
        faults.append("record: the calls are not each there once")
    for entry in record.calls:
        if entry.cleared_s is None and entry.cancelled_s is None:
            faults.append(f"lost: {entry.call.id}")
    reported = [entry for entry in swarm.journal if isinstance(entry, Reported)]
    reports = {(entry.unit, entry.series, entry.number): entry.report for entry in reported}
    if len(reports) != len(reported):
        faults.append("record: a report is there twice")
    latest = {}
    for (unit, series, _), report in sorted(reports.items(), key=lambda item: item[0]):
        if isinstance(report, PositionReport):
            (earlier, before), point = latest.get(unit, (0, None)), report.point
            latest[unit] = series, point
            knows = not any((unit, n) in damaged for n in range(earlier + 1, series + 1))
            has_patient = before and knows and before.state in WITH_PATIENT
            if has_patient and point.call not in (None, before.call):
                faults.append(f"two patients: {unit} left {before.call} for {point.call}")
    return faults


def reached_from(swarm, broker, units, *, both_ways=False):
    """The units that a broker can send to, through these units if need be.

    A process that is stalled, or in a burst of loss, can do nothing.
    """
    network = swarm.network

    def is_able(name):
        node = network.nodes[name]
        return node.machine and network.now_s >= max(node.stalled_until_s, node.burst_until_s)

    left, reached = list(filter(is_able, units)), [broker] * bool(is_able(broker))
    for name in reached:
        for unit in list(left):
            if network.carries(name, unit) and (not both_ways or network.carries(unit, name)):
                left.remove(unit)
                reached.append(unit)
    return set(reached[1:])


class DoubleWatch:
    """Notes any call that two units drive to for long, though both could be told."""

    LIMIT_S = 90

    def __init__(self, swarm):
        self.faults = []
        self._swarm = swarm
        self._since_s = {}
        self._look()

    def _look(self):
        swarm, going = self._swarm, defaultdict(list)
        for unit, agent in swarm.agents.items():
            if agent.vehicle.status.state is State.RESPONDING:
                going[agent.vehicle.status.call.id].append(unit)
        now_s = swarm.network.now_s
        doubles = [
            call for call, units in going.items() if len(units) > 1 and self._is_whole(units)
        ]
        self._since_s = {call: self._since_s.get(call, now_s) for call in doubles}
        for call, since_s in self._since_s.items():
            if now_s - since_s == self.LIMIT_S:
                self.faults.append(f"double: {going[call]} both go to {call} at {now_s}")
        swarm.network.at(now_s + 10, self._look)

    def _is_whole(self, units):
        """No link has failed; or whatever has, one broker can exchange packets with them all."""
        network = self._swarm.network
        if not (network.cuts or any(node.side for node in network.nodes.values())):
            return True
        swarm = self._swarm
        return any(
            set(units) <= reached_from(swarm, broker, swarm.agents, both_ways=True)
            for broker in swarm.brokers
        )


class IdleWatch:
    """Notes any call that has no unit while a broker that knows of it could reach an idle one.

    A path may go through any units that the broker's journal names,
    and its links need work in one direction only. The limit is 10 s
    where packets are quick and sure. Retries follow the round trip, so loss and delay lengthen it.
    A cut that no transport reports is found by the probes that go out each minute.
    """

    def __init__(self, swarm, calls):
        self.faults = []
        self.longest_s = 0
        self.silent_until_s = 0
        self._swarm = swarm
        self._upcoming = list(calls)
        self._open = set()
        self._since_s = {}
        faults = swarm.faults
        self._limit_s = 10 + 200 * faults.loss + faults.delay_ms / 4
        self._look()

    def _look(self):
        swarm, now_s = self._swarm, self._swarm.network.now_s
        while self._upcoming and self._upcoming[0].received_s <= now_s:
            self._open.add(self._upcoming.pop(0).id)
        waiting = set(self._open)
        for agent in swarm.agents.values() if waiting else ():
            self._open.difference_update(agent._orders.patients)
            waiting.discard(agent.order and agent.order.id)
        waiting = self._could_be_served(waiting & self._open)
        self._since_s = {call: self._since_s.get(call, now_s) for call in waiting}
        for call, since_s in self._since_s.items():
            self.longest_s = max(self.longest_s, now_s - since_s)
            if now_s - since_s >= self._limit_s + 60 * (since_s < self.silent_until_s):
                self.faults.append(f"idle: {call} has had no unit from {since_s} to {now_s}")
                self._open.remove(call)
        if self._open:
            swarm.network.at(now_s + 1, self._look)
        elif self._upcoming:
            swarm.network.at(self._upcoming[0].received_s, self._look)

    def cancel(self, call_id):
        self._open.discard(call_id)

    def _could_be_served(self, waiting):
        swarm, found = self._swarm, set()
        idle = {unit for unit, a in swarm.agents.items() if waiting and a._orders.is_idle}
        for broker in swarm.brokers if idle else ():
            state = swarm.intakes[broker].state
            if idle & reached_from(swarm, broker, [u for u in swarm.agents if u in state.units]):
                found |= waiting & state.unreached.keys()
        return found


def draw_faults(draw):
    return Faults(
        loss=draw.choice([0, 0, 0.05, 0.2]),
        delay_ms=draw.choice([0, 0, 20, 200]),
        duplicates=draw.choice([0, 0.1]),
        crashes_per_day=draw.choice([24, 150]),
        broker_crashes_per_day=draw.choice([0, 60]),
        partitions_per_day=draw.choice([24, 100]),
        clock_skew_s=draw.choice([0, 20]),
        link_cuts_per_day=draw.choice([0, 48, 200]),
        loss_bursts_per_day=draw.choice([0, 100]),
        stalls_per_day=draw.choice([0, 100]),
        clock_steps_per_day=draw.choice([0, 50]),
        disk_faults_per_day=draw.choice([0, 50]),
    )


def note_damage(swarm, idle_watch):
    """Returns the starts that will have had an old record or none, as the run goes."""
    damaged, crash, cut = set(), swarm.crash, swarm.cut

    def crash_and_note(name, outage_s=None, *, lose_disk=False):
        agent = swarm.agents.get(name)
        crash(name, outage_s, lose_disk=lose_disk)
        if agent and (lose_disk or name in swarm.unsaved):
            damaged.add((name, agent.context.incarnation + 1))

    def cut_and_note(links, outage_s, *, is_silent=False):
        cut(links, outage_s, is_silent=is_silent)
        until_s = is_silent * (swarm.network.now_s + outage_s)
        idle_watch.silent_until_s = max(idle_watch.silent_until_s, until_s)

    swarm.crash, swarm.cut = crash_and_note, cut_and_note
    return damaged


def change_calls(swarm, calls, draw, idle_watch):
    """Cancel or upgrade some calls, at whichever broker. Returns the priorities that must hold."""
    priorities = {}

    def change(call, priority):
        broker = draw.choice(swarm.brokers)
        if swarm.is_responsive(broker):
            intake = swarm.intakes[broker]
            if priority and intake.reprioritise(call.id, priority):
                priorities[call.id] = priority
            elif not priority and intake.cancel(call.id, swarm.network.now_s):
                idle_watch.cancel(call.id)
            swarm.poke_broker(broker)

    for call in draw.sample(calls, 3):
        time_s = call.received_s + draw.choice([0.003, 1, 30, 200])
        swarm.network.at(time_s, change, call, draw.choice([None, 1]))
    return priorities


def fault_run(seed, brokers=None):
    """An hour of calls in a random town under every kind of fault. Returns the swarm and flaws."""
    draw = random.Random(seed)
    graph = grid(draw.randint(5, 8), seed, times_s=(60, 120, 180))
    vertices = range(graph.vertex_count)
    calls = [
        call_at(
            graph,
            f"c{index}",
            draw.choice(vertices),
            received_s=time_s,
            priority=draw.randint(1, 3),
            on_scene_s=draw.uniform(100, 500),
            handover_s=draw.choice([None, 200.0]),
        )
        for index, time_s in enumerate(sorted(draw.uniform(60, 3000) for _ in range(10)))
    ]
    swarm = swarm_on(
        graph,
        draw.choices(vertices, k=draw.randint(2, 8)),
        faults=draw_faults(draw),
        seed=seed,
        hint=draw.random() < 0.7,
        brokers=brokers or draw.choice([1, 1, 2, 3]),
        settle_s=0,
        rules=Rules(Service(on_scene_s=300, handover_s=200)),
    )
    swarm.faults_end_s = FAULTS_END_S
    double_watch, idle_watch = DoubleWatch(swarm), IdleWatch(swarm, calls)
    damaged = note_damage(swarm, idle_watch)
    priorities = change_calls(swarm, calls, draw, idle_watch)
    swarm.serve(calls)
    swarm.network.run_until(max(swarm.network.now_s, FAULTS_END_S) + 3000)
    flaws = record_faults(swarm, calls, damaged)
    flaws += overlay_faults(swarm, graph, travel_table_ms(graph))
    flaws += [f"stuck: {unit}" for unit, agent in swarm.agents.items() if agent.calls]
    recorded = {entry.call.id: entry.call.priority for entry in swarm.record().calls}
    flaws += [f"change: {call}" for call, wanted in priorities.items() if recorded[call] != wanted]
    return swarm, flaws + double_watch.faults + idle_watch.faults

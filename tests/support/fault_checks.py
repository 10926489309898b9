"""What must hold of a swarm under faults, judged from outside."""

from collections import defaultdict

from ambuswarm.core.vehicle import WITH_PATIENT, State
from ambuswarm.wire.entries import Assigned, Reported
from ambuswarm.wire.messages import PositionReport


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
        for request in entry.requests:
            if request.is_waiting:
                faults.append(f"lost: {request.id!r}")
            if request.override and request.override.state == "pending":
                faults.append(f"override: {request.override} was never answered")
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
    """Notes any request with no unit while a broker that knows of it could reach an idle one that
    may serve it.

    A path may go through any units that the broker's journal names,
    and its links need work in one direction only. The limit is 10 s
    where packets are quick and sure. Retries follow the round trip, so loss and delay lengthen it.
    A link that no call depended on, or whose cut no transport reports, is missed within a minute.
    The claim of a unit that has fallen silent stands for the rules' patience.
    """

    def __init__(self, swarm, end_s, serves):
        self.faults = []
        self.longest_s = 0
        self.silent_until_s = -60
        self._going = defaultdict(dict)  # by request: its units, and when each was last silent
        self._swarm = swarm
        self._end_s = end_s
        self._serves = serves  # by type, the needs
        self._seen = set()
        self._over = set()  # reached, or withdrawn at any broker
        self._since_s = {}
        faults = swarm.faults
        self._limit_s = 10 + 200 * faults.loss + faults.delay_ms / 4
        self._look()

    def _look(self):
        swarm, now_s = self._swarm, self._swarm.network.now_s
        for intake in swarm.intakes.values():
            self._seen.update(intake.state.waiting)
        waiting = self._seen - self._over
        for agent in swarm.agents.values() if waiting else ():
            self._over.update(agent._orders.patients)
            if agent.order:
                self.note_order(agent)
                waiting.discard(agent.order.id)
        for request in self._going.keys() - self._over:
            units = self._going[request]
            units.update(dict.fromkeys(filter(self._is_silent, units), now_s))
        waiting = self._could_be_served(waiting - self._over) if waiting else ()
        self._since_s = {call: self._since_s.get(call, now_s) for call in waiting}
        for call, since_s in self._since_s.items():
            self.longest_s = max(self.longest_s, now_s - since_s)
            if now_s - since_s >= self._limit_s + self._allowance_s(call, since_s):
                self.faults.append(f"idle: {call!r} has had no unit from {since_s} to {now_s}")
                self._over.add(call)
        is_busy = now_s < self._end_s or self._seen - self._over
        swarm.network.at(now_s + (1 if is_busy else 5), self._look)

    def note_order(self, agent):
        self._going[agent.order.id].setdefault(agent.context.name, None)

    def _allowance_s(self, request, since_s):
        patience_s = self._swarm.intake.requests.rules.dispatch.order_patience_s
        silences_s = [time_s for time_s in self._going[request].values() if time_s is not None]
        was_silent = any(time_s >= since_s - patience_s for time_s in silences_s)
        return 60 * (since_s < self.silent_until_s + 60) + patience_s * was_silent

    def _is_silent(self, unit):
        """To some broker, with nothing to say that the unit is dead."""
        network = self._swarm.network
        node = network.nodes[unit]
        brokers = [network.nodes[name] for name in self._swarm.brokers]
        is_out = any(
            network.now_s < max(n.stalled_until_s, n.burst_until_s) for n in (node, *brokers)
        )
        is_cut = not all(network._is_whole(b, node) and network._is_whole(node, b) for b in brokers)
        return is_out or is_cut or not node.is_powered

    def _could_be_served(self, waiting):
        swarm, found = self._swarm, set()
        for intake in swarm.intakes.values():
            self._over.update(filter(intake.requests.is_over, waiting))
        idle = {unit for unit, a in swarm.agents.items() if waiting and a._orders.is_idle}
        for broker in swarm.brokers if idle else ():
            intake = swarm.intakes[broker]
            able = {
                request: {unit for unit in idle if self._may_serve(unit, intake, request)}
                for request in (waiting - self._over) & intake.state.waiting.keys()
            }
            if any(able.values()):
                known = [unit for unit in swarm.agents if unit in intake.state.units]
                reached = reached_from(swarm, broker, known)
                found.update(request for request, units in able.items() if units & reached)
        return found

    def _may_serve(self, unit, intake, request):
        swarm, requests = self._swarm, intake.requests
        is_resting = swarm.agents[unit]._orders.workday.is_urgent_only
        return (
            intake.state.waiting[request].need in self._serves[swarm.fleet[unit].type]
            and (requests.call_of(request).priority == 1 or not is_resting)
            and intake.state.waiting[request].asked_by != unit
            and requests.release_s(request) <= swarm.network.now_s
        )


class OverrideWatch:
    """Notes any override that for long is neither obeyed nor shown as refused, though a broker
    that has its latest version can exchange packets with the unit."""

    LIMIT_S = 90

    def __init__(self, swarm):
        self.faults = []
        self.outcomes = set()
        self._swarm = swarm
        self._since_s = {}
        self._look()

    def _look(self):
        swarm, now_s, broken = self._swarm, self._swarm.network.now_s, {}
        for broker, intake in swarm.intakes.items():
            for override in intake.overrides():
                self.outcomes.add((override.kind, override.state, override.refusal))
                if self._is_broken(intake, override) and override.unit in reached_from(
                    swarm, broker, swarm.agents, both_ways=True
                ):
                    broken[broker, override.unit, override.version] = override
        self._since_s = {key: self._since_s.get(key, now_s) for key in broken}
        for key, since_s in self._since_s.items():
            if now_s - since_s == self.LIMIT_S:
                self.faults.append(f"override: {broken[key]} is ignored at {now_s}")
        swarm.network.at(now_s + 10, self._look)

    def _is_broken(self, intake, override):
        agent = self._swarm.agents.get(override.unit)
        if agent is None or override.state == "refused":
            return False
        if override.kind != "assign":
            if agent.direction and agent.direction.version > override.version:
                return False
            if override.kind == "out_of_service":
                return agent._orders.is_on_duty or override.state == "pending"
            graph, orders = agent.context.routing.region.graph, agent._orders
            is_there = graph.position(orders.status.trip.destination) == override.post
            return orders.is_idle and not (is_there or orders.workday.is_winding_down)
        requests = intake.state.calls[override.call].requests
        request = next(one.id for one in requests if one.override is override)
        if any(
            self._knows_better(other, request, override) for other in self._swarm.intakes.values()
        ):
            return False
        is_done = request in agent._orders.reached
        return not is_done and (agent.order is None or agent.order.id != request)

    def _knows_better(self, intake, request, override):
        """A broker that is cut off from another cannot know of a later change there."""
        later = [
            entry
            for entry in intake.state.about(override.call)
            if isinstance(entry, Assigned) and entry.request == request
            if entry.version > override.version
        ]
        known = intake.state.waiting.get(request)
        is_refused = known and known.override and known.override.state == "refused"
        return bool(later or is_refused) or intake.requests.is_over(request)

"""Checks each step of a simulated swarm against the steps that the model of recovery allows."""

from collections import defaultdict

from ambuswarm.core.recovery import LIFE
from ambuswarm.wire import messages as wire
from ambuswarm.wire.packet import Packet


def rank(claim):
    """The order of claims, written apart from the product's. The lowest is the best."""
    unit, arrival_s, assignment = claim
    count, broker = assignment or (0, "")
    return -count, [-ord(letter) for letter in broker] + [0], arrival_s, unit


def messages_in(packet):
    for message in packet.messages if isinstance(packet, Packet) else ():
        yield getattr(message, "message", message)
        yield from getattr(message, "covered", ())


class ModelRules:
    """Give `wrap` to a `VirtualSwarm`."""

    def __init__(self):
        self.faults = []
        self.stand_downs = 0
        self._made = defaultdict(set)  # by request, every claim that a unit has had on it

    def wrap(self, name, machine):
        step = self._broker_step if name in wire.BROKER_NAMES else self._unit_step
        return _Watched(machine, step)

    def _unit_step(self, agent, event, now):
        orders, name = agent._orders, agent.context.name
        order, claim, change = agent.order, self._claim_of(agent), agent.order_change
        was_heard = agent.has_broker
        output = agent.handle(event, now)
        if now_claim := self._claim_of(agent):
            self._made[agent.order.id].add(now_claim)
        self._check_sent(name, output)
        has_dropped = order and order.id not in [call.id for call in agent.calls]
        why = agent.order_change is not change and agent.order_change.reason
        if has_dropped and why in ("another_unit", "dispatcher") and order.id not in orders.reached:
            kinds = {type(message) for message in messages_in(event)}
            is_given_up = kinds & {wire.HoldResult, wire.Hold, wire.Assign} or not orders.is_on_duty
            if claim and not is_given_up:
                self.stand_downs += 1
                others = [rank(other) for other in self._made[order.id] if other[0] != name]
                is_heard = was_heard and agent.has_broker
                if not others or (is_heard and min(others) > rank(claim)):
                    self.faults.append(f"model: {name} left {order.id!r} for no better claim")
        return output

    def _broker_step(self, intake, event, now):
        recovery = intake.follow_up.recovery
        before = [(known, known.state) for known in recovery.requests.values()]
        output = intake.handle(event, now)
        self._check_sent(intake.name, output)
        for known, state in before:
            if known.state is not state and known.state not in LIFE[state].leads_to:
                self.faults.append(f"model: {known.call.id!r} went from {state} to {known.state}")
        for send in (send for send in output.sends if not send.packet.is_repeat):
            for message in send.packet.messages:
                if isinstance(message, wire.IncomingCall):
                    self._check_try(intake, message.call)
                for call in message.calls if isinstance(message, wire.Reminder) else ():
                    self._check_try(intake, call)
        return output

    def _check_try(self, intake, call):
        for unit, member in intake.members.items():
            is_on_duty = member.site.vertex is not None
            if is_on_duty and member.custody and member.custody.order == call.id:
                self.faults.append(f"model: {intake.name} hands on {call.id!r}, claimed by {unit}")

    def _check_sent(self, name, output):
        for send in output.sends:
            for covered in messages_in(send.packet):
                if isinstance(covered, wire.Covered) and covered.unit:
                    claim = covered.unit, covered.arrival_s, covered.assignment
                    if claim not in self._made[covered.call]:
                        self.faults.append(f"model: {name} passes on {claim}, which nobody made")

    def _claim_of(self, agent):
        orders = agent._orders
        if agent.order and orders._announced and orders._announced[0] == agent.order.id:
            return agent.context.name, orders._announced[1], orders.assignment
        return None


class _Watched:
    def __init__(self, machine, step):
        self.links, self.closely_watched = machine.links, machine.closely_watched
        self.handle = lambda event, now: step(machine, event, now)

"""One unit (an ambulance and its crew) as a state machine.

`Ambulance.handle` takes one event and the time. An event is a packet, a link going up or down, a
tick of a timer, or a request to leave. It returns the packets to send, the next alarm on each
clock, and whether to save the unit's record before sending. It does no I/O, so a real process and
the simulator run the same class.

This file only passes each event to the part that deals with it. Each part writes only its own
fields, and states its invariants in `check`, which the tests call after every event.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, KeysView, Mapping
from copy import copy

from msgspec import structs

from ...core.calls import Call
from ...core.region import RoutingCache, UnitSpec
from ...core.trip import Trip
from ...core.unit_rule import GuardedRule
from ...core.vehicle import SimulatedVehicle, State, Vehicle, VehicleStatus
from ...core.workday import Workday
from ...wire import messages as wire
from ...wire.events import Event, Leave, LinkDown, LinkUp, Now, Output
from ...wire.packet import Message, Packet
from .auction.auctioneer import Auctioneer
from .auction.bid_acceptor import BidAcceptor
from .auction.bidder import Bidders
from .auction.held_calls import HeldCalls
from .auction.interests import InterestTable
from .context import Context
from .custodian import Custodian
from .durable_state import DurableState
from .duty.announcer import PositionAnnouncer
from .duty.notice_board import NoticeBoard
from .duty.orders import ChangeReason, OrderChange, Orders
from .links.link_health import LinkMonitor
from .links.overlay import Changes, Overlay
from .links.relay import Relayer
from .links.uplink import Uplink
from .overrides import Overrides
from .positioning import Repositioner
from .turns import PostMessage


class Ambulance:
    def __init__(
        self,
        routing: RoutingCache,
        spec: UnitSpec,
        *,
        address: str,
        brokers: Mapping[str, str],
        incarnation: int,
        now: Now,
        durable: DurableState | None = None,
        vehicle: Vehicle | None = None,
        seed: int = 0,
        rule: GuardedRule | None = None,
    ) -> None:
        self.vehicle = vehicle or _simulated_vehicle(routing, spec, durable, now)
        self.vehicle.conditions.merge(durable.notices if durable else (), now.scenario_s)
        workday = Workday(routing, spec, copy(durable.tally) if durable else None)
        self.context = context = Context(
            self.vehicle.conditions, spec, incarnation, address, now, seed
        )
        self.overlay = overlay = Overlay(context)
        self._uplink = uplink = Uplink(context, overlay, brokers, durable)
        self._relayer = relayer = Relayer(context, overlay)
        self._orders = orders = Orders(
            context, uplink, spec, self.vehicle, durable.reached if durable else (), workday
        )
        self._announcer = PositionAnnouncer(context, overlay, orders)
        self._repositioner = Repositioner(context, overlay, orders, rule or GuardedRule())
        self._held_calls = held_calls = HeldCalls(context, orders, relayer)
        self._interests = interests = InterestTable(context, relayer, orders)
        self._bidders = bidders = Bidders(context, overlay, relayer)
        self._acceptor = BidAcceptor(bidders, orders, self._repositioner, held_calls, interests)
        self._auctioneer = Auctioneer(
            bidders, orders, held_calls, self._acceptor, interests, uplink
        )
        self._custodian = Custodian(context, overlay, orders, held_calls, uplink, relayer)
        self._overrides = Overrides(
            context, orders, held_calls, uplink, durable.direction if durable else None
        )
        self._notice_board = NoticeBoard(context, overlay, orders)
        self._link_monitor = LinkMonitor(context, overlay, uplink)
        self._acquaintances = durable.peers if durable else ()  # to greet on coming on duty
        self._was_on_duty: bool | None = None
        context.after("start", 0, lambda: self._start(durable.calls if durable else ()))

    @property
    def neighbours(self) -> KeysView[str]:
        return self.overlay.peers.keys()

    @property
    def order(self) -> Call | None:
        return self._orders.order

    @property
    def next_call(self) -> Call | None:
        """The call that a unit with a patient has won, and will drive to next."""
        return None if self._orders.status.state is State.RESPONDING else self._orders.order

    @property
    def calls(self) -> list[Call]:
        """The unreached calls that this unit answers for."""
        return [held.call for held in self._held_calls.by_id.values()]

    @property
    def details(self) -> dict[str, wire.CallDetails]:
        """The address and notes of its order and its patient, by the call's own id."""
        return self._overrides.details

    @property
    def order_change(self) -> OrderChange | None:
        return self._orders.last_change

    @property
    def direction(self) -> wire.Direction | None:
        return self._overrides.direction

    @property
    def workday(self) -> Workday:
        return self._orders.workday

    @property
    def has_broker(self) -> bool:
        """Directly, or through other units."""
        return self._uplink.is_joined

    @property
    def is_drained(self) -> bool:
        return self.context.channel.is_drained

    def links(self) -> dict[str, str]:
        """The addresses to hold a socket to."""
        peers = {unit: peer.site.address for unit, peer in self.overlay.peers.items()}
        return self.context.channel.addresses() | peers | self._uplink.addresses()

    def closely_watched(self) -> Collection[str]:
        return self._uplink.brokers.keys() if self._orders.order else ()

    def durable_state(self) -> DurableState:
        overlay, uplink = self.overlay, self._uplink
        known = [peer.site for peer in overlay.peers.values()]
        known += [lost.site for lost in overlay.former_peers.lost.values()]
        unsent, older_unsent = uplink.unsent()
        return DurableState(
            self.context.incarnation,
            self.context.now.scenario_s,
            self.vehicle.status,
            tuple(self.calls),
            self._orders.patients,
            tuple(known) or self._acquaintances,
            self.context.incarnation,
            uplink.count,
            unsent,
            older_unsent,
            notices=tuple(self.context.conditions.live.values()),
            tally=copy(self._orders.workday.tally),
            direction=self._overrides.direction,
        )

    def handle(self, event: Event, now: Now) -> Output:
        context, orders, channel = self.context, self._orders, self.context.channel
        context.advance(now)
        if self._was_on_duty is None:
            self._fire()
        if orders.due_s <= now.scenario_s or orders.is_behind:
            orders.follow()
            self._react()
        if isinstance(event, Packet):
            if not channel.pass_on(event):
                self._receive(event)
        elif isinstance(event, LinkDown):
            if channel.hear_link_down(event.peer, now.network_s, is_dead=event.is_dead):
                self._lose(event.peer, is_dead=event.is_dead)
        elif isinstance(event, LinkUp):
            channel.reachability.ping_soon(event.peer, now.network_s)
        elif isinstance(event, Leave):
            orders.leave()
        if channel.alarm_s <= now.network_s:
            for peer in channel.silent_peers(now.network_s):
                self._lose(peer)
        self._fire()
        self._custodian.look_for_rival()
        self._uplink.flush()
        if not self._link_monitor.is_healthy:
            self._link_monitor.report_changes()
        save = context.take_save()
        sends = channel.flush(now.network_s)
        recovery_s = self._custodian.recovery.alarm_s
        alarm_s = min(channel.alarm_s, context.network_timers.next_s, recovery_s)
        return Output(sends, alarm_s, min(orders.due_s, context.scenario_timers.next_s), save)

    def check_invariants(self) -> None:
        """What must hold between any two events. Each part states its own."""
        for part in (
            self.overlay,
            self._orders,
            self._held_calls,
            self._repositioner,
            self._acceptor,
            self._auctioneer,
        ):
            part.check()

    def _start(self, calls: Iterable[Call]) -> None:
        self._overrides.start()
        self._orders.start()
        self._notice_board.follow_time()
        for call in calls:
            self._held_calls.add(call)
        if self._held_calls.by_id:
            self._auctioneer.pause()
        self._custodian.publish()

    def _fire(self) -> None:
        context = self.context
        if self._was_on_duty is not None:
            self._react()
        while (
            context.network_timers.next_s <= context.now.network_s
            or context.scenario_timers.next_s <= context.now.scenario_s
        ):
            context.scenario_timers.fire(context.now.scenario_s)
            context.network_timers.fire(context.now.network_s)
            self._react()

    def _react(self) -> None:
        """Let each part catch up with the others, until none has anything to add."""
        held_calls, auctioneer = self._held_calls, self._auctioneer
        while True:
            if self._orders.due_s <= self.context.now.scenario_s:
                self._orders.follow()
            elif self._orders.has_changed:
                self._follow_orders()
            elif self.overlay.is_stale:
                self._follow_overlay(self.overlay.refresh())
            elif self._relayer.arrived:
                self._deliver(self._relayer.arrived.popleft())
            elif self._custodian.recovery.alarm_s <= self.context.now.network_s:
                self._custodian.step()
            elif not (held_calls.due and auctioneer.serve_due()):
                break
        if held_calls.take_change():
            self._custodian.publish_soon()

    def _follow_orders(self) -> None:
        orders, held_calls = self._orders, self._held_calls
        if orders.order and orders.order.id not in held_calls.by_id:  # it has undone its arrival
            held_calls.win(orders.order, passed_to=None)
        for call in orders.take_calls_to_review():
            held_calls.review(call.id)
        if orders.patients and orders.patients[-1] in held_calls.by_id:
            held_calls.close(orders.patients[-1])
            self._interests.discard(orders.patients[-1])
        self._overrides.follow_orders()
        self._custodian.follow_orders()
        self._announcer.announce()
        self._repositioner.follow_orders()
        if orders.is_on_duty != self._was_on_duty:
            self._change_duty()
        if orders.take_improvement():
            self._interests.offer_to_hosts(self._acceptor.offer)

    def _change_duty(self) -> None:
        self._was_on_duty = self._orders.is_on_duty
        self._uplink.join_all()
        if self._was_on_duty:
            for site in self._acquaintances:
                self.overlay.greet(site)
        else:  # the neighbours and the broker take over its calls
            self._acquaintances = self.durable_state().peers
            for call in self.calls:
                self._held_calls.remove(call.id)

    def _follow_overlay(self, changes: Changes) -> None:
        custodian, channel = self._custodian, self.context.channel
        for unit in changes.gone:
            custodian.lose(unit)
            self._bidders.skip(unit)
        for unit in changes.unlinked:
            custodian.forget(unit)
            # A unit that has only moved away may have the call already, so it gets no second host.
            # It also waits for the answer to a trade, which may be what parted the two.
            moved = wire.Hello, wire.IncomingCall, wire.Consent
            kept = (wire.Hello,) if unit in changes.gone else moved
            self._reroute(channel.recall(unit, kept))
        for unit in (*changes.answered, *changes.linked) if custodian.statement.calls else ():
            custodian.tell(unit)  # a new neighbour takes it that a unit holds nothing, unless told
        for unit in changes.linked:
            self._notice_board.tell(unit)
        if changes.introduced and (interests := self._interests.copies()):
            for unit in changes.introduced:
                peer = self.overlay.peers.get(unit)
                if site := peer.site if peer else self.overlay.awaited.get(unit):
                    channel.send(unit, site.address, interests, may_ack_late=True)
        if changes.linked and self.overlay.is_unsettled:
            for call_id in self._held_calls.by_id:
                self._held_calls.review_in(call_id, 3 * channel.retry_s)
        self._repositioner.follow_overlay(has_new_note=changes.has_new_note)

    def _lose(self, peer: str, *, is_dead: bool = False) -> None:
        address = self.context.channel.addresses().get(peer)
        undelivered = self.context.channel.abandon(peer)
        if peer in self._uplink.brokers:
            self._uplink.lose(peer)
            return
        if peer in self.overlay.peers and not is_dead:
            self.overlay.silence(peer)
            self._custodian.silence(peer)
        else:
            self._give_up(peer, address, undelivered)
        self._bidders.skip(peer)
        self._reroute(undelivered)

    def _give_up(self, peer: str, address: str | None, undelivered: list[Message]) -> None:
        # It may have been the only way to the others, even if it had not yet answered.
        overlay = self.overlay
        is_news = peer in overlay.awaited and not overlay.former_peers.is_missed(peer)
        if is_news or peer in overlay.peers:
            self._uplink.join_again_soon()
        is_untold = any(isinstance(message, wire.Hello) for message in undelivered)
        is_untold |= peer in overlay.in_reach()
        overlay.lose(peer, address if is_untold else None)

    def _find(self, name: str) -> None:
        if name in self._uplink.brokers:
            self._uplink.link_up(name)
        elif name in self.overlay.silent:  # it has missed whatever was said meanwhile
            self.overlay.hear_again(name)
            self._custodian.hear_again(name)
            self._notice_board.tell(name)
        elif self._orders.is_on_duty and (lost := self.overlay.former_peers.lost.get(name)):
            self.overlay.greet(lost.site)

    def _reroute(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, wire.Relay):
                self._relayer.forward(message)
            elif isinstance(message, wire.IncomingCall):
                self._custodian.place(structs.replace(message, trail=message.trail[:-1]))

    def _receive(self, packet: Packet) -> None:
        messages, delivered = self.context.channel.receive(packet, self.context.now.network_s)
        for name in self.context.channel.reachability.take_found():
            self._find(name)
        if packet.sender in self._uplink.brokers:
            self._uplink.hear_from(packet.sender, packet.incarnation)
            for message in delivered:
                if isinstance(message, wire.Reports):
                    self._uplink.acknowledge(packet.sender, message)
            for message in messages:
                self._hear_broker(packet.sender, message)
            return
        self._hear_confirmations(packet.sender, delivered)
        # The greeting goes first, since it may make its sender a neighbour. Positioning comes
        # before the cells are worked out, so that both halves of a trade count at once.
        rest = []
        for message in messages:
            if isinstance(message, wire.Hello) and message.site.unit == packet.sender:
                self.overlay.receive(message)
            elif isinstance(message, PostMessage):
                self._repositioner.receive(packet.sender, message)
            else:
                rest.append(message)
        if rest:
            self._react()
        for message in rest:
            self._hear_peer(packet, message)

    def _hear_confirmations(self, peer: str, delivered: list[Message]) -> None:
        """A peer confirms its claim by acknowledging a copy that is addressed to it.

        A copy that it only relays does not count, or each would set off another.
        """
        for relay in delivered:
            if isinstance(relay, wire.Relay) and relay.to == peer:
                covered = relay.message
                if isinstance(covered, wire.Covered) and covered.unit == peer:
                    self._custodian.pass_on(peer, covered.call)

    def _hear_broker(self, broker: str, message: Message) -> None:
        match message:
            case wire.IncomingCall(call) if not self._custodian.is_claimed(call.id, broker):
                self._custodian.place(message)
            case wire.Reminder():
                self._custodian.hear_reminder(broker, message)
            case wire.Covered():
                self._custodian.hear_claim(broker, message)
            case wire.Amend(call) if call.id in self._held_calls.by_id:
                self._held_calls.add(call)
            case wire.Notices():
                self._notice_board.receive(broker, message)
            case wire.Close(call_id, correction=str(correction)):
                self._orders.leave_scene(call_id, ChangeReason(correction))
                self._held_calls.close(call_id, ChangeReason(correction))
            case wire.Close(call_id, is_cancelled):
                self._orders.relieve(call_id)
                reason = ChangeReason.CANCELLED if is_cancelled else ChangeReason.ANOTHER_UNIT
                self._held_calls.close(call_id, reason)
            case wire.Assign() | wire.Direction() | wire.CallDetails():
                self._overrides.receive(message)
            case wire.Probe(is_member=False):
                self._uplink.join(broker)
            case wire.Welcome(contact):
                self._uplink.welcome(broker)
                self._uplink.send(broker, self._custodian.statement)
                self._uplink.send(broker, self._link_monitor.health)
                if contact and self._orders.is_on_duty and contact.unit not in self.overlay.peers:
                    self.overlay.greet(contact)

    def _hear_peer(self, packet: Packet, message: Message) -> None:
        if not self._orders.is_on_duty and isinstance(message, wire.Relay | wire.IncomingCall):
            # The sender has missed this unit's leaving, and may still rely on its last claim.
            self.overlay.greet(wire.PeerInfo(packet.sender, (0, 0), packet.address, None, None))
        match message:
            case wire.Relay(passes=silent):
                if silent and silent in self.overlay.peers.keys() - self.overlay.silent:
                    self._lose(silent)  # or else no answer could go back the same way
                self._relayer.forward(message)
            case wire.Custody():
                self._custodian.receive(packet.sender, packet.incarnation, message)
            case wire.IncomingCall():
                self._custodian.place(message)
            case wire.Reminder():
                self._custodian.hear_reminder(packet.sender, message)
            case wire.Notices():
                self._notice_board.receive(packet.sender, message)
            case wire.Interests():
                # A unit that was there all along has been asked by each bidder that wants it.
                news = self._interests.receive(packet.sender, message)
                if news and self.overlay.is_unsettled:
                    self._interests.offer_to_hosts(self._acceptor.offer, only=news)

    def _deliver(self, relay: wire.Relay) -> None:
        match message := relay.message:
            case wire.Ask():
                self._acceptor.answer(relay, message)
            case wire.Offer() | wire.NoOffer() | wire.BidResult():
                self._bidders.receive(message)
            case wire.Bid():
                self._acceptor.accept_bid(relay, message)
            case wire.Hold():
                self._acceptor.hold(relay, message)
            case wire.HoldResult():
                if not self._acceptor.hear_result(message):
                    self._auctioneer.hear_result(message)
            case wire.Review():
                self._held_calls.consider(message)
            case wire.Covered():
                self._custodian.hear_claim(relay.trail[0] if relay.trail else "", message)


def _simulated_vehicle(
    routing: RoutingCache, spec: UnitSpec, durable: DurableState | None, now: Now
) -> Vehicle:
    """A crew carries on with its patient while no process runs, but stops driving to a call."""
    if durable is None:
        return SimulatedVehicle.parked(routing, spec.station.vertex, now.scenario_s, spec.type)
    status = durable.status
    if status.state in (State.RESPONDING, State.OFF_DUTY):
        vertex = status.trip.ahead(durable.saved_s)[0]
        odometer_m = status.trip.locate(routing.region.graph, durable.saved_s)[2]
        status = VehicleStatus(
            State.IDLE, now.scenario_s, Trip.parked(vertex, now.scenario_s, odometer_m)
        )
    return SimulatedVehicle(routing, status, spec.type)

"""A broker's rules, with no I/O. It hands out calls and keeps records, and decides nothing."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

from msgspec import structs

from ..core.calls import Call
from ..core.region import Region
from ..core.vehicle import State
from ..wire.channel import Channel
from ..wire.events import Event, LinkDown, LinkUp, Now, Output
from ..wire.messages import (
    BROKER,
    Cancelled,
    ContactChange,
    Custody,
    Entry,
    IncomingCall,
    Join,
    LinkHealth,
    Packet,
    Push,
    Received,
    Reported,
    Reports,
)
from ..wire.reachability import LinkState
from .archive import Archive, Batch
from .history import point_of
from .members import Membership
from .offers import CallOffers
from .replication import STAGGER_S, Replicator
from .state import BrokerState

_FINISHED_CALLS_KEPT = 1000
_RESUME_S = 2.5


class CallIntake:
    """After each call to `handle`, the shell journals `take_batch()` and only then sends.

    `submit`, `cancel` and `reprioritise` take effect at the next call to `handle`. Whoever asked
    for one is answered once `is_confirmed`. `peers` has the other brokers' addresses, by name.
    """

    def __init__(
        self,
        region: Region,
        archive: Archive,
        *,
        incarnation: int,
        address: str,
        name: str = BROKER,
        peers: Mapping[str, str] | None = None,
        hint: bool = True,
        seed: int = 0,
    ) -> None:
        self.name = name
        self.state = state = BrokerState(archive, broker=name, keep_finished=_FINISHED_CALLS_KEPT)
        self._incarnation = incarnation
        self._contact_changes = 0
        self._channel = channel = Channel(name, incarnation, address)
        self.replicator = Replicator(name, incarnation, peers or {}, channel, archive, state)
        self.membership = Membership(
            region,
            channel,
            state,
            on_contact=self._record_contact,
            on_orphan=lambda call_id, unit: self.offers.lose_holder(call_id, unit),
            hint=hint,
            seed=seed,
        )
        self.members = self.membership.by_unit
        self.offers: CallOffers = CallOffers(
            channel, state, self.membership, self.replicator, region.rules.service.call_handling_s
        )
        self._resumed = list(state.unreached)
        self._paused_until_s = -inf

    def submit(self, call: Call) -> bool:
        """False for a known id."""
        is_new = self.state.record(call.id) is None
        if is_new:
            self._record(Received(call), wait_s=0.0)
            self.offers.mark_fresh(call.id)
        self.replicator.push(call.id)
        return is_new

    def cancel(self, call_id: str, time_s: float) -> bool:
        """False if the call is unknown, reached or cancelled already."""
        if call_id not in self.state.unreached:
            return False
        self._record(Cancelled(call_id, time_s))
        self.replicator.push(call_id)
        return True

    def reprioritise(self, call_id: str, priority: int) -> bool:
        """False if the call is unknown, reached or cancelled."""
        record = self.state.unreached.get(call_id)
        if record is None:
            return False
        if priority != record.call.priority:
            revision = record.call.revision + 1
            self._record(
                Received(structs.replace(record.call, priority=priority, revision=revision))
            )
        self.replicator.push(call_id)
        return True

    def is_confirmed(self, call_id: str) -> bool:
        return self.replicator.is_confirmed(call_id)

    def pause_offers(self, until_s: float) -> None:
        """For a broker that has stood still: its peers may have seen its calls served."""
        self._paused_until_s = until_s

    def take_batch(self) -> Batch:
        return self.state.take_batch(self._incarnation)

    def link_state(self, unit: str) -> LinkState:
        return self._channel.reachability.state(unit, self.offers.now.network_s)

    def links(self) -> dict[str, str]:
        members = {unit: member.site.address for unit, member in self.members.items()}
        peers = {name: peer.address for name, peer in self.replicator.peers.items()}
        return self._channel.addresses() | members | peers

    def handle(self, event: Event, now: Now) -> Output:
        offers, replicator, channel = self.offers, self.replicator, self._channel
        offers.now = now
        while self._resumed:  # the units first get time to say what they hold
            if (call_id := self._resumed.pop()) in self.state.unreached:
                is_handled = offers.handling_end_s(call_id) <= now.scenario_s
                offers.begin(call_id, wait_s=_RESUME_S * is_handled)
        if isinstance(event, Packet):
            (self._hear_broker if event.sender in replicator.peers else self._hear_unit)(event)
        elif isinstance(event, LinkDown):
            if not channel.reachability.is_relayed(event.peer):
                self._lose(event.peer)
        elif isinstance(event, LinkUp) and event.peer in replicator.peers:
            replicator.link_up(event.peer)
        for _, message in channel.take_overdue(now.network_s):
            if isinstance(message, IncomingCall):
                offers.hurry(message.call)
        for peer in channel.silent_peers(now.network_s):
            self._lose(peer)
        is_paused = now.network_s < self._paused_until_s
        if not is_paused:
            offers.step()
        replicator.step(now.network_s)
        sends = channel.flush(now.network_s)
        offer_s = self._paused_until_s if is_paused else offers.alarm_network_s
        alarm_s = min(channel.alarm_s, offer_s, replicator.alarm_s)
        handled_s = inf if is_paused else offers.alarm_scenario_s
        return Output(sends, alarm_s, handled_s, save=self.state.has_unwritten)

    def _record(self, entry: Entry, *, wait_s: float | None = None) -> None:
        """`wait_s` is for a new call. One that a peer took is left to that peer at first."""
        state = self.state
        was_open = isinstance(entry, Received) and entry.call.id in state.unreached
        for call_id in state.apply(entry):
            if isinstance(entry, Received) and not was_open and call_id in state.unreached:
                turn_s = STAGGER_S + self.replicator.turn_s(call_id) / 2
                self.offers.begin(call_id, wait_s=turn_s if wait_s is None else wait_s)
            self.offers.reconcile(call_id)
        if isinstance(entry, ContactChange):  # it may be this broker's own, from a lost disk
            self.membership.note_if_back(entry.unit)
            self.replicator.note_contact(entry)
        elif isinstance(entry, Reported) and (point := point_of(entry)):
            self.membership.follow(state.units.get(entry.unit, point))
            if point.state is State.IDLE:
                self.offers.appeals.wake(self.offers.now.network_s)

    def _record_contact(self, unit: str, is_lost: bool) -> None:
        self._contact_changes += 1
        point, stamp = self.state.units.get(unit), (self._incarnation, self._contact_changes)
        time_s, call_id = self.offers.now.scenario_s, point.call if point else None
        address = None if is_lost else self.membership.hop(unit).address
        self.state.apply(ContactChange(unit, time_s, is_lost, call_id, self.name, stamp, address))

    def _lose(self, peer: str) -> None:
        if peer in self.replicator.peers:
            self.replicator.lose(peer, self.offers.now.network_s)
        else:
            was_member = peer in self.members
            self.membership.lose(peer, self.offers.now.network_s)
            if was_member:
                self.offers.appeals.wake(self.offers.now.network_s)

    def _hear_broker(self, packet: Packet) -> None:
        messages, delivered = self._channel.receive(packet, self.offers.now.network_s)
        peer = self.replicator.peers[packet.sender]
        peer.incarnation = max(peer.incarnation, packet.incarnation)
        self.replicator.acknowledge(delivered)
        for message in messages:
            self.replicator.receive(packet.sender, message, self._record)
            if isinstance(message, Push):
                self.offers.mark_fresh(message.call)

    def _hear_unit(self, packet: Packet) -> None:
        unit = packet.sender
        messages, _ = self._channel.receive(packet, self.offers.now.network_s)
        for message in messages:
            if isinstance(message, Join) and message.site.unit == unit:
                self.membership.admit(message.site)
                self.offers.note_join()
            elif isinstance(message, LinkHealth):
                self.membership.take_health(packet, message)
            elif isinstance(message, Reports):
                for number, report in message.numbered:
                    self._record(Reported(unit, message.series, number, report))
            elif isinstance(message, Custody):
                dropped = self.membership.take_custody(packet, message)
                if dropped is not None:
                    self.offers.take_custody(unit, message, dropped)
        if messages and unit in self.members:
            self.members[unit].heard_s = self.offers.now.network_s
        if self._channel.reachability.take_found() or messages:
            self.membership.ask_to_join(unit, packet.address)

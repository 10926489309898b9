"""A broker as a state machine, with no I/O.

It takes calls, changes to them and the units' reports, and records each as an entry for the
journal. It hands each request to a unit to auction, but never chooses the unit that goes.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from math import inf

from msgspec import structs

from ..core.calls import Call
from ..core.needs import stand_in_id
from ..core.notices import Notice
from ..core.region import Region
from ..core.vehicle import State
from ..records.run import CallRecord, OverrideRecord
from ..wire.channel import Channel
from ..wire.entries import (
    Acted,
    Cancelled,
    ContactChange,
    Directed,
    Entry,
    Issued,
    Moved,
    Noted,
    Push,
    Received,
    Reopened,
    Reported,
    Withdrawn,
)
from ..wire.events import Event, LinkDown, LinkUp, Now, Output
from ..wire.messages import (
    BROKER,
    Covered,
    Custody,
    IncomingCall,
    Join,
    LinkHealth,
    Note,
    Notices,
    PeerInfo,
    Reports,
)
from ..wire.packet import Packet
from ..wire.reachability import LinkState
from .archive import Archive, Batch, is_finished
from .follow_up import FollowUp
from .members import Membership
from .overrides import OverrideRelay
from .replication import STAGGER_S, Replicator, notice_subject, unit_subject
from .requests import Requests, changes_to
from .state import BrokerState
from .updates import RequestUpdates
from .visits import point_of

_FINISHED_CALLS_KEPT = 1000
_RESUME_S = 2.5


class CallIntake:
    """After each call to `handle`, the shell journals `take_batch()` and only then sends.

    A call, a change to one and a notice take effect at the next call to `handle`. Whoever asked
    is answered once `is_confirmed`. `peers` has the other brokers' addresses, by name.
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
            hint=hint,
            seed=seed,
        )
        self.members = self.membership.by_unit
        self.requests = requests = Requests(region.rules, state)
        self.follow_up = FollowUp(channel, state, self.membership, self.replicator, requests)
        self._recovery = self.follow_up.recovery
        self._updates = RequestUpdates(state, requests, self.membership)
        self._overrides = OverrideRelay(name, state, requests, self.membership)
        self._planned = {notice.id: notice for notice in region.config.notices}
        self._resumed = list(state.waiting)
        self._paused_until_s = -inf
        self._now = Now(0.0, 0.0)

    def submit(self, call: Call) -> bool:
        """False for a known id."""
        is_new = self.state.record(call.id) is None
        if is_new:
            self._record(Received(self.requests.with_needs(call)), wait_s=0.0)
            self._mark_fresh(call.id)
        self.replicator.push(call.id)
        return is_new

    def cancel(self, call_id: str, time_s: float) -> bool:
        """The whole call, or once a unit has come, what is left. False if nothing waits."""
        record = self.state.calls.get(call_id)
        if record is None or not record.is_waiting:
            return False
        if call_id in self.state.unreached:
            self._record(Cancelled(call_id, time_s))
        else:
            self._withdraw_rest(record, time_s)
        self.replicator.push(call_id)
        return True

    def withdraw(self, call_id: str, time_s: float) -> None:
        """The caller has rung off. An arrival that is reported later still counts."""
        if record := self.state.unreached.get(call_id):
            self._withdraw_rest(record, time_s)

    def reprioritise(
        self,
        call_id: str,
        priority: int,
        time_s: float | None = None,
        needs: Sequence[str] | None = None,
    ) -> bool:
        """With no `needs`, an upgrade adds those of the new priority. False if it is too late."""
        record = self.state.calls.get(call_id)
        if record is None or is_finished(record) or not (needs or record.is_waiting):
            return False
        if priority != record.call.priority:
            call = structs.replace(
                record.call, priority=priority, revision=record.call.revision + 1
            )
            self._record(Received(call), wait_s=0.0)
        if not needs and priority < record.call.priority:
            needs = self.requests.needs_after_upgrade(record, priority)
        if needs:
            self.set_needs(call_id, needs, self._now.scenario_s if time_s is None else time_s)
        self.replicator.push(call_id)
        return True

    def set_needs(self, call_id: str, needs: Sequence[str], time_s: float) -> bool:
        """`needs` are all of the call's, met or not. False if it is unknown or finished."""
        record = self.state.calls.get(call_id)
        if record is None or is_finished(record):
            return False
        # Additions come first, or a call whose only need is replaced would end for a moment.
        for entry in reversed(list(changes_to(record, needs, time_s))):
            self._record(entry, wait_s=0.0)
        self._mark_fresh(call_id)
        self.replicator.push(call_id)
        return True

    def move(self, call_id: str, lat: float, lon: float, vertex: int, time_s: float) -> bool:
        """False if the call is unknown or cancelled, or a patient has been carried from it."""
        record = self.state.record(call_id)
        if record is None or record.cancelled_s is not None or record.hospital:
            return False
        if (lat, lon) != (record.call.lat, record.call.lon):
            self._correct(record, self._overrides.move(call_id, lat, lon, vertex, time_s))
        self.replicator.push(call_id)
        return True

    def undo_arrival(self, call_id: str, unit: str, time_s: float) -> bool:
        """False unless the unit has said that it arrived, and has not left for a hospital."""
        record = self.state.record(call_id)
        orders = record.responses if record and record.cancelled_s is None else []
        found = [o for o in orders if o.unit == unit and o.arrived_s is not None and not o.hospital]
        if record is None or not found:
            return False
        self._correct(record, Reopened(found[-1].request, time_s))
        self.replicator.push(call_id)
        return True

    def add_note(self, call_id: str, by: str, text: str, time_s: float, note_id: str) -> bool:
        """False if the call is unknown. A note whose id is known is not added again."""
        if (record := self.state.record(call_id)) is None:
            return False
        if all(note.id != note_id for note in record.added_notes):
            self._record(Noted(call_id, Note(note_id, by, text, time_s), time_s))
        self.replicator.push(call_id)
        return True

    def notices(self) -> dict[str, Notice]:
        """The latest version of each, the scenario's too. Some may have ended."""
        return self._planned | {key: one.notice for key, one in self.state.notices.items()}

    def issue(self, notice: Notice, time_s: float | None = None) -> Notice:
        """Gives it a version and an expiry. It replaces any notice with its id."""
        time_s = self._now.scenario_s if time_s is None else time_s
        count, expires_s = max(int(1000 * time_s), 1), notice.end_s  # so it outlives forgetting
        if known := self.notices().get(notice.id):
            count = max(count, known.version[0] + 1)
            expires_s = max(expires_s, known.expires_s if known.version[0] else known.end_s)
        notice = structs.replace(notice, version=(count, self.name), expires_s=expires_s)
        self._record(Issued(notice, time_s))
        self.replicator.push(notice_subject(notice.id))
        return notice

    def lift(self, notice_id: str, time_s: float) -> bool:
        """False if the notice is unknown or has ended."""
        known = self.notices().get(notice_id)
        if known is None or known.end_s <= time_s:
            return False
        self.issue(structs.replace(known, start_s=time_s, end_s=time_s, edges=()), time_s)
        return True

    def describe(self, call_id: str, address: str, notes: str, time_s: float) -> bool:
        """False if the call is unknown."""
        if (record := self.state.record(call_id)) is None:
            return False
        if (address, notes) != (record.address, record.first_notes):
            self._record(self._overrides.description(call_id, address, notes, time_s))
        self.replicator.push(call_id)
        return True

    def assign(
        self, call_id: str, unit: str | None, time_s: float, need: str | None = None
    ) -> bool:
        """No unit hands the call back to the auction. False if no such need of it waits."""
        record = self.state.calls.get(call_id)
        if record is None or not any(
            r.is_waiting and need in (None, r.need) for r in record.requests
        ):
            return False
        for entry in self._overrides.assignments(record, unit, need, time_s):
            self._record(entry)
        self.replicator.push(call_id)
        return True

    def direct(
        self,
        unit: str,
        time_s: float,
        *,
        is_out_of_service: bool = False,
        post: tuple[float, float] | None = None,
        hospital: tuple[str, str] | None = None,
    ) -> None:
        """It replaces the unit's direction. Ask `is_confirmed` about its `unit_subject`."""
        direction = self._overrides.direction(unit, time_s, is_out_of_service, post, hospital)
        self._record(Directed(direction, time_s))
        self.replicator.push(unit_subject(unit))

    def overrides(self) -> list[OverrideRecord]:
        """Those of calls that are not finished, and of units."""
        return self._overrides.standing()

    def note_action(self, by: str, verb: str, subject: str, detail: str, time_s: float) -> None:
        """With a call's id as its subject, it is part of that call's record."""
        is_of_call = self.state.record(subject) is not None
        self._record(Acted(by, verb, subject, detail, time_s, is_of_call))

    def is_confirmed(self, call_id: str) -> bool:
        return self.replicator.is_confirmed(call_id)

    def is_on_one_disk(self, call_id: str) -> bool:
        """Once `is_confirmed`: whether no other broker has said that it has stored the change."""
        return self.replicator.is_on_one_disk(call_id)

    def pause_offers(self, until_s: float) -> None:
        """For a broker that has stood still: its peers may have seen its calls served."""
        self._paused_until_s = until_s

    def take_batch(self) -> Batch:
        return self.state.take_batch(self._incarnation)

    def link_state(self, unit: str) -> LinkState:
        return self._channel.reachability.state(unit, self._now.network_s)

    def links(self) -> dict[str, str]:
        members = {unit: member.site.address for unit, member in self.members.items()}
        members |= {u: self.membership.hop(u).address for u in self._recovery.silent_until_s}
        peers = {name: peer.address for name, peer in self.replicator.peers.items()}
        return self._channel.addresses() | members | peers

    def closely_watched(self) -> Collection[str]:
        return {*self.replicator.peers, *self._recovery.held_by}

    def handle(self, event: Event, now: Now) -> Output:
        replicator, channel, self._now = self.replicator, self._channel, now
        self._resume(now)
        self.state.forget_notices(now.scenario_s)
        if isinstance(event, Packet):
            (self._hear_broker if event.sender in replicator.peers else self._hear_unit)(event)
        elif isinstance(event, LinkDown):
            if channel.hear_link_down(event.peer, now.network_s, is_dead=event.is_dead):
                self._lose(event.peer, is_dead=event.is_dead)
        elif isinstance(event, LinkUp) and event.peer in replicator.peers:
            replicator.link_up(event.peer)
        elif isinstance(event, LinkUp):
            channel.reachability.ping_soon(event.peer, now.network_s)
        for peer in channel.silent_peers(now.network_s):
            self._lose(peer)
        alarm_s, scenario_s = self._paused_until_s, inf
        if now.network_s >= self._paused_until_s:
            for lapse in self._overrides.step(now):
                self._record(lapse)
            self.follow_up.step(now)
            self._watch_links(now.network_s)
            alarm_s = min(self.follow_up.alarm_s, self._overrides.alarm_s)
            scenario_s = self.follow_up.alarm_scenario_s
        replicator.step(now.network_s)
        sends = channel.flush(now.network_s)
        alarm_s = min(alarm_s, channel.alarm_s, replicator.alarm_s)
        return Output(sends, alarm_s, scenario_s, save=self.state.has_unwritten)

    def _resume(self, now: Now) -> None:
        """The units first get time to say what they hold, and what they have reached."""
        while self._resumed:
            if (request := self._resumed.pop()) in self.state.waiting:
                is_released = self.requests.release_s(request) <= now.scenario_s
                self.follow_up.begin(request, wait_s=_RESUME_S * is_released)

    def _watch_links(self, now_s: float) -> None:
        """Ping often where a claim or an override depends on the answer.

        Any unheard unit may be going to a claimed request too, since another broker may have sent
        it. Or it may be the only way to a unit whose answer a dispatcher needs. And no socket
        would notice the silence of a claimant that is on a detour.
        """
        membership, links = self.membership, self._channel.reachability
        suspects, claimants = set(self._overrides.awaited_units()), list[str]()
        if links.troubled or membership.has_unheard:
            for known in self._recovery.requests.values():
                if units := [unit for unit, claim in known.holders.items() if claim]:
                    suspects |= known.doubtful
                    claimants += units
        pressing = set(filter(membership.is_unheard, suspects))
        if claimants or pressing:
            pressing.update(membership.recently_unheard(now_s), filter(links.is_relayed, claimants))
        membership.look_for(self.state.directions, pressing, now_s)

    def _withdraw_rest(self, record: CallRecord, time_s: float) -> None:
        for request in record.requests:
            if request.is_waiting:
                self._record(Withdrawn(request.id, time_s))

    def _correct(self, before: CallRecord, entry: Moved | Reopened) -> None:
        """The old requests' units get a moment to come free. A dispatcher's choice carries over."""
        call_id = before.call.id
        self._record(entry, wait_s=3 * self._channel.retry_s)
        self._mark_fresh(call_id)
        for old, new in zip(before.requests, self.state.calls[call_id].requests, strict=True):
            if old.id != new.id and old.override and old.override.state != "refused":
                self.assign(call_id, old.override.unit, entry.time_s, old.need)

    def _mark_fresh(self, call_id: str) -> None:
        for request in record.requests if (record := self.state.calls.get(call_id)) else ():
            self.follow_up.mark_fresh(request.id)

    def _follow(self, record: CallRecord, entry: Entry, wait_s: float | None) -> None:
        """A request that a peer made is left to that peer at first. A crew's is every broker's."""
        follow_up, units = self.follow_up, [order.unit for order in record.responses]
        for request in record.requests:
            is_new = isinstance(entry, Received) or not follow_up.has_begun(request.id)
            if request.is_waiting and is_new:
                turn_s = self.replicator.turn_s(request.id)
                turn_s = turn_s if request.asked_by else STAGGER_S + turn_s / 2
                follow_up.begin(request.id, wait_s=turn_s if wait_s is None else wait_s)
            ids = [*request.replaces, request.id]
            for key in (*ids, *map(stand_in_id, ids)):
                if known := self._recovery.requests.get(key):
                    units += known.holders
                if (known or follow_up.has_begun(key)) and not self.requests.is_open(key):
                    follow_up.end(key, self._now.network_s)
        for unit in dict.fromkeys(units):
            self._updates.review(unit)
        self._overrides.follow(record)

    def _record(self, entry: Entry, *, wait_s: float | None = None) -> None:
        """`wait_s` comes before the first offer of any request that the entry makes."""
        state = self.state
        now_s = self._now.scenario_s
        if isinstance(entry, Issued) and now_s < entry.notice.expires_s and not state.has(entry):
            for unit in self.members:
                self.membership.send(unit, Notices((entry.notice,)))
        for call_id in state.apply(entry):
            if record := state.record(call_id):
                self._follow(record, entry, wait_s)
        if isinstance(entry, Directed):
            self._overrides.review(entry.direction.unit)
        elif isinstance(entry, ContactChange):  # it may be this broker's own, from a lost disk
            self.membership.note_if_back(entry.unit)
            self.replicator.note_contact(entry)
        elif isinstance(entry, Reported) and (point := point_of(entry)):
            self.membership.follow(state.units.get(entry.unit, point))
            if point.state is State.IDLE:
                self._recovery.wake(self._now.network_s)

    def _record_contact(self, unit: str, is_lost: bool) -> None:
        self._contact_changes += 1
        point, stamp = self.state.units.get(unit), (self._incarnation, self._contact_changes)
        time_s, call_id = self._now.scenario_s, point.call if point else None
        address = None if is_lost else self.membership.hop(unit).address
        self.state.apply(ContactChange(unit, time_s, is_lost, call_id, self.name, stamp, address))

    def _lose(self, peer: str, *, is_dead: bool = False, is_back: bool = False) -> None:
        now_s, recovery, member = self._now.network_s, self._recovery, self.members.get(peer)
        if peer in self.replicator.peers:
            self.replicator.lose(peer, now_s)
            return
        held = recovery.held_by.get(peer, ())
        for message in self.membership.lose(peer, now_s, is_back=is_back):
            if isinstance(message, IncomingCall) and message.call.id not in held:
                recovery.orphan(message.call, peer, now_s, is_dead=is_dead)
        if is_dead:
            recovery.lose(peer, now_s, is_dead=True)
        elif member and member.custody:
            recovery.silence(peer, now_s, has_accepted=not member.custody.awaits_answer)
        if member:
            recovery.wake(now_s)

    def _admit(self, site: PeerInfo) -> None:
        unit, now_s, member = site.unit, self._now.network_s, self.members.get(site.unit)
        if member and member.site.version[0] < site.version[0]:
            self._lose(unit, is_dead=True, is_back=True)
        self.membership.admit(site)
        if self.members[unit].site.vertex is None:  # it has left service
            self._recovery.lose(unit, now_s, is_dead=True)
        self._recovery.hear_again(unit, now_s)
        self._recovery.wake(now_s)

    def _hear_broker(self, packet: Packet) -> None:
        messages, delivered = self._channel.receive(packet, self._now.network_s)
        peer = self.replicator.peers[packet.sender]
        peer.incarnation = max(peer.incarnation, packet.incarnation)
        self.replicator.acknowledge(delivered)
        for message in messages:
            self.replicator.receive(packet.sender, message, self._record)
            if isinstance(message, Push):
                self._mark_fresh(message.call)

    def _hear_unit(self, packet: Packet) -> None:
        unit = packet.sender
        messages, delivered = self._channel.receive(packet, self._now.network_s)
        for message in delivered:
            if isinstance(message, Covered) and message.unit == unit:
                self.follow_up.pass_on(unit, message.call, self._now.network_s)
        for message in messages:
            if isinstance(message, Join) and message.site.unit == unit:
                self._admit(message.site)
            elif isinstance(message, LinkHealth):
                self.membership.take_health(packet, message)
            elif isinstance(message, Reports):
                for number, report in message.numbered:
                    self._record(Reported(unit, message.series, number, report))
            elif isinstance(message, Custody) and self.membership.take_custody(packet, message):
                self.follow_up.hear(unit, message, self._now.network_s)
            if isinstance(message, Join | Custody):
                self._updates.review(unit)
                self._overrides.review(unit)
        if self._channel.reachability.take_found() or messages:
            self.membership.ask_to_join(unit, packet.address)

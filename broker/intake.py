"""A broker's rules, with no I/O. It hands out calls and keeps records, and decides nothing."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from heapq import heappop, heappush
from itertools import chain
from math import inf

from msgspec import structs

from ..core.calls import Call
from ..core.needs import stand_in_id
from ..core.notices import Notice
from ..core.region import Region
from ..core.vehicle import State
from ..records.run import CallRecord, OverrideRecord
from ..wire.channel import Channel
from ..wire.events import Event, LinkDown, LinkUp, Now, Output
from ..wire.messages import (
    BROKER,
    Acted,
    Cancelled,
    ContactChange,
    Custody,
    Directed,
    Entry,
    IncomingCall,
    Issued,
    Join,
    LinkHealth,
    Moved,
    Note,
    Noted,
    Notices,
    Packet,
    Push,
    Received,
    Reopened,
    Reported,
    Reports,
    Withdrawn,
)
from ..wire.reachability import LinkState
from .archive import Archive, Batch, is_finished
from .history import point_of
from .members import Membership
from .offers import CallOffers
from .overrides import OverrideRelay
from .relief import Relief
from .replication import STAGGER_S, Replicator, notice_subject, unit_subject
from .requests import Requests, changes_to
from .state import BrokerState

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
            on_orphan=lambda call_id, unit: self.offers.lose_holder(call_id, unit),
            hint=hint,
            seed=seed,
        )
        self.members = self.membership.by_unit
        self.requests = requests = Requests(region.rules, state)
        self.offers: CallOffers = CallOffers(
            channel, state, self.membership, self.replicator, requests
        )
        self._relief = Relief(state, requests, self.membership)
        self._overrides = OverrideRelay(name, state, requests, self.membership)
        self._planned = {notice.id: notice for notice in region.briefing.notices}
        self._resumed = list(state.waiting)
        self._paused_until_s = -inf
        self._cancellations: list[tuple[float, str]] = []  # heap: those that calls' `Care` holds
        self._cancels_from_s = -inf
        for record in state.unreached.values():
            self._expect_cancellation(record.call)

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
            self.set_needs(call_id, needs, self.offers.now.scenario_s if time_s is None else time_s)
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
        time_s = self.offers.now.scenario_s if time_s is None else time_s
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
        return self._channel.reachability.state(unit, self.offers.now.network_s)

    def links(self) -> dict[str, str]:
        members = {unit: member.site.address for unit, member in self.members.items()}
        peers = {name: peer.address for name, peer in self.replicator.peers.items()}
        return self._channel.addresses() | members | peers

    def closely_watched(self) -> Collection[str]:
        return {*self.replicator.peers, *chain.from_iterable(self.offers.holders.values())}

    def handle(self, event: Event, now: Now) -> Output:
        offers, replicator, channel = self.offers, self.replicator, self._channel
        offers.now = now
        self._resume(now)
        self.state.forget_notices(now.scenario_s)
        if isinstance(event, Packet):
            (self._hear_broker if event.sender in replicator.peers else self._hear_unit)(event)
        elif isinstance(event, LinkDown):
            if channel.hear_link_down(event.peer, now.network_s):
                self._lose(event.peer)
        elif isinstance(event, LinkUp) and event.peer in replicator.peers:
            replicator.link_up(event.peer)
        for _, message in channel.take_overdue(now.network_s):
            if isinstance(message, IncomingCall):
                offers.hurry(message.call)
        for peer in channel.silent_peers(now.network_s):
            self._lose(peer)
        is_paused = now.network_s < self._paused_until_s
        cancel_s, resume_s = inf, inf
        if now.network_s < self._cancels_from_s:
            resume_s = self._cancels_from_s if self._cancellations else inf
        elif not (is_paused or replicator.is_catching_up):
            cancel_s = self._cancel_due_calls(now.scenario_s)
        lapse_s = inf
        if not is_paused:
            offers.step()
            for lapse in self._overrides.step(now):
                self._record(lapse)
            lapse_s = self._overrides.alarm_s
            # A unit that has never reached this broker, and has no peers, knows of no way round.
            pressing = {*self._overrides.unanswered(), *offers.appeals.possible_doubles}
            self.membership.look_for(self.state.directions, pressing, now.network_s)
        self.membership.probe_doubted(now.network_s)
        replicator.step(now.network_s)
        sends = channel.flush(now.network_s)
        offer_s = self._paused_until_s if is_paused else offers.alarm_network_s
        parts_s = min(channel.alarm_s, replicator.alarm_s, self.membership.alarm_s)
        alarm_s = min(parts_s, offer_s, resume_s, lapse_s)
        handled_s = inf if is_paused else min(offers.alarm_scenario_s, cancel_s)
        return Output(sends, alarm_s, handled_s, save=self.state.has_unwritten)

    def _resume(self, now: Now) -> None:
        """The units first get time to say what they hold, and what they have reached."""
        while self._resumed:
            self._cancels_from_s = now.network_s + _RESUME_S
            if (request := self._resumed.pop()) in self.state.waiting:
                is_released = self.requests.release_s(request) <= now.scenario_s
                self.offers.begin(request, wait_s=_RESUME_S * is_released)

    def _expect_cancellation(self, call: Call) -> None:
        if call.care.cancelled_after_s is not None:
            heappush(self._cancellations, (call.received_s + call.care.cancelled_after_s, call.id))

    def _cancel_due_calls(self, now_s: float) -> float:
        """Returns when the next is due. An arrival that is reported later still counts."""
        while self._cancellations and self._cancellations[0][0] <= now_s:
            time_s, call_id = heappop(self._cancellations)
            if record := self.state.unreached.get(call_id):
                self._withdraw_rest(record, time_s)
        return self._cancellations[0][0] if self._cancellations else inf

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
            self.offers.mark_fresh(request.id)

    def _follow(self, record: CallRecord, entry: Entry, wait_s: float | None) -> None:
        """A request that a peer made is left to that peer at first. A crew's is every broker's."""
        offers, is_revised = self.offers, isinstance(entry, Received)
        if is_revised:
            self._expect_cancellation(record.call)
        for request in record.requests:
            is_new = request.is_waiting and not offers.has_begun(request.id)
            if is_new or (is_revised and request.is_waiting):
                turn_s = self.replicator.turn_s(request.id)
                turn_s = turn_s if request.asked_by else STAGGER_S + turn_s / 2
                offers.begin(request.id, wait_s=turn_s if wait_s is None else wait_s)
            ids = [*request.replaces, request.id]
            for key in (*ids, *map(stand_in_id, ids)):
                is_followed = offers.has_begun(key) or key in offers.holders
                if is_followed and (is_revised or not self.requests.is_open(key)):
                    offers.reconcile(key)
        for order in record.responses:
            if order.is_void or len(self.requests.rules.unit_types) > 1:
                self._relief.review(order.unit)
        self._overrides.follow(record)

    def _record(self, entry: Entry, *, wait_s: float | None = None) -> None:
        """`wait_s` comes before the first offer of any request that the entry makes."""
        state = self.state
        now_s = self.offers.now.scenario_s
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
                self._mark_fresh(message.call)

    def _hear_unit(self, packet: Packet) -> None:
        unit = packet.sender
        messages, _ = self._channel.receive(packet, self.offers.now.network_s)
        for message in messages:
            if isinstance(message, Join) and message.site.unit == unit:
                self.membership.admit(message.site)
                self.membership.note_lost_neighbours(unit, message.lost, self.offers.now.network_s)
                self.offers.note_join()
                self._relief.note_join(unit)
                self._overrides.note_join(unit)
            elif isinstance(message, LinkHealth):
                self.membership.take_health(packet, message)
            elif isinstance(message, Reports):
                for number, report in message.numbered:
                    self._record(Reported(unit, message.series, number, report))
            elif isinstance(message, Custody):
                dropped = self.membership.take_custody(packet, message)
                if dropped is not None:
                    self.offers.take_custody(unit, message, dropped)
                    self._overrides.review(unit)
        if messages and unit in self.members:
            self.members[unit].heard_s = self.offers.now.network_s
        if self._channel.reachability.take_found() or messages:
            self.membership.ask_to_join(unit, packet.address)

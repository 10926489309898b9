"""The broker's rules, with no I/O. It hands out calls and keeps records, and decides nothing."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from heapq import heappop, heappush
from math import cos, inf, radians
from random import Random

from msgspec import structs

from ..core.calls import Call
from ..core.region import Region
from ..core.vehicle import State
from ..wire.channel import Channel
from ..wire.events import Event, LinkDown, Now, Output
from ..wire.messages import (
    BROKER,
    Amend,
    Close,
    Custody,
    IncomingCall,
    Join,
    Message,
    Packet,
    PeerInfo,
    Probe,
    Reports,
    Welcome,
)
from .state import BrokerState, Cancelled, ContactChange, Entry, Received, Reported

_FINISHED_CALLS_KEPT = 1000
_PROBE_EVERY_S = 60.0


@dataclass(slots=True)
class Member:
    """A unit that the broker can reach."""

    site: PeerInfo
    custody: Custody | None = None


class CallIntake:
    """After each call to `handle`, the shell journals `take_entries()` and only then sends.

    `submit`, `cancel` and `reprioritise` take effect at the next call to `handle`.
    """

    def __init__(
        self,
        region: Region,
        *,
        incarnation: int,
        address: str,
        entries: Iterable[Entry] = (),
        hint: bool = True,
        seed: int = 0,
    ) -> None:
        self.state = BrokerState(keep_finished=_FINISHED_CALLS_KEPT)
        self.members: dict[str, Member] = {}
        self.holders: dict[str, set[str]] = {}  # by call
        self.offers = 0
        self._region = region
        self._hint = hint
        self._random = Random(seed)
        self._channel = Channel(BROKER, incarnation, address)
        self._entries: list[Entry] = []
        self._handling: list[tuple[float, str]] = []  # heap, by the end of call handling
        self._offer_due_s: dict[str, float] = {}  # calls that nobody is known to hold
        self._probe_due_s = inf
        self._now = Now(0.0, 0.0)
        for entry in entries:
            self.state.apply(entry)
        self._resumed = set(self.state.unreached)
        for record in self.state.unreached.values():
            self._begin_handling(record.call)

    def submit(self, call: Call) -> bool:
        """False for a known id. Old calls are forgotten, so check the journal as well."""
        if call.id in self.state.calls:
            return False
        self._record(Received(call))
        self._begin_handling(call)
        return True

    def cancel(self, call_id: str, time_s: float) -> bool:
        """False if the call is unknown, reached or cancelled already."""
        if call_id not in self.state.unreached:
            return False
        self._record(Cancelled(call_id, time_s))
        self._reconcile(call_id)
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
            self._reconcile(call_id)
        return True

    def take_entries(self) -> list[Entry]:
        entries, self._entries = self._entries, []
        return entries

    def links(self) -> dict[str, str]:
        members = {unit: member.site.address for unit, member in self.members.items()}
        return self._channel.addresses() | members

    def handle(self, event: Event, now: Now) -> Output:
        self._now = now
        if isinstance(event, Packet):
            self._receive(event)
        elif isinstance(event, LinkDown):
            self._lose(event.peer, ask_back=True)
        for unit in self._channel.silent_peers(now.network_s):
            self._lose(unit, ask_back=False)
        self._offer_due_calls()
        self._probe_holders()
        sends = self._channel.flush(now.network_s)
        alarm_s = min(self._channel.alarm_s, self._probe_due_s, *self._offer_due_s.values(), inf)
        handled_s = self._handling[0][0] if self._handling else inf
        return Output(sends, alarm_s, handled_s, save=bool(self._entries))

    def _record(self, entry: Entry) -> None:
        self.state.apply(entry)
        self._entries.append(entry)

    def _begin_handling(self, call: Call) -> None:
        end_s = call.received_s + self._region.rules.service.call_handling_s
        heappush(self._handling, (end_s, call.id))

    def _send(self, unit: str, message: Message) -> None:
        self._channel.send(unit, self.members[unit].site.address, message)

    def _receive(self, packet: Packet) -> None:
        messages, _ = self._channel.receive(packet, self._now.network_s)
        for message in messages:
            if isinstance(message, Join) and message.site.unit == packet.sender:
                self._admit(message.site)
            elif isinstance(message, Reports):
                self._take_reports(packet.sender, message)
            elif isinstance(message, Custody):
                self._take_custody(packet, message)
        if packet.sender not in self.members and messages:
            self._channel.send(packet.sender, packet.address, Probe())  # it answers by joining

    def _admit(self, site: PeerInfo) -> None:
        member = self.members.get(site.unit)
        if member and member.site.version > site.version:
            return
        if member and member.site.version[0] < site.version[0]:
            self._lose(site.unit, ask_back=False)
        contact = None
        if site.vertex is not None:
            near = self._pick_member(*self._region.graph.position(site.vertex), but=site.unit)
            contact = self.members[near].site if near else None
        self.members.setdefault(site.unit, Member(site)).site = site
        self._send(site.unit, Welcome(contact))
        if site.unit in self.state.lost:
            self._record(ContactChange(site.unit, self._now.scenario_s, is_lost=False))

    def _lose(self, unit: str, *, ask_back: bool) -> None:
        undelivered = self._channel.abandon(unit)
        member = self.members.pop(unit, None)
        if member is None:
            return
        last = self.state.units.get(unit)
        if last and last.state is not State.OFF_DUTY and unit not in self.state.lost:
            self._record(ContactChange(unit, self._now.scenario_s, is_lost=True))
        if ask_back:  # the suspicion may be false
            self._channel.send(unit, member.site.address, Probe())
        calls = [message.call for message in undelivered if isinstance(message, IncomingCall)]
        for call in (*calls, *(member.custody.calls if member.custody else ())):
            self._drop_holder(call.id, unit, wait_s=0.0)

    def _take_reports(self, unit: str, reports: Reports) -> None:
        for number, report in reports.numbered:
            if (reports.series, number) > self.state.last_report.get(unit, (0, 0)):
                self._record(Reported(unit, reports.series, number, report))
                point = self.state.units.get(unit)
                if point and point.call and point.call not in self.state.unreached:
                    self._reconcile(point.call)

    def _take_custody(self, packet: Packet, custody: Custody) -> None:
        unit, member = packet.sender, self.members.get(packet.sender)
        if member is None or member.site.version[0] != packet.incarnation:
            return
        if member.custody and member.custody.edition >= custody.edition:
            return
        before, member.custody = member.custody, custody
        held = {call.id for call in custody.calls}
        for call in before.calls if before else ():
            if call.id not in held:
                self._drop_holder(call.id, unit, wait_s=self._channel.timeout_s)
        for call in custody.calls:
            self.holders.setdefault(call.id, set()).add(unit)
            self._offer_due_s.pop(call.id, None)
            self._reconcile(call.id)

    def _drop_holder(self, call_id: str, unit: str, *, wait_s: float) -> None:
        holders = self.holders.get(call_id, set())
        holders.discard(unit)
        if not holders:
            self.holders.pop(call_id, None)
            if call_id in self.state.unreached:
                self._offer_due_s[call_id] = self._now.network_s + wait_s

    def _reconcile(self, call_id: str) -> None:
        """Tell each holder what it does not know yet of the call."""
        record = self.state.calls.get(call_id)
        is_over = call_id not in self.state.unreached
        if is_over:
            self._offer_due_s.pop(call_id, None)
        for unit in sorted(self.holders.get(call_id, ())) if record else ():
            custody = self.members[unit].custody
            if is_over:
                self._send(unit, Close(call_id))
            elif record and custody and record.call not in custody.calls:
                self._send(unit, Amend(record.call))

    def _offer_due_calls(self) -> None:
        now_s, timeout_s = self._now.network_s, self._channel.timeout_s
        while self._handling and self._handling[0][0] <= self._now.scenario_s:
            call_id = heappop(self._handling)[1]
            if call_id in self.state.unreached and call_id not in self.holders:
                # After a restart, the units first get time to say what they hold.
                self._offer_due_s[call_id] = now_s + timeout_s * (call_id in self._resumed)
        self._resumed.clear()
        for call_id in [call for call, due_s in self._offer_due_s.items() if due_s <= now_s]:
            call = self.state.unreached[call_id].call
            unit = self._pick_member(call.lat, call.lon)
            self._offer_due_s[call_id] = now_s + (timeout_s if unit else 0.5)
            if unit:
                self._send(unit, IncomingCall(call))
                self.offers += 1

    def _probe_holders(self) -> None:
        if not self.holders:
            self._probe_due_s = inf
        elif self._probe_due_s == inf:
            self._probe_due_s = self._now.network_s + _PROBE_EVERY_S
        elif self._probe_due_s <= self._now.network_s:
            self._probe_due_s = self._now.network_s + _PROBE_EVERY_S
            for call_id, holders in self.holders.items():
                record = self.state.unreached.get(call_id)
                # Holders who cannot see each other find out by auctioning the call again.
                shared = record and len(holders) > 1
                for unit in sorted(holders):
                    self._send(unit, Amend(record.call) if record and shared else Probe(True))

    def _pick_member(self, lat: float, lon: float, but: str | None = None) -> str | None:
        """Any unit on duty would do. The one last reported nearest only saves hops."""
        on_duty = {
            unit: member.site.vertex
            for unit, member in self.members.items()
            if member.site.vertex is not None and unit != but
        }
        if not on_duty:
            return None
        if not self._hint:
            return self._random.choice(list(on_duty))
        squeeze = cos(radians(lat))

        def separation(unit: str) -> float:
            point = self.state.units.get(unit)
            at = (point.lat, point.lon) if point else self._region.graph.position(on_duty[unit])
            return (at[0] - lat) ** 2 + ((at[1] - lon) * squeeze) ** 2

        return min(on_duty, key=separation)

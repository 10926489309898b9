"""The units that a broker can reach, what each has said that it holds, and those it cannot."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from random import Random

from ..core.calls import Call
from ..core.needs import can_serve
from ..core.region import Region
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..wire.channel import Channel
from ..wire.messages import (
    Custody,
    Hop,
    IncomingCall,
    LinkHealth,
    Message,
    Notices,
    Packet,
    PeerInfo,
    Probe,
    Welcome,
)
from .positions import UnitPositions
from .state import BrokerState

_CONTACTS_TRIED = 8
_RELAYS_TRIED = 8
_DOUBT_S = 5.0  # time for the transport to report a unit, or for the unit to speak


@dataclass(slots=True)
class Member:
    site: PeerInfo
    custody: Custody | None = None
    health: LinkHealth | None = None
    heard_s: float = 0.0
    lost_neighbours: tuple[str, ...] = ()  # since it last held no call
    contacts: list[str] = field(default_factory=list)  # given to it, and so of no use if it asks

    @property
    def is_isolated(self) -> bool:
        return self.health is not None and self.health.is_isolated


class Membership:
    """`on_contact` hears of a unit that has joined, was lost, or is back. `on_orphan` hears
    of each call that a lost unit held or was being offered, and of the unit."""

    def __init__(
        self,
        region: Region,
        channel: Channel,
        state: BrokerState,
        *,
        on_contact: Callable[[str, bool], None],
        on_orphan: Callable[[str, str], None],
        hint: bool,
        seed: int,
    ) -> None:
        self.by_unit: dict[str, Member] = {}
        self.alarm_s = inf
        self._doubted_s: dict[str, float] = {}  # when a neighbour reported each lost; oldest first
        self._journalled: dict[str, str] = {}  # addresses, since this broker started
        self._types: dict[str, str] = {}  # of each unit that has joined since then
        self._region = region
        self._channel = channel
        self._state = state
        self._on_contact = on_contact
        self._on_orphan = on_orphan
        self._hint = hint
        self._random = Random(seed)
        self._positions = UnitPositions()
        for point in state.units.values():
            self.follow(point)
        channel.reachability.advise_by(self)

    def send(self, unit: str, message: Message) -> None:
        self._channel.send(unit, self.by_unit[unit].site.address, message)

    def hop(self, unit: str) -> Hop:
        member = self.by_unit.get(unit)
        return Hop(unit, (member.site if member else self._state.addresses[unit]).address or "")

    def follow(self, point: TrackPoint) -> None:
        self._positions.place(point.unit, point.lat, point.lon)

    def admit(self, site: PeerInfo) -> None:
        unit, member = site.unit, self.by_unit.get(site.unit)
        if member and member.site.version > site.version:
            return
        if member and member.site.version[0] < site.version[0]:
            self._drop(unit)
        member = self.by_unit.setdefault(unit, Member(site))
        member.site = site
        self._types[unit] = site.unit_type
        self.send(unit, Welcome(self._contact_for(member)))
        if notices := tuple(issued.notice for issued in self._state.notices.values()):
            self.send(unit, Notices(notices))
        is_news = self._journalled.get(unit) != site.address
        self._journalled[unit] = site.address
        if is_news or unit in self._state.lost:
            self._on_contact(unit, False)

    def note_if_back(self, unit: str) -> None:
        if unit in self.by_unit and unit in self._state.lost:
            self._on_contact(unit, False)

    def lose(self, unit: str, now_s: float) -> None:
        """The suspicion may be false, or true of one link only, so the unit is pinged."""
        self._drop(unit)
        if self.is_unheard(unit):
            self._channel.reachability.lose(self.hop(unit), now_s)

    def note_lost_neighbours(self, unit: str, lost: tuple[str, ...], now_s: float) -> None:
        """A unit that is cut off takes over its neighbours' calls, and may drive to one unseen.
        So while a neighbour holds calls, a loss must be found out even if that unit was idle."""
        member = self.by_unit[unit]
        if member.custody is None or member.custody.calls:
            member.lost_neighbours = lost
            for other in filter(self.by_unit.__contains__, lost):
                self._doubted_s.setdefault(other, now_s)
                self.alarm_s = min(self.alarm_s, now_s + _DOUBT_S)

    def probe_doubted(self, now_s: float) -> None:
        while self.alarm_s <= now_s:
            unit = next(iter(self._doubted_s))
            member, since_s = self.by_unit.get(unit), self._doubted_s.pop(unit)
            if member and member.heard_s < since_s - _DOUBT_S:
                self.send(unit, Probe(is_member=True))
            self.alarm_s = next(iter(self._doubted_s.values()), inf) + _DOUBT_S

    def look_for(self, units: Iterable[str], pressing: Collection[str], now_s: float) -> None:
        """Ping those that are unheard, and do so often where something waits for the answer."""
        links = self._channel.reachability
        for unit in filter(self.is_unheard, (*units, *sorted(pressing))):
            if unit not in links.troubled:
                links.lose(self.hop(unit), now_s)
            elif unit in pressing and unit not in links.pressing:
                links.ping_soon(unit, now_s)
        links.pressing = pressing

    def ask_to_join(self, unit: str, address: str) -> None:
        if unit not in self.by_unit:
            self._channel.send(unit, address, Probe())

    def take_custody(self, packet: Packet, custody: Custody) -> list[str] | None:
        """The calls that the sender has ceased to hold, or None if the statement is out of date."""
        member = self._sender_of(packet)
        if member is None or (member.custody and member.custody.edition >= custody.edition):
            return None
        before, member.custody = member.custody, custody
        held = {call.id for call in custody.calls}
        if not held:
            member.lost_neighbours = ()
        return [call.id for call in (before.calls if before else ()) if call.id not in held]

    def take_health(self, packet: Packet, health: LinkHealth) -> None:
        member = self._sender_of(packet)
        if member and (member.health is None or member.health.edition < health.edition):
            member.health = health

    def is_idle(self, unit: str) -> bool:
        point = self._state.units.get(unit)
        return point is not None and point.state is State.IDLE

    def could_take(self, request: Call, unit: str) -> bool:
        """By its type. One of a type that this broker does not know might."""
        unit_type = self._types.get(unit)
        return unit_type is None or can_serve(self._region.rules, unit_type, request)

    def type_of(self, unit: str) -> str | None:
        return self._types.get(unit)

    def is_unheard(self, unit: str) -> bool:
        """Even one that was off duty: its shift may have begun since."""
        return unit in self._state.addresses and unit not in self.by_unit

    def nearest_members(self, lat: float, lon: float) -> Iterator[str]:
        return filter(self.by_unit.__contains__, self._positions.nearest_first(lat, lon))

    def nearest_unheard(self, lat: float, lon: float) -> Iterator[str]:
        if len(self._state.addresses) > len(self.by_unit):
            yield from filter(self.is_unheard, self._positions.nearest_first(lat, lon))

    def pick(self, lat: float, lon: float, but: Collection[str] = ()) -> str | None:
        """Any unit on duty would do. The one last reported nearest only saves hops.

        A busy unit with no peers can do nothing for a call, and comes last.
        """
        members, last_resort = self.by_unit, None
        if self._hint:
            units = self.nearest_members(lat, lon)
        else:
            units = iter(self._random.sample(list(members), len(members)))
        for unit in units:
            if members[unit].site.vertex is not None and unit not in but:
                if not members[unit].is_isolated or self.is_idle(unit):
                    return unit
                last_resort = last_resort or unit
        return last_resort

    def is_wanted(self, name: str) -> bool:
        return name in self.by_unit or self.is_unheard(name)

    def relays_for(self, name: str) -> list[Hop]:
        point = self._state.units.get(name)
        units = self.nearest_members(point.lat, point.lon) if point else self.by_unit
        return [self.hop(unit) for unit in islice(units, _RELAYS_TRIED) if unit != name]

    def _contact_for(self, member: Member) -> PeerInfo | None:
        site = member.site
        if site.vertex is None:
            return None
        lat, lon = self._region.graph.position(site.vertex)
        if site.unit not in self._positions:
            self._positions.place(site.unit, lat, lon)
        contact = self.pick(lat, lon, but=[site.unit, *member.contacts])
        if contact is None or len(member.contacts) == _CONTACTS_TRIED:
            member.contacts = []
            contact = self.pick(lat, lon, but=[site.unit])
        if contact is None:
            return None
        member.contacts.append(contact)
        return self.by_unit[contact].site

    def _sender_of(self, packet: Packet) -> Member | None:
        member = self.by_unit.get(packet.sender)
        return member if member and member.site.version[0] == packet.incarnation else None

    def _drop(self, unit: str) -> None:
        undelivered = self._channel.abandon(unit)
        member = self.by_unit.pop(unit, None)
        if member is None:
            return
        point = self._state.units.get(unit)
        was_on_duty = point is not None and point.state is not State.OFF_DUTY
        if was_on_duty and self.is_unheard(unit) and unit not in self._state.lost:
            self._on_contact(unit, True)
        calls = [message.call for message in undelivered if isinstance(message, IncomingCall)]
        for call in (*calls, *(member.custody.calls if member.custody else ())):
            self._on_orphan(call.id, unit)

"""A broker's list of the units that are in contact with it (its *members*).

It keeps the requests that each says it holds, and pings the units that it has lost.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from random import Random

from ..core.calls import Call
from ..core.needs import can_serve
from ..core.region import Region
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..wire.channel import Channel
from ..wire.messages import Custody, Hop, LinkHealth, Notices, PeerInfo, Probe, Welcome
from ..wire.packet import Message, Packet
from .positions import UnitPositions
from .state import BrokerState

_CONTACTS_TRIED = 8
_RELAYS_TRIED = 8
_HOSTS_TRIED = 8
_RECENTLY_S = 3600.0  # a unit that has been unheard for longer is most likely switched off


@dataclass(slots=True)
class Member:
    site: PeerInfo
    custody: Custody | None = None
    health: LinkHealth | None = None
    told: dict[str, Sequence[Message]] = field(default_factory=dict)  # since it joined, by topic
    contacts: list[str] = field(default_factory=list)  # given to it, and so of no use if it asks

    @property
    def is_isolated(self) -> bool:
        return self.health is not None and self.health.is_isolated


class Membership:
    """`on_contact` hears of a unit that has joined, was lost, or is back."""

    def __init__(
        self,
        region: Region,
        channel: Channel,
        state: BrokerState,
        *,
        on_contact: Callable[[str, bool], None],
        hint: bool,
        seed: int,
    ) -> None:
        self.by_unit: dict[str, Member] = {}
        self._journalled: dict[str, str] = {}  # addresses, since this broker started
        self._types: dict[str, str] = {}  # of each unit that has joined since then
        self._unheard_since_s: dict[str, float] = {}
        self._region = region
        self._channel = channel
        self._state = state
        self._on_contact = on_contact
        self._hint = hint
        self._random = Random(seed)
        self._positions = UnitPositions()
        for point in state.units.values():
            self.follow(point)
        channel.reachability.advise_by(self)

    @property
    def has_unheard(self) -> bool:
        return len(self._state.addresses) > len(self.by_unit)

    def send(self, unit: str, message: Message) -> None:
        self._channel.send(unit, self.by_unit[unit].site.address, message)

    def tell(self, unit: str, topic: str, messages: Sequence[Message]) -> None:
        """All that a member must now know on a topic. It is sent what it has not been yet."""
        told = self.by_unit[unit].told
        for message in messages:
            if message not in told.get(topic, ()):
                self.send(unit, message)
        told[topic] = messages

    def hop(self, unit: str) -> Hop:
        member = self.by_unit.get(unit)
        return Hop(unit, (member.site if member else self._state.addresses[unit]).address or "")

    def follow(self, point: TrackPoint) -> None:
        self._positions.place(point.unit, point.lat, point.lon)

    def admit(self, site: PeerInfo) -> None:
        unit, member = site.unit, self.by_unit.get(site.unit)
        if member and member.site.version > site.version:
            return
        member = self.by_unit.setdefault(unit, Member(site))
        member.site, member.told = site, {}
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

    def lose(self, unit: str, now_s: float, *, is_back: bool) -> list[Message]:
        """Returns what it may not have had. The suspicion may be false, or true of one link only,
        so the unit is pinged, unless its next process `is_back` already."""
        undelivered = self._channel.abandon(unit)
        point, was_member = self._state.units.get(unit), self.by_unit.pop(unit, None) is not None
        if was_member:
            self._unheard_since_s[unit] = now_s
        if self.is_unheard(unit):
            if not is_back:
                self._channel.reachability.lose(self.hop(unit), now_s)
            was_on_duty = point is not None and point.state is not State.OFF_DUTY
            if was_member and was_on_duty and unit not in self._state.lost:
                self._on_contact(unit, True)
        return undelivered

    def look_for(self, units: Iterable[str], pressing: Collection[str], now_s: float) -> None:
        """Ping those of `units` that are unheard, and ping the `pressing` ones often."""
        links = self._channel.reachability
        for unit in (*filter(self.is_unheard, units), *sorted(pressing)):
            if unit not in links.troubled:
                links.lose(self.hop(unit), now_s)
            elif unit in pressing and unit not in links.pressing:
                links.ping_soon(unit, now_s)
        links.pressing = pressing

    def recently_unheard(self, now_s: float) -> Iterator[str]:
        """The units that were lost in the last hour.

        A unit that this process has never heard counts as lost when this method first finds it.
        """
        for unit in self._state.addresses.keys() - self.by_unit.keys():
            if now_s < self._unheard_since_s.setdefault(unit, now_s) + _RECENTLY_S:
                yield unit

    def ask_to_join(self, unit: str, address: str) -> None:
        if unit not in self.by_unit:
            self._channel.send(unit, address, Probe())

    def ask_known_units_to_join(self) -> None:
        for unit in self._state.addresses.keys() - self._state.lost.keys():
            self.ask_to_join(unit, self.hop(unit).address)

    def take_custody(self, packet: Packet, custody: Custody) -> bool:
        """False if the statement is out of date."""
        member = self._sender_of(packet)
        if member is None or (member.custody and member.custody.edition >= custody.edition):
            return False
        member.custody = custody
        return True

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
        if self.has_unheard:
            yield from filter(self.is_unheard, self._positions.nearest_first(lat, lon))

    def pick(
        self, lat: float, lon: float, *, skip: int = 0, but: Collection[str] = ()
    ) -> str | None:
        """Any unit on duty would do. The one last reported nearest only saves hops.

        A busy unit with no peers can do nothing for a call, and comes last.
        """
        members = self.by_unit
        if self._hint:
            units = self.nearest_members(lat, lon)
        else:
            units = iter(self._random.sample(list(members), len(members)))
        on_duty = (u for u in units if members[u].site.vertex is not None and u not in but)
        found = list(islice(on_duty, _HOSTS_TRIED))
        found.sort(key=lambda unit: members[unit].is_isolated and not self.is_idle(unit))
        return found[skip % len(found)] if found else None

    def is_wanted(self, name: str) -> bool:
        return name in self.by_unit or self.is_unheard(name)

    def is_watched(self, name: str) -> bool:
        return True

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

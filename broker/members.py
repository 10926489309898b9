"""The units that a broker can reach, and what each has said that it holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import cos, radians
from random import Random

from ..core.region import Region
from ..core.vehicle import State
from ..wire.channel import Channel
from ..wire.messages import Custody, IncomingCall, Message, Packet, PeerInfo, Probe, Welcome
from .state import BrokerState


@dataclass(slots=True)
class Member:
    site: PeerInfo
    custody: Custody | None = None


class Membership:
    """`on_contact` hears of a unit that was lost, or is back. `on_orphan` hears of each call that
    a lost unit held or was being offered, and of the unit."""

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
        self._region = region
        self._channel = channel
        self._state = state
        self._on_contact = on_contact
        self._on_orphan = on_orphan
        self._hint = hint
        self._random = Random(seed)

    def send(self, unit: str, message: Message) -> None:
        self._channel.send(unit, self.by_unit[unit].site.address, message)

    def admit(self, site: PeerInfo) -> None:
        member = self.by_unit.get(site.unit)
        if member and member.site.version > site.version:
            return
        if member and member.site.version[0] < site.version[0]:
            self.lose(site.unit, ask_back=False)
        contact = None
        if site.vertex is not None:
            near = self.pick(*self._region.graph.position(site.vertex), but=site.unit)
            contact = self.by_unit[near].site if near else None
        self.by_unit.setdefault(site.unit, Member(site)).site = site
        self.send(site.unit, Welcome(contact))
        self.note_if_back(site.unit)

    def note_if_back(self, unit: str) -> None:
        if unit in self.by_unit and unit in self._state.lost:
            self._on_contact(unit, False)

    def lose(self, unit: str, *, ask_back: bool) -> None:
        undelivered = self._channel.abandon(unit)
        member = self.by_unit.pop(unit, None)
        if member is None:
            return
        last = self._state.units.get(unit)
        if last and last.state is not State.OFF_DUTY and unit not in self._state.lost:
            self._on_contact(unit, True)
        if ask_back:  # the suspicion may be false
            self._channel.send(unit, member.site.address, Probe())
        calls = [message.call for message in undelivered if isinstance(message, IncomingCall)]
        for call in (*calls, *(member.custody.calls if member.custody else ())):
            self._on_orphan(call.id, unit)

    def take_custody(self, packet: Packet, custody: Custody) -> list[str] | None:
        """The calls that the sender has ceased to hold, or None if the statement is out of date."""
        member = self.by_unit.get(packet.sender)
        if member is None or member.site.version[0] != packet.incarnation:
            return None
        if member.custody and member.custody.edition >= custody.edition:
            return None
        before, member.custody = member.custody, custody
        held = {call.id for call in custody.calls}
        return [call.id for call in (before.calls if before else ()) if call.id not in held]

    def pick(self, lat: float, lon: float, but: str | None = None) -> str | None:
        """Any unit on duty would do. The one last reported nearest only saves hops."""
        on_duty = {
            unit: member.site.vertex
            for unit, member in self.by_unit.items()
            if member.site.vertex is not None and unit != but
        }
        if not on_duty:
            return None
        if not self._hint:
            return self._random.choice(list(on_duty))
        squeeze = cos(radians(lat))

        def separation(unit: str) -> float:
            point = self._state.units.get(unit)
            at = (point.lat, point.lon) if point else self._region.graph.position(on_duty[unit])
            return (at[0] - lat) ** 2 + ((at[1] - lon) * squeeze) ** 2

        return min(on_duty, key=separation)

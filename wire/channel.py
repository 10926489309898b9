"""Hop-by-hop delivery over links that lose, repeat and reorder. It does no I/O.

A packet is sent again until it is acknowledged or the peer has stayed silent for too long.
Retrying on each hop keeps a long relay quick on a bad network, where retrying end to end
would not. Order is not restored: every message carries what makes it safe out of order.

All waits follow the measured round trip. An acknowledgement says whether it is for a packet's first
try, so a network that has slowed is noticed within one exchange.

An acknowledgement waits a moment, in case a reply can carry it. It is *lazy* if it may wait up to
30 minutes for any later packet. A sender allows that for a message that needs no answer, such as a
move, but only after 30 packets in a row have arrived at the first try. One loss ends it. The price
is that the first such packet to be lost is repeated only when a later one has been acknowledged,
or when the 30 minutes are over.

A packet that itself carries a prompt acknowledgement may also be acknowledged lazily. If it is
lost, the peer repeats its own packet, and that makes this end retry at once.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf

from msgspec import structs

from ..core.bounded import evict_oldest
from .events import Send
from .messages import MAX_RELAYS, Detour, Hop, Ping, Pong, Relay, Review
from .packet import Message, Packet
from .reachability import Path, Reachability

ACK_DELAY_S = 0.02  # waiting a little lets most acknowledgements ride on a reply
LAZY_ACK_DELAY_S = 1800.0
_CLEAN_PACKETS = 30  # acknowledged at the first try, in a row, before any may be lazy
_MIN_RETRY_S = 0.1
_MAX_RETRY_S = 8.0
_PEERS_TIMED = 5
_SILENT_TRIES = 8
_SILENT_S = 3.0
_MAX_TRIES = 40
_REMEMBERED_PACKETS = 256
_REMEMBERED_PEERS = 1024
_SIGNALS = (Ping(),), (Pong(),)
_LATE_NEWS_S = 4.0  # a transport may take this long to report that a process has died


@dataclass(slots=True)
class _InFlight:
    to: str
    address: str
    packet: Packet
    first_s: float
    due_s: float
    heard_s: float  # the later of the first prompt try and the peer's last sign of life
    is_lazy: bool  # at its first try
    tries: int = 1
    silent_tries: int = 1


@dataclass(slots=True)
class _Outgoing:
    address: str
    messages: list[Message] = field(default_factory=list)
    reliable: bool = False
    is_prompt: bool = False


@dataclass(slots=True)
class _OwedAcks:
    address: str
    due_s: float
    acks: list[tuple[int, int]]
    is_prompt: bool = False
    echo: int = 0


class Channel:
    def __init__(self, name: str, incarnation: int, address: str) -> None:
        self.reachability = Reachability()
        self.retry_s = 0.4
        # Silent peers, to which nothing is sent that wants acknowledging.
        self.muted: set[str] = set()
        self.name = name
        self.incarnation = incarnation
        self._address = address
        self._number = 0
        self._outgoing: dict[str, _Outgoing] = {}
        self._routed: list[Send] = []  # pings, and packets that are passing through
        self._in_flight: dict[int, _InFlight] = {}
        self._owed: dict[str, _OwedAcks] = {}
        self._seen: dict[tuple[str, int, int], None] = {}
        self._incarnations: dict[str, int] = {}  # the latest of each peer
        self._restarts: dict[str, tuple[float, str]] = {}  # by peer: when it was heard, and where
        self._acks_due_s = self._retry_due_s = inf
        self._round_trips_s: dict[str, float] = {}  # of the peers that answered last
        self._clean_packets = 0

    @property
    def alarm_s(self) -> float:
        return min(self._acks_due_s, self._retry_due_s, self.reachability.due_s)

    @property
    def timeout_s(self) -> float:
        """How long to wait for an answer that has to cross a few links."""
        return 1.0 + 10 * self.retry_s

    @property
    def is_drained(self) -> bool:
        """No prompt acknowledgement is awaited."""
        return all(flight.packet.is_lazy for flight in self._in_flight.values())

    def is_retrying(self, peer: str) -> bool:
        """Whether a packet to the peer has gone unanswered twice, and is still being sent."""
        return any(flight.to == peer and flight.tries > 2 for flight in self._in_flight.values())

    def addresses(self) -> dict[str, str]:
        """The peers whose links matter now: relays, and those that are due to acknowledge."""
        awaited = {f.to: f.address for f in self._in_flight.values() if not f.packet.is_lazy}
        return awaited | self.reachability.first_relays()

    def send(
        self,
        to: str,
        address: str,
        message: Message,
        *,
        reliable: bool = True,
        may_ack_late: bool = False,
    ) -> None:
        if reliable and to in self.muted:
            return
        outgoing = self._outgoing.get(to)
        if outgoing is None:
            outgoing = self._outgoing[to] = _Outgoing(address)
        outgoing.messages.append(message)
        if reliable:
            outgoing.reliable = True
            outgoing.is_prompt |= not may_ack_late

    def pass_on(self, packet: Packet) -> bool:
        """True if the packet is for another process, to which this one is a relay."""
        if packet.detour is None or not packet.detour.ahead:
            return False
        here = Hop(self.name, self._address)
        if onward := self.reachability.onward(packet.sender, packet.detour, here):
            hop, detour = onward
            self._routed.append(Send(hop.name, hop.address, structs.replace(packet, detour=detour)))
        return True

    def receive(self, packet: Packet, now_s: float) -> tuple[tuple[Message, ...], list[Message]]:
        """The packet's messages, unless it is a repeat, and those of ours that it acknowledges."""
        sender = packet.sender
        if packet.detour and packet.detour.ahead:
            return (), []
        if self._incarnations.get(sender, -1) < packet.incarnation:
            self._note_incarnation(packet, now_s)
        if not packet.number and packet.messages in _SIGNALS:
            self._hear_ping_or_pong(packet, now_s)
            return (), []
        delivered = self._take_acks(packet, now_s) if self._in_flight else []
        if not packet.number:
            return packet.messages, delivered
        if packet.detour or sender in self.reachability.troubled:
            self.reachability.hear_packet(_way_back(packet), now_s)
        due_s = now_s + (LAZY_ACK_DELAY_S if packet.is_lazy else ACK_DELAY_S)
        owed = self._owed.get(sender)
        if owed is None:
            owed = self._owed[sender] = _OwedAcks(packet.address, due_s, [])
        owed.address, owed.due_s = packet.address, min(owed.due_s, due_s)
        owed.is_prompt |= not packet.is_lazy
        if not packet.is_repeat:
            owed.echo = packet.number
        owed.acks.append((packet.incarnation, packet.number))
        self._acks_due_s = min(self._acks_due_s, due_s)
        key = (sender, packet.incarnation, packet.number)
        if key in self._seen:
            self._hurry(sender, now_s)
            return (), delivered
        self._seen[key] = None
        evict_oldest(self._seen, _REMEMBERED_PACKETS)
        return packet.messages, delivered

    def hear_link_down(self, peer: str, now_s: float, *, is_dead: bool = False) -> bool:
        """Whether to give up on the peer at once.

        Just after a peer's restart, the news may be of the process that died. To believe it would
        offer the new one's calls twice, so the peer is asked, and lost only if it stays silent.
        """
        heard_s, address = self._restarts.get(peer, (-inf, ""))
        if now_s <= heard_s + _LATE_NEWS_S:
            self._ask_for_ack(Hop(peer, address))
            return False
        return is_dead or not self.reachability.is_relayed(peer)

    def silent_peers(self, now_s: float) -> list[str]:
        """Those to give up on. The caller must `abandon` each."""
        if now_s < self._retry_due_s:
            return []
        return sorted(
            {
                flight.to
                for flight in self._in_flight.values()
                if flight.due_s <= now_s
                and (
                    (flight.silent_tries >= _SILENT_TRIES and now_s - flight.heard_s >= _SILENT_S)
                    or flight.tries >= _MAX_TRIES
                )
            }
        )

    def abandon(self, peer: str) -> list[Message]:
        """Stop sending to a peer, and return what it may not have had."""
        return self.recall(peer, ())

    def recall(self, peer: str, kinds_kept: tuple[type, ...]) -> list[Message]:
        """Take back the messages to a peer, but for those of some kinds.

        A `Review` that has gone out is dropped instead. It has probably arrived, and if it were
        sent again at each link that changes on its way, the copies would multiply.
        """
        recalled: list[Message] = []

        def kept(messages: tuple[Message, ...] | list[Message]) -> list[Message]:
            recalled.extend(message for message in messages if not isinstance(message, kinds_kept))
            return [message for message in messages if isinstance(message, kinds_kept)]

        for number, flight in list(self._in_flight.items()):
            if flight.to == peer:
                if messages := kept([m for m in flight.packet.messages if not _is_review(m)]):
                    flight.packet = structs.replace(flight.packet, messages=tuple(messages))
                else:
                    del self._in_flight[number]
        if outgoing := self._outgoing.get(peer):
            outgoing.messages = kept(outgoing.messages)
            if not outgoing.messages:
                del self._outgoing[peer]
        return recalled

    def flush(self, now_s: float) -> list[Send]:
        """All that is due: one packet for each peer with news, the retries and the pings."""
        sends = self._retries(now_s) if self._retry_due_s <= now_s else []
        if self.reachability.due_s <= now_s:
            self._ping(now_s)
        if self._routed:
            sends += self._routed
            self._routed = []
        if self._acks_due_s <= now_s:
            for to, owed in self._owed.items():
                if owed.due_s <= now_s and to not in self._outgoing:
                    self._outgoing[to] = _Outgoing(owed.address)
        if self._outgoing:
            sends += [self._pack(to, outgoing, now_s) for to, outgoing in self._outgoing.items()]
            self._outgoing.clear()
            self._acks_due_s = min([owed.due_s for owed in self._owed.values()], default=inf)
        return sends

    def _pack(self, to: str, outgoing: _Outgoing, now_s: float) -> Send:
        owed = self._owed.pop(to, None)
        self._number += outgoing.reliable
        is_lazy = (
            (not outgoing.is_prompt or (owed is not None and owed.is_prompt))
            and self._clean_packets >= _CLEAN_PACKETS
            and to not in self.reachability.troubled
        )
        packet = Packet(
            sender=self.name,
            incarnation=self.incarnation,
            address=self._address,
            number=self._number if outgoing.reliable else 0,
            acks=tuple(owed.acks) if owed else (),
            messages=tuple(outgoing.messages),
            is_lazy=is_lazy,
            echo=owed.echo if owed else 0,
        )
        if outgoing.reliable:
            heard_s = now_s + LAZY_ACK_DELAY_S + _SILENT_S if is_lazy else now_s
            due_s = heard_s + self.retry_s
            flight = _InFlight(to, outgoing.address, packet, now_s, due_s, heard_s, is_lazy)
            self._in_flight[self._number] = flight
            self._retry_due_s = min(self._retry_due_s, due_s)
        return self._route(to, outgoing.address, packet)

    def _route(self, to: str, address: str, packet: Packet) -> Send:
        if to in self.reachability.troubled:
            return _along(self.reachability.path_to(Hop(to, address)), packet)
        return Send(to, address, packet)

    def _take_acks(self, packet: Packet, now_s: float) -> list[Message]:
        delivered: list[Message] = []
        was_next, newest = False, 0
        for incarnation, number in packet.acks:
            flight = self._in_flight.get(number)
            if flight and incarnation == self.incarnation and flight.to == packet.sender:
                del self._in_flight[number]
                delivered += flight.packet.messages
                newest = max(newest, number)
                was_next |= flight.due_s == self._retry_due_s
                self._clean_packets = self._clean_packets + 1 if flight.tries == 1 else 0
                # The answer to a packet that was sent again may be to any try, unless it says.
                if not flight.is_lazy and (flight.tries == 1 or packet.echo == number):
                    self._time_round_trip(flight.to, now_s - flight.first_s)
        if was_next:
            self._plan_retries()
        for number, flight in self._in_flight.items():
            if number < newest and flight.to == packet.sender and flight.heard_s > now_s:
                # Its acknowledgement would have come with these, so it is lost or was overtaken.
                flight.heard_s, flight.due_s = now_s, now_s + self.retry_s
                self._retry_due_s = min(self._retry_due_s, flight.due_s)
        if packet.acks and self._retry_due_s < now_s + _MAX_RETRY_S:
            # Only an acknowledgement shows that the peer hears this process.
            for flight in self._in_flight.values():
                if flight.tries > 1 and flight.to == packet.sender:
                    flight.heard_s, flight.silent_tries = now_s, 0
        return delivered

    def _time_round_trip(self, peer: str, sample_s: float) -> None:
        """The estimate rises at once and falls slowly, since a retry that comes early is wasted.

        It is the second slowest peer's, so that one which stalls does not put off all deadlines.
        """
        times_s = self._round_trips_s
        before_s = times_s.pop(peer, sample_s)
        times_s[peer] = max(sample_s, before_s + (sample_s - before_s) / 2)
        evict_oldest(times_s, _PEERS_TIMED)
        round_trip_s = sorted(times_s.values())[-2:][0]
        self.retry_s = min(max(1.5 * round_trip_s + ACK_DELAY_S, _MIN_RETRY_S), _MAX_RETRY_S)

    def _retries(self, now_s: float) -> list[Send]:
        sends = []
        for flight in self._in_flight.values():
            if flight.due_s <= now_s:
                flight.due_s = now_s + min(self.retry_s * 1.2**flight.tries, _MAX_RETRY_S)
                flight.tries += 1
                flight.silent_tries += 1
                flight.packet = structs.replace(
                    flight.packet, is_lazy=False, is_repeat=True, echo=0
                )
                sends.append(self._route(flight.to, flight.address, flight.packet))
        self._plan_retries()
        return sends

    def _hurry(self, peer: str, now_s: float) -> None:
        self._clean_packets = 0
        for flight in self._in_flight.values():
            if flight.to == peer and flight.packet.is_lazy:
                flight.due_s = flight.heard_s = self._retry_due_s = now_s

    def _plan_retries(self) -> None:
        self._retry_due_s = min([flight.due_s for flight in self._in_flight.values()], default=inf)

    def _ping(self, now_s: float) -> None:
        for path in self.reachability.take_pings(now_s):
            self._signal(path, Ping())
            if self.reachability.needs_watching(path[-1].name):
                self._ask_for_ack(path[-1])

    def _ask_for_ack(self, peer: Hop) -> None:
        outgoing = self._outgoing.setdefault(peer.name, _Outgoing(peer.address))
        outgoing.reliable = outgoing.is_prompt = True

    def _note_incarnation(self, packet: Packet, now_s: float) -> None:
        if packet.sender in self._incarnations:
            self._restarts[packet.sender] = now_s, packet.address
        self._incarnations[packet.sender] = packet.incarnation
        for peer in evict_oldest(self._incarnations, _REMEMBERED_PEERS):
            self._restarts.pop(peer, None)

    def _hear_ping_or_pong(self, packet: Packet, now_s: float) -> None:
        back = _way_back(packet)
        if isinstance(packet.messages[0], Ping):
            self.reachability.hear_ping(back, now_s)
            self._signal(back, Pong())
        else:
            self.reachability.hear_pong(back, now_s)

    def _signal(self, path: Path, message: Ping | Pong) -> None:
        packet = Packet(
            sender=self.name,
            incarnation=self.incarnation,
            address=self._address,
            number=0,
            acks=(),
            messages=(message,),
        )
        if len(path) <= MAX_RELAYS + 1:
            self._routed.append(_along(path, packet))


def _is_review(message: Message) -> bool:
    return isinstance(message, Relay) and isinstance(message.message, Review)


def _along(path: Path, packet: Packet) -> Send:
    if len(path) > 1:
        packet = structs.replace(packet, detour=Detour(ahead=path[1:], behind=()))
    return Send(path[0].name, path[0].address, packet)


def _way_back(packet: Packet) -> Path:
    behind = packet.detour.behind if packet.detour else ()
    return *reversed(behind), Hop(packet.sender, packet.address)

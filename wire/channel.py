"""Hop-by-hop delivery over links that lose, repeat and reorder. It does no I/O.

A packet is sent again until it is acknowledged or the peer has stayed silent for too long.
Retrying on each hop keeps a long relay quick on a bad network, where retrying end to end
would not. Order is not restored: every message carries what makes it safe out of order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from ..core.bounded import evict_oldest
from .events import Send
from .messages import Message, Packet

ACK_DELAY_S = 0.02  # waiting a little lets most acknowledgements ride on a reply
_MIN_RETRY_S = 0.1
_MAX_RETRY_S = 8.0
_SILENT_TRIES = 8
_SILENT_S = 3.0
_MAX_TRIES = 40
_REMEMBERED_PACKETS = 256


@dataclass(slots=True)
class _InFlight:
    send: Send
    first_s: float
    due_s: float
    heard_s: float  # the later of the first try and the peer's last sign of life
    tries: int = 1
    silent_tries: int = 1


@dataclass(slots=True)
class _Outgoing:
    address: str
    messages: list[Message] = field(default_factory=list)
    reliable: bool = False


class Channel:
    def __init__(self, name: str, incarnation: int, address: str) -> None:
        self._name = name
        self._incarnation = incarnation
        self._address = address
        self._number = 0
        self._outgoing: dict[str, _Outgoing] = {}
        self._in_flight: dict[int, _InFlight] = {}
        self._owed: dict[str, tuple[str, list[tuple[int, int]]]] = {}
        self._seen: dict[tuple[str, int, int], None] = {}
        self._acks_due_s = self._retry_due_s = inf
        self._round_trip_s = 0.2
        self.retry_s = 0.4

    @property
    def alarm_s(self) -> float:
        return min(self._acks_due_s, self._retry_due_s)

    @property
    def timeout_s(self) -> float:
        """How long to wait for an answer that has to cross a few links."""
        return 1.0 + 10 * self.retry_s

    @property
    def is_drained(self) -> bool:
        return not self._in_flight

    def addresses(self) -> dict[str, str]:
        """The peers that have yet to acknowledge something."""
        return {flight.send.to: flight.send.address for flight in self._in_flight.values()}

    def send(self, to: str, address: str, message: Message, *, reliable: bool = True) -> None:
        outgoing = self._outgoing.get(to)
        if outgoing is None:
            outgoing = self._outgoing[to] = _Outgoing(address)
        outgoing.messages.append(message)
        outgoing.reliable |= reliable

    def receive(self, packet: Packet, now_s: float) -> tuple[tuple[Message, ...], list[Message]]:
        """The packet's messages, unless it is a repeat, and those of ours that it acknowledges."""
        delivered = self._take_acks(packet, now_s) if self._in_flight else []
        if not packet.number:
            return packet.messages, delivered
        owed = self._owed.get(packet.sender)
        if owed is None:
            owed = self._owed[packet.sender] = packet.address, []
        owed[1].append((packet.incarnation, packet.number))
        self._acks_due_s = min(self._acks_due_s, now_s + ACK_DELAY_S)
        key = (packet.sender, packet.incarnation, packet.number)
        if key in self._seen:
            return (), delivered
        self._seen[key] = None
        evict_oldest(self._seen, _REMEMBERED_PACKETS)
        return packet.messages, delivered

    def _take_acks(self, packet: Packet, now_s: float) -> list[Message]:
        delivered: list[Message] = []
        for incarnation, number in packet.acks:
            flight = self._in_flight.get(number)
            if flight and incarnation == self._incarnation and flight.send.to == packet.sender:
                del self._in_flight[number]
                delivered += flight.send.packet.messages
                self._time_round_trip(flight, now_s)
        if not self._in_flight:
            self._retry_due_s = inf
        elif self._retry_due_s < now_s + self.retry_s:
            for flight in self._in_flight.values():
                if flight.tries > 1 and flight.send.to == packet.sender:
                    flight.heard_s, flight.silent_tries = now_s, 0
        return delivered

    def _time_round_trip(self, flight: _InFlight, now_s: float) -> None:
        sample_s = now_s - flight.first_s
        if flight.tries > 1:
            # The answer may be to any try, so it only shows that the estimate may be low.
            sample_s = min(sample_s, 1.3 * self._round_trip_s + 0.02)
        self._round_trip_s += (sample_s - self._round_trip_s) / 4
        self.retry_s = min(max(1.5 * self._round_trip_s + ACK_DELAY_S, _MIN_RETRY_S), _MAX_RETRY_S)

    def silent_peers(self, now_s: float) -> list[str]:
        """Those to give up on. The caller must `abandon` each."""
        if now_s < self._retry_due_s:
            return []
        return sorted(
            {
                flight.send.to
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
        numbers = [number for number, flight in self._in_flight.items() if flight.send.to == peer]
        messages = [
            m for number in numbers for m in self._in_flight.pop(number).send.packet.messages
        ]
        if outgoing := self._outgoing.pop(peer, None):
            messages += outgoing.messages
        return messages

    def recall(self, peer: str, is_wanted: Callable[[Message], bool]) -> list[Message]:
        """Take back the messages to a peer that are not wanted on that link any more."""
        recalled: list[Message] = []

        def kept(messages: tuple[Message, ...] | list[Message]) -> list[Message]:
            recalled.extend(message for message in messages if not is_wanted(message))
            return [message for message in messages if is_wanted(message)]

        for number, flight in list(self._in_flight.items()):
            if flight.send.to == peer:
                messages = kept(flight.send.packet.messages)
                flight.send = self._wrap(peer, flight.send.address, number, (), messages)
                if not messages:
                    del self._in_flight[number]
        if outgoing := self._outgoing.get(peer):
            outgoing.messages = kept(outgoing.messages)
        return recalled

    def peers_owed_acks(self, now_s: float) -> list[tuple[str, str]]:
        """The peers, and their addresses, that `flush` is about to send a bare ack to."""
        if now_s < self._acks_due_s:
            return []
        return [(to, owed[0]) for to, owed in self._owed.items() if to not in self._outgoing]

    def flush(self, now_s: float) -> list[Send]:
        """All that is due: one packet for each peer with news, and the retries."""
        sends = self._retries(now_s) if self._retry_due_s <= now_s else []
        if self._acks_due_s <= now_s:
            for to, (address, _) in self._owed.items():
                if to not in self._outgoing:
                    self._outgoing[to] = _Outgoing(address)
        if not self._outgoing:
            return sends
        for to, outgoing in self._outgoing.items():
            owed = self._owed.pop(to, None)
            self._number += outgoing.reliable
            number = self._number if outgoing.reliable else 0
            acks = tuple(owed[1]) if owed else ()
            send = self._wrap(to, outgoing.address, number, acks, outgoing.messages)
            sends.append(send)
            if number:
                due_s = now_s + self.retry_s
                self._in_flight[number] = _InFlight(send, now_s, due_s, now_s)
                self._retry_due_s = min(self._retry_due_s, due_s)
        self._outgoing.clear()
        if not self._owed:
            self._acks_due_s = inf
        return sends

    def _retries(self, now_s: float) -> list[Send]:
        sends = []
        for flight in self._in_flight.values():
            if flight.due_s <= now_s:
                flight.due_s = now_s + min(self.retry_s * 1.2**flight.tries, _MAX_RETRY_S)
                flight.tries += 1
                flight.silent_tries += 1
                sends.append(flight.send)
        self._retry_due_s = min((flight.due_s for flight in self._in_flight.values()), default=inf)
        return sends

    def _wrap(
        self,
        to: str,
        address: str,
        number: int,
        acks: tuple[tuple[int, int], ...],
        messages: list[Message],
    ) -> Send:
        packet = Packet(self._name, self._incarnation, self._address, number, acks, tuple(messages))
        return Send(to, address, packet)

"""Filters out the messages that have made a state machine fail. It does no I/O.

A sender repeats a packet until it is acknowledged, so a restart alone would meet it for ever. The
rest of a packet must still arrive, and one failure proves little: a timer may have caused it.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from msgspec import structs

from ..core.bounded import evict_oldest
from .packet import Message, Packet

_FAILURES_OF_A_MESSAGE = 2
_FAILURES_OF_A_KIND = 6  # from one sender, whose messages may differ each time
_FIRST_BAN_S = 60.0  # it doubles with each further failure
_LONGEST_BAN_S = 3600.0
_REMEMBERED = 256


@dataclass(frozen=True, slots=True)
class _Suspect:
    failures: int
    failed_s: float
    banned_until_s: float


class Quarantine:
    def __init__(self) -> None:
        self._suspects: dict[Hashable, _Suspect] = {}

    def blame(self, packet: Packet, now_s: float) -> None:
        messages = packet.messages or ()
        if len(messages) == 1:
            self._count(_content(packet, messages[0]), _FAILURES_OF_A_MESSAGE, now_s)
        elif packet.number:
            self._count(_identity(packet), 1, now_s)
        for kind in {_kind(packet, message) for message in messages}:
            self._count(kind, _FAILURES_OF_A_KIND, now_s)

    def screen(self, packet: Packet, now_s: float) -> tuple[list[Packet], int]:
        """What to hand to the machine in its place, and how many messages were taken out.

        A packet that failed comes back as one message at a time, which finds the culprit. Its
        number comes last, so that it is acknowledged only when all the others have arrived.
        """
        if not self._suspects:
            return [packet], 0
        self._suspects = {
            key: suspect
            for key, suspect in self._suspects.items()
            if now_s < suspect.failed_s + 2 * _LONGEST_BAN_S
        }
        kept = tuple(
            message
            for message in packet.messages
            if not self._is_banned(_kind(packet, message), now_s)
            and not self._is_banned(_content(packet, message), now_s)
        )
        removed = len(packet.messages) - len(kept)
        if _identity(packet) not in self._suspects:
            return [structs.replace(packet, messages=kept)], removed
        singles = [structs.replace(packet, number=0, acks=(), messages=(one,)) for one in kept]
        return [*singles, structs.replace(packet, messages=())], removed

    def _is_banned(self, key: Hashable, now_s: float) -> bool:
        return key in self._suspects and now_s < self._suspects[key].banned_until_s

    def _count(self, key: Hashable, limit: int, now_s: float) -> None:
        before = self._suspects.pop(key, None)
        failures = before.failures + 1 if before else 1
        ban_s = _FIRST_BAN_S * 2 ** min(failures - limit, 10) if failures >= limit else 0.0
        self._suspects[key] = _Suspect(failures, now_s, now_s + min(ban_s, _LONGEST_BAN_S))
        evict_oldest(self._suspects, _REMEMBERED)


def _identity(packet: Packet) -> Hashable:
    return packet.sender, packet.incarnation, packet.number


def _content(packet: Packet, message: Message) -> Hashable:
    return packet.sender, hash(repr(message))  # some messages hold a dict


def _kind(packet: Packet, message: Message) -> Hashable:
    return packet.sender, type(message)

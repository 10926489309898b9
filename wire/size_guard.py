"""The limit on what libzmq holds for one connection.

libzmq limits each part of a message, but gathers parts without end and shows none until the last.
Its queue of whole messages has no limit either. So this asks the kernel how much a connection has
received, takes away what has been handed over, and cuts one that holds too much. It needs Linux,
and elsewhere does nothing.
"""

from __future__ import annotations

import asyncio
import select
import socket
import struct
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from .tcp import borrowed, received_bytes, unread_bytes

_NO_LINGER = struct.pack("ii", 1, 0)
_HEARTBEAT_BYTES_PER_S = 128  # these arrive too, and are no message
_FRAMING_BYTES = 42  # at most, around a message of one part, with CURVE
_QUEUED_MESSAGES = 16  # of the greatest size
_ARRIVALS_PER_CHECK = 4  # a flood is many arrivals, and a call's message should not wait for this

Read = Callable[[int], None]  # hands over up to so many whole messages, each connection's in turn


@dataclass(slots=True)
class _Connection:
    read: Read
    checked_s: float
    excused_bytes: float = 0  # of all that it has received, those that libzmq no longer holds
    arrivals: int = 0


class SizeGuard:
    """Connections are known by libzmq's descriptors."""

    def __init__(self, limit_bytes: int, on_cut: Callable[[str], None]) -> None:
        self._limit_bytes = limit_bytes
        self._on_cut = on_cut
        self._loop = asyncio.get_running_loop()
        self._connections: dict[int, _Connection] = {}
        self._delivered_bytes: Counter[int] = Counter()  # since the last check, or before `watch`
        self._arrivals = select.epoll() if sys.platform == "linux" else None
        if self._arrivals:
            self._loop.add_reader(self._arrivals, self._check_arrivals)

    def watch(self, descriptor: int, read: Read) -> None:
        if self._arrivals:
            self._connections[descriptor] = _Connection(read, self._loop.time())
            with suppress(OSError):  # it has closed already
                self._arrivals.register(descriptor, select.EPOLLIN | select.EPOLLET)

    def forget(self, descriptor: int, read: Read) -> None:
        """Unless the number has already gone to another socket's connection."""
        if descriptor in self._connections and self._connections[descriptor].read == read:
            del self._connections[descriptor]
            del self._delivered_bytes[descriptor]

    def note_message(self, descriptor: int, size_bytes: int) -> None:
        self._delivered_bytes[descriptor] += size_bytes + _FRAMING_BYTES

    def check_all(self) -> None:
        """Call it now and then: libzmq may read a trickle before this process is woken."""
        for descriptor in list(self._connections):
            self._check(descriptor)

    def close(self) -> None:
        if self._arrivals:
            self._loop.remove_reader(self._arrivals)
            self._arrivals.close()

    def _check_arrivals(self) -> None:
        assert self._arrivals is not None
        for descriptor, _ in self._arrivals.poll(0):
            if connection := self._connections.get(descriptor):
                connection.arrivals += 1
                if connection.arrivals % _ARRIVALS_PER_CHECK == 0:
                    self._check(descriptor)

    def _check(self, descriptor: int) -> None:
        if (connection := self._connections.get(descriptor)) is None:
            return
        try:
            with borrowed(descriptor) as tcp:
                if self._holds_too_much(connection, tcp):
                    self._on_cut(tcp.getpeername()[0])
                    self._connections.pop(descriptor, None)
                    # Closing must reset it, or a sender whose window is full is never told.
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                    tcp.shutdown(socket.SHUT_RDWR)
        except (OSError, struct.error):
            self._connections.pop(descriptor, None)  # it has closed

    def _holds_too_much(self, connection: _Connection, tcp: socket.socket) -> bool:
        """Every race errs towards keeping the connection."""
        total_bytes, now_s = received_bytes(tcp), self._loop.time()
        heartbeat_bytes = (now_s - connection.checked_s) * _HEARTBEAT_BYTES_PER_S
        gone_bytes = heartbeat_bytes + self._delivered_bytes.pop(tcp.fileno(), 0)
        connection.excused_bytes = min(connection.excused_bytes + gone_bytes, total_bytes)
        connection.checked_s = now_s
        held_bytes = total_bytes - unread_bytes(tcp) - connection.excused_bytes
        if held_bytes <= self._limit_bytes:
            return False
        connection.read(len(self._connections))
        is_one_message = tcp.fileno() not in self._delivered_bytes
        return is_one_message or held_bytes > _QUEUED_MESSAGES * self._limit_bytes

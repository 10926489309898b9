"""The size limit on a message of many parts.

libzmq limits each part, but gathers parts without end and shows none until the last. So this asks
the kernel how much a connection has received since its last whole message, and cuts one that has
gone past the limit. It needs Linux, and elsewhere does nothing.
"""

from __future__ import annotations

import asyncio
import fcntl
import select
import socket
import struct
import sys
import termios
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

_BYTES_RECEIVED = struct.Struct("=128xQ")  # in Linux's `struct tcp_info`
_NO_LINGER = struct.pack("ii", 1, 0)
_HEARTBEAT_BYTES_PER_S = 128  # these arrive too, and are no message
_ARRIVALS_PER_CHECK = 4  # a flood is many arrivals, and a call's message should not wait for this

Read = Callable[[int], None]  # hands over up to so many whole messages, each connection's in turn


@dataclass(slots=True)
class _Connection:
    read: Read
    checked_s: float
    excused_bytes: float = 0  # of all that it has received, those in no unfinished message
    arrivals: int = 0


class SizeGuard:
    """Connections are known by libzmq's descriptors, which stay libzmq's to close."""

    def __init__(self, limit_bytes: int, on_cut: Callable[[str], None]) -> None:
        self._limit_bytes = limit_bytes
        self._on_cut = on_cut
        self._loop = asyncio.get_running_loop()
        self._connections: dict[int, _Connection] = {}
        self._delivering: set[int] = set()  # since their last check, which may precede `watch`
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
            self._delivering.discard(descriptor)

    def note_message(self, descriptor: int) -> None:
        self._delivering.add(descriptor)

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
            with _borrowed(descriptor) as tcp:
                if self._has_gathered_too_much(connection, tcp):
                    self._on_cut(tcp.getpeername()[0])
                    self._connections.pop(descriptor, None)
                    # Closing must reset it, or a sender whose window is full is never told.
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                    tcp.shutdown(socket.SHUT_RDWR)
        except (OSError, struct.error):
            self._connections.pop(descriptor, None)  # it has closed

    def _has_gathered_too_much(self, connection: _Connection, tcp: socket.socket) -> bool:
        """Every race errs towards keeping the connection."""
        received_bytes, now_s = _received_bytes(tcp), self._loop.time()
        heartbeat_bytes = (now_s - connection.checked_s) * _HEARTBEAT_BYTES_PER_S
        connection.excused_bytes = min(connection.excused_bytes + heartbeat_bytes, received_bytes)
        connection.checked_s = now_s
        if tcp.fileno() in self._delivering:
            self._delivering.remove(tcp.fileno())
            connection.excused_bytes = received_bytes
        if received_bytes - _unread_bytes(tcp) - connection.excused_bytes <= self._limit_bytes:
            return False
        connection.read(len(self._connections))
        return tcp.fileno() not in self._delivering


def _received_bytes(tcp: socket.socket) -> int:
    info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
    return int(_BYTES_RECEIVED.unpack(info)[0])


def _unread_bytes(tcp: socket.socket) -> int:
    return int.from_bytes(fcntl.ioctl(tcp, termios.FIONREAD, bytes(4)), sys.byteorder)


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    tcp = socket.socket(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)
    try:
        yield tcp
    finally:
        tcp.detach()

"""What the kernel knows about a TCP connection, and libzmq does not tell."""

from __future__ import annotations

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..runtime.addresses import Endpoint

# Places in Linux's `struct tcp_info`.
_ROUND_TRIP_US = struct.Struct("=68xI")
_BYTES_RECEIVED = struct.Struct("=128xQ")
_ASSUMED_ROUND_TRIP_S = 0.2


@contextmanager
def borrowed(descriptor: int) -> Iterator[socket.socket]:
    """A connection of libzmq's, which stays libzmq's to close."""
    tcp = socket.socket(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)
    try:
        yield tcp
    finally:
        tcp.detach()


def round_trip_s(descriptor: int) -> float:
    if sys.platform == "linux":
        with suppress(OSError, struct.error), borrowed(descriptor) as tcp:
            return _info(tcp, _ROUND_TRIP_US) / 1e6
    return _ASSUMED_ROUND_TRIP_S


def received_bytes(tcp: socket.socket) -> int:
    return _info(tcp, _BYTES_RECEIVED)


def unread_bytes(tcp: socket.socket) -> int:
    import fcntl  # here, so that the study commands can import this module on Windows
    import termios

    return int.from_bytes(fcntl.ioctl(tcp, termios.FIONREAD, bytes(4)), sys.byteorder)


def _info(tcp: socket.socket, field: struct.Struct) -> int:
    return int(field.unpack(tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, field.size))[0])


class RefusalCheck:
    """Learns whether a machine refuses connections to a port, by trying one.

    libzmq reports a refusal and an unreachable network alike.
    """

    def __init__(self, on_refusal: Callable[[], None]) -> None:
        self._on_refusal = on_refusal
        self._loop = asyncio.get_running_loop()
        self._tcp: socket.socket | None = None

    def start(self, numeric: Endpoint) -> None:
        """Unless one is under way."""
        if self._tcp:
            return
        family = socket.AF_INET6 if ":" in numeric.host else socket.AF_INET
        try:
            self._tcp = tcp = socket.socket(family)
            tcp.setblocking(False)
            with suppress(BlockingIOError):
                tcp.connect((numeric.host, numeric.port))
        except OSError as error:
            self._finish(error.errno)
            return
        self._loop.add_writer(
            tcp, lambda: self._finish(tcp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
        )

    def stop(self) -> None:
        if self._tcp:
            self._loop.remove_writer(self._tcp)
            self._tcp.close()
            self._tcp = None

    def _finish(self, error_number: int | None) -> None:
        self.stop()
        if error_number == errno.ECONNREFUSED:
            self._on_refusal()

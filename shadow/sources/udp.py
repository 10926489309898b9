"""Listens for vehicles' routers. UDP carries no token, so only the sender's address is checked."""

from __future__ import annotations

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from datetime import UTC, datetime
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Any, NamedTuple

from ...core.errors import InputError, RequestError
from ...core.wording import quoted
from ...runtime.addresses import Endpoint
from ...runtime.logs import Counters, log
from ..feed import Inbox, PositionEvent, Unreadable
from .sentences import read_datagram

NMEA_PORT = 10110
MAX_WAITING_BYTES = 4 * 2**20  # about an hour of a hundred routers' stored reports

_WRITE_EVERY_S = 0.2  # each write waits for the disk
_REPORTS_AT_ONCE = 400
_BYTES_AT_ONCE = 2**17
_SOCKET_BYTES = 4 * 2**20
_DATAGRAM_COST_BYTES = 60  # so that empty ones count too

Senders = Sequence[IPv4Network | IPv6Network]


class UdpConfig(NamedTuple):
    endpoint: Endpoint
    senders: Senders  # if there are none, anyone may send


def udp_config(endpoint: Endpoint, text: str | None) -> UdpConfig:
    """`text` lists the senders, with commas. Only a listener on loopback may go without."""
    items = (text or "").replace(",", " ").split()
    if not items and not endpoint.is_loopback:
        raise InputError(
            f"Anyone who can reach {endpoint} could move your units on the map. Give the routers' "
            "addresses as --udp-senders, such as 10.8.0.0/24, or listen on 127.0.0.1."
        )
    senders = []
    for item in items:
        try:
            senders.append(ip_network(item, strict=False))
        except ValueError:
            raise InputError(
                f"--udp-senders: {quoted(item)} is not an IP address such as 10.8.0.5, or a "
                "network such as 10.8.0.0/24."
            ) from None
    return UdpConfig(endpoint, senders)


class _RouterListener(asyncio.DatagramProtocol):
    def __init__(self, senders: Senders, inbox: Inbox, counters: Counters) -> None:
        self._senders = senders
        self._inbox = inbox
        self._counters = counters
        self._waiting: deque[tuple[bytes, str, datetime]] = deque()
        self._waiting_bytes = 0
        self._unwritten: list[PositionEvent | Unreadable] = []
        self._refused: dict[str, Unreadable] = {}  # by kind, so that a flood takes no room

    def datagram_received(self, data: bytes, source: tuple[Any, ...]) -> None:
        address = ip_address(source[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if self._senders and not any(address in network for network in self._senders):
            self._refuse("unknown_sender", f"{address} is not among --udp-senders.")
        elif self._waiting_bytes > MAX_WAITING_BYTES:
            self._refuse("too_fast", f"There was no room for a datagram from {address}.")
        else:
            self._waiting.append((data, str(address), datetime.now(UTC)))
            self._waiting_bytes += len(data) + _DATAGRAM_COST_BYTES

    async def keep_writing(self) -> None:
        while True:
            await asyncio.sleep(_WRITE_EVERY_S)
            self.write_some()

    def write_some(self) -> bool:
        """False if nothing was written. What the inbox will not take yet is kept for later."""
        stop_at_bytes = max(self._waiting_bytes - _BYTES_AT_ONCE, 0)
        try:
            while self._waiting_bytes > stop_at_bytes and len(self._unwritten) < _REPORTS_AT_ONCE:
                data, sender, received = self._waiting.popleft()
                self._waiting_bytes -= len(data) + _DATAGRAM_COST_BYTES
                self._unwritten += read_datagram(data, sender, received)
            if not (self._unwritten or self._refused):
                return False
            self._inbox.take([*self._unwritten, *self._refused.values()])
        except RequestError:
            return False
        except Exception:  # one report must not end the listening
            self._counters.trouble("failed_requests", "A datagram failed.", with_traceback=True)
        self._unwritten, self._refused = [], {}
        return True

    def _refuse(self, kind: str, why: str) -> None:
        count = self._refused[kind].count if kind in self._refused else 0
        self._refused[kind] = Unreadable(why, kind, count + 1)


@asynccontextmanager
async def listening(config: UdpConfig, inbox: Inbox, counters: Counters) -> AsyncIterator[Endpoint]:
    """Yields the address, with the port that was chosen if 0 was asked for."""
    endpoint, senders = config
    try:
        transport, listener = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: _RouterListener(senders, inbox, counters),
            local_addr=(endpoint.to_listen_on().host, endpoint.port),
        )
    except OSError as error:
        raise InputError(f"Cannot listen for UDP on {endpoint}: {error.strerror}.") from error
    with closing(transport):
        with suppress(OSError):  # room for what comes while the advice is being worked out
            option = socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES
            transport.get_extra_info("socket").setsockopt(*option)
        writing = asyncio.create_task(listener.keep_writing())
        address = Endpoint(endpoint.host, transport.get_extra_info("sockname")[1])
        log.info(f"Listening for NMEA and TAIP on UDP at {address}.")
        try:
            yield address
        finally:
            writing.cancel()
            while listener.write_some():
                pass

"""One outgoing connection to one peer, and what it takes to secure it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Protocol

import zmq
from zmq.utils.monitor import parse_monitor_message

from ..runtime.addresses import Endpoint
from .codec import MAX_FRAME_BYTES

HEARTBEAT_S = 1.0
SILENCE_S = 2.0  # after a heartbeat, so that a peer that falls silent is down in 2 to 3 s
CONNECT_S = 3.0

# libzmq cuts a connection that passes its limit, and tells nobody. Below it, the codec counts.
HARD_LIMIT_BYTES = 4 * MAX_FRAME_BYTES
QUEUED_FRAMES = 256

_REDIAL_S = 8.0
_BATCH = 64
_POLLIN, _NOBLOCK, _EVENTS = int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.EVENTS)
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_monitor_numbers = count()

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]


class CurveKeys(Protocol):
    """A process's own CURVE keys, and the operator's allow-list. Keys are in Z85."""

    @property
    def name(self) -> str: ...

    @property
    def public_key(self) -> bytes: ...

    @property
    def secret_key(self) -> bytes: ...

    @property
    def edition(self) -> int: ...

    def key_of(self, name: str, /) -> bytes | None: ...

    def name_of(self, key: bytes, /) -> str | None: ...

    def signed_list(self) -> bytes: ...

    def adopt(self, signed: bytes, /) -> bool:
        """Keep a list from a peer, if the operator signed it and it is newer."""

    def refresh(self) -> bool:
        """True if the operator has put a newer list on the disk."""


class Watched:
    """A socket whose messages are handed over from the event loop, with no receive to cancel."""

    def __init__(self, socket: Socket, on_message: Callable[[list[zmq.Frame]], None]) -> None:
        self.socket = socket
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._is_due = False
        self._loop.add_reader(self._descriptor, self._read)
        self._look()

    def send(self, parts: list[bytes]) -> bool:
        """False if the queue is full. It never blocks."""
        try:
            self.socket.send_multipart(parts, _NOBLOCK)
        except zmq.Again:
            return False
        finally:
            self._look()
        return True

    def close(self, linger_ms: int = 0) -> None:
        self._loop.remove_reader(self._descriptor)
        self.socket.close(linger_ms)

    def _has_message(self) -> bool:
        return not self.socket.closed and bool(int(self.socket.get(_EVENTS)) & _POLLIN)

    def _look(self) -> None:
        """The descriptor signals only a change, and any use of the socket may swallow that."""
        if not self._is_due and self._has_message():
            self._is_due = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._is_due = False
        for _ in range(_BATCH):  # then timers and other sockets get their turn
            if not self._has_message():
                return
            self._on_message(self.socket.recv_multipart(_NOBLOCK, copy=False))
        self._look()


class Owner(Protocol):
    def link_changed(self, link: Link) -> None: ...

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None: ...

    def link_failed(self, link: Link, kind: str, why: str) -> None: ...


class Link:
    """A DEALER socket that keeps dialling. libzmq reconnects by itself, but gives up after a
    failed handshake, and looks names up on the thread that answers heartbeats."""

    def __init__(
        self, context: Context, peer: str, address: str, keyring: CurveKeys | None, owner: Owner
    ) -> None:
        self.peer = peer
        self.address = address
        self.peer_key: bytes | None = None
        self.is_connected = False
        self._endpoint = Endpoint.parse(address)
        self._context = context
        self._keyring = keyring
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._sockets: tuple[Watched, Watched] | None = None  # the dealer and its monitor
        self._look_up: asyncio.Task[None] | None = None
        self._redial: asyncio.TimerHandle | None = None
        self._waiting: list[bytes] = []  # a socket has no queue until it has an address
        self._attempts = 0
        self.dial()

    def send(self, data: bytes) -> bool:
        """False if it was dropped. While there is no connection, a few frames wait."""
        if self._look_up is not None:
            if has_room := len(self._waiting) < QUEUED_FRAMES:
                self._waiting.append(data)
            return has_room
        return self._sockets is not None and self._sockets[0].send([data])

    def close(self, linger_ms: int = 0) -> None:
        for pending in (self._redial, self._look_up):
            if pending:
                pending.cancel()
        self._look_up = None
        if self._sockets:
            (dealer, monitor), self._sockets = self._sockets, None
            dealer.socket.disable_monitor()
            monitor.close()
            dealer.close(linger_ms if self.is_connected else 0)

    def dial(self) -> None:
        """Start afresh, with the peer's present key."""
        self.close()
        self.is_connected = False
        self.peer_key = self._keyring.key_of(self.peer) if self._keyring else None
        if self._keyring and self.peer_key is None:
            self._owner.link_failed(self, "failed_dials", "it is not on the allow-list.")
            return
        self._redial = self._loop.call_later(_REDIAL_S if self._attempts else CONNECT_S, self.dial)
        self._attempts += 1
        dealer = self._new_dealer()
        monitor = dealer.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS,
            f"inproc://monitor-{next(_monitor_numbers)}",
        )
        self._sockets = (
            Watched(dealer, lambda parts: self._owner.link_answered(self, parts)),
            Watched(monitor, self._on_socket_event),
        )
        if self._endpoint.ip:
            self._connect(dealer, self._endpoint)
        else:
            self._connect_by_name(dealer)

    def _new_dealer(self) -> Socket:
        dealer = self._context.socket(zmq.DEALER)
        dealer.sndhwm = QUEUED_FRAMES
        dealer.rcvhwm = 0  # libzmq aborts if a heartbeat runs out while this queue is full
        dealer.maxmsgsize = HARD_LIMIT_BYTES
        dealer.heartbeat_ivl = int(HEARTBEAT_S * 1000)
        dealer.heartbeat_timeout = int(SILENCE_S * 1000)
        dealer.connect_timeout = int(CONNECT_S * 1000)
        dealer.reconnect_ivl_max = 1000
        if self._keyring and self.peer_key:
            dealer.curve_publickey = self._keyring.public_key
            dealer.curve_secretkey = self._keyring.secret_key
            dealer.curve_serverkey = self.peer_key
        return dealer

    def _connect_by_name(self, dealer: Socket) -> None:
        async def look_up() -> None:
            try:
                found = await asyncio.to_thread(self._endpoint.look_up)
            except OSError as error:
                self._owner.link_failed(self, "unknown_host", f"{error.strerror}.")
            else:
                self._connect(dealer, found[(self._attempts - 1) % len(found)])
            self._look_up = None
            while self._waiting:
                self.send(self._waiting.pop(0))

        self._look_up = self._loop.create_task(look_up())

    def _connect(self, dealer: Socket, numeric: Endpoint) -> None:
        dealer.ipv6 = ":" in numeric.host
        try:
            dealer.connect(f"tcp://{numeric}")
        except zmq.ZMQError as error:
            self._owner.link_failed(self, "unknown_host", f"{error.strerror}.")

    def _on_socket_event(self, parts: list[zmq.Frame]) -> None:
        event = parse_monitor_message([part.bytes for part in parts])["event"]
        if event & _REFUSALS:
            why = (
                "the handshake failed. If this goes on, check that both or neither have keys, "
                "and that each is on the other's allow-list."
            )
            self._owner.link_failed(self, "failed_handshakes", why)
        is_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if is_connected == self.is_connected:
            return
        self.is_connected = is_connected
        if self._redial:
            self._redial.cancel()
        if is_connected:
            self._attempts -= 1  # next time, start with the address that worked
        else:
            self._redial = self._loop.call_later(CONNECT_S, self.dial)
        self._owner.link_changed(self)

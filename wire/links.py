"""One outgoing connection to one peer, and what it takes to secure it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Protocol

import zmq
from zmq.utils.monitor import parse_monitor_message

from ..runtime.addresses import Endpoint
from ..runtime.resolver import Resolver
from .codec import MAX_FRAME_BYTES
from .size_guard import SizeGuard

HEARTBEAT_S = 1.0
SILENCE_S = 2.0  # after a heartbeat, so that a peer that falls silent is down in 2 to 3 s
CONNECT_S = 3.0

# A connection is cut if a message passes this. Below it, the codec drops just the message.
HARD_LIMIT_BYTES = 4 * MAX_FRAME_BYTES
QUEUED_FRAMES = 256

_REDIAL_S = 8.0
_SLOW_LOOK_UP_S = 2.0
_BATCH = 64
_POLLIN, _NOBLOCK, _EVENTS = int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.EVENTS)
_SNDMORE, _SRCFD = int(zmq.SNDMORE), int(zmq.SRCFD)
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_OPENINGS = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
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

    def __init__(
        self,
        socket: Socket,
        on_message: Callable[[list[zmq.Frame]], None],
        size_guard: SizeGuard | None = None,
    ) -> None:
        self.socket = socket
        self._size_guard = size_guard
        self._descriptors: set[int] = set()  # of its connections
        self._monitor: Watched | None = None
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._is_due = False
        self._loop.add_reader(self._descriptor, self._read)
        self._look()

    def send(self, parts: list[bytes]) -> bool:
        """False if the queue is full. It never blocks."""
        try:
            for part in parts[:-1]:
                self.socket.send(part, _NOBLOCK | _SNDMORE)
            self.socket.send(parts[-1], _NOBLOCK)
        except zmq.Again:
            return False
        finally:
            self._look()
        return True

    def monitor(self, events: int = 0, on_event: Callable[[int], None] = lambda _: None) -> None:
        """Call it before the socket binds or connects. Its connections go under the size guard."""

        def on_report(parts: list[zmq.Frame]) -> None:
            report = parse_monitor_message([part.bytes for part in parts])
            event, descriptor = report["event"], int(report["value"])
            if self._size_guard and event & _OPENINGS:
                self._descriptors.add(descriptor)
                self._size_guard.watch(descriptor, self._read)
            elif self._size_guard and event == zmq.EVENT_DISCONNECTED:
                self._descriptors.discard(descriptor)
                self._size_guard.forget(descriptor, self._read)
            if event & events:
                on_event(event)

        address = f"inproc://monitor-{next(_monitor_numbers)}"
        reports = self.socket.get_monitor_socket(
            events | _OPENINGS | zmq.EVENT_DISCONNECTED, address
        )
        self._monitor = Watched(reports, on_report)

    def close(self, linger_ms: int = 0) -> None:
        if self._size_guard:
            for descriptor in self._descriptors:
                self._size_guard.forget(descriptor, self._read)
        if self._monitor:
            self.socket.disable_monitor()
            self._monitor.close()
        self._loop.remove_reader(self._descriptor)
        self.socket.close(linger_ms)

    def _has_message(self) -> bool:
        return not self.socket.closed and bool(int(self.socket.get(_EVENTS)) & _POLLIN)

    def _look(self) -> None:
        """The descriptor signals only a change, and any use of the socket may swallow that."""
        if not self._is_due and self._has_message():
            self._is_due = True
            self._loop.call_soon(self._read)

    def _read(self, most: int = _BATCH) -> None:
        self._is_due = False
        for _ in range(most):  # then timers and other sockets get their turn
            if not self._has_message():
                return
            parts = [self.socket.recv(_NOBLOCK, copy=False)]
            while parts[-1].more:
                parts.append(self.socket.recv(_NOBLOCK, copy=False))
            if self._size_guard:
                self._size_guard.note_message(int(parts[-1].get(_SRCFD)))
            self._on_message(parts)
        self._look()


class Owner(Protocol):
    def link_changed(self, link: Link) -> None: ...

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None: ...

    def link_failed(self, link: Link, kind: str, why: str) -> None: ...


class Link:
    """A DEALER socket that keeps dialling. libzmq reconnects by itself, but gives up after a
    failed handshake, and looks names up on the thread that answers heartbeats."""

    def __init__(
        self,
        context: Context,
        peer: str,
        address: str,
        keyring: CurveKeys | None,
        owner: Owner,
        resolver: Resolver | None = None,
        size_guard: SizeGuard | None = None,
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
        self._resolver = resolver or Resolver()
        self._size_guard = size_guard
        self._dealer: Watched | None = None
        self._dialled: Endpoint | None = None  # numeric
        self._redial: asyncio.TimerHandle | None = None
        self._waiting: list[bytes] = []  # there is no socket until the name has an address
        self._attempts = 0
        self.dial()

    @property
    def obstacle(self) -> str | None:
        """Why nothing has been dialled, if a name is the cause."""
        host = self._endpoint.host
        if self._resolver.known(self._endpoint):
            return None
        if self._resolver.is_looking_up(host):
            return f"the look-up of the name {host} has not finished"
        return f"the name {host} has no address"

    def send(self, data: bytes) -> bool:
        """False if it was dropped. While there is no connection, a few frames wait."""
        if self._dealer:
            return self._dealer.send([data])
        is_kept = self._redial is not None and len(self._waiting) < QUEUED_FRAMES
        if is_kept:
            self._waiting.append(data)
        return is_kept

    def close(self, linger_ms: int = 0) -> None:
        self._resolver.stop_waiting(self._endpoint.host, self._on_look_up)
        if self._redial:
            self._redial.cancel()
        if self._dealer:
            self._dealer.close(linger_ms if self.is_connected else 0)
        self._redial = self._dealer = self._dialled = None

    def dial(self) -> None:
        """Start afresh, with the peer's present key, at its last good address."""
        self.close()
        self.is_connected = False
        self.peer_key = self._keyring.key_of(self.peer) if self._keyring else None
        if self._keyring and self.peer_key is None:
            self._waiting.clear()
            self._owner.link_failed(self, "failed_dials", "it is not on the allow-list.")
            return
        if not self._endpoint.ip:  # the peer may have moved
            self._resolver.look_up(self._endpoint.host, self._on_look_up)
        if known := self._resolver.known(self._endpoint):
            self._connect(known[self._attempts % len(known)])
        else:
            self._set_redial(_SLOW_LOOK_UP_S, self._on_slow_look_up)

    def _set_redial(self, after_s: float, action: Callable[[], None]) -> None:
        if self._redial:
            self._redial.cancel()
        self._redial = self._loop.call_later(after_s, action)

    def _on_slow_look_up(self) -> None:
        why = f"{self.obstacle} in {_SLOW_LOOK_UP_S:g} s. Check this machine's name servers."
        self._owner.link_failed(self, "slow_look_ups", why)

    def _on_look_up(self, problem: str | None) -> None:
        known = self._resolver.known(self._endpoint)
        if problem:
            kept = f" Keeping its last address, {known[0].host}." if known else ""
            why = f"the look-up of the name {self._endpoint.host} failed ({problem}).{kept}"
            self._owner.link_failed(self, "unknown_host", why)
        if not known:
            self._waiting.clear()
            self._set_redial(CONNECT_S, self.dial)
        elif self._dialled not in known and not self.is_connected:
            self.close()
            self._attempts = 0
            self._connect(known[0])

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

    def _connect(self, numeric: Endpoint) -> None:
        self._set_redial(_REDIAL_S if self._attempts else CONNECT_S, self.dial)
        self._attempts += 1
        self._dialled = numeric
        try:
            self._dealer = dealer = Watched(
                self._new_dealer(),
                lambda parts: self._owner.link_answered(self, parts),
                self._size_guard,
            )
            changes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS
            dealer.monitor(changes, self._on_socket_event)
            dealer.socket.ipv6 = ":" in numeric.host
            dealer.socket.connect(f"tcp://{numeric}")
        except zmq.ZMQError as error:
            self._owner.link_failed(self, "failed_dials", f"{error.strerror}.")
            return
        while self._waiting:
            dealer.send([self._waiting.pop(0)])

    def _on_socket_event(self, event: int) -> None:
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
        if not is_connected:
            self._set_redial(CONNECT_S, self.dial)
        elif self._redial:
            self._redial.cancel()
            self._attempts = max(self._attempts - 1, 0)  # next time, the address that worked
        self._owner.link_changed(self)

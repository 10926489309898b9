"""One outgoing connection to one peer: how it is secured, and how its loss is noticed."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from enum import Enum
from typing import Protocol

import zmq

from ..runtime.addresses import Endpoint
from ..runtime.resolver import Resolver
from .size_guard import SizeGuard
from .sockets import QUEUED_FRAMES, Context, Socket, WatchedSocket, new_socket
from .tcp import RefusalCheck

# The time between heartbeats, and how long an answer may take. Mobile data is paid for, so only a
# link that is closely watched has the quick ones.
HEARTBEAT_S, SILENCE_S = 60.0, 20.0
CLOSE_HEARTBEAT_S, CLOSE_SILENCE_S = 1.0, 2.0
CONNECT_S = 3.0

# Round trips that are added to those times, so that a slow network raises no false alarm.
_ROUND_TRIPS_TO_RESEND = 3
_ROUND_TRIPS_TO_SHAKE_HANDS = 6

# TCP waits twice as long after each loss, so after a tunnel a new connection is quicker.
_UNACKNOWLEDGED_S = 15.0
_REDIAL_S = 8.0
_EAGER_DIALS = 12  # in which libzmq tries every second; after them, it tries once in each
_SLOW_LOOK_UP_S = 2.0
_FAILED_HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_CHANGES = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | _FAILED_HANDSHAKES
)


class ConnectionState(Enum):
    DIALLING = "dialling"  # it is too soon to say
    UP = "up"
    SILENT = "silent"  # the peer may be out of reach, or frozen
    DEAD = "dead"  # its machine refuses the connection, or its key has been revoked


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


class LinkOwner(Protocol):
    def link_changed(self, link: Link) -> None: ...

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None: ...

    def link_failed(self, link: Link, kind: str, why: str) -> None: ...


class Link:
    """A DEALER socket that keeps dialling. libzmq reconnects by itself, but gives up after a
    failed handshake, and looks names up on the thread that answers heartbeats.

    Its owner hears of a change of state only from the event loop, never during its own call.
    """

    def __init__(
        self,
        context: Context,
        peer: str,
        address: str,
        keyring: CurveKeys | None,
        owner: LinkOwner,
        resolver: Resolver | None = None,
        size_guard: SizeGuard | None = None,
        heartbeats_s: tuple[float, float] | None = None,
    ) -> None:
        self.peer = peer
        self.address = address
        self.peer_key: bytes | None = None
        self.state = ConnectionState.DIALLING
        self._heartbeats_s = heartbeats_s or (HEARTBEAT_S, SILENCE_S)
        self._endpoint = Endpoint.parse(address)
        self._context = context
        self._keyring = keyring
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._resolver = resolver or Resolver()
        self._size_guard = size_guard
        self._dealer: WatchedSocket | None = None
        self._dialled: Endpoint | None = None  # numeric
        self._answered_at: Endpoint | None = None
        self._redial: asyncio.TimerHandle | None = None
        self._has_reached_machine = False  # since the time to redial was set
        self._refusal_check = RefusalCheck(lambda: self._become(ConnectionState.DEAD))
        self._waiting: list[bytes] = []  # there is no socket until the name has an address
        self._attempts = 0
        self.dial()

    @property
    def is_connected(self) -> bool:
        return self.state is ConnectionState.UP

    @property
    def is_down(self) -> bool:
        return self.state in (ConnectionState.SILENT, ConnectionState.DEAD)

    @property
    def obstacle(self) -> str | None:
        """Why the link is down, if that is known."""
        host = self._endpoint.host
        if self.state is ConnectionState.DEAD:
            return "it is not on the allow-list" if self._lacks_key else "nothing listens there"
        if self._resolver.known(self._endpoint):
            return None
        if self._resolver.is_looking_up(host):
            return f"the look-up of the name {host} has not finished"
        return f"the name {host} has no address"

    def send(self, data: bytes) -> bool:
        """False if it was dropped. While there is no connection, a few frames wait."""
        if self._dealer:
            return self._dealer.send([data])
        is_kept = not self._lacks_key and len(self._waiting) < QUEUED_FRAMES
        if is_kept:
            self._waiting.append(data)
        return is_kept

    def open_close_watch(self, owner: LinkOwner) -> Link:
        """A second connection, which carries nothing but quick heartbeats.

        libzmq cannot change the heartbeats of a connection that is open.
        """
        assert self._dealer is not None
        silence_s = CLOSE_SILENCE_S + _ROUND_TRIPS_TO_RESEND * self._dealer.round_trip_s()
        return Link(
            self._context,
            self.peer,
            str(self._dialled),
            self._keyring,
            owner,
            self._resolver,
            self._size_guard,
            (CLOSE_HEARTBEAT_S, silence_s),
        )

    def reconsider(self) -> None:
        """There is fresh word of the peer, so a finding that it is down may be out of date."""
        if self.is_down and not self._lacks_key:
            self.state = ConnectionState.DIALLING
            self._refusal_check.stop()
            if not self._has_reached_machine:
                if self._answered_at:
                    self._attempts = 0  # back to the address that worked
                self.dial()

    def give_up(self) -> None:
        """Take the peer for silent, unless worse is known, and dial again."""
        self.dial()
        if self.state is not ConnectionState.DEAD:
            self._become(ConnectionState.SILENT)

    def close(self, linger_ms: int = 0) -> None:
        self._refusal_check.stop()
        self._resolver.stop_waiting(self._endpoint.host, self._on_look_up)
        if self._redial:
            self._redial.cancel()
        if self._dealer:
            self._dealer.close(linger_ms if self.is_connected else 0)
        self._redial = self._dealer = self._dialled = None

    def dial(self) -> None:
        """Start afresh, with the peer's present key, at its last good address."""
        self.close()
        if self.is_connected:
            self.state = ConnectionState.DIALLING
        self.peer_key = self._keyring.key_of(self.peer) if self._keyring else None
        if self._lacks_key:
            self._waiting.clear()
            self._set_redial(0, lambda: self._become(ConnectionState.DEAD))
            self._owner.link_failed(self, "failed_dials", "it is not on the allow-list.")
            return
        if not self._endpoint.ip:  # the peer may have moved
            self._resolver.look_up(self._endpoint.host, self._on_look_up)
        if known := self._resolver.known(self._endpoint):
            first = known.index(self._answered_at) if self._answered_at in known else 0
            self._connect(known[(first + self._attempts) % len(known)])
        else:
            self._set_redial(_SLOW_LOOK_UP_S, self._on_slow_look_up)

    @property
    def _lacks_key(self) -> bool:
        return self._keyring is not None and self.peer_key is None

    def _become(self, state: ConnectionState) -> None:
        if state is not self.state:
            self.state = state
            self._owner.link_changed(self)

    def _set_redial(self, after_s: float, action: Callable[[], None]) -> None:
        self._has_reached_machine = False
        if self._redial:
            self._redial.cancel()
        self._redial = self._loop.call_later(after_s, action)

    def _on_slow_look_up(self) -> None:
        why = f"{self.obstacle} in {_SLOW_LOOK_UP_S:g} s. Check this machine's name servers."
        self._owner.link_failed(self, "slow_look_ups", why)
        self._become(ConnectionState.SILENT)

    def _on_look_up(self, problem: str | None) -> None:
        known = self._resolver.known(self._endpoint)
        if problem:
            kept = f" Keeping its last address, {known[0].host}." if known else ""
            why = f"the look-up of the name {self._endpoint.host} failed ({problem}).{kept}"
            self._owner.link_failed(self, "unknown_host", why)
        if not known:
            self._waiting.clear()
            self._set_redial(CONNECT_S, self.give_up)
        elif self._dialled not in known and not self.is_connected:
            self.close()
            self._attempts = 0
            self._connect(known[0])

    def _new_dealer(self) -> Socket:
        dealer = new_socket(self._context, zmq.DEALER)
        dealer.heartbeat_ivl, dealer.heartbeat_timeout = (int(1000 * s) for s in self._heartbeats_s)
        dealer.tcp_maxrt = int(_UNACKNOWLEDGED_S * 1000)
        dealer.connect_timeout = int(CONNECT_S * 1000)
        if self._attempts <= _EAGER_DIALS:
            dealer.reconnect_ivl_max = 1000
        else:
            dealer.reconnect_ivl = int(_REDIAL_S * 1000)
        if self._keyring and self.peer_key:
            dealer.curve_publickey = self._keyring.public_key
            dealer.curve_secretkey = self._keyring.secret_key
            dealer.curve_serverkey = self.peer_key
        return dealer

    def _connect(self, numeric: Endpoint) -> None:
        self._set_redial(_REDIAL_S if self._attempts else CONNECT_S, self.give_up)
        self._attempts += 1
        self._dialled = numeric
        try:
            self._dealer = dealer = WatchedSocket(
                self._new_dealer(),
                lambda parts: self._owner.link_answered(self, parts),
                self._size_guard,
            )
            dealer.monitor(_CHANGES, self._on_socket_event)
            dealer.socket.ipv6 = ":" in numeric.host
            dealer.socket.connect(f"tcp://{numeric}")
        except zmq.ZMQError as error:
            self._owner.link_failed(self, "failed_dials", f"{error.strerror}.")
            return
        while self._waiting:
            dealer.send([self._waiting.pop(0)])

    def _on_socket_event(self, event: int) -> None:
        if event & _FAILED_HANDSHAKES:
            why = (
                "the handshake failed. If this goes on, check that both or neither have keys, "
                "and that each is on the other's allow-list."
            )
            self._owner.link_failed(self, "failed_handshakes", why)
        elif event == zmq.EVENT_CONNECTED:
            self._allow_for_handshake()
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            assert self._redial is not None
            self._redial.cancel()
            self._refusal_check.stop()
            self._answered_at, self._attempts = self._dialled, 0
            self._become(ConnectionState.UP)
        elif event == zmq.EVENT_DISCONNECTED and self.is_connected:
            self._set_redial(CONNECT_S, self.give_up)
            self._become(ConnectionState.SILENT)
        elif event == zmq.EVENT_CONNECT_RETRIED and self.state is not ConnectionState.DEAD:
            # Of a name's several addresses, the peer may listen at only one.
            known = self._resolver.known(self._endpoint)
            if self._dialled and (self._dialled == self._answered_at or len(known) == 1):
                self._refusal_check.start(self._dialled)

    def _allow_for_handshake(self) -> None:
        """Extend the deadline, but once only: a peer may keep accepting and hanging up."""
        if self._dealer and self._redial and not self._has_reached_machine:
            needed_s = CONNECT_S + _ROUND_TRIPS_TO_SHAKE_HANDS * self._dealer.round_trip_s()
            self._set_redial(max(needed_s, self._redial.when() - self._loop.time()), self.give_up)
            self._has_reached_machine = True

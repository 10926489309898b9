"""The one socket on which a process listens, and the check of the keys of those who connect."""

from __future__ import annotations

from collections.abc import Callable

import zmq
from zmq.utils import z85

from ..core.errors import InputError
from ..runtime.addresses import Endpoint
from ..runtime.logs import Counters
from .links import HEARTBEAT_S, CurveKeys
from .size_guard import SizeGuard
from .sockets import Context, WatchedSocket, new_socket

_ZAP_ADDRESS = "inproc://zeromq.zap.01"  # fixed by ZeroMQ's RFC 27


class Listener:
    """A ROUTER. It never addresses a peer: it only answers on the connection that asked.

    So peers need no routing ids, and a restarted one cannot collide with its former self.
    """

    def __init__(
        self,
        context: Context,
        bind: Endpoint,
        keyring: CurveKeys | None,
        counters: Counters,
        on_message: Callable[[list[zmq.Frame]], None],
        size_guard: SizeGuard,
        *,
        is_named: bool,
    ) -> None:
        self._keyring = keyring
        self._counters = counters
        self._door: WatchedSocket | None = None
        numeric = bind.to_listen_on()
        # A name may have addresses of either family, so "every interface" then takes in both.
        takes_both = numeric.is_wildcard and is_named
        router = new_socket(context, zmq.ROUTER)
        router.backlog = 1024
        router.ipv6 = takes_both or ":" in numeric.host
        # Heartbeats are the dialler's job. These only clear away connections of vanished peers.
        router.tcp_keepalive, router.tcp_keepalive_intvl = 1, 10
        router.tcp_keepalive_idle = int(2 * HEARTBEAT_S)
        if keyring:
            door = context.socket(zmq.ROUTER)
            door.bind(_ZAP_ADDRESS)
            self._door = WatchedSocket(door, self._check_key)
            router.curve_server = True
            router.curve_secretkey = keyring.secret_key
            router.zap_domain = b"ambuswarm"
        self._router = WatchedSocket(router, on_message, size_guard)
        self._router.monitor()
        try:
            router.bind(f"tcp://*:{numeric.port}" if takes_both else f"tcp://{numeric}")
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"Cannot listen on {bind}: {zmq.strerror(error.errno or 0)}."
            ) from error
        self.port = int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def answer(self, connection: bytes, parts: list[bytes]) -> None:
        self._router.send([connection, *parts])

    def close(self) -> None:
        self._router.close()
        if self._door:
            self._door.close()

    def _check_key(self, request: list[zmq.Frame]) -> None:
        """The key becomes the `User-Id` of each message, to be checked again then."""
        assert self._keyring is not None
        assert self._door is not None
        route, gap, version, number, _, address, _, mechanism, *keys = (p.bytes for p in request)
        key = z85.encode(keys[0]) if mechanism == b"CURVE" else b""
        if self._keyring.name_of(key) is None:
            message = f"Refused {address.decode()}: its key is not on the allow-list."
            self._counters.trouble("refused_keys", message)
            verdict = [b"400", b"Unknown key", b""]
        else:
            verdict = [b"200", b"OK", key]
        self._door.send([route, gap, version, number, *verdict, b""])

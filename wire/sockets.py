"""ZeroMQ sockets in the event loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from itertools import count

import zmq
from zmq.utils.monitor import parse_monitor_message

from .codec import MAX_FRAME_BYTES
from .size_guard import SizeGuard
from .tcp import round_trip_s

# A connection is cut if a message passes this. Below it, the codec drops just the message.
HARD_LIMIT_BYTES = 4 * MAX_FRAME_BYTES
QUEUED_FRAMES = 256

_BATCH = 64
_POLLIN, _NOBLOCK, _EVENTS = int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.EVENTS)
_SNDMORE, _SRCFD = int(zmq.SNDMORE), int(zmq.SRCFD)
_OPENINGS = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_monitor_numbers = count()

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]


def new_socket(context: Context, kind: int) -> Socket:
    """One for frames between processes."""
    socket = context.socket(kind)
    socket.sndhwm = QUEUED_FRAMES
    # libzmq aborts if it sends or answers a heartbeat on a connection that broke while this queue
    # was full. So the queue has no limit of its own, and the size guard bounds it.
    socket.rcvhwm = 0
    socket.maxmsgsize = HARD_LIMIT_BYTES
    return socket


class WatchedSocket:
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
        self._monitor: WatchedSocket | None = None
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
            if event & _OPENINGS:
                self._descriptors.add(descriptor)
                if self._size_guard:
                    self._size_guard.watch(descriptor, self._read)
            elif event == zmq.EVENT_DISCONNECTED:
                self._descriptors.discard(descriptor)
                if self._size_guard:
                    self._size_guard.forget(descriptor, self._read)
            if event & events:
                on_event(event)

        address = f"inproc://monitor-{next(_monitor_numbers)}"
        reports = self.socket.get_monitor_socket(
            events | _OPENINGS | zmq.EVENT_DISCONNECTED, address
        )
        self._monitor = WatchedSocket(reports, on_report)

    def round_trip_s(self) -> float:
        """The longest of its connections', as the kernel measures it."""
        return max(map(round_trip_s, self._descriptors), default=0.0)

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
                self._size_guard.note_message(int(parts[-1].get(_SRCFD)), sum(map(len, parts)))
            self._on_message(parts)
        self._look()

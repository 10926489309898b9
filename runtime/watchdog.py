"""Letting a supervisor see that the event loop still turns.

Every sign of life comes from the loop itself. A thread, or a port that merely accepts connections,
would go on answering for a process that has hung.
"""

from __future__ import annotations

import asyncio
import faulthandler
import os
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from ..core.errors import InputError
from .addresses import Endpoint

_SIGNS_PER_DEADLINE = 4
_REQUEST_S = 5.0
_HEALTHY = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\nConnection: close\r\n\r\nok\n"


@asynccontextmanager
async def showing_life(health: Endpoint | None, exit_after_s: float) -> AsyncIterator[None]:
    """Tells systemd, if it listens, and answers HTTP at `health`.

    With `exit_after_s`, a loop that stands still for that long ends the process.
    """
    async with AsyncExitStack() as stack:
        if health:
            stack.callback((await _serve_health(health)).close)
        stack.callback(faulthandler.cancel_dump_traceback_later)
        stack.callback(asyncio.create_task(_keep_showing_life(exit_after_s)).cancel)
        yield


async def _keep_showing_life(exit_after_s: float) -> None:
    _notify_systemd(b"READY=1")  # a task first runs once the process has opened its state
    systemd_s = _systemd_deadline_s()
    if systemd_s:
        faulthandler.enable()  # systemd sends SIGABRT, and the log then shows where it hung
    deadline_s = min(filter(None, (systemd_s, exit_after_s)), default=0)
    while deadline_s:
        _notify_systemd(b"WATCHDOG=1")
        if exit_after_s:  # its thread needs no GIL, so it also ends a loop in compiled code
            faulthandler.dump_traceback_later(exit_after_s, exit=True)
        await asyncio.sleep(deadline_s / _SIGNS_PER_DEADLINE)


def _systemd_deadline_s() -> float:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 1e6 if microseconds.isdecimal() else 0.0


def _notify_systemd(state: bytes) -> None:
    """Sends a state to systemd, by the protocol of sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state, "\0" + address[1:] if address[0] == "@" else address)


async def _serve_health(endpoint: Endpoint) -> asyncio.Server:
    host = None if endpoint.is_wildcard else endpoint.to_listen_on().host  # None: IPv4 and IPv6
    try:
        return await asyncio.start_server(_answer, host, endpoint.port, limit=2**13)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot serve --health on {endpoint}: {cause}.") from error


async def _answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Answers a health check without aiohttp, which an agent would otherwise not load."""
    try:
        with suppress(OSError, EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(_REQUEST_S):
                await reader.readuntil(b"\r\n\r\n")
            writer.write(_HEALTHY)
    finally:
        writer.close()

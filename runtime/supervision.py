"""The link between a supervised process and its supervisor.

It is a socket that the process gets as its standard input, and each message is a line of JSON. The
socket closes when the supervisor ends, however it ends.
"""

from __future__ import annotations

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import suppress

import msgspec
from msgspec import Struct

_MAX_LINE_BYTES = 2**22


class Progress(Struct, frozen=True, tag=True):
    members: list[str]
    has_started: bool
    received: int
    served: int
    finished: int
    is_done: bool


class Kill(Struct, frozen=True, tag=True):
    name: str


class Revive(Struct, frozen=True, tag=True):
    name: str


class Killed(Struct, frozen=True, tag=True):
    """The supervisor says which units it has killed and will not restart by itself."""

    names: list[str]


class Started(Struct, frozen=True, tag=True):
    pid: int


class Ended(Struct, frozen=True, tag=True):
    code: int  # negative for a signal


SupervisorMessage = Progress | Kill | Revive | Killed | Started | Ended


def as_line(message: SupervisorMessage) -> bytes:
    return msgspec.json.encode(message) + b"\n"


class SupervisorPipe:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> SupervisorPipe:
        return cls(*await asyncio.open_connection(sock=end, limit=_MAX_LINE_BYTES))

    @classmethod
    async def to_supervisor(cls) -> SupervisorPipe:
        return await cls.over(socket.socket(fileno=os.dup(0)))

    def send(self, message: SupervisorMessage) -> None:
        """The message is dropped if the other side is gone, or has long stopped reading."""
        transport = self._writer.transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_LINE_BYTES:
            self._writer.write(as_line(message))

    async def messages(self) -> AsyncIterator[SupervisorMessage]:
        """Yields each message until the other side is gone."""
        with suppress(ConnectionError):
            while (line := await self._reader.readline()).endswith(b"\n"):
                yield msgspec.json.decode(line, type=SupervisorMessage)

    def hang_up(self) -> None:
        """Stops sending, but goes on receiving."""
        with suppress(OSError):
            self._writer.write_eof()

    def close(self) -> None:
        self._writer.close()

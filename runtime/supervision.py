"""A supervised process's tie to its supervisor: a socket as its standard input, with a line of
JSON for each message. When the supervisor is gone, however it went, the socket closes."""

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
    """The supervisor's word on which units it keeps dead."""

    names: list[str]


class Started(Struct, frozen=True, tag=True):
    pid: int


class Ended(Struct, frozen=True, tag=True):
    code: int  # negative for a signal


CrewUpdate = Progress | Kill | Revive | Killed | Started | Ended


def as_line(word: CrewUpdate) -> bytes:
    return msgspec.json.encode(word) + b"\n"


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

    def say(self, word: CrewUpdate) -> None:
        """Dropped if the other side is gone, or has long stopped reading."""
        transport = self._writer.transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_LINE_BYTES:
            self._writer.write(as_line(word))

    async def words(self) -> AsyncIterator[CrewUpdate]:
        """Until the other side is gone."""
        with suppress(ConnectionError):
            while (line := await self._reader.readline()).endswith(b"\n"):
                yield msgspec.json.decode(line, type=CrewUpdate)

    def hang_up(self) -> None:
        """Say no more, but go on listening."""
        with suppress(OSError):
            self._writer.write_eof()

    def close(self) -> None:
        self._writer.close()

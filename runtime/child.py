"""Running a module in a fresh interpreter, and exchanging messages with it over pipes.

A message travels as a frame: its length in eight bytes, and then its body.
"""

from __future__ import annotations

import os
import struct
import sys
from pathlib import Path
from typing import IO

LENGTH = struct.Struct("<Q")

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def command(module: str) -> list[str]:
    """The command that runs a module. With -P, no file in the user's folder can hide a library."""
    return [sys.executable, "-P", "-m", module]


def variables() -> dict[str, str]:
    """The variables that make a child find the same modules as we do, and use one thread."""
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return _ONE_THREAD | {"PYTHONPATH": path}


def reply_pipe() -> IO[bytes]:
    """The child's standard output. Whatever it prints from now on goes to standard error."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return pipe


def send(pipe: IO[bytes], body: bytes) -> None:
    pipe.write(LENGTH.pack(len(body)))
    pipe.write(body)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """Raises EOFError if the other process has ended, even in the middle of a frame."""
    if len(header := pipe.read(LENGTH.size)) == LENGTH.size:
        (length,) = LENGTH.unpack(header)
        if len(body := pipe.read(length)) == length:
            return body
    raise EOFError

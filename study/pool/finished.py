"""Finished runs, kept in a study's folder so that it can be stopped and resumed.

The file is JSON lines: a heading, then a line for each run. It holds data and never a pickle,
because folders are passed between people.
"""

from __future__ import annotations

import io
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...runtime.files import replacing

FILE_NAME = "finished-runs.jsonl"
_HEADING = b'{"format":"ambuswarm-finished-runs","version":1}\n'


class FinishedRuns:
    """Encoded results by fingerprint. A line that is torn or damaged is only a run to do again."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._runs: dict[str, bytes] = {}
        self.used: set[str] = set()
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file if file.readline() == _HEADING else ():
                with suppress(ValueError, zlib.error):
                    key, packed = msgspec.json.decode(line, type=tuple[str, bytes])
                    self._runs[key] = zlib.decompress(packed)
        self._is_appendable = False

    def get(self, key: str) -> bytes | None:
        if key in self._runs:
            self.used.add(key)
        return self._runs.get(key)

    def add(self, key: str, result: bytes) -> None:
        if not self._is_appendable:
            self._rewrite()
        with self._path.open("ab") as file:
            file.write(_line(key, result))
        self._runs[key] = result
        self.used.add(key)

    def drop_unused(self) -> None:
        if self.used:
            self._runs = {key: self._runs[key] for key in self.used}
            self._rewrite()

    def _rewrite(self) -> None:
        with replacing(self._path) as draft, draft.open("wb") as file:
            file.write(_HEADING)
            file.writelines(_line(*run) for run in sorted(self._runs.items()))
        self._is_appendable = True


def _line(key: str, result: bytes) -> bytes:
    return msgspec.json.encode((key, zlib.compress(result))) + b"\n"


def encode_result(result: object) -> bytes:
    return msgspec.msgpack.encode(result, enc_hook=_encode_numpy)


def decode_result(content: bytes, kind: Any) -> Any:
    return msgspec.msgpack.decode(
        content, type=kind, ext_hook=lambda _, data: np.load(io.BytesIO(data), allow_pickle=False)
    )


def _encode_numpy(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(f"A result cannot hold a {type(value).__name__}.")
    np.save(content := io.BytesIO(), value, allow_pickle=False)
    return msgspec.msgpack.Ext(1, content.getvalue())

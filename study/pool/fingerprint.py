"""A digest of all that a result depends on, which is the same in every process."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from datetime import date, time, timedelta, tzinfo
from enum import Enum
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, MethodType

import numpy as np
from msgspec import Struct, structs

from ...core.region import Region

_PLAIN = (type(None), int, float, str, bytes, Enum, np.generic, date, time, timedelta, tzinfo)
_LAYERS = ("core", "runtime", "wire", "maps", "scenario", "agents", "records", "broker", "study")
_PACKAGE = __name__.partition(".")[0]


class _UnknowableError(Exception):
    """A user's code may read any file or import any module, so no digest can stand for it."""


class Fingerprints:
    """Digests each object once, so nothing that it is given may change while it is in use."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[object, bytes]] = {}  # holding the object keeps its id taken

    def of(self, value: object) -> str | None:
        """None if the value holds code from outside this package."""
        try:
            return _hash([_code_digest(), self._digest(value)]).hex()
        except (_UnknowableError, RecursionError):
            return None

    def _digest(self, value: object) -> bytes:
        if isinstance(value, _PLAIN):
            return repr(value).encode(errors="backslashreplace")
        if id(value) not in self._known:
            digests = [self._digest(part) for part in _parts(value)]
            if isinstance(value, set | frozenset):
                digests.sort()
            self._known[id(value)] = value, _hash([type(value).__qualname__.encode(), *digests])
        return self._known[id(value)][1]


def _parts(value: object) -> Iterable[object]:
    match value:
        case np.ndarray():
            content = value.tolist() if value.dtype.hasobject else _hash([value.tobytes()])
            return str(value.dtype), value.shape, content
        case tuple() | list() | set() | frozenset() | range():
            return value
        case Mapping():
            return value.items()
        case Path() if value.is_file():
            return [_hash([value.read_bytes()])]
        case partial():
            return value.func, value.args, value.keywords
        case MethodType():
            return value.__func__, value.__self__
    return _own_parts(value)


def _own_parts(value: object) -> Iterable[object]:
    """The parts of one of this package's objects, without what it has cached."""
    definition = value if isinstance(value, FunctionType | type) else type(value)
    if (definition.__module__ or "").partition(".")[0] != _PACKAGE:
        raise _UnknowableError
    match value:
        case FunctionType():
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            where = value.__module__, value.__qualname__, value.__code__.co_firstlineno
            return where, enclosed, value.__defaults__, value.__kwdefaults__
        case type():
            return value.__module__, value.__qualname__
        case Region():
            return value.graph, value.config
        case Struct():
            return structs.astuple(value)
        case _ if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        case _ if hasattr(value, "__dict__"):
            return vars(value).items()
    raise _UnknowableError


def _hash(parts: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.digest()[:20]


@cache
def _code_digest() -> bytes:
    root = Path(__file__).parents[2]
    sources = [path for layer in _LAYERS for path in sorted((root / layer).rglob("*.py"))]
    libraries = [version(name).encode() for name in ("numpy", "scipy")]
    return _hash([*libraries, *(path.read_bytes() for path in sources)])

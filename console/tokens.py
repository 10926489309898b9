"""People's tokens for the HTTP API. The file holds only their digests, so it is no secret."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ..core.errors import InputError
from ..core.wording import one_line, quoted, suggestion
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import locked_folder, replacing

FORMAT_VERSION = 1
TOKENS_FILE = "tokens.json"
OWNER, ANYONE = "admin", "local"  # who has the broker's own token, and who asks if it has none

_LONGEST_NAME = 64
_MAX_BYTES = 2**22

TokenRole = Literal["view", "dispatch"]


class NamedToken(Struct, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=_LONGEST_NAME)]
    role: TokenRole
    sha256: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")]


class _TokenFile(Document, frozen=True, tag="ambuswarm token list"):
    tokens: tuple[NamedToken, ...]


def digest_of(token: str) -> str:
    """A token is 192 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def read_tokens(path: Path) -> tuple[NamedToken, ...]:
    content = read_limited(path, _MAX_BYTES)
    return decode_document(content, _TokenFile, version=FORMAT_VERSION, source=path).tokens


def add_token(path: Path, name: str, role: TokenRole) -> str:
    """Returns the token, which is stored nowhere."""
    if name != one_line(name) or not 0 < len(name) <= _LONGEST_NAME:
        raise InputError(f"A name is 1 to {_LONGEST_NAME} plain characters, unlike {quoted(name)}.")
    if name.casefold() in (OWNER, ANYONE):
        raise InputError(f"The name {name} is the broker's own. Choose another.")
    token = secrets.token_hex(24)
    with _editing(path) as tokens:
        if any(known.name.casefold() == name.casefold() for known in tokens):
            raise InputError(f"{name} has a token already. To replace it, revoke it first.")
        tokens.append(NamedToken(name, role, digest_of(token)))
    return token


def revoke_token(path: Path, name: str) -> None:
    if not path.exists():
        raise InputError(f"There is no {path}.")
    with _editing(path) as tokens:
        if name not in (names := [known.name for known in tokens]):
            hint = suggestion(name, names) if names else "It has none."
            raise InputError(f"{path} has no token named {quoted(name)}. {hint}")
        tokens[:] = [known for known in tokens if known.name != name]


def start_list(path: Path) -> None:
    """Creates an empty list of tokens, unless there is one already."""
    with _editing(path):
        pass


@contextmanager
def _editing(path: Path) -> Iterator[list[NamedToken]]:
    """Holds a lock, or else an addition could undo a revocation made at the same moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked_folder(path.parent):
        tokens = list(read_tokens(path)) if path.exists() else []
        yield tokens
        with replacing(path, durable=True) as draft:
            draft.write_bytes(encode_document(_TokenFile(FORMAT_VERSION, tuple(tokens))))
            draft.chmod(0o644)  # the broker may run as another user

"""Small JSON files that name their own format and version."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from ..core.errors import InputError


class Document(Struct, frozen=True, tag_field="format"):
    """A subclass sets `tag` to the format's name."""

    version: int


class _Heading(Struct):
    format: str
    version: int


D = TypeVar("D", bound=Document)


def encode_document(document: Document) -> bytes:
    return msgspec.json.format(msgspec.json.encode(document)) + b"\n"


def decode_document(content: bytes, kind: type[D], *, version: int, source: object) -> D:
    """`source` names the content in an error."""
    wanted = kind.__struct_config__.tag
    try:
        text = text_of(content)
        heading = msgspec.json.decode(text, type=_Heading)
        if heading.format != wanted:
            raise InputError(f"{source} is not an {wanted}: it says {heading.format[:60]!r}.")
        if heading.version > version:
            raise InputError(
                f"{source} is an {wanted} of format {heading.version}, and this release reads "
                f"up to {version}. Upgrade ambuswarm."
            )
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{source} is damaged, or is not an {wanted}. Copy it again.") from error


def read_limited(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    return content


def text_of(content: bytes, errors: str = "strict") -> str:
    """A file that passed through a Windows editor or shell may have a byte-order mark."""
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if is_wide else "utf-8-sig", errors)

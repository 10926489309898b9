"""From a file's bytes to text, whatever saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ...core.errors import InputError
from ...maps.code_pages import marked_encoding

STRAY_BYTES = "ambuswarm.stray-bytes"  # an `errors` setting: such bytes are read as cp1252

_OTHER_KINDS = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"SQLite format": "a database",
    b"PAR1": "a Parquet file",
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "a compressed file",
    b"BZh9": "a compressed file",
    b"{\\rtf": "a rich-text document",
}
_MARKUP = re.compile(r"\s*(?:(<(?:\?xml|!doctype|html|osm|graphml|kml))|\[?\s*\{\s*\")", re.I)


def check_is_file(path: Path, *, max_bytes: int) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder, not' if path.is_dir() else 'not'} a regular file.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20:,} MiB.")


def is_mostly_utf8(sample: bytes) -> bool:
    """As when files were joined, or a UTF-8 file was edited by an older program."""
    text = sample.decode(errors="replace")
    strays = text.count("\ufffd")
    return sum(not letter.isascii() for letter in text) - strays >= strays


def _read_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(STRAY_BYTES, _read_as_cp1252)


def other_kind(start: bytes) -> str | None:
    """What a file is, if it is plainly neither a text table nor a scenario."""
    for signature, kind in _OTHER_KINDS.items():
        if start.startswith(signature):
            return kind
    text = start[:4096].decode(marked_encoding(start) or "latin-1", errors="replace")
    if markup := _MARKUP.match(text):
        return "XML or HTML" if markup[1] else "JSON"
    controls = len(re.findall("[\x00-\x08\x0e-\x19]", text.rstrip("\0")))
    return "a binary file" if controls > 2 + len(text) / 100 or text.startswith("\0") else None


def read_text(path: Path, *, max_bytes: int, what: str = "a scenario") -> str:
    """A small text file, whole."""
    check_is_file(path, max_bytes=max_bytes)
    data = path.read_bytes()
    if kind := other_kind(data):
        raise InputError(f"{path} is {kind}, not {what}. `ambuswarm init` writes one.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return re.sub("\r+\n?", "\n", text).rstrip("\x1a")

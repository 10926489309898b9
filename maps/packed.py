"""Compressed files, and how far they may unpack."""

from __future__ import annotations

import bz2
import gzip
import zipfile
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from ..core.errors import InputError

# Real tables and maps unpack to 5 to 50 times their size.
UNPACKED_PER_BYTE = 100
_ALWAYS_UNPACKED_BYTES = 4 * 2**20
_BLOCK_BYTES = 2**20


def compression(path: Path) -> str:
    with path.open("rb") as file:
        signature = file.read(10)
    is_bzip2 = signature[:3] == b"BZh" and signature[4:] in (b"1AY&SY", b"\x17rE8P\x90")
    return ".gz" if signature[:2] == b"\x1f\x8b" else ".bz2" if is_bzip2 else ""


def open_unpacked(path: Path) -> BufferedIOBase:
    """The file's bytes, with any gzip or bzip2 compression undone."""
    match compression(path):
        case ".gz":
            return gzip.open(path)
        case ".bz2":
            return bz2.open(path)
    return path.open("rb")


def blocks(
    path: Path, data: IO[bytes] | BufferedIOBase, *, max_bytes: int | None = None
) -> Iterator[bytes]:
    """Yields `data`, which is `path` unpacked, and refuses a size out of proportion to the file."""
    in_proportion = _ALWAYS_UNPACKED_BYTES + UNPACKED_PER_BYTE * path.stat().st_size
    count = 0
    while block := data.read(_BLOCK_BYTES):
        count += len(block)
        if count > in_proportion:
            raise InputError(
                f"{path} unpacks to over {UNPACKED_PER_BYTE} times its size. If it is what you "
                "meant to give, unpack it first."
            )
        if max_bytes is not None and count > max_bytes:
            raise InputError(f"{path} holds more than the limit of {max_bytes // 2**20:,} MiB.")
        yield block


def members(archive: zipfile.ZipFile, *suffixes: str) -> list[str]:
    """The archive's files with these endings, without the `._` copies that macOS adds."""
    return [
        name
        for name in archive.namelist()
        if name.lower().endswith(suffixes) and not PurePosixPath(name).name.startswith("._")
    ]

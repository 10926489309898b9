"""Compiled maps kept between runs.

An entry is named by a hash of all that went into it and is written whole, so processes need no
lock: two that miss at once both write the same bytes.
"""

from __future__ import annotations

import atexit
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from ..core.errors import InputError
from .store import FORMAT_VERSION, SUFFIX, CompiledMap, open_map, save_map


def cache_folder() -> Path:
    chosen = os.environ.get("AMBUSWARM_CACHE")
    root = Path(chosen).expanduser() if chosen else user_cache_path("ambuswarm", appauthor=False)
    return root.absolute() / "maps"


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cached(key: object, make: Callable[[], CompiledMap], *, refresh: bool = False) -> CompiledMap:
    """The entry for a JSON-like `key`, made anew if it is missing or damaged."""
    text = json.dumps([FORMAT_VERSION, _compiler_hash(), key], sort_keys=True)
    name = hashlib.sha256(text.encode()).hexdigest()[:32] + SUFFIX
    path = cache_folder() / name
    if not refresh:
        with suppress(InputError):
            return open_map(path)
    compiled = make()
    try:
        save_map(compiled, path)
    except (InputError, OSError):
        # A service account may have no home to write to, and agents still need a file.
        path = _scratch_folder() / name
        save_map(compiled, path)
    return open_map(path)


@cache
def _compiler_hash() -> str:
    """Changes with the code of this folder, so that an upgrade never serves an old reading."""
    return "".join(file_hash(path) for path in sorted(Path(__file__).parent.glob("*.py")))


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="ambuswarm-maps-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

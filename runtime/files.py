"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shlex
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import InputError
from .logs import log


@contextmanager
def replacing(path: Path, *, mode: int = 0o666, durable: bool = False) -> Iterator[Path]:
    """Yields a draft to write to, which takes the place of `path` if the block succeeds.

    With `durable`, the new file also survives a power cut.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file to write.")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".draft-{secrets.token_hex(4)}-{path.name}")
    try:
        draft.touch(mode=mode, exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        yield draft
        if durable:
            _flush(draft)
        draft.replace(path)
        if durable:
            _flush(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def user_path(text: str | Path) -> Path:
    """With `~` as the home folder. A name such as `~$fleet.xlsx` is only a name."""
    try:
        return Path(text).expanduser()
    except RuntimeError:
        return Path(text)


def warn_if_open_to_others(path: Path, status: os.stat_result, secret: str) -> None:
    """A file of root's may be open to its group, which is how systemd and Kubernetes pass it."""
    mode = stat.S_IMODE(status.st_mode)
    if stat.S_ISREG(status.st_mode) and mode & (0o006 if status.st_uid == 0 else 0o066):
        log.warning(
            f"{path} holds {secret}, but other users have access to it (mode {mode:04o}). "
            f"Run: chmod 600 {shlex.quote(str(path))}"
        )

"""Writing a file whole or not at all, and telling the system's errors from a file's."""

from __future__ import annotations

import errno
import json
import os
import secrets
import shlex
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from traceback import walk_tb

from ..core.errors import InputError
from .logs import log

# Compiled libraries give these only as words in a message.
_SYSTEM_ERRORS = "EACCES EPERM EIO ENOSPC EMFILE ENFILE ENOMEM EAGAIN EROFS ETIMEDOUT"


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
        try:
            draft.replace(path)
        except PermissionError as error:  # Windows replaces no file that is open
            raise InputError(
                f"Cannot replace {path}: {error.strerror}. If it is open in another program, "
                "close it."
            ) from error
        if durable and sys.platform != "win32":  # which cannot open a folder
            _flush(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _flush(path: Path) -> None:
    # Windows flushes only what is open for writing.
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # where that leaves the data in the drive's own cache
            import fcntl

            with suppress(OSError):  # as on a network disk
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Waits until no other process is in such a block. Windows cannot do this."""
    import fcntl

    lock = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    finally:
        os.close(lock)


def raise_if_system_error(path: Path, error: BaseException) -> None:
    """Reports an error of the system. Call this before saying that `path` is damaged."""
    causes = [os.strerror(getattr(errno, name)) for name in _SYSTEM_ERRORS.split()]
    cause = next((words for words in causes if words in str(error)), None)
    if isinstance(error, OSError) and error.errno:
        # A damaged archive makes `zipfile` seek to before its start.
        modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(error.__traceback__)]
        if error.errno != errno.EINVAL or "zipfile" not in modules:
            cause = error.strerror
    if cause:
        raise InputError(f"The system could not read {path}: {cause}.") from error


def user_path(text: str | Path) -> Path:
    """Expands `~` to the home folder, but leaves a name such as `~$fleet.xlsx` alone."""
    try:
        return Path(text).expanduser()
    except RuntimeError:
        return Path(text)


def warn_if_open_to_others(path: Path, status: os.stat_result, secret: str) -> None:
    """A file of root's may be open to its group, which is how systemd and Kubernetes pass it."""
    if sys.platform == "win32":  # where the mode says nothing of other users
        return
    mode = stat.S_IMODE(status.st_mode)
    if stat.S_ISREG(status.st_mode) and mode & (0o006 if status.st_uid == 0 else 0o066):
        log.warning(
            f"{path} holds {secret}, but other users have access to it (mode {mode:04o}). "
            f"Run: chmod 600 {shlex.quote(str(path))}"
        )

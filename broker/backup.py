"""Copying a journal while its broker runs, and starting a state folder from such a copy."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from ..core.errors import InputError
from ..runtime.files import replacing
from .archive import Checkpoint
from .journal import FORMAT, JOURNAL_FILE, Journal


def back_up(state: Path, out: Path) -> None:
    """The copy is of one moment, and is checked before it takes the place of `out`."""
    source = state / JOURNAL_FILE if state.is_dir() else state
    if not source.is_file():
        raise InputError(f"There is no {source}. Give the folder that is the broker's --state.")
    if out.name.startswith(source.stem + ".") and out.resolve().parent == source.resolve().parent:
        raise InputError(f"{out} is, or is too like, the journal itself. Give --out another name.")
    with replacing(out, mode=0o600, durable=True) as draft:
        _copy(source, draft)


def restore(backup: Path, state: Path) -> Checkpoint:
    """Returns what a broker will start from. It never replaces a journal."""
    if not backup.is_file():
        raise InputError(f"There is no file {backup}.")
    if found := sorted(state.glob(f"{JOURNAL_FILE}*")):
        raise InputError(
            f"{found[0]} exists already. Stop its broker and move that folder away, "
            "or give another --state."
        )
    with (
        replacing(state / JOURNAL_FILE, mode=0o600, durable=True) as draft,
        TemporaryDirectory(dir=state) as scratch,
    ):
        copy = Path(scratch, JOURNAL_FILE)
        copy.touch(mode=0o600)
        _copy(backup, copy)
        with closing(Journal(copy.parent, map_hash=None)) as journal:
            journal.renumber()
            checkpoint = journal.checkpoint(finished_calls=0)
        with closing(sqlite3.connect(copy)) as connection:
            connection.execute("PRAGMA journal_mode = WAL")
        copy.replace(draft)
    return checkpoint


def _copy(source: Path, target: Path) -> None:
    try:
        with (
            closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=ro", uri=True)) as reader,
            closing(sqlite3.connect(target.absolute())) as writer,
        ):
            if reader.execute("PRAGMA application_id").fetchone()[0] != int.from_bytes(
                FORMAT.application_id
            ):
                raise InputError(f"{source} is not a journal of ambuswarm.")
            reader.backup(writer)
            writer.execute("PRAGMA journal_mode = DELETE")  # one file, whole in itself
            if (verdict := writer.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise InputError(f"The journal {source} is damaged: {' '.join(verdict.split())}.")
    except sqlite3.Error as error:
        raise InputError(f"Cannot copy the journal {source}: {error}.") from error

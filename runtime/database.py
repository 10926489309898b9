"""A versioned SQLite file that one process owns: the broker's journal, or a unit's record."""

from __future__ import annotations

import os
import re
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ..core.errors import InputError

Value = TypeVar("Value")

_ENCODER = msgspec.json.Encoder(enc_hook=lambda number: number.item())
_FACTS = "CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;"


@dataclass(frozen=True)
class Format:
    what: str  # for messages
    application_id: bytes  # four letters, which SQLite stores in the file's header
    version: int
    tables: str = ""  # besides `facts`


class WriteError(InputError):
    """The disk did not take a transaction. The file holds what it held before."""

    def __init__(self, message: str, *, is_full: bool) -> None:
        super().__init__(message)
        self.is_full = is_full


def to_json(value: object) -> str:
    return _ENCODER.encode(value).decode()


class Database:
    def __init__(self, path: Path, form: Format, *, is_read_only: bool = False) -> None:
        """A reader takes no lock, so the owner may be running."""
        self.path = path
        self._form = form
        self._lock = None if is_read_only else _claim(path, form)
        self._is_durable: bool | None = None
        try:
            with self._explained("open"):
                self._connection = self._open()
        except InputError:
            self._unlock()
            raise

    def rows(self, query: str, *values: object) -> Iterator[Any]:
        with self._explained("read"), closing(self._connection.execute(query, values)) as cursor:
            yield from cursor

    def parse(self, text: str, kind: type[Value] | Any) -> Value:
        try:
            value: Value = msgspec.json.decode(text, type=kind)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The {self._form.what} {self.path} is damaged: {error}. "
                "To start afresh, move its folder away."
            ) from error
        return value

    def fact(self, name: str, kind: type[Value]) -> Value | None:
        found = list(self.rows("SELECT json FROM facts WHERE name = ? AND json != 'null'", name))
        return self.parse(found[0][0], kind) if found else None

    def set_facts(self, *, durable: bool, **facts: object) -> None:
        with self.writing(durable=durable) as connection:
            rows = [(name, to_json(value)) for name, value in facts.items()]
            connection.executemany("REPLACE INTO facts VALUES (?, ?)", rows)

    def new_incarnation(self) -> int:
        """A number that rises at each start. The wall clock keeps it rising if the file is lost."""
        incarnation = max((self.fact("incarnation", int) or 0) + 1, int(time.time() * 1000))
        self.set_facts(incarnation=incarnation, durable=True)
        return incarnation

    @contextmanager
    def writing(self, *, durable: bool) -> Iterator[sqlite3.Connection]:
        """One transaction. It survives the death of the process; if `durable`, a power cut too."""
        with self._explained("write"):
            if durable != self._is_durable:
                self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                self._is_durable = durable
            with self._connection:
                yield self._connection

    def checkpoint(self) -> None:
        """Have the next transaction write over the log's old pages, and so need no new space."""
        with self._explained("write"):
            self._connection.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()

    @contextmanager
    def upgrading(self, *, set_aside: Sequence[str]) -> Iterator[sqlite3.Connection]:
        """One transaction that makes the format's tables, for the block to fill from the old ones.

        Those are named `old_NAME` in the block, and are gone after it.
        """
        with self.writing(durable=True) as connection:
            connection.execute("BEGIN")
            indexes = "SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE INDEX%' AND tbl_name=?"
            for table in set_aside:
                for (index,) in connection.execute(indexes, [table]).fetchall():
                    connection.execute(f"DROP INDEX {index}")
                connection.execute(f"ALTER TABLE {table} RENAME TO old_{table}")
            for statement in self._form.tables.split(";"):
                connection.execute(re.sub("(TABLE|INDEX) ", r"\g<0>IF NOT EXISTS ", statement))
            yield connection
            for table in set_aside:
                connection.execute(f"DROP TABLE old_{table}")
            connection.execute(f"PRAGMA user_version = {self._form.version}")
        self.version = self._form.version

    def close(self) -> None:
        self._connection.close()
        self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def _open(self) -> sqlite3.Connection:
        mode = "ro" if self._lock is None else "rwc"
        # SQLite refuses a host in a URI, and takes that of a Windows share as part of the path.
        uri = re.sub("^file://(?!/)", "file:////", self.path.absolute().as_uri())
        connection = sqlite3.connect(f"{uri}?mode={mode}", uri=True)
        form, our_id = self._form, int.from_bytes(self._form.application_id)
        try:
            connection.execute("PRAGMA fullfsync = ON")  # or macOS leaves it in the drive's cache
            # For all writes, since a page that splits leaves copies. Few builds default to it.
            connection.execute("PRAGMA secure_delete = ON")
            if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                connection.execute("PRAGMA journal_mode = WAL")
                connection.executescript(
                    f"BEGIN; PRAGMA application_id = {our_id}; "
                    f"PRAGMA user_version = {form.version}; {_FACTS} {form.tables} COMMIT;"
                )
            if connection.execute("PRAGMA application_id").fetchone()[0] != our_id:
                raise InputError(f"{self.path} is not a {form.what} of ambuswarm.")
            self.version = version = int(connection.execute("PRAGMA user_version").fetchone()[0])
            if version > form.version:
                raise InputError(
                    f"{self.path} is a {form.what} of format {version}, and this release reads "
                    f"up to {form.version}. Upgrade ambuswarm."
                )
        except BaseException:
            connection.close()
            raise
        return connection

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            message = f"Cannot {verb} the {self._form.what} {self.path}: {error}."
            if verb == "write":
                is_full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
                raise WriteError(message, is_full=is_full) from error
            raise InputError(message) from error


def _claim(path: Path, form: Format) -> int:
    """Takes the file's lock, which the system releases however the process ends."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            path.touch(mode=0o600)  # it holds patients' locations
        lock = os.open(path.with_suffix(".lock"), os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise InputError(f"Cannot keep the {form.what} {path}: {error.strerror}.") from error
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(lock)
        if isinstance(error, BlockingIOError | PermissionError):
            raise InputError(
                f"Another process is using {path}. Stop it, or give this one a folder of its own."
            ) from None
        raise InputError(f"Cannot lock {path}: {error.strerror}. Use a local disk.") from error
    return lock

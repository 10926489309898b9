"""The last few days' events, on disk, and the messages that each webhook has yet to be given."""

from __future__ import annotations

import hashlib
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..core.errors import InputError
from ..runtime.database import Database, Format, to_json
from ..runtime.logs import log

OUTBOX_FILE = "events.sqlite"
KEEP_S = 3 * 86_400.0
MAX_EVENTS = 200_000

_AT_ONCE = 200
# Each start skips this many numbers, so that those lost in a power cut are not used again.
_NUMBERS_SKIPPED = 1_000_000

# `number` is an event's id in the stream. It starts at random, so that two brokers share none.
FORMAT = Format(
    "event log",
    b"AMBE",
    version=1,
    tables="""
    CREATE TABLE events (
        number INTEGER PRIMARY KEY, stored_s REAL NOT NULL, kind TEXT NOT NULL,
        message_id TEXT UNIQUE, message TEXT, json TEXT NOT NULL
    );
    CREATE TABLE unsent (
        webhook TEXT, due_s REAL, number INTEGER, refusals INTEGER,
        PRIMARY KEY (webhook, due_s, number)
    ) WITHOUT ROWID;
    CREATE INDEX by_number ON unsent (number);
    """,
)

Checkpoint = TypeVar("Checkpoint")


class WebhookMessage(NamedTuple):
    """What webhooks are told of an event. `summary` must hold no place, address or note.

    Its id follows from its fields alone, so brokers that see the same change agree on it."""

    type: str  # such as `call.assigned`
    unix_s: float  # when it happened
    summary: dict[str, Any]


class OutgoingEvent(NamedTuple):
    kind: str
    content: object
    message: WebhookMessage | None = None


class UnsentMessage(NamedTuple):
    number: int
    refusals: int
    message_id: str
    message: WebhookMessage
    content: str  # in JSON


def _open(path: Path) -> Database:
    """Replaces a damaged log. Dispatch does not need it, so it must not keep a broker down."""
    try:
        return Database(path, FORMAT)
    except InputError as error:
        code = getattr(error.__cause__, "sqlite_errorcode", None)
        if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        log.warning(f"{error} Starting a new one, so messages that were unsent are lost.")
    for ending in ("-wal", "-shm", ""):
        Path(f"{path}{ending}").unlink(missing_ok=True)
    return Database(path, FORMAT)


class Outbox:
    """`wanted` has the types of message that each webhook takes."""

    def __init__(self, folder: Path, wanted: Mapping[str, Collection[str]]) -> None:
        self._wanted = wanted
        self._database = database = _open(folder / OUTBOX_FILE)
        try:
            ((self._count, newest),) = database.rows("SELECT count(*), max(number) FROM events")
            # Every event that came after this number is still here.
            self._floor = database.fact("floor", int) or 10**15 + secrets.randbelow(7 * 10**15)
            self.newest: int = newest or self._floor
            self._used = max(self.newest, database.fact("used", int) or 0) + _NUMBERS_SKIPPED
            database.set_facts(floor=self._floor, used=self._used, durable=True)
        except BaseException:
            database.close()
            raise

    def checkpoint(self, kind: type[Checkpoint]) -> Checkpoint | None:
        """The last checkpoint that `append` was given."""
        return self._database.fact("mark", kind)

    def append(self, events: Sequence[OutgoingEvent], checkpoint: object = None) -> None:
        """Stores all the events or none, with a checkpoint of how far the producer has got."""
        with self._database.writing(durable=False) as connection:
            for number, (kind, content, message) in enumerate(events, self._used + 1):
                text = message and to_json(message)
                key = text and f"msg_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
                if connection.execute("SELECT 1 FROM events WHERE message_id=?", [key]).fetchone():
                    key = text = message = None
                row = number, time.time(), kind, key, text, to_json(content)
                connection.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?)", row)
                for webhook, types in self._wanted.items():
                    if message and message.type in types:
                        connection.execute("INSERT INTO unsent VALUES (?,0,?,0)", [webhook, number])
            if checkpoint is not None:
                connection.execute("REPLACE INTO facts VALUES ('mark', ?)", [to_json(checkpoint)])
        if events:
            self._count += len(events)
            self.newest = self._used = self._used + len(events)

    def after(self, number: int) -> list[tuple[int, str, str]] | None:
        """The next few events as (number, kind, JSON), or None if `number` is not in the log."""
        rows = self._database.rows
        if number != self._floor and not list(rows("SELECT 1 FROM events WHERE number=?", number)):
            return None
        query = "SELECT number, kind, json FROM events WHERE number > ? ORDER BY number LIMIT ?"
        return list(rows(query, number, _AT_ONCE))

    def next_delivery(self, webhook: str) -> UnsentMessage | None:
        """The oldest unsent message. Postponed ones come last, and only once they are due."""
        query = (
            "SELECT number, refusals, message_id, message, json FROM unsent JOIN events "
            "USING (number) WHERE webhook = ? AND due_s <= ? ORDER BY due_s, number LIMIT 1"
        )
        if not (rows := list(self._database.rows(query, webhook, time.time()))):
            return None
        number, refusals, key, text, content = rows[0]
        message: WebhookMessage = self._database.parse(text, WebhookMessage)
        return UnsentMessage(number, refusals, key, message, content)

    def has_postponed(self, webhook: str) -> bool:
        query = "SELECT 1 FROM unsent WHERE webhook = ? AND due_s > 0 LIMIT 1"
        return bool(list(self._database.rows(query, webhook)))

    def note_sent(self, webhook: str, number: int) -> None:
        with self._database.writing(durable=False) as connection:
            query = "DELETE FROM unsent INDEXED BY by_number WHERE webhook = ? AND number = ?"
            connection.execute(query, [webhook, number])

    def note_refused(self, webhook: str, number: int, due_s: float) -> None:
        """Postpones a message until `due_s`. With zero, it keeps its place in the queue."""
        with self._database.writing(durable=False) as connection:
            connection.execute(
                "UPDATE unsent INDEXED BY by_number SET refusals = refusals + 1, due_s = ? "
                "WHERE webhook = ? AND number = ?",
                [due_s, webhook, number],
            )

    def delete_some(self, keep_s: float, on_unsent: Callable[[str], None]) -> bool:
        """Deletes a small batch of the oldest events. Returns False if none was due."""
        query = "SELECT number, stored_s FROM events ORDER BY number LIMIT ?"
        oldest, floor, count = list(self._database.rows(query, _AT_ONCE)), self._floor, 0
        for number, stored_s in oldest:
            if stored_s >= time.time() - keep_s and self._count - count <= MAX_EVENTS:
                break
            floor, count = number, count + 1
        if not count:
            return False
        unsent = list(self._database.rows("SELECT webhook FROM unsent WHERE number <= ?", floor))
        with self._database.writing(durable=False) as connection:
            connection.execute("DELETE FROM events WHERE number <= ?", [floor])
            connection.execute("DELETE FROM unsent WHERE number <= ?", [floor])
            connection.execute("REPLACE INTO facts VALUES ('floor', ?)", [str(floor)])
        self._floor, self._count = floor, self._count - count
        for (webhook,) in unsent:
            on_unsent(webhook)
        return True

    def close(self) -> None:
        self._database.close()

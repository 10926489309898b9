"""All that a shadow knows, in SQLite: the feed's events, the work that they cause, and the advice.

Events are kept by when they happened, so the facts at any moment can be looked up, whatever order
they came in. An event and its work are written together, so a restart just carries on. All times
are Unix seconds.
"""

from __future__ import annotations

import sqlite3
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from ..runtime.database import Database, Format, to_json

STORE_FILE = "shadow.sqlite"
CANCELLED = 0  # in place of a priority

_FORMAT = Format(
    "shadow's store",
    b"ASsh",
    1,
    """
    CREATE TABLE positions (
        unit TEXT, time_s REAL, lat REAL, lon REAL, speed_m_per_s REAL, course_deg REAL,
        PRIMARY KEY (unit, time_s)) WITHOUT ROWID;
    CREATE TABLE statuses (
        unit TEXT, time_s REAL, stage INTEGER, call TEXT,
        PRIMARY KEY (unit, time_s, stage, call)) WITHOUT ROWID;
    CREATE INDEX statuses_by_call ON statuses (call, stage);
    CREATE INDEX statuses_by_stage ON statuses (stage);
    CREATE TABLE calls (
        id TEXT, time_s REAL, priority INTEGER, lat REAL, lon REAL,
        PRIMARY KEY (id, time_s, priority, lat, lon)) WITHOUT ROWID;
    CREATE INDEX calls_by_time ON calls (time_s);
    CREATE TABLE work (
        time_s REAL, task INTEGER, subject TEXT, PRIMARY KEY (time_s, task, subject)) WITHOUT ROWID;
    CREATE TABLE advice (call TEXT PRIMARY KEY, received_s REAL, time_s REAL, json TEXT);
    CREATE INDEX advice_by_receipt ON advice (received_s, call);
    CREATE INDEX advice_by_time ON advice (time_s);
    CREATE TABLE cover (call TEXT PRIMARY KEY, real_s REAL, advised_s REAL) WITHOUT ROWID;
    CREATE TABLE counts (kind TEXT PRIMARY KEY, count INTEGER, example TEXT) WITHOUT ROWID;
    """,
)


class FeedStage(IntEnum):
    """A feed's statuses. Of a unit's two at one moment, the higher is taken as the later."""

    ON_SCENE = 0
    TRANSPORTING = 1
    AT_HOSPITAL = 2
    FREE = 3
    OFF_DUTY = 4
    DISPATCHED = 5
    EN_ROUTE = 6

    @property
    def is_sending(self) -> bool:
        return self >= FeedStage.DISPATCHED

    @property
    def is_busy(self) -> bool:
        return self not in (FeedStage.FREE, FeedStage.OFF_DUTY)


class Task(IntEnum):
    """What an event leaves to do. At one moment, the lower is done first."""

    RECEIVE = 0  # a call has come or changed
    ADVISE = 1  # a unit may have been sent to the call
    ADVISE_AGAIN = 2  # the facts that its advice rested on have changed
    FOLLOW = 3  # the unit's status has changed


class StoredPosition(NamedTuple):
    time_s: float
    lat: float
    lon: float
    speed_m_per_s: float | None
    course_deg: float | None


class StoredStatus(NamedTuple):
    unit: str
    time_s: float
    stage: FeedStage
    call: str  # empty if it names none


class StoredCall(NamedTuple):
    id: str
    received_s: float
    priority: int
    lat: float
    lon: float
    cancelled_s: float | None


class Advice(Struct, frozen=True):
    """The swarm's choice for a call as of `time_s`, which is when the service made its own.

    An ETA runs from then, and is None for a unit that is unknown or off the map.
    """

    call: str
    received_s: float
    lat: float
    lon: float
    priority: int
    time_s: float
    advised_unit: str | None = None  # None: the swarm had no unit to give
    advised_eta_s: float | None = None
    sent_unit: str | None = None  # None: the call still waits, or was never answered
    sent_eta_s: float | None = None
    advised_busy_s: float = 0.0  # the part of its ETA until it was expected to come free
    unseen_s: float | None = 0.0  # how long either may have driven unseen; None: no position


class ShadowStore(Database):
    def __init__(self, folder: Path, *, is_read_only: bool = False) -> None:
        super().__init__(folder / STORE_FILE, _FORMAT, is_read_only=is_read_only)

    def positions(self, unit: str, until_s: float, count: int) -> list[StoredPosition]:
        """The unit's last `count` positions up to a time, the latest first."""
        query = "SELECT * FROM positions WHERE unit=? AND time_s<=? ORDER BY time_s DESC LIMIT ?"
        return [StoredPosition(*row[1:]) for row in self.rows(query, unit, until_s, count)]

    def statuses(self, where: str, *values: object) -> list[StoredStatus]:
        rows = self.rows(f"SELECT * FROM statuses WHERE {where}", *values)
        return [
            StoredStatus(unit, at_s, FeedStage(stage), call) for unit, at_s, stage, call in rows
        ]

    def statuses_until(self, unit: str, time_s: float, count: int) -> list[StoredStatus]:
        """The unit's last `count` statuses up to a time, the latest first."""
        where = "unit=? AND time_s<=? ORDER BY time_s DESC, stage DESC LIMIT ?"
        return self.statuses(where, unit, time_s, count)

    def call(self, call_id: str, time_s: float) -> StoredCall | None:
        """The call as it stood at that time, or else at first, with any later cancellation."""
        query = "SELECT time_s, priority, lat, lon FROM calls WHERE id=? ORDER BY 1, 2"
        rows = list(self.rows(query, call_id))
        if not (versions := [row for row in rows if row[1] != CANCELLED]):
            return None
        latest = ([row for row in versions if row[0] <= time_s] or versions[:1])[-1]
        cancelled_s = next((row[0] for row in rows if row[1] == CANCELLED), None)
        return StoredCall(call_id, versions[0][0], latest[1], latest[2], latest[3], cancelled_s)

    def calls_between(self, start_s: float, end_s: float) -> list[str]:
        """The ids of the calls that came or changed in that time, in order."""
        query = "SELECT id FROM calls WHERE time_s>? AND time_s<=? ORDER BY time_s"
        return list(dict.fromkeys(call_id for (call_id,) in self.rows(query, start_s, end_s)))

    def advice_on(self, call_id: str) -> Advice | None:
        found = list(self.rows("SELECT json FROM advice WHERE call=?", call_id))
        return self.parse(found[0][0], Advice) if found else None

    def advice(self, latest: int = -1) -> list[Advice]:
        """The advice on the `latest` calls, or on all, in order of receipt."""
        query = "SELECT json FROM advice ORDER BY received_s DESC, call DESC LIMIT ?"
        return [self.parse(text, Advice) for (text,) in self.rows(query, latest)][::-1]

    def keep_advice(self, advice: Advice) -> None:
        row = advice.call, advice.received_s, advice.time_s, to_json(advice)
        self.change("REPLACE INTO advice VALUES (?, ?, ?, ?)", *row)

    def scenarios(self) -> list[str]:
        """A fingerprint of each scenario that has given advice here."""
        return self.fact("scenarios", list[str]) or []

    def counts(self) -> dict[str, int]:
        return dict(self.rows("SELECT kind, count FROM counts WHERE count"))

    def change(self, statement: str, *values: object) -> None:
        """Writes without waiting for the disk. Use it only for what can be worked out again."""
        with self.writing(durable=False) as connection:
            connection.execute(statement, values)

    def next_work(self) -> tuple[float, Task, str] | None:
        found = list(self.rows("SELECT * FROM work ORDER BY 1, 2, 3 LIMIT 1"))
        return (found[0][0], Task(found[0][1]), found[0][2]) if found else None


def add_work(connection: sqlite3.Connection, time_s: float, task: Task, subject: str) -> None:
    connection.execute("INSERT OR IGNORE INTO work VALUES (?, ?, ?)", (time_s, task, subject))

"""The broker's journal: every fact that it has acknowledged, in SQLite."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from msgspec import structs

from ..core.errors import InputError
from ..core.vehicle import WITH_PATIENT
from ..records.run import CallRecord, RunRecord
from ..runtime.database import Database, Format, to_json
from ..wire.clock import Reading
from ..wire.messages import AuctionReport, PositionReport
from .state import Cancelled, ContactChange, Entry, Received, Reported, run_record

JOURNAL_FILE = "journal.sqlite"

# `entries` is the truth. `calls` follows from it, and spares the broker remembering old calls.
FORMAT = Format(
    "journal",
    b"AMBJ",
    version=1,
    tables="""
    CREATE TABLE entries (number INTEGER PRIMARY KEY, story_of TEXT, json TEXT NOT NULL);
    CREATE INDEX stories ON entries (story_of) WHERE story_of IS NOT NULL;
    CREATE TABLE calls (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, json TEXT NOT NULL);
    """,
)


class Journal:
    def __init__(self, folder: Path, *, map_hash: str) -> None:
        self._database = Database(folder / JOURNAL_FILE, FORMAT)
        try:
            if self._database.fact("map", str) not in (None, map_hash):
                raise InputError(
                    f"{self._database.path} was made with a different map. Start the broker with "
                    "that map, or give it another --state."
                )
            self._database.set_facts(map=map_hash, durable=False)
        except InputError:
            self._database.close()
            raise

    def new_incarnation(self) -> int:
        return self._database.new_incarnation()

    def clock(self) -> Reading | None:
        return self._database.fact("clock", Reading)

    def start_s(self) -> float:
        """The scenario time at which the journal began."""
        return self._database.fact("start_s", float) or 0.0

    def begin(self, clock: Reading) -> None:
        self._database.set_facts(clock=clock, start_s=clock.scenario_s, durable=True)

    def counters(self) -> dict[str, int]:
        return self._database.fact("counters", dict[str, int]) or {}

    def note(self, clock: Reading, counters: dict[str, int], *, durable: bool = False) -> None:
        self._database.set_facts(clock=clock, counters=counters, durable=durable)

    def append(self, entries: Sequence[Entry], changed: Iterable[CallRecord]) -> None:
        """All or nothing. `changed` are the calls as these entries leave them."""
        with self._database.writing(durable=any(map(_is_vital, entries))) as connection:
            connection.executemany(
                "INSERT INTO entries (story_of, json) VALUES (?, ?)",
                [(story.call if (story := _story(e)) else None, to_json(e)) for e in entries],
            )
            connection.executemany(
                "INSERT INTO calls (id, json) VALUES (?, ?) "
                "ON CONFLICT (id) DO UPDATE SET json = excluded.json",
                [(record.call.id, to_json(record)) for record in changed],
            )

    def entries(self) -> Iterator[Entry]:
        return self._entries("SELECT json FROM entries ORDER BY number")

    def stories(self, call_id: str) -> list[AuctionReport]:
        query = "SELECT json FROM entries WHERE story_of = ? ORDER BY number"
        return [story for entry in self._entries(query, call_id) if (story := _story(entry))]

    def call(self, call_id: str) -> CallRecord | None:
        found = self._calls("SELECT json FROM calls WHERE id = ?", call_id)
        return found[0] if found else None

    def calls(self, *, limit: int, before: str | None = None) -> list[CallRecord]:
        """The newest first, from the one that came before the call with the id `before`."""
        if before is None:
            return self._calls("SELECT json FROM calls ORDER BY number DESC LIMIT ?", limit)
        return self._calls(
            "SELECT json FROM calls WHERE number < (SELECT number FROM calls WHERE id = ?) "
            "ORDER BY number DESC LIMIT ?",
            before,
            limit,
        )

    def run_record(self, units: list[str]) -> RunRecord:
        """Times count from `start_s`, and the run ends when the clock was last noted."""
        start_s, clock = self.start_s(), self.clock()
        entries = (_earlier(entry, start_s) for entry in self.entries())
        return run_record(entries, units=units, end_s=clock.scenario_s - start_s if clock else 0.0)

    def close(self) -> None:
        self._database.close()

    def _entries(self, query: str, *values: object) -> Iterator[Entry]:
        for (text,) in self._database.rows(query, *values):
            yield self._database.parse(text, Entry)

    def _calls(self, query: str, *values: object) -> list[CallRecord]:
        rows = self._database.rows(query, *values)
        return [self._database.parse(text, CallRecord) for (text,) in rows]


def _story(entry: Entry) -> AuctionReport | None:
    return (
        entry.report
        if isinstance(entry, Reported) and isinstance(entry.report, AuctionReport)
        else None
    )


def _is_vital(entry: Entry) -> bool:
    """Whether to wait for the disk. A power cut may take a position or an auction's story."""
    if not isinstance(entry, Reported):
        return not isinstance(entry, ContactChange)
    return isinstance(entry.report, PositionReport) and entry.report.point.state in WITH_PATIENT


def _earlier(entry: Entry, by_s: float) -> Entry:
    match entry:
        case Received(call):
            return Received(structs.replace(call, received_s=call.received_s - by_s))
        case Cancelled() | ContactChange():
            return structs.replace(entry, time_s=entry.time_s - by_s)
        case Reported(report=PositionReport(point)):
            earlier = structs.replace(point, time_s=point.time_s - by_s)
            return structs.replace(entry, report=PositionReport(earlier))
        case Reported(report=AuctionReport() as story):
            return structs.replace(entry, report=structs.replace(story, time_s=story.time_s - by_s))
    return entry

"""A broker's journal: every fact that it has acknowledged, in SQLite."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from math import inf
from pathlib import Path

from msgspec import structs

from ..core.errors import InputError
from ..core.graph import RoadGraph
from ..core.needs import call_id_of
from ..core.track import TrackPoint
from ..core.vehicle import WITH_PATIENT
from ..records.run import CallRecord, RunRecord
from ..records.search import query_words, searchable_text
from ..runtime.database import Database, Format, to_json
from ..runtime.logs import log
from ..wire.clock import Reading
from ..wire.entries import ContactChange, Entry, Issued, Noted, Received, Reported
from ..wire.messages import AuctionReport, Cursor, PositionReport
from .archive import Batch, Checkpoint, Totals, is_finished, key_of
from .history import call_named_by, with_requests
from .new_map import check_area, place_journal
from .state import run_record
from .visits import point_of

JOURNAL_FILE = "journal.sqlite"

_CALLS_DELETED_AT_ONCE = 20
_ENTRIES_DELETED_AT_ONCE = 500
# `entries` is the truth. `calls`, `latest` and the totals follow from it, and spare the broker
# reading history. `unit`, `series` and `count` are set for position reports only. `words` are
# what a search for a call looks in.
FORMAT = Format(
    "journal",
    b"AMBJ",
    version=3,
    tables="""
    CREATE TABLE entries (
        number INTEGER PRIMARY KEY AUTOINCREMENT, incarnation INTEGER NOT NULL,
        key TEXT NOT NULL UNIQUE, time_s REAL NOT NULL, call TEXT, story_of TEXT,
        unit TEXT, series INTEGER, count INTEGER, json TEXT NOT NULL
    );
    CREATE INDEX by_incarnation ON entries (incarnation);
    CREATE INDEX by_time ON entries (time_s);
    CREATE INDEX by_call ON entries (call) WHERE call IS NOT NULL;
    CREATE INDEX by_story ON entries (story_of) WHERE story_of IS NOT NULL;
    CREATE INDEX by_unit ON entries (unit, series, count) WHERE unit IS NOT NULL;
    CREATE TABLE calls (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, finished_s REAL, json TEXT NOT NULL,
        received_s REAL, words TEXT
    );
    CREATE INDEX by_receipt ON calls (received_s, number, words);
    CREATE INDEX by_finish ON calls (finished_s);
    CREATE TABLE latest (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
    """,
)


class Journal:
    def __init__(
        self,
        folder: Path,
        *,
        map_hash: str | None,
        graph: RoadGraph | None = None,
        is_read_only: bool = False,
    ) -> None:
        """With no `map_hash`, it may be of any map. Given its `graph`, one of another is moved."""
        self._database = Database(folder / JOURNAL_FILE, FORMAT, is_read_only=is_read_only)
        self._since_s: dict[str, tuple[TrackPoint, float]] = {}
        try:
            is_other = map_hash and self._database.fact("map", str) not in (None, map_hash)
            if is_other and graph is None:
                raise InputError(
                    f"{self._database.path} was made with a different map. Start the broker with "
                    "that map, or give it another --state."
                )
            if is_other and graph:
                check_area(self._database, graph)
            if self._database.version == 1 and not is_read_only:
                self._upgrade_from_1()
            if self._database.version == 2 and not is_read_only:
                self._upgrade_from_2()
            if is_other and graph:
                log.warning("The map has changed. Placing the journal's calls and units on it.")
                place_journal(self._database, graph)
            if map_hash:
                self._database.set_facts(map=map_hash, durable=False)
            self._deleted_before_s = self._database.fact("deleted_before_s", float)
        except InputError:
            self._database.close()
            raise

    @property
    def version(self) -> int:
        return self._database.version

    def new_incarnation(self) -> int:
        return self._database.new_incarnation()

    def clock(self) -> Reading | None:
        return self._database.fact("clock", Reading)

    def start_s(self) -> float:
        """The scenario time at which the journal began. What a peer gave it may be older."""
        start_s = self._database.fact("start_s", float) or 0.0
        if self.is_replay() or not self._database.fact("cursors", dict[str, Cursor]):
            return start_s
        ((oldest_s,),) = self._database.rows("SELECT min(time_s) FROM entries")
        return start_s if oldest_s is None else min(start_s, float(oldest_s))

    def is_replay(self) -> bool:
        """Whether its time began at zero."""
        return not self._database.fact("start_s", float)

    def begin(self, clock: Reading) -> None:
        self._database.set_facts(clock=clock, start_s=clock.scenario_s, durable=True)

    def counters(self) -> dict[str, int]:
        return self._database.fact("counters", dict[str, int]) or {}

    def note(self, clock: Reading, counters: dict[str, int], *, durable: bool = False) -> None:
        self._database.set_facts(clock=clock, counters=counters, durable=durable)

    def append(self, batch: Batch) -> None:
        with self._database.writing(durable=any(map(_is_vital, batch.entries))) as connection:
            _write(connection, batch)

    def checkpoint(self, *, finished_calls: int) -> Checkpoint:
        database = self._database
        calls = self._calls(
            "SELECT json FROM (SELECT number, json FROM calls WHERE finished_s IS NULL UNION ALL "
            "SELECT * FROM (SELECT number, json FROM calls WHERE finished_s IS NOT NULL "
            "ORDER BY finished_s DESC LIMIT ?)) ORDER BY number",
            finished_calls,
        )
        latest = database.rows("SELECT name, json FROM latest")
        return Checkpoint(
            database.fact("totals", Totals) or Totals(),
            {record.call.id: record for record in calls},
            {name: database.parse(text, Entry) for name, text in latest},
            database.fact("cursors", dict[str, Cursor]) or {},
        )

    def has(self, entry: Entry) -> bool:
        """An entry that has been deleted counts too, or a peer would bring it back."""
        if self._deleted_before_s is not None and time_of(entry) < self._deleted_before_s:
            story = _story(entry)
            call_id = call_id_of(story.call) if story else call_named_by(entry)
            if call_id is None or self.call(call_id) is None:
                return True
        query = "SELECT 1 FROM entries WHERE key = ?"
        return bool(list(self._database.rows(query, to_json(key_of(entry)))))

    def about(self, call_id: str) -> list[Entry]:
        return list(self._entries("SELECT json FROM entries WHERE call = ?", call_id))

    def position_before(self, report: Reported) -> Reported | None:
        return self._position(report, "< (?, ?) ORDER BY series DESC, count DESC")

    def position_after(self, report: Reported) -> Reported | None:
        return self._position(report, "> (?, ?) ORDER BY series, count")

    def state_since_s(self, latest: TrackPoint) -> float:
        """When a unit entered the state of its latest report."""
        known = self._since_s.get(latest.unit)
        if known is None or known[0] is not latest:
            query = (
                "SELECT series, count FROM entries WHERE unit = ? AND "
                "json_extract(json, '$.report[1][4]') != ? ORDER BY series DESC, count DESC LIMIT 1"
            )
            other = list(self._database.rows(query, latest.unit, latest.state.value)) or [(-1, -1)]
            series, count = other[0]
            first = self.position_after(
                Reported(latest.unit, series, count, PositionReport(latest))
            )
            known = self._since_s[latest.unit] = latest, (point_of(first) or latest).time_s
        return known[1]

    def since(self, cursor: Cursor, limit: int) -> list[tuple[Cursor, Entry]]:
        select = "SELECT incarnation, number, json FROM entries WHERE incarnation"
        order = "ORDER BY incarnation, number LIMIT ?"
        rows = list(self._database.rows(f"{select} = ? AND number > ? {order}", *cursor, limit))
        rows += self._database.rows(f"{select} > ? {order}", cursor[0], limit - len(rows))
        return [((row[0], row[1]), self._database.parse(row[2], Entry)) for row in rows]

    def end(self) -> Cursor:
        """Nothing has been written since."""
        query = "SELECT incarnation, number FROM entries ORDER BY 1 DESC, 2 DESC LIMIT 1"
        return next(iter(list(self._database.rows(query))), (0, 0))

    def delete_some_before(self, time_s: float) -> list[str] | None:
        """One short step of deleting the calls that finished before then, and all else as old.

        Returns the calls deleted, or None if nothing was left to delete. A call goes whole or not
        at all, since a part of one would look like a call that waits.
        """
        # A deleted call still counts in the totals, and its id may be used again.
        query = "SELECT id FROM calls WHERE finished_s < ? LIMIT ?"
        ids = list(self._database.rows(query, time_s, _CALLS_DELETED_AT_ONCE))
        with self._database.writing(durable=False) as connection:
            connection.executemany("DELETE FROM calls WHERE id = ?", ids)
            connection.executemany("DELETE FROM entries WHERE call = ?", ids)
            connection.executemany("DELETE FROM entries WHERE story_of = ?", ids)
            others = connection.execute(
                "DELETE FROM entries WHERE number IN (SELECT number FROM entries WHERE time_s < ? "
                "AND NOT EXISTS (SELECT 1 FROM calls WHERE id = coalesce(call, story_of)) LIMIT ?)",
                (time_s, _ENTRIES_DELETED_AT_ONCE),
            ).rowcount
            if not ids and not others:
                return None
            time_s = max(time_s, self._deleted_before_s or time_s)
            connection.execute("REPLACE INTO facts VALUES ('deleted_before_s', ?)", [repr(time_s)])
        self._deleted_before_s = time_s
        return [call_id for (call_id,) in ids]

    def renumber(self) -> None:
        """Put every entry after any cursor that a peer has, so that the peer looks at them all."""
        incarnation = self.new_incarnation()
        with self._database.writing(durable=True) as connection:
            connection.execute("UPDATE entries SET incarnation = ?", [incarnation])

    def entries(self) -> Iterator[Entry]:
        return self._entries("SELECT json FROM entries ORDER BY number")

    def latest_entries(self, limit: int) -> list[Entry]:
        """By their time, the newest first."""
        return list(self._entries("SELECT json FROM entries ORDER BY time_s DESC LIMIT ?", limit))

    def between(self, start_s: float, end_s: float) -> Iterator[Entry]:
        """Those that are neither a position nor part of a call's record."""
        query = "SELECT json FROM entries WHERE time_s BETWEEN ? AND ?"
        return self._entries(f"{query} AND unit IS NULL AND call IS NULL", start_s, end_s)

    def positions(self, start_s: float, end_s: float, units: Iterable[str]) -> list[TrackPoint]:
        """Those in a span, after each unit's last one before it. All of `units` are looked for."""
        select = "SELECT json FROM entries INDEXED BY by_time WHERE unit IS NOT NULL AND time_s"
        select += " BETWEEN ? AND ?"
        latest = f"SELECT json FROM ({select.replace('json', 'json, max(time_s)')} GROUP BY unit)"
        entries = list(self._entries(latest, start_s - 86_400, start_s))
        earlier = "SELECT json FROM entries WHERE unit = ? AND +time_s < ?"
        for unit in {*units} - {entry.unit for entry in entries if isinstance(entry, Reported)}:
            query = f"{earlier} ORDER BY series DESC, count DESC LIMIT 1"
            entries += self._entries(query, unit, start_s)
        entries += self._entries(f"{select} ORDER BY time_s, series, count", start_s, end_s)
        return list(filter(None, map(point_of, entries)))

    def of_kind(self, kind: str) -> Iterator[Entry]:
        """By the first part of their key."""
        query = "SELECT json FROM entries WHERE key BETWEEN ? AND ?"
        return self._entries(query, f'["{kind}",', f'["{kind}"-')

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

    def find_calls(
        self,
        text: str = "",
        since_s: float | None = None,
        until_s: float | None = None,
        *,
        limit: int,
        before: str | None = None,
    ) -> list[CallRecord]:
        """Those whose id, address and units hold every word of the text, the newest first."""
        terms = ["received_s BETWEEN ? AND ?"]
        values: list[object] = [-inf if since_s is None else since_s]
        values.append(inf if until_s is None else until_s)
        for word in query_words(text):
            terms.append("instr(words, ?)")
            values.append(word)
        if before is not None:
            terms.append("(received_s, number) < (SELECT received_s, number FROM calls WHERE id=?)")
            values.append(before)
        order = "ORDER BY received_s DESC, number DESC LIMIT ?"
        query = f"SELECT json FROM calls WHERE {' AND '.join(terms)} {order}"
        return self._calls(query, *values, limit)

    def run_record(self, units: list[str], *peers: Journal) -> RunRecord:
        """Times count from `start_s`, and the run ends when a clock was last noted."""
        journals, start_s = (self, *peers), self.start_s()
        entries = (_earlier(entry, start_s) for journal in journals for entry in journal.entries())
        ends_s = [clock.scenario_s - start_s for journal in journals if (clock := journal.clock())]
        return run_record(entries, units=units, end_s=max(ends_s, default=0.0))

    def close(self) -> None:
        self._database.close()

    def _upgrade_from_1(self) -> None:
        """One transaction. Format 1 had one broker, so its order is the order of events."""
        database, changes = self._database, Checkpoint()
        log.info(f"Upgrading {database.path} to format {FORMAT.version}.")
        with database.upgrading(set_aside=("entries", "calls")) as connection:
            for number, text in database.rows("SELECT number, json FROM old_entries ORDER BY 1"):
                entry: Entry = database.parse(text, Entry)
                if isinstance(entry, ContactChange):
                    point = point_of(changes.latest.get(f"position {entry.unit}"))
                    entry = structs.replace(entry, call=point and point.call, stamp=(0, number))
                    changes.latest[f"contact {entry.unit}"] = entry
                elif isinstance(entry, Reported) and point_of(entry):
                    changes.latest[f"position {entry.unit}"] = entry
                connection.execute(_ADD_ENTRY, _entry_row(0, entry))
            for (text,) in database.rows("SELECT json FROM old_calls ORDER BY number"):
                record: CallRecord = database.parse(text, CallRecord)
                connection.execute(_PUT_CALL, _call_row(record))
                changes.totals.received += 1
                changes.totals.served += record.arrived_s is not None
                changes.totals.finished += is_finished(record)
            _write(connection, Batch(0, [], changes))

    def _upgrade_from_2(self) -> None:
        """Format 2 skipped the kinds of entry that it did not know, so peers are copied afresh."""
        database = self._database
        log.info(f"Upgrading {database.path} to format {FORMAT.version}.")
        cursors = dict.fromkeys(database.fact("cursors", dict[str, Cursor]) or (), (0, 0))
        with database.upgrading(set_aside=("calls",)) as connection:
            for (text,) in database.rows("SELECT json FROM old_calls ORDER BY number"):
                connection.execute(_PUT_CALL, _call_row(database.parse(text, CallRecord)))
            connection.execute("REPLACE INTO facts VALUES ('cursors', ?)", [to_json(cursors)])

    def _position(self, report: Reported, condition: str) -> Reported | None:
        query = f"SELECT json FROM entries WHERE unit = ? AND (series, count) {condition} LIMIT 1"
        rows = list(self._database.rows(query, report.unit, report.series, report.number))
        return self._database.parse(rows[0][0], Reported) if rows else None

    def _entries(self, query: str, *values: object) -> Iterator[Entry]:
        for (text,) in self._database.rows(query, *values):
            yield self._database.parse(text, Entry)

    def _calls(self, query: str, *values: object) -> list[CallRecord]:
        rows = self._database.rows(query, *values)
        return [with_requests(self._database.parse(text, CallRecord)) for (text,) in rows]


_ADD_ENTRY = (
    "INSERT INTO entries (incarnation, key, time_s, call, story_of, unit, series, count, json) "
    "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
)
_PUT_CALL = (
    "INSERT INTO calls (id, finished_s, json, received_s, words) VALUES (?, ?, ?, ?, ?) "
    "ON CONFLICT (id) DO UPDATE SET (finished_s, json, received_s, words) = "
    "(excluded.finished_s, excluded.json, excluded.received_s, excluded.words)"
)


def _write(connection: sqlite3.Connection, batch: Batch) -> None:
    changes = batch.changes
    connection.executemany(_ADD_ENTRY, [_entry_row(batch.incarnation, e) for e in batch.entries])
    connection.executemany(_PUT_CALL, map(_call_row, changes.calls.values()))
    connection.executemany("DELETE FROM latest WHERE name = ?", zip(changes.expired))
    latest = [(name, to_json(entry)) for name, entry in changes.latest.items()]
    connection.executemany("REPLACE INTO latest VALUES (?, ?)", latest)
    connection.execute("REPLACE INTO facts VALUES ('totals', ?)", [to_json(changes.totals)])
    if changes.cursors:
        connection.execute(
            "INSERT INTO facts VALUES ('cursors', ?) "
            "ON CONFLICT (name) DO UPDATE SET json = json_patch(json, excluded.json)",
            [to_json(changes.cursors)],
        )


def _entry_row(incarnation: int, entry: Entry) -> tuple[object, ...]:
    story, key = _story(entry), to_json(key_of(entry))
    place: tuple[object, ...] = None, None, None
    if isinstance(entry, Reported) and point_of(entry):
        place = entry.unit, entry.series, entry.number
    subjects = call_named_by(entry), call_id_of(story.call) if story else None
    return incarnation, key, float(time_of(entry)), *subjects, *place, to_json(entry)


def _call_row(record: CallRecord) -> tuple[object, ...]:
    finished_s = record.cleared_s if record.cancelled_s is None else record.cancelled_s
    words = searchable_text(record)
    return record.call.id, finished_s, to_json(record), float(record.call.received_s), words


def time_of(entry: Entry) -> float:
    """From when its age counts. A notice is kept for as long as it may matter."""
    if isinstance(entry, Issued):
        return entry.notice.expires_s
    if isinstance(entry, Reported):
        report = entry.report
        return report.point.time_s if isinstance(report, PositionReport) else report.time_s
    return entry.call.received_s if isinstance(entry, Received) else entry.time_s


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
    point = point_of(entry)
    return point.state in WITH_PATIENT if point else _story(entry) is None


def _earlier(entry: Entry, by_s: float) -> Entry:
    match entry:
        case Received(call):
            earlier_call = structs.replace(call, received_s=call.received_s - by_s)
            return structs.replace(entry, call=earlier_call)
        case Issued(notice, time_s):
            start_s, end_s = notice.start_s - by_s, notice.end_s - by_s
            return Issued(structs.replace(notice, start_s=start_s, end_s=end_s), time_s - by_s)
        case Noted(call_id, note, time_s):
            return Noted(call_id, structs.replace(note, time_s=time_s - by_s), time_s - by_s)
        case Reported(report=PositionReport(point) as position):
            arrival_s = point.arrival_s and point.arrival_s - by_s
            fix = point.fix
            if fix and fix.lost_s is not None:
                fix = structs.replace(fix, lost_s=fix.lost_s - by_s)
            time_s = point.time_s - by_s
            earlier = structs.replace(point, time_s=time_s, arrival_s=arrival_s, fix=fix)
            return structs.replace(entry, report=structs.replace(position, point=earlier))
        case Reported(report=story):
            assert not isinstance(story, PositionReport)
            return structs.replace(entry, report=structs.replace(story, time_s=story.time_s - by_s))
        case _:
            return structs.replace(entry, time_s=entry.time_s - by_s)

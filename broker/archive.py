"""What a broker's rules need of its journal, and a journal in memory for the simulator."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field
from typing import Protocol

from ..records.run import CallRecord
from ..wire.entries import (
    Acted,
    Assigned,
    Cancelled,
    ContactChange,
    Described,
    Directed,
    Entry,
    Issued,
    Lapsed,
    Moved,
    NeedAdded,
    Noted,
    Received,
    Reopened,
    Reported,
    Withdrawn,
)
from ..wire.messages import Cursor
from .history import action_order, call_named_by
from .visits import point_of

EntryKey = tuple[str | int | float, ...]


def key_of(entry: Entry) -> EntryKey:
    """Two entries with one key are the same fact, whichever brokers recorded them."""
    match entry:
        case Reported(unit, series, number):
            return "report", unit, series, number
        case Received(call):
            origin = float(call.received_s), float(call.lat), float(call.lon)
            return "call", call.id, call.revision, call.priority, *origin, *call.needs
        case Cancelled(call_id, time_s):
            return "cancel", call_id, float(time_s)
        case NeedAdded(request, _, time_s):
            return "need", request, float(time_s)
        case Withdrawn(request, time_s):
            return "withdraw", request, float(time_s)
        case Issued(notice):
            return "notice", notice.id, *notice.version
        case ContactChange():
            return "contact", entry.broker, *entry.stamp
    return _key_of_override(entry)


def _key_of_override(
    entry: Described | Noted | Moved | Reopened | Assigned | Lapsed | Directed | Acted,
) -> EntryKey:
    match entry:
        case Noted(call_id, note, time_s):
            return "note", call_id, note.id, float(time_s)
        case Moved():
            return "move", entry.call, *entry.version
        case Reopened(request, time_s):
            return "reopen", request, float(time_s)
        case Described(details, version):
            return "details", details.call, *version
        case Assigned(request, _, version):
            return "assign", request, *version
        case Lapsed(request, version, time_s):
            return "lapse", request, *version, float(time_s)
        case Directed(direction):
            return "direct", direction.unit, *direction.version
        case Acted():
            return "action", float(entry.time_s), *action_order(entry)[1:]


def report_order(entry: Reported) -> tuple[int, int]:
    return entry.series, entry.number


def is_finished(record: CallRecord) -> bool:
    return record.cleared_s is not None or record.cancelled_s is not None


@dataclass(slots=True)
class Totals:
    received: int = 0
    served: int = 0
    finished: int = 0  # cleared or cancelled


@dataclass(slots=True)
class Checkpoint:
    """What follows from the entries. A broker starts from this, and reads no history."""

    totals: Totals = field(default_factory=Totals)
    calls: dict[str, CallRecord] = field(default_factory=dict)
    latest: dict[str, Entry] = field(default_factory=dict)  # of each unit, notice and so on
    cursors: dict[str, Cursor] = field(default_factory=dict)  # how far each peer has been copied
    expired: list[str] = field(default_factory=list)  # names that leave `latest`


@dataclass(slots=True)
class Batch:
    """One write, all or nothing: new entries, and the parts of the checkpoint that they change."""

    incarnation: int
    entries: list[Entry]
    changes: Checkpoint


class Archive(Protocol):
    def has(self, entry: Entry) -> bool: ...

    def about(self, call_id: str) -> list[Entry]:
        """The entries for which `call_named_by` gives this id."""

    def position_before(self, report: Reported) -> Reported | None:
        """Among the same unit's position reports, in the order in which it made them."""

    def position_after(self, report: Reported) -> Reported | None: ...

    def since(self, cursor: Cursor, limit: int) -> list[tuple[Cursor, Entry]]:
        """In the order written."""

    def call(self, call_id: str) -> CallRecord | None: ...

    def checkpoint(self, *, finished_calls: int) -> Checkpoint:
        """With every open call, and that many of the latest finished ones."""


class EntrySet:
    """Entries in memory, with the indexes that working out a call needs."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._keys: set[EntryKey] = set()
        self._by_call: defaultdict[str, list[Entry]] = defaultdict(list)
        self._positions: defaultdict[str, list[Reported]] = defaultdict(list)

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._keys.add(key_of(entry))
        if call_id := call_named_by(entry):
            self._by_call[call_id].append(entry)
        if isinstance(entry, Reported) and point_of(entry):
            insort(self._positions[entry.unit], entry, key=report_order)

    def has(self, entry: Entry) -> bool:
        return key_of(entry) in self._keys

    def about(self, call_id: str) -> list[Entry]:
        return self._by_call.get(call_id, [])

    def position_before(self, report: Reported) -> Reported | None:
        positions = self._positions.get(report.unit, [])
        index = bisect_left(positions, report_order(report), key=report_order)
        return positions[index - 1] if index else None

    def position_after(self, report: Reported) -> Reported | None:
        positions = self._positions.get(report.unit, [])
        index = bisect_right(positions, report_order(report), key=report_order)
        return positions[index] if index < len(positions) else None


class MemoryJournal(EntrySet):
    """A simulated broker's disk."""

    def __init__(self) -> None:
        super().__init__()
        self._cursors: list[Cursor] = []
        self._stored = Checkpoint()

    def append(self, batch: Batch) -> None:
        for entry in batch.entries:
            self.add(entry)
            self._cursors.append((batch.incarnation, len(self.entries)))
        self._stored.totals = batch.changes.totals
        self._stored.calls |= batch.changes.calls
        for name in batch.changes.expired:
            self._stored.latest.pop(name, None)
        self._stored.latest |= batch.changes.latest
        self._stored.cursors |= batch.changes.cursors

    def since(self, cursor: Cursor, limit: int) -> list[tuple[Cursor, Entry]]:
        start = bisect_right(self._cursors, cursor)
        part = slice(start, start + limit)
        return list(zip(self._cursors[part], self.entries[part], strict=True))

    def call(self, call_id: str) -> CallRecord | None:
        return self._stored.calls.get(call_id)

    def checkpoint(self, *, finished_calls: int) -> Checkpoint:
        stored = self._stored
        finished = [key for key, record in stored.calls.items() if is_finished(record)]
        old = set(finished[: max(len(finished) - finished_calls, 0)])
        calls = {key: record for key, record in stored.calls.items() if key not in old}
        return Checkpoint(copy(stored.totals), calls, dict(stored.latest), dict(stored.cursors))

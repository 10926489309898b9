"""Checks a feed's events, stores them, and counts each way in which the feed is untidy."""

from __future__ import annotations

import sqlite3
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from math import inf, isfinite
from zoneinfo import ZoneInfo

from ..core.graph import METRES_PER_DEGREE
from ..core.wording import one_line, quoted
from .facts import Facts
from .feed import CallEvent, CancelEvent, FeedEvent, PositionEvent, Receipt, StatusEvent, Unreadable
from .names import IGNORE, Names
from .store import CANCELLED, FeedStage, Task, add_work

LATE_S = 60.0
LONG_GAP_S = 120.0

KINDS = {
    "stored": "Events stored",
    "repeated": "Came twice, and were used once",
    "out_of_order": "Came after a later event of the same unit, and were put in order",
    "late": "Came over a minute behind the rest of the feed, and were put in order",
    "long_gap": "Times that a unit's positions were over two minutes apart",
    "unknown_unit": "Named a unit that the scenario lacks",
    "unknown_status": "Had an unknown status code, and were left out",
    "unknown_priority": "Had an unknown priority, and were taken as priority 1",
    "off_map": "Lay far off the map, and were left out",
    "wrong_time": "Had an impossible time, and were left out",
    "unreadable": "Could not be read",
    "bad_checksum": "Had a wrong checksum",
    "no_position": "Came from a receiver with no good fix, or held no position",
    "unknown_sender": "Came from an address that --udp-senders does not list",
    "ignored": "Were left out, as the names file asks",
    "too_fast": "Came too fast, and were refused",
}

_FRESH_S = 30.0  # advice from a position no older than this stands, if a newer one turns up
_PROBLEMS_TOLD = 10
_AWAY_DEGREES = 100_000 / METRES_PER_DEGREE  # a vehicle may leave the map, but farther is a glitch
_LAST_TIME_S = 2**33


class _LeftOutError(Exception):
    """Its arguments are those of `FeedIntake.count`."""


class FeedIntake:
    def __init__(self, facts: Facts, names: Names) -> None:
        self._store = store = facts.store
        self.latest_s: float = store.fact("latest_s", float) or -inf  # of any event
        self._facts = facts
        self._names = names
        self._zone = ZoneInfo(facts.region.timetable.timezone)
        graph = facts.region.graph
        self._lats = float(graph.lat.min()) - _AWAY_DEGREES, float(graph.lat.max()) + _AWAY_DEGREES
        self._west = float(graph.lon.min()) - 2 * _AWAY_DEGREES
        self._width = float(graph.lon.max()) + 2 * _AWAY_DEGREES - self._west
        self._heard_s: dict[str, float] = {}  # each unit's latest event
        self._counts: Counter[str] = Counter()  # not yet written
        self._examples: dict[str, str] = {}
        self._advised_s = -inf  # the latest moment that any advice is of

    def take(
        self,
        events: Iterable[FeedEvent | Unreadable],
        *,
        not_after_s: float = _LAST_TIME_S,
        is_stream: bool = True,
    ) -> Receipt:
        """Stores the events in one durable write. Only in a stream do late ones count as late."""
        receipt = Receipt()
        self._advised_s = next(self._store.rows("SELECT max(time_s) FROM advice"))[0] or -inf
        try:
            with self._store.writing(durable=True) as connection:
                for index, event in enumerate(events):
                    try:
                        self._take(connection, event, not_after_s, is_stream)
                        receipt.accepted += 1
                    except _LeftOutError as error:
                        why = error.args[1]
                        self.count(*error.args)
                        receipt.rejected += 1
                        if len(receipt.problems) < _PROBLEMS_TOLD:
                            is_placed = why.startswith("Line ")
                            receipt.problems.append(f"Event {index + 1}: " * (not is_placed) + why)
                self._write_counts(connection)
        finally:
            self._counts.clear()
            self._examples.clear()
        return receipt

    def count(self, kind: str, example: str = "", count: int = 1) -> None:
        """Counts something untidy in the feed. The count is written with the next events."""
        self._counts[kind] += count
        self._examples.setdefault(kind, example)

    def _write_counts(self, connection: sqlite3.Connection) -> None:
        connection.executemany(
            "INSERT INTO counts VALUES (?, ?, ?) ON CONFLICT (kind) "
            "DO UPDATE SET count=count+excluded.count, example=excluded.example",
            [(kind, count, self._examples[kind]) for kind, count in self._counts.items()],
        )
        if isfinite(self.latest_s):
            connection.execute("REPLACE INTO facts VALUES ('latest_s', ?)", [repr(self.latest_s)])

    def _take(
        self,
        connection: sqlite3.Connection,
        event: FeedEvent | Unreadable,
        not_after_s: float,
        is_stream: bool,
    ) -> None:
        if isinstance(event, Unreadable):
            raise _LeftOutError(event.kind, event.why, event.count)
        time_s, unit = self._unix_s(event.time), ""
        if not 0 <= time_s <= not_after_s:
            why = f"{event.time.isoformat()} is too far ahead or back. Check its clock and zone."
            raise _LeftOutError("wrong_time", why)
        if isinstance(event, PositionEvent | StatusEvent):
            unit = self._unit(event)
            add = self._add_position if isinstance(event, PositionEvent) else self._add_status
            is_new = add(connection, event, unit, time_s)  # type: ignore[arg-type]
        else:
            is_new = self._add_call(connection, event, time_s)
        self.count("stored" if is_new else "repeated")
        if is_new and is_stream:
            if time_s < self._heard_s.get(unit, -inf):
                self.count("out_of_order")
            elif unit in self._facts.fleet:
                self._heard_s[unit] = time_s
            if time_s < self.latest_s - LATE_S:
                self.count("late")
        self.latest_s = max(self.latest_s, time_s)

    def _unix_s(self, moment: datetime) -> float:
        """A local time that daylight saving repeats is taken in the pass nearer to the feed."""
        if not 1970 <= moment.year < 3000:
            return -inf
        if moment.tzinfo:
            return moment.timestamp()
        first_s = moment.replace(tzinfo=self._zone).timestamp()
        if first_s > self.latest_s - 1800:
            return first_s
        second_s = moment.replace(tzinfo=self._zone, fold=1).timestamp()
        return min(first_s, second_s, key=lambda time_s: abs(time_s - self.latest_s))

    def _unit(self, event: PositionEvent | StatusEvent) -> str:
        """The scenario's name for the unit. An unknown unit's status is kept if it names a call, so
        that the call is not taken to be unanswered."""
        unit = self._names.find("units", event.unit)
        if unit == IGNORE:
            raise _LeftOutError("ignored", f"The names file ignores {quoted(event.unit)}.")
        if unit:
            return unit
        why = f"The scenario has no unit {quoted(event.unit)}."
        if not (isinstance(event, StatusEvent) and event.call):
            raise _LeftOutError("unknown_unit", why)
        self.count("unknown_unit", why)
        return one_line(event.unit)

    def _add_position(
        self, connection: sqlite3.Connection, event: PositionEvent, unit: str, time_s: float
    ) -> bool:
        south, north = self._lats
        if not south <= event.lat <= north or (event.lon - self._west) % 360 > self._width:
            raise _LeftOutError("off_map", f"{unit} was at {event.lat:.4f}, {event.lon:.4f}.")
        speed, course = (
            value if value is not None and 0 <= value <= 360 else None
            for value in (event.speed_m_per_s, event.course_deg)
        )
        row = unit, time_s, event.lat, event.lon, speed, course
        if not _insert(connection, "positions", *row):
            return False
        before_s, after_s = _neighbours_s(connection, "positions", unit, time_s)
        gaps = _is_long(time_s - before_s) + _is_long(after_s - time_s)
        if change := gaps - _is_long(after_s - before_s):
            self.count("long_gap", count=change)
        if time_s <= self._advised_s:
            _advise_again(connection, max(time_s, before_s + _FRESH_S), after_s)
        return True

    def _add_status(
        self, connection: sqlite3.Connection, event: StatusEvent, unit: str, time_s: float
    ) -> bool:
        name = self._names.find("statuses", event.status)
        if name == IGNORE:
            raise _LeftOutError("ignored", f"The names file ignores {quoted(event.status)}.")
        if name is None:
            raise _LeftOutError("unknown_status", f"{quoted(event.status)} is not a status.")
        call = one_line(event.call or "")
        if not _insert(connection, "statuses", unit, time_s, FeedStage[name.upper()], call):
            return False
        if call:
            add_work(connection, time_s, Task.ADVISE, call)
        if unit in self._facts.fleet:
            add_work(connection, time_s, Task.FOLLOW, unit)
            _advise_again(
                connection, time_s, _neighbours_s(connection, "statuses", unit, time_s)[1]
            )
        return True

    def _add_call(
        self, connection: sqlite3.Connection, event: CallEvent | CancelEvent, time_s: float
    ) -> bool:
        if not (call := one_line(event.id)):
            raise _LeftOutError("unreadable", "A call's id is blank.")
        if isinstance(event, CancelEvent):
            return _insert(connection, "calls", call, time_s, CANCELLED, 0, 0)
        if self._facts.vertex_at(event.lat, event.lon) is None:
            why = f"The call {quoted(call)} is at {event.lat:.4f}, {event.lon:.4f}, off the map."
            raise _LeftOutError("off_map", why)
        priority = self._names.find("priorities", event.priority)
        if not _insert(connection, "calls", call, time_s, int(priority or 1), event.lat, event.lon):
            return False
        if priority is None:
            self.count("unknown_priority", f"{quoted(event.priority)} is not 1, 2 or 3.")
        add_work(connection, time_s, Task.RECEIVE, call)
        if (advice := self._store.advice_on(call)) and time_s <= advice.time_s:
            add_work(connection, advice.time_s, Task.ADVISE_AGAIN, call)
        return True


def _insert(connection: sqlite3.Connection, table: str, *row: object) -> bool:
    statement = f"INSERT OR IGNORE INTO {table} VALUES (?{',?' * (len(row) - 1)})"
    return connection.execute(statement, row).rowcount > 0


def _neighbours_s(
    connection: sqlite3.Connection, table: str, unit: str, time_s: float
) -> tuple[float, float]:
    """The times of the unit's events before and after this one, or infinity."""
    before_s, after_s = connection.execute(
        f"SELECT (SELECT max(time_s) FROM {table} WHERE unit=:unit AND time_s<:at), "
        f"(SELECT min(time_s) FROM {table} WHERE unit=:unit AND time_s>:at)",
        {"unit": unit, "at": time_s},
    ).fetchone()
    return -inf if before_s is None else before_s, inf if after_s is None else after_s


def _is_long(gap_s: float) -> bool:
    return LONG_GAP_S < gap_s < inf


def _advise_again(connection: sqlite3.Connection, start_s: float, end_s: float) -> None:
    """A late event changes what was known of its unit, until the unit's next one."""
    connection.execute(
        "INSERT OR IGNORE INTO work "
        "SELECT time_s, ?, call FROM advice WHERE time_s>=? AND time_s<?",
        (Task.ADVISE_AGAIN, start_s, end_s),
    )

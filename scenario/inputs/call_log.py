"""Reading an agency's call log or a clean call file, and writing a clean one."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.calls import Call
from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.timetable import Timetable
from ...core.wording import counted, listed, quoted
from ...runtime.csv_files import guard_cell
from ...runtime.files import replacing
from ..settings.schema import MAX_DURATION_S
from ..tables.coordinates import PositionReader, RoadSnapper, sift
from ..tables.import_report import ImportReport
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.timestamps import TimestampColumn, format_moments
from ..tables.values import is_missing, parse_number, tidy_name
from .log_columns import LOG_NAMES, find_id, find_priority, find_time
from .places import distinct_names

UNMAPPED_PRIORITY = 1

_CARE_ROLES = ("on_scene_s", "handover_s")
_CLEAN_PRIORITIES = {"1": 1, "2": 2, "3": 3, "": UNMAPPED_PRIORITY}
_LONGEST_INCIDENT_S = 12 * HOUR_S  # an id that returns after longer has been used again
_ROWS_PER_WRITE = 10_000
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d+")


@dataclass(frozen=True, eq=False)
class CallLog:
    """Calls in time order, as columns."""

    ids: NDArray[np.object_]
    unix_s: Floats
    offset_s: Floats  # from UTC; NaN if unknown, and `unix_s` then counts local time as UTC
    lat: Floats
    lon: Floats
    vertices: Ints  # 0 if read without a map
    priorities: NDArray[np.int64]
    on_scene_s: Floats | None = None  # None: no such column. NaN: not given
    handover_s: Floats | None = None  # None: no such column. NaN: no transport

    @classmethod
    def of(cls, calls: Sequence[Call], timetable: Timetable) -> CallLog:
        def column(name: str, kind: type) -> NDArray[Any]:
            return np.array(list(map(attrgetter(name), calls)), dtype=kind)

        offsets = (timetable.local_time(call.received_s).utcoffset() for call in calls)
        return cls(
            ids=column("id", object),
            unix_s=column("received_s", float) + timetable.origin_unix_s,
            offset_s=np.array(list(offsets), dtype="timedelta64[s]").astype(np.float64),
            lat=column("lat", float),
            lon=column("lon", float),
            vertices=column("vertex", np.int32),
            priorities=column("priority", np.int64),
            on_scene_s=column("care.on_scene_s", float),
            handover_s=column("care.handover_s", float),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> CallLog:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return CallLog(**{name: it[rows] for name, it in columns.items() if it is not None})

    def write(self, path: Path) -> None:
        cares = [role for role in _CARE_ROLES if getattr(self, role) is not None]
        with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            file.write(",".join(["id", "time", "lat", "lon", "priority", *cares]) + "\n")
            for start in range(0, len(self), _ROWS_PER_WRITE):
                file.write(self.take(slice(start, start + _ROWS_PER_WRITE))._as_csv(cares))

    def _as_csv(self, cares: Sequence[str]) -> str:
        """Only the id can need quoting, and joining the rest is much faster than `csv`."""
        columns = [
            [name if name.isalnum() else _csv_cell(name) for name in self.ids.tolist()],
            format_moments(self.unix_s, self.offset_s),
            *([f"{degrees:.7f}" for degrees in it.tolist()] for it in (self.lat, self.lon)),
            self.priorities.astype("U1").tolist(),
        ]
        for role in cares:
            times_s = getattr(self, role).tolist()
            columns.append(["" if math.isnan(time_s) else f"{time_s:.10g}" for time_s in times_s])
        return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _csv_cell(name: str) -> str:
    text = guard_cell(name)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def parse_priority_mapping(pairs: Iterable[str]) -> dict[str, int]:
    """From `CODE=N`, several of which may be joined by commas."""
    mapping: dict[str, int] = {}
    for pair in (part for text in pairs for part in re.split(r"(?<==\d)\s*,", text)):
        code, equals, priority = pair.rpartition("=")
        if not equals or priority.strip() not in ("1", "2", "3"):
            raise InputError(
                f"Write --priority as CODE=N, where N is 1 (the most urgent), 2 or 3, "
                f"not {quoted(pair)}."
            )
        if mapping.setdefault(_plain_code(code), int(priority)) != int(priority):
            raise InputError(f"--priority gives the code {quoted(code)} two priorities.")
    return mapping


def _plain_code(cell: str) -> str:
    code = "" if is_missing(cell) else tidy_name(cell).casefold()
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", code)


def read_call_log(
    path: Path,
    *,
    snapper: RoadSnapper | None = None,
    zone: ZoneInfo | None = None,
    day_first: bool | None = None,
    priorities: Mapping[str, int] | None = None,
    trust_clean: bool = False,
    options: TableOptions | None = None,
) -> tuple[CallLog, ImportReport]:
    """`priorities` maps the log's codes, and `*` any other, to 1, 2 or 3.

    With `trust_clean`, a file whose columns are named as a clean call file's needs no mapping.
    """
    with open_table(path, LOG_NAMES, options or TableOptions()) as table:
        rows = _RowReader(table, zone)
        ranker = _Ranker(table, priorities, trust_clean)
        table.mention_kinds("--where ")
        for line, cells in table.rows():
            if rows.add(line, cells):
                ranker.add(line, cells)
    report = table.report
    lat, lon = np.array(rows.lat), np.array(rows.lon)
    keep, vertices = sift(report, rows.lines, lat, lon, snapper)
    unix_s, offset_s = rows.moments.resolve(day_first)
    for index in np.flatnonzero(keep & np.isnan(unix_s)).tolist():
        report.skip(rows.lines[index], "no such date with day and month in this order")
    keep &= ~np.isnan(unix_s)
    if not keep.any():
        raise report.nothing_usable()
    cares = {role: np.array(times_s) for role, (_, times_s) in rows.cares.items()}
    ids = np.array(rows.ids, dtype=object)
    log = CallLog(ids, unix_s, offset_s, lat, lon, vertices, ranker.priorities(), **cares)
    return _one_row_per_call(log.take(keep), np.array(rows.lines)[keep], report), report


class _RowReader:
    """Gathers the usable rows of a log into columns."""

    def __init__(self, table: InputTable, zone: ZoneInfo | None) -> None:
        self._report = table.report
        self._id = find_id(table)
        self._time, self._date = find_time(table)
        self._positions = PositionReader(table)
        self.moments = TimestampColumn(table.report, zone)
        self.lines = array("l")
        self.ids: list[str] = []
        self.lat, self.lon = array("d"), array("d")
        self.cares = {
            role: (index, array("d"))
            for role in _CARE_ROLES
            if (index := table.choose(role, table.find(role))) is not None
        }

    def add(self, line: int, cells: list[str]) -> bool:
        point = self._positions.read(line, cells)
        if point is None:
            return False
        cares_s = self._read_cares_s(line, cells) if self.cares else ()
        date_cell = None if self._date is None else cells[self._date]
        if cares_s is None or not self.moments.add(line, cells[self._time], date_cell):
            return False
        self.lines.append(line)
        self.ids.append("" if self._id is None else cells[self._id])
        self.lat.append(point[0])
        self.lon.append(point[1])
        if cares_s:
            for (_, column), time_s in zip(self.cares.values(), cares_s, strict=True):
                column.append(time_s)
        return True

    def _read_cares_s(self, line: int, cells: list[str]) -> list[float] | None:
        times_s = []
        for role, (index, _) in self.cares.items():
            time_s = parse_number(cells[index], decimal_mark=self._positions.decimal_mark)
            if time_s is None and is_missing(cells[index]):
                time_s = math.nan
            elif time_s is None or not 0 <= time_s <= MAX_DURATION_S:
                fault = f"{role} is not a number of seconds from 0 to {MAX_DURATION_S:,.0f}"
                self._report.skip(line, fault, cells[index])
                return None
            times_s.append(time_s)
        return times_s


class _Ranker:
    """Turns a log's codes into priorities. It never guesses which code is the urgent one."""

    def __init__(
        self, table: InputTable, mapping: Mapping[str, int] | None, trust_clean: bool
    ) -> None:
        self._table = table
        self._column = find_priority(table)
        self._is_clean = trust_clean and not mapping and {"time", "priority"} <= set(table.names)
        self._mapping = _CLEAN_PRIORITIES if self._is_clean else mapping
        self._cells: dict[str, tuple[int, int]] = {}  # an index, and the first line
        self._indices = array("l")
        if self._mapping and table.choose("priority", self._column) is None:
            raise table.lacks("the priority", "Name it with --column priority=NAME.")

    def add(self, line: int, cells: list[str]) -> None:
        cell = "" if self._column is None else cells[self._column]
        self._indices.append(self._cells.setdefault(cell, (len(self._cells), line))[0])

    def priorities(self) -> NDArray[np.int64]:
        if not self._mapping:
            self._warn_unmapped()
            return np.full(len(self._indices), UNMAPPED_PRIORITY)
        found = {
            cell: self._mapping.get(_plain_code(cell), self._mapping.get("*"))
            for cell in self._cells
        }
        if unknown := [cell for cell, priority in found.items() if priority is None]:
            where = f"{self._table.path}, line {self._cells[unknown[0]][1]}"
            codes = listed(map(quoted, unknown))
            raise InputError(
                f"{where}: a priority is 1, 2 or 3, not {codes}. Map the codes with "
                "`ambuswarm calls import --priority CODE=N`."
                if self._is_clean
                else f"{where}: no --priority maps the code {codes}. Add CODE=N for each, or "
                "'*=N' for all the rest."
            )
        return np.take(np.array(list(found.values()), dtype=np.int64), self._indices)

    def _warn_unmapped(self) -> None:
        warning = f"Warning: all calls get priority {UNMAPPED_PRIORITY}, because "
        if self._column is None:
            warning += "no priority column was found."
        else:
            cells = list(self._cells)
            codes = [quoted(cells[index]) for index, _ in Counter(self._indices).most_common()]
            warning += (
                f"only you know which code in {self._table.label(self._column)} is urgent "
                f"({listed(codes)}). Import with --priority CODE=N for each, 1 the most urgent."
            )
        self._table.report.priority_warning = warning


def _mention_gap(unix_s: Floats, lines: NDArray[np.int64], report: ImportReport) -> None:
    """A mistyped year would leave a run waiting for ever."""
    gaps_s = np.diff(unix_s)
    if len(gaps_s) and gaps_s.max() > max(30 * DAY_S, 50 * float(np.median(gaps_s))):
        at = gaps_s.argmax()
        report.notes.append(
            f"No call comes for {gaps_s[at] / DAY_S:,.0f} days, between those on lines "
            f"{lines[at]} and {lines[at + 1]}. Check their dates."
        )


def _plain_id(cell: str) -> str:
    """Empty if the cell tells no incident from another."""
    if is_missing(cell) or _ROUNDED_ID.fullmatch(cell):
        return ""
    name = tidy_name(cell)
    return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name


def _one_row_per_call(rows: CallLog, lines: NDArray[np.int64], report: ImportReport) -> CallLog:
    """Each incident's earliest row, with the most urgent priority of any of its rows."""
    ids = [cell if cell.isdigit() else _plain_id(cell) for cell in rows.ids.tolist()]
    if "" in ids and any(map(_ROUNDED_ID.fullmatch, rows.ids)):
        report.notes.append("A spreadsheet has rounded some ids, so each such row is its own call.")
    first_rows = {"": -1}
    incident = np.array(list(map(first_rows.setdefault, ids, range(len(ids)))))
    order = np.lexsort((rows.unix_s, incident))
    same_id = (np.diff(incident[order], prepend=-1) == 0) & (incident[order] >= 0)
    soon_after = np.diff(rows.unix_s[order], prepend=0) <= _LONGEST_INCIDENT_S
    starts = np.flatnonzero(~(same_id & soon_after))
    firsts = order[starts]
    in_time = np.lexsort((firsts, rows.unix_s[firsts]))
    calls = rows.take(firsts[in_time])
    calls.priorities[:] = np.minimum.reduceat(rows.priorities[order], starts)[in_time]
    calls.ids[:] = distinct_names(
        ids[row] or f"line-{lines[row]}" for row in firsts[in_time].tolist()
    )
    _mention_gap(calls.unix_s, lines[firsts[in_time]], report)
    if len(calls) < len(rows):
        report.notes.append(
            f"Joined rows that share an id: {len(rows):,} became {counted(len(calls), 'call')}."
        )
    if reused := int((same_id & ~soon_after).sum()):
        report.notes.append(
            f"{counted(reused, 'id')} came back after more than 12 hours, each as a new call."
        )
    return calls

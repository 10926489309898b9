"""Reading an agency's call log or a clean call file, and writing a clean one."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.calls import MAX_NAME_LENGTH, MAX_NEEDS, Call
from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.timetable import Timetable
from ...core.wording import listed, quoted
from ...runtime.csv_files import guard_cell
from ...runtime.files import replacing
from ..settings.kinds import MAX_DURATION_S
from ..tables.coordinates import PositionReader, RoadSnapper, sift
from ..tables.import_report import ImportReport
from ..tables.lists import format_needs, parse_needs
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.timestamps import TimestampColumn, format_moments
from ..tables.values import is_missing, parse_number, tidy_name
from .incidents import by_id, by_time_and_place, plain_ids
from .log_checks import UNREADABLE_TIME, mention_gap, plausible_times
from .log_columns import CLEAN_HEADER, LOG_NAMES, find_id, find_priority, find_time
from .places import distinct_names

UNMAPPED_PRIORITY = 1

TIME_ROLES = ("on_scene_s", "handover_s", "handling_s", "cancelled_after_s")
NAME_ROLES = ("speciality", "hospital", "backup")

_CARE_ROLES = (*TIME_ROLES, "needs", *NAME_ROLES, "unscored")
_CLEAN_PRIORITIES = {"1": 1, "2": 2, "3": 3, "": UNMAPPED_PRIORITY}
_ROWS_PER_WRITE = 10_000
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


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
    handling_s: Floats | None = None  # NaN: not given
    cancelled_after_s: Floats | None = None  # NaN: not cancelled
    needs: NDArray[np.object_] | None = None  # as `format_needs` writes them. "": by its priority
    speciality: NDArray[np.object_] | None = None  # "": none, here and below
    hospital: NDArray[np.object_] | None = None
    backup: NDArray[np.object_] | None = None
    unscored: NDArray[np.object_] | None = None  # why the call counts in no figure

    @classmethod
    def of(cls, calls: Sequence[Call], timetable: Timetable) -> CallLog:
        def column(name: str, kind: type) -> NDArray[Any]:
            return np.array(list(map(attrgetter(name), calls)), dtype=kind)

        offsets = (timetable.local_time(call.received_s).utcoffset() for call in calls)
        times_s = {role: column(f"care.{role}", float) for role in TIME_ROLES[2:]}
        names = {role: [getattr(call.care, role) or "" for call in calls] for role in NAME_ROLES}
        names["needs"] = [format_needs(call.needs) if call.needs else "" for call in calls]
        names["unscored"] = ["" if call.is_scored else "yes" for call in calls]
        used: dict[str, Any] = {role: it for role, it in times_s.items() if not np.isnan(it).all()}
        used |= {role: np.array(it, dtype=object) for role, it in names.items() if any(it)}
        return cls(
            **used,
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

    @property
    def is_scored(self) -> NDArray[np.bool_]:
        return np.full(len(self), True) if self.unscored is None else self.unscored == ""

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> CallLog:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return CallLog(**{name: it[rows] for name, it in columns.items() if it is not None})

    def write(self, path: Path) -> None:
        cares = [role for role in _CARE_ROLES if getattr(self, role) is not None]
        with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            file.write(",".join([*CLEAN_HEADER, *cares]) + "\n")
            for start in range(0, len(self), _ROWS_PER_WRITE):
                file.write(self.take(slice(start, start + _ROWS_PER_WRITE))._as_csv(cares))

    def _as_csv(self, cares: Sequence[str]) -> str:
        """Only names can need quoting, and joining the rest is much faster than `csv`."""
        columns = [
            [name if name.isalnum() else _csv_cell(name) for name in self.ids.tolist()],
            format_moments(self.unix_s, self.offset_s),
            *([f"{degrees:.7f}" for degrees in it.tolist()] for it in (self.lat, self.lon)),
            self.priorities.astype("U1").tolist(),
        ]
        for role in cares:
            values = getattr(self, role).tolist()
            if role in TIME_ROLES:
                columns.append(["" if math.isnan(it) else f"{it:.10g}" for it in values])
            else:
                columns.append([name and _csv_cell(name) for name in values])
        return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


class CallRows(NamedTuple):
    """The rows of a log that were used, and the index of the call that each tells of."""

    lines: NDArray[np.int64]
    calls: NDArray[np.intp]
    unix_s: Floats
    offset_s: Floats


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
    number = re.fullmatch(r"(\d+)([.,]0+)?", code)
    return number[1].lstrip("0") or "0" if number else code


def read_call_log(
    path: Path,
    *,
    snapper: RoadSnapper | None = None,
    zone: ZoneInfo | None = None,
    day_first: bool | None = None,
    priorities: Mapping[str, int] | None = None,
    trust_clean: bool = False,
    options: TableOptions | None = None,
    on_rows: Callable[[CallRows], None] | None = None,
) -> tuple[CallLog, ImportReport]:
    """`priorities` maps the log's codes, and `*` any other, to 1, 2 or 3.

    With `trust_clean`, a file whose columns are named as a clean call file's needs no mapping,
    and dates that are spelled in full are taken as they stand.
    """
    with open_table(path, LOG_NAMES, options or TableOptions()) as table:
        rows = _RowReader(table, zone)
        ranker = _Ranker(table, priorities, trust_clean)
        table.mention_kinds("--where ")
        for line, cells in table.rows():
            if rows.add(line, cells):
                ranker.add(line, cells)
    report = table.report
    is_clean = table.names[:5] == CLEAN_HEADER  # it may be made up: in the future, or at sea
    lines, lat, lon = np.array(rows.lines), np.array(rows.lat), np.array(rows.lon)
    keep, vertices = sift(report, rows.lines, lat, lon, snapper)
    if not snapper and not trust_clean:
        rows.positions.check_on_land(lat[keep], lon[keep], only_warn=is_clean)
    unix_s, offset_s = rows.moments.resolve(day_first)
    for line in lines[keep & np.isnan(unix_s)].tolist():
        report.skip(line, "no such date with day and month in this order")
    keep &= ~np.isnan(unix_s)
    if not keep.any():
        raise report.nothing_usable()
    if rows.moments.is_guess or not trust_clean:
        wall_s = (unix_s + np.nan_to_num(offset_s))[keep]
        keep[keep] = plausible_times(rows.moments, wall_s, lines[keep], is_clean=is_clean)
    cares: dict[str, Any] = {role: np.array(it) for role, (_, it) in rows.cares.items()}
    cares |= {role: np.array(it, dtype=object) for role, (_, it) in rows.names.items()}
    ids = np.array(rows.ids, dtype=object)
    log = CallLog(ids, unix_s, offset_s, lat, lon, vertices, ranker.priorities(), **cares)
    log, lines = log.take(keep), lines[keep]
    names = plain_ids(log.ids.tolist(), report)
    incidents = by_id(names, log.unix_s, report)
    if rows.moments.source.has_time_of_day:
        keys = log.unix_s, log.lat, log.lon
        incidents = by_time_and_place(
            incidents, keys, lines, table, rows.id, is_trusted=trust_clean
        )
    calls, call_of_row = _one_row_per_call(log, incidents, names, lines, report)
    if on_rows:
        on_rows(CallRows(lines, call_of_row, log.unix_s, log.offset_s))
    return calls, report


def _one_row_per_call(
    rows: CallLog,
    incidents: NDArray[np.intp],
    ids: list[str],
    lines: NDArray[np.int64],
    report: ImportReport,
) -> tuple[CallLog, NDArray[np.intp]]:
    """Each incident's earliest row, with the most urgent priority of any of its rows."""
    order = np.lexsort((rows.unix_s, incidents))
    starts = np.flatnonzero(np.diff(incidents[order], prepend=-1))
    firsts = order[starts]
    in_time = np.lexsort((firsts, rows.unix_s[firsts]))
    calls = rows.take(firsts[in_time])
    calls.priorities[:] = np.minimum.reduceat(rows.priorities[order], starts)[in_time]
    if calls.needs is not None and rows.needs is not None and len(calls) < len(rows):
        calls.needs[:] = [_joined_needs(it) for it in np.split(rows.needs[order], starts[1:])]
        calls.needs[:] = calls.needs[in_time]
    calls.ids[:] = distinct_names(
        ids[row] or f"line-{lines[row]}" for row in firsts[in_time].tolist()
    )
    mention_gap(calls.unix_s, lines[firsts[in_time]], report)
    return calls, np.argsort(in_time)[incidents]


def _joined_needs(cells: Iterable[str]) -> str:
    """Rows that name one unit each add up. Otherwise each row lists all, and the first counts."""
    lists = [parse_needs(cell) for cell in cells if cell]
    if any(len(needs) > 1 for needs in lists):
        return format_needs(lists[0])
    return format_needs([needs[0] for needs in lists][:MAX_NEEDS])


@lru_cache(maxsize=4096)
def _plain_name(role: str, cell: str) -> str:
    if role == "needs":
        return format_needs(parse_needs(cell))
    if role == "unscored" and cell.strip().casefold() in ("0", "no", "false"):
        return ""
    return "" if is_missing(cell) else tidy_name(cell)[:MAX_NAME_LENGTH]


class _RowReader:
    """Gathers the usable rows of a log into columns."""

    def __init__(self, table: InputTable, zone: ZoneInfo | None) -> None:
        self._report = table.report
        time = find_time(table)
        self.moments = TimestampColumn(time, zone)
        self.positions = PositionReader(table, of_calls=True)
        self.id = find_id(table, time, self.positions.sample)
        self.lines = array("l")
        self.ids: list[str] = []
        self.lat, self.lon = array("d"), array("d")
        self.cares = {
            role: (index, array("d"))
            for role in TIME_ROLES
            if (index := table.choose(role, table.find(role))) is not None
        }
        # In an agency's log these words may mean anything, so there the user must name them.
        is_clean = {*CLEAN_HEADER[1:]} <= {*table.names}
        find = table.find if is_clean else table.given
        self.names: dict[str, tuple[int, list[str]]] = {
            role: (index, [])
            for role in ("needs", *NAME_ROLES, "unscored")
            if (index := table.choose(role, (table.find if role == "needs" else find)(role)))
            is not None
        }

    def add(self, line: int, cells: list[str]) -> bool:
        point = self.positions.read(line, cells)
        if point is None:
            return False
        cares_s = self._read_cares_s(line, cells) if self.cares else ()
        if cares_s is None:
            return False
        names = self._read_names(line, cells) if self.names else ()
        if names is None:
            return False
        if not self.moments.add(line, cells):
            text = self.moments.source.text(cells)
            self._report.skip(line, "no time" if is_missing(text) else UNREADABLE_TIME, text)
            return False
        self.lines.append(line)
        self.ids.append("" if self.id is None else cells[self.id])
        self.lat.append(point[0])
        self.lon.append(point[1])
        if cares_s:
            for (_, column), time_s in zip(self.cares.values(), cares_s, strict=True):
                column.append(time_s)
        if names:
            for (_, texts), name in zip(self.names.values(), names, strict=True):
                texts.append(name)
        return True

    def _read_names(self, line: int, cells: list[str]) -> list[str] | None:
        try:
            return [_plain_name(role, cells[index]) for role, (index, _) in self.names.items()]
        except InputError as error:
            self._report.skip(line, str(error).rstrip("."), cells[self.names["needs"][0]])
            return None

    def _read_cares_s(self, line: int, cells: list[str]) -> list[float] | None:
        times_s = []
        for role, (index, _) in self.cares.items():
            time_s = parse_number(cells[index], decimal_mark=self.positions.decimal_mark)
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

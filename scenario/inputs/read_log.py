"""Reading the calls of an agency's log, or of a clean call file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, time
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.calls import MAX_NAME_LENGTH, MAX_NEEDS
from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.wording import counted
from ..settings.kinds import MAX_DURATION_S
from ..tables.coded import CodedColumn, Columns
from ..tables.coordinates import RoadSnapper, filter_positions
from ..tables.import_report import ImportReport
from ..tables.lists import format_needs, parse_needs
from ..tables.local_time import find_zone
from ..tables.position_columns import Point
from ..tables.table import InputTable, TableOptions
from ..tables.timestamps import TimestampColumn, format_moments
from ..tables.values import is_missing, parse_number, tidy_name
from .call_log import CallLog
from .incidents import by_id, by_time_and_place, plain_id, plain_ids
from .log_checks import UNREADABLE_TIME, mention_gap, plausible_times
from .log_columns import CLEAN_HEADER, TIME_ROLES
from .log_layout import LogLayout
from .log_table import open_log
from .milestones import Milestone
from .places import distinct_names
from .priorities import priorities_of
from .unit_columns import PlaceLookup

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
OnRows = Callable[[list[list[str]], Columns], None]

_BATCH_ROWS = 200  # few enough to stay in the processor's cache
_NOWHERE = math.nan, math.nan


class CallRows(NamedTuple):
    """The rows of a log that were used, and the index of the call that each tells of."""

    rows: Rows  # among those that `on_rows` was given
    calls: Rows
    unix_s: Floats
    offset_s: Floats


def read_call_log(
    path: Path,
    *,
    snapper: RoadSnapper | None = None,
    zone: ZoneInfo | None = None,
    trust_clean: bool = False,
    options: TableOptions | None = None,
) -> tuple[CallLog, ImportReport]:
    """`zone` is that of local times, unless the options name one.

    With `trust_clean`, a file whose columns are named as a clean call file's needs no priorities,
    and dates that are spelled in full are taken as they stand.
    """
    with open_log(path, options or TableOptions()) as table:
        layout = LogLayout(table, snapper)
        if not trust_clean:  # the calls need no more, but the reading is saved for `calibrate`
            layout.find_responses(PlaceLookup(), PlaceLookup())
        calls, _ = read_calls(layout, snapper, zone_of(table, zone), trust_clean=trust_clean)
    return calls, table.report


def zone_of(table: InputTable, otherwise: ZoneInfo | None) -> ZoneInfo | None:
    return find_zone(table.options.timezone) if table.options.timezone else otherwise


def read_calls(
    layout: LogLayout,
    snapper: RoadSnapper | None,
    zone: ZoneInfo | None,
    *,
    trust_clean: bool,
    on_rows: OnRows = lambda rows, columns: None,
) -> tuple[CallLog, CallRows]:
    """`on_rows` is given each batch of rows that hold a call."""
    table, report = layout.table, layout.table.report
    is_clean = table.names[:5] == CLEAN_HEADER  # it may be made up: in the future, or at sea
    table.mention_kinds("--where ")
    rows = _RowReader(layout, zone)
    rows.read(on_rows)
    lines, entries = np.array(rows.lines), np.array(rows.entries)
    if not len(lines):
        raise report.nothing_usable()
    lat, lon = (column[entries] for column in np.array(rows.points).T)
    unix_s, offset_s = (column[entries] for column in rows.moments.resolve(table.options.day_first))
    if layout.status:
        lat, lon = _scenes(rows, lat, lon, np.nan_to_num(unix_s))
    keep, vertices = _placed(layout, lines, lat, lon, snapper)
    if layout.positions and not snapper and not trust_clean:
        is_known = keep & ~np.isnan(lat)
        layout.positions.check_on_land(
            lat[is_known], lon[is_known], only_warn=is_clean or not table.options.refuse
        )
    for line in lines[keep & np.isnan(unix_s)].tolist():
        report.skip(line, "no such date with day and month in this order")
    keep &= ~np.isnan(unix_s)
    if not keep.any():
        raise report.nothing_usable()
    if rows.moments.is_guess or not trust_clean:
        wall_s = (unix_s + np.nan_to_num(offset_s))[keep]
        keep[keep] = plausible_times(rows.moments, wall_s, lines[keep], is_clean=is_clean)
    is_ranked = trust_clean and {"time", "priority"} <= set(table.names)
    priorities = priorities_of(table, rows.priorities, lines, is_clean=is_ranked)
    ids = np.array(rows.ids, dtype=object)
    log = CallLog(ids, unix_s, offset_s, lat, lon, vertices, priorities, **rows.outcomes())
    log, lines = log.take(keep), lines[keep]
    names = plain_ids(log.ids.tolist(), report)
    incidents = by_id(names, log.unix_s, report)
    if layout.time.has_time_of_day:
        keys = log.unix_s, log.lat, log.lon
        incidents = by_time_and_place(
            incidents, keys, lines, table, layout.id, is_trusted=trust_clean
        )
    calls, firsts, call_of_row = _one_row_per_call(log, incidents, names, lines)
    in_range = _in_range(calls, table, zone)
    calls, is_used = calls.take(in_range), in_range[call_of_row]
    mention_gap(calls.unix_s, lines[firsts[in_range]], report)
    shown = format_moments(log.unix_s[np.sort(firsts)[:3]], log.offset_s[np.sort(firsts)[:3]])
    report.show(next(iter(layout.time.columns)), (text.replace("T", " ") for text in shown))
    call_of_row = (in_range.cumsum() - 1)[call_of_row]
    used = (np.flatnonzero(keep), call_of_row, log.unix_s, log.offset_s)
    return calls, CallRows._make(column[is_used] for column in used)


def _scenes(rows: _RowReader, lat: Floats, lon: Floats, unix_s: Floats) -> tuple[Floats, Floats]:
    """Gives each status the position of its call's arrival, since its own may be its unit's."""
    incidents = by_id(list(map(plain_id, rows.ids)), unix_s, ImportReport(Path()))
    order = np.lexsort((unix_s, ~np.array(rows.is_arrival, dtype=bool), np.isnan(lat), incidents))
    best = order[np.diff(incidents[order], prepend=-1) > 0][incidents]
    return lat[best], lon[best]


def _placed(
    layout: LogLayout,
    lines: NDArray[np.int64],
    lat: Floats,
    lon: Floats,
    snapper: RoadSnapper | None,
) -> tuple[Mask, Ints]:
    """Which rows to keep, and their vertices. If faults are only reported, every row is kept."""
    table, is_known = layout.table, ~np.isnan(lat)
    report = table.report if table.options.refuse else ImportReport(table.path)
    keep, vertices = np.zeros(len(lat), dtype=bool), np.zeros(len(lat), dtype=np.int32)
    for line in lines[~is_known].tolist():
        report.skip(line, "no position")
    with suppress(InputError):  # it says that no row is left
        keep[is_known], vertices[is_known] = filter_positions(
            report, lines[is_known].tolist(), lat[is_known], lon[is_known], snapper
        )
    if table.options.refuse:
        if not keep.any():
            raise report.nothing_usable()
        return keep, vertices
    lat[~keep] = lon[~keep] = np.nan
    table.report.notes += report.notes
    if layout.positions and not keep.all():
        table.report.faults.append(
            f"{layout.positions.source.label} gave no usable position for "
            f"{counted(int((~keep).sum()), 'row')} (first: line {lines[keep.argmin()]}). Other "
            "commands skip such rows."
        )
    return np.full(len(lat), True), vertices


def _in_range(calls: CallLog, table: InputTable, zone: ZoneInfo | None) -> Mask:
    """By local date. With no zone, that is the date as the log writes it."""
    first, last = table.options.from_date, table.options.to_date
    times_s = calls.unix_s if zone else calls.unix_s + np.nan_to_num(calls.offset_s)
    keep = np.full(len(calls), True)
    if first:
        keep &= times_s >= datetime.combine(first, time.min, zone or UTC).timestamp()
    if last:
        keep &= times_s <= datetime.combine(last, time.max, zone or UTC).timestamp()
    if not keep.any():
        start, end = (datetime.fromtimestamp(times_s[it], zone or UTC).date() for it in (0, -1))
        raise InputError(
            f"{table.path} runs from {start} to {end}, and has no call between --from and --to."
        )
    if not keep.all():
        table.report.notes.append(f"The dates left out {counted(int((~keep).sum()), 'call')}.")
    return keep


def _one_row_per_call(
    rows: CallLog, incidents: Rows, ids: list[str], lines: NDArray[np.int64]
) -> tuple[CallLog, Rows, Rows]:
    """Each incident's earliest row, with the most urgent priority of any of its rows.

    Also returns the row of each call, and the call of each row.
    """
    order = np.lexsort((rows.unix_s, incidents))
    starts = np.flatnonzero(np.diff(incidents[order], prepend=-1))
    in_time = np.lexsort((order[starts], rows.unix_s[order[starts]]))
    firsts = order[starts][in_time]
    calls = rows.take(firsts)
    calls.priorities[:] = np.minimum.reduceat(rows.priorities[order], starts)[in_time]
    if rows.unscored is not None:
        calls = replace(calls, unscored=np.maximum.reduceat(rows.unscored[order], starts)[in_time])
    if calls.needs is not None and rows.needs is not None and len(calls) < len(rows):
        calls.needs[:] = [_joined_needs(it) for it in np.split(rows.needs[order], starts[1:])]
        calls.needs[:] = calls.needs[in_time]
    calls.ids[:] = distinct_names(ids[row] or f"line-{lines[row]}" for row in firsts.tolist())
    return calls, firsts, np.argsort(in_time)[incidents]


def _joined_needs(cells: Iterable[str]) -> str:
    """Rows that name one unit each add up. Otherwise each row lists all, and the first counts."""
    lists = [parse_needs(cell) for cell in cells if cell]
    if any(len(needs) > 1 for needs in lists):
        return format_needs(lists[0])
    return format_needs([needs[0] for needs in lists][:MAX_NEEDS])


@lru_cache(maxsize=4096)
def _parse_outcome(role: str, cell: str, decimal_mark: str) -> float | str:
    if role in TIME_ROLES:
        time_s = math.nan if is_missing(cell) else parse_number(cell, decimal_mark=decimal_mark)
        if time_s is None or time_s < 0 or time_s > MAX_DURATION_S:
            raise InputError(f"{role} is not a number of seconds from 0 to {MAX_DURATION_S:,.0f}")
        return time_s
    if role == "needs":
        return format_needs(parse_needs(cell))
    if role == "unscored" and cell.strip().casefold() in ("0", "no", "false"):
        return ""
    return "" if is_missing(cell) else tidy_name(cell)[:MAX_NAME_LENGTH]


class _RowReader:
    """Gathers the usable rows of a log into columns."""

    def __init__(self, layout: LogLayout, zone: ZoneInfo | None) -> None:
        self._layout, self._report = layout, layout.table.report
        self.moments = TimestampColumn(layout.time, zone)
        self.lines: list[int] = []
        self.is_arrival: list[bool] = []
        self.ids: list[str] = []
        # The rows of one call follow each other, so their time and place are read just once.
        self.entries: list[int] = []  # for each row, its entry in `moments` and `points`
        self.points: list[Point] = []
        positions = layout.positions.columns if layout.positions else ()
        self._time_and_place = itemgetter(layout.time.index, *positions)
        self._last: object = None
        self.priorities = None if layout.priority is None else CodedColumn(layout.priority)
        self._outcomes: list[Sequence[float | str]] = []
        self._background = [CodedColumn(it.column) for it in layout.background]
        # Where a row can do without a position, the lack of one is dealt with later.
        self._needs_position = layout.table.options.refuse and not layout.status

    def read(self, on_rows: OnRows) -> None:
        layout, rows = self._layout, self._layout.table.rows()
        while batch := list(islice(rows, _BATCH_ROWS)):
            kept = [cells for line, cells in batch if self._add(line, cells)]
            if not kept:
                continue
            columns = list(zip(*kept, strict=False))
            self.ids += [""] * len(kept) if layout.id is None else columns[layout.id]
            for column in filter(None, [self.priorities, *self._background]):
                column.extend(columns)
            if status := layout.status:
                meanings = map(status.meaning, columns[status.index])
                self.is_arrival.extend(it is Milestone.ARRIVED for it in meanings)
            on_rows(kept, columns)
        if layout.status:
            layout.status.record()

    def outcomes(self) -> dict[str, Any]:
        """The optional columns of a `CallLog`."""
        layout = self._layout
        columns = {
            role: np.array(column, dtype=float if role in TIME_ROLES else object)
            for role, column in zip(layout.outcomes, zip(*self._outcomes, strict=True), strict=True)
        }
        for (index, wanted, patterns), cells in zip(
            layout.background, self._background, strict=True
        ):
            matches = cells.spread([bool(patterns.matching(it)) == wanted for it in cells.values])
            unscored = columns.setdefault("unscored", np.full(len(matches), "", dtype=object))
            unscored[matches] = "background"
            layout.table.mention_unmatched("--background", index, patterns.unmatched)
        return columns

    def _read_outcomes(self, line: int, cells: list[str]) -> list[float | str] | None:
        outcomes, positions = [], self._layout.positions
        for role, index in self._layout.outcomes.items():
            try:
                outcomes.append(
                    _parse_outcome(role, cells[index], positions.decimal_mark if positions else ".")
                )
            except InputError as error:
                self._report.skip(line, str(error).rstrip("."), cells[index])
                return None
        return outcomes

    def _add(self, line: int, cells: list[str]) -> bool:
        layout = self._layout
        if layout.status and layout.id is not None and not plain_id(cells[layout.id]):
            self._report.skip(line, "the status is of no call", cells[layout.status.index])
            return False
        outcomes = self._read_outcomes(line, cells) if layout.outcomes else ()
        if outcomes is None:
            return False
        if (written := self._time_and_place(cells)) != self._last:
            if not self._add_entry(line, cells):
                return False
            self._last = written if layout.time.is_plain else None
        self.lines.append(line)
        self.entries.append(len(self.points) - 1)
        if outcomes:
            self._outcomes.append(outcomes)
        return True

    def _add_entry(self, line: int, cells: list[str]) -> bool:
        positions = self._layout.positions
        point = positions.read(line, cells, quiet=not self._needs_position) if positions else None
        if point is None and self._needs_position:
            return False
        if not self.moments.add(line, cells):
            text = self._layout.time.text(cells)
            self._report.skip(line, "no time" if is_missing(text) else UNREADABLE_TIME, text)
            return False
        self.points.append(point or _NOWHERE)
        return True

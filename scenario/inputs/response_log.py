"""A log of what a service's units did: a row for each unit sent, with the times of its stages."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats, Ints
from ...core.region import Place
from ...core.wording import counted, listed, quoted
from ...runtime.csv_files import write_csv
from ..tables.coordinates import PositionReader, RoadSnapper
from ..tables.headers import folded_name
from ..tables.import_report import ImportReport
from ..tables.local_time import HOUR_S
from ..tables.table import TableOptions, open_table
from ..tables.timestamps import format_moments
from ..tables.values import is_missing, parse_degrees, tidy_name
from .call_log import CallLog, CallRows, read_call_log
from .log_columns import LOG_NAMES, find_time
from .stage_columns import STAGE_NAMES, STAGE_ROLES, Milestone, find_stages
from .unit_columns import UNIT_ROLES, PlaceLookup, find_unit_columns

Texts = NDArray[np.object_]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

NOWHERE = -1

_NAMES = {**STAGE_NAMES, **{role: [] for role in UNIT_ROLES}}
# The longest that it can take to come to each milestone from the one before, in hours.
_LONGEST_H = (0, 12, 1, 3, 6, 4, 12)
_LONGEST_SPAN_H = 12


class Span(NamedTuple):
    start: Milestone
    end: Milestone

    @property
    def longest_s(self) -> float:
        return HOUR_S * min(sum(_LONGEST_H[self.start + 1 : self.end + 1]), _LONGEST_SPAN_H)


RESPONSE = Span(Milestone.RECEIVED, Milestone.ARRIVED)


@dataclass(frozen=True, eq=False)
class ResponseLog:
    """All but `calls` and `stages` have an entry for each row. Unknown text is empty."""

    calls: CallLog
    stages: frozenset[Milestone]  # that the log has a column for
    call: Rows
    times_s: Floats  # rows by milestones, from the call's receipt; NaN where there is none
    unit: Texts
    type: Texts
    station: Texts  # the unit's home
    origin: Ints  # the vertex that it set out from, or NOWHERE
    hospital: Texts

    def __len__(self) -> int:
        return len(self.call)

    @cached_property
    def priority(self) -> NDArray[np.int64]:
        return self.calls.priorities[self.call]

    @cached_property
    def vertex(self) -> Ints:
        return self.calls.vertices[self.call]

    @cached_property
    def received_s(self) -> Floats:
        return self.calls.unix_s[self.call]

    def has(self, milestone: Milestone) -> Mask:
        return np.asarray(~np.isnan(self.times_s[:, milestone]))

    def raw_s(self, span: Span) -> Floats:
        return self.times_s[:, span.end] - self.times_s[:, span.start]

    def span_s(self, span: Span) -> Floats:
        """NaN where it is missing, reversed or too long to be true."""
        times_s = self.raw_s(span)
        return np.where((times_s >= 0) & (times_s <= span.longest_s), times_s, np.nan)

    @cached_property
    def is_first(self) -> Mask:
        """Whether the row is of the first unit to arrive at its call."""
        arrived_s = self.span_s(RESPONSE)
        order = np.lexsort((arrived_s, self.call))
        first = np.zeros(len(self), dtype=bool)
        first[order[np.diff(self.call[order], prepend=-1) > 0]] = True
        return np.asarray(first & ~np.isnan(arrived_s))

    @cached_property
    def response_s(self) -> Floats:
        """For each call; NaN if no unit arrived."""
        response_s = np.full(len(self.calls), np.nan)
        response_s[self.call[self.is_first]] = self.times_s[self.is_first, Milestone.ARRIVED]
        return response_s

    def take_rows(self, rows: Mask | Rows) -> ResponseLog:
        names = [field.name for field in fields(self) if field.name not in ("calls", "stages")]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def take_calls(self, calls: Mask) -> ResponseLog:
        part = self.take_rows(calls[self.call])
        return replace(part, calls=self.calls.take(calls), call=(calls.cumsum() - 1)[part.call])

    def write(self, path: Path, origins: Sequence[tuple[float, float] | None] = ()) -> None:
        """With columns that `read_response_log` needs no flag for."""
        calls = self.calls.take(self.call)
        columns: dict[str, Sequence[Any]] = {
            "id": calls.ids.tolist(),
            "time": format_moments(calls.unix_s, calls.offset_s),
            "lat": calls.lat.round(6).tolist(),
            "lon": calls.lon.round(6).tolist(),
            "priority": calls.priorities.tolist(),
            "unit": self.unit.tolist(),
            "type": self.type.tolist(),
        }
        for milestone in sorted(self.stages - {Milestone.RECEIVED}):
            unix_s = calls.unix_s + np.nan_to_num(self.times_s[:, milestone])
            texts = np.array(format_moments(unix_s, calls.offset_s), dtype=object)
            columns[milestone.role] = np.where(self.has(milestone), texts, "").tolist()
        columns["hospital"] = self.hospital.tolist()
        if origins:
            columns["origin_lat"] = [point and round(point[0], 6) for point in origins]
            columns["origin_lon"] = [point and round(point[1], 6) for point in origins]
        write_csv(path, list(columns), zip(*columns.values(), strict=True))


def read_response_log(
    path: Path,
    *,
    snapper: RoadSnapper,
    zone: ZoneInfo,
    stations: Sequence[Place] = (),
    hospitals: Sequence[Place] = (),
    day_first: bool | None = None,
    priorities: Mapping[str, int] | None = None,
    options: TableOptions | None = None,
) -> tuple[ResponseLog, ImportReport]:
    """The calls are read as `calls import` reads them, and then joined to their rows."""
    options = options or TableOptions()
    cells = _StageCells(path, options, PlaceLookup(stations), PlaceLookup(hospitals))
    used: list[CallRows] = []
    of_calls = {role: name for role, name in options.columns.items() if role in LOG_NAMES}
    calls, report = read_call_log(
        path,
        snapper=snapper,
        zone=zone,
        day_first=day_first,
        priorities=priorities,
        trust_clean=cells.is_clean,
        options=replace(options, columns=of_calls),
        on_rows=used.append,
    )
    rows = used[0]
    at = np.searchsorted(np.array(cells.lines), rows.lines)
    times_s = np.full((len(at), len(Milestone)), np.nan)
    times_s[:, Milestone.RECEIVED] = 0
    for milestone, (gaps_s, offsets_s) in cells.stages.items():
        own_s = np.array(cells.receipt_offsets_s)[at]
        gap_s = _true_gaps_s(np.array(gaps_s)[at], np.array(offsets_s)[at], own_s, rows, zone)
        times_s[:, milestone] = (gap_s + rows.unix_s - calls.unix_s[rows.calls]).round(3)
    report.columns |= cells.labels
    report.notes += [note for note in cells.notes if note not in report.notes]
    log = ResponseLog(
        calls=calls,
        stages=frozenset([Milestone.RECEIVED, *cells.stages]),
        call=rows.calls,
        times_s=times_s,
        unit=cells.texts("unit")[at],
        type=cells.texts("type")[at],
        station=cells.names("station", at, report),
        origin=cells.origins(at, snapper),
        hospital=cells.names("hospital", at, report),
    )
    # In one order, whatever that of the file.
    return log.take_rows(np.lexsort((log.unit.astype(str), log.call))), report


class _StageCells:
    """All that a log's rows hold besides their calls, by line."""

    def __init__(
        self, path: Path, options: TableOptions, stations: PlaceLookup, hospitals: PlaceLookup
    ) -> None:
        self._finders = {"station": stations, "origin": stations, "hospital": hospitals}
        self.lines, self.receipt_offsets_s = array("l"), array("d")
        with open_table(path, _NAMES, options) as table:
            receipt, before = find_time(table), len(table.report.notes)
            stages = find_stages(table, receipt)
            self.notes = table.report.notes[before:]
            taken = {*receipt.columns.values(), *(column.index for column in stages.values())}
            taken |= PositionReader(table, of_calls=True).columns
            columns = find_unit_columns(table, taken, stations, hospitals)
            self.stages = {milestone: (array("d"), array("d")) for milestone in stages}
            self._cells: dict[str, list[str]] = {role: [] for role in columns}
            for line, cells in table.rows():
                received = receipt.read(cells)
                self.lines.append(line)
                self.receipt_offsets_s.append(received[1].offset_s if received[1] else math.nan)
                for milestone, (gaps_s, offsets_s) in self.stages.items():
                    gap_s, offset_s = stages[milestone].read(cells, received)
                    gaps_s.append(gap_s)
                    offsets_s.append(offset_s)
                for role, index in columns.items():
                    self._cells[role].append(cells[index])
        self.is_clean = table.names[:5] == ["id", "time", "lat", "lon", "priority"]
        roles = {*STAGE_ROLES, *UNIT_ROLES}
        self.labels = {role: it for role, it in table.report.columns.items() if role in roles}

    def texts(self, role: str) -> Texts:
        cells = self._cells.get(role) or [""] * len(self.lines)
        fold, spellings, tidied = folded_name if role == "type" else str.casefold, {"": ""}, {}
        for cell, _ in Counter(cells).most_common():  # a name has one spelling, its usual one
            name = "" if is_missing(cell) else tidy_name(cell)[:100]
            tidied[cell] = spellings.setdefault(fold(name), name)
        return np.array([tidied[cell] for cell in cells], dtype=object)

    def names(self, role: str, at: Rows, report: ImportReport) -> Texts:
        """Of the scenario's places."""
        cells, find = self.texts(role)[at].tolist(), self._finders[role].find
        if unknown := Counter(cell for cell in cells if cell and not find(cell)):
            names = listed((quoted(name) for name, _ in unknown.most_common()), limit=4)
            report.notes.append(
                f"The {role} of {counted(unknown.total(), 'row')} is not one of the scenario's, "
                f"and is taken as unknown: {names}."
            )
        return np.array([place.name if (place := find(it)) else "" for it in cells], dtype=object)

    def origins(self, at: Rows, snapper: RoadSnapper) -> Ints:
        places = map(self._finders["origin"].find, self.texts("origin")[at].tolist())
        origins = np.array([place.vertex if place else NOWHERE for place in places], np.int32)
        lat, lon = (
            np.array([parse_degrees(cell) for cell in self.texts(role)[at].tolist()], dtype=float)
            for role in ("origin_lat", "origin_lon")
        )
        if (known := np.flatnonzero((np.abs(lat) <= 90) & (np.abs(lon) <= 180))).size:
            vertices, distances_m = snapper.snap(lat[known], lon[known])
            is_near = distances_m <= snapper.max_snap_m
            origins[known[is_near]] = vertices[is_near]
        return origins


def _true_gaps_s(
    gaps_s: Floats, offsets_s: Floats, receipt_offsets_s: Floats, rows: CallRows, zone: ZoneInfo
) -> Floats:
    """From the difference of two clocks, which may have other offsets or span a change of them."""
    start_s = np.where(np.isnan(receipt_offsets_s), rows.offset_s, receipt_offsets_s)
    stated_s = gaps_s - np.where(np.isfinite(offsets_s), offsets_s - start_s, 0)
    wall_s = rows.unix_s + rows.offset_s + gaps_s
    is_local = np.isnan(offsets_s) & np.isnan(receipt_offsets_s) & (np.abs(gaps_s) < 24 * HOUR_S)
    if is_local.any():
        quarters, which = np.unique(wall_s[is_local] // 900, return_inverse=True)
        moments = [datetime.fromtimestamp(it * 900, ZoneInfo("UTC")) for it in quarters.tolist()]
        first_s, second_s = (
            wall_s[is_local]
            - np.array([_offset_s(it, zone, fold) for it in moments])[which]
            - rows.unix_s[is_local]
            for fold in (0, 1)
        )
        stated_s[is_local] = np.where(first_s >= 0, first_s, np.maximum(first_s, second_s))
    return stated_s


def _offset_s(wall: datetime, zone: ZoneInfo, fold: int) -> float:
    offset = wall.replace(tzinfo=zone, fold=fold).utcoffset()
    return offset.total_seconds() if offset else 0.0

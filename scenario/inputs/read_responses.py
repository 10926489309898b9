"""Reading what a log's units did. Its calls are read in the same pass, as `calls import` does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.region import Place
from ...core.wording import counted, listed, quoted
from ..tables.coded import CodedColumn, Columns
from ..tables.coordinates import RoadSnapper
from ..tables.headers import folded_name
from ..tables.import_report import ImportReport
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.moments import parse_moment
from ..tables.table import TableOptions
from ..tables.time_cells import OFFSET, TimeCells
from ..tables.timestamps import local_offsets_s
from ..tables.values import is_missing, parse_degrees, tidy_name
from .call_log import CallLog
from .log_columns import CLEAN_HEADER
from .log_layout import LogLayout
from .log_table import open_log
from .milestones import STAGES, Milestone
from .read_log import CallRows, read_calls, zone_of
from .response_checks import check_responses
from .response_log import NOWHERE, Mask, ResponseLog, Texts
from .stage_columns import StageColumn, after_receipt
from .unit_columns import PlaceLookup

_MOST_KINDS, _MOST_KIND_COLUMNS = 40, 40


def read_response_log(
    path: Path,
    *,
    snapper: RoadSnapper | None = None,
    zone: ZoneInfo | None = None,
    stations: Sequence[Place] = (),
    hospitals: Sequence[Place] = (),
    options: TableOptions | None = None,
    refuse: bool = True,
    keep_kinds: bool = False,
) -> tuple[ResponseLog, ImportReport]:
    """Without `refuse`, failed checks go to the report's `faults`, and a row needs no position.

    With `keep_kinds`, every column that has few values is kept too.
    """
    with open_log(path, replace(options or TableOptions(), refuse=refuse)) as table:
        layout, zone = LogLayout(table, snapper), zone_of(table, zone)
        places = {"station": PlaceLookup(stations), "destination": PlaceLookup(hospitals)}
        layout.find_responses(*places.values())
        if not layout.status and Milestone.ARRIVED not in layout.stages.columns:
            _lacks_arrival(layout, {it.label: it.known_s for it in layout.stages.others}, "times")
        if layout.stages.doubt:
            table.fault("arrived", layout.stages.doubt, "Say which with --length-unit.")
        cells = _ResponseCells(layout, keep_kinds)
        is_clean = table.names[:5] == CLEAN_HEADER
        calls, rows = read_calls(layout, snapper, zone, trust_clean=is_clean, on_rows=cells.extend)
    table.report.notes += layout.stages.notes
    log = cells.log(calls, rows, zone, snapper, places)
    if Milestone.ARRIVED in layout.stages.columns.keys() - log.stages:  # its column is empty
        _lacks_arrival(layout, {}, "times")
    check_responses(log, layout)
    return log, table.report


def _lacks_arrival(layout: LogLayout, others_s: dict[str, list[float]], kind: str) -> None:
    """`others_s` holds the times of the log's other columns or statuses, by label."""
    table = layout.table
    found = [f"{it} ({np.median(s) / 60:,.1f} min after the receipt)" for it, s in others_s.items()]
    also = f"Its other {kind} are {listed(found, limit=12)}. " * bool(found)
    text = (
        f"has no column for when a unit arrived, which a fit needs. {also}Name each with --column "
        f"ROLE=NAME. The roles are {listed(it.role for it in STAGES)}."
    ).replace("no column", "no status" if layout.status else "no column", 1)
    if table.options.refuse:
        raise InputError(f"{table.path} {text}")
    table.report.faults.append(f"The log {text}")


class _ResponseCells:
    """All that a log's rows hold besides their calls."""

    def __init__(self, layout: LogLayout, keep_kinds: bool) -> None:
        self._layout, table, status = layout, layout.table, layout.status
        self._report = table.report
        columns = [status.time] if status else layout.stages.columns.values()
        self._receipts = TimeCells(layout.time)
        self._times = {column: TimeCells(column.source) for column in columns}
        self._kinds = {
            name or f"column {index + 1}": index
            for index, name in enumerate(table.header)
            if keep_kinds
            and 2 <= len({*table.sample(index)}) <= _MOST_KINDS
            and not table.mostly(index, lambda cell: any(parse_moment(cell)))
            and not (status and index == status.index)
        }
        self._kinds = dict(list(self._kinds.items())[:_MOST_KIND_COLUMNS])
        indices = {*layout.texts.values(), *self._kinds.values()}
        self._coded = {
            it: CodedColumn(it) for it in indices | ({status.index} if status else set())
        }

    def extend(self, rows: list[list[str]], columns: Columns) -> None:
        for times in (self._receipts, *self._times.values()):
            times.extend(rows, columns)
        for column in self._coded.values():
            column.extend(columns)

    def log(
        self,
        calls: CallLog,
        rows: CallRows,
        zone: ZoneInfo | None,
        snapper: RoadSnapper | None,
        places: dict[str, PlaceLookup],
    ) -> ResponseLog:
        layout, received = self._layout, self._receipts.numbers()

        def texts(role: str) -> Texts:
            if role not in layout.texts:
                return np.full(len(rows.rows), "", dtype=object)
            return self._texts(layout.texts[role], role, places.get(role))[rows.rows]

        def since_call_s(column: StageColumn) -> Floats:
            gaps_s = self._gaps_s(column, received, rows, zone)
            return np.round(gaps_s + rows.unix_s - calls.unix_s[rows.calls], 3)

        times_s = np.full((len(rows.rows), len(Milestone)), np.nan)
        times_s[:, Milestone.RECEIVED] = 0
        for milestone, column in layout.stages.columns.items():
            times_s[:, milestone] = since_call_s(column)
        if layout.status:
            self._place_statuses(times_s, since_call_s(layout.status.time), rows)
        origins = [texts(role) for role in ("origin", "origin_lat", "origin_lon")]
        log = ResponseLog(
            calls=calls,
            stages=frozenset(it for it in Milestone if not np.isnan(times_s[:, it]).all()),
            call=rows.calls,
            times_s=times_s,
            unit=texts("unit"),
            type=texts("type"),
            station=texts("station"),
            origin=_origins(origins, places["station"], snapper),
            hospital=texts("destination"),
            kind=texts("kind"),
            district=texts("district"),
            kinds={name: self._texts(it)[rows.rows] for name, it in self._kinds.items()},
        )
        units = {name: rank for rank, name in enumerate(sorted({*log.unit.tolist()}))}
        ranks = np.array(list(map(units.__getitem__, log.unit.tolist())))
        # In one order, whatever that of the file.
        log = log.take_rows(np.lexsort((rows.unix_s, ranks, log.call)))
        return _one_row_per_unit(log) if layout.status else log

    def _texts(self, index: int, role: str = "", places: PlaceLookup | None = None) -> Texts:
        """A name gets one spelling: that of a listed place, or else its usual one."""
        column, fold = self._coded[index], folded_name if role == "type" else str.casefold
        spellings, names = {"": ""}, {}
        for cell in column.commonest_first():
            name = "" if is_missing(cell) else tidy_name(cell)[:100]
            place = places.find(name) if places else None
            names[cell] = place.name if place else spellings.setdefault(fold(name), name)
        texts = column.spread([names[cell] for cell in column.values], object)
        if role == "destination" and places and places.names:
            is_unknown = column.spread(
                [names[it] not in {"", *places.names} for it in column.values]
            )
            if unknown := Counter(texts[is_unknown].tolist()):
                self._report.notes.append(
                    f"The hospital of {counted(unknown.total(), 'row')} is not one of the "
                    "scenario's, and is taken as unknown: "
                    f"{listed((quoted(name) for name, _ in unknown.most_common()), limit=4)}."
                )
            texts[is_unknown] = ""
        return texts

    def _gaps_s(
        self, column: StageColumn, received: Floats, rows: CallRows, zone: ZoneInfo | None
    ) -> Floats:
        """A stage's time since each row's receipt, allowing for offsets and daylight saving."""
        own = self._times.pop(column).numbers()
        columns = column.gaps_s(own, received), own[:, OFFSET], received[:, OFFSET]
        gaps_s, offsets_s, start_s = (it[rows.rows] for it in columns)
        if column.unit:
            return gaps_s
        wall_s = rows.unix_s + np.nan_to_num(rows.offset_s) + gaps_s
        if not self._layout.status:
            gaps_s[self._is_placeholder(column, wall_s, gaps_s)] = np.nan
        is_local = np.isnan(offsets_s) & np.isnan(start_s) & (np.abs(gaps_s) < DAY_S)
        shifts_s = offsets_s - np.where(np.isnan(start_s), rows.offset_s, start_s)
        gaps_s -= np.where(np.isfinite(shifts_s), shifts_s, 0)
        if zone and is_local.any():
            wall_s, start_s = wall_s[is_local], rows.unix_s[is_local]
            first_s, second_s = (wall_s - it - start_s for it in local_offsets_s(wall_s, zone))
            gaps_s[is_local] = np.where(first_s >= 0, first_s, np.maximum(first_s, second_s))
        return np.asarray(gaps_s)

    def _is_placeholder(self, column: StageColumn, wall_s: Floats, gaps_s: Floats) -> Mask:
        """Midnight stands for no time where it is common, or is far from the row's receipt."""
        is_midnight = np.round(wall_s, 3) % DAY_S == 0
        if is_midnight.sum() <= 5 + 0.005 * np.count_nonzero(~np.isnan(wall_s)):
            is_midnight &= (gaps_s < 0) | (gaps_s > 4 * HOUR_S)
        if count := int(is_midnight.sum()):
            self._report.notes.append(
                f"Took 00:00:00 in {column.label} to mean no time, in {counted(count, 'row')}."
            )
        return np.asarray(is_midnight)

    def _place_statuses(self, times_s: Floats, own_s: Floats, rows: CallRows) -> None:
        """Puts each row's time under the stage that its status stands for."""
        status = self._layout.status
        assert status
        column = self._coded[status.index]
        stages = column.spread([status.meaning(it) or 0 for it in column.values], int)[rows.rows]
        for milestone in STAGES:
            times_s[:, milestone] = np.where(stages == milestone, own_s, np.nan)
            self._report.show(milestone.role, map(after_receipt, _known(times_s[:, milestone])))
        if Milestone.ARRIVED not in stages:
            names = self._texts(status.index)[rows.rows]
            by_name = {it: _known(own_s[names == it]) for it in list(dict.fromkeys(names))[:20]}
            known = {quoted(name): it for name, it in by_name.items() if name and it}
            _lacks_arrival(self._layout, known, "statuses")


def _known(times_s: Floats) -> list[float]:
    return list(times_s[~np.isnan(times_s)][:1000].tolist())


def _one_row_per_unit(log: ResponseLog) -> ResponseLog:
    """Merges the sorted rows of each unit's statuses, keeping each stage's earliest time."""
    has_units = np.bincount(log.call, log.unit != "") > 0
    log = log.take_rows((log.unit != "") | ~has_units[log.call])  # not the call's own statuses
    is_new = (np.diff(log.call) != 0) | (log.unit[1:] != log.unit[:-1])
    starts = np.flatnonzero(np.concatenate([[True], is_new]))
    names = ("type", "station", "hospital", "kind", "district")  # any one row may hold these
    texts: dict[str, Any] = {
        name: np.maximum.reduceat(getattr(log, name), starts) for name in names
    }
    return replace(log.take_rows(starts), times_s=np.fmin.reduceat(log.times_s, starts), **texts)


def _origins(cells: list[Texts], stations: PlaceLookup, snapper: RoadSnapper | None) -> Ints:
    """The vertex that each unit set out from, by its station's name or its coordinates."""
    names, *degrees = (it.tolist() for it in cells)
    if snapper is None:
        return np.full(len(names), NOWHERE, np.int32)
    origins = np.array([it.vertex if it else NOWHERE for it in map(stations.find, names)], np.int32)
    lat, lon = (
        np.array([parse_degrees(it) if it else None for it in own], float) for own in degrees
    )
    if (known := np.flatnonzero((np.abs(lat) <= 90) & (np.abs(lon) <= 180))).size:
        vertices, distances_m = snapper.snap(lat[known], lon[known])
        is_near = distances_m <= snapper.max_snap_m
        origins[known[is_near]] = vertices[is_near]
    return origins

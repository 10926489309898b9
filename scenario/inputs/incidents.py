"""Which rows of a log tell of one incident. Each function numbers the incidents, a number a row."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats
from ...core.wording import counted
from ..tables.import_report import ImportReport
from ..tables.local_time import HOUR_S
from ..tables.table import InputTable
from ..tables.values import is_missing, tidy_name, without_point_zero
from .log_columns import names_incidents
from .unit_columns import has_units

_LONGEST_INCIDENT_S = 12 * HOUR_S  # an id that returns after longer has been used again
_SAME_ALERT_S = 5 * 60
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d+")
_CHANCE_SHARE = 0.05  # more repeats than this are how the log is laid out, and no coincidence


def plain_ids(cells: list[str], report: ImportReport) -> list[str]:
    """The tidied ids. An id is empty where its cell cannot tell one incident from another."""
    ids = [cell if cell.isdigit() and cell != "0" else plain_id(cell) for cell in cells]
    if "" in ids and any(map(_ROUNDED_ID.fullmatch, cells)):
        report.notes.append("A spreadsheet has rounded some ids, so each such row is its own call.")
    if cells.count("0") == 1:  # counted from 0; many zeros stand for "none"
        ids[cells.index("0")] = "0"
    return ids


def plain_id(cell: str) -> str:
    if cell == "0" or is_missing(cell) or _ROUNDED_ID.fullmatch(cell):
        return ""
    return without_point_zero(tidy_name(cell))


def by_id(ids: list[str], unix_s: Floats, report: ImportReport) -> NDArray[np.intp]:
    first_rows = {"": -1}
    first_row = np.array(list(map(first_rows.setdefault, ids, range(len(ids)))))
    order = np.lexsort((unix_s, first_row))
    same_id = (np.diff(first_row[order], prepend=-1) == 0) & (first_row[order] >= 0)
    soon_after = np.diff(unix_s[order], prepend=0) <= _LONGEST_INCIDENT_S
    incidents = np.empty(len(ids), dtype=np.intp)
    incidents[order] = np.cumsum(~(same_id & soon_after)) - 1
    if (count := int(incidents.max()) + 1) < len(ids):
        report.notes.append(
            f"Joined rows that share an id: {len(ids):,} became {counted(count, 'call')}."
        )
    if reused := int((same_id & ~soon_after).sum()):
        report.notes.append(
            f"{counted(reused, 'id')} came back after more than 12 hours, each as a new call."
        )
    return incidents


def by_time_and_place(
    incidents: NDArray[np.intp],
    keys: tuple[Floats, Floats, Floats],
    lines: NDArray[np.int64],
    table: InputTable,
    id_column: int | None,
    *,
    is_trusted: bool,
) -> NDArray[np.intp]:
    """Joins incidents whose first rows share their `keys`, if the log has a row for each unit."""
    join = table.options.join_rows
    if join is False or (is_trusted and id_column is not None and not join):
        return incidents
    by_time = np.lexsort((keys[0], incidents))
    firsts = by_time[np.flatnonzero(np.diff(incidents[by_time], prepend=-1))]
    order = firsts[np.lexsort([key[firsts] for key in keys])]
    repeats = np.logical_and.reduce([np.diff(key[order], prepend=np.nan) == 0 for key in keys])
    if id_column is None and not is_trusted:
        _mention_followers(keys, order[~repeats], table)
    if not (count := int(repeats.sum())):
        return incidents
    if join is None and len(order) >= 10 and not (keys[0] % (HOUR_S / 2)).any():
        join = False  # times that are rounded to the hour coincide by chance
    elif join is None and id_column is None:
        is_usual = count > _CHANCE_SHARE * len(order) and not is_trusted
        join = is_usual or has_units(table)
    elif join is None and id_column is not None:
        is_per_unit = 4 * count > len(order) and id_column != table.given("id")
        join = has_units(table) and (is_per_unit or not names_incidents(table, id_column))
    at = int(repeats.argmax())
    example = "first: lines {} and {}".format(*sorted(lines[order[at - 1 : at + 1]]))
    if not join and is_trusted and count <= _CHANCE_SHARE * len(order):
        return incidents  # or every run would warn of a coincidence
    if not join:
        table.report.notes.append(
            f"Warning: {counted(count, 'call')} had the same time and place as another "
            f"({example}). If such rows are one incident, import with --join-rows."
        )
        return incidents
    table.report.notes.append(
        f"Joined rows that share a time and a place ({example}): {len(order):,} became "
        f"{counted(len(order) - count, 'call')}. --keep-rows keeps them apart."
    )
    table.report.settle(join_rows=True)
    joined = np.empty(len(order), dtype=np.intp)
    joined[incidents[order]] = np.cumsum(~repeats) - 1
    return joined[incidents]


def _mention_followers(
    keys: tuple[Floats, Floats, Floats], rows: NDArray[np.intp], table: InputTable
) -> None:
    """Warns of many calls that closely follow another. `rows` are sorted by place, then time."""
    gaps_s, north, east = (np.diff(key[rows]) for key in keys)
    count = int(((gaps_s <= _SAME_ALERT_S) & (north == 0) & (east == 0)).sum())
    if count > 2 * _CHANCE_SHARE * len(rows):
        table.report.notes.append(
            f"Warning: {counted(count, 'call')} came within 5 minutes of another at the same "
            "place. If the log has a row for each unit, name its incidents with --column id=NAME."
        )

"""Whether a log's times, as they were read, could be those of real calls."""

from __future__ import annotations

import time
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.wording import quoted
from ..tables.import_report import ImportReport
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.timestamps import TimestampColumn

UNREADABLE_TIME = "unreadable time"

_YEAR_S = 365.25 * DAY_S
_LONGEST_LOG_YEARS = 40
_STRAY_YEARS = 10  # a few rows beyond such a gap are placeholders or slips of the hand
_FIX = (
    "Say how its times are spelled with --time-format, as in '%d.%m.%Y %H:%M' or sas, or choose "
    "another column with --column time=NAME."
)


def plausible_times(
    column: TimestampColumn, wall_s: Floats, lines: NDArray[np.int64], *, is_clean: bool
) -> NDArray[np.bool_]:
    """Which rows to keep. Strays are reported, and a column that seems misread is refused."""
    table = column.source.table
    report, keep = table.report, np.ones(len(wall_s), dtype=bool)
    where = f"{table.path}: the times in {column.source.label}"
    unread = [row for row in report.skipped if row.reason == UNREADABLE_TIME]
    if len(unread) > len(wall_s):
        raise InputError(
            f"{where} are mostly unreadable, such as {quoted(unread[0].value)} on line "
            f"{unread[0].line}, so the rest may be misread. {_FIX}"
        )
    is_future = wall_s > time.time() + 2 * DAY_S
    is_stated = bool(table.options.time_format) or (is_clean and not column.is_guess)
    if not is_future.any() or (not is_stated and 2 * is_future.sum() < len(wall_s)):
        keep &= ~is_future
    elif is_stated:
        report.notes.append(f"Warning: it has calls in the future, up to {_date(wall_s.max())}.")
    else:
        raise InputError(f"{where} read as in the future, up to {_date(wall_s.max())}. {_FIX}")
    low_s, high_s = np.quantile(wall_s[keep], [0.05, 0.95], method="nearest")
    keep &= (low_s - _STRAY_YEARS * _YEAR_S <= wall_s) & (wall_s <= high_s + _STRAY_YEARS * _YEAR_S)
    if not is_stated:
        first_s, last_s = wall_s.min(), wall_s.max()
        if high_s - low_s > _LONGEST_LOG_YEARS * _YEAR_S or (~keep).sum() > 1 + len(keep) / 5:
            raise InputError(
                f"{where} read as from {_date(first_s)} to {_date(last_s)}, which no log "
                f"spans. {_FIX}"
            )
        if column.source.has_time_of_day and _lacks_afternoons(wall_s[keep]):
            raise InputError(
                f"{where} all lie between 01:00 and 12:59, as if a 12-hour clock had lost its AM "
                "and PM. Export them again or, if they are right, give a --time-format with %H."
            )
    if not is_clean:
        _check_midnight(column, wall_s[keep])
    for line, stray_s in zip(lines[~keep].tolist(), wall_s[~keep].tolist(), strict=True):
        report.skip(line, "the date is in the future, or years from the rest", _date(stray_s))
    return keep


def _check_midnight(column: TimestampColumn, wall_s: Floats) -> None:
    """Flags too many times at midnight, compared with the other times of day that repeat."""
    clocks_s, counts = np.unique(wall_s % DAY_S, return_counts=True)
    count, others = counts[clocks_s == 0].sum(), counts[clocks_s != 0].max(initial=0)
    if column.source.has_time_of_day and count > max(4, 0.02 * len(wall_s), 4 * others):
        column.source.table.fault(
            "time",
            f"{count:,} of the {len(wall_s):,} times in {column.source.label} are at exactly "
            "midnight, which likely stands for an unknown time of day.",
            "Choose another column with --column time=NAME, or leave those rows out with --where.",
        )


def _lacks_afternoons(wall_s: Floats) -> bool:
    if len(wall_s) < 50 or np.ptp(wall_s) < 2 * DAY_S:
        return False
    by_hour = np.bincount((wall_s % DAY_S // HOUR_S).astype(np.intp), minlength=24)
    return bool(by_hour[1:13].sum() == len(wall_s) and np.count_nonzero(by_hour) >= 10)


def _date(wall_s: float) -> str:
    return f"{datetime.fromtimestamp(wall_s, UTC):%Y-%m-%d}"


def mention_gap(unix_s: Floats, lines: NDArray[np.int64], report: ImportReport) -> None:
    """Warns of a long gap between calls, since a mistyped year would leave a run waiting."""
    gaps_s = np.diff(unix_s)
    if len(gaps_s) and gaps_s.max() > max(30 * DAY_S, 50 * float(np.median(gaps_s))):
        at = gaps_s.argmax()
        report.notes.append(
            f"No call comes for {gaps_s[at] / DAY_S:,.0f} days, between those on lines "
            f"{lines[at]} and {lines[at + 1]}. Check their dates."
        )

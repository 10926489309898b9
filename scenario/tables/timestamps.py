"""Dates and times as call logs write them."""

from __future__ import annotations

import math
import re
from array import array
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.wording import counted, quoted
from .import_report import ImportReport
from .local_time import DAY_S, HOUR_S

_YEARS = range(1971, 2201)  # others are placeholders for "unknown"
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25_569  # from 30 December 1899 to 1970
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_CLOCK = (
    r"(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\b\.?)?\s*"
    r"(?:(?:utc|gmt)?\s*([+-])(\d\d?)(?::?(\d\d))?(?![\d/.-])|([a-z]{1,5})(?=$| \d{4}$))?"
)
_CLOCK_PARTS = re.compile(_CLOCK, re.I)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z|[+-][\d:]+)?")
_DOTTED_CLOCK = re.compile(r"(?<= )(\d\d?)\.(\d\d)(?:\.(\d\d))?(?=(\.\d+)?( ?[AP]M)?$)", re.I)
_COUNT = re.compile(r"\d{5}(?:[.,]\d+)?|\d{10}(?:[.,]\d+)?|\d{13}")
_DATE_NOISE = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t)\b|\b(at|of)\b"
)


class _Date(NamedTuple):
    """Days since 1970 in each reading, or None where that reading is no date."""

    if_day_first: int | None
    if_month_first: int | None


class _Clock(NamedTuple):
    seconds: float
    offset_s: float  # NaN if the time is local
    zone_name: str = ""


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (date(year, month, day) - _EPOCH.date()).days if year in _YEARS else None
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=2**15)
def _parse_date(text: str) -> _Date | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.strip())
    parts = re.findall(r"[0-9]{1,9}|[a-z]+", _DATE_NOISE.sub(" ", text.lower()))
    if len(parts) != 3:
        return None
    named = [part for part in parts if not part.isdigit()]
    numbers = [int(part) for part in parts if part.isdigit()]
    if len(named) > 1 or (named and named[0][:3] not in _MONTHS):
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        month = _MONTHS.index(named[0][:3]) + 1 if named else numbers[1]
        readings = [_day_number(numbers[0], month, numbers[-1])] * 2
    else:
        year = numbers[-1] + (0 if len(parts[2]) != 2 else 2000 if numbers[-1] < 70 else 1900)
        if named:
            readings = [_day_number(year, _MONTHS.index(named[0][:3]) + 1, numbers[0])] * 2
        else:
            first, second = numbers[:2]
            readings = [_day_number(year, second, first), _day_number(year, first, second)]
    return _Date(*readings) if any(readings) else None


@lru_cache(maxsize=2**17)
def _parse_clock(text: str) -> _Clock | None:
    match = _CLOCK_PARTS.fullmatch(text)
    if not match:
        return None
    hours, minutes, seconds, half, sign, offset_hours, offset_minutes, zone_name = match.groups()
    hour, second = int(hours), float((seconds or "0").replace(",", "."))
    if half and hour <= 12:
        hour = hour % 12 + (12 if half in "pP" else 0)
    clock_s = hour * HOUR_S + int(minutes) * 60 + second
    if int(minutes) > 59 or second >= 61 or clock_s > DAY_S or int(offset_hours or 0) > 14:
        return None
    if sign:
        offset_s = int(offset_hours) * HOUR_S + int(offset_minutes or 0) * 60
        return _Clock(clock_s, -offset_s if sign == "-" else offset_s)
    if zone_name and zone_name.upper() in ("Z", "UTC", "GMT"):
        return _Clock(clock_s, 0)
    return _Clock(clock_s, math.nan, (zone_name or "").upper())


def _parse_count(text: str) -> tuple[_Date, _Clock] | None:
    """A spreadsheet's count of days, or Unix seconds or milliseconds."""
    number = float(text.replace(",", "."))
    if number < 1e5:
        wall_s, offset_s = float(round((number - _SPREADSHEET_EPOCH_DAYS) * DAY_S)), math.nan
    else:
        wall_s, offset_s = number if number < 1e10 else number / 1000, 0
    day = int(wall_s // DAY_S)
    is_plausible = 1970 + day // 365 in _YEARS
    return (_Date(day, day), _Clock(wall_s % DAY_S, offset_s)) if is_plausible else None


def parse_moment(cell: str) -> tuple[_Date | None, _Clock | None]:
    """The date and the time of day in a cell. Both are None if either is unreadable."""
    text = cell.strip()
    day, _, rest = text.partition("T" if text[10:11] == "T" else " ")
    if (clock := _parse_clock(rest)) and (when := _parse_date(day)):  # nearly every log
        return when, clock
    text = " ".join(text[:100].lstrip("'").split())
    if _COUNT.fullmatch(text):
        return _parse_count(text) or (None, None)
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    text = _DOTTED_CLOCK.sub(lambda dotted: ":".join(dotted.groups("00")[:3]), text)
    match = _CLOCK_PARTS.search(text)
    if not match:
        return _parse_date(text), None
    clock = _parse_clock(match[0]) or _parse_clock(match[0].strip())
    day = f"{text[: match.start()]} {text[match.end() :]}".strip()
    when = _parse_date(day)
    return (when, clock) if clock and (when or not day) else (None, None)


class TimestampColumn:
    """A column of times. Whether day or month comes first is settled once all are known."""

    def __init__(self, report: ImportReport, zone: ZoneInfo | None) -> None:
        self._report = report
        self._zone = zone
        self._dates: dict[_Date, int] = {}
        self._examples: list[tuple[int, str]] = []  # the first line and text of each date
        self._date_indices = array("l")
        self._clock_s = array("d")
        self._offset_s = array("d")

    def add(self, line: int, cell: str, date_cell: str | None = None) -> bool:
        """False, and the row is reported, if the time is unreadable."""
        when, clock = parse_moment(cell)
        if date_cell is not None:
            when = parse_moment(date_cell)[0] if clock else None
            cell = f"{date_cell} {cell}"
        if when is None:
            self._report.skip(line, "unreadable time" if cell.strip() else "no time", cell.strip())
            return False
        clock_s, offset_s, zone_name = clock or (0, math.nan, "")  # spreadsheets omit midnight
        if zone_name:
            offset_s = self._named_offset_s(line, zone_name, when)
        index = self._dates.setdefault(when, len(self._dates))
        if index == len(self._examples):
            self._examples.append((line, cell))
        self._date_indices.append(index)
        self._clock_s.append(clock_s)
        self._offset_s.append(offset_s)
        return True

    def _named_offset_s(self, line: int, name: str, when: _Date) -> float:
        """Letters such as CST mean different things around the world, so they must fit the zone."""
        year = (_EPOCH + timedelta(days=when.if_day_first or when.if_month_first or 0)).year
        for month in (1, 7):
            moment = datetime(year, month, 15, tzinfo=self._zone or UTC)
            if moment.tzname() == name:
                return _utc_offset_s(moment)
        raise InputError(
            f"{self._report.path}, line {line}: the time is marked {quoted(name)}. Name a time "
            "zone that uses those letters, with --timezone or the scenario's timezone."
        )

    def resolve(self, day_first: bool | None) -> tuple[Floats, Floats]:
        """Unix times, NaN for dates that the chosen order rules out, and offsets from UTC.

        With no zone, local times are counted as UTC and their offsets are NaN.
        """
        if day_first is None:
            day_first = self._infer_day_first()
        days = np.array([when[not day_first] for when in self._dates], dtype=np.float64)
        wall_s = days[np.array(self._date_indices)] * DAY_S + np.array(self._clock_s)
        offset_s = np.array(self._offset_s)
        local = np.isnan(offset_s) & ~np.isnan(wall_s)
        if self._zone and local.any():
            offset_s[local] = self._local_offsets_s(wall_s[local], self._zone)
        elif local.any() and not np.isnan(offset_s).all():
            raise InputError(
                f"{self._report.path} mixes local times with times that carry an offset. "
                "Name the local zone with --timezone."
            )
        return wall_s - np.nan_to_num(offset_s), offset_s

    def _infer_day_first(self) -> bool:
        uses = np.bincount(self._date_indices).tolist()
        dates = list(self._dates)
        only_day = [index for index, when in enumerate(dates) if when.if_month_first is None]
        only_month = [index for index, when in enumerate(dates) if when.if_day_first is None]
        for_day, for_month = (sum(uses[index] for index in only) for only in (only_day, only_month))
        if max(for_day, for_month) > 20 * min(for_day, for_month):
            first = "day" if for_day > for_month else "month"
            self._report.notes.append(f"Dates have the {first} first.")
            return for_day > for_month
        doubtful = [index for index, when in enumerate(dates) if when[0] != when[1]]
        if not doubtful:
            return True
        line, text = self._examples[only_month[0] if for_day else doubtful[0]]
        problem = (
            f"has the month first, but line {self._examples[only_day[0]][0]} has the day first"
            if for_day
            else "could have the day or the month first"
        )
        raise InputError(
            f"{self._report.path}, line {line}: {quoted(text)} {problem}. Import the file with "
            "--day-first or --month-first."
        )

    def _local_offsets_s(self, wall_s: Floats, zone: ZoneInfo) -> Floats:
        midnight_s = wall_s // DAY_S * DAY_S
        before, after = _offsets_by_fold_s(midnight_s, zone)
        changes = before != _offsets_by_fold_s(midnight_s + DAY_S, zone)[1]  # on a few days a year
        before[changes], after[changes] = _offsets_by_fold_s(wall_s[changes] // 900 * 900, zone)
        if skipped := int((before < after).sum()):
            self._report.notes.append(
                f"{counted(skipped, 'time')} fell in the hour that daylight saving skips, and "
                "were read by the clock as it was before the change."
            )
        if repeated := int((before > after).sum()):
            self._report.notes.append(
                f"{counted(repeated, 'time')} fell in the hour that daylight saving repeats, and "
                "were placed by the order of the rows, or else in its first pass."
            )
        return np.where(_in_second_pass(wall_s, before > after), after, before)


def _offsets_by_fold_s(wall_s: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """Offsets before and after any change of the clocks that skips or repeats each time."""
    distinct, which = np.unique(wall_s, return_inverse=True)
    moments = [_EPOCH.replace(tzinfo=zone) + timedelta(seconds=it) for it in distinct.tolist()]
    before = np.array([_utc_offset_s(moment) for moment in moments])
    after = np.array([_utc_offset_s(moment.replace(fold=1)) for moment in moments])
    return before[which], after[which]


def _utc_offset_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()


def _in_second_pass(wall_s: Floats, repeated: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """In a sorted log, the clock steps back once during a repeated hour."""
    second = np.zeros(len(wall_s), dtype=bool)
    rows = np.flatnonzero(repeated)[:: -1 if wall_s[0] > wall_s[-1] + HOUR_S else 1]
    for day in np.unique(wall_s[rows] // DAY_S):
        night = rows[wall_s[rows] // DAY_S == day]
        steps_back = np.flatnonzero(np.diff(wall_s[night]) < 0)
        if len(steps_back) == 1:
            second[night[steps_back[0] + 1 :]] = True
    return second


def format_moments(unix_s: Floats, offset_s: Floats) -> list[str]:
    """ISO 8601, with an offset where one is known."""
    wall_ms = np.rint((unix_s + np.nan_to_num(offset_s)) * 1000).astype("datetime64[ms]")
    offsets, which = np.unique(offset_s, return_inverse=True)
    endings = [_format_offset(offset) for offset in offsets.tolist()]
    return [
        text.removesuffix(".000") + endings[index]
        for text, index in zip(np.datetime_as_string(wall_ms).tolist(), which.tolist(), strict=True)
    ]


def _format_offset(offset_s: float) -> str:
    if math.isnan(offset_s):
        return ""
    hours, minutes = divmod(round(abs(offset_s) / 60), 60)
    return f"{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"

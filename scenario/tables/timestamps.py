"""A column of times, placed on the calendar once all of its rows are known."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.wording import counted, quoted
from .dates import Date, languages_with, months_named, parse_date
from .local_time import DAY_S, HOUR_S, country_of
from .time_columns import TimeSource

_EPOCH = datetime(1970, 1, 1)
_YEAR_DAYS = 365
# As German writes them.
_ZONE_ALIASES = {"MEZ": "CET", "MESZ": "CEST", "OEZ": "EET", "OESZ": "EEST"}


class TimestampColumn:
    """One time for each row that is added. The order of day, month and year is settled last."""

    def __init__(self, source: TimeSource, zone: ZoneInfo | None) -> None:
        source.refuse_doubt()
        self.source = source
        self._report = source.table.report
        self._zone = zone
        self._dates: dict[Date, int] = {}
        self._examples: list[tuple[int, str]] = []  # the first line and text of each date
        self._date_indices: list[int] = []
        self._clock_s: list[float] = []
        self._offset_s: list[float] = []
        self._lettered: dict[str, tuple[int, list[int]]] = {}  # the first line, and the rows
        self._last: tuple[Date | None, int] = None, 0  # most rows have the date of the one before

    def add(self, line: int, cells: list[str]) -> bool:
        """Adds the row's time. Returns False, and adds nothing, if it has no readable time."""
        when, clock = self.source.read(cells)
        if when is None:
            return False
        clock_s, offset_s, zone_name = clock or (0, math.nan, "")  # spreadsheets omit midnight
        if zone_name:
            self._lettered.setdefault(zone_name, (line, []))[1].append(len(self._clock_s))
        if when is not self._last[0]:
            self._last = when, self._dates.setdefault(when, len(self._dates))
            if len(self._dates) > len(self._examples):
                self._examples.append((line, self.source.text(cells)))
        self._date_indices.append(self._last[1])
        self._clock_s.append(clock_s)
        self._offset_s.append(offset_s)
        return True

    @property
    def is_guess(self) -> bool:
        """Whether the spelling left a century, or the meaning of a number, to be assumed."""
        return bool(self.source.formats) or any(when.is_guess for when in self._dates)

    def resolve(self, day_first: bool | None) -> tuple[Floats, Floats]:
        """Unix times, NaN for dates that the chosen order rules out, and offsets from UTC.

        With no zone, local times are counted as UTC and their offsets are NaN.
        """
        days = self._choose_days(day_first)
        wall_s = days[np.array(self._date_indices)] * DAY_S + np.array(self._clock_s)
        offset_s = np.array(self._offset_s, dtype=float)
        for name, (line, indices) in self._lettered.items():
            rows = np.array(indices)
            rows = rows[~np.isnan(wall_s[rows])]
            distinct, which = np.unique(wall_s[rows] // DAY_S, return_inverse=True)
            offsets_s = [self._lettered_offset_s(line, name, day) for day in distinct.tolist()]
            offset_s[rows] = np.array(offsets_s)[which]
        local = np.isnan(offset_s) & ~np.isnan(wall_s)
        if self._zone and local.any():
            offset_s[local] = self._local_offsets_s(wall_s[local], self._zone)
        elif local.any() and not np.isnan(offset_s).all():
            raise InputError(
                f"{self._report.path} mixes local times with times that carry an offset. "
                "Name the local zone with --timezone."
            )
        return wall_s - np.nan_to_num(offset_s), offset_s

    def _lettered_offset_s(self, line: int, name: str, day: float) -> float:
        """What letters such as CST meant in the zone on that day, or else at the nearest time.

        NaN if they meant two things that day, so that the time is read as a local one.
        """
        noon = _EPOCH.replace(tzinfo=self._zone or UTC) + timedelta(days=day + 0.5)
        for days_away in (0.5, 1, *range(7, _YEAR_DAYS, 14)):
            moments = [noon + timedelta(days=sign * days_away) for sign in (-1, 1)]
            offsets_s = [
                _utc_offset_s(it) for it in moments if it.tzname() == _ZONE_ALIASES.get(name, name)
            ]
            if offsets_s:
                return math.nan if days_away < 1 and len({*offsets_s}) > 1 else offsets_s[0]
        raise InputError(
            f"{self._report.path}, line {line}: the time is marked {quoted(name)}. Name a time "
            "zone that uses those letters, with --timezone or the scenario's timezone, or write "
            "them into a --time-format to ignore them."
        )

    def _in_one_language(self) -> list[Date]:
        dates = list(self._dates)
        names = {when.month_name for when in dates} - {""}
        doubtful = sorted(it for it in names if len({*months_named(it).values()}) > 1)
        if not doubtful:
            return dates
        languages = languages_with(names, country_of(self._zone.key) if self._zone else None)
        for name in doubtful:
            if len({months_named(name).get(language) for language in languages}) > 1:
                raise InputError(
                    f"{self._report.path}: {quoted(name)} is another month in each of the "
                    f"languages {', '.join(languages)}. Say where the log is from with --timezone."
                )
        no_date = Date(None, None, None)
        return [parse_date(it.text, languages[0]) or no_date if it.text else it for it in dates]

    def _choose_days(self, day_first: bool | None) -> Floats:
        """The day of each distinct date, in the one order that the whole column is taken to use."""
        days = np.array([when[:3] for when in self._in_one_language()], dtype=np.float64)
        uses = np.bincount(self._date_indices)
        if day_first is None and self._has_year_first(days, uses):
            self._report.notes.append("Dates have the year first.")
            return days[:, 2]
        if day_first is None:
            day_first = self._infer_day_first(days, uses)
        return days[:, int(not day_first)]

    def _has_year_first(self, days: Floats, uses: NDArray[np.intp]) -> bool:
        """23/03/14 to 23/03/31 are a fortnight of 2023, not one day in each of eighteen years."""
        is_date = ~np.isnan(days)
        if (days[:, 2] == days[:, 0]).all() or uses[is_date[:, 2]].sum() < 0.95 * uses.sum():
            return False
        today = (datetime.now() - _EPOCH).days + 2
        fitting = [it for it in range(3) if uses[days[:, it] <= today].sum() >= 0.95 * uses.sum()]
        if 2 not in fitting or len(fitting) == 1:
            return 2 in fitting
        spans = {it: np.nanmax(days[:, it]) - np.nanmin(days[:, it]) for it in fitting}
        other = min(fitting[:-1], key=spans.__getitem__)
        if spans[other] <= 10 * spans[2] or spans[other] < _YEAR_DAYS:
            return False
        if spans[other] > 5 * _YEAR_DAYS:
            return True
        index = int(np.argmax(is_date[:, 2] & is_date[:, other]))
        line, text = self._examples[index]
        raise InputError(
            f"{self._report.path}, line {line}: {quoted(text)} could be "
            f"{_shown(days[index, other])} ({'--month-first' if other else '--day-first'}) or "
            f"{_shown(days[index, 2])} (a --time-format such as '%y/%m/%d %H:%M')."
        )

    def _infer_day_first(self, days: Floats, uses: NDArray[np.intp]) -> bool:
        by_day, by_month = ~np.isnan(days[:, :2].T)
        only_day, only_month = by_day & ~by_month, by_month & ~by_day
        for_day, for_month = uses[only_day].sum(), uses[only_month].sum()
        if max(for_day, for_month) > 20 * min(for_day, for_month):
            first = "day" if for_day > for_month else "month"
            self._report.notes.append(f"Dates have the {first} first.")
            self._report.settle(day_first=bool(for_day > for_month))
            return bool(for_day > for_month)
        doubtful = only_month if for_day else by_day & (days[:, 0] != days[:, 1])
        if not doubtful.any():
            return True
        index = int(doubtful.argmax())
        line, text = self._examples[index]
        day_line = self._examples[only_day.argmax()][0]
        problem = (
            f"has the month first, but line {day_line} has the day first"
            if for_day
            else "could have the day or the month first: "
            f"{_shown(days[index, 0])} or {_shown(days[index, 1])}"
        )
        raise InputError(
            f"{self._report.path}, line {line}: {quoted(text)} {problem}. Import the file with "
            "--day-first or --month-first."
        )

    def _local_offsets_s(self, wall_s: Floats, zone: ZoneInfo) -> Floats:
        before, after = local_offsets_s(wall_s, zone)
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


def _shown(day: float) -> str:
    return f"{_EPOCH + timedelta(days=float(day)):%Y-%m-%d}"


def local_offsets_s(wall_s: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """Offsets before and after any change of the clocks that skips or repeats each time."""
    midnight_s = wall_s // DAY_S * DAY_S
    before, after = _offsets_by_fold_s(midnight_s, zone)
    changes = before != _offsets_by_fold_s(midnight_s + DAY_S, zone)[1]  # on a few days a year
    before[changes], after[changes] = _offsets_by_fold_s(wall_s[changes] // 900 * 900, zone)
    return before, after


def _offsets_by_fold_s(wall_s: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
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

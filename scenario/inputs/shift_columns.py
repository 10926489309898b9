"""Which columns of a roster say when a unit works, and the shifts in each row.

The hours are one text, a start and an end, or a start and a length. The days are in a column, or
each has a column of its own.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import timedelta
from typing import Literal

from ...core.errors import InputError
from ...core.region import Shift
from ...core.wording import quoted
from ..tables.dates import EPOCH_DATE, Date, weekdays_named
from ..tables.headers import Hint, words_of
from ..tables.local_time import DAY_S, DAYS, HOUR_S, parse_clock_s, parse_days
from ..tables.moments import parse_moment
from ..tables.shift_text import ALWAYS, parse_shifts
from ..tables.table import InputTable
from ..tables.values import is_missing, parse_number

SHIFT_NAMES = {
    "shifts": ["shifts", "shift", "hours", "duty", "onduty"],
    "start": ["shiftstart", "start", "starttime", "from"],
    "end": ["shiftend", "end", "endtime", "to", "until"],
    "length": ["shiftlength", "length", "duration"],
    "days": ["days", "day", "weekdays", "weekday", "shiftdays", "daysofweek", "dayofweek"],
    "dates": ["dates", "date", "shiftdate"],
    **{day: [] for day in DAYS},
}

_START = Hint("start begin début inicio inizio anfang", words="from on in von van de desde")
_END = Hint("finish until ende einde", words="end ends off out to stop bis tot fin fine fim hasta")
_EITHER_END = Hint("start begin finish", words="end ends")
_LENGTH = Hint("length duration hours dauer durée duración durata duur stunden", words="hrs len")
_OF_SHIFTS = Hint("shift schedul roster rota hour time duty schicht dienst turno horaire platoon")
_MINUTES = Hint("minut", words="min mins")
_OFF = frozenset(
    ["off", "rdo", "rest", "no", "n", "0", "false", "closed", "frei", "repos", "libre"]
)
_ON = frozenset(["x", "y", "yes", "1", "true", "on", "\u2713", "\u2714"])
_DAY = r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
_DAY_RANGE = re.compile(rf"\b(weekdays?|weekends?|{_DAY}( to)? {_DAY})\b")
_HOURS = re.compile(r"([\d.,]{1,9})(?::([0-5]\d)(?::00)?)? ?(?:h|hrs?|hours?|std)?\.?", re.I)


class ShiftColumns:
    def __init__(self, table: InputTable) -> None:
        self._table = table
        self._by_day = self._find_day_columns()
        marks = (it for own in self._by_day.values() for it in table.sample(own[0]))
        self._has_marks = any(mark.lower() in _ON for mark in marks)
        self._whole = self._find_whole()
        self._start = self._end = self._length = None
        if self._whole is None:
            self._start = self._find("start", _START, self._holds_clocks)
            self._end = (
                self._find("end", _END, self._holds_clocks)
                if table.given("length") is None
                else None
            )
            if self._start is not None and self._end is None:
                self._length = self._find(
                    "length", _LENGTH, lambda it: table.mostly(it, _HOURS.fullmatch)
                )
            if (self._start is None) != (self._end is None and self._length is None):
                raise table.lacks(
                    "one end of the shift",
                    "Name them with --column start=NAME, and end=NAME or length=NAME.",
                )
        self.has_hours = bool(self._by_day) or (self._whole, self._start) != (None, None)
        self._days, dates = table.choose("days", table.find("days")), table.find("dates")
        # With no hours beside it, a plain "date" may be that of the list, or of the vehicle.
        is_other = dates is not None and table.names[dates] == "date" and not self.has_hours
        self._dates = table.choose("dates", table.given("dates") if is_other else dates)
        dated = [table.sample(it) for it in (self._dates, self._start, self._end) if it is not None]
        self._order = _date_order(table, [cell for own in (*dated, self._by_day) for cell in own])

    def _find_day_columns(self) -> dict[str, list[int]]:
        """The columns of each weekday or date. A day may have two, for the start and the end."""
        table, by_day = self._table, defaultdict(list)
        dates = [it for it, name in enumerate(table.header) if _date_in(name)]
        for index in dates if len(dates) > 1 else ():
            by_day[table.header[index]].append(index)
            table.used.add(index)
        names = {it: name for it, name in enumerate(table.header) if it not in table.used}
        found = weekdays_named({it: words_of(name) for it, name in names.items()})
        for number, day in enumerate(DAYS):
            own = [index for index, weekday in found.items() if weekday == number]
            if day in table.options.columns and table.given(day) not in own[:1]:
                own = [it for it in [table.given(day)] if it is not None]
            if own:
                table.choose(day, own[0])
                table.used.update(own)
                by_day[day] = sorted(own, key=lambda it: _END(table.header[it]))
        for index in table.unused(lambda it: table.mostly(it, _is_span)):
            if days := _DAY_RANGE.search(" ".join(words_of(table.header[index]))):
                by_day[days[0].replace(" to", "").replace(" ", "-")].append(index)
                table.used.add(index)
                table.report.notes.append(f"Took {table.label(index)} as the hours on those days.")
        if dates[1:]:
            first, last = (table.label(dates[it]) for it in (0, -1))
            table.report.notes.append(f"Took the columns {first} to {last} as dates of shifts.")
        return dict(by_day)

    def _find_whole(self) -> int | None:
        """Finds a column of whole shifts. Beside a start, `Shift` or `Hours` is not one."""
        table, given = self._table, self._table.options.columns
        if given.keys() & {"shifts", "start", "end", "length"}:
            return table.choose("shifts", table.given("shifts"))
        if not table.has_header:
            return table.choose("shifts", 2 if len(table.header) > 2 else None)
        spans = table.unused(lambda it: table.mostly(it, _is_span))
        has_start = table.unused(lambda it: _START(table.header[it]) and self._holds_clocks(it))
        usual = table.usual("shifts")
        is_hours = usual is not None and table.mostly(usual, lambda it: _is_span(it) or "-" in it)
        if is_hours or not (spans or has_start or self._by_day):
            return table.choose("shifts", usual)
        return table.choose("shifts", next(iter(spans), None))

    def _find(self, role: str, hint: Hint, fits: Callable[[int], bool]) -> int | None:
        return self._table.guess(role, lambda it: hint(self._table.header[it]) and fits(it))

    def _holds_clocks(self, index: int) -> bool:
        """Under a name such as `In service`, a 1 or a year would read as a time of day too."""
        name = self._table.header[index]
        is_sure = _OF_SHIFTS(name) or _EITHER_END(name)

        def is_clock(cell: str) -> bool:
            if _date_in(cell) and _clock(cell) == "00:00:00":
                return False
            is_round = _is_round(cell) or re.fullmatch(r"\d\d?[03]0", cell)
            return bool(_clock(cell) and (is_sure or is_round))

        cells = [it for it in self._table.sample(index) if it.lower() not in _OFF]
        return 2 * sum(map(is_clock, cells)) > len(cells)

    def mention_unused(self) -> None:
        """Hours that went unread would leave the units on duty round the clock."""
        table = self._table
        timed = table.unused(lambda it: table.mostly(it, _is_span) or table.mostly(it, _is_round))
        if timed and not self.has_hours and "shifts" not in table.options.columns:
            raise InputError(
                f"{table.path}: {table.label(timed[0])} looks like hours of duty, but no shifts "
                "were found. Give --column start=NAME, and end=NAME or length=NAME. If every unit "
                "works round the clock, give --column shifts=none."
            )
        named = table.unused(lambda it: it in timed or _OF_SHIFTS(table.header[it]))
        table.mention_unused("shifts", named)

    def read(self, cells: list[str]) -> tuple[Shift, ...] | None:
        """None for a row that is off duty. A row that gives no hours has no shifts."""
        hours = self._hours(cells)
        if not self._by_day:
            return None if hours.lower() in _OFF else parse_shifts(hours, self._days_of(cells))
        days_by_hours = defaultdict(list)
        for day, columns in self._by_day.items():
            parts = [cells[it].strip() for it in columns if not is_missing(cells[it])]
            if parts := [part for part in parts if part.lower() not in _OFF]:
                days_by_hours[self._hours_on_day(parts, hours)].append(self._iso(day))
        if hours and not self._has_marks:  # the row's own hours are for the other days
            named = {it for day in self._by_day if not _date_in(day) for it in parse_days(day)}
            days_by_hours[hours] += [day for it, day in enumerate(DAYS) if it not in named]
        shifts = (parse_shifts(it, ",".join(days)) for it, days in days_by_hours.items() if days)
        return tuple(shift for own in shifts for shift in own) or None

    def _hours_on_day(self, parts: list[str], usual_hours: str) -> str:
        """A day's cell holds its hours, or just a mark if other columns hold them."""
        if len(parts) == 2 and all(map(_clock, parts)):
            return "-".join(map(_clock, parts))
        if usual_hours and parts[0].lower() in _ON:
            return usual_hours
        return ",".join(parts)

    def _hours(self, cells: list[str]) -> str:
        """The row's hours, as `parse_shifts` reads them."""
        if self._start is None:
            return "" if self._whole is None else cells[self._whole].strip()
        other = self._length if self._end is None else self._end
        start, end = (cells[it or 0].strip() for it in (self._start, other))
        if all(is_missing(it) or it.lower() in ALWAYS for it in (start, end)):
            return ""
        if start.lower() in _OFF - {"0"}:
            return start
        if self._length is not None and (length := _HOURS.fullmatch(end)):
            hours = (parse_number(length[1]) or 0) + int(length[2] or 0) / 60
            hours /= 60 if _MINUTES(self._table.header[self._length]) else 1
            return f"{_clock(start) or start}+{hours:.6f}h"
        moments = map(parse_moment, (start, end))
        times_s = [
            (day[self._order] or 0) * DAY_S + it.seconds for day, it in moments if day and it
        ]
        if len(times_s) == 2 and times_s[0] < times_s[1]:
            return f"{_clock(start)}+{(times_s[1] - times_s[0]) / HOUR_S:.6f}h"
        return f"{_clock(start) or start}-{_clock(end) or end}"

    def _days_of(self, cells: list[str]) -> str:
        days, dates, start = (
            "" if it is None or is_missing(cells[it]) else cells[it].strip()
            for it in (self._days, self._dates, self._start)
        )
        if when := _date_in(dates or start):
            weekday = DAYS[(EPOCH_DATE.weekday() + (when[self._order] or 0)) % 7]
            dates = self._iso(dates or start)
            days = "" if weekday.startswith(days.lower()) else days  # it only repeats the date
        return ",".join(filter(None, [days, dates]))

    def _iso(self, text: str) -> str:
        when = _date_in(text)
        day = when and when[self._order]
        return str(EPOCH_DATE + timedelta(day)) if day else text


def _date_in(text: str) -> Date | None:
    """A spreadsheet's count of days starts with 4, from 2009 to 2036."""
    is_other = text.isdecimal() and len(text) < 8 and not (len(text) == 5 and text[0] == "4")
    return None if is_other else parse_moment(text)[0]


def _date_order(table: InputTable, texts: list[str]) -> Literal[0, 1]:
    """Which reading of a `Date` holds for the whole roster: day first, or month first."""
    dates = {text: when for text in texts if (when := _date_in(text))}
    fits = [all(when[order] for when in dates.values()) for order in (0, 1)]
    doubtful = [text for text, when in dates.items() if when[0] != when[1]]
    day_first = table.options.day_first
    if day_first is None and doubtful and fits[0] == fits[1]:
        raise InputError(
            f"{table.path}: {quoted(doubtful[0])} could be several dates. Write one such as "
            "2024-12-25, or give --day-first or --month-first."
        )
    return 0 if (fits[0] if day_first is None or fits[0] != fits[1] else day_first) else 1


def _clock(cell: str) -> str:
    """The time in a cell as HH:MM:SS, without any date. It is empty if the cell has no time."""
    clock_s = parse_clock_s(cell[:100])
    if clock_s is None and (clock := parse_moment(cell)[1]):
        clock_s = round(clock.seconds)
    return (
        ""
        if clock_s is None
        else f"{clock_s // HOUR_S:02}:{clock_s // 60 % 60:02}:{clock_s % 60:02}"
    )


def _is_round(cell: str) -> bool:
    """A time of day on the quarter hour, spelled so that it can be nothing else."""
    is_marked = re.fullmatch(r"\d\d?(:\d\d){1,2}|0\d{3}|[\d:]{1,5} ?[ap]m", cell, re.I)
    return bool(is_marked and _clock(cell).endswith(("00:00", "15:00", "30:00", "45:00")))


def _is_span(cell: str) -> bool:
    """Whether a cell holds shifts on quarter hours, unlike a year or a telephone number."""
    try:
        shifts = parse_shifts(cell)
    except InputError:
        return False
    is_round = not any(it.start_s % 900 or it.end_s % 900 for it in shifts)
    # `2-3` may be the size of a crew.
    return bool(shifts) and is_round and not re.fullmatch(r"\d\d?-\d\d?", cell)

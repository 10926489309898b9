"""Every time that a table's rows hold, each in one column or spread over several."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from difflib import SequenceMatcher
from functools import cached_property
from itertools import pairwise
from statistics import median

from ...core.errors import InputError
from ...core.wording import quoted
from .dates import EPOCH_DATE
from .headers import Hint
from .local_time import DAY_S, HOUR_S
from .moments import UNREADABLE, Clock, Moment, parse_moment
from .table import InputTable
from .time_formats import Parser, are_numbers, clock_format, dated_formats, format_parser
from .time_parts import CLOCK_PARTS, DATE_PARTS, part_columns, part_named, parts_reader

DATE_WORD = Hint(
    "date datum fecha dato päivä tarih ημερομηνία дата 日期 年月日 일자",
    words="data dt day dia jour tag dag",
)
TIME_WORD = Hint(
    "time zeit heure hora tijd orario godzina czas klokke aika saat время 时间 時間 時刻 时刻 日時 "
    "시각 시간 일시 dttm epoch receiv",
    words="ora ore tid tm ts hour hr uur čas час hhmm hhmmss hrmn ώρα vrijeme vreme idő",
)
# Times that are no stage of a call.
_UNRELATED = Hint(
    "birth geburt naissance nacimiento nascimento nascita geboorte рожд 出生 shift watch schicht "
    "onsett onsetd symptom lastknown lastseen 发病 発症 duration elapsed dauer durée duración "
    "duração durata delay délai interval seconds minutes 时长 用时 耗时",
    words="onset dob total secs mins lkw duur",
)
_NUMBERED = Hint("num 号 號", words="id no nr nbr key")
_RECEIPT = Hint("alarm", words="t opened created reported")
_UTC = Hint(words="utc gmt zulu")
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.I)
_ALIKE = 0.8  # as `Call Date` and `CallTime` are, once "date" and "time" are left out
_MOST_COLUMNS = 60  # no log has more times than this, and pairs of them are compared


@dataclass(frozen=True, eq=False)
class TimeSource:
    """Where a row holds one of its times, and how to read it."""

    table: InputTable
    columns: dict[str, int]  # by role
    read: Callable[[list[str]], Moment]
    formats: Sequence[str] = ()  # of bare numbers; if there are several, the user must choose
    is_plain: bool = False  # one column, which `parse_moment` reads

    @property
    def index(self) -> int:
        return next(iter(self.columns.values()))

    @property
    def name(self) -> str:
        return self.table.header[self.index]

    @property
    def label(self) -> str:
        return self.table.label(self.index)

    @property
    def is_utc(self) -> bool:
        return any(clock.offset_s == 0 for _, clock in self.sample if clock)

    def text(self, cells: list[str]) -> str:
        return " ".join(cells[index].strip() for index in sorted({*self.columns.values()})).strip()

    @cached_property
    def sample(self) -> list[Moment]:
        return list(map(self.read, self.table.sample_rows))

    @cached_property
    def clocks_s(self) -> list[float]:
        return [clock.seconds for _, clock in self.sample if clock]

    @cached_property
    def has_date(self) -> bool:
        return 2 * sum(bool(when) for when, _ in self.sample) > sum(map(any, self.sample))

    @cached_property
    def has_time_of_day(self) -> bool:
        """False if the time is nearly always midnight, here or in a zone whole hours away."""
        clocks_s = self.clocks_s
        if not self.has_date:
            return bool(clocks_s)
        is_fixed = len(clocks_s) >= 20 and len({*clocks_s}) <= 2 and clocks_s[0] % 1800 == 0
        return not is_fixed and 4 * sum(map(bool, clocks_s)) > sum(map(any, self.sample))

    def leads_s(self, other: TimeSource, *, skip_midnight: bool = False) -> list[float]:
        """By how long this time precedes the other, in each sampled row that has both."""
        leads_s = []
        for (when, clock), (other_when, other_clock) in zip(self.sample, other.sample, strict=True):
            if not (clock and other_clock) or (skip_midnight and not clock.seconds):
                continue
            offset_s = other_clock.offset_s - clock.offset_s
            lead_s = other_clock.seconds - clock.seconds - (0 if math.isnan(offset_s) else offset_s)
            if when and other_when:
                days = (late - early for early in when.readings for late in other_when.readings)
                leads_s.append(lead_s + DAY_S * min(days, key=abs))
            else:
                leads_s.append((lead_s + DAY_S / 2) % DAY_S - DAY_S / 2)
        return leads_s

    def refuse_doubt(self) -> None:
        if len(self.formats) > 1:
            cell = self.table.sample(self.index)[0]
            readings = " or ".join(
                f"{_shown(format_parser(it)(cell))} (--time-format {it})" for it in self.formats
            )
            raise InputError(
                f"{self.table.path}: {quoted(cell)} in {self.label} could be {readings}."
            )


def _shown(moment: Moment) -> str:
    when, clock = moment
    day = EPOCH_DATE + timedelta(when.readings[0]) if when else ""
    minutes = int(clock.seconds // 60) if clock else 0
    return f"{day} {minutes // 60:02}:{minutes % 60:02}".strip()


class TimeColumns:
    """Finds a table's times by their contents. Which of them is wanted is the caller's choice."""

    def __init__(self, table: InputTable, names_stage: Callable[[str], object] = _RECEIPT) -> None:
        self._table, self._names_stage = table, names_stage
        time_format = table.options.time_format
        self._stated = format_parser(time_format) if time_format else None
        self._given = {table.given(role) for role in ("time", "date")}
        found: list[TimeSource] = []
        for index, name in enumerate(table.header):
            is_wanted = len(found) < _MOST_COLUMNS and not _UNRELATED(name)
            if (is_wanted or index in self._given) and (source := self._detect(index)):
                found.append(source)
        if self._stated and not found:
            found = self._stated_pairs(self._stated)
        spread = [self._spread(DATE_PARTS), self._spread(CLOCK_PARTS)]
        in_parts = {index for it in spread if it for index in it.columns.values()}
        found = [it for it in found if it.index not in in_parts] + [it for it in spread if it]
        self.dates = [source for source in found if source.has_date]
        self.times = [source for source in found if source.has_time_of_day]

    def at(self, index: int) -> TimeSource:
        """A column that the user chose, whatever it holds."""
        found = (it for it in (*self.times, *self.dates) if it.index == index)
        return next(found, None) or self._single(index, self._stated or parse_moment)

    def dated(
        self, clock: TimeSource, rank: Callable[[str], int] = lambda name: 0
    ) -> TimeSource | None:
        """A time of day joined to its date: that of a like name, or else of the lowest rank."""
        given = self._table.given("date")
        if given in clock.columns.values() or (given is None and clock.has_date):
            return clock

        def preference(date: TimeSource) -> tuple[bool, int, float, int]:
            likeness = _likeness(clock, date)
            return likeness < _ALIKE, rank(date.name), -likeness, abs(date.index - clock.index)

        if given is None and (not self.dates or "date" in self._table.options.columns):
            return None
        date = min(self.dates, key=preference) if given is None else self.at(given)
        joined = _joined(clock, date)
        own_clocks = (it for it in self.times if it is date or _likeness(it, date) >= _ALIKE)
        own = next(own_clocks, None)
        if own is None or _likeness(clock, date) >= _ALIKE:
            return joined
        return _across_midnight(joined, own, 1 if rank(clock.name) > rank(date.name) else -1)

    def _single(self, index: int, parse: Parser, formats: Sequence[str] = ()) -> TimeSource:
        def read_as_utc(cells: list[str]) -> Moment:
            when, clock = parse(cells[index])
            is_local = clock and math.isnan(clock.offset_s) and not clock.zone_name
            return when, Clock(clock.seconds, 0) if clock and is_local else clock

        is_utc = _UTC(self._table.header[index])
        read = read_as_utc if is_utc else lambda cells: parse(cells[index])
        return TimeSource(
            self._table, {"time": index}, read, formats, parse is parse_moment and not is_utc
        )

    def _detect(self, index: int) -> TimeSource | None:
        table, name = self._table, self._table.header[index]
        cells = table.sample(index)
        is_named = index in self._given or TIME_WORD(name) or DATE_WORD(name)
        is_number = bool(cells) and are_numbers(cells)
        stated, may_be_time = self._stated, is_named or not is_number or len(cells[0]) >= 10
        if stated and may_be_time and table.mostly(index, lambda cell: any(stated(cell))):
            return self._single(index, stated)
        if self._stated and self._states_both():
            return None
        if not is_number:
            is_time = table.mostly(index, lambda cell: any(parse_moment(cell)))
            return self._with_half_of_day(index) if is_time else None
        if not is_named:
            return self._unnamed_number(index)
        formats = dated_formats(cells)
        clock = clock_format(cells) if TIME_WORD(name) or index == table.given("time") else None
        if clock == "%H" and part_named(name) != "hour" and index not in self._given:
            clock = None
        if clock and not (formats and (DATE_WORD(name) or not self._has_date_beside(index))):
            formats = [clock]
        return self._single(index, format_parser(formats[0]), formats) if formats else None

    def _unnamed_number(self, index: int) -> TimeSource | None:
        """Numbers whose name does not say "time" must leave little room for chance."""
        name, cells = self._table.header[index], self._table.sample(index)
        is_stage, digits = _RECEIPT(name) or self._names_stage(name), len(cells[0])
        if _NUMBERED(name) or not (is_stage or digits >= 14):
            return None
        numbers = sorted({int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20})
        is_serial = median([late - early for early, late in pairwise(numbers)] or [9]) < 5
        if not is_stage:
            formats = [it for it in dated_formats(cells) if it == "%Y%m%d%H%M%S"]
        elif digits >= 10:
            formats = [] if is_serial else dated_formats(cells)
        else:
            is_padded = len({*map(len, cells)}) == 1 and any(it[0] == "0" for it in cells)
            is_clock = is_padded or (len(numbers) >= 20 and numbers[-1] > 1200)
            formats = [it for it in [clock_format(cells)] if is_clock and it and it != "%H"]
        return self._single(index, format_parser(formats[0]), formats) if formats else None

    def _with_half_of_day(self, index: int) -> TimeSource:
        """AM or PM may stand in the next column."""
        table = self._table
        if index + 1 == len(table.header) or not table.mostly(index + 1, _HALF_OF_DAY.fullmatch):
            return self._single(index, parse_moment)
        return TimeSource(
            table, {"time": index}, lambda cells: parse_moment(f"{cells[index]} {cells[index + 1]}")
        )

    def _states_both(self) -> bool:
        """Whether --time-format spells a date and a clock, so that no other reading is wanted."""
        stated = (self._table.options.time_format or "").lower()
        is_count = stated.startswith(("unix", "sas"))
        return is_count or ("%y" in stated and ("%h" in stated or "%i" in stated))

    def _has_date_beside(self, index: int) -> bool:
        names = (name for other, name in enumerate(self._table.header) if other != index)
        return any(DATE_WORD(name) or part_named(name) == "year" for name in names)

    def _stated_pairs(self, parse: Parser) -> list[TimeSource]:
        """--time-format may spell a date column and a clock column, with a space between."""
        table = self._table

        def named(role: str, hint: Hint) -> list[int]:
            given = table.given(role)
            hinted = [index for index, name in enumerate(table.header) if hint(name)]
            return hinted[:10] if given is None else [given]

        def pair(date: int, time: int) -> TimeSource:
            return TimeSource(
                table,
                {"time": time, "date": date},
                lambda cells: parse(f"{cells[date].strip()} {cells[time].strip()}"),
            )

        pairs = []
        for time in named("time", TIME_WORD):
            nearest_first = sorted(named("date", DATE_WORD), key=lambda it: abs(it + 0.5 - time))
            pairs += [it for date in nearest_first if (it := pair(date, time)).has_date][:1]
        return pairs

    def _spread(self, roles: Sequence[str]) -> TimeSource | None:
        for columns in part_columns(self._table, roles, _UNRELATED):
            source = TimeSource(self._table, columns, parts_reader(columns))
            if 2 * sum(map(any, source.sample)) > len(source.sample):
                return source
        return None


def _likeness(clock: TimeSource, date: TimeSource) -> float:
    return SequenceMatcher(None, TIME_WORD.rest(clock.name), DATE_WORD.rest(date.name)).ratio()


def _across_midnight(stage: TimeSource, other: TimeSource, days: int) -> TimeSource:
    """`stage` has borrowed the date of `other`, which it precedes (-1) or follows (1)."""

    def read(cells: list[str]) -> Moment:
        (when, clock), other_clock = stage.read(cells), other.read(cells)[1]
        is_across = clock and other_clock and days * (other_clock[0] - clock[0]) > DAY_S / 2
        return when.after(days) if when and is_across else when, clock

    return replace(stage, read=read)


def _joined(clock: TimeSource, date: TimeSource) -> TimeSource:
    date.refuse_doubt()
    # GIS exports give a local midnight in UTC, which east of Greenwich is the day before.
    is_evening = not date.has_time_of_day and median(date.clocks_s or [0]) > 12 * HOUR_S
    is_day_before = is_evening and all(it.offset_s == 0 for _, it in date.sample if it)
    read_clock, read_date = clock.read, date.read

    def read(cells: list[str]) -> Moment:
        when, time_of_day = read_date(cells)[0], read_clock(cells)[1]
        if when and is_day_before:
            when = when.after(1)
        return (when, time_of_day) if when and time_of_day else UNREADABLE

    dates = {"date" if role == "time" else role: index for role, index in date.columns.items()}
    return TimeSource(clock.table, clock.columns | dates, read, clock.formats)

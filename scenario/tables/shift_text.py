"""A unit's shifts as people write them: `mon-fri 07:00-19:00; 2024-12-25 08:00+48h`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta

from msgspec.structs import replace

from ...core.errors import InputError
from ...core.region import Shift, UnitSpec
from ...core.shifts import LONGEST_SHIFT_S
from ...core.wording import one_line, quoted
from .dates import EPOCH_DATE, parse_date
from .local_time import DAY_S, DAYS, HOUR_S, parse_clock_s, parse_days, parse_spans_s
from .values import is_missing

ALWAYS = ("24h", "24/7", "24", "always")
_EVERY_DAY = ("daily", "all", "every day", "everyday")
_MIDNIGHT = re.compile(r"[ t]0?0:00(:00)?$")  # a spreadsheet adds it to a date
_DAYS_FIRST = re.compile(r"(\d{4}-\d\d-\d\d|[^\W\d][^\d]*)[ t:]*(.*)")
_LENGTH = re.compile(r"(.+?) ?\+ ?(\d{1,3}(?:\.\d{1,6})?) ?h")
_LONGEST_TEXT = 100_000


def parse_shifts(hours: str, days: str = "") -> tuple[Shift, ...]:
    """Reads shifts. An empty result means always on duty.

    `days` apply to the shifts that name no days of their own. Days in the text hold for the spans
    after them, until a semicolon or other days.
    """
    if len(hours) + len(days) > _LONGEST_TEXT:
        raise InputError(f"a unit's shifts take at most {_LONGEST_TEXT:,} characters.")
    usual = [] if is_missing(days) else _pieces(days, "[,;|&]")
    if is_missing(hours) or hours.strip().lower() in ALWAYS:
        shift = _on_days(Shift(0, 0), usual)
        return (shift,) if shift.weekdays or shift.dates else ()
    shifts = []
    for group in _pieces(hours, "[;|]"):
        named: list[str] = []
        is_used = False
        for piece in _pieces(group, "[,&]"):
            if dated := _DAYS_FIRST.fullmatch(piece):
                named = [*([] if is_used else named), dated[1].strip(" :")]
                piece, is_used = dated[2], False
            if piece:
                shifts.append(_on_days(_span(piece), named or usual))
                is_used = True
        if not is_used:
            raise InputError(f"{quoted(group)} is not a span of time such as 07:00-19:00.")
    return tuple(shifts)


def _pieces(text: str, separators: str) -> list[str]:
    return [part.strip() for part in re.split(separators, one_line(text).lower()) if part.strip()]


def _span(text: str) -> Shift:
    if text in ALWAYS:
        return Shift(0, 0)
    if (long := _LENGTH.fullmatch(text[:100])) and (start_s := parse_clock_s(long[1])) is not None:
        length_s = round(float(long[2]) * HOUR_S)
        if not 0 < length_s <= LONGEST_SHIFT_S:
            raise InputError(
                f"a shift lasts up to {LONGEST_SHIFT_S // HOUR_S} hours, unlike {quoted(text)}."
            )
        end_s = start_s % DAY_S + length_s
        return Shift(start_s % DAY_S, end_s if length_s > DAY_S else end_s % DAY_S)
    return Shift(*parse_spans_s(text)[0])


def _on_days(shift: Shift, days: Sequence[str]) -> Shift:
    weekdays, dates = set(), set()
    for day in days:
        if day in _EVERY_DAY:
            return shift
        if re.search(r"\d", day):
            dates.add(_date(day))
        else:
            weekdays.update(parse_days(day))
    return replace(shift, weekdays=tuple(sorted(weekdays)), dates=tuple(sorted(dates)))


def _date(text: str) -> date:
    found = parse_date(_MIDNIGHT.sub("", text[:100]))
    if found is None or found.is_guess or len(set(found.readings)) > 1:
        fault = "is not a date" if found is None else "could be several dates. Write one"
        raise InputError(f"{quoted(text)} {fault} such as 2024-12-25.")
    return EPOCH_DATE + timedelta(found.readings[0])


def shifts_of(unit: UnitSpec) -> tuple[Shift, ...]:
    return (*(Shift(*daily) for daily in unit.shifts), *unit.roster)


def with_shifts(unit: UnitSpec, shifts: Sequence[Shift]) -> UnitSpec:
    """The unit with these shifts in place of those that it has."""
    daily = [it for it in shifts if not (it.weekdays or it.dates or it.length_s > DAY_S)]
    return replace(
        unit,
        shifts=tuple((shift.start_s, shift.end_s % DAY_S) for shift in daily),
        roster=tuple(shift for shift in shifts if shift not in daily),
    )


def format_shifts(shifts: Sequence[Shift | tuple[int, int]]) -> str:
    """Writes shifts as `parse_shifts` reads them."""
    return "; ".join(_as_text(it if isinstance(it, Shift) else Shift(*it)) for it in shifts)


def _as_text(shift: Shift) -> str:
    def clock(time_s: int) -> str:
        text = f"{time_s // 3600:02}:{time_s // 60 % 60:02}"
        return f"{text}:{time_s % 60:02}" if time_s % 60 else text

    is_long = shift.length_s > DAY_S
    hours = f"{shift.length_s / HOUR_S:.6f}".rstrip("0").rstrip(".")
    end = f"+{hours}h" if is_long else f"-{clock(shift.end_s % DAY_S)}"
    names = [DAYS[day][:3] for day in shift.weekdays]
    if len(names) > 2 and shift.weekdays == tuple(range(shift.weekdays[0], shift.weekdays[-1] + 1)):
        names = [f"{names[0]}-{names[-1]}"]
    days = ", ".join([*names, *map(str, shift.dates)])
    return f"{days} {clock(shift.start_s)}{end}".strip()

"""Times in a stated format, and the formats that a column of bare numbers may be in."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import lru_cache

from ...core.errors import InputError
from ...core.wording import quoted
from .dates import Date, day_number, in_english, parse_date
from .local_time import DAY_S, HOUR_S
from .moments import (
    LONGEST_TIME,
    SPREADSHEET_EPOCH_DAYS,
    UNREADABLE,
    Clock,
    Moment,
    moment_at,
    plain_text,
)
from .values import parse_number

Parser = Callable[[str], Moment]

_SAS_EPOCH_S = 3653 * DAY_S  # from 1960 to 1970
_COUNTS: dict[str, Callable[[float], Moment]] = {
    "unix": lambda count: moment_at(count, 0),
    "unix-ms": lambda count: moment_at(count / 1e3, 0),
    "unix-us": lambda count: moment_at(count / 1e6, 0),
    "unix-ns": lambda count: moment_at(count / 1e9, 0),
    "sas": lambda count: moment_at(count - _SAS_EPOCH_S),
    "spreadsheet": lambda days: (
        (None, Clock(round(days * DAY_S)))
        if days < 1
        else moment_at(round((days - SPREADSHEET_EPOCH_DAYS) * DAY_S))
    ),
    "minguo": lambda digits: (parse_date(f"{digits + 1911_00_00:.0f}"), None),  # Taiwan's dates
    "seconds": lambda count: (None, Clock(count)) if count <= DAY_S else UNREADABLE,
    "hours": lambda count: (None, Clock(round(count * HOUR_S))) if count <= 24 else UNREADABLE,
}
_DIGITS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHIMS", 2)
_DATES_BY_DIGITS = {
    5: ["spreadsheet"],
    6: ["%y%m%d", "%d%m%y", "%m%d%y"],
    7: ["minguo"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
    9: ["unix"],
    10: ["unix", "%y%m%d%H%M", "%Y%m%d%H"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M"],
    13: ["unix-ms"],
    14: ["%Y%m%d%H%M%S", "%d%m%Y%H%M%S", "%m%d%Y%H%M%S"],
    16: ["unix-us"],
    17: ["%Y%m%d%H%M%S%f"],
    19: ["unix-ns"],
}
_NUMBER = re.compile(r"'?(\d{1,19})(?:[.,](\d{1,20}))?")


def format_parser(time_format: str) -> Parser:
    """Makes a parser from the codes of `strptime`, or from a name such as `unix`."""
    if count := _COUNTS.get(time_format.lower()):

        def parse_count(cell: str) -> Moment:
            number = parse_number(cell)
            return count(number) if number is not None and 0 <= number < 1e20 else UNREADABLE

        return parse_count
    pattern = time_format.replace("%-", "%").replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    codes = "".join(re.findall("%(.?)", pattern)).replace("%", "")
    _check_codes(time_format, pattern, codes)
    has_date, has_clock = bool({*codes} & {*"Yy"}), bool({*codes} & {*"HI"})
    is_compact = re.fullmatch("(%[YjymdHIMS])+", pattern)
    width = sum(_DIGITS[code] for code in codes) if is_compact else 0

    @lru_cache(maxsize=2**17)
    def parse(text: str) -> Moment:
        if width:  # or strptime would take 12345 for 12:34:05
            text = text.removesuffix(".0").zfill(width)
        elif "f" in codes:
            text = re.sub(r"(?<=[.,]\d{6})\d+", "", text)
        if not text.strip("0") and has_date:
            return UNREADABLE
        found = _strptime(text, pattern)
        if found is None and {*codes} & {*"bB"}:
            found = _strptime(in_english(text), pattern.replace("%B", "%b"))
        if found is None:
            return UNREADABLE
        when = Date.on(day_number(found.year, found.month, found.day)) if has_date else None
        offset = found.utcoffset()
        seconds = found.hour * HOUR_S + found.minute * 60 + found.second + found.microsecond / 1e6
        clock = Clock(seconds, math.nan if offset is None else offset.total_seconds())
        return UNREADABLE if has_date and not when else (when, clock if has_clock else None)

    return lambda cell: (
        parse(plain_text(cell)) if cell.strip() and len(cell) <= LONGEST_TIME else UNREADABLE
    )


def _strptime(text: str, pattern: str) -> datetime | None:
    try:
        return datetime.strptime(text, pattern)
    except ValueError:
        return None


def _check_codes(time_format: str, pattern: str, codes: str) -> None:
    used = set(codes)
    has_year, has_day = used & {*"Yy"}, "j" in used or ("d" in used and used & {*"mbB"})
    if unknown := used - {*"aAbBdfHIjmMpSyYz"}:
        fault = f"has the code {quoted('%' + min(unknown))}, which cannot be used"
    elif len(used) < len(codes) or pattern.replace("%%", "").endswith("%"):
        fault = "repeats a code, or ends in %"
    elif used & {*"YymbBdj"} and not (has_year and has_day):
        fault = "needs a year, a month and a day"
    elif ("I" in used) != ("p" in used):
        fault = "needs %I and %p together for a 12-hour clock, or else %H"
    elif not has_year and not used & {*"HI"}:
        fault = "has neither a date nor an hour"
    else:
        return
    raise InputError(
        f"--time-format {quoted(time_format)} {fault}. Write it as in '%d.%m.%Y %H:%M:%S', or "
        f"give one of {', '.join(_COUNTS)}."
    )


def are_numbers(cells: Sequence[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > 0.9 * len(cells)


def _parts(cells: Sequence[str]) -> tuple[list[str], list[str]]:
    """The digits before and after each decimal mark."""
    matches = [match for cell in cells if (match := _NUMBER.fullmatch(cell))]
    return [match[1] for match in matches], [match[2] or "" for match in matches]


def _fits(time_format: str, cells: Sequence[str]) -> list[Moment]:
    """The readings, or none unless nearly every cell has one."""
    moments = [it for it in map(format_parser(time_format), cells) if it != UNREADABLE]
    return moments if len(moments) >= 0.95 * len(cells) else []


def dated_formats(cells: Sequence[str]) -> list[str]:
    """The formats in which these numbers are past dates, without those that span far longer."""
    cells = [cell for cell in cells if cell.strip("0.")]
    lengths = sorted(map(len, _parts(cells)[0]))
    if not lengths:
        return []
    usual = lengths[len(lengths) // 2]
    formats = _DATES_BY_DIGITS.get(usual, [])
    if usual in (5, 7, 11, 13):  # a number loses its leading zero
        formats = formats + [it for it in _DATES_BY_DIGITS[usual + 1] if it[:2] in ("%d", "%m")]
    spans = {}
    for time_format in formats:
        days = sorted(when.readings[0] for when, _ in _fits(time_format, cells) if when)
        if days and days[len(days) * 9 // 10] <= time.time() / DAY_S + 2:
            spans[time_format] = days[-1 - len(days) // 20] - days[len(days) // 20]
    tight = [it for it, span in spans.items() if span <= 10 * min(spans.values()) + 20]
    # A handful of rows cannot outweigh a usual format.
    usual_formats = [it for it in tight if it in ("spreadsheet", "unix-ms") or it[:4] == "%Y%m"]
    return usual_formats[:1] or tight


def clock_format(cells: Sequence[str]) -> str | None:
    """The format in which these numbers are times of day, if there is one."""
    wholes, fractions = _parts(cells)
    if not wholes:
        return None
    if any(fraction.strip("0") for fraction in fractions):
        if not any(map(int, wholes)) and max(map(len, fractions)) > 2:
            return "spreadsheet"
        time_format = "%H.%M" if {len(it) for it in fractions} == {2} else ""
    else:
        digits = max(map(len, wholes))
        time_format = "%H" if digits <= 2 else "%H%M" if digits <= 4 else "%H%M%S"
    return time_format if time_format and _fits(time_format, cells) else None

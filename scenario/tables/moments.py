"""The date and the time of day in one cell.

Besides ISO 8601, it reads spellings such as `14.03.2023 08.05`, `Tue Mar 14 08:05:45 2023`,
`14MAR23:08:05:45`, `14-MAR-23 08.05.45.000000 AM`, `20230314080545` and `2023年3月14日 8时05分`.
"""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from .dates import YEARS, Date, parse_date
from .local_time import DAY_S, HOUR_S

LONGEST_TIME = 100  # characters; it bounds the work of every pattern here
SPREADSHEET_EPOCH_DAYS = 25_569  # from 30 December 1899 to 1970

_O_CLOCK = ("uhr", "uur", "h", "hr", "hrs", "hs", "horas", "hours", "ч")
_ZONE = r"(?:(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?![\d/.-])|([a-z]{1,5})(?=$| \d{4}$))?"
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:]) ?"
    rf"(?:([ap])(?:\.? ?m\b\.?|$))? ?{_ZONE}",
    re.I,
)
_COUNT = re.compile(r"\d{5}(?:[.,]\d+)?|\d{10}(?:[.,]\d+)?|\d{13}(?:\.0)?")
_DATE = r"(\d{1,4}[-/. ]?(?:[^\W\d_]{3,9}\.?|(?<=\D)\d\d?(?=\D))[-/. ]?\d{1,4}|\d{8})"
_DAY_ZERO = "0 days|1899-12-3[01]|30-12-1899|12-30-1899|19[07]0-01-01|0?1-0?1-19[07]0"
_AFTER_CLOCK = r"(?=(?:[.,]\d+)? ?(?:[ap]\.?m\.?)? ?(?:[a-z]{1,5}|[+-][\d:]+)?$)"


def _with_colons(match: re.Match[str]) -> str:
    before, *clock = match.groups()
    return f"{before} {':'.join(part.zfill(2) for part in clock if part)}"


def _half_of_day(match: re.Match[str]) -> str:
    is_morning = match[1] in ("上午", "凌晨", "早上", "午前", "오전")
    if match[1] == "中午":  # about noon, on either side
        is_morning = match[2].startswith(("10", "11"))
    return f" {match[2]} {'am' if is_morning else 'pm'}"


# Applied in turn, these bring other spellings to `DATE HH:MM:SS`.
_RESPELLINGS = [
    (re.compile(pattern, re.I), replacement)
    for pattern, replacement in (
        (r"^/Date\((\d{13})(?:[+-]\d{4})?\)/$", r"\1"),  # .NET
        (r"(?<=[+-]\d\d)(:?\d\d) ?[(\[][\w /+-]+[)\]]$", r"\1"),  # an offset, then the zone's name
        (rf"^()(\d\d?)(\d\d)(?= ?(?:{'|'.join(_O_CLOCK)}|[ap]\.?m)\.?$)", _with_colons),
        (rf"(?<=\d) ?(?:{'|'.join(_O_CLOCK)})\.?$", ""),
        (rf"^(?:{_DAY_ZERO})[T ]".replace("-", "[-/.]"), ""),  # a bare clock
        (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
        (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)?(?=(?:\.\d+)?(?:Z|[+-][\d:]+)?$)", _with_colons),
        (r"()(\d\d?) ?[时時点點시] ?(\d\d?) ?[分분](?: ?(\d\d?) ?[秒초])?", _with_colons),
        (r"(上午|凌晨|早上|午前|오전|中午|下午|晚上|午後|오후) ?([\d:.]+)$", _half_of_day),
        (r"(?<=\d)( ?h ?)(\d\d)(?: ?m(?:in)?)?$", r":\2"),
        (r"(?<=\d) ?h ?(\d\d) ?m(?:in)? ?(\d\d) ?s?$", r":\1:\2"),
        (rf"^{_DATE}[:_T-](?=\d\d?[:.]\d\d)", r"\1 "),  # SAS, DB2 and web servers
        (r"( \d\d?:\d\d:\d\d):(\d{3})(?!\d)", r"\1.\2"),  # SQL Server's milliseconds
        (rf"^(.{{5,}}) (\d\d?)\.(\d\d)(?:\.(\d\d))?{_AFTER_CLOCK}", _with_colons),
        (rf"^{_DATE}[ T_](\d\d)-(\d\d)-(\d\d){_AFTER_CLOCK}", _with_colons),
        (rf"^{_DATE}[ T_](\d\d)(\d\d)(\d\d)?{_AFTER_CLOCK}", _with_colons),
    )
]


class Clock(NamedTuple):
    seconds: float
    offset_s: float = math.nan  # NaN if the time is local
    zone_name: str = ""


Moment = tuple[Date | None, Clock | None]
UNREADABLE: Moment = (None, None)


@lru_cache(maxsize=2**17)
def parse_clock(text: str) -> Clock | None:
    match = _CLOCK.fullmatch(text)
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
        return Clock(clock_s, -offset_s if sign == "-" else offset_s)
    zone_name = (zone_name or "").upper()
    if zone_name in ("Z", "UTC", "GMT"):
        return Clock(clock_s, 0)
    return Clock(clock_s, math.nan, "" if zone_name.lower() in _O_CLOCK else zone_name)


def moment_at(wall_s: float, offset_s: float = math.nan, *, is_guess: bool = False) -> Moment:
    """From seconds since 1970, on a clock that is `offset_s` ahead of UTC."""
    day = int(wall_s // DAY_S)
    if 1970 + day // 365 not in YEARS:
        return UNREADABLE
    return Date.on(day, is_guess=is_guess), Clock(wall_s % DAY_S, offset_s)


def _parse_count(text: str) -> Moment:
    """A spreadsheet's count of days, or Unix seconds or milliseconds."""
    number = float(text.replace(",", "."))
    if number < 1e5:
        return moment_at(round((number - SPREADSHEET_EPOCH_DAYS) * DAY_S), is_guess=True)
    return moment_at(number if number < 1e10 else number / 1000, 0, is_guess=True)


def plain_text(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return " ".join(text.lstrip("'").replace("\u200e", "").replace("\u200f", "").split())


def parse_moment(cell: str) -> Moment:
    """Either part is None if the cell has none. Both are None if any of the cell is unreadable."""
    text = cell.strip()
    if not text or len(text) > LONGEST_TIME:
        return UNREADABLE
    day, _, rest = text.partition("T" if text[10:11] == "T" else " ")
    if (clock := parse_clock(rest)) and (when := parse_date(day)):  # nearly every log
        return when, clock
    if not rest and ":" in text and (clock := parse_clock(text)):
        return None, clock
    return _parse_count(text) if _COUNT.fullmatch(text) else _parse_respelled(text)


@lru_cache(maxsize=2**12)
def _parse_respelled(cell: str) -> Moment:
    text = plain_text(cell)
    if ":" not in text and (when := parse_date(text)):
        return when, None
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    text = text.strip()
    if _COUNT.fullmatch(text):
        return _parse_count(text)
    match = _CLOCK.search(text)
    if not match:
        return UNREADABLE
    clock = parse_clock(match[0].strip())
    day = f"{text[: match.start()]} {text[match.end() :]}".strip()
    when = parse_date(day)
    return (when, clock) if clock and (when or not day) else UNREADABLE

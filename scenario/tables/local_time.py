"""Hours, days and shifts as people write them, and local hours of the week."""

from __future__ import annotations

import re
from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.wording import one_line, quoted, suggestion
from ...maps.countries import nearest_zones, zone_at, zone_table

HOUR_S = 3600
DAY_S = 86_400
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_DAY_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun"}
_CLOCK = re.compile(r"(\d{1,2}?)(?:[:.h]?([0-5]\d)(?::([0-5]\d))?)?h?\s*(?:([ap])\.?m?\.?)?")
_DASH = re.compile(r" ?(?:[-\u2013\u2014]|\bto\b) ?")
_SEPARATOR = re.compile(r" ?[,;|&] ?")


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
        same_city = [zone for zone in known if zone.lower().endswith(f"/{name.lower()}")]
        hint = suggestion(same_city[0] if same_city else name, known)
        raise InputError(f"{quoted(name)} is not a time zone. {hint}") from None


def nearest_zone(lat: float, lon: float) -> str:
    return nearest_zones(lat, lon)[0][1]


def is_uninhabited(lat: float, lon: float) -> bool:
    """In Antarctica, or beyond every country's coastal waters, where zones have no city's name."""
    return lat < -60 or (zone_at(lat, lon) or "Etc/").startswith("Etc/")


def country_of(zone: str) -> str | None:
    row = re.search(rf"^(\w\w)\t\S+\t{re.escape(zone)}\s", zone_table(), re.M)
    return row[1] if row else None


def parse_clock_s(text: str) -> int | None:
    """Seconds after midnight, from `7`, `07:30`, `0730`, `7 pm` or `24:00`."""
    match = _CLOCK.fullmatch(text.strip().lower())
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    clock_s = hour * HOUR_S + minute * 60 + second
    return clock_s if clock_s <= DAY_S else None


def parse_spans_s(text: str) -> tuple[tuple[int, int], ...]:
    """(start, end) in seconds after midnight, from `07:00-12:00, 22-2`."""
    spans = []
    for span in _SEPARATOR.split(one_line(text).lower()):
        match [parse_clock_s(end) for end in _DASH.split(span)]:
            case [int(start_s), int(end_s)]:
                spans.append((start_s % DAY_S, end_s % DAY_S))
            case _:
                raise InputError(f"{quoted(span)} is not a span of time such as 07:00-19:00.")
    return tuple(spans)


def parse_days(text: str) -> list[int]:
    """Days from Monday as 0, from `mon-thu, sun`."""
    days: list[int] = []
    for span in _SEPARATOR.split(one_line(text).lower()):
        ends = [
            _day_number(name)
            for name in _DASH.split(_DAY_GROUPS.get(span.removesuffix("s"), span), maxsplit=1)
        ]
        days += [(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)]
    return days


def _day_number(name: str) -> int:
    for number, day in enumerate(DAYS):
        if len(name) >= 2 and day.startswith(name):
            return number
    raise InputError(f"{quoted(name)} is not a day. {suggestion(name, DAYS)}")


def hours_covered(*, days: str, hours: str) -> set[int]:
    """Hours from Monday 00:00. A span that passes midnight belongs to the day that it starts on."""
    covered: set[int] = set()
    for start_s, end_s in parse_spans_s(hours):
        if start_s % HOUR_S or end_s % HOUR_S:
            raise InputError(f"periods start and end on whole hours, unlike {quoted(hours)}.")
        length = ((end_s - start_s) % DAY_S or DAY_S) // HOUR_S
        for day in parse_days(days):
            first = day * 24 + start_s // HOUR_S
            covered.update(hour % (7 * 24) for hour in range(first, first + length))
    return covered


def local_hours(
    start_unix_s: float, end_unix_s: float, zone: ZoneInfo
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """A span cut at each local hour: the n + 1 cuts in Unix seconds, and n hours of the week."""
    local = datetime.fromtimestamp(int(start_unix_s // 1), zone)
    first_s = start_unix_s // 1 - local.minute * 60 - local.second
    starts_s = np.arange(first_s, end_unix_s // 1 + 1, HOUR_S, dtype=np.float64)
    moments = (datetime.fromtimestamp(start_s, zone) for start_s in starts_s.tolist())
    hours = np.array([moment.weekday() * 24 + moment.hour for moment in moments], dtype=np.intp)
    return np.concatenate([[start_unix_s], starts_s[1:], [end_unix_s]]), hours

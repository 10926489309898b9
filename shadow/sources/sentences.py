"""What a vehicle's router sends in one datagram: sentences of NMEA 0183 or Trimble's TAIP. No I/O.

A router that was out of coverage sends its stored reports in a batch, so each keeps its own time.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime, time, timedelta

import pynmea2
from msgspec import structs

from ...core.wording import one_line, quoted
from ..feed import PositionEvent, Unreadable

KNOT_M_PER_S = 1852 / 3600
MAX_SENTENCES = 1000

_MPH_M_PER_S = 0.44704
_DAY = timedelta(days=1)
_GPS_AHEAD_BY = timedelta(seconds=30)  # TAIP may give GPS time, which has no leap seconds
_GPS_ERA = timedelta(weeks=1024)  # an old receiver's date is behind by this much

_SENTENCE = re.compile(r"(\$[^$>*]*(?:\*[0-9A-Fa-f]{2})?|>[^$><]*<?)")
_ROUTER_NAME = re.compile(r"\$PCPTI,([^,*\r\n]+)|>RID(\w+)")
_TAIP_FRAME = re.compile(r">(?P<data>[^;*]*)(?P<extras>;.*?)??(?:\*(?P<sum>[0-9A-Fa-f]{2}))?<")
_TAIP_END = r"(?P<source>\d)(?P<age>\d)"
# By kind of report, the number of decimals in its degrees and in its other values, and its fields.
_TAIP_REPORTS = {
    "RPV": (
        5,
        0,
        r"(?P<time>\d{5})(?P<lat>[+-]\d{7})(?P<lon>[+-]\d{8})(?P<speed>\d{3})(?P<course>\d{3})",
    ),
    "RCP": (4, 0, r"(?P<time>\d{5})(?P<lat>[+-]\d{6})(?P<lon>[+-]\d{7})"),
    "RLN": (
        7,
        1,
        r"(?P<time>\d{5})\d{3}(?P<lat>[+-]\d{9})(?P<lon>[+-]\d{10})[+-]\d{8}"
        r"(?P<speed>\d{4})[+-]\d{4}(?P<course>\d{4})\w*",
    ),
}


class _SentenceError(Exception):
    """Its arguments are what is wrong, and the kind under which that is counted."""


def read_datagram(data: bytes, sender: str, now: datetime) -> list[PositionEvent | Unreadable]:
    """Reads the positions in a datagram.

    A position's unit is the TAIP id in it, or else the name beside it on its line, or else the
    router that the datagram names, or else `sender`.
    """
    text = data.decode("latin-1")  # a checksum is of the bytes
    if text.count("$") + text.count(">") > MAX_SENTENCES:
        return [Unreadable(f"{sender} sent over {MAX_SENTENCES:,} sentences in one datagram.")]
    router = _name(found[1] or found[2]) if (found := _ROUTER_NAME.search(text)) else ""
    positions: dict[tuple[str, time], PositionEvent] = {}
    faults: list[Unreadable] = []
    for line in re.split("[\r\n]+", text):
        parts = _SENTENCE.split(line)
        unit = next(filter(None, map(_name, parts[::2])), router or sender)
        for sentence in parts[1::2]:
            try:
                event = (_read_nmea if sentence[0] == "$" else _read_taip)(sentence, unit, now)
            except _SentenceError as error:
                why, kind = error.args
                faults.append(Unreadable(f"{quoted(sentence[:6])} from {sender} {why}.", kind))
                continue
            # A router gives one fix in several sentences, and the one with a speed says the most.
            if event:
                key = event.unit, event.time.time().replace(microsecond=0)
                if key not in positions or event.speed_m_per_s is not None:
                    positions[key] = event
    if not (positions or faults or _SENTENCE.search(text)):
        faults.append(Unreadable(f"A datagram from {sender} is neither NMEA nor TAIP."))
    elif not (positions or faults):
        faults.append(Unreadable(f"No sentence from {sender} gives a position.", "no_position"))
    return [*positions.values(), *faults]


def _name(text: str) -> str:
    name = one_line(text.encode("latin-1").decode(errors="replace")).strip(" ,;:")[:128]
    return "" if name == "0000" else name  # TAIP's id until one is set


def _read_nmea(sentence: str, unit: str, now: datetime) -> PositionEvent | None:
    if (kind := sentence[3:7]) not in ("RMC,", "GGA,", "GLL,") or sentence[1] in "Pp":
        return None
    try:
        fix = pynmea2.parse(sentence)
        if kind == "GGA,":
            is_good = fix.gps_qual in range(1, 7)  # 7 is set by hand, and 8 is simulated
        else:
            is_good = fix.status == "A" and not {"N", "M", "S"} & set(fix.data[11:12])
        if not is_good:
            raise _SentenceError("has no good fix", "no_position")
        if not (fix.lat and fix.lon and fix.lat_dir + fix.lon_dir in ("NE", "NW", "SE", "SW")):
            raise ValueError
        place = unit, fix.latitude, fix.longitude
        if kind != "RMC,":
            return _checked(PositionEvent(_latest(fix.timestamp, now), *place))
        moment = datetime.combine(fix.datestamp, fix.timestamp)
        moment += _GPS_ERA * (abs(moment + _GPS_ERA - now) < 7 * _DAY)
        speed_m_per_s = (fix.spd_over_grnd or 0.0) * KNOT_M_PER_S
        course_deg = None if fix.true_course is None else float(fix.true_course)
        return _checked(PositionEvent(moment, *place, speed_m_per_s, course_deg))
    except pynmea2.ChecksumError:
        raise _SentenceError("has a wrong checksum", "bad_checksum") from None
    except (ValueError, TypeError):  # the library leaves a bad field as text
        raise _SentenceError("is not valid NMEA", "unreadable") from None


def _read_taip(sentence: str, unit: str, now: datetime) -> PositionEvent | None:
    if not (frame := _TAIP_FRAME.fullmatch(sentence)):
        raise _SentenceError("is cut short", "unreadable")
    checksum = pynmea2.NMEASentence.checksum(sentence[:-3])
    # Trimble's checksum includes the star, and some routers' does not.
    if frame["sum"] and int(frame["sum"], 16) not in (checksum, checksum ^ ord("*")):
        raise _SentenceError("has a wrong checksum", "bad_checksum")
    if (report := _TAIP_REPORTS.get(frame["data"][:3])) is None:
        return None
    degree_decimals, decimals, pattern = report
    match = re.fullmatch(pattern + _TAIP_END, frame["data"][3:], re.ASCII)
    if not match or int(match["time"]) > 86_400:
        raise _SentenceError("is not valid TAIP", "unreadable")
    if match["source"] == "9" or match["age"] not in "12":
        raise _SentenceError("has no good fix", "no_position")
    given = re.search(";ID=([^;]*)", frame["extras"] or "")
    moment = _latest((datetime.min + timedelta(seconds=int(match["time"]))).time(), now)
    event = PositionEvent(
        now if now < moment < now + _GPS_AHEAD_BY else moment,
        (given and _name(given[1])) or unit,
        int(match["lat"]) / 10**degree_decimals,
        int(match["lon"]) / 10**degree_decimals,
    )
    if "speed" in match.groupdict():
        speed_mph, course_deg = (int(match[name]) / 10**decimals for name in ("speed", "course"))
        event = structs.replace(
            event, speed_m_per_s=speed_mph * _MPH_M_PER_S, course_deg=course_deg
        )
    return _checked(event)


def _latest(of_day: time, now: datetime) -> datetime:
    """Dates a time of day. It may be up to an hour ahead, so that a fast clock is noticed."""
    limit = now + _DAY / 24
    return limit - (limit - datetime.combine(now, of_day, UTC)) % _DAY


def _checked(event: PositionEvent) -> PositionEvent:
    if abs(event.lat) > 90 or abs(event.lon) > 180:
        raise _SentenceError("has a place that is not on the earth", "unreadable")
    return event

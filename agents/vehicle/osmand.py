"""Positions in the OsmAnd protocol, as Traccar documents it at traccar.org/osmand. No I/O.

A report is a set of query or form parameters, with its speed in knots, or a JSON object, with its
speed in metres a second. Each reader raises `ValueError` for a report that is malformed.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from math import isfinite
from typing import NamedTuple

import msgspec
from msgspec import Struct

from .fixes import Fix

_NAUTICAL_MILE_M = 1852
_LEAST_MILLISECONDS = 1e11  # in seconds this is the year 5138, and in milliseconds 1973


class TrackerReport(NamedTuple):
    device: str
    fixes: list[Fix]  # oldest first; none if the tracker has no valid position


class _Coordinates(Struct):
    latitude: float
    longitude: float
    accuracy: float | None = None
    speed: float | None = None
    heading: float | None = None


class _Location(Struct):
    timestamp: str | float | None = None
    coords: _Coordinates | None = None
    mock: bool = False


class _Body(Struct):
    device_id: str | int
    location: _Location | list[_Location]


def read_parameters(parameters: Mapping[str, str]) -> TrackerReport:
    given = {name: value for name, value in parameters.items() if value}

    def number(*names: str) -> float | None:
        name = next((name for name in names if name in given), None)
        try:
            return None if name is None else float(given[name])
        except ValueError:
            raise ValueError(f"`{name}` must be a number") from None

    device = given.get("id") or given.get("deviceid") or ""
    if "location" in given:
        given["lat"], _, given["lon"] = given["location"].partition(",")
    lat, lon = number("lat"), number("lon")
    if (lat is None) != (lon is None):
        raise ValueError("`lat` and `lon` go together")
    if lat is None or lon is None or given.get("valid", "").lower() in ("false", "0"):
        return TrackerReport(device, [])
    speed_m_per_s = (number("speed") or 0.0) * _NAUTICAL_MILE_M / 3600
    place = _Coordinates(lat, lon, number("accuracy"), speed_m_per_s, number("bearing", "heading"))
    is_mock = given.get("mock", "").lower() in ("true", "1")
    return TrackerReport(device, [_fix(place, given.get("timestamp"), is_mock)])


def read_body(content: bytes) -> TrackerReport:
    """JSON, with one location or a batch of them."""
    try:
        body = msgspec.json.decode(content, type=_Body)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    locations = body.location if isinstance(body.location, list) else [body.location]
    fixes = [_fix(one.coords, one.timestamp, one.mock) for one in locations if one.coords]
    return TrackerReport(str(body.device_id), sorted(fixes, key=lambda fix: fix.unix_s or 0.0))


def _fix(place: _Coordinates, timestamp: str | float | None, is_mock: bool) -> Fix:
    if not (abs(place.latitude) <= 90 and abs(place.longitude) <= 180):
        raise ValueError("the latitude or the longitude is out of range")
    course_deg, speed_m_per_s, error_m = (  # trackers send -1 for what they do not know
        value if value is not None and isfinite(value) and value >= 0 else None
        for value in (place.heading, place.speed, place.accuracy)
    )
    return Fix(
        place.latitude,
        place.longitude,
        course_deg,
        speed_m_per_s or 0.0,
        error_m or 0.0,
        None if timestamp is None else _unix_s(timestamp),
        is_mock,
    )


def _unix_s(timestamp: str | float) -> float:
    """From seconds, milliseconds or ISO 8601. A time with no offset is in UTC."""
    try:
        if isinstance(timestamp, str) and ":" in timestamp:
            # The plus of an offset becomes a space in a query that does not escape it.
            moment = datetime.fromisoformat(timestamp[:11] + timestamp[11:].replace(" ", "+"))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if isfinite(count := float(timestamp)):
            return count / 1000 if count >= _LEAST_MILLISECONDS else count
    except ValueError:
        pass
    raise ValueError("`timestamp` must be seconds or milliseconds since 1970, or ISO 8601")

"""Where on Earth a point is, by the time zones and their main cities."""

from __future__ import annotations

import re
from importlib.resources import files

import numpy as np

from .geometry import in_space_m


def nearest_zones(lat: float, lon: float) -> list[tuple[str, str, float]]:
    """Each zone's country code, its name and the metres to its main city, nearest first.

    The zone that holds the point counts as clearly the nearest, wherever its city is.
    """
    table = zone_table()
    rows = re.findall(r"^(\w\w)\t([+-]\d\d)(\d\d)\d*([+-]\d{3})(\d\d)\d*\t(\S+)", table, re.M)
    cities = [[_degrees(*row[1:3]), _degrees(*row[3:5])] for row in rows]
    distances_m = np.linalg.norm(in_space_m(*np.array(cities).T) - in_space_m(lat, lon), axis=1)
    home = zone_at(lat, lon)
    distances_m[[row[5] == home for row in rows]] = 0.75 * distances_m.min()
    order = distances_m.argsort(kind="stable").tolist()
    return [(rows[index][0], rows[index][5], distances_m.item(index)) for index in order]


def zone_at(lat: float, lon: float) -> str:
    from tzfpy import get_tz

    return get_tz(lon, lat)


def zone_table() -> str:
    return (files("tzdata") / "zoneinfo" / "zone.tab").read_text(encoding="utf-8")


def _degrees(signed_degrees: str, minutes: str) -> float:
    return int(signed_degrees) + int(signed_degrees[0] + minutes) / 60

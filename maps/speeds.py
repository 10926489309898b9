"""Speeds by road class, posted limits, and the travel times that follow from them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from statistics import fmean

import numpy as np

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES
from .store import CompiledMap

DEFAULT_SPEEDS_KMH = {
    "motorway": 90.0,
    "trunk": 70.0,
    "primary": 50.0,
    "secondary": 45.0,
    "tertiary": 40.0,
    "unclassified": 35.0,
    "residential": 30.0,
    "living_street": 15.0,
    "service": 15.0,
    "other": 15.0,
}
SLOWEST_KMH = 1.0
FASTEST_KMH = 300.0

_KMH_PER_MPH = 1.609344
_KMH_PER_UNIT = {"mph": _KMH_PER_MPH, "knots": 1.852}
_NUMBER = re.compile(r"(\d+(?:[.,]\d{1,2})?) *(mph|knots|km/h|kmh|kph|kmph|)")
_ZONE = re.compile(r"(([a-z]{2})(?:-\w+)?):(?:(?:zone:?)?(\d+)|([a-z_:0-9]+))")
_NO_FIXED_LIMIT = {"", "none", "signals", "variable", "unposted", "default", "implicit", "national"}
_WALK_KMH = 7.0
_MPH_COUNTRIES = {"gb", "uk", "us"}
# The commonest legal limit of each kind of zone.
_ZONE_KMH = {
    "urban": 50.0,
    "urban:primary": 60.0,
    "urban:secondary": 60.0,
    "urban_trunk": 80.0,
    "urban_motorway": 80.0,
    "motorway_urban": 90.0,
    "rural": 90.0,
    "trunk": 100.0,
    "express": 100.0,
    "motorway": 120.0,
    "living_street": 20.0,
    "pedestrian_zone": 20.0,
    "bicycle_road": 30.0,
    "cyclestreet": 30.0,
    "walk": _WALK_KMH,
    "nsl_restricted": 30 * _KMH_PER_MPH,
    "nsl_single": 60 * _KMH_PER_MPH,
    "nsl_dual": 70 * _KMH_PER_MPH,
}
# The countries and regions that differ, by kind of zone and then by limit.
_DIFFERING: dict[str, dict[float, str]] = {
    "urban": {30: "be-bru ph", 40: "ar", 60: "by kz ru", 65: "ca-ab", 70: "uz"},
    "rural": {
        70: "be-bru be-vlg se",
        75: "ca-qc",
        80: "ca-bc ca-on ch dk fi fr li nl no ph rs",
        100: "at de uz",
        110: "ar",
    },
    "trunk": {90: "es sk", 110: "cz gr hu it si tr ua", 120: "be bg"},
    "motorway": {
        100: "ca-qc",
        110: "by ru uz",
        70 * _KMH_PER_MPH: "gb uk",
        130: "at cz de dk fr gr hu it ro rs si sk tr ua",
        140: "bg pl",
    },
    "living_street": {_WALK_KMH: "at de", 10: "rs", 30: "uz"},
    "nsl": {60: "jp", 80: "ca-sk"},
}
_LOCAL_KMH = {
    (region, kind): float(kmh)
    for kind, limits in _DIFFERING.items()
    for kmh, regions in limits.items()
    for region in regions.split()
}


@lru_cache(maxsize=4096)
def parse_maxspeed(text: str) -> float | None:
    """A `maxspeed` value in km/h: zero if it sets no fixed limit, None if it cannot be read.

    Several values, by lane or by stretch, give their mean.
    """
    parts = [_parse_limit(part.strip()) for part in re.split(r"[;|]", text.lower())]
    if limits := [part for part in parts if part]:
        return fmean(limits)
    return None if None in parts else 0.0


def _parse_limit(text: str) -> float | None:
    if text in _NO_FIXED_LIMIT:
        return 0.0
    if number := _NUMBER.fullmatch(text):
        kmh = float(number[1].replace(",", ".")) * _KMH_PER_UNIT.get(number[2], 1)
        return kmh if SLOWEST_KMH <= kmh <= FASTEST_KMH else None
    if zone := _ZONE.fullmatch(text):
        region, country, limit, kind = zone.groups()
        if limit:
            return _parse_limit(f"{limit} mph" if country in _MPH_COUNTRIES else limit)
        local_kmh = _LOCAL_KMH.get((region, kind)) or _LOCAL_KMH.get((country, kind))
        return local_kmh or _ZONE_KMH.get(kind)
    return _ZONE_KMH.get(text)


def checked_speeds(speeds_kmh: Mapping[str, float]) -> dict[str, float]:
    for name, kmh in speeds_kmh.items():
        if name not in ROAD_CLASSES:
            raise InputError(f"{name!r} is not a road class. {_class_hint(name)}")
        if not SLOWEST_KMH <= kmh <= FASTEST_KMH:
            raise InputError(
                f"The speed of {name} roads is {kmh:g}; "
                f"give {SLOWEST_KMH:g} to {FASTEST_KMH:g} km/h."
            )
    return {name: float(speeds_kmh[name]) for name in ROAD_CLASSES if name in speeds_kmh}


def _class_hint(name: str) -> str:
    if (parent := name.removesuffix("_link")) in ROAD_CLASSES:
        return f"A link takes the speed of its parent, so set {parent!r}."
    if near := difflib.get_close_matches(name, ROAD_CLASSES, n=1):
        return f"Did you mean {near[0]!r}?"
    return f"The classes are {', '.join(ROAD_CLASSES)}."


def with_speeds(
    compiled: CompiledMap, speeds_kmh: Mapping[str, float], *, use_maxspeed: bool
) -> CompiledMap:
    """The same streets, timed anew. A class that is not named keeps the speed that it had."""
    graph = compiled.graph
    speeds_kmh = {**DEFAULT_SPEEDS_KMH, **compiled.speeds_kmh, **speeds_kmh}
    edge_kmh = np.array([speeds_kmh[name] for name in ROAD_CLASSES])[graph.road_class]
    if use_maxspeed:
        edge_kmh = np.where(compiled.posted_kmh > 0, compiled.posted_kmh, edge_kmh)
    travel_ms = np.maximum(np.rint(graph.length_m / edge_kmh * 3600), 1).astype(np.int32)
    return replace(
        compiled,
        graph=replace(graph, travel_ms=travel_ms),
        path=None,
        speeds_kmh=speeds_kmh,
        use_maxspeed=use_maxspeed,
    )

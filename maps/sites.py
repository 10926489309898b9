"""Hospitals and ambulance stations from OpenStreetMap tags, with one entry per site."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.errors import InputError
from ..core.graph import Floats
from ..core.wording import listed
from .geometry import in_space_m
from .store import Facility
from .streets import Streets
from .tags import Tags
from .text import plain_name

HOSPITAL = "Hospital"
STATION = "Ambulance station"
AIR_BASE = "Helicopter base"
ENTRANCE = "Emergency entrance"
SITE_TAGS = {
    ("amenity", "hospital"): HOSPITAL,
    ("healthcare", "hospital"): HOSPITAL,
    ("emergency", "ambulance_station"): STATION,
    ("amenity", "ambulance_station"): STATION,
    ("emergency", "emergency_ward_entrance"): ENTRANCE,
}
# Every tag that `read_features` looks at, but for names.
SITE_KEYS = (
    *(key for key, _ in SITE_TAGS),
    *("operator", "aeroway", "air_rescue_service", "ambulance_station", "emergency_ward_entrance"),
)

# Features are one site when the gap between their outlines' boxes is no more than this.
_SAME_SITE_M = 100.0
_SAME_NAME_M = 500.0
_ENTRANCE_REACH_M = 250.0  # a hospital may be mapped as one point
_MOST_FEATURES = 10_000
_AIR_SERVICE = re.compile(
    r"h[eé]li[ck][oó]pt|heli(port|pad|base|puerto)|hubschrauber|(luft|flug)rettung|luftambulan"
    r"|\bair[ -]?(ambulance|rescue|med|evac|care)|(life|med|care) ?flight|flying doctor|\bhems\b"
    r"|^rega\b|\bchristoph(orus)? \d|elisoccorso|eliambulanza|traumaheli|lotnicze|leteck[aá]"
    r"|légiment|вертол[её]т|санавиац|санитарн\w+ авиац|直升机|ドクターヘリ",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Feature:
    """A tagged node, way or relation. One site is often mapped as several."""

    kind: str
    name: str
    emergency: str  # whether a hospital has an emergency department: "yes", "no" or unknown
    outline: tuple[tuple[float, float], ...] = ()  # (lat, lon)
    is_walk_in: bool = False  # an entrance that is not meant for ambulances


def read_features(tags: Tags) -> list[Feature]:
    """What the tags describe, as yet with no outline."""
    kinds = {kind for (key, value), kind in SITE_TAGS.items() if tags.get(key) == value}
    if not kinds:
        return []
    name = tags.get("name") or tags.get("name:en") or tags.get("operator") or ""
    if STATION in kinds and _is_air_base(tags, name):
        kinds ^= {STATION, AIR_BASE}
    emergency, is_walk_in = tags.get("emergency"), tags.get("emergency_ward_entrance") == "walk-in"
    return [Feature(k, plain_name(name), emergency or "", (), is_walk_in) for k in sorted(kinds)]


def _is_air_base(tags: Tags, name: str) -> bool:
    """Mappers tag these as ambulance stations, and often only the name tells."""
    return bool(
        tags.get("aeroway") in ("helipad", "heliport", "aerodrome", "hangar")
        or tags.get("air_rescue_service")
        or tags.get("ambulance_station") in ("air", "helicopter")
        or any(_AIR_SERVICE.search(text or "") for text in (name, tags.get("name:en")))
    )


def with_sites(streets: Streets, features: Sequence[Feature]) -> Streets:
    """Hospitals tagged as having no emergency department are left out, unless there is no other."""
    hospitals, stations, air_bases, entrances = (
        [each for each in features if each.kind == kind and each.outline]
        for kind in (HOSPITAL, STATION, AIR_BASE, ENTRANCE)
    )
    if max(map(len, (hospitals, stations, air_bases, entrances))) > _MOST_FEATURES:
        raise InputError(
            f"The map has over {_MOST_FEATURES:,} hospitals or stations. Give a smaller extract."
        )
    groups = _group(hospitals)
    groups = [group for group in groups if not _turns_ambulances_away(group)] or groups
    doors = _entrance_of_each(groups, entrances)
    sites = [_site(group, doors.get(index)) for index, group in enumerate(groups)]
    notes = streets.report.assumptions
    if moved := sorted(sites[index].name for index in doors):
        notes += (f"Hospitals placed at their emergency entrance: {listed(moved)}.",)
    return replace(
        streets,
        hospitals=_named_apart(sites),
        stations=_named_apart(map(_site, _group(stations))),
        air_bases=_named_apart(map(_site, _group(air_bases))),
        report=replace(streets.report, assumptions=notes),
    )


def _entrance_of_each(groups: list[list[Feature]], entrances: list[Feature]) -> dict[int, Feature]:
    """Each hospital's best entrance, by its index. An entrance serves the nearest hospital."""
    if not groups:
        return {}
    owners = [index for index, group in enumerate(groups) for _ in group]
    low, high = np.array([_corners_m(it) for group in groups for it in group]).transpose(1, 0, 2)
    choices = []
    for entrance in entrances:
        point = _corners_m(entrance)[0]
        gaps_m = np.linalg.norm(point - point.clip(low, high), axis=1)
        # Of two outlines that hold it, the one with the nearer middle counts.
        nearest = np.lexsort([np.linalg.norm(point - (low + high) / 2, axis=1), gaps_m.round()])[0]
        if gaps_m[nearest] <= _ENTRANCE_REACH_M:
            rank = entrance.is_walk_in, gaps_m[nearest], entrance.outline
            choices.append((rank, owners[nearest], entrance))
    choices.sort(key=lambda choice: choice[0], reverse=True)
    return {index: entrance for _, index, entrance in choices}  # the best is last, and stays


def _group(features: Sequence[Feature]) -> list[list[Feature]]:
    if not features:
        return []
    corners = [_corners_m(feature) for feature in features]
    low, high = np.array(corners).transpose(1, 0, 2)
    names = np.array([feature.name.casefold() for feature in features])
    together = np.zeros((len(features), len(features)), dtype=np.bool_)
    for index, name in enumerate(names):
        gaps = np.maximum(low - high[index], low[index] - high).clip(min=0)
        reach_m = np.where((names == name) & (names != ""), _SAME_NAME_M, _SAME_SITE_M)
        together[index] = np.linalg.norm(gaps, axis=1) <= reach_m
    count, site = connected_components(together, directed=False)
    return [[features[i] for i in np.flatnonzero(site == each).tolist()] for each in range(count)]


def _corners_m(feature: Feature) -> Floats:
    points = in_space_m(*np.array(feature.outline).T)
    return np.array([points.min(axis=0), points.max(axis=0)])


def _turns_ambulances_away(group: Sequence[Feature]) -> bool:
    stated = {feature.emergency for feature in group}
    return "no" in stated and "yes" not in stated


def _site(group: Sequence[Feature], entrance: Feature | None = None) -> Facility:
    """Names and places a site by its main feature: named, with emergency care, and the widest."""

    def rank(feature: Feature) -> tuple[bool, bool, float]:
        width_m = float(np.linalg.norm(np.ptp(_corners_m(feature), axis=0)))
        return bool(feature.name), feature.emergency == "yes", width_m

    main = max(group, key=rank)
    outline = np.array((entrance or main).outline)
    lat, lon = ((outline.min(axis=0) + outline.max(axis=0)) / 2).round(7).tolist()
    return Facility(main.name or main.kind, lat, lon)


def _named_apart(found: Iterable[Facility]) -> tuple[Facility, ...]:
    """Sorts the sites by name, and adds a position to each name that is used twice."""
    sites = sorted(found, key=lambda site: (site.name, site.lat, site.lon))
    uses = Counter(site.name for site in sites)
    return tuple(
        replace(site, name=f"{site.name} ({site.lat:.4f}, {site.lon:.4f})")
        if uses[site.name] > 1
        else site
        for site in sites
    )

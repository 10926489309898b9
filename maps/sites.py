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
from .geometry import in_space_m
from .store import Facility
from .tags import Tags
from .text import plain_name

HOSPITAL = "Hospital"
STATION = "Ambulance station"
AIR_BASE = "Helicopter base"
SITE_TAGS = {
    ("amenity", "hospital"): HOSPITAL,
    ("healthcare", "hospital"): HOSPITAL,
    ("emergency", "ambulance_station"): STATION,
    ("amenity", "ambulance_station"): STATION,
}

# Features are one site when the gap between their outlines' boxes is no more than this.
_SAME_SITE_M = 100.0
_SAME_NAME_M = 500.0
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


def read_features(tags: Tags) -> list[Feature]:
    """What the tags describe, as yet with no outline."""
    kinds = {kind for (key, value), kind in SITE_TAGS.items() if tags.get(key) == value}
    if not kinds:
        return []
    name = tags.get("name") or tags.get("name:en") or tags.get("operator") or ""
    if STATION in kinds and _is_air_base(tags, name):
        kinds ^= {STATION, AIR_BASE}
    return [Feature(kind, plain_name(name), tags.get("emergency") or "") for kind in sorted(kinds)]


def _is_air_base(tags: Tags, name: str) -> bool:
    """Mappers tag these as ambulance stations, and often only the name tells."""
    return bool(
        tags.get("aeroway") in ("helipad", "heliport", "aerodrome", "hangar")
        or tags.get("air_rescue_service")
        or tags.get("ambulance_station") in ("air", "helicopter")
        or any(_AIR_SERVICE.search(text or "") for text in (name, tags.get("name:en")))
    )


def sites_of(features: Iterable[Feature], kind: str) -> tuple[Facility, ...]:
    """Sorted by name, and no two with the same.

    Hospitals tagged as having no emergency department are left out, unless there is no other.
    """
    groups = _group([each for each in features if each.kind == kind and each.outline])
    receiving = [group for group in groups if not _turns_ambulances_away(group)]
    sites = [_site(group) for group in receiving or groups]
    return _named_apart(sorted(sites, key=lambda site: (site.name, site.lat, site.lon)))


def _group(features: Sequence[Feature]) -> list[list[Feature]]:
    if not features:
        return []
    if len(features) > _MOST_FEATURES:
        raise InputError(
            f"The map has over {_MOST_FEATURES:,} hospitals or stations. Give a smaller extract."
        )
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


def _site(group: Sequence[Feature]) -> Facility:
    """Named and placed by its main feature: a named one, with emergency care, the widest."""

    def rank(feature: Feature) -> tuple[bool, bool, float]:
        width_m = float(np.linalg.norm(np.ptp(_corners_m(feature), axis=0)))
        return bool(feature.name), feature.emergency == "yes", width_m

    main = max(group, key=rank)
    outline = np.array(main.outline)
    lat, lon = ((outline.min(axis=0) + outline.max(axis=0)) / 2).round(7).tolist()
    return Facility(main.name or main.kind, lat, lon)


def _named_apart(sites: Sequence[Facility]) -> tuple[Facility, ...]:
    uses = Counter(site.name for site in sites)
    return tuple(
        replace(site, name=f"{site.name} ({site.lat:.4f}, {site.lon:.4f})")
        if uses[site.name] > 1
        else site
        for site in sites
    )

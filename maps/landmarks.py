"""Street names, addresses and named places from OpenStreetMap tags."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

from .names import ADDRESS, NamedPoint
from .text import plain_name

# A street is called after the first that it has, and found by any.
NAME_KEYS = ("name", "bridge:name", "tunnel:name", "ref", "name:en", "official_name", "alt_name")
# A named feature with one of these is a place that a caller might give.
_PLACE_KEYS = (
    *("amenity", "healthcare", "shop", "tourism", "leisure", "place", "aeroway", "office"),
    *("historic", "emergency", "public_transport", "building", "landuse"),
)
_STOPS = {("railway", "station"), ("railway", "halt"), ("highway", "bus_stop")}


def street_names(tags: Mapping[str, str]) -> tuple[str, ...]:
    return _distinct_names(";".join(filter(None, map(tags.get, NAME_KEYS))))


@lru_cache(maxsize=4096)
def _distinct_names(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(plain_name, text.split(";")))))


def read_landmarks(tags: Mapping[str, str]) -> list[NamedPoint]:
    """The address and the place that the tags describe, as yet with no position."""
    found = []
    street = tags.get("addr:street") or tags.get("addr:place")
    if street and (numbers := tags.get("addr:housenumber")):
        for number in filter(None, map(plain_name, numbers.split(";")[:20])):
            found.append(NamedPoint(plain_name(street), ADDRESS, 0, 0, number))
    if name := plain_name(tags.get("name", "")):
        kinds = [value for key, value in _STOPS if tags.get(key) == value]
        kinds += [key if tags[key] == "yes" else tags[key] for key in _PLACE_KEYS if key in tags]
        if kinds:
            kind = plain_name(kinds[0])
            found.append(NamedPoint(name, "place" if kind == ADDRESS else kind, 0, 0))
    return found

"""What a way's OpenStreetMap tags mean to an ambulance."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, Protocol

from ..core.graph import ROAD_CLASSES
from .speeds import parse_maxspeed


class Tags(Protocol):
    def get(self, key: str, /) -> str | None: ...


class Road(NamedTuple):
    """Forward is the order of the way's nodes. A speed of zero means that none is posted."""

    road_class: int
    forward: bool
    backward: bool
    forward_kmh: float = 0.0
    backward_kmh: float = 0.0
    limit_unread: bool = False


# Each runs from the most specific key to the most general, and the first that is set decides.
_EMERGENCY_KEYS = ("ambulance", "emergency")
_CAR_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")
_BUS_KEYS = ("bus", "psv")
_ONEWAY_KEYS = ("oneway:emergency", "oneway:motor_vehicle", "oneway:vehicle", "oneway")
_FORWARD_KEYS = ("motor_vehicle:forward", "vehicle:forward")
_BACKWARD_KEYS = ("motor_vehicle:backward", "vehicle:backward")

# Every tag that `read_road` looks at.
ROAD_KEYS = (
    "highway",
    "area",
    "service",
    "junction",
    "maxspeed",
    "maxspeed:forward",
    "maxspeed:backward",
    *_EMERGENCY_KEYS,
    *_CAR_KEYS,
    *_BUS_KEYS,
    *_ONEWAY_KEYS,
    *_FORWARD_KEYS,
    *_BACKWARD_KEYS,
)

_CLASS_OF_HIGHWAY = {name: name for name in ROAD_CLASSES} | {
    "road": "unclassified",
    "busway": "other",
}
# Wide enough to drive on, but taken only where a tag admits emergency vehicles.
_ONLY_IF_ADMITTED = {"pedestrian", "track", "footway", "cycleway", "path", "bridleway"}
_MINOR_SERVICES = {"parking", "parking_aisle", "driveway", "drive-through", "private"}
_ADMITTING = {"yes", "designated", "official", "permissive", "destination", "only"}
_BARRING = {"no", "private", "agricultural", "forestry"}
# "F" and "T" come from shapefiles, and OSMnx reads them so.
_FORWARD = {"yes", "true", "1", "f"}
_BACKWARD = {"-1", "reverse", "t"}
_BOTH_WAYS = {"no", "false", "0", "alternating"}

# Overpass filters that between them match every way that `read_road` may accept.
CANDIDATE_FILTERS = (
    f'["highway"~"^({"|".join(_CLASS_OF_HIGHWAY)})(_link)?$"]',
    f'["highway"~"^({"|".join(sorted(_ONLY_IF_ADMITTED))})$"]'
    '[~"^(ambulance|emergency|service|access|vehicle|motor_vehicle|motorcar)$"'
    f'~"{"|".join(sorted({*_ADMITTING, "emergency"}))}"]',
)


def read_road(tags: Tags) -> Road | None:
    """None for a way that an ambulance cannot drive."""
    return _read_values(tuple(map(tags.get, ROAD_KEYS)))


@lru_cache(maxsize=4096)
def _read_values(values: tuple[str | None, ...]) -> Road | None:
    """A city's ways have only a few hundred distinct sets of values."""
    tags = {
        key: (value or "").strip().lower() for key, value in zip(ROAD_KEYS, values, strict=True)
    }
    road_class = _drivable_class(tags)
    forward, backward = _directions(tags)
    if road_class is None or not (forward or backward):
        return None
    return Road(ROAD_CLASSES.index(road_class), forward, backward, *_posted_limits(tags))


def _drivable_class(tags: Mapping[str, str]) -> str | None:
    highway = tags["highway"]
    road_class = _CLASS_OF_HIGHWAY.get(highway.removesuffix("_link"))
    if tags["area"] == "yes" or _first(tags, _EMERGENCY_KEYS) == "no":
        return None
    if _admits_ambulances(tags):
        return "other" if highway in _ONLY_IF_ADMITTED else road_class
    if highway == "busway" or _first(tags, _BUS_KEYS) in _ADMITTING:
        return road_class
    is_minor = highway == "service" and tags["service"] in _MINOR_SERVICES
    return None if is_minor or _car_access(tags) <= _BARRING else road_class


def _admits_ambulances(tags: Mapping[str, str]) -> bool:
    return (
        _first(tags, _EMERGENCY_KEYS) in _ADMITTING
        or tags["service"] == "emergency_access"
        or "emergency" in _car_access(tags)
    )


def _car_access(tags: Mapping[str, str]) -> set[str]:
    return {part.strip() for part in _first(tags, _CAR_KEYS).split(";")}


def _directions(tags: Mapping[str, str]) -> tuple[bool, bool]:
    """Whether the way may be driven forward, and backward."""
    forward, backward = _flow(tags)
    if _admits_ambulances(tags):
        return forward, backward
    return (
        forward and _first(tags, _FORWARD_KEYS) not in _BARRING,
        backward and _first(tags, _BACKWARD_KEYS) not in _BARRING,
    )


def _flow(tags: Mapping[str, str]) -> tuple[bool, bool]:
    oneway = _first(tags, _ONEWAY_KEYS)
    if oneway == "reversible":  # it may be running the other way when it is needed
        return False, False
    if oneway in _BOTH_WAYS:
        return True, True
    if oneway in _BACKWARD:
        return False, True
    implied = tags["junction"] in {"roundabout", "circular"} or tags["highway"] == "motorway"
    return True, not (oneway in _FORWARD or implied)


def _posted_limits(tags: Mapping[str, str]) -> tuple[float, float, bool]:
    """The forward and backward limits in km/h, and whether either could not be read."""
    forward = parse_maxspeed(tags["maxspeed:forward"] or tags["maxspeed"])
    backward = parse_maxspeed(tags["maxspeed:backward"] or tags["maxspeed"])
    return forward or 0.0, backward or 0.0, forward is None or backward is None


def _first(tags: Mapping[str, str], keys: tuple[str, ...]) -> str:
    return next((tags[key] for key in keys if tags[key]), "")

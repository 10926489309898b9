"""What a way's OpenStreetMap tags mean to an ambulance."""

from __future__ import annotations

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


# Every tag that `read_road` looks at.
ROAD_KEYS = (
    "highway",
    "area",
    "service",
    "ambulance",
    "emergency",
    "motorcar",
    "motor_vehicle",
    "vehicle",
    "access",
    "oneway",
    "oneway:emergency",
    "junction",
    "maxspeed",
    "maxspeed:forward",
    "maxspeed:backward",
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
_FORWARD = {"yes", "true", "1"}
_BACKWARD = {"-1", "reverse"}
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
    road_class = _drivable_class(tags)
    # A reversible lane may be running the other way when it is needed.
    if road_class is None or _value(tags, "oneway") == "reversible":
        return None
    return Road(ROAD_CLASSES.index(road_class), *_directions(tags), *_posted_limits(tags))


def _class_of_highway(highway: str) -> str | None:
    return _CLASS_OF_HIGHWAY.get(highway.removesuffix("_link"))


def _directions(tags: Tags) -> tuple[bool, bool]:
    """Whether the way may be driven forward, and backward."""
    oneway = _value(tags, "oneway:emergency") or _value(tags, "oneway")
    if oneway in _BOTH_WAYS:
        return True, True
    if oneway in _BACKWARD:
        return False, True
    circular = _value(tags, "junction") in {"roundabout", "circular"}
    return True, not (oneway in _FORWARD or circular or _value(tags, "highway") == "motorway")


def _posted_limits(tags: Tags) -> tuple[float, float, bool]:
    """The forward and backward limits in km/h, and whether either could not be read."""
    both = _value(tags, "maxspeed")
    forward = parse_maxspeed(_value(tags, "maxspeed:forward") or both)
    backward = parse_maxspeed(_value(tags, "maxspeed:backward") or both)
    return forward or 0.0, backward or 0.0, forward is None or backward is None


def _drivable_class(tags: Tags) -> str | None:
    highway = _value(tags, "highway")
    road_class = _class_of_highway(highway)
    emergency = _value(tags, "ambulance") or _value(tags, "emergency")
    if _value(tags, "area") == "yes" or emergency == "no":
        return None
    service = _value(tags, "service")
    access = _car_access(tags)
    if emergency in _ADMITTING or service == "emergency_access" or "emergency" in access:
        return "other" if highway in _ONLY_IF_ADMITTED else road_class
    if highway == "busway":
        return road_class
    if (highway == "service" and service in _MINOR_SERVICES) or (access and access <= _BARRING):
        return None
    return road_class


def _car_access(tags: Tags) -> set[str]:
    """The values of the most specific access tag that covers a motor vehicle."""
    for key in ("motorcar", "motor_vehicle", "vehicle", "access"):
        if value := _value(tags, key):
            return {part.strip() for part in value.split(";")}
    return set()


def _value(tags: Tags, key: str) -> str:
    value = tags.get(key)
    return value.strip().lower() if value else ""

"""What a way's OpenStreetMap tags mean to an ambulance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, Protocol

from ..core.graph import ROAD_CLASSES
from .speeds import parse_maxspeed
from .vehicle import SIZE_KEYS, VAN, VehicleSize, fits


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
    no_waiting: bool = False  # a motorway, a ramp, a bridge or a tunnel


# Each runs from the most specific key to the most general, and the first that is set decides.
_EMERGENCY_KEYS = ("ambulance", "emergency")
_CAR_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")
_BUS_KEYS = ("bus", "psv")
_ONEWAY_KEYS = (
    *(f"oneway:{mode}" for mode in (*_EMERGENCY_KEYS, "motorcar", "motor_vehicle", "vehicle")),
    "oneway",
)
_SIDES = ("forward", "backward")
_BUSWAY_KEYS = ("busway", "busway:left", "busway:right")

# Every tag that `read_road` looks at.
ROAD_KEYS = (
    *("highway", "area", "service", "junction", "smoothness", "impassable", "status", "tunnel"),
    *(
        f"{key}{side}"
        for key in ("maxspeed", *_EMERGENCY_KEYS, *_CAR_KEYS, *_BUS_KEYS)
        for side in ("", ":forward", ":backward")
    ),
    *(f"lanes:{mode}:{side}" for mode in _BUS_KEYS for side in _SIDES),
    *(f"{mode}:lanes:{side}" for mode in _BUS_KEYS for side in _SIDES),
    *(f"oneway:{mode}" for mode in _BUS_KEYS),
    *_BUSWAY_KEYS,
    *_ONEWAY_KEYS,
    *SIZE_KEYS,
)
_ROAD_KEY_SET = frozenset(ROAD_KEYS)
# And that `stops_ambulances` does.
BARRIER_KEYS = (
    "barrier",
    "bollard",
    "locked",
    *_EMERGENCY_KEYS,
    *_CAR_KEYS,
    *_BUS_KEYS,
    *SIZE_KEYS,
)

_CLASS_OF_HIGHWAY = {name: name for name in ROAD_CLASSES} | {
    "road": "unclassified",
    "busway": "other",
}
# Wide enough to drive on, but taken only where a tag admits emergency vehicles.
_ONLY_IF_ADMITTED = {"pedestrian", "track", "footway", "cycleway", "path", "bridleway"}
# The usual values of `highway` on a way, without their `_link`.
HIGHWAY_VALUES = frozenset(
    [*_CLASS_OF_HIGHWAY, *_ONLY_IF_ADMITTED, "steps", "proposed", "construction", "services"]
)
_MINOR_SERVICES = {"parking", "parking_aisle", "driveway", "drive-through", "private"}
_ADMITTING = {"yes", "designated", "official", "permissive", "destination", "only"}
_BARRING = {"no", "private", "agricultural", "forestry", "military"}
_IMPASSABLE = {"impassable", "very_horrible"}  # the second takes a tractor
_FIXED_BARRIERS = {
    *("block", "bollard", "bus_trap", "cycle_barrier", "debris", "ditch", "fence"),
    *("full-height_turnstile", "guard_rail", "hedge", "horse_stile", "jersey_barrier"),
    *("kissing_gate", "log", "motorcycle_barrier", "planter", "retaining_wall", "rock", "stile"),
    *("tank_trap", "turnstile", "wall"),
}
_OPENING_BOLLARDS = {"removable", "rising", "retractable", "foldable", "folding", "flexible"}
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


def read_road(tags: Mapping[str, str], vehicle: VehicleSize = VAN) -> Road | None:
    """The road that the tags describe, or None for a way that an ambulance cannot drive."""
    return _read_values(tuple([tag for tag in tags.items() if tag[0] in _ROAD_KEY_SET]), vehicle)


def stops_ambulances(node_tags: Mapping[str, str], vehicle: VehicleSize = VAN) -> bool:
    """A gate is taken to open, and a bollard to be fixed, unless a tag says otherwise."""
    tags = _tidied(node_tags.items())
    if tags["barrier"] in ("", "no"):
        return False
    admitted = _admits_ambulances(tags)
    if _first(tags, _EMERGENCY_KEYS) == "no" or not fits(tags, vehicle, admitted=admitted):
        return True
    if admitted or _first(tags, _BUS_KEYS) in _ADMITTING or tags["bollard"] in _OPENING_BOLLARDS:
        return False
    access = _car_access(tags)
    if tags["barrier"] in _FIXED_BARRIERS:  # if some cars may pass, it opens
        return access <= {"", *_BARRING} - {"private"}
    return tags["locked"] == "yes" or access <= {"no", "military"}


def is_blocked_street(way_tags: Mapping[str, str]) -> bool:
    """Whether a closed way is a street that is impassable or military, and so no path or drive."""
    if way_tags.get("highway") not in _CLASS_OF_HIGHWAY:
        return False
    tags = _tidied(way_tags.items())
    return _is_impassable(tags) or "military" in _car_access(tags)


def _is_impassable(tags: Mapping[str, str]) -> bool:
    return (
        tags["smoothness"] in _IMPASSABLE
        or tags["impassable"] == "yes"
        or tags["status"] == "impassable"
    )


def _tidied(tags: Iterable[tuple[str, str]]) -> Mapping[str, str]:
    return defaultdict(str, {key: value.strip().lower() for key, value in tags})


@lru_cache(maxsize=4096)
def _read_values(values: tuple[tuple[str, str], ...], vehicle: VehicleSize) -> Road | None:
    """A city's ways have only a few hundred distinct sets of values."""
    tags = _tidied(values)
    if (
        tags["area"] == "yes"
        or _is_impassable(tags)
        or not fits(tags, vehicle, admitted=_admits_ambulances(tags))
    ):
        return None
    classes = [
        _drivable_class(tags, side) if flows or _has_contraflow(tags, side) else None
        for side, flows in zip(_SIDES, _flow(tags), strict=True)
    ]
    if (road_class := classes[0] or classes[1]) is None:
        return None
    forward, backward = map(bool, classes)
    is_fast = road_class == "motorway" or tags["highway"].endswith("_link")
    no_waiting = is_fast or any(tags[key] not in ("", "no") for key in ("bridge", "tunnel"))
    return Road(
        ROAD_CLASSES.index(road_class), forward, backward, *_posted_limits(tags), no_waiting
    )


def _drivable_class(tags: Mapping[str, str], side: str) -> str | None:
    highway = tags["highway"]
    road_class = _CLASS_OF_HIGHWAY.get(highway.removesuffix("_link"))
    if _first(tags, _EMERGENCY_KEYS, side) == "no":
        return None
    if _admits_ambulances(tags, side):
        return "other" if highway in _ONLY_IF_ADMITTED else road_class
    if highway == "busway" or _first(tags, _BUS_KEYS, side) in _ADMITTING:
        return road_class
    if _has_bus_lane(tags, side):
        return road_class
    is_minor = highway == "service" and tags["service"] in _MINOR_SERVICES
    return None if is_minor or _car_access(tags, side) <= _BARRING else road_class


def _admits_ambulances(tags: Mapping[str, str], side: str = "") -> bool:
    return (
        _first(tags, _EMERGENCY_KEYS, side) in _ADMITTING
        or tags["service"] == "emergency_access"
        or "emergency" in _car_access(tags, side)
    )


def _car_access(tags: Mapping[str, str], side: str = "") -> set[str]:
    return {part.strip() for part in _first(tags, _CAR_KEYS, side).split(";")}


def _has_bus_lane(tags: Mapping[str, str], side: str) -> bool:
    return any(
        tags[f"lanes:{mode}:{side}"] not in ("", "0")
        or "designated" in tags[f"{mode}:lanes:{side}"]
        for mode in _BUS_KEYS
    )


def _has_contraflow(tags: Mapping[str, str], side: str) -> bool:
    """Whether buses or ambulances may run this way, which is against the traffic."""
    if any(tags[f"oneway:{mode}"] for mode in _EMERGENCY_KEYS) or not any(_flow(tags)):
        return False
    return (
        _has_bus_lane(tags, side)
        or any(tags[f"{mode}:{side}"] in _ADMITTING for mode in (*_EMERGENCY_KEYS, *_BUS_KEYS))
        or any(tags[f"oneway:{mode}"] in _BOTH_WAYS for mode in _BUS_KEYS)
        or any(tags[key].startswith("opposite") for key in _BUSWAY_KEYS)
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


def _first(tags: Mapping[str, str], keys: tuple[str, ...], side: str = "") -> str:
    """A key for one `side` of the road comes before the same key for both."""
    return next(filter(None, (tags.get(f"{key}:{side}") or tags[key] for key in keys)), "")

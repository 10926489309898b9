"""What the attributes of road centrelines mean. Every agency has its own columns and codes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES
from ..core.wording import listed, quoted, suggestion
from .countries import nearest_zones
from .names import search_key
from .speeds import parse_maxspeed
from .tags import Road
from .text import plain_name

CLOSED = "closed"
DIRECTIONS = ("both", "forward", "backward", CLOSED)

# Usual names of columns, without case or punctuation, best first. A shapefile cuts them at ten.
_COLUMN_NAMES = {
    "class": "highway fclass mtfcc roadclass rdclass streetclass stclass functionalclass funcclass"
    " funclass class classification roadfunction roadtype nature klasse classe",
    "speed": "maxspeed speedlimit spdlimit speedlim postedspeed speedmph speedkmh speedkph speed"
    " mph kmh kph vitesse velocidad",
    "oneway": "oneway onewaydir onewaycode trafficdir trafdir traveldir dirtravel directionality"
    " sens einbahn",
    "name": "fullname fullstreetname fullstname stfullname name streetname stname roadname rdname"
    " street label name1 nom nombre nome naam strasse",
    "from level": "fzlev fromzlev fzlevel felev fromelev fromlevel flevel",
    "to level": "tzlev tozlev tzlevel telev toelev tolevel tlevel",
}
# The first pattern that a value matches gives its class. S1100 and the like are the US Census's.
_CLASS_WORDS = {
    CLOSED: r"\b(foot|cycle|bike|bridle|pedestrian|path|steps|stair|trail|track|walk|sidewalk|rail"
    "|ferry|proposed|planned|paper|unbuilt|abandoned|vacated|construction|private|driveway|sentier"
    "|escalier)|^s1(500|710|720|740|750|780|820|830)$",
    "motorway": "motorway|freeway|interstate|expressway|autobahn|autoroute|autopista|^s1100$",
    "secondary": "secondary|minor arterial|arterial minor|^b road",
    "primary": "primary|arterial|highway|^a road|^s1200$",
    "tertiary": "tertiary|collector|ramp|^s1630$",
    "residential": "residential|local|^street$|minor road|^s1400$",
    "service": "service|alley|^s1(640|730)$",
}
_RAMP = re.compile(r"ramp|slip ?road|bretelle|_link$|^s1630$", re.IGNORECASE)
_DIRECTION_WORDS = {
    "both": "|b|both|no|n|0|false|2|two way|twoway|tw|bi|bidirectional|both directions|double sens",
    "forward": "ft|f|yes|y|1|true|forward|with|w|positive|in direction|sens direct",
    "backward": "tf|t|-1|reverse|backward|against|a|negative|in opposite direction|sens inverse",
}
_DIRECTION_OF = {word: way for way, words in _DIRECTION_WORDS.items() for word in words.split("|")}
_NO_LIMIT = re.compile(r"0*(\.0*)?|-\d+|99+|n/?a|null|unknown")
_TYPICAL_MPH = {"25", "35", "45", "55", "65"}


@dataclass(frozen=True, kw_only=True)
class CentrelineOptions:
    """What the user says, where it cannot be worked out. A column may be "none"."""

    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    class_column: str | None = None
    speed_column: str | None = None
    oneway_column: str | None = None
    name_column: str | None = None
    speed_unit: str | None = None
    class_values: Mapping[str, str] = field(default_factory=dict)
    oneway_values: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> CentrelineOptions:
        known = [each.name for each in fields(cls)]
        for key in given.keys() - known:
            raise InputError(f"Centrelines have no option {quoted(key)}. {suggestion(key, known)}")
        options = cls(**given)
        for what, values, choices in (
            ("a road class", options.class_values.values(), (*ROAD_CLASSES, CLOSED)),
            ("a direction", options.oneway_values.values(), DIRECTIONS),
            ("a unit of speed", [options.speed_unit or "kmh"], ("kmh", "mph")),
        ):
            for value in set(values) - set(choices):
                raise InputError(f"{quoted(value)} is not {what}. {suggestion(value, choices)}")
        return options


def find_columns(path: Path, header: Sequence[str], options: CentrelineOptions) -> dict[str, int]:
    """The column of each role that has one."""
    keys = [_column_key(name) for name in header]
    found = {}
    for role, usual in _COLUMN_NAMES.items():
        given = getattr(options, f"{role}_column", None)
        if given is None:
            names = (cut for name in usual.split() for cut in (name, name[:10], name[:9]))
            if name := next((name for name in names if name in keys), None):
                found[role] = keys.index(name)
        elif given in header or _column_key(given) in keys:
            found[role] = header.index(given) if given in header else keys.index(_column_key(given))
        elif given.lower() != "none":
            raise InputError(f"{path} has no column {quoted(given)}. {suggestion(given, header)}")
    return found


def _column_key(name: str) -> str:
    return re.sub("[ _]", "", search_key(name))


def read_roads(
    path: Path,
    names: Mapping[str, str],
    cells: Mapping[str, Sequence[str]],
    options: CentrelineOptions,
    *,
    near: Sequence[float],
    notes: list[str],
) -> list[Road | None]:
    """Each feature's road, or None if it is closed. `names` and `cells` are by role."""
    told = [f"the {role} from {quoted(name)}" for role, name in names.items()]
    notes += [f"Took {listed(told)}."] * bool(told)
    for role, result in (
        ("class", "all roads are unclassified"),
        ("oneway", "all roads are two-way"),
    ):
        if role not in names and getattr(options, f"{role}_column") is None:
            notes.append(f"No {role} column was found, so {result}. --{role}-column names one.")
    classes = _classes(Counter(cells["class"]), options.class_values, notes)
    directions = _directions(path, set(cells["oneway"]), options.oneway_values)
    limits = _limits(Counter(cells["speed"]), names.get("speed", ""), options, near, notes)

    def road(class_cell: str, oneway_cell: str, speed_cell: str) -> Road | None:
        road_class, way, kmh = classes[class_cell], directions[oneway_cell], limits[speed_cell]
        if CLOSED in (road_class, way):
            return None
        is_open = way != "backward", way != "forward"
        no_waiting = road_class == "motorway" or bool(_RAMP.search(class_cell))
        index = ROAD_CLASSES.index(road_class)
        return Road(index, *is_open, kmh or 0, kmh or 0, kmh is None, no_waiting)

    rows = list(zip(cells["class"], cells["oneway"], cells["speed"], strict=True))
    roads = {row: road(*row) for row in set(rows)}
    return [roads[row] for row in rows]


def _by_cell(given: Mapping[str, str]) -> dict[str, str]:
    return {value.strip().casefold(): meaning for value, meaning in given.items()}


def _classes(counts: Counter[str], given: Mapping[str, str], notes: list[str]) -> dict[str, str]:
    chosen = {name: name for name in ROAD_CLASSES} | _by_cell(given)
    found, unknown, closed = {}, [], []
    for cell, _ in counts.most_common():
        words = search_key(cell[:100].replace("_", " "))
        guesses = (name for name, pattern in _CLASS_WORDS.items() if re.search(pattern, words))
        stated = chosen.get(cell.casefold()) or chosen.get(cell.casefold().removesuffix("_link"))
        name = stated or next(guesses, None)
        found[cell] = name or "unclassified"
        unknown += [quoted(cell)] * bool(cell and not name)
        closed += [quoted(cell)] * (name == CLOSED and not stated)
    if closed:
        notes.append(f"Roads of these classes are not driven: {listed(closed)}.")
    if unknown:
        notes.append(
            f"These classes are unknown, and count as unclassified: {listed(unknown)}. "
            f"Say what they are, as in --class-value {unknown[0]}=primary."
        )
    return found


def _directions(path: Path, cells: set[str], given: Mapping[str, str]) -> dict[str, str]:
    """A wrong guess would turn streets round, so a code in doubt is refused."""
    meanings, present = dict(_DIRECTION_OF), {cell.casefold() for cell in cells}
    if present & {"ft", "tf"}:
        del meanings["n"]  # to ArcGIS it is closed both ways, and to others it is "no"
    if "b" not in present:  # then F and T may be false and true
        del meanings["f"], meanings["t"]
    if {"1", "2"} <= present:  # 2 may be two-way, or backward
        del meanings["2"]
    meanings |= _by_cell(given)
    if unknown := sorted(quoted(cell) for cell in cells if cell.casefold() not in meanings):
        raise InputError(
            f"{path} has one-way codes whose meaning is not certain: {listed(unknown)}. Give each "
            f"as in --oneway-value {unknown[0]}=forward, or both, backward or closed; or give "
            "--oneway-column none."
        )
    return {cell: meanings[cell.casefold()] for cell in cells}


def _limits(
    counts: Counter[str],
    column: str,
    options: CentrelineOptions,
    near: Sequence[float],
    notes: list[str],
) -> dict[str, float | None]:
    """In km/h: zero where none is posted, None where it cannot be read."""
    posted = {cell: n for cell, n in counts.items() if not _NO_LIMIT.fullmatch(cell.lower())}
    bare = {cell: n for cell, n in posted.items() if re.fullmatch(r"[\d.,]+", cell)}
    key = _column_key(column)
    unit = options.speed_unit or ("mph" if "mph" in key else re.search("kmh|kph", key) and "kmh")
    if bare and not unit:
        # The nearest city may be across a border, but few limits in km/h end in five.
        typical = sum(n for cell, n in bare.items() if cell in _TYPICAL_MPH) / sum(bare.values())
        countries = [country for country, _, _ in nearest_zones(*near)[:4]]
        in_miles = countries[0] in ("GB", "IM") or (
            typical > 0.2 and not {"US", "CA", "MX", "PR", "BS"}.isdisjoint(countries)
        )
        # Extracts of OpenStreetMap give `maxspeed` in km/h everywhere.
        unit = "mph" if in_miles and (key != "maxspeed" or typical > 0.2) else "kmh"
        notes.append(f"Speeds were taken to be in {unit}. --speed-unit says otherwise.")
    return {
        cell: parse_maxspeed(plain_name(f"{cell} {unit}" if cell in bare else cell))
        if cell in posted
        else 0.0
        for cell in counts
    }

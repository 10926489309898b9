"""Which column of road centrelines says what. Every agency has its own names for them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES
from ..core.wording import listed, quoted, suggestion
from .centreline_words import (
    CLOSED,
    DIRECTION_OF,
    ONEWAY_TAGS,
    class_of,
    direction_code,
    is_no_street,
)
from .names import search_key

Columns = Mapping[str, Sequence[str]]  # each column's cells, by its name

# Usual names of columns, without case or punctuation, best first. A shapefile cuts them at ten.
_COLUMN_NAMES = {
    "class": "highway fclass mtfcc roadclass rdclass streetclass stclass functionalclass funcclass"
    " funclass class classification roadfunction roadtype nature klasse classe",
    "speed": "maxspeed speedlimit spdlimit speedlim postedspeed speedmph speedkmh speedkph speed"
    " mph kmh kph vitesse velocidad",
    "oneway": "oneway trafficdir trafdir traveldir dirtravel directionality trafficdirection"
    " directionoftravel directionoftrafficflow trafficflow sens einbahn",
    "status": "status lifecycle lifecyclestatus roadstatus streetstatus ststatus",
    "name": "fullname fullstreetname fullstname stfullname name streetname stname roadname rdname"
    " street label name1 nom nombre nome naam strasse",
    "from level": "fzlev fromzlev fzlevel felev fromelev fromlevel flevel",
    "to level": "tzlev tozlev tzlevel telev toelev tolevel tlevel",
}
_KIND_KEYS = re.compile("(feature|feat|segment|seg|line)?(type?|kind|code)(desc)?|waterway|railway")
_NOT_FOR_CARS = re.compile("bic|bik|cycl|bus|psv|foot|ped|walk")
# The N of "N Main St" is a direction too, but is part of an address.
_LIKE_DIRECTION = re.compile("^(?!.*(pre|suf|post|pfx|sfx)).*(oneway|dir|flow|sens|richtung)")
_LIKE_KIND = re.compile(
    "^(?!.*(pre|suf|post|pfx|sfx)).*(class|type|kind|status|categ|function|fcc|fcode|featurecode"
    "|propos|paper|built|formofway|roundabout|junction)"
)
_MOST_CODES = 60  # a column with more values holds names or numbers


class CentrelineOptions(BaseModel):
    """How to read centrelines: the keys of `[map.centrelines]`. A column may be "none"."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    class_column: str | None = None
    speed_column: str | None = None
    oneway_column: str | None = None
    status_column: str | None = None
    name_column: str | None = None
    speed_unit: Literal["kmh", "mph"] | None = None
    class_values: dict[str, str] = {}
    oneway_values: dict[str, Literal["both", "forward", "backward", "closed"]] = {}
    status_values: dict[str, Literal["open", "closed"]] = {}

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> CentrelineOptions:
        """Checks options from flags or from Python, with plainer errors than pydantic's."""
        known = list(cls.model_fields)
        for key in given.keys() - known:
            raise InputError(f"Centrelines have no option {quoted(key)}. {suggestion(key, known)}")
        options = cls.model_construct(**given)
        for what, values, choices in (
            ("a road class", options.class_values.values(), (*ROAD_CLASSES, CLOSED)),
            ("a direction", options.oneway_values.values(), tuple(ONEWAY_TAGS)),
            ("a status", options.status_values.values(), ("open", CLOSED)),
            ("a unit of speed", [options.speed_unit or "kmh"], ("kmh", "mph")),
        ):
            for value in set(values) - set(choices):
                raise InputError(f"{quoted(value)} is not {what}. {suggestion(value, choices)}")
        return options


def column_key(name: str) -> str:
    return re.sub("[ _]", "", search_key(name))


def find_columns(path: Path, columns: Columns, options: CentrelineOptions) -> dict[str, str]:
    """The column of each role that has one."""
    by_key = {column_key(name): name for name in reversed(list(columns))}
    found: dict[str, str] = {}
    for role, usual in _COLUMN_NAMES.items():
        given = getattr(options, f"{role}_column", None)
        if given is None:
            keys = (cut for name in usual.split() for cut in (name, name[:10], name[:9]))
            named = [by_key[key] for key in keys if key in by_key]
            free = {name: cells for name, cells in columns.items() if name not in found.values()}
            if choices := _choices(role, [name for name in named if name in free], free):
                found[role] = choices[0]
        elif given in columns or column_key(given) in by_key:
            found[role] = given if given in columns else by_key[column_key(given)]
        elif given.lower() != "none":
            raise InputError(f"{path} has no column {quoted(given)}. {suggestion(given, columns)}")
    return found


def _choices(role: str, named: list[str], columns: Columns) -> list[str]:
    """The columns that could play a role, by their names or their values, the best first."""
    if role == "class":
        return named or [name for name, cells in columns.items() if _holds_classes(name, cells)]
    if role != "oneway":
        return named
    codes = {
        name: set(map(direction_code, _codes(cells)))
        for name, cells in columns.items()
        if not _NOT_FOR_CARS.search(column_key(name))
    }
    named += [name for name in codes if re.match("(is)?oneway", column_key(name))]
    named += [name for name, its in codes.items() if its & {"ft", "tf"} and its <= {*DIRECTION_OF}]
    if "highway" in columns and "oneway" in named:
        return ["oneway"]
    # One column may say only that a street is one-way, and another which way it runs.
    return sorted(named, key=lambda it: "backward" not in map(DIRECTION_OF.get, codes.get(it, ())))


def kind_columns(columns: Columns) -> list[str]:
    """The columns, besides the class and the status, that tell streets from streams and such."""
    return [
        name
        for name, cells in columns.items()
        if _KIND_KEYS.fullmatch(column_key(name)) and any(map(is_no_street, _codes(cells)))
    ]


def _codes(cells: Sequence[str]) -> Counter[str]:
    """Counts a column's values. The result is empty if it has too many for them to be codes."""
    counts = Counter(filter(None, cells))
    return counts if len(counts) <= _MOST_CODES else Counter()


def _holds_classes(name: str, cells: Sequence[str]) -> bool:
    counts = _codes(cells)
    known = [
        cell for cell in counts if class_of(cell) not in (None, CLOSED) and cell.lower() != "street"
    ]
    return "name" not in column_key(name) and 2 * sum(map(counts.__getitem__, known)) > len(cells)


def unused_notes(columns: Columns, used: Collection[str]) -> list[str]:
    """A sentence for each unused column that may say how a line is driven, or whether it is."""
    notes = []
    for name, cells in columns.items():
        if name in used or not (codes := _codes(cells)):
            continue
        key = column_key(name)
        if _LIKE_DIRECTION.search(key) or {"ft", "tf"} <= set(map(direction_code, codes)):
            what, flags = "a direction", "--oneway-column"
        elif _LIKE_KIND.search(key) or ("name" not in key and any(map(class_of, codes))):
            what, flags = "a kind of road", "--class-column or --status-column"
        else:
            continue
        values = listed((quoted(cell) for cell, _ in codes.most_common()), limit=5)
        notes.append(
            f"The column {quoted(name)} is unused, but looks like {what} ({values}). "
            f"{flags} would use it."
        )
    return notes

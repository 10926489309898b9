"""The attributes of road centrelines as OpenStreetMap tags, which `tags.py` then reads."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES
from ..core.wording import counted, listed, quoted
from .centreline_columns import CentrelineOptions, Columns, column_key, kind_columns, unused_notes
from .centreline_words import (
    CLOSED,
    DIRECTION_OF,
    ONEWAY_TAGS,
    RAMP,
    class_of,
    direction_code,
    is_no_street,
)
from .countries import nearest_zones
from .osm_columns import tag_columns
from .tags import HIGHWAY_VALUES, read_road
from .text import plain_name

_NO_LIMIT = re.compile(r"0*(\.0*)?|-\d+|99+|n/?a|null|unknown")
_TYPICAL_MPH = {"25", "35", "45", "55", "65"}
_YES_OR_NO = {"T": "yes", "True": "yes", "F": "no", "False": "no"}


class CentrelineTags:
    """`names` are the columns by role. What had to be assumed is added to `notes`."""

    def __init__(
        self,
        path: Path,
        columns: Columns,
        names: Mapping[str, str],
        options: CentrelineOptions,
        notes: list[str],
    ) -> None:
        self._path, self._columns, self._names = path, columns, names
        self._options, self._notes = options, notes
        self._tag_columns = tag_columns(columns, names.get("class"))
        self.is_osm = bool(self._tag_columns)
        # In OpenStreetMap the class says it all, and a street may have tram rails in it.
        kinds = [] if self.is_osm or options.status_column else kind_columns(columns)
        self._status_columns = [names["status"]] if "status" in names else []
        self._status_columns += [name for name in kinds if name not in names.values()]

    def tags(self, count: int, near: Sequence[float]) -> Iterator[tuple[dict[str, str], str]]:
        """Each feature's tags; and the cell that makes it no road, if one does."""
        roles = ("class", "oneway", "speed", "name")
        cells = [self._columns[self._names[r]] if r in self._names else [""] * count for r in roles]
        self._tell_columns()
        highways, oneways = self._highways(Counter(cells[0])), self._oneways(set(cells[1]))
        limits, ruled_out = self._limits(Counter(cells[2]), near), self._ruled_out()
        closed = {cell for cell, tag in highways.items() if not read_road({"highway": tag})}
        others = [(key, self._columns[name]) for name, key in self._tag_columns.items()]
        for row, (kind, way, speed, name) in enumerate(zip(*cells, strict=True)):
            tags = {key: _YES_OR_NO.get(its[row], its[row]) for key, its in others if its[row]}
            tags |= {"highway": highways[kind], "oneway": oneways[way], "maxspeed": limits[speed]}
            tags["name"] = name
            if row in ruled_out:
                yield {}, ruled_out[row]
            elif kind in closed:
                yield tags, _cause(self._names["class"], kind)
            elif oneways[way] == ONEWAY_TAGS[CLOSED]:
                yield tags, _cause(self._names["oneway"], way)
            else:
                yield tags, ""

    def _tell_columns(self) -> None:
        told = [f"the {role} from {quoted(name)}" for role, name in self._names.items()]
        self._notes += [f"Took {listed(told)}."] * bool(told)
        if self.is_osm:
            self._notes.append("Its columns are OpenStreetMap's tags, and were read as such.")
        for role, result in (
            ("class", "all roads are unclassified"),
            ("oneway", f"all roads{' but roundabouts and motorways' * self.is_osm} are two-way"),
        ):
            if role not in self._names and getattr(self._options, f"{role}_column") is None:
                self._notes.append(
                    f"No {role} column was found, so {result}. --{role}-column names one."
                )
        # An export of OpenStreetMap may have hundreds of tags, which no format's reader uses.
        is_tag = re.compile(r"[a-z0-9_:@]+").fullmatch
        tags = [*self._tag_columns, *filter(is_tag, self._columns)] if self.is_osm else []
        used = {*self._names.values(), *self._status_columns, *tags}
        self._notes += unused_notes(self._columns, used)

    def _highways(self, counts: Counter[str]) -> dict[str, str]:
        given = {name: name for name in ROAD_CLASSES} | _by_cell(self._options.class_values)
        found, unknown = {}, []
        for cell, _ in counts.most_common():
            plain = cell.casefold().removesuffix("_link")
            name = given.get(cell.casefold()) or given.get(plain)
            if not name and self.is_osm and plain != "unknown":  # which is Geofabrik's `road`
                name = plain if plain in HIGHWAY_VALUES else class_of(cell) or CLOSED
            if not (name := name or class_of(cell)) and "class" in self._names:
                unknown.append(cell)
            found[cell] = (name or "unclassified") + "_link" * bool(RAMP.search(cell))
        if unknown:
            classes = listed(
                f"{quoted(cell)} ({counted(counts[cell], 'line')})" for cell in unknown
            )
            self._notes.append(
                f"These classes are unknown, and count as unclassified: {classes}. "
                f"Say what they are, as in --class-value {quoted(unknown[0])}=primary, or closed."
            )
        return found

    def _oneways(self, cells: set[str]) -> dict[str, str]:
        """A wrong guess would turn streets round, so a code in doubt is refused."""
        meanings, present = dict(DIRECTION_OF), set(map(direction_code, cells))
        if present & {"ft", "tf"}:
            del meanings["n"]  # to ArcGIS it is closed both ways, and to others it is "no"
        elif present & {"s", "e"}:  # points of the compass
            del meanings["n"], meanings["w"]
        if "b" not in present:  # then F and T may be false and true
            del meanings["f"], meanings["t"]
        if {"1", "2"} <= present:  # 2 may be two-way, or backward
            del meanings["2"]
        given = _by_cell(self._options.oneway_values)
        found = {}
        for cell in cells:
            way = given.get(cell.casefold()) or meanings.get(code := direction_code(cell))
            is_tag = self.is_osm and self._names.get("oneway", "oneway").lower() == "oneway"
            if is_tag and cell.casefold() not in given and (not code or (not way and code[2:])):
                found[cell] = cell  # with no tag, a roundabout is one-way
            elif way:
                found[cell] = ONEWAY_TAGS[way]
        if unknown := sorted(map(quoted, cells - found.keys())):
            raise InputError(
                f"{self._path} has one-way codes in {quoted(self._names['oneway'])} whose meaning "
                f"is not certain: {listed(unknown)}. Give each as in --oneway-value "
                f"{unknown[0]}=forward, or both, backward or closed; or give --oneway-column none."
            )
        return found

    def _ruled_out(self) -> dict[int, str]:
        """The cause, by the number of each feature that its status or kind makes no street."""
        given = _by_cell(self._options.status_values)
        found: dict[int, str] = {}
        for name in self._status_columns:
            cells = self._columns[name]
            states = {
                cell: given.get(cell.casefold(), CLOSED if is_no_street(cell) else "")
                for cell in set(cells)
            }
            found |= {row: _cause(name, it) for row, it in enumerate(cells) if states[it] == CLOSED}
            if guessed := sorted(quoted(cell) for cell in states if cell and not states[cell]):
                self._notes.append(
                    f"These values of {quoted(name)} count as open roads: {listed(guessed)}. "
                    f"--status-value {guessed[0]}=closed would leave such lines out."
                )
        return found

    def _limits(self, counts: Counter[str], near: Sequence[float]) -> dict[str, str]:
        posted = {cell: n for cell, n in counts.items() if not _NO_LIMIT.fullmatch(cell.lower())}
        bare = {cell: n for cell, n in posted.items() if re.fullmatch(r"[\d.,]+", cell)}
        key = column_key(self._names.get("speed", ""))
        in_kmh = re.search("kmh|kph", key) or (self.is_osm and key == "maxspeed")
        unit = self._options.speed_unit or ("mph" if "mph" in key else in_kmh and "kmh")
        if bare and not unit:
            # The nearest city may be across a border, but few limits in km/h end in five.
            typical = sum(n for c, n in bare.items() if c in _TYPICAL_MPH) / sum(bare.values())
            countries = [country for country, _, _ in nearest_zones(*near)[:4]]
            in_miles = countries[0] in ("GB", "IM") or (
                typical > 0.2 and not {"US", "CA", "MX", "PR", "BS"}.isdisjoint(countries)
            )
            # Extracts of OpenStreetMap give `maxspeed` in km/h everywhere.
            unit = "mph" if in_miles and (key != "maxspeed" or typical > 0.2) else "kmh"
            self._notes.append(f"Speeds were taken to be in {unit}. --speed-unit says otherwise.")
        return {
            cell: plain_name(f"{cell} {unit}" if cell in bare else cell) if cell in posted else ""
            for cell in counts
        }


def _cause(column: str, cell: str) -> str:
    return f"{plain_name(column)} {quoted(cell)}" if cell else f"no {plain_name(column)}"


def _by_cell(given: Mapping[str, str]) -> dict[str, str]:
    return {value.strip().casefold(): meaning for value, meaning in given.items()}

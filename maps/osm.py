"""Reading OpenStreetMap files.

Nodes and ways are read in separate passes, because Overpass writes ways before their nodes.
Only roads, sites and what has a name reach Python; libosmium filters out the rest, and keeps the
nodes' positions.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import osmium
from osmium.filter import IdFilter, KeyFilter
from osmium.osm import NODE, RELATION, WAY, osm_entity_bits

from ..core.errors import InputError
from ..core.graph import Floats
from ..core.wording import counted
from .formats import OVERPASS_JSON, unreadable
from .geometry import Box
from .landmarks import read_landmarks, street_names
from .names import NamedPoint
from .osm_exports import OrdinaryOsm, needs_rewriting
from .packed import blocks, open_unpacked
from .sites import SITE_TAGS, Feature, read_features, with_sites
from .streets import StreetCollector, Streets
from .tags import stops_ambulances
from .vehicle import VAN, VehicleSize

_KEYS = ("name", "addr:housenumber", *(key for key, _ in SITE_TAGS))
_UNBUILT = ("proposed", "planned", "construction")
_DAMAGE = (RuntimeError, ValueError, LookupError, EOFError, OSError, zlib.error, expat.ExpatError)


def read_osm(
    path: Path, file_format: str, *, box: Box | None = None, vehicle: VehicleSize = VAN
) -> Streets:
    """`file_format` is from `detect_format`. Ways wholly outside `box` are passed over."""
    roads = StreetCollector(vehicle)
    try:
        file = None if file_format == OVERPASS_JSON else _for_osmium(path, file_format)
        if needs_rewriting(path, file_format, file):
            ordinary = OrdinaryOsm(path, file_format, file)
            file = osmium.io.FileBuffer(ordinary.as_opl(), "opl")
            roads.deleted_ways = len(ordinary.deleted_roads)
            roads.mouths.update(*ordinary.deleted_roads)
            if ordinary.is_history:
                roads.notes.append("It is a history file. Only the latest versions were read.")
            del ordinary
        return _OsmReader(file, box, roads).read()
    except InputError:
        raise
    except (*_DAMAGE, OverflowError, RecursionError, osmium.InvalidLocationError) as error:
        raise unreadable(path, error) from error


def _for_osmium(path: Path, file_format: str) -> Any:
    """libosmium takes a name as UTF-8, which Windows and some older disks do not."""
    if (name := str(path.absolute())).isascii():
        return osmium.io.File(name, file_format)
    with open_unpacked(path) as data:
        return osmium.io.FileBuffer(b"".join(blocks(path, data)), file_format.partition(".")[0])


def _as_dict(tags: Any) -> dict[str, str]:
    """Takes a counted number of tags, since ending an iteration throws a slow C++ exception."""
    return dict(islice(tags, len(tags)))


class _OsmReader:
    def __init__(self, file: Any, box: Box | None, roads: StreetCollector) -> None:
        self._file = file
        self._box = box
        self._locations = osmium.index.create_map("flex_mem")
        self._locator = osmium.NodeLocationsForWays(self._locations)
        self._locator.ignore_errors()
        self._drafts: dict[int, tuple[float, float]] | None = None
        self._roads = roads
        self._features: list[tuple[Feature, list[int]]] = []  # with their nodes
        self._landmarks: list[tuple[NamedPoint, list[int]]] = []
        self._relations: list[tuple[dict[str, str], list[int]]] = []  # tags, and ways

    def read(self) -> Streets:
        self._read_nodes_and_relations()
        self._read_ways()
        self._read_members()
        features = [self._outlined(feature, nodes) for feature, nodes in self._features]
        streets = self._roads.streets(self._positions(self._roads.node_ids()))
        landmarks = tuple(sorted(self._placed_landmarks()))
        return with_sites(replace(streets, landmarks=landmarks), features)

    def _scan(self, entities: osm_entity_bits, *filters: Any) -> Iterator[Any]:
        with osmium.io.Reader(self._file, entities) as reader:
            yield from osmium.OsmFileIterator(reader, *filters)

    def _read_nodes_and_relations(self) -> None:
        for entity in self._scan(NODE | RELATION, self._locator, KeyFilter("barrier", *_KEYS)):
            tags = _as_dict(entity.tags)
            if entity.is_node():
                self._note(tags, [entity.id])
                if "barrier" in tags and stops_ambulances(tags, self._roads.vehicle):
                    self._roads.barriers.add(entity.id)
            elif read_features(tags) or (
                tags.get("type") == "multipolygon" and read_landmarks(tags)
            ):
                self._relations.append((tags, [m.ref for m in entity.members if m.type == "w"]))

    def _read_ways(self) -> None:
        unbuilt = 0
        # Passing the locator a way also makes it sort its index, which look-ups need.
        for way in self._scan(WAY, self._locator, KeyFilter("highway", *_KEYS)):
            tags = _as_dict(way.tags)
            if "highway" not in tags:
                self._note(tags, (node.ref for node in way.nodes))
            elif road := self._roads.read(tags, (node.ref for node in way.nodes)):
                nodes = [node.ref for node in way.nodes]
                if self._box is None or self._box.holds(*self._positions(nodes).T).any():
                    self._roads.add(road, nodes, names=street_names(tags))
            else:
                unbuilt += tags["highway"] in _UNBUILT
        if unbuilt:
            roads = counted(unbuilt, "road")
            self._roads.notes.append(f"Left out {roads} proposed or under construction.")

    def _read_members(self) -> None:
        wanted = {way for _, ways in self._relations for way in ways if way > 0}
        if not wanted:
            return
        nodes = {way.id: [n.ref for n in way.nodes] for way in self._scan(WAY, IdFilter(wanted))}
        for tags, ways in self._relations:
            self._note(tags, (node for way in dict.fromkeys(ways) for node in nodes.get(way, [])))

    def _note(self, tags: dict[str, str], nodes: Iterable[int]) -> None:
        features, landmarks = read_features(tags), read_landmarks(tags)
        outline = list(nodes) if features or landmarks else []
        self._features += [(feature, outline) for feature in features]
        self._landmarks += [(each, outline[:: len(outline) // 8 + 1]) for each in landmarks]

    def _placed_landmarks(self) -> Iterator[NamedPoint]:
        """Places each landmark at the middle of a few points of its outline."""
        for landmark, nodes in self._landmarks:
            if points := [p for p in map(self._position, nodes) if not math.isnan(p[0])]:
                lat, lon = (round((min(a) + max(a)) / 2, 7) for a in zip(*points, strict=True))
                yield landmark._replace(lat=lat, lon=lon)

    def _outlined(self, feature: Feature, nodes: list[int]) -> Feature:
        points = self._positions(nodes).tolist()
        return replace(feature, outline=tuple(tuple(p) for p in points if not math.isnan(p[0])))

    def _positions(self, nodes: Iterable[int]) -> Floats:
        return np.fromiter(map(self._position, nodes), dtype=(np.float64, 2))

    def _position(self, node: int) -> tuple[float, float]:
        try:
            if node < 0:
                return self._draft_positions()[node]
            location = self._locations.get(node)
            return location.lat, location.lon
        except (KeyError, osmium.InvalidLocationError):
            return math.nan, math.nan

    def _draft_positions(self) -> dict[int, tuple[float, float]]:
        """Editors give new nodes negative ids, which libosmium's index does not hold."""
        if self._drafts is None:
            self._drafts = {
                node.id: (node.lat, node.lon)
                for node in self._scan(NODE)
                if node.id < 0 and node.location.valid()
            }
        return self._drafts

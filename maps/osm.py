"""Reading OpenStreetMap files.

Nodes and ways are read in separate passes, because Overpass writes ways before their nodes.
Only roads and sites reach Python; libosmium filters out the rest and keeps the nodes' positions.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import osmium
from osmium.filter import IdFilter, KeyFilter, TagFilter
from osmium.osm import NODE, RELATION, WAY, osm_entity_bits

from ..core.graph import Floats
from .formats import unreadable
from .geometry import Box
from .sites import HOSPITAL, SITE_TAGS, STATION, Feature, read_features, sites_of
from .streets import StreetCollector, Streets
from .tags import read_road


def read_osm(path: Path, file_format: str, *, box: Box | None = None) -> Streets:
    """`file_format` is libosmium's name for it. Ways wholly outside `box` are passed over."""
    try:
        return _OsmReader(osmium.io.File(str(path.absolute()), file_format), box).read()
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise unreadable(path, error) from error


class _OsmReader:
    def __init__(self, file: osmium.io.File, box: Box | None) -> None:
        self._file = file
        self._box = box
        self._locations = osmium.index.create_map("flex_mem")
        self._locator = osmium.NodeLocationsForWays(self._locations)
        self._locator.ignore_errors()
        self._drafts: dict[int, tuple[float, float]] | None = None
        self._roads = StreetCollector()
        self._features: list[tuple[Feature, list[int]]] = []  # with their nodes
        self._relations: list[tuple[Feature, list[int]]] = []  # with their ways

    def read(self) -> Streets:
        self._read_nodes_and_relations()
        self._read_ways()
        self._read_members()
        features = [self._outlined(feature, nodes) for feature, nodes in self._features]
        return replace(
            self._roads.streets(self._positions(self._roads.node_ids())),
            hospitals=sites_of(features, HOSPITAL),
            stations=sites_of(features, STATION),
        )

    def _scan(self, entities: osm_entity_bits, *filters: Any) -> Iterator[Any]:
        with osmium.io.Reader(self._file, entities) as reader:
            found: Iterable[Any] = osmium.OsmFileIterator(reader, *filters)
            yield from (entity for entity in found if entity.visible)

    def _read_nodes_and_relations(self) -> None:
        for entity in self._scan(NODE | RELATION, self._locator, TagFilter(*SITE_TAGS)):
            for feature in read_features(entity.tags):
                if entity.is_node():
                    self._features.append((feature, [entity.id]))
                else:
                    ways = [member.ref for member in entity.members if member.type == "w"]
                    self._relations.append((feature, ways))

    def _read_ways(self) -> None:
        keys = KeyFilter("highway", *(key for key, _ in SITE_TAGS))
        # Passing the locator a way also makes it sort its index, which look-ups need.
        for way in self._scan(WAY, self._locator, keys):
            tags = way.tags
            if "highway" not in tags:
                for feature in read_features(tags):
                    self._features.append((feature, [node.ref for node in way.nodes]))
            elif (road := read_road(tags)) is None:
                self._roads.closed_ways += 1
            else:
                nodes = [node.ref for node in way.nodes]
                if self._box is None or self._box.holds(*self._positions(nodes).T).any():
                    self._roads.add(road, nodes)

    def _read_members(self) -> None:
        wanted = {way for _, ways in self._relations for way in ways if way > 0}
        if not wanted:
            return
        nodes = {way.id: [n.ref for n in way.nodes] for way in self._scan(WAY, IdFilter(wanted))}
        for feature, ways in self._relations:
            self._features.append((feature, [n for way in ways for n in nodes.get(way, [])]))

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

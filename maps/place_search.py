"""Finding a street, junction, address or place from what a caller said, with no network."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.graph import Floats, Ints, RoadGraph
from .names import ADDRESS, STREET, MapNames, NamedPoint, search_key
from .spelling import NameIndex

JUNCTION, POSITION = "junction", "position"
MOST_WORDS = 12

_LOCALITIES = {"city", "town", "village", "hamlet", "borough", "suburb", "quarter", "neighbourhood"}
_STOPS = {"bus_stop", "platform", "stop_position"}  # often named after the street itself
_SAME_STREET_M = 600.0  # longer than an edge
_SAME_PLACE_M = 200.0
_LOCALITY_M = 4000.0
_NEAR_NUMBERS = 40
_STREETS_CROSSED = 12
_WHOLE_NAME = 0.8  # a score
_UNSURE = "One of the streets has another name here, so check the corner."
_DEGREES = re.compile(r"\s*([-+]?\d{1,2}\.\d+)\s*[,;\s]\s*([-+]?\d{1,3}\.\d+)\s*")
_CORNER_OF = re.compile(
    r"^\s*(?:(?:at|on)\s+)?(?:the\s+)?(?:corner|junction|intersection|esquina|cruce|angle|ecke)"
    r"\s+(?:(?:of|de|von)\s+)?(?=\S)",
    re.IGNORECASE,
)
_CROSSING = re.compile(
    r"[&/@+\N{MULTIPLICATION SIGN}]|\s(?:and|at|x|y|con|esquina|e|com|et|und|ecke)\s", re.IGNORECASE
)


class PlaceMatch(NamedTuple):
    name: str
    kind: str
    lat: float
    lon: float
    near: str = ""  # the district, or else the nearest streets: many places share a name
    caveat: str = ""  # why the position may not be the patient's


@dataclass(slots=True)
class _Namesakes:
    """All that one name stands for."""

    street: str = ""  # as it is spelt, if it has edges
    addresses: list[NamedPoint] = field(default_factory=list)
    places: list[NamedPoint] = field(default_factory=list)


Scored = tuple[float, PlaceMatch]


class PlaceSearch:
    """`extra` are places that the map itself may lack, such as a scenario's hospitals."""

    def __init__(self, graph: RoadGraph, names: MapNames, extra: Iterable[NamedPoint] = ()) -> None:
        self._graph, self._names = graph, names
        by_name: defaultdict[str, list[NamedPoint]] = defaultdict(list)
        for point in (*extra, *names.places, *names.addresses):
            by_name[point.name].append(point)
        by_key: defaultdict[str, _Namesakes] = defaultdict(_Namesakes)
        for street in names.streets:
            by_key[search_key(street)].street = street
        street_keys = list(by_key)
        for name, points in by_name.items():
            entry = by_key[search_key(name)]
            for point in points:
                (entry.addresses if point.kind == ADDRESS else entry.places).append(point)
        self._entries = list(by_key.values())  # the streets come first
        self._index, self._street_index = NameIndex(list(by_key)), NameIndex(street_keys)
        self._localities = [place for place in names.places if place.kind in _LOCALITIES]
        self._locality_index = NameIndex([search_key(place.name) for place in self._localities])
        self._localities_m = self._in_metres(self._localities)
        self._vertices = KDTree(graph.project_m(graph.lat, graph.lon))

    def find(self, text: str, *, limit: int = 10) -> list[PlaceMatch]:
        """The matches, the best first. A comma may precede a cross street, district or flat."""
        if degrees := _DEGREES.fullmatch(text):
            lat, lon = float(degrees[1]), float(degrees[2])
            is_valid = abs(lat) <= 90 and abs(lon) <= 180
            return [self._placed(PlaceMatch(f"{lat}, {lon}", POSITION, lat, lon))] * is_valid
        found = list(self._readings(text, limit))
        head, _, tail = text.rpartition(",")
        districts = self._locality_index.rank(_words(tail), 1) if head else []
        for score, match in self._readings(head, limit) if head else ():
            if districts:
                apart_m = self._in_metres([match])[0] - self._localities_m[districts[0][1]]
                found.append((score + 0.1 / (1 + float(np.hypot(*apart_m)) / _LOCALITY_M), match))
            else:
                found.append((0.8 * score, match))
        best: dict[tuple[str, float, float], PlaceMatch] = {}
        for _, match in sorted(found, key=lambda scored: -scored[0]):
            if "&" in text and "&" not in match.name:
                match = match._replace(caveat=f"This is not a junction. {match.caveat}".strip())
            best.setdefault((match.name, match.lat, match.lon), match)
        return [self._placed(match) for match in list(best.values())[:limit]]

    def _readings(self, text: str, limit: int) -> Iterator[Scored]:
        """Any number may be a house's or part of a name, and any "and" may join two streets."""
        words = _words(text)
        whole = self._index.rank(words, limit)
        for score, row in whole:
            entry = self._entries[row]
            yield from ((score, match) for match in self._stretches(entry))
            for place in self._distinct(entry.places):
                match = PlaceMatch(place.name, place.kind, place.lat, place.lon)
                yield score * (0.9 if place.kind in _STOPS else 0.99), match
        numbers = [index for index, word in enumerate(words) if word[0].isdecimal()]
        for index in numbers[:3]:
            for score, row in self._index.rank(words[:index] + words[index + 1 :], limit):
                for fit, match in self._houses(self._entries[row], words[index]):
                    yield score * fit, match
        text = _CORNER_OF.sub("", text)
        crossings = list(_CROSSING.finditer(text))[:3]
        for crossing in crossings:
            sides = _words(text[: crossing.start()]), _words(text[crossing.end() :])
            yield from self._junctions(*sides)
            for side in sides:  # better than nothing, should the two never meet
                for score, row in self._street_index.rank(side, 1):
                    yield from ((score / 2, one) for one in self._stretches(self._entries[row]))
        # Two streets may be named with nothing between them, unless one name has all the words.
        if not crossings and not (whole and whole[0][0] >= _WHOLE_NAME):
            words = _words(text)
            for gap in range(1, len(words)):
                for score, match in self._junctions(words[:gap], words[gap:]):
                    yield 0.93 * score, match

    def _stretches(self, entry: _Namesakes, number: str = "") -> Iterator[PlaceMatch]:
        """A match for each separate street of the name, at the point of it nearest its middle."""
        graph = self._graph
        if entry.street:
            vertices = self._vertices_of(self._names.edges_of(entry.street))
            name, lat, lon = entry.street, graph.lat[vertices], graph.lon[vertices]
        elif entry.addresses:  # the map lacks the street itself, as one of main roads does
            name = entry.addresses[0].name
            lat, lon = np.array([(house.lat, house.lon) for house in entry.addresses]).T
        else:
            return
        points_m = graph.project_m(lat, lon)
        for group in _groups(points_m, _SAME_STREET_M):
            middle, span_m = _middle(points_m, group), np.hypot(*np.ptp(points_m[group], axis=0))
            caveat = f"The middle of a street {_length(span_m)} long." * bool(span_m > 300)
            if number:
                caveat = f"The map lacks number {number}. {caveat}".strip()
            at = float(lat[middle]), float(lon[middle])
            yield PlaceMatch(f"{number} {name}".strip(), STREET, *at, caveat=caveat)

    def _houses(self, entry: _Namesakes, number: str) -> Iterator[Scored]:
        exact = [
            house
            for house in entry.addresses
            if number in (parts := search_key(house.number).split()) or number == "".join(parts)
        ]
        for house in self._distinct(exact):
            yield 1.02, PlaceMatch(house.label, ADDRESS, house.lat, house.lon)
        wanted = _leading_number(number)

        def gap(house: NamedPoint) -> float:  # the other side of the street is a little farther
            difference = abs(_leading_number(house.number) - wanted)
            return difference + difference % 2 * 4

        close = [house for house in entry.addresses if gap(house) <= _NEAR_NUMBERS]
        known = self._distinct([*exact, *sorted(close, key=gap)], _SAME_STREET_M)
        for house in (house for house in known if house not in exact):
            caveat = f"The map lacks number {number}. This is number {house.number}."
            name = f"{number} {house.name}"
            yield 0.97, PlaceMatch(name, ADDRESS, house.lat, house.lon, caveat=caveat)
        if not exact:
            yield from ((0.95, match) for match in self._stretches(entry, number))

    def _junctions(self, first: list[str], second: list[str]) -> Iterator[Scored]:
        sides = []
        for words in (first, second):
            ranked = self._street_index.rank(words, _STREETS_CROSSED)
            streets = [(score, self._entries[row].street) for score, row in ranked]
            sides.append([(score, name, self._names.edges_of(name)) for score, name in streets])
        for (score, name, edges), (other_score, other, other_edges) in product(*sides):
            for vertex, caveat in self._meetings(edges, other_edges):
                at = self._graph.position(vertex)
                match = PlaceMatch(f"{name} & {other}", JUNCTION, *at, caveat=caveat)
                yield (score + other_score) / 2 + (0.0 if caveat else 0.05), match

    def _meetings(self, edges: Ints, other_edges: Ints) -> Iterator[tuple[int, str]]:
        """Where two streets meet, or else all but meet, as at a roundabout or a precinct."""
        # Two names of one road, or its name and its number, share edges but do not cross.
        own = self._vertices_of(np.setdiff1d(edges, other_edges, assume_unique=True))
        others = self._vertices_of(np.setdiff1d(other_edges, edges, assume_unique=True))
        meeting, points_m = np.intersect1d(own, others), self._vertices.data
        for group in _groups(points_m[meeting], _SAME_PLACE_M):
            sure = [
                index
                for index in group
                if self._is_on(meeting[index], edges) and self._is_on(meeting[index], other_edges)
            ]
            middle = _middle(points_m[meeting], np.array(sure) if sure else group)
            yield meeting[middle], "" if sure else _UNSURE
        if len(own) and len(others) and not len(meeting):
            gaps_m = np.asarray(KDTree(points_m[others]).query(points_m[own])[0])
            if gaps_m.min() < _SAME_PLACE_M:
                yield own[gaps_m.argmin()], f"On the map they pass {gaps_m.min():.0f} m apart."

    def _is_on(self, vertex: int, edges: Ints) -> bool:
        """Whether a street surely reaches the vertex. Its last edge may end under another name."""
        graph = self._graph
        touching = edges[(graph.tail[edges] == vertex) | (graph.head[edges] == vertex)]
        passes_through = len(self._vertices_of(touching)) > 2
        return passes_through or bool((self._names.names_per_edge[touching] == 1).any())

    def _placed(self, match: PlaceMatch) -> PlaceMatch:
        """Adds the match's district, or else its nearest streets."""
        point_m = self._in_metres([match])[0]
        away_m = np.linalg.norm(self._localities_m - point_m, axis=1)
        if len(away_m) and away_m.min() < _LOCALITY_M and match.kind not in _LOCALITIES:
            return match._replace(near=self._localities[away_m.argmin()].name)
        to_road_m, vertex = self._vertices.query(point_m)
        streets = self._names.describe(int(vertex)).split(" & ") * bool(to_road_m < _LOCALITY_M)
        return match._replace(near=" & ".join(one for one in streets if one not in match.name))

    def _distinct(
        self, points: list[NamedPoint], within_m: float = _SAME_PLACE_M
    ) -> list[NamedPoint]:
        """The first point of each cluster of nearby points."""
        return [points[group[0]] for group in _groups(self._in_metres(points), within_m)]

    def _vertices_of(self, edges: Ints) -> Ints:
        return np.union1d(self._graph.tail[edges], self._graph.head[edges])

    def _in_metres(self, points: Sequence[NamedPoint | PlaceMatch]) -> Floats:
        lat, lon = np.array([(point.lat, point.lon) for point in points]).reshape(-1, 2).T
        return self._graph.project_m(lat, lon)


def _words(text: str) -> list[str]:
    return search_key(text).split()[:MOST_WORDS]


def _leading_number(text: str) -> float:
    digits = re.match(r"\d{1,9}", text)
    return float(digits[0]) if digits else np.inf


def _length(length_m: float) -> str:
    return f"{length_m / 1000:.1f} km" if length_m >= 950 else f"{round(length_m, -2):.0f} m"


def _groups(points_m: Floats, within_m: float) -> list[Ints]:
    """The indexes of each chain of points that lie within reach of each other, largest first."""
    count = len(points_m)
    if count < 2:
        return [np.zeros(1, np.int32)] * count
    first, second = KDTree(points_m).query_pairs(within_m, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    found, labels = connected_components(links, directed=False)
    groups = (np.flatnonzero(labels == label).astype(np.int32) for label in range(found))
    return sorted(groups, key=len, reverse=True)


def _middle(points_m: Floats, group: Ints) -> int:
    offsets_m = points_m[group] - np.median(points_m[group], axis=0)
    return int(group[np.linalg.norm(offsets_m, axis=1).argmin()])

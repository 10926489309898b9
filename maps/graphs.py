"""NetworkX graphs and GraphML files in OSMnx's conventions, in and out."""

from __future__ import annotations

import math
import re
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np
import shapely
from pyproj import Transformer
from pyproj.exceptions import ProjError

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES, Floats
from ..runtime.files import replacing
from .formats import unreadable
from .geometry import line_length_m
from .packed import open_unpacked
from .speeds import FASTEST_KMH, SLOWEST_KMH
from .store import CompiledMap
from .streets import OSM_CREDIT, StreetCollector, Streets
from .tags import ROAD_KEYS, Road, read_road
from .text import plain_name

LARGEST_GRAPHML_BYTES = 2_000_000_000

_DEGREES = "epsg:4326"
_LIST = re.compile(r"\[(.*)\]", re.DOTALL)
_MISSING = {"", "nan", "None", "<NA>"}

Point = tuple[float, float]  # (x, y)
Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Link:
    """One direction of an edge. The other direction of the same street has an equal `reverse`."""

    tail: Hashable
    head: Hashable
    bends: tuple[Point, ...]
    length_m: float | None
    road_class: int

    def reverse(self) -> _Link:
        return replace(self, tail=self.head, head=self.tail, bends=self.bends[::-1])


def read_graphml(path: Path) -> Streets:
    try:
        with open_unpacked(path) as file, warnings.catch_warnings(action="ignore"):
            file.seek(LARGEST_GRAPHML_BYTES)
            too_large = bool(file.read(1))
            file.seek(0)
            graph = None if too_large else nx.read_graphml(file, force_multigraph=True)
    except (
        ParseError,
        nx.NetworkXError,
        ValueError,
        LookupError,
        EOFError,
        OSError,
        zlib.error,
    ) as error:
        raise unreadable(path, error) from error
    if graph is None:
        raise InputError(
            f"{path} holds over {LARGEST_GRAPHML_BYTES / 1e9:g} GB of GraphML. "
            "Give an .osm.pbf extract of the area."
        )
    return read_graph(graph, name=str(path))


def read_graph(graph: nx.Graph[Any], *, name: str) -> Streets:
    """A directed graph's edges are its driving directions, whatever their `oneway` says."""
    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"A map is a file, a place name, a box or a NetworkX graph, not {type(graph).__name__}."
        )
    nodes = {node: _node_point(node, values, name) for node, values in graph.nodes(data=True)}
    to_degrees = _unprojector(graph.graph.get("crs"), name)
    collector = StreetCollector()
    links: dict[_Link, Road] = {}
    for tail, head, values in _directed_edges(graph):
        try:
            bends = _bends(values.get("geometry"), nodes[tail], nodes[head])
        except (shapely.errors.ShapelyError, TypeError) as error:
            raise InputError(
                f"{name}: the geometry of the edge from {tail!r} to {head!r} is not a line."
            ) from error
        length_m = _positive(values.get("length"))
        if length_m is None and "travel_time" in values:
            length_m = line_length_m(to_degrees(np.array([nodes[tail], *bends, nodes[head]])))
        if (road := _read_edge(values, length_m)) is None:
            collector.closed_ways += 1
            continue
        link = _Link(tail, head, bends, length_m and round(length_m, 3), road.road_class)
        links[link] = max(road, links.get(link, road), key=lambda each: each.forward_kmh)
    points = _collect(links, nodes, collector)
    positions = to_degrees(points[collector.node_ids()])
    return replace(collector.streets(positions), credit=_credit(graph))


def _node_point(node: Hashable, values: Attributes, name: str) -> Point:
    try:
        return float(values.get("x", values.get("lon"))), float(values.get("y", values.get("lat")))
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: node {node!r} has no position. Each node needs numbers x (longitude) and "
            "y (latitude), as OSMnx writes them."
        ) from None


def _directed_edges(graph: nx.Graph[Any]) -> Iterator[tuple[Hashable, Hashable, Attributes]]:
    for tail, head, values in graph.edges(data=True):
        if graph.is_directed():
            yield tail, head, values
        elif "from" in values and _is_true(values.get("oneway")):
            # `osmnx.convert.to_undirected` records where a one-way street starts.
            ends = (tail, head) if str(values["from"]) == str(tail) else (head, tail)
            yield *ends, values
        else:
            yield tail, head, values
            yield head, tail, values


def _read_edge(values: Attributes, length_m: float | None) -> Road | None:
    """The edge as a one-way road.

    Simplifying merges ways, and lists the values in which they differ. Such an edge is closed if
    any of them is, and takes the lowest of their classes and the mean of their limits.
    """
    listed = {key: items for key in ROAD_KEYS if (items := _items(values.get(key)))}
    listed.setdefault("highway", ["road"])
    limits = {key: ";".join(items) for key, items in listed.items() if key.startswith("maxspeed")}
    roads = []
    for index in range(max(map(len, listed.values()))):
        tags = {key: items[index % len(items)] for key, items in listed.items()}
        if (road := read_road(tags | limits)) is None:
            return None
        roads.append(road)
    road = max(roads, key=lambda each: each.road_class)
    posted_kmh = road.backward_kmh if _is_true(values.get("reversed")) else road.forward_kmh
    stated_kmh = _stated_kmh(values, length_m)
    unread = road.limit_unread and not stated_kmh
    return Road(road.road_class, True, False, stated_kmh or posted_kmh, 0.0, unread)


def _stated_kmh(values: Attributes, length_m: float | None) -> float | None:
    travel_s = _positive(values.get("travel_time"))
    kmh = 3.6 * length_m / travel_s if length_m and travel_s else _positive(values.get("speed_kph"))
    return kmh and min(max(kmh, SLOWEST_KMH), FASTEST_KMH)


def _items(value: object) -> list[str]:
    """GraphML holds every value as text, a list too: "['residential', 'service']"."""
    if value is None:
        return []
    if isinstance(value, list | tuple | set):
        parts = sorted(str(item) for item in value)
    elif inner := _LIST.fullmatch(str(value)):
        parts = sorted(part.strip(" '\"") for part in inner[1].split(","))
    else:
        parts = [str(value)]
    return [part for part in parts if part not in _MISSING]


def _is_true(value: object) -> bool:
    return str(value).lower() in {"true", "yes", "1", "1.0"}


def _positive(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _bends(geometry: Any, tail: Point, head: Point) -> tuple[Point, ...]:
    """The line's inner points from `tail` to `head`, whichever way it was drawn."""
    if geometry is None or (isinstance(geometry, str | float) and str(geometry) in _MISSING):
        return ()
    line = shapely.from_wkt(geometry) if isinstance(geometry, str) else geometry
    points = [(x, y) for x, y in shapely.get_coordinates(line).tolist()]
    if points and math.dist(points[0], head) < math.dist(points[0], tail):
        points.reverse()
    return tuple(points[1:-1])


def _collect(
    links: dict[_Link, Road], nodes: Mapping[Hashable, Point], collector: StreetCollector
) -> Floats:
    """Adds each street once, with both its directions, and returns the points that it numbered."""
    numbers = {node: number for number, node in enumerate(nodes)}
    points = list(nodes.values())
    while links:
        link, road = links.popitem()
        if back := links.pop(link.reverse(), None):
            road = road._replace(backward=True, backward_kmh=back.forward_kmh)
        inner = range(len(points), len(points) + len(link.bends))
        points.extend(link.bends)
        way = [numbers[link.tail], *inner, numbers[link.head]]
        collector.add(road, way, length_m=link.length_m or math.nan)
    return np.array(points).reshape(-1, 2)


def _unprojector(crs: Any, name: str) -> Callable[[Floats], Floats]:
    """A function from the graph's (x, y) rows to (lat, lon) rows."""
    try:
        transformer = Transformer.from_crs(crs or _DEGREES, _DEGREES, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"{name} has an unknown crs, {plain_name(str(crs))!r}. Give an EPSG code."
        ) from error

    def to_degrees(points: Floats) -> Floats:
        lon, lat = np.array(transformer.transform(*points.T.tolist()))
        if not ((np.abs(lat) <= 90) & (np.abs(lon) <= 180)).all():
            raise InputError(
                f"{name} has positions that are not on Earth. x is the longitude and y the "
                "latitude; if they are metres, set the graph's crs, such as 'epsg:32632'."
            )
        return np.stack([lat, lon], axis=1)

    return to_degrees


def _credit(graph: nx.Graph[Any]) -> str:
    if "credit" in graph.graph:
        return plain_name(str(graph.graph["credit"]))
    return OSM_CREDIT if any("osmid" in values for *_, values in graph.edges(data=True)) else ""


def to_networkx(compiled: CompiledMap) -> nx.MultiDiGraph[int]:
    """A graph that OSMnx can route on and draw. `length` is in metres, `travel_time` in seconds."""
    roads = compiled.graph
    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph(
        crs=_DEGREES, simplified=True, credit=compiled.credit
    )
    positions = zip(roads.lat.tolist(), roads.lon.tolist(), strict=True)
    graph.add_nodes_from((v, {"x": lon, "y": lat}) for v, (lat, lon) in enumerate(positions))
    pairs = list(zip(roads.tail.tolist(), roads.head.tolist(), strict=True))
    joined = set(pairs)
    for edge, (tail, head) in enumerate(pairs):
        length_m, travel_s = round(roads.length_m.item(edge), 3), roads.travel_ms.item(edge) / 1000
        values: dict[str, Any] = {
            "highway": ROAD_CLASSES[roads.road_class[edge]],
            "oneway": (head, tail) not in joined,
            "length": length_m,
            "travel_time": travel_s,
            "speed_kph": round(3.6 * length_m / travel_s, 1),
        }
        if roads.first_bend[edge] < roads.first_bend[edge + 1]:
            values["geometry"] = shapely.LineString(np.flip(roads.polyline([tail, head]), axis=1))
        graph.add_edges_from([(tail, head, values)])
    return graph


def write_graphml(compiled: CompiledMap, path: Path) -> None:
    """In the form that `osmnx.load_graphml` reads."""
    import osmnx

    with replacing(path) as draft:
        osmnx.save_graphml(to_networkx(compiled), draft)

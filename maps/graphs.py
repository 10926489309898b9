"""NetworkX graphs and GraphML files in OSMnx's conventions, in and out."""

from __future__ import annotations

import gc
import math
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from pyproj import Transformer
from pyproj.exceptions import ProjError

from ..core.errors import InputError
from ..core.graph import ROAD_CLASSES, Floats
from ..core.wording import counted
from ..runtime.files import replacing
from .geometry import line_length_m
from .graphml import Attributes, PlainGraph, parse_graphml
from .landmarks import NAME_KEYS
from .speeds import FASTEST_KMH, SLOWEST_KMH
from .store import CompiledMap
from .streets import OSM_CREDIT, StreetCollector, Streets
from .tags import BARRIER_KEYS, ROAD_KEYS, Road, read_road, stops_ambulances
from .text import plain_name
from .vehicle import NO_SIZE, VAN, VehicleSize

if TYPE_CHECKING:
    import networkx as nx

MOST_BENDS = 3_000_000

_DEGREES = "epsg:4326"
_LIST = re.compile(r"\[(.*)\]", re.DOTALL)
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,'"\s][^,]*)""")
_LONGEST_LIST = 100
_MISSING = {"", "nan", "None", "<NA>"}
_TAG_KEYS = frozenset([*ROAD_KEYS, "reversed"])
_NAME_KEYS = frozenset(NAME_KEYS)
_WANTED = _TAG_KEYS | {
    *NAME_KEYS,
    *("x", "y", "lat", "lon", "crs", "credit", "osmid", "from", *BARRIER_KEYS),
    *("geometry", "length", "travel_time", "speed_kph", "railway", "waterway"),
}
# OSMnx keeps none of these unless it is told to.
_ACCESS_KEYS = frozenset({"motorcar", "motor_vehicle", "vehicle", "emergency", "psv", "maxheight"})
_NO_ACCESS_TAGS = (
    "The graph has no access tags such as motor_vehicle, emergency, maxheight or barrier, which "
    "OSMnx drops by default. Roads closed to an ambulance may be driven. Prefer an .osm.pbf file."
)

Point = tuple[float, float]  # (x, y)
# One direction of an edge: its tail, head, bends, stated length in metres and class.
Link = tuple[int, int, tuple[Point, ...], float | None, int]
TagItems = tuple[tuple[str, Any], ...]


def read_graphml(path: Path, vehicle: VehicleSize = VAN) -> Streets:
    with _collector_paused():
        return _read(parse_graphml(path, _WANTED), str(path), vehicle)


def read_graph(graph: nx.Graph[Any], *, name: str, vehicle: VehicleSize = VAN) -> Streets:
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"A map is a file, a place name, a box or a NetworkX graph, not {type(graph).__name__}."
        )
    nodes, edges = graph.nodes(data=True), list(graph.edges(data=True))
    return _read(PlainGraph(graph.graph, nodes, edges, graph.is_directed()), name, vehicle)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pauses the garbage collector, which would scan the growing graph again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read(graph: PlainGraph, name: str, vehicle: VehicleSize) -> Streets:
    """A directed graph's edges are its driving directions, whatever their `oneway` says."""
    collector = StreetCollector(vehicle)
    numbers, points = _read_nodes(graph, name, collector)
    to_degrees = _unprojector(graph.attributes.get("crs"), name)
    links: dict[Link, tuple[Road, tuple[str, ...]]] = {}
    bend_count = 0
    for start, end, values in _directed_edges(graph, collector):
        try:
            tail, head = numbers[start], numbers[end]
            bends = _bends(values.get("geometry"), points[tail], points[head])
        except KeyError as error:
            raise InputError(f"{name}: an edge names the node {error}, which is absent.") from None
        except (shapely.errors.ShapelyError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"{name}: the geometry of the edge from {start!r} to {end!r} is not a line."
            ) from error
        if (bend_count := bend_count + len(bends)) > MOST_BENDS:
            raise InputError(f"{name} has over {MOST_BENDS:,} bends. Give an .osm.pbf extract.")
        length_m = _positive(values.get("length"))
        if length_m is None and "travel_time" in values:
            length_m = line_length_m(to_degrees(np.array([points[tail], *bends, points[head]])))
        given = _tag_items(values, _TAG_KEYS)
        if (road := _read_edge(given, vehicle)) is None:
            collector.closed_ways += 1
            if _read_edge(given, NO_SIZE) is not None:
                collector.tight_ways += 1
                collector.mouths.update((tail, head))
            continue
        if values and (kmh := _stated_kmh(values, length_m)):
            road = Road(road.road_class, True, False, kmh, no_waiting=road.no_waiting)
        link = tail, head, bends, length_m and round(length_m, 3), road.road_class
        if link not in links or road.forward_kmh >= links[link][0].forward_kmh:
            links[link] = road, _read_names(_tag_items(values, _NAME_KEYS))
    _collect(links, points, collector)
    is_from_osm = any("osmid" in values for *_, values in graph.edges)
    if is_from_osm and all(_ACCESS_KEYS.isdisjoint(values) for *_, values in graph.edges):
        collector.notes.append(_NO_ACCESS_TAGS)
    streets = collector.streets(to_degrees(np.array(points).reshape(-1, 2)[collector.node_ids()]))
    credit = graph.attributes.get("credit", OSM_CREDIT if is_from_osm else "")
    return replace(streets, credit=plain_name(str(credit)))


def _read_nodes(
    graph: PlainGraph, name: str, collector: StreetCollector
) -> tuple[dict[Hashable, int], list[Point]]:
    """Each node's number, and the points in that order."""
    numbers: dict[Hashable, int] = {}
    points: list[Point] = []
    for node, values in graph.nodes:
        if "barrier" in values:
            tags = {key: ";".join(_items(values.get(key))) for key in BARRIER_KEYS}
            if stops_ambulances(tags, collector.vehicle):
                collector.barriers.add(len(points))
        numbers[node] = len(points)
        points.append(_node_point(node, values, name))
    return numbers, points


def _node_point(node: Hashable, values: Attributes, name: str) -> Point:
    try:
        return float(values.get("x", values.get("lon"))), float(values.get("y", values.get("lat")))
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: node {node!r} has no position. Each node needs numbers x (longitude) and "
            "y (latitude), as OSMnx writes them."
        ) from None


def _directed_edges(
    graph: PlainGraph, collector: StreetCollector
) -> Iterator[tuple[Hashable, Hashable, Attributes]]:
    """Among roads, an OpenStreetMap way with no `highway` is a railway, a stream or the like."""
    has_classes = any("highway" in values for *_, values in graph.edges)
    keys = ("railway", "waterway", "osmid") if has_classes else ("railway", "waterway")
    others = 0
    for tail, head, values in graph.edges:
        if not _items(values.get("highway")) and any(_items(values.get(key)) for key in keys):
            others += 1
        elif graph.is_directed:
            yield tail, head, values
        elif "from" in values and _is_true(values.get("oneway")):
            # `osmnx.convert.to_undirected` records where a one-way street starts.
            ends = (tail, head) if str(values["from"]) == str(tail) else (head, tail)
            yield *ends, values
        else:
            yield tail, head, values
            yield head, tail, values
    if others:
        collector.closed_ways += others
        collector.notes.append(
            f"Left out {counted(others, 'edge')} with no highway tag, such as railways and streams."
        )


@lru_cache(maxsize=4096)
def _read_names(given: TagItems) -> tuple[str, ...]:
    values = dict(given)
    names = (plain_name(name) for key in NAME_KEYS if key in values for name in _items(values[key]))
    return tuple(dict.fromkeys(filter(None, names)))


def _tag_items(values: Attributes, keys: frozenset[str]) -> TagItems:
    if keys.isdisjoint(values):
        return ()
    return tuple(
        [
            tag if type(tag[1]) is str else (tag[0], tuple(_items(tag[1])))
            for tag in values.items()
            if tag[0] in keys
        ]
    )


@lru_cache(maxsize=4096)
def _read_edge(given: TagItems, vehicle: VehicleSize) -> Road | None:
    """The edge as a one-way road.

    Simplifying merges ways, and lists the values in which they differ. Such an edge is closed if
    any of them is, and takes the lowest of their classes and the mean of their limits.
    """
    listed = {key: items for key, value in given if (items := _items(value))}
    listed.setdefault("highway", ["road"])
    limits = {key: ";".join(items) for key, items in listed.items() if key.startswith("maxspeed")}
    turned = {_is_true(item) for item in listed.get("reversed", [])}
    roads = []
    for index in range(max(map(len, listed.values()))):
        tags = {key: items[index % len(items)] for key, items in listed.items()}
        if (road := read_road(tags | limits, vehicle)) is None:
            return None
        # OSMnx gives a two-way road both edges, even if a tag closes one direction.
        is_two_way = len(turned) == 1 and tags.get("oneway", "").lower() == "false"
        if is_two_way and not (road.backward if True in turned else road.forward):
            return None
        roads.append(road)
    road = max(roads, key=lambda each: each.road_class)
    posted_kmh = road.backward_kmh if turned == {True} else road.forward_kmh
    no_waiting = any(each.no_waiting for each in roads)
    return Road(road.road_class, True, False, posted_kmh, 0.0, road.limit_unread, no_waiting)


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
        parts = sorted("".join(item).strip() for item in _ITEM.findall(inner[1])[:_LONGEST_LIST])
    else:
        parts = [str(value)]
    return [part for part in parts if part not in _MISSING]


def _is_true(value: object) -> bool:
    return str(value).lower() in {"true", "yes", "1", "1.0"}


def _positive(value: Any) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _bends(geometry: Any, tail: Point, head: Point) -> tuple[Point, ...]:
    """The line's inner points from `tail` to `head`, whichever way it was drawn."""
    if geometry is None or (isinstance(geometry, str | float) and str(geometry) in _MISSING):
        return ()
    points = _line_points(geometry)
    if points and math.dist(points[0], head) < math.dist(points[0], tail):
        points.reverse()
    return tuple(points[1:-1])


def _line_points(geometry: Any) -> list[Point]:
    if isinstance(geometry, str):
        if geometry.startswith("LINESTRING (") and geometry.endswith(")"):
            with suppress(ValueError):  # as OSMnx writes it, which is quicker to read here
                return [(float(x), float(y)) for x, y in map(str.split, geometry[12:-1].split(","))]
        if geometry.count("(") > _LONGEST_LIST:  # GEOS recurses
            raise TypeError
        geometry = shapely.from_wkt(geometry)
    return [(x, y) for x, y in shapely.get_coordinates(geometry).tolist()]


def _collect(
    links: dict[Link, tuple[Road, tuple[str, ...]]], points: list[Point], collector: StreetCollector
) -> None:
    """Adds each street once, with both its directions. Its bends are added to `points`."""
    while links:
        (tail, head, bends, length_m, road_class), (road, names) = links.popitem()
        if back := links.pop((head, tail, bends[::-1], length_m, road_class), None):
            kmh = road.forward_kmh, back[0].forward_kmh
            road = Road(road_class, True, True, *kmh, road.limit_unread, road.no_waiting)
        inner = range(len(points), len(points) + len(bends))
        points.extend(bends)
        collector.add(road, [tail, *inner, head], names=names, length_m=length_m or math.nan)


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


def to_networkx(compiled: CompiledMap) -> nx.MultiDiGraph[int]:
    """A graph that OSMnx can route on and draw. `length` is in metres, `travel_time` in seconds."""
    import networkx as nx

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
        if name := compiled.names.street_of(edge):
            values["name"] = name
        if roads.first_bend[edge] < roads.first_bend[edge + 1]:
            values["geometry"] = shapely.LineString(np.flip(roads.polyline([tail, head]), axis=1))
        graph.add_edges_from([(tail, head, values)])
    return graph


def write_graphml(compiled: CompiledMap, path: Path) -> None:
    """Writes the map in the form that `osmnx.load_graphml` reads."""
    import osmnx

    with replacing(path) as draft:
        osmnx.save_graphml(to_networkx(compiled), draft)

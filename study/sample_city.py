"""Makes the data files of `maps/sample/` from the Coquimbo example in AequilibraE's wheel.

pip download --no-deps aequilibrae==1.7.2
python -m ambuswarm.study.sample_city aequilibrae-1.7.2-*.whl maps/sample
"""

from __future__ import annotations

import io
import sqlite3
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import osmium
import typer
from matplotlib.path import Path as Outline
from osmium.osm.mutable import Node, Way

from ..core.graph import ROAD_CLASSES, Floats, RoadGraph
from ..maps.load import load_map
from ..maps.snap import Snapper
from ..runtime.csv_files import write_csv
from .planning.zones import travel_s
from .solvers.interchange import quick_median

UNITS = 10
BASIC_UNITS = (2, 5, 7, 9)  # by number, from north to south; the rest are advanced
BUSY_SHARE = 1 / 3
HOSPITALS = [
    ("Hospital San Juan de Dios", -29.908191, -71.249732),
    ("Hospital San Pablo", -29.967689, -71.336153),
]
CELL_M = 200.0
_WITHOUT_HOMES = [ROAD_CLASSES.index("motorway"), ROAD_CLASSES.index("trunk")]
_SPATIALITE_HEADER_BYTES = 43


def convert(wheel: Path, folder: Path) -> None:
    """Write the sample city's streets and tables into FOLDER."""
    streets = folder / "streets.osm.pbf"
    with _database(wheel) as database:
        _write_streets(database, streets)
        zones = database.execute("SELECT population, geometry FROM zones").fetchall()
    graph = load_map(streets).graph
    vertices, people = _gather_in_cells(graph, _people_by_vertex(graph, zones))
    stations = _best_stations(graph, vertices, people)
    names = [f"Generated station {number}" for number in range(1, UNITS + 1)]
    write_csv(folder / "hospitals.csv", ["name", "lat", "lon"], HOSPITALS)
    write_csv(
        folder / "population.csv",
        ["lat", "lon", "weight"],
        [(*_rounded(graph, v), round(count)) for v, count in zip(vertices, people, strict=True)],
    )
    write_csv(
        folder / "stations.csv",
        ["name", "lat", "lon"],
        [(name, *_rounded(graph, vertex)) for name, vertex in zip(names, stations, strict=True)],
    )
    write_csv(
        folder / "fleet.csv",
        ["unit", "station", "type"],
        [
            (f"A{number:02}", name, "BLS" if number in BASIC_UNITS else "ALS")
            for number, name in enumerate(names, start=1)
        ],
    )


@contextmanager
def _database(wheel: Path) -> Iterator[sqlite3.Connection]:
    with zipfile.ZipFile(wheel) as package:
        packed = io.BytesIO(package.read("aequilibrae/reference_files/coquimbo.zip"))
    with zipfile.ZipFile(packed) as example, tempfile.TemporaryDirectory() as scratch:
        path = example.extract("project_database.sqlite", scratch)
        with closing(sqlite3.connect(path)) as database:
            yield database


def _write_streets(database: sqlite3.Connection, path: Path) -> None:
    """Ids are made up. Links meet only at their ends, so a bridge never joins the road below."""
    links = database.execute(
        "SELECT a_node, b_node, direction, link_type, speed_ab, name, geometry FROM links "
        "WHERE link_type != 'centroid_connector' ORDER BY link_id"
    )
    nodes: dict[object, Node] = {}
    ways: list[Way] = []
    for start, end, direction, link_type, limit_kmh, name, geometry in links:
        points = _read_points(_spatialite_body(geometry)).tolist()
        keys = [start, *((len(ways), bend) for bend in range(len(points) - 2)), end]
        for key, (lon, lat) in zip(keys, points, strict=True):
            nodes.setdefault(key, Node(id=len(nodes) + 1, location=(lon, lat)))
        tags = {"highway": link_type, "oneway": {1: "yes", 0: "no", -1: "-1"}[direction]}
        if limit_kmh:
            tags["maxspeed"] = f"{limit_kmh:g}"
        if name:
            tags["name"] = name
        ways.append(Way(id=len(ways) + 1, nodes=[nodes[key].id or 0 for key in keys], tags=tags))
    file = osmium.io.File(str(path), "pbf,add_metadata=false")
    with osmium.SimpleWriter(file, overwrite=True) as writer:
        for node in nodes.values():
            writer.add_node(node)
        for way in ways:
            writer.add_way(way)


def _spatialite_body(geometry: bytes) -> io.BytesIO:
    return io.BytesIO(geometry[_SPATIALITE_HEADER_BYTES:])


def _read_count(body: io.BytesIO) -> int:
    return int(struct.unpack("<i", body.read(4))[0])


def _read_points(body: io.BytesIO) -> Floats:
    """(lon, lat) rows."""
    return np.frombuffer(body.read(16 * _read_count(body)), "<f8").reshape(-1, 2)


def _read_rings(body: io.BytesIO) -> Iterator[Floats]:
    """The outer and inner rings of a multipolygon."""
    for _ in range(_read_count(body)):
        body.read(5)  # a marker and the member's type
        for _ in range(_read_count(body)):
            yield _read_points(body)


def _people_by_vertex(graph: RoadGraph, zones: list[tuple[float, bytes]]) -> Floats:
    """Each zone's people, shared among its vertices by the length of street around them.

    A zone with no street that can be reached puts its people at the vertex nearest its middle.
    """
    two_way = np.isin(
        graph.head.astype(np.int64) * graph.vertex_count + graph.tail,
        graph.tail.astype(np.int64) * graph.vertex_count + graph.head,
    )
    share_m = graph.length_m / (1 + two_way) * ~np.isin(graph.road_class, _WITHOUT_HOMES)
    street_m = np.bincount(graph.tail, share_m) + np.bincount(graph.head, share_m)
    points = np.stack([graph.lon, graph.lat], axis=1)
    people = np.zeros(graph.vertex_count)
    for population, geometry in zones:
        rings = list(_read_rings(_spatialite_body(geometry)))
        inside = np.logical_xor.reduce([Outline(ring).contains_points(points) for ring in rings])
        if street_m[inside].any():
            people[inside] += population * street_m[inside] / street_m[inside].sum()
        else:
            lon, lat = rings[0].mean(axis=0)
            people[Snapper(graph).snap(lat, lon)[0]] += population
    return people


def _gather_in_cells(graph: RoadGraph, people: Floats) -> tuple[list[int], Floats]:
    """The people of each square cell, at its most peopled vertex, which keeps the file small."""
    by_size = np.argsort(-people, kind="stable")
    cells = graph.project_m(graph.lat, graph.lon)[by_size] // CELL_M
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(cell.ravel(), people[by_size]).astype(np.float64)
    return by_size[first][totals >= 1].tolist(), totals[totals >= 1]


def _best_stations(graph: RoadGraph, vertices: list[int], people: Floats) -> list[int]:
    """A p-median, improved by moving one station at a time to allow for busy units."""
    costs = travel_s(graph, vertices, vertices) * people
    chosen = quick_median(costs, UNITS)
    settled = False
    while not settled:
        settled = True
        for slot, site in enumerate(chosen):
            expected = _expected_costs(costs, others=chosen[:slot] + chosen[slot + 1 :])
            if expected.min() < expected[site]:
                chosen[slot], settled = int(expected.argmin()), False
    return sorted((vertices[site] for site in chosen), key=lambda vertex: -graph.lat[vertex])


def _expected_costs(costs: Floats, *, others: list[int]) -> Floats:
    """For each site added to `others`, the cost when the nearest unit that is free answers."""
    ranked = [-np.inf, *np.sort(costs[others], axis=0), np.inf]
    expected = np.zeros(len(costs))
    for rank, (nearer, farther) in enumerate(pairwise(ranked)):
        expected += (1 - BUSY_SHARE) * BUSY_SHARE**rank * costs.clip(nearer, farther).sum(axis=1)
    return expected


def _rounded(graph: RoadGraph, vertex: int) -> tuple[float, float]:
    lat, lon = graph.position(vertex)
    return round(lat, 6), round(lon, 6)


if __name__ == "__main__":
    typer.run(convert)

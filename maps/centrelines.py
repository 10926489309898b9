"""Road centrelines in a GIS file, as streets.

Lines meet where they share a point, and where one ends within a metre of another. Lines that
merely cross do not meet, as at a bridge; nor do ends whose stated levels differ.
"""

from __future__ import annotations

import sys
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..core.errors import InputError
from ..core.graph import METRES_PER_DEGREE, Floats
from ..core.wording import listed
from .centreline_columns import CentrelineOptions, Columns, find_columns
from .centreline_values import CentrelineTags
from .geometry import wrapped
from .landmarks import street_names
from .layers import open_layer
from .osm_columns import has_osm_ids, unpacked
from .sites import read_features, with_sites
from .streets import OSM_CREDIT, Indices, StreetCollector, Streets
from .tags import HIGHWAY_VALUES, Road, stops_ambulances
from .vehicle import VAN, VehicleSize

MOST_POINTS = 10_000_000

_REACH_M = 1.0
_LINES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING)


def read_centrelines(path: Path, options: CentrelineOptions, vehicle: VehicleSize = VAN) -> Streets:
    columns, shapes, notes = _read_layer(path, options)
    lines, feature = _lines(path, shapes)
    names = find_columns(path, columns, options)
    reading = CentrelineTags(path, columns, names, options, notes)
    collector = StreetCollector(vehicle)
    roads: dict[int, tuple[Road, tuple[str, ...]]] = {}  # with their names, by feature
    left_out: Counter[str] = Counter()
    has_line, missing, sites, barriers = set(feature.tolist()), [], [], []
    for index, (tags, cause) in enumerate(reading.tags(len(shapes), _points(lines[0])[0].tolist())):
        for site in read_features(tags):
            sites.append(replace(site, outline=tuple(map(tuple, _points(shapes[index]).tolist()))))
        if index not in has_line:
            if not reading.is_osm or (shapes[index] is None and not cause):
                missing.append(index + 1)
            elif shapely.get_dimensions(shapes[index]) == 0 and stops_ambulances(tags, vehicle):
                barriers.append(index)
        elif road := collector.read(tags, [index]):  # until lines are joined, mouths are features
            roads[index] = road, street_names(tags)
        elif cause:
            left_out[cause] += 1
            collector.mouths.update([index] * (tags.get("highway") not in HIGHWAY_VALUES))
    if missing:
        notes.append(f"Left out features that have no line: number {listed(missing)}.")
    if left_out:
        causes = listed((f"{n:,} with {cause}" for cause, n in left_out.most_common()), limit=20)
        notes.append(f"Left out lines that are not roads to drive on: {causes}.")
    collector.notes += [f"Centrelines: {note}" for note in notes]
    is_open = np.isin(feature, list(roads))
    lines, feature = lines[is_open], feature[is_open]
    levels = np.zeros((len(shapes), 2), np.intp)
    for end, role in enumerate(("from level", "to level")):
        levels[:, end] = list(map(_level, columns[names[role]])) if role in names else 0
    line = np.repeat(np.arange(len(lines)), shapely.get_num_coordinates(lines))
    positions, nodes = _join(_points(lines), line, levels[feature])
    for index, way in zip(feature.tolist(), nodes, strict=True):
        collector.add(roads[index][0], way, names=roads[index][1])
    collector.barriers = _nodes_on(positions, shapes[barriers])
    collector.mouths = _nodes_on(positions, shapes[list(collector.mouths)])
    streets = with_sites(collector.streets(positions[collector.node_ids()]), sites)
    return replace(streets, credit=OSM_CREDIT if reading.is_osm or has_osm_ids(columns) else "")


def _nodes_on(positions: Floats, shapes: Any) -> set[int]:
    """The nodes at a point of one of the shapes. Positions are compared as complex numbers."""
    return set(np.flatnonzero(np.isin(positions @ [1, 1j], _points(shapes) @ [1, 1j])).tolist())


def _read_layer(path: Path, options: CentrelineOptions) -> tuple[Columns, Any, list[str]]:
    batches: list[Any] = [np.zeros(0, object)]
    with open_layer(
        path,
        shapes="lines",
        layer=options.layer,
        crs=options.crs,
        encoding=options.encoding,
        flag="--layer",
    ) as layer:
        cells: list[list[str]] = [[] for _ in layer.columns]
        for rows, shapes in layer.batches:
            batches.append(shapes)
            for column, more in zip(cells, zip(*rows, strict=True), strict=False):
                column += map(sys.intern, map(str.strip, more))
    columns = unpacked(dict(zip(layer.columns, cells, strict=True)))
    return columns, np.concatenate(batches), list(layer.notes)


def _points(shapes: Any) -> Floats:
    """The shapes' points as (lat, lon) rows."""
    return shapely.get_coordinates(shapes)[:, ::-1].round(7)


def _level(cell: str) -> int:
    return int(cell) if cell.removeprefix("-").isdecimal() and len(cell) < 6 else 0


def _lines(path: Path, shapes: Any) -> tuple[Any, Indices]:
    """Each part of each shape that is a line, and the feature that it is of."""
    if shapely.get_num_coordinates(shapes).sum() > MOST_POINTS:
        raise InputError(f"{path} has over {MOST_POINTS:,} points. Give a smaller part.")
    parts, feature = shapely.get_parts(shapes, return_index=True)
    is_line = np.isin(shapely.get_type_id(parts), _LINES) & (shapely.get_num_points(parts) > 1)
    if not is_line.any():
        raise InputError(f"{path} holds no lines, so it is not a map of road centrelines.")
    if not (np.abs(shapely.get_coordinates(parts[is_line])) <= (180, 90)).all():
        raise InputError(f"{path} has positions that are not on Earth. Check its --crs.")
    return parts[is_line], feature[is_line]


def _join(points: Floats, line: Indices, levels: Indices) -> tuple[Floats, list[list[int]]]:
    """The (lat, lon) of each node, and each line's nodes. `levels` are of each line's two ends."""
    if not len(points):
        return points, []
    first = np.flatnonzero(np.diff(line, prepend=-1))
    last = np.append(first[1:], len(line)) - 1
    level = np.zeros(len(points))
    level[first], level[last] = levels.T
    _, at, node = np.unique(
        np.column_stack([points, level]), axis=0, return_index=True, return_inverse=True
    )
    node = node.ravel()
    ends = np.concatenate([first, last])
    links, inserted = _near_misses(points, line, node, ends[level[ends] == 0], level)
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(at), len(at)))
    _, merged = connected_components(graph.tocsr(), directed=False)
    positions = points[at[np.unique(merged, return_index=True)[1]]]
    ways: list[list[int]] = [[] for _ in first]
    for index, (way, each) in enumerate(zip(line.tolist(), merged[node].tolist(), strict=True)):
        ways[way].append(each)
        if index in inserted:
            ways[way] += [merged.item(other) for _, other in sorted(inserted[index])]
    return positions, ways


def _near_misses(
    points: Floats, line: Indices, node: Indices, ends: Indices, level: Floats
) -> tuple[Indices, dict[int, list[tuple[float, int]]]]:
    """Pairs of nodes to merge; and by the point that starts a segment, nodes to put along it."""
    east = wrapped(points[:, 1] - points[0, 1]) * np.cos(np.radians(points[:, 0].mean()))
    xy = np.column_stack([east, points[:, 0]]) * METRES_PER_DEGREE
    # Where three ends meet there is a junction already, and what passes it is a bridge.
    ends = ends[np.bincount(node)[node[ends]] <= 2]
    starts = np.flatnonzero((line[:-1] == line[1:]) & (node[:-1] != node[1:]))
    segments = shapely.linestrings(np.stack([xy[starts], xy[starts + 1]], axis=1))
    tree = shapely.STRtree(np.asarray(segments))
    links: list[tuple[int, int]] = []
    inserted: dict[int, list[tuple[float, int]]] = defaultdict(list)
    is_loose = np.bincount(node) == 1
    for batch in np.array_split(ends, len(ends) // 200 + 1):
        found, hit = tree.query(shapely.points(xy[batch]), "dwithin", _REACH_M)
        if len(hit) > 100 * len(batch) + 1000:
            raise InputError("The centrelines are heaped on one spot. Check their --crs.")
        end, start = batch[found], starts[hit]
        apart = (node[end] != node[start]) & (node[end] != node[start + 1])
        for here, there in zip(end[apart].tolist(), start[apart].tolist(), strict=True):
            gaps_m = np.linalg.norm(xy[there : there + 2] - xy[here], axis=1)
            nearer = there + int(gaps_m.argmin())
            if gaps_m.min() <= _REACH_M:
                is_end = line[nearer] not in line[max(nearer - 1, 0) : nearer] or (
                    line[nearer] not in line[nearer + 1 : nearer + 2]
                )
                if (is_loose[node[here]] or is_end) and not level[nearer]:
                    links.append((node[here], node[nearer]))
            elif is_loose[node[here]] and not level[there : there + 2].any():
                inserted[there].append((gaps_m[0], node[here]))
    return np.array(links, np.intp).reshape(-1, 2), inserted

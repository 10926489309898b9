"""A map's streets, and units' cells on them, in Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..core.graph import ROAD_CLASSES, Floats, RoadGraph
from ..core.region import Region, RoutingCache
from .store import open_map

_STREET = "#b9c1ca"


def axes_or_new(axes: Axes | None, width_in: float = 8, height_in: float = 4.5) -> Axes:
    """New ones belong to pyplot, so that a notebook shows them."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(width_in, height_in), layout="constrained").add_subplot()
    return axes


def draw_streets(axes: Axes, graph: RoadGraph, colours: Floats | None = None) -> None:
    """Make the axes a map, in the metres of `graph.project_m`. `colours` are by vertex."""
    points_m = graph.project_m(graph.lat, graph.lon)
    is_main = graph.road_class <= ROAD_CLASSES.index("secondary")
    for edges, width in [(~is_main, 0.3), (is_main, 0.7)]:
        ends = np.unique(np.sort(np.stack([graph.tail, graph.head], axis=1)[edges]), axis=0)
        # As pixels, so that the file stays small whatever the size of the map.
        lines = LineCollection(list(points_m[ends]), colors=_STREET, lw=width, rasterized=True)
        if colours is not None:
            lines.set(color=colours[ends[:, 0]], linewidth=0.5 + width)
        axes.add_collection(lines)
    axes.set_aspect("equal")
    axes.autoscale_view()
    axes.set_axis_off()


def draw_cells(
    axes: Axes | None,
    region: Region,
    map_path: Path | None,
    posts: Mapping[str, int],
    time_s: float,
    title: str,
) -> Axes:
    """Each street has the colour of the unit that would reach it first from its post."""
    axes, graph = axes_or_new(axes, 8, 8), region.graph
    router = RoutingCache(region).router_at(time_s)
    units: dict[int, list[str]] = {}
    for unit, post in posts.items():
        units.setdefault(post, []).append(unit)
    owners, least_ms = np.zeros(graph.vertex_count, np.intp), np.full(graph.vertex_count, np.inf)
    for index, post in enumerate(units):
        times_ms = router.all_times_from(post, keep=False)
        owners[times_ms < least_ms] = index
        least_ms = np.minimum(least_ms, times_ms)
    palette = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    draw_streets(axes, graph, palette[owners % 20] if units else None)
    for index, (post, names) in enumerate(units.items()):
        point_m = tuple(graph.project_m(*graph.position(post)))
        axes.plot(*point_m, "o", color=palette[index % 20], mec="black", markersize=9, zorder=4)
        label = axes.annotate(", ".join(names), point_m, (7, 5), textcoords="offset points")
        label.set(parse_math=False, fontsize=8, bbox={"fc": "white", "lw": 0, "pad": 1})
    axes.set_title(title, parse_math=False)
    credit = open_map(map_path).credit if map_path else ""
    axes.text(0.5, 0, credit, transform=axes.transAxes, ha="center", size=7, parse_math=False)
    return axes

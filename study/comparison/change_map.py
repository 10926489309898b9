"""The map of who gains and who loses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ...core.graph import RoadGraph
from ...core.notices import closed_edges
from ...core.region import Place
from ...maps.drawing import draw_streets
from ...scenario.city import City
from ..reporting.charts import INK, MUTED, PALETTE, new_chart, svg
from .districts import Districts
from .statistics import Statistics

_LEAST_SCALE_S = 5


def change_map(figures: Statistics) -> Markup | None:
    """None if no area had enough calls."""
    if not figures.areas:
        return None
    design = figures.design
    city, graph = design.city, design.city.region.graph
    lat, lon, calls, difference_s, is_clear = np.array(figures.areas).T
    points_m = graph.project_m(lat, lon)
    figure, axes = new_chart(9, 7)
    draw_streets(axes, graph)
    if figures.districts:
        _draw_districts(axes, graph, figures.districts)
    # A change to one station moves few areas, and those must not all be off the scale.
    sizes_s = np.abs(difference_s)
    limit_s = max(np.quantile(sizes_s, 0.95), 0.6 * (sizes_s * is_clear).max(), _LEAST_SCALE_S)
    dots = axes.scatter(
        points_m[:, 0],
        points_m[:, 1],
        s=30 + 220 * np.minimum(calls / np.quantile(calls, 0.95), 1) ** 0.75,
        alpha=np.where(is_clear, 1, 0.45).tolist() if design.replications > 1 else None,
        c=difference_s,
        cmap="RdBu_r",
        vmin=-limit_s,
        vmax=limit_s,
        edgecolors=[INK if clear else MUTED for clear in is_clear],
        linewidths=np.where(is_clear, 1.2, 0.25).tolist(),
        zorder=3,
    )
    _mark_places(axes, city, (figures.base or figures).design.city)
    margin_m = max(0.08 * np.ptp(points_m, axis=0).max(), 500)
    (west, south), (east, north) = points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m
    axes.set(xlim=(west, east), ylim=(south, north))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    label = "Change in mean response (seconds): blue is quicker"
    figure.colorbar(dots, ax=axes, shrink=0.7, extend="both", label=label)
    return svg(figure, f"A map of where the response got better or worse: {figures.design.name}")


def _mark_places(axes: Axes, city: City, before: City) -> None:
    graph = city.region.graph

    def mark(places: Sequence[Place], label: str, marker: str, **look: Any) -> None:
        if places:
            x, y = graph.project_m([p.lat for p in places], [p.lon for p in places]).T
            look = {"color": INK, "markersize": 8, "zorder": 4, **look}
            axes.plot(x, y, marker, markeredgecolor="white", label=label, **look)

    (stations, hospitals), earlier = _places(city), _places(before)
    mark(stations, "Station", "^")
    mark(hospitals, "Hospital", "P")
    for ours, theirs in [(stations, earlier[0]), (hospitals, earlier[1])]:
        kind = "station" if ours is stations else "hospital"
        gone, new = [p for p in theirs if p not in ours], [p for p in ours if p not in theirs]
        mark(gone, f"Closed {kind}", "X", color=PALETTE[4], markersize=15, zorder=5)
        mark(new, f"New {kind}", "*", color=PALETTE[2], markersize=20, zorder=5)
    known = {unit.id for unit in before.fleet}
    added = [unit.station for unit in city.fleet if unit.id not in known]
    mark([p for p in added if p in earlier[0]], "Added unit", "^", color=PALETTE[2], markersize=14)
    notices = [n for n in city.region.briefing.notices if n not in before.region.briefing.notices]
    if notices and (is_closed := closed_edges(graph, notices)).any():
        ends = np.stack([graph.tail[is_closed], graph.head[is_closed]], axis=1)
        lines = list(graph.project_m(graph.lat, graph.lon)[ends])
        look: Any = {"colors": PALETTE[4], "linewidths": 4, "capstyle": "round", "zorder": 5}
        axes.add_collection(LineCollection(lines, label="Closed road", **look))


def _places(city: City) -> tuple[list[Place], list[Place]]:
    briefing = city.region.briefing
    stations = dict.fromkeys([*briefing.stations, *(unit.station for unit in city.fleet)])
    return list(stations), list(briefing.hospitals)


def _draw_districts(axes: Axes, graph: RoadGraph, districts: Districts) -> None:
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(districts.shapes)))
    lines = [graph.project_m(*shapely.get_coordinates(ring).T[::-1]) for ring in rings]
    axes.add_collection(LineCollection(lines, colors=MUTED, linewidths=0.8, rasterized=True))

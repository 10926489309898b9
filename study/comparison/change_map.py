"""The map of who gains and who loses."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...core.notices import closed_edges
from ...core.region import Place
from ...scenario.city import City
from ..planning.fleet_mix import all_stations
from ..reporting.charts import INK, MUTED, PALETTE
from ..reporting.maps import CityMap
from ..reporting.page import Chart
from .fleet_changes import fleet_changes
from .statistics import Statistics

_LEAST_SCALE_S = 5


def change_map(figures: Statistics) -> Chart | None:
    """None if no area had enough calls."""
    if not figures.areas:
        return None
    design = figures.design
    lat, lon, calls, difference_s, is_clear = np.array(figures.areas).T
    city_map = CityMap(design.city.region.graph)
    if districts := figures.districts:
        # Where names crowd one another, those of the largest changes are kept.
        size_s = {
            it.name: abs(it.difference_s.mean or 0) for it in figures.by_district[figures.subject]
        }
        order = np.argsort([-size_s[name] for name in districts.names], kind="stable")
        city_map.outline([districts.names[at] for at in order], districts.shapes[order])
    # A change to one station moves few areas, and those must not all be off the scale.
    sizes_s = np.abs(difference_s)
    limit_s = max(np.quantile(sizes_s, 0.95), 0.6 * (sizes_s * is_clear).max(), _LEAST_SCALE_S)
    city_map.shade(
        lat,
        lon,
        calls,
        difference_s,
        "Change in mean response (s): blue is quicker",
        alpha=np.where(is_clear, 1, 0.45).tolist() if design.replications > 1 else None,
        cmap="RdBu_r",
        vmin=-limit_s,
        vmax=limit_s,
        edgecolors=[INK if clear else MUTED for clear in is_clear],
        linewidths=np.where(is_clear, 1.2, 0.25).tolist(),
    )
    _mark_places(city_map, figures)
    gain, lose = (
        (calls * is_clear)[sign * difference_s > 0].sum() / calls.sum() for sign in (-1, 1)
    )
    title = f"{figures.subject} against {design.baseline}"
    if figures.base:
        title = f"{design.name}, under {figures.subject}"
    return Chart(
        city_map.finish(),
        f"{title}. Each circle is an area, and a larger one has more calls. A dark ring means that "
        "its 95% interval leaves out zero, which up to one area in twenty does by chance; the "
        f"others are faded. Of the calls shown, {gain:.0%} are in ringed areas that gain, and "
        f"{lose:.0%} in ringed areas that lose.",
    )


def _mark_places(city_map: CityMap, figures: Statistics) -> None:
    city, before = figures.design.city, (figures.base or figures).design.city
    (stations, hospitals), earlier = _places(city), _places(before)
    invented = [it for it in stations if it.name in city.invented_stations]
    city_map.dot([it for it in stations if it not in invented], "Station", "^", INK, s=55)
    city_map.dot(invented, "Invented station", "^", "white", s=55, edgecolors=INK)
    city_map.dot(hospitals, "Hospital", "P", INK, s=60)
    for kind, ours, theirs in zip(
        ("station", "hospital"), (stations, hospitals), earlier, strict=True
    ):
        gone, opened = [p for p in theirs if p not in ours], [p for p in ours if p not in theirs]
        city_map.dot(gone, f"Closed {kind}", "X", PALETTE[4], s=220)
        city_map.dot(opened, f"New {kind}", "*", PALETTE[2], s=380)
    for old, new, _ in fleet_changes(figures):
        if old and new:
            head_m, tail_m = city_map.frame([new.lat, old.lat], [new.lon, old.lon])
            arrow = {"arrowstyle": "-|>", "color": PALETTE[4], "lw": 2, "shrinkA": 6, "shrinkB": 6}
            city_map.axes.annotate("", tuple(head_m), tuple(tail_m), arrowprops=arrow, zorder=6)
        if new and new in earlier[0]:
            city_map.dot([new], "Gains a unit", "^", PALETTE[2], s=200)
    graph = city.region.graph
    notices = [n for n in city.region.config.notices if n not in before.region.config.notices]
    if notices and (is_closed := closed_edges(graph, notices)).any():
        ends = np.stack([graph.tail[is_closed], graph.head[is_closed]], axis=1)
        lines = list(graph.project_m(graph.lat, graph.lon)[ends])
        look: Any = {"colors": PALETTE[4], "linewidths": 4, "capstyle": "round", "zorder": 5}
        city_map.axes.add_collection(LineCollection(lines, label="Closed road", **look))


def _places(city: City) -> tuple[list[Place], list[Place]]:
    """The stations and the hospitals."""
    return all_stations(city), list(city.region.config.hospitals)

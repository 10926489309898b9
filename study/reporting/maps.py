"""Maps for the reports."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import Any, Self, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from ...core.graph import Floats, RoadGraph, project_m
from ...core.region import Place, Region
from ...maps.drawing import draw_streets
from .charts import INK, MUTED, panels

_MOST_LABELS = 80  # past this many, labelled discs would hide the map


class CityMap:
    """Streets, if there is a graph, framed on whatever is drawn over them.

    To set maps side by side, give each one of the axes of `charts.panels`.
    """

    def __init__(self, graph: RoadGraph | None, axes: Axes | None = None) -> None:
        self.axes = axes or panels(("", ""))[1][0]
        self._graph = graph
        self._centre: tuple[float, float] | None = None
        self._framed: list[Floats] = []
        self._districts: list[tuple[str, Any]] = []
        self.axes.set_aspect("equal")
        self.axes.set_axis_off()
        if graph is not None:
            draw_streets(self.axes, graph)

    @classmethod
    def of(cls, region: Region) -> CityMap:
        """A map that shows at least all of the region's demand."""
        city_map, graph = cls(region.graph), region.graph
        city_map.frame(graph.lat[region.demand_vertices], graph.lon[region.demand_vertices])
        return city_map

    def frame(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """Keep these points in view. Returns them as rows of metres east and north."""
        self._framed.append(self._project_m(lat, lon))
        return self._framed[-1]

    def shade(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        calls: Floats,
        values: Floats,
        label: str,
        **look: Any,
    ) -> None:
        """A dot for each place, sized by its calls and coloured by its value.

        `look` goes to Matplotlib's `scatter`, as for other colours (`cmap`, `vmin`, `vmax`).
        """
        east_m, north_m = self.frame(lat, lon).T
        largest = np.clip(50_000 / max(len(calls), 1), 70, 260)
        areas = largest * (0.06 + np.sqrt(calls / calls.max(initial=1e-9)))
        areas /= self.axes.get_gridspec().ncols  # type: ignore[union-attr]
        look = {"cmap": "YlOrRd", "edgecolors": MUTED, "linewidths": 0.25, **look}
        dots = self.axes.scatter(
            east_m, north_m, areas, values, rasterized=len(calls) > 500, zorder=3, **look
        )
        bar: Any = {"orientation": "horizontal", "shrink": 0.85, "aspect": 35, "pad": 0.02}
        self.axes.figure.colorbar(dots, label=label, extend="both", **bar)

    def mark(
        self, places: Sequence[Place], legend: str, colour: str, labels: Sequence[object]
    ) -> None:
        """Discs, each with a short label in it."""
        is_roomy = len(places) <= _MOST_LABELS
        points_m = self.dot(places, legend, "o", colour, s=250 if is_roomy else 30, zorder=6)
        for (east_m, north_m), label in zip(points_m, labels, strict=True) if is_roomy else ():
            text = self.axes.text(east_m, north_m, str(label), ha="center", va="center_baseline")
            text.set(color="white", fontsize=8 if len(str(label)) < 3 else 7, zorder=7)

    def box(self, places: Sequence[Place], legend: str) -> None:
        """Open squares, which still show around a disc at the same place."""
        self.dot(places, legend, "s", "none", s=280, edgecolors=INK, linewidths=1.2, zorder=4)

    def dot(
        self, places: Sequence[Place], legend: str, marker: str, colour: str, **look: Any
    ) -> Floats:
        """Returns the points, as `frame` does."""
        if not places:
            return np.empty((0, 2))
        points_m = self.frame([place.lat for place in places], [place.lon for place in places])
        look = {"s": 90, "edgecolors": "white", "linewidths": 0.7, "zorder": 5, **look}
        self.axes.scatter(*points_m.T, facecolors=colour, marker=marker, label=legend, **look)
        return points_m

    def outline(self, names: Sequence[str], shapes: Any) -> None:
        """Districts, from Shapely polygons in degrees.

        Where two names would overlap, only the one that comes first in `names` is written.
        """
        import shapely

        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapes)))
        lines = [self._project_m(*shapely.get_coordinates(ring).T[::-1]) for ring in rings]
        self.axes.add_collection(LineCollection(lines, colors=MUTED, lw=0.8, rasterized=True))
        self._districts = [
            (name, shapely.transform(shape, lambda rows: self._project_m(*rows.T[::-1])))
            for name, shape in zip(names, shapes, strict=True)
        ]

    def finish(self) -> Figure:
        points_m = np.concatenate([*self._framed, np.empty((0, 2))])
        points_m = points_m if len(points_m) else np.zeros((1, 2))
        margin_m = max(0.06 * float(np.ptp(points_m, axis=0).max()), 300)
        (west, south), (east, north) = points_m.min(0) - margin_m, points_m.max(0) + margin_m
        self.axes.set(xlim=(west, east), ylim=(south, north))
        scale_m = 10.0 ** np.floor(np.log10((east - west) / 2))
        self.axes.plot([east - scale_m, east], [south + margin_m / 8] * 2, color=INK)
        self.axes.text(east, south + margin_m / 4, f"{scale_m / 1000:g} km", ha="right")
        self._name_districts(west, south, east, north)
        return cast(Figure, self.axes.figure)

    def _name_districts(self, west: float, south: float, east: float, north: float) -> None:
        """Each name goes inside the part of its district that is in view."""
        if not self._districts:
            return
        import shapely

        labels: dict[str, _SpacedLabel] = {}
        for name, shape in self._districts:
            seen = shapely.make_valid(shape).intersection(shapely.box(west, south, east, north))
            if name not in labels and seen.area > 0:
                point = seen.representative_point()
                labels[name] = _SpacedLabel(point.x, point.y, name, list(labels.values()))
                self.axes.add_artist(labels[name]).set_clip_on(False)

    def _project_m(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        if self._graph is not None:
            return self._graph.project_m(lat, lon)
        self._centre = self._centre or (float(np.median(np.ravel(lat))), float(np.ravel(lon)[0]))
        return project_m(lat, lon, self._centre)


class _SpacedLabel(Text):
    """A name that is left out wherever it would cover an earlier one."""

    def __init__(self, east_m: float, north_m: float, name: str, earlier: list[Self]) -> None:
        super().__init__(east_m, north_m, fill(name, 16, break_long_words=False))
        self.set(ha="center", va="center", fontsize=8, color=INK, zorder=5.5, in_layout=False)
        self.set_bbox({"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1})
        self._earlier = earlier
        self._covered: Bbox | None = None

    def draw(self, renderer: RendererBase) -> None:
        box = self.get_window_extent(renderer)
        is_free = not any(it._covered and box.overlaps(it._covered) for it in self._earlier)
        self._covered = box if is_free else None
        if is_free:
            super().draw(renderer)

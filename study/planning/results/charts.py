"""The map and the curves of a planning report."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ....core.graph import Floats
from ....core.region import Place, Region
from ....maps.drawing import draw_streets
from ...reporting.charts import INK, MUTED, PALETTE, style_axes

_WIDTH_IN = 9.0
_MOST_LABELS = 80  # past this many, labelled discs would hide the map


class CityMap:
    """Streets and hospitals, framed on the demand and on whatever is marked."""

    def __init__(self, region: Region) -> None:
        self._graph = region.graph
        self._figure = Figure(layout="constrained")
        self._axes = self._figure.add_subplot()
        self._framed = region.demand_vertices.tolist()
        draw_streets(self._axes, region.graph)

    def shade(self, vertices: Sequence[int], calls: Floats, response_s: Floats) -> None:
        """A dot for each zone, sized by its calls and coloured by its response."""
        areas = 4 + 70 * np.sqrt(calls / calls.max())
        east_m, north_m = self._points_m(vertices).T
        dots = self._axes.scatter(
            east_m, north_m, s=areas, c=response_s / 60, cmap="YlOrRd", vmin=0
        )
        dots.set(edgecolor=MUTED, linewidth=0.2, rasterized=True, zorder=2)
        self._figure.colorbar(dots, shrink=0.5, label="Mean response (min)")

    def mark(
        self, places: Sequence[Place], legend: str, colour: str, labels: Sequence[object]
    ) -> None:
        """Discs, each with a short label in it."""
        points_m, is_roomy = self._frame(places), len(places) <= _MOST_LABELS
        if not places:
            return
        size = 230 if is_roomy else 30
        self._axes.scatter(
            points_m[:, 0], points_m[:, 1], s=size, c=colour, ec="white", label=legend, zorder=5
        )
        for (east_m, north_m), label in zip(points_m, labels, strict=True) if is_roomy else ():
            text = self._axes.text(east_m, north_m, str(label), ha="center", va="center_baseline")
            text.set(
                color="white",
                fontsize=8 if len(str(label)) < 3 else 5.5,
                fontweight="bold",
                zorder=6,
            )

    def dot(self, places: Sequence[Place], legend: str, marker: str, colour: str) -> None:
        if places:
            east_m, north_m = self._frame(places).T
            dots = self._axes.scatter(east_m, north_m, s=110, c=colour, marker=marker)
            dots.set(edgecolor="white", linewidth=0.7, label=legend, zorder=4)

    def box(self, places: Sequence[Place], legend: str) -> None:
        """Open squares, which still show around a disc at the same place."""
        if places:
            east_m, north_m = self._frame(places).T
            boxes = self._axes.scatter(east_m, north_m, s=260, marker="s", facecolor="none")
            boxes.set(edgecolor=INK, linewidth=1.2, label=legend, zorder=3)

    def finish(self) -> Figure:
        points_m = self._points_m(self._framed)
        margin_m = max(0.04 * float(np.ptp(points_m, axis=0).max()), 200)
        (west, south), (east, north) = points_m.min(0) - margin_m, points_m.max(0) + margin_m
        self._axes.set(xlim=(west, east), ylim=(south, north))
        height_in = float(np.clip(0.85 * _WIDTH_IN * (north - south) / (east - west), 3, 9))
        self._figure.set_size_inches(_WIDTH_IN, height_in + 0.5)
        scale_m = 10.0 ** np.floor(np.log10((east - west) / 2))
        self._axes.plot([east - scale_m, east], [south + margin_m / 4] * 2, color=INK)
        self._axes.text(east, south + margin_m / 2, f"{scale_m / 1000:g} km", ha="right")
        self._figure.legend(loc="outside lower center", ncols=5, frameon=False, markerscale=0.8)
        return self._figure

    def _frame(self, places: Sequence[Place]) -> Floats:
        vertices = [place.vertex for place in places]
        self._framed += vertices
        return self._points_m(vertices)

    def _points_m(self, vertices: Sequence[int]) -> Floats:
        return self._graph.project_m(self._graph.lat[vertices], self._graph.lon[vertices])


def panels(*labels: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """Charts side by side, each given by its x and y label. Whole numbers mark the x axis."""
    figure = Figure(figsize=(_WIDTH_IN, 3.7), layout="constrained")
    row = [style_axes(figure.add_subplot(1, len(labels), at + 1)) for at in range(len(labels))]
    for axes, (across, up) in zip(row, labels, strict=True):
        axes.set(xlabel=across, ylabel=up)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return figure, row


def curve(axes: Axes, across: ArrayLike, up: ArrayLike, label: str | None = None) -> None:
    axes.plot(across, up, marker="o", markersize=4, label=label)


def star(axes: Axes, across: float, up: float, label: str, *, rank: int = 0) -> None:
    """One case, set against a curve. `rank` tells several apart."""
    colour = (PALETTE[1], INK, *PALETTE[2:])[rank % len(PALETTE)]
    axes.plot(across, up, "*DsP^vX"[rank % 7], ms=6 if rank else 13, color=colour, label=label)


def whole_numbers_up(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set_ylim(bottom=0)

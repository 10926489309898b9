"""The curves and maps of a planning report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ....core.region import Place, Region
from ...reporting import charts
from ...reporting.charts import INK, MUTED, PALETTE
from ...reporting.maps import CityMap


def panels(*labels: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """Charts on which whole numbers mark the x axis."""
    figure, row = charts.panels(*labels)
    for axes in row:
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


def station_map(
    region: Region, figures: Mapping[Place, int], unused: Sequence[Place], legend: str
) -> Figure:
    """The stations with a figure on each, the `unused` ones in grey, and the hospitals."""
    city_map = CityMap.of(region)
    city_map.mark(list(figures), legend, PALETTE[0], list(figures.values()))
    city_map.dot(unused, "Station with none", "o", MUTED)
    city_map.box(region.config.hospitals, "Hospital")
    return city_map.finish()

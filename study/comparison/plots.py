"""The comparison report's charts."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from ..reporting.charts import INK, MUTED, PALETTE, draw_streets, new_chart, svg
from .intervals import Estimate
from .statistics import Statistics

_MARKERS = "sD^vP<X>ph"
_LOG_ABOVE_RATIO = 6

Styles = dict[str, dict[str, Any]]


def styles_for(figures: Statistics) -> Styles:
    """One look for each policy, quickest first, for use in every chart."""
    others = zip(cycle(PALETTE[1:-1]), cycle(_MARKERS))
    styles: Styles = {}
    for name in figures.ranking:
        if name == figures.subject:
            styles[name] = {"color": PALETTE[0], "marker": "o", "linewidth": 2.8, "zorder": 4}
        elif name == figures.design.baseline:
            styles[name] = {"color": INK, "marker": "o", "linewidth": 2, "zorder": 3}
        elif not figures.design.candidates[name].drivable:
            styles[name] = {"color": MUTED, "marker": "*", "linewidth": 1.2, "linestyle": ":"}
        else:
            colour, marker = next(others)
            styles[name] = {"color": colour, "marker": marker, "linewidth": 1}
    return styles


def response_curves(figures: Statistics, styles: Styles) -> Markup:
    figure, axes = new_chart()
    minutes = figures.curve_times_s / 60
    for index, (name, style) in enumerate(styles.items()):
        axes.plot(minutes, figures.curve(name), markevery=(20 + index, 25), markersize=5, **style)
    axes.set(xlabel="Minutes from the call", ylabel="Calls reached", xlim=(0, minutes[-1]))
    axes.set_ylim(0, 1.01)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _add_legend(figure, axes, figures, styles)
    return svg(figure, "The share of calls reached within each time, for each policy")


def response_against_km(figures: Statistics, styles: Styles) -> Markup:
    figure, axes = new_chart()
    for name, style in styles.items():
        km, minutes = figures.mean(name, "km_per_unit_day").mean or 0, _minutes(figures.mean(name))
        size = 10 if name == figures.subject else 7
        axes.plot(km, minutes, markersize=size, **style)[0].set_linestyle("")
    axes.set(xlabel="km per unit per day", ylabel="Mean response (minutes)")
    axes.set_xlim(left=0)
    _add_legend(figure, axes, figures, styles)
    return svg(figure, "Mean response against distance driven, for each policy")


def sweep(cases: Mapping[float, Statistics], label: str, styles: Styles) -> Markup:
    figure, axes = new_chart()
    for name, style in styles.items():
        minutes = [_minutes(figures.mean(name)) for figures in cases.values()]
        axes.plot(list(cases), minutes, markersize=5, **style)
    axes.set(xlabel=label, ylabel="Mean response (minutes)", xticks=list(cases))
    if axes.dataLim.ymax > _LOG_ABOVE_RATIO * axes.dataLim.ymin > 0:
        axes.set(yscale="log", ylabel="Mean response (minutes, log scale)")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    _add_legend(figure, axes, next(iter(cases.values())), styles)
    return svg(figure, f"Mean response of each policy by {label.lower()}")


def change_map(figures: Statistics) -> Markup:
    region = figures.design.city.region
    lat, lon, calls, difference_s = np.array(figures.areas).T
    points_m = region.graph.project_m(lat, lon)
    figure, axes = new_chart(9, 7)
    draw_streets(axes, region.graph)
    limit_s = max(float(np.quantile(np.abs(difference_s), 0.95)), 1)
    dots = axes.scatter(
        points_m[:, 0],
        points_m[:, 1],
        s=25 + 330 * (calls / calls.max()) ** 0.75,
        c=difference_s,
        cmap="RdBu_r",
        vmin=-limit_s,
        vmax=limit_s,
        edgecolors=MUTED,
        linewidths=0.4,
        zorder=3,
    )
    homes = [unit.station for unit in figures.design.city.fleet]
    stations = [*region.briefing.stations, *homes]
    marks = [("Station", "^", stations), ("Hospital", "P", list(region.briefing.hospitals))]
    for label, marker, places in marks:
        if places:
            x, y = region.graph.project_m([p.lat for p in places], [p.lon for p in places]).T
            axes.plot(
                x,
                y,
                marker,
                color=INK,
                markersize=9,
                markeredgecolor="white",
                label=label,
                zorder=4,
            )
    margin_m = max(0.08 * np.ptp(points_m, axis=0).max(), 500)
    (west, south), (east, north) = points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m
    axes.set(xlim=(west, east), ylim=(south, north))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    label = "Change in mean response (seconds): blue is quicker"
    figure.colorbar(dots, ax=axes, shrink=0.7, extend="both", label=label)
    return svg(figure, "A map of where the mean response got better or worse")


def _minutes(response_s: Estimate) -> float:
    return np.nan if response_s.mean is None else response_s.mean / 60


def _add_legend(figure: Figure, axes: Axes, figures: Statistics, styles: Styles) -> None:
    candidates = figures.design.candidates
    labels = [name[:32] + ("" if candidates[name].drivable else " (yardstick)") for name in styles]
    figure.legend(axes.lines, labels, loc="outside right upper", frameon=False)

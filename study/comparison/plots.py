"""The comparison report's charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from ..reporting.charts import INK, MUTED, PALETTE, new_chart, svg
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
    _label_curves(axes, minutes[-1])
    _add_legend(figure, axes, figures, styles)
    return svg(figure, "The share of calls reached within each time, for each policy")


def scenario_curves(scenarios: Sequence[Statistics]) -> Markup:
    figure, axes = new_chart()
    minutes = scenarios[0].curve_times_s / 60
    looks = zip(cycle((INK, *PALETTE[:-1])), cycle(["-", "--", "-.", ":"]))
    for each, (colour, dashes) in zip(scenarios, looks, strict=False):
        axes.plot(minutes, each.curve(each.subject), color=colour, linestyle=dashes)
    _label_curves(axes, minutes[-1])
    names = [fill(each.design.name, 50) for each in scenarios]
    axes.legend(axes.lines, names, frameon=False)
    return svg(figure, "The share of calls reached within each time, in each scenario")


def _label_curves(axes: Axes, last_minute: float) -> None:
    axes.set(xlabel="Minutes from the call", ylabel="Calls reached", xlim=(0, last_minute))
    axes.set_ylim(0, 1.01)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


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


def _minutes(response_s: Estimate) -> float:
    return np.nan if response_s.mean is None else response_s.mean / 60


def _add_legend(figure: Figure, axes: Axes, figures: Statistics, styles: Styles) -> None:
    candidates = figures.design.candidates
    labels = [name[:32] + ("" if candidates[name].drivable else " (yardstick)") for name in styles]
    figure.legend(axes.lines, labels, loc="outside right upper", frameon=False)

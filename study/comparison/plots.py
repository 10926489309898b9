"""The comparison report's charts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from ...core.graph import Floats
from ..reporting.charts import INK, MUTED, PALETTE, panels
from ..reporting.page import Chart
from .columns import policy_name
from .intervals import Estimate
from .statistics import Statistics

_MARKERS = "sD^vP<X>ph"
_LOG_ABOVE_RATIO = 6
_BETTER = "Higher and further left is better."
_SWEPT = ("Load (times the usual calls)", "Units", "Share of messages lost", "Mean delay (ms)")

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
        styles[name]["label"] = policy_name(figures, name)
    return styles


def response_curves(figures: Statistics, styles: Styles) -> Chart:
    figure, axes, minutes = _curve_chart(figures)
    for index, (name, style) in enumerate(styles.items()):
        axes.plot(minutes, figures.curve(name), markevery=(20 + index, 25), markersize=5, **style)
    return Chart(figure, f"The share of calls reached within each time. {_BETTER}")


def scenario_curves(scenarios: Sequence[Statistics]) -> Chart:
    figure, axes, minutes = _curve_chart(scenarios[0])
    looks = zip(cycle((INK, *PALETTE[:-1])), cycle(["-", "--", "-.", ":"]))
    for each, (colour, dashes) in zip(scenarios, looks, strict=False):
        axes.plot(minutes, each.curve(each.subject), dashes, color=colour, label=each.design.name)
    under = scenarios[0].subject
    return Chart(figure, f"The share of calls reached within each time, under {under}. {_BETTER}")


def _curve_chart(figures: Statistics) -> tuple[Figure, Axes, Floats]:
    figure, (axes,) = panels(("Minutes from the call", "Calls reached"))
    minutes = figures.curve_times_s / 60
    axes.set(xlim=(0, minutes[-1]), ylim=(0, 1.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure, axes, minutes


def response_against_km(figures: Statistics, styles: Styles) -> Chart:
    figure, (axes,) = panels(("km per unit per day", "Mean response (minutes)"))
    for name, style in styles.items():
        km = figures.mean(name, "km_per_unit_day").mean or 0
        size = 10 if name == figures.subject else 7
        minutes = _minutes(figures.mean(name))[0]
        axes.plot(km, minutes, markersize=size, **style)[0].set_linestyle("")
    axes.set_xlim(0, 1.06 * max(axes.get_xlim()[1], 1))
    return Chart(figure, "Lower is quicker, and further left is less driving.")


def sweeps(main: Statistics, cases: Sequence[Statistics], styles: Styles) -> Iterator[Chart]:
    """A chart for each thing that was swept, with all else as in the main case."""
    for at, label in enumerate(_SWEPT[: len(main.case)]):
        swept = [it for it in cases if _without(it.case, at) == _without(main.case, at)]
        if len(swept) < 2:
            continue
        figure, (axes,) = panels((label, "Mean response (minutes)"))
        values = [figures.case[at] for figures in swept]
        for name, style in styles.items():
            mean, low, high = np.array([_minutes(figures.mean(name)) for figures in swept]).T
            axes.plot(values, mean, markersize=5, **style)
            axes.fill_between(
                values, low.clip(0), high, color=style["color"], alpha=0.12, linewidth=0
            )
        axes.set_xticks(values, [f"{100 * it:g}%" if at == 2 else f"{it:,g}" for it in values])
        means = np.concatenate([line.get_ydata() for line in axes.lines])
        if np.nanmax(means, initial=0) > _LOG_ABOVE_RATIO * np.nanmin(means, initial=np.inf) > 0:
            axes.set(yscale="log", ylabel="Mean response (minutes, log scale)")
            axes.set_ylim(bottom=0.8 * np.nanmin(means))
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        caption = "The mean response of each policy. A band is its 95% interval."
        if at > 1 and len(main.design.swarms) < len(styles):
            caption += " A central policy's line is flat, because it has no network here."
        yield Chart(figure, caption)


def _without(case: Sequence[float], at: int) -> list[float]:
    return [*case[:at], *case[at + 1 :]]


def _minutes(response_s: Estimate) -> list[float]:
    return [np.nan if value_s is None else value_s / 60 for value_s in response_s]

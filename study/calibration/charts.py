"""The charts of a calibration's report: observed against simulated."""

from __future__ import annotations

from zoneinfo import ZoneInfo

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...core.graph import Floats
from ...maps.drawing import draw_streets
from ...scenario.demand.forecast import hours_of_week
from ..reporting.charts import INK, MUTED, PALETTE, style_axes, svg
from .spans import known
from .validation import Validation

_WIDTH_IN = 10.0
_CALLS_A_SQUARE, _FEWEST_MAPPED = 20, 8
_MOST_ERROR = 40  # per cent, at the ends of the map's colours


def all_charts(test: Validation) -> dict[str, Markup]:
    return {
        "curves": svg(_curves(test), "The share of calls reached by each time, by priority"),
        "hours": svg(_hours(test), "The mean response by hour of the day"),
        "map": svg(_maps(test), "The mean response by place, and the simulated one's error"),
        "stages": svg(_stages(test), "The curve of each stage's times"),
    }


def _panels(count: int, height_in: float, across: int = 3) -> tuple[Figure, list[Axes]]:
    rows = -(-count // across)
    figure = Figure(figsize=(_WIDTH_IN, height_in * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, min(count, across), at + 1) for at in range(count)]
    return figure, list(map(style_axes, axes))


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curve_pair(axes: Axes, title: str, observed_s: Floats, simulated_s: Floats) -> Floats:
    times_s = np.linspace(0, max(float(np.quantile(observed_s, 0.985)), 60), 200)
    axes.plot(times_s / 60, _shares(observed_s, times_s), color=INK, label="Observed")
    axes.plot(times_s / 60, _shares(simulated_s, times_s), color=PALETTE[1], label="Simulated")
    axes.set(title=title, xlabel="Minutes", xlim=(0, times_s[-1] / 60), ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return times_s


def _shares(times_s: Floats, within_s: Floats) -> Floats:
    return np.sort(times_s).searchsorted(within_s, side="right") / max(len(times_s), 1)


def _curves(test: Validation) -> Figure:
    figure, panels = _panels(len(test.priorities), 3.3)
    for axes, (priority, calls) in zip(panels, test.priorities.items(), strict=True):
        title = f"Priority {priority}"
        times_s = _curve_pair(axes, title, test.observed_s(calls), test.simulated_s(calls))
        before_s = known(test.earlier.response_s[test.earlier.calls.priorities == priority])
        axes.plot(times_s / 60, _shares(before_s, times_s), ":", color=MUTED, label="Earlier part")
    panels[0].set_ylabel("Calls reached")
    return _with_legend(figure)


def _stages(test: Validation) -> Figure:
    stages = list(test.stage_rows())
    figure, panels = _panels(len(stages), 2.4)
    for axes, stage in zip(panels, stages, strict=True):
        _curve_pair(axes, *stage)
    return _with_legend(figure)


def _hours(test: Validation) -> Figure:
    zone = ZoneInfo(test.city.region.timetable.timezone)
    hours = hours_of_week(test.later.calls.unix_s, zone) % 24
    figure, panels = _panels(len(test.judged), 3.0)
    for axes, priority in zip(panels, test.judged, strict=True):
        step = 1 if len(test.observed_s(test.priorities[priority])) >= 2400 else 2
        rows = []
        for hour in range(0, 24, step):
            calls = test.priorities[priority] & (hours // step == hour // step)
            seen_s, simulated_s = test.observed_s(calls), test.simulated_s(calls)
            if len(seen_s) > 1 and len(simulated_s):
                margin_s = 1.96 * seen_s.std(ddof=1) / len(seen_s) ** 0.5
                rows.append((hour + step / 2, seen_s.mean(), margin_s, simulated_s.mean()))
        middles, observed_s, margins_s, means_s = np.array(rows).reshape(-1, 4).T
        low_s, high_s = np.maximum(observed_s - margins_s, 0), observed_s + margins_s
        axes.fill_between(middles, low_s / 60, high_s / 60, color=INK, alpha=0.12, lw=0)
        axes.plot(middles, observed_s / 60, color=INK, label="Observed, with its 95% interval")
        axes.plot(middles, means_s / 60, color=PALETTE[1], label="Simulated")
        axes.set(title=f"Priority {priority}", xlabel="Hour of the day", xticks=range(0, 25, 6))
        axes.set_ylim(bottom=0)
    panels[0].set_ylabel("Mean response (min)")
    return _with_legend(figure)


def _maps(test: Validation) -> Figure:
    graph, calls = test.city.region.graph, test.later.calls
    points_m = graph.project_m(calls.lat, calls.lon)
    low_m, high_m = np.quantile(points_m, [0.005, 0.995], axis=0)
    size_m = np.maximum(high_m - low_m, 500)
    across = float(np.clip(np.sqrt(len(calls) / _CALLS_A_SQUARE), 3, 20))
    cells = ((points_m - low_m) // (size_m.max() / across)).astype(int)
    squares, rows = np.unique(cells, axis=0, return_inverse=True)[1].ravel(), []
    for square in range(squares.max() + 1):
        seen_s, simulated_s = test.observed_s(own := squares == square), test.simulated_s(own)
        if len(seen_s) >= _FEWEST_MAPPED and len(simulated_s):
            rows.append(
                (*points_m[own].mean(axis=0), len(seen_s), seen_s.mean(), simulated_s.mean())
            )
    east_m, north_m, counts, observed_s, means_s = np.array(rows).reshape(-1, 5).T
    height_in = float(np.clip(_WIDTH_IN / 3 * size_m[1] / size_m[0], 2, 6)) + 1.1
    figure = Figure(figsize=(_WIDTH_IN, height_in), layout="constrained")
    both_s = np.append(observed_s, means_s) if rows else np.zeros(1)
    minutes = "YlOrRd", both_s.min() / 60, both_s.max() / 60, "Mean response (min)"
    errors = "RdBu_r", -_MOST_ERROR, _MOST_ERROR, "Simulated over observed (%)"
    for at, (title, values, (colours, least, most, label)) in enumerate(
        [
            ("Observed", observed_s / 60, minutes),
            ("Simulated", means_s / 60, minutes),
            ("Error", 100 * (means_s / np.maximum(observed_s, 1) - 1), errors),
        ]
    ):
        axes = figure.add_subplot(1, 3, at + 1, title=title)
        draw_streets(axes, graph)
        areas = 25 + 200 * np.sqrt(counts / counts.max(initial=1))
        dots = axes.scatter(east_m, north_m, areas, values, cmap=colours, vmin=least, vmax=most)
        dots.set(edgecolor=MUTED, linewidth=0.4, zorder=2)
        (west, south), (east, north) = low_m - 0.06 * size_m, low_m + 1.06 * size_m
        axes.set(xlim=(west, east), ylim=(south, north))
        figure.colorbar(dots, orientation="horizontal", shrink=0.8, label=label)
    return figure

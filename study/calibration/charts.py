"""The charts of a calibration's report: observed against simulated."""

from __future__ import annotations

from zoneinfo import ZoneInfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...core.graph import Floats
from ...scenario.demand.forecast import hours_of_week
from ..reporting.charts import INK, MUTED, PALETTE, panels
from ..reporting.maps import CityMap
from ..reporting.page import Chart
from .spans import known
from .validation import Validation

_CALLS_A_SQUARE, _FEWEST_MAPPED = 20, 8
_MOST_ERROR = 40  # per cent, at the ends of the map's colours


def _curve_pair(axes: Axes, title: str, observed_s: Floats, simulated_s: Floats) -> Floats:
    times_s = np.linspace(0, max(float(np.quantile(observed_s, 0.985)), 60), 200)
    axes.plot(times_s / 60, _shares(observed_s, times_s), color=INK, label="Observed")
    axes.plot(times_s / 60, _shares(simulated_s, times_s), color=PALETTE[1], label="Simulated")
    axes.set(title=title, xlim=(0, times_s[-1] / 60), ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return times_s


def _shares(times_s: Floats, within_s: Floats) -> Floats:
    return np.sort(times_s).searchsorted(within_s, side="right") / max(len(times_s), 1)


def curves(test: Validation) -> Chart:
    figure, row = panels(*[("Minutes", "Calls reached")] * len(test.priorities))
    for axes, (priority, calls) in zip(row, test.priorities.items(), strict=True):
        title = f"Priority {priority}"
        times_s = _curve_pair(axes, title, test.observed_s(calls), test.simulated_s(calls))
        before_s = known(test.earlier.response_s[test.earlier.calls.priorities == priority])
        axes.plot(times_s / 60, _shares(before_s, times_s), ":", color=MUTED, label="Earlier part")
    return Chart(figure, "The share of calls reached by each time, by priority.")


def stages(test: Validation) -> Chart:
    times = list(test.stage_rows())
    figure, row = panels(*[("Minutes", "")] * len(times))
    for axes, stage in zip(row, times, strict=True):
        _curve_pair(axes, *stage)
    return Chart(figure, "The share of each stage that is over by each time.")


def hours(test: Validation) -> Chart:
    zone = ZoneInfo(test.city.region.timetable.timezone)
    day_hours = hours_of_week(test.later.calls.unix_s, zone) % 24
    figure, row = panels(*[("Hour of the day", "Mean response (min)")] * len(test.judged))
    for axes, priority in zip(row, test.judged, strict=True):
        step = 1 if len(test.observed_s(test.priorities[priority])) >= 2400 else 2
        rows = []
        for hour in range(0, 24, step):
            calls = test.priorities[priority] & (day_hours // step == hour // step)
            seen_s, simulated_s = test.observed_s(calls), test.simulated_s(calls)
            if len(seen_s) > 1 and len(simulated_s):
                margin_s = 1.96 * seen_s.std(ddof=1) / len(seen_s) ** 0.5
                rows.append((hour + step / 2, seen_s.mean(), margin_s, simulated_s.mean()))
        middles, observed_s, margins_s, means_s = np.array(rows).reshape(-1, 4).T
        low_s, high_s = np.maximum(observed_s - margins_s, 0), observed_s + margins_s
        axes.fill_between(middles, low_s / 60, high_s / 60, color=INK, alpha=0.12, lw=0)
        axes.plot(middles, observed_s / 60, color=INK, label="Observed, with its 95% interval")
        axes.plot(middles, means_s / 60, color=PALETTE[1], label="Simulated")
        axes.set(title=f"Priority {priority}", xticks=range(0, 25, 6))
        axes.set_ylim(bottom=0)
    return Chart(figure, "The mean response by hour of the day.")


def maps(test: Validation) -> Chart:
    graph, calls = test.city.region.graph, test.later.calls
    points_m = graph.project_m(calls.lat, calls.lon)
    low_m, high_m = np.quantile(points_m, [0.005, 0.995], axis=0)
    is_inside = ((points_m >= low_m) & (points_m <= high_m)).all(axis=1)
    size_m = np.maximum(high_m - low_m, 500)
    across = float(np.clip(np.sqrt(len(calls) / _CALLS_A_SQUARE), 3, 20))
    cells = ((points_m - low_m) // (size_m.max() / across)).astype(int)
    squares, rows = np.unique(cells, axis=0, return_inverse=True)[1].ravel(), []
    for square in range(squares.max() + 1):
        seen_s, simulated_s = test.observed_s(own := squares == square), test.simulated_s(own)
        if len(seen_s) >= _FEWEST_MAPPED and len(simulated_s):
            place = np.median(calls.lat[own]), np.median(calls.lon[own])
            rows.append((*place, len(seen_s), seen_s.mean(), simulated_s.mean()))
    lat, lon, counts, observed_s, means_s = np.array(rows).reshape(-1, 5).T
    both_s = np.append(observed_s, means_s) if rows else np.zeros(1)
    minutes = "YlOrRd", both_s.min() / 60, both_s.max() / 60, "Mean response (min)"
    errors = "RdBu_r", -_MOST_ERROR, _MOST_ERROR, "Simulated over observed (%)"
    shown = [
        ("Observed", observed_s / 60, minutes),
        ("Simulated", means_s / 60, minutes),
        ("Error", 100 * (means_s / np.maximum(observed_s, 1) - 1), errors),
    ]
    figure, row = panels(*[("", "")] * 3)
    for axes, (title, values, (colours, least, most, label)) in zip(row, shown, strict=True):
        axes.set_title(title)
        city_map = CityMap(graph, axes)
        city_map.frame(calls.lat[is_inside], calls.lon[is_inside])
        city_map.shade(lat, lon, counts, values, label, cmap=colours, vmin=least, vmax=most)
        city_map.finish()
    return Chart(
        figure,
        f"A disc for each square of the map that has {_FEWEST_MAPPED} responses or more, sized by "
        "their number. A small one's error is partly chance.",
    )

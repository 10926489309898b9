"""The charts of a log's report."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from ...core.graph import RoadGraph, project_m
from ..reporting.charts import PALETTE, panels
from ..reporting.maps import CityMap
from ..reporting.page import Chart
from .figures import HOURS, NOT_GIVEN, LogFigures

_FEWEST_PLOTTED = 5  # responses
_CALLS_A_SQUARE = 25
_MOST_NAMES = 14


def over_time(figures: LogFigures, name: str) -> Chart:
    """A chart of calls and responses by hour, weekday or month."""
    table, calls = figures.by[name], figures.calls
    is_hourly, at = name == "hour", np.arange(len(table))
    across = "Hour of the day" if is_hourly else ""
    counts = "Calls an hour" if is_hourly else "Calls a day"
    labels = [(across, counts), (across, "Median response (min)")]
    figure, (left, *right) = panels(*labels[: 1 + bool(figures.overall["responses"])])
    rates = table["calls_per_hour" if is_hourly else "calls_per_day"]
    left.bar(at, rates, color="#8795a5")
    if table["background"].any():
        own = rates * table["background"] / table["calls"].clip(lower=1)
        left.bar(at, own, color="#c9d1da", label="Background work")
    for priority, rows in calls.dropna(subset="response_s").groupby("priority"):
        times_s = rows.groupby(name, observed=False)["response_s"]
        medians_s = times_s.median().where(times_s.count() >= _FEWEST_PLOTTED)
        label = f"Priority {priority}" if figures.top_priority else None
        right[0].plot(at, medians_s / 60, ".-", color=PALETTE[int(str(priority)) - 1], label=label)
    step = 3 if is_hourly else -(-len(at) // (7 if name == "weekday" else 4))
    ticks = [str(it)[: 3 if name == "weekday" else None] for it in table.index]
    for axes in (left, *right):
        axes.set_xticks(at[::step], ticks[::step])
        axes.set_xlim(-0.7, len(at) - 0.3)
        axes.locator_params("y", nbins=5)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return Chart(figure, f"Calls and response by {name}.")


def busy_units(figures: LogFigures, busy_hours: pd.DataFrame) -> Chart:
    figure, (axes,) = panels(("Hour of the day", "Units on a job, on average"))
    days = np.maximum(np.bincount(figures.covered["hour"], minlength=24), 1)
    axes.bar(range(24), busy_hours[HOURS].sum() / days, color="#8795a5")
    axes.set_xticks(range(0, 24, 3))
    return Chart(figure, "How many units are busy in each hour of the day.")


def call_map(figures: LogFigures, graph: RoadGraph | None) -> Chart | None:
    """A dot for each square. The outermost calls are left out, since a stray would shrink it."""
    calls = figures.calls.assign(lat=figures.log.calls.lat, lon=figures.log.calls.lon)
    calls = calls[~calls["is_background"]].dropna(subset="lat")
    if calls.empty:
        return None
    if top := figures.top_priority:  # or else the colours would show the mix of priorities
        calls["response_s"] = calls["response_s"].where(calls["priority"] == top)
    points_m = project_m(calls["lat"], calls["lon"], (calls["lat"].median(), calls["lon"].median()))
    low_m, high_m = np.quantile(points_m, [0.01, 0.99], axis=0, method="nearest")
    size_m = max(float((high_m - low_m).max()), 500)
    side_m = size_m / np.clip(np.sqrt(len(calls) / _CALLS_A_SQUARE), 6, 28)
    is_near = ((points_m > low_m - size_m / 4) & (points_m < high_m + size_m / 4)).all(axis=1)
    squares = calls[is_near].groupby(list((points_m[is_near] // side_m).T))
    dots = squares.agg(
        lat=("lat", "mean"),
        lon=("lon", "mean"),
        calls=("lat", "size"),
        responses=("response_s", "count"),
        median_s=("response_s", "median"),
    )
    city_map, is_timed = CityMap(graph), dots["responses"] >= _FEWEST_PLOTTED
    if is_timed.any():
        few_m = city_map.frame(dots["lat"], dots["lon"])[~is_timed]
        city_map.axes.scatter(few_m[:, 0], few_m[:, 1], s=8, c="#8795a5", linewidths=0)
        dots, values = dots[is_timed], dots["median_s"][is_timed] / 60
        label = f"Median response, priority {top} (min)" if top else "Median response (min)"
        grey = " Grey ones have too few responses to tell."
    else:
        values, label, grey = dots["calls"], "Calls", ""
    least, most = values.quantile([0.03, 0.97])
    sizes = dots["calls"].to_numpy(float)
    city_map.shade(dots["lat"], dots["lon"], sizes, values.to_numpy(), label, vmin=least, vmax=most)
    if figures.districts:
        city_map.outline(figures.districts.names, figures.districts.shapes)
    elif "district" in calls:  # with no streets or borders, names help a reader to find the way
        names = figures.by["district"].index.drop(NOT_GIVEN, errors="ignore")[:_MOST_NAMES]
        middles = calls.groupby("district", observed=True)[["lon", "lat"]].median()
        middles = middles.reindex(names).dropna()
        city_map.outline(list(middles.index), shapely.buffer(shapely.points(middles), 1e-6))
    far = "" if is_near.all() else f" Calls far from the rest are not shown ({(~is_near).sum():,})."
    return Chart(
        city_map.finish(),
        f"A dot for each square of {side_m / 1000:.1f} km, sized by its calls.{grey}{far}",
    )

"""Runs the policies of the results page on one scenario, and prints its table.

    python docs/write_results.py [SCENARIO] --runs DIR [--plot FILE]

Each run is kept in DIR and is not made again, so the work can be stopped and resumed.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from scipy.stats import t as student

import ambuswarm
from ambuswarm.study.reporting.charts import INK, MUTED, PALETTE, panels

CALLS = 2000
BLOCKS = 10
RIVAL = "auction+street-table"
PRICES = (0.02, 0.25)
AT_STATIONS = "swarm, at stations only"
STREET_POLICIES = (
    RIVAL,
    "street-table",
    "auction+service-centres",
    "k-medoid",
    "daam-darm",
    "dynaroc",
)
STATION_POLICIES = (
    *("auction+tuned-table", "tuned-table", "compliance-table", "ddsm", "dmexclp"),
    *("station-voronoi", "reassign", "nearest"),
)

Run = dict[str, Any]


def run(scenario: Path | None, policy: str, path: Path, **positioning: object) -> Run:
    if not path.exists():
        city = ambuswarm.load_scenario(scenario, {"positioning": positioning})
        result = ambuswarm.simulate(city, policy=policy, calls=CALLS)
        calls = result.calls.sort_values(["received_s", "id"])
        urgent_s = calls.query("priority == 1 and scored == 1")["response_s"].tolist()
        path.write_text(json.dumps({**result.summary, "urgent_s": urgent_s}))
    kept: Run = json.loads(path.read_text())
    return kept


def urgent(figures: Run, name: str = "mean_response_s") -> float:
    return float(figures["by_priority"]["1"][name])


def change(figures: Run, other: Run) -> str:
    """With half of a 95% interval, from the paired differences in consecutive blocks of calls."""
    gaps_s = np.array(figures["urgent_s"], float) - np.array(other["urgent_s"], float)
    blocks_s = [np.nanmean(block) for block in np.array_split(gaps_s, BLOCKS)]
    margin_s = student.ppf(0.975, BLOCKS - 1) * np.std(blocks_s, ddof=1) / BLOCKS**0.5
    share = urgent(figures) / urgent(other) - 1
    return f"{share:+.1%} ± {100 * margin_s / urgent(other):.1f}".replace("-", "\N{MINUS SIGN}")


def print_table(runs: dict[str, Run]) -> None:
    print(
        f"| Policy | Urgent mean | Against `{RIVAL}` | 90th percentile | Mean of all calls "
        f"| km a day | Relocations a day |\n{'| --- ' * 7}|"
    )
    for name, figures in sorted(runs.items(), key=lambda item: urgent(item[1])):
        policy, comma, rest = name.partition(",")
        cells = [
            f"`{policy}`{comma}{rest}",
            f"{urgent(figures):.0f} s",
            "" if name == RIVAL else change(figures, runs[RIVAL]),
            f"{urgent(figures, 'p90_response_s'):.0f} s",
            f"{figures['mean_response_s']:.0f} s",
            f"{figures['km_per_unit_day']:.0f}",
            f"{figures['relocations_per_unit_day']:.1f}",
        ]
        print(f"| {' | '.join(cells)} |")
    print()
    for name, other in [("swarm", "street-table"), (AT_STATIONS, "auction+tuned-table")]:
        print(f"{name} against {other}: {change(runs[name], runs[other])}")


def plot(runs: dict[str, Run], by_price: dict[float, Run], path: Path) -> None:
    figure, (axes,) = panels(("", ""))
    figure.set_figheight(5)

    def point(figures: Run) -> tuple[float, float]:
        return figures["km_per_unit_day"], urgent(figures)

    swarm = [point(by_price[price]) for price in sorted(by_price)]
    axes.plot(*zip(*swarm, strict=True), "o-", label="The swarm, at three prices of driving")
    for price, place in zip(sorted(by_price), swarm, strict=True):
        axes.annotate(
            f"{price:g}", place, (-5, -12), textcoords="offset points", color=PALETTE[0], ha="right"
        )
    groups = [
        (STREET_POLICIES, "s", PALETTE[1], "Central, with posts in the street"),
        (STATION_POLICIES, "^", INK, "Central, at stations only"),
        ([AT_STATIONS], "o", PALETTE[5], "The swarm, at stations only"),
    ]
    for names, marker, colour, label in groups:
        places = [point(runs[name]) for name in names]
        axes.plot(*zip(*places, strict=True), marker, color=colour, label=label)
    label_points(axes, {name: point(runs[name]) for name in STREET_POLICIES + STATION_POLICIES})
    axes.set(xlabel="km a day for each vehicle", ylabel="Mean response (s)")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def label_points(axes: Any, points: dict[str, tuple[float, float]]) -> None:
    """Each beside its point, and moved up until it is clear of those before."""
    axes.margins(0.12, 0.06)
    axes.figure.draw_without_rendering()
    boxes: list[Any] = []
    pixels = axes.transData.transform(list(points.values()))
    for name, place in sorted(points.items(), key=lambda item: item[1][1]):
        text = axes.annotate(name, place, (6, -3), textcoords="offset points", size=8, color=MUTED)
        if text.get_window_extent().padded(1).count_contains(pixels):
            text.set_horizontalalignment("right")
            text.xyann = -6, -8
        while text.get_window_extent().count_overlaps(boxes):
            text.xyann = text.xyann[0], text.xyann[1] + 1
        boxes.append(text.get_window_extent())


def main(
    runs: Annotated[Path, typer.Option()],
    scenario: Annotated[Path | None, typer.Argument()] = None,
    plot_file: Annotated[Path | None, typer.Option("--plot")] = None,
) -> None:
    runs.mkdir(parents=True, exist_ok=True)
    policies = ("swarm", "swarm-central", *STREET_POLICIES, *STATION_POLICIES)
    found = {policy: run(scenario, policy, runs / f"{policy}.json") for policy in policies}
    found[AT_STATIONS] = run(scenario, "swarm", runs / "swarm-stations.json", posts="stations")
    print_table(found)
    if plot_file:
        usual = ambuswarm.load_scenario(scenario).region.rules.positioning.driving_price
        by_price = {
            price: run(scenario, "swarm", runs / f"swarm-{price}.json", driving_price=price)
            for price in PRICES
        }
        plot(found, by_price | {usual: found["swarm"]}, plot_file)


if __name__ == "__main__":
    typer.run(main)

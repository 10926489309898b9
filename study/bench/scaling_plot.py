"""The picture of `bench scaling`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from ...runtime.files import replacing
from ..reporting.charts import MUTED, PALETTE, style_axes
from .scaling import Row


def plot_scaling(
    path: Path, swarm: Sequence[Row], controller: Sequence[Row], hardware: str
) -> None:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    blue, orange, *_ = PALETTE
    panels = {
        "CPU per call (ms)": [
            ("all agents together", swarm, "agent_cpu_ms_per_call", blue, "-"),
            ("central controller", controller, "cpu_ms_per_call", orange, "-"),
        ],
        "Messages per call": [
            ("all agents together", swarm, "messages_per_call", blue, "-"),
            ("central controller", controller, "messages_per_call", orange, "-"),
        ],
        "CPU of one machine (ms an hour)": [
            ("mean agent", swarm, "mean_agent_cpu_ms_per_hour", blue, "-"),
            ("busiest agent", swarm, "busiest_agent_cpu_ms_per_hour", blue, "--"),
            ("central controller", controller, "cpu_ms_per_hour", orange, "-"),
        ],
    }
    units = [row["units"] for row in swarm]
    for column, (title, lines) in enumerate(panels.items(), start=1):
        axes = style_axes(figure.add_subplot(1, len(panels), column))
        for label, rows, key, colour, dashes in lines:
            axes.plot(units, [row[key] for row in rows], dashes, marker="o", c=colour, label=label)
        axes.set(title=title, xlabel="Units", xscale="log")
        if column == len(panels):
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
        axes.set_xticks(units, [f"{count:,}" for count in units])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.legend(frameon=False, loc="upper left")
    figure.supxlabel(hardware, color=MUTED, fontsize=9)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)

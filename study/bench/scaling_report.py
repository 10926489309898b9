"""The tables, plots and HTML report of `bench scaling`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, NullLocator, StrMethodFormatter

from ...core.region import AGENT_CACHE_MB
from ...core.routing import IS_COMPILED
from ...runtime.files import replacing
from ..reporting.charts import PALETTE, style_axes, svg
from ..reporting.html import MISSING, write_report
from .scaling import BUSIEST_AGENTS, SAMPLED_AGENTS, WARM_UP_S, Row

_SWARM_LINES = {
    "vertices": "Vertices",
    "runs": "Runs",
    "calls": "Calls measured",
    "utilisation_percent": "Utilisation (%)",
    "agent_cpu_ms_per_call": "Agents' CPU per call (ms)",
    "vertices_searched_per_call": "Vertices searched per call",
    "messages_per_call": "Messages per call",
    "bytes_per_call": "Bytes per call",
    "mean_agent_cpu_ms_per_hour": "CPU of the mean agent (ms/h)",
    "busiest_agent_cpu_ms_per_hour": "CPU of the busiest agent (ms/h)",
    "mean_agent_messages_per_hour": "Messages of the mean agent (/h)",
    "busiest_agent_messages_per_hour": "Messages of the busiest agent (/h)",
    "mean_agent_bytes_per_hour": "Bytes of the mean agent (/h)",
    "busiest_agent_bytes_per_hour": "Bytes of the busiest agent (/h)",
    "mean_neighbours": "Neighbours",
    "mean_state_bytes": "Durable state (bytes)",
    "mean_rounds_to_settle": "Rounds for a post to settle",
    "mean_hops_to_order": "Hops until a call has its unit",
}
_CONTROLLER_LINES = {
    "cpu_ms_per_call": "Controller's CPU per call (ms)",
    "cpu_ms_per_hour": "Controller's CPU (ms/h)",
    "messages_per_call": "Controller's messages per call",
}


@dataclass
class ScalingSeries:
    """A row for each size. The controller may be missing at any of them."""

    title: str
    swarm: list[Row] = field(default_factory=list)
    controller: list[Row] = field(default_factory=list)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the lines. Growth is over the last step in size."""
        sizes, lines = [row["units"] for row in self.swarm], []
        for rows, labels in [(self.swarm, _SWARM_LINES), (self.controller, _CONTROLLER_LINES)]:
            by_size = {row["units"]: row for row in rows}
            for key, label in labels.items() if rows else ():
                values = [by_size[size][key] if size in by_size else None for size in sizes]
                lines.append([label, *map(_figure, values), *_growth(values)])
        growth = [f"Growth from {size:,}" for size in sizes[-2:-1]]
        return ["Units", *(f"{size:,}" for size in sizes), *growth], lines

    def plot(self) -> Figure:
        figure = Figure(figsize=(11, 3.7), layout="constrained")
        swarm, controller = self.swarm, self.controller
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
                if rows:
                    points = [row["units"] for row in rows], [row[key] for row in rows]
                    axes.plot(*points, dashes, marker="o", c=colour, label=label)
            axes.set(title=title, xlabel="Units", xscale="log")
            if column == len(panels):
                axes.set_yscale("log")
                axes.set_ylim(axes.get_ylim()[0] / 2, 8 * axes.get_ylim()[1])
                axes.yaxis.set_minor_formatter(NullFormatter())
            else:
                axes.set_ylim(0, 1.35 * axes.get_ylim()[1])
            axes.set_xticks(units, [f"{count:,}" for count in units])
            axes.xaxis.set_minor_locator(NullLocator())
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.legend(frameon=False, loc="upper left")
        return figure

    def save_plot(self, path: Path) -> None:
        with replacing(path) as draft:
            self.plot().savefig(draft, dpi=110)


def write_scaling_report(
    path: Path, series: Sequence[ScalingSeries], hardware: str, minutes: int, seed: int
) -> None:
    write_report(
        path,
        "scaling.html",
        series=series,
        svg=svg,
        hardware=hardware,
        minutes=minutes,
        seed=seed,
        is_compiled=IS_COMPILED,
        warm_up_minutes=round(WARM_UP_S / 60),
        cache_mb=AGENT_CACHE_MB,
        sampled=SAMPLED_AGENTS,
        busiest=BUSIEST_AGENTS,
    )


def _figure(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"{value:,.{int(isinstance(value, float) and value < 100)}f}"


def _growth(values: list[float | None]) -> list[str]:
    if len(values) < 2:
        return []
    before, after = values[-2:]
    return [f"\N{MULTIPLICATION SIGN}{after / before:.2f}" if before and after else MISSING]

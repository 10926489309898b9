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
from ..reporting.charts import PALETTE, WIDE_IN, lay_out, panels
from ..reporting.html import MISSING
from ..reporting.page import Block, Bullets, Chart, Heading, Report, Styled, Table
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
        swarm, controller = self.swarm, self.controller
        blue, orange, *_ = PALETTE
        charts = {
            "CPU per call (ms)": [
                ("all agents together", swarm, "agent_cpu_ms_per_call", blue, "-"),
                ("central controller", controller, "cpu_ms_per_call", orange, "-"),
            ],
            "Messages per call": [
                ("all agents together", swarm, "messages_per_call", blue, "-"),
                ("central controller", controller, "messages_per_call", orange, "-"),
            ],
            "CPU per machine (ms/h)": [
                ("mean agent", swarm, "mean_agent_cpu_ms_per_hour", blue, ":"),
                ("busiest agent", swarm, "busiest_agent_cpu_ms_per_hour", blue, "--"),
                ("central controller", controller, "cpu_ms_per_hour", orange, "-"),
            ],
        }
        units = [row["units"] for row in swarm]
        figure, three = panels(*(("Units", title) for title in charts))
        for axes, lines in zip(three, charts.values(), strict=True):
            for label, rows, key, colour, dashes in lines:
                if rows:
                    points = [row["units"] for row in rows], [row[key] for row in rows]
                    axes.plot(*points, dashes, marker="o", c=colour, label=label)
            axes.set_xscale("log")
            if axes is three[-1]:
                axes.set_yscale("log")
                axes.yaxis.set_minor_formatter(NullFormatter())
            else:
                axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
            axes.set_xticks(units, [f"{count:,}" for count in units])
            axes.xaxis.set_minor_locator(NullLocator())
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        return figure

    def save_plot(self, path: Path) -> None:
        lay_out(figure := self.plot(), WIDE_IN)
        with replacing(path) as draft:
            figure.savefig(draft, dpi=110)


def scaling_report(
    series: Sequence[ScalingSeries], hardware: str, minutes: int, seed: int
) -> Report:
    blocks: list[Block] = []
    if not IS_COMPILED:
        warning = "The search kernel was not compiled, so every CPU figure is many times too high."
        blocks.append(Styled(warning, "warning"))
    for part in series:
        chart = Chart(part.plot(), f"{part.title}: CPU and messages against the number of units.")
        blocks += [Heading(part.title), chart, Table(*part.table())]
    method = [
        f"At every size, a run warms up for {WARM_UP_S / 60:.0f} minutes of scenario time, and is "
        f"then measured for {minutes}. A small fleet gets more runs, until it has had enough "
        f"calls. The seed is {seed}.",
        "The busiest agent is found in each run, and the figure is the mean over the runs.",
        "For its CPU, an agent is given its events again, alone and with its own cache of "
        f"{AGENT_CACHE_MB} MB, as when deployed. A random {SAMPLED_AGENTS} are replayed at each "
        f"size, and the {BUSIEST_AGENTS} that were busiest in each run. The sample's ratio then "
        "scales the whole fleet's CPU in the simulation. Sockets, encoding and the disk are not "
        "counted.",
        "Messages are all the packets that agents send, with acknowledgements and reports.",
        "The controller is the policy `swarm-central`, with the same kernel, calls and warm-up, "
        "and one large cache. Only its decisions are timed.",
    ]
    return Report(
        "How work grows with the fleet",
        f"The real agents on a simulated network, beside one central controller. {hardware}.",
        [],
        [*blocks, Heading("Method"), Bullets(method)],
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

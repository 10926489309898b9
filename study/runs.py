"""A run as Python sees it: made whole or step by step, and then read as tables and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ..core.calls import Call
from ..core.errors import InputError
from ..core.region import Region, UnitSpec
from ..core.vehicle import State
from ..core.wording import clock, counted, html_summary, quoted
from ..maps.drawing import draw_cells
from ..records.explain import RunStories
from ..records.folder import read_run, write_run
from ..records.metrics import summarise
from ..records.run import RunRecord
from ..records.tables import Table, call_table, response_table, track_table
from ..records.trace import TRACE_COLUMNS
from ..scenario.city import City
from . import run_plots
from .calibration.run_log import write_run_log
from .policies import Policy, Unit, View
from .policies.terrain import TerrainCache
from .simulation import run
from .simulation.faults import Faults

_FIGURES = (
    ("Mean response (s)", "mean_response_s", ",.0f"),
    ("90th percentile (s)", "p90_response_s", ",.0f"),
    ("Within target", "within_target_share", ".1%"),
    ("km per unit per day", "km_per_unit_day", ",.0f"),
    ("Utilisation", "utilisation", ".1%"),
    ("Messages per call", "messages_per_call", ",.0f"),
)


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run. Its tables have the columns of the files in a run's folder."""

    summary: dict[str, Any]
    _record: RunRecord
    _region: Region
    _fleet: tuple[UnitSpec, ...]
    _map_path: Path | None
    _settings: dict[str, Any]

    def __repr__(self) -> str:
        summary, mean_s = self.summary, self.summary["mean_response_s"]
        return (
            f"<Run of {quoted(summary['policy'])} in {quoted(self._region.config.name)}: "
            f"{summary['served']:,} of {counted(summary['calls'], 'call')} served"
            f"{'' if mean_s is None else f', mean response {clock(mean_s)}'}>"
        )

    def _repr_html_(self) -> str:
        summary = self.summary
        rows = {
            "Units": f"{summary['units']:,}",
            "Hours": f"{summary['duration_s'] / 3600:,.1f}",
            "Calls served": f"{summary['served']:,} of {summary['calls']:,}",
        }
        rows |= {label: format(summary[k], style) for label, k, style in _FIGURES if summary.get(k)}
        return html_summary(f"{summary['policy']} in {self._region.config.name}", rows)

    @cached_property
    def calls(self) -> pd.DataFrame:
        """A row for each call, with `response_s` added for those that are scored."""
        calls = _frame(call_table(self._record.calls))
        response_s = calls["arrived_s"].astype(float) - calls["received_s"]
        return calls.assign(response_s=response_s.where(calls["scored"] == 1))

    @cached_property
    def responses(self) -> pd.DataFrame:
        """A row for each order."""
        return _frame(response_table(self._record.calls))

    @cached_property
    def tracks(self) -> pd.DataFrame:
        return _frame(track_table(self._record.tracks))

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each change of a unit's post, with the fleet's objective after it."""
        return self._traced("steps")

    @cached_property
    def bids(self) -> pd.DataFrame:
        """A row for each bid of each auction, with the price that it had to beat."""
        return self._traced("bids")

    @cached_property
    def messages(self) -> pd.DataFrame:
        """The messages of each kind that were sent in each second."""
        return self._traced("messages")

    def _traced(self, name: str) -> pd.DataFrame:
        if name not in self._record.trace:
            raise InputError(f"This run kept no {name}. Simulate the swarm with trace=True.")
        return pd.DataFrame(self._record.trace[name], columns=list(TRACE_COLUMNS[name]))

    def plot_map(self, time_s: float | None = None, axes: Axes | None = None) -> Axes:
        """The idle units' posts and cells at a moment. By default that is the end."""
        record = self._record
        time_s = record.end_s if time_s is None else time_s
        latest = {point.unit: point for point in record.tracks if point.time_s <= time_s}
        posts = {u: p.destination for u, p in sorted(latest.items()) if p.state is State.IDLE}
        title = f"{record.policy}: {counted(len(posts), 'idle unit')} at {time_s:,.0f} s"
        return draw_cells(axes, self._region, self._map_path, posts, time_s, title)

    def plot_responses(self, axes: Axes | None = None) -> Axes:
        """The share of calls that were reached within each time."""
        return run_plots.plot_responses(self.calls, self._record.policy, axes)

    def plot_convergence(self, iteration: int | None = None, axes: Axes | None = None) -> Axes:
        """The objective at each step of one iteration. By default that is the longest."""
        return run_plots.plot_iteration(self.steps, iteration, axes)

    def plot_auction(self, auction: str | None = None, axes: Axes | None = None) -> Axes:
        """The bids of one auction. By default that is the longest that found a free unit."""
        return run_plots.plot_auction(self.bids, auction, axes)

    def explain(self, call: str) -> str:
        """A call's story, with where its time went."""
        return "\n".join(RunStories(self._record, self._region, self._fleet).explain(call))

    def write_log(self, path: str | Path) -> None:
        """Write the log that a service would have kept of a simulated run, for `calibrate`."""
        write_run_log(Path(path), self._record, self._region, self._fleet)

    def write(self, folder: str | Path) -> None:
        """Write the folder that `simulate` would, for `replay`, `explain` and `open_run`."""
        write_run(
            Path(folder),
            self._record,
            self._region,
            fleet=self._fleet,
            map_path=self._map_path,
            settings=self._settings,
            summary=self.summary,
        )


def simulate(
    city: City,
    *,
    policy: str | Policy = "swarm",
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    faults: Faults | None = None,
    trace: bool = False,
) -> Run:
    """Serve the city's calls, or the first `calls` of them, on a virtual clock."""
    record = run.simulate(city, policy=policy, calls=calls, seed=seed, faults=faults, trace=trace)
    return _finished(city, record, seed, faults)


class Simulation:
    """A run under a centralised policy that stops whenever idle units may be given posts."""

    def __init__(
        self,
        city: City,
        *,
        policy: str | Policy = "nearest",
        calls: int | Sequence[Call] | None = None,
        seed: int | None = None,
        terrain_cache: TerrainCache | None = None,
    ) -> None:
        self._city = replace(city, calls=run.choose_calls(city, calls, seed))
        self._seed = seed
        self._central = central = run.central_simulation(self._city, policy, terrain_cache)
        self._is_deciding = False
        self._result: Run | None = None
        name = f"{central.policy.name}, stepped"
        self.policy = central.policy = replace(central.policy, name=name)
        self.units = central.units
        self.arrivals = central.arrivals

    def next_decision(self) -> View | None:
        """Run on to the next decision, or to the end and return None. Calls are dispatched by the
        policy, and a unit that was given no post carries on as it was."""
        view = next(self._central.decisions, None)
        self._is_deciding = view is not None
        return view

    def post(self, posts: Mapping[Unit, int]) -> None:
        """Send idle units of the latest view to these vertices."""
        if not self._is_deciding:
            raise InputError("Posts can be given only after `next_decision` has returned a view.")
        self._central.post(posts)

    def finish(self) -> Run:
        """Leave any later decisions to the policy."""
        if self._result is None:
            self._is_deciding = False
            self._result = _finished(self._city, self._central.run(), self._seed, None)
        return self._result


def _finished(city: City, record: RunRecord, seed: int | None, faults: Faults | None) -> Run:
    settings = {"seed": seed, "faults": asdict(faults or Faults())}
    summary = summarise(record, city.region, fleet=city.fleet)
    return Run(summary, record, city.region, city.fleet, city.map_path, settings)


def open_run(folder: str | Path) -> Run:
    """The folder of a simulation or of a real swarm."""
    stored = read_run(Path(folder))
    record, settings = replace(stored.record, trace=stored.trace), stored.manifest.settings
    return Run(stored.summary, record, stored.region, stored.fleet, stored.map_path, settings)


def _frame(table: Table) -> pd.DataFrame:
    return pd.DataFrame(list(table[1]), columns=list(table[0]))

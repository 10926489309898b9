"""The names that `import ambuswarm` gives: a city goes in, and tables come out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..core.calls import Call
from ..core.errors import InputError
from ..core.region import Region, UnitSpec
from ..maps.graphs import to_networkx
from ..maps.load import load_map
from ..records.explain import explain_call
from ..records.folder import read_run, write_run
from ..records.metrics import summarise
from ..records.run import RunRecord
from ..records.tables import Table, call_table, response_table, track_table
from ..scenario import load
from ..scenario.city import City
from .calibration.calibrate import calibrate
from .calibration.result import Calibration
from .calibration.run_log import write_run_log
from .cities import open_city
from .comparison import Comparison, compare
from .comparison.districts import read_districts
from .planning import place_fleet
from .planning.bound_study import plan_bound
from .planning.fleet_study import plan_fleet
from .planning.results.folder import write_plan
from .planning.roster.study import plan_roster
from .planning.station_study import plan_stations
from .policies import Policy
from .pool.pool import Pool
from .simulation import run
from .simulation.faults import Faults

if TYPE_CHECKING:
    import networkx as nx

__all__ = [
    "Calibration",
    "City",
    "Comparison",
    "Faults",
    "InputError",
    "Policy",
    "Pool",
    "Run",
    "calibrate",
    "city_from_graph",
    "compare",
    "load_map",
    "load_scenario",
    "open_run",
    "plan_bound",
    "plan_fleet",
    "plan_roster",
    "plan_stations",
    "read_districts",
    "simulate",
    "to_networkx",
    "write_plan",
]


@dataclass(frozen=True)
class Run:
    """A finished run. Its tables have the columns of the files in a run's folder."""

    summary: dict[str, Any]
    _record: RunRecord = field(repr=False)
    _region: Region = field(repr=False)
    _fleet: tuple[UnitSpec, ...] = field(repr=False)
    _map_path: Path | None = field(repr=False)
    _settings: dict[str, Any] = field(repr=False)

    @cached_property
    def calls(self) -> pd.DataFrame:
        """A row for each call, with `response_s` added."""
        calls = _frame(call_table(self._record.calls))
        return calls.assign(response_s=calls["arrived_s"].astype(float) - calls["received_s"])

    @cached_property
    def responses(self) -> pd.DataFrame:
        """A row for each order."""
        return _frame(response_table(self._record.calls))

    @cached_property
    def tracks(self) -> pd.DataFrame:
        return _frame(track_table(self._record.tracks))

    def explain(self, call: str) -> str:
        """The story of a call's auctions."""
        return "\n".join(explain_call(self._record, call, self._region.briefing.notices))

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


def load_scenario(path: str | Path | None = None, changes: Mapping[str, Any] | None = None) -> City:
    """A scenario file or its folder. Without one, the sample city.

    `changes` make a variant of it, as `{"demand": {"scale": 1.1}}`.
    """
    return open_city(path, changes)


def city_from_graph(graph: nx.Graph[Any], **keys: Any) -> City:
    """A city on an OSMnx or NetworkX graph. `keys` are the scenario's, as `fleet={"size": 8}`."""
    return load.city_from_graph(graph, place_fleet=place_fleet, **keys)


def simulate(
    city: City,
    *,
    policy: str | Policy = "swarm",
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    faults: Faults | None = None,
) -> Run:
    """Serve the city's calls, or the first `calls` of them, on a virtual clock."""
    record = run.simulate(city, policy=policy, calls=calls, seed=seed, faults=faults)
    settings = {"seed": seed, "faults": asdict(faults or Faults())}
    summary = summarise(record, city.region, fleet=city.fleet)
    return Run(summary, record, city.region, city.fleet, city.map_path, settings)


def open_run(folder: str | Path) -> Run:
    """The folder of a simulation or of a real swarm."""
    stored = read_run(Path(folder))
    settings = stored.manifest.settings
    return Run(
        stored.summary, stored.record, stored.region, stored.fleet, stored.map_path, settings
    )


def _frame(table: Table) -> pd.DataFrame:
    return pd.DataFrame(list(table[1]), columns=list(table[0]))

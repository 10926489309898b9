"""The names that `import ambuswarm` gives: a city goes in, and tables come out."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..maps.graphs import to_networkx
from ..maps.load import load_map
from ..scenario import load
from ..scenario.city import City
from .calibration.calibrate import calibrate
from .calibration.result import Calibration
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
from .policies.registry import swarm_with
from .pool.pool import Pool
from .runs import Run, Simulation, open_run, simulate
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
    "Simulation",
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
    "swarm_with",
    "to_networkx",
    "write_plan",
]


def load_scenario(path: str | Path | None = None, changes: Mapping[str, Any] | None = None) -> City:
    """A scenario file or its folder. Without one, the sample city.

    `changes` make a variant of it, as `{"demand": {"scale": 1.1}}`.
    """
    return open_city(path, changes)


def city_from_graph(graph: nx.Graph[Any], **keys: Any) -> City:
    """A city on an OSMnx or NetworkX graph. `keys` are the scenario's, as `fleet={"size": 8}`."""
    return load.city_from_graph(graph, place_fleet=place_fleet, **keys)

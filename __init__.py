"""Coordinate an ambulance fleet with no central dispatcher. See `docs/reference/python.md`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from .study.api import (
        Calibration,
        City,
        Comparison,
        Faults,
        InputError,
        Policy,
        Pool,
        Run,
        Simulation,
        calibrate,
        city_from_graph,
        compare,
        load_map,
        load_scenario,
        open_run,
        plan_bound,
        plan_fleet,
        plan_roster,
        plan_stations,
        read_districts,
        simulate,
        swarm_with,
        to_networkx,
        write_plan,
    )


def __getattr__(name: str) -> Any:
    """The names are imported on first use, so that an agent's process stays light."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".study.api", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)

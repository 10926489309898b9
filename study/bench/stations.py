"""The time to solve the multi-period station model of Amorim et al. on a real city."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...scenario.city import City
from ...scenario.load import build_city, open_scenario
from ...scenario.settings.file import parse_settings
from ..planning.placement import place_fleet
from ..planning.siting import NoPlanError
from ..planning.station_study import plan_stations
from ..planning.zones import periods_by_speed


def _speeds(main: float, minor: float) -> dict[str, float]:
    on_main = dict.fromkeys(["motorway", "trunk", "primary", "secondary"], main)
    return on_main | dict.fromkeys(["tertiary", "unclassified", "residential"], minor)


# The periods are the paper's. The speeds are made up, and all differ so that no two can be merged.
_PERIODS = [
    {"name": "morning", "days": "mon-fri", "hours": "6-14", "speed_factors": _speeds(0.7, 0.9)},
    {"name": "afternoon", "days": "mon-fri", "hours": "14-22", "speed_factors": _speeds(0.6, 0.85)},
    {"name": "night", "days": "mon-fri", "hours": "0-6,22-24", "speed_factors": _speeds(1.1, 1)},
    {"name": "weekend", "days": "sat-sun", "hours": "6-22", "speed_factors": _speeds(0.85, 0.95)},
    {"name": "weekend night", "speed_factors": _speeds(1, 1)},
]

# The paper has 87 zones. The last case is like its base case, with weights and caps by call type.
CASES: dict[str, dict[str, Any]] = {
    "87 zones": {"zones": 87, "demand": "calls"},
    "forecast": {},
    "calls": {"demand": "calls"},
    "calls, weights, caps": {"demand": "calls", "weights": (4, 2, 1), "cap_s": (480, 720, 720)},
}


@dataclass(frozen=True)
class StationResult:
    case: str
    sites: int
    zones: int
    periods: int  # with speeds of their own
    stations: int
    seconds: float  # travel times, the solver and placing the fleet
    cpu_seconds: float
    mean_response_s: float
    gap: float


def with_five_periods(scenario: Path) -> City:
    """The scenario, with the benchmark's periods in place of its own."""
    settings, compiled = open_scenario(scenario)
    periods = parse_settings({"periods": _PERIODS}, scenario.parent).periods
    return build_city(
        settings.model_copy(update={"periods": periods}), compiled, place_fleet=place_fleet
    )


def bench_stations(city: City, *, stations: int, new_sites: int) -> Iterator[StationResult | str]:
    """A result for each case, or else why it has no plan."""
    for case, options in CASES.items():
        start_s, start_cpu_s = time.perf_counter(), time.process_time()
        try:
            plan = plan_stations(
                city, stations=stations, new_sites=new_sites, curves=False, **options
            ).plan
        except NoPlanError as error:
            yield f"{case}: {error}"
            continue
        yield StationResult(
            case=case,
            sites=len(plan.matrix.vertices),
            zones=len(plan.matrix.demand.vertices),
            periods=len(periods_by_speed(city.region)),
            stations=len(plan.stations),
            seconds=time.perf_counter() - start_s,
            cpu_seconds=time.process_time() - start_cpu_s,
            mean_response_s=plan.solution.value,
            gap=plan.solution.gap,
        )

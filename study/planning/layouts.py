"""Simulating a station plan, and the scenario that it would replace, on the same calls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.calls import Call
from ...core.region import Place, UnitSpec
from ...core.rules import ANY_AMBULANCE
from ...records.metrics import summarise_calls
from ...scenario.city import City
from ..policies.base import Policy
from ..simulation.run import simulate
from .fleet_mix import assign_homes, city_with, fleet_stations
from .fleet_size import FleetTrial, Target, judge
from .placement import homes_of
from .stations import StationPlan, staffing


class LayoutRun(NamedTuple):
    calls: int  # that are scored
    overall: FleetTrial  # against the plan's own limit
    by_priority: dict[int, FleetTrial]  # each against its own target
    first_unit_mean_s: float | None  # as in a run's summary


def try_layouts(
    city: City,
    plan: StationPlan,
    policy: str | Policy,
    calls: Sequence[Call],
    advance: Callable[[float, float], None],
) -> dict[str, LayoutRun]:
    """`plan` and `present`. If both the stations and the fleet's size differ, then `resized` has
    the plan's number of units at the present stations, which tells the two changes apart."""
    region, used = city.region, fleet_stations(city)
    layouts = {"plan": _with_layout(city, plan.stations, plan.fleet), "present": city}
    if len(plan.fleet) != len(city.fleet) and set(plan.stations) != set(used):
        crews = [unit for unit in city.fleet if unit not in plan.others]
        homes = homes_of(used, staffing(region, used, crews, plan.question.units))
        fleet = (*assign_homes(region, crews, homes, plan.others), *plan.others)
        layouts["resized"] = city_with(city, fleet)
    rules, runs = region.rules, dict[str, LayoutRun]()
    need = ANY_AMBULANCE if plan.others else None
    for name, layout in layouts.items():
        advance(len(runs), len(layouts))
        record, size = simulate(layout, policy=policy, calls=calls), len(layout.fleet)
        summary = summarise_calls(record.calls, region, record.end_s)
        targets = [Target(0, s, level, need) for level, s in enumerate(rules.service.target_s, 1)]
        runs[name] = LayoutRun(
            summary["calls"],
            judge(size, record.calls, Target(0, plan.question.within_s, None, need), rules),
            {
                level: judge(size, record.calls, target, rules)
                for level, target in enumerate(targets, 1)
                if target.waits(record.calls, rules)
            },
            summary["mean_response_s"],
        )
    return runs


def _with_layout(city: City, stations: Sequence[Place], fleet: Sequence[UnitSpec]) -> City:
    """The city as the plan's scenario will have it. Posts that are just the stations move too."""
    planned = city.with_config(stations=tuple(stations))
    if set(city.region.config.posts or ()) == city.region.station_vertices:
        planned = planned.with_config(posts=tuple(dict.fromkeys(at.vertex for at in stations)))
    return city_with(planned, fleet)

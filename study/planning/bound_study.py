"""How many patients could any dispatcher get to hospital in time, and how well are those placed?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...records.metrics import summarise_calls
from ...scenario.city import City
from ...scenario.settings.schema import MAX_UNITS
from ..policies.base import Policy
from ..simulation.central import OnProgress
from ..simulation.run import choose_calls, simulate
from .checks import MAX_SECONDS, by_priority, check_range, named_policies
from .decentrality import Centrality, centrality
from .duty_zones import Job, SavedBounds, bound_saved, jobs_of
from .fleet_mix import city_with, fleet_of_total
from .zones import weekly_calls

DEFAULT_POLICIES = ("nearest",)
_CURVE_POINTS = 24


@dataclass(frozen=True)
class BoundStudy:
    city: City  # with the calls, fleet and deadlines that were asked for
    patients: int  # the calls that need a hospital
    bounds: SavedBounds
    saved: dict[str, int]  # by each policy that was simulated
    by_units: dict[int, SavedBounds]
    by_deadline_s: dict[float, SavedBounds]  # if all priorities had that one deadline
    for_demand: Centrality  # from where calls are expected
    for_streets: Centrality  # from every vertex alike, as Meinzer defines it


def plan_bound(
    city: City,
    *,
    units: int | None = None,
    deadline_s: float | Sequence[float] | None = None,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    on_progress: OnProgress | None = None,
) -> BoundStudy:
    """The options are those of `plan bound`."""
    by_name = named_policies(policies)
    if not city.region.config.hospitals:
        raise InputError(
            "The bound counts patients who reach a hospital, and the scenario has no hospital. "
            "List some under [places]."
        )
    city = replace(city, calls=choose_calls(city, calls, seed))
    if deadline_s is not None:
        deadlines_s = by_priority("--deadline-s", deadline_s, 1, MAX_SECONDS)
        service = structs.replace(city.region.rules.service, deadline_s=deadlines_s)
        city = city.with_config(rules=structs.replace(city.region.rules, service=service))
    if units is not None and units != len(city.fleet):
        check_range("--units", units, 1, MAX_UNITS)
        city = city_with(city, fleet_of_total(city, units))
    region, graph, size = city.region, city.region.graph, len(city.fleet)
    jobs = jobs_of(region, [call for call in city.calls if call.is_scored])
    if not jobs:
        raise InputError("None of the calls needs a hospital, so there is nothing to bound.")

    saved = {}
    for name, policy in by_name.items():
        record = simulate(city, policy=policy, calls=city.calls, seed=seed, on_progress=on_progress)
        saved[name] = summarise_calls(record.calls, region, record.end_s)["at_hospital_by_deadline"]
    sizes = sorted({size, *range(1, size + 3, math.ceil(size / _CURVE_POINTS))})
    hospitals, vertices = region.hospital_vertices, np.arange(graph.vertex_count, dtype=np.int32)
    return BoundStudy(
        city=city,
        patients=len(jobs),
        bounds=bound_saved(jobs, size),
        saved=saved,
        by_units={count: bound_saved(jobs, count) for count in sizes},
        by_deadline_s=_by_deadline(jobs, size, region.rules.service.call_handling_s),
        for_demand=centrality(
            graph, hospitals, region.demand_vertices, weekly_calls(region).sum(axis=0)
        ),
        for_streets=centrality(graph, hospitals, vertices, np.ones(len(vertices))),
    )


def _by_deadline(jobs: list[Job], units: int, handling_s: float) -> dict[float, SavedBounds]:
    """The bounds for each deadline, from too short for any job until few have a duty zone."""
    short_s = min(job.length_s for job in jobs)
    long_s = np.percentile([2 * job.length_s + job.handover_s for job in jobs], 95)
    first, last = int((short_s + handling_s) // 60), math.ceil((long_s + handling_s) / 60)
    step = max(1, math.ceil((last - first) / _CURVE_POINTS))
    return {
        allowed_s: bound_saved(
            [job._replace(deadline_s=job.release_s - handling_s + allowed_s) for job in jobs], units
        )
        for allowed_s in range(60 * first, 60 * (last + step), 60 * step)
    }

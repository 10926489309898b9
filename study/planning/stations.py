"""A station plan: the chosen places, a fleet for them, and the curves that put it in context."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...core.calls import Call
from ...core.graph import Floats
from ...core.region import Place, Region, UnitSpec
from ...maps.names import MapNames
from ...scenario.homes import named_by_streets
from ..solvers.cover import fewest_sites
from ..solvers.highs import Deadline, Solution
from .fleet_mix import assign_homes
from .placement import homes_of, share_units
from .response_matrix import ResponseMatrix, measure_responses, observed_demand, responses_s
from .siting import Planner, Question
from .zones import new_sites, travel_s

_CURVE_POINTS = 20
_ROUND_LIMITS_S = (60, 120, 180, 240, 300, 360, 420, 480, 600, 720, 900, 1200, 1800, 2700, 3600)


class Reach(NamedTuple):
    """The response to some calls if every station always had a unit in."""

    mean_s: float
    within_share: float
    worst_s: float


class CurvePoint(NamedTuple):
    stations: int
    reach: Reach
    gap: float


class LimitPoint(NamedTuple):
    limit_s: float
    stations: int
    at_least: int  # below `stations` if time ran out


@dataclass(frozen=True)
class StationPlan:
    matrix: ResponseMatrix
    question: Question
    solution: Solution
    stations: list[Place]  # in the order of the solution's sites
    fleet: tuple[UnitSpec, ...]
    others: tuple[UnitSpec, ...] = ()  # the units that do not transport, as they were

    def units_at(self, station: Place) -> int:
        return sum(unit.station == station for unit in self.fleet)

    def call_shares(self) -> list[float]:
        """For each station, the share of calls to which it is the nearest."""
        nearest = self.matrix.response_s[self.solution.sites].argmin(axis=0)
        calls = self.matrix.calls.sum(axis=0)
        shares = np.bincount(nearest.ravel(), calls.ravel() / calls.sum(), len(self.stations))
        return [float(share) for share in shares]


def choose_stations(
    matrix: ResponseMatrix,
    question: Question,
    crews: Sequence[UnitSpec],
    deadline: Deadline,
    names: MapNames | None = None,
    others: Sequence[UnitSpec] = (),
) -> StationPlan:
    """The fleet is `crews` with the fewest changes that give it `question.units` ambulances.
    Those of `others`, such as engines, move only if their station closes."""
    solution, counts = Planner(matrix, question).answer(deadline)
    region, named = matrix.region, matrix.named
    # The named sites come first, and then the new ones, which are numbered from north to south.
    ranks = [
        (0, site) if site < len(named) else (1, -region.graph.lat[matrix.vertices[site]])
        for site in solution.sites
    ]
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    solution = solution._replace(sites=[solution.sites[at] for at in order])
    counts = counts and [counts[at] for at in order]
    stations = [named[site] for site in solution.sites if site < len(named)]
    unnamed = [matrix.vertices[site] for site in solution.sites[len(stations) :]]
    sites = new_sites(region.graph, unnamed, named)
    stations += named_by_streets(sites, names, named) if names else sites
    counts = counts or staffing(region, stations, crews, question.units)
    fleet = list(assign_homes(region, crews, homes_of(stations, counts), others))
    for unit in others:
        if unit.station not in stations:
            drives_s = travel_s(region.graph, [unit.station.vertex], [s.vertex for s in stations])
            unit = replace(unit, station=stations[int(drives_s.argmin())])
        fleet.append(unit)
    return StationPlan(matrix, question, solution, stations, tuple(fleet), tuple(others))


def staffing(
    region: Region, stations: Sequence[Place], crews: Sequence[UnitSpec], size: int
) -> list[int]:
    """Units for each station. One leaves an open station only for an empty one, and never as the
    last. Those that come, go or must move bring the counts nearer to the best."""
    best = np.array(share_units(region, stations, size, staff_all=True))
    counts = np.array([sum(unit.station == place for unit in crews) for place in stations])
    while counts.sum() > size:
        counts[(counts - best).argmax()] -= 1
    while counts.sum() < size:
        counts[((best - counts) * np.where(counts, 1, size)).argmax()] += 1
    for empty in np.flatnonzero((counts == 0) & (best > 0)):
        if counts[donor := np.where(counts > 1, counts - best, -size).argmax()] > 1:
            counts[[donor, empty]] += -1, 1
    return [int(count) for count in counts]


def reach_of(response_s: Floats, calls: Floats, within_s: float) -> Reach | None:
    """The reach, from responses and calls in arrays of one shape. None if there are no calls."""
    if not calls.any():
        return None
    return Reach(
        mean_s=float(np.average(response_s, weights=calls)),
        within_share=float(np.average(response_s <= within_s, weights=calls)),
        worst_s=float(response_s[calls > 0].max()),
    )


def overall_reach(matrix: ResponseMatrix, sites: Sequence[int], within_s: float) -> Reach:
    reach = reach_of(matrix.nearest_s(sites), matrix.demand.calls.sum(axis=0), within_s)
    assert reach is not None
    return reach


def reach_of_calls(
    region: Region, homes: Sequence[int], calls: Sequence[Call], within_s: float
) -> Reach | None:
    """The reach from `homes` to each call's own vertex, which checks a plan made on zones."""
    matrix = measure_responses(region, observed_demand(region, calls), [], new_sites=0)
    response_s = np.full(matrix.calls.shape[1:], np.inf)
    for home in homes:
        response_s = np.minimum(response_s, responses_s(region, [home], matrix.demand.vertices)[0])
    return reach_of(response_s, matrix.calls.sum(axis=0), within_s)


def response_curve(
    plan: StationPlan, deadline: Deadline, advance: Callable[[float, float], None]
) -> list[CurvePoint]:
    """The quickest plan that meets the limits, for counts from the fewest to twice the plan's."""
    matrix, planner = plan.matrix, Planner(plan.matrix, plan.question)
    sites = min(planner.fewest_allowed(deadline.share(0.2)).sites, plan.solution.sites, key=len)
    most = min(max(2 * len(plan.stations), len(sites) + 5), len(matrix.vertices))
    step = math.ceil((most - len(sites) + 1) / _CURVE_POINTS)
    counts = sorted({*range(len(sites), most + 1, step), len(plan.stations)})
    points = []
    for done, count in enumerate(counts):
        advance(done, len(counts))
        solution = planner.median(count, sites, deadline.share(min(1, 3 / (len(counts) - done))))
        sites = solution.sites
        reach = overall_reach(matrix, sites, plan.question.within_s)
        points.append(CurvePoint(count, reach, solution.gap))
    return points


def limit_curve(plan: StationPlan, deadline: Deadline) -> list[LimitPoint]:
    """The fewest stations that reach every zone, for round limits that the candidates can meet."""
    response_s = plan.matrix.response_s.reshape(len(plan.matrix.vertices), -1)
    feasible_s = response_s.min(axis=0).max()
    limits_s = sorted(s for s in {*_ROUND_LIMITS_S, plan.question.within_s} if s >= feasible_s)
    points = []
    for limit_s in limits_s:
        sites, _, bound = fewest_sites(
            response_s <= limit_s, fixed=plan.question.kept, deadline=deadline.share(0.3)
        )
        points.append(LimitPoint(limit_s, len(sites), int(bound)))
        if len(sites) <= max(1, len(plan.question.kept)):
            break
    return points

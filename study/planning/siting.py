"""Choosing stations from a response matrix, by one of four models.

`median` is equation 14 of Amorim, Ferreira and Couto: a p-median whose demand points are the zones
in each period. The others are the classic covering models, on the same points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.wording import counted
from ..solvers.cover import expected_cover, fewest_sites, maximal_cover
from ..solvers.highs import Deadline, Solution
from ..solvers.interchange import quick_median
from ..solvers.lagrange import Mask
from ..solvers.median import solve_median
from .response_matrix import ResponseMatrix, VertexDemand
from .zones import whereabouts


class Model(StrEnum):
    MEDIAN = "median"
    FEWEST = "fewest"
    COVER = "cover"
    EXPECTED_COVER = "expected-cover"


@dataclass(frozen=True)
class Question:
    model: Model
    stations: int  # the most to open, kept ones included; `fewest` has no limit
    within_s: float  # the response that counts as cover
    weights: tuple[float, ...] = (1.0, 1.0, 1.0)  # by priority
    caps_s: tuple[float, ...] = (math.inf, math.inf, math.inf)
    kept: tuple[int, ...] = ()  # sites that stay open
    units: int = 1  # these two are for expected cover
    busy_share: float = 0.3

    def limits_s(self, demand: VertexDemand) -> Floats:
        """The response that each zone must get: the least cap of the priorities in it."""
        occurs = demand.calls.any(axis=1)
        limits_s = np.where(occurs, np.array(self.caps_s)[:, None], np.inf).min(axis=0)
        for_all_s = self.within_s if self.model is Model.FEWEST else np.inf
        return np.asarray(np.minimum(limits_s, for_all_s))


class Siting(NamedTuple):
    solution: Solution  # its value is a mean in seconds, a count of stations or a share of calls
    units: list[int] | None = None  # by site, from the one model that places units


class LateZone(NamedTuple):
    lat: float
    lon: float
    landmark: str  # where it is from the nearest named place; empty if there is none
    response_s: float
    limit_s: float


class NoPlanError(InputError):
    """No choice of stations meets the limits. The zones are in order, the latest first."""

    def __init__(self, cause: str, zones: list[LateZone], remedy: str) -> None:
        shown = "; ".join(
            f"{zone.lat:.5f},{zone.lon:.5f}{zone.landmark and ', '}{zone.landmark} "
            f"({math.ceil(zone.response_s)} s against {zone.limit_s:g} s)"
            for zone in zones[:5]
        )
        rest = f"; and {len(zones) - 5:,} more" if len(zones) > 5 else ""
        super().__init__(f"No plan exists: {cause}: {shown}{rest}. {remedy}")
        self.zones = zones


class Planner:
    """Answers one question, for any number of stations."""

    def __init__(self, matrix: ResponseMatrix, question: Question) -> None:
        self._matrix, self._question = matrix, question
        self._limits_s = question.limits_s(matrix.demand)
        weights = np.tensordot(question.weights, matrix.calls, 1).ravel()
        if not weights.any():
            raise InputError("Every priority that has calls has a weight of 0. Raise one of them.")
        limits_s = np.tile(self._limits_s, len(matrix.traffic))
        matters = (weights > 0) | np.isfinite(limits_s)
        self._shares = weights[matters] / weights.sum()
        self._response_s = matrix.response_s.reshape(len(matrix.vertices), -1)[:, matters]
        self._allowed: Mask = self._response_s <= limits_s[matters]
        self._covers: Mask = self._response_s <= question.within_s

    def answer(self, deadline: Deadline) -> Siting:
        question = self._question
        fewest = self.fewest_allowed(deadline.share(0.5))
        if question.model is Model.FEWEST:
            # Many plans are as small, so look among them for a low mean response.
            quickest = self.median(len(fewest.sites), fewest.sites, deadline.share(0.25))
            return Siting(fewest._replace(sites=quickest.sites))
        count = min(question.stations, len(self._response_s))
        if question.model is Model.EXPECTED_COVER:
            count = min(count, len(question.kept) + question.units)
        start = fewest.sites
        if len(start) > count:
            start = self._reach_all_with(count, fewest, deadline.share(0.5))
        match question.model:
            case Model.MEDIAN:
                return Siting(self.median(count, start, deadline))
            case Model.COVER:
                return Siting(self._maximal_cover(count, start, deadline))
            case Model.EXPECTED_COVER:
                return self._expected_cover(count, start, deadline)

    def fewest_allowed(self, deadline: Deadline) -> Solution:
        """The fewest sites that meet every limit."""
        if not self._allowed.any(axis=0).all():
            late = self._late_zones(range(len(self._allowed)))
            raise NoPlanError(
                f"no candidate site reaches {counted(len(late), 'place')} in time",
                late,
                f"Allow {math.ceil(max(zone.response_s for zone in late))} s, or add sites there.",
            )
        return fewest_sites(self._allowed, fixed=self._question.kept, deadline=deadline)

    def median(
        self, count: int, start: Sequence[int], deadline: Deadline, *, allowed: Mask | None = None
    ) -> Solution:
        """The least weighted mean response. `start` meets the limits with at most `count` sites."""
        allowed = self._allowed if allowed is None else allowed
        costs = np.where(allowed, self._response_s * self._shares, np.inf)
        return solve_median(costs, count, fixed=self._question.kept, start=start, deadline=deadline)

    def _maximal_cover(self, count: int, start: list[int], deadline: Deadline) -> Solution:
        widest = maximal_cover(
            self._covers,
            self._shares,
            count,
            required=self._allowed,
            fixed=self._question.kept,
            start=start,
            deadline=deadline.share(0.8),
        )
        # Many plans often cover the same zones. Take the quickest of them.
        covered = self._covers[widest.sites].any(axis=0)
        allowed = self._allowed & (self._covers | ~covered)
        sites = self.median(count, widest.sites, deadline.share(0.25), allowed=allowed).sites
        gained = float(self._shares[self._covers[sites].any(axis=0) & ~covered].sum())
        return Solution(sites, widest.value + gained, max(widest.bound, widest.value + gained))

    def _expected_cover(self, count: int, start: list[int], deadline: Deadline) -> Siting:
        question = self._question
        return Siting(
            *expected_cover(
                self._covers,
                self._shares,
                units=question.units,
                busy_share=question.busy_share,
                start=quick_median(self._response_s * self._shares, count, fixed=start),
                required=self._allowed,
                fixed=question.kept,
                deadline=deadline,
            )
        )

    def _reach_all_with(self, count: int, fewest: Solution, deadline: Deadline) -> list[int]:
        """Sites that meet every limit, or else the error that names what the best ones miss."""
        each_once = np.ones(self._allowed.shape[1])
        kept = self._question.kept
        sites = maximal_cover(self._allowed, each_once, count, fixed=kept, deadline=deadline).sites
        if not (late := self._late_zones(sites)):
            return sites
        if fewest.bound <= count:
            raise InputError(
                f"Time ran out before a plan with {count} stations met the limits. One with "
                f"{len(fewest.sites)} does. Raise --time-limit-s or --stations."
            )
        raise NoPlanError(
            f"with {counted(count, 'station')}, the widest reach found misses "
            f"{counted(len(late), 'place')}",
            late,
            f"Allow {len(fewest.sites)} stations, or a longer response.",
        )

    def _late_zones(self, sites: Sequence[int]) -> list[LateZone]:
        region, vertices = self._matrix.region, self._matrix.demand.vertices
        landmarks = [*self._matrix.named, *region.config.hospitals]
        slowest_s = self._matrix.nearest_s(sites).max(axis=0)
        late = [
            LateZone(
                *region.graph.position(vertices[zone]),
                whereabouts(region.graph, vertices[zone], landmarks),
                slowest_s.item(zone),
                self._limits_s.item(zone),
            )
            for zone in np.flatnonzero(slowest_s > self._limits_s).tolist()
        ]
        return sorted(late, key=lambda zone: zone.limit_s - zone.response_s)

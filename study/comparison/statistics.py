"""The figures that follow from a comparison's runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.graph import Floats
from . import intervals
from .design import Design, SweepPoint, Trial
from .intervals import Estimate
from .trials import TrialResult

RESPONSE = "mean_response_s"

_NOT_METRICS = {"policy", "units", "duration_s", "messages", "by_priority", "counters"}
_CURVE_POINTS = 121
_MAP_SQUARES_ACROSS = 22
_FEWEST_CALLS_MAPPED = 5


class Area(NamedTuple):
    """The calls in one square of the map."""

    lat: float
    lon: float
    calls: int
    difference_s: float  # in mean response; below zero is quicker


@dataclass(frozen=True)
class Statistics:
    """One case's figures. A metric is a key of `summary.json`; a priority of None is all calls."""

    design: Design = field(repr=False)
    outcomes: dict[Trial, TrialResult] = field(repr=False)
    case: SweepPoint

    def _runs(self, policy: str) -> list[TrialResult]:
        if policy not in self.design.candidates:
            raise InputError(
                f"{policy} was not compared: {', '.join(self.design.candidates)} were."
            )
        replications = range(self.design.replications)
        return [self.outcomes[Trial(self.case, number, policy)] for number in replications]

    def _summaries(self, policy: str, priority: int | None) -> list[dict[str, Any]]:
        summaries = [outcome.summary for outcome in self._runs(policy)]
        return [s["by_priority"][str(priority)] for s in summaries] if priority else summaries

    def metrics(self, priority: int | None = None) -> list[str]:
        summary = self._summaries(self.design.baseline, priority)[0]
        return [key for key in summary if key not in _NOT_METRICS]

    def sample(
        self, policy: str, metric: str = RESPONSE, priority: int | None = None
    ) -> list[float | None]:
        """The metric in each replication."""
        if metric not in (known := self.metrics(priority)):
            raise InputError(f"There is no metric {metric!r}. Choose from {', '.join(known)}.")
        return [summary[metric] for summary in self._summaries(policy, priority)]

    def mean(self, policy: str, metric: str = RESPONSE, priority: int | None = None) -> Estimate:
        return intervals.mean_of(self.sample(policy, metric, priority))

    def difference(
        self,
        policy: str,
        metric: str = RESPONSE,
        priority: int | None = None,
        *,
        against: str | None = None,
    ) -> Estimate:
        """The policy's figure less the baseline's, or another policy's, on the same calls."""
        reference = self.sample(against or self.design.baseline, metric, priority)
        return intervals.difference(self.sample(policy, metric, priority), reference)

    def change(
        self,
        policy: str,
        metric: str = RESPONSE,
        priority: int | None = None,
        *,
        against: str | None = None,
    ) -> Estimate:
        """`difference` as a share of the other's figure: -0.2 is a fifth lower."""
        reference = self.sample(against or self.design.baseline, metric, priority)
        return intervals.change(self.sample(policy, metric, priority), reference)

    @cached_property
    def subject(self) -> str:
        """The policy that the report is about."""
        return next(name for name in self.design.candidates if name != self.design.baseline)

    @cached_property
    def priorities(self) -> list[int]:
        """Those that had calls."""
        return [rank for rank in (1, 2, 3) if any(self.sample(self.subject, "calls", rank))]

    @cached_property
    def ranking(self) -> list[str]:
        """Quickest first, but after those any that left calls unserved or that cannot be driven."""
        return sorted(
            self.design.candidates,
            key=lambda name: (
                not self.design.candidates[name].drivable,
                self.unserved(name) > 0,
                self.mean(name).mean or 0.0,
            ),
        )

    @cached_property
    def rival(self) -> str | None:
        """The quickest drivable policy other than the subject and the baseline."""
        others = (name for name in self.ranking if name not in (self.subject, self.design.baseline))
        return next((name for name in others if self.design.candidates[name].drivable), None)

    def unserved(self, policy: str) -> int:
        return sum(summary["unserved"] for summary in self._summaries(policy, None))

    def responses_s(self, policy: str) -> Floats:
        """Every counted call of every replication, in the same order for each policy."""
        return np.concatenate([outcome.response_s for outcome in self._runs(policy)])

    @cached_property
    def curve_times_s(self) -> Floats:
        """Up to the whole minute by which the baseline has reached nearly every call."""
        responses_s = self.responses_s(self.design.baseline)
        reached_s = np.append(responses_s[np.isfinite(responses_s)], 0)
        return np.linspace(0, (np.quantile(reached_s, 0.99) // 60 + 1) * 60, _CURVE_POINTS)

    def curve(self, policy: str) -> Floats:
        """The share of calls reached within each of `curve_times_s`."""
        responses_s = np.sort(self.responses_s(policy))
        return responses_s.searchsorted(self.curve_times_s, side="right") / len(responses_s)

    @cached_property
    def areas(self) -> list[Area]:
        """Where the subject is quicker or slower than the baseline."""
        design = self.design
        positions = np.array(
            [
                (call.lat, call.lon)
                for replication in range(design.replications)
                for call in design.calls_of(self.case, replication)[design.warm_up_calls :]
            ]
        )
        ours_s, theirs_s = self.responses_s(self.subject), self.responses_s(design.baseline)
        reached = np.isfinite(ours_s + theirs_s)
        if not reached.any():
            return []
        positions, differences_s = positions[reached], ours_s[reached] - theirs_s[reached]
        points_m = design.city.region.graph.project_m(*positions.T)
        extent_m = np.ptp(np.quantile(points_m, [0.005, 0.995], axis=0), axis=0).max()
        side_m = max(extent_m / _MAP_SQUARES_ACROSS, 1)
        _, square, counts = np.unique(
            points_m // side_m, axis=0, return_inverse=True, return_counts=True
        )
        means = [np.bincount(square.ravel(), v) / counts for v in (*positions.T, differences_s)]
        return [
            Area(float(lat), float(lon), int(count), float(difference_s))
            for lat, lon, difference_s, count in zip(*means, counts, strict=True)
            if count >= _FEWEST_CALLS_MAPPED
        ]

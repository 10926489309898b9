"""The figures that follow from a comparison's runs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.graph import Floats
from . import geography, intervals
from .design import Design, Point, Trial
from .districts import Districts
from .geography import Area, DistrictFigures, ServedCalls
from .intervals import Estimate
from .trials import TrialResult

RESPONSE = "mean_response_s"

_NOT_METRICS = {"units", "duration_s", "messages"}
_CURVE_POINTS = 121

Part = int | str | None  # a priority, the name of a need, or all calls


@dataclass(frozen=True)
class Statistics:
    """One case of one scenario. A metric is a key of `summary.json`.

    `priority` is None for all calls, and may also be the name of a need. A variant's figures are
    set against those of the first scenario under the same policy, and all others against the
    baseline policy's.
    """

    design: Design = field(repr=False)
    outcomes: dict[Trial, TrialResult] = field(repr=False)
    case: Point
    base: Statistics | None = field(default=None, repr=False)  # if this is a variant
    districts: Districts | None = field(default=None, repr=False)

    def _runs(self, policy: str) -> list[TrialResult]:
        if policy not in self.design.candidates:
            raise InputError(
                f"{policy} was not compared: {', '.join(self.design.candidates)} were."
            )
        replications = range(self.design.replications)
        return [self.outcomes[Trial(self.case, number, policy)] for number in replications]

    def _summaries(self, policy: str, priority: Part) -> list[dict[str, Any]]:
        summaries = [outcome.summary for outcome in self._runs(policy)]
        if isinstance(priority, str):
            return [summary["by_need"].get(priority, {}) for summary in summaries]
        return [s["by_priority"][str(priority)] for s in summaries] if priority else summaries

    def reference(self, policy: str, against: str | None = None) -> tuple[Statistics, str]:
        if against:
            return self, against
        return (self.base, policy) if self.base else (self, self.design.baseline)

    def metrics(self, priority: Part = None) -> list[str]:
        summary = max(self._summaries(self.design.baseline, priority), key=len)
        return [
            key
            for key, value in summary.items()
            if key not in _NOT_METRICS and isinstance(value, int | float | None)
        ]

    def sample(
        self, policy: str, metric: str = RESPONSE, priority: Part = None
    ) -> list[float | None]:
        """The metric in each replication."""
        if (known := self.metrics(priority)) and metric not in known:
            raise InputError(f"There is no metric {metric!r}. Choose from {', '.join(known)}.")
        return [summary.get(metric) for summary in self._summaries(policy, priority)]

    def mean(self, policy: str, metric: str = RESPONSE, priority: Part = None) -> Estimate:
        return intervals.mean_of(self.sample(policy, metric, priority))

    def difference(
        self,
        policy: str,
        metric: str = RESPONSE,
        priority: Part = None,
        *,
        against: str | None = None,
    ) -> Estimate:
        """The policy's figure less its reference, or less another policy's in this scenario."""
        other, name = self.reference(policy, against)
        reference = other.sample(name, metric, priority)
        return intervals.difference(self.sample(policy, metric, priority), reference)

    def change(
        self,
        policy: str,
        metric: str = RESPONSE,
        priority: Part = None,
        *,
        against: str | None = None,
    ) -> Estimate:
        """`difference` as a share of the other's figure: -0.2 is a fifth lower."""
        other, name = self.reference(policy, against)
        reference = other.sample(name, metric, priority)
        return intervals.change(self.sample(policy, metric, priority), reference)

    @cached_property
    def subject(self) -> str:
        """The policy that the report is about."""
        baseline, names = self.design.baseline, self.design.candidates
        return next((name for name in names if self.base or name != baseline), baseline)

    def about(self, policy: str) -> Statistics:
        """The same runs, with this policy as their subject."""
        first = {policy: self.design.candidates[policy]}
        return replace(self, design=replace(self.design, candidates=first | self.design.candidates))

    @cached_property
    def priorities(self) -> list[int]:
        """The priorities that had calls."""
        return [rank for rank in (1, 2, 3) if any(self.sample(self.subject, "calls", rank))]

    @cached_property
    def needs(self) -> list[str]:
        """The needs that calls had. Empty if each simply needed one unit of the same kind."""
        summaries = self._summaries(self.subject, None)
        needs = sorted({need for summary in summaries for need in summary.get("by_need", ())})
        return needs if len(needs) > 1 else []

    @cached_property
    def ranking(self) -> list[str]:
        """The policies, quickest first. Yardsticks and those that left calls unserved come last."""
        return sorted(
            self.design.candidates,
            key=lambda name: (
                not self.design.candidates[name].drivable,
                self.unserved(name) > 0,
                self.mean(name).mean or 0.0,
            ),
        )

    @cached_property
    def quickest(self) -> str | None:
        """The quickest policy, if there are three or more and every one reached every call."""
        names = self.design.candidates
        is_fair = all(self.mean(it).mean and not self.unserved(it) for it in names)
        has_rivals = len(names) > 2 and names[self.ranking[1]].drivable
        return self.ranking[0] if is_fair and has_rivals and not self.base else None

    @cached_property
    def rival(self) -> str | None:
        """The quickest drivable policy other than the subject and the baseline."""
        others = (name for name in self.ranking if name not in (self.subject, self.design.baseline))
        return next((name for name in others if self.design.candidates[name].drivable), None)

    def unserved(self, policy: str) -> int:
        return sum(summary["unserved"] for summary in self._summaries(policy, None))

    def responses_s(self, policy: str) -> Floats:
        """Every counted call of every replication, in the same order for each policy.

        It is infinite for a call that was never reached, and NaN for one cancelled before then.
        """
        return np.concatenate([outcome.response_s for outcome in self._runs(policy)])

    @cached_property
    def curve_times_s(self) -> Floats:
        """The times of a curve, up to the minute by which the baseline has reached 99% of calls."""
        responses_s = (self.base or self).responses_s(self.design.baseline)
        reached_s = np.append(responses_s[np.isfinite(responses_s)], 0)
        return np.linspace(0, (np.quantile(reached_s, 0.99) // 60 + 1) * 60, _CURVE_POINTS)

    def curve(self, policy: str) -> Floats:
        """The share of calls reached within each of `curve_times_s`."""
        responses_s = np.sort(self.responses_s(policy))
        standing = max(int((~np.isnan(responses_s)).sum()), 1)
        return responses_s.searchsorted(self.curve_times_s, side="right") / standing

    @cached_property
    def _counted(self) -> list[Floats]:
        """For each replication, the latitude, longitude and target of each counted call."""
        design = self.design
        targets_s = design.city.region.rules.service.target_s
        return [
            np.array(
                [(c.lat, c.lon, targets_s[c.priority - 1]) for c in design.split(self.case, run)[1]]
            ).reshape(-1, 3)
            for run in range(design.replications)
        ]

    def _served(self, policy: str) -> list[ServedCalls]:
        served = []
        for calls, run in zip(self._counted, self._runs(policy), strict=True):
            stands = ~np.isnan(run.response_s)
            response_s = run.response_s[stands]
            served.append(
                ServedCalls(calls[stands, :2], response_s, response_s <= calls[stands, 2])
            )
        return served

    def _both_served(self, policy: str) -> tuple[list[ServedCalls], list[ServedCalls]]:
        other, name = self.reference(policy)
        return self._served(policy), other._served(name)

    @cached_property
    def areas(self) -> list[Area]:
        """Where the subject is quicker or slower than its reference."""
        return geography.areas(self.design.city.region.graph, *self._both_served(self.subject))

    @property
    def outside_districts(self) -> int:
        """How many of the subject's calls were in no district."""
        inside = sum(district.calls for district in self.by_district.get(self.subject, ()))
        return int((~np.isnan(self.responses_s(self.subject))).sum()) - inside

    @cached_property
    def by_district(self) -> dict[str, list[DistrictFigures]]:
        """Each policy's figures by district. Empty if no districts were given."""
        if self.districts is None:
            return {}
        return {
            policy: geography.district_figures(self.districts, *self._both_served(policy))
            for policy in self.design.candidates
        }

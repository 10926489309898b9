"""The later part of a log, against replays of its calls that never saw its responses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from scipy.stats import ks_2samp

from ...core.calls import Call
from ...core.graph import Floats
from ...core.shifts import is_on_shift
from ...scenario.basis import alternative_models
from ...scenario.city import LEAD_IN_S, City
from ...scenario.demand.generator import CallGenerator
from ...scenario.demand.logged import logged_calls
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.response_log import Mask, ResponseLog, Span
from ...scenario.inputs.stage_columns import Milestone
from .run_log import replay
from .spans import (
    FEWEST_JUDGED,
    PRIORITIES,
    is_carried,
    is_of_transport,
    is_scored,
    known,
    stages_of,
    unrounded,
)

# The largest relative error, and Kolmogorov-Smirnov distance, that each verdict allows.
VERDICTS = {"good": (0.07, 0.08), "fair": (0.15, 0.15)}
FIGURES = ("mean_response_s", "median_response_s", "p90_response_s")

_DUTY_MOMENTS = 500


class Outcome(Struct):
    """The responses, stages and busy time of a log, or of a replay of its calls."""

    response_s: np.ndarray  # for each call; NaN if no unit came
    stages_s: dict[str, np.ndarray]
    busy_s: dict[str, float]  # by type

    @classmethod
    def of(cls, log: ResponseLog, stages: dict[str, Span], city: City) -> Outcome:
        """The stages of a response are those of the first unit to arrive."""
        carriers = [kind.name for kind in city.region.rules.unit_types if kind.transports]
        carried = is_carried(log) & np.isin(log.type, carriers)
        stages_s = {}
        for name, span in stages.items():
            rows = log.is_first if span.end <= Milestone.ARRIVED else np.isin(log.type, carriers)
            stages_s[name] = known(
                log.span_s(span)[(carried if is_of_transport(span) else rows) & is_scored(log)]
            )
        ends = [span.end for span in stages.values() if span.end < Milestone.ARRIVED]
        job_s = log.span_s(Span(min(ends, default=Milestone.RECEIVED), Milestone.CLEARED))
        busy_s = {
            kind: float(np.nansum(job_s[log.type == kind])) for kind in set(log.type.tolist())
        }
        return cls(log.response_s, stages_s, dict(sorted(busy_s.items())))


@dataclass(frozen=True, eq=False)
class Replayer:
    """A task is a model's index, and the seeds of its replays. The scenario's own is model 0."""

    city: City
    calls: CallLog
    stages: dict[str, Span]

    def __call__(self, task: tuple[int, list[int]]) -> list[Outcome]:
        model, seeds = task
        city = [self.city, *(city for _, city in alternative_models(self.city))][model]
        runs = replay(city, [self._drawn(seed) for seed in seeds])
        return [Outcome.of(run.log, self.stages, city) for run in runs]

    def _drawn(self, seed: int) -> Sequence[Call]:
        """The same calls with other random times, as if `calls.seed` were higher by `seed`."""
        source, timetable = self.city.source, self.city.region.timetable
        assert isinstance(source, CallGenerator)
        return logged_calls(self.calls, source.care, timetable, source.care_seed + seed)


class Agreement(NamedTuple):
    """How well one set of responses agrees with the observed ones."""

    figures: dict[str, Any]
    errors: dict[str, float]  # relative, for each of FIGURES
    ks_distance: float

    @classmethod
    def of(cls, times_s: Floats, observed_s: Floats, runs: int = 1) -> Agreement | None:
        if not len(times_s):
            return None
        own, seen = figures_of(times_s, runs), figures_of(observed_s)
        errors = {name: own[name] / max(seen[name], 1) - 1 for name in FIGURES}
        distance = ks_2samp(unrounded(times_s), unrounded(observed_s), method="asymp").statistic
        return cls(own, errors, float(distance))

    @property
    def error(self) -> float:
        return max(map(abs, self.errors.values()))


def figures_of(times_s: Floats, runs: int = 1) -> dict[str, Any]:
    values = [float(times_s.mean()), *np.percentile(times_s, [50, 90]).tolist()]
    return {"calls": round(len(times_s) / runs)} | dict(zip(FIGURES, values, strict=True))


@dataclass(frozen=True, eq=False)
class Validation:
    """A call counts if a unit reached it both in the log and in the replay."""

    earlier: ResponseLog
    later: ResponseLog
    city: City
    runs: list[Outcome]

    @cached_property
    def observed(self) -> Outcome:
        return Outcome.of(self.later, stages_of(self.later), self.city)

    @cached_property
    def run_response_s(self) -> Floats:
        """The responses, with a row for each replay and a column for each call."""
        is_seen = ~np.isnan(self.later.response_s)
        return np.where(is_seen, [run.response_s for run in self.runs], np.nan)

    def observed_s(self, calls: Mask) -> Floats:
        return known(self.later.response_s[calls])

    def simulated_s(self, calls: Mask) -> Floats:
        return known(self.run_response_s[:, calls].ravel())

    @cached_property
    def priorities(self) -> dict[int, Mask]:
        masks = {it: self.later.calls.priorities == it for it in PRIORITIES}
        return {it: calls for it, calls in masks.items() if len(self.simulated_s(calls))}

    @cached_property
    def judged(self) -> list[int]:
        """The priorities with enough responses to judge, or else the one with most."""
        counts = {it: len(self.observed_s(calls)) for it, calls in self.priorities.items()}
        least = min(FEWEST_JUDGED, max(counts.values()))
        return [priority for priority, count in counts.items() if count >= least]

    @cached_property
    def simulated(self) -> dict[int, Agreement]:
        found = {
            priority: Agreement.of(self.simulated_s(calls), self.observed_s(calls), len(self.runs))
            for priority, calls in self.priorities.items()
        }
        return {priority: agreement for priority, agreement in found.items() if agreement}

    @cached_property
    def repeated(self) -> dict[int, Agreement]:
        """The earlier part's own responses, as a forecast that needs no model."""
        before_s, priorities = self.earlier.response_s, self.earlier.calls.priorities
        return {
            it: found
            for it, calls in self.priorities.items()
            if (found := Agreement.of(known(before_s[priorities == it]), self.observed_s(calls)))
        }

    def worst(self, agreements: dict[int, Agreement]) -> tuple[float, float] | None:
        """The largest error and distance among the priorities that are judged."""
        own = [agreements[it] for it in self.judged if it in agreements]
        return (max(it.error for it in own), max(it.ks_distance for it in own)) if own else None

    @cached_property
    def error_and_distance(self) -> tuple[float, float]:
        worst = self.worst(self.simulated)
        assert worst, "a judged priority has simulated responses"
        return worst

    @property
    def verdict(self) -> str:
        error, distance = self.error_and_distance
        met = (name for name, most in VERDICTS.items() if error <= most[0] and distance <= most[1])
        return next(met, "poor")

    @property
    def tested_calls(self) -> int:
        return len(known(self.later.response_s))

    @property
    def mean_s(self) -> float:
        """The validated mean: that of all the responses of all replays."""
        return float(np.nanmean(self.run_response_s))

    @property
    def typical_run(self) -> int:
        return int(np.abs(np.nanmean(self.run_response_s, axis=1) - self.mean_s).argmin())

    def stage_rows(self) -> Iterator[tuple[str, Floats, Floats]]:
        """Each stage's name, and its observed and simulated times."""
        for name, observed_s in self.observed.stages_s.items():
            simulated_s = np.concatenate([run.stages_s[name] for run in self.runs])
            if len(observed_s) and len(simulated_s):
                yield name, observed_s, simulated_s

    @cached_property
    def _duty(self) -> dict[str, tuple[float, float, float]]:
        """By type: the mean number on duty, their seconds on duty, and those busy in a replay."""
        region, span_s = self.city.region, float(np.ptp(self.later.calls.unix_s))
        moments_s = np.linspace(LEAD_IN_S, LEAD_IN_S + span_s, _DUTY_MOMENTS).tolist()
        found = {}
        for kind in sorted(it.name for it in region.rules.unit_types):
            units = [it for it in self.city.fleet if region.rules.unit_type(it.type).name == kind]
            on_duty = sum(is_on_shift(it, region.timetable, s) for it in units for s in moments_s)
            busy_s = float(np.mean([run.busy_s.get(kind, 0) for run in self.runs]))
            found[kind] = on_duty / _DUTY_MOMENTS, on_duty / _DUTY_MOMENTS * span_s, busy_s
        return found

    @property
    def utilisation(self) -> dict[str, tuple[float, float, float]]:
        """By type: the mean number on duty, and the observed and simulated share of them busy."""
        return {
            kind: (on_duty, seen_s / duty_s, busy_s / duty_s)
            for kind, (on_duty, duty_s, busy_s) in self._duty.items()
            if duty_s and (seen_s := self.observed.busy_s.get(kind))
        }

    @property
    def busy_share(self) -> float:
        """The utilisation of the main type of ambulance, in a replay."""
        _, duty_s, busy_s = self._duty[self.city.region.rules.unit_types[0].name]
        return busy_s / max(duty_s, 1)

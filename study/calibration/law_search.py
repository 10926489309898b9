"""The law of driving under which a replay's responses come nearest to the log's.

A replay tells how far each responding unit was from its call. With those distances held, the
response under any law is plain arithmetic, so the search needs no further replay.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from ...core.graph import Floats
from ...core.rules import Stage, StartState
from ...scenario.city import City
from ...scenario.inputs.response_log import RESPONSE, ResponseLog, Rows
from ...scenario.inputs.stage_columns import Milestone
from .drives import FASTEST, SLOWEST, DriveLaw
from .run_log import SimulatedLog
from .spans import drive_span, known, unrounded

_DRAWS = 8000
_RANKS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_MODEL_ERROR = 0.01  # no figure is matched more closely than this, however long the log
_DRIVE_ERROR = 0.04  # a drive's own curve counts for less than that of the response
_DISTRICTS = 5  # calls are grouped by how far units usually are from them
_FIXED_SHARES = np.arange(0, 0.91, 0.05)
_FAST, _FAST_ERROR = (
    1.5,
    0.15,
)  # times the map's speeds, and the standard error of a logarithm past it
AS_GOOD = 6.0  # a rise in chi-square that chance explains
_DIRECT_MISS = 0.04  # of the mean, median or 90th percentile, past which a direct fit is scaled


def _figures(times_s: Floats) -> Floats:
    in_order = np.sort(times_s, axis=None)
    return np.append(in_order.mean(), in_order[(_RANKS * len(in_order)).astype(int)])


def _errors_s(times_s: Floats, least_share: float) -> Floats:
    """The standard error of each value that `_figures` returns."""
    step = np.sqrt(_RANKS * (1 - _RANKS) / len(times_s))
    low_s, high_s = (np.quantile(times_s, np.clip(_RANKS + it * step, 0, 1)) for it in (-2, 2))
    errors_s = np.append(times_s.std() / np.sqrt(len(times_s)), (high_s - low_s) / 4)
    return np.asarray(np.hypot(errors_s, least_share * _figures(times_s) + 0.5))


@dataclass(frozen=True, eq=False)
class MatchedCalls:
    """The calls of some priorities that one type reached, both in the log and in a replay."""

    city: City
    kind: str
    priorities: tuple[int, ...]
    log: ResponseLog
    simulated: SimulatedLog
    seen: Rows
    drawn: Rows
    nearby_s: Floats  # the replay's usual `map_s` at each call's place

    @cached_property
    def map_s(self) -> Floats:
        return self.simulated.map_s[self.drawn]

    @cached_property
    def drive_s(self) -> Floats:
        return self.log.span_s(drive_span(self.log))[self.seen]

    @cached_property
    def lead_s(self) -> float:
        """The mean time in `drive_s` before the drive itself."""
        return float(self._draws[1].mean())

    @cached_property
    def _draws(self) -> tuple[Floats, Floats, Floats]:
        """Draws of the time before a drive, the part of that within `drive_s`, and the noise."""
        shape = -(-_DRAWS // len(self.seen)), len(self.seen)
        normals = ndtri((np.arange(np.prod(shape)) + 0.5) / np.prod(shape))
        random = np.random.default_rng(0)
        first, second, third = (random.permutation(normals).reshape(shape) for _ in range(3))
        rules, run, rows = self.city.region.rules, self.simulated, self.drawn
        service, priorities = rules.service, run.log.priority[rows].tolist()
        spread = service.call_handling.spread if service.call_handling else 0.0
        usual_s = np.array([*map(service.handling_s, priorities)])
        handling_s = usual_s * np.exp(spread * first - spread**2 / 2) + run.wait_s[rows]
        start_states = (StartState(int(it)) for it in run.start_state[rows].tolist())
        stages = [rules.turnout_of(self.kind, it) or Stage((0, 0, 0)) for it in start_states]
        means_s = [stage.mean_s[it - 1] for stage, it in zip(stages, priorities, strict=True)]
        spreads = np.array([stage.spread for stage in stages])
        turnout_s = np.exp(spreads * second - spreads**2 / 2) * means_s
        start = drive_span(self.log).start
        within_s = turnout_s * (start < Milestone.EN_ROUTE) + handling_s * (start == 0)
        return handling_s + turnout_s, within_s, third

    @cached_property
    def _targets(self) -> tuple[Floats, Floats]:
        """The figures of the response and then of the drive, and their errors."""
        response_s = unrounded(self.log.span_s(RESPONSE)[self.seen])
        drive_s = unrounded(known(self.drive_s))
        drive_s = drive_s if len(drive_s) else response_s
        errors_s = _errors_s(response_s, _MODEL_ERROR), _errors_s(drive_s, _DRIVE_ERROR)
        return np.append(_figures(response_s), _figures(drive_s)), np.concatenate(errors_s)

    @cached_property
    def _districts(self) -> tuple[Floats, Floats, Floats]:
        """Each district's mean drive less that of all: as logged, its error, and on the map."""
        rows = np.flatnonzero(~np.isnan(self.drive_s))
        if len(rows) < 4 * _DISTRICTS:
            return np.zeros(1), np.ones(1), np.zeros(1)
        parts = np.array_split(rows[np.argsort(self.nearby_s[rows])], _DISTRICTS)
        drive_s, map_s = (
            np.array([it[own].mean() for own in parts]) for it in (self.drive_s, self.map_s)
        )
        errors_s = np.array([self.drive_s[own].std() * np.sqrt(1.5 / len(own)) for own in parts])
        errors_s = np.hypot(errors_s, _MODEL_ERROR * drive_s + 0.5)
        return drive_s - drive_s.mean(), errors_s, map_s - map_s.mean()

    def _simulated_figures(self, law: DriveLaw) -> Floats:
        before_s, within_s, normals = self._draws
        drive_s = law.expected_s(self.map_s) * np.exp(law.spread * normals - law.spread**2 / 2)
        return np.append(_figures(before_s + drive_s), _figures(within_s + drive_s))

    def misfit(self, law: DriveLaw, *, by_place: bool = True) -> float:
        """Chi-square. Only the terms `by_place` can tell a long fixed part from a slow speed."""
        targets_s, errors_s = self._targets
        misses = (self._simulated_figures(law) - targets_s) / errors_s
        seen_s, place_errors_s, map_s = self._districts
        of_places = np.square((map_s / law.speed - seen_s) / place_errors_s).sum()
        too_fast = (
            max(np.log(law.speed / _FAST), 0) / _FAST_ERROR
        )  # or a short log may give any speed
        return float(misses @ misses + by_place * of_places + too_fast**2)

    def local_misfit(self, law: DriveLaw) -> float:
        """How badly each call's own drive is predicted from its place."""
        misses_s = self.drive_s - self.lead_s - law.expected_s(self.nearby_s)
        misses_s = np.abs(misses_s[~np.isnan(misses_s)])
        return 2 * len(misses_s) * float(np.log(misses_s.mean() + 1)) if len(misses_s) else 0.0

    def is_missed_by(self, law: DriveLaw) -> bool:
        targets_s, errors_s = self._targets
        misses_s = np.abs(self._simulated_figures(law) - targets_s)
        is_far = (misses_s > _DIRECT_MISS * targets_s) & (misses_s > 2 * errors_s)
        return bool(is_far[[0, 3, 5]].any())

    def fixed_share(self, law: DriveLaw) -> float:
        return law.start_up_s / max(float(law.expected_s(self.map_s).mean()), 1)

    def law(self, mean_s: float, fixed_share: float, spread: float) -> DriveLaw:
        map_s = max(float(self.map_s.mean()), 1)
        speed = float(np.clip(map_s / max((1 - fixed_share) * mean_s, 1e-9), SLOWEST, FASTEST))
        return DriveLaw(max(mean_s - map_s / speed, 0), speed, spread)

    def best_law(self, start: DriveLaw, fixed_share: float | None = None) -> DriveLaw:
        usual_s = max(float(self._targets[0][0] - self._draws[0].mean()), 10)
        share = self.fixed_share(start)

        def law_at(point: Floats) -> DriveLaw:
            own = float(point[2]) if fixed_share is None else fixed_share
            return self.law(usual_s * float(point[0]), own, float(point[1]))

        count = 3 if fixed_share is None else 2
        first = np.array([1, np.clip(start.spread, 0.1, 1), np.clip(share, 0.1, 0.7)])[:count]

        def misfit_at(point: Floats, /, *_: Any, **__: Any) -> float:
            return self.misfit(law_at(point), by_place=fixed_share is None)

        simplex = np.vstack([first, first + 0.1 * np.eye(count)])
        options: Any = {"initial_simplex": simplex, "xatol": 0.003, "fatol": 0.05}
        found = minimize(
            misfit_at,
            first,
            method="Nelder-Mead",
            bounds=[(0.3, 3), (0, 1.5), (0, float(_FIXED_SHARES[-1]))][:count],
            options=options,
        )
        return law_at(found.x)

    def extreme_law(self, best: DriveLaw, *, is_low: bool) -> DriveLaw:
        """The law with the least or the greatest fixed part that still fits.

        Posts that are wrongly guessed blur the places' evidence, which makes the fixed part look
        greater than it is. So that evidence bounds it only from above.
        """
        share, law = self.fixed_share(best), best
        limit, fastest = self.misfit(best, by_place=not is_low) + AS_GOOD, max(best.speed, _FAST)
        lower = [it for it in _FIXED_SHARES[::-1] if it < share]
        for other in lower if is_low else [it for it in _FIXED_SHARES if it > share]:
            trial = self.best_law(law, float(other))
            is_unreal = trial.spread < best.spread / 2 or trial.speed > fastest
            if is_unreal or self.misfit(trial, by_place=not is_low) > limit:
                break
            law = trial
        return law

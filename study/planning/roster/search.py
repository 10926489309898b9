"""Planning a roster, trying it on fresh calls, and planning again from what that showed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ....core.graph import Floats
from ....core.region import UnitSpec
from ....core.rules import ANY_AMBULANCE
from ....scenario.city import City
from ...policies.base import Policy
from ...policies.registry import SWARM
from ...pool.pool import Pool
from ...simulation.central import OnProgress
from ...solvers.highs import Deadline
from ..fleet_mix import hours_on_duty, resized_fleet, split_fleet
from ..fleet_size import FleetTrial, Target, smallest_fleet
from .homes import Line, ShiftHomes, units_for
from .lateness import Lateness, Observation, fit_lateness
from .runs import WEEK_S, HourlyCounts, Stretch, StretchRunner, types_for
from .shifts import Requirement, choose_shifts
from .week import Week

_CLUSTERING = 1.3  # late calls come in runs, which widens a share's standard error this much
_MARGIN_ERRORS = 1.5  # a plan aims this many standard errors above the target
_MOST_ROUNDS, _MOST_SWARM_ROUNDS = 8, 4
_WORTH_A_ROUND = 0.985  # of the best cost so far
_HOPELESS = 1.25  # times a steady fleet's hours: what still falls short is not for want of units
_FADING = 0.8  # the weight of a round, against the next one's
_SWARM_PIECES = 4  # so that a single week takes several cores


@dataclass(frozen=True, eq=False)
class RosterTrial:
    """One fleet, simulated. Arrays have a row for each target."""

    policy: str
    fleet: tuple[UnitSpec, ...]
    unit_hours: float  # in a week, of the types that are planned
    on_duty: Floats  # by hour
    weeks: int
    counts: HourlyCounts
    shares: Floats  # in time, by part of the week; NaN with no calls
    margins: Floats  # half of their 95% intervals
    is_short: Floats  # 1 where a part misses its target
    lines: Sequence[Line] = ()  # none, unless it was planned here
    gap: float = 0.0

    @property
    def overall_shares(self) -> Floats:
        counts = self.counts
        return np.asarray(1 - counts.late.sum(axis=1) / np.maximum(counts.counted.sum(axis=1), 1))

    def describe(self) -> str:
        worst = np.nan_to_num(self.shares, nan=1).min()
        return (
            f"{self.policy}, {self.unit_hours:,.0f} unit-hours "
            f"{'in shifts' if self.lines else 'round the clock'}: "
            f"{self.overall_shares.min():.1%} in time, and {worst:.1%} in the worst part."
        )

    def meets(self, share: float) -> bool:
        return not self.is_short.any() and self.overall_shares.min() >= share


@dataclass
class PolicyRoster:
    policy: str
    # The smallest fleets on duty round the clock, if they were sought and found.
    steady_for_week: RosterTrial | None = None
    steady_for_parts: RosterTrial | None = None
    steady_trials: list[RosterTrial] = field(default_factory=list)
    rounds: list[RosterTrial] = field(default_factory=list)
    best: RosterTrial | None = None
    models: list[Lateness] = field(default_factory=list)  # by target


@dataclass(frozen=True)
class RosterSearch:
    city: City
    targets: tuple[Target, ...]  # which differ only in their need
    week: Week
    costs: dict[str, float]  # of an hour, for each type that is planned
    weeks: int
    swarm_weeks: int
    most_units: int
    seed: int
    time_limit_s: float
    pool: Pool
    on_progress: OnProgress | None
    on_trial: Callable[[RosterTrial], None]

    @property
    def share(self) -> float:
        return self.targets[0].share

    @cached_property
    def _needs(self) -> list[str]:
        return [target.need or ANY_AMBULANCE for target in self.targets]

    @cached_property
    def others(self) -> list[UnitSpec]:
        return split_fleet(self.city, *self._needs)[1]

    @cached_property
    def _runner(self) -> StretchRunner:
        return StretchRunner(self.city, self.targets)

    @cached_property
    def _homes(self) -> dict[str, ShiftHomes]:
        city, within_s = self.city, self.targets[0].within_s
        stations = city.region.briefing.stations or list({u.station: 0 for u in city.fleet})
        return {k: ShiftHomes(city.region, self.week, stations, k, within_s) for k in self.costs}

    def try_fleet(
        self, name: str, policy: str | Policy, fleet: Sequence[UnitSpec], round_: int = 0
    ) -> RosterTrial:
        """Each round has calls of its own. Round 0, which only explores, has fewer."""
        weeks = self.weeks if round_ else math.ceil(self.weeks / 3)
        weeks, pieces = (self.swarm_weeks, _SWARM_PIECES) if policy == SWARM else (weeks, 1)
        first_seed = (self.seed * 100 + 100 + round_) * 10_000
        stretches = [
            Stretch(policy, tuple(fleet), first_seed + number, piece, pieces)
            for number in range(weeks)
            for piece in range(pieces)
        ]
        counts = HourlyCounts.total(
            self.pool.map(self._runner, stretches, HourlyCounts, on_progress=self.on_progress)
        )
        counted, late = (
            np.array([*map(self.week.by_part, a)]) for a in (counts.counted, counts.late)
        )
        shares = 1 - late / np.where(counted, counted, np.nan)
        errors = self._standard_errors(counted)
        # A shorter run is allowed the chance that it has beyond a full one's.
        allowance = 2 * errors * max(1 - math.sqrt(weeks / self.weeks), 0)
        region, rules = self.city.region, self.city.region.rules
        planned = [unit for unit in fleet if unit not in self.others]
        able = (
            [unit for unit in planned if rules.meets(rules.unit_type(unit.type), need)]
            for need in self._needs
        )
        return RosterTrial(
            policy=name,
            fleet=tuple(fleet),
            unit_hours=float(hours_on_duty(region, planned).sum()),
            on_duty=np.array([hours_on_duty(region, units) for units in able]),
            weeks=weeks,
            counts=counts,
            shares=shares,
            margins=1.96 * errors,
            is_short=(shares + allowance < self.share - 1e-12).astype(float),
        )

    def _standard_errors(self, counted: Floats) -> Floats:
        return _CLUSTERING * np.sqrt(self.share * (1 - self.share) / np.maximum(counted, 1))

    def roster_for(
        self, name: str, policy: str | Policy, earlier: Sequence[PolicyRoster]
    ) -> PolicyRoster:
        """A policy starts from an earlier one's roster and model, if there is one."""
        found = PolicyRoster(name)
        lead = next((each for each in earlier if each.best), None)
        if lead is None:
            self._size_round_the_clock(found, policy, from_the_top=bool(earlier))
            if found.steady_for_parts is None:
                return found
        steady = (lead or found).steady_for_parts or next(e for e in earlier if e.best).best
        assert steady
        misses = np.zeros_like(steady.shares)
        for round_ in range(1, 1 + (_MOST_SWARM_ROUNDS if policy == SWARM else _MOST_ROUNDS)):
            if lead and lead.best and not found.rounds:
                lines, gap = lead.best.lines, lead.best.gap
            else:
                found.models = self._models(found, lead)
                lines, gap = self._plan(found.models, steady, misses)
            if found.best and self._cost(lines) > _WORTH_A_ROUND * self._cost(found.best.lines):
                break
            trial = self.try_fleet(name, policy, units_for(lines, self.others), round_)
            found.rounds.append(trial := replace(trial, lines=lines, gap=gap))
            self.on_trial(trial)
            if trial.overall_shares.min() >= self.share:  # or else the model was off, not a part
                misses += trial.is_short
            if trial.meets(self.share):
                found.best = trial
            elif trial.unit_hours > _HOPELESS * steady.unit_hours:
                break
        return found

    def _cost(self, lines: Sequence[Line]) -> float:
        return sum(self.costs[line.type] * len(line.pattern.hours) for line in lines)

    def _size_round_the_clock(
        self, found: PolicyRoster, policy: str | Policy, *, from_the_top: bool
    ) -> None:
        trials: dict[int, RosterTrial] = {}

        def smallest(is_met: Callable[[RosterTrial], bool], guess: int) -> int | None:
            def run(size: int) -> FleetTrial:
                if size not in trials:
                    fleet = resized_fleet(self.city, size, *self._needs)
                    trials[size] = self.try_fleet(found.policy, policy, fleet)
                    self.on_trial(trials[size])
                return FleetTrial(size, float(is_met(trials[size])), None, None)

            return smallest_fleet("", run, Target(1, 0), guess=guess, most=self.most_units).smallest

        own = hours_on_duty(self.city.region, split_fleet(self.city, *self._needs)[0])
        guess = self.most_units if from_the_top else round(own.mean())
        if size := smallest(lambda trial: trial.overall_shares.min() >= self.share, guess):
            found.steady_for_week = trials[size]
            if size := smallest(lambda trial: trial.meets(self.share), size):
                found.steady_for_parts = trials[size]
        found.steady_trials = [trials[size] for size in sorted(trials)]

    def _models(self, found: PolicyRoster, lead: PolicyRoster | None) -> list[Lateness]:
        trials = [*found.steady_trials, *found.rounds]
        weeks, work = sum(t.weeks for t in trials), np.sum([t.counts.work for t in trials], axis=0)
        steady = [t for t in (found.steady_for_week, found.steady_for_parts) if t]
        recent = [*steady, *found.rounds]
        models = []
        for row, (jobs, busy_s) in enumerate(work):
            every, latest = (
                [Observation(t.on_duty[row], t.counts.counted[row], t.counts.late[row]) for t in ts]
                for ts in (trials, recent)
            )
            model = (
                lead.models[row]
                if lead
                else fit_lateness(self.week, every, busy_s / weeks / WEEK_S, busy_s / max(jobs, 1))
            )
            models.append(model.corrected(latest, _weights(latest, 1 - self.share)))
        return models

    def _plan(
        self, models: Sequence[Lateness], steady: RosterTrial, misses: Floats
    ) -> tuple[list[Line], float]:
        """A part that has missed its target is given a wider margin."""
        week, rules, kinds = self.week, self.city.region.rules, list(self.costs)
        late_share, requirements = 1 - self.share, []
        for row, (need, model) in enumerate(zip(self._needs, models, strict=True)):
            weekly = steady.counts.counted[row].sum() / steady.weeks
            counted = week.by_part(week.calls_per_hour) / week.calls_per_hour.sum() * weekly
            margins = self._standard_errors(counted * self.weeks) * (
                _MARGIN_ERRORS + misses[row] / 2
            )
            requirement = Requirement(
                types=[at for at, kind in enumerate(kinds) if self._can_meet(kind, need)],
                lateness=model,
                late_share=np.maximum(late_share - margins, late_share / 3),
                hourly_late_share=late_share + max(0.05, late_share / 2),
                most_units=math.ceil(1.15 * steady.on_duty[row].max() + 2 + misses[row].max()),
            )
            requirements.append(requirement)
        deadline = Deadline.after(self.time_limit_s)
        counts, gap = choose_shifts(week, list(self.costs.values()), requirements, deadline)
        lines: list[Line] = []
        # A type that can do others' work is placed first, and counts in their cover.
        for at in sorted(
            range(len(kinds)), key=lambda k: -len(rules.unit_type(kinds[k]).also_serves)
        ):
            kind = kinds[at]
            patterns = [p for p, n in zip(week.patterns, counts[at], strict=True) for _ in range(n)]
            load = min((r.lateness.load for r in requirements if at in r.types), key=np.sum)
            helpers = [line for line in lines if self._can_meet(line.type, kind)]
            lines += self._homes[kind].place(patterns, load, helpers) if patterns else []
        return sorted(lines, key=lambda line: (line.type, line.pattern, line.station.name)), gap

    def _can_meet(self, kind: str, need: str) -> bool:
        rules = self.city.region.rules
        return rules.unit_type(kind).name in types_for(rules, need)


def _weights(seen: Sequence[Observation], late_share: float) -> list[float]:
    """Runs count for more if they are recent, and came near the target."""
    lates = np.array([(each.late.sum() + 1) / (each.counted.sum() + 1) for each in seen])
    ratios = lates / max(late_share, 1e-3)
    weights = _FADING ** np.arange(len(seen))[::-1] / (np.abs(np.log(ratios)) + 0.3)
    # Divided by the ratio, or a run that fell far short would outweigh all by its late calls.
    return list(weights / weights.max() / np.maximum(ratios, 0.5))

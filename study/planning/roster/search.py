"""Planning a roster, trying it on fresh calls, and planning again from what that showed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ....core.graph import Floats
from ....core.region import UnitSpec
from ....core.rules import ANY_AMBULANCE
from ....core.timetable import HOURS_PER_WEEK
from ....scenario.city import City
from ...policies.base import Policy
from ...policies.registry import SWARM
from ...pool.pool import Pool
from ...simulation.central import OnProgress
from ...solvers.highs import Deadline
from ..fleet_mix import (
    fleet_stations,
    hours_on_duty,
    resized_fleet,
    share_out,
    split_fleet,
    type_name,
)
from ..fleet_size import Target, smallest_size
from .homes import Line, ShiftHomes, units_for
from .lateness import Lateness, Observation, fit_lateness
from .runs import WEEK_S, HourlyCounts, Stretch, StretchRunner, types_for
from .shifts import Requirement, choose_shifts
from .week import ALL_DAY, Pattern, Week

_CLUSTERING = 1.3  # late calls come in runs, which widens a share's standard error this much
_MARGIN_ERRORS = 1.5  # a plan aims this many standard errors above the target
_MOST_ROUNDS, _MOST_SWARM_ROUNDS = 8, 4
_MOST_COST_SHARE = 0.985  # of the best so far, for a plan to be worth simulating
_GIVE_UP_RATIO = 1.25  # times a round-the-clock fleet's hours; more units will not help then
_ROUND_DECAY = 0.8  # the weight of a round, against the next one's
_SWARM_PIECES = 4  # so that a single week takes several cores


@dataclass(frozen=True, eq=False)
class RosterTrial:
    """One fleet, simulated. Arrays have a row for each target."""

    policy: str
    fleet: tuple[UnitSpec, ...]
    hours_by_type: dict[str, float]  # in a week, of the types that are planned
    on_duty: Floats  # by hour
    weeks: int
    counts: HourlyCounts
    shares: Floats  # in time, by part of the week; NaN with no calls
    margins: Floats  # half of their 95% intervals
    is_short: Floats  # 1 where a part misses its target
    lines: Sequence[Line] = ()  # none, unless it was planned here
    gap: float = 0.0
    round_: int = 0  # trials of one round have the same calls
    is_round_the_clock: bool = True

    @property
    def unit_hours(self) -> float:
        return sum(self.hours_by_type.values())

    @property
    def overall_shares(self) -> Floats:
        counts = self.counts
        return np.asarray(1 - counts.late.sum(axis=1) / np.maximum(counts.counted.sum(axis=1), 1))

    @property
    def worst_share(self) -> float:
        """The share of calls in time, in the worst part of the week."""
        return float(np.nan_to_num(self.shares, nan=1).min())

    def describe(self) -> str:
        return (
            f"{self.policy}, {self.unit_hours:,.0f} unit-hours "
            f"{'round the clock' if self.is_round_the_clock else 'in shifts'}: "
            f"{self.overall_shares.min():.1%} in time, "
            f"and {self.worst_share:.1%} in the worst part."
        )

    def meets(self, share: float) -> bool:
        return not self.is_short.any() and self.overall_shares.min() >= share


@dataclass
class PolicyRoster:
    policy: str
    # The smallest fleets of the scenario's mix on duty round the clock, in the first short runs.
    steady_for_week: RosterTrial | None = None
    steady_for_parts: RosterTrial | None = None
    steady_trials: list[RosterTrial] = field(default_factory=list)
    rounds: list[RosterTrial] = field(default_factory=list)
    # Round the clock again, with all the freedom of a roster and on the calls of the best one.
    rivals: list[RosterTrial] = field(default_factory=list)
    round_the_clock: RosterTrial | None = None  # the smallest of those that meets the target
    in_shifts: RosterTrial | None = None  # the best of the rounds
    best: RosterTrial | None = None  # the cheaper of those two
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
        stations = city.region.config.stations or fleet_stations(city)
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
        by_type = {
            kind: [u for u in planned if type_name(region, u) == kind] for kind in self.costs
        }
        able = (
            [unit for unit in planned if rules.meets(rules.unit_type(unit.type), need)]
            for need in self._needs
        )
        return RosterTrial(
            policy=name,
            fleet=tuple(fleet),
            hours_by_type={
                kind: float(hours_on_duty(region, units).sum()) for kind, units in by_type.items()
            },
            on_duty=np.array([hours_on_duty(region, units) for units in able]),
            weeks=weeks,
            counts=counts,
            shares=shares,
            margins=1.96 * errors,
            is_short=(shares + allowance < self.share - 1e-12).astype(float),
            round_=round_,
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
                lines, gap, is_steady = lead.best.lines, lead.best.gap, lead.best.is_round_the_clock
            else:
                found.models = self._models(found, lead)
                (lines, gap), is_steady = self._plan(found.models, steady, misses), False
            if found.best and self._cost(lines) > _MOST_COST_SHARE * self._cost(found.best.lines):
                break
            trial = self.try_fleet(name, policy, units_for(lines, self.others), round_)
            trial = replace(trial, lines=lines, gap=gap, is_round_the_clock=is_steady)
            found.rounds.append(trial)
            self.on_trial(trial)
            if trial.overall_shares.min() >= self.share:  # or else the model was off, not a part
                misses += trial.is_short
            if trial.meets(self.share):
                found.best = trial
            elif trial.unit_hours > _GIVE_UP_RATIO * steady.unit_hours:
                break
        found.in_shifts = found.best
        self._try_round_the_clock(found, policy, lead)
        return found

    def _try_round_the_clock(
        self, found: PolicyRoster, policy: str | Policy, lead: PolicyRoster | None
    ) -> None:
        """Find the smallest fleet that meets the target while on duty round the clock. Without it,
        a gain from other types or stations would be put down to shifts.

        A later policy tries only the sizes that could beat its roster.
        """
        roster = found.best or found.rounds[-1]
        guess = int(roster.unit_hours - roster.is_round_the_clock) // HOURS_PER_WEEK
        met: dict[int, RosterTrial] = {}

        def is_enough(size: int) -> bool:
            for lines in self._round_the_clock(size, roster, (lead or found).models):
                fleet = units_for(lines, self.others)
                if all(fleet != tried.fleet for tried in found.rivals):
                    trial = self.try_fleet(found.policy, policy, fleet, roster.round_)
                    found.rivals.append(trial := replace(trial, lines=lines))
                    self.on_trial(trial)
                    if trial.meets(self.share):
                        met[size] = trial
                        break
            return size in met

        most = guess if lead else self.most_units
        if size := smallest_size(is_enough, guess=guess, most=most):
            found.round_the_clock = met[size]
            is_cheaper = not found.best or self._cost(met[size].lines) <= self._cost(roster.lines)
            if is_cheaper and self.week.back_to_back:
                found.best = met[size]

    def _round_the_clock(
        self, size: int, roster: RosterTrial, models: Sequence[Lateness]
    ) -> Iterator[list[Line]]:
        """Two fleets: with the roster's mix and rule for stations, and with the scenario's own.

        They work allowed shifts back to back, so they have the same breaks and ends of shift.
        """
        region, days = self.city.region, self.week.back_to_back or [(ALL_DAY,)]
        if not (region.rules.crews.break_s or region.rules.crews.wind_down_s):
            days = days[:1]  # or else they are staggered
        mix = share_out({kind: h for kind, h in roster.hours_by_type.items() if h}, size)
        own = resized_fleet(self.city, size, *self._needs)[:size]
        for units in (
            self._with_stations({kind: [ALL_DAY] * count for kind, count in mix.items()}, models),
            [Line(type_name(region, unit), ALL_DAY, unit.station) for unit in own],
        ):
            yield [
                unit._replace(pattern=pattern)
                for at, unit in enumerate(sorted(units, key=_line_order))
                for pattern in days[at % len(days)]
            ]

    def _cost(self, lines: Sequence[Line]) -> float:
        return sum(self.costs[line.type] * len(line.pattern.hours) for line in lines)

    def _size_round_the_clock(
        self, found: PolicyRoster, policy: str | Policy, *, from_the_top: bool
    ) -> None:
        trials: dict[int, RosterTrial] = {}

        def smallest(is_met: Callable[[RosterTrial], bool], guess: int) -> int | None:
            def is_enough(size: int) -> bool:
                if size not in trials:
                    fleet = resized_fleet(self.city, size, *self._needs)
                    trials[size] = self.try_fleet(found.policy, policy, fleet)
                    self.on_trial(trials[size])
                return is_met(trials[size])

            return smallest_size(is_enough, guess=guess, most=self.most_units)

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
        """Choose the shifts and their stations. A part that missed gets a wider margin."""
        week, kinds = self.week, list(self.costs)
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
        patterns = {
            kind: [p for p, n in zip(week.patterns, row, strict=True) for _ in range(n)]
            for kind, row in zip(kinds, counts, strict=True)
        }
        return sorted(self._with_stations(patterns, models), key=_line_order), gap

    def _with_stations(
        self, patterns: Mapping[str, Sequence[Pattern]], models: Sequence[Lateness]
    ) -> list[Line]:
        """Give each shift a station. A type that can do others' work is placed first, and helps."""
        rules, lines = self.city.region.rules, list[Line]()
        for kind in sorted(patterns, key=lambda kind: -len(rules.unit_type(kind).also_serves)):
            able = zip(self._needs, models, strict=True)
            load = min((m.load for need, m in able if self._can_meet(kind, need)), key=np.sum)
            helpers = [line for line in lines if self._can_meet(line.type, kind)]
            if patterns[kind]:
                lines += self._homes[kind].place(patterns[kind], load, helpers)
        return lines

    def _can_meet(self, kind: str, need: str) -> bool:
        rules = self.city.region.rules
        return rules.unit_type(kind).name in types_for(rules, need)


def _line_order(line: Line) -> tuple[str, Pattern, str]:
    return line.type, line.pattern, line.station.name


def _weights(seen: Sequence[Observation], late_share: float) -> list[float]:
    """Runs count for more if they are recent, and came near the target."""
    lates = np.array([(each.late.sum() + 1) / (each.counted.sum() + 1) for each in seen])
    ratios = lates / max(late_share, 1e-3)
    weights = _ROUND_DECAY ** np.arange(len(seen))[::-1] / (np.abs(np.log(ratios)) + 0.3)
    # Divided by the ratio, or a run that fell far short would outweigh all by its late calls.
    return list(weights / weights.max() / np.maximum(ratios, 0.5))

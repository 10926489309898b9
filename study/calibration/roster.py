"""When each unit was on duty, as far as its jobs show it.

A job counts from its call's receipt and lasts a usual response plus its time with the patient. So
a roster tells nothing of how long any response took.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from scipy.special import pdtrc

from ...core.graph import Floats
from ...core.region import Shift, UnitSpec
from ...core.shifts import LONGEST_SHIFT_S, Window
from ...scenario.inputs.response_log import Mask, ResponseLog
from ...scenario.tables.local_time import DAY_S, HOUR_S
from ...scenario.tables.shift_text import shifts_of
from .spans import USUAL_STAY_S, WITH_PATIENT, has_come, is_scored, median_or

WEEK_S = 7 * DAY_S
JOBS_TO_TELL = 8  # a unit's hours

_OFF_DUTY = 6.0  # times the usual number of calls that go to others between two of a unit's own
_BY_CHANCE = 0.005  # how often a unit on duty misses so many
_SHORTEST_REST_S = 2 * HOUR_S
_MISSED_IN_A_LULL = 8.0  # jobs that a unit on duty would have had in those hours
_RESTED_SHARE = 0.25  # of the time, in a type whose units work shifts
_RARE_SHARE = 0.1  # of the usual number of jobs
_STEP_S = 900
_JOB_LEFT = 0.55  # the part of a job that is still to do, at a moment picked by chance

Roster = dict[str, list[Window] | None]  # by unit, in Unix time. None: always on duty


class _Jobs(NamedTuple):
    """One unit's jobs, and the gaps before, between and after them."""

    starts_s: Floats
    ends_s: Floats
    gaps_s: Floats
    missed: Floats  # how many rows of its type went to others in each gap
    is_nightly: Mask  # whether a gap spans hours of the clock in which the unit never works

    @property
    def usual_missed(self) -> float:
        return float(np.median(self.missed[1:-1]) / np.log(2) + 0.5)

    def is_rest(self, usual_missed: float, usual_s: float = np.inf) -> Mask:
        """Which gaps are time off. Nights have few calls, so a long gap need miss half as many."""
        least = np.where(self.gaps_s > _OFF_DUTY * usual_s, 0.5, 1) * _OFF_DUTY * usual_missed
        return np.asarray(
            (self.missed > least) & (self.gaps_s > _SHORTEST_REST_S) | self.is_nightly
        )

    def has_rests(self, usual_missed: float) -> bool:
        """Whether it has more rests, or a longer one, than chance gives a unit always on duty."""
        rests = int(self.is_rest(usual_missed).sum())
        is_no_chance = rests and pdtrc(rests - 1, _BY_CHANCE * len(self.missed)) < 1e-3
        return bool(is_no_chance or self.is_rest(2.5 * usual_missed).any())


def infer_roster(log: ResponseLog, usual_response_s: float, based: set[str]) -> Roster:
    """`based` are the units with a known station. One that is often passed over is still on
    duty: it may be the second unit there."""
    span = float(log.calls.unix_s[0]), float(log.calls.unix_s[-1])
    stays_s = np.where(has_come(log), log.span_s(WITH_PATIENT), 0)
    stays_s[np.isnan(stays_s)] = median_or(stays_s[has_come(log)], USUAL_STAY_S)
    if log.calls.on_scene_s is not None:
        stays_s = np.where(is_scored(log), stays_s, log.calls.on_scene_s[log.call])
    ends_s = log.received_s + usual_response_s + stays_s
    roster: Roster = {}
    for kind in dict.fromkeys(log.type.tolist()):
        rows = defaultdict(list)
        for row in np.flatnonzero((log.type == kind) & (log.unit != "")).tolist():
            rows[log.unit[row]].append(row)
        all_s = log.received_s[log.type == kind]
        units = {
            unit: _jobs(log.received_s[it], ends_s[it], all_s, span) for unit, it in rows.items()
        }
        roster |= _of_one_type(units, based, span) | _of_rare_units(units, span)
    return roster


def _jobs(starts_s: Floats, ends_s: Floats, all_s: Floats, span: Window) -> _Jobs:
    ends_s = np.maximum.accumulate(ends_s)
    from_s, to_s = np.append(span[0], ends_s), np.append(starts_s, span[1])
    missed = np.maximum(all_s.searchsorted(to_s) - all_s.searchsorted(from_s), 0)
    clocks_s = np.sort(starts_s % DAY_S)
    lulls_s = np.diff(clocks_s, append=clocks_s[0] + DAY_S)
    lull_from_s, lull_s = clocks_s[lulls_s.argmax()], lulls_s.max()
    expected = len(starts_s) * ((all_s - lull_from_s) % DAY_S < lull_s).mean()
    middle_s = lull_from_s + lull_s / 2
    is_nightly = (from_s - middle_s) // DAY_S < (to_s - middle_s) // DAY_S
    is_nightly &= lull_s > 2 * _SHORTEST_REST_S and expected > _MISSED_IN_A_LULL
    return _Jobs(starts_s, ends_s, np.maximum(to_s - from_s, 0), missed.astype(float), is_nightly)


def _of_one_type(units: dict[str, _Jobs], based: set[str], span: Window) -> Roster:
    busy = {unit: jobs for unit, jobs in units.items() if len(jobs.starts_s) >= JOBS_TO_TELL}
    if not busy:
        return dict.fromkeys(units)
    columns = zip(*busy.values(), strict=True)
    pooled = _Jobs(*(np.concatenate([own[1:-1] for own in column]) for column in columns))
    missed, gaps_s = pooled.missed, pooled.gaps_s
    usual, idle_s = float(np.median(missed) / np.log(2) + 0.5), np.inf
    for _ in range(3):
        on_duty = ~pooled.is_rest(usual, idle_s)
        usual, idle_s = float(missed[on_duty].mean() + 0.5), float(gaps_s[on_duty].mean())
    rested_s = [it.gaps_s[it.is_rest(it.usual_missed)].sum() for it in busy.values()]
    works_shifts = np.mean(rested_s) > _RESTED_SHARE * (span[1] - span[0])
    roster: Roster = {}
    for unit, jobs in units.items():
        own = jobs.usual_missed if unit in busy else usual
        if works_shifts:
            roster[unit] = _shifts(jobs, jobs.is_rest(usual, idle_s), usual, idle_s, span)
        elif jobs.is_nightly.any() or (jobs.has_rests(own) and unit not in based):
            roster[unit] = _shifts(jobs, jobs.is_rest(own), own, idle_s, span)
        else:
            roster[unit] = None
    return roster


def _of_rare_units(units: dict[str, _Jobs], span: Window) -> Roster:
    """A unit with under a job a week, or with far fewer than others, is a reserve or a visitor.
    It is on duty only around those jobs."""
    counts = {unit: len(jobs.starts_s) for unit, jobs in units.items()}
    usual = np.average([*counts.values()], weights=[*counts.values()]) if counts else 0
    least = min(max((span[1] - span[0]) / WEEK_S, _RARE_SHARE * usual), JOBS_TO_TELL)
    return {
        unit: list(zip((jobs.starts_s - HOUR_S).tolist(), jobs.ends_s.tolist(), strict=True))
        for unit, jobs in units.items()
        if counts[unit] < least
    }


def _shifts(
    jobs: _Jobs, is_rest: Mask, usual_missed: float, idle_s: float, span: Window
) -> list[Window] | None:
    """A shift begins a usual wait before its first job. Its last job may run past its end."""
    if not is_rest.any():
        return None
    job_s = float((jobs.ends_s - jobs.starts_s).mean())
    busy_share = job_s / (job_s + idle_s)
    after_s = (1 - busy_share) * idle_s - busy_share * _JOB_LEFT * job_s
    firsts = np.append(0, np.flatnonzero(is_rest[1:-1]) + 1)
    lasts = np.append(firsts[1:], len(jobs.starts_s)) - 1
    starts_s = jobs.starts_s[firsts] - idle_s
    ends_s = np.maximum(jobs.ends_s[lasts] + after_s, jobs.starts_s[lasts] + _STEP_S)
    if jobs.missed[0] <= 2 * usual_missed:
        starts_s[0] = span[0] - HOUR_S
    if jobs.missed[-1] <= 2 * usual_missed:
        ends_s[-1] = span[1] + HOUR_S
    return list(zip(starts_s.tolist(), ends_s.tolist(), strict=True))


def typical_week(roster: Roster, span: Window) -> Window:
    """The log's week with the median number of hours on duty, or else its last seven days."""
    shifts = np.array([it for own in roster.values() for it in own or ()]).reshape(-1, 2)
    last_s = np.ceil(span[1] / _STEP_S) * _STEP_S
    ends_s = np.arange(last_s, span[0] + WEEK_S - DAY_S / 2, -DAY_S).tolist() or [last_s]
    ends_s.sort(key=lambda end_s: np.diff(shifts.clip(end_s - WEEK_S, end_s)).sum())
    return ends_s[len(ends_s) // 2] - WEEK_S, ends_s[len(ends_s) // 2]


def within_week(roster: Roster, span: Window, week: Window) -> Roster:
    """Cut the roster to one week. Days that the log lacks are copies of those that it has."""
    days = int(np.clip((week[1] - span[0]) / DAY_S + 0.1, 0, 7))
    if not days:
        return dict.fromkeys(roster)
    period_s, found = days * DAY_S, {}
    for unit, shifts in roster.items():
        own = np.array(shifts or [(-np.inf, np.inf)]).clip(week[1] - period_s, week[1])
        copies = np.concatenate([own - back_s for back_s in range(0, WEEK_S, period_s)])
        steps_s = (copies.clip(*week) / _STEP_S).round() * _STEP_S
        if joined := _joined([(start_s, end_s) for start_s, end_s in steps_s.tolist()]):
            found[unit] = None if joined == [week] else joined
    return found


def _joined(shifts: list[Window]) -> list[Window]:
    joined: list[Window] = []
    for start_s, end_s in sorted(shifts):
        if joined and start_s <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end_s, joined[-1][1])
        elif start_s < end_s:
            joined.append((start_s, end_s))
    return joined


def without_holes(roster: Roster, week: Window) -> Roster:
    """Whenever no unit would be on duty, the last to leave stays on."""
    if None in roster.values():
        return roster
    shifts = sorted((*shift, unit) for unit in roster for shift in roster[unit] or ())
    roster, covered_s, last = dict(roster), week[0], max(shifts, key=lambda it: it[1])[2]
    for start_s, end_s, unit in [*shifts, (week[1], week[1], last)]:
        if start_s > covered_s:
            roster[last] = _joined([*(roster[last] or ()), (covered_s, start_s)])
        if end_s > covered_s:
            covered_s, last = end_s, unit
    return roster


def mean_on_duty(fleet: Sequence[UnitSpec]) -> float:
    def share(shift: Shift) -> float:
        return shift.length_s * (len(shift.weekdays) or 7 * (not shift.dates)) / WEEK_S

    return sum(min(sum(map(share, shifts_of(it))), 1) if it.has_shifts else 1 for it in fleet)


def weekly_shifts(shifts: list[Window], zone: ZoneInfo) -> list[Shift]:
    weekdays = defaultdict(list)
    for start_s, end_s in shifts:
        for from_s in np.arange(start_s, end_s, LONGEST_SHIFT_S).tolist():
            local = datetime.fromtimestamp(from_s, zone)
            clock_s = local.hour * HOUR_S + local.minute * 60
            length_s = int(min(end_s - from_s, LONGEST_SHIFT_S))
            until_s = clock_s + length_s if length_s > DAY_S else (clock_s + length_s) % DAY_S
            weekdays[clock_s, until_s].append(local.weekday())
    return [Shift(*clocks_s, tuple(sorted(set(days)))) for clocks_s, days in weekdays.items()]

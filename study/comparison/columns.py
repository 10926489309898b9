"""The tables of a comparison: a row for each policy or scenario, and a choice of columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..reporting.html import clock, number
from ..reporting.page import Style, Styled, Table
from .conclusions import seconds_with_interval, with_interval
from .statistics import Part, Statistics


class Column(NamedTuple):
    heading: str
    cell: Callable[[Statistics, str, Part], str]  # from a case, a policy, and which of the calls
    is_change: bool = False  # and so is empty for the baseline


def figure_table(
    cases: Sequence[Statistics], columns: Sequence[Column], part: Part = None
) -> Table:
    """The policies of one case, or else each policy in the same case of each scenario."""
    first = cases[0]
    if first.base:
        policies = first.design.candidates
        rows = [
            (_scenario_name(each, name), each, name, each is first)
            for name in policies
            for each in cases
        ]
    else:
        baseline = first.design.baseline
        rows = [(policy_name(first, it), first, it, it == baseline) for it in first.ranking]
    return Table(
        ["Scenario" if first.base else "Policy", *(column.heading for column in columns)],
        [
            [
                label,
                *("" if is_base and it.is_change else it.cell(each, name, part) for it in columns),
            ]
            for label, each, name, is_base in rows
        ],
    )


def policy_name(figures: Statistics, name: str) -> Styled:
    if not figures.design.candidates[name].drivable:
        return Styled(f"{name} (yardstick)", "muted")
    if figures.base:
        return Styled(name)
    style: Style = "highlight" if name == figures.subject else ""
    return Styled(name + (" (baseline)" if name == figures.design.baseline else ""), style)


def _scenario_name(figures: Statistics, policy: str) -> Styled:
    design, under = figures.design, policy_name(figures, policy)
    name = design.name + (" (baseline)" if design.base is None else "")
    return Styled(name + (f", under {under}" if len(design.candidates) > 1 else ""), under.style)


def judged(text: str, sign: int) -> Styled:
    """A cell that is clearly worse (1), clearly better (-1), or neither."""
    return Styled(text, "bad" if sign > 0 else "good" if sign else "")


def _mean(heading: str, metric: str, style: str = "") -> Column:
    """A column of a metric's mean. With no `style`, it is written as a time."""

    def cell(figures: Statistics, policy: str, part: Part) -> str:
        mean = figures.mean(policy, metric, part).mean
        return number(mean, style) if style else clock(mean)

    return Column(heading, cell)


def _change(figures: Statistics, policy: str, part: Part) -> str:
    change = figures.change(policy, priority=part)
    return judged(with_interval(change), change.sign)


def _seconds(figures: Statistics, policy: str, part: Part) -> str:
    difference_s = figures.difference(policy, priority=part)
    return judged(seconds_with_interval(difference_s), difference_s.sign)


def _points(figures: Statistics, policy: str, part: Part) -> str:
    points = figures.difference(policy, "within_target_share", part)
    return judged(with_interval(points).replace("%", ""), -points.sign)


def _longest(figures: Statistics, policy: str, part: Part) -> str:
    longest_s = figures.sample(policy, "max_response_s", part)
    return clock(max((it for it in longest_s if it is not None), default=None))


def _messages(figures: Statistics, policy: str, _: Part) -> str:
    return number(figures.mean(policy, "messages_per_call").mean or None)


MEAN = _mean("Mean response", "mean_response_s")
CHANGE = Column("Change (95% interval)", _change, is_change=True)
SECONDS = Column("Change in seconds (95% interval)", _seconds, is_change=True)
MEDIAN = _mean("Median", "median_response_s")
P90 = _mean("9 in 10 within", "p90_response_s")
LONGEST = Column("Longest response in any run", _longest)
ON_TARGET = _mean("Within target", "within_target_share", ".1%")
POINTS = Column("Change in points (95% interval)", _points, is_change=True)
SURVIVORS = _mean("Expected survivors in a run", "expected_survivors", ",.1f")
TO_HOSPITAL = _mean("Mean time to hospital", "mean_time_to_hospital_s")
BY_DEADLINE = _mean("At hospital by deadline", "by_deadline_share", ".1%")
UNITS = Column("Units", lambda figures, *_: str(figures.case.units))
CALLS = _mean("Calls in a run", "calls", ",.0f")
KM = _mean("km per unit per day", "km_per_unit_day", ",.0f")
BUSY = _mean("Busy", "utilisation", ".1%")
MOVES = _mean("Moves between posts", "relocations_per_unit_day", ",.1f")
CHANGED_ORDERS = _mean("Changed orders", "reassignments_per_unit_day", ",.1f")
PREPAREDNESS = _mean("Lowest preparedness", "lowest_preparedness", ".3f")
MESSAGES = Column("Messages per call", _messages)
SHIFTS = (
    _mean("Relocations per shift", "relocations_per_shift", ",.1f"),
    _mean("Overtime per unit per day", "overtime_s_per_unit_day"),
    _mean("Breaks missed", "missed_break_share", ".1%"),
)

"""What must hold of any service's responses. A column that fails was likely misread."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..tables.local_time import HOUR_S
from ..tables.table import InputTable
from .log_layout import LogLayout
from .milestones import Milestone
from .response_log import RESPONSE, ResponseLog, Span

_FEWEST_ROWS = 20  # to judge how times are spread
_FEWEST_TO_JUDGE_TRANSPORTS = 50
_FEWEST_SHARED_ARRIVALS = 10


def check_responses(log: ResponseLog, layout: LogLayout) -> None:
    table, arrival = layout.table, layout.stages.columns.get(Milestone.ARRIVED)
    log = replace(log, kinds={})  # or they would be copied with the rows
    if 0 < log.calls.is_scored.sum() < len(log.calls):  # planned work follows other rules
        log = log.take_rows(log.calls.is_scored[log.call])
    for start, end in pairwise(sorted(log.stages)):
        _check_stage(log, table, Span(start, end))
    if Milestone.ARRIVED in log.stages:
        _check_response(log, table, arrival.unit if arrival else "")
        _check_own_arrivals(layout)
        _check_transports(log, table)


def _named(table: InputTable, milestone: Milestone) -> str:
    if milestone is Milestone.RECEIVED:
        return "the receipt"
    return f"{table.report.columns[milestone.role]} ({milestone.role})"


def _choose_again(milestone: Milestone) -> str:
    return f"Choose another column, or none, with --column {milestone.role}=NAME."


def _check_stage(log: ResponseLog, table: InputTable, span: Span) -> None:
    times_s = log.raw_s(span)
    start, end = (_named(table, it) for it in span)
    if (times_s < 0).sum() > 2 * (times_s > 0).sum() + 2:
        problem = f"{end} mostly comes before {start}, so one of them is likely another stage."
    elif (times_s > span.longest_s).sum() > (times_s <= span.longest_s).sum() + 2:
        problem = (
            f"{end} is usually {np.nanmedian(times_s) / HOUR_S:,.1f} hours after {start}, so it is "
            "likely another stage, a length of time, or in another time zone. If the calls were "
            "booked ahead, mark them with --background."
        )
    else:
        return
    table.fault(span.end.role, problem, _choose_again(span.end))


def _check_response(log: ResponseLog, table: InputTable, length_unit: str) -> None:
    times_s = log.raw_s(RESPONSE)[log.has(Milestone.ARRIVED)]
    usual_s, fix = np.median(times_s), _choose_again(Milestone.ARRIVED)
    is_slow = len(times_s) >= _FEWEST_ROWS and np.quantile(times_s, 0.05) > 50 * 60
    if usual_s < 60:
        found = f"is usually {usual_s:,.0f} seconds after the receipt"
        cause = "it is an earlier stage, or the log's time is not that of the receipt"
    elif usual_s > 6 * HOUR_S or is_slow:
        found = f"is usually {usual_s / 60:,.0f} minutes after the receipt"
        cause = "it is a later stage, it is in another time zone, or the calls were booked ahead"
        fix += " Mark planned work with --background COLUMN=PATTERN."
    else:
        return
    if length_unit:
        cause = f"it does not count {length_unit}"
        fix = "Give --length-unit seconds, minutes or hours."
    name = _named(table, Milestone.ARRIVED)
    table.fault("arrived", f"{name} {found}, which is no response time. Likely {cause}.", fix)


def _check_own_arrivals(layout: LogLayout) -> None:
    """Judges by the unfiltered first rows, since a filter may leave each call just one unit."""
    table, arrival = layout.table, layout.stages.columns.get(Milestone.ARRIVED)
    unit = layout.texts.get("unit", layout.texts.get("type"))
    alike = arrival.alike_in_calls(layout.id, unit) if arrival and unit is not None else []
    if len(alike) >= _FEWEST_SHARED_ARRIVALS and sum(alike) > 0.95 * len(alike):
        table.fault(
            "arrived",
            f"{_named(table, Milestone.ARRIVED)} is the same for all the units of a call, so it is "
            "likely the first unit's arrival, and not each unit's own.",
            _choose_again(Milestone.ARRIVED),
        )


def _check_transports(log: ResponseLog, table: InputTable) -> None:
    has_come = log.has(Milestone.ARRIVED)
    stage = Milestone.AT_HOSPITAL if log.has(Milestone.AT_HOSPITAL).any() else Milestone.LEFT_SCENE
    if has_come.sum() >= _FEWEST_TO_JUDGE_TRANSPORTS and log.has(stage)[has_come].mean() > 0.995:
        table.fault(
            stage.role,
            f"Every unit that arrived has a time in {_named(table, stage)}, as if all patients "
            "were transported. Likely a placeholder stands for none, the time is noted for every "
            "unit, or the log holds only transports.",
            _choose_again(stage),
        )

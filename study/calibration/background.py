"""Background work, such as planned transports: it keeps units busy, and nothing is fitted to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.graph import Floats
from ...scenario.inputs.response_log import ResponseLog
from ...scenario.inputs.stage_columns import Milestone
from .spans import PRIORITIES, USUAL_STAY_S, WITH_PATIENT, median_or

_USUAL_WAY_S = 600.0


def as_plain_jobs(log: ResponseLog, *, has_priorities: bool) -> ResponseLog:
    """The log with each background call cut down to a start, a stay and an end.

    It starts when its first unit is sent, since it may have been booked days before. It has no
    arrival, so no fit or test of responses sees it. Its stay is the call's `on_scene_s`.
    """
    if log.calls.is_scored.all():
        return log
    sent_s = np.fmin(log.times_s[:, Milestone.DISPATCHED], log.times_s[:, Milestone.EN_ROUTE])
    arrived_s, cleared_s = log.times_s[:, Milestone.ARRIVED], log.times_s[:, Milestone.CLEARED]
    is_own = ~log.calls.is_scored[log.call]
    way_s = median_or((arrived_s - sent_s)[is_own], _USUAL_WAY_S)
    sent_s = np.where(np.isnan(sent_s), np.maximum(arrived_s - way_s, 0), sent_s)
    stays_s = cleared_s - np.where(
        np.isnan(arrived_s), np.fmin(sent_s + way_s, cleared_s), arrived_s
    )
    stays_s[~is_own | (stays_s < 0) | (stays_s > WITH_PATIENT.longest_s)] = np.nan
    stays_s[is_own & np.isnan(stays_s)] = median_or(stays_s, USUAL_STAY_S)

    def by_call(join: np.ufunc, values: Floats) -> Floats:
        found = np.full(len(log.calls), np.nan)
        join.at(found, log.call[is_own], values[is_own])
        return found

    starts_s, calls = by_call(np.fmin, sent_s), log.calls
    was_run = calls.is_scored | ~np.isnan(starts_s)  # a booking may be withdrawn
    times_s = log.times_s.copy()
    times_s[is_own, Milestone.DISPATCHED :] = np.nan
    for milestone, own_s in [(Milestone.DISPATCHED, sent_s), (Milestone.CLEARED, cleared_s)]:
        if milestone in log.stages:
            times_s[is_own, milestone] = (own_s - starts_s[log.call])[is_own]
    on_scene_s = np.nan if calls.on_scene_s is None else calls.on_scene_s
    calls = replace(
        calls,
        unix_s=calls.unix_s + np.nan_to_num(starts_s),
        priorities=np.where(calls.is_scored | has_priorities, calls.priorities, PRIORITIES[-1]),
        on_scene_s=np.where(calls.is_scored, on_scene_s, by_call(np.fmax, stays_s)),
    )
    order = np.argsort(calls.unix_s, kind="stable")
    log = replace(
        log,
        calls=calls.take(order),
        call=np.argsort(order)[log.call],
        times_s=times_s,
        hospital=np.where(is_own, "", log.hospital),
    )
    return log.take_rows(np.argsort(log.call, kind="stable")).take_calls(was_run[order])

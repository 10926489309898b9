"""The settings that a log gives directly: the times and shares of each stage but the drives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ...core.graph import Floats
from ...core.rules import ANY_AMBULANCE
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.response_log import Mask, ResponseLog, Rows, Span, Texts
from ...scenario.inputs.stage_columns import Milestone
from .spans import (
    HANDLING,
    HANDOVER,
    JOB,
    ON_SCENE,
    PRIORITIES,
    TRANSPORT,
    TURNOUT,
    WITH_PATIENT,
    has_come,
    is_carried,
    is_scored,
    known,
    median_or,
    priority_groups,
    rounded,
    unrounded,
)

Keys = dict[str, Any]
Value = TypeVar("Value")

BACKGROUND = "background"  # in a call file's column `unscored`
FEWEST = 20  # cases for a figure of its own
SETTLED_S = 1200.0  # idle for this long, a unit is at its post
_UNDER_WAY_S = 120.0
_USUAL_TRANSPORT_S = 600.0  # where a log has only one end of that drive
_SPREADS = np.arange(0.02, 1.6, 0.01)
_RARE_NEEDS = 0.005


def by_priority(
    values: Floats, priorities: NDArray[np.int64], summary: Callable[[Floats], Value]
) -> list[Value]:
    """A summary of the values for each priority. Empty if too few of them are known."""
    is_known = ~np.isnan(values)
    groups = priority_groups(priorities[is_known], FEWEST)
    found = {it: summary(values[is_known & np.isin(priorities, it)]) for it in groups}
    return [found[group] for it in PRIORITIES for group in groups if it in group]


def _mean(values: Floats) -> float:
    return rounded(float(values.mean()))


def _gamma(times_s: Floats) -> Keys | float:
    mean_s, sd_s = _mean(times_s), rounded(float(times_s.std()))
    return (
        {"distribution": "gamma", "mean": mean_s, "sd": sd_s} if min(mean_s, sd_s) >= 1 else mean_s
    )


def lognormal_spread(ratios: Floats) -> float:
    """The spread of the log-normal nearest to these ratios to the mean. Outliers barely count."""
    if not len(ratios) or np.std(ratios) < _SPREADS[0]:
        return 0.0
    ranks = np.linspace(0.025, 0.975, 39)
    logs = np.log(np.maximum(np.quantile(ratios, ranks), 1e-6))
    misfits = [np.square(ndtr(logs / it + it / 2) - ranks).sum() for it in _SPREADS]
    return rounded(_SPREADS[np.argmin(misfits)])


def _lognormal_stage(times_s: Floats, priorities: NDArray[np.int64]) -> Keys | None:
    means_s = by_priority(times_s, priorities, _mean)
    if not means_s:
        return None
    own_s = np.array(means_s)[priorities - 1]
    spread = lognormal_spread(known(unrounded(times_s)[own_s > 0] / own_s[own_s > 0]))
    return {"mean": means_s} | ({"spread": spread} if spread else {})


def idle_before_s(log: ResponseLog) -> Floats:
    """For each row, from the end of its unit's last job to its dispatch. NaN where unknown."""
    sent_s = log.received_s + np.nan_to_num(log.span_s(HANDLING))
    order = np.lexsort((sent_s, log.unit.astype(str)))
    follows = (log.unit[order[1:]] == log.unit[order[:-1]]) & (log.unit[order[1:]] != "")
    idle_s, free_s = np.full(len(log), np.nan), log.received_s + log.span_s(JOB)
    idle_s[order[1:][follows]] = (sent_s[order[1:]] - free_s[order[:-1]])[follows]
    return idle_s


def handling(log: ResponseLog) -> Keys | None:
    """Call handling, which ends when the first unit to arrive was sent. The simulator adds any wait
    for a free unit, so a call is left out if its unit was sent the moment that it came free."""
    has_waited = np.abs(idle_before_s(log)) < 5
    return _lognormal_stage(
        np.where(log.is_first & ~has_waited, log.span_s(HANDLING), np.nan), log.priority
    )


def turnout(log: ResponseLog, rows: Mask, *, is_on_road: bool = False) -> Keys | None:
    """The turnout of settled units, or with `is_on_road`, of those just off their last job."""
    idle_s, times_s = idle_before_s(log), np.where(rows, log.span_s(TURNOUT), np.nan)
    chosen = idle_s < _UNDER_WAY_S if is_on_road else ~(idle_s < SETTLED_S)
    own = _lognormal_stage(np.where(chosen, times_s, np.nan), log.priority)
    return own or _lognormal_stage(times_s, log.priority)


def station_turnout(settled: Keys, road: Keys, on_road_share: float) -> Keys:
    """The turnout in a station, corrected for units that seem settled but were on the road."""
    share = min(on_road_share, 0.5)
    (own, own_square), (other, other_square) = (
        (np.array(it["mean"]), np.square(it["mean"]) * np.exp(it.get("spread", 0) ** 2))
        for it in (settled, road)
    )
    means_s = np.maximum((own - share * other) / (1 - share), 0)
    squares = (own_square - share * other_square) / (1 - share) / np.maximum(means_s, 1) ** 2
    spread = float(np.sqrt(np.log(np.clip(squares.mean(), 1, np.exp(_SPREADS[-1] ** 2)))))
    return {"mean": [*map(rounded, means_s.tolist())], "spread": round(spread, 2)}


def main_rows(log: ResponseLog, transports: Mask) -> Rows:
    """For each call, the row of the unit that had most to do with the patient."""
    stay_s = np.nan_to_num(log.span_s(WITH_PATIENT))
    order = np.lexsort((-stay_s, ~transports, ~has_come(log), ~is_carried(log), log.call))
    return order[np.diff(log.call[order], prepend=-1) > 0]


def with_care(log: ResponseLog, needs: Texts, transports: Mask, earlier: ResponseLog) -> CallLog:
    """The calls with their needs and times with the patient, and nothing of their responses.

    How long a cancelled call lasted, and any drive that the log lacks, are as usual in `earlier`.
    A call whose response the log does not give is not scored, since no test covers it.
    """
    rows = main_rows(log, transports)
    carried, came = (is_carried(log) & transports)[rows], has_come(log)[rows]
    transport_s = median_or(earlier.span_s(TRANSPORT), _USUAL_TRANSPORT_S)

    def first_known(own: Span, longer: Span) -> Floats:
        own_s, rest_s = log.span_s(own)[rows], log.span_s(longer)[rows] - transport_s
        return np.where(np.isnan(own_s), np.maximum(rest_s, 0), own_s)

    stay_s = log.span_s(WITH_PATIENT)[rows]
    on_scene_s = first_known(ON_SCENE, Span(Milestone.ARRIVED, Milestone.AT_HOSPITAL))
    handover_s = first_known(HANDOVER, Span(Milestone.LEFT_SCENE, Milestone.CLEARED))
    if not {Milestone.LEFT_SCENE, Milestone.AT_HOSPITAL} & log.stages:  # only a hospital's name
        on_scene_s = handover_s = np.maximum(stay_s - transport_s, 0) / 2
    handover_s = np.nan_to_num(handover_s, nan=median_or(earlier.span_s(HANDOVER), 1200))
    own, is_background = log.calls, ~log.calls.is_scored
    own_s = np.full(len(own), np.nan) if own.on_scene_s is None else own.on_scene_s
    if max(log.stages) > Milestone.ARRIVED:  # or else a call file's columns stand in
        own_s = np.where(is_background, own_s, np.where(carried, on_scene_s, stay_s))
        own = replace(own, handover_s=np.where(carried, handover_s, np.nan))
    is_cancelled = ~came & ~is_background
    lasted_s = np.where(_was_sent(log)[rows], _cancelled_after_s(earlier), 0)
    reasons = np.select([is_background, np.isnan(log.response_s)], [BACKGROUND, "no arrival"], "")
    return replace(
        own,
        on_scene_s=np.where(is_cancelled, 0, own_s),
        handling_s=np.where(is_background, 0, np.nan) if is_background.any() else None,
        cancelled_after_s=np.where(is_cancelled, lasted_s, np.nan),
        unscored=reasons.astype(object) if (reasons != "").any() else None,
        needs=needs if (needs != ANY_AMBULANCE).any() else None,
        hospital=np.where(carried, log.hospital[rows], "") if log.hospital.any() else None,
        speciality=None,
        backup=None,
    )


def _was_sent(log: ResponseLog) -> Mask:
    """A row that tells of nothing but a call's receipt took up no unit."""
    return np.asarray((log.unit != "") | ~np.isnan(log.times_s[:, 1:]).all(axis=1))


def _is_cancelled(log: ResponseLog) -> Mask:
    """For each row, whether no unit ever came to its call."""
    return np.asarray(is_scored(log) & (np.bincount(log.call, has_come(log))[log.call] == 0))


def _cancelled_after_s(log: ResponseLog) -> float:
    usual_s = float(np.nanmedian(log.response_s))
    return round(median_or(log.span_s(JOB)[_is_cancelled(log)], usual_s / 2))


def care_keys(log: ResponseLog, calls: CallLog) -> Keys:
    """The keys of [service] for care, from the calls of `with_care`. Unknown ones are left out."""
    assert calls.on_scene_s is not None
    assert calls.cancelled_after_s is not None
    came, priorities = np.isnan(calls.cancelled_after_s), calls.priorities
    keys: Keys = {
        "on_scene_s": by_priority(np.where(came, calls.on_scene_s, np.nan), priorities, _gamma)
    }
    if calls.handover_s is not None:
        carried = np.where(came, ~np.isnan(calls.handover_s), np.nan)
        keys["transport_share"] = by_priority(carried, priorities, _mean)
        if Milestone.CLEARED in log.stages or max(log.stages) is Milestone.ARRIVED:
            keys["handover_s"] = by_priority(calls.handover_s, priorities, _gamma)
    keys |= _cancellations(log, came)
    return {key: value for key, value in keys.items() if value}


def _cancellations(log: ResponseLog, came: Mask) -> Keys:
    shares = by_priority((~came).astype(float), log.calls.priorities, _mean)
    lasted_s = np.where(_was_sent(log), log.span_s(JOB) - np.nan_to_num(log.span_s(HANDLING)), 0)
    usual_s = median_or(lasted_s[_is_cancelled(log)], float(np.nanmedian(log.response_s)) / 2)
    delay = {"distribution": "exponential", "mean": rounded(max(usual_s / np.log(2), 1))}
    return {"cancel_share": shares} | ({"cancel_delay_s": delay} if any(shares) else {})


def needs_keys(calls: CallLog) -> tuple[list[str], list[Keys]]:
    """The usual needs of each priority, and the entries of [[calls.mix]] for the others."""
    if calls.needs is None:
        return [], []
    usual: list[str] = []
    shares: dict[str, list[float]] = {}
    for priority in PRIORITIES:
        own = calls.needs[calls.priorities == priority]
        counts = Counter((own if len(own) else calls.needs).tolist())
        (first, _), *others = counts.most_common()
        usual.append(first)
        for needs, count in others:
            if count >= _RARE_NEEDS * counts.total():
                share = count * 1000 // counts.total() / 1000
                shares.setdefault(needs, [0.0] * 3)[priority - 1] = share
    return usual, [{"needs": needs, "share": share} for needs, share in shares.items()]

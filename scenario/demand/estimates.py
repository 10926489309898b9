"""What a scenario expects of its calls: where, when, how urgent and how long."""

from __future__ import annotations

from zoneinfo import ZoneInfo

import numpy as np

from ...core.graph import Floats
from ...core.timetable import HOURS_PER_WEEK, Timetable
from ...core.wording import listed
from ..inputs.call_log import CallLog
from ..inputs.read import Inputs
from ..settings.kinds import Distribution
from ..settings.schema import Settings
from .forecast import Demand, history_shares, hours_of_week, street_shares, weekly_profile

DEFAULT_PRIORITY_SHARES = (0.3, 0.5, 0.2)

_FEWEST_TO_LEARN = 10


def split_work(log: CallLog | None) -> tuple[CallLog | None, CallLog | None]:
    """The calls that a scenario draws by its settings, and the background work that it copies.

    An unscored call that was cancelled is of the first kind, since cancellations are drawn.
    """
    if log is None or log.unscored is None:
        return log, None
    is_own = log.is_scored
    if log.cancelled_after_s is not None:
        is_own = is_own | ~np.isnan(log.cancelled_after_s)
    return log.take(is_own) or None, log.take(~is_own) or None


def expected_demand(
    settings: Settings, inputs: Inputs, timetable: Timetable, calls_per_day: float
) -> tuple[Demand, Demand]:
    """What policies expect, and what calls are drawn from. Only the places of a sample differ.

    The rates are those of all work, and the places those of the calls that are scored.
    """
    graph, count, zone = inputs.graph, len(timetable.periods), ZoneInfo(timetable.timezone)
    period_by_hour, history = np.array(timetable.period_by_hour), split_work(inputs.history)[0]
    if history:
        periods = period_by_hour[hours_of_week(history.unix_s, zone)]
        shares = history_shares(graph, history.vertices.astype(np.intp), periods, count)
    else:
        path = settings.demand.weights
        shares = np.tile(inputs.weights[path] if path else street_shares(graph), (count, 1))
    drawn = shares.copy()
    if sample := inputs.sample and inputs.sample.take(inputs.sample.is_scored):
        drawn *= 1e-9 / drawn.sum(axis=1, keepdims=True)  # for a period in which it has no call
        np.add.at(drawn, (period_by_hour[hours_of_week(sample.unix_s, zone)], sample.vertices), 1)
    calls, background = split_work(inputs.workload)
    is_known = calls and (inputs.sample or history)
    profile = weekly_profile(calls.unix_s, zone) if calls and is_known else np.ones(HOURS_PER_WEEK)
    other = np.zeros(HOURS_PER_WEEK)
    if calls and background:
        other = weekly_profile(background.unix_s, zone) * len(background) / len(calls)
    for index, period in enumerate(settings.periods):
        profile[period_by_hour == index] *= period.demand_factor
        if period.weights:
            shares[index] = drawn[index] = inputs.weights[period.weights]
    rates = (profile + other) / (profile + other).mean() * calls_per_day / 24
    expected, sampled = (
        Demand(it / it.sum(axis=1, keepdims=True), rates, other / (profile + other))
        for it in (shares, drawn)
    )
    return expected, sampled


def learn_service(settings: Settings, history: CallLog | None) -> tuple[Settings, list[str]]:
    """Keys of [service] that the scenario leaves out are taken from the history, if it has them."""
    found: dict[str, tuple[Distribution | float, ...]] = {}
    for key in ("on_scene_s", "handover_s"):
        times_s = getattr(history, key, None)
        if times_s is not None and len(known_s := times_s[~np.isnan(times_s)]) >= _FEWEST_TO_LEARN:
            found[key] = (_fitted(known_s),) * 3
            if key == "handover_s":
                found["transport_share"] = (len(known_s) / len(times_s),) * 3
    found = {key: it for key, it in found.items() if key not in settings.service.model_fields_set}
    notes = [f"Took {listed(found)} from the history."] if found else []
    return settings.model_copy(update={"service": settings.service.model_copy(update=found)}), notes


def _fitted(times_s: Floats) -> Distribution:
    mean, sd = float(times_s.mean()), float(times_s.std(ddof=1))
    if min(mean, sd) < 1:
        return Distribution(distribution="fixed", mean=mean)
    return Distribution(distribution="gamma", mean=mean, sd=sd)


def priority_shares(settings: Settings, inputs: Inputs) -> tuple[float, ...]:
    """Generated calls are as urgent as the scenario's own, so that the two can be compared."""
    if settings.calls.priority_shares:
        return settings.calls.priority_shares
    if log := split_work(inputs.sample or inputs.calls or inputs.history)[0]:
        return tuple((np.bincount(log.priorities, minlength=4)[1:] / len(log)).tolist())
    return DEFAULT_PRIORITY_SHARES

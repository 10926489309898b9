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


def expected_demand(
    settings: Settings, inputs: Inputs, timetable: Timetable, calls_per_day: float
) -> Demand:
    """From history, weights or streets. The places and times of the calls to come play no part."""
    graph, history, count = inputs.graph, inputs.history, len(timetable.periods)
    period_by_hour = np.array(timetable.period_by_hour)
    if history:
        zone = ZoneInfo(timetable.timezone)
        periods = period_by_hour[hours_of_week(history.unix_s, zone)]
        shares = history_shares(graph, history.vertices.astype(np.intp), periods, count)
        profile = weekly_profile(history.unix_s, zone)
    else:
        path = settings.demand.weights
        shares = np.tile(inputs.weights[path] if path else street_shares(graph), (count, 1))
        profile = np.ones(HOURS_PER_WEEK)
    for index, period in enumerate(settings.periods):
        profile[period_by_hour == index] *= period.demand_factor
        if period.weights:
            shares[index] = inputs.weights[period.weights]
    return Demand(
        shares=shares / shares.sum(axis=1, keepdims=True),
        calls_per_hour=profile / profile.mean() * calls_per_day / 24,
    )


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
    if log := inputs.calls or inputs.history:
        return tuple((np.bincount(log.priorities, minlength=4)[1:] / len(log)).tolist())
    return DEFAULT_PRIORITY_SHARES

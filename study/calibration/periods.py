"""The hours of the day in which driving is slower or quicker than in the rest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from msgspec import Struct

from ...core.graph import ROAD_CLASSES
from ...core.timetable import HOURS_PER_WEEK
from ...scenario.inputs.response_log import Mask
from ...scenario.settings.schema import PeriodSettings
from .spans import rounded

_SHORTEST_H, _LONGEST_H = 3, 12
_MOST_WINDOWS = 2
_FEWEST = 60  # drives in a period
_CLEAR = 3.5  # standard errors, for an effect that was searched for
_LEAST_EFFECT = 0.08


class PaceEvidence(Struct):
    """Arrays with an entry for each drive. The last two are shares of its expected time."""

    hour_of_week: np.ndarray
    excess: np.ndarray  # by which it took longer
    moving: np.ndarray  # the part that the speed of traffic changes

    def pace(self, rows: Mask) -> tuple[float, float]:
        """How many times as long the moving part took, and the standard error of that."""
        weight = float(np.square(self.moving[rows]).sum())
        if rows.sum() < _FEWEST or not weight:
            return 1.0, np.inf
        slope = float(self.moving[rows] @ self.excess[rows]) / weight
        return 1 + slope, max(float(self.excess.std()), 0.05) / weight**0.5

    def contrast(self, rows: Mask, others: Mask) -> float:
        """The gap in pace between two sets of drives, in standard errors; 0 if it is negligible."""
        (own, own_error), (rest, rest_error) = self.pace(rows), self.pace(others)
        gap = abs(own - rest)
        return gap / math.hypot(own_error, rest_error) if gap > _LEAST_EFFECT else 0.0

    def factor(self, hours_of_week: list[int]) -> float:
        """The speed in these hours, as a multiple of the usual speed."""
        pace, error = self.pace(np.isin(self.hour_of_week, hours_of_week))
        usual = self.pace(np.ones(len(self.excess), dtype=bool))[0] if error < np.inf else 1
        return float(np.clip(usual / max(pace, 1e-9), 0.5, 2))


def with_factors(period: dict[str, Any], factors: dict[str, float]) -> dict[str, Any]:
    own = PeriodSettings(name="any", speed_factors=period.get("speed_factors", {})).speed_factors
    joined = {it: rounded(own.get(it, 1) * factors.get(it, 1)) for it in ROAD_CLASSES}
    distinct = set(joined.values())
    return period | {"speed_factors": distinct.pop() if len(distinct) == 1 else joined}


def distinct_periods(
    evidence: PaceEvidence, periods: list[dict[str, Any]], period_by_hour: tuple[int, ...]
) -> list[tuple[dict[str, Any], list[int]]]:
    """Entries of [[periods]], each with its hours of the week. A scenario's own keep their hours.

    Empty if the log shows no clear difference.
    """
    if len(periods) <= 1:
        return _windows(evidence, periods[0] if periods else {})
    hours = [np.flatnonzero(np.equal(period_by_hour, it)).tolist() for it in range(len(periods))]
    parts = [np.isin(evidence.hour_of_week, own) for own in hours]
    is_clear = max(evidence.contrast(part, ~part) for part in parts) >= _CLEAR
    return list(zip(periods, hours, strict=True)) if is_clear else []


def _windows(
    evidence: PaceEvidence, whole: dict[str, Any]
) -> list[tuple[dict[str, Any], list[int]]]:
    hours, left, found = evidence.hour_of_week % 24, set(range(24)), []
    whole = {key: value for key, value in whole.items() if key not in ("days", "hours")}
    for _ in range(_MOST_WINDOWS):
        rest = np.isin(hours, list(left))
        contrasts = {}
        for start in sorted(left):
            for end in range(start + _SHORTEST_H, start + _LONGEST_H + 1):
                if (own := {hour % 24 for hour in range(start, end)}) < left:
                    rows = np.isin(hours, list(own))
                    contrasts[start, end] = evidence.contrast(rows, rest & ~rows)
        if max(contrasts.values(), default=0) < _CLEAR:
            break
        start, end = max(contrasts, key=contrasts.__getitem__)
        left -= (own := {hour % 24 for hour in range(start, end)})
        span = f"{start:02}:00-{end % 24:02}:00"
        found.append((whole | {"name": span, "hours": span}, own))
    return [
        (period, [hour for hour in range(HOURS_PER_WEEK) if hour % 24 in own])
        for period, own in ([*found, (whole | {"name": "other hours"}, left)] if found else [])
    ]

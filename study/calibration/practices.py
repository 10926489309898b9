"""The policies and posts that may stand in for a service's practice."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...scenario.fit import Practice
from ...scenario.inputs.response_log import NOWHERE, ResponseLog
from .homes import BASED, ROVING, StationTimes
from .spans import drive_span
from .stage_fit import SETTLED_S, idle_before_s

HOME, TABLE, COVER = "nearest", "nearest+compliance-table", "nearest+dmexclp"

_DESCRIPTIONS = {
    HOME: "returns to its home station",
    TABLE: "is moved by a compliance table",
    COVER: "goes where it adds most cover (DMEXCLP)",
}
_SEEN_SHARE = 0.005  # of the departures, for a place to count as a post
_FEWEST_DRIVES = 300  # from which to tell posts that the log does not name


def describe(practice: Practice) -> str:
    posts = f", among {len(practice.posts)} posts" if practice.posts else ""
    return f"an idle unit {_DESCRIPTIONS[practice.policy]}{posts}"


def candidate_practices(
    log: ResponseLog, times: StationTimes, nearness: float | None, on_duty: float
) -> list[Practice]:
    """The practices to try, from the main type's rows. `nearness` is None with no unit names.

    Each sends the nearest idle unit, as services do. They differ in where idle units wait.
    """
    if nearness is not None and nearness < BASED:
        return [Practice(HOME)]
    policies = [TABLE, COVER] if (nearness or 0) > ROVING else [HOME, TABLE, COVER]
    seen = _seen_posts(log)
    found = [Practice(policy, None if policy == HOME else seen) for policy in policies]
    if not seen and (likely := _likely_posts(log, times, round(on_duty / 2))):
        found.append(Practice(TABLE, likely))
    return found


def _seen_posts(log: ResponseLog) -> tuple[int, ...] | None:
    """The vertices from which units often set out after a long idle spell."""
    origins = log.origin[(log.origin != NOWHERE) & (idle_before_s(log) >= SETTLED_S)].tolist()
    least = max(3, _SEEN_SHARE * len(origins))
    posts = {vertex: count for vertex, count in Counter(origins).items() if count >= least}
    return tuple(sorted(posts)) if 2 * sum(posts.values()) > len(origins) else None


def _likely_posts(log: ResponseLog, times: StationTimes, fewest: int) -> tuple[int, ...] | None:
    """Drives are short near a post. Stations are added while they help to explain the drives."""
    drive_s = log.span_s(drive_span(log))
    rows = np.flatnonzero(drive_s > 0)
    if len(rows) < _FEWEST_DRIVES or len(times.stations) < 1.5 * fewest:
        return None
    logs, times_s = np.log(drive_s[rows] + 60), times.all_s[:, log.vertex[rows]]
    for priority in set(log.priority[rows].tolist()):
        logs[log.priority[rows] == priority] -= logs[log.priority[rows] == priority].mean()
    chosen: list[int] = []
    nearest_s, best = np.full(len(rows), np.inf), -1.0
    while len(chosen) < len(times_s):
        trials = np.log(np.minimum(times_s, nearest_s) + 120)
        trials -= trials.mean(axis=1, keepdims=True)
        scores = trials @ logs / np.maximum(np.linalg.norm(trials, axis=1), 1e-9)
        scores[chosen] = -np.inf
        if scores.max() <= best and len(chosen) >= fewest:
            return tuple(sorted({times.stations[index].vertex for index in chosen}))
        chosen.append(int(scores.argmax()))
        nearest_s, best = np.minimum(nearest_s, times_s[chosen[-1]]), float(scores.max())
    return None

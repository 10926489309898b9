"""Driving, fitted directly to trips whose two ends are known."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, nnls
from scipy.special import logsumexp

from ...core.graph import ROAD_CLASSES, Floats
from ...core.region import RoutingCache
from ...core.rules import StartState, Triple
from ...scenario.inputs.response_log import NOWHERE, Mask, ResponseLog, Rows
from ...scenario.inputs.stage_columns import Milestone
from .spans import FEWEST_DRIVES, PRIORITIES, TRANSPORT, drive_span, priority_groups, rounded
from .stage_fit import FEWEST, SETTLED_S, by_priority, idle_before_s, lognormal_spread

SLOWEST, FASTEST = 0.05, 4.0  # times the map's speeds

_MOST_TRIPS = 4000  # of each type: more would add time and no precision
_ROAD_GROUPS = (ROAD_CLASSES[:2], ROAD_CLASSES[2:4], ROAD_CLASSES[4:])
_LEAST_ROAD_SHARE = 0.05  # of all driving, for a group's own speed
_LEAST_ROAD_EFFECT = 0.15
_CLEAR = 3.5  # standard errors, for an effect that was searched for


class DriveLaw(NamedTuple):
    """A drive takes `start_up_s` plus the map's time over `speed`, times log-normal noise."""

    start_up_s: float
    speed: float
    spread: float
    start_up_error_s: float = 0.0  # its standard error, where it was fitted directly

    def expected_s(self, map_s: Floats) -> Floats:
        return self.start_up_s + map_s / self.speed


@dataclass(frozen=True, eq=False)
class Trips:
    """Drives to a patient from a known origin."""

    rows: Rows
    drive_s: Floats
    map_s: Floats  # by group of road classes in columns


def known_trips(log: ResponseLog, rows: Mask, routing: RoutingCache) -> Trips:
    """The trips with a known origin. Settled units are preferred, as their origin is exact."""
    span, region = drive_span(log), routing.region
    graph, origin_s = region.graph, region.timetable.origin_unix_s
    drive_s = log.span_s(span)
    usable = rows & (log.origin != NOWHERE) & ~np.isnan(drive_s)
    usable &= span.start is not Milestone.RECEIVED
    settled = usable & ~(idle_before_s(log) < SETTLED_S)
    chosen = np.flatnonzero(settled if 3 * settled.sum() > usable.sum() else usable)[-_MOST_TRIPS:]
    groups = np.array([[name in it for it in _ROAD_GROUPS].index(True) for name in ROAD_CLASSES])
    edges = graph.tail.astype(np.int64) * graph.vertex_count + graph.head
    map_s, turnout_s = np.zeros((len(chosen), len(_ROAD_GROUPS))), np.zeros(len(chosen))
    for at, row in enumerate(chosen.tolist()):
        router = routing.router_at(log.received_s[row] - origin_s)
        vertices, times_s, _ = router.drive(int(log.origin[row]), int(log.vertex[row]))
        route = np.array(vertices, dtype=np.int64)
        classes = graph.road_class[edges.searchsorted(route[:-1] * graph.vertex_count + route[1:])]
        map_s[at] = np.bincount(groups[classes], np.diff(times_s), len(_ROAD_GROUPS))
        if span.start is Milestone.DISPATCHED:
            stage = region.rules.turnout_of(log.type[row], StartState.IN_STATION)
            turnout_s[at] = stage.mean_s[log.priority[row] - 1] if stage else 0.0
    return Trips(chosen, np.maximum(drive_s[chosen] - turnout_s, 0), map_s)


def regress(columns: Floats, times_s: Floats) -> tuple[Floats, Floats]:
    """Non-negative least squares with errors in proportion to the time: weights and covariance.

    A time far from the expected one, as when a crew pressed a button late, counts as a nearer one.
    """
    expected_s = np.full(len(times_s), max(float(times_s.mean()), 1))
    for _ in range(6):
        scaled, ratios = columns / expected_s[:, None], np.clip(times_s / expected_s, 0.2, 3)
        weights = nnls(scaled, ratios)[0]
        expected_s = np.maximum(columns @ weights, 0.1 * times_s.mean() + 1)
    covariance = np.linalg.pinv(scaled.T @ scaled) * np.var(ratios - scaled @ weights)
    scale = times_s.mean() / max(float((columns @ weights).mean()), 1e-9)
    return weights * scale, covariance * scale**2


def direct_laws(trips: Trips, priorities: NDArray[np.int64]) -> dict[int, DriveLaw]:
    """The law of driving for each priority, by regression. Empty if there are too few trips."""
    laws, own = dict[int, DriveLaw](), priorities[trips.rows]
    for group in priority_groups(own, FEWEST_DRIVES):
        drive_s, map_s = (it[np.isin(own, group)] for it in (trips.drive_s, trips.map_s.sum(1)))
        (start_s, pace), covariance = regress(np.stack([np.ones_like(map_s), map_s], 1), drive_s)
        speed = 1 / float(np.clip(pace, 1 / FASTEST, 1 / SLOWEST))
        start_s = max(start_s + (pace - 1 / speed) * float(map_s.mean()), 0)
        spread = lognormal_spread((drive_s + 1) / (start_s + map_s / speed + 1))
        law = DriveLaw(start_s, speed, spread, float(np.sqrt(covariance[0, 0])))
        laws |= dict.fromkeys(group, law)
    return laws


def road_factors(fits: list[tuple[Trips, list[DriveLaw]]]) -> dict[str, float]:
    """Speed factors by road class, from trips with the law of each. Empty unless clearly needed."""
    if not fits:
        return {}
    laws = [law for _, own in fits for law in own]
    speeds, starts_s = np.array([(law.speed, law.start_up_s) for law in laws]).T
    parts_s = np.concatenate([trips.map_s for trips, _ in fits]) / speeds[:, None]
    shares = parts_s.sum(axis=0) / max(parts_s.sum(), 1)
    free = np.flatnonzero(shares >= _LEAST_ROAD_SHARE)
    columns = np.column_stack([parts_s[:, free], starts_s + np.delete(parts_s, free, 1).sum(1)])
    paces, covariance = regress(columns, np.concatenate([trips.drive_s for trips, _ in fits]))
    weights = np.append(shares[free] / shares[free].sum(), 0)
    usual, factors = float(weights @ paces), dict[str, float]()
    is_clear = False
    for at, group in enumerate(free.tolist()):
        contrast = np.eye(len(paces))[at] - weights
        least = max(_CLEAR * np.sqrt(contrast @ covariance @ contrast), _LEAST_ROAD_EFFECT * usual)
        is_clear |= bool(abs(paces[at] - usual) > least)
        factor = float(np.clip(usual / max(paces[at], 1e-9), 0.5, 2))
        factors |= dict.fromkeys(_ROAD_GROUPS[group], rounded(factor))
    return factors if is_clear else {}


class Transports(NamedTuple):
    """Where patients are taken, and how long that takes. Each list is by priority."""

    elsewhere_share: list[float]
    mean_s: list[float]  # in the log; empty if it has no such times
    map_s: list[float]

    def speeds(self, start_up_s: Triple) -> list[float]:
        moving_s = np.maximum(np.subtract(self.mean_s, start_up_s), 1)
        return [rounded(it) for it in np.clip(self.map_s / moving_s, SLOWEST, FASTEST).tolist()]


def fit_transports(log: ResponseLog, routing: RoutingCache) -> Transports | None:
    """Which hospitals patients go to: as the log names them, or else as its drives suggest."""
    region, drive_s = routing.region, log.span_s(TRANSPORT)
    hospitals = region.config.hospitals
    rows = np.flatnonzero(~np.isnan(drive_s) | (log.hospital != ""))[-_MOST_TRIPS:]
    if len(rows) < FEWEST or not hospitals:
        return None
    drive_s, priorities, timetable = drive_s[rows], log.priority[rows], region.timetable
    periods = np.array(
        [timetable.period_at(s - timetable.origin_unix_s) for s in log.received_s[rows]]
    )
    map_s = np.empty((len(rows), len(hospitals)))
    for period, (column, hospital) in product(set(periods.tolist()), enumerate(hospitals)):
        times_ms = routing.router(period).all_times_to(hospital.vertex, keep=False)
        map_s[periods == period, column] = times_ms[log.vertex[rows[periods == period]]] / 1000
    ranked_s, index = np.sort(map_s, axis=1), {it.name: n for n, it in enumerate(hospitals)}
    named = np.array([index.get(name, -1) for name in log.hospital[rows].tolist()])
    if 2 * (named >= 0).sum() > len(rows):
        own_s = np.where(named >= 0, map_s[np.arange(len(rows)), named], np.nan)
        ranks = np.where(named >= 0, (map_s < own_s[:, None]).sum(axis=1), np.nan)
        shares = by_priority(ranks, priorities, lambda it: _passing_share(it, len(hospitals)))
    else:
        is_timed = drive_s > 0
        shares = [_likeliest_share(drive_s[is_timed], ranked_s[is_timed])] * 3
        own_s = ranked_s @ _rank_chances(shares[0], len(hospitals))
    is_whole = ~np.isnan(drive_s + own_s)
    mean_s, usual_s = (
        by_priority(np.where(is_whole, it, np.nan), priorities, lambda own: float(own.mean()))
        for it in (drive_s, own_s)
    )
    return Transports(shares or [0.0] * len(PRIORITIES), mean_s, usual_s)


def _rank_chances(share: float, count: int) -> Floats:
    """The chances of the nearest hospital, the next and so on, if `share` go past each one."""
    return -np.diff(np.append(share ** np.arange(count), 0))


def _passing_share(ranks: Floats, count: int) -> float:
    def excess(share: float) -> float:
        return float(_rank_chances(share, count) @ np.arange(count) - ranks.mean())

    return rounded(float(brentq(excess, 0, 1))) if ranks.any() else 0.0


def _likeliest_share(drive_s: Floats, ranked_s: Floats) -> float:
    """The share that pass a hospital, by maximum likelihood, if the log names no hospitals."""
    drive_s, ranked_s = np.maximum(drive_s[-1000:], 0.1 * np.median(drive_s)), ranked_s[-1000:]

    def likelihood(share: float, start_s: float, spread: float) -> float:
        chances = _rank_chances(share, ranked_s.shape[1])
        pace = max(drive_s.mean() - start_s, 1) / max((ranked_s @ chances).mean(), 1)
        luck = np.log(drive_s[:, None] / (start_s + 1 + pace * ranked_s)) / spread + spread / 2
        return float((logsumexp(-np.minimum(luck**2, 16) / 2, 1, chances) - np.log(spread)).sum())

    shares = np.arange(0, 0.91, 0.05).round(2).tolist() if ranked_s.shape[1] > 1 else [0.0]
    grid = product(shares, (0, 40, 80, 160), (0.05, 0.2, 0.35, 0.5))
    return float(max(grid, key=lambda it: likelihood(*it))[0])

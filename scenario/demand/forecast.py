"""Where and when calls are expected, smoothed only as far as the data asks for."""

from __future__ import annotations

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from ...core.graph import ROAD_CLASSES, Floats, RoadGraph
from ...core.timetable import HOURS_PER_WEEK
from ..tables.local_time import DAY_S, HOUR_S, local_hours

Indices = NDArray[np.intp]

# Calls per metre of road, relative to a residential street.
_CALLS_BY_CLASS = {
    "motorway": 0.02,
    "trunk": 0.2,
    "unclassified": 0.3,
    "service": 0.3,
    "other": 0.1,
}
_CLASS_WEIGHTS = np.array([_CALLS_BY_CLASS.get(name, 1.0) for name in ROAD_CLASSES])
_WALK_STEPS = (0, 2, 8, 32, 128)  # a walk of n steps spreads a call over about sqrt(n / 2) blocks
_FOLDS = 6


@dataclass(frozen=True, eq=False)
class Demand:
    """Demand at full resolution."""

    shares: Floats  # periods by vertices; each row sums to 1
    calls_per_hour: Floats  # for each local hour from Monday 00:00
    background_shares: Floats | None = None  # of those calls, in each hour


def street_shares(graph: RoadGraph) -> Floats:
    """Demand in proportion to the length of street at each vertex, for lack of better data."""
    # A long edge is a country road, with few homes along it.
    weight = np.clip(graph.length_m, 1, 150) * _CLASS_WEIGHTS[graph.road_class]
    at_vertex = sum(
        np.bincount(end, weight, graph.vertex_count) for end in (graph.tail, graph.head)
    )
    return np.asarray(at_vertex / np.sum(at_vertex))


def history_shares(graph: RoadGraph, vertices: Indices, periods: Indices, count: int) -> Floats:
    """`count` periods by vertices, from the vertex and period of each past call, in time order.

    The estimate is a blend of the calls as they fell, the calls spread along the streets by random
    walks of several lengths, and the streets alone. The blend is the one under which each stretch
    of the history is likeliest given the rest, so hot spots survive if they recur. A period
    departs from the whole week's pattern on the same terms.
    """
    walk, streets = _random_walk(graph), street_shares(graph)
    folds = np.arange(len(vertices)) * _FOLDS // len(vertices)

    def candidates(chosen: NDArray[np.bool_]) -> Floats:
        """Candidates by vertices by estimates: one that leaves out each fold, then one of all."""
        counts = np.zeros((graph.vertex_count, _FOLDS + 1))
        np.add.at(counts, (vertices[chosen], folds[chosen]), 1)
        counts = counts.sum(axis=1, keepdims=True) - counts + 1e-9 * streets[:, None]
        spread = [counts / counts.sum(axis=0)]
        for steps in np.diff(_WALK_STEPS):
            spread.append(spread[-1])
            for _ in range(steps):
                spread[-1] = walk @ spread[-1]
        return np.stack([*spread, np.broadcast_to(streets[:, None], counts.shape)])

    overall = candidates(np.ones(len(vertices), dtype=bool))
    blend = _likeliest_blend(overall[:, vertices, folds])
    week = np.tensordot(blend, overall, 1)
    rows = np.tile(week[:, -1], (count, 1))
    for period in np.unique(periods) if count > 1 else ():
        chosen = periods == period
        own = np.concatenate([candidates(chosen)[:-1], week[None]])
        rows[period] = _likeliest_blend(own[:, vertices[chosen], folds[chosen]]) @ own[..., -1]
    return rows


def _random_walk(graph: RoadGraph) -> csr_array:
    """The matrix of one step, in which half of the weight at a vertex moves to its neighbours."""
    size = graph.vertex_count
    ends = np.concatenate([graph.tail, graph.head]), np.concatenate([graph.head, graph.tail])
    weight = np.tile(_CLASS_WEIGHTS[graph.road_class], 2)
    moves = csr_array((weight / np.bincount(ends[1], weight)[ends[1]], ends), shape=(size, size))
    return csr_array((moves + diags_array(np.ones(size))) / 2)


def _likeliest_blend(likelihoods: Floats) -> Floats:
    """Mixture weights by expectation-maximisation, from candidates by held-out calls.

    The last candidate is the cautious one. It is credited with two calls more than it earns.
    """
    likelihoods = likelihoods[:, :: likelihoods.shape[1] // 50_000 + 1]
    prior = np.zeros(len(likelihoods))
    prior[-1] = 2
    blend = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(200):
        credit = blend * (likelihoods @ (1 / (blend @ likelihoods))) + prior
        blend = credit / credit.sum()
    return blend


def hours_of_week(unix_s: Floats, zone: ZoneInfo) -> Indices:
    cuts_s, hours = local_hours(unix_s.min(), unix_s.max(), zone)
    return hours[np.searchsorted(cuts_s[:-1], unix_s, side="right") - 1]


def _observed_s(unix_s: Floats) -> Floats:
    """The time that the log had covered by each call. Holes in the log do not count."""
    gaps_s = np.diff(unix_s)
    if gaps_s.any():
        usual_s = np.median(gaps_s[gaps_s > 0])
        gaps_s[gaps_s > max(DAY_S, 30 * usual_s)] = 0
    return np.concatenate([[0], np.cumsum(gaps_s)])


def calls_per_day(unix_s: Floats) -> float | None:
    """The mean rate of calls in time order, or None if they are too few to tell."""
    span_s = float(_observed_s(unix_s)[-1])
    return (len(unix_s) - 1) * DAY_S / span_s if len(unix_s) >= 10 and span_s >= HOUR_S else None


def weekly_profile(unix_s: Floats, zone: ZoneInfo) -> Floats:
    """The relative call rate in each hour of the week, with mean 1, from calls in time order.

    Factors for the hour of day, the weekday and the hour of week are applied in turn. Each is
    shrunk towards 1 by as much of its spread as chance would explain.
    """
    cuts_s, hours = local_hours(unix_s[0], unix_s[-1], zone)
    covered_s = np.diff(np.interp(cuts_s, unix_s, _observed_s(unix_s)))
    exposure_s = np.bincount(hours, covered_s, HOURS_PER_WEEK)
    counts = np.bincount(hours_of_week(unix_s, zone), minlength=HOURS_PER_WEEK).astype(np.float64)
    profile = np.ones(HOURS_PER_WEEK)
    if calls_per_day(unix_s) is None:
        return profile
    hour = np.arange(HOURS_PER_WEEK)
    for group, smooth in (
        (hour % 24, True),
        (hour % 24, False),
        (hour // 24, False),
        (hour, False),
    ):
        expected = profile * exposure_s * len(unix_s) / (profile @ exposure_s)
        members = np.eye(group.max() + 1)[group]
        factors = _shrunk_ratios(counts @ members, expected @ members)
        if smooth:
            factors = (np.roll(factors, 1) + factors + np.roll(factors, -1)) / 3
        profile *= factors[group]
    return profile / float(profile.mean())


def _shrunk_ratios(counts: Floats, expected: Floats) -> Floats:
    """Empirical Bayes estimates of counts / expected, under a gamma prior with mean 1."""
    seen = expected >= 0.5
    if seen.sum() < 2:
        return np.ones(len(counts))
    chi_square = ((counts - expected)[seen] ** 2 / expected[seen]).sum()
    by_chance = seen.sum() + np.sqrt(2 * seen.sum())  # its mean and one standard deviation
    variance = max(chi_square - by_chance, 0) / expected[seen].sum()
    return np.asarray((1 + variance * counts) / (1 + variance * expected))

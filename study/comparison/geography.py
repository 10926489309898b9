"""Where the response is quicker or slower: by squares of the map, and by districts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats, RoadGraph
from .districts import Districts
from .intervals import Estimate, pooled_difference

FEWEST_CALLS_RANKED = 30
_MAP_SQUARES_ACROSS = (8, 22)  # fewer where there are few calls
_CALLS_A_SQUARE = 10
_FEWEST_CALLS_MAPPED = 5

Grouping = Callable[[Floats], NDArray[np.intp]]  # from (lat, lon) rows to groups; -1 is none


class ServedCalls(NamedTuple):
    """The counted calls of one run that were not cancelled."""

    positions: Floats
    response_s: Floats  # infinite if never reached
    is_in_time: NDArray[np.bool_]


class Area(NamedTuple):
    """The calls in one square of the map."""

    lat: float
    lon: float
    calls: int
    difference_s: float  # in mean response; below zero is quicker
    is_clear: bool = False  # its 95% interval leaves out zero


class DistrictFigures(NamedTuple):
    name: str
    calls: int  # in all replications
    mean_response_s: float | None
    p90_response_s: float | None
    within_target_share: float | None
    difference_s: Estimate


class Gap(NamedTuple):
    """The gap between the mean responses of the best and the worst served district."""

    gap_s: float
    best: str
    worst: str


def areas(
    graph: RoadGraph, ours: Sequence[ServedCalls], theirs: Sequence[ServedCalls]
) -> list[Area]:
    positions = np.concatenate([run.positions for run in theirs])
    if not len(positions):
        return []
    points_m = graph.project_m(*positions.T)
    extent_m = np.ptp(np.quantile(points_m, [0.005, 0.995], axis=0), axis=0).max()
    across = np.clip((len(positions) / _CALLS_A_SQUARE) ** 0.5, *_MAP_SQUARES_ACROSS)
    side_m = max(extent_m / across, 1)

    def keys(positions: Floats) -> NDArray[np.int64]:
        east, north = (graph.project_m(*positions.T) // side_m).astype(np.int64).T
        return np.asarray(east * 2**32 + north)

    squares, square, counts = np.unique(keys(positions), return_inverse=True, return_counts=True)

    def square_of(positions: Floats) -> NDArray[np.intp]:
        found = np.minimum(squares.searchsorted(wanted := keys(positions)), len(squares) - 1)
        return np.where(squares[found] == wanted, found, -1)

    lats, lons = (np.bincount(square, degrees) / counts for degrees in positions.T)
    differences_s = _differences_s(square_of, len(squares), ours, theirs)
    return [
        Area(float(lat), float(lon), int(count), difference_s.mean, bool(difference_s.sign))
        for lat, lon, count, difference_s in zip(lats, lons, counts, differences_s, strict=True)
        if count >= _FEWEST_CALLS_MAPPED and difference_s.mean is not None
    ]


def district_figures(
    districts: Districts, ours: Sequence[ServedCalls], theirs: Sequence[ServedCalls]
) -> list[DistrictFigures]:
    names = districts.distinct_names
    positions, responses_s, is_in_time = map(np.concatenate, zip(*ours, strict=True))
    district, figures = districts.of(positions), []
    for number, difference_s in enumerate(_differences_s(districts.of, len(names), ours, theirs)):
        is_here = district == number
        reached_s = responses_s[is_here & np.isfinite(responses_s)]
        figures.append(
            DistrictFigures(
                names[number],
                int(is_here.sum()),
                float(reached_s.mean()) if len(reached_s) else None,
                float(np.percentile(reached_s, 90)) if len(reached_s) else None,
                float(is_in_time[is_here].mean()) if is_here.any() else None,
                difference_s,
            )
        )
    return figures


def gap_between(districts: Sequence[DistrictFigures]) -> Gap | None:
    """A district with few calls would be the best or the worst by chance, and is left out."""
    ranked = sorted(
        (each.mean_response_s, each.name)
        for each in districts
        if each.calls >= FEWEST_CALLS_RANKED and each.mean_response_s is not None
    )
    if len(ranked) < 2:
        return None
    return Gap(ranked[-1][0] - ranked[0][0], ranked[0][1], ranked[-1][1])


def _differences_s(
    group_of: Grouping, count: int, ours: Sequence[ServedCalls], theirs: Sequence[ServedCalls]
) -> list[Estimate]:
    def totals(run: ServedCalls) -> Floats:
        is_reached = np.isfinite(run.response_s)
        groups = group_of(run.positions[is_reached]) + 1
        sums_s = np.bincount(groups, run.response_s[is_reached], count + 1)
        return np.stack([sums_s, np.bincount(groups, minlength=count + 1)], dtype=float)[:, 1:]

    mine, other = (np.array([totals(run) for run in runs]).T for runs in (ours, theirs))
    return [pooled_difference(*a, *b) for a, b in zip(mine, other, strict=True)]

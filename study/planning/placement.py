"""Giving each unit of a fleet a home station.

A call goes to the nearest station that has a unit in. Each station is taken as an Erlang loss
system that is offered its own calls and those that nearer stations turn away, so a busy district
gets a second unit before a quiet one gets its first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.region import Place, Region, UnitSpec
from ...core.timetable import HOURS_PER_WEEK
from ..solvers.interchange import quick_median
from .zones import candidate_vertices, demand_zones, new_sites, travel_s, weekly_calls

Counts = NDArray[np.int64]

_DRIVING_S = 600.0  # a rough allowance for a job's drives, to the patient and to hospital
_MAX_BUSY_SHARE = 0.7  # a fleet busier than this is placed as if it were not
_MOVES_TRIED = 8


def place_fleet(region: Region, size: int) -> tuple[UnitSpec, ...]:
    """`size` units at the region's stations, or at sites chosen here if it has none.

    The same region and size always give the same fleet.
    """
    if size < 1:
        raise InputError(f"A fleet needs at least one unit, not {size}.")
    stations = region.config.stations or _choose_sites(region, size)
    homes, digits = homes_of(stations, share_units(region, stations, size)), max(2, len(str(size)))
    return tuple(UnitSpec(f"A{number:0{digits}}", home) for number, home in enumerate(homes, 1))


def homes_of(stations: Sequence[Place], counts: Sequence[int]) -> list[Place]:
    return [home for home, count in zip(stations, counts, strict=True) for _ in range(count)]


def busy_units(region: Region) -> float:
    """About how many units are on a job at an average moment."""
    service = region.rules.service
    transport_share = service.transport_share if region.config.hospitals else 0.0
    job_s = (
        service.turnout_s + _DRIVING_S + service.on_scene_s + transport_share * service.handover_s
    )
    return float(weekly_calls(region).sum()) * job_s / (HOURS_PER_WEEK * 3600)


def share_units(
    region: Region, stations: Sequence[Place], size: int, *, staff_all: bool = False
) -> list[int]:
    """Units for each station. With `staff_all`, none is left empty if there are enough units."""
    times_s, shares = zone_times(region, [station.vertex for station in stations], size)
    load = float(np.clip(busy_units(region), 1e-3, _MAX_BUSY_SHARE * size))
    model = _Overflow(times_s, shares, load)
    counts = np.zeros(len(stations), dtype=np.int64)
    counts[quick_median(times_s * shares, size)] = 1
    # Spare units start in proportion to the calls of each station's district.
    district = np.bincount(times_s.argmin(axis=0), shares, len(stations))
    for _ in range(size - counts.sum()):
        counts[(district / counts).argmax()] += 1
    least = int(staff_all and size >= len(stations))
    improved: list[int] = _improve(model, counts, least).tolist()
    return improved


def _choose_sites(region: Region, size: int) -> list[Place]:
    candidates = candidate_vertices(region, min(150 + 3 * size, max(600, size)))
    times_s, shares = zone_times(region, candidates, size)
    chosen = [candidates[index] for index in quick_median(times_s * shares, size)]
    return new_sites(region.graph, chosen, region.config.hospitals)


def zone_times(region: Region, sites: Sequence[int], size: int) -> tuple[Floats, Floats]:
    """Sites by zones at the speeds of the period with most calls, and each zone's share."""
    centres, calls = demand_zones(region, min(1000 + 5 * size, 2500))
    graph = region.streets(int(weekly_calls(region).sum(axis=1).argmax()))
    weights = calls if calls.any() else np.ones(len(calls))
    return travel_s(graph, sites, centres), weights / weights.sum()


class _Estimate(NamedTuple):
    mean_s: float
    offered: Floats  # the load on each station, in erlangs
    stake_s: Floats  # what the mean would gain from each station's always having a unit in


class _Overflow:
    """The Erlang fixed point for one set of stations."""

    _DEPTH = 64  # a call that this many stations turn away counts as waiting
    _ROUNDS = 12

    def __init__(self, times_s: Floats, shares: Floats, load: float) -> None:
        self._station_count = len(times_s)
        self._order = times_s.argsort(axis=0, kind="stable")
        self._times_s = np.take_along_axis(times_s, self._order, axis=0)
        self._shares = shares
        self._load = load

    def estimate(self, counts: Counts, offered: Floats) -> _Estimate:
        """`offered` is a first guess, such as the result for similar counts."""
        depth = self._DEPTH * max(1, self._station_count // max(1, int(counts.sum())))
        order, times_s = self._order[:depth], self._times_s[:depth]
        for _ in range(self._ROUNDS):
            passes = erlang_loss(counts, offered)[order]
            passed = np.cumprod(passes, axis=0) * self._shares
            reaches = np.vstack([self._shares, passed[:-1]])
            previous, offered = offered, self._by_station(order, reaches) * self._load
            if np.abs(offered - previous).max() < 1e-3:
                break
        onward_s = np.empty_like(times_s)  # the expected drive for a call passed on at each rank
        expected_s = times_s[-1] + _DRIVING_S
        for rank in reversed(range(len(order))):
            onward_s[rank] = expected_s
            expected_s = times_s[rank] + passes[rank] * (expected_s - times_s[rank])
        stake_s = self._by_station(order, reaches * (onward_s - times_s))
        return _Estimate(float((expected_s * self._shares).sum()), offered, stake_s)

    def _by_station(self, order: NDArray[np.intp], values: Floats) -> Floats:
        return np.bincount(order.ravel(), values.ravel(), self._station_count).astype(np.float64)


def erlang_loss(servers: Counts, offered: Floats) -> Floats:
    """The chance that all servers are busy, for each pair of a count and a load in erlangs."""
    busy = np.arange(servers.max() + 1)[:, None]
    log_terms = np.where(busy <= servers, xlogy(busy, offered) - gammaln(busy + 1), -np.inf)
    terms = np.exp(log_terms - log_terms.max(axis=0))
    return np.asarray(terms[servers, np.arange(len(servers))] / terms.sum(axis=0))


def _improve(model: _Overflow, counts: Counts, least: int) -> Counts:
    """Move one unit at a time, for as long as one of the most promising moves helps."""
    now = model.estimate(counts, np.zeros(len(counts)))
    for _ in range(2 * counts.sum()):
        blocked = erlang_loss(counts, now.offered)
        loss_s = (erlang_loss(np.maximum(counts - 1, 0), now.offered) - blocked) * now.stake_s
        donors = [station for station in loss_s.argsort(kind="stable") if counts[station] > least]
        for donor in donors[:_MOVES_TRIED]:
            moved = counts.copy()
            moved[donor] -= 1
            moved[_best_addition(model, moved, now.offered)] += 1
            if moved[donor] == counts[donor]:
                continue
            after = model.estimate(moved, now.offered)
            if after.mean_s < now.mean_s * (1 - 1e-4):
                counts, now = moved, after
                break
        else:
            break
    return counts


def _best_addition(model: _Overflow, counts: Counts, guess: Floats) -> int:
    _, offered, stake_s = model.estimate(counts, guess)
    relief = erlang_loss(counts, offered) - erlang_loss(counts + 1, offered)
    return int((relief * stake_s).argmax())

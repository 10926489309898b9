"""How many units each station would use if it could have any number (Amorim, Ferreira, Couto).

A call takes a parked unit from the nearest station that has one and can arrive in time. If none
can, a new unit appears at the nearest station. A unit is in use until it is home again.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.calls import Call
from ...core.graph import Floats
from ...core.region import Place, Region
from .zones import periods_by_speed, travel_s

PERCENTILES = (50, 90, 95, 99, 100)


class Outing(NamedTuple):
    station: int
    left_s: float
    arrived_s: float
    home_s: float


@dataclass(frozen=True)
class UnitsInUse:
    """The most units in use at once in each clock hour of a run."""

    stations: Sequence[Place]
    hour_of_day: NDArray[np.int64]
    by_station: NDArray[np.int64]  # stations by hours
    total: NDArray[np.int64]

    def needed(self, *, station: int | None = None, hour: int | None = None) -> list[int]:
        """The units that suffice in each of `PERCENTILES` of the hours; empty with no hours."""
        peaks = self.total if station is None else self.by_station[station]
        if hour is not None:
            peaks = peaks[self.hour_of_day == hour]
        if not len(peaks):
            return []
        return [int(units) for units in np.percentile(peaks, PERCENTILES, method="inverted_cdf")]


class _Drives:
    """One period's times between the stations, the hospitals and the calls."""

    def __init__(
        self, region: Region, period: int, stations: Sequence[Place], scenes: list[int]
    ) -> None:
        graph, hospitals = region.streets(period), region.hospital_vertices
        homes = [station.vertex for station in stations]
        self.out_s = travel_s(graph, homes, scenes)
        self.to_hospital_s = travel_s(graph, hospitals, scenes, backwards=True)
        home_s = travel_s(graph, homes, [*scenes, *hospitals], backwards=True)
        self.home_from_scene_s, self.home_from_hospital_s = np.hsplit(home_s, [len(scenes)])


def send_unlimited(
    region: Region, stations: Sequence[Place], calls: Sequence[Call], limits_s: Sequence[float]
) -> list[Outing]:
    """One outing for each call. `limits_s` are the response limits by priority."""
    service = region.rules.service
    scenes, scene_of = np.unique([call.vertex for call in calls], return_inverse=True)
    tables: dict[int, _Drives] = {}
    for periods in periods_by_speed(region):
        tables |= dict.fromkeys(periods, _Drives(region, periods[0], stations, scenes.tolist()))

    def drives(time_s: float) -> _Drives:
        return tables[region.timetable.period_at(time_s)]

    parked = np.zeros(len(stations), dtype=np.int64)
    returns: list[tuple[float, int]] = []
    outings = []
    for call, scene in zip(calls, scene_of.tolist(), strict=True):
        left_s = call.received_s + service.call_handling_s
        while returns and returns[0][0] <= left_s:
            parked[heapq.heappop(returns)[1]] += 1
        arrivals_s = left_s + service.turnout_s + drives(left_s).out_s[:, scene]
        able = (parked > 0) & (arrivals_s - call.received_s <= limits_s[call.priority - 1])
        if able.any():
            station = int(np.where(able, arrivals_s, np.inf).argmin())
            parked[station] -= 1
        else:
            station = int(arrivals_s.argmin())
        time_s = arrivals_s[station] + call.care.on_scene_s
        if call.care.handover_s is None or not region.briefing.hospitals:
            time_s += drives(time_s).home_from_scene_s[station, scene]
        else:
            to_hospital_s = drives(time_s).to_hospital_s[:, scene]
            time_s += to_hospital_s.min() + call.care.handover_s
            time_s += drives(time_s).home_from_hospital_s[station, to_hospital_s.argmin()]
        heapq.heappush(returns, (time_s, station))
        outings.append(Outing(station, left_s, float(arrivals_s[station]), float(time_s)))
    return outings


def units_in_use(region: Region, stations: Sequence[Place], outings: list[Outing]) -> UnitsInUse:
    """From the hour of the first outing's start to that of the last one's."""
    timetable = region.timetable
    first = timetable.local_time(outings[0].left_s)
    first_s = outings[0].left_s - (first.minute * 60 + first.second + first.microsecond / 1e6)
    hours = math.floor((outings[-1].left_s - first_s) / 3600) + 1
    hours_s = np.asarray(first_s + 3600 * np.arange(hours), dtype=np.float64)
    station, left_s, _, home_s = np.array(outings).T
    return UnitsInUse(
        stations,
        hour_of_day=np.array([timetable.local_time(start_s + 1).hour for start_s in hours_s]),
        by_station=np.array(
            [
                _hourly_peaks(left_s[station == index], home_s[station == index], hours_s)
                for index in range(len(stations))
            ]
        ),
        total=_hourly_peaks(left_s, home_s, hours_s),
    )


def _hourly_peaks(left_s: Floats, home_s: Floats, hours_s: Floats) -> NDArray[np.int64]:
    # The count rises only when a unit leaves, so an hour peaks then or at its own start.
    moments_s = np.concatenate([hours_s, left_s])
    in_use = np.sort(left_s).searchsorted(moments_s, "right")
    in_use -= np.sort(home_s).searchsorted(moments_s, "right")
    peaks = np.zeros(len(hours_s), dtype=np.int64)
    np.maximum.at(peaks, np.maximum(hours_s.searchsorted(moments_s, "right") - 1, 0), in_use)
    return peaks

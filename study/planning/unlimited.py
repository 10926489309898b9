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
from ...core.rules import Rules, Stage, StartState
from ...core.vehicle import luck
from .zones import periods_by_speed, travel_s

PERCENTILES = (50, 90, 95, 99, 100)


class Outing(NamedTuple):
    station: int
    left_s: float
    arrived_s: float  # NaN if the call was cancelled on the way
    home_s: float
    call: int = 0  # its index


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


def handling_s(rules: Rules, call: Call) -> float:
    own_s = call.care.handling_s
    return rules.service.handling_s(call.priority) if own_s is None else own_s


def send_unlimited(
    region: Region,
    stations: Sequence[Place],
    calls: Sequence[Call],
    limits_s: Sequence[float],
    unit_type: str = "",
) -> list[Outing]:
    """An outing for each call that is not cancelled first, in the order in which they leave.

    `limits_s` are the response limits by priority. Each call has the luck that it has in any run.
    """
    rules, driving = region.rules, region.rules.driving_of(unit_type)
    turnout = rules.turnout_of(unit_type, StartState.IN_STATION) or Stage((0, 0, 0))
    scenes, scene_of = np.unique([call.vertex for call in calls], return_inverse=True)
    tables: dict[int, _Drives] = {}
    for periods in periods_by_speed(region):
        tables |= dict.fromkeys(periods, _Drives(region, periods[0], stations, scenes.tolist()))

    def drives(time_s: float) -> _Drives:
        return tables[region.timetable.period_at(time_s)]

    parked = np.zeros(len(stations), dtype=np.int64)
    returns: list[tuple[float, int]] = []
    outings = []
    orders_s = [call.received_s + handling_s(rules, call) for call in calls]
    for index in np.argsort(orders_s, kind="stable").tolist():
        call, scene, left_s = calls[index], scene_of[index], orders_s[index]
        level, ends_s = call.priority - 1, call.care.cancelled_after_s
        cancelled_s = math.inf if ends_s is None else call.received_s + ends_s
        if cancelled_s <= left_s:
            continue
        while returns and returns[0][0] <= left_s:
            parked[heapq.heappop(returns)[1]] += 1
        out_s = drives(left_s).out_s[:, scene] / driving.response_speed[level]
        out_s = out_s + driving.start_up_s[level]
        arrivals_s = left_s + turnout.mean_s[level] + out_s
        able = (parked > 0) & (arrivals_s - call.received_s <= limits_s[level])
        if able.any():
            station = int(np.where(able, arrivals_s, np.inf).argmin())
            parked[station] -= 1
        else:
            station = int(arrivals_s.argmin())
        arrived_s = left_s + turnout.mean_s[level] * luck(call, "turnout", turnout.spread)
        arrived_s += float(out_s[station]) * luck(call, "response", driving.spread[level])
        time_s = arrived_s + call.care.on_scene_s
        if cancelled_s < arrived_s:  # it turns back
            arrived_s, time_s = math.nan, 2 * cancelled_s - left_s
        elif call.care.handover_s is None or not region.config.hospitals:
            time_s += drives(time_s).home_from_scene_s[station, scene] / driving.relocation_speed
        else:
            to_hospital_s = drives(time_s).to_hospital_s[:, scene]
            hospital = to_hospital_s.argmin()
            time_s += to_hospital_s[hospital] / driving.transport_speed[level]
            time_s += driving.start_up_s[level] + call.care.handover_s
            home_s = drives(time_s).home_from_hospital_s[station, hospital]
            time_s += home_s / driving.relocation_speed
        heapq.heappush(returns, (time_s, station))
        outings.append(Outing(station, left_s, arrived_s, float(time_s), index))
    return outings


def units_in_use(region: Region, stations: Sequence[Place], outings: list[Outing]) -> UnitsInUse:
    """From the hour of the first outing's start to that of the last one's."""
    timetable = region.timetable
    first = timetable.local_time(outings[0].left_s)
    first_s = outings[0].left_s - (first.minute * 60 + first.second + first.microsecond / 1e6)
    hours = math.floor((outings[-1].left_s - first_s) / 3600) + 1
    hours_s = np.asarray(first_s + 3600 * np.arange(hours), dtype=np.float64)
    station, left_s, _, home_s, _ = np.array(outings).T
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

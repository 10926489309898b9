"""Upper bounds on the patients that any schedule can save (Meinzer's duty zones).

A job of length l that may start at a and must end by d keeps a unit busy throughout [d - l, a + l),
whenever it starts. That is its duty zone. A fleet of k units cannot serve more than k jobs whose
zones share a moment.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...core.calls import Call
from ...core.graph import ROAD_CLASSES
from ...core.region import Region
from ...core.vehicle import luck
from .unlimited import handling_s
from .zones import travel_s

_ROUNDING_S = 1e-6  # a doubt this small goes in the schedule's favour


class Job(NamedTuple):
    release_s: float
    length_s: float
    deadline_s: float
    handover_s: float = 0.0  # the unit stays busy for this long after the job


class Zone(NamedTuple):
    start_s: float
    end_s: float


class SavedBounds(NamedTuple):
    possible: int  # jobs that fit before their deadline at all
    with_zone: int
    conflicts: int  # Meinzer's U
    independent_sets: int  # Meinzer's U'
    packing: int  # the most zones that fit on the units, handovers included; never above those


def jobs_of(region: Region, calls: Sequence[Call]) -> list[Job]:
    """The least that each patient who goes to hospital needs: time on scene, and that drive.

    The drive to the patient is left out, because a unit may be waiting at the very door. The drive
    to hospital is taken at each road's best speed of the week.
    """
    rules, periods = region.rules, region.timetable.periods
    carried = [call for call in calls if call.care.handover_s is not None]
    fastest = {name: max(p.speed_factors.get(name, 1.0) for p in periods) for name in ROAD_CLASSES}
    drives_s = travel_s(
        region.graph.with_speed_factors(fastest),
        region.hospital_vertices,
        [call.vertex for call in carried],
        backwards=True,
    ).min(axis=0)
    drivings = [rules.driving_of(kind.name) for kind in rules.unit_types if kind.transports]
    usual_s = region.handover_s(None)
    least_s = min(map(region.handover_s, region.config.hospitals), default=usual_s)

    def quickest_s(call: Call, drive_s: float) -> float:
        level = call.priority - 1
        return min(
            (each.start_up_s[level] + drive_s / each.transport_speed[level])
            * luck(call, "transport", each.spread[level])
            for each in drivings
        )

    return [
        Job(
            release_s=call.received_s + handling_s(rules, call),
            length_s=call.care.on_scene_s + quickest_s(call, drive_s),
            deadline_s=call.received_s + rules.service.deadline_s[call.priority - 1],
            handover_s=(call.care.handover_s or 0.0) * (least_s / usual_s if usual_s else 0),
        )
        for call, drive_s in zip(carried, drives_s.tolist(), strict=True)
    ]


def bound_saved(jobs: Sequence[Job], units: int) -> SavedBounds:
    possible = [job for job in jobs if job.release_s + job.length_s <= job.deadline_s + _ROUNDING_S]
    zones = _zones(possible, with_handover=False)
    longer = _zones(possible, with_handover=True)
    flexible = len(possible) - len(zones)
    return SavedBounds(
        possible=len(possible),
        with_zone=len(zones),
        conflicts=len(possible) - _lost_to_conflicts(zones, units),
        independent_sets=flexible + min(len(zones), units * _most_that_fit(zones, 1)),
        packing=len(possible) - len(longer) + _most_that_fit(longer, units),
    )


def _zones(jobs: list[Job], *, with_handover: bool) -> list[Zone]:
    spans = (
        Zone(
            start_s=job.deadline_s - job.length_s + _ROUNDING_S,
            end_s=job.release_s + job.length_s + with_handover * job.handover_s,
        )
        for job in jobs
    )
    return [zone for zone in spans if zone.start_s < zone.end_s]


def _lost_to_conflicts(zones: list[Zone], units: int) -> int:
    """Sweep through time. Zones that crowd a moment are counted once, and then set aside."""
    lost = 0
    ends_s: list[float] = []
    for start_s, starting in groupby(sorted(zones), key=lambda zone: zone.start_s):
        ends_s = [end_s for end_s in ends_s if end_s > start_s] + [zone.end_s for zone in starting]
        if len(ends_s) > units:
            lost += len(ends_s) - units
            ends_s = []
    return lost


def _most_that_fit(zones: list[Zone], units: int) -> int:
    """Interval scheduling: by earliest end, each zone to the unit that came free last before it."""
    free_from_s = [-np.inf] * units
    count = 0
    for zone in sorted(zones, key=lambda zone: zone.end_s):
        if free := bisect.bisect_right(free_from_s, zone.start_s):
            del free_from_s[free - 1]
            free_from_s.append(zone.end_s)
            count += 1
    return count

"""The size of the fleet and the rate of calls, where a scenario leaves either open."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...core.graph import RoadGraph
from ..inputs.call_log import CallLog
from ..settings.kinds import MAX_UNITS
from ..settings.rules import JOB_DRIVING_S
from ..settings.schema import Settings
from ..tables.local_time import DAY_S
from .forecast import calls_per_day

_BUSY_SHARE = 1 / 3
_LANE_KM_PER_UNIT = 300
_FEWEST_UNITS = 3
_MOST_GUESSED_UNITS = 30  # each is a process, and a first run should fit on a laptop


class Scale(NamedTuple):
    units: int
    calls_per_day: float
    notes: list[str]


def choose_scale(
    settings: Settings,
    graph: RoadGraph,
    *,
    units: int,
    history: CallLog | None,
    calls: CallLog | None,
    has_hospitals: bool,
    usual_rate: float | None = None,
) -> Scale:
    """Whichever is missing is set so that units are busy a third of the time.

    `units` counts the fleet file, and is 0 if there is none. `usual_rate` is that of the scenario
    which this one extends.
    """
    service = settings.service.expected(settings.calls.priority_shares or (1, 1, 1))
    handover_s = service.handover_s * service.transport_share * has_hospitals
    job_s = service.turnout_s + JOB_DRIVING_S + service.on_scene_s + handover_s
    calls_per_unit = _BUSY_SHARE * DAY_S / job_s
    logged = (calls_per_day(log.unix_s) for log in (history, calls) if log)
    rate = settings.calls.per_day or next(filter(None, logged), None)
    units = units or fleet_size(settings)
    notes = []
    if not units:
        needed = math.ceil(rate / calls_per_unit) if rate else _units_for_streets(graph)
        units = min(max(needed, _FEWEST_UNITS), MAX_UNITS)
        basis = f"{rate:,.0f} calls a day" if rate else "the length of the streets"
        notes.append(f"Assumed {units:,} units, from {basis}. Set fleet.size or fleet.file.")
    rate = rate or usual_rate
    if not rate:
        rate = round(units * calls_per_unit, 1)
        if calls is None:
            notes.append(
                f"Assumed {rate:,g} calls a day, which keeps units busy about a third of the "
                "time. Set calls.per_day."
            )
    return Scale(units, rate, notes)


def fleet_size(settings: Settings) -> int:
    """The size of a fleet that has no file, or 0 if the scenario leaves it open."""
    counts = [kind.count for kind in settings.unit_types]
    return settings.fleet.size or (0 if None in counts else sum(filter(None, counts)))


def _units_for_streets(graph: RoadGraph) -> int:
    return min(round(float(graph.length_m.sum()) / 1000 / _LANE_KM_PER_UNIT), _MOST_GUESSED_UNITS)

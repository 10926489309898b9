"""Tells the brokers where a unit is and what it is doing, for the record and the map.

A change of task is reported at once. Other changes are reported at most every 15 seconds.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from ....core.track import track_point
from ....core.trip import Trip
from ....core.vehicle import FixStatus, State, VehicleStatus
from ....wire.messages import PositionReport
from ..context import Context
from ..links.uplink import Uplink

_GAP_S = 15.0


class Sighting(NamedTuple):
    status: VehicleStatus
    fix: FixStatus
    is_on_break: bool


class PositionReporter:
    def __init__(self, context: Context, uplink: Uplink) -> None:
        self._context = context
        self._uplink = uplink
        self._task: tuple[object, ...] = ()  # as last reported
        self._trip: Trip | None = None
        self._reported_s = -inf

    def report(self, sighting: Sighting, time_s: float, declined: str | None = None) -> None:
        context, (status, fix, is_on_break) = self._context, sighting
        call_id, due_s = status.call and status.call.id, self._reported_s + _GAP_S
        task = status.state, call_id, status.trip.destination, status.awaits_answer, *sighting[1:]
        if declined or task != self._task or time_s >= due_s:
            is_freed = status.state is State.IDLE and self._task[:1] != (State.IDLE,)
            self._task, self._trip, self._reported_s = task, status.trip, time_s
            context.scenario_timers.cancel("report")
            graph, name = context.routing.region.graph, context.name
            point = track_point(name, status, graph, time_s, is_on_break=is_on_break, fix=fix)
            self._uplink.report(PositionReport(point, declined), is_pressing=is_freed)
        elif status.trip is not self._trip:  # it may be the last news before it parks
            context.scenario_timers.set(
                "report", due_s, lambda: self.report(sighting, context.now.scenario_s)
            )

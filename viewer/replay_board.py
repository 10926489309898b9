"""A finished run's queue and roster at any time, in the shapes of a broker's `/api/board`."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache, partial
from operator import attrgetter

import numpy as np
from msgspec import structs

from ..core.rules import ANY_AMBULANCE, Rules
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.delays import FleetHistory
from ..records.explain import open_span_s, priority_at
from ..records.needs import orders_of, requests_in
from ..records.run import CallRecord, RunRecord
from ..runtime.release import RELEASE
from .board import FleetState, closed_lines, queue_order
from .place_names import PlaceNames
from .snapshot import Snapshot
from .views import Board, Caller, Status

_TIME = attrgetter("time_s")


def as_of(entry: CallRecord, rules: Rules, time_s: float) -> CallRecord:
    """The record with all that had not happened yet taken out."""

    def past(happened_s: float | None) -> float | None:
        return happened_s if happened_s is not None and happened_s <= time_s else None

    orders = [
        replace(
            order,
            arrived_s=past(order.arrived_s),
            at_hospital_s=past(order.at_hospital_s),
            cleared_s=past(order.cleared_s),
            void_arrival_s=past(order.void_arrival_s),
            is_declined=order.is_declined and past(order.cleared_s) is not None,
        )
        for order in orders_of(entry)
        if order.dispatched_s <= time_s
    ]
    going = {o.request: o for o in orders if o.arrived_s is None and o.cleared_s is None}
    requests = []
    for request in requests_in(entry, rules):
        if request.requested_s <= time_s:
            times_s = past(request.arrived_s), past(request.withdrawn_s)
            request = replace(request, arrived_s=times_s[0], withdrawn_s=times_s[1])
            if request.arrived_s is None:
                keys = [key for key in (request.id, *request.replaces) if key in going]
                request.unit = going[keys[0]].unit if keys else None
            if request.override and request.override.time_s > time_s:
                request.override = None
            requests.append(request)
    then = replace(
        entry,
        call=structs.replace(entry.call, priority=priority_at(entry, time_s)),
        dispatched_s=past(entry.dispatched_s),
        arrived_s=past(entry.arrived_s),
        at_hospital_s=past(entry.at_hospital_s),
        hospital=None if past(entry.at_hospital_s) is None else entry.hospital,
        cleared_s=past(entry.cleared_s),
        cancelled_s=past(entry.cancelled_s),
        responses=orders,
        requests=requests,
        actions=[action for action in entry.actions if action.time_s <= time_s],
    )
    if then.arrived_s is None and then.cancelled_s is None:
        then.unit = next((order.unit for order in going.values()), None)
    return then


class ReplayBoard:
    def __init__(self, record: RunRecord, history: FleetHistory, names: PlaceNames) -> None:
        self._record, self._region, self._names = record, history.region, names
        self._tracks, self._specs = history.tracks, history.specs
        self._types = {spec.id: spec.type for spec in history.fleet}
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._ended_s = np.array([open_span_s(entry)[1] for entry in record.calls])
        self._lines = lru_cache(maxsize=64)(partial(closed_lines, history.region))

    def fleet(self, snapshot: Snapshot) -> FleetState:
        return FleetState(
            self._region,
            self._names,
            snapshot.time_s,
            {point.unit: point for point in snapshot.units},
            snapshot.lost_since_s,
            self._specs,
            lambda unit: self._region.rules.unit_type(self._types.get(unit, "")),
        )

    def at(self, snapshot: Snapshot) -> Board:
        time_s, rules, fleet = snapshot.time_s, self._region.rules, self.fleet(snapshot)
        rows = np.flatnonzero((self._received_s <= time_s) & (time_s < self._ended_s))
        records = [as_of(self._record.calls[row], rules, time_s) for row in rows]
        roster = []
        for unit in self._record.units:
            point = fleet.points.get(unit)
            view = fleet.unit(unit, is_connected=bool(point) and unit not in fleet.lost_since_s)
            view.since_s = self._since_s(point) if point else None
            roster.append(view)
        counts = fleet.call_counts(records)
        is_met = [s <= rules.service.target_s[priority - 1] for priority, s in snapshot.responses_s]
        is_met += [False] * counts["calls_overdue"]
        idle = [unit for unit in roster if unit.connected and unit.state is State.IDLE]
        status = Status(
            name=self._region.config.name,
            version=RELEASE,
            time_s=time_s,
            local_time=self._region.timetable.local_time(time_s).isoformat(timespec="seconds"),
            speed=0.0,
            units=len(roster),
            units_connected=sum(unit.connected for unit in roster),
            units_free=sum(ANY_AMBULANCE in unit.meets for unit in idle),
            calls=snapshot.received,
            calls_served=snapshot.served,
            calls_to_come=len(self._record.calls) - snapshot.received,
            on_target_share=sum(is_met) / len(is_met) if is_met else None,
            can_kill=False,
            killed=[],
            **counts,
        )
        closures = [notice for notice in snapshot.notices if not notice.hospital]
        return Board(
            status,
            [fleet.call(record) for record in sorted(records, key=queue_order)],
            roster,
            [],
            [fleet.closure(notice, self._lines(notice.edges)) for notice in closures],
            [fleet.diversion(notice) for notice in snapshot.notices if notice.hospital],
            Caller("", "view"),
        )

    def _since_s(self, point: TrackPoint) -> float:
        track = self._tracks[point.unit]
        index = bisect_right(track, point.time_s, key=_TIME) - 1
        while index and (track[index - 1].state, track[index - 1].call) == (
            point.state,
            point.call,
        ):
            index -= 1
        return track[index].time_s

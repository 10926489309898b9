"""A finished run's queue and roster at any time, in the shapes of a broker's `/api/board`."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import inf
from operator import attrgetter
from typing import Any

import numpy as np

from ..core.needs import is_stand_in
from ..core.notices import ALWAYS_S, Notice
from ..core.region import Region, UnitSpec
from ..core.rules import Rules
from ..core.shifts import shift_at
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.needs import orders_of, requests_in
from ..records.run import CallRecord, RunRecord, UnitResponse
from .snapshot import Snapshot, call_of

Json = dict[str, Any]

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
                request.unit = going[request.id].unit if request.id in going else None
            if request.override and request.override.time_s > time_s:
                request.override = None
            requests.append(request)
    then = replace(
        entry,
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
    def __init__(
        self,
        record: RunRecord,
        region: Region,
        fleet: Sequence[UnitSpec],
        tracks: Mapping[str, list[TrackPoint]],
    ) -> None:
        self._record, self._region, self._tracks = record, region, tracks
        self._specs = {spec.id: spec for spec in fleet}
        self._received_s = np.array([entry.call.received_s for entry in record.calls])
        self._ended_s = np.array([_ended_s(entry) for entry in record.calls])
        self._lines = lru_cache(maxsize=64)(self._lines_of)
        # A notice that is issued again during the run takes the place of the scenario's.
        issued_s = {notice.id: notice.start_s for notice in reversed(record.notices)}
        self._spans = [(notice, notice.end_s) for notice in record.notices] + [
            (notice, min(notice.end_s, issued_s.get(notice.id, inf)))
            for notice in region.briefing.notices
        ]

    def notices_at(self, time_s: float) -> list[Notice]:
        return [notice for notice, end_s in self._spans if notice.start_s <= time_s < end_s]

    def notice_changes_s(self) -> list[float]:
        edges_s = {max(s, 0.0) for notice, end_s in self._spans for s in (notice.start_s, end_s)}
        return sorted(edge_s for edge_s in edges_s if edge_s <= self._record.end_s)

    def at(self, snapshot: Snapshot) -> Json:
        time_s, rules = snapshot.time_s, self._region.rules
        rows = np.flatnonzero((self._received_s <= time_s) & (time_s < self._ended_s))
        queue = [self.call(as_of(self._record.calls[row], rules, time_s), snapshot) for row in rows]
        queue.sort(key=lambda call: (not call["unmet"], call["priority"], call["received_s"]))
        points = {point.unit: point for point in snapshot.units}
        roster = [self._unit(unit, points.get(unit), snapshot) for unit in self._record.units]
        overdue = sum(call["overdue"] for call in queue)
        is_met = [s <= rules.service.target_s[priority - 1] for priority, s in snapshot.responses_s]
        notices = [self._notice(notice) for notice in snapshot.notices]
        status: Json = {
            "time_s": time_s,
            "units": len(roster),
            "units_free": sum(
                unit["connected"]
                and unit["state"] is State.IDLE
                and rules.unit_type(unit["type"]).transports
                for unit in roster
            ),
            "calls": snapshot.received,
            "calls_served": snapshot.served,
            "calls_waiting": sum(call["state"] == "waiting" for call in queue),
            "calls_assigned": sum(call["state"] == "assigned" for call in queue),
            "calls_overdue": overdue,
            "on_target_share": sum(is_met) / (len(is_met) + overdue) if is_met or overdue else None,
            "peers": [],
        }
        return {
            "status": status,
            "queue": queue,
            "roster": roster,
            "alerts": [],
            "closures": [notice for notice in notices if not notice["hospital"]],
            "diversions": [notice for notice in notices if notice["hospital"]],
            "you": {"name": "", "role": "view"},
        }

    def call(self, record: CallRecord, snapshot: Snapshot) -> Json:
        """`record` is as of the snapshot's time."""
        call = record.call
        due_s = call.received_s + self._region.rules.service.target_s[call.priority - 1]
        unmet = [request for request in record.requests if request.is_waiting]
        if record.cancelled_s is not None:
            state = "cancelled"
        elif record.arrived_s is not None:
            state = "reached" if record.cleared_s is None else "cleared"
        else:
            state = "assigned" if record.unit else "waiting"
        return {
            **{
                name: getattr(call, name) for name in ("id", "lat", "lon", "priority", "received_s")
            },
            **{
                name: getattr(record, name)
                for name in ("unit", "needs", "hospital", "arrived_s", "cleared_s", "cancelled_s")
            },
            "state": state,
            "due_s": due_s,
            "overdue": state in ("waiting", "assigned") and snapshot.time_s > due_s,
            "address": "",
            "notes": "",
            "unmet": [request.need for request in unmet],
            "unassigned": [request.need for request in unmet if request.unit is None],
            "orders": [_order(order, snapshot) for order in record.responses],
            "overrides": [],
        }

    def _unit(self, unit: str, point: TrackPoint | None, snapshot: Snapshot) -> Json:
        spec, time_s = self._specs.get(unit), snapshot.time_s
        shift = spec and spec.has_shifts and shift_at(spec, self._region.timetable, time_s)
        return {
            "id": unit,
            "type": self._region.rules.unit_type(spec.type if spec else "").name,
            "station": spec and spec.station.name,
            "connected": point is not None and unit not in snapshot.lost_since_s,
            "state": point and point.state,
            "since_s": point and self._since_s(point),
            "call": point and call_of(point),
            "hospital": point and point.hospital,
            "accepted": point and not point.awaits_answer,
            "on_break": bool(point and point.is_on_break),
            "on_shift": bool(shift) or not (spec and spec.has_shifts),
            "shift": {"start_s": shift[0], "end_s": shift[1]} if shift else None,
            "overrides": [],
            "link_faults": [],
            "alarms": [],
        }

    def _since_s(self, point: TrackPoint) -> float:
        track = self._tracks[point.unit]
        index = bisect_right(track, point.time_s, key=_TIME) - 1
        while index and (track[index - 1].state, track[index - 1].call) == (
            point.state,
            point.call,
        ):
            index -= 1
        return track[index].time_s

    def _notice(self, notice: Notice) -> Json:
        return {
            **{name: getattr(notice, name) for name in ("id", "hospital", "street", "box")},
            "start_s": notice.start_s,
            "end_s": notice.end_s if notice.end_s < ALWAYS_S else None,
            "in_force": True,
            "lines": self._lines(notice.edges),
        }

    def _lines_of(self, edges: tuple[tuple[int, int], ...]) -> list[list[tuple[float, float]]]:
        once = {frozenset(edge): edge for edge in edges}
        return [self._region.graph.polyline(list(edge)) for edge in once.values()]


def _ended_s(entry: CallRecord) -> float:
    return min((s for s in (entry.cleared_s, entry.cancelled_s) if s is not None), default=inf)


def _order(order: UnitResponse, snapshot: Snapshot) -> Json:
    point = next((point for point in snapshot.units if point.unit == order.unit), None)
    if order.arrived_s is not None:
        state = "arrived" if order.cleared_s is None else "cleared"
    elif order.cleared_s is not None:
        state = "declined" if order.is_declined else "stood_down"
    elif order.unit in snapshot.lost_since_s:
        state = "lost"
    else:
        state = "unaccepted" if point and point.awaits_answer else "on_its_way"
    is_going = state in ("unaccepted", "on_its_way")
    return {
        **{name: getattr(order, name) for name in ("unit", "need", "dispatched_s", "arrived_s")},
        "stand_in": is_stand_in(order.request),
        "state": state,
        "expected_s": point.arrival_s if point and is_going else None,
    }

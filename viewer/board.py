"""Builds the board's views of calls, units and notices, for both a broker and a replay."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from ..core.needs import call_id_of, is_stand_in
from ..core.notices import ALWAYS_S, Notice
from ..core.region import Region, UnitSpec
from ..core.rules import UnitType
from ..core.shifts import shift_at
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..core.wording import clock
from ..records.metrics import due_s, scored
from ..records.run import CallRecord, OverrideRecord, UnitResponse
from ..runtime.release import RELEASE
from .place_names import PlaceNames
from .snapshot import call_of, known_needs
from .views import (
    CallState,
    CallView,
    ClosureView,
    DiversionView,
    NoteView,
    OrderState,
    OrderView,
    OverrideView,
    Position,
    ShiftView,
    Standing,
    Status,
    UnitView,
)

STALE_FIX_S = 60.0  # a tunnel or a car park takes less


def call_state(record: CallRecord) -> CallState:
    if record.cancelled_s is not None:
        return "cancelled"
    if record.arrived_s is not None:
        return "reached" if record.cleared_s is None else "cleared"
    return "waiting" if record.unit is None else "assigned"


@dataclass(frozen=True)
class FleetState:
    """What is known of the fleet at one time."""

    region: Region
    names: PlaceNames
    time_s: float
    points: Mapping[str, TrackPoint]  # each unit's latest
    lost_since_s: Mapping[str, float]
    specs: Mapping[str, UnitSpec]
    type_of: Callable[[str], UnitType | None]

    def call(self, record: CallRecord) -> CallView:
        call, state = record.call, call_state(record)
        orders = [self._order(order) for order in record.responses]
        unit, dispatched_s = record.unit, record.dispatched_s if record.unit else None
        if record.cancelled_s is not None:
            for order in orders:
                if order.cleared_s is None or order.cleared_s >= record.cancelled_s:
                    unit = order.unit
                dispatched_s = order.dispatched_s
        going = [one for one in orders if one.unit == unit and state == "assigned"][-1:]
        unmet = [request for request in record.requests if request.is_waiting]
        wanted = [one for one in record.requests if one.withdrawn_s in (None, record.cancelled_s)]
        standing, timing = self._standing(record, orders)
        return CallView(
            id=call.id,
            state=state,
            lat=call.lat,
            lon=call.lon,
            priority=call.priority,
            unit=unit,
            hospital=record.hospital,
            received_s=call.received_s,
            dispatched_s=dispatched_s,
            arrived_s=record.arrived_s,
            cleared_s=record.cleared_s,
            cancelled_s=record.cancelled_s,
            reassignments=record.reassignments,
            needs=record.needs,
            unmet=[request.need for request in unmet],
            unassigned=[request.need for request in unmet if request.unit is None],
            accepted=going[0].state != "unaccepted" if going else None,
            expected_s=going[0].expected_s if going else None,
            due_s=due_s(record, self.region.rules.service),
            overdue=standing == "overdue",
            orders=orders,
            overrides=[self.override(one.override) for one in wanted if one.override],
            address=record.address,
            notes=record.notes,
            note_list=_notes(record),
            near=self.names.near(call.vertex),
            received_at=self._local_time(call.received_s),
            standing=standing,
            timing=timing,
        )

    def status(
        self,
        open_calls: Iterable[CallRecord],
        *,
        units: int,
        connected: int,
        free: int,
        received: int,
        served: int,
        to_come: int,
    ) -> Status:
        """The board's totals. The caller adds `on_target_share`, and a broker its own state.

        A call counts as waiting while any of its needs has no unit, even once it is reached.
        """
        unmet = [record for record in open_calls if record.is_waiting]
        waiting = sum(any(r.is_waiting and not r.unit for r in one.requests) for one in unmet)
        return Status(
            name=self.region.config.name,
            version=RELEASE,
            time_s=self.time_s,
            local_time=self._local_time(self.time_s),
            speed=0.0,
            units=units,
            units_connected=connected,
            units_free=free,
            calls=received,
            calls_waiting=waiting,
            calls_assigned=len(unmet) - waiting,
            calls_overdue=sum(self._late_s(record) > 0 for record in scored(unmet)),
            calls_served=served,
            calls_to_come=to_come,
            can_kill=False,
            killed=[],
        )

    def override(self, one: OverrideRecord) -> OverrideView:
        facts = one.kind, one.unit, one.call, one.need, one.time_s, one.state, one.reason
        return OverrideView(*facts, self.names.position(*one.post) if one.post else None)

    def unit(self, unit: str, *, is_connected: bool) -> UnitView:
        view = UnitView(unit, is_connected, None, None, None, None, None, None, None, [])
        if kind := self.type_of(unit):
            view.type = kind.name
            view.meets = [n for n in known_needs(self.region) if self.region.rules.meets(kind, n)]
        if spec := self.specs.get(unit):
            view.station = spec.station.name
            if spec.has_shifts:
                window = shift_at(spec, self.region.timetable, self.time_s)
                view.on_shift, view.shift = window is not None, window and ShiftView(*window)
        if point := self.points.get(unit):
            view.state, view.lat, view.lon = point.state, point.lat, point.lon
            view.call, view.hospital, view.reported_s = call_of(point), point.hospital, point.time_s
            view.destination = Position(*self.region.graph.position(point.destination))
            view.accepted = not point.awaits_answer if point.state is State.RESPONDING else None
            view.on_break = point.is_on_break
            view.post_name = (
                self.names.post(point.destination) if point.state is State.IDLE else None
            )
            view.unanswered_call = point.unanswered and call_id_of(point.unanswered)
            view.position_source = point.fix.source if point.fix else None
            view.position_age_s = self._position_age_s(point)
            view.position_warning = self.position_warning(point)
        return view

    def position_warning(self, point: TrackPoint) -> str:
        """Why the unit's position may be wrong. A lost unit gets none, as it has its own alert."""
        if not point.fix or point.state is State.OFF_DUTY or point.unit in self.lost_since_s:
            return ""
        if (age_s := self._position_age_s(point)) is None:
            return "position unknown"
        return f"no position for {age_s // 60:,.0f} min" if age_s >= STALE_FIX_S else ""

    def closure(self, notice: Notice) -> ClosureView:
        lines, name = _closed_lines(self.region, notice.edges), self.names.closure(notice)
        return ClosureView(notice.id, *self._times(notice), notice.street, notice.box, lines, name)

    def diversion(self, notice: Notice) -> DiversionView:
        return DiversionView(notice.id, *self._times(notice), notice.hospital or "")

    def _local_time(self, time_s: float) -> str:
        return self.region.timetable.local_time(time_s).isoformat(timespec="seconds")

    def _times(self, notice: Notice) -> tuple[float | None, float | None, bool]:
        start_s, end_s = (s if abs(s) < ALWAYS_S else None for s in (notice.start_s, notice.end_s))
        return start_s, end_s, notice.start_s <= self.time_s < notice.end_s

    def _position_age_s(self, point: TrackPoint) -> float | None:
        if point.fix is None or point.fix.source == "none":
            return None
        good_s = point.fix.lost_s
        if good_s is None:
            good_s = self.lost_since_s.get(point.unit, self.time_s)
        return max(self.time_s - good_s, 0.0)

    def _late_s(self, record: CallRecord) -> float:
        is_unreached = record.arrived_s is None and record.cancelled_s is None
        return self.time_s - due_s(record, self.region.rules.service) if is_unreached else 0.0

    def _standing(self, record: CallRecord, orders: list[OrderView]) -> tuple[Standing, str]:
        """How the call stands against its target, and that in words."""
        received_s, target_s = record.call.received_s, due_s(record, self.region.rules.service)
        if record.arrived_s is not None:
            words = f"reached in {clock(record.arrived_s - received_s)}"
            return "partly" if record.is_waiting else "reached", words
        if (late_s := self._late_s(record)) > 0:
            return "overdue", f"{clock(late_s)} overdue"
        expected_s = [o.expected_s for o in orders if o.state == "on_its_way" and o.expected_s]
        if expected_s and min(expected_s) > target_s:
            return "late", f"will be {clock(min(expected_s) - target_s)} late"
        return "open", f"target {clock(target_s - received_s)}"

    def _order(self, order: UnitResponse) -> OrderView:
        rules, kind, state = self.region.rules, self.type_of(order.unit), self._order_state(order)
        point = self.points.get(order.unit)
        view = OrderView(
            order.unit,
            order.need,
            is_stand_in(order.request),
            state,
            order.dispatched_s,
            point.arrival_s if point and state in ("unaccepted", "on_its_way") else None,
            order.arrived_s,
            order.cleared_s,
            unit_type=kind.name if kind and len(rules.unit_types) > 1 else None,
            meets_need=kind is None or rules.meets(kind, order.need),
            hospital=order.hospital,
            void_arrival_s=order.void_arrival_s,
        )
        if order.is_void:
            view.text = f"{view.who} had not reached the patient after all"
        elif state == "on_its_way" and view.expected_s is not None:
            view.text = f"{view.who} due in {clock(view.expected_s - self.time_s)}"
        elif state == "arrived" and point and point.state in (State.TRANSPORTING, State.HANDOVER):
            way = "to" if point.state is State.TRANSPORTING else "at"
            view.text = f"{view.who} {way} {point.hospital or 'hospital'}"
        return view

    def _order_state(self, order: UnitResponse) -> OrderState:
        if order.arrived_s is not None:
            return "arrived" if order.cleared_s is None else "cleared"
        if order.cleared_s is not None or order.is_void:
            if order.is_unanswered:
                return "unanswered"
            return "declined" if order.is_declined else "stood_down"
        if order.unit in self.lost_since_s:
            return "lost"
        point = self.points.get(order.unit)
        return "unaccepted" if point and point.awaits_answer else "on_its_way"


def queue_order(record: CallRecord) -> tuple[bool, int, float]:
    return not record.is_waiting, record.call.priority, record.call.received_s


@lru_cache(maxsize=1000)  # every board shows every closure, and a broker has up to 500
def _closed_lines(
    region: Region, edges: tuple[tuple[int, int], ...]
) -> list[list[tuple[float, float]]]:
    """The points of each closed edge. A two-way stretch is drawn once."""
    once = {frozenset(edge): edge for edge in edges}
    return [region.graph.polyline(list(edge)) for edge in once.values()]


def _notes(record: CallRecord) -> list[NoteView]:
    added = [NoteView(note.by, note.time_s, note.text) for note in record.added_notes]
    if not record.first_notes:
        return added
    writes = [one for one in record.actions if one.verb == "took" or "notes" in one.verb]
    by, time_s = (writes[-1].by, writes[-1].time_s) if writes else ("", record.call.received_s)
    return [NoteView(by, time_s, record.first_notes), *added]

"""The facts that the broker records, and the state of each call that follows from them."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec import Struct, structs

from ..core.bounded import evict_oldest
from ..core.calls import Call
from ..core.track import TrackPoint
from ..core.vehicle import WITH_PATIENT, State
from ..records.run import CallRecord, Outage, RunRecord
from ..wire.messages import AuctionReport, PositionReport, Report


class Received(Struct, frozen=True, tag=True):
    """A new call, or a later revision of one."""

    call: Call


class Cancelled(Struct, frozen=True, tag=True):
    call: str
    time_s: float


class Reported(Struct, frozen=True, tag=True):
    unit: str
    series: int
    number: int
    report: Report


class ContactChange(Struct, frozen=True, tag="Contact"):
    """The broker has lost a unit that was on duty, or has it back."""

    unit: str
    time_s: float
    is_lost: bool


Entry = Received | Cancelled | Reported | ContactChange


class BrokerState:
    """Folds entries in the order recorded. With `keep_finished`, its memory is bounded."""

    def __init__(self, *, keep_finished: int | None = None) -> None:
        self.calls: dict[str, CallRecord] = {}
        self.unreached: dict[str, CallRecord] = {}  # neither reached nor cancelled
        self.units: dict[str, TrackPoint] = {}  # each one's latest report
        self.last_report: dict[str, tuple[int, int]] = {}  # series and number, by unit
        self.lost: dict[str, Outage] = {}
        self.received = self.served = self.finished = 0
        self._ordered_s: dict[str, float] = {}  # when each unit set out for its present call
        self._keep_finished = keep_finished
        self._finished: dict[str, None] = {}

    def apply(self, entry: Entry) -> None:
        match entry:
            case Received(call) if call.id in self.calls:
                self.calls[call.id].call = call
            case Received(call):
                self.calls[call.id] = self.unreached[call.id] = CallRecord(call)
                self.received += 1
            case Cancelled(call, time_s):
                if record := self.unreached.pop(call, None):
                    record.cancelled_s = time_s
                    record.unit = record.dispatched_s = None
                    self._finish(call)
            case Reported(unit, series, number, report):
                self.last_report[unit] = series, number
                if isinstance(report, PositionReport):
                    self._track(report.point)
            case ContactChange(unit, time_s, is_lost=True):
                self.lost.setdefault(unit, Outage(unit, time_s))
            case ContactChange(unit, time_s) if unit in self.lost:
                self.lost.pop(unit).end_s = time_s

    def _track(self, point: TrackPoint) -> None:
        before = self.units.get(point.unit)
        self.units[point.unit] = point
        if before and (before.call, before.state) == (point.call, point.state):
            return
        if before and before.call and before.call != point.call:
            self._leave(before, point.time_s)
        if point.state is State.RESPONDING or not before or before.call != point.call:
            self._ordered_s[point.unit] = point.time_s
        record = self.calls.get(point.call or "")
        if record is None or record.cancelled_s is not None:
            return
        if point.state is State.RESPONDING and record.arrived_s is None:
            self._assign(record, point.unit)
        elif point.state is State.ON_SCENE or (
            point.state in WITH_PATIENT and record.arrived_s is None
        ):
            self._arrive(record, point)
        if record.unit == point.unit and point.hospital:
            record.hospital = point.hospital
            if point.state is State.HANDOVER:
                record.at_hospital_s = point.time_s

    def _assign(self, record: CallRecord, unit: str) -> None:
        record.reassignments += record.dispatched_s is not None and record.unit != unit
        # Clocks differ a little between machines, and no effect may precede its cause.
        record.unit, record.dispatched_s = unit, max(self._ordered_s[unit], record.call.received_s)

    def _arrive(self, record: CallRecord, point: TrackPoint) -> None:
        """After a partition two units may both have come. The earlier one counts."""
        if record.arrived_s is not None and record.arrived_s <= point.time_s:
            return
        self.served += record.arrived_s is None
        self._assign(record, point.unit)
        record.arrived_s = max(point.time_s, record.dispatched_s or 0.0)
        record.cleared_s = record.at_hospital_s = record.hospital = None
        self.unreached.pop(record.call.id, None)
        if record.call.id in self._finished:
            del self._finished[record.call.id]
            self.finished -= 1

    def _leave(self, before: TrackPoint, time_s: float) -> None:
        record = self.calls.get(before.call or "")
        if record is None or record.unit != before.unit or record.cleared_s is not None:
            return
        if record.arrived_s is None:
            self._fall_back(record)
        else:
            record.cleared_s = max(time_s, record.arrived_s)
            self._finish(record.call.id)

    def _fall_back(self, record: CallRecord) -> None:
        """The unit that stood down may have been the second of two."""
        for unit, point in self.units.items():
            is_going = point.state is State.RESPONDING and point.call == record.call.id
            if is_going and unit not in self.lost and record.cancelled_s is None:
                self._assign(record, unit)
                return
        record.unit = None

    def _finish(self, call: str) -> None:
        self.finished += 1
        self._finished[call] = None
        if self._keep_finished is not None:
            for forgotten in evict_oldest(self._finished, self._keep_finished):
                del self.calls[forgotten]


def run_record(entries: Iterable[Entry], *, units: list[str], end_s: float) -> RunRecord:
    """A swarm's whole run, from all that its broker recorded."""
    state = BrokerState()
    tracks: list[TrackPoint] = []
    stories: list[AuctionReport] = []
    outages: list[Outage] = []
    for entry in entries:
        state.apply(entry)
        if isinstance(entry, ContactChange) and entry.is_lost:
            outages.append(state.lost[entry.unit])
        if isinstance(entry, Reported):
            if isinstance(entry.report, PositionReport):
                tracks.append(entry.report.point)
            else:
                stories.append(entry.report)
    end_s = max([end_s, *(point.time_s for point in state.units.values())])
    tracks += [
        structs.replace(point, time_s=end_s)
        for point in state.units.values()
        if point.time_s < end_s
    ]
    tracks.sort(key=lambda point: point.time_s)
    names = list(dict.fromkeys([*units, *state.units]))
    calls = list(state.calls.values())
    return RunRecord("swarm", names, end_s, calls, tracks, stories=stories, outages=outages)

"""What happened to one call, worked out from the set of entries about it.

The result depends on which entries there are, never on the order in which they came. So brokers
that hold the same entries agree on every call, with no need for consensus.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec import structs

from ..core.calls import Call
from ..core.track import TrackPoint
from ..core.vehicle import WITH_PATIENT, State
from ..records.run import CallRecord
from ..wire.messages import Cancelled, ContactChange, Entry, PositionReport, Received, Reported


@dataclass(slots=True)
class Visit:
    """An unbroken run of one unit's reports that name the call."""

    unit: str
    ordered_s: float
    heard_s: float
    arrived_s: float | None = None
    at_hospital_s: float | None = None
    hospital: str | None = None
    left_s: float | None = None


def point_of(entry: Entry | None) -> TrackPoint | None:
    if isinstance(entry, Reported) and isinstance(entry.report, PositionReport):
        return entry.report.point
    return None


def call_named_by(entry: Entry) -> str | None:
    """The call whose record the entry bears on. An auction's report bears on none."""
    if isinstance(entry, Received):
        return entry.call.id
    if isinstance(entry, Reported):
        return point.call if (point := point_of(entry)) else None
    return entry.call


def merge_versions(versions: list[Call]) -> Call:
    """The earliest receipt, with the priority of the latest change.

    Of two changes that knew nothing of each other, the more urgent wins. Each such tie raises the
    revision, so that a unit which holds either version takes the merged one.
    """
    first = min(versions, key=lambda call: (call.received_s, call.revision, call.lat, call.lon))
    last = max(versions, key=lambda call: (call.revision, -call.priority))
    ties = len(versions) - len({call.revision for call in versions})
    return structs.replace(first, priority=last.priority, revision=last.revision + ties)


def call_record(
    entries: Iterable[Entry], next_position: Callable[[Reported], Reported | None]
) -> CallRecord | None:
    """`entries` are all that name the call. None until one of them is its receipt."""
    entries = list(entries)
    versions = [entry.call for entry in entries if isinstance(entry, Received)]
    if not versions:
        return None
    record = CallRecord(merge_versions(versions))
    visits = _visits([entry for entry in entries if isinstance(entry, Reported)], next_position)
    # Only a broker that knows of no arrival cancels, and it has told a dispatcher so: that holds.
    if cancelled := [entry.time_s for entry in entries if isinstance(entry, Cancelled)]:
        record.cancelled_s = min(cancelled)
        record.reassignments = max(sum(v.ordered_s <= min(cancelled) for v in visits) - 1, 0)
    elif arrivals := [(v.arrived_s, i) for i, v in enumerate(visits) if v.arrived_s is not None]:
        arrived_s, index = min(arrivals)  # after a partition two units may both have come
        visit = visits[index]
        _assign(record, visit, [v for v in visits if v.ordered_s <= arrived_s or v is visit])
        record.arrived_s = max(arrived_s, record.dispatched_s or 0.0)
        record.hospital, record.at_hospital_s = visit.hospital, visit.at_hospital_s
        if visit.left_s is not None:
            record.cleared_s = max(visit.left_s, record.arrived_s)
    elif visits:
        contacts = [entry for entry in entries if isinstance(entry, ContactChange)]
        # A unit that stood down may have been the second of two.
        going = [
            visit
            for visit in visits
            if visit.left_s is None and (visit is visits[-1] or not _is_lost(visit, contacts))
        ]
        _assign(record, (going or visits)[-1], visits)
        if not going:
            record.unit = None
    return record


def _assign(record: CallRecord, visit: Visit, visits: list[Visit]) -> None:
    record.unit = visit.unit
    # Clocks differ a little between machines, and no effect may precede its cause.
    record.dispatched_s = max(visit.ordered_s, record.call.received_s)
    record.reassignments = len(visits) - (visit is visits[-1])


def _is_lost(visit: Visit, contacts: list[ContactChange]) -> bool:
    since = [c for c in contacts if c.unit == visit.unit and c.time_s >= visit.heard_s]
    return bool(since) and max(since, key=lambda c: (c.time_s, c.broker, c.stamp)).is_lost


def _visits(
    reports: list[Reported], next_position: Callable[[Reported], Reported | None]
) -> list[Visit]:
    """In the order in which the units set out."""
    visits: list[Visit] = []
    visit = None
    for report in sorted(reports, key=lambda entry: (entry.unit, entry.series, entry.number)):
        point, following = point_of(report), point_of(next_position(report))
        assert point is not None
        if visit is None or visit.unit != report.unit:
            visits.append(visit := Visit(report.unit, point.time_s, point.time_s))
        visit.heard_s, visit.hospital = point.time_s, point.hospital or visit.hospital
        if point.state in WITH_PATIENT and visit.arrived_s is None:
            visit.arrived_s = point.time_s
        if point.state is State.HANDOVER and visit.at_hospital_s is None:
            visit.at_hospital_s = point.time_s
        if following and following.call != point.call:
            visit.left_s, visit = following.time_s, None
    return sorted(visits, key=lambda visit: visit.ordered_s)

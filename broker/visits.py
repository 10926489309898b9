"""Turns units' position reports into their visits: when each set out, arrived and left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

from ..core.track import TrackPoint
from ..core.vehicle import WITH_PATIENT, State
from ..wire.entries import Entry, Reported
from ..wire.messages import PositionReport


@dataclass(slots=True)
class Visit:
    """An unbroken run of one unit's reports that name a request."""

    request: str
    unit: str
    ordered_s: float
    heard_s: float
    arrived_s: float | None = None
    at_hospital_s: float | None = None
    hospital: str | None = None
    left_s: float | None = None
    is_declined: bool = False
    is_unanswered: bool = False


def point_of(entry: Entry | None) -> TrackPoint | None:
    if isinstance(entry, Reported) and isinstance(entry.report, PositionReport):
        return entry.report.point
    return None


def _declined_in(entry: Reported | None) -> str | None:
    return entry.report.declined if entry and isinstance(entry.report, PositionReport) else None


def visits_in(
    reports: list[Reported], next_position: Callable[[Reported], Reported | None]
) -> list[Visit]:
    """In the order in which the units set out."""
    visits: list[Visit] = []
    latest: dict[tuple[str, str], Visit] = {}  # by unit and request
    reports.sort(key=lambda entry: (entry.unit, entry.series, entry.number))
    for report, after in zip_longest(reports, reports[1:]):
        next_key = report.unit, report.series, report.number + 1
        is_next = after and (after.unit, after.series, after.number) == next_key
        next_report = after if is_next else next_position(report)
        point, following = point_of(report), point_of(next_report)
        assert point is not None
        assert point.call is not None
        visit = latest.get((report.unit, point.call))
        if visit is None or (visit.left_s is not None and not _is_resumed(visit, point)):
            visit = Visit(point.call, report.unit, point.time_s, point.time_s)
            latest[report.unit, point.call] = visit
            visits.append(visit)
        _follow_point(visit, point)
        if following and following.call != point.call:
            visit.is_unanswered = following.unanswered == point.call
            visit.is_declined = _declined_in(next_report) == point.call and not visit.is_unanswered
            visit.left_s = following.time_s
    return sorted(visits, key=lambda visit: visit.ordered_s)


def _is_resumed(visit: Visit, point: TrackPoint) -> bool:
    """A crew that cleared by mistake, and has taken that back, goes on with the same visit."""
    return visit.arrived_s is not None and point.state in WITH_PATIENT


def _follow_point(visit: Visit, point: TrackPoint) -> None:
    """A crew may take back a step after its arrival, so the latest point says how far it is."""
    visit.heard_s, visit.left_s, visit.hospital = point.time_s, None, point.hospital
    if point.state in WITH_PATIENT and visit.arrived_s is None:
        visit.arrived_s = point.time_s
    if point.state is not State.HANDOVER:
        visit.at_hospital_s = None
    elif visit.at_hospital_s is None:
        visit.at_hospital_s = point.time_s

"""A scenario's closures and diversions, as notices in scenario time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from ...core.calls import Call
from ...core.errors import InputError
from ...core.notices import ALWAYS_S, Notice
from ...core.region import FleetConfig, UnitSpec
from ...core.timetable import Timetable
from ...core.wording import listed, quoted
from ...maps.store import CompiledMap
from ..closures import closure_notice
from ..settings.edits import NoticeEntry
from ..settings.rules import at_key
from ..settings.schema import Settings
from ..tables.lists import find_name
from ..tables.shift_text import shifts_of


def scenario_notices(
    settings: Settings, compiled: CompiledMap, hospitals: Collection[str], timetable: Timetable
) -> tuple[Notice, ...]:
    notices = []
    for number, closure in enumerate(settings.closures, 1):
        with at_key(closure.key):
            start_s, end_s = _span_s(closure, timetable)
            notice = closure_notice(
                f"scenario-closure-{number}",
                compiled.graph,
                compiled.names if closure.street else None,
                street=closure.street,
                box=closure.box,
                start_s=start_s,
                end_s=end_s,
            )
        notices.append(notice)
    for number, diversion in enumerate(settings.diversions, 1):
        with at_key(diversion.key):
            name = find_name(diversion.hospital, hospitals, "hospital")
            span_s = _span_s(diversion, timetable)
        notices.append(Notice(f"scenario-diversion-{number}", *span_s, hospital=name))
    return tuple(notices)


def dates_outside_calls(
    config: FleetConfig, fleet: Sequence[UnitSpec], calls: Sequence[Call]
) -> list[str]:
    """Notes on the closures, diversions and dated shifts that a run of these calls never meets."""
    first_s, last_s = calls[0].received_s, calls[-1].received_s
    first, last = (config.timetable.local_time(time_s).date() for time_s in (first_s, last_s))
    missed = [
        f"the diversion of {quoted(it.hospital)}"
        if it.hospital
        else f"the closure of {quoted(it.street) if it.street else list(it.box or ())}"
        for it in config.notices
        if it.end_s <= first_s or last_s < it.start_s
    ]
    for unit in fleet:
        dates = [day for shift in unit.roster for day in shift.dates]
        is_dated = dates and all(shift.dates and not shift.weekdays for shift in shifts_of(unit))
        if is_dated and not any(first - timedelta(1) <= day <= last for day in dates):
            missed.append(f"the shifts of {quoted(unit.id)}")
    if not missed:
        return []
    return [f"The calls run from {first} to {last}, and so miss {listed(missed, limit=4)}."]


def _span_s(entry: NoticeEntry, timetable: Timetable) -> tuple[float, float]:
    def seconds(moment: datetime) -> float:
        zoned = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timetable.timezone))
        return round(zoned.timestamp()) - timetable.origin_unix_s

    start_s = seconds(entry.start) if entry.start else -ALWAYS_S
    end_s = seconds(entry.end) if entry.end else ALWAYS_S
    if end_s <= start_s:
        raise InputError("it must end after it starts.")
    return start_s, end_s

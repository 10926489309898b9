"""A scenario's closures and diversions, as notices in scenario time."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime
from zoneinfo import ZoneInfo

from ...core.errors import InputError
from ...core.notices import ALWAYS_S, Notice
from ...core.timetable import Timetable
from ...maps.store import CompiledMap
from ..closures import closure_notice
from ..settings.edits import NoticeEntry
from ..settings.rules import at_key
from ..settings.schema import Settings
from ..tables.lists import find_name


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


def _span_s(entry: NoticeEntry, timetable: Timetable) -> tuple[float, float]:
    def seconds(moment: datetime) -> float:
        zoned = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timetable.timezone))
        return round(zoned.timestamp()) - timetable.origin_unix_s

    start_s = seconds(entry.start) if entry.start else -ALWAYS_S
    end_s = seconds(entry.end) if entry.end else ALWAYS_S
    if end_s <= start_s:
        raise InputError("it must end after it starts.")
    return start_s, end_s

"""Which columns of a call log hold the id, the time and the priority."""

from __future__ import annotations

import re

from ..tables.coordinates import POSITION_NAMES
from ..tables.table import InputTable
from ..tables.timestamps import parse_moment

LOG_NAMES = {
    "id": [
        "callnumber",
        "callid",
        "callno",
        "incidentnumber",
        "incidentid",
        "incidentno",
        "eventnumber",
        "eventid",
        "einsatznummer",
    ],
    "time": [
        "time",
        "datetime",
        "timestamp",
        "received",
        "calltime",
        "zeit",
        "zeitpunkt",
        "uhrzeit",
        "hora",
        "heure",
        "fechahora",
    ],
    "date": ["date", "calldate", "incidentdate", "datum", "fecha", "data"],
    "priority": [
        "finalpriority",
        "priority",
        "callpriority",
        "prio",
        "prioritat",
        "prioridad",
        "priorite",
        "severity",
        "acuity",
        "urgency",
        "triage",
    ],
    "on_scene_s": ["onscenes"],
    "handover_s": ["handovers"],
    **POSITION_NAMES,
}

_INCIDENT_ID = re.compile(r"(call|incident|inc|event|cad|case)(number|num|nbr|nr|no|id|key)$")
# What a time column's name says about it, from the surest sign of the call's receipt.
_TIME_HINTS = (
    re.compile("receiv|recv|rcvd"),
    re.compile(f"^({'|'.join(LOG_NAMES['time'])})$"),
    re.compile("call|creat|report|alarm|open|incident|start"),
)
_LATER_STAGE = re.compile(
    "dispatch|assign|route|scene|arriv|clos|clear|hospital|transport|avail|updat"
)


def find_id(table: InputTable) -> int | None:
    """An incident's number is preferred to a bare `id`, which may count rows."""

    def guess() -> int | None:
        names = list(enumerate(table.names))
        incident = (index for index, name in names if _INCIDENT_ID.search(name))
        bare = (index for index, name in names if name in ("id", "incident", "call"))
        return next(incident, next(bare, None))

    return table.choose("id", table.find("id", guess))


def find_priority(table: InputTable) -> int | None:
    hinted = (
        index for index, name in enumerate(table.names) if re.search("priority|severity", name)
    )
    return table.find("priority", lambda: next(hinted, None))


def find_time(table: InputTable) -> tuple[int, int | None]:
    """The column of the call's time, and that of its date if the two are apart."""
    columns = sorted(range(len(table.header)), key=lambda index: _rank(table.names[index]))
    timed = (index for index in columns if _holds_time_of_day(table, index))
    time = (
        table.find("time") if "time" in table.options.columns else next(timed, table.find("time"))
    )
    if time is None:
        raise table.lacks("the date and time of day", "Call it time, or name it with --column.")
    table.choose("time", time)
    has_clock_only = table.mostly(time, lambda cell: [*map(bool, parse_moment(cell))] == [0, 1])
    if not has_clock_only and "date" not in table.options.columns:
        if table.mostly(time, lambda cell: [*map(bool, parse_moment(cell))] == [1, 0]):
            table.report.notes.append("It has dates with no time of day; those calls are at 00:00.")
        return time, None
    dated = (
        index
        for index in columns
        if table.mostly(index, lambda cell: not cell.isdigit() and parse_moment(cell)[0])
    )
    date = table.choose("date", table.find("date", lambda: next(dated, None)))
    if date is None and has_clock_only:
        raise table.lacks("the date", "Call it date, or name it with --column.")
    return time, date


def _rank(name: str) -> int:
    if _LATER_STAGE.search(name):
        return len(_TIME_HINTS) + 1
    return next(
        (rank for rank, hint in enumerate(_TIME_HINTS) if hint.search(name)), len(_TIME_HINTS)
    )


def _holds_time_of_day(table: InputTable, index: int) -> bool:
    """A bare number counts as a time only under a name that says so."""
    may_count = re.search("time|date|received|dttm|epoch", table.names[index])

    def has_time_of_day(cell: str) -> bool:
        clock = parse_moment(cell)[1] if may_count or ":" in cell else None
        return clock is not None and clock.seconds > 0

    return table.mostly(index, has_time_of_day)

"""Which columns of a log hold the stages of a response, and how long after the receipt each came.

A name proposes a column, and the order of the times in the first few hundred rows confirms it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from statistics import median

from ...core.errors import InputError
from ...core.wording import listed, quoted
from ..tables.headers import Hint
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.moments import Moment
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.time_columns import TimeColumns, TimeSource
from ..tables.values import is_missing, parse_number
from .log_columns import LOG_NAMES, find_time


class Milestone(IntEnum):
    """In the order in which a unit passes them. The role of each one's column is its name."""

    RECEIVED = 0
    DISPATCHED = 1
    EN_ROUTE = 2
    ARRIVED = 3
    LEFT_SCENE = 4
    AT_HOSPITAL = 5
    CLEARED = 6

    @property
    def role(self) -> str:
        return self.name.lower()


STAGE_ROLES = [milestone.role for milestone in list(Milestone)[1:]]
STAGE_NAMES = {**LOG_NAMES, **{role: [] for role in STAGE_ROLES}}

_HOSPITAL = Hint(
    "hosp hôpital ospedale krankenhaus klinik ziekenhuis szpital sjukhus больниц стационар destin "
    "facility ziel 医院 病院",
    words="dest ed er",
)
_SCENE = Hint(
    "scene incident lieux lugar escena local posto einsatzort einsatzstelle plaatse мест 现场 現場"
)
_LEAVING = Hint("depart leav left abfahrt salida saída partenza vertrek 离开 出発")
_TOWARDS = Hint("route", words="to vers zum naar")
_TRANSPORT = Hint("transport convey traslado trasporto")
_ARRIVAL = Hint(
    "arriv eintreff ankunft llegada cheg aankomst terplaatse framme przyjazd прибыт 到达 到達 到着 "
    "現着 도착 onscene atscene onsite onlocation surplace surleslieux attend",
    words="arr scene",
)
_FREE = Hint("avail inservice free disponib libre liber vrij einsatzbereit", words="frei ready")
_CLOSED = Hint(
    "clear clos complet finish cierre cloture encerr заверш 结束 終了 帰署 einsatzende",
    words="end ended ende fin fim fine einde clr",
)
_ROLLING = Hint(
    "route mobile rolling turnout underway ausrück ausgerückt uitruk выезд 出车 出動", words="enr"
)
_RESPONSE = Hint("respon réponse respuesta resposta hilfsfrist")
_DISPATCH = Hint(
    "dispatch assign alloc notif mobilis mobiliz toned paged alarmier alarmer despach asigna "
    "affect engag déclench assegna disposition передач 派车 派遣 指令",
    words="disp alarm alerted",
)
_NO_STAGE = Hint("cancel updat modif export staged staging queue", words="eta")
_MINUTES = Hint("minut", words="min mins")
_LENGTH = Hint("second minut time", words="s sec secs min mins")
_FIX = f"Name each with --column ROLE=NAME. The roles are {listed(STAGE_ROLES)}."


@dataclass(frozen=True, eq=False)
class StageColumn:
    table: InputTable
    index: int
    # From a row and its time of receipt: the seconds between the two by their own clocks, and this
    # clock's offset from UTC. That is NaN for local time, and infinite for a length of time.
    read: Callable[[list[str], Moment], tuple[float, float]]
    receipt: TimeSource

    @cached_property
    def sample_s(self) -> list[float]:
        rows = zip(self.table.sample_rows, self.receipt.sample, strict=True)
        return [self.read(cells, received)[0] for cells, received in rows]

    @property
    def known_s(self) -> list[float]:
        return [time_s for time_s in self.sample_s if not math.isnan(time_s)]

    def comes_before(self, other: StageColumn) -> bool:
        gaps_s = [late - early for early, late in zip(self.sample_s, other.sample_s, strict=True)]
        return sum(gap_s > 0 for gap_s in gaps_s) > 2 * sum(gap_s < 0 for gap_s in gaps_s) + 2


def has_stage_times(path: Path, options: TableOptions | None = None) -> bool:
    """Whether a log tells when units arrived, so that it can be calibrated on. Reads its top."""
    try:
        with open_table(path, STAGE_NAMES, options or TableOptions()) as table:
            return bool(find_stages(table, find_time(table)))
    except InputError:
        return False


def find_stages(table: InputTable, receipt: TimeSource) -> dict[Milestone, StageColumn]:
    """The arrival is needed. Any other stage may be absent."""
    found = TimeColumns(table)
    own = set(receipt.columns.values())
    times = {it.index: _timed(it, receipt) for it in found.times if it.index not in own}
    stages: dict[Milestone, StageColumn] = {}
    for milestone in list(Milestone)[1:]:
        if (index := table.given(milestone.role)) is not None:
            own_time = times.pop(index, None)
            stages[milestone] = own_time or _chosen(table, index, found, receipt)
    given = set(stages)
    # The fullest column of each meaning, and of those the surest name.
    for column in sorted(times.values(), key=_preference):
        meant = _meaning(table.header[column.index])
        if meant and meant.role not in table.options.columns and column.known_s:
            stages.setdefault(meant, column)
    if Milestone.ARRIVED not in stages and "arrived" not in table.options.columns:
        _find_response_time(table, stages, given, found, receipt)
    if Milestone.ARRIVED not in stages:
        others = [
            f"{table.label(it.index)} ({median(it.known_s) / 60:,.1f} min after the receipt)"
            for it in times.values()
            if it.known_s
        ]
        also = f"Its other times are {listed(others)}. " if others else ""
        raise InputError(
            f"{table.path} has no column for when a unit arrived, which a fit needs. {also}{_FIX}"
        )
    _keep_order(table, stages, given)
    for milestone in sorted(stages):
        table.choose(milestone.role, stages[milestone].index)
    return stages


def _meaning(name: str) -> Milestone | None:
    is_leaving = _LEAVING(name)
    if _NO_STAGE(name):
        return None
    if _FREE(name):
        return Milestone.CLEARED
    if _HOSPITAL(name):
        if _TOWARDS(name):
            return Milestone.LEFT_SCENE
        return Milestone.CLEARED if is_leaving or _CLOSED(name) else Milestone.AT_HOSPITAL
    if _TRANSPORT(name):
        return Milestone.AT_HOSPITAL if _CLOSED(name) or _ARRIVAL(name) else Milestone.LEFT_SCENE
    if is_leaving:
        return Milestone.LEFT_SCENE if _SCENE(name) else Milestone.EN_ROUTE
    for hint, milestone in [
        (_CLOSED, Milestone.CLEARED),
        (_ROLLING, Milestone.EN_ROUTE),
        (_ARRIVAL, Milestone.ARRIVED),
        (_RESPONSE, Milestone.EN_ROUTE),
        (_DISPATCH, Milestone.DISPATCHED),
    ]:
        if hint(name):
            return milestone
    return None


def _preference(column: StageColumn) -> tuple[bool, bool, bool, float]:
    """A unit's being free before a call's being closed, and otherwise the earliest."""
    name = column.table.header[column.index]
    is_sparse = 4 * len(column.known_s) < len(column.sample_s)
    return is_sparse, not _FREE(name), _RESPONSE(name), median(column.known_s or [0])


def _find_response_time(
    table: InputTable,
    stages: dict[Milestone, StageColumn],
    given: set[Milestone],
    found: TimeColumns,
    receipt: TimeSource,
) -> None:
    """In a log with no other arrival, `Response Time` is that, as a moment or as a length."""
    rolling = stages.get(Milestone.EN_ROUTE)
    if rolling and Milestone.EN_ROUTE not in given and _RESPONSE(table.header[rolling.index]):
        stages[Milestone.ARRIVED] = stages.pop(Milestone.EN_ROUTE)
        return
    for index, name in enumerate(table.header):
        is_length = _RESPONSE(name) and _LENGTH(name) and not _DISPATCH(name)
        if is_length and table.mostly(index, _has_digit):
            stages[Milestone.ARRIVED] = _chosen(table, index, found, receipt)
            return


def _keep_order(
    table: InputTable, stages: dict[Milestone, StageColumn], given: set[Milestone]
) -> None:
    def reversed_pair() -> tuple[Milestone, Milestone] | None:
        pairs = ((a, b) for a in sorted(stages) for b in sorted(stages) if a < b)
        return next(((a, b) for a, b in pairs if stages[b].comes_before(stages[a])), None)

    while pair := reversed_pair():
        early, late = (f"{table.label(stages[it].index)} ({it.role})" for it in pair)
        doubtful = [it for it in pair if it not in given and it is not Milestone.ARRIVED]
        if not doubtful:
            raise InputError(f"{table.path}: {late} mostly comes before {early}. {_FIX}")
        table.report.notes.append(
            f"Warning: {late} mostly comes before {early}, so the log is taken to have no time "
            f"for {doubtful[-1].role}. Name one with --column {doubtful[-1].role}=NAME."
        )
        del stages[doubtful[-1]]
    arrived = stages[Milestone.ARRIVED]
    if arrived.known_s and not 0 < median(arrived.known_s) < DAY_S / 4:
        raise InputError(
            f"{table.path}: {table.label(arrived.index)} is usually "
            f"{median(arrived.known_s) / 60:,.0f} minutes after {arrived.receipt.label}, which is "
            f"no response time. {_FIX}"
        )


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _chosen(table: InputTable, index: int, found: TimeColumns, receipt: TimeSource) -> StageColumn:
    """A column that is no time of day: numbers count seconds or minutes from the receipt."""
    is_number = table.mostly(index, lambda cell: parse_number(cell) is not None)
    if not is_number or any(it.index == index for it in found.times):
        column = _timed(found.at(index), receipt)
        if table.sample(index) and not column.known_s:
            raise InputError(
                f"{table.path}: {quoted(table.sample(index)[0])} in {table.label(index)} is "
                "neither a time nor a number of seconds. Describe its spelling with --time-format."
            )
        return column
    unit, unit_s = ("minutes", 60) if _MINUTES(table.header[index]) else ("seconds", 1)
    table.report.notes.append(f"Took {table.label(index)} as {unit} after the receipt.")

    def read(cells: list[str], _: Moment) -> tuple[float, float]:
        number = None if is_missing(cells[index]) else parse_number(cells[index])
        return math.nan if number is None else number * unit_s, math.inf

    return StageColumn(table, index, read, receipt)


def _timed(source: TimeSource, receipt: TimeSource) -> StageColumn:
    """A time with no date of its own is the first such after the receipt, or just before it."""
    clocks_s = source.clocks_s
    is_length = (
        not source.has_date
        and bool(clocks_s)
        and median(clocks_s) < 2 * HOUR_S < median(map(abs, source.leads_s(receipt) or [0]))
    )
    if is_length:
        source.table.report.notes.append(f"Took {source.label} as a time since the receipt.")

    def read(cells: list[str], received: Moment) -> tuple[float, float]:
        (when, clock), (start_when, start) = source.read(cells), received
        if when and not clock:
            start_s = start.seconds if start else 0  # spreadsheets omit midnight
            return _days_after(source.read(cells), received) * DAY_S - start_s, math.nan
        if not clock:
            return math.nan, math.nan
        if is_length:
            return clock.seconds, math.inf
        gap_s = clock.seconds - (start.seconds if start else 0)
        if when and start_when:
            return gap_s + _days_after((when, clock), received) * DAY_S, clock.offset_s
        return (gap_s + 2 * HOUR_S) % DAY_S - 2 * HOUR_S, clock.offset_s

    return StageColumn(source.table, source.index, read, receipt)


def _days_after(late: Moment, early: Moment) -> float:
    """In whichever order of day and month brings the two dates nearest."""
    pairs = zip(late[0][:3], early[0][:3], strict=True) if late[0] and early[0] else ()
    gaps = [after - before for after, before in pairs if after is not None and before is not None]
    return min(gaps, key=abs, default=math.nan)

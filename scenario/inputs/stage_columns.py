"""Which columns of a log hold the stages of a response, and how long after the receipt each came.

A name proposes a column, and the order of the times in the first few hundred rows confirms it.
`log_checks.py` then tests the whole log.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import combinations
from statistics import median, quantiles

import numpy as np

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.wording import clock, quoted, suggestion
from ..tables.headers import Hint
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.moments import Clock, Moment, parse_moment
from ..tables.table import InputTable
from ..tables.time_cells import CLOCK, DAYS, as_numbers, has_date
from ..tables.time_columns import TimeColumns, TimeSource
from ..tables.values import parse_number
from .milestones import FREE, RESPONSE_WORD, STAGES, Milestone, milestone_named

__all__ = ["Milestone", "StageColumn", "Stages", "after_receipt", "find_stages"]

_UNITS_S = {"seconds": 1, "minutes": 60, "hours": HOUR_S, "days": DAY_S}
_UNIT_NAMES = {
    "minutes": Hint("minut", words="min mins"),
    "seconds": Hint("second sekund segund", words="s sec secs"),
}
# No two units of time both bring a median response into this range.
_USUAL_RESPONSE_S = (120, 2700)
_LENGTH = Hint("time zeit temps tiempo tempo délai hilfsfrist interval duration")
_OF_ONE_STAGE = Hint("turnout dispatch alloc assign")
_OF_ALL_UNITS = Hint("first earliest premier primer 1st", words="erste erstes erster")
_AT_PATIENT = Hint("patient pacient", words="pt")
_TWO_PARTS = re.compile(r"(\d{1,4}):([0-5]\d)")


@dataclass(frozen=True, eq=False)
class StageColumn:
    source: TimeSource  # for a length of time, its clock is that length
    receipt: TimeSource
    unit: str = ""  # of a length of time

    @property
    def index(self) -> int:
        return self.source.index

    @property
    def label(self) -> str:
        return self.source.label

    def gaps_s(self, own: Floats, received: Floats) -> Floats:
        """From the receipt, by the two times' own clocks. Both are as `as_numbers` gives them.

        A time with no date of its own is the first such after the receipt, or just before it.
        """
        if self.unit:
            return np.asarray(own[:, CLOCK])
        is_dated = has_date(own)
        clocks_s = np.where(is_dated, np.nan_to_num(own[:, CLOCK]), own[:, CLOCK])  # or midnight
        gaps_s = clocks_s - np.nan_to_num(received[:, CLOCK])
        # In whichever order of day and month brings the two dates nearest.
        days, *others = (own[:, DAYS] - received[:, DAYS]).T
        for other in others:
            days = np.where(np.isnan(days) | (np.abs(other) < np.abs(days)), other, days)
        undated_s = (gaps_s + 2 * HOUR_S) % DAY_S - 2 * HOUR_S
        is_dated &= has_date(received)
        return np.asarray(np.where(is_dated, gaps_s + days * DAY_S, undated_s))

    @cached_property
    def sample_s(self) -> list[float]:
        """The sampled times since the receipt, without those at midnight, which may mean none."""
        own = as_numbers(self.source.sample)
        gaps_s = self.gaps_s(own, as_numbers(self.receipt.sample))
        return list(np.where(own[:, CLOCK] > 0, gaps_s, np.nan).tolist())

    @property
    def known_s(self) -> list[float]:
        return [time_s for time_s in self.sample_s if not math.isnan(time_s)]

    def alike_in_calls(self, id_column: int | None, unit_column: int | None = None) -> list[bool]:
        """For each sampled call with several units, whether they all have the same time here."""
        by_call: defaultdict[str, dict[object, str]] = defaultdict(dict)
        for row, cells in enumerate(self.source.table.sample_rows):
            if id_column is not None and cells[id_column] and self.sample_s[row] > 0:
                unit = row if unit_column is None else cells[unit_column]
                by_call[cells[id_column]][unit] = cells[self.index]
        return [len({*times.values()}) == 1 for times in by_call.values() if len(times) > 1]

    def comes_before(self, other: StageColumn) -> bool:
        gaps_s = [late - early for early, late in zip(self.sample_s, other.sample_s, strict=True)]
        return sum(gap_s > 0 for gap_s in gaps_s) > 2 * sum(gap_s < 0 for gap_s in gaps_s) + 2


@dataclass
class Stages:
    columns: dict[Milestone, StageColumn] = field(default_factory=dict)
    others: list[StageColumn] = field(default_factory=list)  # times that are no known stage
    notes: list[str] = field(default_factory=list)  # for a reader that uses the stages
    doubt: str = ""  # on the unit of the response time


def find_stages(found: TimeColumns, receipt: TimeSource, id_column: int | None) -> Stages:
    table, stages = receipt.table, Stages()
    sources = [it for it in found.times if it.index not in receipt.columns.values()]
    lengths = [it.index for it in sources if _is_length(it, receipt)]
    moments = {it.index: StageColumn(it, receipt) for it in sources if it.index not in lengths}
    given = {it: index for it in STAGES if (index := table.given(it.role)) is not None}
    stages.others = [it for it in moments.values() if it.index not in given.values() and it.known_s]
    ranked = sorted(stages.others, key=lambda it: _preference(it, id_column))
    chosen = given | _by_name(table, [it.index for it in ranked])
    if Milestone.ARRIVED not in chosen and "arrived" not in table.options.columns:
        _find_response_time(table, chosen, given, lengths)
    for milestone in sorted(chosen, key=lambda it: it is not Milestone.ARRIVED):
        index = chosen[milestone]
        is_count = table.mostly(index, lambda cell: _count(cell, ".") is not None)
        is_said = is_count and milestone is Milestone.ARRIVED and table.options.length_unit
        if is_said or (index not in moments and (is_count or _is_length(found.at(index), receipt))):
            column = _length_column(index, receipt, milestone, stages)
        else:
            column = moments.get(index) or StageColumn(found.at(index), receipt)
        if table.sample(index) and not any(map(any, column.source.sample)):
            table.fault(
                milestone.role,
                f"{quoted(table.sample(index)[0])} in {column.label} is neither a time nor a "
                "length of time.",
                "Describe its spelling with --time-format.",
            )
        stages.columns[milestone] = column
    _drop_guesses_out_of_order(stages, given)
    for milestone, column in sorted(stages.columns.items()):
        table.choose(milestone.role, column.index)
        table.report.show(milestone.role, map(after_receipt, column.known_s))
    stages.others = [it for it in stages.others if it.index not in table.used]
    return stages


def after_receipt(time_s: float) -> str:
    return f"{'-' if time_s < 0 else '+'}{clock(abs(time_s))} min"


def _by_name(table: InputTable, indices: Iterable[int]) -> dict[Milestone, int]:
    """The first column of each meaning, for the roles that the user has said nothing of."""
    chosen: dict[Milestone, int] = {}
    for index in indices:
        meant = milestone_named(table.header[index])
        if meant and meant.role not in table.options.columns:
            chosen.setdefault(meant, index)
    return chosen


def _preference(column: StageColumn, id_column: int | None) -> tuple[float, ...]:
    """Prefers a full column, then a unit's own time to its incident's, and then the earliest."""
    name, alike = column.source.name, column.alike_in_calls(id_column)
    return (
        4 * len(column.known_s) < len(column.sample_s),
        _AT_PATIENT(name),
        _OF_ALL_UNITS(name) or (len(alike) >= 3 and all(alike)),
        not FREE(name),
        RESPONSE_WORD(name),
        median(column.known_s),
    )


def _find_response_time(
    table: InputTable,
    chosen: dict[Milestone, int],
    given: Mapping[Milestone, int],
    lengths: list[int],
) -> None:
    """In a log with no other arrival, `Response Time` is that, as a moment or as a length."""

    def is_response(index: int) -> bool:
        name = table.header[index]
        is_length = _LENGTH(name) or any(hint(name) for hint in _UNIT_NAMES.values())
        has_digits = table.mostly(index, lambda cell: any(map(str.isdigit, cell)))
        return RESPONSE_WORD(name) and is_length and has_digits and not _OF_ONE_STAGE(name)

    rolling = None if Milestone.EN_ROUTE in given else chosen.get(Milestone.EN_ROUTE)
    others = [it for it in table.unused(is_response) if it not in chosen.values()]
    if others:
        chosen[Milestone.ARRIVED] = others[0]
    elif rolling is not None and RESPONSE_WORD(table.header[rolling]):
        chosen[Milestone.ARRIVED] = chosen.pop(Milestone.EN_ROUTE)
    elif Milestone.ARRIVED in (elapsed := _by_name(table, lengths)):
        # Only beside an arrival that counts from the receipt can other lengths be taken to do so.
        for milestone, index in elapsed.items():
            if "turnout" not in table.names[index]:
                chosen.setdefault(milestone, index)


def _drop_guesses_out_of_order(stages: Stages, given: Mapping[Milestone, int]) -> None:
    columns = stages.columns
    for early, late in combinations(sorted(columns), 2):
        guessed = [it for it in (early, late) if it not in given and it is not Milestone.ARRIVED]
        if guessed and {early, late} <= {*columns} and columns[late].comes_before(columns[early]):
            role = guessed[-1].role
            stages.notes.append(
                f"Warning: {columns[late].label} ({late.role}) mostly comes before "
                f"{columns[early].label} ({early.role}), so the log is taken to have no time "
                f"for {role}. Name one with --column {role}=NAME."
            )
            del columns[guessed[-1]]


def _is_length(source: TimeSource, receipt: TimeSource) -> bool:
    """A time of day follows the receipt round the clock, and a length of time does not."""
    clocks_s = [it for it in source.clocks_s if it]
    leads_s = source.leads_s(receipt, skip_midnight=True)
    if source.has_date or not leads_s:
        return False
    if len(leads_s) >= 8 and _spread(leads_s) > max(2 * _spread(clocks_s), HOUR_S):
        return True
    return median(clocks_s) < 2 * HOUR_S < median(map(abs, leads_s))


def _spread(values: list[float]) -> float:
    low, _, high = quantiles(values)
    return high - low


def _count(cell: str, decimal_mark: str) -> float | None:
    """Reads a number. `7:30` is seven and a half, whether of minutes or of hours."""
    if parts := _TWO_PARTS.fullmatch(cell.strip()):
        return int(parts[1]) + int(parts[2]) / 60
    return parse_number(cell, decimal_mark=decimal_mark)


def _length_column(
    index: int, receipt: TimeSource, milestone: Milestone, stages: Stages
) -> StageColumn:
    """Reads a duration in the user's unit, or its name's, or one that makes responses usual."""
    table = receipt.table
    cells, label = table.sample(index), table.label(index)
    is_decimal = any(re.search(r",(\d\d?|\d{4,})$", cell) for cell in cells)
    mark = "," if is_decimal or table.mostly(index, lambda cell: "," in cell) else "."

    counts = [it for cell in cells if (it := _count(cell, mark))]
    named = [unit for unit, hint in _UNIT_NAMES.items() if hint(table.header[index])]
    unit = table.options.length_unit or next(iter(named), "")
    if unit and unit not in _UNITS_S:
        raise InputError(f"--length-unit cannot be {quoted(unit)}. {suggestion(unit, _UNITS_S)}")
    if not unit and counts and milestone is Milestone.ARRIVED:
        usual, (low_s, high_s) = median(counts), _USUAL_RESPONSE_S
        unit = next((it for it, size in _UNITS_S.items() if low_s <= usual * size <= high_s), "")
        if not unit and usual < low_s:
            stages.doubt = f"{label} is usually {usual:.3g}, and could count seconds or minutes."
    arrival = stages.columns.get(Milestone.ARRIVED)
    unit = unit or (arrival and arrival.unit) or "seconds"
    what = unit if counts else "a length of time"
    stages.notes.append(f"Took {label} as {what} after the receipt.")

    @lru_cache(maxsize=2**14)
    def length(cell: str) -> Moment:
        if (number := _count(cell, mark)) is not None:
            length_s = number * _UNITS_S[unit]
        else:
            length_s = (parse_moment(cell)[1] or Clock(0)).seconds
        return None, Clock(length_s) if 0 < abs(length_s) < 1e9 else None  # 0 stands for none

    source = TimeSource(table, {"time": index}, lambda cells: length(cells[index]))
    return StageColumn(source, receipt, unit)

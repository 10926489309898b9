"""A log with a row for each change of a unit's status, in place of a column for each stage."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ...core.wording import listed, quoted
from ..tables.headers import Hint
from ..tables.patterns import Patterns
from ..tables.table import InputTable
from ..tables.time_columns import TimeColumns, TimeSource
from ..tables.values import is_missing, tidy_name
from .log_columns import names_receipt
from .milestones import STAGES, Milestone, milestone_named
from .stage_columns import StageColumn

_STATUS = Hint("status statut estado stato state", words="fms event action activity")
_MOST_STATUSES = 60


class StatusColumn:
    """In such a log, `--column ROLE=` names a status, or several with | between them."""

    def __init__(self, index: int, found: TimeColumns, receipt: TimeSource) -> None:
        self.index = index
        self._table = table = receipt.table
        given = table.given("status_time")
        times = [receipt, *found.times] if given is None else [found.at(given)]
        self.time = StageColumn(max(times, key=lambda it: len({*it.sample})), receipt)
        self._given = {
            it: Patterns(text.split("|"))
            for it in STAGES
            if (text := table.options.columns.get(it.role, "")).lower() not in ("", "none")
        }
        self.meanings: dict[str, Milestone | None] = {}  # of each cell so far
        table.choose("status", index)
        if self.time.index != receipt.index:
            table.choose("status_time", self.time.index)

    def meaning(self, cell: str) -> Milestone | None:
        if cell not in self.meanings:
            named = milestone_named(cell)
            if named and named.role in self._table.options.columns:
                named = None
            given = [it for it, patterns in self._given.items() if patterns.matching(cell)]
            self.meanings[cell] = given[0] if given else named
        return self.meanings[cell]

    def spellings(self, milestone: Milestone | None) -> list[str]:
        cells = (it for it, meant in self.meanings.items() if meant == milestone)
        return list(dict.fromkeys(tidy_name(cell) for cell in cells if not is_missing(cell)))

    def record(self) -> None:
        """Reports the statuses. Call it once all rows are read, since a rare one may come late."""
        table, report = self._table, self._table.report
        for milestone in STAGES:
            if names := self.spellings(milestone):
                report.columns[milestone.role] = f"the status {listed(map(quoted, names))}"
                report.settle(columns={milestone.role: "|".join(names), **report.reading.columns})
            if milestone in self._given:
                table.mention_unmatched("--column", self.index, self._given[milestone].unmatched)
        if not self.spellings(None) and "status_time" not in report.columns:
            report.notes.append(
                "Warning: no status tells when a call was received, so times count from its first "
                "status, and leave out call handling."
            )
        if others := [quoted(it) for it in self.spellings(None) if not names_receipt(it)]:
            report.unused.append(f"These statuses were not used: {listed(others, limit=40)}.")


def status_candidate(table: InputTable, found: TimeColumns) -> int | None:
    """A column that may hold statuses, in a log that has no column for the arrival."""
    if "status" in table.options.columns:
        return table.given("status")
    if any(milestone_named(it.name) is Milestone.ARRIVED for it in found.times):
        return None
    arrival = table.options.columns.get("arrived", "*").split("|")
    scores = {}
    for index in table.unused(lambda it: 1 < len({*table.sample(it)}) <= _MOST_STATUSES):
        cells = {*table.sample(index)}
        stages = {milestone_named(cell) for cell in cells} - {None}
        is_named = _STATUS(table.header[index])
        if (len(stages) >= 3 or is_named) and any(map(Patterns(arrival).matching, cells)):
            scores[index] = len(stages), is_named
    return max(scores, key=scores.__getitem__, default=None)


def changes_within_calls(rows: Iterable[list[str]], status: int, id_column: int) -> bool:
    """Whether calls have several statuses. If not, the column gives only each call's last."""
    by_call = defaultdict(set)
    for cells in rows:
        by_call[cells[id_column]].add(cells[status])
    return 2 * sum(len(statuses) > 1 for statuses in by_call.values()) > len(by_call)

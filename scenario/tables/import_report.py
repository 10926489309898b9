"""An account of how a table was read: the columns chosen and the rows skipped."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.wording import counted, listed, quoted
from ...runtime.csv_files import write_csv
from .options import TableReading


class SkippedRow(NamedTuple):
    line: int
    reason: str
    value: str


@dataclass
class ImportReport:
    path: Path
    reading: TableReading = field(default_factory=TableReading)  # as given or worked out
    row_count: int = 0
    columns: dict[str, str] = field(default_factory=dict)  # by role
    examples: dict[str, str] = field(default_factory=dict)  # by role, as they were understood
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # sentences on columns that got no role
    faults: list[str] = field(default_factory=list)  # failed checks, where they are no refusal
    skipped: list[SkippedRow] = field(default_factory=list)
    priority_warning: str | None = None  # set if a call log's priorities are unknown

    def settle(self, **choices: Any) -> None:
        """Keeps what was worked out, so that the next export is read in the same way."""
        self.reading = replace(self.reading, **choices)

    def show(self, role: str, values: Iterable[str]) -> None:
        """`values` must be safe to print."""
        first = list(islice(values, 3))
        self.examples[role] = ", ".join(first[:2] if sum(map(len, first)) > 50 else first)

    def roles(self) -> list[tuple[str, str, str]]:
        """Each role with its column and a few values."""
        return [(role, label, self.examples.get(role, "")) for role, label in self.columns.items()]

    def shown(self) -> list[str]:
        """The reading, with a line for each role."""
        rows = [(f"{role} from {label}", values) for role, label, values in self.roles()]
        width = min(max(len(start) for start, _ in rows), 36)
        lines = (f"  {start:{width}}  {values}".rstrip() for start, values in rows)
        return [f"Columns read from {self.path.name}:", *lines]

    def skip(self, line: int, reason: str, value: str = "") -> None:
        self.skipped.append(SkippedRow(line, reason, value[:200]))

    def _by_reason(self) -> list[list[SkippedRow]]:
        groups: dict[str, list[SkippedRow]] = {}
        for row in sorted(self.skipped):
            groups.setdefault(row.reason, []).append(row)
        return sorted(groups.values(), key=len, reverse=True)

    def nothing_usable(self) -> InputError:
        causes = " ".join(_describe(rows) for rows in self._by_reason()[:3])
        return InputError(f"{self.path} has no usable row. {causes}")

    def refuse_skips(self) -> None:
        """For a table in which every row matters."""
        if self.skipped:
            raise InputError(f"{self.path}, line {self.skipped[0].line}: {self.skipped[0].reason}.")

    def sentences(self, *, with_columns: bool = True) -> list[str]:
        """For the user, each starting with the file's name."""
        chosen = ", ".join(f"{role} from {label}" for role, label in self.columns.items())
        sentences = [
            *([f"Took {chosen}."] if with_columns else []),
            *self.notes,
            *self.unused,
            *self.faults,
            *([self.priority_warning] if self.priority_warning else []),
            *(f"Skipped {_describe(rows)}" for rows in self._by_reason()),
        ]
        return [f"{self.path.name}: {sentence}" for sentence in sentences]

    def columns_were_plain(self) -> bool:
        """Whether each column is named for its role, so that there was nothing to choose."""
        return all(label.lower() == quoted(role) for role, label in self.columns.items())

    def write_skipped(self, path: Path) -> None:
        write_csv(path, SkippedRow._fields, sorted(self.skipped))


def _describe(rows: list[SkippedRow]) -> str:
    where = f"line{'s' if len(rows) > 1 else ''} {listed((row.line for row in rows), limit=4)}"
    example = f"; {'first: ' if len(rows) > 1 else ''}{quoted(rows[0].value)}" * bool(rows[0].value)
    return f"{counted(len(rows), 'row')}: {rows[0].reason} ({where}{example})."

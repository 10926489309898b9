"""What the user says about a table, where it cannot be worked out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

Advance = Callable[[float, float | None], None]


@dataclass(frozen=True, kw_only=True)
class TableReading:
    """How to read a table. Each field is a flag, and a key of a reading file."""

    encoding: str | None = None
    sheet: str | None = None
    responses_sheet: str | None = None
    crs: str | None = None  # of coordinates that are not degrees
    timezone: str | None = None
    day_first: bool | None = None
    time_format: str | None = None  # the codes of `strptime`, or the name of a count
    length_unit: str | None = None  # of stages that are given as lengths of time
    join_rows: bool | None = None  # whether a log's rows that share a time and a place are one call
    from_date: date | None = None
    to_date: date | None = None  # this day is included
    where: Sequence[str] = ()  # COLUMN=VALUE or COLUMN!=VALUE, in which * matches any text
    background: Sequence[str] = ()  # written like `where`
    trust: Sequence[str] = ()  # roles whose columns are kept though they fail a check
    priorities: Mapping[str, int] = field(default_factory=dict)  # by code, or by pattern
    columns: Mapping[str, str] = field(default_factory=dict)  # by role: a name, number or "none"


@dataclass(frozen=True, kw_only=True)
class TableOptions(TableReading):
    """A reading, with what holds for one run only."""

    responses: Path | None = None  # a second table, with a row for each unit sent to a call
    near: tuple[float, float] | None = None  # (lat, lon), whose region hints at a code page
    may_ask: bool = False  # whether a code page in doubt is a refusal, or only a note
    refuse: bool = True  # whether a failed check is a refusal, or only a finding
    advance: Advance = lambda done, total: None

"""A log of what a service's units did: a row for each unit sent, with the times of its stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats, Ints
from ...runtime.csv_files import write_csv
from ..tables.local_time import HOUR_S
from ..tables.timestamps import format_moments
from .call_log import CallLog
from .milestones import Milestone

Texts = NDArray[np.object_]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

NOWHERE = -1

# The longest that it can take to come to each milestone from the one before, in hours.
_LONGEST_H = (0, 12, 1, 3, 6, 4, 12)
_LONGEST_SPAN_H = 12


class Span(NamedTuple):
    start: Milestone
    end: Milestone

    @property
    def longest_s(self) -> float:
        return HOUR_S * min(sum(_LONGEST_H[self.start + 1 : self.end + 1]), _LONGEST_SPAN_H)


RESPONSE = Span(Milestone.RECEIVED, Milestone.ARRIVED)


@dataclass(frozen=True, eq=False)
class ResponseLog:
    """All but `calls` and `stages` have an entry for each row. Unknown text is empty."""

    calls: CallLog
    stages: frozenset[Milestone]  # that the log has times for
    call: Rows
    times_s: Floats  # rows by milestones, from the call's receipt; NaN where there is none
    unit: Texts
    type: Texts
    station: Texts  # the unit's home, as the log spells it if the scenario has no such station
    origin: Ints  # the vertex that it set out from, or NOWHERE
    hospital: Texts
    kind: Texts  # of call
    district: Texts
    kinds: Mapping[str, Texts] = field(default_factory=dict)  # columns with few values, by name

    def __len__(self) -> int:
        return len(self.call)

    @cached_property
    def priority(self) -> NDArray[np.int64]:
        return self.calls.priorities[self.call]

    @cached_property
    def vertex(self) -> Ints:
        return self.calls.vertices[self.call]

    @cached_property
    def received_s(self) -> Floats:
        return self.calls.unix_s[self.call]

    def has(self, milestone: Milestone) -> Mask:
        return np.asarray(~np.isnan(self.times_s[:, milestone]))

    def raw_s(self, span: Span) -> Floats:
        return self.times_s[:, span.end] - self.times_s[:, span.start]

    def span_s(self, span: Span) -> Floats:
        """The span in each row. It is NaN where it is missing, reversed or too long to be true."""
        times_s = self.raw_s(span)
        return np.where((times_s >= 0) & (times_s <= span.longest_s), times_s, np.nan)

    @cached_property
    def is_first(self) -> Mask:
        """Whether the row is of the first unit to arrive at its call."""
        arrived_s = self.span_s(RESPONSE)
        order = np.lexsort((arrived_s, self.call))
        first = np.zeros(len(self), dtype=bool)
        first[order[np.diff(self.call[order], prepend=-1) > 0]] = True
        return np.asarray(first & ~np.isnan(arrived_s))

    @cached_property
    def response_s(self) -> Floats:
        """The response time of each call, or NaN if no unit arrived."""
        response_s = np.full(len(self.calls), np.nan)
        response_s[self.call[self.is_first]] = self.times_s[self.is_first, Milestone.ARRIVED]
        return response_s

    def take_rows(self, rows: Mask | Rows) -> ResponseLog:
        columns = {it.name: getattr(self, it.name) for it in fields(self)}
        taken: dict[str, Any] = {
            name: it[rows] for name, it in columns.items() if isinstance(it, np.ndarray)
        }
        return replace(self, **taken, kinds={name: it[rows] for name, it in self.kinds.items()})

    def take_calls(self, calls: Mask) -> ResponseLog:
        part = self.take_rows(calls[self.call])
        return replace(part, calls=self.calls.take(calls), call=(calls.cumsum() - 1)[part.call])

    def write(self, path: Path, origins: Sequence[tuple[float, float] | None] = ()) -> None:
        """Writes the log with columns that `read_response_log` needs no flag for."""
        calls = self.calls.take(self.call)
        columns: dict[str, Sequence[Any]] = {
            "id": calls.ids.tolist(),
            "time": format_moments(calls.unix_s, calls.offset_s),
            "lat": calls.lat.round(6).tolist(),
            "lon": calls.lon.round(6).tolist(),
            "priority": calls.priorities.tolist(),
            "unit": self.unit.tolist(),
            "type": self.type.tolist(),
        }
        for milestone in sorted(self.stages - {Milestone.RECEIVED}):
            unix_s = calls.unix_s + np.nan_to_num(self.times_s[:, milestone])
            texts = np.array(format_moments(unix_s, calls.offset_s), dtype=object)
            columns[milestone.role] = np.where(self.has(milestone), texts, "").tolist()
        columns["hospital"] = self.hospital.tolist()
        if origins:
            columns["origin_lat"] = [point and round(point[0], 6) for point in origins]
            columns["origin_lon"] = [point and round(point[1], 6) for point in origins]
        write_csv(path, list(columns), zip(*columns.values(), strict=True))

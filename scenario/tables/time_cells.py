"""The times of many rows as an array, for arithmetic on a whole column."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.graph import Floats
from .coded import Columns
from .dates import parse_date
from .moments import LONGEST_TIME, Moment, parse_clock, parse_moment
from .time_columns import TimeSource

DAYS, CLOCK, OFFSET = slice(3), 3, 4  # the columns of such an array


def as_numbers(moments: Iterable[Moment]) -> Floats:
    """A row for each: the day in its three readings, the seconds, and the offset. NaN for none."""
    rows = [
        (*(when[:3] if when else [None] * 3), *(clock[:2] if clock else [math.nan] * 2))
        for when, clock in moments
    ]
    return np.array(rows, dtype=float).reshape(-1, 5)


class TimeCells:
    """Gathers one time from each row."""

    def __init__(self, source: TimeSource) -> None:
        self._source = source
        self._batches: list[Any] = []

    def extend(self, rows: list[list[str]], columns: Columns) -> None:
        import pyarrow as pa

        source = self._source
        if source.is_plain:
            self._batches.append(pa.array(columns[source.index], pa.string()))
        else:
            self._batches.append(as_numbers(map(source.read, rows)))

    def numbers(self) -> Floats:
        return _parsed(self._batches) if self._source.is_plain else np.vstack(self._batches)


def _parsed(batches: list[Any]) -> Floats:
    """Nearly every log writes `DATE CLOCK`, so each distinct date and clock is parsed just once."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.chunked_array(batches).cast(pa.large_string()).combine_chunks()
    mark = "T" if any(it[10:11] == "T" for it in cells[:500].to_pylist()) else " "
    halves = pc.split_pattern(cells, mark, max_splits=1)
    halves = pc.list_slice(halves, 0, 2, return_fixed_size_list=True)
    days, clocks = (pc.list_element(halves, it).fill_null("").dictionary_encode() for it in (0, 1))
    dates = (
        (parse_date(it) if len(it) < LONGEST_TIME else None, None)
        for it in days.dictionary.to_pylist()
    )
    times = (
        (None, parse_clock(it) if len(it) < LONGEST_TIME else None)
        for it in clocks.dictionary.to_pylist()
    )
    numbers = as_numbers(dates).T.take(days.indices.to_numpy(), axis=1).T  # stored by column
    numbers[:, CLOCK:] = as_numbers(times)[:, CLOCK:][clocks.indices.to_numpy()]
    rest = np.flatnonzero(~has_date(numbers) | np.isnan(numbers[:, CLOCK]))
    others = cells.take(rest).dictionary_encode()
    numbers[rest] = as_numbers(map(parse_moment, others.dictionary.to_pylist()))[
        others.indices.to_numpy()
    ]
    return np.asarray(numbers)


def has_date(numbers: Floats) -> NDArray[np.bool_]:
    return ~(np.isnan(numbers[:, 0]) & np.isnan(numbers[:, 1]) & np.isnan(numbers[:, 2]))

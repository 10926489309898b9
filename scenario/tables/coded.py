"""A column in which few values repeat, so that work on a value is done once."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

Columns = Sequence[Sequence[str]]  # a batch of rows, transposed


class CodedColumn:
    def __init__(self, index: int) -> None:
        self.index = index
        self._codes: defaultdict[str, int] = defaultdict(count().__next__)
        self._batches: list[bytes] = []

    def extend(self, columns: Columns) -> None:
        cells = columns[self.index]
        codes = itemgetter(*cells, cells[0])(self._codes)[:-1]  # with two or more it gives a tuple
        self._batches.append(struct.pack(f"{len(codes)}i", *codes))

    @property
    def _rows(self) -> NDArray[np.intc]:
        return np.frombuffer(b"".join(self._batches), np.intc)

    @property
    def values(self) -> list[str]:
        """The distinct cells, in the order of their first rows."""
        return list(self._codes)

    def commonest_first(self) -> list[str]:
        values = self.values
        return [values[code] for code in np.argsort(-np.bincount(self._rows), kind="stable")]

    def spread(self, by_value: Sequence[Any], kind: type | None = None) -> NDArray[Any]:
        """An entry for each row, from an entry for each of `values`."""
        return np.array(by_value, dtype=kind).take(self._rows)

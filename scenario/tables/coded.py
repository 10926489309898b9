"""A column in which few values repeat, so that work on a value is done once."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray


class CodedColumn:
    def __init__(self, index: int) -> None:
        self.index = index
        self._codes: defaultdict[str, int] = defaultdict(count().__next__)
        self._rows = array("i")

    def extend(self, rows: Iterable[list[str]]) -> None:
        self._rows.extend(map(self._codes.__getitem__, map(itemgetter(self.index), rows)))

    @property
    def values(self) -> list[str]:
        """The distinct cells, in the order of their first rows."""
        return list(self._codes)

    def commonest_first(self) -> list[str]:
        values = self.values
        return [values[code] for code in np.argsort(-np.bincount(self._rows), kind="stable")]

    def spread(self, by_value: Sequence[Any], kind: type | None = None) -> NDArray[Any]:
        """An entry for each row, from an entry for each of `values`."""
        return np.array(by_value, dtype=kind).take(np.array(self._rows))

"""A least-recently-used cache with a budget in bytes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

_ENTRY_OVERHEAD_BYTES = 400


class Cache:
    """Holds only what can be computed again."""

    def __init__(self, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self.size_bytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: Hashable, value: object, size_bytes: int) -> None:
        self.size_bytes -= self._entries.pop(key, (None, 0))[1]
        size_bytes += _ENTRY_OVERHEAD_BYTES
        self._entries[key] = value, size_bytes
        self.size_bytes += size_bytes
        while self.size_bytes > self.budget_bytes and len(self._entries) > 1:
            self.size_bytes -= self._entries.popitem(last=False)[1][1]

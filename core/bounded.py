"""Keeping a table of recent things from growing."""

from __future__ import annotations

from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def evict_oldest(entries: dict[Key, Value], keep: int) -> list[Key]:
    """Remove the first entries until `keep` are left, and return their keys."""
    evicted = []
    while len(entries) > keep:
        evicted.append(next(iter(entries)))
        del entries[evicted[-1]]
    return evicted

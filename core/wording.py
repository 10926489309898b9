"""Putting users' text into messages."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_QUOTE = 60


def quoted(text: object) -> str:
    """In quotes, shortened, and with control characters escaped so that no terminal obeys them."""
    whole = str(text)
    return repr(whole if len(whole) <= _LONGEST_QUOTE else f"{whole[:_LONGEST_QUOTE]}...")


def listed(items: Iterable[object], *, limit: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them."""
    by_folded = {word.casefold(): word for word in known}
    if nearest := get_close_matches(given.casefold(), by_folded, n=1):
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"Choose from {listed(map(quoted, by_folded.values()), limit=20)}."

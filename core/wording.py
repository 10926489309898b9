"""Putting users' text into names and messages, so that no terminal obeys it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from html import escape

# A regular expression's class: C0, C1, and the marks that reverse the direction of text.
CONTROLS = r"\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069"

_GAPS = re.compile(rf"[\s{CONTROLS}]+")
_LONGEST_QUOTE = 60


def one_line(text: str) -> str:
    """For a name that is kept: each run of spaces and control characters becomes one space."""
    return _GAPS.sub(" ", text).strip()


def printable(text: str) -> str:
    """For text that is shown: control characters are escaped, so that the reader sees them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: object) -> str:
    """In quotes, shortened, and with control characters escaped so that no terminal obeys them."""
    whole = str(text)
    return repr(whole if len(whole) <= _LONGEST_QUOTE else f"{whole[:_LONGEST_QUOTE]}...")


def listed(items: Iterable[object], *, limit: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def tallied(items: Iterable[str], *, limit: int = 8) -> str:
    """Repeats are counted, as in `ALS, 20*BLS`."""
    parts = (item if count == 1 else f"{count}*{item}" for item, count in Counter(items).items())
    return listed(parts, limit=limit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def clock(seconds: float) -> str:
    """Minutes and seconds."""
    minutes, rest = divmod(round(max(seconds, 0)), 60)
    return f"{minutes}:{rest:02}"


def span(duration_s: float) -> str:
    """As a person would say it: "8 min" or "7 min 30 s"."""
    minutes, seconds = divmod(round(max(duration_s, 0)), 60)
    parts = [f"{minutes:,} min"] * bool(minutes) + [f"{seconds} s"] * (seconds > 0 or not minutes)
    return " ".join(parts)


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them."""
    by_folded = {word.casefold(): word for word in known}
    if nearest := get_close_matches(given.casefold(), by_folded, n=1):
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"Choose from {listed(map(quoted, by_folded.values()), limit=20)}."


def html_summary(title: str, rows: Mapping[str, str]) -> str:
    """A small table, for a notebook."""
    cells = (f"<tr><th>{escape(k)}</th><td>{escape(value)}</td></tr>" for k, value in rows.items())
    return f'<table><tr><th colspan="2">{escape(title)}</th></tr>{"".join(cells)}</table>'

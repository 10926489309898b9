"""The search for calls by text, which a broker's journal and a replay share.

A call matches if each of the query's words occurs in its searchable text. Journals store that text,
so a change to it needs a new version of their format.
"""

from __future__ import annotations

from ..maps.text import without_accents
from .run import CallRecord

_MOST_WORDS = 20


def searchable_text(record: CallRecord) -> str:
    units = [order.unit for order in record.responses] or [record.unit or ""]
    return _folded(" ".join([record.call.id, record.address, *units]))


def query_words(query: str) -> list[str]:
    return _folded(query).split()[:_MOST_WORDS]


def _folded(text: str) -> str:
    """The text without case, accents or the commas of an address."""
    return without_accents(text.casefold().replace(",", " "))

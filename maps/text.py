"""Making text from a map safe to show."""

from __future__ import annotations

from ..core.calls import MAX_NAME_LENGTH
from ..core.wording import one_line

# Leaves room for the position that tells two sites of one name apart.
_LONGEST_NAME = MAX_NAME_LENGTH - len(" (-90.0000, -180.0000)")


def plain_name(text: str) -> str:
    """One short line, with no control characters to act on a terminal."""
    return one_line(text)[:_LONGEST_NAME].strip()

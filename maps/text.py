"""Text from maps and typed files."""

from __future__ import annotations

import unicodedata
from datetime import date, timedelta

from ..core.calls import MAX_NAME_LENGTH
from ..core.wording import one_line

# Leaves room for the position that tells two sites of one name apart.
_LONGEST_NAME = MAX_NAME_LENGTH - len(" (-90.0000, -180.0000)")


def plain_name(text: str) -> str:
    """One short line, with no control characters to act on a terminal."""
    return unicodedata.normalize("NFC", one_line(text))[:_LONGEST_NAME].strip()


def without_accents(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def cell_text(value: object) -> str:
    """A typed value of a workbook or a GIS file, as a CSV file would hold it."""
    match value:
        case str():
            return value
        case None | bytes():
            return ""
        case float():
            return "" if value != value else str(int(value) if value.is_integer() else value)
        case date():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        case _:
            return str(value)

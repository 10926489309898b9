"""Writing tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice, zip_longest
from pathlib import Path

import msgspec

from .files import replacing

# Where the list separator is not a comma, a spreadsheet ignores our quotes and starts a cell after
# each of these. It may also trim a cell's spaces and quotes before it looks for a formula.
_PIECE = re.compile(r"[^;\t\r\n]+")
_FORMULA = re.compile(r"""['"\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]""")
_BLANK_START = re.compile(r"'*[\t\r]")
_SIGN = re.compile(r"[=+\-@\uff1d\uff0b\uff0d\uff20\t\r]")
_BATCH_ROWS = 500
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


@lru_cache(maxsize=4096)  # names and states recur in every row
def guard_cell(text: str) -> str:
    """Put an apostrophe before any part of a text that a spreadsheet could run as a formula."""
    if not _SIGN.search(text) or _NUMBER.fullmatch(text):
        return text
    guarded = _PIECE.sub(lambda piece: "'" * bool(_FORMULA.match(piece[0])) + piece[0], text)
    return "'" * bool(_BLANK_START.match(text)) + guarded


def unguard_cell(text: str) -> str:
    """Undo `guard_cell`."""
    if "'" not in text:
        return text
    plain = _PIECE.sub(lambda it: it[0].removeprefix("'") if _FORMULA.match(it[0]) else it[0], text)
    plain = plain.removeprefix("'") if _BLANK_START.match(plain) else plain
    return text if _NUMBER.fullmatch(plain) else plain


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """None becomes an empty cell."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([guard_cell(name) for name in header])
        remaining = iter(rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            writer.writerows(zip(*map(_cells, zip_longest(*batch)), strict=True))


def _cells(column: Sequence[object]) -> Sequence[object]:
    kinds = set(map(type, column))
    if kinds == {float}:
        # The same shortest digits as `repr`, several times as fast. JSON has no NaN or infinity.
        text = msgspec.json.encode(column).decode()
        return column if "null" in text else text[1:-1].split(",")
    if kinds == {int}:
        return column
    return [guard_cell(cell) if isinstance(cell, str) else cell for cell in column]

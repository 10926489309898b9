"""Reads xlsx, xls, xlsb and ods for `rows.py`, in a confined process."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
)

from ...core.errors import InputError
from ...core.wording import listed, quoted, suggestion
from ...maps.text import cell_text
from ...runtime.files import raise_if_system_error

_BATCH_ROWS = 2000


def read(path: Path, _: Path, *, sheet: str | None) -> Iterator[Any]:
    """Yields the notes and the last line's number, then lists of (line, cells)."""
    try:
        with path.open("rb") as file:  # given a name, calamine would trust its suffix
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise InputError(f"{path} is protected by a password. Save it without one.") from None
    except Exception as error:
        raise_if_system_error(path, error)
        raise InputError(
            f"{path} is truncated, has a password, or is not a workbook. Save it again as xlsx "
            "or CSV."
        ) from None
    notes: list[str] = []
    try:
        chosen = book.get_sheet_by_name(_choose_sheet(path, book, sheet, notes))
    except CalamineError as error:  # a sheet is held as a grid from its first cell to its last
        raise MemoryError if "limit" in str(error) else error from None
    yield notes, chosen.total_height + 1
    rows = _text_rows(chosen)
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield batch


def _choose_sheet(path: Path, book: CalamineWorkbook, wanted: str | None, notes: list[str]) -> str:
    """The named sheet, or else the first that is about as full as any, to skip a cover page."""
    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        for title in titles:
            if title.casefold() == wanted.casefold():
                return title
        raise InputError(f"{path} has no sheet {quoted(wanted)}. {suggestion(wanted, titles)}")
    if len(titles) == 1:
        return titles[0]
    tops = (islice(_text_rows(book.get_sheet_by_name(title)), 12) for title in titles)
    fullness = [sum(sum(map(bool, cells)) > 1 for _, cells in top) for top in tops]
    index = next(index for index, rows in enumerate(fullness) if rows >= max(fullness) / 2)
    notes.append(
        f"Read the sheet {quoted(titles[index])} of {listed(map(quoted, titles))}; "
        "--sheet chooses another."
    )
    return titles[index]


def _text_rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[str]]]:
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]  # so that columns keep the numbers that the user sees
    for line, values in enumerate(sheet.iter_rows(), 1):
        if values.count("") < len(values):
            cells = [cell_text(_with_clock(value)) for value in values]
            if "".join(cells).strip():
                yield line, margin + cells


def _with_clock(value: object) -> object:
    """A workbook has no bare dates: calamine makes one of any time at midnight."""
    return datetime.combine(value, time()) if type(value) is date else value

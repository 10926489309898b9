"""A delimited text table with a column of lines or polygons in WKT, as open-data portals export."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..core.errors import InputError
from .layers import WKT_START

_START = re.compile(WKT_START, re.IGNORECASE)
_FIRST_ROWS = 1000  # which show the delimiter


def read_wkt_table(path: Path, text: str) -> tuple[dict[str, Any], Any, str | None]:
    """The other columns by name, the shapes as WKB, and the coordinate system if it is stated."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    delimiter, _, at, srid = _layout(path, text)
    # Of the rows above the first shape, the header is the fullest. The others are titles.
    above = takewhile(lambda row: not any(map(_START.match, row[1])), _rows(text, delimiter))
    start, header = max(above, key=lambda row: sum(map(bool, row[1])), default=(0, []))
    if len(header) <= at:
        raise InputError(f"{path} has no header. Add a line that names its columns.")
    rows, shapes = [], []
    for line, cells in _rows(text, delimiter):
        if line > start and cells != header:
            if any(cells[len(header) :]):
                raise InputError(f"{path}, line {line}, has more cells than the header.")
            rows.append(cells + [""] * (len(header) - len(cells)))
            shapes.append(_wkb(rows[-1][at], f"{path}, line {line}"))
    columns = {
        name: np.array([row[index] for row in rows], dtype=object)
        for index, name in enumerate(header)
        if name and index != at
    }
    return columns, np.array(shapes, dtype=object), srid and f"EPSG:{srid}"


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield reader.line_num, cells


def _layout(path: Path, text: str) -> tuple[str, int, int, str | None]:
    """The delimiter that leaves a shape whole in a cell; its row's width, its column, its SRID."""
    found: list[tuple[str, int, int, str | None]] = []
    for delimiter in ",;\t|":
        layouts = (
            (delimiter, len(cells), at, start[1])
            for _, cells in islice(_rows(text, delimiter), _FIRST_ROWS)
            for at, cell in enumerate(cells)
            if (start := _START.match(cell)) and cell.endswith(")")
        )
        found += islice(layouts, 1)
    if not found:
        raise InputError(f"{path} has no whole shape in one cell. Put each shape in quotes.")
    return max(found, key=lambda layout: layout[1])


def _wkb(cell: str, where: str) -> bytes | None:
    if cell.lower() in ("", "null", "none", "na", "n/a"):
        return None
    start = _START.match(cell)
    with np.errstate(all="ignore"):
        shape = shapely.from_wkt(cell[start.end() if start else 0 :], on_invalid="fix")
    if shape is None:
        raise InputError(
            f"{where}, has a shape that is cut short, or is not WKT. A spreadsheet cuts long "
            "cells, so export the file again."
        )
    return shape.wkb

"""The rows of a delimited text file or a workbook, as text, with their line numbers."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, cast

from ...core.errors import InputError
from ...core.wording import listed, quoted, suggestion
from .encoding import (
    STRAY_BYTES,
    check_encoding,
    check_is_file,
    is_mostly_utf8,
    legacy_encoding,
    marked_encoding,
    other_kind,
)

MAX_TABLE_BYTES = 4 * 2**30  # after decompression
MAX_LINE_CHARACTERS = 2**20

Row = tuple[int, list[str]]
Advance = Callable[[float, float | None], None]

_DELIMITERS = "\t;|,"  # on a tie the first wins, since commas also stand in numbers
_END = "\uffff"  # a last line of our own: an unclosed quote swallows it
_ROWS_PER_REPORT = 5000


def raw_rows(
    path: Path, notes: list[str], *, encoding: str | None, sheet: str | None, advance: Advance
) -> Generator[Row, None, None]:
    """Rows that are not blank. What had to be assumed is added to `notes`."""
    check_is_file(path, max_bytes=MAX_TABLE_BYTES)
    with path.open("rb") as file:
        signature = file.read(4)
        file.seek(0)
        if signature == b"PK\x03\x04":
            yield from _workbook_rows(path, file, sheet, notes, advance)
            return
        size = path.stat().st_size
        is_gzip = signature.startswith(b"\x1f\x8b")
        data = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
        try:
            encoding, errors = _choose_encoding(path, data, encoding, notes)
            with io.TextIOWrapper(data, encoding, errors, newline="") as text:
                for count, row in enumerate(_delimited_rows(path, text)):
                    if count % _ROWS_PER_REPORT == 0:
                        advance(file.tell(), size)
                    yield row
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is truncated or damaged. Get a whole copy.") from None
        except UnicodeError:
            raise InputError(
                f"{path} is truncated, or is not {encoding} throughout. Save it as UTF-8, or "
                "name its encoding with --encoding."
            ) from None


def _choose_encoding(
    path: Path, data: IO[bytes], given: str | None, notes: list[str]
) -> tuple[str, str]:
    """The encoding, and what to do with bytes that do not fit it."""
    start = data.read(4096)
    if kind := other_kind(start):
        raise InputError(f"{path} is {kind}, not a table. Save it as CSV, TSV or xlsx.")
    data.seek(0)
    not_utf8 = _first_block_not_utf8(path, data)
    data.seek(0)
    known = marked_encoding(start) or (given and check_encoding(given))
    if not_utf8 and (known == "utf-8-sig" or (not known and is_mostly_utf8(not_utf8))):
        notes.append("Some of its bytes are not UTF-8, and were read as cp1252.")
        return "utf-8-sig", STRAY_BYTES
    if known or not not_utf8:
        return known or "utf-8", "strict"
    guess = legacy_encoding(not_utf8)
    notes.append(f"It is not UTF-8, so it was read as {guess}. If names look wrong, save as UTF-8.")
    return guess, STRAY_BYTES


def _first_block_not_utf8(path: Path, data: IO[bytes]) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    found = None
    while block := data.read(2**20):
        if data.tell() > MAX_TABLE_BYTES:
            raise InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES // 2**30} GiB.")
        try:
            decoder.decode(b"" if found else block)
        except UnicodeDecodeError:
            found = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])
            decoder.reset()
    return found


class _Lines:
    """A text file's lines, and whether the last one read was ended."""

    def __init__(self, path: Path, text: IO[str]) -> None:
        self._path = path
        self._text = text
        self.ended = True

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_LINE_CHARACTERS):
            if line[-1] not in "\r\n":
                if len(line) == MAX_LINE_CHARACTERS:
                    raise InputError(f"{self._path} has a line of over a million characters.")
                line = line.rstrip("\x1a\0")
                self.ended = False
            yield line.lstrip("\ufeff")


def _choose_delimiter(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""

    def regularity(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return widths.total(), max(widths.values(), default=0)

    best = max(_DELIMITERS, key=regularity)
    return best if regularity(best)[0] else ","


def _delimited_rows(path: Path, text: IO[str]) -> Iterator[Row]:
    source = _Lines(path, text)
    lines = iter(source)
    first = list(islice(lines, 100))
    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', first[0]) if first else None
    if declared:
        first[0] = "\n"
    delimiter = declared[1] if declared else _choose_delimiter(first)
    reader = csv.reader(chain(first, lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    last: Row | None = None  # held back, in case the file ends in the middle of it
    widths: dict[int, int] = defaultdict(int)
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise csv.Error
                break
            if cells and (cells[0].strip() or "".join(cells).strip()):
                if last:
                    yield last
                last = line, cells
                widths[len(cells)] += 1
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quote opens and never closes. The file may be truncated."
        ) from None
    if last and not source.ended and _is_cut_short(last[1], widths):
        raise InputError(
            f"{path} ends in the middle of line {last[0]}, so it seems to be truncated. "
            "Get a whole copy, or delete that line."
        )
    if last:
        yield last


def _is_cut_short(cells: list[str], widths: Mapping[int, int]) -> bool:
    is_footer = re.match(r"\W*(total|sum|source|note|end)|#", cells[0], re.I)
    return (
        not is_footer
        and widths[len(cells)] == 1
        and len(cells) < max(widths, key=widths.__getitem__)
    )


def _workbook_rows(
    path: Path, file: IO[bytes], wanted: str | None, notes: list[str], advance: Advance
) -> Iterator[Row]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_TABLE_BYTES:
                raise InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES // 2**30} GiB.")
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = load_workbook(file, read_only=True, data_only=True)
        sheet = _choose_sheet(path, book.worksheets, wanted, notes)
        total = sheet.max_row
        sheet.reset_dimensions()  # some programs state them wrongly
        for line, cells in _text_rows(sheet.iter_rows(values_only=True)):
            if line % _ROWS_PER_REPORT == 0:
                advance(line, total)
            yield line, cells
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(
            f"{path} is truncated, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | None, notes: list[str]) -> Any:
    """Unless one is named, the first that is about as full as any: not a cover page."""
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        raise InputError(f"{path} has no sheet {quoted(wanted)}. {suggestion(wanted, titles)}")
    if len(sheets) == 1:
        return sheets[0]
    fullness = [
        sum(sum(map(bool, cells)) > 1 for _, cells in _text_rows(islice(sheet.values, 12)))
        for sheet in sheets
    ]
    index = next(index for index, rows in enumerate(fullness) if rows >= max(fullness) / 2)
    notes.append(
        f"Read the sheet {quoted(titles[index])} of {listed(map(quoted, titles))}; "
        "--sheet chooses another."
    )
    return sheets[index]


def _text_rows(rows: Iterable[Iterable[object]]) -> Iterator[Row]:
    for line, values in enumerate(rows, 1):
        cells = [_as_text(value) for value in values]
        if "".join(cells).strip():
            yield line, cells


def _as_text(value: object) -> str:
    match value:
        case None:
            return ""
        case datetime():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        case float() if value.is_integer():
            return str(int(value))
        case _:
            return str(value)

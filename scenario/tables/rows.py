"""The rows of a delimited text file or a workbook, as text, with their line numbers."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, cast

from ...core.errors import InputError
from ...core.wording import listed, quoted
from ...maps.code_pages import check_encoding, legacy_encoding, marked_encoding
from ...maps.packed import blocks, members, open_unpacked
from ...runtime.confined import read_confined
from ...runtime.files import raise_if_system_error
from .encoding import STRAY_BYTES, is_mostly_utf8, other_kind
from .options import Advance, TableOptions

MAX_TABLE_BYTES = 4 * 2**30  # after decompression
MAX_ROW_CHARACTERS = 2**22
MAX_COLUMNS = 2000
FORMATS = "CSV, TSV, a workbook, GeoJSON, KML, a shapefile, a GeoPackage or Parquet"

Row = tuple[int, list[str]]

_DELIMITERS = "\t;|,"  # on a tie the first wins, since commas also stand in numbers
_END = "\uffff"  # a last line of our own: an unclosed quote swallows it
_ROWS_PER_REPORT = 5000
_FIRST_LINES, _FIRST_CHARACTERS = 100, 2**20  # which show the delimiter


def raw_rows(path: Path, notes: list[str], options: TableOptions) -> Generator[Row, None, None]:
    """Rows that are not blank. What had to be assumed is added to `notes`."""
    try:
        with _open_text(path) as data:
            if data is None:
                yield from _workbook_rows(path, options.sheet, notes, options.advance)
                return
            encoding, errors = _choose_encoding(path, data, options, notes)
            size = data.tell()
            data.seek(0)
            with io.TextIOWrapper(data, encoding, errors, newline="") as text:
                for count, row in enumerate(_delimited_rows(path, text)):
                    if count % _ROWS_PER_REPORT == 0:
                        options.advance(data.tell(), size)
                    yield row
    except (EOFError, zlib.error, OSError, zipfile.BadZipFile) as error:
        raise_if_system_error(path, error)
        raise InputError(f"{path} is truncated or damaged. Get a whole copy.") from None
    except UnicodeError:
        raise InputError(
            f"{path} is truncated, or is not in one encoding throughout. Save it as UTF-8, or "
            "name its encoding with --encoding."
        ) from None


def within_limits(path: Path, rows: Iterable[Row]) -> Iterator[Row]:
    """Spreadsheets pad rows with thousands of empty cells, which are dropped."""
    for line, cells in rows:
        if len(cells) > MAX_COLUMNS:
            if any(cells[MAX_COLUMNS:]):
                raise InputError(f"{path}, line {line}, has over {MAX_COLUMNS:,} columns.")
            del cells[MAX_COLUMNS:]
        yield line, cells


@contextmanager
def _open_text(path: Path) -> Iterator[IO[bytes] | None]:
    """The bytes of a text table, unpacked; or None for a workbook."""
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        yield None
    elif signature == b"PK\x03\x04":
        with _open_zipped(path) as member:
            yield member
    else:
        with open_unpacked(path) as data:
            yield cast(IO[bytes], data)


@contextmanager
def _open_zipped(path: Path) -> Iterator[IO[bytes] | None]:
    try:
        with zipfile.ZipFile(path) as archive:
            is_workbook = members(archive, "workbook.xml", "workbook.bin", "content.xml")
            tables = members(archive, ".csv", ".tsv") or members(archive, ".txt")
            if not is_workbook and len(tables) != 1:
                held = listed(map(quoted, tables or archive.namelist()), limit=4)
                raise InputError(
                    f"{path} is a zip archive of {held}. Unpack it, and give one table."
                )
            member = None if is_workbook else archive.open(tables[0])
    except InputError:
        raise
    except (RuntimeError, ValueError):  # zipfile's errors for a password, or an unknown method
        raise InputError(f"{path} has a password, or is damaged. Unpack it first.") from None
    try:
        yield member
    finally:
        if member:
            member.close()


def _choose_encoding(
    path: Path, data: IO[bytes], options: TableOptions, notes: list[str]
) -> tuple[str, str]:
    """The encoding, and what to do with bytes that do not fit it. Reads `data` to its end."""
    start = data.read(4096)
    if kind := other_kind(start):
        raise InputError(f"{path} is {kind}, not a table. Give {FORMATS}.")
    data.seek(0)
    not_utf8 = _first_block_not_utf8(path, data)
    known = marked_encoding(start) or (options.encoding and check_encoding(options.encoding))
    if not_utf8 and (known == "utf-8-sig" or (not known and is_mostly_utf8(not_utf8))):
        notes.append("Some of its bytes are not UTF-8, and were read as cp1252.")
        return "utf-8-sig", STRAY_BYTES
    if known or not not_utf8:
        return known or "utf-8", "strict"
    guess, doubt = legacy_encoding(not_utf8, options.near)
    if doubt and options.may_ask:
        raise InputError(f"{path} is not UTF-8, and may say {doubt}. Choose with --encoding.")
    advice = f"It may say {doubt}:" if doubt else "If names look wrong,"
    notes.append(f"It is not UTF-8, so it was read as {guess}. {advice} save as UTF-8.")
    return guess, STRAY_BYTES


def _first_block_not_utf8(path: Path, data: IO[bytes]) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    found = None
    for block in blocks(path, data, max_bytes=MAX_TABLE_BYTES):
        try:
            decoder.decode(b"" if found else block)
        except UnicodeDecodeError:
            lines = [line for line in block.splitlines() if not line.isascii()]
            found = b"\n".join(lines[:500]) or b"\xff"
            decoder.reset()
    return found


class _Lines:
    """A text file's lines, and whether the last one read was ended."""

    def __init__(self, path: Path, text: IO[str]) -> None:
        self._path = path
        self._text = text
        self.ended = True
        self.row_characters = 0  # read since the last row ended, which its reader must reset

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_ROW_CHARACTERS):
            self.row_characters += len(line)
            if line[-1] not in "\r\n":
                if len(line) == MAX_ROW_CHARACTERS:
                    raise InputError(f"{self._path} has a line of over four million characters.")
                line = line.rstrip("\x1a\0")
                self.ended = False
            if self.row_characters > MAX_ROW_CHARACTERS + _FIRST_CHARACTERS:
                raise csv.Error
            yield line.lstrip("\ufeff")


def _choose_delimiter(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""

    def regularity(delimiter: str) -> tuple[int, int]:
        try:
            rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0, 0
        return widths.total(), max(widths.values(), default=0)

    best = max(_DELIMITERS, key=regularity)
    return best if regularity(best)[0] else ","


def _first_lines(source: _Lines, lines: Iterator[str]) -> list[str]:
    first = []
    for line in lines:
        first.append(line)
        if len(first) == _FIRST_LINES or source.row_characters > _FIRST_CHARACTERS:
            break
    return first


def _delimited_rows(path: Path, text: IO[str]) -> Iterator[Row]:
    source = _Lines(path, text)
    lines = iter(source)
    # The module's own limit, which is global, would refuse a long outline or narrative.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_CHARACTERS))
    first = _first_lines(source, lines)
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
            line, source.row_characters = reader.line_num + 1, 0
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
    path: Path, sheet: str | None, notes: list[str], advance: Advance
) -> Iterator[Row]:
    with closing(read_confined(f"{__package__}.workbook_source", path, {"sheet": sheet})) as parts:
        remarks, total = next(parts)
        notes += remarks
        for batch in parts:
            yield from map(tuple, batch)
            advance(batch[-1][0], total)

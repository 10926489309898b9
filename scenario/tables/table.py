"""A table that someone brought: its header, its rows, and an account of how it was read."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.wording import counted, listed, quoted, suggestion
from ...maps.layers import layer_format, open_layer
from .encoding import check_is_file
from .headers import folded_name
from .import_report import ImportReport
from .options import TableOptions
from .patterns import Patterns, split_condition
from .rows import MAX_TABLE_BYTES, Row, raw_rows, within_limits
from .shapes import SHAPES, is_polygon, layer_rows, with_points_inside
from .values import is_missing, parse_degrees, parse_point, tidy_name

__all__ = ["InputTable", "TableOptions", "names_a_flag", "open_table"]

MAX_ROWS = 20_000_000

_SAMPLE_ROWS = 500
_SAMPLE_CHARACTERS = 2**23
_TITLE_ROWS = 30
_SHAPEFILE_NAME_LENGTH = 10
_KIND_NAMES = ("calltype", "facilitytype", "incidenttype", "type", "category", "kind")

# For each role that a column can play, its usual names as `folded_name` gives them, best first.
Vocabulary = Mapping[str, Sequence[str]]


def names_a_flag(error: InputError) -> bool:
    """Whether a message advises a flag that says how to read a table."""
    return bool(re.search(r" --(column|crs|encoding|sheet|day-first|time-format)\b", str(error)))


class ColumnFilter(NamedTuple):
    column: int
    wanted: bool  # whether a row passes if it matches
    patterns: Patterns


class InputTable:
    def __init__(
        self,
        report: ImportReport,
        rows: Iterator[Row],
        vocabulary: Vocabulary,
        options: TableOptions,
        *,
        starts_with_header: bool = False,
    ) -> None:
        self.report = report
        self.path = report.path
        self.options = options
        self._vocabulary = vocabulary
        for flag, roles in (("--column", options.columns), ("--trust", options.trust)):
            for role in {*roles} - vocabulary.keys():
                hint = suggestion(role, vocabulary)
                raise InputError(f"{flag} has no role {quoted(role)}. {hint}")
        self.used: set[int] = set()  # the columns that have a role
        self._sample = _first_rows(rows)
        self._rest = rows
        if not self._sample:
            raise InputError(f"{self.path} is empty.")
        start, self.has_header = (0, True) if starts_with_header else self._find_start()
        self._header_line, self._header_row = self._sample[start] if self.has_header else (0, [])
        del self._sample[: start + self.has_header]
        if not self._sample:
            raise InputError(f"{self.path} has no rows below its first line.")
        width = len(self._header_row) or max(len(cells) for _, cells in self._sample)
        self.header = [tidy_name(cell) for cell in self._header_row] or [""] * width
        self.names = _whole_names(self.header, vocabulary)
        self._samples: dict[int, list[str]] = {}
        if not self.has_header:
            report.notes.append("It has no header, so columns were told apart by their contents.")
        self._place_polygons()

    def _place_polygons(self) -> None:
        """A polygon written as WKT becomes a point inside it."""
        top = (cells for _, cells in self._sample[:5])
        columns = sorted({i for cells in top for i, cell in enumerate(cells) if is_polygon(cell)})
        if columns:
            self.rewrite(lambda rows: with_points_inside(rows, columns))

    def rewrite(self, change: Callable[[Iterator[Row]], Iterator[Row]]) -> None:
        """Changes cells before anything reads them."""
        self._sample, self._rest = list(change(iter(self._sample))), change(self._rest)
        self._samples.clear()

    def _find_start(self) -> tuple[int, bool]:
        """The index of the first row below any title, and whether it is a header."""
        known = {
            *chain(*self._vocabulary.values()),
            *map(folded_name, self.options.columns.values()),
        } - {""}
        top = [cells for _, cells in self._sample[:_TITLE_ROWS]]
        scores = [len(known & {folded_name(c) for c in cells if not _is_data(c)}) for cells in top]
        if max(scores) >= 2:
            return scores.index(max(scores)), True
        filled = [sum(bool(cell.strip()) for cell in cells) for cells in top]
        usual = sorted(filled)[len(filled) // 2]
        start = next(index for index, count in enumerate(filled) if count > usual / 2)
        return start, not any(map(_is_data, top[start]))

    def take_header_as_row(self) -> None:
        """For a table all of text, whose first row turns out to be data."""
        self._sample.insert(0, (self._header_line, self._header_row))
        self.has_header, self._header_row = False, []
        self.header = self.names = [""] * len(self.header)
        self._samples.clear()

    def label(self, index: int) -> str:
        return quoted(self.header[index]) if self.header[index] else f"column {index + 1}"

    def sample(self, index: int) -> list[str]:
        """The first few hundred cells of a column that hold something."""
        if index not in self._samples:
            column = (cells[index] for _, cells in self._sample if index < len(cells))
            self._samples[index] = [cell.strip() for cell in column if not is_missing(cell)]
        return self._samples[index]

    @cached_property
    def sample_rows(self) -> list[list[str]]:
        """The first few hundred rows, each at least as wide as the header."""
        width = len(self.header)
        return [
            cells if len(cells) >= width else cells + [""] * (width - len(cells))
            for _, cells in self._sample
        ]

    def mostly(self, index: int, test: Callable[[str], object]) -> bool:
        cells = self.sample(index)[:60]
        return sum(bool(test(cell)) for cell in cells) > len(cells) / 2

    def column(self, given: str) -> int:
        """The column that the user means by a name or a number."""
        if given in self.header and given:
            return self.header.index(given)
        if folded_name(given) in self.names and folded_name(given):
            return self.names.index(folded_name(given))
        if given.isdecimal() and len(given) < 9 and 1 <= int(given) <= len(self.header):
            return int(given) - 1
        numbers = f"Give a number from 1 to {len(self.header)}."
        hint = suggestion(given, filter(None, self.header)) if self.has_header else numbers
        raise InputError(f"{self.path} has no column {quoted(given)}. {hint}")

    def find(self, role: str, otherwise: Callable[[], int | None] = lambda: None) -> int | None:
        """The column for a role: the user's choice, else one with a usual name, else a guess."""
        if role in self.options.columns:
            return self.given(role)
        usual = self.usual(role)
        return otherwise() if usual is None else usual

    def given(self, role: str) -> int | None:
        """The column that the user chose for a role."""
        given = self.options.columns.get(role, "")
        return None if given.lower() in ("", "none") else self.column(given)

    def usual(self, role: str) -> int | None:
        """The column with the most usual name for a role."""
        for name in self._vocabulary[role]:
            if name in self.names:
                twins = [index for index, other in enumerate(self.names) if other == name]
                return max(twins, key=lambda index: bool(self.sample(index)))
        return None

    def choose(self, role: str, index: int | None) -> int | None:
        """Records a column's role, to tell the user and to save in the reading."""
        if index is not None:
            report, name = self.report, self.header[index]
            self.used.add(index)
            report.columns[role] = self.label(index)
            report.show(role, map(quoted, dict.fromkeys(self.sample(index))))
            is_clear = name.lower() not in ("", "none") and self.column(name) == index
            report.settle(
                columns={**report.reading.columns, role: name if is_clear else str(index + 1)}
            )
        return index

    def fault(self, role: str, problem: str, fix: str) -> None:
        """Reports that a column fails a check, as an error, a finding or a warning."""
        if role in self.options.trust:
            self.report.notes.append(f"Warning: {problem} It is kept, as --trust {role} says.")
        elif self.options.refuse:
            raise InputError(f"{self.path}: {problem} {fix} If it is right, give --trust {role}.")
        else:
            self.report.faults.append(f"{problem} {fix}")

    def unused(self, test: Callable[[int], object]) -> list[int]:
        """The columns with no role that hold something, and pass a test."""
        indices = range(len(self.header))
        return [it for it in indices if it not in self.used and self.sample(it) and test(it)]

    def guess(self, role: str, test: Callable[[int], object]) -> int | None:
        """Chooses as `find` does, and else the first unused column that passes a test."""
        return self.choose(role, self.find(role, lambda: next(iter(self.unused(test)), None)))

    def mention_unused(self, kind: str, indices: Iterable[int]) -> None:
        if labels := listed(map(self.label, indices), limit=40):
            self.report.unused.append(f"These look like {kind}, and were not used: {labels}.")

    def lacks(self, what: str, fix: str) -> InputError:
        found = listed(map(quoted, filter(None, self.header)), limit=12)
        among = f" among {found}" if found else ""
        return InputError(f"{self.path} has no column for {what}{among}. {fix}")

    def mention_kinds(self, advice: str) -> None:
        """Point out a column that seems to mix kinds of row, if nothing filters them."""
        index = next((self.names.index(name) for name in _KIND_NAMES if name in self.names), None)
        if index is not None and not self.options.where:
            kinds = [quoted(kind) for kind, _ in Counter(self.sample(index)).most_common()]
            if len(kinds) > 1:
                self.report.notes.append(
                    f"Rows of every {self.label(index)} were kept ({listed(kinds, limit=4)}). "
                    f"To choose, use {advice}COLUMN=VALUE."
                )

    def rows(self) -> Iterator[Row]:
        """The rows that pass the filters, each as wide as the header. Can be read once."""
        width, report, filters = len(self.header), self.report, self.filters(self.options.where)
        unwanted = 0
        for line, cells in chain(self._sample, self._rest):
            report.row_count += 1
            if report.row_count > MAX_ROWS:
                raise InputError(f"{self.path} has more than {MAX_ROWS:,} rows. Split it.")
            if cells == self._header_row:
                report.skip(line, "repeats the header")
            elif len(cells) > width and self.has_header and "".join(cells[width:]).strip():
                report.skip(line, "has more cells than the header; quote any that hold a separator")
            else:
                if len(cells) < width:
                    cells += [""] * (width - len(cells))
                passes = True
                for index, wanted, patterns in filters:  # all, so that each sees every value
                    passes &= bool(patterns.matching(cells[index])) == wanted
                unwanted += not passes
                if passes:
                    yield line, cells
        if unwanted and unwanted + len(report.skipped) == report.row_count:
            index = next((it.column for it in filters if it.patterns.unmatched), filters[0].column)
            raise InputError(
                f"No row of {self.path} matches {listed(map(quoted, self.options.where))}. "
                f"{self._holds(index)} A * matches any text."
            )
        if unwanted:
            report.notes.append(f"The filter left out {counted(unwanted, 'row')}.")
        for index, _, patterns in filters:
            self.mention_unmatched("--where", index, patterns.unmatched)

    def filters(self, conditions: Iterable[str]) -> list[ColumnFilter]:
        """Values for one column are alternatives."""
        patterns: dict[tuple[int, bool], list[str]] = {}
        for name, wanted, pattern in map(split_condition, conditions):
            patterns.setdefault((self.column(name), wanted), []).append(pattern)
        return [ColumnFilter(*key, Patterns(texts)) for key, texts in patterns.items()]

    def mention_unmatched(self, flag: str, index: int, patterns: Iterable[str]) -> None:
        if texts := listed(map(quoted, patterns)):
            self.report.notes.append(
                f"Warning: no row matches {texts} of {flag}. {self._holds(index)}"
            )

    def _holds(self, index: int) -> str:
        common = [quoted(value) for value, _ in Counter(self.sample(index)).most_common()]
        return f"{self.label(index)} holds {listed(common, limit=5) or 'nothing'}."


def _whole_names(header: Sequence[str], vocabulary: Vocabulary) -> list[str]:
    """The folded names. One that a shapefile has cut short is completed to a usual name."""
    names = [folded_name(name) for name in header]
    if max(map(len, header)) != _SHAPEFILE_NAME_LENGTH:
        return names
    roles = {usual: role for role, known in vocabulary.items() for usual in known}
    for index, (written, name) in enumerate(zip(header, names, strict=True)):
        is_cut = len(written) == _SHAPEFILE_NAME_LENGTH and written[-1].isalpha()
        if is_cut and len(name) > 6 and name not in roles:
            wholes = [usual for usual in roles if usual.startswith(name)]
            if len({roles[usual] for usual in wholes}) == 1:
                names[index] = wholes[0]
    return names


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    first, characters = [], 0
    for row in rows:
        first.append(row)
        characters += sum(map(len, row[1]))
        if len(first) == _SAMPLE_ROWS or (characters > _SAMPLE_CHARACTERS and len(first) > 2):
            break
    return first


def _is_data(cell: str) -> bool:
    has_clock = re.search(r"\d:\d\d", cell)
    return bool(has_clock or parse_point(cell)) or parse_degrees(cell) is not None


@contextmanager
def open_table(path: Path, vocabulary: Vocabulary, options: TableOptions) -> Iterator[InputTable]:
    report = ImportReport(path, options)
    check_is_file(path, max_bytes=MAX_TABLE_BYTES)
    with ExitStack() as stack:
        if is_layer := bool(layer_format(path)):
            given = {role for role, name in options.columns.items() if name != SHAPES}
            wants_shapes = "point" in vocabulary and not {"lat", "lon", "point"} & given
            layer = stack.enter_context(
                open_layer(
                    path,
                    shapes="places" if wants_shapes else None,
                    layer=options.sheet,
                    crs=options.crs,
                    encoding=options.encoding,
                    near=options.near,
                )
            )
            report.notes += layer.notes
            rows = layer_rows(layer, options.advance)
            if layer.has_shapes:  # they are the positions, and are in degrees already
                columns = {**options.columns, "point": SHAPES}
                options = replace(options, columns=columns, crs=None)
        else:
            rows = stack.enter_context(closing(raw_rows(path, report.notes, options)))
        rows = within_limits(path, rows)
        yield InputTable(report, rows, vocabulary, options, starts_with_header=is_layer)

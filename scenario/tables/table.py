"""A table that someone brought: its header, its rows, and an account of how it was read."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import translate
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path

from ...core.errors import InputError
from ...core.wording import counted, listed, quoted, suggestion
from ...maps.layers import layer_format, open_layer
from .encoding import check_is_file
from .headers import folded_name
from .import_report import ImportReport
from .rows import MAX_TABLE_BYTES, Advance, Row, TextHints, raw_rows, within_limits
from .shapes import is_polygon, layer_rows, shape_column, with_points_inside
from .values import is_missing, parse_degrees, parse_point, tidy_name

MAX_ROWS = 20_000_000

_SAMPLE_ROWS = 500
_SAMPLE_CHARACTERS = 2**23
_TITLE_ROWS = 30
_SHAPEFILE_NAME_LENGTH = 10
_KIND_NAMES = ("calltype", "facilitytype", "incidenttype", "type", "category", "kind")

# For each role that a column can play, its usual names as `folded_name` gives them, best first.
Vocabulary = Mapping[str, Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What the user says about a table, where it cannot be worked out."""

    columns: Mapping[str, str] = field(default_factory=dict)  # by role: a name, number or "none"
    where: Sequence[str] = ()  # COLUMN=VALUE or COLUMN!=VALUE, in which * matches any text
    encoding: str | None = None
    sheet: str | None = None
    crs: str | None = None  # of coordinates that are not degrees
    time_format: str | None = None  # the codes of `strptime`, or the name of a count
    join_rows: bool | None = None  # whether a log's rows that share a time and a place are one call
    near: tuple[float, float] | None = None  # (lat, lon), whose region hints at a code page
    may_ask: bool = False  # whether a code page in doubt is a refusal, or only a note
    advance: Advance = lambda done, total: None


def names_a_flag(error: InputError) -> bool:
    """Whether a message advises a flag that says how to read a table."""
    return bool(re.search(r" --(column|crs|encoding|sheet|day-first|time-format)\b", str(error)))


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
        for role in options.columns.keys() - vocabulary.keys():
            raise InputError(f"--column has no role {quoted(role)}. {suggestion(role, vocabulary)}")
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
            self._sample = list(with_points_inside(iter(self._sample), columns))
            self._rest = with_points_inside(self._rest, columns)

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
        """Record a column's role, to tell the user."""
        if index is not None:
            self.report.columns[role] = self.label(index)
        return index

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
        width, report, filters = len(self.header), self.report, self._filters()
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
                for index, passes in filters:
                    if not passes(cells[index]):
                        unwanted += 1
                        break
                else:
                    yield line, cells
        if unwanted and unwanted + len(report.skipped) == report.row_count:
            index = filters[0][0]
            common = [quoted(value) for value, _ in Counter(self.sample(index)).most_common()]
            raise InputError(
                f"No row of {self.path} matches {listed(map(quoted, self.options.where))}. "
                f"{self.label(index)} holds {listed(common, limit=5)}. A * matches any text."
            )
        if unwanted:
            report.notes.append(f"The filter left out {counted(unwanted, 'row')}.")

    def _filters(self) -> list[tuple[int, Callable[[str], bool]]]:
        """A test for each filtered column. Values for one column are alternatives."""
        patterns: dict[tuple[int, bool], list[str]] = {}
        for condition in self.options.where:
            name, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f"Write a filter as COLUMN=VALUE, not {quoted(condition)}.")
            key = self.column(name.removesuffix("!").strip()), not name.endswith("!")
            # Only * is special. The pattern that `translate` makes never backtracks over one.
            glob = re.sub(r"[?\[]", r"[\g<0>]", tidy_name(value).casefold())
            patterns.setdefault(key, []).append(translate(glob))
        return [
            (index, _cell_test(re.compile("|".join(options)), wanted))
            for (index, wanted), options in patterns.items()
        ]


def _whole_names(header: Sequence[str], vocabulary: Vocabulary) -> list[str]:
    """Folded. A shapefile cuts each name short, so one that begins a usual name stands for it."""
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


def _cell_test(pattern: re.Pattern[str], wanted: bool) -> Callable[[str], bool]:
    @lru_cache(maxsize=10_000)
    def passes(cell: str) -> bool:
        return bool(pattern.fullmatch(tidy_name(cell).casefold())) == wanted

    return passes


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
    report = ImportReport(path)
    check_is_file(path, max_bytes=MAX_TABLE_BYTES)
    with ExitStack() as stack:
        if is_layer := bool(layer_format(path)):
            wants_shapes = "point" in vocabulary and not {"lat", "lon", "point"} & {
                *options.columns
            }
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
                columns = {**options.columns, "point": shape_column(layer)}
                options = replace(options, columns=columns, crs=None)
        else:
            hints = TextHints(options.encoding, options.near, options.may_ask)
            text = raw_rows(
                path, report.notes, hints=hints, sheet=options.sheet, advance=options.advance
            )
            rows = stack.enter_context(closing(text))
        rows = within_limits(path, rows)
        yield InputTable(report, rows, vocabulary, options, starts_with_header=is_layer)

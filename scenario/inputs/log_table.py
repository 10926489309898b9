"""Opening a log, which may be one table or two, and may name its columns as NEMSIS does."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ...core.errors import InputError
from ...core.wording import counted, quoted
from ..tables.coordinates import POSITION_NAMES
from ..tables.rows import Row
from ..tables.table import InputTable, TableOptions, open_table
from .incidents import plain_id
from .log_columns import LOG_NAMES, id_rank
from .milestones import STAGES
from .unit_columns import UNIT_ROLES

MAX_RESPONSE_CELLS = 50_000_000  # the table of responses is held in memory

_KEY_ROLES = ("call_key", "response_key")
_ROLES = (*(it.role for it in STAGES), "status", "status_time", *UNIT_ROLES, *_KEY_ROLES)
_VOCABULARY = {**dict.fromkeys(_ROLES, ()), **LOG_NAMES}
_RESPONSE_VOCABULARY = {role: it for role, it in _VOCABULARY.items() if role not in POSITION_NAMES}
_ROW_COUNTERS = ("", "objectid", "fid", "rowid", "row", "index")

# The elements of NEMSIS 3 that can play each role, best first.
_NEMSIS = {
    "id": "eResponse.03",
    "time": "eTimes.01 eTimes.02 eTimes.03",
    "point": "eScene.11",
    "priority": "eDispatch.05",
    "kind": "eDispatch.01",
    "dispatched": "eTimes.03",
    "en_route": "eTimes.05",
    "arrived": "eTimes.06",
    "left_scene": "eTimes.09",
    "at_hospital": "eTimes.11",
    "cleared": "eTimes.13",
    "unit": "eResponse.14 eResponse.13",
    "type": "eResponse.15 eResponse.07",
    "destination": "eDisposition.01",
}
_ELEMENT = re.compile(
    r"\be[ _]?(times|response|scene|dispatch|disposition)[._ -]?(\d\d)(?!\d)", re.I
)
_NOT_VALUES = re.compile(r"770100[135]|not (applicable|recorded|reporting)", re.I)


@contextmanager
def open_log(path: Path, options: TableOptions) -> Iterator[InputTable]:
    is_pair = options.responses is not None
    if not is_pair and options.columns.keys() & _KEY_ROLES:
        raise InputError(f"{path} is to be joined to a table of responses. Give --responses.")
    with open_table(path, _VOCABULARY, replace(options, where=()) if is_pair else options) as table:
        if options.responses:
            table = _joined(table, options.responses, options)
        _take_nemsis_roles(table)
        yield table


def _take_nemsis_roles(table: InputTable) -> None:
    """Assigns roles by NEMSIS element numbers, which are as certain as the user's own choice."""
    matches = {index: _ELEMENT.search(name) for index, name in enumerate(table.header)}
    elements = {f"e{it[1].title()}.{it[2]}": index for index, it in matches.items() if it}
    if not elements:
        return
    table.rewrite(lambda rows: _without_not_values(rows, list(elements.values())))
    given, roles = table.options.columns, {}
    for role, names in _NEMSIS.items():
        indices = [elements[name] for name in names.split() if name in elements]
        fullest = max((len(table.sample(it)) for it in indices), default=0)
        if fullest and not (role == "point" and given.keys() & POSITION_NAMES):
            index = next(it for it in indices if len(table.sample(it)) >= 0.95 * fullest)
            roles[role] = table.header[index]
    if roles.get("time", "") == roles.get("dispatched") and "time" not in given:
        del roles["dispatched"]
        table.report.notes.append(
            "Warning: eTimes.01 and eTimes.02 are often empty, so times count from eTimes.03, "
            "when the unit was notified. They leave out call handling."
        )
    table.options = replace(table.options, columns={**roles, **given})


def _without_not_values(rows: Iterator[Row], columns: Sequence[int]) -> Iterator[Row]:
    for line, cells in rows:
        for index in columns:
            if index < len(cells) and _NOT_VALUES.fullmatch(cells[index].strip()):
                cells[index] = ""
        yield line, cells


def _joined(calls: InputTable, path: Path, options: TableOptions) -> InputTable:
    """Joins the tables. Each response gets a row, after its call's cells and on its call's line."""
    own = TableOptions(encoding=options.encoding, sheet=options.responses_sheet)
    with open_table(path, _RESPONSE_VOCABULARY, own) as responses:
        most = MAX_RESPONSE_CELLS // len(responses.header)
        rows = list(islice(responses.rows(), most + 1))
    if len(rows) > most:
        raise InputError(f"{path} has more than {MAX_RESPONSE_CELLS:,} cells. Split it by date.")
    if responses.header == calls.header:
        raise InputError(f"{path} has the same columns as the log. Is --responses-sheet missing?")
    call_key, key = _find_keys(calls, responses, rows)
    by_call: defaultdict[str, list[Row]] = defaultdict(list)
    for line, cells in rows:
        by_call[plain_id(cells[key])].append((line, cells[: len(responses.header)]))
    report = replace(calls.report, reading=options, row_count=0)  # the lists are shared

    def joined_rows() -> Iterator[Row]:
        names = [f"{it} (responses)" if it in calls.header else it for it in responses.header]
        yield 0, calls.header + names
        first_lines: dict[str, int] = {}
        for line, cells in calls.rows():
            name = plain_id(cells[call_key])
            own_rows = by_call.get(name, []) if name else []
            if own_rows and first_lines.setdefault(name, line) != line:
                raise InputError(
                    f"{calls.path} has {quoted(name)} on lines {first_lines[name]} and {line}, so "
                    "its responses fit two calls. Choose the columns that join the tables with "
                    "--column call_key=NAME --column response_key=NAME."
                )
            for _, response in own_rows or [(0, [])]:
                yield line, cells[: len(calls.header)] + response
        for name in by_call.keys() - first_lines.keys():
            for line, _ in by_call[name]:
                responses.report.skip(line, "it is of no call in the log", name)
        report.notes.append(f"Joined it to the {counted(len(rows), 'row')} of {path.name}.")
        report.notes += responses.report.sentences(with_columns=False)

    key_name = calls.header[call_key] or str(call_key + 1)
    columns = {"id": key_name, **calls.options.columns}
    options = replace(calls.options, where=options.where, columns=columns)
    table = InputTable(report, joined_rows(), _VOCABULARY, options, starts_with_header=True)
    table.choose("call_key", call_key)
    table.choose("response_key", len(calls.header) + key)
    return table


def _find_keys(calls: InputTable, responses: InputTable, rows: list[Row]) -> tuple[int, int]:
    """Finds the columns that join the tables: named as ids or alike, and sharing most values."""

    def candidates(table: InputTable, other: InputTable, role: str) -> list[int]:
        if given := calls.options.columns.get(role):
            return [table.column(given.removesuffix(" (responses)"))]
        ranks = {it: id_rank(table, it) for it in range(len(table.header))}
        alike = [it for it in ranks if table.names[it] in {*other.names} - {*_ROW_COUNTERS}]
        ranked = sorted((rank, it) for it, rank in ranks.items() if rank is not None)
        return list(dict.fromkeys([*(it for _, it in ranked), *alike]))[:20]

    for key in candidates(responses, calls, "response_key"):
        known = {plain_id(cells[key]) for _, cells in rows}
        for call_key in candidates(calls, responses, "call_key"):
            names = [plain_id(cell) for cell in calls.sample(call_key)]
            is_key = len({*names}) > 0.9 * len(names) or "call_key" in calls.options.columns
            if is_key and 5 * sum(name in known for name in names) > min(len(names), len(known)):
                return call_key, key
    raise InputError(
        f"No column of {responses.path} holds the ids of the calls in {calls.path}. Name the two "
        "with --column call_key=NAME --column response_key=NAME."
    )

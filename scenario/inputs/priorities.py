"""From a log's codes to priorities. Which code is the urgent one is never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.wording import listed, quoted
from ..tables.coded import CodedColumn
from ..tables.patterns import Patterns
from ..tables.table import InputTable
from ..tables.values import is_missing, tidy_name

UNMAPPED_PRIORITY = 1

_CLEAN_PRIORITIES = {"1": 1, "2": 2, "3": 3, "": UNMAPPED_PRIORITY}


def parse_priority_mapping(pairs: Iterable[str]) -> dict[str, int]:
    """From `CODE=N`, several of which may be joined by commas."""
    parts = (part for text in pairs for part in re.split(r"(?<==\d)\s*,", text))
    return _checked(part.rpartition("=") for part in parts)


def _checked(parts: Iterable[tuple[str, str, str]]) -> dict[str, int]:
    mapping: dict[str, int] = {}
    for code, equals, priority in parts:
        if not equals or priority.strip() not in ("1", "2", "3"):
            raise InputError(
                f"Write --priority as CODE=N, where N is 1 (the most urgent), 2 or 3, "
                f"not {quoted(code + equals + priority)}."
            )
        if mapping.setdefault(_plain_code(code), int(priority)) != int(priority):
            raise InputError(f"--priority gives the code {quoted(code)} two priorities.")
    return mapping


def _plain_code(cell: str) -> str:
    code = "" if is_missing(cell) else tidy_name(cell).casefold()
    number = re.fullmatch(r"(\d+)([.,]0+)?", code)
    return number[1].lstrip("0") or "0" if number else code


def priorities_of(
    table: InputTable, codes: CodedColumn | None, lines: NDArray[np.int64], *, is_clean: bool
) -> NDArray[np.int64]:
    """The priority of each row. A clean call file needs no mapping."""
    given = _checked((str(code), "=", str(to)) for code, to in table.options.priorities.items())
    if codes is None or not (given or is_clean):
        _warn_unmapped(table, codes)
        return np.full(len(lines), UNMAPPED_PRIORITY)
    found, unmatched = _mapped(codes.values, given or _CLEAN_PRIORITIES)
    if unknown := [cell for cell, priority in found.items() if not priority]:
        where = f"{table.path}, line {lines[np.argmin(codes.spread(list(found.values())))]}"
        names = listed(map(quoted, unknown))
        raise InputError(
            f"{where}: no --priority maps the code {names}. Add CODE=N for each, or '*=N' for "
            "all the rest."
            if given
            else f"{where}: a priority is 1, 2 or 3, not {names}. Map the codes with "
            "`ambuswarm calls import --priority CODE=N`."
        )
    if given:
        table.mention_unmatched("--priority", codes.index, unmatched)
    table.report.show("priority", (f"{quoted(cell)} as {to}" for cell, to in found.items()))
    return codes.spread(list(found.values())).astype(np.int64)


def _mapped(cells: list[str], mapping: Mapping[str, int]) -> tuple[dict[str, int], list[str]]:
    """Each cell's priority or 0, and the codes that match no cell.

    A whole code counts first, then the patterns in their order, and last a lone *.
    """
    patterns = Patterns(code for code in mapping if code != "*")
    found = {}
    for cell in cells:
        code = _plain_code(cell)
        matches = [code, *patterns.matching(cell), *patterns.matching(code), "*"]
        found[cell] = next((mapping[it] for it in matches if it in mapping), 0)
    return found, list(patterns.unmatched)


def _warn_unmapped(table: InputTable, codes: CodedColumn | None) -> None:
    cause = "no priority column was found."
    if codes is not None:
        cause = (
            f"only you know which code in {table.label(codes.index)} is urgent "
            f"({listed(map(quoted, codes.commonest_first()))}). Import with --priority CODE=N for "
            "each, 1 the most urgent."
        )
    warning = f"Warning: all calls get priority {UNMAPPED_PRIORITY}, because {cause}"
    table.report.priority_warning = warning

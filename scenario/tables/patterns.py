"""The patterns of --where, --background and --priority, in which * matches any text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from fnmatch import translate
from functools import lru_cache

from ...core.errors import InputError
from ...core.wording import quoted
from .values import tidy_name


def split_condition(condition: str) -> tuple[str, bool, str]:
    """The column, whether a match is wanted, and the pattern."""
    name, equals, pattern = condition.partition("=")
    if not equals:
        raise InputError(f"Write a filter as COLUMN=VALUE, not {quoted(condition)}.")
    return name.removesuffix("!").strip(), not name.endswith("!"), pattern


class Patterns:
    """Matches cells in any letter case, and remembers which patterns have matched none."""

    def __init__(self, patterns: Iterable[str]) -> None:
        # Only * is special. The expression that `translate` makes never backtracks over one.
        self._compiled = {
            it: re.compile(translate(re.sub(r"[?\[]", r"[\g<0>]", tidy_name(it).casefold())))
            for it in patterns
        }
        self.unmatched = dict.fromkeys(self._compiled)
        self.matching = lru_cache(maxsize=10_000)(self._matching)

    def _matching(self, cell: str) -> list[str]:
        text = tidy_name(cell).casefold()
        found = [pattern for pattern, it in self._compiled.items() if it.fullmatch(text)]
        for pattern in found:
            self.unmatched.pop(pattern, None)
        return found

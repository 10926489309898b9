"""Several names in one cell, such as a call's needs, and looking a name up."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import groupby

from ...core.calls import MAX_NAME_LENGTH, MAX_NEEDS
from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from .values import is_missing, tidy_name

SEPARATORS = ";,|+"
_COUNT_FIRST = re.compile(r"(?P<count>\d{1,9}) ?(?:[*\u00d7] ?|x )(?P<name>.+)")
_COUNT_LAST = re.compile(r"(?P<name>.+?)(?: ?[*\u00d7]| x) ?(?P<count>\d{1,9})")


def split_list(cell: str) -> tuple[str, ...]:
    parts = re.split(f"[{SEPARATORS}]", tidy_name(cell))
    return tuple(part.strip() for part in parts if not is_missing(part))


def parse_needs(cell: str) -> tuple[str, ...]:
    """One need for each unit, from `ALS;engine` or `ALS;20*BLS`."""
    needs: list[str] = []
    for part in split_list(cell):
        if len(part) > MAX_NAME_LENGTH:
            raise InputError(f"a need has at most {MAX_NAME_LENGTH} characters.")
        many = _COUNT_FIRST.fullmatch(part) or _COUNT_LAST.fullmatch(part)
        name, count = (many["name"], int(many["count"])) if many else (part, 1)
        if len(needs) + count > MAX_NEEDS:
            raise InputError(f"a call needs at most {MAX_NEEDS} units.")
        needs += [name] * count
    return tuple(needs)


def format_needs(needs: Sequence[str]) -> str:
    runs = [(name, len(list(run))) for name, run in groupby(needs)]
    return ";".join(f"{n}*{name}" if n > 2 else ";".join([name] * n) for name, n in runs)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name[: 2 * MAX_NAME_LENGTH]).casefold()


def find_name(given: str, known: Collection[str], kind: str, *, if_none: str = "") -> str:
    """The known spelling of a name in any case. `if_none` says how to give some."""
    if given in known:
        return given
    for name in known:
        if _plain(name) == _plain(given):
            return name
    # A spreadsheet turns station 03 into 3.
    same_number = [name for name in known if name.lstrip("0") == given.lstrip("0")]
    if given.isdecimal() and len(same_number) == 1:
        return same_number[0]
    hint = suggestion(given, known) if known else if_none
    raise InputError(f"there is no {kind} {quoted(given)}. {hint}".strip())

"""A date in three columns, and a clock in two or three."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

from .dates import parse_date
from .headers import Hint, unaccented_each, words_of
from .moments import Moment, parse_moment
from .table import InputTable

DATE_PARTS = ("year", "month", "day")
CLOCK_PARTS = ("hour", "minute", "second")

_WORDS = {
    "year": "year yr yyyy jahr annee an ano anno any jaar år rok vuosi год 年 年份 年度 년",
    "month": "month mon mm monat mois mes mese maand månad måned miesiąc месяц 月 月份 월",
    "day": "day dd tag jour dia giorno dag dzień den день 日 일",
    "hour": "hour hr hh stunde heure hora ora uur timme godzina час 时 時 小时 시",
    "minute": "minute min minuto minuut minut minuta минута 分 分钟 분",
    "second": "second sec ss sekunde seconde segundo secondo секунда 秒 초",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in unaccented_each(words)}
_ENDING = re.compile(f"(.*?)({'|'.join(_ROLES)})")
_NOT_A_PART = Hint(
    "week semaine semana setmana woche settimana fiscal birth dayofyear", words="fy dow"
)
_MOST_GROUPS = 60


def part_named(name: str) -> str | None:
    """The first part that a name has as a word: `Day of month` is a day."""
    return next((_ROLES[word] for word in words_of(name) if word in _ROLES), None)


def part_columns(
    table: InputTable, roles: Sequence[str], is_unrelated: Hint
) -> Iterator[dict[str, int]]:
    """Each set of columns, by role, whose names are otherwise alike or leave no choice."""
    by_rest: dict[str, dict[str, int]] = {role: {} for role in _WORDS}
    worded: dict[str, list[int]] = {role: [] for role in _WORDS}
    for index, name in enumerate(table.header):
        if _NOT_A_PART(name) or is_unrelated(name):
            continue
        if role := part_named(name):
            worded[role].append(index)
            by_rest[role].setdefault("".join(w for w in words_of(name) if w not in _ROLES), index)
        elif ending := _ENDING.fullmatch(table.names[index]):  # as in CALLYEAR
            by_rest[_ROLES[ending[2]]].setdefault(ending[1], index)
    for rest in [*by_rest[roles[0]]][:_MOST_GROUPS] or [""]:
        columns: dict[str, int] = {}
        for role in roles:
            # With one year there is one date, though its month may be both numbered and named.
            is_sure = len(worded[role]) == 1 or (role == "month" and len(worded["year"]) == 1)
            found = by_rest[role].get(rest, worded[role][0] if is_sure and worded[role] else None)
            if role in table.options.columns:
                found = table.given(role)
            elif found is None and role == "month":
                found = columns.get("year")  # as in 2023-03
            if found is not None:
                columns[role] = found
        if columns.keys() >= {*roles} - {"second"}:
            yield columns


def parts_reader(columns: dict[str, int]) -> Callable[[list[str]], Moment]:
    indices = list(dict.fromkeys(columns.values()))

    def parts(cells: list[str]) -> list[str]:
        return [cells[index].strip()[:20].removesuffix(".0") for index in indices]

    def read_date(cells: list[str]) -> Moment:
        text = re.sub(r"^(\d{4})(\d\d) ", r"\1 \2 ", " ".join(parts(cells)))
        return parse_date(f"年 {text}"), None  # the mark puts the year first

    def read_clock(cells: list[str]) -> Moment:
        return parse_moment(":".join(part and part.zfill(2) for part in parts(cells)))

    return read_date if "year" in columns else read_clock

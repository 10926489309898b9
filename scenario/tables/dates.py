"""Dates as logs write them, in every reading that their spelling allows."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from functools import cache, lru_cache
from typing import NamedTuple

from .headers import unaccented, unaccented_each
from .local_time import DAYS

EPOCH_DATE = date(1970, 1, 1)
YEARS = range(1971, 2201)  # others are placeholders for "unknown"

_LANGUAGES = (  # noqa: SIM905
    "en fr de de_AT es pt it nl ca gl sv da nb fi is pl cs sk sl hr sr_Latn sr hu ro bg ru uk el "
    "tr et lv lt id"
).split()
_ENGLISH_MONTHS = (  # noqa: SIM905
    "january february march april may june july august september october november december"
).split()
_ENGLISH = {
    name[:length]: month for month, name in enumerate(_ENGLISH_MONTHS, 1) for length in (3, 4, 9)
}
_ENGLISH_DAYS = {name[:length]: day for day, name in enumerate(DAYS) for length in (3, 4, 5, 9)}
_OLDER_ABBREVIATIONS = {"mrz": 3, "maerz": 3}
_FILLERS = frozenset(
    unaccented_each(
        "st nd rd th t at of on the de del d a as las la le er o um am den der om op alle ore il "
        "kl klo r roku g \u0433 года в \u0440 року 年 月 日 号 號 民國 民国 년 월 일"
    )
)
_EASTERN_WEEKDAY = re.compile(r"(星期|周|週)[一二三四五六日天]|[(][月火水木金土日一二三四五六][)]")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_MINGUO_YEARS, _MINGUO_SHIFT = range(80, 200), 1911  # Taiwan's
_BUDDHIST_YEARS, _BUDDHIST_SHIFT = range(2514, 2700), -543  # Thailand's


class Date(NamedTuple):
    """Days since 1970 in each reading, or None where that reading is no date."""

    if_day_first: int | None
    if_month_first: int | None
    if_year_first: int | None
    is_guess: bool = False  # the century, or the meaning of a bare number, was assumed
    month_name: str = ""
    text: str = ""  # kept with a month's name, which another language may read otherwise

    @classmethod
    def on(cls, day: int | None, *, is_guess: bool = False) -> Date | None:
        return None if day is None else cls(day, day, day, is_guess)

    @property
    def readings(self) -> list[int]:
        return [day for day in self[:3] if day is not None]

    def after(self, days: int) -> Date:
        first, second, third = (None if day is None else day + days for day in self[:3])
        return Date(first, second, third, self.is_guess)


def day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (date(year, month, day) - EPOCH_DATE).days if year in YEARS else None
    except (ValueError, OverflowError):
        return None


@cache
def _calendar(language: str) -> tuple[dict[str, int], dict[str, int]]:
    """A language's months and weekdays by name, from the Unicode CLDR."""
    from babel import Locale

    locale = Locale.parse(language)
    months: dict[str, int] = {}
    weekdays: dict[str, int] = {}
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            for month, name in locale.months[context][width].items():
                months[max(_TOKEN.findall(unaccented(name)), key=len)] = month
            for day, name in locale.days[context][width].items():
                weekdays |= dict.fromkeys(_TOKEN.findall(unaccented(name)), day)
    # Many systems cut a name to three letters, whatever the language's own custom.
    for name, month in list(months.items()):
        if {other for known, other in months.items() if known[:3] == name[:3]} == {month}:
            months.setdefault(name[:3], month)
    return months, weekdays


@lru_cache(maxsize=1024)
def months_named(word: str) -> dict[str, int]:
    """By language. `listopad` is November in Polish, and October in Croatian."""
    if month := _ENGLISH.get(word) or _OLDER_ABBREVIATIONS.get(word):
        return dict.fromkeys(_LANGUAGES, month)
    return {it: _calendar(it)[0][word] for it in _LANGUAGES if word in _calendar(it)[0]}


def languages_with(month_names: Collection[str], country: str | None) -> list[str]:
    """Those that know the most of these names, or such of them as the country speaks."""
    known = {it: sum(it in months_named(name) for name in month_names) for it in _LANGUAGES}
    best = [language for language in _LANGUAGES if known[language] == max(known.values())]
    if country is None:
        return best
    from babel.languages import get_official_languages

    return [it for it in best if it in get_official_languages(country, de_facto=True)] or best


@lru_cache(maxsize=1024)
def _is_weekday(word: str) -> bool:
    return word in _ENGLISH_DAYS or any(word in _calendar(language)[1] for language in _LANGUAGES)


def weekdays_named(names: Mapping[int, Sequence[str]]) -> dict[int, int]:
    """The weekday of each name that has a word for one, if together they make most of a week."""
    for language in _LANGUAGES if len(names) >= 7 else _LANGUAGES[:1]:
        known = _ENGLISH_DAYS if language == "en" else _calendar(language)[1]
        days = {key: [known[it] for it in words if it in known] for key, words in names.items()}
        found = {key: own[0] for key, own in days.items() if len(own) == 1}
        if len({*found.values()}) >= (2 if language == "en" else 7):
            return found
    return {}


def in_english(text: str) -> str:
    """With each name of a month that has one meaning as `Jan` to `Dec`."""

    def translate(word: re.Match[str]) -> str:
        months = set(months_named(unaccented(word[0].rstrip("."))).values())
        return _ENGLISH_MONTHS[months.pop() - 1][:3] if len(months) == 1 else word[0]

    return re.sub(r"[^\W\d_]{3,}", translate, text)


@lru_cache(maxsize=2**15)
def parse_date(text: str, language: str = "") -> Date | None:
    """None unless the text is a date and nothing more, weekdays aside."""
    plain = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", unaccented(text.strip()))
    parts = [it for it in _TOKEN.findall(_EASTERN_WEEKDAY.sub(" ", plain)) if it not in _FILLERS]
    if sum(map(str.isdecimal, parts)) < 2:
        return None
    if len(parts) == 4:  # `mar` is Tuesday as well as March, so a weekday is told by its place
        for end in (0, -1):
            if not parts[end].isdecimal() and _is_weekday(parts[end]):
                del parts[end]
                break
    elif len(parts) == 5 and parts[1] == "feira":
        del parts[:2]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(numbers) < 2 or any(len(number) > 4 for number in numbers):
        return None
    if len(numbers) == 3:
        first, second, third = parts
        orders = [(third, second, first), (third, first, second), (first, second, third)]
        name = ""
    else:
        name = next(part for part in parts if not part.isdecimal())
        months = months_named(name)
        if not months:
            return None
        month = str(months.get(language) or next(iter(months.values())))
        orders = [(numbers[1], month, numbers[0])] * 2 + [(numbers[0], month, numbers[1])]
    if len(numbers[0]) > 2 or "年" in text or "년" in text:
        orders = orders[2:] * 3
    days = [day_number(_year(year), int(month), int(day)) for year, month, day in orders]
    if not any(days):
        return None
    is_guess = len(orders[0][0]) < 4
    return Date(days[0], days[1], days[2], is_guess, name, text if name else "")


def _year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 2:
        return year + (2000 if year < 70 else 1900)
    if len(digits) == 3 and year in _MINGUO_YEARS:
        return year + _MINGUO_SHIFT
    return year + _BUDDHIST_SHIFT * (year in _BUDDHIST_YEARS)

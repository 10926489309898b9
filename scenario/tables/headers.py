"""What a column's name says, whatever its case, accents and punctuation."""

from __future__ import annotations

import re
from functools import lru_cache

from ...maps.text import without_accents

_LONGEST_NAME = 200  # the rest of a longer one is ignored
_REMARK = re.compile(r"(?<=.)[(\[].*[)\]]")
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_WORD = re.compile(r"[a-z]+|\d+|[^\W\d_a-z]+")
_NUMBER_SIGN = re.compile(r"#|\u2116|\b[Nn]\.?[°º]")


def unaccented(text: str) -> str:
    """The start of a text, in lower case and without accents."""
    return without_accents(text[:_LONGEST_NAME]).casefold()


def folded_name(name: str) -> str:
    """A column's name without case, accents, punctuation or a remark in brackets."""
    text = _NUMBER_SIGN.sub("number", _REMARK.sub("", name[:_LONGEST_NAME]))
    return "".join(filter(str.isalnum, unaccented(text)))


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """`GeoX (ft)` gives geo, x and ft."""
    text = _NUMBER_SIGN.sub(" number ", _WORD_START.sub(" ", name[:_LONGEST_NAME]))
    return tuple(_WORD.findall(unaccented(text)))


class Hint:
    """Tests whether a column's name has a meaning. `stems` match anywhere, `words` only whole."""

    def __init__(self, stems: str = "", *, words: str = "") -> None:
        longest_first = sorted(unaccented_each(stems), key=len, reverse=True)
        self._stems = re.compile("|".join(longest_first) or "(?!)")
        self._words = frozenset(unaccented_each(words))

    def __call__(self, name: str) -> bool:
        words = words_of(name)
        return not self._words.isdisjoint(words) or bool(self._stems.search("".join(words)))

    def rest(self, name: str) -> str:
        """What else the name says: `scene` for both `scene_lat` and `SceneLatitude`."""
        return self._stems.sub("", "".join(it for it in words_of(name) if it not in self._words))


def unaccented_each(words: str) -> list[str]:
    return [unaccented(word) for word in words.split()]

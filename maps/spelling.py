"""Ranking names against words that were typed in a hurry."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import OSA

from ..core.graph import Floats

# Of what was typed, by weight, the part that a name must hold.
_LEAST_COVER = 0.55
_NUMBER = re.compile(r"0*(\d+)")


class NameIndex:
    """`keys` are names as `search_key` gives them. A rare word counts for more than "street"."""

    def __init__(self, keys: Sequence[str]) -> None:
        rows: defaultdict[str, list[int]] = defaultdict(list)
        split = [key.split() for key in keys]
        for row, words in enumerate(split):
            for word in dict.fromkeys(words):
                rows[word].append(row)
        self._weight = {
            word: float(np.log1p(len(keys) / len(found))) for word, found in rows.items()
        }
        self._totals = np.array([sum(map(self._weight.__getitem__, w)) or 1.0 for w in split])
        self._words = [word for word in rows if not word[0].isdecimal()]
        self._numbers: defaultdict[str, list[str]] = defaultdict(list)
        for word in rows:
            if number := _NUMBER.match(word):
                self._numbers[number[1]].append(word)
        for row, words in enumerate(split):  # "O'Higgins" and "San Martín" are typed as one word
            for first, second in pairwise(words):
                if (joined := first + second).isalpha():
                    rows[joined].append(row)
                    self._weight.setdefault(joined, self._weight[first] + self._weight[second])
        self._rows = dict(rows)
        self._with_joined = [word for word in rows if not word[0].isdecimal()]
        self._rarest = float(np.log1p(len(keys)))
        self._find = lru_cache(maxsize=32)(self._find_word)

    def rank(self, words: Sequence[str], limit: int) -> list[tuple[float, int]]:
        """Scores of up to 1, with their rows, the best first."""
        if not (words and self._rows):
            return []
        found = [self._find(word) for word in words]
        typed = sum(weight * likeness for weight, likeness, _ in found) / sum(f[0] for f in found)
        named = np.minimum(sum(held for _, _, held in found) / self._totals, 1)
        scores = np.where(np.asarray(typed) >= _LEAST_COVER, 0.75 * typed + 0.25 * named, 0)
        rows = np.flatnonzero(scores)
        rows = rows[np.argsort(-scores[rows], kind="stable")[:limit]]
        return list(zip(scores[rows].tolist(), rows.tolist(), strict=True))

    def _find_word(self, typed: str) -> tuple[float, Floats, Floats]:
        """A typed word's weight, and for each row its best likeness and the weight matched."""
        alike = self._alike(typed)
        likeness, held = np.zeros((2, len(self._totals)))
        for word in sorted(alike, key=alike.__getitem__):
            likeness[self._rows[word]] = alike[word]
            held[self._rows[word]] = alike[word] * self._weight[word]
        if not alike:
            return self._rarest / 2, likeness, held
        # A word is as telling as the commonest of its likeliest readings: "av" is "avenida".
        best = max(alike.values())
        weight = min(self._weight[word] for word in alike if alike[word] >= best - 0.25)
        return weight, likeness, held

    def _alike(self, typed: str) -> dict[str, float]:
        if number := _NUMBER.match(typed):  # 3 is "3rd", but 104 Avenue is never 105 Avenue
            return {w: 1.0 if w == typed else 0.9 for w in self._numbers.get(number[1], ())}
        alike: dict[str, float] = {}
        is_telling = len(typed) > 3 or not typed.isascii()
        short = re.compile(".*".join(map(re.escape, typed))) if 1 < len(typed) < 5 else None
        for word in self._words:
            if word.startswith(typed):
                alike[word] = 0.75 + 0.2 * len(typed) / len(word)
            elif is_telling and typed in word:
                alike[word] = 0.65
            elif short and word[0] == typed[0] and short.fullmatch(word):  # "rd", "blvd", "avda"
                alike[word] = 0.7
        slips = (len(typed) > 2) + (len(typed) > 5) + (len(typed) > 10)
        near = process.extract(
            typed, self._with_joined, scorer=OSA.distance, score_cutoff=slips, limit=None
        )
        for word, distance, _ in near:
            likeness = 1 - distance / max(len(typed), len(word))
            alike[word] = max(likeness, alike.get(word, 0))
        return alike

"""Telling a text's encoding: by its mark, or by the language that its bytes spell best.

General detectors need paragraphs, and a station list may hold one foreign word. So each language
scores the reading in its own code page, as a log-likelihood, and the region weighs in. Of 200 lists
of three real street names, this read all rightly, chardet 7.7 read 188, and charset-normalizer 117.
"""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ..core.errors import InputError
from ..core.wording import quoted

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Language(NamedTuple):
    encoding: str
    countries: str
    letters: str = ""  # beyond ASCII, commonest first; none for scripts of thousands
    is_latin: bool = False


_RUSSIAN = "оаеинрсктлвяпдмуйьыцгбзчжшхюфщэёъ"
_LANGUAGES = (
    _Language("cp1252", "FR BE CH LU MC CA HT MA DZ TN SN CI", "éèôàêçâîëûïùœÿü", True),
    _Language("cp1252", "DE AT CH LI LU", "üäößé", True),
    _Language("cp1252", "ES MX AR CL CO PE VE EC BO UY PY CU GT US PH", "óíáéñúüºª", True),
    _Language("cp1252", "PT BR AO MZ", "ãçéáíóêôõâúàºª", True),
    _Language("cp1252", "IT SM VA AD ES MT", "àòèùìéíóçï", True),
    _Language("cp1252", "SE FI AX NO DK", "äöåøæé", True),
    _Language("cp1252", "IS FO", "ðáíóöúæþéýø", True),
    _Language("cp1252", "NL BE GB IE US AU NZ ZA AL", "éëáíóúïèöüç", True),
    _Language("cp1250", "PL", "łóśżęąńćź", True),
    _Language("cp1250", "CZ", "íáěýřčšžéůňúťďó", True),
    _Language("cp1250", "SK", "áíčýšžéúľťňôóäďĺŕ", True),
    _Language("cp1250", "HU", "áéóöőíüúű", True),
    _Language("cp1250", "HR SI BA RS ME", "čšžćđ", True),
    _Language("cp1250", "RO MD", "ăşţâî", True),
    _Language("cp1254", "TR CY AZ", "ıüşçğöİâî", True),
    _Language("cp1257", "LT", "ėšųžūčįąę", True),
    _Language("cp1257", "LV", "āēīšūņļžķčģ", True),
    _Language("cp1257", "EE", "äõüöšž", True),
    _Language("cp1251", "RU BY KZ KG UZ TJ MN MD BG", _RUSSIAN),
    _Language("cp1251", "UA BY", "аонівиерктслдумьяпцзгбчйхжшюїєфщыўэёґ"),
    _Language("cp1251", "RS MK ME BA", "аоиенрсвткдлупмјцбгзчшћњжљхфђќѓџѕ"),
    _Language("koi8_r", "", _RUSSIAN),
    _Language("cp866", "", _RUSSIAN),
    _Language("cp1253", "GR CY", "αοιτνερκμςσλίπηάόυγέθδήύωχφώβξζψϊΐϋ"),
    _Language("cp1255", "IL", "יוהתרלבאמנשםחדקעפכןסגצטזףךץ"),
    _Language(
        "cp1256",
        "SA AE EG IQ JO KW LB LY MA DZ TN OM PS QA BH SD SY YE IR AF PK",
        "اليمرنوةسدبتعفحكهشزقجصطىأخإضغثئءذظآکگپچژؤ",
    ),
    _Language("cp874", "TH", "านรองกเลม่ยว้ีัดบสิทตพะปคแหุโชขจใ์ืูไศำถึ็ผธณษภซญฉฐฟฝๆฎฏฑฒฤฮฬฆ๊๋ฯ"),
    _Language("gb18030", "CN SG"),
    _Language("cp950", "TW HK MO"),
    _Language("cp932", "JP"),
    _Language("cp949", "KR KP"),
)
# The national standards put the few thousand characters of daily use in blocks of their own.
_COMMON_BLOCKS = {
    "gb18030": ((rb"[\xb0-\xd7][\xa1-\xfe]", 3000), (rb"[\xa1\xa3][\xa1-\xfe]", 3000)),
    "cp950": ((rb"[\xa4-\xc5].|\xc6[\x40-\x7e]", 4000), (rb"[\xa1\xa2].", 3000)),
    "cp932": ((rb"[\x82\x83].|\x81\x5b", 300), (rb"[\x81\x88-\x97].|\x98[\x40-\x72]", 3000)),
    "cp949": ((rb"[\xb0-\xc8][\xa1-\xfe]", 2000), (rb"[\xa1\xa3][\xa1-\xfe]", 3000)),
}
_PUNCTUATION = "\u2013\u2014\u2018\u2019\u201c\u201d\u201e\xa0\xb4°«»№€£§…·•©®²½"
_WORD = re.compile(rb"[A-Za-z\x80-\xff][\x40-\x7e\x80-\xff]*")
_SAMPLE_WORDS = 300
_FOREIGN, _ODD = math.log(1e-7), math.log(0.005)
_HOME, _NEIGHBOUR, _WESTERN, _RETIRED = 5.0, 3.0, 2.0, -3.0
_DOUBT = 1.5  # two readings whose scores are this close are both plausible


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    pairs = len(start[:400]) // 2
    even, odd = (start[offset:400:2].count(0) for offset in (0, 1))
    if max(even, odd) > 0.7 * pairs and min(even, odd) < 0.1 * pairs:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def check_encoding(name: str) -> str:
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"{quoted(name)} is not an encoding. Try utf-8 or cp1252.") from None
    return name


def legacy_encoding(sample: bytes, near: Sequence[float] | None) -> tuple[str, str]:
    """The likeliest code page for text from near (lat, lon), and a phrase for any doubt."""
    found = (word[:60] for word in _WORD.findall(sample[: 2**20]) if not word.isascii())
    words = list(dict.fromkeys(found))[:_SAMPLE_WORDS]
    bonus = _regional_bonus(near)
    scores: dict[str, float] = {}
    for language in _LANGUAGES:
        score = sum(_score(word, language) for word in words)
        score += max(
            (bonus.get(code, 0.0) for code in language.countries.split()), default=_RETIRED
        )
        score += _WESTERN * (language.encoding == "cp1252") * (1 if near else 2)
        scores[language.encoding] = max(score, scores.get(language.encoding, -math.inf))
    best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
    for other in others:
        for word in words if scores[best] - scores[other] < _DOUBT else ():
            ours, theirs = (word.decode(name, errors="replace") for name in (best, other))
            if ours != theirs:
                return best, f"{quoted(ours)} in {best} or {quoted(theirs)} in {other}"
    return best, ""


def _regional_bonus(near: Sequence[float] | None) -> dict[str, float]:
    """The nearest main city may be across a border, so all that are nearly as near count."""
    if not near:
        return {}
    from .countries import nearest_zones

    zones = nearest_zones(*near)[:8]
    nearest_m = zones[0][2]
    return {
        country: _HOME if distance_m < 1.25 * nearest_m else _NEIGHBOUR
        for country, _, distance_m in reversed(zones)
        if distance_m < 2 * nearest_m
    }


def _score(word: bytes, language: _Language) -> float:
    text = word.decode(language.encoding, errors="replace")
    score = 0.0
    for before, letter in zip(f" {text}", text, strict=False):
        if not letter.isascii():
            score += _letter_score(letter, language)
        if before.isalpha() and letter.isalpha() and not (before + letter).isascii():
            if language.is_latin:  # accents stand among plain letters
                score += math.log(0.15) * (not before.isascii() and not letter.isascii())
            else:
                score += _ODD * (before.isascii() != letter.isascii())
            score += _ODD * ((before.islower() and letter.isupper()) or before in "ςםןףךץة")
        # Beside an ASCII byte that another code page would take in, a plain letter is not free.
        score += math.log(0.05) * letter.isascii()
    return score - (not language.is_latin and text[:1].islower())


def _letter_score(letter: str, language: _Language) -> float:
    if language.encoding in _COMMON_BLOCKS:
        code = letter.encode(language.encoding, errors="replace")
        for block, choices in _COMMON_BLOCKS[language.encoding]:
            if re.fullmatch(block, code, re.DOTALL):
                return -math.log(choices)
        return _FOREIGN * (2 if letter == "\ufffd" else 1)
    letters = language.letters
    rank = max(letters.find(letter), letters.find(letter.lower()))
    if rank >= 0:  # the commonest letter is taken to be 20 times as common as the rarest
        share = math.exp(-3 * rank / len(letters)) * 3 / len(letters)
        return math.log(share * (0.3 if language.is_latin else 1))
    if letter in _PUNCTUATION:
        return _ODD - 2
    is_accented = language.is_latin and unicodedata.category(letter) in ("Ll", "Lu")
    return 2 * _ODD if is_accented else _FOREIGN

"""Numbers, coordinates and names as they stand in a cell."""

from __future__ import annotations

import math
import re
import unicodedata

from ...core.wording import one_line
from ...runtime.csv_files import unguard_cell

_LONGEST_VALUE = 200  # characters; it bounds the work of every pattern here
_MISSING = frozenset(["", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "\\n"])
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3})")
_THOUSANDS = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"
}
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW+-]?) ?{_PART}(?:[°º: ] ?(?:{_PART}(?:['\u2032\u2019: ] ?"
    rf"(?:{_PART}(?:[\"\u2033\u201d]|'')?)?)?)?)? ?([NSEW]?)"
)
_DECIMAL = r"([+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)"
_WKT = re.compile(rf"POINT ?Z? ?\(+ ?{_DECIMAL} +{_DECIMAL}(?: +{_DECIMAL})? ?\)(?![ )]*,)", re.I)
_GEOJSON = re.compile(  # a point, or a list of just one
    rf"coordinates['\"]? ?: ?[\[(] ?(\[ ?)?{_DECIMAL}, ?{_DECIMAL}(?(1) ?\] ?\]|[\]), ])"
)
_PLAIN_PAIR = re.compile(r"\((-?[0-9]++\.[0-9]++), ?(-?[0-9]++\.[0-9]++)\)")
_PLAIN_WKT = re.compile(r"POINT ?\((-?[0-9]+\.[0-9]+) (-?[0-9]+\.[0-9]+)\)")
_PAIRS = (
    re.compile(rf"[(\[] ?{_DECIMAL}°? ?[,;] ?{_DECIMAL}°? ?[)\]]\s*$"),
    re.compile(r"^[(\[]?([+-]?\d+[.,]\d+)°?(?: ?[,;] ?| )([+-]?\d+[.,]\d+)°?[)\]]?$"),
)
_INVISIBLE = re.compile(r"[\u200b\ufeff]|\x1b\[[0-9;]*m")  # the last is a terminal's colour code
# Minus signs, and the full-width forms of ASCII.
_AS_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFF01 + n: chr(0x21 + n) for n in range(94)}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def tidy_name(cell: str) -> str:
    """The cell on one line, with no control characters and no apostrophe against formulas."""
    if cell.isalnum() and cell.isascii():
        return cell
    text = _INVISIBLE.sub("", cell)
    # In pieces, because sorting a run of accents takes quadratic time.
    pieces = (text[start : start + _LONGEST_VALUE] for start in range(0, len(text), _LONGEST_VALUE))
    text = "".join(unicodedata.normalize("NFC", piece) for piece in pieces)
    return one_line(unguard_cell(one_line(text)))


def without_point_zero(name: str) -> str:
    """Some programs write the whole numbers of a column as 7.0."""
    return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name


def _bare(cell: str) -> str:
    text = cell if cell.isascii() else _INVISIBLE.sub("", cell).translate(_AS_ASCII)
    return text.strip().removeprefix("'")


def parse_number(cell: str, *, decimal_mark: str = ".") -> float | None:
    """Reads a number. `decimal_mark` decides only where the text is ambiguous, as in `1,234`."""
    text = _bare(cell)
    if len(text) > _LONGEST_VALUE:
        return None
    text = _GROUPING.sub("", text)
    other_mark = "," if decimal_mark == "." else "."
    if "," in text and "." in text:
        whole, mark, fraction = text.rpartition(max(",.", key=text.rfind))
        grouping = "," if mark == "." else "."
        if not _THOUSANDS[grouping].fullmatch(whole):
            return None
        text = f"{whole.replace(grouping, '')}.{fraction}"
    elif _THOUSANDS[other_mark].fullmatch(text):
        text = text.replace(other_mark, "")
    elif text.count(decimal_mark) > 1 and _THOUSANDS[decimal_mark].fullmatch(text):
        text = text.replace(decimal_mark, "")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None


def parse_degrees(cell: str) -> float | None:
    """From `-122.4`, `-122,4`, `122.4 W` or `122°24'0"W`. The range is not checked."""
    try:
        number = float(cell)
    except ValueError:
        text = _bare(cell).upper()
    else:
        return number if math.isfinite(number) else None
    match = _SEXAGESIMAL.fullmatch(text) if len(text) <= _LONGEST_VALUE else None
    if not match:
        return parse_number(text)
    degrees, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in match.groups()[1:4]
    )
    if max(minutes, seconds) >= 60:
        return parse_number(text)
    sign = -1 if {match[1], match[5]} & {"-", "S", "W"} else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


def parse_point(cell: str) -> tuple[float, float] | None:
    """(lat, lon) from WKT or GeoJSON, or from a `(lat, lon)` that may end a longer text."""
    if plain := _PLAIN_PAIR.fullmatch(cell):  # nearly every cell, at a third of the cost
        return float(plain[1]), float(plain[2])
    if plain := _PLAIN_WKT.fullmatch(cell):
        return float(plain[2]), float(plain[1])
    if cell.isalnum():
        return None
    text = _bare(cell[-_LONGEST_VALUE:])
    if geojson := _GEOJSON.search(text):
        return float(geojson[3]), float(geojson[2])
    for pattern in _PAIRS:
        if pair := pattern.search(text):
            return float(pair[1].replace(",", ".")), float(pair[2].replace(",", "."))
    wkt = _WKT.search(text)
    return (float(wkt[2]), float(wkt[1])) if wkt else None

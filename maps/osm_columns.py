"""OpenStreetMap's tags, as an export to a GIS format holds them."""

from __future__ import annotations

import re
import sys
from collections import Counter

from .centreline_columns import Columns, column_key
from .landmarks import NAME_KEYS
from .sites import SITE_KEYS
from .tags import BARRIER_KEYS, HIGHWAY_VALUES, ROAD_KEYS

_KEYS = {*ROAD_KEYS, *BARRIER_KEYS, *NAME_KEYS, *SITE_KEYS}
# Formats spell a colon as `_`, and a shapefile cuts a name at ten. The shortest key then wins.
_KEY_OF = {
    key.replace(":", "_")[:length]: key
    for length in (10, None)
    for key in sorted(_KEYS, key=lambda key: (-len(key), key))
}
_PACKED = ("othertags", "alltags", "tags")
_TEXT = r"""("(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')"""
# As hstore, as JSON, or as the pairs of a Parquet map.
_PAIR = re.compile(rf"(?:^|[{{(,]) ?{_TEXT} ?(?:=>|:|,) ?{_TEXT}")
_ESCAPE = re.compile(r"\\(?:u(?!d[89a-f])([0-9a-f]{4})|(.))", re.IGNORECASE)


def unpacked(columns: Columns) -> Columns:
    """Adds a column for each tag that the export packed among others into one cell."""
    packed = [name for name in columns if column_key(name) in _PACKED]
    found: dict[str, list[str]] = {}
    for name in packed:
        for row, cell in enumerate(columns[name]):
            for key, value in _PAIR.findall(cell):
                if (key := key[1:-1]) in _KEYS:
                    if key not in found:
                        found[key] = list(columns.get(key) or [""] * len(columns[name]))
                    text = _ESCAPE.sub(lambda it: it[2] or chr(int(it[1], 16)), value[1:-1])
                    found[key][row] = sys.intern(text.strip())
    return {name: cells for name, cells in columns.items() if name not in packed} | found


def has_osm_ids(columns: Columns) -> bool:
    return any(name.lower() in ("osm_id", "osmid", "@id") for name in columns)


def tag_columns(columns: Columns, class_column: str | None) -> dict[str, str]:
    """The key of each column that is a tag. Empty unless the classes are OpenStreetMap's."""
    if not class_column or not (column_key(class_column) == "highway" or has_osm_ids(columns)):
        return {}
    counts = Counter(cell.lower().removesuffix("_link") for cell in columns[class_column] if cell)
    if 2 * sum(counts[value] for value in HIGHWAY_VALUES) < counts.total():
        return {}
    keys = {name: _KEY_OF.get(name.lower().replace(":", "_")) for name in columns}
    return {name: key for name, key in keys.items() if key} | {class_column: "highway"}

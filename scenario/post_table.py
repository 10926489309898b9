"""The table of times from each post to the targets near it, searched once and stored in a kit.

It only saves work: a unit searches for any row that it lacks, and gets the same answer. So a file
that is missing, or was made for another map or demand, is passed over.

The file is 32-bit integers: the version, a checksum of what the table was made from, a checksum of
the rest, where each period's rows begin, and then each distinct set of rows. A set has where each
target's row begins and where the last ends, how far each reaches, and the rows' pairs.
"""

from __future__ import annotations

import zlib
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np

from ..core.errors import InputError
from ..core.graph import Ints, RoadGraph
from ..core.kernel.constants import UNREACHED_MS
from ..core.local_view import Roads
from ..core.region import Region, RoutingCache, StoredRows

FORMAT_VERSION = 1
_HEADER = 3
_ROW_TARGETS = 800  # enough for a unit's view, unless few units are idle


@lru_cache(maxsize=1)  # a kit is written for each unit
def encode_table(region: Region) -> Ints:
    periods = range(len(region.timetable.periods))
    routing, starts, sets = RoutingCache(region), dict[RoadGraph, int](), list[Ints]()
    for period in periods:
        if region.streets(period) not in starts:
            starts[region.streets(period)] = len(periods) + sum(map(len, sets))
            sets.append(_search_rows(Roads(routing, routing.router(period), period)))
    body = np.concatenate([[starts[region.streets(p)] for p in periods], *sets], dtype="<i4")
    return np.concatenate([[FORMAT_VERSION, _origin(region), _checksum(body)], body], dtype="<i4")


def _search_rows(roads: Roads) -> Ints:
    vertices, is_post, _ = roads.region.search_targets
    sizes, reaches_ms, rows = np.zeros(len(vertices), "i"), np.full(len(vertices), -1, "i"), []
    for target in np.flatnonzero(is_post).tolist():
        reach_ms = roads.reach_ms(int(vertices[target]), _ROW_TARGETS)
        rows.append(roads.targets_within(int(vertices[target]), reach_ms).flatten())
        sizes[target] = len(rows[-1])
        reaches_ms[target] = reach_ms if sizes[target] < 2 * len(vertices) else UNREACHED_MS - 1
    return np.concatenate([[0], sizes.cumsum(), reaches_ms, *rows], dtype="<i4")


def open_table(path: Path, region: Region) -> tuple[StoredRows, ...]:
    """Maps each period's rows from the file. The result is empty if they are not this region's."""
    if not path.is_file() or path.stat().st_size < 4 * _HEADER:
        return ()
    table = np.asarray(np.memmap(path, "<i4", "r", shape=path.stat().st_size // 4))
    if (table[0], table[1]) != (FORMAT_VERSION, _origin(region)):
        return ()
    try:
        return decode_table(table, region)
    except (ValueError, IndexError):
        raise InputError(f"{path} is damaged. Copy it again, or delete it.") from None


def decode_table(table: Ints, region: Region) -> tuple[StoredRows, ...]:
    """The search kernel checks no index, so every one is checked here."""
    body, count, by_period = table[_HEADER:], len(region.search_targets.vertices), []
    if table[2] != _checksum(body):
        raise ValueError
    for period in range(len(region.timetable.periods)):
        first, reaches_ms, rest = np.split(body[int(body[period]) :], [count + 1, 2 * count + 1])
        pairs, sizes = rest[: int(first[count])], np.diff(first)
        is_divided = first[0] == 0 and len(pairs) == first[count] and len(reaches_ms) == count
        if not is_divided or (sizes < 0).any() or (sizes % 2).any():
            raise ValueError
        if pairs.min(initial=0) < 0 or pairs[::2].max(initial=0) >= count:
            raise ValueError
        by_period.append(StoredRows(first, reaches_ms, pairs))
    return tuple(by_period)


def _origin(region: Region) -> int:
    speeds = msgspec.json.encode([region.graph.content_hash, region.timetable.periods])
    vertices = region.search_targets.vertices
    return _checksum(np.append(vertices, zlib.crc32(speeds) >> 1).astype("<i4"))


def _checksum(array: Ints) -> int:
    return zlib.crc32(array.data) >> 1

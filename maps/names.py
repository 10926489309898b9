"""A map's street names, addresses and named places. Only a real vehicle's agent loads them.

Names do not shape the graph: an edge runs on where only the name changes. So an edge belongs to
every street that lies along any part of it, and is called after the one that covers the most.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.graph import Ints, RoadGraph
from ..core.wording import quoted
from .text import without_accents

ADDRESS, STREET = "address", "street"

_JUNCTION_REACH_VERTICES = 200
_WORD = re.compile(r"\w+")
# Unicode takes these for letters of their own, not for marked ones.
_PLAIN = str.maketrans(
    dict(zip("øłđðħ\N{LATIN SMALL LETTER DOTLESS I}", "olddhi", strict=True))
    | {"æ": "ae", "œ": "oe", "þ": "th"}
)


class NamedPoint(NamedTuple):
    name: str  # for an address, its street
    kind: str  # `ADDRESS`, `STREET`, or the source's word for a place, such as "school"
    lat: float
    lon: float
    number: str = ""  # an address's house number

    @property
    def label(self) -> str:
        return f"{self.number} {self.name}".strip()


class _Stored(msgspec.Struct):
    streets: tuple[str, ...] = ()
    pairs: bytes = b""  # int32 (edge, street) rows by edge, each edge's main street first
    points: tuple[NamedPoint, ...] = ()


def encode_names(streets: Sequence[str], pairs: ArrayLike, points: Iterable[NamedPoint]) -> bytes:
    stored = _Stored(tuple(streets), np.asarray(pairs, "<i4").tobytes(), tuple(points))
    return msgspec.msgpack.encode(stored) if stored.streets or stored.points else b""


def search_key(name: str) -> str:
    """The name without case, accents or punctuation."""
    return " ".join(_WORD.findall(without_accents(name.casefold()).translate(_PLAIN)))


class MapNames:
    """A map with no names, such as one of format 1, gives empty results."""

    def __init__(self, graph: RoadGraph, data: bytes | memoryview = b"") -> None:
        try:
            stored = msgspec.msgpack.decode(data, type=_Stored) if data else _Stored()
            pairs = np.frombuffer(stored.pairs, "<i4").reshape(-1, 2)
            in_range = (pairs >= 0) & (pairs < (graph.edge_count, len(stored.streets)))
            is_each_used = len(np.unique(pairs[:, 1])) == len(stored.streets)
            if not (in_range.all() and is_each_used) or (np.diff(pairs[:, 0]) < 0).any():
                raise ValueError
        except (ValueError, msgspec.DecodeError):
            raise InputError("The map's names are damaged. Build the map again.") from None
        self._graph = graph
        self._edge, self._street = np.ascontiguousarray(pairs.T)
        self.streets = stored.streets  # sorted; road numbers and other names of a street are here
        self.addresses = tuple(point for point in stored.points if point.kind == ADDRESS)
        self.places = tuple(point for point in stored.points if point.kind != ADDRESS)

    def street_of(self, edge: int) -> str:
        """The name of the edge's street, or an empty text for a nameless road."""
        row = int(self._edge.searchsorted(np.int32(edge)))
        is_named = row < len(self._edge) and self._edge[row] == edge
        return self.streets[self._street.item(row)] if is_named else ""

    def edges_of(self, street: str) -> Ints:
        """The edges, in both directions, of every street of that name on the map."""
        if (found := self._by_key.get(search_key(street))) is None:
            raise InputError(f"The map has no street {quoted(street)}. {self._hint(street)}")
        return np.unique(self._edge[np.isin(self._street, found)])

    def describe(self, vertex: int) -> str:
        """Names a vertex by its nearest two streets, as in "Elm Street & High Street", if any."""
        graph = self._graph
        first_in, _, inward = graph.inward
        found: dict[str, None] = {}
        queue, seen = deque([vertex]), {vertex}
        while queue and len(found) < 2 and len(seen) < _JUNCTION_REACH_VERTICES:
            here = queue.popleft()
            leaving = range(graph.first_edge[here], graph.first_edge[here + 1])
            entering = inward[first_in[here] : first_in[here + 1]].tolist()
            edges = sorted([*leaving, *entering], key=graph.length_m.item)
            found |= dict.fromkeys(filter(None, map(self.street_of, edges)))
            for other in np.stack([graph.tail[edges], graph.head[edges]], 1).ravel().tolist():
                if other not in seen:
                    seen.add(other)
                    queue.append(other)
        return " & ".join(list(found)[:2])

    @cached_property
    def main_streets(self) -> Ints:
        """By edge, the index of the street that it is called after, or -1."""
        streets = np.full(self._graph.edge_count, -1, dtype=np.int32)
        edges, rows = np.unique(self._edge, return_index=True)
        streets[edges] = self._street[rows]
        return streets

    @cached_property
    def names_per_edge(self) -> Ints:
        return np.bincount(self._edge, minlength=self._graph.edge_count).astype(np.int32)

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        by_key: dict[str, list[int]] = {}
        for index, name in enumerate(self.streets):
            by_key.setdefault(search_key(name), []).append(index)
        return by_key

    def _hint(self, street: str) -> str:
        if not self.streets:
            return "It has no street names: build it again from a source that has them."
        if near := get_close_matches(search_key(street[:200]), self._by_key, n=1):
            return f"Did you mean {quoted(self.streets[self._by_key[near[0]][0]])}?"
        return "Check the spelling."

"""Reading GraphML as a stream, keeping only the values that are asked for.

NetworkX builds the whole document first, which took four times the CPU and six times the memory.
"""

from __future__ import annotations

import re
import sys
import zlib
from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

from ..core.errors import InputError
from .formats import refuse_entity, unreadable
from .packed import blocks, open_unpacked

LARGEST_GRAPHML_BYTES = 200 * 2**20
MOST_NODES_AND_EDGES = 1_000_000

_NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
_TYPES = {"boolean", "int", "integer", "long", "float", "double", "string"}
_MOST_KEYS = 10_000
_LONGEST_TAG_BYTES = 2**22
_DEEPEST = 100
_VALUE_BYTES = 20  # what a default saves the file at each element, and the memory does not
# Most of a file is runs of <data> elements, and a call from expat costs more than all else. So a
# run is joined into one element, whose text is `value, _JOINT, key">value, _JOINT, ...`.
_BETWEEN_VALUES = re.compile(rb'</data>\s*+<data key="(?=\w++">)')
_JOINT = "\x7f"  # XML allows it, and it has one byte in any encoding that the pattern can match

Attributes = Mapping[str, Any]


class PlainGraph(NamedTuple):
    attributes: Attributes
    nodes: Iterable[tuple[Hashable, Attributes]]
    edges: Collection[tuple[Hashable, Hashable, Attributes]]
    is_directed: bool


def parse_graphml(path: Path, wanted: Collection[str]) -> PlainGraph:
    """The file's first graph. Every value is text."""
    try:
        return _GraphmlParser(path, wanted).parse()
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError, EOFError, OSError, zlib.error) as error:
        raise unreadable(path, error) from error


class _GraphmlParser:
    def __init__(self, path: Path, wanted: Collection[str]) -> None:
        self._path, self._wanted = path, wanted
        self._parser = expat.ParserCreate(intern=None)
        self._keys: dict[str, str | None] = {}  # the name of each, if it is wanted
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._last_key: dict[str, str] = {}
        self._attributes: dict[str, str] = {}
        self._nodes: dict[str, dict[str, str]] = {}
        self._edges: list[tuple[str, str, dict[str, str]]] = []
        self._is_directed: bool | None = None
        self._owners: list[dict[str, str]] = [{}]  # for each open element, where its data goes
        self._key: str | None = None  # whose text is being read, if it is wanted
        self._text_depth = 0  # of the element that has the text, or 0
        self._text: list[str] = []

    def parse(self) -> PlainGraph:
        parser = self._parser
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = refuse_entity
        count, parsed, may_join = 0, 0, True
        with open_unpacked(self._path) as file:
            for block in blocks(self._path, file):
                count += len(block)
                size = len(self._nodes) + len(self._edges)
                implied = size * _VALUE_BYTES * sum(map(len, self._defaults.values()))
                if count + implied > LARGEST_GRAPHML_BYTES or size > MOST_NODES_AND_EDGES:
                    raise InputError(
                        f"{self._path} holds over {LARGEST_GRAPHML_BYTES // 2**20} MiB of GraphML, "
                        f"or over {MOST_NODES_AND_EDGES:,} nodes and edges. Give an .osm.pbf "
                        "extract of the area."
                    )
                may_join = may_join and b"<![CDATA[" not in block
                joined = _BETWEEN_VALUES.sub(_JOINT.encode(), block) if may_join else block
                parser.Parse(joined)
                parsed += len(joined)
                if (
                    parsed - parser.CurrentByteIndex > _LONGEST_TAG_BYTES
                    or sum(map(len, self._text)) > _LONGEST_TAG_BYTES
                    or len(self._owners) > _DEEPEST
                    or len(self._keys) > _MOST_KEYS
                ):
                    raise ValueError("an element is too long or too deep, or keys too many")
        parser.Parse(b"", True)
        if self._is_directed is None:
            raise ValueError("it holds no graph")
        return PlainGraph(self._attributes, self._nodes.items(), self._edges, self._is_directed)

    def _start(self, tag: str, given: dict[str, str]) -> None:
        owner = self._owners[-1]
        if tag == "data":
            self._read_text(self._keys[given["key"]])
        elif tag == "edge":
            owner = self._defaults["edge"].copy()
            self._edges.append((sys.intern(given["source"]), sys.intern(given["target"]), owner))
        elif tag == "node":
            owner = self._nodes.setdefault(sys.intern(given["id"]), self._defaults["node"].copy())
        elif tag == "key":
            if given.get("attr.type", "string") not in _TYPES:
                raise ValueError(f"unknown type {given['attr.type']}")
            name = given.get("attr.name")
            self._keys[given["id"]] = name if name in self._wanted else None
            self._last_key = given
        elif tag == "default":
            owner = self._defaults.get(self._last_key.get("for", ""), {})
            self._read_text(self._keys[self._last_key["id"]])
        elif tag == "graph":
            if self._is_directed is not None:
                raise ValueError("it holds several graphs")
            self._is_directed, owner = given.get("edgedefault") == "directed", self._attributes
        elif tag == "graphml" and given.get("xmlns", _NAMESPACE) != _NAMESPACE:
            raise ValueError(f"unknown namespace {given['xmlns']}")
        self._owners.append(owner)

    def _read_text(self, key: str | None) -> None:
        if not self._text_depth:
            self._key, self._text_depth = key, len(self._owners)
            self._parser.CharacterDataHandler = self._text.append

    def _end(self, _: str) -> None:
        owner = self._owners.pop()
        if self._text_depth and self._text_depth == len(self._owners):
            self._parser.CharacterDataHandler, self._text_depth = None, 0
            first, *rest = "".join(self._text).split(_JOINT)
            self._text.clear()
            if self._key:
                owner[self._key] = sys.intern(first) if len(first) < 16 else first
            for part in rest:
                key, is_joint, text = part.partition('">')
                if is_joint and (name := self._keys[key]):
                    owner[name] = sys.intern(text) if len(text) < 16 else text

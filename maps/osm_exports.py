"""OpenStreetMap files that libosmium would misread or refuse, rewritten as ordinary ones.

A history file holds every version of an object. JOSM saves what was deleted, with a mark. Overpass
may write JSON, and may put positions inside ways and relations (`out geom`, `out center`).
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any
from xml.parsers import expat

import msgspec
import numpy as np
import osmium
from msgspec import Struct

from ..core.errors import InputError
from .code_pages import marked_encoding
from .formats import OVERPASS_JSON, refuse_entity
from .packed import blocks, open_unpacked
from .text import plain_name

LARGEST_EXPORT_BYTES = 500 * 2**20
MOST_OBJECTS = 3_000_000

_MARKS = rb"action\s*=\s*.delete", rb"visible\s*=\s*.false", rb"<nd\s[^<>]*lat\s*=", rb"<center\s"
_VERSIONED = re.compile(rb"<([nwr])\w++(?=[^<>]*?version=)[^<>]*?\sid=.(\d{1,17})")
_KINDS = {"n": "node", "w": "way", "r": "relation"}
_FIRST_NEW_ID = 2**60
_SPECIAL = re.compile(r"[\x00-\x20,=@%\x7f]")


class _Element(Struct, gc=False):
    """An object, a member or a position, as Overpass writes it in JSON."""

    type: str = ""
    id: int = 0
    ref: int = 0
    lat: float | None = None
    lon: float | None = None
    version: int = 0
    visible: bool = True
    action: str = ""
    tags: dict[str, str] | None = None
    nodes: list[int] | None = None
    geometry: list[_Element | None] | None = None
    center: _Element | None = None
    members: list[_Element] | None = None


class _Answer(Struct):
    elements: list[_Element]
    remark: str = ""


def needs_rewriting(path: Path, file_format: str, file: Any) -> bool:
    """`file` is libosmium's. XML is read to its end, which also checks how far it unpacks."""
    if file_format == OVERPASS_JSON:
        return True
    if file_format == "pbf":
        with osmium.io.Reader(file, osmium.osm.NOTHING) as reader:
            header = reader.header()
        features = [header.get(f"pbf_optional_feature_{number}") for number in range(4)]
        return header.has_multiple_object_versions or "LocationsOnWays" in features
    tail, ids = b"", array("q")
    with open_unpacked(path) as data:
        for block in blocks(path, data):
            text = tail + block.replace(b"\0", b"")
            if b"<remark>" in text or any(re.search(mark, text) for mark in _MARKS):
                return True
            end = text.rfind(b"<")
            ids.extend(int(id) * 32 + kind[0] % 32 for kind, id in _VERSIONED.findall(text, 0, end))
            tail = text[end:][-1000:]
    return len(np.unique(ids)) < len(ids)


class OrdinaryOsm:
    """The latest version of each object that is not deleted."""

    def __init__(self, path: Path, file_format: str, file: Any) -> None:
        self.is_history = False
        self.deleted_roads: list[list[int]] = []  # the nodes of each
        self._path = path
        self._objects: dict[tuple[str, int], _Element] = {}
        self._new_ids: dict[tuple[float | None, float | None], int] = {}
        self._inner: dict[int, _Element] = {}  # nodes whose position stands in a way
        if file_format == "pbf":
            self._read_pbf(file)
        elif file_format == OVERPASS_JSON:
            self._read_json()
        else:
            self._read_xml()

    def as_opl(self) -> bytes:
        """OPL is libosmium's format of one line for each object."""
        lines = [line for each in self._objects.values() for line in self._lines(each)]
        for number, at in self._inner.items():
            if ("node", number) not in self._objects:
                lines.append(f"n{number} x{at.lon:.7f} y{at.lat:.7f}\n")
        return "".join(lines).encode() or b"\n"

    def _add(self, new: _Element) -> None:
        """Overpass may give an object twice, once without its tags or its position."""
        old = self._objects.setdefault((new.type, new.id), new)
        if len(self._objects) > MOST_OBJECTS:
            raise InputError(
                f"{self._path} has over {MOST_OBJECTS:,} objects. Give a plain .osm.pbf extract."
            )
        if old.version and new.version and old.version != new.version:
            self.is_history = True
            old, new = sorted([old, new], key=lambda each: each.version)
            if not new.visible:  # it then has no content
                new.tags, new.nodes = old.tags, old.nodes
            self._objects[new.type, new.id] = new
        elif old is not new:
            for name in ("lat", "lon", "tags", "nodes", "geometry", "members"):
                if getattr(old, name) is None:
                    setattr(old, name, getattr(new, name))

    def _check_remark(self, remark: str) -> None:
        if "error" in remark:
            raise InputError(
                f"{self._path} is incomplete. Its server said {plain_name(remark)!r}. "
                "Ask again for a smaller area."
            )

    def _blocks(self) -> Iterator[bytes]:
        with open_unpacked(self._path) as data:
            yield from blocks(self._path, data, max_bytes=LARGEST_EXPORT_BYTES)

    def _read_json(self) -> None:
        data = b"".join(self._blocks())
        text = data.decode(marked_encoding(data) or "utf-8")
        answer = msgspec.json.decode(text, type=_Answer, strict=False)
        self._check_remark(answer.remark)
        for element in answer.elements:
            self._add(element)

    def _read_pbf(self, file: Any) -> None:
        each: Any
        for each in osmium.FileProcessor(file):
            new = _Element(_KINDS[each.type_str()], each.id, version=each.version)
            new.visible, new.tags = each.visible, dict(each.tags)
            if each.is_way():
                new.nodes = [node.ref for node in each.nodes]
                new.geometry = [_position(node.location) for node in each.nodes]
            elif each.is_relation():
                new.members = [_Element(_KINDS[it.type], ref=it.ref) for it in each.members]
            elif at := _position(each.location):
                new.lat, new.lon = at.lat, at.lon
            self._add(new)

    def _read_xml(self) -> None:
        parents: list[dict[str, Any]] = []
        remark: list[str] = []

        def start(tag: str, given: dict[str, Any]) -> None:
            parent = parents[-1] if parents else {}
            if tag == "tag":
                parent.setdefault("tags", {})[given["k"]] = given["v"]
            elif tag == "nd":
                parent.setdefault("nodes", []).append(given.get("ref", 0))
                parent.setdefault("geometry", []).append(given if "lat" in given else None)
            elif tag == "member":
                parent.setdefault("members", []).append(given)
            elif tag == "center":
                parent["center"] = given
            parents.append(given)
            parser.CharacterDataHandler = remark.append if tag == "remark" else None

        def end(tag: str) -> None:
            given = parents.pop()
            if len(parents) == 1 and tag in _KINDS.values():
                self._add(msgspec.convert(given | {"type": tag}, _Element, strict=False))

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.EntityDeclHandler = refuse_entity
        for block in self._blocks():
            parser.Parse(block)
        parser.Parse(b"", True)
        self._check_remark("".join(remark).strip())

    def _lines(self, each: _Element) -> Iterator[str]:
        tags = each.tags or {}
        if not each.visible or each.action == "delete":
            if each.type == "way" and "highway" in tags:
                self.deleted_roads.append(each.nodes or [])
            return
        pairs = ",".join(f"{_escaped(key)}={_escaped(value)}" for key, value in tags.items())
        if each.center and "highway" not in tags:
            number = _FIRST_NEW_ID * 2 + each.id * 2 + (each.type == "way")
            each = _Element("node", number, lat=each.center.lat, lon=each.center.lon)
        if each.type == "node" and each.lat is not None and each.lon is not None:
            yield f"n{each.id} T{pairs} x{each.lon:.7f} y{each.lat:.7f}\n"
        elif each.type == "way":
            yield f"w{each.id} T{pairs} N{self._way_nodes(each)}\n"
        elif each.type == "relation":
            ways = [member for member in each.members or [] if member.type == "way"]
            for way in ways:
                if way.geometry and ("way", way.ref) not in self._objects:
                    yield f"w{way.ref} N{self._way_nodes(way)}\n"
            yield f"r{each.id} T{pairs} M{','.join(f'w{way.ref}@' for way in ways)}\n"

    def _way_nodes(self, way: _Element) -> str:
        """Where the export gives positions and no ids, equal positions are one node."""
        numbers = []
        for number, at in zip_longest(way.nodes or [], way.geometry or []):
            if at and at.lat is not None and at.lon is not None:
                new_id = _FIRST_NEW_ID + len(self._new_ids)
                number = number or self._new_ids.setdefault((at.lat, at.lon), new_id)
                self._inner[number] = at
            numbers.append(f"n{number or 0}")
        return ",".join(numbers)


def _position(location: Any) -> _Element | None:
    return _Element(lat=location.lat, lon=location.lon) if location.valid() else None


def _escaped(text: str) -> str:
    return _SPECIAL.sub(lambda it: f"%{ord(it[0]) or 32:x}%", text)

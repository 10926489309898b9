"""Telling a map file's format from its content, since downloads are often misnamed."""

from __future__ import annotations

import re
import zlib
from pathlib import Path

from ..core.errors import InputError
from ..runtime.files import raise_if_system_error
from .layers import layer_format
from .packed import compression, open_unpacked
from .store import MAGIC
from .text import plain_name

COMPILED = "ambumap"
GRAPHML = "graphml"
CENTRELINES = "centrelines"
OVERPASS_JSON = "overpass"
SUPPORTED = (
    ".osm (also .gz and .bz2), .osm.pbf, OSMnx .graphml, road centrelines in a GIS file "
    "or a compiled .ambumap"
)

_OPENING_BYTES = 1 << 16
_OVERPASS_JSON = re.compile(rb'[^\w<"]*\{[^\[]*"elements"\s*:\s*\[')
_XML_ROOT = re.compile(rb"<(osm|graphml)[\s>/]")


def detect_format(path: Path) -> str:
    """One of the names above, or libosmium's name for an OSM format."""
    if not path.exists():
        raise InputError(f"The map {path} does not exist.")
    if not path.is_file():
        raise InputError(f"The map {path} is not a file. Give {SUPPORTED}.")
    try:
        packing = compression(path)
        with open_unpacked(path) as file:
            opening = file.read(_OPENING_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise_if_system_error(path, error)
        raise InputError(f"{path} is truncated or damaged. Download or export it again.") from error
    if not opening.strip():
        raise InputError(f"The map {path} is empty. Download or export it again.")
    if opening.startswith(MAGIC) or b"OSMHeader" in opening[:32]:
        if packing:
            raise InputError(f"{path} is a compressed copy of a binary map. Unpack it first.")
        return COMPILED if opening.startswith(MAGIC) else "pbf"
    text = opening.replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    if _OVERPASS_JSON.match(text):
        return OVERPASS_JSON
    if layer_format(path, with_wkt=True):
        return CENTRELINES
    if root := _XML_ROOT.search(text):
        return GRAPHML if root[1] == b"graphml" else f"osm{packing}"
    raise InputError(f"{path} is {_looks_like(opening)}not a map. Give {SUPPORTED}.")


def unreadable(path: Path, error: Exception) -> InputError:
    """The refusal of a file that its parser gave up on."""
    raise_if_system_error(path, error)
    detail = plain_name(str(error))
    if re.search("encoding|invalid token", str(error)):
        return InputError(
            f"{path} is damaged, or not in the encoding that it declares ({detail}). "
            "Save it as UTF-8, or export it again."
        )
    return InputError(
        f"{path} is truncated, damaged or of a newer format ({detail}). "
        "Download or export it again."
    )


def refuse_entity(*_: object) -> None:
    """A handler for expat that refuses XML entities, since a few can expand to gigabytes."""
    raise ValueError("it declares an entity")


def _looks_like(opening: bytes) -> str:
    if opening.startswith(b"PK"):
        return "a zip archive, "
    if opening.startswith(b"version https://git-lfs"):
        return "a Git LFS pointer, "
    if b'"FeatureCollection"' in opening:
        return "GeoJSON with other text before it, "
    return "a web page, " if b"<html" in opening.lower() else ""

"""Reads every GIS format but Parquet for `layers.py`, in a confined process.

GDAL opens only the user's file. It is shown a copy or a link under a name of ours, alone in a
folder, so that no name is taken for a URL; it keeps no driver but that of the format; and it has no
way to the network, which a file may ask for by naming a coordinate system or a style.
"""

from __future__ import annotations

import re
import shutil
import sqlite3
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec
import numpy as np
import pyogrio
import shapely

from ..core.errors import InputError
from ..core.wording import listed, quoted, suggestion
from . import layers
from .code_pages import check_encoding, legacy_encoding, marked_encoding
from .layer_shapes import BATCH_FEATURES, Unprojector, check_count
from .packed import blocks, compression, members, open_unpacked
from .text import cell_text
from .wkt_table import read_wkt_table

MOST_UNPACKED_BYTES = 4 * 2**30

_DRIVERS = {
    layers.GEOJSON: ("GeoJSON", "GeoJSONSeq"),
    layers.ESRI_JSON: ("ESRIJSON",),
    layers.WKT_TABLE: (),
    layers.KML: ("LIBKML", "KML"),
    layers.SHAPEFILE: ("ESRI Shapefile",),
    layers.GEOPACKAGE: ("GPKG",),
}
_NO_NETWORK_OPTIONS = {
    # curl refuses a proxy of an unknown scheme before it opens any socket.
    "GDAL_HTTP_PROXY": "none://none",
    "GDAL_HTTPS_PROXY": "none://none",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "OGR_SQLITE_STATIC_VIRTUAL_OGR": "NO",
    "LIBKML_EXTERNAL_STYLE": "NO",
    "LIBKML_READ_GROUND_OVERLAY": "NO",
    "OGR_GEOJSON_DATE_AS_STRING": "YES",
}
_KML_STYLING = {"altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"}
_DIMENSIONS = {"places": (-1, 0, 2), "lines": (1,), "polygons": (2,), None: (-1, 0, 1, 2)}
_XML_DECLARATION = re.compile(r"\s*<\?xml[^>]*>")
# Some exports quote their coordinates, and GDAL would take those features to have no shape.
_TEXT_POSITIONS = re.compile(rb'"(?:coordinates|paths|rings)"\s*+:[\s\[]++"[\s\[\],"\d.-]++')
_QUOTED = re.compile(rb'"(-?(?:0|[1-9]\d*+)(?:\.\d++)?)"(?=\s*[,\]])')
_BYTE_FOR_BYTE = "ISO-8859-1"


@dataclass
class _Content:
    name: str
    columns: dict[str, Any]
    wkb: Any
    crs: str | None
    in_bytes: bool  # whether its text is yet to be decoded


def read(
    path: Path,
    scratch: Path,
    *,
    shapes: layers.Shapes,
    layer: str | None,
    crs: str | None,
    encoding: str | None,
    near: Sequence[float] | None,
    flag: str,
) -> Iterator[Any]:
    notes: list[str] = []
    decoder = _Decoder(encoding and check_encoding(encoding), near, notes)
    staged = _stage(path, scratch, decoder, notes)
    _restrict_gdal({driver for _, _, kind in staged for driver in _DRIVERS[kind]})
    found = [
        (name if len(staged) > 1 or kind == layers.SHAPEFILE else inner, file, kind, inner, shape)
        for name, file, kind in staged
        for inner, shape in (pyogrio.list_layers(file) if _DRIVERS[kind] else [(name, "Unknown")])
        if inner != "layer_styles"
    ]
    if layer not in (None, "*"):
        names = [name for name, *_ in found]
        found = [each for each in found if each[0].casefold() == str(layer).casefold()]
        if not found:
            raise InputError(
                f"{path} has no layer {quoted(layer)}. {suggestion(str(layer), names)}"
            )
    elif len(found) > 1:
        found = [each for each in found if _may_hold(each[4], shapes)] or found
    contents = [_load(path, *each[:4], encoding) for each in found]
    contents = _choose(path, contents, shapes, flag, take_all=layer is not None)
    count = sum(len(content.wkb) for content in contents)
    check_count(path, count, size=sum(part.stat().st_size for part in layers.layer_files(path)))
    for content in contents:
        if shapes:
            content.wkb = shapely.to_wkb(Unprojector(path, content.crs, crs, notes)(content.wkb))
        if content.in_bytes:
            decoder.recode(content)
    columns = list(dict.fromkeys(name for content in contents for name in content.columns))
    has_shapes = bool(shapes) and any(any(content.wkb) for content in contents)
    yield columns, has_shapes, count, list(dict.fromkeys(notes))
    for content in contents:
        yield from _batches(content, columns, has_shapes)


def _batches(content: _Content, columns: list[str], has_shapes: bool) -> Iterator[Any]:
    for start in range(0, len(content.wkb), BATCH_FEATURES):
        part = slice(start, start + BATCH_FEATURES)
        wkb = content.wkb[part].tolist()
        texts = [
            list(map(cell_text, content.columns[name][part].tolist()))
            if name in content.columns
            else [""] * len(wkb)
            for name in columns
        ]
        rows = list(zip(*texts, strict=True)) or [()] * len(wkb)
        yield rows, wkb if has_shapes else [None] * len(wkb)


def _restrict_gdal(drivers: set[str]) -> None:
    others = pyogrio.list_drivers().keys() - drivers
    pyogrio.set_gdal_config_options({**_NO_NETWORK_OPTIONS, "GDAL_SKIP": ",".join(others)})
    pyogrio.core._register_drivers()  # which drops those to be skipped
    if pyogrio.list_drivers().keys() - drivers:
        raise ImportError("this pyogrio cannot be limited to one format")


def _may_hold(stated: str | None, shapes: layers.Shapes) -> bool:
    kind = stated or ""
    dimension = 0 if "Point" in kind else 2 if re.search("Polygon|Surface", kind) else 1
    return shapes is None or kind == "Unknown" or (bool(kind) and dimension in _DIMENSIONS[shapes])


def _load(
    path: Path, name: str, file: Path, kind: str, inner: str, encoding: str | None
) -> _Content:
    if kind == layers.WKT_TABLE:
        return _Content(name, *read_wkt_table(path, file.read_bytes().decode()), in_bytes=False)
    in_bytes = kind == layers.SHAPEFILE and bool(encoding or not _states_code_page(file))
    meta, _, wkb, fields = pyogrio.raw.read(
        file,
        layer=inner,
        force_2d=True,
        datetime_as_string=True,
        encoding=_BYTE_FOR_BYTE if in_bytes else None,
    )
    columns = dict(zip(meta["fields"].tolist(), fields, strict=True))
    if kind == layers.KML:
        columns = {
            key: values
            for key, values in columns.items()
            if key not in _KML_STYLING and any(map(cell_text, values.tolist()))
        }
    if wkb is None:
        wkb = np.full(len(fields[0]) if len(fields) else 0, None)
    return _Content(name, columns, wkb, meta["crs"], in_bytes)


def _choose(
    path: Path, contents: list[_Content], shapes: layers.Shapes, flag: str, *, take_all: bool
) -> list[_Content]:
    def fits(content: _Content) -> bool:
        found = shapely.from_wkb(content.wkb[:BATCH_FEATURES], on_invalid="ignore")
        return bool(np.isin(shapely.get_dimensions(found), _DIMENSIONS[shapes]).any())

    filled = [content for content in contents if len(content.wkb)]
    if not filled:
        raise InputError(f"{path} is empty. Links to other files or to servers are not followed.")
    fitting = list(filter(fits, filled)) or filled
    if len(fitting) > 1 and not take_all:
        raise InputError(
            f"{path} has several layers: {listed(quoted(each.name) for each in fitting)}. "
            f"Choose one with {flag}, or give * for all."
        )
    return fitting


class _Decoder:
    """Decodes text whose file states no encoding. An encoding that the user gives comes first."""

    def __init__(self, given: str | None, near: Sequence[float] | None, notes: list[str]) -> None:
        self._given, self._near, self._notes = given, near, notes

    def encoding(self, data: bytes) -> str:
        if self._given:
            return self._given
        with suppress(UnicodeDecodeError):
            data.decode()
            return "utf-8"
        sample = b" ".join(re.findall(rb"(?<![!-~])[!-\x7f]{0,30}[\x80-\xff]\S{0,60}", data)[:2000])
        guess, doubt = legacy_encoding(sample or data, self._near)
        self._notes.append(
            f"It is not UTF-8, so it was read as {guess}{doubt and f', but may say {doubt}'}. "
            "--encoding names another."
        )
        return guess

    def document(self, data: bytes) -> bytes:
        """A file of text, as UTF-8."""
        declared = re.match(
            rb"""\s*<\?xml[^>]*encoding=["'](?!utf-?(?:8|16))([\w-]+)""", data, re.I
        )
        stated = declared and not self._given and check_encoding(declared[1].decode())
        text = data.decode(marked_encoding(data) or stated or self.encoding(data))
        declaration = _XML_DECLARATION.match(text)
        return text[declaration.end() if declaration else 0 :].strip("\ufeff\x1a \t\r\n").encode()

    def recode(self, content: _Content) -> None:
        texts = [values for values in content.columns.values() if values.dtype == object]
        every = [*content.columns, *(cell for values in texts for cell in values if cell)]
        foreign = [text for text in every if isinstance(text, str) and not text.isascii()]
        if not foreign:
            return
        points = shapely.get_coordinates(shapely.from_wkb(content.wkb[:100], on_invalid="ignore"))
        if len(points) and (np.abs(points[0]) <= (180, 90)).all():
            self._near = self._near or points[0, ::-1].tolist()
        # A field's width may cut its last character in two.
        whole = (re.sub("[\xc2-\xef][\x80-\xbf]?$", "", text) or text for text in foreign)
        is_utf8 = not self._given and _is_utf8("\n".join(whole).encode(_BYTE_FOR_BYTE))
        name = "utf-8" if is_utf8 else self.encoding("\n".join(foreign).encode(_BYTE_FOR_BYTE))

        def decoded(text: Any) -> Any:
            is_text = isinstance(text, str)
            return text.encode(_BYTE_FOR_BYTE).decode(name, errors="replace") if is_text else text

        for values in texts:
            values[:] = list(map(decoded, values))
        content.columns = {decoded(key): values for key, values in content.columns.items()}


def _is_utf8(data: bytes) -> bool:
    return not data.isascii() and "\ufffd" not in data.decode(errors="replace")


def _states_code_page(shapes: Path) -> bool:
    """Whether a shapefile names its code page. The code 87 means only "the writer's own"."""
    with shapes.with_suffix(".dbf").open("rb") as table:
        return shapes.with_suffix(".cpg").exists() or table.read(30)[29] not in (0, 87)


def _stage(
    path: Path, scratch: Path, decoder: _Decoder, notes: list[str]
) -> list[tuple[str, Path, str]]:
    """For each data set in the file, its name, the copy that GDAL is to open, and its format."""
    kind = layers.layer_format(path)
    if kind == layers.ARCHIVE:
        sets = _unzip(path, scratch)
    elif compression(path):
        with open_unpacked(path) as data, (scratch / "0").open("wb") as copy:
            copy.writelines(blocks(path, data, max_bytes=MOST_UNPACKED_BYTES))
        sets = {path.stem: {"": scratch / "0"}}
    else:
        _, *others = layers.layer_files(path)
        sets = {path.stem: {"": path} | {part.suffix.lower(): part for part in others}}
    staged = []
    for number, (name, parts) in enumerate(sets.items()):
        kind = layers.layer_format(parts[""], with_wkt=True)
        if kind not in _DRIVERS or compression(parts[""]):
            continue
        assert kind
        folder = scratch / f"set-{number}"
        folder.mkdir()
        if kind == layers.SHAPEFILE:
            _check_shapefile(path, parts)
            for suffix, part in parts.items():
                _link(part, folder / f"layer{suffix or '.shp'}")
            file = folder / "layer.shp"
        elif kind == layers.GEOPACKAGE:
            _link(parts[""], file := folder / "layer.gpkg")
            _check_geopackage(path, file)
        else:
            file = folder / f"layer.{kind.split()[-1].lower()}"
            document = decoder.document(parts[""].read_bytes())
            if re.search(rb'"exceededTransferLimit"\s*:\s*true', document):
                notes.append(
                    "It is incomplete: its server sent only the first features "
                    "(exceededTransferLimit). Download the whole layer."
                )
            if kind == layers.GEOJSON:
                _check_features(path, document)
                document = _TEXT_POSITIONS.sub(lambda it: _QUOTED.sub(rb"\1", it[0]), document)
            file.write_bytes(document)
        staged.append((name, file, kind))
    if not staged:
        raise InputError(f"{path} holds no shapefile, GeoPackage, GeoJSON or KML that can be read.")
    return staged


def _link(source: Path, link: Path) -> None:
    try:
        link.symlink_to(source.absolute())
    except OSError:  # Windows lets few users make links
        shutil.copyfile(source, link)


def _unzip(path: Path, scratch: Path) -> dict[str, dict[str, Path]]:
    """Each data set's parts by suffix, with none for its main file. No name in it is trusted."""
    sets: dict[str, dict[str, Path]] = {}
    with zipfile.ZipFile(path) as archive:
        wanted = members(archive, *layers.SUFFIXES, *layers.SHAPEFILE_PARTS)
        # A .dbf is mostly padding, so no ratio suits; the cap on CPU bounds a small archive.
        if sum(archive.getinfo(name).file_size for name in wanted) > MOST_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to over {MOST_UNPACKED_BYTES // 2**30} GiB.")
        for number, name in enumerate(wanted):
            with archive.open(name) as data, (scratch / str(number)).open("wb") as copy:
                shutil.copyfileobj(data, copy)
            inner = PurePosixPath(name)
            suffix = "" if inner.suffix.lower() in layers.SUFFIXES else inner.suffix.lower()
            is_part = inner.suffix.lower() in layers.SHAPEFILE_PARTS
            key = str(inner.with_suffix("") if is_part else inner)
            sets.setdefault(key, {})[suffix] = scratch / str(number)
    return {name: parts for name, parts in sets.items() if "" in parts}


class _Member(msgspec.Struct):
    type: Any = None
    features: list[_Member | None] = []


def _check_features(path: Path, document: bytes) -> None:
    """GDAL would pass over a mistyped feature without a word."""
    try:
        features = msgspec.json.decode(document, type=_Member).features
    except (msgspec.DecodeError, RecursionError):
        return  # a feature to a line, or damage, which GDAL names
    for number, feature in enumerate(features, 1):
        if feature and feature.type != "Feature":
            raise InputError(f'{path}: the "type" of feature {number} should be "Feature".')


def _check_shapefile(path: Path, parts: dict[str, Path]) -> None:
    """GDAL would read a cut file as far as it goes, and one with no .dbf as nameless shapes."""
    for suffix in {".shx", ".dbf"} - parts.keys():
        raise InputError(f"The shapefile {path} lacks its {suffix} file. Keep its parts together.")
    headers = {}
    for suffix in ("", ".shx", ".dbf"):
        with parts[suffix].open("rb") as file:
            headers[suffix] = file.read(32)
    sizes = {suffix: 2 * int.from_bytes(headers[suffix][24:28]) for suffix in ("", ".shx")}
    records, start, width = (
        int.from_bytes(headers[".dbf"][a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12))
    )
    sizes[".dbf"] = start + records * width
    is_cut = any(parts[suffix].stat().st_size < max(size, 32) for suffix, size in sizes.items())
    if is_cut or sizes[".shx"] != 100 + 8 * records:
        raise InputError(f"The shapefile {path} is truncated, or its parts do not belong together.")


def _check_geopackage(path: Path, file: Path) -> None:
    """Refuses virtual tables other than indexes, since one may lead to any file or address."""
    uri = f"{file.absolute().as_uri()}?mode=ro&immutable=1"
    with closing(sqlite3.connect(uri, uri=True)) as database:
        query = "SELECT name, sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage"
        for name, sql in database.execute(query):
            if not re.search(r"\bUSING\s+(rtree|fts\d)\s*\([^()]*\)\s*$", sql, re.I):
                raise InputError(
                    f"{path} has a virtual table, {quoted(name)}, which may lead to other files. "
                    "Export the layer to a GeoPackage of its own."
                )

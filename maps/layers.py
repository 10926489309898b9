"""The one reader of GIS files and Parquet, for tables, road centrelines and polygons.

`gdal_source.py` and `parquet_source.py` do the reading, in a confined process. Attributes arrive as
text, and shapes in degrees of longitude and latitude, whatever the coordinate system of the file.
"""

from __future__ import annotations

import re
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from unicodedata import normalize

from ..runtime.confined import read_confined
from ..runtime.files import raise_if_system_error
from .packed import members, open_unpacked

GEOJSON, KML, SHAPEFILE, GEOPACKAGE, PARQUET = (
    "GeoJSON",
    "KML",
    "shapefile",
    "GeoPackage",
    "Parquet",
)
ESRI_JSON, WKT_TABLE, ARCHIVE = "Esri JSON", "CSV with WKT", "zip archive"
SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".kml")  # what an archive is searched for
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")

_DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
_GEOJSON = re.compile(rb'[^\w<"]*\{.*?"(type"\s*:\s*"Feature|features"\s*:)', re.DOTALL)
_ESRI_JSON = re.compile(
    rb'[^\w<"]*\{.*?"(geometryType"\s*:\s*"esri|esriFieldType|features"[\s:\[{]*"attributes")',
    re.DOTALL,
)
_FEATURE = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"')
WKT_START = r"(?:SRID=(\d{1,6});)?(?=(?:MULTI)?(?:LINESTRING|POLYGON) ?Z?M? ?\()"
_WKT_CELL = re.compile(rf'[\r\n,;\t|] ?"?{WKT_START}'.encode(), re.IGNORECASE)
_KML = re.compile(rb"[^\w<]*<.*?(?<=<)(\w+:)?kml[\s>]", re.DOTALL)

# The kind of shape wanted, which chooses among layers. None wants only the attributes.
Shapes = Literal["places", "lines", "polygons"] | None


@dataclass(frozen=True)
class Layer:
    columns: list[str]
    has_shapes: bool
    feature_count: int
    notes: list[str]  # what had to be assumed
    # Some thousands of features at a time: their cells, and an array of Shapely shapes or None.
    batches: Iterator[tuple[list[list[str]], Any]]


def layer_format(path: Path, *, with_wkt: bool = False) -> str | None:
    """The file's GIS format, judged by its content. It is None for any other or a damaged file.

    A text table with lines or polygons in WKT counts only `with_wkt`, as it is also a plain table.
    """
    try:
        with open_unpacked(path) as file:
            opening = file.read(2**16)
        if opening.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                is_workbook = members(archive, "[content_types].xml", "mimetype")
                is_table = members(archive, ".csv", ".tsv") and not members(archive, ".shp")
                found = members(archive, *SUFFIXES) and not is_workbook and not is_table
                return ARCHIVE if found else None
    except _DAMAGE as error:
        raise_if_system_error(path, error)
        return None
    if opening.startswith(b"\0\0\x27\x0a"):
        return SHAPEFILE
    if opening.startswith(b"SQLite format 3\0"):
        return GEOPACKAGE if opening[68:70] == b"GP" else None
    if opening.startswith(b"PAR1") and b"\0" in opening:
        return PARQUET
    text = opening.replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    if _ESRI_JSON.match(text) and not _FEATURE.search(text):
        return ESRI_JSON
    if _GEOJSON.match(text):
        return GEOJSON
    if _KML.match(text[:4096]):
        return KML
    is_markup = re.match(rb"[^\w<{]*[<{]", text)
    return WKT_TABLE if with_wkt and not is_markup and _WKT_CELL.search(text) else None


def layer_files(path: Path) -> list[Path]:
    """The file, and for a shapefile the others of its name that belong to it."""
    if layer_format(path) != SHAPEFILE:
        return [path]
    # macOS opens a name however its accents are encoded, and lists it as it is stored.
    names = {normalize("NFC", f"{path.stem}{suffix}".lower()) for suffix in SHAPEFILE_PARTS[1:]}
    parts = (it for it in path.parent.iterdir() if normalize("NFC", it.name.lower()) in names)
    return [path, *sorted(filter(Path.is_file, parts))]


@contextmanager
def open_layer(
    path: Path,
    *,
    shapes: Shapes,
    layer: str | None = None,
    crs: str | None = None,
    encoding: str | None = None,
    near: Sequence[float] | None = None,
    flag: str = "--sheet",
) -> Iterator[Layer]:
    """`layer` is a name, or * for all; `flag` is how the user gives it.

    `crs` is for a file that states none. `near` is a (lat, lon) that hints at the code page.
    """
    options = {"shapes": shapes, "layer": layer, "crs": crs, "encoding": encoding}
    source = "parquet_source" if layer_format(path) == PARQUET else "gdal_source"
    messages = read_confined(
        f"{__package__}.{source}",
        path,
        options | {"near": near, "flag": flag},
        without=() if source == "parquet_source" else ("pandas", "geopandas", "pyarrow"),
        size=sum(part.stat().st_size for part in layer_files(path)),
    )
    with closing(messages):
        columns, has_shapes, feature_count, notes = next(messages)
        yield Layer(columns, has_shapes, feature_count, notes, _batches(messages))


def _batches(messages: Generator[Any, None, None]) -> Iterator[tuple[list[list[str]], Any]]:
    import shapely

    for rows, shapes in messages:
        yield rows, shapely.from_wkb(shapes)

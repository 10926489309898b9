"""Reads Parquet and GeoParquet for `layers.py`, in a confined process."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from pyarrow.parquet import ParquetFile
from shapely.geometry import shape

from .layer_shapes import BATCH_FEATURES, Unprojector, check_count
from .layers import Shapes
from .text import cell_text

_NATIVE_TYPES = {
    f"{multi}{kind}".lower(): f"{multi}{kind}"
    for multi in ("", "Multi")
    for kind in ("Point", "LineString", "Polygon")
}


def read(path: Path, _: Path, *, shapes: Shapes, crs: str | None, **__: Any) -> Iterator[Any]:
    pa.set_memory_pool(pa.system_memory_pool())  # Arrow's own reserves a gigabyte at once
    with path.open("rb") as data:  # given a name, Arrow would take it for a URL
        file = ParquetFile(data, pre_buffer=False)
        count = file.metadata.num_rows
        check_count(path, count, size=path.stat().st_size)
        geo = json.loads((file.metadata.metadata or {}).get(b"geo", "{}"))
        shape_column = geo.get("primary_column") if shapes else None
        about = geo["columns"][shape_column] if shape_column else {}
        stated = about.get("crs", "OGC:CRS84")
        notes: list[str] = []
        in_degrees = Unprojector(
            path, json.dumps(stated) if isinstance(stated, dict) else stated, crs, notes
        )
        names = [
            field.name
            for field in file.schema_arrow
            if field.name not in geo.get("columns", ())
            and not field.name.startswith("__index_level_")
        ]
        heading = [names, bool(shape_column), count, notes]
        for batch in file.iter_batches(BATCH_FEATURES, use_threads=False):
            found = [None] * len(batch)
            if shape_column:
                wkb = _as_wkb(batch[shape_column], about.get("encoding", "WKB"))
                found = shapely.to_wkb(in_degrees(wkb)).tolist()
            if heading:  # sent late, since the first shapes settle what the notes say
                yield heading
                heading = []
            columns = [_texts(batch.column(batch.schema.names.index(name))) for name in names]
            yield list(zip(*columns, strict=True)) or [()] * len(batch), found
        if heading:
            yield heading


def _as_wkb(column: Any, encoding: str) -> Any:
    values = getattr(column, "storage", column).to_pylist()
    if kind := _NATIVE_TYPES.get(encoding.lower()):
        values = [
            shape({"type": kind, "coordinates": _coordinates(value)}).wkb if value else None
            for value in values
        ]
    return np.array(values, dtype=object)


def _coordinates(value: Any) -> Any:
    """GeoArrow nests lists as GeoJSON does, but a point is usually a record."""
    if isinstance(value, dict):
        return value["x"], value["y"]
    return list(map(_coordinates, value)) if isinstance(value, list) else value


def _texts(column: Any) -> list[str]:
    if pa.types.is_timestamp(column.type):  # Python's times hold no nanoseconds
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    elif pa.types.is_duration(column.type):
        column = column.cast(pa.duration("us"), safe=False)
    return list(map(cell_text, column.to_pylist()))

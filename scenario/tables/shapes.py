"""Tables whose rows are placed by a shape: GIS files, and polygons written as WKT."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ...maps.layers import Layer
from .options import Advance
from .rows import Row

SHAPES = "geometry"  # the name of the column that a GIS file's shapes make

_POLYGON = re.compile(r"\s*(?:SRID=\d+;)?((?:MULTI)?POLYGON ?Z? ?\([^A-DF-Za-df-z]*)$", re.I)


def layer_rows(layer: Layer, advance: Advance) -> Iterator[Row]:
    """The header as line 0, then each feature under its number. Any shape is the last cell."""
    names = [f"{it}_" if it.strip() == SHAPES and layer.has_shapes else it for it in layer.columns]
    yield 0, names + [SHAPES] * layer.has_shapes
    line = 0
    for rows, shapes in layer.batches:
        for cells, point in zip(rows, _points_inside(shapes), strict=True):
            line += 1
            yield line, [*cells, point] if layer.has_shapes else cells
        advance(line, layer.feature_count)


def is_polygon(cell: str) -> bool:
    return bool(_POLYGON.match(cell))


def with_points_inside(rows: Iterator[Row], columns: list[int]) -> Iterator[Row]:
    import shapely

    for line, cells in rows:
        for index in columns:
            if index < len(cells) and (text := _POLYGON.match(cells[index])):
                shape = shapely.from_wkt([text[1]], on_invalid="ignore")
                cells[index] = _points_inside(shape)[0] or cells[index]
        yield line, cells


def _points_inside(shapes: Any) -> list[str]:
    """A point inside each shape, as WKT. A centroid may lie outside a bent district, or at sea."""
    import numpy as np
    import shapely

    with np.errstate(all="ignore"):
        is_sound = np.isfinite(shapely.bounds(shapes)).all(axis=1) & np.isfinite(
            shapely.length(shapes)
        )
        points = shapely.bounds(shapely.point_on_surface(np.where(is_sound, shapes, None)))
    return [f"POINT ({x:.7f} {y:.7f})" if x == x else "" for x, y in points[:, :2].tolist()]

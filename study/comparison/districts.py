"""Districts from a GIS file, and which of them each call is in."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats, RoadGraph
from ...core.wording import counted, one_line, quoted, suggestion
from ...maps.layers import layer_format, open_layer
from ...scenario.tables.headers import Hint, folded_name

MOST_DISTRICTS = 2000
_NAME_HINTS = (
    Hint("name nom nombre nome naam label title"),
    Hint("district neighbo nhood ward borough zone battalion region area sector beat"),
)


@dataclass(frozen=True, eq=False)
class Districts:
    names: list[str]  # by shape; shapes of one name are one district
    shapes: Any  # an array of Shapely polygons, in degrees
    notes: tuple[str, ...] = ()  # what was assumed or left out

    @property
    def distinct_names(self) -> list[str]:
        return list(dict.fromkeys(self.names))

    def of(self, positions: Floats) -> NDArray[np.intp]:
        """Each (lat, lon) row's index in `distinct_names`, or -1. In an overlap, the first wins."""
        import shapely

        points = shapely.points(positions[:, ::-1])
        point, shape = shapely.STRtree(self.shapes).query(points, predicate="intersects")
        first = np.full(len(positions), len(self.names))
        np.minimum.at(first, point, shape)
        index = {name: number for number, name in enumerate(self.distinct_names)}
        return np.take([*(index[name] for name in self.names), -1], first)

    def check_on(self, graph: RoadGraph) -> None:
        if (self.of(np.stack([graph.lat, graph.lon], axis=1)) < 0).all():
            raise InputError("None of the districts holds any street of the scenario's map.")


def read_districts(
    path: str | Path, *, column: str | None = None, layer: str | None = None, crs: str | None = None
) -> Districts:
    """The polygons of a GeoJSON, KML, shapefile, GeoPackage or GeoParquet. `column` names them."""
    import shapely

    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path} to read districts from.")
    if layer_format(path, with_wkt=True) is None:
        raise InputError(
            f"{path} is not a GeoJSON, KML, shapefile, GeoPackage or GeoParquet file of districts, "
            "nor a CSV file with polygons in WKT."
        )
    with open_layer(path, shapes="polygons", layer=layer, crs=crs, flag="--layer") as opened:
        features = [
            (row, shape)
            for rows, shapes in (opened.batches if opened.has_shapes else ())
            for row, shape in zip(rows, shapely.make_valid(shapes), strict=True)
            if shape is not None and shape.area > 0
        ]
    if not features:
        raise InputError(f"{path} has no polygons, so it gives no districts.")
    rows, shapes = zip(*features, strict=True)
    at = _name_column(path, opened.columns, list(rows), column)
    cells = ["" if at is None else one_line(row[at]).strip()[:100] for row in rows]
    names = [cell or f"District {number}" for number, cell in enumerate(cells, 1)]
    if len(set(names)) > MOST_DISTRICTS:
        raise InputError(
            f"{path} has {len(set(names)):,} districts, and the most is {MOST_DISTRICTS:,}. "
            "Group them by a column, with --district-column."
        )
    notes = [f"{path.name}: {note}" for note in opened.notes]
    if (left_out := opened.feature_count - len(features)) > 0:
        notes.append(f"{path.name}: left out {counted(left_out, 'feature')} with no sound polygon.")
    return Districts(names, np.array(shapes), tuple(notes))


def _name_column(
    path: Path, columns: list[str], rows: list[list[str]], wanted: str | None
) -> int | None:
    if wanted is not None:
        for fold in (str, folded_name):
            if fold(wanted) in (folded := list(map(fold, columns))):
                return folded.index(fold(wanted))
        raise InputError(f"{path} has no column {quoted(wanted)}. {suggestion(wanted, columns)}")

    def merit(at: int) -> tuple[bool, ...]:
        cells = {row[at].strip() for row in rows} - {""}
        is_text = any(letter.isalpha() for cell in cells for letter in cell)
        hints = [hint(columns[at]) for hint in _NAME_HINTS]
        return len(cells) * 2 > len(rows), is_text, *hints, len(cells) == len(rows)

    best = max(range(len(columns)), key=merit, default=None)
    return best if best is not None and any(merit(best)[1:-1]) else None

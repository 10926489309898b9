"""Finding a table's coordinates, and checking them before they are put on the map."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats, Ints, RoadGraph
from ...core.wording import quoted
from ...maps.snap import Snapper
from .import_report import ImportReport
from .table import InputTable
from .values import is_missing, parse_degrees, parse_point

POSITION_NAMES = {
    "lat": [
        "lat",
        "latitude",
        "latitud",
        "latitudine",
        "breitengrad",
        "breite",
        "y",
        "ycoord",
        "ycoordinate",
        "pointy",
        "northing",
    ],
    "lon": [
        "lon",
        "lng",
        "long",
        "longitude",
        "longitud",
        "longitudine",
        "langengrad",
        "lange",
        "x",
        "xcoord",
        "xcoordinate",
        "pointx",
        "easting",
    ],
    "point": [
        "point",
        "wkt",
        "geometry",
        "geom",
        "thegeom",
        "coordinates",
        "coords",
        "latlon",
        "latlong",
        "location",
    ],
}

_SWAPPED = "latitude and longitude seem to be swapped"
_NAME_PARTS = {
    "lat": r"(?<![a-z])lat(?![a-z])|latitude",
    "lon": r"(?<![a-z])(lon|lng|long)(?![a-z])|longitude",
}
_LON_FIRST = re.compile(r"(lon|lng|long|longitude)(lat|latitude)$")


class RoadSnapper:
    """The roads that points must lie near."""

    def __init__(self, graph: RoadGraph, max_snap_m: float) -> None:
        self.graph = graph
        self.max_snap_m = max_snap_m
        self._snapper = Snapper(graph)

    def snap(self, lat: Floats, lon: Floats) -> tuple[Ints, Floats]:
        """The nearest vertices, and the distances to them in metres."""
        vertices, distances_m = self._snapper.snap(lat, lon)
        return np.asarray(vertices, dtype=np.int32), np.asarray(distances_m)


class PositionReader:
    """Reads each row's position from two columns or from one."""

    def __init__(self, table: InputTable) -> None:
        self._report = table.report
        self._to_degrees = _unprojector(table.options.crs) if table.options.crs else None
        self._lat, self._lon, self._point = _find_columns(table)
        self._lon_first = self._point is not None and bool(
            _LON_FIRST.search(table.names[self._point])
        )
        for role, index in (("lat", self._lat), ("lon", self._lon), ("point", self._point)):
            table.choose(role, index)
        self.columns = {self._lat, self._lon, self._point} - {None}
        # Coordinates show beyond doubt which mark the file's other numbers use.
        has_commas = self._lat is not None and table.mostly(self._lat, lambda cell: "," in cell)
        self.decimal_mark = "," if has_commas else "."

    def read(self, line: int, cells: list[str]) -> tuple[float, float] | None:
        """(lat, lon), or None for a row that is skipped."""
        lat = lon = None
        if self._lat is not None and self._lon is not None:
            written = [cells[self._lat], cells[self._lon]]
            lat, lon = parse_degrees(written[0]), parse_degrees(written[1])
        elif self._point is not None:
            written = [cells[self._point]]
            if point := parse_point(written[0]):
                is_reversed = self._lon_first and "POINT" not in written[0].upper()
                lat, lon = point[::-1] if is_reversed else point
        if lat is None or lon is None:
            fault = "no position" if any(map(is_missing, written)) else "unreadable position"
        elif lat == lon == 0:
            fault = "the position is 0,0, which means that it was never geocoded"
        else:
            if self._to_degrees:
                lat, lon = self._to_degrees(lat, lon)
            if -90 <= lat <= 90 and -180 <= lon <= 180:
                return lat, lon
            fault = _why_out_of_range(lat, lon)
        self._report.skip(line, fault, ", ".join(filter(None, written)))
        return None


def _why_out_of_range(lat: float, lon: float) -> str:
    if abs(lat) <= 180 and abs(lon) <= 90:
        return f"{_SWAPPED}; exchange the columns, or name them with --column"
    if min(abs(lat), abs(lon)) > 360:
        return "the position seems to be in metres or feet, not degrees; import it with --crs"
    return "the position is beyond latitude 90 or longitude 180"


def _unprojector(crs: str) -> Callable[[float, float], tuple[float, float]]:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError:
        raise InputError(f"{quoted(crs)} is not a coordinate system such as EPSG:2227.") from None

    def to_degrees(north: float, east: float) -> tuple[float, float]:
        lon, lat = transformer.transform(east, north)
        return round(lat, 7), round(lon, 7)

    return to_degrees


def _find_columns(table: InputTable) -> tuple[int | None, int | None, int | None]:
    """The columns of latitude and longitude, or else that of the point."""
    given = table.options.columns
    if "point" in given and (point := table.find("point")) is not None:
        return None, None, point
    lat, lon = (_find_axis(table, role) for role in ("lat", "lon"))
    has_pair = lat is not None and lon is not None and lat != lon
    if has_pair and ("lat" in given or "lon" in given or _holds_degrees(table, lat)):
        return lat, lon, None
    points = [index for index in range(len(table.header)) if table.mostly(index, parse_point)]
    named = table.find("point")
    if points and not (has_pair and table.options.crs):
        return None, None, named if named in points else points[0]
    if has_pair:
        return lat, lon, None
    if not table.has_header and (pair := _guess_pair(table)):
        return *pair, None
    raise table.lacks(
        "latitude and longitude",
        "Call them lat and lon, or name them with --column. Addresses must be geocoded first.",
    )


def _find_axis(table: InputTable, role: str) -> int | None:
    """A name such as `scene_lat` is a better sign than a bare `y`, which may be projected."""
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in table.header]
    hinted = (
        index
        for index, name in enumerate(words)
        if re.search(_NAME_PARTS[role], name) and _holds_degrees(table, index)
    )
    named = table.find(role)
    is_settled = role in table.options.columns or table.options.crs or _holds_degrees(table, named)
    return named if is_settled and named is not None else next(hinted, named)


def _holds_degrees(table: InputTable, index: int | None) -> bool:
    def is_degrees(cell: str) -> bool:
        return 0 < abs(parse_degrees(cell) or 0) <= 180

    return index is not None and table.mostly(index, is_degrees)


def _guess_pair(table: InputTable) -> tuple[int, int] | None:
    """The first two adjacent columns of fractional degrees: latitude first, if it can be."""
    fractional = [
        index
        for index in range(len(table.header))
        if _holds_degrees(table, index) and table.mostly(index, re.compile(r"[.,]\d\d").search)
    ]
    for first, second in pairwise(fractional):
        if second == first + 1:
            is_lon = table.mostly(first, lambda cell: abs(parse_degrees(cell) or 0) > 90)
            return (second, first) if is_lon else (first, second)
    return None


def sift(
    report: ImportReport,
    lines: Sequence[int],
    lat: Floats,
    lon: Floats,
    snapper: RoadSnapper | None,
    *,
    names: Sequence[str] | None = None,
) -> tuple[NDArray[np.bool_], Ints]:
    """Which points to keep, and the vertex of each point (0 with no map). The rest are reported."""
    if not len(lines):
        raise report.nothing_usable()
    if snapper:
        vertices, distances_m = snapper.snap(lat, lon)
        keep = distances_m <= snapper.max_snap_m
        swapped = ~keep & (np.abs(lon) <= 90)
        if swapped.any():
            swapped[swapped] = snapper.snap(lon[swapped], lat[swapped])[1] <= snapper.max_snap_m
    else:
        vertices, distances_m = np.zeros(len(lat), dtype=np.int32), np.zeros(len(lat))
        middle = np.median(lat), np.median(lon)
        is_far = np.hypot(lat - middle[0], lon - middle[1]) > 5
        swapped = is_far & (np.hypot(lon - middle[0], lat - middle[1]) < 1)
        keep = ~swapped
    too_far = (
        f"farther from the map's roads than max_snap_m, {snapper.max_snap_m:g} m" if snapper else ""
    )
    for index in np.flatnonzero(~keep).tolist():
        point = f"{names[index]} " * bool(names[index]) if names else ""
        point += f"at {lat[index]:.5f}, {lon[index]:.5f}"
        if swapped[index]:
            report.skip(lines[index], _SWAPPED, point)
        else:
            report.skip(lines[index], too_far, f"{distances_m[index] / 1000:,.1f} km: {point}")
    if not keep.any():
        raise report.nothing_usable()
    return keep, vertices

"""Reading a table's coordinates, and checking them before they are put on the map."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ...core.graph import Floats, Ints, RoadGraph
from ...core.wording import counted
from ...maps.snap import Snapper
from .import_report import ImportReport
from .local_time import is_uninhabited
from .position_columns import (
    POSITION_NAMES,
    Point,
    PositionSource,
    check_system,
    find_positions,
    is_chosen,
)
from .table import InputTable
from .values import is_missing

__all__ = ["POSITION_NAMES", "PositionReader", "RoadSnapper", "filter_positions"]

_SWAPPED = "latitude and longitude seem to be swapped"
_PLACEHOLDER = "the position is a placeholder, far from the rest"


class RoadSnapper(Snapper):
    """A `Snapper` that also knows its map, and how far from its roads a point may lie."""

    def __init__(self, graph: RoadGraph, max_snap_m: float) -> None:
        super().__init__(graph)
        self.graph = graph
        self.max_snap_m = max_snap_m


class PositionReader:
    """Reads each row's position from two columns or from one."""

    def __init__(
        self, table: InputTable, snapper: RoadSnapper | None = None, *, of_calls: bool = False
    ) -> None:
        self._table = table
        source = find_positions(table, of_calls=of_calls)
        self.source = source = _with_decimal_points(source, snapper) if snapper else source
        check_system(source)
        points = [source.in_degrees(point) for point in dict.fromkeys(source.sample.values())][:3]
        for role, index in source.roles.items():
            table.choose(role, index)
            shown = {"lat": "{:.6f}", "lon": "{1:.6f}"}.get(role, "(lat {:.5f}, lon {:.5f})")
            table.report.show(role, (shown.format(*point) for point in points))
        self.columns = set(source.columns)
        self.sample = source.sample
        # Coordinates show beyond doubt which mark the file's other numbers use.
        is_pair = len(source.columns) == 2
        has_commas = is_pair and table.mostly(source.columns[0], lambda cell: "," in cell)
        self.decimal_mark = "," if has_commas else "."

    def read(self, line: int, cells: list[str], *, quiet: bool = False) -> Point | None:
        """(lat, lon), or None for a row that has none. Unless `quiet`, that row is skipped."""
        source = self.source
        point = source.written(cells)
        if point and point != (0, 0):
            lat, lon = source.in_degrees(point) if source.crs else point
            if -90 <= lat <= 90 and -180 <= lon <= 180:
                return lat, lon
        if quiet:
            return None
        written = [cells[index] for index in source.columns]
        if point is None:
            fault = "no position" if any(map(is_missing, written)) else "unreadable position"
        elif point == (0, 0):
            fault = "the position is 0,0, which means that it was never geocoded"
        elif source.crs:
            fault = "the position is outside the system that --crs names"
        else:
            fault = _why_out_of_range(*point)
        self._table.report.skip(line, fault, ", ".join(filter(None, written)))
        return None

    def check_on_land(self, lat: Floats, lon: Floats, *, only_warn: bool) -> None:
        """With no map to go by, points at sea are the one sign of swapped or misread columns."""
        step = max(1, len(lat) // 25)
        points = list(zip(lat[::step].tolist(), lon[::step].tolist(), strict=True))
        if 2 * sum(is_uninhabited(*point) for point in points) <= len(points):
            return
        table, source = self._table, self.source
        north, east = np.median(lat), np.median(lon)
        found = f"lie in the sea or in Antarctica, around {north:.3f}, {east:.3f}"
        if source.crs:
            fix = "Check --crs, and which column is which."
        elif abs(east) <= 90 and not is_uninhabited(float(east), float(north)):
            other = replace(source, columns=source.columns[::-1], lon_first=not source.lon_first)
            fix = (
                f"If swapped they are on land, around {east:.3f}, {north:.3f}: give {other.flags}."
            )
        else:
            fix = ""
        if fix and not only_warn and not is_chosen(table):
            raise InputError(
                f"{table.path}: the positions {found}. {fix} To keep them, give {source.flags}."
            )
        table.report.notes.append(f"Warning: the positions {found}. Check their signs and order.")


def _with_decimal_points(source: PositionSource, snapper: RoadSnapper) -> PositionSource:
    """Restores points that a spreadsheet dropped, if just one way puts the rows on the map."""
    graph = snapper.graph
    if source.crs or len(source.columns) == 1 or all(map(_is_in_range, source.sample.values())):
        return source

    def nearest(value: float, middle: float) -> float:
        digits = round(math.log10(abs(value / middle))) if value and middle else 0
        return value / 10.0 ** max(digits, 0)

    def by_digits(digits: int) -> Callable[[Point], Point]:
        return lambda point: (point[0] / 10**digits, point[1] / 10**digits)

    middle = float(np.median(graph.lat)), float(np.median(graph.lon))
    ways = [by_digits(digits) for digits in range(1, 10)]
    # Near the equator or Greenwich, a value alone does not show where its point belongs.
    if all(np.abs(it).max() < 3 * np.abs(it).min() for it in (graph.lat, graph.lon)):
        ways = [lambda point: (nearest(point[0], middle[0]), nearest(point[1], middle[1]))]
    lost = [point for point in source.sample.values() if not _is_in_range(point)]

    def fits(restore: Callable[[Point], Point]) -> bool:
        points = np.array([it for it in map(restore, lost) if _is_in_range(it)]).reshape(-1, 2)
        near = snapper.snap(*points.T)[1] <= snapper.max_snap_m
        return bool(near.sum() >= 0.8 * len(lost))

    if len(fitting := list(filter(fits, ways))) != 1:
        return source
    source.table.report.notes.append(
        f"Restored lost decimal points in {source.label}, which puts the rows on the map: "
        + "{:.12g}, {:.12g} became {:.7g}, {:.7g}.".format(*lost[0], *fitting[0](lost[0]))
    )
    return replace(source, restore=lambda it: it if _is_in_range(it) else fitting[0](it))


def _is_in_range(point: Point) -> bool:
    return abs(point[0]) <= 90 and abs(point[1]) <= 180


def _why_out_of_range(lat: float, lon: float) -> str:
    if abs(lat) <= 180 and abs(lon) <= 90:
        return f"{_SWAPPED}; exchange the columns, or name them with --column"
    if min(abs(lat), abs(lon)) > 360:
        return "the position seems to be in metres or feet, not degrees; import it with --crs"
    return "the position is beyond latitude 90 or longitude 180"


def filter_positions(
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
        is_placeholder = (lat == 0) | (lon == 0) | (np.abs(lat) == np.abs(lon))
        keep = ~swapped & ~(is_far & is_placeholder)
        if (far := np.flatnonzero(keep & is_far)).size:
            report.notes.append(
                f"Warning: kept {counted(len(far), 'row')} over 5 degrees from the middle of the "
                f"rest (first: line {lines[far[0]]}, at {lat[far[0]]:.3f}, {lon[far[0]]:.3f})."
            )
    too_far = (
        f"farther from the map's roads than max_snap_m, {snapper.max_snap_m:g} m" if snapper else ""
    )
    for index in np.flatnonzero(~keep).tolist():
        point = f"{names[index]} " * bool(names[index]) if names else ""
        point += f"at {lat[index]:.5f}, {lon[index]:.5f}"
        if swapped[index]:
            report.skip(lines[index], _SWAPPED, point)
        elif not snapper:
            report.skip(lines[index], _PLACEHOLDER, point)
        else:
            report.skip(lines[index], too_far, f"{distances_m[index] / 1000:,.1f} km: {point}")
    if not keep.any():
        raise report.nothing_usable()
    return keep, vertices

"""Which of a table's columns hold its positions."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from statistics import median
from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...core.wording import quoted
from .headers import Hint, unaccented_each
from .table import InputTable
from .values import parse_degrees, parse_point

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

Point = tuple[float, float]

_LATITUDE = (
    "latitude latitud latitudine breitengrad breite breedtegraad breedte breddegrad leveysaste "
    "szerokość szélesség šířka širina enlem πλάτος широта ширина 纬度 緯度 위도"
)
_LONGITUDE = (
    "longitude longitud longitudine längengrad laengengrad länge laenge lengtegraad lengte "
    "lengdegrad længdegrad pituusaste długość hosszúság délka dĺžka dužina dolžina boylam μήκος "
    "долгота довгота дължина 经度 經度 経度 경도"
)
POSITION_NAMES = {
    "lat": ["lat", *unaccented_each(_LATITUDE), "y", "ycoord", "ycoordinate", "pointy", "northing"],
    "lon": [
        *("lon", "lng", "long", *unaccented_each(_LONGITUDE)),
        *("x", "xcoord", "xcoordinate", "pointx", "easting"),
    ],
    "point": unaccented_each(
        "point wkt geometry geom thegeom coordinates coords latlon latlong location"
    ),
    "lonlat": [],
}

# The names of a pair's two columns differ only in these: first for degrees, then for any system.
_AXES = (
    (Hint(_LATITUDE, words="lat lati"), Hint(_LONGITUDE, words="lon lng long longi")),
    (
        Hint("northing hochwert nordwert ycoord ycord coordy geoy pointy", words="y north nord"),
        Hint("easting rechtswert ostwert xcoord xcord coordx geox pointx", words="x east ost"),
    ),
    (Hint("lat"), Hint("lon long lng")),  # as in INTPTLAT
)
_LAST_RESORT_AXES = ((Hint(words="n"), Hint(words="e")), (Hint("y"), Hint("x")))  # as in UTMX
_SCENE = Hint(
    "incident scene intervention interventie intervento intervención event einsatz ocorrência "
    "ocurrencia incidente sinistre pickup patient emergency accident zdarzen вызов происшеств "
    "现场 現場 事发 事件 呼救 发生 発生",
    words="call inc job",
)
_ELSEWHERE = Hint(
    "station permanen caserne kazerne standplaats wache estación estação stazione postazione "
    "depot garage vehicle véhicule vehículo veicolo voertuig fahrzeug ambulanc apparatus responder "
    "hospital hôpital ospedale krankenhaus klinik ziekenhuis szpital destination destino facility "
    "dropoff centroid residence станци больниц "
    "急救站 分站 站点 车辆 車輛 医院 醫院 病院 消防署 分隊",
    words="base unit post home dest hosp avl crew ziel",
)
_LON_FIRST = re.compile(r"(lon|lng|long|longitude)(lat|latitude)$|xy$|经纬度|經緯度")
_SAME_PLACE_M = 500
_MOST_SOURCES = 20


@cache
def _system(crs: str) -> tuple[CRS, Transformer]:
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        return CRS(crs), Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError:
        raise InputError(f"{quoted(crs)} is not a coordinate system such as EPSG:2227.") from None


@dataclass(frozen=True, eq=False)
class PositionSource:
    """A pair of columns, latitude first, or one column of points."""

    table: InputTable
    columns: tuple[int, ...]
    lon_first: bool = False  # in a point that does not say
    crs: str | None = None
    restore: Callable[[Point], Point] | None = None  # lost decimal points

    @property
    def roles(self) -> dict[str, int]:
        single = "lonlat" if self.lon_first else "point"
        roles = ["lat", "lon"] if len(self.columns) == 2 else [single]
        return dict(zip(roles, self.columns, strict=True))

    @property
    def label(self) -> str:
        return " and ".join(map(self.table.label, self.columns))

    @property
    def flags(self) -> str:
        names = {role: self.table.header[it] or it + 1 for role, it in self.roles.items()}
        return " ".join(f"--column {quoted(f'{role}={name}')}" for role, name in names.items())

    def written(self, cells: list[str]) -> Point | None:
        """North and east, in the table's own system."""
        first = cells[self.columns[0]]
        if len(self.columns) == 2:
            north, east = parse_degrees(first), parse_degrees(cells[self.columns[1]])
            if north is None or east is None:
                return None
            return self.restore((north, east)) if self.restore else (north, east)
        point = parse_point(first)
        return point[::-1] if point and self.lon_first and "POINT" not in first.upper() else point

    def in_degrees(self, point: Point) -> Point:
        if not self.crs:
            return point
        lon, lat = _system(self.crs)[1].transform(point[1], point[0])
        return round(lat, 7), round(lon, 7)

    @cached_property
    def sample(self) -> dict[int, Point]:
        """The sampled points as written, by row, without those that were never geocoded."""
        points = enumerate(map(self.written, self.table.sample_rows))
        return {row: point for row, point in points if point and any(point)}

    @cached_property
    def holds_degrees(self) -> bool:
        small = sum(max(map(abs, point)) <= 180 for point in self.sample.values())
        return 2 * small > len(self.sample)

    @property
    def is_usable(self) -> bool:
        return self.holds_degrees or bool(self.sample and self.crs)

    @property
    def variety(self) -> float:
        """The share of its points that are distinct."""
        return len({*self.sample.values()}) / max(1, len(self.sample))

    @property
    def rank(self) -> int:
        """0 if it is named for a call's scene, 2 if for some other place, and otherwise 1."""
        name = self.table.header[self.columns[0]]
        return 2 if _ELSEWHERE(name) else 0 if _SCENE(name) else 1

    def example(self) -> str:
        return "{:.10g}, {:.10g}".format(*self.in_degrees(next(iter(self.sample.values()))))

    def agrees_with(self, other: PositionSource) -> bool:
        distances_m = []
        for row in self.sample.keys() & other.sample.keys():
            own, theirs = self.in_degrees(self.sample[row]), other.in_degrees(other.sample[row])
            if not math.isfinite(sum(own) + sum(theirs)):
                return False
            east = (own[1] - theirs[1]) * math.cos(math.radians(own[0]))
            distances_m.append(111_000 * math.hypot(own[0] - theirs[0], east))
        return median(distances_m or [0]) <= _SAME_PLACE_M


def find_positions(table: InputTable, *, of_calls: bool) -> PositionSource:
    """`of_calls`: the scene is wanted, in a table that may also place a station or a unit."""
    chosen = _given(table)
    sources = [_with_system(it) for it in ([chosen] if chosen else _candidates(table))]
    if not sources:
        raise table.lacks(
            "latitude and longitude",
            "Call them lat and lon, or name them with --column. Addresses must be geocoded first.",
        )
    if of_calls and not chosen:
        return _scene(table, sources)
    return next((it for it in sources if it.is_usable), sources[0])


def is_chosen(table: InputTable) -> bool:
    return any(table.given(role) is not None for role in POSITION_NAMES)


def _given(table: InputTable) -> PositionSource | None:
    for role in ("lonlat", "point"):
        if (index := table.given(role)) is not None:
            return _points(table, index, lon_first=role == "lonlat")
    lat, lon = table.given("lat"), table.given("lon")
    if lat is None and lon is None:
        return None
    if lat is None or lon is None:
        for north, east in _pairs(table, _AXES + _LAST_RESORT_AXES):
            if north == lat or east == lon:
                return PositionSource(table, (north, east))
        lat, lon = table.find("lat"), table.find("lon")
    if lat is None or lon is None or lat == lon:
        raise table.lacks("one of latitude and longitude", "Name both with --column.")
    return PositionSource(table, (lat, lon))


def _points(table: InputTable, index: int, *, lon_first: bool = False) -> PositionSource:
    return PositionSource(table, (index,), lon_first or bool(_LON_FIRST.search(table.names[index])))


def _candidates(table: InputTable) -> list[PositionSource]:
    """The columns that could hold positions, the likeliest first."""
    named = table.find("point")
    points = [index for index in range(len(table.header)) if table.mostly(index, parse_point)]
    points.sort(key=lambda index: index != named)
    pairs = _pairs(table, _AXES)
    if not pairs and not points:
        pairs = _pairs(table, _LAST_RESORT_AXES) if table.has_header else _unnamed_pairs(table)
    banned = table.options.columns.keys()  # only `none` reaches here
    return [
        *(PositionSource(table, pair) for pair in pairs if not banned & {"lat", "lon"}),
        *(_points(table, index) for index in points[:_MOST_SOURCES] if "point" not in banned),
    ]


def _pairs(table: InputTable, all_axes: Sequence[tuple[Hint, Hint]]) -> list[tuple[int, int]]:
    plain = table.usual("lat"), table.usual("lon")
    pairs: list[tuple[int, int]] = []
    for axes in all_axes:
        taken = {index for pair in pairs for index in pair}
        norths, easts = (
            {
                index: axis.rest(name)
                for index, name in enumerate(table.header)
                if index not in taken and axis(name) and _may_be_coordinate(table, index, plain)
            }
            for axis in axes
        )
        by_rest: dict[str, list[int]] = {}
        for index, rest in easts.items():
            by_rest.setdefault(rest, []).append(index)
        found = [(it, by_rest[rest].pop(0)) for it, rest in norths.items() if by_rest.get(rest)]
        if not found and len(norths) == len(easts) == 1 and axes in _AXES[:2]:
            found = [(min(norths), min(easts))]
        pairs += sorted((it for it in found if it[0] != it[1]), key=lambda it: it != plain)
    is_paired = {*plain} & {index for pair in pairs for index in pair}
    if plain[0] is not None and plain[1] is not None and not is_paired:
        pairs.append((plain[0], plain[1]))
    return pairs[:_MOST_SOURCES]


def _may_be_coordinate(table: InputTable, index: int, plain: tuple[int | None, ...]) -> bool:
    is_number = table.mostly(index, lambda cell: parse_degrees(cell) is not None)
    return is_number or index in plain or not table.sample(index)


def _unnamed_pairs(table: InputTable) -> list[tuple[int, int]]:
    """Adjacent columns of fractional degrees: latitude first, if it can be."""

    def is_fractional(cell: str) -> bool:
        return 0 < abs(parse_degrees(cell) or 0) <= 180 and bool(re.search(r"[.,]\d\d", cell))

    fractional = [it for it in range(len(table.header)) if table.mostly(it, is_fractional)]
    pairs: list[tuple[int, int]] = []
    for first, second in pairwise(fractional[: 2 * _MOST_SOURCES]):
        if second == first + 1 and not (pairs and first in pairs[-1]):
            is_lon = table.mostly(first, lambda cell: abs(parse_degrees(cell) or 0) > 90)
            pairs.append((second, first) if is_lon else (first, second))
    return pairs


def _with_system(source: PositionSource) -> PositionSource:
    """Applies --crs, unless it is a projected system and the columns hold degrees."""
    crs = source.table.options.crs
    if not crs or (not _system(crs)[0].is_geographic and source.holds_degrees):
        return source
    return replace(source, crs=crs)


def _scene(table: InputTable, sources: list[PositionSource]) -> PositionSource:
    rest = [it for it in sources if it.rank < 2]
    if not rest:
        raise InputError(
            f"{table.path}: its only position is in {sources[0].label}, which seems to be that of "
            f"a station, a unit or a hospital. If it is the call's, give {sources[0].flags}."
        )
    most = max(it.variety for it in rest)
    varied = [it for it in rest if it.sample and (it.variety > most / 2 or it.rank == 0)]
    best_rank = min((it.rank for it in varied if it.is_usable), default=1)
    usable = [it for it in varied if it.is_usable and it.rank == best_rank]
    if not usable:
        return next(iter(varied), rest[0])
    first = usable[0]
    # A pair that is named for the scene is in doubt if another pair varies far more.
    doubts = [it for it in varied if it.is_usable and it.variety >= 3 * first.variety]
    for other in usable[1:] + doubts:
        if not first.agrees_with(other):
            raise InputError(
                f"{table.path} has two positions that could be the call's: {first.label} "
                f"({first.example()}) and {other.label} ({other.example()}"
                f"{', by --crs' * bool(other.crs)}). Choose with {first.flags}, or {other.flags}."
            )
    fullest = max(usable, key=lambda it: len(it.sample))
    source = fullest if len(first.sample) < 0.9 * len(fullest.sample) else first
    if len(source.sample) >= 50 and source.variety <= 0.1:
        table.report.notes.append(
            f"Warning: the first {len(source.sample)} rows have only "
            f"{len({*source.sample.values()})} different positions in {source.label}. These may "
            "be stations or districts, and not the scenes."
        )
    return source


def check_system(source: PositionSource) -> None:
    table, crs = source.table, source.table.options.crs
    if crs and not source.crs:
        table.report.notes.append(f"--crs was not applied to the degrees in {source.label}.")
    if not source.sample or source.holds_degrees:
        return
    if not source.crs:
        is_lost = _AXES[0][0](table.header[source.columns[0]])
        causes = ["the decimal point seems lost, so export them again, or give a map"] * is_lost
        causes.append("if they are metres or feet, name their system with --crs")
        raise InputError(
            f"{table.path}: the values in {source.label} ({source.example()}) are not degrees: "
            f"{'; '.join(causes)}."
        )
    area = _system(source.crs)[0].area_of_use
    lat, lon = map(median, zip(*map(source.in_degrees, source.sample.values()), strict=True))
    if area is None or abs(lat) > 90:  # the rows are then skipped one by one
        return
    margin = 6  # degrees; a whole country often uses one UTM zone
    width = (area.east - area.west) % 360 or 360
    is_beside = (lon - area.west + margin) % 360 > width + 2 * margin
    if is_beside or not area.south - margin <= lat <= area.north + margin:
        raise InputError(
            f"{table.path}: --crs {quoted(crs)} puts {source.label} around {lat:.3f}, {lon:.3f}, "
            f"far outside the area that it is meant for, {quoted(area.name)}. Check the system, "
            "its unit, and which column is which."
        )

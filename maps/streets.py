"""Streets as every reader delivers them: points, and straight segments between them."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..core.graph import Floats
from .geometry import Box, arc_m, in_space_m, wrapped
from .names import NamedPoint
from .store import BuildReport, Facility
from .tags import Road, is_blocked_street, read_road
from .vehicle import NO_SIZE, VAN, VehicleSize

OSM_CREDIT = "© OpenStreetMap contributors, ODbL"
# Points drawn on top of each other are held this far apart, so that distance always grows.
_SHORTEST_SEGMENT_M = 0.001
_BEFORE_BARRIER_M = 1.0

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Streets:
    """Each array of segments has a row per segment; two columns are forward and backward."""

    lat: Floats
    lon: Floats
    mouths: Indices  # points where a blocked street leaves: vertices, to serve the calls in it
    ends: Indices  # the points from which and to which forward runs
    is_open: NDArray[np.bool_]
    posted_kmh: NDArray[np.float32]
    road_class: NDArray[np.uint8]
    no_waiting: NDArray[np.bool_]
    length_m: Floats
    naming: Indices  # into `names`
    names: tuple[tuple[str, ...], ...]  # all that a way is called, its main name first
    report: BuildReport
    hospitals: tuple[Facility, ...] = ()
    stations: tuple[Facility, ...] = ()
    air_bases: tuple[Facility, ...] = ()
    landmarks: tuple[NamedPoint, ...] = ()
    credit: str = OSM_CREDIT

    def only(self, kept: NDArray[np.bool_]) -> Streets:
        return replace(
            self,
            ends=self.ends[kept],
            is_open=self.is_open[kept],
            posted_kmh=self.posted_kmh[kept],
            road_class=self.road_class[kept],
            no_waiting=self.no_waiting[kept],
            length_m=self.length_m[kept],
            naming=self.naming[kept],
        )

    def within(self, box: Box) -> Streets:
        from_inside, to_inside = box.holds(self.lat, self.lon)[self.ends].T
        return replace(
            self.only(from_inside & to_inside),
            hospitals=tuple(site for site in self.hospitals if box.holds(site.lat, site.lon)),
            stations=tuple(site for site in self.stations if box.holds(site.lat, site.lon)),
            air_bases=tuple(site for site in self.air_bases if box.holds(site.lat, site.lon)),
            landmarks=tuple(each for each in self.landmarks if box.holds(each.lat, each.lon)),
        )

    def cut_at(self, is_barrier: NDArray[np.bool_]) -> Streets:
        """Each road stops just short of a barrier, at a point of its own.

        A barrier drawn on a junction is meant for the least of the roads there.
        """
        count = len(self.lat)
        degree = np.bincount(self.ends.ravel(), minlength=count)
        least = np.zeros(count, np.uint8)
        np.maximum.at(least, self.ends, self.road_class[:, None])
        is_meant = (degree[self.ends] == 2) | (self.road_class[:, None] == least[self.ends])
        segment, side = np.nonzero((is_barrier & (degree > 1))[self.ends] & is_meant)
        barrier, other = self.ends[segment, side], self.ends[segment, 1 - side]
        share = np.minimum(_BEFORE_BARRIER_M / self.length_m[segment], 0.25)
        lat = self.lat[barrier] + share * (self.lat[other] - self.lat[barrier])
        lon = self.lon[barrier] + share * wrapped(self.lon[other] - self.lon[barrier])
        ends, length_m = self.ends.copy(), self.length_m.copy()
        ends[segment, side] = count + np.arange(len(segment))
        np.subtract.at(length_m, segment, share * self.length_m[segment])
        return replace(
            self,
            lat=np.concatenate([self.lat, lat.round(7)]),
            lon=np.concatenate([self.lon, wrapped(lon).round(7)]),
            ends=ends,
            length_m=length_m.clip(min=_SHORTEST_SEGMENT_M),
            report=replace(self.report, barriers=len(np.unique(barrier))),
        )


class StreetCollector:
    """Gathers ways one at a time, in compact arrays."""

    def __init__(self, vehicle: VehicleSize = VAN) -> None:
        self.vehicle = vehicle
        self.closed_ways = 0
        self.tight_ways = 0
        self.deleted_ways = 0
        self.notes: list[str] = []
        self.barriers: set[int] = set()  # nodes
        self.mouths: set[int] = set()
        self._names: dict[tuple[str, ...], int] = {}
        self._way_names = array("q")
        self._kinds: dict[Road, int] = {}
        self._way_kinds = array("q")
        self._way_sizes = array("q")
        self._way_lengths_m = array("d")
        self._nodes = array("q")

    def read(self, tags: Mapping[str, str], nodes: Iterable[int]) -> Road | None:
        """The road that a way's tags describe. A closed way is counted, and gives None."""
        if (road := read_road(tags, self.vehicle)) is None:
            self.closed_ways += 1
            is_tight = read_road(tags, NO_SIZE) is not None
            self.tight_ways += is_tight
            if is_tight or is_blocked_street(tags):
                self.mouths.update(nodes)
        return road

    def add(
        self,
        road: Road,
        nodes: Iterable[int],
        *,
        names: tuple[str, ...] = (),
        length_m: float = math.nan,
    ) -> None:
        """A stated `length_m` overrules the length of the line as drawn."""
        before = len(self._nodes)
        self._nodes.extend(nodes)
        self._way_sizes.append(len(self._nodes) - before)
        self._way_kinds.append(self._kinds.setdefault(road, len(self._kinds)))
        self._way_lengths_m.append(length_m)
        self._way_names.append(self._names.setdefault(names, len(self._names)))

    def node_ids(self) -> list[int]:
        """The distinct nodes that the ways name, in rising order."""
        ids: list[int] = np.unique(self._nodes).tolist()
        return ids

    def streets(self, positions: Floats) -> Streets:
        """`positions` has a (lat, lon) row for each of `node_ids`, with NaN for an absent node."""
        ids, point = np.unique(self._nodes, return_inverse=True)
        way = np.repeat(np.arange(len(self._way_sizes)), self._way_sizes)
        present = ~np.isnan(positions[:, 0])
        ends = np.stack([point[:-1], point[1:]], axis=1)
        is_segment = (way[:-1] == way[1:]) & present[ends].all(axis=1) & (point[:-1] != point[1:])
        segment_way = way[:-1][is_segment]
        kinds = np.array(list(self._kinds), dtype=np.float32).reshape(-1, len(Road._fields))
        way_roads = kinds[np.asarray(self._way_kinds)]
        road_class, is_open, posted_kmh, unread, no_waiting = np.split(way_roads, [1, 3, 5, 6], 1)
        streets = Streets(
            lat=positions[:, 0],
            lon=positions[:, 1],
            mouths=np.flatnonzero(np.isin(ids, list(self.mouths))),
            ends=ends[is_segment],
            is_open=is_open.astype(np.bool_)[segment_way],
            posted_kmh=(posted_kmh * is_open)[segment_way],
            road_class=road_class.astype(np.uint8)[segment_way, 0],
            no_waiting=no_waiting.astype(np.bool_)[segment_way, 0],
            length_m=self._lengths_m(positions, ends[is_segment], segment_way),
            naming=np.asarray(self._way_names)[segment_way],
            names=tuple(self._names),
            report=BuildReport(
                ways=len(self._way_sizes),
                closed_ways=self.closed_ways,
                absent_nodes=int((~present).sum()),
                unread_speed_limits=int(unread.sum()),
                tight_ways=self.tight_ways,
                deleted_ways=self.deleted_ways,
                assumptions=tuple(self.notes),
            ),
        )
        return streets.cut_at(np.isin(ids, list(self.barriers))) if self.barriers else streets

    def _lengths_m(self, positions: Floats, ends: Indices, way: Indices) -> Floats:
        points = in_space_m(*positions.T)
        chords_m = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        drawn_m = np.maximum(arc_m(chords_m), _SHORTEST_SEGMENT_M)
        stretch = np.asarray(self._way_lengths_m)[way] / np.bincount(way, drawn_m)[way]
        lengths_m: Floats = drawn_m * np.nan_to_num(stretch, nan=1)
        return lengths_m.clip(min=_SHORTEST_SEGMENT_M)

"""Streets as every reader delivers them: points, and straight segments between them."""

from __future__ import annotations

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..core.graph import Floats
from .geometry import Box
from .store import BuildReport, Site
from .tags import Road

OSM_CREDIT = "© OpenStreetMap contributors, ODbL"

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Streets:
    """Each array of segments has a row per segment; two columns are forward and backward."""

    lat: Floats
    lon: Floats
    ends: Indices  # the points from which and to which forward runs
    is_open: NDArray[np.bool_]
    posted_kmh: NDArray[np.float32]
    road_class: NDArray[np.uint8]
    stretch: Floats  # the length that the source states, over the length that it draws
    report: BuildReport
    hospitals: tuple[Site, ...] = ()
    stations: tuple[Site, ...] = ()
    credit: str = OSM_CREDIT

    def only(self, kept: NDArray[np.bool_]) -> Streets:
        return replace(
            self,
            ends=self.ends[kept],
            is_open=self.is_open[kept],
            posted_kmh=self.posted_kmh[kept],
            road_class=self.road_class[kept],
            stretch=self.stretch[kept],
        )

    def within(self, box: Box) -> Streets:
        return replace(
            self.only(box.holds(self.lat, self.lon)[self.ends].all(axis=1)),
            hospitals=tuple(site for site in self.hospitals if box.holds(site.lat, site.lon)),
            stations=tuple(site for site in self.stations if box.holds(site.lat, site.lon)),
        )


class StreetCollector:
    """Gathers ways one at a time, in compact arrays."""

    def __init__(self) -> None:
        self.closed_ways = 0
        self._kinds: dict[Road, int] = {}
        self._way_kinds = array("q")
        self._way_sizes = array("q")
        self._stretches = array("d")
        self._nodes = array("q")

    def add(self, road: Road, nodes: Iterable[int], stretch: float = 1.0) -> None:
        before = len(self._nodes)
        self._nodes.extend(nodes)
        self._way_sizes.append(len(self._nodes) - before)
        self._way_kinds.append(self._kinds.setdefault(road, len(self._kinds)))
        self._stretches.append(stretch)

    def node_ids(self) -> list[int]:
        """The distinct nodes that the ways name, in rising order."""
        ids: list[int] = np.unique(self._nodes).tolist()
        return ids

    def streets(self, positions: Floats) -> Streets:
        """`positions` has a (lat, lon) row for each of `node_ids`, with NaN for an absent node."""
        point = np.unique(self._nodes, return_inverse=True)[1]
        way = np.repeat(np.arange(len(self._way_sizes)), self._way_sizes)
        present = ~np.isnan(positions).any(axis=1)
        ends = np.stack([point[:-1], point[1:]], axis=1)
        is_segment = (way[:-1] == way[1:]) & present[ends].all(axis=1) & (point[:-1] != point[1:])
        segment_way = way[:-1][is_segment]
        kinds = np.array(list(self._kinds), dtype=np.float32).reshape(-1, len(Road._fields))
        way_roads = kinds[np.asarray(self._way_kinds)]
        road_class, is_open, posted_kmh, unread = np.split(way_roads, [1, 3, 5], axis=1)
        return Streets(
            lat=positions[:, 0],
            lon=positions[:, 1],
            ends=ends[is_segment],
            is_open=is_open.astype(np.bool_)[segment_way],
            posted_kmh=(posted_kmh * is_open)[segment_way],
            road_class=road_class.astype(np.uint8)[segment_way, 0],
            stretch=np.asarray(self._stretches)[segment_way],
            report=BuildReport(
                ways=len(self._way_sizes),
                closed_ways=self.closed_ways,
                absent_nodes=int((~present).sum()),
                unread_speed_limits=int(unread.sum()),
            ),
        )

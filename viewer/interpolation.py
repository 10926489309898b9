"""Where a unit is between two of its reports."""

from __future__ import annotations

import numpy as np

from ..core.graph import Floats, RoadGraph, spans
from ..core.routing import RoadRouter
from ..core.track import TrackPoint, trip_from
from ..core.trip import Trip
from .streets import unwrap


class Drive:
    """The quickest route from a reported point to its destination, with every bend timed."""

    def __init__(self, router: RoadRouter, point: TrackPoint, speed: float = 1.0) -> None:
        graph, self.trip = router.graph, trip_from(router, point, speed)
        self._points = np.vstack([(point.lat, point.lon, point.time_s), _timed(graph, self.trip)])
        self._points[:, 1] = unwrap(graph, self._points[:, 1])
        if point.vertex_in_s == 0 and point.vertex == point.destination:
            self._points = self._points[:1]  # a real vehicle may stand beside the street

    def onward(self, time_s: float) -> Floats:
        """Rows of (lat, lon, time): where the unit is at `time_s`, then all that is ahead."""
        lat, lon, times_s = self._points.T
        here = np.interp(time_s, times_s, lat), np.interp(time_s, times_s, lon), time_s
        return np.vstack([here, self._points[times_s > time_s]])


def _timed(graph: RoadGraph, trip: Trip) -> Floats:
    edges = graph.edges_along(trip.vertices)
    starts, ends = graph.first_bend[edges], graph.first_bend[edges + 1]
    is_vertex = np.zeros(len(trip.vertices) + int((ends - starts).sum()), dtype=bool)
    is_vertex[np.append(0, (ends - starts + 1).cumsum())] = True
    points = np.empty((len(is_vertex), 2))
    points[is_vertex] = np.column_stack([graph.lat[trip.vertices], graph.lon[trip.vertices]])
    points[~is_vertex] = graph.bends[spans(starts, ends)]
    steps_m = np.hypot(*np.diff(graph.project_m(*points.T), axis=0).T)
    along_m = np.append(0, steps_m.cumsum())
    return np.column_stack([points, np.interp(along_m, along_m[is_vertex], trip.times_s)])

"""Where a unit is between two of its reports."""

from __future__ import annotations

import numpy as np

from ..core.graph import Floats, RoadGraph, spans
from ..core.routing import RoadRouter
from ..core.track import TrackPoint
from ..core.trip import Trip
from .streets import unwrap


class Drive:
    """The quickest route from a reported point to its destination, with every bend timed.

    It ends when the unit expects to arrive, or else is driven at `speed` times the map's.
    """

    def __init__(self, router: RoadRouter, point: TrackPoint, speed: float = 1.0) -> None:
        graph, start_s = router.graph, point.time_s + point.vertex_in_s
        trip = Trip.parked(point.vertex, start_s).divert(router, point.destination, start_s)
        if point.arrival_s is not None and min(point.arrival_s, trip.end_s) > start_s:
            speed = (trip.end_s - start_s) / (point.arrival_s - start_s)
        times_s = [start_s + (time_s - start_s) / speed for time_s in trip.times_s]
        self.trip = Trip(trip.vertices, times_s, trip.odometer_m)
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

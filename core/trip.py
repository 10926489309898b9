"""A vehicle's movement along streets."""

from __future__ import annotations

from bisect import bisect_left

from msgspec import Struct

from .graph import RoadGraph
from .routing import RoadRouter

_WAYPOINT_SPACING = 5


class Trip(Struct, frozen=True, gc=False):
    """When a vehicle passes each vertex, and its odometer there. It then waits at the last."""

    vertices: list[int]
    times_s: list[float]
    odometer_m: list[float]

    @classmethod
    def parked(cls, vertex: int, time_s: float, odometer_m: float = 0.0) -> Trip:
        return cls([vertex], [time_s], [odometer_m])

    @property
    def destination(self) -> int:
        return self.vertices[-1]

    @property
    def end_s(self) -> float:
        return self.times_s[-1]

    def ahead(self, time_s: float) -> tuple[int, float]:
        """The first vertex at which the vehicle can turn, and the seconds until it can."""
        index = bisect_left(self.times_s, time_s)
        if index == len(self.vertices):
            return self.vertices[-1], 0.0
        return self.vertices[index], self.times_s[index] - time_s

    def waypoint(self, time_s: float) -> int:
        """A vertex a little ahead. Few vertices qualify, so searches from them are reused."""
        route = self.remaining(time_s)[: 2 * _WAYPOINT_SPACING]
        return next((vertex for vertex in route if vertex % _WAYPOINT_SPACING == 0), route[0])

    def remaining(self, time_s: float) -> list[int]:
        """The route still to drive, from the vertex ahead."""
        return self.vertices[min(bisect_left(self.times_s, time_s), len(self.vertices) - 1) :]

    def locate(self, graph: RoadGraph, time_s: float) -> tuple[float, float, float]:
        """Latitude, longitude and odometer."""
        index = bisect_left(self.times_s, time_s)
        if index == 0 or index == len(self.vertices):
            end = -1 if index else 0
            return *graph.position(self.vertices[end]), self.odometer_m[end]
        before = index - 1
        part = (time_s - self.times_s[before]) / (self.times_s[index] - self.times_s[before])
        lat, lon = graph.position(self.vertices[before])
        next_lat, next_lon = graph.position(self.vertices[index])
        start_m, end_m = self.odometer_m[before], self.odometer_m[index]
        return (
            lat + part * (next_lat - lat),
            lon + part * (next_lon - lon),
            start_m + part * (end_m - start_m),
        )

    def retimed(self, time_s: float, next_s: float, factor: float = 1.0) -> Trip:
        """The same route from the same place at `time_s`. It leaves the vertex ahead at `next_s`,
        and the edges after that take `factor` times as long."""
        index = min(bisect_left(self.times_s, time_s), len(self.vertices) - 1)
        was_s, behind = self.times_s[index], max(index - 1, 0)
        times_s = [next_s + factor * (later_s - was_s) for later_s in self.times_s[index:]]
        if index:
            driven_s, left_s = time_s - self.times_s[behind], was_s - time_s
            stretch = (next_s - time_s) / left_s if left_s > 0 else 1.0
            times_s.insert(0, time_s - min(max(driven_s * stretch, 0.001), 1e6))
        return Trip(self.vertices[behind:], times_s, self.odometer_m[behind:])

    def divert(self, router: RoadRouter, target: int, time_s: float, delay_s: float = 0) -> Trip:
        """Finish the present edge, then take a quickest route at the speeds of this moment.

        A vehicle that is standing sets off after `delay_s`.
        """
        index = bisect_left(self.times_s, time_s)
        if index == len(self.vertices) or self.end_s <= time_s:
            index = len(self.vertices) - 1
            start_s, behind = time_s + delay_s, slice(0, 0)
        else:
            start_s, behind = self.times_s[index], slice(max(index - 1, 0), index)
        route, times_s, odometer_m = router.drive(
            self.vertices[index], target, start_s, self.odometer_m[index]
        )
        route[:0], times_s[:0] = self.vertices[behind], self.times_s[behind]
        odometer_m[:0] = self.odometer_m[behind]
        return Trip(route, times_s, odometer_m)

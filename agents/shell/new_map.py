"""Carrying a unit's record over to another compilation of its map, by latitude and longitude."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...core.region import Place, RoutingCache
from ...core.trip import Trip
from ...core.vehicle import State, VehicleStatus
from ...maps.store import SAME_AREA_M, SUFFIX, open_map
from ...wire.messages import PositionReport, Report
from ..protocol.durable_state import DurableState

Position = tuple[float, float]
Numbered = tuple[tuple[int, Report], ...]


@dataclass(frozen=True)
class RecordPlacer:
    routing: RoutingCache
    station: Place

    def position_of(self, durable: DurableState) -> Position:
        """What is stored beside a record of the present map, since a trip has only vertices."""
        return durable.status.trip.locate(self.routing.region.graph, durable.saved_s)[:2]

    def place(
        self, durable: DurableState, position: Position | None, old_map: str
    ) -> DurableState | None:
        """None if the record is of another area. A broker gives the unit new neighbours."""
        status = durable.status
        position = position or _on_cached_map(durable, old_map)
        evidence = position or _last_known(durable) or (self.station.lat, self.station.lon)
        here, distance_m = self._nearest(*evidence)
        if distance_m > SAME_AREA_M:
            return None
        # With no position, a drive to hospital is taken to have gone as it would on this map.
        set_off = status.state is State.TRANSPORTING and position is None
        status = self._status(status, here, status.since_s if set_off else durable.saved_s)
        return structs.replace(
            durable,
            status=status,
            calls=tuple(map(self._call, durable.calls)),
            peers=(),
            unsent=self._reports(durable.unsent),
            older_unsent=tuple(
                structs.replace(each, numbered=self._reports(each.numbered))
                for each in durable.older_unsent
            ),
        )

    def _nearest(self, lat: float, lon: float) -> tuple[int, float]:
        return self.routing.region.graph.nearest_vertex(lat, lon)

    def _call(self, call: Call) -> Call:
        return structs.replace(call, vertex=self._nearest(call.lat, call.lon)[0])

    def _status(self, status: VehicleStatus, here: int, time_s: float) -> VehicleStatus:
        call, hospital = status.call and self._call(status.call), status.hospital
        if hospital:
            hospital = structs.replace(
                hospital, vertex=self._nearest(hospital.lat, hospital.lon)[0]
            )
        odometer_m = float(np.interp(time_s, status.trip.times_s, status.trip.odometer_m))
        trip = Trip.parked(here, time_s, odometer_m)
        goal = hospital if status.state is State.TRANSPORTING else call
        if goal and status.state in (State.RESPONDING, State.TRANSPORTING):
            trip = trip.divert(self.routing.router_at(time_s), goal.vertex, time_s)
        return structs.replace(status, trip=trip, call=call, hospital=hospital)

    def _reports(self, numbered: Numbered) -> Numbered:
        placed = []
        for number, report in numbered:
            if isinstance(report, PositionReport):
                vertex = self._nearest(report.point.lat, report.point.lon)[0]
                point = structs.replace(
                    report.point, vertex=vertex, vertex_in_s=0.0, destination=vertex
                )
                report = structs.replace(report, point=point)
            placed.append((number, report))
        return tuple(placed)


def _on_cached_map(durable: DurableState, old_map: str) -> Position | None:
    """A record of the first release has no position, but its map may still be in the cache."""
    from ...maps.cache import cache_folder

    for path in cache_folder().glob(f"*{SUFFIX}"):
        with suppress(InputError, IndexError):
            graph = open_map(path, with_names=False).graph
            if graph.content_hash == old_map:
                return durable.status.trip.locate(graph, durable.saved_s)[:2]
    return None


def _last_known(durable: DurableState) -> Position | None:
    status = durable.status
    if status.state is State.HANDOVER and status.hospital:
        return status.hospital.lat, status.hospital.lon
    if status.state in (State.ON_SCENE, State.TRANSPORTING, State.HANDOVER) and status.call:
        return status.call.lat, status.call.lon
    points = [report.point for _, report in durable.unsent if isinstance(report, PositionReport)]
    return (points[-1].lat, points[-1].lon) if points else None

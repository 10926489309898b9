"""A unit's state at one moment, as it is recorded."""

from __future__ import annotations

from msgspec import Struct

from .calls import Duration, Latitude, Longitude, Name, Seconds, Vertex
from .graph import RoadGraph
from .routing import RoadRouter
from .trip import Trip
from .vehicle import FixStatus, State, VehicleStatus


class TrackPoint(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """The unit reaches `vertex` after `vertex_in_s`, then takes a quickest route onward."""

    unit: Name
    time_s: Seconds
    lat: Latitude
    lon: Longitude
    state: State
    vertex: Vertex
    vertex_in_s: Duration
    destination: Vertex  # an idle unit's post, the patient, or the hospital
    odometer_m: Duration
    call: Name | None  # the id of a request, which `call_id_of` takes to that of its call
    hospital: str | None
    is_on_break: bool = False
    awaits_answer: bool = False  # a real crew has yet to accept its order
    arrival_s: Seconds | None = None  # as expected, at the patient or the hospital
    fix: FixStatus | None = None  # None if the unit does not say
    unanswered: Name | None = None  # it is out of service because it did not answer this order
    turnout_s: Duration | None = None  # see `VehicleStatus`


def track_point(
    unit: str,
    status: VehicleStatus,
    graph: RoadGraph,
    time_s: float,
    *,
    is_on_break: bool = False,
    fix: FixStatus | None = None,
) -> TrackPoint:
    lat, lon, odometer_m = status.trip.locate(graph, time_s)
    return TrackPoint(
        unit,
        time_s,
        lat,
        lon,
        status.state,
        *status.trip.ahead(time_s),
        status.trip.destination,
        odometer_m,
        status.call.id if status.call else None,
        status.hospital.name if status.hospital else None,
        is_on_break,
        status.awaits_answer,
        status.trip.end_s if status.state in (State.RESPONDING, State.TRANSPORTING) else None,
        fix,
        status.unanswered,
        status.turnout_s,
    )


def trip_from(router: RoadRouter, point: TrackPoint, speed: float = 1.0) -> Trip:
    """It ends when the unit expects to arrive, or else is driven at `speed` times the map's."""
    start_s = point.time_s + point.vertex_in_s
    trip = Trip.parked(point.vertex, start_s).divert(router, point.destination, start_s)
    if point.arrival_s is not None and min(point.arrival_s, trip.end_s) > start_s:
        speed = (trip.end_s - start_s) / (point.arrival_s - start_s)
    times_s = [start_s + (time_s - start_s) / speed for time_s in trip.times_s]
    return Trip(trip.vertices, times_s, trip.odometer_m)

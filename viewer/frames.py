"""All that the page draws, worked out from the units' reports."""

from __future__ import annotations

import gzip
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..core.graph import Floats
from ..core.preparedness import preparedness_at
from ..core.region import Place, Region, RoutingCache, UnitSpec
from ..core.routing import RoadRouter
from ..core.rules import ANY_AMBULANCE
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..maps.names import MapNames
from ..records.metrics import due_s
from ..records.run import CallRecord
from ..runtime.release import RELEASE
from .interpolation import Drive
from .snapshot import FixedPart, Layer, PageOptions, Snapshot, call_of, known_needs, share_on_target
from .streets import name_streets, pack_streets, page_position, unwrap
from .voronoi import VoronoiDiagram, draw_diagram

# The edges between a layer's colours.
TIME_BANDS_S = (120, 240, 360, 480, 720, 900)
PREPAREDNESS_BANDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)

# Preparedness searches the whole map once for each free unit.
MOST_PREPAREDNESS_VERTICES = 20_000_000

Json = dict[str, Any]


class FrameBuilder:
    """Each method returns the gzipped body of a response. One thread at a time may use it."""

    def __init__(
        self,
        region: Region,
        options: PageOptions,
        fleet: Iterable[UnitSpec] = (),
        names: MapNames | None = None,
    ) -> None:
        self._region = region
        self._options = options
        self._types = {spec.id: spec.type for spec in fleet}
        self._names = names or MapNames(region.graph)
        self._routing = RoutingCache(region, cache_mb=128)
        self._timed = lru_cache(maxsize=4096)(Drive)
        self._diagram = lru_cache(maxsize=4)(draw_diagram)
        self._describe = lru_cache(maxsize=4096)(self._names.describe)

    def fixed(self, part: FixedPart) -> bytes:
        """A part of the page that never changes during a run."""
        if part == "streets":
            return _compress(pack_streets(self._region.graph))
        if part == "names":
            return _encode(name_streets(self._region.graph, self._names))
        return self._city()

    def _city(self) -> bytes:
        graph, config = self._region.graph, self._region.config
        lon = unwrap(graph, graph.lon)
        demand = self._region.demand_vertices
        return _encode(
            {
                **msgspec.structs.asdict(self._options),
                "name": config.name,
                "release": RELEASE,
                "map_hash": graph.content_hash,
                "needs": known_needs(self._region),
                "usual_needs": [needs or [ANY_AMBULANCE] for needs in config.rules.dispatch.needs],
                "bounds": [
                    [float(graph.lat.min()), float(lon.min())],
                    [float(graph.lat.max()), float(lon.max())],
                ],
                "heart": self._demand_box(),
                "origin_unix_s": config.timetable.origin_unix_s,
                "timezone": config.timetable.timezone,
                "hospitals": [self._place(place) for place in config.hospitals],
                "stations": [self._place(place) for place in config.stations],
                "demand": {
                    "points": np.column_stack([graph.lat[demand], lon[demand]]).round(5).tolist(),
                    "shares": self._region.demand_shares.round(7).tolist(),
                },
                "bands": {"time": TIME_BANDS_S, "preparedness": PREPAREDNESS_BANDS},
            }
        )

    def frame(self, snapshot: Snapshot, layer: Layer, need: str = ANY_AMBULANCE) -> bytes:
        """Only the free units that can meet `need` colour the streets."""
        time_s, rules = snapshot.time_s, self._region.rules
        period = self._region.timetable.period_at(time_s)
        graph, router = self._region.streets(period), self._router(snapshot, time_s)
        points = sorted(snapshot.units, key=lambda point: point.unit)
        on_duty = [point if _is_on_duty(point, snapshot) else None for point in points]
        free = [
            point
            if point
            and point.state is State.IDLE
            and rules.meets(rules.unit_type(self._types.get(point.unit, "")), need)
            else None
            for point in on_duty
        ]
        free_at = self._vertices(free, snapshot)
        cells = self._diagram(router.graph, free_at)
        links = self._diagram(graph, self._vertices(on_duty, snapshot))  # closures change no link
        cover = self._diagram(graph, tuple(point.destination if point else None for point in free))
        field = self._field(layer, cells, [at for at in free_at if at is not None], time_s)
        return _encode(
            {
                "showing_id": self._options.showing_id,
                "time_s": time_s,
                "period": period,
                "layer": layer,
                "field": None if field is None else field.astype("<u2").tobytes(),
                "units": [
                    self._unit(point, snapshot) | {"has_cell": at is not None}
                    for point, at in zip(points, free_at, strict=True)
                ],
                "borders": cells.neighbours,
                "links": sorted({*links.neighbours, *cover.neighbours}),
                "calls": [self._call(record, points) for record in snapshot.open_calls],
                "figures": self._figures(snapshot),
                "events": snapshot.events,
                "speed": snapshot.speed,
                "previous_event_s": snapshot.previous_event_s,
                "next_event_s": snapshot.next_event_s,
            }
        )

    def drives(self, snapshot: Snapshot, vertex: int, priority: int) -> bytes:
        """Each unit's seconds of driving to a patient, from where it is."""
        points = [point for point in snapshot.units if _is_on_duty(point, snapshot)]
        sources = [self._drive(point, snapshot).trip.ahead(snapshot.time_s)[0] for point in points]
        times_ms = self._router(snapshot, snapshot.time_s).times_to(vertex, sources)
        drives_s = {}
        for point, time_ms in zip(points, times_ms, strict=True):
            driving = self._region.rules.driving_of(self._types.get(point.unit, ""))
            drives_s[point.unit] = time_ms / 1000 / driving.response_speed[priority - 1]
        return _encode(drives_s)

    def _router(self, snapshot: Snapshot, time_s: float) -> RoadRouter:
        closures = [notice for notice in snapshot.notices if notice.hospital is None]
        return self._routing.router(self._region.timetable.period_at(time_s), closures)

    def _drive(self, point: TrackPoint, snapshot: Snapshot) -> Drive:
        driving = self._region.rules.driving_of(self._types.get(point.unit, ""))
        speed = driving.relocation_speed if point.call is None else 1.0
        return self._timed(self._router(snapshot, point.time_s), point, speed)

    def _demand_box(self) -> list[list[float]]:
        """The box that holds nearly all the demand. A map's far corners are often one long road."""
        graph, demand = self._region.graph, self._region.demand_vertices
        weights = self._region.demand_shares.mean(axis=0)
        edges = [
            np.quantile(degrees, [0.01, 0.99], weights=weights, method="inverted_cdf")
            for degrees in (graph.lat[demand], unwrap(graph, graph.lon[demand]))
        ]
        corners: list[list[float]] = np.column_stack(edges).tolist()
        return corners

    def _vertices(
        self, points: list[TrackPoint | None], snapshot: Snapshot
    ) -> tuple[int | None, ...]:
        return tuple(
            self._drive(point, snapshot).trip.ahead(_driven_s(point, snapshot))[0]
            if point
            else None
            for point in points
        )

    def _field(
        self, layer: Layer, cells: VoronoiDiagram, free_at: list[int], time_s: float
    ) -> NDArray[np.integer] | None:
        """For each vertex, the number of its unit or its band, from 1. None if too costly."""
        if layer == "cells":
            return cells.owner + 1
        if layer == "time":
            return np.digitize(cells.travel_s, TIME_BANDS_S, right=True) + 1
        if len(free_at) * self._region.graph.vertex_count > MOST_PREPAREDNESS_VERTICES:
            return None
        levels = preparedness_at(self._routing, free_at, time_s)
        return (np.digitize(levels, PREPAREDNESS_BANDS) + 1)[self._zones]

    @cached_property
    def _zones(self) -> NDArray[np.int32]:
        """The demand point that stands for each vertex."""
        return draw_diagram(self._region.graph, self._region.config.demand.vertices).owner

    def _unit(self, point: TrackPoint, snapshot: Snapshot) -> Json:
        lost_s = snapshot.lost_since_s.get(point.unit)
        route: Floats = self._drive(point, snapshot).onward(_driven_s(point, snapshot))
        route = route if lost_s is None else route[:1]
        return {
            "id": point.unit,
            "state": point.state,
            "lost_s": lost_s,
            "link_faults": snapshot.link_faults.get(point.unit, []),
            "connected": lost_s is None,
            "accepted": not point.awaits_answer,
            "on_break": point.is_on_break,
            "call": call_of(point),
            "hospital": point.hospital,
            "route": np.column_stack([route[:, :2].round(5), route[:, 2].round(1)]).tolist(),
        }

    def _place(self, place: Place) -> Json:
        return {"name": place.name, "at": page_position(self._region.graph, place.lat, place.lon)}

    def _call(self, record: CallRecord, points: list[TrackPoint]) -> Json:
        call = record.call
        return {
            "id": call.id,
            "at": page_position(self._region.graph, call.lat, call.lon),
            "near": self._describe(call.vertex),
            "priority": call.priority,
            "received_s": call.received_s,
            "arrived_s": record.arrived_s,
            "units": [point.unit for point in points if call_of(point) == call.id],
            "needs_more": record.arrived_s is not None and record.is_waiting,
        }

    def _figures(self, snapshot: Snapshot) -> Json:
        figures: Json = {"received": snapshot.received, "served": snapshot.served}
        unreached = (record for record in snapshot.open_calls if record.arrived_s is None)
        overdue = sum(snapshot.time_s > due_s(one, self._region.rules.service) for one in unreached)
        if (share := share_on_target(snapshot, self._region, overdue)) is not None:
            figures["within_target_share"] = share
        if times_s := [time_s for _, time_s in snapshot.responses_s]:
            figures["mean_response_s"] = float(np.mean(times_s))
            figures["p90_response_s"] = float(np.percentile(times_s, 90))
        return figures


def _is_on_duty(point: TrackPoint, snapshot: Snapshot) -> bool:
    return point.unit not in snapshot.lost_since_s and point.state is not State.OFF_DUTY


def _driven_s(point: TrackPoint, snapshot: Snapshot) -> float:
    """The time up to which a unit is taken to have followed its route."""
    if point.awaits_answer:
        return point.time_s
    return snapshot.lost_since_s.get(point.unit, snapshot.time_s)


def _encode(content: Json) -> bytes:
    return _compress(msgspec.json.encode(content))


def _compress(body: bytes) -> bytes:
    return gzip.compress(body, compresslevel=1)

"""All that the page draws, worked out from the units' reports."""

from __future__ import annotations

import gzip
from functools import cached_property, lru_cache, partial
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..core.graph import Floats, RoadGraph
from ..core.preparedness import preparedness_at
from ..core.region import Place, Region, RoutingCache
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.run import CallRecord
from .interpolation import Drive
from .snapshot import Layer, Showing, Snapshot
from .streets import pack_streets, unwrap
from .voronoi import VoronoiDiagram, draw_diagram

# The edges between a layer's colours.
TIME_BANDS_S = (120, 240, 360, 480, 720, 900)
PREPAREDNESS_BANDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)

# Preparedness searches the whole map once for each free unit.
MOST_PREPAREDNESS_VERTICES = 20_000_000

Json = dict[str, Any]


class FrameBuilder:
    """Each method returns the gzipped body of a response. One thread at a time may use it."""

    def __init__(self, region: Region, showing: Showing) -> None:
        self._region = region
        self._showing = showing
        self._routing = RoutingCache(region, cache_mb=128)
        self._drive = lru_cache(maxsize=4096)(partial(Drive, self._routing))
        self._diagram = lru_cache(maxsize=4)(draw_diagram)

    def streets(self) -> bytes:
        return _compress(pack_streets(self._region.graph))

    def city(self) -> bytes:
        graph, briefing = self._region.graph, self._region.briefing
        lon = unwrap(graph, graph.lon)
        demand = self._region.demand_vertices
        return _encode(
            {
                **msgspec.structs.asdict(self._showing),
                "name": briefing.name,
                "bounds": [
                    [float(graph.lat.min()), float(lon.min())],
                    [float(graph.lat.max()), float(lon.max())],
                ],
                "heart": self._heart(),
                "origin_unix_s": briefing.timetable.origin_unix_s,
                "timezone": briefing.timetable.timezone,
                "hospitals": [self._place(place) for place in briefing.hospitals],
                "stations": [self._place(place) for place in briefing.stations],
                "demand": {
                    "points": np.column_stack([graph.lat[demand], lon[demand]]).round(5).tolist(),
                    "shares": self._region.demand_shares.round(7).tolist(),
                },
                "bands": {"time": TIME_BANDS_S, "preparedness": PREPAREDNESS_BANDS},
            }
        )

    def frame(self, snapshot: Snapshot, layer: Layer) -> bytes:
        time_s, lost = snapshot.time_s, snapshot.lost_since_s
        period = self._region.timetable.period_at(time_s)
        graph = self._region.streets(period)
        points = sorted(snapshot.units, key=lambda point: point.unit)
        on_duty = [
            None if point.unit in lost or point.state is State.OFF_DUTY else point
            for point in points
        ]
        free = [point if point and point.state is State.IDLE else None for point in on_duty]
        free_at = self._vertices(free, time_s)
        cells = self._diagram(graph, free_at)
        links = self._diagram(graph, self._vertices(on_duty, time_s))
        cover = self._diagram(graph, tuple(point.destination if point else None for point in free))
        field = self._field(layer, cells, [at for at in free_at if at is not None], time_s)
        return _encode(
            {
                "showing_id": self._showing.showing_id,
                "time_s": time_s,
                "period": period,
                "layer": layer,
                "field": None if field is None else field.astype("<u2").tobytes(),
                "units": [self._unit(point, snapshot) for point in points],
                "borders": cells.neighbours,
                "links": sorted({*links.neighbours, *cover.neighbours}),
                "calls": [_call(graph, record, points) for record in snapshot.open_calls],
                "figures": self._figures(snapshot),
                "events": snapshot.events,
                "speed": snapshot.speed,
                "previous_event_s": snapshot.previous_event_s,
                "next_event_s": snapshot.next_event_s,
            }
        )

    def _heart(self) -> list[list[float]]:
        """The box of nearly all the demand. A map's far corners are often one long road."""
        graph, demand = self._region.graph, self._region.demand_vertices
        weights = self._region.demand_shares.mean(axis=0)
        edges = [
            np.quantile(degrees, [0.01, 0.99], weights=weights, method="inverted_cdf")
            for degrees in (graph.lat[demand], unwrap(graph, graph.lon[demand]))
        ]
        corners: list[list[float]] = np.column_stack(edges).tolist()
        return corners

    def _vertices(self, points: list[TrackPoint | None], time_s: float) -> tuple[int | None, ...]:
        return tuple(self._drive(p).trip.ahead(time_s)[0] if p else None for p in points)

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
        return draw_diagram(self._region.graph, self._region.briefing.demand.vertices).owner

    def _unit(self, point: TrackPoint, snapshot: Snapshot) -> Json:
        time_s, lost_s = snapshot.time_s, snapshot.lost_since_s.get(point.unit)
        drive = self._drive(point)
        route: Floats = drive.onward(time_s) if lost_s is None else drive.onward(lost_s)[:1]
        return {
            "id": point.unit,
            "state": point.state,
            "lost_s": lost_s,
            "link_faults": snapshot.link_faults.get(point.unit, []),
            "call": point.call,
            "hospital": point.hospital,
            "route": np.column_stack([route[:, :2].round(5), route[:, 2].round(1)]).tolist(),
        }

    def _place(self, place: Place) -> Json:
        return {"name": place.name, "at": _at(self._region.graph, place.lat, place.lon)}

    def _figures(self, snapshot: Snapshot) -> Json:
        figures: Json = {"received": snapshot.received, "served": snapshot.served}
        if snapshot.responses_s:
            priorities, times_s = np.array(snapshot.responses_s).T
            targets_s = np.array(self._region.rules.service.target_s)[priorities.astype(int) - 1]
            figures["mean_response_s"] = float(times_s.mean())
            figures["p90_response_s"] = float(np.percentile(times_s, 90))
            figures["within_target_share"] = float((times_s <= targets_s).mean())
        return figures


def _call(graph: RoadGraph, record: CallRecord, points: list[TrackPoint]) -> Json:
    call = record.call
    return {
        "id": call.id,
        "at": _at(graph, call.lat, call.lon),
        "priority": call.priority,
        "received_s": call.received_s,
        "arrived_s": record.arrived_s,
        "units": [point.unit for point in points if point.call == call.id],
    }


def _at(graph: RoadGraph, lat: float, lon: float) -> tuple[float, float]:
    return lat, float(unwrap(graph, lon))


def _encode(content: Json) -> bytes:
    return _compress(msgspec.json.encode(content))


def _compress(body: bytes) -> bytes:
    return gzip.compress(body, compresslevel=1)

"""What a crew is shown, which is the answer of `/api/crew`. No I/O.

`next_order` is a call that the unit will get when it is free. In an order, `has_details` says that
its address and notes have come, and `goes_first` that a better unit follows. `change.reason` is a
`ChangeReason`, and so is a banner's `kind`, unless it is one of the facts in `news.py`. `fix` is
`ok`, `lost`, `off_map` or `none`. `turns` reads a roundabout as ordinary turns.
"""

from __future__ import annotations

from itertools import pairwise
from zlib import crc32

import numpy as np
from msgspec.structs import asdict

from ...core.calls import Call
from ...core.conditions import Conditions
from ...core.graph import RoadGraph
from ...core.needs import call_id_of, is_stand_in, need_of
from ...core.notices import Notice, closed_edges
from ...core.vehicle import State
from ...maps.names import MapNames
from ...wire.events import Now
from ...wire.messages import all_notes
from ..protocol.ambulance import Ambulance
from .crew import Crew
from .news import UNANSWERED, priority_of
from .turns import turns_along

Fields = dict[str, object]


def closures_in_force(conditions: Conditions, time_s: float) -> list[Notice]:
    return [notice for notice in conditions.in_force(time_s) if notice.hospital is None]


class CrewView:
    def __init__(self, crew: Crew, names: MapNames) -> None:
        self._names = names
        self._crew = crew
        self._vehicle = crew.vehicle
        self._region = crew.vehicle.conditions.routing.region
        self._closed: dict[Notice, set[tuple[int, int]]] = {}

    def of(self, brain: Ambulance, now: Now) -> Fields:
        time_s = now.scenario_s
        self._crew.locator.follow_time(now)
        self._crew.news.follow(brain, time_s)
        return {
            "unit": brain.context.name,
            "unit_type": self._vehicle.unit_type.name,
            "time_s": time_s,
            "state": self._vehicle.status.state,
            "actions": self._vehicle.actions(),
            "has_broker": brain.has_broker,
            **self._orders(brain, time_s),
            **_duty(brain),
            **self._hospitals(time_s),
            **self._way(time_s),
            **self._position(now),
            **self._closures(time_s),
        }

    def _orders(self, brain: Ambulance, time_s: float) -> Fields:
        crew, status, change = self._crew, self._vehicle.status, brain.order_change
        step = self._vehicle.step_to_undo(time_s)
        unanswered = status.unanswered if crew.news.is_unseen(UNANSWERED) else None
        order = None
        if call := status.call:
            here, road = self._vehicle.position(time_s), self._region.graph.position(call.vertex)
            order = _call(call, brain) | {
                "accepted": not status.awaits_answer,
                # A crew may stop at the end of its route, or drive on where the map has no road.
                "away_m": round(
                    min(self._vehicle.distance_m(here, end) for end in (road, (call.lat, call.lon)))
                ),
                "off_route_m": round(self._vehicle.distance_m(road, (call.lat, call.lon))),
            }
        return {
            "order": order,
            "next_order": brain.next_call and _call(brain.next_call, brain),
            "undo": step and {"step": step.action, "call": call_id_of(step.call.id)},
            "banners": crew.news.unseen(brain, time_s),
            "unanswered": unanswered and call_id_of(unanswered),
            "change": change
            and {
                "reason": change.reason,
                "time_s": change.time_s,
                "call": change.call and call_id_of(change.call.id),
                "seen": not crew.news.is_unseen(change.reason, change.time_s),
            },
            "needs": crew.needs,
            "asked": status.asked,
        }

    def _hospitals(self, time_s: float) -> Fields:
        crew, status = self._crew, self._vehicle.status
        hospital, call = status.hospital, status.call
        return {
            "hospital": hospital and {"name": hospital.name, **_point(hospital.lat, hospital.lon)},
            "chosen_hospital": call.care.hospital if call and not hospital else None,
            "speciality": call.care.speciality if call and hospital else None,
            "hospitals": [place.name for place in crew.hospitals],
            "diverted": sorted(self._vehicle.diverted(time_s)),
            "specialities": {
                name: [
                    place.name
                    for place in crew.hospitals
                    if name in self._region.terms_of(place).specialities
                ]
                for name in crew.specialities
            },
        }

    def _way(self, time_s: float) -> Fields:
        """With no fix, nobody knows how much of the route is behind, so all of it is shown."""
        graph, trip = self._region.graph, self._vehicle.status.trip
        odometer_m = trip.locate(graph, time_s)[2]
        path, route, behind_m = trip.vertices, [], 0.0
        if not self._crew.locator.has_fix:
            route = graph.polyline(path) if len(path) > 1 else []
        elif trip.end_s > time_s:
            ahead = trip.remaining(time_s)
            path = path[-len(ahead) - 1 :]
            behind_m = odometer_m - trip.odometer_m[-len(path)]
            bends = _bends_ahead(graph, path[:2], behind_m) if path != ahead else []
            route = [self._vehicle.position(time_s), *bends, *graph.polyline(ahead)]
        return {
            "destination": _point(*graph.position(trip.destination)),
            "post": self._post_name(trip.destination),
            "route": [(round(lat, 6), round(lon, 6)) for lat, lon in route],
            "turns": turns_along(graph, path, self._names.street_of, behind_m) if route else [],
            "distance_m": round(trip.odometer_m[-1] - odometer_m),
            "eta_s": round(max(trip.end_s - time_s, 0)),
        }

    def _post_name(self, vertex: int) -> str | None:
        if self._vehicle.status.state is not State.IDLE:
            return None
        return self._region.post_name(vertex) or self._names.describe(vertex)

    def _position(self, now: Now) -> Fields:
        locator = self._crew.locator
        age_s = locator.age_s(now)
        return {
            "position": _point(*self._vehicle.position(now.scenario_s)),
            "fix": locator.state,
            "fix_source": locator.source,
            "fix_age_s": None if age_s is None else round(age_s, 1),
            "fix_rejection": locator.rejection,
        }

    def _closures(self, time_s: float) -> Fields:
        """The closures on the route, and those on the route that it would otherwise take."""
        conditions, trip = self._vehicle.conditions, self._vehicle.status.trip
        ahead = trip.vertices[-len(trip.remaining(time_s)) - 1 :]  # with the street that it is on
        self._closed = {
            notice: self._closed[notice] if notice in self._closed else self._edges_of(notice)
            for notice in closures_in_force(conditions, time_s)
        }
        met = []
        if self._closed and trip.end_s > time_s:
            usual = conditions.routing.router_at(time_s).drive(ahead[0], ahead[-1])[0]
            for notice, edges in self._closed.items():
                is_entered = not edges.isdisjoint(pairwise(ahead))
                if is_entered or not edges.isdisjoint(pairwise(usual)):
                    met.append({"id": notice.id, "street": notice.street, "entered": is_entered})
        versions = sorted((notice.id, notice.version) for notice in self._closed)
        return {"closures": met, "closures_mark": crc32(repr(versions).encode())}

    def _edges_of(self, closure: Notice) -> set[tuple[int, int]]:
        graph = self._region.graph
        is_closed = closed_edges(graph, [closure])
        return set(zip(graph.tail[is_closed].tolist(), graph.head[is_closed].tolist(), strict=True))


def _bends_ahead(graph: RoadGraph, ends: list[int], behind_m: float) -> list[tuple[float, float]]:
    """The bends that are still ahead on the street that the vehicle is on."""
    points = graph.polyline(ends)
    along_m = np.hypot(*np.diff(graph.project_m(*zip(*points, strict=True)), axis=0).T).cumsum()
    return points[1 + int(along_m.searchsorted(behind_m)) : -1]


def _duty(brain: Ambulance) -> Fields:
    workday, direction = brain.workday, brain.direction
    duties = {
        "withdrawn": direction is not None and direction.is_out_of_service,
        "off_shift": not workday.is_on_shift,
        "on_break": workday.is_on_break,
        "winding_down": workday.is_winding_down,
    }
    return {
        "duty": next((name for name, holds in duties.items() if holds), "on_shift"),
        "break_end_s": workday.break_end_s,
        "shift_end_s": workday.shift_end_s,
    }


def _call(request: Call, brain: Ambulance) -> Fields:
    details = brain.details.get(call_id_of(request.id))
    return {
        "id": call_id_of(request.id),
        **_point(request.lat, request.lon),
        "priority": priority_of(request, brain),
        "received_s": request.received_s,
        "need": need_of(request),
        "goes_first": is_stand_in(request.id),
        "address": details.address if details else "",
        "notes": all_notes(details.notes, details.added_notes) if details else "",
        "has_details": details is not None,
        "first_notes": details.notes if details else "",
        "added_notes": [asdict(note) for note in details.added_notes] if details else [],
        "others": [asdict(other) for other in details.others] if details else [],
    }


def _point(lat: float, lon: float) -> dict[str, float]:
    return {"lat": lat, "lon": lon}

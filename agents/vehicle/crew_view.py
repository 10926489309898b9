"""What a crew is shown. `docs/guides/vehicles.md` explains each field. No I/O."""

from __future__ import annotations

from itertools import pairwise
from zlib import crc32

from ...core.calls import Call
from ...core.conditions import Conditions
from ...core.needs import call_id_of, is_stand_in, need_of
from ...core.notices import Notice, closed_edges
from ...wire.events import Now
from ..protocol.ambulance import Ambulance
from .crew import Crew

Fields = dict[str, object]


def closures_in_force(conditions: Conditions, time_s: float) -> list[Notice]:
    return [notice for notice in conditions.in_force(time_s) if notice.hospital is None]


class CrewView:
    def __init__(self, crew: Crew) -> None:
        self._crew = crew
        self._vehicle = crew.vehicle
        self._region = crew.vehicle.conditions.routing.region
        self._closed: dict[Notice, set[tuple[int, int]]] = {}

    def of(self, brain: Ambulance, now: Now) -> Fields:
        time_s = now.scenario_s
        return {
            "unit": brain.context.name,
            "unit_type": self._vehicle.unit_type.name,
            "time_s": time_s,
            "state": self._vehicle.status.state,
            "actions": self._vehicle.actions(),
            "has_broker": brain.has_broker,
            **self._orders(brain),
            **_duty(brain),
            **self._hospitals(time_s),
            **self._way(now),
            **self._closures(time_s),
        }

    def _orders(self, brain: Ambulance) -> Fields:
        crew, status, change = self._crew, self._vehicle.status, brain.order_change
        call, order = status.call, None
        if call:
            if brain.order and brain.order.id == call.id:
                call = brain.order  # its priority may have changed since the crew set out
            order = _call(call, brain) | {"accepted": not status.awaits_answer}
        return {
            "order": order,
            "next_order": brain.next_call and _call(brain.next_call, brain),
            "unanswered": crew.unanswered,
            "change": change
            and {
                "reason": change.reason,
                "time_s": change.time_s,
                "call": change.call and call_id_of(change.call.id),
                "seen": change is crew.seen,
            },
            "needs": crew.needs,
            "asked": status.asked,
        }

    def _hospitals(self, time_s: float) -> Fields:
        crew, status = self._crew, self._vehicle.status
        hospital, call = status.hospital, status.call
        return {
            "hospital": hospital and {"name": hospital.name, **_point(hospital.lat, hospital.lon)},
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

    def _way(self, now: Now) -> Fields:
        crew, vehicle, graph, time_s = self._crew, self._vehicle, self._region.graph, now.scenario_s
        trip = vehicle.status.trip
        lat, lon, odometer_m = trip.locate(graph, time_s)
        position = vehicle.fix[:2] if vehicle.fix else (lat, lon)
        route = [position, *graph.polyline(trip.remaining(time_s))] if trip.end_s > time_s else []
        return {
            "destination": _point(*graph.position(trip.destination)),
            "route": [(round(lat, 6), round(lon, 6)) for lat, lon in route],
            "distance_m": round(trip.odometer_m[-1] - odometer_m),
            "eta_s": round(max(trip.end_s - time_s, 0)),
            "position": _point(*position),
            "fix": crew.fix_state,
            "fix_source": crew.fix_source,
            "fix_age_s": None if crew.fixed_s is None else round(now.network_s - crew.fixed_s, 1),
        }

    def _closures(self, time_s: float) -> Fields:
        """Those that the route enters, and those on the way that it would otherwise take."""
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
        "priority": request.priority,
        "received_s": request.received_s,
        "need": need_of(request),
        "goes_first": is_stand_in(request.id),
        "address": details.address if details else "",
        "notes": details.notes if details else "",
    }


def _point(lat: float, lon: float) -> dict[str, float]:
    return {"lat": lat, "lon": lon}

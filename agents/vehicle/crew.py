"""What a crew is shown and may say, and how long it and the receiver may stay silent. No I/O."""

from __future__ import annotations

import logging
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ...core.calls import Call, Name
from ...core.errors import RequestError
from ...core.region import Place, RoutingCache
from ...core.vehicle import State
from ...wire.events import Now
from .map_matching import Fix
from .real_vehicle import TRANSITIONS, Action, RealVehicle

FIX_LOST_AFTER_S = 5.0

FixState = Literal["ok", "lost", "off_map", "none"]

# A request that is sent twice finds the vehicle in this state, and is answered as a success.
_ALREADY = {
    Action.AT_SCENE: State.ON_SCENE,
    Action.AT_HOSPITAL: State.HANDOVER,
    Action.FREE: State.IDLE,
    Action.OUT_OF_SERVICE: State.OFF_DUTY,
}

log = logging.getLogger(__name__)


class CrewUpdate(Struct, frozen=True, forbid_unknown_fields=True):
    """What the crew says. With `call`, it counts only if that is still the order."""

    action: Action
    call: Name | None = None
    hospital: Annotated[str, Meta(max_length=1000)] | None = None


class Crew:
    def __init__(
        self,
        routing: RoutingCache,
        vehicle: RealVehicle,
        *,
        has_receiver: bool,
        answer_within_s: float,
    ) -> None:
        self.vehicle = vehicle
        self.fix_state: FixState = "lost" if has_receiver else "none"
        self._region = routing.region
        self._answer_within_s = answer_within_s
        self._fixed_s: float | None = None
        self._asked: tuple[str, float] | None = None  # the order that awaits an answer, since when
        self._timed_out: str | None = None

    def hear(self, word: CrewUpdate, now: Now) -> None:
        """Raises `RequestError`, and changes nothing, if the update does not fit the state."""
        status = self.vehicle.status
        hospital = self._hospital(word)
        is_repeat = word.action is Action.DECLINE and word.call in status.declined
        if is_repeat or _ALREADY.get(word.action) is status.state:
            return
        if word.call is not None and word.call != (status.call.id if status.call else None):
            raise RequestError(409, f"The call {word.call!r} is not this unit's order. Look again.")
        if word.action not in TRANSITIONS[status.state]:
            allowed = ", ".join(self.vehicle.actions())
            raise RequestError(
                409, f"The unit is {status.state}, so the crew can only say: {allowed}."
            )
        self.vehicle.act(word.action, now.scenario_s, hospital)
        self._timed_out = None
        log.info("The crew says: %s.", word.action)

    def take_fix(self, fix: Fix, now: Now) -> None:
        self._fixed_s = now.network_s
        self._set_fix_state("ok" if self.vehicle.locate(fix, now.scenario_s) else "off_map")

    def check_deadlines(self, now: Now) -> bool:
        """True if the vehicle's status has changed."""
        if self._fixed_s is not None and now.network_s - self._fixed_s > FIX_LOST_AFTER_S:
            self.vehicle.lose_fix()
            self._set_fix_state("lost")
        call = self.vehicle.status.call
        if call is None or not self.vehicle.awaits_answer:
            self._asked = None
        elif self._asked is None or self._asked[0] != call.id:
            self._asked = call.id, now.network_s
        elif 0 < self._answer_within_s <= now.network_s - self._asked[1]:
            # Only declining would make every later patient nearby wait as long.
            log.warning("The crew did not answer call %r, so the unit is out of service.", call.id)
            self.vehicle.act(Action.OUT_OF_SERVICE, now.scenario_s)
            self._timed_out = call.id
            return True
        return False

    def view(self, unit: str, next_call: Call | None, now: Now) -> dict[str, object]:
        vehicle, graph, time_s = self.vehicle, self._region.graph, now.scenario_s
        status, trip = vehicle.status, vehicle.status.trip
        lat, lon, odometer_m = trip.locate(graph, time_s)
        position = vehicle.fix[:2] if vehicle.fix else (lat, lon)
        route = [position, *graph.polyline(trip.remaining(time_s))] if trip.end_s > time_s else []
        order = status.call and _describe(status.call) | {"accepted": not vehicle.awaits_answer}
        hospital = status.hospital
        return {
            "unit": unit,
            "time_s": time_s,
            "state": status.state,
            "actions": vehicle.actions(),
            "order": order,
            "next_order": next_call and _describe(next_call),
            "unanswered": self._timed_out,
            "hospital": hospital and {"name": hospital.name, **_point(hospital.lat, hospital.lon)},
            "hospitals": [place.name for place in self._region.briefing.hospitals],
            "destination": _point(*graph.position(trip.destination)),
            "route": [(round(lat, 6), round(lon, 6)) for lat, lon in route],
            "distance_m": round(trip.odometer_m[-1] - odometer_m),
            "eta_s": round(max(trip.end_s - time_s, 0)),
            "position": _point(*position),
            "fix": self.fix_state,
            "fix_age_s": None if self._fixed_s is None else round(now.network_s - self._fixed_s, 1),
        }

    def _hospital(self, word: CrewUpdate) -> Place | None:
        if word.hospital is None:
            return None
        if word.action is not Action.TRANSPORTING:
            raise RequestError(400, "A hospital goes only with the action transporting.")
        for place in self._region.briefing.hospitals:
            if place.name == word.hospital:
                return place
        raise RequestError(400, f"There is no hospital {word.hospital!r}. Choose from `hospitals`.")

    def _set_fix_state(self, state: FixState) -> None:
        if state != self.fix_state:
            log.log(logging.INFO if state == "ok" else logging.WARNING, "Position fix: %s.", state)
        self.fix_state = state


def _point(lat: float, lon: float) -> dict[str, float]:
    return {"lat": lat, "lon": lon}


def _describe(call: Call) -> dict[str, object]:
    return {
        "id": call.id,
        **_point(call.lat, call.lon),
        "priority": call.priority,
        "received_s": call.received_s,
    }

"""What a crew may say, and how long it and the receiver may stay silent. No I/O."""

from __future__ import annotations

import logging
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ...core.calls import MAX_NEEDS, Duration, Latitude, Longitude, Name, Seconds
from ...core.errors import RequestError
from ...core.needs import call_id_of, is_declined
from ...core.region import Place, RoutingCache
from ...core.rules import ANY_AMBULANCE
from ...core.vehicle import State
from ...wire.events import Now
from ..protocol.duty.orders import OrderChange
from .map_matching import Fix, trusted_fix
from .real_vehicle import Action, RealVehicle

FIX_LOST_AFTER_S = 5.0

FixState = Literal["ok", "lost", "off_map", "none"]
Source = Literal["gpsd", "phone"]
FixOutcome = Literal["used", "too_rough", "off_map", "not_needed"]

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
    speciality: Name | None = None
    need: Name | None = None
    count: Annotated[int, Meta(ge=1, le=MAX_NEEDS)] | None = None  # of that need, in all
    change_s: Seconds | None = None  # the time of the change that was seen


_ACTION_OF_FIELD = {
    "hospital": Action.TRANSPORTING,
    "speciality": Action.TRANSPORTING,
    "need": Action.ASK,
    "count": Action.ASK,
    "change_s": Action.SEEN,
}


class PhoneReading(Struct, frozen=True, forbid_unknown_fields=True):
    lat: Latitude
    lon: Longitude
    error_m: Duration
    speed_m_per_s: Duration | None = None
    course_deg: Annotated[float, Meta(ge=0, le=360)] | None = None

    def fix(self) -> Fix | None:
        return trusted_fix(
            self.lat,
            self.lon,
            error_m=self.error_m,
            speed_m_per_s=self.speed_m_per_s or 0.0,
            course_deg=self.course_deg,
        )


class Crew:
    """A crew knows a call by the call's own id, never by a request's."""

    def __init__(
        self,
        routing: RoutingCache,
        vehicle: RealVehicle,
        *,
        has_receiver: bool,
        answer_within_s: float,
    ) -> None:
        region = routing.region
        self.vehicle = vehicle
        self.fix_state: FixState = "lost" if has_receiver else "none"
        self.fix_source: Source | None = None
        self.fixed_s: float | None = None  # network time
        self.unanswered: str | None = None  # the call whose lapse put the unit out of service
        self.seen: OrderChange | None = None
        types = [kind.name for kind in region.rules.unit_types if kind.count]
        self.needs = list(dict.fromkeys([ANY_AMBULANCE, *types]))
        self.hospitals = region.briefing.hospitals
        self.specialities = sorted(
            {name for place in self.hospitals for name in region.terms_of(place).specialities}
        )
        self._answer_within_s = answer_within_s
        self._awaited: tuple[str, float] | None = None  # the order with no answer, and since when

    @property
    def call_id(self) -> str | None:
        call = self.vehicle.status.call
        return call_id_of(call.id) if call else None

    def hear(self, word: CrewUpdate, now: Now, change: OrderChange | None = None) -> None:
        """Raises `RequestError`, and changes nothing, if the update does not fit the state.

        `change` is the latest. It counts as seen once the crew says so, or moves on.
        """
        vehicle, action, time_s = self.vehicle, word.action, now.scenario_s
        self._check_choices(word)
        hospital, before = self._hospital(word), vehicle.status
        if action is Action.SEEN:
            if change and word.change_s in (None, change.time_s):
                self.seen = change
            if word.change_s is None:
                self.unanswered = None
            return
        if self._is_repeat(word):
            return
        if word.call is not None and word.call != self.call_id:
            raise RequestError(409, f"The call {word.call!r} is not this unit's order. Look again.")
        if action not in vehicle.actions():
            allowed = ", ".join(vehicle.actions())
            raise RequestError(
                409, f"The unit is {before.state}, so the crew can only say: {allowed}."
            )
        if action is Action.ASK:
            vehicle.ask_for(word.need or ANY_AMBULANCE, word.count or 1)
        elif action is Action.TRANSPORTING:
            vehicle.transport(time_s, hospital, word.speciality)
        else:
            vehicle.act(action, time_s)
        if action is Action.ACCEPT or vehicle.status.state is not before.state or hospital:
            self.seen = change
        self.unanswered = None
        log.info("The crew says: %s.", action)

    def take_fix(self, fix: Fix, now: Now, source: Source = "gpsd") -> FixOutcome:
        """The receiver counts while it has a good fix, and otherwise the phone."""
        is_other_good = self.fix_source != source and self.fix_state == "ok"
        if is_other_good and source == "phone":
            return "not_needed"
        is_on_map = self.vehicle.locate(fix, now.scenario_s)
        if is_on_map or not is_other_good:
            self.fixed_s, self.fix_source = now.network_s, source
            self._set_fix_state("ok" if is_on_map else "off_map")
        return "used" if is_on_map else "off_map"

    def check_deadlines(self, now: Now) -> bool:
        """True if the vehicle's status has changed."""
        if self.fixed_s is not None and now.network_s - self.fixed_s > FIX_LOST_AFTER_S:
            self._set_fix_state("lost")
        call_id = self.call_id
        if call_id is None or not self.vehicle.status.awaits_answer:
            self._awaited = None
        elif self._awaited is None or self._awaited[0] != call_id:
            self._awaited = call_id, now.network_s
        elif 0 < self._answer_within_s <= now.network_s - self._awaited[1]:
            # Only declining would make every later patient nearby wait as long.
            log.warning("The crew did not answer call %r, so the unit is out of service.", call_id)
            self.vehicle.act(Action.OUT_OF_SERVICE, now.scenario_s)
            self.unanswered = call_id
            return True
        return False

    def _is_repeat(self, word: CrewUpdate) -> bool:
        status = self.vehicle.status
        if word.action is Action.DECLINE:
            is_order = word.call == self.call_id
            return bool(word.call and not is_order and is_declined(word.call, status.declined))
        if word.action is Action.ACCEPT:
            is_accepted = status.state is State.RESPONDING and not status.awaits_answer
            return is_accepted and word.call in (None, self.call_id)
        return _ALREADY.get(word.action) is status.state

    def _check_choices(self, word: CrewUpdate) -> None:
        for name, action in _ACTION_OF_FIELD.items():
            if getattr(word, name) is not None and word.action is not action:
                raise RequestError(400, f"A {name} goes only with the action {action}.")
        if word.need not in (None, *self.needs):
            raise RequestError(400, f"No unit meets the need {word.need!r}. Choose from `needs`.")
        if word.speciality not in (None, *self.specialities):
            raise RequestError(
                400, f"No hospital has {word.speciality!r}. Choose from `specialities`."
            )

    def _hospital(self, word: CrewUpdate) -> Place | None:
        place = next((place for place in self.hospitals if place.name == word.hospital), None)
        if place is None and word.hospital is not None:
            raise RequestError(
                400, f"There is no hospital {word.hospital!r}. Choose from `hospitals`."
            )
        return place

    def _set_fix_state(self, state: FixState) -> None:
        if state != "ok":
            self.vehicle.lose_fix()
        if state != self.fix_state:
            log.log(logging.INFO if state == "ok" else logging.WARNING, "Position fix: %s.", state)
        self.fix_state = state

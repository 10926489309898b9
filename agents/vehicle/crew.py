"""Applies a crew's updates to its vehicle, and times out unanswered orders. It does no I/O."""

from __future__ import annotations

import logging
from typing import Annotated

from msgspec import Meta, Struct, ValidationError, convert, field
from msgspec.structs import replace

from ...core.calls import MAX_NEEDS, Name, Seconds
from ...core.errors import RequestError
from ...core.needs import call_id_of, is_declined
from ...core.region import Place, RoutingCache
from ...core.rules import ANY_AMBULANCE
from ...core.vehicle import FixStatus, State
from ...wire.events import Now
from ..protocol.ambulance import Ambulance
from .locator import Locator
from .news import UNANSWERED, CrewNews, NewsRecord
from .real_vehicle import Action, RealVehicle

# A request that is sent twice finds the vehicle in this state, and is answered as a success.
_ALREADY = {
    Action.AT_SCENE: State.ON_SCENE,
    Action.AT_HOSPITAL: State.HANDOVER,
    Action.FREE: State.IDLE,
    Action.OUT_OF_SERVICE: State.OFF_DUTY,
}

log = logging.getLogger(__name__)


class CrewUpdate(Struct, frozen=True, forbid_unknown_fields=True):
    """A crew's action. If it names a `call`, it counts only while that call is the order."""

    action: Action
    call: Name | None = None
    hospital: Annotated[str, Meta(max_length=1000)] | None = None
    speciality: Name | None = None
    need: Name | None = None
    count: Annotated[int, Meta(ge=1, le=MAX_NEEDS)] | None = None  # of that need, in all
    change_s: Seconds | None = None  # the time of the change that was seen
    banner: Name | None = None  # the id of the banner that was seen
    step: Action | None = None  # to undo


_ACTION_OF_FIELD = {
    "hospital": Action.TRANSPORTING,
    "speciality": Action.TRANSPORTING,
    "need": Action.ASK,
    "count": Action.ASK,
    "change_s": Action.SEEN,
    "banner": Action.SEEN,
    "step": Action.UNDO,
}


class CrewRecord(Struct, frozen=True):
    """The crew's state that is stored for a restart, besides the vehicle's status."""

    fix: FixStatus = FixStatus("none")
    news: NewsRecord = field(default_factory=NewsRecord)


def read_crew_record(stored: object, saved_s: float) -> CrewRecord:
    """Tolerates a damaged record: the unit must start, since it may have a patient."""
    try:
        record = convert(stored or {}, CrewRecord)
    except ValidationError as error:
        log.warning("The crew's unseen banners are lost, as their record is damaged: %s.", error)
        return CrewRecord()
    if record.fix.source != "none" and record.fix.lost_s is None:
        return replace(record, fix=replace(record.fix, lost_s=saved_s))
    return record


class Crew:
    """A crew knows a call by the call's own id, never by a request's."""

    def __init__(
        self,
        routing: RoutingCache,
        vehicle: RealVehicle,
        record: CrewRecord,
        *,
        has_receiver: bool,
        checks_fixes: bool,
        answer_within_s: float,
    ) -> None:
        region = routing.region
        self.vehicle = vehicle
        vehicle.fix_status = record.fix
        self.locator = Locator(vehicle, has_receiver=has_receiver, is_checking=checks_fixes)
        self.news = CrewNews(vehicle, record.news)
        types = [kind.name for kind in region.rules.unit_types if kind.count]
        self.needs = list(dict.fromkeys([ANY_AMBULANCE, *types]))
        self.hospitals = region.config.hospitals
        self.specialities = sorted(
            {name for place in self.hospitals for name in region.terms_of(place).specialities}
        )
        self._answer_within_s = answer_within_s
        self._awaited: tuple[str, float] | None = None  # the order with no answer, and since when

    @property
    def call_id(self) -> str | None:
        call = self.vehicle.status.call
        return call_id_of(call.id) if call else None

    def record(self) -> CrewRecord:
        return CrewRecord(self.vehicle.fix_status, self.news.record())

    def apply(self, update: CrewUpdate, now: Now, brain: Ambulance) -> None:
        """Raises `RequestError`, and changes nothing, if the update does not fit the state."""
        self._check_choices(update)
        time_s, next_call = now.scenario_s, brain.next_call
        self.news.follow(brain, time_s)
        if update.action is Action.SEEN and update.change_s is not None:
            self.news.see_change(update.change_s)
        elif update.action is Action.SEEN:
            self.news.see(brain, time_s, update.banner)
        elif update.action is Action.UNDO:
            self._undo(update, time_s)
        elif (
            update.action is Action.DECLINE
            and next_call
            and update.call == call_id_of(next_call.id)
        ):
            self.vehicle.refuse_next(next_call, time_s)
            log.info("The crew refuses its next call.")
        else:
            self._take_step(update, time_s, brain)

    def check_deadline(self, now: Now) -> None:
        call_id = self.call_id
        if call_id is None or not self.vehicle.status.awaits_answer:
            self._awaited = None
        elif self._awaited is None or self._awaited[0] != call_id:
            self._awaited = call_id, now.network_s
        elif 0 < self._answer_within_s <= now.network_s - self._awaited[1]:
            log.warning("The crew did not answer call %r, so the unit is out of service.", call_id)
            self.vehicle.give_up_unanswered(now.scenario_s)
            self.news.add(UNANSWERED, call_id, now.scenario_s)

    def _undo(self, update: CrewUpdate, time_s: float) -> None:
        step = self.vehicle.step_to_undo(time_s)
        if step is None:
            raise RequestError(409, "There is no step to undo.")
        if update.step not in (None, step.action) or update.call not in (
            None,
            call_id_of(step.call.id),
        ):
            raise RequestError(409, "That is no longer the last step. Look again.")
        self.vehicle.undo(step, time_s)
        log.info("The crew undoes: %s.", step.action)

    def _take_step(self, update: CrewUpdate, time_s: float, brain: Ambulance) -> None:
        """A crew that moves on has seen why its order last changed."""
        vehicle, action = self.vehicle, update.action
        hospital, before = self._hospital(update), vehicle.status
        if self._is_repeat(update):
            return
        if update.call is not None and update.call != self.call_id:
            raise RequestError(
                409, f"The call {update.call!r} is not this unit's order. Look again."
            )
        if action not in vehicle.actions():
            allowed = ", ".join(vehicle.actions())
            raise RequestError(
                409, f"The unit is {before.state}, so the crew can only say: {allowed}."
            )
        if action is Action.ASK:
            vehicle.ask_for(update.need or ANY_AMBULANCE, update.count or 1)
        elif action is Action.TRANSPORTING:
            vehicle.transport(time_s, hospital, update.speciality)
        else:
            vehicle.act(action, time_s)
        has_moved_on = action is Action.ACCEPT or vehicle.status.state is not before.state
        if brain.order_change and (has_moved_on or hospital):
            self.news.see_change(brain.order_change.time_s)
        if before.unanswered:
            self.news.see_change(before.since_s)
        log.info("The crew says: %s.", action)

    def _is_repeat(self, update: CrewUpdate) -> bool:
        status = self.vehicle.status
        if update.action is Action.DECLINE:
            is_order = update.call == self.call_id
            return bool(update.call and not is_order and is_declined(update.call, status.declined))
        if update.action is Action.ACCEPT:
            is_accepted = status.state is State.RESPONDING and not status.awaits_answer
            return is_accepted and update.call in (None, self.call_id)
        return _ALREADY.get(update.action) is status.state

    def _check_choices(self, update: CrewUpdate) -> None:
        for name, action in _ACTION_OF_FIELD.items():
            if getattr(update, name) is not None and update.action is not action:
                raise RequestError(400, f"A {name} goes only with the action {action}.")
        if update.need not in (None, *self.needs):
            raise RequestError(400, f"No unit meets the need {update.need!r}. Choose from `needs`.")
        if update.speciality not in (None, *self.specialities):
            raise RequestError(
                400, f"No hospital has {update.speciality!r}. Choose from `specialities`."
            )

    def _hospital(self, update: CrewUpdate) -> Place | None:
        place = next((place for place in self.hospitals if place.name == update.hospital), None)
        if place is None and update.hospital is not None:
            raise RequestError(
                400, f"There is no hospital {update.hospital!r}. Choose from `hospitals`."
            )
        return place

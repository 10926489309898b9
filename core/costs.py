"""What it costs a patient to be served by a unit: the call's weight times milliseconds.

The milliseconds are the unit's delay and drive, plus penalties for switching units, for borrowing
another type, and for the loss of cover. That last is `cover_weight` times the response time that
later calls lose without the unit, up to the call's target, and priority 1 does not pay it.
Neighbours soon close a small gap, so a loss of L counts as L * L / (L + 10 minutes).
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .aliases import keep_old_names
from .region import Place, RoutingCache
from .rules import Dispatch, Rules, StartState
from .trip import Trip
from .vehicle import WITH_PATIENT, State, start_state_of

WAIT_MS = 86_400_000  # having no unit counts as a day's drive, so that any unit is better
_MAX_WEIGHT = 2**20
# Of priority 1's weight. A unit is worth the weight times a day less its drive, so an urgent call
# outbids an aged one for any unit that is within a quarter of a day of it.
_MOST_AGED_SHARE = 0.75
_LOSS_HALVED_AT_MS = 600_000  # neighbours soon close a small gap in cover, but not a large one


class Urgency(NamedTuple):
    """A call's terms, frozen while an auction runs."""

    weight: int
    switch_ms: int
    in_time_ms: int  # a unit that takes longer misses the target
    max_cover_ms: int  # zero for a call that takes the nearest unit whatever cover loses
    cover_weight: float
    is_urgent: bool  # by its priority or its wait, so that it may interrupt a break
    borrow_ms: int

    def cover_ms(self, arrival_ms: int, loss_ms: int) -> int:
        """A late unit pays the most, so that any unit in time is preferred to it."""
        if arrival_ms > self.in_time_ms:
            return self.max_cover_ms
        return min(self._lasting_ms(loss_ms), self.max_cover_ms)

    def cost(
        self, arrival_ms: int, loss_ms: int, *, is_switch: bool, is_borrowed: bool = False
    ) -> int:
        """A borrowed unit is not of the type needed, and pays for its loss at any priority."""
        cover_ms = self.max_cover_ms and self.cover_ms(arrival_ms, loss_ms)
        if is_borrowed:
            cover_ms = max(cover_ms, self._lasting_ms(loss_ms)) + self.borrow_ms
        return self.weight * (arrival_ms + cover_ms + is_switch * self.switch_ms)

    def _lasting_ms(self, loss_ms: int) -> int:
        return round(self.cover_weight * (loss_ms**2 / (loss_ms + _LOSS_HALVED_AT_MS)))


def urgency(rules: Rules, priority: int, waited_s: float) -> Urgency:
    dispatch = rules.dispatch
    level = priority - 1 - int(max(waited_s, 0) // dispatch.ageing_s)
    target_ms = round(1000 * rules.service.target_s[priority - 1])
    spares_cover = level > 0 and dispatch.cover_weight > 0
    return Urgency(
        min(_weight(dispatch, priority, level), _MAX_WEIGHT),
        round(1000 * dispatch.switch_s),
        target_ms - round(1000 * waited_s),
        target_ms if spares_cover else 0,
        dispatch.cover_weight,
        level <= 0,
        round(1000 * dispatch.borrow_s),
    )


def _weight(dispatch: Dispatch, priority: int, level: int) -> int:
    """`level` starts at one less than the priority, and falls by one with each `ageing_s`.

    Waiting calls keep gaining weight, so that the longest wait comes first. By default priority 1
    starts at 64 and gains 64 each time. Priority 3 rises from 1 to 8, where priority 2 starts. From
    there both gain 1 each time, up to 48, so that neither passes a priority 1 call.
    """
    weights = dispatch.weights
    if priority == 1 or dispatch.ageing_outranks_urgent:
        return weights[level] if level > 0 else weights[0] * (1 - level)
    aged = weights[level] if level > 0 else weights[1] + 1 - level
    return max(min(aged, int(_MOST_AGED_SHARE * weights[0])), weights[priority - 1])


class UnitActivity(Protocol):
    """All that a dispatcher may know of a unit: nothing of how its call will really go."""

    @property
    def state(self) -> State: ...
    @property
    def since_s(self) -> float: ...
    @property
    def trip(self) -> Trip: ...
    @property
    def hospital(self) -> Place | None: ...


class Readiness(NamedTuple):
    vertex: int  # where a unit would start for a new patient
    wait_s: float  # expected until it is there and free
    start_state: StartState


def readiness(
    routing: RoutingCache, unit: UnitActivity, time_s: float, unit_type: str = ""
) -> Readiness:
    region, trip = routing.region, unit.trip
    start_state = start_state_of(region, unit.state, trip, time_s)
    if unit.state not in WITH_PATIENT:
        return Readiness(*trip.ahead(time_s), start_state)
    service, vertex, elapsed_s = region.rules.service, trip.destination, time_s - unit.since_s
    if unit.state is State.HANDOVER:
        busy_s = _remaining_s(region.handover_s(unit.hospital), service.handover_sd_s, elapsed_s)
    elif unit.state is State.TRANSPORTING:
        busy_s = max(trip.end_s - time_s, 0) + region.handover_s(unit.hospital)
    else:
        busy_s = _remaining_s(service.on_scene_s, service.on_scene_sd_s, elapsed_s)
        share = service.transport_share * region.rules.unit_type(unit_type).transports
        if share and (nearest := routing.nearest_hospital(vertex, time_s)):
            speed = region.rules.driving_of(unit_type).transport_speed[1]
            busy_s += share * (nearest[1] / 1000 / speed + region.handover_s(nearest[0]))
    return Readiness(vertex, busy_s, start_state)


def setting_out(
    routing: RoutingCache, unit: UnitActivity, time_s: float, unit_type: str = "", priority: int = 1
) -> tuple[int, float]:
    """Where a unit would start for a new patient, and the seconds expected until it does."""
    vertex, wait_s, start_state = readiness(routing, unit, time_s, unit_type)
    return vertex, wait_s + routing.region.rules.start_s(unit_type, start_state, priority)


def _remaining_s(mean_s: float, sd_s: float, elapsed_s: float) -> float:
    """A task that varies always has about one deviation to go, and an overdue one has more."""
    return max(abs(mean_s - elapsed_s), sd_s)


keep_old_names(__name__)

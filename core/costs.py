"""What it costs a patient to be served by a unit: a weight times milliseconds."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .region import RoutingCache
from .rules import Rules
from .trip import Trip
from .vehicle import WITH_PATIENT, State

WAIT_MS = 86_400_000  # having no unit counts as a day's drive, so that any unit is better
_MAX_WEIGHT = 2**20
_HALF_MENDED_LOSS_MS = 600_000  # neighbours soon close a small gap in cover, but not a large one


class Urgency(NamedTuple):
    """A call's terms, frozen while an auction runs."""

    weight: int
    switch_ms: int
    in_time_ms: int  # a unit that takes longer misses the target
    max_cover_ms: int  # zero for a call that takes the nearest unit whatever cover loses
    cover_weight: float

    def cover_ms(self, arrival_ms: int, loss_ms: int) -> int:
        """A late unit pays the most, so that any unit in time is preferred to it."""
        if arrival_ms > self.in_time_ms:
            return self.max_cover_ms
        lasting_ms = loss_ms**2 / (loss_ms + _HALF_MENDED_LOSS_MS)
        return min(round(self.cover_weight * lasting_ms), self.max_cover_ms)

    def cost(self, arrival_ms: int, loss_ms: int, *, is_switch: bool) -> int:
        cover_ms = self.max_cover_ms and self.cover_ms(arrival_ms, loss_ms)
        return self.weight * (arrival_ms + cover_ms + is_switch * self.switch_ms)


def urgency(rules: Rules, priority: int, waited_s: float) -> Urgency:
    """A call rises a priority with each `ageing_s`, and then keeps gaining, so none starves."""
    dispatch = rules.dispatch
    level = priority - 1 - int(max(waited_s, 0) // dispatch.ageing_s)
    weight = dispatch.weights[level] if level > 0 else dispatch.weights[0] * (1 - level)
    target_ms = round(1000 * rules.service.target_s[priority - 1])
    spares_cover = level > 0 and dispatch.cover_weight > 0
    return Urgency(
        min(weight, _MAX_WEIGHT),
        round(1000 * dispatch.switch_s),
        target_ms - round(1000 * waited_s),
        target_ms if spares_cover else 0,
        dispatch.cover_weight,
    )


class Doing(Protocol):
    """All that a dispatcher may know of a unit: nothing of how its call will really go."""

    @property
    def state(self) -> State: ...
    @property
    def since_s(self) -> float: ...
    @property
    def trip(self) -> Trip: ...


def setting_out(routing: RoutingCache, unit: Doing, time_s: float) -> tuple[int, float]:
    """Where a unit would start for a new patient, and the seconds expected until it does."""
    service, trip = routing.region.rules.service, unit.trip
    if unit.state not in WITH_PATIENT:
        return trip.ahead(time_s) if trip.end_s > time_s else (trip.destination, service.turnout_s)
    vertex, elapsed_s = trip.destination, time_s - unit.since_s
    if unit.state is State.HANDOVER:
        busy_s = _remaining_s(service.handover_s, service.handover_sd_s, elapsed_s)
    elif unit.state is State.TRANSPORTING:
        busy_s = max(trip.end_s - time_s, 0) + service.handover_s
    else:
        busy_s = _remaining_s(service.on_scene_s, service.on_scene_sd_s, elapsed_s)
        if service.transport_share and (nearest := routing.nearest_hospital(vertex, time_s)):
            busy_s += service.transport_share * (nearest[1] / 1000 + service.handover_s)
    return vertex, busy_s + service.turnout_s


def _remaining_s(mean_s: float, sd_s: float, elapsed_s: float) -> float:
    """A task that varies always has about one deviation to go, and an overdue one has more."""
    return max(abs(mean_s - elapsed_s), sd_s)

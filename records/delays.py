"""Where a call's time went, and who could not come. It reads the tracks, so it fits any policy."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from ..core.conditions import Conditions
from ..core.errors import InputError
from ..core.needs import call_id_of, is_stand_in
from ..core.region import Region, RoutingCache, UnitSpec
from ..core.rules import ANY_AMBULANCE
from ..core.shifts import shift_at
from ..core.track import TrackPoint, trip_from
from ..core.vehicle import State
from ..core.wording import counted, listed, span
from .needs import orders_of, requests_in
from .run import CallRecord, Outage, RequestRecord, UnitResponse

_TIME = attrgetter("time_s")
_ROUNDING_S = 0.002  # a run's tables keep times to the millisecond
_UNITS_NAMED = 8
_NOTABLE_S = 60.0
_TASKS = {
    State.RESPONDING: "on its way to {call}",
    State.ON_SCENE: "on scene at {call}",
    State.TRANSPORTING: "taking the patient of {call} to {hospital}",
    State.HANDOVER: "handing over the patient of {call} at {hospital}",
}


class TimeSpent(NamedTuple):
    name: str
    actual_s: float
    expected_s: float | None


@dataclass(frozen=True)
class FleetHistory:
    """What the units did, at least from their last reports before a call until it was reached."""

    region: Region
    fleet: Sequence[UnitSpec]
    points: Iterable[TrackPoint]
    outages: Sequence[Outage]
    call_of: Callable[[str], CallRecord | None]

    @cached_property
    def tracks(self) -> Mapping[str, list[TrackPoint]]:
        tracks: dict[str, list[TrackPoint]] = {}
        for point in sorted(self.points, key=_TIME):
            if max(point.vertex, point.destination) >= self.region.graph.vertex_count:
                raise InputError(
                    f"The track of {point.unit} leaves the run's map at {point.time_s:g} s. "
                    "The folder may mix the files of two runs."
                )
            tracks.setdefault(point.unit, []).append(point)
        return tracks

    @cached_property
    def specs(self) -> dict[str, UnitSpec]:
        return {spec.id: spec for spec in self.fleet}

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(RoutingCache(self.region))

    def between(self, unit: str, start_s: float, end_s: float) -> list[TrackPoint]:
        track = self.tracks.get(unit, [])
        first = bisect_left(track, start_s - _ROUNDING_S, key=_TIME)
        return track[first : bisect_right(track, end_s + _ROUNDING_S, key=_TIME)]

    def latest(self, time_s: float, *, but_for: str | None = None) -> list[TrackPoint]:
        """Each unit's latest report by that time, ignoring orders for the request `but_for`."""
        points = []
        for track in self.tracks.values():
            index = bisect_right(track, time_s, key=_TIME)
            while index and but_for and track[index - 1].call == but_for:
                index -= 1
            points += track[index - 1 : index] if index else []
        return points

    def lost_since_s(self, time_s: float) -> dict[str, float]:
        return {
            outage.unit: outage.start_s
            for outage in self.outages
            if outage.start_s <= time_s and (outage.end_s is None or time_s < outage.end_s)
        }

    def other_calls(self, unit: str, but_for: str, start_s: float, end_s: float) -> list[str]:
        """The ids of the other calls that the unit drove to in that time."""
        going = (p for p in self.between(unit, start_s, end_s) if p.state is State.RESPONDING)
        call_ids = dict.fromkeys(call_id_of(point.call or "") for point in going)
        return [call_id for call_id in call_ids if call_id != but_for]

    def call_name(self, request: str | None) -> str:
        record = self.call_of(call_id := call_id_of(request or ""))
        return f"call {call_id}" + (f" (priority {record.call.priority})" if record else "")


def delay_lines(record: CallRecord, priority: int, history: FleetHistory) -> Iterator[str]:
    """Explains the delay of each need's first request, and of any stand-in that came first.

    `priority` is the one that the call came with.
    """
    service = history.region.rules.service
    came = sorted((o for o in orders_of(record) if o.arrived_s), key=attrgetter("arrived_s"))
    requests = requests_in(record, history.region.rules)
    usual_s = service.handling_s(priority)
    handling = TimeSpent("Call handling", usual_s, usual_s)
    if record.handling_s is not None:
        handling = handling._replace(actual_s=record.handling_s)
    elif service.call_handling and service.call_handling.spread:  # an older run did not keep it
        handling = handling._replace(name="Call handling, taken to be the usual time")
    if came and is_stand_in(came[0].request):
        who = f"{came[0].unit}, going first in place of {came[0].need},"
        stages = _stages(came[0], record.call.received_s, handling, history)
        yield from _stage_lines(who, stages, service.target_s[record.call.priority - 1])
    told = set()
    for request in sorted(requests, key=lambda one: (one.arrived_s is None, one.arrived_s)):
        if request.need in told:
            continue
        told.add(request.need)
        order = next((one for one in came if one.request == request.id), None)
        own = handling if request.requested_s <= record.call.received_s else None
        if order:
            who = f"{order.unit}, as its {order.need}," if len(requests) > 1 else order.unit
            stages = _stages(order, request.requested_s, own, history)
            yield from _stage_lines(who, stages, service.target_s[record.call.priority - 1])
        orders_s = (one.dispatched_s for one in orders_of(record) if one.request == request.id)
        ready_s = min([request.requested_s + (own.actual_s if own else 0.0), *orders_s])
        if request.withdrawn_s is None or request.withdrawn_s > ready_s:
            yield from _Availability(history, record, request, ready_s, order).lines()


def _stages(
    order: UnitResponse, start_s: float, handling: TimeSpent | None, history: FleetHistory
) -> list[TimeSpent]:
    """The stages of a response, which add up to the time from `start_s` to the arrival."""
    assert order.arrived_s is not None
    stages, wait_s = [], max(order.dispatched_s - start_s, 0.0)
    if handling:  # a dispatcher may send a unit while the caller is still talking
        stages.append(handling._replace(actual_s=min(handling.actual_s, wait_s)))
        wait_s -= stages[0].actual_s
    stages.append(TimeSpent("Waiting for the unit", wait_s, 0.0))
    points = history.between(order.unit, order.dispatched_s, order.arrived_s)
    points = [p for p in points if call_id_of(p.call or "") == call_id_of(order.request)]
    trip_s = order.arrived_s - start_s - sum(stage.actual_s for stage in stages)
    due_s = points[0].arrival_s if points else None
    forecast_s = None if due_s is None else due_s - order.dispatched_s
    if points and points[-1].state is State.ON_SCENE and points[-1].turnout_s is not None:
        turnout = TimeSpent("Turnout", min(points[-1].turnout_s, trip_s), points[0].turnout_s)
    elif points and points[0].awaits_answer:
        accepted_s = next((p.time_s for p in points if not p.awaits_answer), order.arrived_s)
        turnout = TimeSpent(
            "Turnout, until the crew accepted", accepted_s - order.dispatched_s, None
        )
    else:
        return [*stages, TimeSpent("Turnout and drive", trip_s, forecast_s)]
    forecast_s = forecast_s and forecast_s - (turnout.expected_s or 0.0)
    return [*stages, turnout, TimeSpent("Drive", trip_s - turnout.actual_s, forecast_s)]


def _stage_lines(who: str, stages: Sequence[TimeSpent], target_s: float) -> Iterator[str]:
    total_s = sum(stage.actual_s for stage in stages)
    verdict = f"{span(total_s - target_s)} over" if total_s > target_s else "within"
    yield f"{who} took {span(total_s)}, which is {verdict} the target of {span(target_s)}:"
    delays_s = [0.0 if one.expected_s is None else one.actual_s - one.expected_s for one in stages]
    for (name, actual_s, expected_s), delay_s in zip(stages, delays_s, strict=True):
        text = f"  {name}: {span(actual_s)}"
        if expected_s is not None and max(actual_s, expected_s) >= 0.5:
            text += f", against {span(expected_s)} expected"
        if delay_s == max(delays_s) >= _NOTABLE_S:
            text += f". This is the largest delay, of {span(delay_s)}"
        yield f"{text}."


@dataclass(frozen=True)
class _Availability:
    """The fleet at `ready_s`, when a request was ready for a unit. `order` is the one that came."""

    history: FleetHistory
    record: CallRecord
    request: RequestRecord
    ready_s: float
    order: UnitResponse | None

    def lines(self) -> Iterator[str]:
        history, order, need = self.history, self.order, self.request.need
        points = history.latest(self.ready_s + _ROUNDING_S, but_for=self.request.id)
        if not points:
            return
        free = [point for point in points if not self._obstacle(point)]
        able = [point for point in free if self._is_able(point.unit)]
        text = (
            f"At {history.region.timetable.local_time(self.ready_s):%H:%M:%S}, when "
            f"{'an ambulance' if need == ANY_AMBULANCE else need} could first be sent, "
            f"{len(free) or 'none'} of "
            f"{counted(len(points), 'unit')} {'were' if len(free) > 1 else 'was'} free"
        )
        text += f", and {len(able) or 'none'} of those could meet the need" * (able != free)
        drives_s = self._drives_s(points)
        sooner = sorted(points, key=lambda point: drives_s[point.unit])
        if order:
            sent = history.between(order.unit, order.dispatched_s, order.dispatched_s)
            own_s = self._drives_s(sent, order.dispatched_s).get(order.unit)
            limit_s = order.dispatched_s - self.ready_s + (own_s or drives_s.get(order.unit, 0.0))
            sooner = [p for p in sooner if p.unit != order.unit and drives_s[p.unit] < limit_s]
        named = sorted(sooner, key=lambda point: not self._is_able(point.unit))[:_UNITS_NAMED]
        came = [point for point in points if order and point.unit == order.unit]
        if not order:
            text += ". These were the nearest, with the able ones first:"
        elif named:
            text += f". {order.unit} came, and {counted(len(sooner), 'other')} stood near enough"
            text += " to come sooner:"
        else:
            text += f". No other stood near enough to come sooner than {order.unit}"
            text += ":" if came else "."
        yield text
        for point in [*came, *named]:
            yield f"  {self._describe(point, drives_s[point.unit])}"
        if rest := len(sooner) - len(named):
            yield f"  {counted(rest, 'more unit')} stood farther away, or could not meet the need."

    def _describe(self, point: TrackPoint, drive_s: float) -> str:
        history, unit, need = self.history, point.unit, self.request.need
        rules, obstacle = history.region.rules, self._obstacle(point)
        name = f"{unit} ({self._type_of(unit)})" if len(rules.unit_types) > 1 else unit
        text = f"{name}, {span(drive_s)} away, was {obstacle or 'free'}"
        if not self._is_able(unit):
            lack = "does not transport" if need == ANY_AMBULANCE else f"cannot serve as {need}"
            return f"{text}, {'and' if obstacle else 'but'} {lack}."
        end_s = self.order.dispatched_s if self.order else self.request.withdrawn_s or self.ready_s
        others = history.other_calls(unit, self.record.call.id, self.ready_s, end_s)
        if others := [one for one in others if one != call_id_of(point.call or "")]:
            calls = listed(map(history.call_name, others), limit=4)
            return f"{text}. While this call waited, it was sent to {calls}."
        return f"{text}."

    def _obstacle(self, point: TrackPoint) -> str:
        """Why the unit could not take the call, or an empty text if it was free."""
        history, region = self.history, self.history.region
        if point.state is State.OFF_DUTY:
            return "off duty or out of service"
        if point.unit in history.lost_since_s(self.ready_s):
            return "out of contact"
        if point.state in _TASKS:
            is_own = call_id_of(point.call or "") == self.record.call.id
            call = "this call" if is_own else history.call_name(point.call)
            return _TASKS[point.state].format(call=call, hospital=point.hospital or "hospital")
        if self.record.call.priority == 1:
            return ""
        if point.is_on_break:
            return "on a break, which only urgent calls interrupt"
        spec = history.specs.get(point.unit)
        shift = spec and shift_at(spec, region.timetable, self.ready_s)
        if shift and self.ready_s >= shift[1] - region.rules.crews.wind_down_s:
            return "near the end of its shift, and took only urgent calls"
        return ""

    def _type_of(self, unit: str) -> str:
        spec = self.history.specs.get(unit)
        return self.history.region.rules.unit_type(spec.type if spec else "").name

    def _is_able(self, unit: str) -> bool:
        rules = self.history.region.rules
        return rules.meets(rules.unit_type(self._type_of(unit)), self.request.need)

    def _drives_s(self, points: Sequence[TrackPoint], at_s: float = 0.0) -> dict[str, float]:
        """Each unit's drive to the patient from the junction ahead of it, with no turnout."""
        at_s, call, drives_s = at_s or self.ready_s, self.record.call, {}
        router = self.history.conditions.router_at(at_s)
        for point in points:
            driving = self.history.region.rules.driving_of(self._type_of(point.unit))
            vertex, _ = trip_from(router, point, driving.relocation_speed).ahead(at_s)
            drive_s = router.travel_ms(vertex, call.vertex) / 1000
            drives_s[point.unit] = drive_s / driving.response_speed[call.priority - 1]
        return drives_s

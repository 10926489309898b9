"""Passes a dispatcher's word on: an assignment, a direction, and a call's address and notes.

Invariant: each member has been told all that concerns it since it last joined. A message is lost
only with its link or a process, and after either the unit joins again. The unit decides whether it
can obey. An assignment that no unit answers lapses, so that it cannot take effect long afterwards.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from math import inf

from ..core.needs import call_id_of, can_meet
from ..records.run import CallRecord, OverrideRecord, RequestRecord
from ..wire.entries import Assigned, Described, Lapsed, Moved
from ..wire.events import Now
from ..wire.messages import Assign, CallDetails, Direction, OtherRequest, Version
from ..wire.packet import Message
from .archive import is_finished
from .members import Membership
from .requests import Requests
from .state import BrokerState

LAPSE_S = 10.0

Word = Assign | CallDetails | Direction


class OverrideRelay:
    def __init__(
        self,
        name: str,
        state: BrokerState,
        requests: Requests,
        membership: Membership,
    ) -> None:
        self._name = name
        self._state = state
        self._requests = requests
        self._membership = membership
        self._assigned = {key: one.override for key, one in state.waiting.items() if one.override}
        self._lapse_s: dict[tuple[str, Version], float] = {}  # of those that are pending

    @property
    def alarm_s(self) -> float:
        return min(self._lapse_s.values(), default=inf)

    def description(self, call_id: str, address: str, notes: str, time_s: float) -> Described:
        known = (e.version for e in self._state.about(call_id) if isinstance(e, Described))
        return Described(CallDetails(call_id, address, notes), self._after(known, time_s), time_s)

    def move(self, call_id: str, lat: float, lon: float, vertex: int, time_s: float) -> Moved:
        known = (e.version for e in self._state.about(call_id) if isinstance(e, Moved))
        return Moved(call_id, lat, lon, vertex, self._after(known, time_s), time_s)

    def assignments(
        self, record: CallRecord, unit: str | None, need: str | None, time_s: float
    ) -> list[Assigned]:
        """A unit takes the one request that fits it best. A hand-back is of them all."""
        waiting = [one for one in record.requests if one.is_waiting and need in (None, one.need)]
        known = (e.version for e in self._state.about(record.call.id) if isinstance(e, Assigned))
        version = self._after([*known, *(one.version for one in self._assigned.values())], time_s)
        if unit is None:
            return [Assigned(one.id, None, version, time_s) for one in waiting if one.override]
        best = max(waiting, key=lambda request: self._fit(request, unit))
        return [Assigned(best.id, unit, version, time_s)]

    def direction(
        self,
        unit: str,
        time_s: float,
        is_out_of_service: bool,
        post: tuple[float, float] | None,
        hospital: tuple[str, str] | None,
    ) -> Direction:
        known = self._state.directions.get(unit)
        version = self._after([known.direction.version] if known else [], time_s)
        if known and not self._is_followed(unit):  # the unit has yet to hear the earlier choice
            hospital = hospital or known.direction.hospital
        return Direction(unit, version, is_out_of_service, post, hospital)

    def standing(self) -> list[OverrideRecord]:
        state = self._state
        calls = (record for record in state.calls.values() if not is_finished(record))
        found = [one.override for record in calls for one in record.requests if one.override]
        for unit, directed in state.directions.items():
            direction = directed.direction
            if direction.is_out_of_service or direction.post:
                override = OverrideRecord(
                    "out_of_service" if direction.is_out_of_service else "post",
                    unit,
                    direction.version,
                    directed.time_s,
                    "held" if self._is_followed(unit) else "pending",
                    post=direction.post,
                )
                found.append(override)
        return found

    def follow(self, record: CallRecord) -> None:
        units = [order.unit for order in record.responses if order.cleared_s is None]
        for request in record.requests:
            for key in (request.id, *request.replaces):
                self._assigned.pop(key, None)
            if request.override and request.is_waiting:
                self._assigned[request.id] = request.override
                units.append(request.override.unit)
        for unit in dict.fromkeys(units):
            self.review(unit)

    def review(self, unit: str) -> None:
        if member := self._membership.by_unit.get(unit):
            words = list(self._words_for(unit, member.told.get("overrides", ())))
            self._membership.tell(unit, "overrides", words)

    def awaited_units(self) -> list[str]:
        """Those whose answer a dispatcher needs. A unit that has accepted an assignment counts
        until it arrives, since it may give the assignment up while it is unheard."""
        units = [unit for unit in self._state.directions if not self._is_followed(unit)]
        return units + [one.unit for one in self._assigned.values() if one.state != "refused"]

    def step(self, now: Now) -> list[Lapsed]:
        pending = [(key, o.version) for key, o in self._assigned.items() if o.state == "pending"]
        self._lapse_s = {key: self._lapse_s.get(key, now.network_s + LAPSE_S) for key in pending}
        due = [key for key, lapse_s in self._lapse_s.items() if lapse_s <= now.network_s]
        for key in due:
            del self._lapse_s[key]
        return [Lapsed(request, version, now.scenario_s) for request, version in due]

    def _is_followed(self, unit: str) -> bool:
        answer, directed = self._state.followed.get(unit), self._state.directions[unit]
        return answer is not None and answer.version == directed.direction.version

    def _words_for(self, unit: str, told: Sequence[Message]) -> Iterator[Word]:
        state, custody = self._state, self._membership.by_unit[unit].custody
        if directed := state.directions.get(unit):
            yield directed.direction
        for request, override in sorted(self._assigned.items(), key=lambda item: item[1].version):
            if override.unit == unit and override.state != "refused":
                yield Assign(self._requests.as_offered(request), unit, override.version)
        if custody is None:
            return
        if custody.order and custody.assignment:
            yield from self._end_of(custody.order, custody.assignment)
        had = {word.call for word in told if isinstance(word, CallDetails)}
        point = state.units.get(unit)
        is_real = point is not None and point.fix is not None and point.fix.source != "simulated"
        requests = filter(None, (custody.order, custody.patient))
        for call_id in dict.fromkeys(map(call_id_of, requests)):
            record = state.calls.get(call_id)
            if record is None or is_finished(record):
                continue
            if is_real or record.address or record.notes or call_id in had:
                others = tuple(
                    OtherRequest(one.need, one.unit, one.arrived_s is not None, one.asked_by)
                    for one in record.requests
                    if one.withdrawn_s is None and one.unit != unit
                )
                notes = record.first_notes, tuple(record.added_notes)
                yield CallDetails(call_id, record.address, *notes, others, record.call.priority)

    def _end_of(self, request: str, followed: Version) -> Iterator[Assign]:
        """A unit keeps an assignment until the next one has been answered."""
        wanted = self._state.waiting.get(request)
        entries = self._state.about(call_id_of(request)) if wanted else []
        versions = [e.version for e in entries if isinstance(e, Assigned) and e.request == request]
        override, latest = wanted and wanted.override, max(versions, default=None)
        if latest is None or latest < followed or (override and override.state == "pending"):
            return
        # A lapse may have crossed the unit's answer. A refusal was forgotten in a restart.
        is_refused = override and override.refusal not in (None, "out_of_contact")
        if latest > followed or is_refused:
            chosen = override.unit if override and override.state == "held" else None
            yield Assign(self._requests.as_offered(request), chosen, latest)

    def _fit(self, request: RequestRecord, unit: str) -> tuple[bool, ...]:
        rules, override = self._requests.rules, request.override
        unit_type = self._membership.type_of(unit) or ""
        is_taken = override is not None and override.state != "refused"
        return (
            request.unit == unit or (override is not None and is_taken and override.unit == unit),
            can_meet(rules, unit_type, request.id, request.need),
            rules.is_for_transport(request.need) == rules.unit_type(unit_type).transports,
            not is_taken,
            request.unit is None,
        )

    def _after(self, known: Iterable[Version], time_s: float) -> Version:
        """By the clock, so that of two that knew nothing of each other the later wins."""
        return max(int(1000 * time_s), 1, *(count + 1 for count, _ in known)), self._name

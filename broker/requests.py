"""The requests that a broker's calls make under the fleet's rules, and changes to their needs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from zlib import crc32

from msgspec import structs

from ..core.calls import Call
from ..core.needs import (
    call_id_of,
    is_stand_in,
    needs_of,
    release_delay_s,
    request_for,
    request_id,
    stood_in_for,
)
from ..core.rules import ANY_AMBULANCE, Rules
from ..records.run import CallRecord
from ..wire.entries import NeedAdded, Withdrawn
from ..wire.messages import Correction
from .state import BrokerState


class Requests:
    """It holds no state of its own, so it is as independent of order as the records are."""

    def __init__(self, rules: Rules, state: BrokerState) -> None:
        self.rules = rules
        self._state = state

    def with_needs(self, call: Call) -> Call:
        """A new call's needs are fixed, so that a change of priority gives no id a new meaning."""
        if any(self.rules.dispatch.needs):
            return structs.replace(call, needs=needs_of(self.rules, call))
        return call

    def call_of(self, request: str) -> Call:
        """The whole call of a waiting request."""
        return self._state.calls[call_id_of(request)].call

    def as_offered(self, request: str) -> Call:
        record, wanted = self._state.calls[call_id_of(request)], self._state.waiting[request]
        if request == record.call.id and not record.call.needs:
            return record.call
        has_ambulance = record.awaits_ambulance(self.rules, wanted.requested_s)
        asked = (wanted.asked_by, wanted.requested_s) if wanted.asked_by else None
        call = structs.replace(record.call, asked=asked)
        return request_for(
            self.rules, call, _key_of(request), wanted.need, has_ambulance=has_ambulance
        )

    def release_s(self, request: str) -> float:
        """After call handling, and then with its wave among the needs that were made together."""
        record, wanted = self._state.calls[call_id_of(request)], self._state.waiting[request]
        call, handling_s = record.call, record.handling_s
        if handling_s is None:
            handling_s = self.rules.service.handling_s(call.priority)
        together = [one for one in record.requests if one.requested_s == wanted.requested_s]
        group = structs.replace(call, needs=tuple(one.need for one in together))
        wave_s = release_delay_s(self.rules, group, together.index(wanted))
        return max(call.received_s + handling_s, wanted.requested_s) + wave_s

    def is_open(self, request: str) -> bool:
        """A stand-in is open until it, or the request that it goes ahead of, is reached."""
        if not is_stand_in(request):
            return request in self._state.waiting
        return stood_in_for(request) in self._state.waiting and not self.reached_by(request)

    def is_over(self, request: str) -> bool:
        """A request that this broker has yet to hear of is neither open nor over."""
        if self.is_open(request) or not (record := self._state.record(call_id_of(request))):
            return False
        key = stood_in_for(request)
        return any(key == one.id or key in one.replaces for one in record.requests)

    def correction_of(self, request: str) -> Correction | None:
        """Why the request was replaced by another, if it was."""
        record, key = self._state.record(call_id_of(request)), stood_in_for(request)
        found = (one.replaces.get(key) for one in (record.requests if record else ()))
        return next(filter(None, found), None)

    def reached_by(self, request: str) -> str | None:
        record = self._state.record(call_id_of(request))
        if record is None or record.cancelled_s is not None:
            return None
        arrivals = [
            (order.arrived_s, order.unit)
            for order in record.responses
            if order.request == request and order.arrived_s is not None
        ]
        return min(arrivals)[1] if arrivals else None

    def is_relieved(self, request: str) -> bool:
        """Whether the unit on scene for this request was to wait for another, and now may go."""
        if is_stand_in(request):
            return self.is_over(stood_in_for(request))
        record = self._state.record(call_id_of(request))
        wanted = record and next((one for one in record.requests if one.id == request), None)
        if not (record and wanted) or self.rules.is_for_transport(wanted.need):
            return False
        was_to_wait = record.awaits_ambulance(self.rules, wanted.requested_s)
        return was_to_wait and record.relieves_first_responders(self.rules)

    def needs_at(self, record: CallRecord, priority: int) -> list[str]:
        """What to suggest at another priority: its usual needs, in place of the old one's.

        A need that somebody asked for stays, and so does one that has been met.
        """
        old, new = (
            Counter(self.rules.dispatch.needs[level - 1] or (ANY_AMBULANCE,))
            for level in (record.call.priority, priority)
        )
        met = Counter(one.need for one in record.requests if one.arrived_s is not None)
        kept = (Counter(record.needs) - old) | met
        return list((new | kept).elements())

    def needs_after_upgrade(self, record: CallRecord, priority: int) -> list[str]:
        """Nothing is withdrawn: a lesser unit that is on its way may well be the nearest."""
        needs = record.needs
        usual = self.rules.dispatch.needs[priority - 1]
        was_usual = self.rules.dispatch.needs[record.call.priority - 1] == tuple(needs)
        missing = Counter(usual or (ANY_AMBULANCE,) * was_usual) - Counter(needs)
        typed = Counter(filter(self.rules.is_for_transport, needs)) - Counter(usual)
        missing[ANY_AMBULANCE] -= typed.total()
        return [*needs, *missing.elements()]


def changes_to(
    record: CallRecord, needs: Sequence[str], time_s: float
) -> Iterator[NeedAdded | Withdrawn]:
    """The entries that give a call these needs. One that has been met cannot be withdrawn.

    An added request's id follows from its need and how many such the call has had. So one change
    that is sent to two brokers adds it once.
    """
    surplus, missing = (
        Counter(record.needs) - Counter(needs),
        Counter(needs) - Counter(record.needs),
    )
    waiting = [one for one in reversed(record.requests) if one.is_waiting]
    for request in sorted(waiting, key=lambda one: one.unit is not None):
        if surplus[request.need]:
            surplus[request.need] -= 1
            yield Withdrawn(request.id, time_s)
    taken = {key for one in record.requests for key in (one.id, *one.replaces)}
    for need in missing.elements():
        number = 0
        while (new := _added_id(record.call.id, need, number)) in taken:
            number += 1
        taken.add(new)
        yield NeedAdded(new, need, time_s)


def _added_id(call_id: str, need: str, number: int) -> str:
    return request_id(call_id, f"added{crc32(need.encode()):08x}{number:04}")


def _key_of(request: str) -> str:
    return request[len(call_id_of(request)) + 1 :]

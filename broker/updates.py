"""Tells a unit when a request that it holds has changed or is over, and when it may leave a scene.

Invariant: each member has been told all of this since it last joined. A message is lost only with
its link or a process, and after either the unit joins again.
"""

from __future__ import annotations

from collections.abc import Iterator

from msgspec import structs

from ..core.needs import call_id_of, is_stand_in, stood_in_for
from ..core.vehicle import State
from ..wire.messages import Amend, Close, Covered
from .members import Membership
from .requests import Requests
from .state import BrokerState


class RequestUpdates:
    def __init__(self, state: BrokerState, requests: Requests, membership: Membership) -> None:
        self._state = state
        self._requests = requests
        self._membership = membership

    def review(self, unit: str) -> None:
        if unit in self._membership.by_unit:
            self._membership.tell(unit, "requests", list(self._updates_for(unit)))

    def _updates_for(self, unit: str) -> Iterator[Amend | Close | Covered]:
        requests, custody = self._requests, self._membership.by_unit[unit].custody
        held_calls, order = (custody.calls, custody.order) if custody else ((), None)
        for held in held_calls:
            if requests.is_open(held.id):
                if held.revision < (call := requests.call_of(held.id)).revision:
                    revised = structs.replace(held, priority=call.priority, revision=call.revision)
                    yield Amend(revised if is_stand_in(held.id) else requests.as_offered(held.id))
            elif requests.is_over(held.id):
                if unit != requests.reached_by(held.id):
                    yield self._end_of(held.id)
                elif order != held.id:  # it restarted from a record that lacks its own arrival
                    yield Covered(held.id, unit=None, arrival_s=0.0)
        point = self._state.units.get(unit)
        if point and point.call and point.state is State.ON_SCENE:
            correction = requests.correction_of(point.call)
            if correction or requests.is_relieved(point.call):
                yield Close(point.call, correction=correction)

    def _end_of(self, request: str) -> Close | Covered:
        """A crew is told that its call is cancelled only if all of it is."""
        requests, record = self._requests, self._state.record(call_id_of(request))
        is_cancelled = record is not None and record.cancelled_s is not None
        correction = requests.correction_of(request)
        if is_cancelled or correction or requests.reached_by(stood_in_for(request)):
            return Close(request, is_cancelled, correction)
        return Covered(request, unit=None, arrival_s=0.0)

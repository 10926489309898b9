"""Tells a unit on scene that it may go: an ambulance has come, or it is at the wrong place."""

from __future__ import annotations

from ..core.vehicle import State
from ..wire.messages import Close
from .members import Membership
from .requests import Requests
from .state import BrokerState


class Relief:
    """Invariant: a member that is on scene and relieved has been told so since it last joined.

    A message is lost only with its link or a process, and after either the unit joins again.
    """

    def __init__(self, state: BrokerState, requests: Requests, membership: Membership) -> None:
        self._state = state
        self._requests = requests
        self._membership = membership
        self._told: dict[str, str] = {}  # by unit, the request

    def note_join(self, unit: str) -> None:
        self._told.pop(unit, None)
        self.review(unit)

    def review(self, unit: str) -> None:
        point = self._state.units.get(unit)
        if point is None or point.call is None or point.state is not State.ON_SCENE:
            return
        is_news = unit in self._membership.by_unit and self._told.get(unit) != point.call
        correction = self._requests.correction_of(point.call) if is_news else None
        if correction or (is_news and self._requests.is_relieved(point.call)):
            self._told[unit] = point.call
            self._membership.send(unit, Close(point.call, correction=correction))

"""A small state machine, whose state changes only by a table of legal transitions.

The auctioneer and the bid acceptor each have one, so their whole life can be read in one table.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

StateName = TypeVar("StateName", bound=Enum)
EventName = TypeVar("EventName", bound=Enum)


class StateMachine(Generic[StateName, EventName]):
    """It starts in the table's first state.

    A late or repeated message is normal, so its handler asks `allows` first. An event that the
    table lacks is therefore a fault of the program, and never of the network.
    """

    def __init__(self, transitions: Mapping[StateName, Mapping[EventName, StateName]]) -> None:
        self.state = next(iter(transitions))
        self._transitions = transitions

    def allows(self, event: EventName) -> bool:
        return event in self._transitions[self.state]

    def apply(self, event: EventName) -> None:
        if not self.allows(event):
            raise AssertionError(f"{event} cannot happen in {self.state}")
        self.state = self._transitions[self.state][event]

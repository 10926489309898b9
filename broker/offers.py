"""Offers each call to a unit until one holds it, and keeps its holders up to date.

Invariant: every unreached call is in call handling, has a holder, or has an offer due. Every
broker does this for every call. They take turns, so that a second copy is rare, and the auction
merges any that there is.
"""

from __future__ import annotations

from heapq import heappop, heappush
from math import inf

from ..wire.channel import Channel
from ..wire.events import Now
from ..wire.messages import Amend, Close, Custody, IncomingCall, Probe
from .members import Membership
from .replication import Replicator
from .state import BrokerState

_PROBE_EVERY_S = 60.0
_LOOK_AGAIN_S = 0.5


class CallOffers:
    def __init__(
        self,
        channel: Channel,
        state: BrokerState,
        membership: Membership,
        replicator: Replicator,
        call_handling_s: float,
    ) -> None:
        self.holders: dict[str, set[str]] = {}  # by call
        self.count = 0
        self.now = Now(0.0, 0.0)
        self._channel = channel
        self._state = state
        self._membership = membership
        self._replicator = replicator
        self._call_handling_s = call_handling_s
        self._handling: list[tuple[float, str, float]] = []  # heap: the end, the call, a wait
        self._due_s: dict[str, float] = {}  # calls that nobody is known to hold
        self._fresh: set[str] = set()  # just taken, here or by a peer, so not served long ago
        self._probe_due_s = inf

    @property
    def alarm_network_s(self) -> float:
        return min((self._probe_due_s, *self._due_s.values()))

    @property
    def alarm_scenario_s(self) -> float:
        return self._handling[0][0] if self._handling else inf

    def begin(self, call_id: str, *, wait_s: float) -> None:
        """The first offer comes `wait_s` after call handling ends."""
        heappush(self._handling, (self.handling_end_s(call_id), call_id, wait_s))

    def handling_end_s(self, call_id: str) -> float:
        return self._state.unreached[call_id].call.received_s + self._call_handling_s

    def mark_fresh(self, call_id: str) -> None:
        """Other calls wait while the broker catches up, since it may yet learn of their end."""
        if call_id in self._state.unreached:
            self._fresh.add(call_id)

    def take_custody(self, unit: str, custody: Custody, dropped: list[str]) -> None:
        for call_id in dropped:
            self.drop_holder(call_id, unit, wait_s=self._channel.timeout_s)
        for call in custody.calls:
            self.holders.setdefault(call.id, set()).add(unit)
            self._due_s.pop(call.id, None)
            self.reconcile(call.id)

    def drop_holder(self, call_id: str, unit: str, *, wait_s: float = 0.0) -> None:
        holders = self.holders.get(call_id, set())
        holders.discard(unit)
        if not holders:
            self.holders.pop(call_id, None)
            if call_id in self._state.unreached:
                wait_s += self._replicator.turn_s(call_id)
                self._due_s[call_id] = self.now.network_s + wait_s

    def reconcile(self, call_id: str) -> None:
        """Tell each holder what it does not know yet of the call."""
        is_over = call_id not in self._state.unreached
        if is_over:
            self._due_s.pop(call_id, None)
            self._fresh.discard(call_id)
        if call_id not in self.holders or not (record := self._state.record(call_id)):
            return
        for unit in sorted(self.holders[call_id]):
            custody = self._membership.by_unit[unit].custody
            if is_over:
                self._membership.send(unit, Close(call_id))
            elif custody and any(
                held.id == call_id and held.revision < record.call.revision
                for held in custody.calls
            ):
                self._membership.send(unit, Amend(record.call))

    def step(self) -> None:
        self._offer_due_calls()
        self._probe_holders()

    def _offer_due_calls(self) -> None:
        now_s, unreached = self.now.network_s, self._state.unreached
        while self._handling and self._handling[0][0] <= self.now.scenario_s:
            _, call_id, wait_s = heappop(self._handling)
            if call_id in unreached and call_id not in self.holders:
                self._due_s[call_id] = now_s + wait_s
        for call_id in [call for call, due_s in self._due_s.items() if due_s <= now_s]:
            call = unreached[call_id].call
            is_in_doubt = self._replicator.is_catching_up and call_id not in self._fresh
            unit = None if is_in_doubt else self._membership.pick(call.lat, call.lon)
            self._due_s[call_id] = now_s + (self._channel.timeout_s if unit else _LOOK_AGAIN_S)
            if unit:
                self._membership.send(unit, IncomingCall(call))
                self.count += 1

    def _probe_holders(self) -> None:
        if not self.holders:
            self._probe_due_s = inf
        elif self._probe_due_s == inf:
            self._probe_due_s = self.now.network_s + _PROBE_EVERY_S
        elif self._probe_due_s <= self.now.network_s:
            self._probe_due_s = self.now.network_s + _PROBE_EVERY_S
            for call_id, holders in self.holders.items():
                record = self._state.unreached.get(call_id)
                # Holders who cannot see each other find out by auctioning the call again.
                message = Amend(record.call) if record and len(holders) > 1 else Probe(True)
                for unit in sorted(holders):
                    self._membership.send(unit, message)

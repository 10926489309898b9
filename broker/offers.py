"""Offers each request to a unit until one holds it, and keeps its holders up to date.

Invariant: every waiting request is yet to be released, has a holder, or has an offer due. Every
broker does this for every request. They take turns, so that a second copy is rare, and the auction
merges any that there is. Units know a request as a call, and so does this module.
"""

from __future__ import annotations

from heapq import heappop, heappush
from math import inf

from msgspec import structs

from ..core.calls import Call
from ..core.needs import is_stand_in, stood_in_for
from ..wire.channel import Channel
from ..wire.events import Now
from ..wire.messages import Amend, Close, Custody, IncomingCall, Probe
from .appeals import Appeals
from .members import Membership
from .replication import Replicator
from .requests import Requests
from .state import BrokerState

_PROBE_EVERY_S = 60.0
_LOOK_AGAIN_S = 0.5
_LAST_GAP_S = 8.0
_UNITS_TRIED = 8


class CallOffers:
    def __init__(
        self,
        channel: Channel,
        state: BrokerState,
        membership: Membership,
        replicator: Replicator,
        requests: Requests,
    ) -> None:
        self.holders: dict[str, set[str]] = {}  # by call
        self.appeals = Appeals(channel, state, membership, replicator, requests, self.holders)
        self.count = 0
        self.now = Now(0.0, 0.0)
        self._channel = channel
        self._state = state
        self._membership = membership
        self._replicator = replicator
        self._requests = requests
        self._handling: list[tuple[float, str, float]] = []  # heap: a release, its call, a wait
        self._release_s: dict[str, float] = {}  # of each call that has begun
        self._due_s: dict[str, float] = {}  # calls that nobody is known to hold
        self._tried: dict[str, list[str]] = {}  # by call, the units that it was offered to
        self._fresh: set[str] = set()  # just taken, here or by a peer, so not served long ago
        self._probe_due_s = inf

    @property
    def alarm_network_s(self) -> float:
        return min((self._probe_due_s, self.appeals.due_s, *self._due_s.values()))

    @property
    def alarm_scenario_s(self) -> float:
        return self._handling[0][0] if self._handling else inf

    def begin(self, call_id: str, *, wait_s: float) -> None:
        """The first offer comes `wait_s` after its release. To begin again can only hasten that."""
        release_s = self._requests.release_s(call_id)
        if release_s < self._release_s.get(call_id, inf):
            self._release_s[call_id] = release_s
            heappush(self._handling, (release_s, call_id, wait_s))

    def has_begun(self, call_id: str) -> bool:
        return call_id in self._release_s

    def mark_fresh(self, call_id: str) -> None:
        """Other calls wait while the broker catches up, since it may yet learn of their end."""
        if call_id in self._state.waiting:
            self._fresh.add(call_id)

    def note_join(self) -> None:
        now_s = self.now.network_s
        for call_id, due_s in self._due_s.items():
            if due_s == inf:  # others may be about to join
                self._due_s[call_id] = now_s + _LOOK_AGAIN_S + self._replicator.turn_s(call_id)
        self.appeals.wake(now_s)

    def hurry(self, call: Call) -> None:
        """An urgent call does not wait to learn whether the first units to get it are dead."""
        if call.priority == 1 and call.id in self._due_s and len(self._tried.get(call.id, ())) < 3:
            self._due_s[call.id] = self.now.network_s

    def take_custody(self, unit: str, custody: Custody, dropped: list[str]) -> None:
        for call_id in dropped:
            self._drop_holder(call_id, unit, wait_s=self._channel.timeout_s)
            self.appeals.review(call_id, self.now.network_s)
        for call in custody.calls:
            self.holders.setdefault(call.id, set()).add(unit)
            self._due_s.pop(call.id, None)
            self.reconcile(call.id)
            self.appeals.review(call.id, self.now.network_s)

    def lose_holder(self, call_id: str, unit: str) -> None:
        self._drop_holder(call_id, unit, wait_s=0.0)
        self.appeals.review(call_id, self.now.network_s, lost_holder=unit)
        if is_stand_in(call_id):  # word that the request is over also ends its stand-in
            self.appeals.review(stood_in_for(call_id), self.now.network_s, lost_holder=unit)

    def _drop_holder(self, call_id: str, unit: str, *, wait_s: float) -> None:
        holders = self.holders.get(call_id, set())
        holders.discard(unit)
        if not holders:
            self.holders.pop(call_id, None)
            if call_id in self._state.waiting:
                wait_s += self._replicator.turn_s(call_id)
                self._due_s[call_id] = self.now.network_s + wait_s

    def reconcile(self, call_id: str) -> None:
        """Tell each holder what it does not know yet of the call."""
        requests = self._requests
        if not requests.is_open(call_id):
            self._due_s.pop(call_id, None)
            self._tried.pop(call_id, None)
            self._release_s.pop(call_id, None)
            self._fresh.discard(call_id)
            self.appeals.review(call_id, self.now.network_s)
        for unit in sorted(self.holders.get(call_id, ())):
            custody = self._membership.by_unit[unit].custody
            if requests.is_open(call_id):
                call = requests.call_of(call_id)
                for held in custody.calls if custody else ():
                    if held.id == call_id and held.revision < call.revision:
                        self._membership.send(unit, Amend(self._amended(held, call)))
            elif requests.is_over(call_id) and unit != requests.reached_by(call_id):
                is_cancelled = requests.reached_by(stood_in_for(call_id)) is None
                correction = requests.correction_of(call_id)
                self._membership.send(unit, Close(call_id, is_cancelled, correction))

    def _amended(self, held: Call, call: Call) -> Call:
        if is_stand_in(held.id):
            return structs.replace(held, priority=call.priority, revision=call.revision)
        return self._requests.as_offered(held.id)

    def step(self) -> None:
        self._offer_due_calls()
        self.appeals.step(self.now.network_s)
        self._probe_holders()

    def _offer_due_calls(self) -> None:
        now_s = self.now.network_s
        while self._handling and self._handling[0][0] <= self.now.scenario_s:
            release_s, call_id, wait_s = heappop(self._handling)
            if self._release_s.get(call_id) != release_s:
                continue
            self._release_s[call_id] = -inf
            if call_id in self.holders:  # the unit's word came before the peer's
                self.appeals.review(call_id, now_s)
            else:
                self._due_s[call_id] = now_s + wait_s
        for call_id in [call for call, due_s in self._due_s.items() if due_s <= now_s]:
            if self._replicator.is_catching_up and call_id not in self._fresh:
                self._due_s[call_id] = now_s + _LOOK_AGAIN_S
            elif self.appeals.is_left_to_peer(call_id):
                self._due_s[call_id] = now_s + self._channel.timeout_s
            else:
                self._offer(self._requests.as_offered(call_id))

    def _offer(self, call: Call) -> None:
        """Each offer goes to another unit, and waits longer, than the one before."""
        membership, now_s = self._membership, self.now.network_s
        tried = self._tried.setdefault(call.id, [])
        unit = membership.pick(call.lat, call.lon, but=tried[-_UNITS_TRIED:])
        unit = unit or membership.pick(call.lat, call.lon)
        self.appeals.review(call.id, now_s)
        if unit is None:
            self._due_s[call.id] = inf  # until a unit joins
            return
        timeout_s = self._channel.timeout_s
        self._due_s[call.id] = now_s + min(timeout_s * 2 ** len(tried), max(timeout_s, _LAST_GAP_S))
        membership.send(unit, IncomingCall(call, tuple(tried[-1:]), may_be_copy=bool(tried)))
        self._tried[call.id] = [*tried[-_UNITS_TRIED:], unit]
        self.count += 1

    def _probe_holders(self) -> None:
        """A hung process shows only when it is asked something."""
        now_s, members = self.now.network_s, self._membership.by_unit
        if not self.holders:
            self._probe_due_s = inf
        elif self._probe_due_s == inf:
            self._probe_due_s = now_s + _PROBE_EVERY_S
        elif self._probe_due_s <= now_s:
            holders = [members[unit] for unit in sorted(set().union(*self.holders.values()))]
            for holder in holders:
                if holder.heard_s + _PROBE_EVERY_S <= now_s:
                    holder.heard_s = now_s
                    self._membership.send(holder.site.unit, Probe(is_member=True))
            self._probe_due_s = min(holder.heard_s for holder in holders) + _PROBE_EVERY_S

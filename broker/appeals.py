"""Follows up each call until exactly one unit has said that it is going.

The auction needs links between units. When those fail, a call can wait at one unit while another
stands idle, or two can drive to it unaware. A broker sees both, and passes the word on:

- A call with no unit goes in an `Appeal` to more and more of the idle units that could take it,
  each of which auctions it. A stand-in is never sought.
- Those who hold a call that has a unit are told so with `Covered`, and decide for themselves.
- Both also go, through the nearest members, to the units that the broker does not hear.

Invariant: a call has a round due unless it is settled: over, or held only by its unit, with no
unheard unit that may be driving to it. Rounds come further and further apart.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from math import inf

from ..core.calls import Call
from ..core.needs import call_id_of, is_stand_in
from ..wire.channel import Channel
from ..wire.messages import Appeal, Covered, Probe
from .members import Membership
from .replication import Replicator
from .requests import Requests
from .state import BrokerState

_GAPS = (1, 1, 1, 2)  # before each of the first rounds, in timeouts
_LAST_GAP_S = 8.0
_QUIET_GAP_S = 60.0  # while every unit that could take the call is known to be busy
_LAST_NOTICE_GAP_S = 32.0
_NOTICES_ONCE_OVER = 5
_MOST = 16  # calls in one appeal, and units of each kind that it goes to


@dataclass(slots=True)
class _FollowUp:
    due_s: float = inf
    rounds: int = 0
    stage: tuple[bool, bool] | None = None  # whether it is open, and has a unit
    is_quiet: bool = False
    unheard: set[str] = field(default_factory=set)  # they may hold the call


@dataclass(slots=True)
class _Round:
    calls: list[Call] = field(default_factory=list)
    covered: list[Covered] = field(default_factory=list)
    members: dict[str, None] = field(default_factory=dict)
    unheard: dict[str, None] = field(default_factory=dict)


class Appeals:
    def __init__(
        self,
        channel: Channel,
        state: BrokerState,
        membership: Membership,
        replicator: Replicator,
        requests: Requests,
        holders: Mapping[str, set[str]],
    ) -> None:
        self.due_s = inf
        self.count = 0
        self.possible_doubles: set[str] = set()  # they may have a call that has another unit
        self._channel = channel
        self._state = state
        self._membership = membership
        self._replicator = replicator
        self._requests = requests
        self._holders = holders
        self._by_call: dict[str, _FollowUp] = {}
        # A broker that does not hear a call's unit sends another each time that one stands down.
        self._stand_downs: dict[str, int] = {}

    def review(self, call_id: str, now_s: float, *, lost_holder: str | None = None) -> None:
        """The call has been offered, has changed hands, or is over."""
        follow_up = self._by_call.setdefault(call_id, _FollowUp())
        follow_up.unheard.update([lost_holder] if lost_holder else [])
        is_open, has_unit = stage = self._stage(call_id)
        if self._is_settled(call_id, follow_up):
            del self._by_call[call_id]
        elif stage != follow_up.stage or (lost_holder and has_unit):
            # Two holders are usual for a moment, while a call changes hands.
            timeouts = 2 << self._stand_downs.get(call_id, 0) if has_unit else int(is_open)
            follow_up.stage, follow_up.rounds, follow_up.is_quiet = stage, 0, False
            wait_s = min(timeouts * self._channel.timeout_s, _LAST_NOTICE_GAP_S)
            follow_up.due_s = now_s + wait_s + self._replicator.standby_s
        if not is_open:
            self._stand_downs.pop(call_id, None)
        self._plan()

    def is_left_to_peer(self, call_id: str) -> bool:
        """The journal has a unit on its way, which only another broker hears."""
        points, members = self._state.units, self._membership.by_unit
        return any(
            unit not in members and unit in points and points[unit].call == call_id
            for unit in self._replicator.units_heard_by_peers()
        )

    def wake(self, now_s: float) -> None:
        """A unit has come free, joined or been lost. The auction has first try."""
        due_s = now_s + self._channel.timeout_s + self._replicator.standby_s
        for follow_up in self._by_call.values():
            if follow_up.stage == (True, False):
                if follow_up.is_quiet:
                    follow_up.rounds, follow_up.is_quiet = 0, False
                follow_up.due_s = min(follow_up.due_s, due_s)
        self._plan()

    def step(self, now_s: float) -> None:
        if now_s < self.due_s:
            return
        due = [call_id for call_id, it in self._by_call.items() if it.due_s <= now_s]
        this_round = _Round()
        for call_id in sorted(due, key=self._urgency):
            follow_up = self._by_call[call_id]
            follow_up.rounds += 1
            if self._is_settled(call_id, follow_up):
                del self._by_call[call_id]
            elif self._stage(call_id) == (True, False):
                self._seek_unit(self._requests.as_offered(call_id), this_round, now_s)
            else:
                self._tell_holders(call_id, this_round, now_s)
        self._send(this_round)
        self._plan()

    def _plan(self) -> None:
        self.due_s = min([follow_up.due_s for follow_up in self._by_call.values()], default=inf)
        served = (it for it in self._by_call.values() if it.stage == (True, True))
        self.possible_doubles = set().union(*(follow_up.unheard for follow_up in served))
        for unit in chain.from_iterable(self._holders.values()):
            member = self._membership.by_unit.get(unit)  # it may be being dropped
            if member and member.custody and member.custody.order:
                self.possible_doubles.update(member.lost_neighbours)

    def _urgency(self, call_id: str) -> tuple[int, float]:
        call = self._requests.call_of(call_id) if call_id in self._state.waiting else None
        return (call.priority, call.received_s) if call else (0, 0.0)

    def _best_claim(self, call_id: str) -> Covered | None:
        claims = [
            Covered(call_id, unit, custody.arrival_s or 0.0, custody.assignment)
            for unit in self._holders.get(call_id, ())
            if (member := self._membership.by_unit.get(unit))  # it may be being dropped
            if (custody := member.custody) and custody.order == call_id
        ]
        claims.sort(key=lambda claim: (claim.arrival_s, claim.unit))
        return max(claims, key=lambda claim: claim.assignment or (), default=None)

    def _stage(self, call_id: str) -> tuple[bool, bool]:
        """A call that only other brokers know of counts as open while a unit is going to it."""
        requests, has_unit = self._requests, self._best_claim(call_id) is not None
        is_open = requests.is_open(call_id) or (has_unit and not requests.is_over(call_id))
        return is_open, is_open and has_unit

    def _is_settled(self, call_id: str, follow_up: _FollowUp) -> bool:
        follow_up.unheard = set(filter(self._membership.is_unheard, follow_up.unheard))
        is_open, has_unit = self._stage(call_id)
        if not is_open:
            is_told = follow_up.stage == (False, False) and follow_up.rounds > _NOTICES_ONCE_OVER
            return is_told or not follow_up.unheard
        if not has_unit:
            return is_stand_in(call_id)
        return len(self._holders[call_id]) == 1 and not follow_up.unheard

    def _seek_unit(self, call: Call, this_round: _Round, now_s: float) -> None:
        """An unheard unit cannot say that it is going, so the members have the first round."""
        membership, follow_up = self._membership, self._by_call[call.id]
        rounds, place = follow_up.rounds, (call.lat, call.lon)
        able = partial(membership.could_take, call)
        idle = filter(able, filter(membership.is_idle, membership.nearest_members(*place)))
        members = list(islice(idle, min(4 ** min(rounds - 1, 2), _MOST)))
        unheard = [] if members and rounds == 1 else list(membership.nearest_unheard(*place))
        if not any(map(able, unheard)):  # the others would be wanted only to pass the appeal on
            unheard = []
        if len(unheard) > _MOST:  # each round reaches some that the last did not
            start = _MOST * max(rounds - 2, 0) % len(unheard)
            unheard = (unheard + unheard)[start : start + _MOST]
        was_quiet, follow_up.is_quiet = follow_up.is_quiet, not (members or unheard)
        if follow_up.is_quiet:
            follow_up.due_s = _next_multiple_s(now_s, _QUIET_GAP_S)
        elif rounds < len(_GAPS):
            follow_up.due_s = now_s + _GAPS[rounds] * self._channel.timeout_s
        else:  # calls that have waited long share their rounds
            follow_up.due_s = _next_multiple_s(now_s, _LAST_GAP_S)
        is_held_back = self._replicator.is_catching_up or self.is_left_to_peer(call.id)
        if is_held_back or len(this_round.calls) == _MOST:
            return
        if unheard or (was_quiet and follow_up.is_quiet):  # one may have come free, unheard
            members += islice(membership.nearest_members(*place), _MOST)
        if not follow_up.is_quiet:
            this_round.calls.append(call)
        follow_up.unheard.update(unheard)
        this_round.members |= dict.fromkeys(members)
        this_round.unheard |= dict.fromkeys(unheard)

    def _tell_holders(self, call_id: str, this_round: _Round, now_s: float) -> None:
        membership, follow_up = self._membership, self._by_call[call_id]
        gap_s = self._channel.timeout_s * 2 ** min(follow_up.rounds, 8)
        follow_up.due_s = now_s + min(gap_s, _LAST_NOTICE_GAP_S)
        covered = Covered(call=call_id, unit=None, arrival_s=0.0)
        if is_open := self._stage(call_id)[0]:
            covered = self._best_claim(call_id) or covered
            if others := self._holders[call_id] - {covered.unit}:
                self._stand_downs[call_id] = count = min(self._stand_downs.get(call_id, 0) + 1, 8)
                # Any of these may be the next to answer that broker's appeal.
                if count > 1 and self._requests.is_open(call_id):
                    call = self._requests.call_of(call_id)
                    others.update(islice(membership.nearest_members(call.lat, call.lon), _MOST))
            for unit in sorted(others - {covered.unit}):
                membership.send(unit, covered)
            if covered.unit and (others or follow_up.unheard):  # they must not yield to the dead
                membership.send(covered.unit, Probe(is_member=True))
        is_known = follow_up.unheard and (is_open or self._requests.is_over(call_id))
        if is_known and (record := self._state.record(call_id_of(call_id))):
            this_round.covered.append(covered)
            members = membership.nearest_members(record.call.lat, record.call.lon)
            this_round.members |= dict.fromkeys(islice(members, _MOST))
            this_round.unheard |= dict.fromkeys(sorted(follow_up.unheard))

    def _send(self, this_round: _Round) -> None:
        membership, channel = self._membership, self._channel
        message: Appeal | Probe = Probe(is_member=True)
        if this_round.calls or this_round.covered:
            self.count += 1
            message = Appeal(
                request=(channel.name, channel.incarnation, self.count),
                calls=tuple(this_round.calls),
                covered=tuple(this_round.covered),
                unheard=tuple(map(membership.hop, this_round.unheard)),
            )
        for unit in this_round.members:
            membership.send(unit, message)
        for unit in this_round.unheard:
            channel.send(unit, membership.hop(unit).address, message, reliable=False)


def _next_multiple_s(now_s: float, step_s: float) -> float:
    return (now_s // step_s + 1) * step_s

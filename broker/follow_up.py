"""A broker's part in making sure that each request gets exactly one unit. See `core/recovery.py`.

From the end of call handling, it hands a request to the nearest unit to auction, until some unit
claims it. Later tries also send a `Reminder` to the nearest 1, 4 and then 16 idle units that could
go. Tries stop while all such units are known to be busy. For each request, a reminder names up to
16 units that the broker cannot hear, and each receiver passes it on to at most 16 of those named.
Claims reach such units in the same way, and those that are confirmed together share a reminder.

Every broker does this for every request. They take turns, so that a second auction is rare.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from heapq import heappop, heappush
from itertools import islice
from math import inf

from ..core.calls import Call
from ..core.recovery import KnownRequest, Recovery, RequestState
from ..wire.channel import Channel
from ..wire.events import Now
from ..wire.messages import Covered, Custody, IncomingCall, Reminder
from .members import Membership
from .replication import Replicator
from .requests import Requests
from .state import BrokerState

_MOST = 16  # requests in one reminder, and units of each kind that it goes to
_LOOK_AGAIN_S = 0.5


@dataclass(slots=True)
class _NextReminder:
    """One reminder serves all the requests that are due together."""

    requests: list[tuple[KnownRequest, Call]] = field(default_factory=list)
    covered: list[Covered] = field(default_factory=list)
    members: dict[str, None] = field(default_factory=dict)
    unheard: dict[str, None] = field(default_factory=dict)


class FollowUp:
    def __init__(
        self,
        channel: Channel,
        state: BrokerState,
        membership: Membership,
        replicator: Replicator,
        requests: Requests,
    ) -> None:
        self.recovery = Recovery(requests.rules.dispatch.order_patience_s, replicator.turn_s)
        self.reminders = 0
        self._channel = channel
        self._state = state
        self._membership = membership
        self._replicator = replicator
        self._requests = requests
        self._confirmed: dict[str, str] = {}  # by request, the claimant for the next reminder
        self._confirmed_due_s = inf
        self._handling: list[tuple[float, str, float]] = []  # heap: a release, its request, a wait
        self._release_s: dict[str, float] = {}  # of each request that has begun
        self._fresh: set[str] = set()  # just taken, here or by a peer, so not served long ago

    @property
    def alarm_s(self) -> float:
        return min(self.recovery.alarm_s, self._confirmed_due_s)

    @property
    def alarm_scenario_s(self) -> float:
        return self._handling[0][0] if self._handling else inf

    def begin(self, request: str, *, wait_s: float) -> None:
        """The first try comes `wait_s` after its release. To begin again can only hasten that."""
        release_s = self._requests.release_s(request)
        if release_s < self._release_s.get(request, inf):
            self._release_s[request] = release_s
            heappush(self._handling, (release_s, request, wait_s))

    def has_begun(self, request: str) -> bool:
        return request in self._release_s

    def mark_fresh(self, request: str) -> None:
        """This request is new, so it is tried even while the broker catches up with its peers.

        Older ones wait, since the broker may yet learn that they are over.
        """
        if request in self._state.waiting:
            self._fresh.add(request)

    def end(self, request: str, now_s: float) -> None:
        self._release_s.pop(request, None)
        self._fresh.discard(request)
        self.recovery.end(request, now_s)

    def hear(self, unit: str, custody: Custody, now_s: float) -> None:
        self.recovery.hear(unit, custody.calls, custody.claims(unit), now_s)
        for call in custody.calls:
            if self._requests.is_over(call.id):
                self.recovery.end(call.id, now_s)

    def pass_on(self, unit: str, request: str, now_s: float) -> None:
        """The unit has just confirmed its claim. If that is the best, the others now hear it."""
        claim = self.recovery.best_claim_if_by(unit, request)
        if claim is None:
            return
        known = self.recovery.requests[request]
        # Those that stand down go on hearing it, so that no other broker sends them again.
        known.doubtful = (known.doubtful | set(known.holders)) - {unit}
        for other in sorted(known.doubtful & self._membership.by_unit.keys()):
            self._membership.send(other, Covered(request, *claim))
        self._confirmed[request] = unit
        self._confirmed_due_s = min(self._confirmed_due_s, now_s + 3 * self._channel.retry_s)

    def step(self, now: Now) -> None:
        recovery, now_s = self.recovery, now.network_s
        while self._handling and self._handling[0][0] <= now.scenario_s:
            release_s, request, wait_s = heappop(self._handling)
            if self._release_s.get(request) == release_s:
                self._release_s[request] = -inf
                recovery.answer_for(self._requests.as_offered(request), now_s + wait_s)
        while due := recovery.take_due(now_s, self._channel.timeout_s):
            draft = _NextReminder()
            for known in due:
                if known.state is RequestState.OPEN:
                    self._try_again(known, draft, now_s)
                elif known.state is RequestState.OVER:
                    self._tell_doubtful(known, Covered(known.call.id, None, 0.0), draft)
                else:
                    self._confirm_claim(known)
            self._send(draft)
        if self._confirmed_due_s <= now_s:
            self._spread_confirmed_claims()

    def _spread_confirmed_claims(self) -> None:
        """Send the claims that were just confirmed to the units that the broker cannot hear.

        Each has waited a moment for the others, since one reminder can cost hundreds of packets.
        """
        draft = _NextReminder()
        for request, unit in self._confirmed.items():
            if claim := self.recovery.best_claim_if_by(unit, request):
                known = self.recovery.requests[request]
                self._tell_doubtful(known, Covered(request, *claim), draft)
        self._confirmed, self._confirmed_due_s = {}, inf
        self._send(draft)

    def _try_again(self, known: KnownRequest, draft: _NextReminder, now_s: float) -> None:
        request, membership = known.call.id, self._membership
        if self._requests.is_over(request):
            self.end(request, now_s)
            return
        is_behind = self._replicator.is_catching_up and request not in self._fresh
        if is_behind or self._is_claimed_at_peer(request) or len(draft.requests) == _MOST:
            self.recovery.put_off(known, now_s + _LOOK_AGAIN_S)
            return
        is_own = request in self._state.waiting
        call = self._requests.as_offered(request) if is_own else known.call
        place = call.lat, call.lon
        if not known.holders and (host := membership.pick(*place, skip=known.rounds - 1)):
            membership.send(host, IncomingCall(call))
        if not is_own:  # a stand-in, or a peer's request: it is handed on once, as a unit would
            self.recovery.let_go(known, now_s)
        elif known.rounds > 1 or self._hears_nobody(call):
            self._remind_idle_units(known, call, draft)

    def _hears_nobody(self, call: Call) -> bool:
        """Then there is no host to try first, but a unit may still hear the broker."""
        membership = self._membership
        return not membership.by_unit and any(membership.nearest_unheard(call.lat, call.lon))

    def _remind_idle_units(self, known: KnownRequest, call: Call, draft: _NextReminder) -> None:
        """The auction needs links between units, so it may have missed one that stands idle.

        A unit that the broker does not hear cannot say that it is going, so it is tried later.
        """
        membership, place = self._membership, (call.lat, call.lon)
        repeats = max(known.rounds - 2, 0)
        able = partial(membership.could_take, call)
        idle = filter(able, filter(membership.is_idle, membership.nearest_members(*place)))
        members = list(islice(idle, 4 ** min(repeats, 2)))
        unheard = [] if members and not repeats else list(membership.nearest_unheard(*place))
        if not any(map(able, unheard)):  # the others would be wanted only to pass it on
            unheard = []
        start = _MOST * max(repeats - 1, 0) % len(unheard) if len(unheard) > _MOST else 0
        unheard = (unheard[start:] + unheard)[: min(len(unheard), _MOST)]  # others in each round
        if members or unheard:
            draft.requests.append((known, call))
            draft.members |= dict.fromkeys(members)
            self._include_unheard(unheard, call, draft)
        elif known.holders or not membership.by_unit:
            self.recovery.rest(known)

    def _confirm_claim(self, known: KnownRequest) -> None:
        """Have a claim confirmed by its own unit first, so that none stands down for a dead one."""
        claim = self.recovery.claim_to_pass_on(known)
        if claim and claim.unit in self._membership.by_unit:
            self._membership.send(claim.unit, Covered(known.call.id, *claim))

    def _tell_doubtful(self, known: KnownRequest, covered: Covered, draft: _NextReminder) -> None:
        if unheard := sorted(filter(self._membership.is_unheard, known.doubtful)):
            draft.covered.append(covered)
            self._include_unheard(unheard[:_MOST], known.call, draft)

    def _include_unheard(self, units: list[str], call: Call, draft: _NextReminder) -> None:
        if units:
            draft.unheard |= dict.fromkeys(units)
            if len(draft.members) < _MOST:  # any member can pass it on, so requests share them
                nearest = self._membership.nearest_members(call.lat, call.lon)
                draft.members |= dict.fromkeys(islice(nearest, _MOST))

    def _is_claimed_at_peer(self, request: str) -> bool:
        """The journal passes claims on too, from units that only another broker hears."""
        points, members = self._state.units, self._membership.by_unit
        return any(
            unit not in members and unit in points and points[unit].call == request
            for unit in self._replicator.units_heard_by_peers()
        )

    def _send(self, draft: _NextReminder) -> None:
        if not (draft.requests or draft.covered):
            return
        for known, _ in draft.requests:  # each unit gets all of them, whichever it was named for
            known.doubtful.update(draft.unheard)
        membership, channel = self._membership, self._channel
        self.reminders += 1
        reminder = Reminder(
            request=(channel.name, channel.incarnation, self.reminders),
            calls=tuple(call for _, call in draft.requests),
            covered=tuple(draft.covered),
            unheard=tuple(map(membership.hop, draft.unheard)),
        )
        for unit in draft.members:
            membership.send(unit, reminder)
        for hop in reminder.unheard:
            channel.send(hop.name, hop.address, reminder, reliable=False)

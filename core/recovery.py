"""The one rule that sends exactly one unit to a request, whatever fails. It does no I/O.

A unit *holds* the requests that it answers for, and says so to its neighbours and the brokers. For
the one that it is going to, it also makes a *claim*. Units and brokers each keep what they have
heard in a `Recovery`, and do what `LIFE` says for each request's state:

- With no claim, the request is handed to a unit to auction, again and again.
- With more than one holder, the best claim is sent to the others, which then stand down. Its own
  unit must acknowledge it first, since that unit may have died unnoticed.

A claim lives until its unit withdraws it, is known to have died, or has been silent for a set time.

Invariants, which `docs/internals/recovery.pml` checks on a model:
- A unit gives up a request only for a better claim, and all rank claims alike. So the unit with
  the best claim never stands down. The exception is a unit that no broker hears. It cannot make
  its claim known, so it gives way to any that a broker passes on (see `custodian.py`).
- An open request with no live claim always has another try due, at whoever answers for it. So if
  two units stand down for each other's old claims, the request still gets a unit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from typing import NamedTuple

from .calls import Call

_TELLINGS_ONCE_OVER = 5


class Claim(NamedTuple):
    unit: str
    arrival_s: float  # as it expected when it got the order
    assignment: tuple[int, str] | None = None  # the version of a dispatcher's choice of this unit


def best_claim(claims: Iterable[Claim]) -> Claim:
    """A dispatcher's latest choice, then the earliest arrival, then the name.

    A unit that has reached the patient beats them all, since the request is then over.
    """
    by_arrival = sorted(claims, key=lambda claim: (claim.arrival_s, claim.unit))
    return max(by_arrival, key=lambda claim: claim.assignment or ())


class RequestState(StrEnum):
    OPEN = "open"
    CLAIMED = "claimed"
    CONTESTED = "contested"
    OVER = "over"


class StateRule(NamedTuple):
    """Gaps are in timeouts, so that they follow the network. The last one doubles from then on."""

    action: str
    gaps: tuple[int, ...]  # before each round of the action
    longest_gap_s: float
    leads_to: dict[RequestState, str]  # and on what event


_OPEN, _CLAIMED, _CONTESTED, _OVER = RequestState
_ENDS = {_OVER: "reached or cancelled"}
LIFE = {
    _OPEN: StateRule(
        "hand it to a unit to auction",
        (0, 1, 1, 1, 2),
        8.0,
        {_CLAIMED: "its holder claims it", _CONTESTED: "another unit claims it", **_ENDS},
    ),
    _CLAIMED: StateRule(
        "repeat the claim to units that may also have it",
        (2, 2),
        32.0,
        {_OPEN: "the claim ends", _CONTESTED: "another unit holds it", **_ENDS},
    ),
    _CONTESTED: StateRule(
        "send the best claim to the other holders",
        (1, 1),  # two holders are usual for a moment, while a request changes hands
        32.0,
        {_CLAIMED: "the others stand down", _OPEN: "the claims end", **_ENDS},
    ),
    _OVER: StateRule("say so to units that may still have it", (0, 2), 32.0, {}),
}


@dataclass(slots=True)
class KnownRequest:
    call: Call  # as it was last heard of
    state: RequestState = _OPEN
    holders: dict[str, Claim | None] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)  # they may hold it unheard, or take it up
    is_responsible: bool = False  # this process must see that it gets a unit
    skips_gap: bool = False  # this once, as its last holder was lost or a dispatcher chose
    rounds: int = 0  # of its state's action, so far
    since_s: float = inf  # the next round's gap counts from here

    @property
    def has_action(self) -> bool:
        if self.state is _OPEN:
            return self.is_responsible
        if self.state is _OVER and self.rounds >= _TELLINGS_ONCE_OVER:
            return False
        return self.state is _CONTESTED or bool(self.doubtful)

    def due_s(self, timeout_s: float) -> float:
        if not self.has_action:
            return inf
        if self.skips_gap:
            return self.since_s
        _, gaps, longest_s, _ = LIFE[self.state]
        last = min(self.rounds, len(gaps) - 1)
        gap_s = timeout_s * (gaps[last] << min(self.rounds - last, 8))
        if gap_s < max(longest_s, 2 * timeout_s) or self.since_s == inf:
            return self.since_s + gap_s
        return (self.since_s // longest_s + 1) * longest_s  # so that many share one message


class Recovery:
    """`turn_s` says how long this process waits for others to try a request first."""

    def __init__(self, patience_s: float, turn_s: Callable[[str], float]) -> None:
        self.requests: dict[str, KnownRequest] = {}
        self.held_by: dict[str, list[str]] = {}  # the requests of each unit that holds any
        self.silent_until_s: dict[str, float] = {}  # when each silent unit's claim ends
        self.alarm_s = inf  # `take_due` has nothing to do before this
        self._patience_s = patience_s
        self._turn_s = turn_s

    def answer_for(self, call: Call, start_s: float) -> None:
        known = self.requests.setdefault(call.id, KnownRequest(call))
        known.is_responsible, self.alarm_s = True, -inf
        if known.state is _OPEN:
            known.rounds, known.since_s = 0, start_s

    def let_go(self, known: KnownRequest, now_s: float) -> None:
        """Another process answers for it now."""
        known.is_responsible = False
        self._update(known, now_s)

    def end(self, request: str, now_s: float) -> None:
        if (known := self.requests.get(request)) and known.state is not _OVER:
            self._enter(known, _OVER, now_s)
            self._update(known, now_s)

    def hear(
        self, unit: str, calls: Iterable[Call], claims: dict[str, Claim], now_s: float
    ) -> None:
        """A unit's latest word of all that it holds. It replaces whatever was known of the unit."""
        self.end_silence(unit)
        held = {call.id: call for call in calls}
        before = self.held_by.pop(unit, [])
        for request, call in held.items():
            known = self.requests.setdefault(request, KnownRequest(call))
            known.call, known.holders[unit] = call, claims.get(request)
            self.held_by.setdefault(unit, []).append(request)
        for request in dict.fromkeys([*before, *held]):
            if request not in held:
                del self.requests[request].holders[unit]
            self._update(self.requests[request], now_s)

    def hear_again(self, unit: str, now_s: float) -> None:
        """The unit can be heard, and so will say for itself what it holds."""
        for known in [known for known in self.requests.values() if unit in known.doubtful]:
            known.doubtful.discard(unit)
            self._update(known, now_s)

    def silence(self, unit: str, now_s: float, *, has_accepted: bool) -> None:
        """A silent unit is more often in a tunnel than dead, and its crew drives on."""
        is_patient = has_accepted and self._patience_s > 0
        for request in list(self.held_by.get(unit, ())):
            if is_patient and self.requests[request].holders[unit]:
                self.silent_until_s.setdefault(unit, now_s + self._patience_s)
                self.alarm_s = -inf
            else:
                self.orphan(self.requests[request].call, unit, now_s, is_dead=False)

    def end_silence(self, unit: str) -> None:
        self.silent_until_s.pop(unit, None)

    def lose(self, unit: str, now_s: float, *, is_dead: bool) -> None:
        self.end_silence(unit)
        for request in list(self.held_by.get(unit, ())):
            self.orphan(self.requests[request].call, unit, now_s, is_dead=is_dead)

    def orphan(self, call: Call, unit: str, now_s: float, *, is_dead: bool) -> None:
        """The unit held this request, or was being handed it, and cannot be relied on."""
        known = self.requests.setdefault(call.id, KnownRequest(call))
        if was_held := unit in known.holders:
            del known.holders[unit]
            self.held_by[unit].remove(call.id)
            if not self.held_by[unit]:
                del self.held_by[unit]
        if not is_dead:
            known.doubtful.add(unit)
        is_last = was_held or known.rounds <= 1  # or else it has been handed to others since
        if is_last and known.state is not _OVER and not known.holders:
            if known.state is not _OPEN:
                self._enter(known, _OPEN, now_s)
            known.is_responsible = known.skips_gap = True
            known.since_s = now_s + self._turn_s(call.id)
        self._update(known, now_s)

    def put_off(self, known: KnownRequest, until_s: float) -> None:
        """The try that was due has not been made, so it is planned again."""
        known.rounds, known.since_s, self.alarm_s = known.rounds - 1, until_s, -inf

    def rest(self, known: KnownRequest) -> None:
        """No unit could take it now, so its next round waits for `wake`."""
        known.since_s = inf

    def wake(self, now_s: float) -> None:
        """A unit has come free, joined or been lost. The auction has the first try."""
        for request, known in self.requests.items():
            if known.state is _OPEN and known.is_responsible and known.since_s == inf:
                known.rounds, known.since_s = 1, now_s + self._turn_s(request)
                self.alarm_s = -inf

    def claim_to_pass_on(self, known: KnownRequest) -> Claim | None:
        """A silent unit's claim delays the next try, but is never used to stand a unit down."""
        claims = [c for c in known.holders.values() if c and c.unit not in self.silent_until_s]
        return best_claim(claims) if claims else None

    def best_claim_if_by(self, unit: str, request: str) -> Claim | None:
        """The best claim may have changed while this unit was being asked to confirm its own."""
        known = self.requests.get(request)
        claim = self.claim_to_pass_on(known) if known else None
        return claim if claim and claim.unit == unit else None

    def take_due(self, now_s: float, timeout_s: float) -> list[KnownRequest]:
        """Those whose action must be taken now, the most urgent first. `rounds` counts this one."""
        if now_s < self.alarm_s:
            return []
        for unit in [unit for unit, end_s in self.silent_until_s.items() if end_s <= now_s]:
            self.lose(unit, now_s, is_dead=False)
        due = [known for known in self.requests.values() if known.due_s(timeout_s) <= now_s]
        for known in due:
            known.rounds += not (known.skips_gap and known.rounds)
            known.since_s, known.skips_gap = now_s, False
            if known.state is _OVER:
                self._update(known, now_s)
        dues_s = (known.due_s(timeout_s) for known in self.requests.values())
        self.alarm_s = min([*dues_s, *self.silent_until_s.values()], default=inf)
        return sorted(due, key=lambda known: (known.call.priority, known.call.received_s))

    def _update(self, known: KnownRequest, now_s: float) -> None:
        state = _OVER if known.state is _OVER else _OPEN
        if state is _OPEN and any(known.holders.values()):
            state = _CLAIMED if len(known.holders) == 1 else _CONTESTED
        is_dropped = state is _OPEN and known.since_s == inf and not known.holders
        if state is not known.state or is_dropped:
            self._enter(known, state, now_s)
        if known.has_action:
            self.alarm_s = -inf
        elif not (known.holders or (known.is_responsible and state is not _OVER)):
            self.requests.pop(known.call.id, None)

    def _enter(self, known: KnownRequest, state: RequestState, now_s: float) -> None:
        """A claim that was withdrawn has usually passed to a unit that is about to say so."""
        known.state, known.rounds = state, int(state is _OPEN)
        is_chosen = any(claim and claim.assignment for claim in known.holders.values())
        known.skips_gap = is_chosen and state is _CONTESTED
        known.since_s = now_s + (self._turn_s(known.call.id) if state is _OPEN else 0.0)

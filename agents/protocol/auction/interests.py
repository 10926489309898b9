"""Notes of interest: how a unit that comes free finds the calls that would want it."""

from __future__ import annotations

from msgspec import structs

from ....core.bounded import evict_oldest
from ....core.needs import can_meet
from ....wire.messages import Interest, Interests, Review
from ..context import Context
from ..links.relay import Relayer

_KEPT = 256
_RANKED_WITHIN_MS = 1_200_000
_WOKEN_AT_ONCE = 3
WOKEN = 16


def passed_on(interest: Interest, trail: tuple[str, ...]) -> Interest:
    """The note as its receiver holds it, with the way back that it came by."""
    return structs.replace(interest, route=(*reversed(trail), *interest.route)[-32:])


class InterestTable:
    def __init__(self, context: Context, relayer: Relayer) -> None:
        self._context = context
        self._relayer = relayer
        self._interests: dict[str, tuple[Interest, float]] = {}  # with its expiry, by call

    def pin(self, interest: Interest) -> None:
        call_id = interest.claim.call
        self._interests.pop(call_id, None)
        self._interests[call_id] = interest, self._context.now.scenario_s + interest.lease_s
        evict_oldest(self._interests, _KEPT)

    def discard(self, call_id: str) -> None:
        self._interests.pop(call_id, None)

    def copies(self) -> Interests | None:
        """For a new neighbour, which may be where a bidder would have walked next."""
        now_s = self._context.now.scenario_s
        interests = tuple(
            structs.replace(interest, lease_s=self._interests[interest.claim.call][1] - now_s)
            for interest in self._current()
        )
        return Interests(interests) if interests else None

    def receive(self, sender: str, interests: Interests) -> bool:
        """True if any was news."""
        news = [note for note in interests.interests if note.claim.call not in self._interests]
        for note in news:
            self.pin(passed_on(note, (sender,)))
        return bool(news)

    def wake(self, start: int, wait_ms: int) -> None:
        """Tell the calls with most to gain. The first few go ahead, so that not all collide."""
        rules, name = self._context.rules, self._context.unit_type.name
        ready = start, wait_ms
        interests = [
            n for n in self._current() if can_meet(rules, name, n.claim.call, n.claim.need)
        ]
        if len(interests) > _WOKEN_AT_ONCE:
            vertices = [note.claim.vertex for note in interests]
            times_ms = self._context.router.times_from(start, vertices, _RANKED_WITHIN_MS)
            time_to = dict(zip(vertices, times_ms, strict=True))
            interests.sort(key=lambda note: (-note.claim.weight, time_to[note.claim.vertex]))
            later = interests[_WOKEN_AT_ONCE:WOKEN]
            self._context.after(
                "wake", 3 * self._context.channel.retry_s, lambda: self._tell(later, ready)
            )
        self._tell(interests[:_WOKEN_AT_ONCE], ready)

    def _current(self) -> list[Interest]:
        now_s = self._context.now.scenario_s
        self._interests = {call: note for call, note in self._interests.items() if note[1] > now_s}
        return [interest for interest, _ in self._interests.values()]

    def _tell(self, interests: list[Interest], ready: tuple[int, int]) -> None:
        for note in interests:
            self._relayer.send(note.host, note.near, note.route, Review(note.claim.call, ready))

"""Makes neighbours take turns to change their posts: a move is a gain only if the others stay put.

A unit that wants to move sends `HoldStill` to each neighbour. Each `Consent` comes with that
neighbour's present list of neighbours, so the unit can choose once more. It then sends `Release`.
`positioning.py` decides when to ask, and what to do with the turn.

Invariants:
- A unit that is asking, or holding still for another, refuses rather than waits. So two neighbours
  never move at once, and there is no deadlock.
- Asking and holding still both end by a deadline.
"""

from __future__ import annotations

from collections.abc import Callable, Set

from ...wire.messages import Consent, HoldStill, Release, RequestId, Trade
from .context import Context
from .links.overlay import Overlay

PostMessage = HoldStill | Trade | Consent | Release


class Turns:
    """`on_answered` is called when asking ends, and `on_free` when holding still does."""

    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        *,
        on_answered: Callable[[], None],
        on_free: Callable[[], None],
    ) -> None:
        self.asking: RequestId | None = None  # this unit's request, until it releases the others
        self.held_for: RequestId | None = None  # a neighbour's request
        self._context = context
        self._overlay = overlay
        self._on_answered = on_answered
        self._on_free = on_free
        self._consents: dict[str, bool] = {}  # by neighbour, while it asks

    def send(self, unit: str, message: PostMessage) -> None:
        if peer := self._overlay.peers.get(unit):
            may_ack_late = isinstance(message, Release)
            self._context.channel.send(unit, peer.site.address, message, may_ack_late=may_ack_late)

    # This unit's turn

    def ask(self, neighbours: Set[str]) -> None:
        context = self._context
        self.asking = context.request_id()
        self._consents = dict.fromkeys(sorted(neighbours - self._overlay.silent), False)
        for unit in self._consents:
            self.send(unit, HoldStill(self.asking))
        wait_s = context.channel.timeout_s / 2 if self._consents else 0
        context.after("consent", wait_s, self._on_answered)

    def hear_consent(self, sender: str, consent: Consent) -> None:
        if consent.request_id != self.asking:
            return
        self._consents[sender] = consent.granted
        if not consent.granted or all(self._consents.values()):
            self._context.after("consent", 0, self._on_answered)  # once the cell is worked out

    def are_still(self, neighbours: Set[str]) -> bool:
        """A silent neighbour cannot be asked, and is taken to stay where it is."""
        return all(self._consents.get(unit) for unit in neighbours - self._overlay.silent)

    def release(self) -> None:
        if self.asking:
            for unit in self._consents:
                self.send(unit, Release(self.asking))
        self.asking = None
        self._context.network_timers.cancel("consent")

    # A neighbour's turn

    def hold_still(self, sender: str, message: HoldStill) -> bool:
        if sender not in self._overlay.peers or self.asking or self.held_for:
            return False
        self.held_for = message.request_id
        self._context.after("hold still", self._context.channel.timeout_s, self.stop_holding)
        self._overlay.tell(sender)
        return True

    def stop_holding(self) -> None:
        self.held_for = None
        self._context.network_timers.cancel("hold still")
        self._on_free()

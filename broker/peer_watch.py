"""Makes a broker's process wait for the other brokers.

A caller is answered once a second broker has stored the call. A broker that has just started, or
has stood still for over 2 s, hands on no call and takes no change for 1 s, while the others tell it
what has happened.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from math import inf

from ..runtime.logs import log
from .intake import CallIntake

_PULSE_S = 0.25
_STALL_S = 2.0
_CATCH_UP_S = 1.0  # after a start or a stall, for the peers to say what has happened
_NEWS = {  # by whether a peer is in reach, and whether it is ahead
    (False, False): ("peer_lost", "{} is out of reach."),
    (True, True): ("catching_up", "Catching up with {}."),
    (True, False): ("caught_up", "Up to date with {}."),
}


class PeerWatch:
    """With no peers, nothing here waits. `intake` gives the present one, as it may be replaced."""

    def __init__(self, intake: Callable[[], CallIntake]) -> None:
        self._intake = intake
        self._logged: dict[str, tuple[bool, bool]] = {}
        self._unconfirmed: list[tuple[str, asyncio.Future[None]]] = []
        self._pulse_s = self._awake_s = -inf

    @property
    def may_be_behind(self) -> bool:
        return self.is_waking() or self._intake().replicator.is_catching_up

    def is_waking(self) -> bool:
        """Call it before acting on an event: a process that was frozen finds out here."""
        now_s, intake = time.monotonic(), self._intake()
        if intake.replicator.peers and now_s - self._pulse_s > _STALL_S:
            self._awake_s = now_s + _CATCH_UP_S
            intake.pause_offers(self._awake_s)
        self._pulse_s = now_s
        return now_s < self._awake_s

    async def wake(self) -> None:
        """Returns at once, but for a moment after a start or a stall."""
        while self.is_waking():
            await asyncio.sleep(self._awake_s - time.monotonic())

    async def keep_pulse(self) -> None:
        while True:
            self.is_waking()
            await asyncio.sleep(_PULSE_S)

    async def confirmed(self, call_id: str) -> None:
        """Until a peer has stored the call too, or none can be reached."""
        if not self._intake().is_confirmed(call_id):
            future = asyncio.get_running_loop().create_future()
            self._unconfirmed.append((call_id, future))
            await future

    def push_again(self) -> None:
        """For a new intake, which knows nothing of who is waiting."""
        for call_id, _ in self._unconfirmed:
            self._intake().replicator.push(call_id)

    def after_event(self) -> None:
        intake, waiting, self._unconfirmed = self._intake(), self._unconfirmed, []
        for call_id, future in waiting:
            if not intake.is_confirmed(call_id):
                self._unconfirmed.append((call_id, future))
            elif not future.done():
                future.set_result(None)
        for name, peer in intake.replicator.peers.items():
            state = peer.is_in_reach, peer.is_in_reach and peer.is_ahead
            if state != self._logged.get(name, (False, False)):
                self._logged[name] = state
                event, text = _NEWS[state]
                log.info(text.format(name), extra={"fields": {"event": event, "peer": name}})

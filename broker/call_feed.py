"""Replays a call file into a broker. With several, all have the file, and any one is enough."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import Protocol

from ..core.calls import Call
from ..wire.clock import ScenarioClock
from .intake import CallIntake
from .peer_watch import PeerWatch

_LOOK_EVERY_S = 0.05


class FeedTarget(Protocol):
    intake: CallIntake
    clock: ScenarioClock
    peer_watch: PeerWatch
    calls_to_come: int

    def commit(self) -> bool: ...


async def feed_calls(broker: FeedTarget, calls: Sequence[Call]) -> None:
    """A call that fell due while no broker ran keeps its time, and so has waited.

    The first broker in reach submits each call on time. The others do if they do not hear of it.
    """
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_submit(broker, calls))
        tasks.create_task(_ring_off(broker, calls))


async def _ring_off(broker: FeedTarget, calls: Sequence[Call]) -> None:
    """Simulated callers who cancel, unless a unit has come by then."""
    clock = broker.clock
    ends = ((call.care.cancelled_after_s, call) for call in calls)
    for time_s, call_id in sorted((c.received_s + s, c.id) for s, c in ends if s is not None):
        while (
            (wait_s := (time_s - clock.now_s()) / clock.speed) > 0
            or broker.peer_watch.may_be_behind
            or broker.intake.state.record(call_id) is None
        ):
            await asyncio.sleep(min(wait_s, 1.0) if wait_s > 0 else _LOOK_EVERY_S)
        broker.intake.withdraw(call_id, time_s)
        broker.commit()


async def _submit(broker: FeedTarget, calls: Sequence[Call]) -> None:
    clock = broker.clock
    for call in calls:
        while broker.intake.state.record(call.id) is None:
            wait_s = (call.received_s - clock.now_s()) / clock.speed
            if wait_s > 0:
                await asyncio.sleep(min(wait_s, 1.0))  # a peer may correct the clock
            elif broker.peer_watch.may_be_behind or -wait_s < broker.intake.replicator.standby_s:
                await asyncio.sleep(_LOOK_EVERY_S)
            else:
                broker.intake.submit(call)
                if not broker.commit():
                    await asyncio.sleep(_LOOK_EVERY_S)
        broker.calls_to_come -= 1

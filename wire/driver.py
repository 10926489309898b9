"""Runs a state machine, a unit's or the broker's, on real sockets and clocks."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from logging import DEBUG
from math import inf

from ..runtime.logs import Counters, log
from .clock import ScenarioClock
from .codec import Frame
from .events import Event, Machine, Output, Tick
from .messages import Packet
from .transport import Transport

_REST_S = 0.25
_SOON_S = 2.0


class Driver:
    """`store` runs after each event and before anything is sent. If it or the machine fails,
    nothing more is sent, and `on_failure` must end the process."""

    def __init__(
        self,
        machine: Machine,
        transport: Transport,
        clock: ScenarioClock,
        counters: Counters,
        *,
        store: Callable[[Output], None],
        on_failure: Callable[[Exception], None],
        tells_time: bool = False,
    ) -> None:
        self._machine = machine
        self._transport = transport
        self._clock = clock
        self._counters = counters
        self._store = store
        self._on_failure = on_failure
        self._tells_time = tells_time
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarms_s = inf, inf  # network and scenario
        self._stepped_s = self._loop.time()
        self._is_stopped = False
        transport.run = clock.run

    @property
    def is_resting(self) -> bool:
        now_s = self._loop.time()
        return now_s - self._stepped_s > _REST_S and self._alarms_s[0] - now_s > _SOON_S

    def step(self, event: Event) -> bool:
        """True once the event has been handled and its effects stored."""
        if self._is_stopped:
            return False
        try:
            output = self._handle(event)
            self._store(output)
            self._send(output)
        except Exception as error:
            self.stop()
            self._on_failure(error)
            return False
        self._stepped_s = self._loop.time()
        self._alarms_s = output.alarm_network_s, output.alarm_scenario_s
        self.set_alarm()
        return True

    def receive(self, frame: Frame) -> None:
        if frame.packet is None:
            return
        if frame.run == self._clock.run:
            self.step(frame.packet)
        else:
            self._counters.dropped("other_run", f"{frame.sender} is still in another run.")

    def set_alarm(self) -> None:
        """Call it also when the clock has been corrected."""
        due_s = min(self._alarms_s[0], self._clock.network_time_of(self._alarms_s[1]))
        if self._alarm and self._alarm.when() != due_s:
            self._alarm.cancel()
            self._alarm = None
        if self._alarm is None and due_s < inf and not self._is_stopped:
            self._alarm = self._loop.call_at(due_s, self._ring)

    def stop(self) -> None:
        self._is_stopped = True
        if self._alarm:
            self._alarm.cancel()

    def _send(self, output: Output) -> None:
        for send in output.sends:
            reading = self._clock.reading() if self._tells_time else None
            self._transport.send(send.to, send.address, send.packet, clock=reading)
            self._counters.counts["packets"] += 1
        self._transport.watch(self._machine.links())

    def _ring(self) -> None:
        self._alarm = None
        self.step(Tick())

    def _handle(self, event: Event) -> Output:
        if isinstance(event, Packet) and log.isEnabledFor(DEBUG):
            for message in event.messages:
                log.debug(f"From {event.sender}, packet {event.number}: {message}")
        try:
            return self._machine.handle(event, self._clock.now())
        except Exception:
            if not isinstance(event, Packet):
                raise
            # Well formed, but nonsense. A peer must not be able to stop this process.
            why = f"what {event.sender} sent makes no sense."
            self._counters.dropped("unusable", why, with_traceback=True)
            return self._machine.handle(Tick(), self._clock.now())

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
from .packet import Packet
from .quarantine import Quarantine
from .transport import Transport

_REST_S = 0.25
_SOON_S = 2.0
_RESTARTS_WITHOUT_PAUSE = 3
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 8.0
_RECOVERED_AFTER_S = 60.0


class Driver:
    """`store` runs after each event and before anything is sent. If it fails, nothing more is
    sent, and `on_failure` must end the process. `show` runs after the sending, so that no message
    waits for a log or a display.

    A machine that raises may be half changed, so nothing of it is stored or sent, and it is never
    used again. `restore` makes another from what was stored. It is told whether failures have
    come in a row, for then the cause may lie in what was stored.
    """

    def __init__(
        self,
        machine: Machine,
        transport: Transport,
        clock: ScenarioClock,
        counters: Counters,
        *,
        store: Callable[[Output], None],
        show: Callable[[], None],
        restore: Callable[[bool], Machine],
        on_failure: Callable[[Exception], None],
        tells_time: bool = False,
    ) -> None:
        self._machine = machine
        self._transport = transport
        self._clock = clock
        self._counters = counters
        self._store = store
        self._show = show
        self._restore = restore
        self._on_failure = on_failure
        self._tells_time = tells_time
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarms_s = inf, inf  # network and scenario
        self._stepped_s = self._loop.time()
        self._is_stopped = False
        self._is_restored = False  # and the new machine has yet to hear which links are down
        self._quarantine = Quarantine()
        self._failures = 0  # in a row
        self._paused_until_s = -inf  # for packets and timers; the shell's own events go through
        self._recovery: asyncio.TimerHandle | None = None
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
            if output is None:
                return False
            self._store(output)
            self._send(output)
            self._show()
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
        if frame.run != self._clock.run:
            self._counters.dropped("other_run", f"{frame.sender} is still in another run.")
        elif (now_s := self._loop.time()) >= self._paused_until_s:
            packets, removed = self._quarantine.screen(frame.packet, now_s)
            for _ in range(removed):
                why = f"the like of it from {frame.sender} has made this process fail."
                self._counters.dropped("unusable", why)
            for packet in packets:
                if not self.step(packet):
                    break

    def set_alarm(self) -> None:
        """Call it also when the clock has been corrected."""
        due_s = min(self._alarms_s[0], self._clock.network_time_of(self._alarms_s[1]))
        due_s = max(due_s, self._paused_until_s)
        if self._alarm and self._alarm.when() != due_s:
            self._alarm.cancel()
            self._alarm = None
        if self._alarm is None and due_s < inf and not self._is_stopped:
            self._alarm = self._loop.call_at(due_s, self._ring)

    def stop(self) -> None:
        self._is_stopped = True
        for timer in (self._alarm, self._recovery):
            if timer:
                timer.cancel()

    def _send(self, output: Output) -> None:
        for send in output.sends:
            reading = self._clock.reading() if self._tells_time else None
            self._transport.send(send.to, send.address, send.packet, clock=reading)
            self._counters.counts["packets"] += 1
        self._transport.watch(self._machine.links(), self._machine.closely_watched())

    def _ring(self) -> None:
        self._alarm = None
        if self.step(Tick()) and self._is_restored:
            self._is_restored = False
            for report in self._transport.links_down():  # the transport tells only of changes
                self.step(report)

    def _handle(self, event: Event) -> Output | None:
        if isinstance(event, Packet) and log.isEnabledFor(DEBUG):
            for message in event.messages:
                log.debug(f"From {event.sender}, packet {event.number}: {message}")
        try:
            return self._machine.handle(event, self._clock.now())
        except Exception:
            self._start_again(event)
            return None

    def _start_again(self, event: Event) -> None:
        now_s, cause = self._loop.time(), f"on a {type(event).__name__}"
        if isinstance(event, Packet):
            self._quarantine.blame(event, now_s)
            cause = f"on a packet: perhaps what {event.sender} sent makes no sense"
        message = f"The protocol failed {cause}. Starting it again from what is stored."
        self._counters.trouble("protocol_restarts", message, with_traceback=True)
        self._counters.raise_alarm("protocol_failed", "this is a bug. Please report the traceback.")
        self._failures += 1
        excess = self._failures - _RESTARTS_WITHOUT_PAUSE
        if excess > 0:
            pause_s = _FIRST_PAUSE_S * 2 ** min(excess - 1, 10)
            self._paused_until_s = now_s + min(pause_s, _LONGEST_PAUSE_S)
        self._machine = self._restore(excess > 0)
        self._is_restored = True
        self._alarms_s = now_s, inf
        self.set_alarm()
        if self._recovery:
            self._recovery.cancel()
        self._recovery = self._loop.call_later(_RECOVERED_AFTER_S, self._recover)

    def _recover(self) -> None:
        self._failures = 0
        self._counters.clear_alarm("protocol_failed")

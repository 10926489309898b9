"""The broker as a process: its rules on real sockets, with the journal and the clock."""

from __future__ import annotations

import asyncio
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from msgspec import structs

from ..core.bounded import evict_oldest
from ..core.calls import Call
from ..core.errors import InputError
from ..core.vehicle import State
from ..records.run import CallRecord
from ..runtime.lifetime import Lifetime
from ..runtime.logs import Counters, log
from ..scenario.kit import Kit, briefing_mark, with_origin
from ..wire.clock import REAL_TIME, Reading, ScenarioClock, real_time
from ..wire.codec import Codec, Frame, TimeReply, TimeRequest
from ..wire.driver import Driver
from ..wire.events import LinkDown, LinkUp, Output, Tick
from ..wire.messages import Cancelled, Entry, Received
from ..wire.transport import MAX_LINKS, ListenConfig, Transport
from .intake import CallIntake
from .journal import Journal

_NOTE_EVERY_S = 5.0
_LOOK_EVERY_S = 0.05
_SETTLE_WITHIN_S = 60.0
_WALL_TOLERANCE_S = 1.0


class Processes(Protocol):
    """The supervisor of a local swarm, which can end and restart its processes."""

    killed: set[str]

    def kill(self, name: str) -> None: ...

    def revive(self, name: str) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """With `calls`, time starts at zero, once `wait_for` units have joined and settled.

    Without, it starts at once, from the present Unix time.
    """

    speed: float = 1.0
    calls: Sequence[Call] | None = None
    wait_for: int = 0


class BrokerShell:
    """Most attributes exist only inside `running`."""

    def __init__(
        self,
        kit: Kit,
        listen_config: ListenConfig,
        *,
        state: Path,
        schedule: Schedule,
    ) -> None:
        self.kit = kit
        self.region = kit.region
        self.fleet = kit.units
        self.map_path = kit.map_path
        self.credit = kit.credit
        self.processes: Processes | None = None
        self.schedule = schedule
        self.counters = Counters()
        self.unit_counters: dict[str, dict[str, int]] = {}  # as each member last told them
        self.unit_health: dict[str, TimeRequest] = {}  # for its alarms and its release
        self.listeners: list[Callable[[list[Entry]], None]] = []  # called after every event
        self.call_listeners: list[Callable[[CallRecord], None]] = []
        self.calls_to_come = len(schedule.calls or ())
        self._listen_config = listen_config
        self._briefing_mark = briefing_mark(kit.region)
        self._state = state
        self._resting: set[str] = set()
        self._members: set[str] = set()

    @contextmanager
    def running(self, lifetime: Lifetime) -> Iterator[None]:
        """The broker works in the event loop for as long as the block lasts."""
        graph = self.region.graph
        with (
            closing(Journal(self._state, map_hash=graph.content_hash)) as self.journal,
            closing(
                Transport(self._listen_config, Codec(graph), self, self.counters)
            ) as self._transport,
        ):
            self._resume(lifetime)
            try:
                yield
            finally:
                self._driver.stop()
            self._note()

    @property
    def address(self) -> str:
        return self._transport.address

    @property
    def is_done(self) -> bool:
        """Whether every call, to come or received, has been cleared or cancelled."""
        state = self.intake.state
        return not self.calls_to_come and state.finished >= state.received

    def version_with(self, unit: str) -> int:
        return self._transport.version_with(unit)

    def call_record(self, call_id: str) -> CallRecord | None:
        return self.intake.state.record(call_id)

    def commit(self) -> bool:
        """Journal and act on what the intake was just asked to do. False if the journal failed."""
        return self._driver.step(Tick())

    def on_frame(self, frame: Frame) -> None:
        if isinstance(frame.note, TimeRequest):
            self._answer(frame.sender, frame.note)
        self._driver.receive(frame)

    def on_link(self, event: LinkUp | LinkDown) -> None:
        self._driver.step(event)

    def on_refusal(self, peer: str, reason: str, why: str) -> None:
        """The transport has logged it, and the intake gives up on a unit that stays silent."""

    def _answer(self, unit: str, time_request: TimeRequest) -> None:
        self._hear_health(unit, time_request)
        if unit in self.intake.members:
            if unit not in self.unit_counters and time_request.briefing_mark != self._briefing_mark:
                log.warning(
                    f"{unit} has other places, demand or rules than the broker. "
                    "Give every machine a kit of the same scenario."
                )
            self.unit_counters[unit] = time_request.counters
            (self._resting.add if time_request.is_resting else self._resting.discard)(unit)
        self._transport.send(
            unit,
            time_request.address,
            note=TimeReply(time_request.sent_s),
            clock=self.clock.reading(),
        )

    def _hear_health(self, unit: str, health: TimeRequest) -> None:
        before = self.unit_health.get(unit)
        self.unit_health[unit] = health
        evict_oldest(self.unit_health, MAX_LINKS)
        for alarm in sorted(set(health.alarms) ^ set(before.alarms if before else ())):
            event = "alarm" if alarm in health.alarms else "alarm_cleared"
            news = "has raised" if alarm in health.alarms else "has cleared"
            fields = {"event": event, "alarm": alarm, "unit": unit}
            log.warning(f"{unit} {news} the alarm {alarm}.", extra={"fields": fields})

    def _resume(self, lifetime: Lifetime) -> None:
        self.clock = self._open_clock()
        self.region = with_origin(self.region, self.clock.origin_unix_s)
        self.counters.counts.update(self.journal.counters())
        state = self._restore().state
        self._driver = Driver(
            self.intake,
            self._transport,
            self.clock,
            self.counters,
            store=self._after_event,
            restore=lambda _: self._restore(),
            on_failure=lifetime.fail,
            tells_time=True,
        )
        log.info(f"Listening at {self.address}.", extra={"fields": {"address": self.address}})
        if state.received:
            log.info(f"Resumed {state.received:,} calls, {len(state.unreached):,} not reached.")
        self.commit()
        lifetime.start(self._feed())
        lifetime.start(self._keep_noting())

    def _restore(self) -> CallIntake:
        self.intake = CallIntake(
            self.region,
            self.journal,
            incarnation=self.journal.new_incarnation(),
            address=self.address,
        )
        return self.intake

    def _open_clock(self) -> ScenarioClock:
        schedule, stored = self.schedule, self.journal.clock()
        if schedule.calls is not None:
            origin_unix_s = self.region.timetable.origin_unix_s
            fresh = Reading(secrets.token_hex(4), 0.0, time.time(), 0.0, origin_unix_s)
        elif schedule.speed != 1:
            fresh = structs.replace(real_time(), run=secrets.token_hex(4), speed=schedule.speed)
        else:
            fresh = real_time()
        if stored is None:
            self.journal.begin(fresh)
            return ScenarioClock(fresh)
        was_replay = self.journal.start_s() == 0
        if stored.speed not in (0, schedule.speed) or was_replay != (schedule.calls is not None):
            raise InputError(
                f"The journal in {self._state} is of a run {'with' if was_replay else 'without'} "
                f"--calls, at speed {stored.speed or schedule.speed:g}. Go on in the same way, "
                "or give another --state for a new run."
            )
        reading = fresh if stored.run == REAL_TIME else stored
        return ScenarioClock(reading, not_before_s=stored.scenario_s)

    async def _wait_for_fleet(self) -> None:
        """Finding the first posts takes wall time, which a high speed would make into hours."""
        if self.schedule.wait_for:
            log.info(f"The clock starts when {self.schedule.wait_for} units have joined.")
        while len(self._members) < self.schedule.wait_for:
            await asyncio.sleep(_LOOK_EVERY_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(_SETTLE_WITHIN_S):
                while not self._members <= self._resting:
                    await asyncio.sleep(_LOOK_EVERY_S)

    async def _feed(self) -> None:
        """A call that fell due while the broker was down keeps its time, and so has waited."""
        loop = asyncio.get_running_loop()
        if not self.clock.speed:
            await self._wait_for_fleet()
            self._start_clock()
        for call in self.schedule.calls or ():
            if self.call_record(call.id) is None:
                while self.clock.now_s() < call.received_s:
                    await asyncio.sleep(self.clock.network_time_of(call.received_s) - loop.time())
                if self.call_record(call.id) is None:
                    self.intake.submit(call)
                    self.commit()
            self.calls_to_come -= 1

    async def _keep_noting(self) -> None:
        while True:
            await asyncio.sleep(_NOTE_EVERY_S)
            # The machine may have slept, or only now learnt the time of day.
            if self.clock.run == REAL_TIME and self.clock.follow(real_time(), _WALL_TOLERANCE_S):
                self._driver.set_alarm()
            self._note()

    def _note(self, *, durable: bool = False) -> None:
        self.journal.note(self.clock.reading(), dict(self.counters.counts), durable=durable)

    def _after_event(self, output: Output) -> None:
        batch = self.intake.take_batch()
        entries, changed = batch.entries, batch.changes.calls.values()
        if output.save:
            self.journal.append(batch)
        self._log(entries)
        if self._members != self.intake.members.keys():
            self._note_members()
        try:
            for record in changed:
                for call_listener in self.call_listeners:
                    call_listener(record)
            for listener in self.listeners:
                listener(entries)
        except Exception:  # what is only for display must not stop dispatch
            self.counters.trouble("failed_displays", "A display failed.", with_traceback=True)

    def _log(self, entries: list[Entry]) -> None:
        for entry in entries:
            match entry:
                case Received(call):
                    fields = {"event": "call", "call": call.id, "priority": call.priority}
                    verb = "Changed" if call.revision else "Received"
                    text = f"{verb} call {call.id}, priority {call.priority}."
                    log.info(text, extra={"fields": fields})
                case Cancelled(call_id):
                    fields = {"event": "cancelled", "call": call_id}
                    log.info(f"Cancelled call {call_id}.", extra={"fields": fields})

    def _note_members(self) -> None:
        before, self._members = self._members, set(self.intake.members)
        for unit in sorted(before ^ self._members):
            point = self.intake.state.units.get(unit)
            has_left = point is not None and point.state is State.OFF_DUTY
            event = "joined" if unit not in before else "left" if has_left else "vanished"
            log.info(f"{unit} has {event}.", extra={"fields": {"event": event, "unit": unit}})
            self.unit_counters.pop(unit, None)
            if unit in before:
                self.unit_health.pop(unit, None)
            self._resting.discard(unit)

    def _start_clock(self) -> None:
        self.clock.start(self.schedule.speed)
        self._note(durable=True)
        self._driver.set_alarm()
        log.info(f"The clock has started, at {self.clock.speed:g} times real time.")
        for unit, member in self.intake.members.items():
            self._transport.send(unit, member.site.address, clock=self.clock.reading())

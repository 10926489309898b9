"""A broker as a process: its rules on real sockets, with the journal and the clock."""

from __future__ import annotations

import asyncio
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from math import inf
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
from ..scenario.kit import Kit, config_checksum, with_origin
from ..wire.clock import REAL_TIME, Reading, ScenarioClock, real_time
from ..wire.codec import Codec, Frame, TimeReply, TimeRequest
from ..wire.driver import Driver
from ..wire.entries import Entry
from ..wire.events import LinkDown, LinkUp, Output, Tick
from ..wire.transport import MAX_LINKS, ListenConfig, Transport
from .call_feed import feed_calls
from .call_logger import CallLogger
from .intake import CallIntake
from .journal import Journal
from .peer_watch import PeerWatch

_NOTE_EVERY_S = 5.0
_LOOK_EVERY_S = 0.05
_UNHEARD_ROUNDS = 11  # of noting, so 50 to 55 s. A unit asks the time every 30 s.
_SETTLE_WITHIN_S = 60.0
_WALL_TOLERANCE_S = 1.0
_PEER_CLOCK_TOLERANCE_S = 5.0
_DELETE_EVERY_S = 60.0
_DAY_S = 86_400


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
    run: str | None = None  # its name, which brokers that share a run not in real time must share


class BrokerShell:
    """Most attributes exist only inside `running`."""

    def __init__(
        self,
        kit: Kit,
        listen_config: ListenConfig,
        *,
        state: Path,
        schedule: Schedule,
        peers: Mapping[str, str] | None = None,
        peer_urls: Mapping[str, str] | None = None,
        keep_days: float | None = None,
    ) -> None:
        self.name = listen_config.name
        self.peers = dict(peers or {})  # the other brokers' addresses
        self.peer_urls = dict(peer_urls or {})  # and those of their APIs
        self.kit = kit
        self.region = kit.region
        self.fleet = kit.units
        self.specs = {spec.id: spec for spec in kit.units}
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
        self._config_checksum = config_checksum(kit.region)
        self.state_folder = state
        self._resting: set[str] = set()
        self._members: set[str] = set()
        self._unheard_rounds: dict[str, int] = {}  # by member, or by a unit that was reported
        self.keep_s = keep_days * _DAY_S if keep_days else inf
        self.peer_watch = PeerWatch(lambda: self.intake)

    @contextmanager
    def running(self, lifetime: Lifetime) -> Iterator[None]:
        """The broker works in the event loop for as long as the block lasts."""
        graph = self.region.graph
        with (
            closing(
                Journal(self.state_folder, map_hash=graph.content_hash, graph=graph)
            ) as self.journal,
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
        self.peer_watch.is_waking()
        if frame.clock and not self._hear_peer_clock(frame.sender, frame.clock):
            return
        self._note_heard(frame.sender)
        if frame.packet:  # it may have come by a detour
            self._note_heard(frame.packet.sender)
        if isinstance(frame.note, TimeRequest):
            self._answer(frame.sender, frame.note)
        self._driver.receive(frame)

    def on_link(self, event: LinkUp | LinkDown) -> None:
        self.peer_watch.is_waking()
        self._driver.step(event)

    def on_refusal(self, peer: str, reason: str, why: str) -> None:
        """The transport has logged it, and the intake gives up on a unit that stays silent."""

    def _note_heard(self, unit: str) -> None:
        if self._unheard_rounds.pop(unit, 0) >= _UNHEARD_ROUNDS and unit not in self._down_peers():
            self._driver.step(LinkUp(unit))

    def _report_unheard(self) -> None:
        """Report the units that have sent nothing for 50 to 55 s. Each asks the time every 30 s.

        A process can hang, or lose its own link to this one, and still answer heartbeats.

        It counts rounds and not seconds, so that a broker that has stood still blames nobody. The
        report is repeated, because the intake ignores one about a unit that it reaches by a detour.
        """
        before, linked = self._unheard_rounds, self.intake.links()
        reported = {unit for unit in before if before[unit] >= _UNHEARD_ROUNDS and unit in linked}
        self._unheard_rounds = {unit: before.get(unit, 0) + 1 for unit in self._members | reported}
        down = self._down_peers()
        for unit, rounds in sorted(self._unheard_rounds.items()):
            if rounds % _UNHEARD_ROUNDS == 0 and unit not in down:
                self._driver.step(LinkDown(unit))

    def _down_peers(self) -> set[str]:
        return {report.peer for report in self._transport.links_down()}

    def _hear_peer_clock(self, peer: str, heard: Reading) -> bool:
        """In real time each keeps its machine's time. In any other run all keep the latest."""
        if peer not in self.peers:
            self.counters.dropped("unknown_broker", f"{peer} is not among this broker's --peer.")
            return False
        if heard.run != self.clock.run or heard.speed not in (0, self.schedule.speed):
            why = f"{peer} has another --run, --speed or --calls. Start every broker alike."
            self.counters.dropped("other_run", why)
            return False
        if heard.run == REAL_TIME:
            if (ahead_s := heard.scenario_s - self.clock.now_s()) > _PEER_CLOCK_TOLERANCE_S:
                why = f"The clock of {peer} is {ahead_s:,.0f} s ahead. Set both machines by NTP."
                self.counters.trouble("peer_clock_ahead", why)
            return True
        if heard.speed and not self.clock.speed:
            self.clock.follow(heard)
            self._tell_of_start()
        elif self.clock.follow(heard):
            self._driver.set_alarm()
        return True

    def _answer(self, unit: str, time_request: TimeRequest) -> None:
        self._hear_health(unit, time_request)
        if unit in self.intake.members:
            if (
                unit not in self.unit_counters
                and time_request.config_checksum != self._config_checksum
            ):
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
            store=self._store,
            show=self._show,
            restore=self._restore_after_failure,
            on_failure=lifetime.fail,
            tells_time=True,
        )
        self._transport.log_address()
        if state.received:
            log.info(f"Resumed {state.received:,} calls, {len(state.unreached):,} not reached.")
        self.commit()
        lifetime.start(self._feed())
        lifetime.start(self._keep_noting())
        if self.peers:
            lifetime.start(self.peer_watch.keep_pulse())
        if self.keep_s < inf:
            lifetime.start(self._keep_deleting())

    def _restore(self) -> CallIntake:
        self.intake = CallIntake(
            self.region,
            self.journal,
            incarnation=self.journal.new_incarnation(),
            address=self.address,
            name=self.name,
            peers=self.peers,
        )
        self._call_logger = CallLogger(self.intake.state.unreached)
        self.peer_watch.push_again()
        return self.intake

    def _restore_after_failure(self, _: bool) -> CallIntake:
        """No socket has closed, so a unit with nothing to say would not learn of the restart."""
        self._restore().membership.ask_known_units_to_join()
        return self.intake

    def _open_clock(self) -> ScenarioClock:
        schedule, stored, state = self.schedule, self.journal.clock(), self.state_folder
        run = schedule.run or secrets.token_hex(4)
        if schedule.calls is not None:
            origin_unix_s = self.region.timetable.origin_unix_s
            fresh = Reading(run, 0.0, time.time(), 0.0, origin_unix_s)
        elif schedule.speed != 1:
            fresh = structs.replace(real_time(), run=run, speed=schedule.speed)
        else:
            fresh = real_time()
        if stored is None:
            self.journal.begin(fresh)
            return ScenarioClock(fresh)
        was_replay = self.journal.is_replay()
        if stored.speed not in (0, schedule.speed) or was_replay != (schedule.calls is not None):
            raise InputError(
                f"The journal in {state} is of a run {'with' if was_replay else 'without'} "
                f"--calls, at speed {stored.speed or schedule.speed:g}. Go on in the same way, "
                "or give another --state for a new run."
            )
        if schedule.run not in (None, stored.run):
            raise InputError(
                f"The journal in {state} is of the run {stored.run}. Give that as --run, "
                "or give another --state for a new run."
            )
        reading = fresh if stored.run == REAL_TIME else stored
        clock = ScenarioClock(reading, not_before_s=stored.scenario_s)
        away_days = (clock.now_s() - stored.scenario_s) / _DAY_S
        if self.peers and away_days * _DAY_S > self.keep_s:
            raise InputError(
                f"The journal in {state} was last used {away_days:,.1f} days ago, longer "
                "than --keep-days. Its peers may have forgotten how its calls ended, so it would "
                "offer them again. Move the folder away, and the broker will copy a peer's "
                "journal. If all the brokers were stopped, start each once without --keep-days."
            )
        return clock

    async def _wait_for_fleet(self) -> None:
        """Finding the first posts takes wall time, which a high speed would make into hours."""
        if self.schedule.wait_for:
            log.info(f"The clock starts when {self.schedule.wait_for} units have joined.")
        while len(self._members) < self.schedule.wait_for and not self.clock.speed:
            await asyncio.sleep(_LOOK_EVERY_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(_SETTLE_WITHIN_S):
                while not (self.clock.speed or self._is_settled()):
                    await asyncio.sleep(_LOOK_EVERY_S)

    def _is_settled(self) -> bool:
        peers = self.intake.replicator.peers.values()
        has_peers = not self.schedule.wait_for or all(peer.is_in_reach for peer in peers)
        return has_peers and self._members <= self._resting and not self.peer_watch.may_be_behind

    async def _feed(self) -> None:
        if not self.clock.speed:
            await self._wait_for_fleet()
        if not self.clock.speed:  # unless a peer has started it meanwhile
            self.clock.start(self.schedule.speed)
            self._tell_of_start()
        await feed_calls(self, self.schedule.calls or ())

    async def _keep_deleting(self) -> None:
        """In short steps, so that no call waits for it."""
        while True:
            await self.peer_watch.wake()
            before_s, count = self.clock.now_s() - self.keep_s, 0
            while not self.peer_watch.may_be_behind:
                if (calls := self.journal.delete_some_before(before_s)) is None:
                    break
                self.intake.state.forget(calls)
                count += len(calls)
                await asyncio.sleep(0.01)
            if count:
                fields = {"event": "deleted", "count": count}
                log.info(f"Deleted {count:,} old calls.", extra={"fields": fields})
            await asyncio.sleep(_DELETE_EVERY_S)

    async def _keep_noting(self) -> None:
        while True:
            await asyncio.sleep(_NOTE_EVERY_S)
            # The machine may have slept, or only now learnt the time of day.
            if self.clock.run == REAL_TIME and self.clock.follow(real_time(), _WALL_TOLERANCE_S):
                self._driver.set_alarm()
            self._note()
            self._report_unheard()

    def _note(self, *, durable: bool = False) -> None:
        self.journal.note(self.clock.reading(), dict(self.counters.counts), durable=durable)

    def _store(self, output: Output) -> None:
        self._batch = self.intake.take_batch()
        if output.save:
            self.journal.append(self._batch)

    def _show(self) -> None:
        batch = self._batch
        entries, changed = batch.entries, batch.changes.calls.values()
        self._call_logger.tell(batch, is_catching_up=self.intake.replicator.is_catching_up)
        self.peer_watch.after_event()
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

    def _tell_of_start(self) -> None:
        self._note(durable=True)
        self._driver.set_alarm()
        log.info(f"The clock has started, at {self.clock.speed:g} times real time.")
        for name, address in self.intake.links().items():
            self._transport.send(name, address, clock=self.clock.reading())

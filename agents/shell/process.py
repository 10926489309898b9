"""One ambulance as a process: its brain, on real sockets, a real clock and a disk."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from math import inf
from pathlib import Path
from typing import Protocol

from ...core.errors import InputError
from ...core.region import Atlas, Region, UnitSpec
from ...core.vehicle import WITH_PATIENT, SimulatedVehicle, State, Status, Vehicle
from ...runtime.addresses import Endpoint
from ...runtime.lifetime import Life
from ...runtime.logs import Tally, log
from ...scenario.kit import briefing_mark, with_origin
from ...wire.clock import Reading, ScenarioClock
from ...wire.codec import Answer, Codec, Frame, Knock
from ...wire.driver import Driver
from ...wire.events import Leave, LinkDown, LinkUp, Now, Output, Tick
from ...wire.messages import BROKER
from ...wire.transport import Presence, Transport
from ..protocol.ambulance import Ambulance
from .footprint import return_free_memory
from .state_store import Record

_KNOCK_EVERY_S = 10.0
_KNOCK_AGAIN_S = 1.0  # until the broker has answered
_KNOCK_BEFORE_START_S = 0.25  # the broker waits to hear that the fleet has settled
_UNANSWERED_KNOCKS = 20
_GOODBYE_S = 2.0
_TRIM_EVERY_S = 1.0
_FATAL_REFUSALS = ("wrong_map", "wrong_version", "wrong_address")


class Cab(Protocol):
    """A real vehicle and its crew, in place of the simulated one."""

    def vehicle(self, atlas: Atlas, status: Status, time_s: float) -> Vehicle:
        """Called for each new brain, with the recorded status or that of a parked vehicle."""

    async def run(self, shell: AgentShell) -> None: ...


class AgentShell:
    """With no record, a unit waits for the broker to tell it the time. With one, it needs nobody.

    `brain` exists from then on, and is replaced if the broker begins another run.
    """

    brain: Ambulance

    def __init__(
        self,
        region: Region,
        spec: UnitSpec,
        presence: Presence,
        *,
        broker: Endpoint,
        state: Path,
        cab: Cab | None = None,
    ) -> None:
        self.atlas = Atlas(region)
        self.spec = spec
        self.after_step: list[Callable[[], None]] = []
        self._presence = presence
        self._broker = str(broker)
        self._briefing_mark = briefing_mark(region)
        self._state = state
        self._cab = cab
        self._tally = Tally()
        self._driver: Driver | None = None
        self._is_broker_down = False
        self._unanswered = 1
        self._must_store = False
        self._logged: tuple[State, str | None] | None = None

    async def run(self, life: Life) -> None:
        self._life = life
        graph = self.atlas.region.graph
        self._record = Record(self._state, unit=self.spec.id, map_hash=graph.content_hash)
        try:
            self._transport = Transport(self._presence, Codec(graph), self, self._tally)
            try:
                await self._live()
            finally:
                if self._driver:
                    self._driver.stop()
                self._transport.close()
        finally:
            self._record.close()

    def now(self) -> Now:
        return self._clock.now()

    def tick(self) -> None:
        """The vehicle has changed: tell the brain, and store the record."""
        self._must_store = True
        if self._driver:
            self._driver.step(Tick())

    def on_frame(self, frame: Frame) -> None:
        if frame.clock:
            self._hear_time(frame.clock, frame.note if isinstance(frame.note, Answer) else None)
        if self._driver:
            self._driver.receive(frame)

    def on_link(self, event: LinkUp | LinkDown) -> None:
        if event.peer == BROKER:
            self._is_broker_down = isinstance(event, LinkDown)
            self._unanswered = 1
            self._knock()
        if self._driver:
            self._driver.step(event)

    def on_refusal(self, peer: str, reason: str, why: str) -> None:
        """A unit that is at work goes on, since it may have a patient."""
        if peer == BROKER and reason in _FATAL_REFUSALS and self._driver is None:
            self._life.fail(InputError(f"{self._broker} refused this unit: {why}"))

    async def _live(self) -> None:
        address = self._transport.address
        log.info(f"Listening at {address}.", extra={"fields": {"address": address}})
        if self._record.clock:
            self._tally.counts.update(self._record.counters)
            saved_s = self._record.memory.saved_s if self._record.memory else -inf
            self._begin(ScenarioClock(self._record.clock, not_before_s=saved_s))
        else:
            log.info(f"Waiting for the broker at {self._broker}.")
            self._transport.watch({BROKER: self._broker})
        self._life.start(self._keep_knocking())
        self._life.start(self._keep_small())
        await self._life.wait()
        if self._driver:
            if not self._life.is_abrupt:
                await self._leave(self._driver)
            self._store_record()
        log.info("Stopped.")

    async def _leave(self, driver: Driver) -> None:
        driver.step(Leave())
        deadline_s = self.now().network_s + _GOODBYE_S
        while not self.brain.is_drained and self.now().network_s < deadline_s:
            await asyncio.sleep(0.02)

    def _begin(self, clock: ScenarioClock) -> None:
        memory, is_first = self._record.memory, self._driver is None
        self._clock = clock
        if self._driver:
            self._driver.stop()
        self.atlas = Atlas(with_origin(self.atlas.region, clock.origin_unix_s))
        now, vehicle = self._clock.now(), None
        if self._cab:
            parked = SimulatedVehicle.parked(self.atlas, self.spec.station.vertex, now.scenario_s)
            status = memory.status if memory else parked.status
            vehicle = self._cab.vehicle(self.atlas, status, now.scenario_s)
        self.brain = Ambulance(
            self.atlas,
            self.spec,
            address=self._transport.address,
            broker_address=self._broker,
            incarnation=self._record.new_incarnation(),
            now=now,
            memory=memory,
            vehicle=vehicle,
        )
        self._driver = Driver(
            self.brain,
            self._transport,
            self._clock,
            self._tally,
            store=self._after_event,
            on_failure=self._life.fail,
        )
        log.info("Resumed from the record." if memory else "Joining the fleet.")
        self.tick()
        if self._is_broker_down:
            self._driver.step(LinkDown(BROKER))
        if self._cab and is_first:
            self._life.start(self._cab.run(self))

    def _hear_time(self, heard: Reading, answer: Answer | None) -> None:
        if self._driver is None or heard.run != self._clock.run:
            if self._life.has_ended or self._has_real_patient():
                self._unanswered = 0
                return
            if self._driver:
                log.warning("The broker has begun another run, so this unit starts afresh.")
                self._tally.counts.clear()
            try:
                self._record.begin_run()
                self._begin(ScenarioClock.told(heard))
            except Exception as error:
                self._life.fail(error)
                return
        assert self._driver is not None
        round_trip_s = inf
        if answer:
            self._unanswered = 0
            round_trip_s = max(self.now().network_s - answer.sent_s, 0.0)
        was_standing = not self._clock.speed
        if self._clock.follow(heard, round_trip_s):
            self._driver.set_alarm()
            if was_standing:
                self.tick()

    def _has_real_patient(self) -> bool:
        return bool(self._cab and self._driver and self.brain.vehicle.status.state in WITH_PATIENT)

    async def _keep_knocking(self) -> None:
        while True:
            self._knock()
            waited_s = 0.0
            while waited_s < (gap_s := self._knock_gap_s()):  # the answer may change the gap
                nap_s = min(gap_s, _KNOCK_AGAIN_S)
                await asyncio.sleep(nap_s)
                waited_s += nap_s

    def _knock_gap_s(self) -> float:
        if self._driver and not self._clock.speed:
            return _KNOCK_BEFORE_START_S
        return _KNOCK_AGAIN_S if self._unanswered else _KNOCK_EVERY_S

    async def _keep_small(self) -> None:
        while True:
            await asyncio.sleep(_TRIM_EVERY_S)
            return_free_memory()

    def _knock(self) -> None:
        if self._is_broker_down:
            return
        if self._unanswered > _UNANSWERED_KNOCKS:
            self._tally.trouble(
                "unanswered_knocks",
                f"The broker is connected, but does not answer. Can it reach this unit at "
                f"{self._transport.address}? If not, give --advertise.",
            )
        self._unanswered += 1
        is_resting = self._driver is not None and self._driver.is_resting
        sent_s = asyncio.get_running_loop().time()
        knock = Knock(
            self._transport.address,
            self._briefing_mark,
            is_resting,
            sent_s,
            dict(self._tally.counts),
        )
        self._transport.send(BROKER, self._broker, note=knock)

    def _after_event(self, output: Output) -> None:
        if output.save or self._must_store:
            self._store_record()
        status = self.brain.vehicle.status
        call = status.call.id if status.call else None
        if (status.state, call) != self._logged:
            self._logged = status.state, call
            fields = {"event": "state", "state": status.state.value, "call": call}
            about = f", call {call}" if call else ""
            log.info(f"State: {status.state.value}{about}.", extra={"fields": fields})
        for listener in self.after_step:
            listener()

    def _store_record(self) -> None:
        self._must_store = False
        self._record.store(self.brain.memory(), self._clock.reading(), dict(self._tally.counts))

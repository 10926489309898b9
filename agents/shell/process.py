"""One ambulance as a process: its brain, on real sockets, a real clock and a disk."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Mapping
from math import inf
from pathlib import Path
from typing import Protocol

from msgspec import structs

from ...core.errors import InputError
from ...core.needs import call_id_of
from ...core.region import Region, RoutingCache, UnitSpec
from ...core.unit_rule import GuardedRule, UnitRule, check_rule_is_asked
from ...core.vehicle import WITH_PATIENT, SimulatedVehicle, State, Vehicle, VehicleStatus
from ...runtime.addresses import Endpoint
from ...runtime.lifetime import Lifetime
from ...runtime.logs import Counters, log
from ...runtime.release import RELEASE
from ...scenario.kit import config_checksum, with_origin
from ...wire.clock import REAL_TIME, Reading, ScenarioClock
from ...wire.codec import Codec, Frame, TimeReply, TimeRequest
from ...wire.driver import Driver
from ...wire.events import Leave, LinkDown, LinkUp, Now, Output, Tick
from ...wire.transport import ListenConfig, Transport
from ..protocol.ambulance import Ambulance
from ..protocol.durable_state import DurableState
from .broker_watch import BrokerWatch
from .footprint import return_free_memory
from .new_map import RecordPlacer
from .state_store import StateStore

_ASK_TIME_EVERY_S = 30.0  # a broker takes a unit for silent after 50 s without a word
_ASK_TIME_AGAIN_S = 2.0  # until the broker has answered; longer than a slow round trip
_ASK_TIME_BEFORE_START_S = 0.25  # the broker waits to hear that the fleet has settled
_UNANSWERED_TIME_REQUESTS = 10
_GOODBYE_S = 2.0
_HOUSEKEEPING_EVERY_S = 1.0
_FATAL_REFUSALS = ("wrong_map", "wrong_version", "wrong_address")


class VehicleAdapter(Protocol):
    """A real vehicle and its crew, in place of the simulated one."""

    def vehicle(
        self,
        routing: RoutingCache,
        spec: UnitSpec,
        status: VehicleStatus,
        saved_s: float,
        record: object,
    ) -> Vehicle:
        """Called for each run, with the status as of `saved_s` and the adapter's own record.

        With no record, the status is that of a vehicle parked at its station.
        """

    def record(self, brain: Ambulance, time_s: float) -> object:
        """Called after each step of the brain. It is stored as JSON whenever it changes."""

    async def run(self, shell: AgentShell) -> None: ...


class AgentShell:
    """With no record, a unit waits for the broker to tell it the time. With one, it needs nobody.

    `brain` exists from then on, and is replaced if it fails, or the broker begins another run.
    """

    brain: Ambulance

    def __init__(
        self,
        region: Region,
        spec: UnitSpec,
        listen_config: ListenConfig,
        *,
        brokers: Mapping[str, Endpoint],
        state: Path,
        adapter: VehicleAdapter | None = None,
        rule: UnitRule | None = None,
    ) -> None:
        self.routing = RoutingCache(region)
        self.spec = spec
        self.after_step: list[Callable[[], None]] = []
        self._listen_config = listen_config
        self._brokers = BrokerWatch({name: str(address) for name, address in brokers.items()})
        self._config_checksum = config_checksum(region)
        self._state = state
        self._adapter = adapter
        self._rule = rule
        check_rule_is_asked(rule, region.rules)
        self._counters = Counters()
        self._driver: Driver | None = None
        self._refused_by: set[str] = set()
        self._must_store = False
        self._told_alarms: set[str] = set()
        self._logged: tuple[State, str | None] | None = None

    async def run(self, lifetime: Lifetime) -> None:
        self._lifetime = lifetime
        graph = self.routing.region.graph
        self._state_store = StateStore(
            self._state,
            unit=self.spec.id,
            map_hash=graph.content_hash,
            counters=self._counters,
            placer=RecordPlacer(self.routing, self.spec.station),
        )
        try:
            self._transport = Transport(self._listen_config, Codec(graph), self, self._counters)
            try:
                await self._live()
            finally:
                if self._driver:
                    self._driver.stop()
                self._transport.close()
        finally:
            self._state_store.close()

    @property
    def alarms(self) -> list[str]:
        return sorted(self._counters.alarms)

    def now(self) -> Now:
        return self._clock.now()

    def unix_s(self) -> float:
        """In service this is the brokers' time, since a vehicle's own clock may be far out."""
        return self._clock.now_s() if self._clock.run == REAL_TIME else time.time()

    def tick(self) -> None:
        """The vehicle has changed: tell the brain, and store the record."""
        self._must_store = True
        if self._driver:
            self._driver.step(Tick())

    def on_frame(self, frame: Frame) -> None:
        if frame.clock and frame.sender in self._brokers.addresses:
            answer = frame.note if isinstance(frame.note, TimeReply) else None
            if self._brokers.follows(frame.sender, is_answer=answer is not None):
                self._hear_time(frame.clock, answer)
        if self._driver:
            self._driver.receive(frame)

    def on_link(self, event: LinkUp | LinkDown) -> None:
        if event.peer in self._brokers.addresses:
            self._brokers.set_link(event.peer, is_down=isinstance(event, LinkDown))
            self._ask_time()
        if self._driver:
            self._driver.step(event)

    def on_refusal(self, peer: str, reason: str, why: str) -> None:
        """A unit that is at work goes on, since it may have a patient."""
        addresses = self._brokers.addresses
        if peer in addresses and reason in _FATAL_REFUSALS and self._driver is None:
            self._refused_by.add(peer)
            if self._refused_by == addresses.keys():
                self._lifetime.fail(InputError(f"{addresses[peer]} refused this unit: {why}"))

    async def _live(self) -> None:
        self._transport.log_address()
        if self._state_store.clock:
            self._counters.counts.update(self._state_store.counters)
            saved_s = self._state_store.durable.saved_s if self._state_store.durable else -inf
            self._begin(ScenarioClock(self._state_store.clock, not_before_s=saved_s))
        else:
            log.info(f"Waiting for the broker at {' or '.join(self._brokers.addresses.values())}.")
            self._transport.watch(self._brokers.addresses)
        self._lifetime.start(self._keep_asking_time())
        self._lifetime.start(self._keep_house())
        await self._lifetime.wait()
        if self._driver:
            if not self._lifetime.is_abrupt:
                await self._leave(self._driver)
            self._store_record()
        log.info("Stopped.")

    async def _leave(self, driver: Driver) -> None:
        driver.step(Leave())
        deadline_s = self.now().network_s + _GOODBYE_S
        while not self.brain.is_drained and self.now().network_s < deadline_s:
            await asyncio.sleep(0.02)

    def _begin(self, clock: ScenarioClock) -> None:
        durable, is_first = self._state_store.durable, self._driver is None
        self._clock = clock
        if self._driver:
            self._driver.stop()
        self.routing = RoutingCache(with_origin(self.routing.region, clock.origin_unix_s))
        now, vehicle = self._clock.now(), None
        if self._adapter:
            parked = SimulatedVehicle.parked(self.routing, self.spec.station.vertex, now.scenario_s)
            status = durable.status if durable else parked.status
            saved_s = durable.saved_s if durable else now.scenario_s
            record = self._state_store.crew
            vehicle = self._adapter.vehicle(self.routing, self.spec, status, saved_s, record)
        self.brain = self._new_brain(durable, vehicle)
        self._driver = Driver(
            self.brain,
            self._transport,
            self._clock,
            self._counters,
            store=self._store,
            show=self._show,
            restore=self._restore,
            on_failure=self._lifetime.fail,
        )
        log.info("Resumed from the record." if durable else "Joining the fleet.")
        self.tick()
        for broker in sorted(self._brokers.down):
            self._driver.step(LinkDown(broker))
        if self._adapter and is_first:
            self._lifetime.start(self._adapter.run(self))

    def _new_brain(self, durable: DurableState | None, vehicle: Vehicle | None) -> Ambulance:
        return Ambulance(
            self.routing,
            self.spec,
            address=self._transport.address,
            brokers=self._brokers.addresses,
            incarnation=self._state_store.new_incarnation(),
            now=self._clock.now(),
            durable=durable,
            vehicle=vehicle,
            rule=GuardedRule(self._rule, self._drop_rule),
        )

    def _drop_rule(self, why: str) -> None:
        self._rule, self._must_store = None, True
        self._counters.counts["rule_failed"] += 1
        self._counters.raise_alarm("rule_failed", f"The built-in rule takes over. {why}")

    def _restore(self, keeps_failing: bool) -> Ambulance:
        """A real vehicle is kept: what its crew has just said is true, stored or not."""
        durable = self._state_store.durable
        if durable and keeps_failing:  # the broker offers its calls again, and gives a contact
            durable = structs.replace(durable, calls=(), peers=())
        self.routing = RoutingCache(self.routing.region)
        self.brain = self._new_brain(durable, self.brain.vehicle if self._adapter else None)
        self._must_store = True
        return self.brain

    def _hear_time(self, heard: Reading, answer: TimeReply | None) -> None:
        if self._driver is None or heard.run != self._clock.run:
            if self._lifetime.has_ended or self._has_real_patient():
                return
            if self._driver:
                log.warning("The broker has begun another run, so this unit starts afresh.")
                self._counters.counts.clear()
            try:
                self._state_store.begin_run()
                self._begin(ScenarioClock.told(heard))
            except Exception as error:
                self._lifetime.fail(error)
                return
        assert self._driver is not None
        round_trip_s = inf
        if answer:
            round_trip_s = max(self.now().network_s - answer.sent_s, 0.0)
        was_standing = not self._clock.speed
        if self._clock.follow(heard, round_trip_s):
            self._driver.set_alarm()
            if was_standing:
                self.tick()

    def _has_real_patient(self) -> bool:
        return bool(
            self._adapter and self._driver and self.brain.vehicle.status.state in WITH_PATIENT
        )

    async def _keep_asking_time(self) -> None:
        while True:
            self._ask_time()
            waited_s = 0.0
            while waited_s < (gap_s := self._time_request_gap_s()):  # the answer may change the gap
                nap_s = min(gap_s, _ASK_TIME_AGAIN_S)
                await asyncio.sleep(nap_s)
                waited_s += nap_s

    def _time_request_gap_s(self) -> float:
        if self._driver and not self._clock.speed:
            return _ASK_TIME_BEFORE_START_S
        return _ASK_TIME_AGAIN_S if self._brokers.is_awaiting else _ASK_TIME_EVERY_S

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_EVERY_S)
            return_free_memory()
            self._state_store.try_disk_again()
            if self._counters.alarms != self._told_alarms:
                self._ask_time()

    def _ask_time(self) -> None:
        for broker in self._brokers.connected:
            self._ask_time_of(broker)

    def _ask_time_of(self, broker: str) -> None:
        if self._brokers.unanswered[broker] > _UNANSWERED_TIME_REQUESTS:
            self._counters.trouble(
                "unanswered_knocks",
                f"{broker} is connected, but does not answer. Can it reach this unit at "
                f"{self._transport.address}? If not, give --advertise.",
            )
        self._brokers.unanswered[broker] += 1
        is_resting = self._driver is not None and self._driver.is_resting
        sent_s = asyncio.get_running_loop().time()
        time_request = TimeRequest(
            self._transport.address,
            self._config_checksum,
            is_resting,
            sent_s,
            dict(self._counters.counts),
            tuple(self.alarms),
            RELEASE,
        )
        self._told_alarms = set(time_request.alarms)
        self._transport.send(broker, self._brokers.addresses[broker], note=time_request)

    def _store(self, output: Output) -> None:
        if output.save or self._must_store:
            self._store_record()
        if self._adapter:
            self._state_store.store_crew(self._adapter.record(self.brain, self.now().scenario_s))

    def _show(self) -> None:
        status = self.brain.vehicle.status
        call = call_id_of(status.call.id) if status.call else None
        if (status.state, call) != self._logged:
            self._logged = status.state, call
            fields = {"event": "state", "state": status.state.value, "call": call}
            about = f", call {call}" if call else ""
            log.info(f"State: {status.state.value}{about}.", extra={"fields": fields})
        for listener in self.after_step:
            listener()

    def _store_record(self) -> None:
        self._must_store = False
        self._state_store.store(
            self.brain.durable_state(), self._clock.reading(), dict(self._counters.counts)
        )

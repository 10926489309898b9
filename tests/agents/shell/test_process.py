import asyncio
import shutil
import time

import pytest

from ambuswarm.agents.shell.state_store import StateStore
from ambuswarm.core.errors import InputError
from ambuswarm.core.rules import Dispatch, Rules
from ambuswarm.core.timetable import Timetable
from ambuswarm.core.vehicle import SimulatedVehicle, State
from ambuswarm.runtime.addresses import Endpoint
from support.live import agent_shell, broker_shell, kit_on, until, vacant_address
from support.towns import call_at, line, region_of

GRAPH = line(10, step_s=5)
KIT = kit_on(GRAPH, [0, 9])
SPEC = KIT.units[0]


@pytest.fixture
def vacant():
    with vacant_address() as address:
        yield Endpoint.parse(address)


def state_of(shell):
    return shell.brain.vehicle.status.state if hasattr(shell, "brain") else None


async def take_a_patient(broker, unit):
    broker.intake.submit(call_at(GRAPH, "c", 3, broker.clock.now_s(), on_scene_s=1e6))
    broker.commit()
    await until(lambda: state_of(unit) is State.ON_SCENE)


async def test_a_unit_starts_first_and_resumes_with_its_patient_and_no_broker(tmp_path, vacant):
    async with (
        agent_shell(KIT.region, SPEC, str(vacant), tmp_path / "unit") as (unit, _),
        broker_shell(KIT, tmp_path / "broker", bind=vacant, speed=50) as broker,
    ):
        await take_a_patient(broker, unit)
        before = unit.brain.durable_state()
    async with agent_shell(KIT.region, SPEC, str(vacant), tmp_path / "unit") as (unit, _):
        await until(lambda: state_of(unit))
        assert unit.brain.vehicle.status == before.status
        assert unit.brain.durable_state().incarnation > before.incarnation
        assert unit.now().scenario_s == pytest.approx(broker.clock.now_s(), abs=50 * 5)

    with pytest.raises(InputError, match="is the record of U00"):
        StateStore(tmp_path / "unit", unit="U01", map_hash=GRAPH.content_hash)
    with pytest.raises(InputError, match="patient on board"):
        StateStore(tmp_path / "unit", unit="U00", map_hash="another")


async def test_a_unit_that_lost_its_record_is_still_heard(tmp_path):
    async with broker_shell(KIT, tmp_path / "broker", speed=50) as broker:
        async with agent_shell(KIT.region, SPEC, broker.address, tmp_path / "unit"):
            await until(lambda: broker.intake.state.units)
        shutil.rmtree(tmp_path / "unit")
        async with agent_shell(KIT.region, SPEC, broker.address, tmp_path / "unit") as (unit, _):
            await take_a_patient(broker, unit)
            await until(lambda: broker.intake.state.served)


async def test_another_run_takes_nothing_from_the_last(tmp_path, vacant):
    async with agent_shell(KIT.region, SPEC, str(vacant), tmp_path / "unit") as (unit, _):
        async with broker_shell(KIT, tmp_path / "first", bind=vacant, speed=50) as broker:
            await take_a_patient(broker, unit)
        async with broker_shell(
            KIT, tmp_path / "next", bind=vacant, calls=[], wait_for=2
        ) as broker:
            point = await until(lambda: broker.intake.state.units.get("U00"))
            assert (point.state, point.time_s) == (State.IDLE, 0)  # the clock waits for U01


async def test_a_real_vehicle_finishes_its_patient_before_it_joins_another_run(tmp_path, vacant):
    class VehicleAdapter:
        def record(self, brain, time_s):
            return None

        def vehicle(self, routing, spec, status, saved_s, record):
            return SimulatedVehicle(routing, status)

        async def run(self, shell):
            pass

    async with agent_shell(
        KIT.region, SPEC, str(vacant), tmp_path / "u", adapter=VehicleAdapter()
    ) as (unit, _):
        async with broker_shell(KIT, tmp_path / "first", bind=vacant, speed=50) as broker:
            await take_a_patient(broker, unit)
        async with broker_shell(KIT, tmp_path / "next", bind=vacant, speed=50) as broker:
            await until(
                lambda: broker.counters.counts["frames_sent"] and not unit._brokers.is_awaiting
            )
            assert state_of(unit) is State.ON_SCENE
            unit.brain.vehicle.advance()
            unit._ask_time()
            await until(lambda: broker.intake.members)


async def test_a_unit_that_leaves_goes_off_duty(tmp_path):
    async with broker_shell(KIT, tmp_path / "broker") as broker:
        async with agent_shell(KIT.region, SPEC, broker.address, tmp_path / "unit", goodbye=True):
            await until(lambda: broker.intake.state.units)
        await until(lambda: broker.intake.state.units["U00"].state is State.OFF_DUTY)


async def test_a_unit_with_a_different_map_is_refused_and_told_so(tmp_path):
    other = kit_on(line(10, step_s=6), [0])
    async with broker_shell(KIT, tmp_path / "broker") as broker:
        with pytest.raises(InputError, match="refused this unit: U00 has a different map"):
            async with agent_shell(other.region, SPEC, broker.address, tmp_path / "u") as (_, task):
                await asyncio.wait([task], timeout=60)
        assert broker.counters.counts["dropped_wrong_map"]
        assert not broker.intake.members


async def test_a_unit_keeps_the_brokers_date_and_one_with_other_rules_is_named(tmp_path, caplog):
    rules = Rules(dispatch=Dispatch(switch_s=1.0))
    other = region_of(GRAPH, timetable=Timetable(origin_unix_s=1e9), rules=rules)
    same = region_of(GRAPH, timetable=Timetable(origin_unix_s=1e9))
    async with (
        broker_shell(KIT, tmp_path / "broker") as broker,
        agent_shell(same, KIT.units[0], broker.address, tmp_path / "same") as (first, _),
        agent_shell(other, KIT.units[1], broker.address, tmp_path / "other") as (second, _),
    ):
        await until(lambda: len(broker.intake.members) == 2)
        for unit in (first, second):
            unit._ask_time()
        await until(lambda: len(broker.unit_counters) == 2)
        local = first.routing.region.timetable.local_time(first.now().scenario_s)
        assert local.timestamp() == pytest.approx(time.time(), abs=60)
    assert "U01 has other places, demand or rules" in caplog.text
    assert "U00 has other" not in caplog.text

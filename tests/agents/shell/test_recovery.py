"""A protocol that raises, and a disk that fills, on real sockets, files and processes."""

import asyncio
import errno
import os
import signal
import subprocess
from contextlib import asynccontextmanager, closing, contextmanager
from itertools import count

import pytest

from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.agents.shell.state_store import StateStore
from ambuswarm.broker.intake import CallIntake
from ambuswarm.console.api import build_app
from ambuswarm.core.vehicle import State
from ambuswarm.launch.commands.client import status
from ambuswarm.maps.store import open_map
from ambuswarm.runtime.http import serving
from ambuswarm.wire import driver
from ambuswarm.wire.messages import BROKER, Close
from ambuswarm.wire.packet import Packet
from support.live import ANY_PORT, Node, agent_shell, broker_shell, kit_on, until
from support.processes import Api, running, town_scenario, wait_until
from support.towns import call_at, line

GRAPH = line(10, step_s=5)
KIT = kit_on(GRAPH, [0])


@asynccontextmanager
async def fleet(tmp_path):
    async with (
        broker_shell(KIT, tmp_path / "broker", speed=50) as broker,
        agent_shell(KIT.region, KIT.units[0], broker.address, tmp_path / "unit") as (unit, _),
    ):
        await until(lambda: broker.intake.state.units)
        yield broker, unit


async def take_a_patient(broker):
    broker.intake.submit(call_at(GRAPH, "c", 3, broker.clock.now_s(), on_scene_s=1e6))
    assert broker.commit()
    await until(lambda: broker.intake.state.served)


def break_on(monkeypatch, machine, is_fatal):
    """Returns the list of the messages that have been handled."""
    handle, handled = machine.handle, []

    def fragile(self, event, now):
        assert not hasattr(self, "is_half_changed")
        if is_fatal(self, event):
            self.is_half_changed = True
            raise KeyError("a bug")
        handled.extend(getattr(event, "messages", ()))
        return handle(self, event, now)

    monkeypatch.setattr(machine, "handle", fragile)
    return handled


def has_poison(_, event):
    return any("poison" in repr(message) for message in getattr(event, "messages", ()))


@pytest.mark.parametrize("victim", ["U00", BROKER])
async def test_a_bad_message_costs_a_few_restarts_and_nothing_else(
    tmp_path, monkeypatch, caplog, victim
):
    monkeypatch.setattr(driver, "_RECOVERED_AFTER_S", 1.0)
    handled = break_on(monkeypatch, CallIntake if victim == BROKER else Ambulance, has_poison)
    async with fleet(tmp_path) as (broker, unit):
        await take_a_patient(broker)
        await until(lambda: unit.brain.is_drained)  # so that it has no cause to speak first
        shell = broker if victim == BROKER else unit
        counters = broker.counters if victim == BROKER else unit._counters
        with closing(Node("X", graph=GRAPH)) as peer:
            peer.transport.run, acks = broker.clock.run, []
            peer.on_frame = lambda frame: acks.extend(frame.packet.acks)
            messages = Close("before"), Close("poison"), Close("after")
            for number in (1, 2):  # each is repeated until it is acknowledged
                packet = Packet("X", 1, peer.address, number, (), messages)
                send = lambda p=packet: peer.transport.send(victim, shell._transport.address, p)  # noqa: E731
                await until(lambda n=number, send=send: send() or (1, n) in acks)
        assert counters.counts["protocol_restarts"] == 3  # the packet once, the message twice
        assert {Close("before"), Close("after")} <= set(handled)
        assert unit.brain.vehicle.status.state is State.ON_SCENE
        assert broker.intake.state.served == 1
        await until(lambda: "U00" in broker.intake.members and not counters.alarms)
    assert caplog.text.count("KeyError: 'a bug'") == 1
    assert "Alarm protocol_failed" in caplog.text


async def test_a_peer_whose_bad_messages_all_differ_is_stopped_too(tmp_path, monkeypatch):
    break_on(monkeypatch, Ambulance, has_poison)
    async with fleet(tmp_path) as (broker, unit):
        with closing(Node("X", graph=GRAPH)) as peer:
            peer.transport.run, numbers = broker.clock.run, count()

            def send():
                packet = Packet("X", 1, peer.address, 0, (), (Close(f"poison {next(numbers)}"),))
                peer.transport.send("U00", unit._transport.address, packet)

            await until(lambda: send() or unit._counters.counts["dropped_unusable"] > 20)
        assert unit._counters.counts["protocol_restarts"] == 6
        await take_a_patient(broker)


async def test_a_stored_call_that_breaks_each_new_brain_is_let_go(tmp_path, monkeypatch):
    async with fleet(tmp_path) as (broker, unit):
        await take_a_patient(broker)
        broker.intake.submit(call_at(GRAPH, "waits", 5, broker.clock.now_s()))
        broker.commit()
        await until(lambda: unit._state_store.durable.calls)
        broker._driver.stop()  # so that the call is not offered again
        break_on(monkeypatch, Ambulance, lambda brain, _: brain.calls)
        await until(lambda: unit.tick() or not unit._state_store.durable.calls)
        assert unit._counters.counts["protocol_restarts"] == 4
        assert unit.brain.vehicle.status.call.id == "c"


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "unit"
    folder.mkdir()
    try:
        mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
        subprocess.run(mount, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot mount a small disk here")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    with (folder / "filler").open("ab", buffering=0) as file, pytest.raises(OSError) as caught:  # noqa: PT011, PT012
        while True:
            file.write(bytes(4096))
    assert caught.value.errno == errno.ENOSPC
    return True


async def shown(broker, capsys):
    """What `status` prints, and the metrics."""
    async with serving(build_app(broker, token=None), ANY_PORT) as address:
        await asyncio.to_thread(status, url=f"http://{address}")
        reader, writer = await asyncio.open_connection(address.host, address.port)
        writer.write(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")
        metrics = await reader.read()
        writer.close()
    return capsys.readouterr().out + metrics.decode()


async def test_a_full_disk_raises_an_alarm_and_loses_no_patient(
    tmp_path, small_disk, capsys, caplog
):
    async with broker_shell(KIT, tmp_path / "broker", speed=50) as broker:
        arguments = KIT.region, KIT.units[0], broker.address, small_disk
        async with agent_shell(*arguments) as (unit, _):
            await until(lambda: broker.intake.state.units and fill(small_disk))
            await take_a_patient(broker)
            await until(lambda: broker.unit_health["U00"].alarms)
            text = await shown(broker, capsys)
        assert "ALARM on U00: disk full." in text
        assert 'ambuswarm_alarm{alarm="disk_full",process="U00"} 1.0' in text
        assert "Alarm disk_full" in caplog.text
    async with agent_shell(*arguments) as (unit, _):  # with the disk still nearly full
        await until(lambda: hasattr(unit, "brain") and unit.alarms == ["disk_full"])
        assert unit.brain.vehicle.status.call.id == "c"
        (small_disk / "filler").unlink()
        await until(lambda: not unit.alarms)


async def test_a_disk_that_takes_nothing_stops_nothing_and_is_caught_up(tmp_path, monkeypatch):
    async with fleet(tmp_path) as (broker, unit):
        connection = unit._state_store._database._connection
        connection.execute("PRAGMA query_only = ON")
        await take_a_patient(broker)
        break_on(monkeypatch, Ambulance, has_poison)
        unit._driver.step(Packet("X", 1, broker.address, 0, (), (Close("poison"),)))
        assert unit.brain.vehicle.status.call.id == "c"  # from the record in memory
        assert unit.alarms == ["disk_failed", "protocol_failed"]
        connection.execute("PRAGMA query_only = OFF")
        await until(lambda: unit.alarms == ["protocol_failed"])
        assert (
            '"c"'
            in connection.execute("SELECT json FROM facts WHERE name = 'memory'").fetchone()[0]
        )
    with closing(StateStore(tmp_path / "unit", unit="U00", map_hash=GRAPH.content_hash)) as store:
        assert store.durable.status.state is State.ON_SCENE


# The signal has the next event take the patient off the vehicle, and then raise.
FAIL_ON_SIGNAL = """
import signal
from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.core.vehicle import SimulatedVehicle

handle = Ambulance.handle

def fail_once(brain, event, now):
    Ambulance.handle = handle
    brain.vehicle = SimulatedVehicle.parked(brain.context.routing, 0, now.scenario_s)
    raise KeyError("a bug")

signal.signal(signal.SIGUSR1, lambda *_: setattr(Ambulance, "handle", fail_once))
"""


@contextmanager
def broker_process(tmp_path):
    """Yields its API, and the command of its one unit, whose state is in `tmp_path / "unit"`."""
    scenario = town_scenario(tmp_path, units=1)
    flags = "--bind", 0, "--http", 0, "--speed", 200
    with running(tmp_path / "broker.log", "broker", scenario, *flags) as broker:
        address = broker.wait_for(r"Listening at (\S+)\.")[1]
        flags = "--unit", "U1", "--bind", 0, "--broker", address, "--state", tmp_path / "unit"
        yield Api(broker.wait_for(r"http://\S+")[0]), ("agent", scenario, *flags)


def reach_a_patient(api):
    api.submit("patient", 2, 2, on_scene_s=86_400)
    wait_until(lambda: api.call("patient")["state"] == "reached")


def test_a_real_process_whose_brain_fails_goes_on_from_its_record(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAIL_ON_SIGNAL)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with (
        broker_process(tmp_path) as (api, agent),
        running(tmp_path / "unit.log", *agent, PYTHONPATH=path) as unit,
    ):
        reach_a_patient(api)
        unit.process.send_signal(signal.SIGUSR1)
        api.submit("next", 5, 5)
        wait_until(lambda: api.get("/api/units/U1")["alarms"] == ["protocol_failed"])
        assert unit.stop() == 0
    assert unit.output.count("KeyError: 'a bug'") == 1
    map_hash = open_map(tmp_path / "town.ambumap").graph.content_hash
    with closing(StateStore(tmp_path / "unit", unit="U1", map_hash=map_hash)) as store:
        assert store.durable.status.call.id == "patient"


def test_a_real_process_on_a_full_disk_keeps_its_patient_through_a_kill(tmp_path, small_disk):
    with broker_process(tmp_path) as (api, agent):
        with running(tmp_path / "first.log", *agent) as unit:
            unit.wait_for("Joining the fleet")
            fill(small_disk)
            reach_a_patient(api)
            wait_until(lambda: api.get("/api/units/U1")["alarms"] == ["disk_full"])
            assert unit.stop(signal.SIGKILL) == -signal.SIGKILL
        with running(tmp_path / "second.log", *agent) as unit:
            assert unit.wait_for(r"State: (.*)")[1] == "on_scene, call patient."
            unit.wait_for("Alarm disk_full")
            (small_disk / "filler").unlink()
            wait_until(lambda: not api.get("/api/units/U1")["alarms"])

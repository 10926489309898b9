import asyncio
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest
from aiohttp.test_utils import TestClient, TestServer

from ambuswarm.console import live_map as live
from ambuswarm.console.api import build_app
from ambuswarm.maps.store import save_map
from ambuswarm.viewer import frame_worker as frame_worker
from support.live import agent_shell, broker_shell, kit_on, until
from support.towns import line

FRAME = "/api/map/frame"


@pytest.fixture
async def broker(tmp_path):
    graph = line(4)
    kit = replace(kit_on(graph, [0]), map_path=save_map(graph, tmp_path / "town.ambumap").path)
    async with (
        broker_shell(kit, tmp_path / "broker", speed=200.0) as shell,
        TestClient(TestServer(build_app(shell, token=None))) as client,
        agent_shell(kit.region, kit.units[0], shell.address, tmp_path / "unit"),
    ):
        await until(lambda: shell.intake.state.units)
        yield shell, client
    assert not frame_workers()


def frame_workers():
    children = psutil.Process().children()
    return [c for c in children if c.status() != "zombie" and frame_worker.__name__ in c.cmdline()]


async def test_calls_are_served_while_the_drawing_hangs(broker, monkeypatch):
    shell, client = broker
    monkeypatch.setattr(live, "FRAME_LIFE_S", 0)
    assert not frame_workers()
    await client.get(FRAME)
    (frame_builder,) = frame_workers()
    frame_builder.suspend()
    watchers = [asyncio.ensure_future(client.get(FRAME)) for _ in range(20)]
    await client.post("/api/calls", json={"id": "c1", "lat": 0, "lon": 0.002})
    await until(lambda: shell.intake.state.served)
    assert not any(watcher.done() for watcher in watchers)

    watchers.pop(0).cancel()  # a browser that gives up must not spoil the others' frame
    frame_builder.resume()
    frames = [await (await watcher).json() for watcher in watchers]
    assert len({frame["time_s"] for frame in frames}) == 1
    assert (await (await client.get(FRAME)).json())["figures"]["served"] == 1


async def test_a_painter_that_dies_is_replaced(broker):
    _, client = broker
    await client.get("/api/map/city")
    frame_workers()[0].kill()
    assert (await client.get("/api/map/streets")).status == 503
    assert (await client.get("/api/map/streets")).status == 200


def test_a_painter_ends_quietly_when_its_broker_dies_in_mid_order():
    half_an_order = (100).to_bytes(8, "little") + b"half"
    command = [sys.executable, "-m", frame_worker.__name__]
    ended = subprocess.run(command, input=half_an_order, capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")

"""How a lost link is noticed, and how a death is told from a silence."""

import asyncio
import os
import signal
import sys
from contextlib import ExitStack, asynccontextmanager, closing
from pathlib import Path

import pytest
import zmq

from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.wire import links
from ambuswarm.wire.events import LinkDown, LinkUp
from support.live import Node, until, vacant_address
from support.machines import Network

SILENT, DEAD, UP = LinkDown("B"), LinkDown("B", is_dead=True), LinkUp("B")
LISTENER = """
import asyncio
from support.live import Node

async def main():
    node = Node("B")
    print(node.address, flush=True)
    node.on_frame = lambda frame: print(frame.packet.number, flush=True)
    await asyncio.Event().wait()

asyncio.run(main())
"""


@pytest.fixture
async def a():
    with closing(Node("A")) as node:
        yield node


@asynccontextmanager
async def listening_process():
    """Yields B's process and its address. It prints the number of each packet."""
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", LISTENER),
        stdout=asyncio.subprocess.PIPE,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])},
    )
    try:
        yield child, (await child.stdout.readline()).decode().strip()
    finally:
        if child.returncode is None:
            child.kill()
        await child.communicate()


async def connect(a, address, *, closely):
    a.transport.watch({"B": address}, ["B"] * closely)
    link = a.transport._links["B", address]
    await until(lambda: link.is_connected)
    a.events.clear()


async def test_a_peer_that_starts_late_dies_and_returns_is_reported_each_time(a):
    with vacant_address() as address:
        a.transport.watch({"B": address})
        await until(lambda: a.events)
        for _ in range(2):
            with closing(Node("B", Endpoint.parse(address))) as b:
                await until(lambda: a.events[-1] == UP)
                a.send("B", address)
                await until(lambda b=b: b.numbers)
            await until(lambda: a.events[-1] == DEAD)
    assert a.events == [DEAD, *[UP, SILENT, DEAD] * 2]
    assert a.transport.links_down() == [DEAD]
    assert a.counters.counts["links_lost"] == 3


@pytest.mark.parametrize("closely", [True, False])
async def test_a_killed_process_is_dead_without_waiting_for_any_timeout(a, monkeypatch, closely):
    for name in ("CONNECT_S", "CLOSE_SILENCE_S", "SILENCE_S"):
        monkeypatch.setattr(links, name, 1000)
    async with listening_process() as (child, address):
        await connect(a, address, closely=closely)
        child.kill()
        await until(lambda: DEAD in a.events)
    assert a.events == [SILENT, DEAD]


@pytest.mark.parametrize("closely", [True, False])
async def test_a_frozen_process_is_silent_until_it_goes_on_or_is_killed(a, monkeypatch, closely):
    monkeypatch.setattr(links, "HEARTBEAT_S", 1000 if closely else 0.2)
    monkeypatch.setattr(links, "SILENCE_S", 1000 if closely else 2)
    async with listening_process() as (child, address):
        await connect(a, address, closely=closely)
        for count, number in enumerate([signal.SIGSTOP, signal.SIGCONT, signal.SIGSTOP], 1):
            child.send_signal(number)
            await until(lambda count=count: len(a.events) == count)
        child.kill()
        await until(lambda: DEAD in a.events)
    assert a.events == [SILENT, UP, SILENT, DEAD]


async def test_a_process_that_froze_before_the_close_watch_began_is_found(a, monkeypatch):
    monkeypatch.setattr(links, "HEARTBEAT_S", 1000)
    async with listening_process() as (child, address):
        await connect(a, address, closely=False)
        child.send_signal(signal.SIGSTOP)
        a.transport.watch({"B": address}, ["B"])
        await until(lambda: a.events)
        assert a.events == [SILENT]


async def test_the_quick_heartbeats_end_with_the_close_watch(a):
    with closing(Node("B")) as b:
        connections = b.transport._listener._router._descriptors
        for closely in (["B"], [], ["B"], []):
            a.transport.watch({"B": b.address}, closely)
            await until(lambda closely=closely: len(connections) == 1 + len(closely))
        assert not a.events


async def test_an_old_death_is_not_told_of_a_peer_that_has_returned(a, monkeypatch):
    monkeypatch.setattr(links, "_EAGER_DIALS", 0)
    for name in ("CONNECT_S", "_REDIAL_S"):  # so only fresh word of the peer makes it try again
        monkeypatch.setattr(links, name, 1000)
    with vacant_address() as address:
        a.send("B", address)
        link = a.transport._links["B", address]
        await until(lambda: link.is_down)
        with closing(Node("B", Endpoint.parse(address))):
            await connect(a, address, closely=False)
            assert a.counters.counts["links_lost"] == 0
        await until(lambda: DEAD in a.events)
        with closing(Node("B", Endpoint.parse(address))) as b:
            b.send("A", a.address)
            await until(lambda: UP in a.events)


async def test_a_port_that_accepts_and_hangs_up_is_silent(a):
    server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
    async with server:
        a.transport.watch({"B": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"})
        await until(lambda: a.events)
    assert a.events == [SILENT]


def test_a_network_that_cannot_be_reached_is_no_death():
    async def watch(address):
        with closing(Node("A")) as a:
            a.transport.watch({"B": address})
            await until(lambda: a.events)
            return a.events

    with ExitStack() as stack:
        network = Network(["B"], stack)
        no_route, no_machine = "10.78.0.1:7701", "10.77.0.99:7701"
        for address in (no_route, no_machine):
            assert network.at_switch(asyncio.run, watch(address)) == [SILENT]
        assert network.at_switch(asyncio.run, watch(f"{network.addresses['B']}:7701")) == [DEAD]


async def test_a_listener_outlives_heartbeats_behind_a_long_queue_on_a_broken_connection():
    """This made libzmq abort. Units of release 0.2.0 send quick heartbeats among frames."""
    async with listening_process() as (child, address):
        with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
            dealer.linger, dealer.heartbeat_ivl, dealer.heartbeat_timeout = 0, 100, 2000
            dealer.connect(f"tcp://{address}")
            with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as broken:
                dealer.send(b"x")
                assert dealer.poll(60_000)  # its refusal
                child.send_signal(signal.SIGSTOP)
                while not broken.poll(0):
                    dealer.send(b"x")
                    await asyncio.sleep(0.001)
                dealer.disable_monitor()
        child.send_signal(signal.SIGCONT)
        with closing(Node("A")) as a:
            for number in range(2000):  # it takes turns with the queue of the broken connection
                a.send("B", address, number)
                assert await asyncio.wait_for(child.stdout.readline(), 60) == b"%d\n" % number

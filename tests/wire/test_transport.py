import asyncio
import socket
from contextlib import ExitStack, closing

import msgpack
import pytest
import zmq

from ambuswarm.core.errors import InputError
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.wire import links, transport
from ambuswarm.wire.codec import MAX_FRAME_BYTES
from ambuswarm.wire.events import LinkDown, LinkUp
from support.live import Node, until, vacant_address
from support.towns import line


@pytest.fixture
async def node(monkeypatch):
    monkeypatch.setattr(transport, "_TIDY_EVERY_S", 0.05)
    with ExitStack() as stack:
        yield lambda *arguments, **more: stack.enter_context(closing(Node(*arguments, **more)))


@pytest.fixture
def vacant():
    with vacant_address() as address:
        yield address


async def test_the_first_frames_wait_for_the_connection_and_a_host_name_works(node):
    a, b = node("A"), node("B", advertise=Endpoint("localhost", 0))
    assert b.address.startswith("localhost:")
    a.transport.watch({"B": b.address})
    for number in range(200):
        a.send("B", b.address, number)
    await until(lambda: len(b.numbers) == 200)
    assert b.numbers == list(range(200))


async def test_a_peer_that_starts_late_dies_and_returns_is_reported_each_time(node, vacant):
    a = node("A")
    a.transport.watch({"B": vacant})
    await until(lambda: a.events)
    for count in (2, 4):
        b = node("B", Endpoint.parse(vacant))
        await until(lambda count=count: len(a.events) == count)
        a.send("B", vacant)
        await until(lambda b=b: b.numbers)
        b.close()
        await until(lambda count=count: len(a.events) == count + 1)
    assert a.events == [LinkDown("B"), LinkUp("B")] * 2 + [LinkDown("B")]


async def test_heartbeats_find_a_peer_that_falls_silent_without_closing(node, monkeypatch):
    monkeypatch.setattr(links, "HEARTBEAT_S", 0.2)
    monkeypatch.setattr(links, "SILENCE_S", 1.0)
    a, b, is_cut, writers = node("A"), node("B"), False, []

    async def pump(reader, writer):
        writers.append(writer)
        while data := await reader.read(65536):
            if not is_cut:
                writer.write(data)

    async def relay(reader, writer):
        far = await asyncio.open_connection(*b.address.split(":"))
        await asyncio.gather(pump(reader, far[1]), pump(far[0], writer), return_exceptions=True)

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        a.transport.watch({"B": address})
        a.send("B", address)
        await until(lambda: b.numbers)
        a.events.clear()
        is_cut = True
        await until(lambda: a.events)
        assert a.events == [LinkDown("B")]
        a.close()
        for writer in writers:
            writer.close()


async def test_sending_to_nobody_never_blocks_and_keeps_little(node, vacant):
    a = node("A")
    for _ in range(2000):
        a.send("B", vacant)
    a.send("C", "not an address")
    assert a.counters.counts["frames_sent"] <= links.QUEUED_FRAMES
    assert a.counters.counts["frames_sent"] + a.counters.counts["frames_unsent"] == 2000
    assert a.counters.counts["failed_dials"] == 1


async def test_a_link_that_nobody_watches_is_closed_and_never_reported(node):
    a = node("A")
    peer, watched = node("B"), node("C")
    a.transport.watch({"C": watched.address})
    a.send("B", peer.address)
    await until(lambda: list(a.transport._links) == [("C", watched.address)])
    peer.close()
    watched.close()  # later, so once this is reported, so would the other have been
    await until(lambda: LinkDown("C") in a.events)
    assert LinkDown("B") not in a.events


async def test_bad_input_is_dropped_counted_and_logged_and_work_goes_on(node, caplog):
    a, b = node("A"), node("B")
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 0
        stranger.connect(f"tcp://{b.address}")
        stranger.send(b"\xc1")
        stranger.send_multipart([b"two", b"parts"])
        stranger.send(msgpack.packb([99]))
        stranger.send(bytes(MAX_FRAME_BYTES + 1))
        await until(lambda: b.counters.counts["dropped_oversized"])
        stranger.send(bytes(links.HARD_LIMIT_BYTES + 1))
        with socket.create_connection(b.address.split(":")) as raw:
            raw.sendall(b"GET / HTTP/1.0\r\n\r\n")
        a.transport.watch({"B": b.address})
        a.send("B", b.address)
        await until(lambda: b.numbers)
    assert (b.counters.counts["dropped_malformed"], b.counters.counts["dropped_wrong_version"]) == (
        2,
        1,
    )
    assert "protocol version 99" in caplog.text
    assert "the limit is 1,048,576" in caplog.text


async def test_the_sender_hears_why_it_was_refused(node):
    a, b, c = node("A"), node("B", graph=line(6)), node("C")
    a.transport.watch({"B": b.address, "D": c.address})
    a.send("B", b.address)
    a.send("D", c.address)
    await until(lambda: len(a.refusals) == 2)
    other_map, other_unit = sorted(a.refusals)
    assert other_map[:2] == ("B", "wrong_map")
    assert "A has a different map" in other_map[2]
    assert other_unit == ("D", "wrong_address", f"{c.address} is C, not D.")
    assert b.numbers == c.numbers == []


async def test_a_port_in_use_is_named(node):
    taken = node("A").address
    with pytest.raises(InputError, match=f"Cannot listen on {taken}: Address already in use"):
        node("B", Endpoint.parse(taken))

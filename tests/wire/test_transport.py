import asyncio
import socket
import sys
import threading
from contextlib import ExitStack, closing, suppress

import msgpack
import pytest
import zmq

from ambuswarm.core.errors import InputError
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.wire import links, sockets, transport
from ambuswarm.wire.codec import MAX_FRAME_BYTES
from ambuswarm.wire.events import LinkDown
from ambuswarm.wire.messages import Close
from ambuswarm.wire.packet import Packet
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


async def test_sending_to_nobody_never_blocks_and_keeps_little(node, vacant):
    a = node("A")
    for _ in range(2000):
        a.send("B", vacant)
    a.send("C", "not an address")
    assert a.counters.counts["frames_sent"] <= sockets.QUEUED_FRAMES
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
        stranger.send(bytes(sockets.HARD_LIMIT_BYTES + 1))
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


ZMTP_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")


def send_parts_without_end(connection, socket_type, part_bytes):
    """As RFC 23 has it. Returns how many bytes were taken before the connection was cut."""
    ready = b"\x05READY\x0bSocket-Type" + len(socket_type).to_bytes(4) + socket_type
    part, sent = b"\x03" + part_bytes.to_bytes(8) + bytes(part_bytes), 0
    with connection, suppress(ConnectionError):
        connection.settimeout(60)
        connection.sendall(ZMTP_GREETING)
        heard = b""
        while b"READY" not in heard:
            heard += connection.recv(999) or pytest.fail("no handshake")
        connection.sendall(bytes([4, len(ready)]) + ready)
        while sent < 200 * MAX_FRAME_BYTES:
            connection.sendall(part)
            sent += len(part)
    return sent


@pytest.mark.skipif(sys.platform != "linux", reason="needs TCP_INFO")
@pytest.mark.parametrize("part_bytes", [1000, MAX_FRAME_BYTES, 4 * MAX_FRAME_BYTES])
async def test_a_message_of_many_parts_is_cut_off_at_the_limit(node, part_bytes):
    """The sender must be told even if its window is full, as it is about one time in five."""
    a, b = node("A"), node("B")
    for count in range(1, 16):
        connection = socket.create_connection(b.address.split(":"))
        sent = await asyncio.to_thread(send_parts_without_end, connection, b"DEALER", part_bytes)
        assert sent < 200 * MAX_FRAME_BYTES
        assert b.counters.counts["dropped_oversized"] == count
    a.send("B", b.address)
    await until(lambda: b.numbers)


@pytest.mark.skipif(sys.platform != "linux", reason="needs TCP_INFO")
async def test_an_answer_of_many_parts_is_cut_off_too(node):
    a = node("A")
    with socket.create_server(("127.0.0.1", 0)) as server:
        a.transport.watch({"B": f"127.0.0.1:{server.getsockname()[1]}"})
        connection, _ = await asyncio.to_thread(server.accept)
        await asyncio.to_thread(send_parts_without_end, connection, b"ROUTER", 1000)
    assert a.counters.counts["dropped_oversized"] == 1


async def test_many_large_messages_are_not_taken_for_one(node):
    a, b = node("A"), node("B")
    a.transport.watch({"B": b.address})
    for number in range(40):
        closes = (Close("x" * 100),) * 9000
        a.transport.send("B", b.address, Packet("A", 1, a.address, number, (), closes))
    await until(lambda: len(b.numbers) == 40)
    assert not b.counters.counts["dropped_oversized"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs TCP_INFO")
async def test_a_flood_of_whole_messages_cannot_fill_the_memory(node):
    b = node("B")
    with zmq.Context() as context, context.socket(zmq.DEALER) as sender:
        sender.linger, sender.sndhwm = 0, 0
        sender.connect(f"tcp://{b.address}")
        sender.send(b"hello")
        await until(lambda: b.counters.counts["dropped_malformed"])
        for _ in range(100):  # while the listener's event loop is busy, as it is with this
            last = sender.send(bytes(MAX_FRAME_BYTES), copy=False, track=True)
        last.wait(60)
        b.transport._size_guard.check_all()
    assert b.counters.counts["dropped_oversized"] == 1


class NameServer:
    """Stands in for the system's, for names that end in .test."""

    def __init__(self):
        self.host = "127.0.0.1"
        self.asked = []
        self.answers = threading.Event()
        self.answers.set()

    def getaddrinfo(self, name, port, **_):
        assert name.endswith(".test")
        self.asked.append(name)
        self.answers.wait(60)
        if self.host is None:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        return [(family, socket.SOCK_STREAM, 6, "", (self.host, port))]


@pytest.fixture
def names(monkeypatch):
    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    monkeypatch.setattr(links, "CONNECT_S", 0.3)
    monkeypatch.setattr(links, "_SLOW_LOOK_UP_S", 0.1)
    yield server
    server.answers.set()


async def test_slow_look_ups_run_side_by_side_finish_and_are_named_as_the_cause(
    node, names, caplog
):
    caplog.set_level("INFO")
    names.answers.clear()
    a = node("A")
    peers = [node(f"P{n}", advertise=Endpoint(f"p{n}.test", 0)) for n in range(30)]
    a.transport.watch({peer.name: peer.address for peer in peers})
    for peer in peers:
        a.send(peer.name, peer.address)
    await until(lambda: len(a.events) == len(names.asked) == 30)  # long past the time to redial
    assert "is down: the look-up of the name p7.test has not finished" in caplog.text
    assert a.counters.counts["slow_look_ups"] == 30
    names.answers.set()
    await until(lambda: all(peer.numbers for peer in peers) and not a.transport.links_down())


async def test_an_answer_is_kept_though_its_link_was_given_up(node, names):
    names.answers.clear()
    a, b = node("A"), node("B", advertise=Endpoint("b.test", 0))
    a.send("B", b.address)
    await until(lambda: not a.transport._links)
    names.answers.set()
    await until(lambda: not a.transport._resolver.is_looking_up("b.test"))
    names.answers.clear()
    a.send("B", b.address, 2)
    await until(lambda: b.numbers == [2])


async def test_the_last_good_address_serves_until_there_is_a_new_one(node, names, vacant, caplog):
    port = Endpoint.parse(vacant).port
    a, address = node("A"), f"b.test:{port}"
    a.transport.watch({"B": address})
    for answer, host in [("127.0.0.1",) * 2, (None, "127.0.0.1"), ("127.0.0.2",) * 2]:
        names.host = answer
        if answer is None:
            await until(lambda: "Keeping its last address, 127.0.0.1" in caplog.text)
        b = node("B", Endpoint(host, port))
        await until(lambda b=b: a.send("B", address) or b.numbers)
        b.close()


async def test_a_name_with_only_an_ipv6_address_reaches_a_bundles_listener(node, names):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6 here")
    names.host = "::1"
    a, b = node("A"), node("B", Endpoint("0.0.0.0", 0), Endpoint("b.test", 0))
    a.send("B", b.address, 6)
    a.send("B", b.address.replace("b.test", "127.0.0.1"), 4)
    await until(lambda: sorted(b.numbers) == [4, 6])

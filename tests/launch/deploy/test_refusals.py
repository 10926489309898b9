"""Keys at work, on real sockets with the bundles that `deploy` writes."""

import asyncio
import shutil
import subprocess
import sys
from dataclasses import dataclass, field

import pytest

from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.logs import Counters
from ambuswarm.wire.codec import Codec
from ambuswarm.wire.keys import open_keyring
from ambuswarm.wire.messages import Close, Hello, PeerInfo
from ambuswarm.wire.operator_key import Operator
from ambuswarm.wire.packet import Packet
from ambuswarm.wire.transport import ListenConfig, Transport
from support.fleets import deploy, run, write_scenario
from support.live import until
from support.towns import line

UNITS = {"A": 0, "B": 1, "C": 2}


@dataclass
class Node:
    """A process's transport, and all that it let through."""

    name: str
    keyring: object
    packets: list = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)

    def __post_init__(self):
        listen_config = ListenConfig(self.name, Endpoint("127.0.0.1", 0), keyring=self.keyring)
        self.transport = Transport(listen_config, Codec(line(3)), self, self.counters)
        self.address = self.transport.address

    def on_frame(self, frame):
        self.packets.append(frame.packet)

    def on_link(self, event):
        pass

    def on_refusal(self, peer, reason, why):
        pass

    def send(self, to, message=None, *, sender=None):
        packet = Packet(sender or self.name, 1, self.address, 0, (), (message or Close("c1"),))
        self.transport.send(to.name, to.address, packet)

    def link_to(self, *peers):
        self.transport.watch({peer.name: peer.address for peer in peers})


async def send_until(sender, receiver, condition):
    """The transport drops what it cannot deliver, so one frame might prove nothing."""
    await until(lambda: condition() or sender.send(receiver))


@pytest.fixture
def fleet(tmp_path):
    scenario = write_scenario(tmp_path, UNITS)
    return deploy(scenario, dict.fromkeys(["broker", *UNITS], "127.0.0.1"))


@pytest.fixture
async def start(fleet, tmp_path):
    nodes = []

    def start(name, *, keys=None, secured=True):
        """On a copy of the bundle, as on another machine."""
        machine = shutil.copytree(keys or fleet / "bundles" / name, tmp_path / f"m{len(nodes)}")
        nodes.append(Node(name, open_keyring(machine, machine / "state") if secured else None))
        return nodes[-1]

    yield start
    for node in nodes:
        node.transport.close()


async def push(fleet, node, *flags):
    to = f"{node.name}={node.address}"
    return await asyncio.to_thread(
        run, "keys", "push", fleet, "--to", to, "--timeout-s", 60, *flags
    )


async def test_an_unknown_key_is_refused_until_it_is_added(fleet, start):
    a = start("A")
    assert run("keys", "add", fleet, "D") == 0
    d = start("D")
    await send_until(d, a, lambda: a.counters.counts["refused_keys"])
    assert a.packets == []
    assert await push(fleet, a) == 0
    await send_until(d, a, lambda: a.packets)


async def test_a_peer_without_keys_is_refused(start):
    a, bare = start("A"), start("B", secured=False)
    await send_until(bare, a, lambda: bare.counters.counts["failed_handshakes"])
    assert a.packets == []


async def test_nothing_is_sent_to_a_listener_with_the_wrong_key(fleet, start):
    a, impostor = start("A"), start("B", keys=fleet / "bundles" / "C")
    await send_until(a, impostor, lambda: a.counters.counts["failed_handshakes"])
    assert impostor.packets == []


async def test_a_revocation_spreads_and_cuts_open_connections(fleet, start):
    broker, a, b, c = map(start, ["broker", *UNITS])
    broker.link_to(a)
    a.link_to(broker, b)
    b.link_to(a, c)
    c.send(b)
    b.send(c)
    await until(lambda: b.packets and c.packets)

    assert run("keys", "revoke", fleet, "C") == 0
    assert await push(fleet, broker) == 0
    await until(lambda: b.keyring.key_of("C") is None)
    b.send(c)
    c.send(b)
    await until(lambda: b.counters.counts["dropped_revoked_key"])
    restarted = start("C", keys=fleet.parent / "m3")
    await send_until(restarted, b, lambda: b.counters.counts["refused_keys"])
    assert (len(b.packets), len(c.packets)) == (1, 1)


async def test_a_unit_that_was_away_catches_up_when_it_links(fleet, start):
    a, b = start("A"), start("B")
    assert run("keys", "revoke", fleet, "C") == 0
    assert await push(fleet, a) == 0
    assert b.keyring.edition == 1
    b.link_to(a)
    await until(lambda: b.keyring.edition == 2)


@pytest.mark.parametrize("where", ["frame", "packet", "greeting"])
async def test_a_unit_that_claims_anothers_id_is_refused(fleet, start, where):
    a = start("A")
    b = start("C" if where == "frame" else "B", keys=fleet / "bundles" / "B")
    greeting = Hello(PeerInfo("C", (1, 1), b.address, 0, 0), 1, (), (), False)
    b.send(a, greeting if where == "greeting" else None, sender="C" if where == "packet" else None)
    await until(lambda: a.counters.counts["dropped_wrong_sender"])
    assert a.packets == []


async def test_a_push_from_an_old_copy_of_the_folder_is_not_taken_for_success(fleet, start, capsys):
    a, backup = start("A"), shutil.copytree(fleet, fleet.with_name("backup"))
    assert run("keys", "revoke", fleet, "B") == 0
    assert await push(fleet, a) == 0
    assert run("keys", "revoke", backup, "C") == 0
    assert await push(backup, a) == 2
    assert "not in force" in capsys.readouterr().err
    assert run("keys", "revoke", backup, "C") == 0
    assert await push(backup, a) == 0
    assert (a.keyring.key_of("B"), a.keyring.key_of("C")) == (None, None)
    assert Operator(backup / "operator").allow_list().edition == 3


async def test_a_push_that_nobody_takes_fails(fleet, start, capsys):
    assert await push(fleet, start("A", secured=False), "--timeout-s", 0.3) == 1
    assert "Nobody took" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("agent", ["--bind", "0.0.0.0:0"], "or say --insecure"),
        ("broker", ["--bind", "0.0.0.0:0"], "or say --insecure"),
        ("broker", ["--http", "0.0.0.0:0"], "Give a token file"),
        ("agent", ["--crew", "0.0.0.0:0"], "Give --crew-token-file"),
        ("agent", ["--keys", "B"], "that of B, not of A"),
    ],
)
def test_a_process_does_not_start_unprotected(fleet, command, flags, message):
    kit = "A" if command == "agent" else "broker"
    done = subprocess.run(
        [sys.executable, "-m", "ambuswarm", command, kit, *flags],
        cwd=fleet / "bundles",
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 2
    assert message in done.stderr

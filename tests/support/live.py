"""The shells of a broker and its units in the test's own event loop, on real sockets."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, contextmanager

from ambuswarm.agents.shell.process import AgentShell
from ambuswarm.broker.shell import BrokerShell, Schedule
from ambuswarm.core.calls import SimulatedOutcome
from ambuswarm.launch.commands.process_flags import parse_brokers
from ambuswarm.launch.local.supervisor import reserve_address
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.lifetime import Lifetime
from ambuswarm.runtime.logs import Counters
from ambuswarm.scenario.kit import Kit
from ambuswarm.wire.codec import Codec
from ambuswarm.wire.messages import BROKER
from ambuswarm.wire.packet import Packet
from ambuswarm.wire.transport import ListenConfig, Transport

from .towns import fleet_at, line, region_of

ANY_PORT = Endpoint("127.0.0.1", 0)


class Node:
    """A transport, and all that it has been told."""

    def __init__(self, name, bind=ANY_PORT, advertise=None, graph=None, codec=Codec):
        self.name, self.numbers, self.events, self.refusals = name, [], [], []
        self.counters = Counters()
        codec = codec(graph or line(5))
        self.transport = Transport(ListenConfig(name, bind, advertise), codec, self, self.counters)
        self.address = self.transport.address
        self.is_open = True

    def send(self, to, address, number=1):
        self.transport.send(to, address, Packet(self.name, 1, self.address, number, (), ()))

    def on_frame(self, frame):
        self.numbers.append(frame.packet.number)

    def on_link(self, event):
        self.events.append(event)

    def on_refusal(self, peer, reason, why):
        self.refusals.append((peer, reason, why))

    def close(self):
        if self.is_open:
            self.is_open = False
            self.transport.close()


def kit_on(graph, homes):
    return Kit(
        region_of(graph), None, "", fleet_at(graph, homes), (), (SimulatedOutcome(60.0, None),)
    )


@contextmanager
def vacant_address():
    """One of our own, at which nobody listens yet."""
    with ExitStack() as ports:
        yield reserve_address(ports)


async def until(condition, deadline_s=60):
    async with asyncio.timeout(deadline_s):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


@asynccontextmanager
async def broker_shell(
    kit, state, *, bind=ANY_PORT, lifetime=None, name=BROKER, peers=None, keep_days=None, **schedule
):
    lifetime = lifetime or Lifetime()
    shell = BrokerShell(
        kit,
        ListenConfig(name, bind),
        state=state,
        schedule=Schedule(**schedule),
        peers=peers,
        keep_days=keep_days,
    )
    with shell.running(lifetime):
        try:
            yield shell
        finally:
            lifetime.stop()
            await lifetime.wait()


@asynccontextmanager
async def agent_shell(region, spec, broker_address, state, *, goodbye=False, adapter=None):
    """Yields the shell, and its task."""
    listen_config, lifetime = ListenConfig(spec.id, ANY_PORT), Lifetime()
    shell = AgentShell(
        region,
        spec,
        listen_config,
        brokers=parse_brokers("--broker", broker_address),
        state=state,
        adapter=adapter,
    )
    task = asyncio.create_task(shell.run(lifetime))
    try:
        yield shell, task
    finally:
        lifetime.stop(abruptly=not goodbye)
        await task

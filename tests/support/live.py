"""The shells of a broker and its units in the test's own event loop, on real sockets."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, contextmanager

from ambuswarm.agents.shell.process import AgentShell
from ambuswarm.broker.shell import BrokerShell, Schedule
from ambuswarm.core.calls import Care
from ambuswarm.launch.local.supervisor import reserve_address
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.lifetime import Lifetime
from ambuswarm.scenario.kit import Kit
from ambuswarm.wire.messages import BROKER
from ambuswarm.wire.transport import ListenConfig

from .towns import fleet_at, region_of

ANY_PORT = Endpoint("127.0.0.1", 0)


def kit_on(graph, homes):
    return Kit(region_of(graph), None, "", fleet_at(graph, homes), (), (Care(60.0, None),))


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
async def broker_shell(kit, state, *, bind=ANY_PORT, lifetime=None, **schedule):
    lifetime = lifetime or Lifetime()
    shell = BrokerShell(kit, ListenConfig(BROKER, bind), state=state, schedule=Schedule(**schedule))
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
        broker=Endpoint.parse(broker_address),
        state=state,
        adapter=adapter,
    )
    task = asyncio.create_task(shell.run(lifetime))
    try:
        yield shell, task
    finally:
        lifetime.stop(abruptly=not goodbye)
        await task

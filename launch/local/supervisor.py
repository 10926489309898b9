"""A local swarm: brokers, and one process for each unit, on loopback."""

from __future__ import annotations

import asyncio
import secrets
import socket
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from urllib.parse import quote

from msgspec import structs

from ...agents.shell.state_store import read_counters
from ...broker.journal import Journal
from ...core.calls import Call
from ...core.errors import InputError
from ...core.kernel.status import is_interpreted
from ...records.folder import marked_as_running
from ...records.run import RunRecord
from ...runtime.addresses import HTTP_PORT, LOOPBACK
from ...runtime.files import write_json
from ...runtime.lifetime import Lifetime
from ...runtime.supervision import Kill, Killed, Progress, Revive, SupervisorMessage
from ...scenario.city import City
from ...scenario.kit import MAP_FILE, write_broker_kit, write_unit_kit
from ...wire.keys import SECRET_FILE
from ...wire.messages import BROKER, broker_names, check_brokers
from ...wire.operator_key import Operator
from .child import Child
from .fork_server import ForkServer

PROCESSES_FILE = "processes.json"
MAX_UNITS = 200

# Counted in turns of the watchdog, so that a machine that was asleep does not lose patience.
_HUNG_AFTER_S = 120 if is_interpreted() else 15  # interpreted, one search can take seconds
_START_WITHIN_S = 120


class LocalSwarm:
    """`scratch` takes the kits and the state, and `out` the logs and the process ids.

    With no `http_port`, it takes the usual one if that is free. `cold` is as in `ForkServer`.
    With `keys`, the links are encrypted as in a deployed fleet.
    """

    def __init__(
        self,
        city: City,
        calls: Sequence[Call],
        *,
        speed: float,
        scratch: Path,
        out: Path,
        http_port: int | None = None,
        brokers: int = 1,
        cold: bool = False,
        keys: bool = False,
        log_level: str = "info",
        positioning: str | None = None,
        on_note: Callable[[str], None] = lambda _: None,
    ) -> None:
        if len(city.fleet) > MAX_UNITS:
            raise InputError(
                f"{len(city.fleet):,} units are too many for one machine, where the limit is "
                f"{MAX_UNITS}. Use `simulate`, or `deploy` to several."
            )
        check_brokers(brokers, [spec.id for spec in city.fleet])
        if http_port and http_port + brokers > 2**16:
            raise InputError(f"{brokers} ports from {http_port} go past the last, 65535.")
        self.url = ""  # of the first broker
        self.urls: list[str] = []  # of each broker
        self.joined_after_s = inf  # from the start until every unit had joined
        self.progress = Progress([], False, 0, 0, 0, False)
        self._brokers = broker_names(brokers)
        self._reporting: set[str] = set()  # brokers that have served HTTP
        self._city = city
        self._calls = calls
        self._speed = speed
        self._scratch = scratch
        self._out = out
        self._http_port = http_port
        self._fork_server = ForkServer(cold=cold)
        self._operator = Operator.create(scratch / "operator") if keys else None
        self._log_level = log_level
        self._rule_flags = [f"--positioning={positioning}"] if positioning else []
        self._on_note = on_note
        self._children: dict[str, Child] = {}
        self._silent_s: Counter[str] = Counter()
        self._heard: set[str] = set()  # since they last started

    @property
    def pids(self) -> dict[str, int]:
        return {name: child.pid for name, child in self._children.items() if child.pid}

    @asynccontextmanager
    async def running(self, lifetime: Lifetime) -> AsyncIterator[None]:
        """A process that cannot be kept alive ends `lifetime`. None outlasts the block."""
        with ExitStack() as ports, closing(self._fork_server):
            self._began_s = time.monotonic()
            self._prepare(ports)
            states = [self._scratch / name for name in self._brokers]
            ports.enter_context(marked_as_running(self._out, states))
            for child in self._children.values():
                lifetime.start(child.keep_alive())
            lifetime.start(self._watch())
            try:
                yield
            finally:
                lifetime.stop()
                try:
                    await lifetime.wait()
                finally:
                    children, count = list(self._children.values()), len(self._brokers)
                    # The brokers go first, or they would record the units as lost.
                    for group in (children[:count], children[count:]):
                        await asyncio.gather(*(child.end() for child in group))

    def kill(self, name: str) -> None:
        """A unit stays dead until it is revived. A broker comes back by itself."""
        self._children[name].kill(hold=name not in self._brokers)
        self._tell_killed()

    def revive(self, name: str) -> None:
        self._children[name].revive()
        self._tell_killed()

    def results(self) -> RunRecord:
        """The run's record. Call this once the processes have ended."""
        map_hash = self._city.region.graph.content_hash
        with ExitStack() as stack:
            journals = [
                stack.enter_context(closing(Journal(self._scratch / name, map_hash=map_hash)))
                for name in self._brokers
            ]
            record = journals[0].run_record([spec.id for spec in self._city.fleet], *journals[1:])
            counters = sum((Counter(journal.counters()) for journal in journals), Counter[str]())
        for index in range(len(self._city.fleet)):
            counters.update(read_counters(self._scratch / str(index)))
        counters["restarts"] = sum(max(child.starts - 1, 0) for child in self._children.values())
        record.messages = counters.pop("packets", 0)
        record.counters = dict(sorted(counters.items()))
        return record

    def _prepare(self, ports: ExitStack) -> None:
        https = [_reserve_http(ports, self._http_port, n) for n in range(len(self._brokers))]
        self.urls = [f"http://{http}" for http in https]
        self.url = self.urls[0]
        addresses = {name: reserve_address(ports) for name in self._brokers}
        run = [f"--speed={self._speed!r}", f"--calls={len(self._calls)}"]
        run.append(f"--run={secrets.token_hex(4)}")
        for name, http in zip(self._brokers, https, strict=True):
            folder = self._scratch / name
            write_broker_kit(folder, self._city, calls=self._calls, link_map=True)
            peers = ",".join(address for peer, address in addresses.items() if peer != name)
            own = [f"--name={name}", f"--bind={addresses[name]}", f"--http={http}"]
            own.append(f"--peer-url={','.join(f'http://{one}' for one in https if one != http)}")
            self._add(name, "broker", folder, *own, f"--peer={peers}", *run)
        city = replace(self._city, map_path=self._scratch / BROKER / MAP_FILE)
        for index, spec in enumerate(city.fleet):
            folder = self._scratch / str(index)
            write_unit_kit(folder, city, spec, link_map=True)
            self._add(
                spec.id,
                "agent",
                folder,
                f"--bind={reserve_address(ports)}",
                f"--broker={','.join(addresses.values())}",
                *self._rule_flags,
            )
        if self._operator:
            self._operator.copy_list_to(
                key.parent for key in self._scratch.glob(f"*/{SECRET_FILE}")
            )

    def _add(self, name: str, command: str, folder: Path, *options: str) -> None:
        log_path = self._out / "logs" / f"{quote(name, safe=' ')[:200]}.log"
        log_path.parent.mkdir(exist_ok=True)
        log_path.write_bytes(b"")
        arguments = [
            command,
            str(folder),
            f"--state={folder}",
            f"--log-level={self._log_level}",
            *options,
        ]
        if self._operator:
            self._operator.enrol({name: folder})
            arguments.append(f"--keys={folder}")
        self._children[name] = Child(
            name,
            arguments,
            log_path,
            self._fork_server,
            on_change=self._on_change,
            on_message=partial(self._on_message, name),
        )

    def _on_change(self, child: Child) -> None:
        write_json(self._out / PROCESSES_FILE, self.pids)
        self._heard.discard(child.name)
        del self._silent_s[child.name]
        if child.pid is None:
            what = "was killed" if child.is_held else "died, and is started again"
            self._on_note(f"{child.name} {what}.")
        elif child.name in self._brokers:
            self._tell_killed()

    def _on_message(self, sender: str, message: SupervisorMessage) -> None:
        match message:
            case Progress():
                self._take_progress(sender, message)
                if len(message.members) >= len(self._city.fleet):
                    self.joined_after_s = min(self.joined_after_s, time.monotonic() - self._began_s)
                for name in (sender, *message.members):
                    self._heard.add(name)
                    del self._silent_s[name]
            case Kill(name):
                self.kill(name)
            case Revive(name):
                self.revive(name)

    def _take_progress(self, broker: str, progress: Progress) -> None:
        """Ignore a broker that is catching up, since it knows less than was shown already."""
        self._reporting.add(broker)
        shown, are_all_up = self.progress, len(self._reporting) == len(self._brokers)
        if progress.received >= shown.received or not self._brokers[1:]:
            self.progress = structs.replace(
                progress, has_started=shown.has_started or (progress.has_started and are_all_up)
            )

    def _tell_killed(self) -> None:
        killed = Killed([name for name, child in self._children.items() if child.is_held])
        for broker in self._brokers:
            if supervisor_pipe := self._children[broker].supervisor_pipe:
                supervisor_pipe.send(killed)

    async def _watch(self) -> None:
        """Kill any process that hangs, so that it starts again and can finish with its patient."""
        while True:
            await asyncio.sleep(1)
            is_broker_heard = any(
                name in self._heard and not self._silent_s[name] for name in self._brokers
            )
            for name in self.pids if is_broker_heard else self._brokers:
                self._silent_s[name] += 1
                limit_s = _HUNG_AFTER_S if name in self._heard else _START_WITHIN_S
                if self._silent_s[name] > limit_s:
                    self._on_note(f"{name} has been silent for {limit_s} s.")
                    self._children[name].kill()


def _reserve_http(ports: ExitStack, port: int | None, index: int) -> str:
    port = port and port + index
    try:
        return reserve_address(ports, HTTP_PORT + index if port is None else port)
    except OSError as error:
        if port is None:
            return reserve_address(ports)
        raise InputError(f"Cannot serve HTTP on port {port}: {error.strerror}.") from error


def reserve_address(ports: ExitStack, port: int = 0) -> str:
    """An address that stays free for a process, across its restarts.

    Linux lets a listener share a port with a socket that is merely bound, and meanwhile gives
    that port to nobody else. Other systems do not, so there the port is only found free.
    """
    holder = ports.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, port != 0)
    holder.bind((LOOPBACK, port))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    address = f"{LOOPBACK}:{holder.getsockname()[1]}"
    if sys.platform != "linux":
        holder.close()
    return address

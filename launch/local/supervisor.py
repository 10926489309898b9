"""A local swarm: a broker and one process for each unit, on loopback."""

from __future__ import annotations

import asyncio
import json
import socket
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import replace
from math import inf
from pathlib import Path
from urllib.parse import quote

from ...agents.shell.state_store import read_counters
from ...broker.journal import Journal
from ...core.calls import Call
from ...core.errors import InputError
from ...records.run import RunRecord
from ...runtime.addresses import HTTP_PORT, LOOPBACK
from ...runtime.files import replacing
from ...runtime.lifetime import Lifetime
from ...runtime.supervision import CrewUpdate, Kill, Killed, Progress, Revive
from ...scenario.city import City
from ...scenario.kit import MAP_FILE, write_broker_kit, write_unit_kit
from ...wire.messages import BROKER
from .child import Child
from .fork_server import ForkServer

PROCESSES_FILE = "processes.json"
MAX_UNITS = 200

# Counted in turns of the watchdog, so that a machine that was asleep does not lose patience.
_HUNG_AFTER_S = 15
_START_WITHIN_S = 120


class LocalSwarm:
    """`scratch` takes the kits and the state, and `out` the logs and the process ids.

    With no `http_port`, it takes the usual one if that is free. `cold` is the fork server's.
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
        cold: bool = False,
        log_level: str = "info",
        on_note: Callable[[str], None] = lambda _: None,
    ) -> None:
        if len(city.fleet) > MAX_UNITS:
            raise InputError(
                f"{len(city.fleet):,} units are too many for one machine, where the limit is "
                f"{MAX_UNITS}. Use `simulate`, or `deploy` to several."
            )
        self.url = ""
        self.joined_after_s = inf  # from the start until every unit had joined
        self.progress = Progress([], False, 0, 0, 0, False)
        self._city = city
        self._calls = calls
        self._speed = speed
        self._scratch = scratch
        self._out = out
        self._http_port = http_port
        self._fork_server = ForkServer(cold=cold)
        self._log_level = log_level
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
                    broker, *units = self._children.values()
                    await broker.end()  # first, or it would record the units as lost
                    await asyncio.gather(*(unit.end() for unit in units))

    def kill(self, name: str) -> None:
        """A unit stays dead until it is revived. The broker comes back by itself."""
        self._children[name].kill(hold=name != BROKER)
        self._tell_killed()

    def revive(self, name: str) -> None:
        self._children[name].revive()
        self._tell_killed()

    def results(self) -> RunRecord:
        """Once the processes have ended."""
        map_hash = self._city.region.graph.content_hash
        with closing(Journal(self._scratch / BROKER, map_hash=map_hash)) as journal:
            record = journal.run_record([spec.id for spec in self._city.fleet])
            counters = Counter(journal.counters())
        for index in range(len(self._city.fleet)):
            counters.update(read_counters(self._scratch / str(index)))
        counters["restarts"] = sum(max(child.starts - 1, 0) for child in self._children.values())
        record.messages = counters.pop("packets", 0)
        record.counters = dict(sorted(counters.items()))
        return record

    def _prepare(self, ports: ExitStack) -> None:
        http = _reserve_http(ports, self._http_port)
        self.url = f"http://{http}"
        broker, folder = reserve_address(ports), self._scratch / BROKER
        write_broker_kit(folder, self._city, calls=self._calls, link_map=True)
        options = [f"--http={http}", f"--speed={self._speed!r}", f"--calls={len(self._calls)}"]
        self._add(BROKER, "broker", folder, f"--bind={broker}", *options)
        city = replace(self._city, map_path=folder / MAP_FILE)
        for index, spec in enumerate(city.fleet):
            folder = self._scratch / str(index)
            write_unit_kit(folder, city, spec, link_map=True)
            self._add(
                spec.id, "agent", folder, f"--bind={reserve_address(ports)}", f"--broker={broker}"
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
        self._children[name] = Child(
            name,
            arguments,
            log_path,
            self._fork_server,
            on_change=self._on_change,
            on_word=self._on_word,
        )

    def _on_change(self, child: Child) -> None:
        with replacing(self._out / PROCESSES_FILE) as draft:
            draft.write_text(json.dumps(self.pids, indent=2) + "\n", encoding="utf-8")
        self._heard.discard(child.name)
        del self._silent_s[child.name]
        if child.pid is None:
            what = "was killed" if child.is_held else "died, and is started again"
            self._on_note(f"{child.name} {what}.")
        elif child.name == BROKER:
            self._tell_killed()

    def _on_word(self, word: CrewUpdate) -> None:
        match word:
            case Progress():
                self.progress = word
                if len(word.members) >= len(self._city.fleet):
                    self.joined_after_s = min(self.joined_after_s, time.monotonic() - self._began_s)
                for name in (BROKER, *word.members):
                    self._heard.add(name)
                    del self._silent_s[name]
            case Kill(name):
                self.kill(name)
            case Revive(name):
                self.revive(name)

    def _tell_killed(self) -> None:
        if supervisor_pipe := self._children[BROKER].supervisor_pipe:
            supervisor_pipe.say(
                Killed([name for name, child in self._children.items() if child.is_held])
            )

    async def _watch(self) -> None:
        """A process that hangs is as good as dead, and may have a patient to finish."""
        while True:
            await asyncio.sleep(1)
            is_broker_heard = BROKER in self._heard and not self._silent_s[BROKER]
            for name in self.pids if is_broker_heard else [BROKER]:
                self._silent_s[name] += 1
                limit_s = _HUNG_AFTER_S if name in self._heard else _START_WITHIN_S
                if self._silent_s[name] > limit_s:
                    self._on_note(f"{name} has been silent for {limit_s} s.")
                    self._children[name].kill()


def _reserve_http(ports: ExitStack, port: int | None) -> str:
    try:
        return reserve_address(ports, HTTP_PORT if port is None else port)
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

"""Measurements of a swarm of real processes, driven through its HTTP API as a user would.

`start_up_s` ends when every unit has joined, and `settled_s` when they have also chosen posts.
`intake_to_order_ms` runs from the broker's receipt of a call, before its journal write, to the
unit's order. `request_to_event_ms` is the same as the client sees it.
`hurried_intake_to_order_ms` has only 0.2 s between calls, so that repositioning competes.
"""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote

import aiohttp
import numpy as np
import psutil
import zmq
from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...scenario.city import City
from ...wire.messages import BROKER
from ..planning.placement import place_fleet
from .data_use import bytes_per_s, can_count_data
from .watcher import Watcher

_MB = 2**20
_DAY_S = 86_400
_ROUND_TRIPS = 2000
_FRAME_BYTES = 200
_SOME_WAY_DEGREES = 0.002
_REST_S, _LONGEST_REST_S = 0.4, 6.0
_RESTING_CPU_PERCENT = 0.8
_SPEED_TO_POSTS = 60.0

Figures = dict[str, Any]


class Swarm(Protocol):
    url: str
    joined_after_s: float

    @property
    def pids(self) -> dict[str, int]: ...

    def kill(self, name: str) -> None: ...

    def revive(self, name: str) -> None: ...


class Launch(Protocol):
    def __call__(
        self,
        city: City,
        calls: Sequence[Call],
        speed: float,
        /,
        *,
        cold: bool,
        in_service: bool = False,
    ) -> AbstractAsyncContextManager[Swarm]:
        """The block begins once the fleet has settled. With `cold`, each process starts as a
        command of its own, and not by forking; only then is its memory that of a deployed one.
        With `in_service`, there are two brokers, and keys."""


@dataclass(frozen=True)
class Plan:
    units: int = 30
    calls: int = 100
    idle_s: float = 20.0
    data_s: float = 120.0  # a whole number of minutes holds its fair share of heartbeats
    failures: int = 3  # of each kind
    burst_units: int = 20
    burst_calls: int = 30
    soak_days: float = 0.0
    soak_speed: float = 3000.0
    quiet_s: float = 2.0  # with no event for this long, the swarm counts as settled
    seed: int = 0


async def bench_live(
    city: City, plan: Plan, launch: Launch, on_stage: Callable[[str], None]
) -> Figures:
    on_stage("One ZeroMQ round trip")
    figures: Figures = {"round_trip_ms": _spread(round_trips_s(), 1000)}
    crash, *places = city.source.draw(count=2 * plan.calls + 1, seed=plan.seed)
    on_stage(f"Starting {plan.units} units")
    staffed = _with_fleet(city, plan.units)
    figures |= {"units": plan.units, "vertices": city.region.graph.vertex_count}
    async with _watched(launch, staffed, cold=False) as (swarm, _, settled_s):
        figures |= {"start_up_s": swarm.joined_after_s, "settled_s": settled_s}
    async with _watched(launch, staffed, cold=True) as (swarm, watcher, _):
        figures["cold_start_up_s"] = swarm.joined_after_s
        await watcher.settle(plan.quiet_s)
        on_stage("Idling")
        figures["idle_cpu_percent"] = await _idle_cpu(swarm, plan.idle_s)
        on_stage(f"{plan.calls} calls, one at a time")
        figures |= await _dispatch_times(watcher, places[::2], lambda: _rest(swarm))
        on_stage(f"{plan.calls} more, while the fleet still repositions")
        hurried = await _dispatch_times(
            watcher, places[1::2], lambda: watcher.settle(plan.quiet_s / 10)
        )
        figures["hurried_intake_to_order_ms"] = hurried["intake_to_order_ms"]
        await watcher.settle(plan.quiet_s)
        figures["memory_mb"] = _memory_mb(swarm)
        figures["private_memory_mb"] = _memory_mb(swarm, lambda p: p.memory_full_info().uss)
        if sys.platform == "linux":
            figures["peak_memory_mb"] = _memory_mb(swarm, _peak_bytes)
        if plan.failures:
            on_stage("Killing and stopping processes")
            figures["new_unit_s"] = await _failovers(swarm, watcher, city, plan)
    if plan.data_s and can_count_data():
        on_stage("Idling with two brokers and keys")
        figures["idle_data_mb_per_day"] = await _idle_data(staffed, plan, launch)
    elif plan.data_s:
        on_stage("Data use is not measured, as that needs the program ss, from Linux's iproute2.")
    if plan.burst_calls:
        on_stage(f"{plan.burst_calls} calls at one address")
        staffed = _with_fleet(city, plan.burst_units)
        async with _watched(launch, staffed, cold=False) as (_, watcher, _):
            figures["burst"] = await _burst(watcher, crash, plan)
    if plan.soak_days:
        on_stage(f"{plan.soak_days:g} days of calls")
        figures["soak"] = await _soak(city, plan, launch)
    return figures


def _with_fleet(city: City, units: int) -> City:
    """The city with a fleet that is always on duty, and no waits that would add to a timing."""
    rules = city.region.rules
    rules = structs.replace(
        rules,
        service=structs.replace(rules.service, call_handling_s=0.0, call_handling=None),
        dispatch=structs.replace(rules.dispatch, order_patience_s=0.0),
    )
    city = city.with_config(rules=rules)
    return replace(city, fleet=place_fleet(city.region, units))


@asynccontextmanager
async def _watched(
    launch: Launch, city: City, *, cold: bool
) -> AsyncIterator[tuple[Swarm, Watcher, float]]:
    began_s = time.perf_counter()
    async with launch(city, (), 1.0, cold=cold) as swarm:
        settled_s = time.perf_counter() - began_s
        async with aiohttp.ClientSession(swarm.url) as session:
            watcher = Watcher(session)
            async with watcher.listening():
                yield swarm, watcher, settled_s


def _spread(values: Sequence[float], scale: float = 1.0) -> Figures:
    median, p99, most = (scale * np.percentile(values, [50, 99, 100])).tolist()
    return {"count": len(values), "median": median, "p99": p99, "max": most}


def _echo(address: str) -> None:
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.rcvtimeo = 60_000
        socket.connect(address)
        for _ in range(_ROUND_TRIPS + 1):
            socket.send(socket.recv())


def round_trips_s() -> list[float]:
    """The least possible latency: an echo from another process, over TCP on loopback."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.rcvtimeo = socket.sndtimeo = 60_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        echo = multiprocessing.get_context("spawn").Process(target=_echo, args=[address])
        echo.start()
        times_s = []
        try:
            for _ in range(_ROUND_TRIPS + 1):
                began_s = time.perf_counter()
                socket.send(bytes(_FRAME_BYTES))
                socket.recv()
                times_s.append(time.perf_counter() - began_s)
        finally:
            echo.kill()
            echo.join()
    return times_s[1:]  # the first waited for the process


def _by_role(values: dict[str, float]) -> Figures:
    agents = [value for name, value in values.items() if name != BROKER]
    return {"agent_mean": float(np.mean(agents)), "agent_max": max(agents), BROKER: values[BROKER]}


async def _idle_cpu(swarm: Swarm, span_s: float) -> Figures:
    def used_s() -> dict[str, float]:
        return {name: sum(psutil.Process(pid).cpu_times()[:2]) for name, pid in swarm.pids.items()}

    before = used_s()
    await asyncio.sleep(span_s)
    return _by_role({name: 100 * (s - before[name]) / span_s for name, s in used_s().items()})


async def _idle_data(city: City, plan: Plan, launch: Launch) -> Figures:
    """In millions of bytes, as carriers count them, once the units have driven to their posts.

    The speed only shortens that drive: heartbeats and requests for the time go by the wall clock.
    """
    async with launch(city, (), _SPEED_TO_POSTS, cold=False, in_service=True) as swarm:
        await asyncio.sleep(15 * plan.quiet_s)  # by default, half an hour of the scenario's time
        names = BROKER, *(unit.id for unit in city.fleet)
        rates = await bytes_per_s({name: swarm.pids[name] for name in names}, plan.data_s)
    return _by_role({name: rate * _DAY_S / 1e6 for name, rate in rates.items()})


def _resident_bytes(process: psutil.Process) -> int:
    """Resident memory, which counts shared libraries and the shared map in every process."""
    return process.memory_info().rss


def _peak_bytes(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def _memory_mb(swarm: Swarm, measure: Callable[[psutil.Process], int] = _resident_bytes) -> Figures:
    pids = swarm.pids.items()
    return _by_role({name: measure(psutil.Process(pid)) / _MB for name, pid in pids})


async def _rest(swarm: Swarm) -> None:
    """Wait for repositioning to end. Here, unlike in a fleet, it takes other units' processors."""
    for _ in range(round(_LONGEST_REST_S / _REST_S)):
        if (await _idle_cpu(swarm, _REST_S))["agent_mean"] < _RESTING_CPU_PERCENT:
            return


async def _dispatch_times(
    watcher: Watcher, places: Sequence[Call], pause: Callable[[], Awaitable[None]]
) -> Figures:
    """Each call is cancelled once it has a unit, so that every one finds the whole fleet free."""
    to_order_s, to_client_s = [], []
    for place in places:
        began_s = time.perf_counter()
        await watcher.submit(place.id, place)
        call = await watcher.unit_for(place.id)
        to_client_s.append(watcher.heard_s[place.id] - began_s)
        to_order_s.append(call["dispatched_s"] - call["received_s"])
        await watcher.cancel(place.id)
        await pause()
    return {
        "intake_to_order_ms": _spread(to_order_s, 1000),
        "request_to_event_ms": _spread(to_client_s, 1000),
    }


async def _failovers(swarm: Swarm, watcher: Watcher, city: City, plan: Plan) -> Figures:
    """The time from killing or stopping a call's unit until another unit has the order."""
    kinds = ("unit_killed", "unit_stopped", "unit_and_broker_killed")
    times_s: dict[str, list[float]] = {kind: [] for kind in kinds}
    places = iter(city.source.draw(count=1000, seed=plan.seed + 1))
    for kind in kinds * plan.failures:
        call = await _call_under_way(watcher, places, plan.quiet_s / 2)
        unit = call["unit"]
        began_s = (await watcher.get("/api/status"))["time_s"]
        if kind == "unit_stopped":
            os.kill(swarm.pids[unit], signal.SIGSTOP)
        else:
            for name in (unit,) if kind == "unit_killed" else (BROKER, unit):
                swarm.kill(name)
        times_s[kind].append(
            (await watcher.unit_for(call["id"], but=unit))["dispatched_s"] - began_s
        )
        swarm.kill(unit)
        await watcher.cancel(call["id"])
        await watcher.members_are(plan.units - 1)
        swarm.revive(unit)
        await watcher.members_are(plan.units)
        await watcher.settle(plan.quiet_s)
    return {kind: _spread(values) for kind, values in times_s.items()}


async def _call_under_way(watcher: Watcher, places: Iterator[Call], quiet_s: float) -> Figures:
    """Send calls until one has a unit with some way still to go, and return that call."""
    for place in places:
        name = f"failover-{place.id}"
        await watcher.submit(name, place)
        await watcher.unit_for(name)
        await watcher.settle(quiet_s)
        call = watcher.calls[name]
        unit = await watcher.get(f"/api/units/{quote(call['unit'], safe='')}")
        if call["state"] == "assigned" and abs(unit["lat"] - place.lat) > _SOME_WAY_DEGREES:
            return call
        await watcher.cancel(name)
    raise InputError("Every call had a unit on the spot. Give a larger map, or fewer units.")


async def _burst(watcher: Watcher, place: Call, plan: Plan) -> Figures:
    """From the first request until the last change of any call's unit has been heard."""
    await watcher.settle(plan.quiet_s)
    names = [f"burst-{number}" for number in range(plan.burst_calls)]
    began_s = time.perf_counter()
    await asyncio.gather(*(watcher.submit(name, place, _DAY_S) for name in names))

    def units() -> set[str | None]:
        return {watcher.calls.get(name, {}).get("unit") for name in names} - {None}

    await watcher.until(lambda: len(units()) >= min(plan.burst_units, plan.burst_calls))
    await watcher.settle(plan.quiet_s)
    return {
        "units": plan.burst_units,
        "calls": plan.burst_calls,
        "units_assigned": len(units()),
        "reassignments": sum(watcher.calls[name]["reassignments"] for name in names),
        "settle_s": max(watcher.heard_s[name] for name in names) - began_s,
    }


async def _soak(city: City, plan: Plan, launch: Launch) -> list[Figures]:
    """Memory at thirty moments of a long run of the scenario's own fleet and call rate."""
    end_s = plan.soak_days * _DAY_S
    drawn = city.source.draw(count=int(2 * plan.soak_days * city.source.calls_per_day) + 1, seed=0)
    calls, samples = [call for call in drawn if call.received_s < end_s], []
    async with (
        launch(city, calls, plan.soak_speed, cold=True) as swarm,
        aiohttp.ClientSession(swarm.url) as session,
    ):
        for _ in range(30):
            await asyncio.sleep(end_s / plan.soak_speed / 30)
            status = await Watcher(session).get("/api/status")
            counts = {"calls": status["calls"], "served": status["calls_served"]}
            samples.append({"day": status["time_s"] / _DAY_S} | counts | _memory_mb(swarm))
    return samples

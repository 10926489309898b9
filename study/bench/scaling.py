"""How work grows with the city: the real agents, and a central controller on the same calls."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil
from random import Random
from statistics import fmean
from time import thread_time
from typing import TypeVar

import msgspec
import numpy as np

from ...agents.protocol.ambulance import Ambulance
from ...core.calls import Call
from ...core.region import RoutingCache
from ...core.vehicle import State
from ...scenario.city import LEAD_IN_S, City
from ...wire.events import Machine, Now
from ...wire.messages import BROKER
from ..policies.base import View
from ..policies.registry import POLICIES
from ..simulation.central import simulate_central
from ..simulation.network import HOP_S
from ..simulation.swarm import VirtualSwarm
from .meter import Meter

Row = dict[str, float]
Orders = TypeVar("Orders")

WARM_UP_S = 2400.0  # about one job's length
SAMPLED_AGENTS = 100
BUSIEST_AGENTS = 12
# A shared cache saves the simulation's time, and is no part of what is measured.
_SHARED_MB_PER_UNIT = 0.6
_SHARED_MB = 300, 1500
_LOOK_S = 60.0


@dataclass
class ScalingTrial:
    """One city and its calls. Work counts in the windows between `bounds_s`."""

    city: City
    bounds_s: list[float]
    calls: list[Call]  # those that come in the windows

    @property
    def hours(self) -> float:
        return (self.bounds_s[-1] - self.bounds_s[0]) / 3600

    def describe(self) -> Row:
        return {
            "units": len(self.city.fleet),
            "vertices": self.city.region.graph.vertex_count,
            "calls": len(self.calls),
            "windows": len(self.bounds_s) - 1,
        }


def plan_trial(city: City, calls: int, window_s: float, seed: int) -> ScalingTrial:
    """As many windows as it takes to hold this many calls."""
    start_s, count = LEAD_IN_S + WARM_UP_S, calls + len(city.fleet)
    while True:
        drawn = city.source.draw(count=count, seed=seed)
        times_s = [call.received_s for call in drawn if call.received_s >= start_s]
        if len(times_s) > calls:
            windows = ceil((times_s[calls - 1] - start_s) / window_s + 1e-9)
            if times_s[-1] > start_s + windows * window_s:
                break
        count *= 2
    bounds_s = [start_s + window * window_s for window in range(windows + 1)]
    drawn = [call for call in drawn if call.received_s < bounds_s[-1]]
    measured = [call for call in drawn if call.received_s >= start_s]
    return ScalingTrial(replace(city, calls=drawn), bounds_s, measured)


@contextmanager
def _no_collection() -> Iterator[None]:
    """A real agent's collector walks its own small heap, and not the whole fleet's."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        gc.collect()


def measure_swarm(trial: ScalingTrial, on_progress: Callable[[float], None]) -> Row:
    with _no_collection():
        row, meters = _run_swarm(trial, lambda share: on_progress(0.7 * share))
    broker_cpu_s = sum(meters.pop(BROKER).cpu_s)
    row["broker_cpu_ms_per_call"] = 1000 * broker_cpu_s / len(trial.calls)
    row |= _mean_and_max("rounds_to_settle", [n for m in meters.values() for n in m.rounds])
    for name in ("messages", "bytes"):
        spent = np.array([getattr(meter, name) for meter in meters.values()])
        row |= _rates(name, name, spent.sum(), spent.max(axis=0).sum(), trial)
    with _no_collection():
        total_s, busiest_s = _replay(trial, meters, lambda share: on_progress(0.7 + 0.3 * share))
    return (
        trial.describe()
        | row
        | _rates("agent_cpu_ms", "cpu_ms", 1e3 * total_s, 1e3 * busiest_s, trial)
    )


def _run_swarm(
    trial: ScalingTrial, on_progress: Callable[[float], None]
) -> tuple[Row, dict[str, Meter]]:
    city, meters, idle_shares = trial.city, dict[str, Meter](), []

    def metered(name: str, machine: Machine) -> Machine:
        meters[name] = Meter(machine, trial.bounds_s)
        return meters[name]

    cache_mb = np.clip(_SHARED_MB_PER_UNIT * len(city.fleet), *_SHARED_MB)
    shared = RoutingCache(city.region, cache_mb=cache_mb)
    swarm = VirtualSwarm(city.region, city.fleet, routing_for=lambda _: shared, wrap=metered)
    swarm.schedule(city.calls)
    while (now_s := swarm.network.now_s) < trial.bounds_s[-1]:
        swarm.network.run_until(min(now_s + _LOOK_S, trial.bounds_s[-1]))
        if swarm.network.now_s > trial.bounds_s[0]:
            states = [agent.vehicle.status.state for agent in swarm.agents.values()]
            idle_shares.append(states.count(State.IDLE) / len(states))
        on_progress(now_s / trial.bounds_s[-1])
    idle_share = fmean(idle_shares)
    use = {"idle_share": idle_share, "utilisation_percent": 100 * (1 - idle_share)}
    return _state(swarm, trial) | use, meters


def _replay(
    trial: ScalingTrial, meters: dict[str, Meter], on_progress: Callable[[float], None]
) -> tuple[float, float]:
    """The CPU of all agents, and that of each window's busiest, as on machines of their own.

    An agent is replayed alone, with a cache of its own. Of a large fleet only a sample is, and
    those that were busiest in the simulation. The sample's ratio then scales the simulation's CPU.
    """
    specs = {spec.id: spec for spec in trial.city.fleet}
    names, shared_s = list(meters), np.array([meter.cpu_s for meter in meters.values()])
    sample = Random(0).sample(range(len(names)), min(SAMPLED_AGENTS, len(names)))
    rows = sorted({*sample, *shared_s.argsort(axis=0)[-BUSIEST_AGENTS:].ravel().tolist()})
    alone_s = np.zeros_like(shared_s)
    for done, row in enumerate(rows):
        name, routing = names[row], RoutingCache(trial.city.region)
        agent = Ambulance(
            routing,
            specs[name],
            address=name,
            brokers={BROKER: BROKER},
            incarnation=1,
            now=Now(0, 0),
        )
        alone_s[row] = meters[name].replay(agent).cpu_s
        del agent, routing
        gc.collect(0)  # which frees its cache
        on_progress(done / len(rows))
    ratio = alone_s[sample].sum() / (shared_s[sample].sum() or 1)
    return float(ratio * shared_s.sum()), float(alone_s.max(axis=0).sum())


def _rates(summed: str, name: str, total: float, busiest: float, trial: ScalingTrial) -> Row:
    return {
        f"{summed}_per_call": float(total) / len(trial.calls),
        f"mean_agent_{name}_per_hour": float(total) / len(trial.city.fleet) / trial.hours,
        f"busiest_agent_{name}_per_hour": float(busiest) / trial.hours,
    }


def _state(swarm: VirtualSwarm, trial: ScalingTrial) -> Row:
    agents = swarm.agents.values()
    first_story_s = {story.call: story.time_s for story in reversed(swarm.record().stories)}
    hops = [
        (first_story_s[call.id] - call.received_s) / HOP_S
        for call in trial.calls
        if call.id in first_story_s
    ]
    cells = [agent.overlay.links.cell for agent in agents]
    return {
        **_mean_and_max("neighbours", [len(agent.neighbours) for agent in agents]),
        **_mean_and_max(
            "state_bytes", [len(msgspec.msgpack.encode(a.durable_state())) for a in agents]
        ),
        **_mean_and_max("cell_vertices", [cell.shape.size for cell in cells if cell]),
        **_mean_and_max("hops_to_order", hops),
    }


def _mean_and_max(name: str, values: Sequence[float]) -> Row:
    return {f"mean_{name}": fmean(values or [0]), f"max_{name}": max(values, default=0)}


def measure_controller(trial: ScalingTrial, on_progress: Callable[[float], None]) -> Row:
    """Only its decisions are timed. It needs an order for each trip and a report of each change."""
    with _no_collection():
        cpu_s, points = _run_controller(trial, on_progress)
    calls = len(trial.calls)
    return trial.describe() | {
        "cpu_ms_per_call": 1000 * cpu_s / calls,
        "cpu_ms_per_hour": 1000 * cpu_s / trial.hours,
        "messages_per_call": 2 * points / calls,
        "messages_per_hour": 2 * points / trial.hours,
    }


def _run_controller(trial: ScalingTrial, on_progress: Callable[[float], None]) -> tuple[float, int]:
    spent_s, first_s, end_s = 0.0, trial.bounds_s[0], trial.bounds_s[-1]

    def timed(
        rule: Callable[[View], Orders], afterwards: Callable[[View], Orders]
    ) -> Callable[[View], Orders]:
        def decide(view: View) -> Orders:
            nonlocal spent_s
            if view.time_s > end_s:
                return afterwards(view)
            start_s = thread_time()
            orders = rule(view)
            spent_s += (thread_time() - start_s) * (first_s <= view.time_s)
            on_progress(view.time_s / end_s)
            return orders

        return decide

    method, nearest = POLICIES["swarm-central"], POLICIES["nearest"]
    policy = replace(
        method,
        dispatch=timed(method.dispatch, nearest.dispatch),
        positioning=timed(method.positioning, lambda _: {}),
    )
    tracks = simulate_central(trial.city, policy).tracks
    return spent_s, sum(first_s <= point.time_s <= end_s for point in tracks)

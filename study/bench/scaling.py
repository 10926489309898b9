"""How work grows with the city: the real agents, and a central controller on the same calls."""

from __future__ import annotations

import gc
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from heapq import nlargest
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
from ...scenario.demand.generator import draw_days
from ...scenario.post_table import decode_table, encode_table
from ...wire.events import Machine, Now
from ...wire.messages import BROKER
from ..policies.base import View
from ..policies.registry import POLICIES
from ..simulation.central import CentralSimulation
from ..simulation.network import HOP_S
from ..simulation.swarm import VirtualSwarm
from .meter import Meter

Row = dict[str, float]
Samples = dict[str, list[float]]
Progress = Callable[[float], None]
Orders = TypeVar("Orders")

# Caches go on warming for hours: at 100 units, CPU per message is a fifth lower after four.
WARM_UP_S = 2400.0  # about one job's length
START_S = LEAD_IN_S + WARM_UP_S
SAMPLED_AGENTS = 150  # over all the runs
BUSIEST_AGENTS = 8  # in each
# A shared cache saves the simulation's time, and is no part of what is measured.
_SHARED_MB_PER_UNIT = 0.6
_SHARED_MB = 300, 3000
_LOOK_S = 60.0


@dataclass
class ScalingTrial:
    """One city, and the calls of each run on it. Work counts from `START_S` to `end_s`."""

    city: City
    end_s: float
    runs: list[list[Call]]

    @property
    def calls(self) -> int:
        return sum(call.received_s >= START_S for calls in self.runs for call in calls)

    @property
    def hours(self) -> float:
        return len(self.runs) * (self.end_s - START_S) / 3600

    def describe(self) -> Row:
        return {
            "units": len(self.city.fleet),
            "vertices": self.city.region.graph.vertex_count,
            "calls": self.calls,
            "runs": len(self.runs),
        }

    def each_run(self, on_progress: Progress) -> Iterator[tuple[City, Progress]]:
        def advance(done: int, share: float) -> None:
            on_progress((done + share) / len(self.runs))

        for done, calls in enumerate(self.runs):
            yield replace(self.city, calls=calls), partial(advance, done)


def plan_trial(city: City, calls: int, window_s: float, seed: int) -> ScalingTrial:
    """A trial with as many runs as it takes to measure this many calls."""
    # As from a kit, which holds the posts and their table.
    region = city.region
    region.stored_rows = decode_table(encode_table(region), region)
    trial, seeds = ScalingTrial(city, START_S + window_s, []), Random(seed)
    days = (trial.end_s - LEAD_IN_S) / 86_400
    while trial.calls < calls:
        trial.runs.append(draw_days(city.source, days=days, seed=seeds.getrandbits(32)))
    return trial


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause garbage collection, which would walk the whole fleet's heap and not one agent's."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        gc.collect()


def measure_swarm(trial: ScalingTrial, on_progress: Progress) -> Row:
    sums, samples = defaultdict[str, float](float), defaultdict[str, list[float]](list)
    for city, advance in trial.each_run(on_progress):
        with _no_collection():
            meters = _run_swarm(city, trial.end_s, samples, advance)
            sums["broker_s"] += meters.pop(BROKER).cpu_s
            for name, value in _replay(
                city, meters, ceil(SAMPLED_AGENTS / len(trial.runs))
            ).items():
                sums[name] += value
            for name in ("messages", "bytes"):
                spent = [getattr(meter, name) for meter in meters.values()]
                sums[name] += sum(spent)
                sums[f"busiest_{name}"] += max(spent)
            samples["rounds_to_settle"] += [n for meter in meters.values() for n in meter.rounds]
            del meters
    sums["cpu_ms"] = 1000 * sums["shared_s"] * sums["sample_s"] / (sums["sample_shared_s"] or 1)
    searched = sums["messages"] * sums["sample_searched"] / (sums["sample_messages"] or 1)
    idle_share = fmean(samples.pop("idle_share"))
    row = trial.describe() | {
        "idle_share": idle_share,
        "utilisation_percent": 100 * (1 - idle_share),
        "vertices_searched_per_call": searched / trial.calls,
        "broker_cpu_ms_per_call": 1000 * sums["broker_s"] / trial.calls,
    }
    for name in ("cpu_ms", "messages", "bytes"):
        row[f"{'agent_' * (name == 'cpu_ms')}{name}_per_call"] = sums[name] / trial.calls
        row[f"mean_agent_{name}_per_hour"] = sums[name] / row["units"] / trial.hours
        row[f"busiest_agent_{name}_per_hour"] = sums[f"busiest_{name}"] / trial.hours
    for name, values in samples.items():
        row |= {f"mean_{name}": fmean(values or [0]), f"max_{name}": max(values, default=0)}
    return row


def _run_swarm(city: City, end_s: float, samples: Samples, advance: Progress) -> dict[str, Meter]:
    meters = dict[str, Meter]()

    def metered(name: str, machine: Machine) -> Machine:
        meters[name] = Meter(machine, START_S)
        return meters[name]

    cache_mb = np.clip(_SHARED_MB_PER_UNIT * len(city.fleet), *_SHARED_MB)
    shared = RoutingCache(city.region, cache_mb=cache_mb)
    swarm = VirtualSwarm(city.region, city.fleet, routing_for=lambda _: shared, wrap=metered)
    swarm.schedule(city.calls)
    while (now_s := swarm.network.now_s) < end_s:
        swarm.network.run_until(min(now_s + _LOOK_S, end_s))
        if swarm.network.now_s > START_S:
            states = [agent.vehicle.status.state for agent in swarm.agents.values()]
            samples["idle_share"].append(states.count(State.IDLE) / len(states))
        advance(0.9 * now_s / end_s)
    _sample_state(swarm, city, samples)
    return meters


def _replay(city: City, meters: dict[str, Meter], sampled: int) -> Row:
    """Time agents alone, each with a cache of its own, as on machines of their own.

    Only a sample is replayed, and those that were busiest in the simulation.
    """
    specs, brokers = {spec.id: spec for spec in city.fleet}, {BROKER: BROKER}
    alone_s, searched = {}, {}
    sample = Random(len(city.calls)).sample(list(specs), min(sampled, len(specs)))
    for name in {*sample, *nlargest(BUSIEST_AGENTS, specs, key=lambda name: meters[name].cpu_s)}:
        agent = Ambulance(
            RoutingCache(city.region),
            specs[name],
            address=name,
            brokers=brokers,
            incarnation=1,
            now=Now(0, 0),
        )
        alone = meters[name].replay(agent)
        alone_s[name], searched[name] = alone.cpu_s, alone.searched
        del agent, alone
        gc.collect(0)  # which frees its cache
    return {
        "shared_s": sum(meter.cpu_s for meter in meters.values()),
        "sample_shared_s": sum(meters[name].cpu_s for name in sample),
        "sample_s": sum(alone_s[name] for name in sample),
        "sample_searched": sum(searched[name] for name in sample),
        "sample_messages": sum(meters[name].messages for name in sample),
        "busiest_cpu_ms": 1000 * max(alone_s.values()),
    }


def _sample_state(swarm: VirtualSwarm, city: City, samples: Samples) -> None:
    first_story_s = {story.call: story.time_s for story in reversed(swarm.record().stories)}
    samples["hops_to_order"] += [
        (first_story_s[call.id] - call.received_s) / HOP_S
        for call in city.calls
        if call.id in first_story_s and call.received_s >= START_S
    ]
    for agent in swarm.agents.values():
        samples["neighbours"].append(len(agent.neighbours))
        samples["state_bytes"].append(len(msgspec.msgpack.encode(agent.durable_state())))
        if cell := agent.overlay.links.cell:
            samples["cell_vertices"].append(cell.shape.size)


def measure_controller(trial: ScalingTrial, on_progress: Progress) -> Row:
    """Only its decisions are timed. It needs an order for each trip and a report of each change."""
    cpu_s, points, calls = 0.0, 0, trial.calls
    for city, advance in trial.each_run(on_progress):
        with _no_collection():
            run_s, run_points = _run_controller(city, trial.end_s, advance)
        cpu_s, points = cpu_s + run_s, points + run_points
    return trial.describe() | {
        "cpu_ms_per_call": 1000 * cpu_s / calls,
        "cpu_ms_per_hour": 1000 * cpu_s / trial.hours,
        "messages_per_call": 2 * points / calls,
        "messages_per_hour": 2 * points / trial.hours,
    }


def _run_controller(city: City, end_s: float, on_progress: Progress) -> tuple[float, int]:
    spent_s = 0.0

    def timed(
        rule: Callable[[View], Orders], afterwards: Callable[[View], Orders]
    ) -> Callable[[View], Orders]:
        def decide(view: View) -> Orders:
            nonlocal spent_s
            if view.time_s > end_s:
                return afterwards(view)
            start_s = thread_time()
            orders = rule(view)
            spent_s += (thread_time() - start_s) * (view.time_s >= START_S)
            on_progress(view.time_s / end_s)
            return orders

        return decide

    method, nearest = POLICIES["swarm-central"], POLICIES["nearest"]
    policy = replace(
        method,
        dispatch=timed(method.dispatch, nearest.dispatch),
        positioning=timed(method.positioning, lambda _: {}),
    )
    tracks = CentralSimulation(city, policy).run().tracks
    return spent_s, sum(START_S <= point.time_s <= end_s for point in tracks)

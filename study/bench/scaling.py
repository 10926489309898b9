"""How work grows with the city: the real agents, and a central controller on the same calls."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil
from statistics import fmean
from time import thread_time
from typing import TypeVar

import msgspec

from ...core.calls import Call
from ...core.region import RoutingCache
from ...core.vehicle import State
from ...scenario.city import City
from ...wire.events import Machine
from ...wire.messages import BROKER
from ..policies.base import View
from ..policies.registry import POLICIES
from ..simulation.central import simulate_central
from ..simulation.network import HOP_S
from ..simulation.swarm import VirtualSwarm
from .meter import Meter

Row = dict[str, float]
Orders = TypeVar("Orders")

AGENT_CACHE_MB = 5
# Every size is warmed for about one job's length. A small fleet is then measured for longer than
# a large one, so its caches are warmer, which can only count against the large one.
_WARM_UP_CALLS_PER_UNIT = 0.3
_LEAD_CALLS = 10


@dataclass
class ScalingTrial:
    """One city and its calls. Work counts from `start_s` to `end_s`."""

    city: City
    start_s: float
    end_s: float
    calls: list[Call]  # those that come in between

    @property
    def hours(self) -> float:
        return (self.end_s - self.start_s) / 3600


def plan_trial(city: City, calls: int, seed: int) -> ScalingTrial:
    warm_up = ceil(_WARM_UP_CALLS_PER_UNIT * len(city.fleet))
    *drawn, following = city.source.draw(count=warm_up + calls + 1, seed=seed)
    start_s = drawn[warm_up].received_s - 0.001
    return ScalingTrial(replace(city, calls=drawn), start_s, following.received_s, drawn[warm_up:])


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
        swarm, meters = _run_swarm(trial, on_progress)
        broker_cpu_s = meters.pop(BROKER).spent.cpu_s
        return {
            "units": len(trial.city.fleet),
            "vertices": trial.city.region.graph.vertex_count,
            "calls": len(trial.calls),
            "broker_cpu_ms_per_call": 1000 * broker_cpu_s / len(trial.calls),
            **_spending(list(meters.values()), trial),
            **_state(swarm, trial),
        }


def _run_swarm(
    trial: ScalingTrial, on_progress: Callable[[float], None]
) -> tuple[VirtualSwarm, dict[str, Meter]]:
    """Each agent has a cache of its own, as on a machine of its own."""
    city, meters = trial.city, dict[str, Meter]()

    def metered(name: str, machine: Machine) -> Machine:
        meters[name] = Meter(machine)
        return meters[name]

    def own_routing(_: object) -> RoutingCache:
        return RoutingCache(city.region, cache_mb=AGENT_CACHE_MB)

    swarm = VirtualSwarm(city.region, city.fleet, routing_for=own_routing, wrap=metered)
    swarm.schedule(city.calls)
    for done, call in enumerate(city.calls):
        if call is trial.calls[0]:
            swarm.network.run_until(trial.start_s)
            for meter in meters.values():
                meter.reset()
        swarm.network.run_until(call.received_s)
        on_progress(done / len(city.calls))
    swarm.network.run_until(trial.end_s)
    return swarm, meters


def _spending(meters: list[Meter], trial: ScalingTrial) -> Row:
    spending = {
        "cpu_ms": [1000 * meter.spent.cpu_s for meter in meters],
        "messages": [float(meter.spent.messages) for meter in meters],
        "bytes": [float(meter.spent.bytes) for meter in meters],
    }
    row = _mean_and_max("rounds_to_settle", [count for meter in meters for count in meter.rounds])
    for name, spent in spending.items():
        prefix = "agent_" if name == "cpu_ms" else ""
        row[f"{prefix}{name}_per_call"] = sum(spent) / len(trial.calls)
        row[f"mean_agent_{name}_per_hour"] = fmean(spent) / trial.hours
        row[f"busiest_agent_{name}_per_hour"] = max(spent) / trial.hours
    return row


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
        "idle_share": fmean(agent.vehicle.status.state is State.IDLE for agent in agents),
    }


def _mean_and_max(name: str, values: Sequence[float]) -> Row:
    return {f"mean_{name}": fmean(values or [0]), f"max_{name}": max(values, default=0)}


def measure_controller(trial: ScalingTrial, on_progress: Callable[[float], None]) -> Row:
    """Only its decisions are timed. It needs an order for each trip and a report of each change."""
    with _no_collection():
        cpu_s, points = _run_controller(trial, on_progress)
    calls = len(trial.calls)
    return {
        "units": len(trial.city.fleet),
        "vertices": trial.city.region.graph.vertex_count,
        "calls": calls,
        "cpu_ms_per_call": 1000 * cpu_s / calls,
        "cpu_ms_per_hour": 1000 * cpu_s / trial.hours,
        "messages_per_call": 2 * points / calls,
        "messages_per_hour": 2 * points / trial.hours,
    }


def _run_controller(trial: ScalingTrial, on_progress: Callable[[float], None]) -> tuple[float, int]:
    spent_s = 0.0

    def timed(rule: Callable[[View], Orders]) -> Callable[[View], Orders]:
        def decide(view: View) -> Orders:
            nonlocal spent_s
            start_s = thread_time()
            orders = rule(view)
            spent_s += (thread_time() - start_s) * (trial.start_s <= view.time_s <= trial.end_s)
            on_progress(min(view.time_s / trial.end_s, 1))
            return orders

        return decide

    method = POLICIES["swarm-central"]
    # It has no overlay to warm up, so it chooses posts only from shortly before it is measured.
    first_s = min(call.received_s for call in trial.city.calls[-len(trial.calls) - _LEAD_CALLS :])
    positioning = timed(
        lambda view: method.positioning(view) if first_s <= view.time_s <= trial.end_s else {}
    )
    policy = replace(method, dispatch=timed(method.dispatch), positioning=positioning)
    tracks = simulate_central(trial.city, policy).tracks
    return spent_s, sum(trial.start_s <= point.time_s <= trial.end_s for point in tracks)

"""How work grows with the city: the real agents, and a central controller on the same calls."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from math import ceil
from statistics import fmean
from time import thread_time
from typing import TypeVar

import msgspec

from ...core.calls import Call
from ...core.region import Atlas
from ...scenario.city import City
from ...wire.messages import BROKER
from ..central import simulate_central
from ..policies.base import View
from ..policies.registry import POLICIES
from ..swarm_sim import VirtualSwarm
from ..virtual import HOP_S, Machine
from .meter import Meter

Row = dict[str, float]
Orders = TypeVar("Orders")

AGENT_CACHE_MB = 5
# Every size is warmed and measured for equally long, so that its caches are equally warm.
_WARM_UP_CALLS_PER_UNIT = 0.3
_MEASURED_CALLS_PER_UNIT = 0.2


@dataclass
class Trial:
    """One city and its calls. Work counts from `start_s` to `end_s`."""

    city: City
    start_s: float
    end_s: float
    calls: list[Call]  # those that come in between


@dataclass
class _Totals:
    calls: int = 0
    hours: float = 0.0
    broker_cpu_s: float = 0.0
    samples: dict[str, list[float]] = field(default_factory=dict)

    def add(self, **samples: Sequence[float]) -> None:
        for name, values in samples.items():
            self.samples.setdefault(name, []).extend(values)

    def mean(self, name: str) -> float:
        return fmean(self.samples[name] or [0])


def trials(city_for: Callable[[int], City], units: int, calls: int, seed: int) -> list[Trial]:
    """As many short runs as it takes to measure `calls` calls. `city_for` takes a seed."""
    warm_up, measured = (
        ceil(_WARM_UP_CALLS_PER_UNIT * units),
        ceil(_MEASURED_CALLS_PER_UNIT * units),
    )
    found = []
    for run_seed in range(1000 * seed, 1000 * seed + ceil(calls / measured)):
        city = city_for(run_seed)
        *drawn, following = city.source.draw(count=warm_up + measured + 1, seed=run_seed)
        start_s = drawn[warm_up].received_s - 0.001
        found.append(
            Trial(replace(city, calls=drawn), start_s, following.received_s, drawn[warm_up:])
        )
    return found


@contextmanager
def _no_collection() -> Iterator[None]:
    """A real agent's collector walks its own small heap, and not the whole fleet's."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        gc.collect()


def measure_swarm(runs: Sequence[Trial], on_progress: Callable[[float], None]) -> Row:
    totals = _Totals()
    for index, trial in enumerate(runs):
        with _no_collection():
            for share in _run_swarm(trial, totals):
                on_progress((index + share) / len(runs))
    city, samples = runs[0].city, totals.samples
    row = {
        "units": len(city.fleet),
        "vertices": city.region.graph.vertex_count,
        "calls": totals.calls,
        "mean_neighbours": totals.mean("neighbours"),
        "max_neighbours": max(samples["neighbours"]),
        "mean_state_bytes": totals.mean("state_bytes"),
        "max_state_bytes": max(samples["state_bytes"]),
        "mean_window_vertices": totals.mean("window_vertices"),
        "mean_rounds_to_settle": totals.mean("rounds"),
        "max_rounds_to_settle": max(samples["rounds"], default=0),
        "mean_hops_to_order": totals.mean("hops"),
        "broker_cpu_ms_per_call": 1000 * totals.broker_cpu_s / totals.calls,
    }
    for name in ("cpu_ms", "messages", "bytes"):
        prefix = "agent_" if name == "cpu_ms" else ""
        row[f"{prefix}{name}_per_call"] = sum(samples[name]) / totals.calls
        row[f"mean_agent_{name}_per_hour"] = sum(samples[name]) / len(city.fleet) / totals.hours
        row[f"busiest_agent_{name}_per_hour"] = sum(samples[f"most_{name}"]) / totals.hours
    return row


def _run_swarm(trial: Trial, totals: _Totals) -> Iterator[float]:
    """Yields the share done. Each agent has a cache of its own, as on a machine of its own."""
    city, meters = trial.city, dict[str, Meter]()

    def metered(name: str, machine: Machine) -> Machine:
        meters[name] = Meter(machine)
        return meters[name]

    def own_atlas(_: object) -> Atlas:
        return Atlas(city.region, cache_mb=AGENT_CACHE_MB)

    swarm = VirtualSwarm(city.region, city.fleet, atlas_for=own_atlas, wrap=metered)
    swarm.schedule(city.calls)
    for done, call in enumerate(city.calls):
        if call is trial.calls[0]:
            swarm.network.run_until(trial.start_s)
            for meter in meters.values():
                meter.reset()
        swarm.network.run_until(call.received_s)
        yield done / len(city.calls)
    swarm.network.run_until(trial.end_s)
    totals.calls += len(trial.calls)
    totals.hours += (trial.end_s - trial.start_s) / 3600
    totals.broker_cpu_s += meters.pop(BROKER).spent.cpu_s
    _add_spending(list(meters.values()), totals)
    agents = swarm.agents.values()
    first_story_s = {story.call: story.time_s for story in reversed(swarm.record().stories)}
    totals.add(
        neighbours=[len(agent.neighbours) for agent in agents],
        state_bytes=[len(msgspec.msgpack.encode(agent.memory())) for agent in agents],
        window_vertices=[a.overlay.links.cell.window.size for a in agents if a.overlay.links.cell],
        hops=[
            (first_story_s[call.id] - call.received_s) / HOP_S
            for call in trial.calls
            if call.id in first_story_s
        ],
    )


def _add_spending(meters: list[Meter], totals: _Totals) -> None:
    spending = {
        "cpu_ms": [1000 * meter.spent.cpu_s for meter in meters],
        "messages": [float(meter.spent.messages) for meter in meters],
        "bytes": [float(meter.spent.bytes) for meter in meters],
    }
    totals.add(**spending, **{f"most_{name}": [max(spent)] for name, spent in spending.items()})
    totals.add(rounds=[count for meter in meters for count in meter.rounds])


def measure_controller(runs: Sequence[Trial], on_progress: Callable[[float], None]) -> Row:
    """Only its decisions are timed. It needs an order for each trip and a report of each change."""
    cpu_s, messages = 0.0, 0
    for index, trial in enumerate(runs):
        with _no_collection():
            spent_s, points = _run_controller(trial)
        cpu_s, messages = cpu_s + spent_s, messages + 2 * points
        on_progress((index + 1) / len(runs))
    calls = sum(len(trial.calls) for trial in runs)
    hours = sum(trial.end_s - trial.start_s for trial in runs) / 3600
    return {
        "units": len(runs[0].city.fleet),
        "vertices": runs[0].city.region.graph.vertex_count,
        "calls": calls,
        "cpu_ms_per_call": 1000 * cpu_s / calls,
        "cpu_ms_per_hour": 1000 * cpu_s / hours,
        "messages_per_call": messages / calls,
        "messages_per_hour": messages / hours,
    }


def _run_controller(trial: Trial) -> tuple[float, int]:
    spent_s = 0.0

    def timed(rule: Callable[[View], Orders]) -> Callable[[View], Orders]:
        def decide(view: View) -> Orders:
            nonlocal spent_s
            start_s = thread_time()
            orders = rule(view)
            spent_s += (thread_time() - start_s) * (trial.start_s <= view.time_s <= trial.end_s)
            return orders

        return decide

    method = POLICIES["swarm-central"]
    # The simulator runs on until every call is cleared. Positioning need not.
    positioning = timed(lambda view: {} if view.time_s > trial.end_s else method.positioning(view))
    policy = replace(method, dispatch=timed(method.dispatch), positioning=positioning)
    tracks = simulate_central(trial.city, policy).tracks
    return spent_s, sum(trial.start_s <= point.time_s <= trial.end_s for point in tracks)

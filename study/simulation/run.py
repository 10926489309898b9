"""One simulated run of any policy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from msgspec import structs

from ...core.calls import Call
from ...core.errors import InputError
from ...core.region import Region
from ...core.unit_rule import check_rule_is_asked
from ...records.run import RunRecord
from ...scenario.city import City
from ...scenario.settings.rules import at_key
from ...wire.messages import check_brokers
from ..policies.base import Policy
from ..policies.registry import CURRENT, SWARM, checked_policy, find_policy, is_swarm
from ..policies.terrain import TerrainCache
from .central import CentralSimulation, OnProgress
from .faults import Faults
from .swarm import VirtualSwarm


def simulate(
    city: City,
    *,
    policy: str | Policy = SWARM,
    calls: int | Sequence[Call] | None = None,
    seed: int | None = None,
    faults: Faults | None = None,
    on_progress: OnProgress | None = None,
    terrain_cache: TerrainCache | None = None,
    brokers: int = 1,
    trace: bool = False,
) -> RunRecord:
    """Serve the city's calls on a virtual clock.

    `calls` is how many of them to take, or the calls themselves. `seed` drives the swarm's network
    and faults, and draws the calls afresh if the scenario generates them. `on_progress` gets the
    work done and the total. Runs on one region go faster if they share a `terrain_cache` of it.
    `brokers` is how many the swarm has. With `trace`, it keeps the tables of `records.trace`.
    """
    city = replace(city, calls=choose_calls(city, calls, seed))
    faults, policy = faults or Faults(), checked_policy(policy)
    if is_swarm(policy):
        check_brokers(brokers, [spec.id for spec in city.fleet])
        rule = policy.unit_rule if isinstance(policy, Policy) else None
        check_rule_is_asked(rule, city.region.rules)
        swarm = VirtualSwarm(
            city.region,
            city.fleet,
            seed=seed or 0,
            faults=faults,
            brokers=brokers,
            rule=rule,
            trace=trace,
        )
        swarm.serve(city.calls, on_progress)
        return replace(swarm.record(), policy=getattr(policy, "name", SWARM))
    simulation = central_simulation(city, policy, terrain_cache, on_progress)
    name = simulation.policy.name
    if brokers != 1:
        raise InputError(f"Only the swarm has brokers: {name} is centralised.")
    if trace:
        raise InputError(f"Only the swarm has messages and bids to trace: {name} is centralised.")
    if faults != Faults():
        raise InputError(
            f"Faults apply only to the swarm: {name} is centralised, "
            "and has no network or processes to fail."
        )
    return simulation.run()


def central_simulation(
    city: City,
    policy: str | Policy,
    terrain_cache: TerrainCache | None = None,
    on_progress: OnProgress | None = None,
) -> CentralSimulation:
    if policy == CURRENT:
        policy = current_policy(city)
        if city.current.posts not in (None, city.region.config.posts):
            config = structs.replace(city.region.config, posts=city.current.posts)
            city, terrain_cache = replace(city, region=Region(city.region.graph, config)), None
    policy = checked_policy(policy)
    if isinstance(policy, str) or is_swarm(policy):
        raise InputError("The agents decide for themselves, so choose a centralised policy.")
    return CentralSimulation(city, policy, terrain_cache, on_progress)


def current_policy(city: City) -> Policy:
    with at_key("current.policy"):
        return replace(find_policy(city.current.policy), name=CURRENT)


def choose_calls(
    city: City, calls: int | Sequence[Call] | None, seed: int | None
) -> Sequence[Call]:
    if calls is not None and not isinstance(calls, int):
        return sorted(calls, key=lambda call: call.received_s)
    if calls is not None and calls < 1:
        raise InputError(f"A run needs at least 1 call, not {calls}.")
    count = calls or len(city.calls)
    if city.call_seed is None or (seed is None and count <= len(city.calls)):
        return city.calls[:count]
    return city.source.draw(count=count, seed=city.call_seed if seed is None else seed)

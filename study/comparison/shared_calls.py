"""Calls for a variant of a scenario that are, as far as its demand allows, the scenario's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from ...core.calls import Call
from ...core.graph import Floats
from ...scenario.city import CallSource
from ...scenario.demand.generator import CallGenerator
from ...scenario.demand.scaling import ScaledGenerator, scaled_demand


def variant_calls(
    ours: CallSource, base: CallSource, *, count: int, seed: int, load: float
) -> list[Call]:
    """Our calls over the time that `count` of the base's take.

    Where and when we expect fewer calls, the base's are thinned, and where we expect more, others
    are added. That is again our Poisson process, and two runs then differ only by the change.
    """
    plain = ours.unscaled if isinstance(ours, ScaledGenerator) else ours
    if not (isinstance(plain, CallGenerator) and isinstance(base, CallGenerator)) or not (
        _needs_pairing(plain, base)
    ):
        end_s = base.draw(count=count, seed=seed, load=load)[-1].received_s
        return _until(ours, end_s, count, seed, load)
    if isinstance(ours, ScaledGenerator):
        plain = replace(plain, demand=scaled_demand(plain.demand, ours.factors, plain.timetable))
    return _thinned_and_added(plain, base, count, seed, load)


def _needs_pairing(ours: CallGenerator, base: CallGenerator) -> bool:
    """False if the demand is the same before any scaling, as the draws are then paired already."""
    is_same = np.array_equal(ours.demand.shares, base.demand.shares) and np.array_equal(
        ours.demand.calls_per_hour, base.demand.calls_per_hour
    )
    has_clock = ours.timetable.origin_unix_s == base.timetable.origin_unix_s
    is_by_demand = not (ours.background or base.background)  # which has its own places
    return (
        not is_same
        and has_clock
        and is_by_demand
        and np.array_equal(ours.graph.lat, base.graph.lat)
    )


def _thinned_and_added(
    ours: CallGenerator, base: CallGenerator, count: int, seed: int, load: float
) -> list[Call]:
    # The base's times and places, with our priorities and care.
    shared = replace(ours, demand=base.demand, timetable=base.timetable).draw(
        count=count, seed=seed, load=load
    )
    others = _until(ours, shared[-1].received_s, count, -seed - 1, load)[1:]  # the first is fixed
    for_shared, for_others = np.random.default_rng(seed).spawn(2)
    is_kept = for_shared.random(len(shared)) * _rates(base, shared) <= _rates(ours, shared)
    is_added = for_others.random(len(others)) * _rates(ours, others) > _rates(base, others)
    calls = [shared[index] for index in np.flatnonzero(is_kept)]
    calls += [structs.replace(others[i], id=f"x{i + 1}") for i in np.flatnonzero(is_added)]
    return sorted(calls, key=lambda call: call.received_s)


def _until(source: CallSource, end_s: float, count: int, seed: int, load: float) -> list[Call]:
    while (calls := source.draw(count=count, seed=seed, load=load))[-1].received_s < end_s:
        count += count // 4 + 1
    return [call for call in calls if call.received_s <= end_s]


def _rates(source: CallGenerator, calls: Sequence[Call]) -> Floats:
    """The calls expected in an hour at each call's place and time."""
    timetable, demand = source.timetable, source.demand
    hours = np.array([timetable.hour_of_week(call.received_s) for call in calls], dtype=np.intp)
    vertices = np.array([call.vertex for call in calls], dtype=np.intp)
    periods = np.array(timetable.period_by_hour)[hours]
    return np.asarray(demand.calls_per_hour[hours] * demand.shares[periods, vertices])

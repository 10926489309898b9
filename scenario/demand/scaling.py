"""More or fewer calls, everywhere or in an area, with those of the unscaled scenario kept.

Where demand falls, each call stays with a chance that its id decides. Where it rises, all stay and
others are added. So a larger factor keeps every call of a smaller one.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from ...core.calls import Call, SimulatedOutcome
from ...core.errors import InputError
from ...core.graph import Floats, RoadGraph
from ...core.timetable import Timetable
from ..city import CallSource
from ..inputs.places import distinct_names
from ..settings.edits import MAX_DEMAND_FACTOR, DemandChange
from ..settings.schema import MAX_GENERATED_CALLS, Settings
from ..tables.local_time import DAY_S, HOUR_S
from .forecast import Demand
from .generator import CallGenerator, draw_until
from .outcomes import uniforms_by_id

_BY_TIME = attrgetter("received_s")


def demand_factors(settings: Settings, graph: RoadGraph) -> Floats | None:
    """The factor on demand at each vertex, or None if demand is not scaled."""
    factors = np.full(graph.vertex_count, settings.demand.scale)
    for change in settings.demand_changes:
        is_inside = _inside(change, graph)
        if not is_inside.any():
            raise InputError(f"{change.key}: there is no road in that area. Check lat and lon.")
        factors[is_inside] *= change.factor
    if factors.max() > MAX_DEMAND_FACTOR:
        raise InputError(
            f"Demand may grow {MAX_DEMAND_FACTOR}-fold at most, not {factors.max():g}."
        )
    return None if (factors == 1).all() else factors


def _inside(change: DemandChange, graph: RoadGraph) -> np.ndarray:
    if change.box:
        west, south, east, north = change.box
        is_between = (west <= graph.lon) & (graph.lon <= east)
        return np.asarray(is_between & (south <= graph.lat) & (graph.lat <= north))
    if change.radius_m:
        centre_m = graph.project_m(np.array([change.lat]), np.array([change.lon]))
        distances_m = np.hypot(*(graph.project_m(graph.lat, graph.lon) - centre_m).T)
        return np.asarray(distances_m <= change.radius_m)
    return np.ones(graph.vertex_count, dtype=bool)


def scaled_demand(demand: Demand, factors: Floats, timetable: Timetable) -> Demand:
    by_period = demand.shares @ factors
    if by_period.min() < 1e-3:
        raise InputError("The changes of demand leave next to no calls.")
    return Demand(
        demand.shares * factors / by_period[:, None],
        demand.calls_per_hour * by_period[list(timetable.period_by_hour)],
        demand.background_shares,
    )


def _kept(calls: Sequence[Call], chances: Floats, seed: int, purpose: str) -> list[Call]:
    uniforms = uniforms_by_id([call.id for call in calls], seed, purpose)
    is_kept = uniforms < chances[[call.vertex for call in calls]]
    return [call for call, kept in zip(calls, is_kept.tolist(), strict=True) if kept]


def _layers(factors: Floats) -> range:
    """The layers of added calls. Each one adds at most as many calls as the unscaled scenario."""
    return range(1, math.ceil(factors.max()))


@dataclass(frozen=True, eq=False)
class ScaledGenerator:
    """A `CallSource`. The added calls are a Poisson process of their own."""

    unscaled: CallGenerator
    factors: Floats
    calls_per_day: float

    def draw(self, *, count: int, seed: int, load: float = 1.0) -> list[Call]:
        ratio = self.unscaled.calls_per_day / self.calls_per_day
        unscaled = math.ceil(1.05 * ratio * count) + 10 if count > 0 else count
        while len(calls := self.draw_beside(count=unscaled, seed=seed, load=load)) < count:
            unscaled *= 2
        return calls[:count]

    def draw_beside(self, *, count: int, seed: int, load: float = 1.0) -> list[Call]:
        """The calls in the time that `count` of the unscaled scenario's take."""
        usual = self.unscaled.draw(count=count, seed=seed, load=load)
        calls = _kept(usual, self.factors, seed, "stays")
        for layer in _layers(self.factors) if usual else ():
            own_seed = int.from_bytes(hashlib.sha256(f"{seed} {layer}".encode()).digest()[:8])
            others = draw_until(self.unscaled, usual[-1].received_s, seed=own_seed, load=load)
            added = _kept(others[1:], self.factors - layer, own_seed, "added")  # the first is fixed
            calls += [replace(call, id=f"x{layer}-{call.id[1:]}") for call in added]
        return sorted(calls, key=_BY_TIME)

    def draw_care(self, call_id: str, priority: int = 1) -> SimulatedOutcome:
        return self.unscaled.draw_care(call_id, priority)


def unscaled(source: CallSource) -> CallSource:
    return source.unscaled if isinstance(source, ScaledGenerator) else source


def scaled_log(calls: Sequence[Call], factors: Floats, seed: int) -> list[Call]:
    """Scales logged calls. An added call copies a logged one to that hour of another day."""
    if len(calls) * factors.max() > MAX_GENERATED_CALLS:
        raise InputError(f"The scaled call file could have over {MAX_GENERATED_CALLS:,} calls.")
    first_s, last_s = calls[0].received_s, calls[-1].received_s
    added = []
    for layer in _layers(factors):
        models = _kept(calls, factors - layer, seed, f"added {layer}")
        ids = [call.id for call in models]
        picks, nudges = (uniforms_by_id(ids, seed, f"{it} {layer}") for it in ("day", "nudge"))
        for call, pick, nudge in zip(models, picks.tolist(), nudges.tolist(), strict=True):
            time_s = _another_time_s(
                call.received_s + (nudge - 0.5) * HOUR_S, first_s, last_s, pick
            )
            added.append(replace(call, id=f"x{layer}-{call.id}", received_s=round(time_s, 3)))
    names = distinct_names(call.id for call in (*calls, *added))[len(calls) :]
    added = [replace(call, id=name) for call, name in zip(added, names, strict=True)]
    return sorted([*_kept(calls, factors, seed, "stays"), *added], key=_BY_TIME)


def _another_time_s(time_s: float, first_s: float, last_s: float, pick: float) -> float:
    """The same time in another week if the log has one, else on another day, else any time."""
    for step_s in (7 * DAY_S, DAY_S):
        if last_s - first_s >= 2 * step_s:
            steps = range(
                math.ceil((first_s - time_s) / step_s), int((last_s - time_s) // step_s) + 1
            )
            others = len(steps) - (0 in steps)
            step = steps[int(pick * others)]
            return time_s + step_s * (step + (0 in steps and step >= 0))
    return first_s + pick * (last_s - first_s)

"""Running one trial, wherever that happens."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.graph import Floats
from ...records.metrics import summarise
from ...records.run import CallRecord
from ...scenario.city import City
from ..policies.terrain import TerrainCache
from ..simulation.run import simulate
from .design import Design, SweepPoint, Trial

DesignTrial = tuple[int, Trial]  # with the index of its design


@dataclass(frozen=True)
class TrialResult:
    summary: dict[str, Any]
    response_s: Floats  # for each counted call; infinite if never reached, NaN if cancelled first


class TrialRunner:
    """Keeps the searches of one trial for the next. They save time and never change a result."""

    def __init__(self, designs: Sequence[Design]) -> None:
        self._designs = designs
        self._set_up: tuple[tuple[int, SweepPoint], City, TerrainCache] | None = None

    def inputs(self, task: DesignTrial) -> object:
        """Without the other scenarios, policies and replications, which change no run."""
        design, (case, replication, policy) = self._designs[task[0]], task[1]
        calls = design.calls, design.warm_up_calls, design.recorded, design.seed_of(replication)
        base = design.base and design.base.city
        return design.city, base, calls, case, design.candidates[policy].policy

    def __call__(self, task: DesignTrial) -> TrialResult:
        number, (case, replication, policy) = task
        design = self._designs[number]
        if self._set_up is None or self._set_up[0] != (number, case):
            city = design.city_for(case)
            self._set_up = (number, case), city, TerrainCache(city.region)
        _, city, terrain_cache = self._set_up
        warm_up, counted = design.split(case, replication)
        record = simulate(
            city,
            policy=design.candidates[policy].policy,
            calls=[*warm_up, *counted],
            seed=design.seed_of(replication),
            terrain_cache=terrain_cache,
        )
        summary = summarise(
            record,
            city.region,
            warm_up_s=counted[0].received_s,
            routing=terrain_cache.routing,
            fleet=city.fleet,
        )
        responses_s = {entry.call.id: _response_s(entry) for entry in record.calls}
        return TrialResult(summary, np.array([responses_s.get(c.id, np.inf) for c in counted]))


def _response_s(entry: CallRecord) -> float:
    if entry.arrived_s is None:
        return np.inf if entry.cancelled_s is None else np.nan
    return entry.arrived_s - entry.call.received_s

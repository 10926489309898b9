"""Running one trial, wherever that happens."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.graph import Floats
from ...core.region import UnitSpec
from ...records.metrics import summarise
from ...scenario.city import City
from ..policies.terrain import TerrainCache
from ..simulation.run import simulate
from .design import Design, SweepPoint, Trial


@dataclass(frozen=True)
class TrialResult:
    summary: dict[str, Any]
    response_s: Floats  # for each counted call; infinite if it was never reached


class TrialRunner:
    """Keeps the searches of one trial for the next. They save time and never change a result."""

    def __init__(self, design: Design, fleets: dict[int, tuple[UnitSpec, ...]]) -> None:
        self._design = design
        self._fleets = fleets
        self._set_up: tuple[SweepPoint, City, TerrainCache] | None = None

    def __call__(self, trial: Trial) -> TrialResult:
        design, case = self._design, trial.case
        if self._set_up is None or self._set_up[0] != case:
            city = design.city_for(case.load, self._fleets[case.units])
            self._set_up = case, city, TerrainCache(city.region)
        _, city, terrain_cache = self._set_up
        calls = design.calls_of(case, trial.replication)
        counted = calls[design.warm_up_calls :]
        record = simulate(
            city,
            policy=design.candidates[trial.policy].policy,
            calls=calls,
            seed=design.seed_of(trial.replication),
            terrain_cache=terrain_cache,
        )
        warm_up_s = counted[0].received_s
        summary = summarise(
            record,
            city.region,
            warm_up_s=warm_up_s,
            routing=terrain_cache.routing,
            fleet=city.fleet,
        )
        arrived_s = {c.call.id: c.arrived_s for c in record.calls if c.arrived_s is not None}
        response_s = [arrived_s.get(call.id, np.inf) - call.received_s for call in counted]
        return TrialResult(summary, np.array(response_s))

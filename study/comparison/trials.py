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
from ..simulation.repeated import RepeatedRuns
from .design import Design, Trial

DesignTrial = tuple[int, Trial]  # with the index of its design


@dataclass(frozen=True)
class TrialResult:
    summary: dict[str, Any]
    response_s: Floats  # for each counted call; infinite if unreached, NaN if cancelled or unscored


class TrialRunner:
    def __init__(self, designs: Sequence[Design]) -> None:
        self._designs = designs
        self._cities: dict[tuple[int, float, int], City] = {}
        self._runs = RepeatedRuns()

    def inputs(self, task: DesignTrial) -> object:
        """All that this run depends on, without other scenarios, policies or replications."""
        design, (case, replication, policy) = self._designs[task[0]], task[1]
        calls = design.calls, design.warm_up_calls, design.recorded, design.seed_of(replication)
        base, piece = design.base and design.base.city, replication % design.pieces
        run = case[:2], design.candidates[policy].policy, _network(design, task[1])
        return design.city, base, calls, piece, run

    def __call__(self, task: DesignTrial) -> TrialResult:
        number, (case, replication, policy) = task
        design = self._designs[number]
        if (key := (number, case.load, case.units)) not in self._cities:
            self._cities[key] = design.city_for(case)
        city, (warm_up, counted) = self._cities[key], design.split(case, replication)
        record, routing = self._runs.simulate(
            city,
            design.candidates[policy].policy,
            [*warm_up, *counted],
            design.seed_of(replication),
            **_network(design, task[1]),
        )
        summary = summarise(
            record, city.region, warm_up_s=counted[0].received_s, routing=routing, fleet=city.fleet
        )
        responses_s = {entry.call.id: _response_s(entry) for entry in record.calls}
        return TrialResult(summary, np.array([responses_s.get(c.id, np.inf) for c in counted]))


def _network(design: Design, trial: Trial) -> dict[str, Any]:
    if trial.policy not in design.swarms:
        return {}
    return {"faults": design.faults_at(trial.case), "brokers": design.brokers}


def _response_s(entry: CallRecord) -> float:
    if not entry.call.is_scored:
        return np.nan
    if entry.arrived_s is None:
        return np.inf if entry.cancelled_s is None else np.nan
    return entry.arrived_s - entry.call.received_s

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
from .design import Design, SweepPoint, Trial

DesignTrial = tuple[int, Trial]  # with the index of its design


@dataclass(frozen=True)
class TrialResult:
    summary: dict[str, Any]
    response_s: Floats  # for each counted call; infinite if unreached, NaN if cancelled or unscored


class TrialRunner:
    def __init__(self, designs: Sequence[Design]) -> None:
        self._designs = designs
        self._cities: dict[tuple[int, SweepPoint], City] = {}
        self._runs = RepeatedRuns()

    def inputs(self, task: DesignTrial) -> object:
        """Without the other scenarios, policies and replications, which change no run."""
        design, (case, replication, policy) = self._designs[task[0]], task[1]
        calls = design.calls, design.warm_up_calls, design.recorded, design.seed_of(replication)
        base, piece = design.base and design.base.city, replication % design.pieces
        return design.city, base, calls, piece, case, design.candidates[policy].policy

    def __call__(self, task: DesignTrial) -> TrialResult:
        number, (case, replication, policy) = task
        design = self._designs[number]
        if (number, case) not in self._cities:
            self._cities[number, case] = design.city_for(case)
        city, (warm_up, counted) = self._cities[number, case], design.split(case, replication)
        record, routing = self._runs.simulate(
            city,
            design.candidates[policy].policy,
            [*warm_up, *counted],
            design.seed_of(replication),
        )
        summary = summarise(
            record, city.region, warm_up_s=counted[0].received_s, routing=routing, fleet=city.fleet
        )
        responses_s = {entry.call.id: _response_s(entry) for entry in record.calls}
        return TrialResult(summary, np.array([responses_s.get(c.id, np.inf) for c in counted]))


def _response_s(entry: CallRecord) -> float:
    if not entry.call.is_scored:
        return np.nan
    if entry.arrived_s is None:
        return np.inf if entry.cancelled_s is None else np.nan
    return entry.arrived_s - entry.call.received_s

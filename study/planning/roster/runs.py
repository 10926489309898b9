"""Simulating a fleet on weeks of calls, and counting the late ones by the hour."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from ....core.graph import Floats
from ....core.region import UnitSpec
from ....core.rules import ANY_AMBULANCE, Rules
from ....core.timetable import HOURS_PER_WEEK
from ....records.metrics import summarise
from ....records.needs import orders_of
from ....scenario.city import LEAD_IN_S, City
from ....scenario.demand.generator import draw_until
from ...policies.base import Policy
from ...simulation.repeated import RepeatedRuns
from ..fleet_mix import city_with
from ..fleet_size import Target

WEEK_S = HOURS_PER_WEEK * 3600
_FIGURES = (
    "mean_response_s",
    "relocations_per_shift",
    "overtime_s_per_unit_day",
    "missed_break_share",
)
_WARM_UP_S = 3 * 3600


class Stretch(NamedTuple):
    """One of the equal pieces of the week that a seed draws."""

    policy: str | Policy
    fleet: tuple[UnitSpec, ...]
    seed: int
    piece: int
    pieces: int


@dataclass(frozen=True, eq=False)
class HourlyCounts:
    """Each array has a row for each target."""

    counted: Floats  # by hour of the week
    late: Floats
    work: Floats  # the jobs that only the target's units can do, and the seconds that they took
    crews: dict[str, float | None]  # some figures of a run's summary

    @classmethod
    def total(cls, parts: Sequence[HourlyCounts]) -> HourlyCounts:
        def mean(key: str) -> float | None:
            known = [value for part in parts if (value := part.crews.get(key)) is not None]
            return sum(known) / len(known) if known else None

        arrays = zip(*((part.counted, part.late, part.work) for part in parts), strict=True)
        counted, late, work = (np.sum(each, axis=0) for each in arrays)
        return cls(counted, late, work, {key: mean(key) for key in _FIGURES})


def types_for(rules: Rules, need: str | None) -> set[str]:
    return {kind.name for kind in rules.unit_types if rules.meets(kind, need or ANY_AMBULANCE)}


@dataclass(frozen=True)
class StretchRunner:
    city: City
    targets: tuple[Target, ...]

    @cached_property
    def _runs(self) -> RepeatedRuns:
        return RepeatedRuns()

    def __call__(self, stretch: Stretch) -> HourlyCounts:
        length_s, start_s = WEEK_S / stretch.pieces, LEAD_IN_S + _WARM_UP_S
        skipped_s = stretch.piece * length_s
        drawn = draw_until(self.city.source, start_s + skipped_s + length_s, seed=stretch.seed)
        calls = [
            structs.replace(call, received_s=call.received_s - skipped_s)
            for call in drawn
            if call.received_s >= LEAD_IN_S + skipped_s
        ]
        counted, late = np.zeros((2, len(self.targets), HOURS_PER_WEEK))
        work = np.zeros((len(self.targets), 2))
        if not calls:
            return HourlyCounts(counted, late, work, {})
        city = _started_later(city_with(self.city, stretch.fleet), skipped_s)
        record, routing = self._runs.simulate(city, stretch.policy, calls, stretch.seed)
        region, rules = city.region, city.region.rules
        records = [entry for entry in record.calls if entry.call.received_s >= start_s]
        orders = [order for entry in records for order in orders_of(entry)]
        for row, target in enumerate(self.targets):
            for wait in target.waits(records, rules):
                hour = region.timetable.hour_of_week(wait.from_s)
                counted[row, hour] += 1
                late[row, hour] += wait.response_s > target.within_s
            able = types_for(rules, target.need)
            own = {need for need in {o.need for o in orders} if types_for(rules, need) <= able}
            jobs = [order for order in orders if order.need in own]
            busy_s = sum((job.cleared_s or job.dispatched_s) - job.dispatched_s for job in jobs)
            work[row] = sum(job.arrived_s is not None for job in jobs), busy_s
        summary = summarise(record, region, warm_up_s=start_s, routing=routing, fleet=city.fleet)
        return HourlyCounts(counted, late, work, {key: summary[key] for key in _FIGURES})


def _started_later(city: City, by_s: float) -> City:
    config, timetable = city.region.config, city.region.timetable
    return city.with_config(
        timetable=structs.replace(timetable, origin_unix_s=timetable.origin_unix_s + by_s),
        notices=tuple(
            structs.replace(notice, start_s=notice.start_s - by_s, end_s=notice.end_s - by_s)
            for notice in config.notices
        ),
    )

"""Drawing calls from demand."""

from __future__ import annotations

import dataclasses
import hashlib
from dataclasses import dataclass
from itertools import repeat
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from ...core.calls import Call, SimulatedOutcome
from ...core.errors import InputError
from ...core.graph import Floats, RoadGraph
from ...core.timetable import Timetable
from ..city import LEAD_IN_S, CallSource
from ..settings.schema import MAX_GENERATED_CALLS
from ..tables.local_time import DAY_S, HOUR_S, local_hours
from .forecast import Demand, Indices
from .outcomes import OutcomeModel, Stream

_MAX_YEARS = 200


def _pick(shares: Floats, uniforms: Floats) -> Indices:
    cumulative = np.cumsum(shares)
    return np.searchsorted(cumulative / cumulative[-1], uniforms, side="right")


def draw_days(source: CallSource, *, days: float, seed: int, load: float = 1.0) -> list[Call]:
    return draw_until(source, LEAD_IN_S + days * DAY_S, seed=seed, load=load)


def draw_until(source: CallSource, end_s: float, *, seed: int, load: float = 1.0) -> list[Call]:
    count = round(source.calls_per_day * load * (end_s - LEAD_IN_S) / DAY_S * 1.05) + 10
    while (calls := source.draw(count=count, seed=seed, load=load))[-1].received_s < end_s:
        count *= 2
    return [call for call in calls if call.received_s < end_s]


@dataclass(frozen=True, eq=False)
class CallGenerator:
    """A `CallSource`: a Poisson process whose rate follows the local hour of the week.

    With one seed, a longer draw starts with the calls of a shorter one.
    """

    graph: RoadGraph
    demand: Demand
    timetable: Timetable
    care: OutcomeModel
    priority_shares: tuple[float, ...]
    care_seed: int = 0
    background: tuple[Call, ...] = ()  # logged ones, of which `demand` says how many to copy

    @property
    def calls_per_day(self) -> float:
        return float(self.demand.calls_per_hour.mean() * 24)

    def draw(self, *, count: int, seed: int, load: float = 1.0) -> list[Call]:
        if not 0 <= count <= MAX_GENERATED_CALLS:
            raise InputError(f"Ask for at most {MAX_GENERATED_CALLS:,} calls, not {count:,}.")
        if not 0 < load < np.inf:
            raise InputError(f"The load must be a number above 0, not {load}.")
        if count == 0:
            return []
        times_s, hours = self._draw_times(count, seed, load)
        periods = np.array(self.timetable.period_by_hour)[hours]
        uniforms = Stream.PLACE.seeded(seed).random(count)
        vertices = np.empty(count, dtype=np.intp)
        for period, shares in enumerate(self.demand.shares):
            vertices[periods == period] = _pick(shares, uniforms[periods == period])
        ranks = _pick(np.array(self.priority_shares), Stream.PRIORITY.seeded(seed).random(count))
        ids = [f"c{number}" for number in range(1, count + 1)]
        outcomes = self.care.draw(ids, ranks, seed)
        calls = list(
            map(
                Call,
                ids,
                times_s.tolist(),
                self.graph.lat[vertices].tolist(),
                self.graph.lon[vertices].tolist(),
                vertices.tolist(),
                (ranks + 1).tolist(),
                outcomes,
                repeat(0),
                self.care.draw_needs(ids, ranks, seed),
                repeat(None),
                repeat(None),
                map(self.care.is_scored, outcomes),
            )
        )
        if self.background and self.demand.background_shares is not None:
            chances, picks = Stream.BACKGROUND.seeded(seed).random((count, 2)).T
            for at in np.flatnonzero(chances < self.demand.background_shares[hours]).tolist():
                own, model = calls[at], self.background[int(picks[at] * len(self.background))]
                care = replace(model.care, luck=own.care.luck)
                calls[at] = replace(model, id=own.id, received_s=own.received_s, care=care)
        return calls

    def draw_care(self, call_id: str, priority: int = 1) -> SimulatedOutcome:
        digest = hashlib.sha256(f"{self.care_seed} {call_id}".encode(errors="replace")).digest()
        care = dataclasses.replace(self.care, is_fitted=False)  # a live call has a patient
        return care.draw([call_id], np.array([priority - 1]), int.from_bytes(digest))[0]

    def _draw_times(self, count: int, seed: int, load: float) -> tuple[Floats, Indices]:
        """Scenario times and hours of the week, by stretching a process of rate 1."""
        gaps = Stream.TIME.seeded(seed).exponential(size=count - 1)
        arrivals = np.concatenate([[0], np.cumsum(gaps)])
        days = arrivals[-1] / (self.calls_per_day * load)
        if days > _MAX_YEARS * 365:
            raise InputError(
                f"{count:,} calls at {self.calls_per_day * load:g} a day would take more than "
                f"{_MAX_YEARS} years. Ask for fewer calls or a higher rate."
            )
        start_s = self.timetable.origin_unix_s + LEAD_IN_S
        # The margin covers a quiet part of the week, and the hours that daylight saving skips.
        end_s = start_s + (days * 1.02 + 15) * DAY_S
        cuts_s, hours = local_hours(start_s, end_s, ZoneInfo(self.timetable.timezone))
        in_hour = self.demand.calls_per_hour[hours] * load * np.diff(cuts_s) / HOUR_S
        expected = np.concatenate([[0], np.cumsum(in_hour)])
        times_s = np.interp(arrivals, expected, cuts_s - start_s).round(3) + LEAD_IN_S
        return times_s, hours[np.searchsorted(expected[:-1], arrivals, side="right") - 1]

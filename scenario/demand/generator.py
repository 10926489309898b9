"""Drawing calls from demand."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from enum import IntEnum
from zoneinfo import ZoneInfo

import numpy as np
from numpy.random import Generator

from ...core.calls import Call, Care
from ...core.errors import InputError
from ...core.graph import Floats, RoadGraph
from ...core.timetable import Timetable
from ..city import LEAD_IN_S, CallSource
from ..settings.schema import MAX_DURATION_S, MAX_GENERATED_CALLS, Distribution, ServiceSettings
from ..tables.local_time import DAY_S, HOUR_S, local_hours
from .forecast import Demand, Indices

_MAX_YEARS = 200


class _Stream(IntEnum):
    """Seeds depend on these numbers: only append."""

    TIME = 0
    PLACE = 1
    PRIORITY = 2
    ON_SCENE = 3
    TRANSPORT = 4
    HANDOVER = 5

    def seeded(self, seed: int) -> Generator:
        return np.random.default_rng([self.value, int(seed < 0), abs(seed)])


def _draw_durations_s(shape: Distribution, random: Generator, count: int) -> Floats:
    relative_variance = (shape.sd / shape.mean) ** 2 if shape.sd else 0.0
    match shape.distribution:
        case "fixed":
            return np.full(count, shape.mean)
        case "exponential":
            ratios = random.exponential(size=count)
        case "gamma":
            ratios = random.gamma(1 / relative_variance, relative_variance, count)
        case "lognormal":
            log_variance = np.log1p(relative_variance)
            ratios = random.lognormal(-log_variance / 2, np.sqrt(log_variance), count)
    return np.minimum(shape.mean * ratios, 100 * MAX_DURATION_S).round(1)


def draw_cares(service: ServiceSettings, *, count: int, seed: int) -> tuple[Floats, Floats]:
    """Times on scene, and times of handover, which are NaN where no one is transported."""
    on_scene_s = _draw_durations_s(service.on_scene_s, _Stream.ON_SCENE.seeded(seed), count)
    handover_s = _draw_durations_s(service.handover_s, _Stream.HANDOVER.seeded(seed), count)
    transported = _Stream.TRANSPORT.seeded(seed).random(count) < service.transport_share
    return on_scene_s, np.where(transported, handover_s, np.nan)


def as_cares(on_scene_s: Floats, handover_s: Floats) -> list[Care]:
    handovers = handover_s.astype(object)
    handovers[np.isnan(handover_s)] = None
    return list(map(Care, on_scene_s.tolist(), handovers.tolist()))


def _pick(shares: Floats, uniforms: Floats) -> Indices:
    cumulative = np.cumsum(shares)
    return np.searchsorted(cumulative / cumulative[-1], uniforms, side="right")


def draw_days(source: CallSource, *, days: float, seed: int, load: float = 1.0) -> list[Call]:
    end_s = LEAD_IN_S + days * DAY_S
    count = round(source.calls_per_day * load * days * 1.05) + 10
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
    service: ServiceSettings
    priority_shares: tuple[float, ...]
    care_seed: int = 0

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
        uniforms = _Stream.PLACE.seeded(seed).random(count)
        vertices = np.empty(count, dtype=np.intp)
        for period, shares in enumerate(self.demand.shares):
            vertices[periods == period] = _pick(shares, uniforms[periods == period])
        ranks = _pick(np.array(self.priority_shares), _Stream.PRIORITY.seeded(seed).random(count))
        on_scene_s, handover_s = draw_cares(self.service, count=count, seed=seed)
        return list(
            map(
                Call,
                [f"c{number}" for number in range(1, count + 1)],
                times_s.tolist(),
                self.graph.lat[vertices].tolist(),
                self.graph.lon[vertices].tolist(),
                vertices.tolist(),
                (ranks + 1).tolist(),
                as_cares(on_scene_s, handover_s),
            )
        )

    def draw_care(self, call_id: str) -> Care:
        digest = hashlib.sha256(f"{self.care_seed} {call_id}".encode(errors="replace")).digest()
        on_scene_s, handover_s = draw_cares(self.service, count=1, seed=int.from_bytes(digest))
        return as_cares(on_scene_s, handover_s)[0]

    def _draw_times(self, count: int, seed: int, load: float) -> tuple[Floats, Indices]:
        """Scenario times and hours of the week, by stretching a process of rate 1."""
        gaps = _Stream.TIME.seeded(seed).exponential(size=count - 1)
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

"""Driving, fitted by making a replay of the earlier calls match their log.

A new law changes who is free and where, so a replay and a search for the law take turns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from scipy.spatial import KDTree

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.rules import Driving, StartState
from ...scenario.basis import with_driving
from ...scenario.city import City
from ...scenario.demand.forecast import hours_of_week
from ...scenario.fit import Practice
from ...scenario.inputs.response_log import RESPONSE, ResponseLog, Rows
from ...scenario.inputs.stage_columns import Milestone
from .drives import DriveLaw, Transports, Trips
from .law_search import MatchedCalls
from .periods import PaceEvidence
from .run_log import SimulatedLog, replay, without_luck
from .spans import FEWEST_DRIVES, priority_groups, rounded
from .stage_fit import SETTLED_S, idle_before_s

# The fixed part of a drive: that which fits best, the least or greatest that fits, or as it was.
FixedPart = Literal["best", "low", "high", "kept"]
Laws = dict[str, dict[int, DriveLaw]]  # by type and priority

_NEIGHBOURS = 12


class Attempt(NamedTuple):
    practice: Practice
    laws: Laws  # to start from
    fixed_part: FixedPart = "best"
    period_speeds: dict[str, float] | None = None  # factors on the city's, by period


class Match(Struct):
    laws: Laws
    misfit: float  # like a deviance: a difference of 10 is clear
    curve_misfit: float  # its part that leaves out where the calls were
    map_s: float  # the main type's mean drive at the map's speeds
    fixed_share: float  # of the main type's drives
    on_road_share: float  # of the main type's units that were long idle when they were sent
    scaled: list[str]  # the types whose direct fit had to be scaled
    evidence: PaceEvidence


@dataclass(frozen=True, eq=False)
class Matcher:
    """`city` has the calls of `log`, in the same order. The first of its types is the main one."""

    city: City
    log: ResponseLog
    direct: Laws
    trips: dict[str, Trips]
    transports: Transports | None
    relocation_speed: float | None  # None: that of the slowest response

    def driving(self, laws: Laws) -> dict[str, Driving]:
        """The driving of every type. One with no law of its own drives as the main type does."""
        kinds, found = self.city.region.rules.unit_types, {}
        for kind in kinds:
            own = laws.get(kind.name) or laws[kinds[0].name]
            start_s, speed, spread = (
                (rounded(own[1][at]), rounded(own[2][at]), rounded(own[3][at])) for at in range(3)
            )
            carrying = speed
            if kind.transports and self.transports and self.transports.mean_s:
                first, second, third = self.transports.speeds(start_s)
                carrying = first, second, third
            idle = self.relocation_speed or min(*speed, 1.0)
            found[kind.name] = Driving(speed, carrying, idle, start_s, spread)
        return found

    def __call__(self, attempt: Attempt) -> Match:
        city = with_driving(self.city, self.driving(attempt.laws), attempt.period_speeds)
        (simulated,) = replay(replace(without_luck(city), current=attempt.practice))
        pairs = [(group, self._fit(group, attempt)) for group in self._groups(simulated)]
        if not pairs:
            raise InputError("A replay of the earlier calls reached too few of them to fit to.")
        laws, main = dict(attempt.laws), city.region.rules.unit_types[0].name
        for group, law in pairs:
            laws[group.kind] = laws.get(group.kind, {}) | dict.fromkeys(group.priorities, law)
        own = [(group, law) for group, law in pairs if group.kind == main] or pairs
        expected_s = sum(law.expected_s(group.map_s).sum() for group, law in own)
        return Match(
            laws=laws,
            misfit=sum(group.misfit(law) + group.local_misfit(law) for group, law in own),
            curve_misfit=sum(group.misfit(law, by_place=False) for group, law in own),
            map_s=float(np.concatenate([group.map_s for group, _ in own]).mean()),
            fixed_share=sum(law.start_up_s * len(it.map_s) for it, law in own) / expected_s,
            on_road_share=_on_road_share(simulated, main),
            scaled=sorted({it.kind for it, law in pairs if law != (self._direct(it) or law)}),
            evidence=self._evidence(pairs),
        )

    def _direct(self, group: MatchedCalls) -> DriveLaw | None:
        return self.direct.get(group.kind, {}).get(group.priorities[0])

    def _fit(self, group: MatchedCalls, attempt: Attempt) -> DriveLaw:
        direct, fixed_part, laws = self._direct(group), attempt.fixed_part, attempt.laws
        start = (laws.get(group.kind) or next(iter(laws.values())))[group.priorities[0]]
        if direct is None and fixed_part == "kept":
            return group.best_law(start, group.fixed_share(start))
        if direct is None:
            best = group.best_law(start)
            return (
                best
                if fixed_part == "best"
                else group.extreme_law(best, is_low=fixed_part == "low")
            )
        law, mean_s = (
            start if fixed_part == "kept" else direct,
            direct.expected_s(group.map_s).mean(),
        )
        if fixed_part in ("low", "high"):
            start_s = (
                direct.start_up_s + (-2 if fixed_part == "low" else 2) * direct.start_up_error_s
            )
            law = group.law(mean_s, float(np.clip(start_s / mean_s, 0, 0.95)), direct.spread)
        return group.best_law(law, group.fixed_share(law)) if group.is_missed_by(direct) else law

    def _groups(self, simulated: SimulatedLog) -> list[MatchedCalls]:
        graph, log, groups = self.city.region.graph, self.log, []
        kinds = self.city.region.rules.unit_types
        # The log may not tell the scenario's types of ambulance apart.
        unseen = [it.name for it in kinds if it.transports and it.name not in log.type]
        for kind in kinds:
            alike = [kind.name, *unseen] if kind is kinds[0] else [kind.name]
            seen, drawn = _first_rows(log, [kind.name]), _first_rows(simulated.log, alike)
            calls = np.flatnonzero((seen >= 0) & (drawn >= 0))
            fewest = min(FEWEST_DRIVES, len(calls)) if kind is kinds[0] else FEWEST_DRIVES
            if len(calls) <= max(_NEIGHBOURS, fewest - 1):
                continue
            points_m = graph.project_m(log.calls.lat[calls], log.calls.lon[calls])
            nearby_s = _nearby_mean(points_m, simulated.map_s[drawn[calls]])
            for own in priority_groups(log.calls.priorities[calls], fewest):
                at = np.isin(log.calls.priorities[calls], own)
                rows = seen[calls[at]], drawn[calls[at]]
                groups.append(
                    MatchedCalls(self.city, kind.name, own, log, simulated, *rows, nearby_s[at])
                )
        return groups

    def _evidence(self, pairs: list[tuple[MatchedCalls, DriveLaw]]) -> PaceEvidence:
        """Each drive's excess time. Known trips are preferred, since a replay adds noise."""
        parts = []
        for group, law in pairs:
            rows, drive_s, map_s = group.seen, group.drive_s - group.lead_s, group.map_s
            usual_s = law.expected_s(group.nearby_s)
            if direct := self._direct(group):
                trips = self.trips[group.kind]
                own = np.isin(self.log.priority[trips.rows], group.priorities)
                rows, drive_s, map_s = trips.rows[own], trips.drive_s[own], trips.map_s[own].sum(1)
                law, usual_s = direct, direct.expected_s(map_s)
            usual_s = np.maximum(usual_s, 0.2 * usual_s.mean())
            excess = np.clip((drive_s - law.expected_s(map_s)) / usual_s, -2, 2)
            part = np.stack([self.log.received_s[rows], excess, 1 - law.start_up_s / usual_s])
            parts.append(part[:, ~np.isnan(excess)])
        unix_s, excess, moving = np.concatenate(parts, axis=1)
        order = np.argsort(unix_s, kind="stable")
        hours = hours_of_week(unix_s[order], ZoneInfo(self.city.region.timetable.timezone))
        return PaceEvidence(hours, excess[order], moving[order])


def _on_road_share(run: SimulatedLog, kind: str) -> float:
    start_states = run.start_state[(run.log.type == kind) & (idle_before_s(run.log) >= SETTLED_S)]
    return float((start_states != StartState.IN_STATION).sum() / max(len(start_states), 1))


def _first_rows(log: ResponseLog, kinds: list[str]) -> Rows:
    """For each call, the row of the first unit of these types to arrive, or -1."""
    rows = np.flatnonzero(np.isin(log.type, kinds) & ~np.isnan(log.span_s(RESPONSE)))
    rows = rows[np.argsort(-log.times_s[rows, Milestone.ARRIVED], kind="stable")]
    first = np.full(len(log.calls), -1, dtype=np.intp)
    first[log.call[rows]] = rows
    return first


def _nearby_mean(points_m: Floats, values: Floats) -> Floats:
    """The mean value of each point's neighbours, without its own, which would add its noise."""
    nearest = np.asarray(KDTree(points_m).query(points_m, _NEIGHBOURS + 1)[1])
    is_other = nearest != np.arange(len(values))[:, None]
    return np.asarray((values[nearest] * is_other).sum(axis=1) / is_other.sum(axis=1))

"""The driving and the practice that make the earlier part of a log come out as it did."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from ...core.graph import ROAD_CLASSES
from ...core.region import RoutingCache
from ...core.rules import Driving
from ...scenario.fit import Practice
from ...scenario.inputs.response_log import NOWHERE, ResponseLog
from ..pool.pool import Pool
from .draft import ScenarioDraft, driving_keys, practice_keys
from .drives import DriveLaw, direct_laws, fit_transports, known_trips, road_factors
from .homes import known_origins
from .law_search import AS_GOOD
from .matching import Attempt, FixedPart, Match, Matcher
from .periods import PaceEvidence, distinct_periods, with_factors
from .practices import candidate_practices, describe
from .roster import mean_on_duty
from .service_fit import ServiceFit
from .spans import PRIORITIES, drive_span, rounded
from .stage_fit import Keys, station_turnout

MOST_REPLAYED = 6000  # of the earlier calls, the latest

_RIVAL_MISFIT = 25.0  # a practice that fits worse than the best by less is not ruled out
_POST_MISFIT = 4.0
_FIXED_PARTS: dict[str, FixedPart] = {
    "as fitted": "best",
    "less of a drive is fixed": "low",
    "more of a drive is fixed": "high",
}
_DISTINCT = 0.03  # in the fixed share of a drive, or in the relative length of one


class FittedModel(NamedTuple):
    name: str
    practice: Practice
    driving: dict[str, Driving]  # for the main type, and then each that has its own
    fixed_share: float
    period_speeds: dict[str, float]

    def changes(self, best: FittedModel) -> Keys:
        """How it differs from the best model, as an entry of [[calibration.alternatives]]."""
        (_, main), *others = self.driving.items()
        own = {name: driving_keys(it) for name, it in others if it != best.driving[name]}
        keys = {"name": self.name, "driving": driving_keys(main)}
        keys |= {"current": practice_keys(self.practice)} if self.practice != best.practice else {}
        more = {"type_driving": own, "period_speeds": self.period_speeds}
        return keys | {key: value for key, value in more.items() if value}


@dataclass(frozen=True)
class ModelFit:
    draft: ScenarioDraft  # of the earlier calls, with the first model
    models: list[FittedModel]
    tried: list[tuple[Practice, float]]  # each with its misfit over the best one's
    fitted: list[str]
    assumed: list[str]
    methods: dict[str, str]  # how each type's driving was fitted


class ModelFitter:
    """Each step changes the draft, whose calls are those of `log`, and replays it."""

    def __init__(
        self,
        service: ServiceFit,
        draft: ScenarioDraft,
        log: ResponseLog,
        pool: Pool,
        on_step: Callable[[], None],
    ) -> None:
        self._service, self._draft, self._pool, self._on_step = service, draft, pool, on_step
        self._main = log.take_rows(log.type == service.main)
        self._has_origins = bool((self._main.origin != NOWHERE).any())
        self._log = replace(log, origin=known_origins(log, service.bases))
        self._fitted = ["driving"]
        self._change()

    def fit(self) -> ModelFit:
        self._fit_road_classes()
        ranked = self._rank_practices()
        (practice, best), rivals = ranked[0], _rivals(ranked)
        self._fit_station_turnout(best)
        by_fixed_part = self._match(
            [Attempt(practice, best.laws, part) for part in _FIXED_PARTS.values()]
        )
        usual = by_fixed_part[0]
        starts = {
            name: (Attempt(practice, match.laws, "best" if match is usual else "kept"), match)
            for name, match in zip(_FIXED_PARTS, by_fixed_part, strict=True)
            if match is usual or abs(match.fixed_share - usual.fixed_share) > _DISTINCT
        } | {describe(rival): (Attempt(rival, match.laws), match) for rival, match in rivals}
        attempts = self._fit_time_of_day(list(starts.values()))
        matches = self._match(attempts)
        models = [
            self._model(name, attempt, match)
            for name, attempt, match in zip(starts, attempts, matches, strict=True)
            if match.curve_misfit < matches[0].curve_misfit + _RIVAL_MISFIT
        ]
        is_practice_seen = (len(ranked) == 1 or self._has_origins) and not rivals
        known = self._known_of_transports() | {"where idle units wait": is_practice_seen}
        posts = next(filter(None, (model.practice.posts for model in models)), None)
        return ModelFit(
            draft=replace(_with_model(self._draft, models[0]), posts=posts),
            models=models,
            tried=[(it, match.misfit) for it, match in ranked],
            fitted=self._fitted + [name for name in known if known[name]],
            assumed=["the speed of moves between posts", *(it for it in known if not known[it])],
            methods={kind: _method(kind, self._matcher, matches[0]) for kind in models[0].driving},
        )

    def _change(self, **keys: object) -> None:
        """Set keys of the draft, and repeat the direct fits, as the map's times may differ."""
        log, self._draft = self._log, self._draft.with_keys(**keys)
        city = self._draft.city()
        routing, kinds = RoutingCache(city.region), dict.fromkeys(log.type.tolist())
        trips = {kind: known_trips(log, log.type == kind, routing) for kind in kinds}
        direct = {kind: laws for kind in kinds if (laws := direct_laws(trips[kind], log.priority))}
        transports = fit_transports(log.take_rows(self._service.transports(log)), routing)
        service = self._draft.keys["service"]
        if transports and transports.elsewhere_share != service.get("elsewhere_share"):
            shares = {"elsewhere_share": transports.elsewhere_share}
            self._draft = self._draft.with_keys(service=service | shares)
            city = self._draft.city()
        relocation_speed = self._draft.keys.get("driving", {}).get("relocation_speed")
        self._matcher = Matcher(city, log, direct, trips, transports, relocation_speed)

    def _match(self, attempts: list[Attempt]) -> list[Match]:
        matches = self._pool.map(self._matcher, attempts, Match)
        self._on_step()
        return matches

    def _fit_road_classes(self) -> None:
        fits = []
        for kind, laws in self._matcher.direct.items():
            trips = self._matcher.trips[kind]
            fits.append((trips, [laws[it] for it in self._log.priority[trips.rows].tolist()]))
        if factors := road_factors(fits):
            periods = self._draft.keys["periods"] or [{"name": "all day"}]
            self._change(periods=[with_factors(period, factors) for period in periods])
            self._fitted.append("speeds by class of road")

    def _rank_practices(self) -> list[tuple[Practice, Match]]:
        service, bases = self._service, self._service.bases.get(self._service.main)
        on_duty = mean_on_duty([it for it in self._draft.fleet if it.type in ("", service.main)])
        nearness = bases.nearness if bases else None
        practices = candidate_practices(self._main, service.times, nearness, on_duty)
        laws = {service.main: _first_guess(self._main)} | self._matcher.direct
        matches = self._match([Attempt(practice, laws) for practice in practices])
        return _ranked(practices, matches, is_guess=not self._has_origins)

    def _fit_station_turnout(self, match: Match) -> None:
        stages = self._service.stages
        if match.on_road_share > _DISTINCT and "road_turnout_s" in stages:
            settled, road = stages["turnout_s"], stages["road_turnout_s"]
            own = station_turnout(settled, road, match.on_road_share)
            self._change(service=self._draft.keys["service"] | {"turnout_s": own})

    def _fit_time_of_day(self, starts: list[tuple[Attempt, Match]]) -> list[Attempt]:
        """Traffic changes only the part of a drive that is not fixed, so each model has its own
        speeds. The draft gets those of the first."""
        (first, match), *others = starts
        usual, by_hour = match.evidence, self._matcher.city.region.timetable.period_by_hour
        periods = distinct_periods(usual, self._draft.keys["periods"], by_hour)
        if periods:
            factors = [dict.fromkeys(ROAD_CLASSES, usual.factor(hours)) for _, hours in periods]
            self._change(periods=[*map(with_factors, (it for it, _ in periods), factors)])
            self._fitted.append("speeds by time of day")

        def speeds(own: PaceEvidence) -> dict[str, float]:
            return {it["name"]: rounded(own.factor(h) / usual.factor(h)) for it, h in periods}

        return [first, *(it._replace(period_speeds=speeds(own.evidence)) for it, own in others)]

    def _model(self, name: str, attempt: Attempt, match: Match) -> FittedModel:
        driving = self._matcher.driving(match.laws)
        own = {kind: driving[kind] for kind in driving if kind in match.laws}
        speeds = attempt.period_speeds or {}
        return FittedModel(name, attempt.practice, own, match.fixed_share, speeds)

    def _known_of_transports(self) -> dict[str, bool]:
        if not any(self._service.stages.get("transport_share", [1])):
            return {"that a unit comes free where its patient was": False}
        found = self._matcher.transports
        is_timed = bool(found and found.mean_s)
        return {"the choice of hospital": bool(found), "the speed to hospital": is_timed}


def _first_guess(log: ResponseLog) -> dict[int, DriveLaw]:
    drive_s = np.nanmedian(np.append(log.span_s(drive_span(log)), 300))
    return dict.fromkeys(PRIORITIES, DriveLaw(0.3 * float(drive_s), 0.7, 0.4))


def _ranked(
    practices: list[Practice], matches: list[Match], *, is_guess: bool
) -> list[tuple[Practice, Match]]:
    """Rank the practices by their misfit over the least. Of those that fit equally well, the
    quickest comes first, so that no gain over today's practice is overstated."""
    misfits = np.array([match.misfit for match in matches])
    if is_guess:  # posts that were chosen to fit this very log have a head start
        misfits += [_POST_MISFIT * len(practice.posts or ()) for practice in practices]
    pairs = [
        (practice, structs.replace(match, misfit=float(misfit)))
        for practice, match, misfit in zip(practices, matches, misfits - misfits.min(), strict=True)
    ]
    return sorted(pairs, key=lambda pair: (max(pair[1].misfit, 2 * AS_GOOD), pair[1].map_s))


def _rivals(ranked: list[tuple[Practice, Match]]) -> list[tuple[Practice, Match]]:
    """Of the practices that the log does not rule out, those that leave most and least to gain."""
    best = ranked[0][1]
    close = [pair for pair in ranked if pair[1].misfit < _RIVAL_MISFIT]
    ends = min(close, key=lambda pair: pair[1].map_s), max(close, key=lambda pair: pair[1].map_s)
    return [pair for pair in ends if abs(pair[1].map_s - best.map_s) > _DISTINCT * best.map_s]


def _with_model(draft: ScenarioDraft, model: FittedModel) -> ScenarioDraft:
    (_, main), *others = model.driving.items()
    own = {name: {"driving": driving_keys(driving)} for name, driving in others}
    return draft.with_keys(
        driving=driving_keys(main),
        unit_types=[entry | own.get(entry["name"], {}) for entry in draft.keys["unit_types"]],
        current=practice_keys(model.practice),
    )


def _method(kind: str, matcher: Matcher, match: Match) -> str:
    if kind not in matcher.direct:
        return "by matching a replay, since the log does not say where its units set out from"
    scaled = ", and then scaled to make a replay match" if kind in match.scaled else ""
    return f"directly, on {len(matcher.trips[kind].rows):,} trips from known origins{scaled}"

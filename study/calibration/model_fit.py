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
from .matching import AS_GOOD, Attempt, Laws, Lean, Match, Matcher
from .periods import distinct_periods, with_factors
from .practices import candidate_practices, describe
from .roster import mean_on_duty
from .service_fit import ServiceFit
from .spans import PRIORITIES, drive_span, rounded
from .stage_fit import Keys, station_turnout

MOST_REPLAYED = 6000  # of the earlier calls, the latest

_RIVAL_MISFIT = 25.0  # a practice that fits worse than the best by less is not ruled out
_POST_MISFIT = 4.0
_LEANS: dict[str, Lean] = {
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
        """As an entry of [[calibration.alternatives]]."""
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


def fit_models(
    service: ServiceFit,
    draft: ScenarioDraft,
    log: ResponseLog,
    pool: Pool,
    on_step: Callable[[], None],
) -> ModelFit:
    """`draft` has the calls of `log`."""
    main = log.take_rows(log.type == service.main)
    log = replace(log, origin=known_origins(log, service.bases))
    matcher = _matcher(service, draft, log)
    fitted = ["driving"]
    if roads := _road_factors(matcher):
        periods = draft.keys["periods"] or [{"name": "all day"}]
        draft = draft.with_keys(periods=[with_factors(period, roads) for period in periods])
        matcher = _matcher(service, draft, log)
        fitted.append("speeds by class of road")
    bases = service.bases.get(service.main)
    ambulances = [unit for unit in draft.fleet if unit.type in ("", service.main)]
    practices = candidate_practices(
        main,
        service.times,
        bases.nearness if bases else None,
        mean_on_duty(ambulances),
    )
    first = {service.main: _first_guess(main)} | matcher.direct
    matches = pool.map(matcher, [Attempt(it, first) for it in practices], Match)
    on_step()
    ranked = _ranked(practices, matches, is_guess=not (main.origin != NOWHERE).any())
    (practice, best), rivals = ranked[0], _rivals(ranked)
    if best.on_road_share > _DISTINCT and "road_turnout_s" in service.stages:
        settled, road = service.stages["turnout_s"], service.stages["road_turnout_s"]
        keys = {"turnout_s": station_turnout(settled, road, best.on_road_share)}
        draft = draft.with_keys(service=draft.keys["service"] | keys)
        matcher = _matcher(service, draft, log)
    matches = pool.map(matcher, [Attempt(practice, best.laws, it) for it in _LEANS.values()], Match)
    on_step()
    attempts = {
        name: Attempt(practice, match.laws, "best" if match is matches[0] else "kept")
        for name, match in zip(_LEANS, matches, strict=True)
        if match is matches[0] or abs(match.fixed_share - matches[0].fixed_share) > _DISTINCT
    } | {describe(rival): Attempt(rival, match.laws) for rival, match in rivals}
    evidence = {name: match.evidence for name, match in zip(_LEANS, matches, strict=True)}
    evidence |= {describe(rival): match.evidence for rival, match in rivals}
    by_hour, usual = matcher.city.region.timetable.period_by_hour, matches[0].evidence
    if by_time := distinct_periods(usual, draft.keys["periods"], by_hour):
        factors = [dict.fromkeys(ROAD_CLASSES, usual.factor(hours)) for _, hours in by_time]
        draft = draft.with_keys(periods=[*map(with_factors, (it for it, _ in by_time), factors)])
        matcher = _matcher(service, draft, log)
        fitted.append("speeds by time of day")
        # Traffic changes only the part of a drive that is not fixed, so each model has its own.
        for name, attempt in list(attempts.items())[1:]:
            own = {
                period["name"]: rounded(evidence[name].factor(hours) / usual.factor(hours))
                for period, hours in by_time
            }
            attempts[name] = attempt._replace(period_speeds=own)
    matches = pool.map(matcher, list(attempts.values()), Match)
    on_step()
    models = [
        FittedModel(
            name,
            it.practice,
            _own_driving(matcher, match.laws),
            match.fixed_share,
            it.period_speeds or {},
        )
        for (name, it), match in zip(attempts.items(), matches, strict=True)
        if match.curve_misfit < matches[0].curve_misfit + _RIVAL_MISFIT
    ]
    assumed = ["the speed of moves between posts"]
    transports = matcher.transports
    (fitted if transports else assumed).append("the choice of hospital")
    if not (transports and transports.mean_s):
        assumed.append("the speed to hospital")
    if not any(service.stages.get("transport_share", [1])):
        assumed[1:] = ["that a unit comes free where its patient was"]
    is_seen = len(practices) == 1 or bool((main.origin != NOWHERE).any())
    (fitted if is_seen and not rivals else assumed).append("where idle units wait")
    posts = next(filter(None, (model.practice.posts for model in models)), None)
    return ModelFit(
        draft=replace(_with_model(draft, models[0], matcher), posts=posts),
        models=models,
        tried=[(it, match.misfit) for it, match in ranked],
        fitted=fitted,
        assumed=assumed,
        methods={kind: _method(kind, matcher, matches[0]) for kind in models[0].driving},
    )


def _matcher(service: ServiceFit, draft: ScenarioDraft, log: ResponseLog) -> Matcher:
    city = draft.city()
    routing, kinds = RoutingCache(city.region), dict.fromkeys(log.type.tolist())
    trips = {kind: known_trips(log, log.type == kind, routing) for kind in kinds}
    direct = {kind: laws for kind in kinds if (laws := direct_laws(trips[kind], log.priority))}
    transports = fit_transports(log.take_rows(service.transports(log)), routing)
    if transports:
        keys = draft.keys["service"] | {"elsewhere_share": transports.elsewhere_share}
        city = draft.with_keys(service=keys).city()
    relocation_speed = draft.keys.get("driving", {}).get("relocation_speed")
    return Matcher(city, log, direct, trips, transports, relocation_speed)


def _road_factors(matcher: Matcher) -> dict[str, float]:
    fits = []
    for kind, laws in matcher.direct.items():
        trips = matcher.trips[kind]
        fits.append((trips, [laws[it] for it in matcher.log.priority[trips.rows].tolist()]))
    return road_factors(fits)


def _first_guess(log: ResponseLog) -> dict[int, DriveLaw]:
    drive_s = np.nanmedian(np.append(log.span_s(drive_span(log)), 300))
    return dict.fromkeys(PRIORITIES, DriveLaw(0.3 * float(drive_s), 0.7, 0.4))


def _ranked(
    practices: list[Practice], matches: list[Match], *, is_guess: bool
) -> list[tuple[Practice, Match]]:
    """With misfits counted from the least. Of those that fit as well, the quickest comes first,
    so that no gain over today's practice is overstated."""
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


def _own_driving(matcher: Matcher, laws: Laws) -> dict[str, Driving]:
    return {name: driving for name, driving in matcher.driving(laws).items() if name in laws}


def _with_model(draft: ScenarioDraft, model: FittedModel, matcher: Matcher) -> ScenarioDraft:
    (_, main), *others = model.driving.items()
    own = {name: {"driving": driving_keys(driving)} for name, driving in others}
    transports = matcher.transports
    shares = {"elsewhere_share": transports.elsewhere_share} if transports else {}
    return draft.with_keys(
        service=draft.keys["service"] | shares,
        driving=driving_keys(main),
        unit_types=[entry | own.get(entry["name"], {}) for entry in draft.keys["unit_types"]],
        current=practice_keys(model.practice),
    )


def _method(kind: str, matcher: Matcher, match: Match) -> str:
    if kind not in matcher.direct:
        return "by matching a replay, since the log does not say where its units set out from"
    scaled = ", and then scaled to make a replay match" * (kind in match.scaled)
    return f"directly, on {len(matcher.trips[kind].rows):,} trips from known origins{scaled}"

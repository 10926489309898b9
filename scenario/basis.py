"""What a scenario's figures rest on, and the other models that they might as well rest on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from msgspec import structs

from ..core.graph import ROAD_CLASSES
from ..core.region import Region
from ..core.rules import Driving, StartState
from ..core.timetable import Period
from ..core.wording import counted, listed, quoted
from .city import City

_SAME_BASELINE = 0.03  # the relative gap within which a study reproduces the validated mean


def rests_on(city: City) -> str:
    """All that a summary must say of the scenario, its caveats included."""
    return " ".join([model_basis(city), *caveats(city)])


def model_basis(city: City) -> str:
    """A few sentences on how the model was made, and on all that it assumes."""
    fit = city.fit
    if fit is None:
        rules = city.region.rules
        kind = next((it for it in rules.unit_types if it.transports), rules.unit_types[0]).name
        driving = rules.driving_of(kind)
        start_s, speed = rules.start_s(kind, StartState.IN_STATION, 1), driving.response_speed[0]
        pace = "the map's speeds" if speed == 1 else f"{speed:g} times the map's speeds"
        return (
            "These figures rest on assumed settings that no log has checked: for an urgent call, "
            f"{rules.service.handling_s(1):,.0f} s of call handling, {start_s:,.0f} s to get "
            f"under way, and {pace}. They rank methods, but do not predict a real service's "
            "times. `ambuswarm calibrate` fits a scenario to a service's log."
        )
    sentences = [
        f"These figures rest on a model fitted to {fit.log}. The fit is {fit.verdict}: on "
        f"{counted(fit.tested_calls, 'later call')}, each priority's mean, median and 90th "
        f"percentile response were within {fit.error:.1%} of the log's."
    ]
    if fit.changed:
        sections = " and ".join(f"[{name}]" for name in fit.changed)
        sentences.append(f"That test was of the settings before a change to {sections}.")
    if fit.assumed:
        sentences.append(f"Assumed, not fitted: {'; '.join(fit.assumed)}.")
    return " ".join(sentences)


def caveats(city: City) -> list[str]:
    """What could overturn a conclusion, and so must stand beside it."""
    fit, sentences = city.fit, []
    if fit and fit.verdict == "poor":
        sentences.append(
            "Do not rely on this model to predict the service's times: it fits poorly."
        )
    if names := city.invented_stations:
        sentences.append(
            f"No stations were listed, so units are based at {counted(len(names), 'invented site')}"
            f" ({listed(map(quoted, names), limit=4)}). A gain from placing units elsewhere is a "
            "gain over that guess, and not over the real service."
        )
    return [*sentences, *(fit.warnings if fit else ())]


def baseline_check(city: City, mean_s: float | None) -> tuple[str, bool] | None:
    """A sentence on a study's mean response under `current`, and whether it is the validated one.

    None if the scenario records no validated mean.
    """
    if not (city.fit and city.fit.mean_response_s and mean_s):
        return None
    gap = mean_s / city.fit.mean_response_s - 1
    is_same = abs(gap) <= _SAME_BASELINE
    verdict = (
        "So this is the validated baseline."
        if is_same
        else f"That is over {_SAME_BASELINE:.0%}, so this is not the validated baseline: the calls "
        "are other ones or too few, or the scenario has changed. `compare --recorded` replays the "
        "calls that were validated."
    )
    return (
        f"Today's practice has a mean response of {mean_s:,.0f} s here, against "
        f"{city.fit.mean_response_s:,.0f} s when `calibrate` tested the model on the log "
        f"({gap:+.1%}). {verdict}"
    ), is_same


def alternative_models(city: City) -> Iterator[tuple[str, City]]:
    """Yields the name of each other model that fits the log, and the city under that model."""
    for model in city.fit.alternatives if city.fit else ():
        changed = with_driving(city, model.driving, model.period_speeds)
        yield model.name, replace(changed, current=model.current)


def with_driving(
    city: City, by_type: Mapping[str, Driving], period_speeds: Mapping[str, float] | None = None
) -> City:
    def sped(period: Period) -> Period:
        if (factor := (period_speeds or {}).get(period.name, 1)) == 1:
            return period
        own = period.speed_factors
        return Period(period.name, {name: own.get(name, 1) * factor for name in ROAD_CLASSES})

    region, rules = city.region, city.region.rules
    kinds = tuple(
        structs.replace(kind, driving=by_type.get(kind.name, kind.driving))
        for kind in rules.unit_types
    )
    periods = tuple(map(sped, region.timetable.periods))
    config = structs.replace(
        region.config,
        rules=structs.replace(rules, unit_types=kinds),
        timetable=structs.replace(region.timetable, periods=periods),
    )
    return replace(city, region=Region(region.graph, config))

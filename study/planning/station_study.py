"""Where should the stations be? From a city and a question to a plan with its curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Literal, TypeVar

from msgspec.structs import replace

from ...core.errors import InputError
from ...core.region import Place
from ...core.wording import counted, quoted, suggestion
from ...maps.store import open_map
from ...scenario.city import City
from ...scenario.inputs.places import distinct_names, read_places
from ...scenario.settings.schema import MAX_UNITS
from ...scenario.tables.coordinates import RoadSnapper
from ..policies.base import Policy
from ..policies.registry import CURRENT
from ..simulation.run import choose_calls
from ..solvers.highs import Deadline
from .checks import MAX_SECONDS, by_priority, check_range, named_policies
from .fleet_mix import all_stations, ambulances_among
from .fleet_size import Target
from .layouts import LayoutRun, try_layouts
from .placement import busy_units
from .response_matrix import forecast_demand, measure_responses, observed_demand
from .siting import Model, Question
from .stations import (
    CurvePoint,
    LimitPoint,
    StationPlan,
    choose_stations,
    limit_curve,
    response_curve,
)

DEFAULT_NEW_SITES = 100
_MAX_BUSY_SHARE = 0.95

_Choice = TypeVar("_Choice", bound=StrEnum)


class DemandSource(StrEnum):
    FORECAST = "forecast"
    CALLS = "calls"


@dataclass(frozen=True)
class StationStudy:
    city: City
    plan: StationPlan
    demand_source: DemandSource
    present: list[int]  # the sites at which the scenario's own fleet stands
    curve: list[CurvePoint]
    limits: list[LimitPoint]
    policy: str | None = None  # that was simulated
    runs: dict[str, LayoutRun] = field(default_factory=dict)  # see `try_layouts`


def plan_stations(
    city: City,
    *,
    model: str = "median",
    stations: int | None = None,
    within_s: float | None = None,
    weights: float | Sequence[float] = 1.0,
    cap_s: float | Sequence[float] = math.inf,
    keep: Sequence[str] | Literal["all"] = (),
    candidates: Sequence[Place] | str | Path = (),
    new_sites: int | None = None,
    demand: str = "forecast",
    zones: int = 1000,
    units: int | None = None,
    busy_share: float | None = None,
    time_limit_s: float = 60.0,
    curves: bool = True,
    policy: str | Policy | None = CURRENT,
    calls: int | None = None,
    on_progress: Callable[[float, float], None] = lambda done, total: None,
) -> StationStudy:
    """The options are those of `plan stations`. Raises `NoPlanError` if the limits can't be met."""
    region, source = city.region, _one_of(DemandSource, "--demand", demand)
    if isinstance(candidates, str | Path):
        candidates = read_candidates(Path(candidates), city)[0]
    existing = all_stations(city)
    present = sorted({existing.index(unit.station) for unit in city.fleet})
    kept = _find_kept(existing, keep)
    for name in (existing[site].name for site in kept if keep != "all"):
        if name in city.invented_stations:
            raise InputError(
                f"--keep: {quoted(name)} was invented, as no stations were listed. "
                "List the real ones as places.stations."
            )
    if units is None:
        units = len(city.fleet)
    check_range("--units", units, 1, MAX_UNITS)
    others = [unit for unit in city.fleet if not region.rules.unit_type(unit.type).transports]
    others = others if len(others) < len(city.fleet) else []
    crews = [unit for unit in city.fleet if unit not in others]
    units = ambulances_among(units, others)
    by_name = named_policies([policy] if policy else [])
    if busy_share is None:
        busy_share = min(busy_units(region) / units, _MAX_BUSY_SHARE)
    if new_sites is None:
        new_sites = 0 if candidates else max(DEFAULT_NEW_SITES, 2 * (stations or len(present)))
    question = Question(
        model=_one_of(Model, "--model", model),
        stations=max(len(present), len(kept)) if stations is None else stations,
        within_s=region.rules.service.target_s[0] if within_s is None else within_s,
        weights=by_priority("--weights", weights, 0, 1e6),
        caps_s=by_priority("--cap-s", cap_s, 1, math.inf),
        kept=kept,
        units=units,
        busy_share=busy_share,
    )
    if question.model is Model.FEWEST and stations is not None:
        raise InputError("--model fewest finds the number of stations. Leave out --stations.")
    _check_question(question)
    check_range("--new-sites", new_sites, 0, 2 * MAX_UNITS)
    check_range("--zones", zones, 1, 100_000)
    check_range("--time-limit-s", time_limit_s, 0, MAX_SECONDS)

    Target(0, 0).check(tried := choose_calls(city, calls, None))

    read = observed_demand if source is DemandSource.CALLS else forecast_demand
    zoned = read(region, city.calls).in_zones(region, zones)
    named = _with_candidates(existing, candidates)
    matrix = measure_responses(
        region, zoned, named, new_sites=new_sites, limits_s=question.limits_s(zoned)
    )
    names = open_map(city.map_path).names if city.map_path else None
    plan = choose_stations(matrix, question, crews, Deadline.after(time_limit_s), names, others)
    simulated = next(iter(by_name), None)
    runs = try_layouts(city, plan, by_name[simulated], tried, on_progress) if simulated else {}
    deadline = Deadline.after(time_limit_s / 2)
    curve = response_curve(plan, deadline.share(0.8), on_progress) if curves else []
    limits = limit_curve(plan, deadline) if curves else []
    return StationStudy(city, plan, source, present, curve, limits, simulated, runs)


def read_candidates(path: Path, city: City) -> tuple[Sequence[Place], list[str]]:
    """The places of a table, and notes on how it was read."""
    snapper = RoadSnapper(city.region.graph, city.region.config.max_snap_m)
    places, report = read_places(path, snapper, kind="candidate")
    return places, report.sentences(with_columns=not report.columns_were_plain())


def _one_of(choices: type[_Choice], flag: str, given: str) -> _Choice:
    try:
        return choices(given)
    except ValueError:
        hint = suggestion(given, (choice.value for choice in choices))
        raise InputError(f"{flag} cannot be {quoted(given)}. {hint}") from None


def _check_question(question: Question) -> None:
    check_range("--stations", question.stations, 1, MAX_UNITS)
    check_range("--within-s", question.within_s, 1, MAX_SECONDS)
    check_range("--busy-share", question.busy_share, 0, _MAX_BUSY_SHARE)
    if question.stations < len(question.kept):
        raise InputError(
            f"--stations is {question.stations}, but it includes the "
            f"{counted(len(question.kept), 'station')} that you keep."
        )


def _find_kept(existing: Sequence[Place], keep: Sequence[str] | Literal["all"]) -> tuple[int, ...]:
    if keep == "all":
        return tuple(range(len(existing)))
    by_name = {place.name.casefold(): site for site, place in enumerate(existing)}
    by_name |= {place.name: site for site, place in enumerate(existing)}
    kept = set()
    for name in [keep] if isinstance(keep, str) else keep:
        site = by_name.get(name, by_name.get(name.casefold()))
        if site is None:
            hint = suggestion(name, (place.name for place in existing))
            raise InputError(f"--keep: the scenario has no station {quoted(name)}. {hint}")
        kept.add(site)
    return tuple(sorted(kept))


def _with_candidates(existing: list[Place], candidates: Sequence[Place]) -> list[Place]:
    """A candidate that is served at a station's own vertex adds nothing, and is left out."""
    taken = {place.vertex for place in existing}
    places = [*existing, *(place for place in candidates if place.vertex not in taken)]
    names = distinct_names(place.name for place in places)
    return [replace(place, name=name) for place, name in zip(places, names, strict=True)]

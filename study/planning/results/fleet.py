"""The findings of `plan fleet`."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from math import isinf

from ....core.region import Place
from ....core.wording import counted, span
from ...reporting.charts import MUTED, PALETTE
from ...reporting.html import MISSING, clock, number
from ...reporting.page import Chart, Table
from ..fleet_mix import type_counts
from ..fleet_size import Search
from ..fleet_study import FleetStudy
from ..unlimited import PERCENTILES
from .charts import curve, panels, station_map, whole_numbers_up
from .findings import (
    Findings,
    Section,
    fleet_changes,
    fleet_file,
    fleet_files,
    others_sentence,
    percent,
    place_feature,
    share_text,
    spans,
    station_file,
    target_text,
    units_text,
)

_KEYS = [f"p{level}" for level in PERCENTILES]
_HEADINGS = [f"{level}% of hours" for level in PERCENTILES]
_MAPPED = PERCENTILES.index(95)


def fleet_findings(study: FleetStudy) -> Findings:
    in_use, region = study.in_use, study.city.region
    needs = [
        dict(zip(_KEYS, in_use.needed(station=at), strict=True))
        for at in range(len(in_use.stations))
    ]
    homes = {
        policy: Counter(unit.station for unit in fleet if unit not in study.others)
        for policy, fleet in study.fleets.items()
    }
    files = {"units-needed.csv": _needs_file(study), **fleet_files(study.fleets)}
    if study.best_policy:
        files["stations.csv"] = station_file(in_use.stations)
        files["fleet.csv"] = fleet_file(study.fleets[study.best_policy])
    answer, changes = _answer(study), list[Section]()
    scored = sum(call.is_scored for call in study.city.calls)
    if study.best_policy:
        sentence, changes = fleet_changes(study.city, study.fleets[study.best_policy])
        answer.append(f"fleet.csv is the fleet for {study.best_policy}. {sentence}")
    return Findings(
        kind="fleet",
        title=f"Fleet size for {region.config.name}",
        city=study.city,
        question=f"The fewest units that reach {target_text(study.target)}, simulated on "
        f"{counted(scored, 'call')} from {counted(len(in_use.stations), 'station')}"
        ", with every unit on duty round the clock." + others_sentence(study.city, study.others),
        answer=answer,
        cards=[
            (str(len(study.city.fleet) - len(study.others)), "units in the scenario"),
            *((str(s.smallest or MISSING), f"units under {s.policy}") for s in study.searches),
            (str(in_use.needed()[_MAPPED]), "units in use at most, in 95% of hours"),
        ],
        sections=[
            *_search_sections(study),
            *changes,
            _hour_section(study),
            _station_section(study, homes),
        ],
        figures={
            "question": {
                **asdict(study.target),
                "caps_s": [None if isinf(cap_s) else cap_s for cap_s in study.caps_s],
                "calls": scored,
            },
            "best_policy": study.best_policy,
            "station_reach": study.station_reach,
            "searches": [
                {**search._asdict(), "trials": [trial._asdict() for trial in search.trials]}
                for search in study.searches
            ],
            "unlimited": {
                "hours": len(in_use.total),
                "units": dict(zip(_KEYS, in_use.needed(), strict=True)),
                "by_station": {
                    p.name: need for p, need in zip(in_use.stations, needs, strict=True)
                },
            },
        },
        features=[
            *(
                place_feature(
                    "station",
                    place,
                    **{f"needed_{key}": units for key, units in need.items()},
                    **{f"units_{policy}": counts[place] for policy, counts in homes.items()},
                )
                for place, need in zip(in_use.stations, needs, strict=True)
            ),
            *(place_feature("hospital", place) for place in region.config.hospitals),
        ],
        files=files,
    )


def _answer(study: FleetStudy) -> list[str]:
    sentences = [_verdict(study, search) for search in study.searches]
    first = study.searches[0] if study.searches else None
    if first and first.smallest and len(study.fleets) > 1:
        best = study.best_policy or first.policy
        if saved := len(study.fleets[first.policy]) - len(study.fleets[best]):
            lead = f"{best} meets the target with {counted(saved, 'unit')} fewer than"
        else:
            lead = "No other policy meets the target with fewer units than"
        sentences.insert(0, f"{lead} {first.policy}.")
    if study.station_reach < study.target.share and len(study.fleets) < max(len(study.searches), 1):
        sentences.append(_limit_of_stations(study))
    needed = study.in_use.needed()
    sentences.append(
        f"An unlimited fleet has at most {counted(needed[_MAPPED], 'unit')} in use in 95% of "
        f"hours, and {needed[-1]} in the busiest."
    )
    return sentences


def _limit_of_stations(study: FleetStudy) -> str:
    """What the stations alone can reach. It is no bound: a unit on the road may be nearer."""
    text = (
        "Even if the nearest station always had a unit in, it would reach "
        f"{percent(study.station_reach)} of those calls in time."
    )
    shares = [(t.within_share, search.policy) for search in study.searches for t in search.trials]
    if shares and (best := max(shares))[0] > study.station_reach:
        text += (
            f" {best[1]} reaches {percent(best[0])}, because its units also start from the road "
            "or from other posts."
        )
    return text + ' The command "plan stations" finds better places.'


def _verdict(study: FleetStudy, search: Search) -> str:
    if search.smallest is None:
        last = search.trials[-1]
        return (
            f"{search.policy} misses the target even with {counted(last.units, 'unit')}, the most "
            f"tried (--max-units): {share_text(last)}."
        )
    by_size = {trial.units: trial for trial in search.trials}
    met, missed = by_size[search.smallest], by_size.get(search.smallest - 1)
    units = units_text(study.city, study.fleets[search.policy][: met.units])
    text = f"{search.policy} needs {units}: {share_text(met)} in time"
    text += f", against {share_text(missed)} with one fewer." if missed else "."
    is_close = any(
        trial and abs(trial.within_share - study.target.share) < (trial.margin or 1)
        for trial in (met, missed)
    )
    return text + (" Other calls could change that size." if is_close else "")


def _search_sections(study: FleetStudy) -> list[Section]:
    if not study.searches:
        return []
    within = f"Within {span(study.target.within_s)}"
    figure, (share, mean) = panels(("Units", f"{within} (%)"), ("Units", "Mean response (min)"))
    for policy, _, trials in study.searches:
        sizes = [trial.units for trial in trials]
        share.errorbar(
            sizes,
            [trial.within_share * 100 for trial in trials],
            [(trial.margin or 0) * 100 for trial in trials],
            marker="o",
            markersize=4,
            capsize=3,
            label=policy,
        )
        curve(mean, sizes, [(trial.mean_response_s or 0) / 60 for trial in trials])
    share.axhline(study.target.share * 100, color=MUTED, linestyle="--", label="target")
    share.set_ylim(top=min(share.get_ylim()[1], 100.5))
    rows = [
        (
            policy,
            t.units,
            share_text(t),
            clock(t.mean_response_s),
            number(t.relocations_per_unit_day, ",.1f"),
            "yes" if t.units == smallest else "",
        )
        for policy, smallest, trials in study.searches
        for t in trials
    ]
    section = Section(
        "The smallest fleet",
        "Each size is placed for the demand and then simulated on the same calls. The margins "
        "are 95% intervals; more calls narrow them.",
        Chart(figure, "The sizes that were tried under each policy."),
        Table(["Policy", "Units", within, "Mean response", "Moves a unit a day", "Chosen"], rows),
        is_key=True,
    )
    return [section, *_need_sections(study)]


def _need_sections(study: FleetStudy) -> list[Section]:
    region = study.city.region
    rows = [
        (
            policy,
            ", ".join(f"{n} {name}" for name, n in type_counts(region, fleet).items()),
            need,
            clock(figures["mean_response_s"]),
            clock(figures["p90_response_s"]),
            number(figures["within_target_share"], ".1%"),
        )
        for policy, smallest, trials in study.searches
        if (fleet := study.fleets.get(policy)) and len(region.rules.unit_types) > 1
        for trial in trials
        if trial.units == smallest
        for need, figures in (trial.by_need or {}).items()
    ]
    header = ["Policy", "Fleet", "Need", "Mean", "9 in 10 within", "On target"]
    text = "In each smallest fleet, for calls of every priority against that priority's target."
    return [Section("By need", text, None, Table(header, rows), is_key=True)] if rows else []


def _hour_section(study: FleetStudy) -> Section:
    in_use = study.in_use
    by_hour = {hour: needed for hour in range(24) if (needed := in_use.needed(hour=hour))}
    figure, (axes,) = panels(("Hour of day", "Units in use"))
    for level, alpha in [(100, 0.25), (90, 0.45), (50, 1)]:
        units = [needed[PERCENTILES.index(level)] for needed in by_hour.values()]
        axes.bar(list(by_hour), units, color=PALETTE[0], alpha=alpha, label=f"{level}% of days")
    whole_numbers_up(axes)
    return Section(
        "Units in use, by hour",
        "Here the fleet is unlimited. A call takes a parked unit from the nearest station that "
        f"can meet its cap ({spans(study.caps_s)}); if none can, a new unit appears at the "
        "nearest station. A unit is in use until it is home again. The figures are the most units "
        f"in use at once in a clock hour, over {counted(len(in_use.total), 'hour')}.",
        Chart(figure, "The units that suffice at each hour, on a share of the days."),
        Table(["Hour", *_HEADINGS], [(f"{hour:02}:00", *row) for hour, row in by_hour.items()]),
        is_folded=True,
    )


def _station_section(study: FleetStudy, homes: dict[str, Counter[Place]]) -> Section:
    in_use, best = study.in_use, study.best_policy
    stations = in_use.stations
    needs = [in_use.needed(station=at) for at in range(len(stations))]
    units = [homes[best][p] for p in stations] if best else [need[_MAPPED] for need in needs]
    staffed = {place: count for place, count in zip(stations, units, strict=True) if count}
    unused = [place for place in stations if place not in staffed]
    figure = station_map(study.city.region, staffed, unused, "Station, with its units")
    caption = f"The smallest fleet under {best}." if best else "Units for 95% of hours."
    rows = [
        (place.name, *need, *(counts[place] for counts in homes.values()))
        for place, need in zip(stations, needs, strict=True)
    ]
    total = ("All at once", *in_use.needed(), *(each.total() for each in homes.values()))
    return Section(
        "Units by station",
        "What each station of the unlimited fleet uses, and its units in each smallest fleet. "
        "Stations peak at different moments, so the last row is less than their sum.",
        Chart(figure, caption),
        Table(["Station", *_HEADINGS, *(f"Fleet: {policy}" for policy in homes)], [*rows, total]),
        is_key=not study.searches,
    )


def _needs_file(study: FleetStudy) -> Table:
    """An empty station or hour stands for all of them."""
    in_use = study.in_use
    names = [(None, None), *enumerate(place.name for place in in_use.stations)]
    return Table(
        ["station", "hour", *_KEYS],
        [
            (name, hour, *needed)
            for station, name in names
            for hour in (None, *range(24))
            if (needed := in_use.needed(station=station, hour=hour))
        ],
    )

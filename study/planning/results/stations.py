"""The findings of `plan stations`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ....core.graph import Floats
from ....core.region import Place
from ....core.wording import counted, span
from ...reporting.charts import MUTED, PALETTE
from ...reporting.html import MISSING, clock
from ...reporting.maps import CityMap
from ...reporting.page import Chart, Table
from ..fleet_mix import all_stations
from ..siting import Model
from ..station_study import DemandSource, StationStudy
from ..stations import Reach, StationPlan, overall_reach, reach_of, reach_of_calls
from .charts import curve, panels, star, whole_numbers_up
from .findings import (
    Findings,
    Section,
    feature,
    fleet_changes,
    fleet_file,
    percent,
    place_feature,
    spans,
    station_file,
)
from .layouts import cards, outcome, run_figures, simulated_section

_VALUE_NAMES = {
    Model.MEDIAN: "weighted_mean_response_s",
    Model.FEWEST: "stations",
    Model.COVER: "weighted_share_covered",
    Model.EXPECTED_COVER: "weighted_share_expected_covered",
}


def station_findings(study: StationStudy) -> Findings:
    plan, matrix, within_s = study.plan, study.plan.matrix, study.plan.question.within_s
    layouts = {"plan": plan.solution.sites, "present": study.present}
    reach = {name: overall_reach(matrix, sites, within_s) for name, sites in layouts.items()}
    on_calls = {
        name: reach_of_calls(
            matrix.region, [matrix.vertices[site] for site in sites], study.city.calls, within_s
        )
        for name, sites in layouts.items()
    }
    rows = _station_rows(study)
    closed = [matrix.named[site] for site in study.present if site not in plan.solution.sites]
    closed = [place for place in closed if place.name not in study.city.invented_stations]
    change, change_sections = fleet_changes(study.city, plan.fleet)
    calls, response_s = _zone_responses(plan)
    limits_s = [None if math.isinf(cap_s) else cap_s for cap_s in plan.question.caps_s]
    return Findings(
        kind="stations",
        title=f"Stations for {matrix.region.config.name}",
        city=study.city,
        question=_question(study),
        answer=[*outcome(study), *_answer(study, reach["plan"], reach["present"]), change],
        cards=[
            (str(len(plan.stations)), f"stations, {sum(r['status'] == 'new' for r in rows)} new"),
            (str(len(plan.fleet)), f"units, against {len(study.city.fleet)}"),
            *cards(study, reach["plan"]),
        ],
        sections=[
            *([simulated_section(study)] if study.runs else []),
            _map_section(study, rows, closed),
            *change_sections,
            _reach_section(study, reach, on_calls),
            *_curve_sections(study, reach),
        ],
        figures={
            "question": {
                **asdict(plan.question),
                "stations": None if plan.question.model is Model.FEWEST else plan.question.stations,
                "caps_s": limits_s,
                "kept": [matrix.named[site].name for site in plan.question.kept],
                "demand": study.demand_source,
                "candidate_sites": len(matrix.vertices),
                "zones": len(matrix.demand.vertices),
                "periods": len(matrix.region.timetable.periods),
            },
            "objective": _VALUE_NAMES[plan.question.model],
            "value": plan.solution.value,
            "bound": plan.solution.bound,
            "gap": plan.solution.gap,
            "stations": rows,
            "closed": [place.name for place in closed],
            "policy": study.policy,
            "simulated": {name: run_figures(run) for name, run in study.runs.items()},
            "reach": {name: figures._asdict() for name, figures in reach.items()},
            "reach_of_calls": {name: f and f._asdict() for name, f in on_calls.items()},
            "response_curve": [
                {"stations": point.stations, **point.reach._asdict(), "gap": point.gap}
                for point in study.curve
            ],
            "limit_curve": [point._asdict() for point in study.limits],
        },
        features=[
            *(feature("station", **row) for row in rows),
            *(place_feature("closed station", place) for place in closed),
            *(place_feature("hospital", place) for place in matrix.region.config.hospitals),
            *(
                feature("zone", *matrix.region.graph.position(vertex), calls=count, response_s=s)
                for vertex, count, s in zip(
                    matrix.demand.vertices,
                    calls.round(4).tolist(),
                    response_s.round(1).tolist(),
                    strict=True,
                )
            ),
        ],
        files={"stations.csv": station_file(plan.stations), "fleet.csv": fleet_file(plan.fleet)},
    )


def _question(study: StationStudy) -> str:
    question, matrix = study.plan.question, study.plan.matrix
    most, within = f"up to {counted(question.stations, 'station')}", span(question.within_s)
    goal = {
        Model.MEDIAN: f"The least mean response with {most}",
        Model.FEWEST: f"The fewest stations that reach every zone within {within}",
        Model.COVER: f"The most calls within {within} of {most}",
        Model.EXPECTED_COVER: f"The most calls within {within} of a free unit, with {most} and "
        f"{counted(question.units, 'unit')}, each busy {question.busy_share:.0%} of the time",
    }[question.model]
    sentences = [
        f"{goal}, from {counted(len(matrix.vertices), 'candidate site')}, for "
        f"{counted(len(matrix.demand.vertices), 'zone')} in "
        f"{counted(len(matrix.region.timetable.periods), 'period')}."
    ]
    if question.kept:
        sentences.append(f"Kept open: {counted(len(question.kept), 'station')}.")
    if len(set(question.weights)) > 1:
        sentences.append("Weights by priority: {:g}, {:g} and {:g}.".format(*question.weights))
    if min(question.caps_s) < math.inf:
        sentences.append(f"Response cap: {spans(question.caps_s)}.")
    return " ".join(sentences)


def _answer(study: StationStudy, planned: Reach, present: Reach) -> list[str]:
    plan, question = study.plan, study.plan.question
    within = span(question.within_s)
    sentences = [
        f"If every station always had a unit in, {percent(planned.within_share)} would be within "
        f"{within} and the mean {span(planned.mean_s)}, against {percent(present.within_share)} "
        f"and {span(present.mean_s)} from the scenario's. "
        + ("A real fleet is usually slower." if study.runs else "No fleet was simulated.")
    ]
    if question.model is Model.EXPECTED_COVER:
        share = percent(plan.solution.value)
        sentences.append(f"A free unit is expected within {within} of {share} of calls.")
    if plan.solution.gap:
        sentences.append(
            f"Time ran out. The best plan from these sites is at most {plan.solution.gap:.2%} "
            "better; raise --time-limit-s to close the gap."
        )
    else:
        sentences.append("By the model's own measure, these stations are proven the best choice.")
    if empty := sum(not plan.units_at(station) for station in plan.stations):
        sentences.append(
            f"A fleet of {counted(len(plan.fleet), 'unit')} leaves {counted(empty, 'station')} "
            "with none. Set its size with --units."
        )
    by_priority = len(set(question.weights)) > 1 or len(set(question.caps_s)) > 1
    if by_priority and study.demand_source is DemandSource.FORECAST:
        sentences.append(
            "The forecast has the same mix of priorities everywhere, so weights change nothing "
            "and the least cap holds in every zone. Use --demand calls to tell priorities apart."
        )
    return sentences


def _station_rows(study: StationStudy) -> list[dict[str, Any]]:
    plan, city = study.plan, study.city
    existing = {place for place in all_stations(city) if place.name not in city.invented_stations}
    statuses = dict.fromkeys(plan.question.kept, "kept")
    return [
        {
            "name": place.name,
            "lat": place.lat,
            "lon": place.lon,
            "status": statuses.get(site, "existing" if place in existing else "new"),
            "units": plan.units_at(place),
            "call_share": share,
        }
        for site, place, share in zip(
            plan.solution.sites, plan.stations, plan.call_shares(), strict=True
        )
    ]


def _zone_responses(plan: StationPlan) -> tuple[Floats, Floats]:
    """Each zone's calls, and its mean response over the periods."""
    calls = plan.matrix.demand.calls.sum(axis=0)
    response_s = np.average(plan.matrix.nearest_s(plan.solution.sites), axis=0, weights=calls)
    return calls.sum(axis=0), response_s


def _map_section(study: StationStudy, rows: list[dict[str, Any]], closed: list[Place]) -> Section:
    plan, region = study.plan, study.city.region
    city_map = CityMap.of(region)
    zones, (calls, response_s) = plan.matrix.demand.vertices, _zone_responses(plan)
    lat, lon = region.graph.lat[zones], region.graph.lon[zones]
    city_map.shade(lat, lon, calls, response_s / 60, "Mean response (min)", vmin=0)
    for is_new, legend, colour in [(False, "In the scenario", 0), (True, "New station", 2)]:
        numbers = [at for at, row in enumerate(rows, 1) if (row["status"] == "new") == is_new]
        city_map.mark([plan.stations[at - 1] for at in numbers], legend, PALETTE[colour], numbers)
    city_map.dot(closed, "Closed station", "X", MUTED)
    city_map.box(region.config.hospitals, "Hospital")
    cells = [
        (
            f"{number}. {row['name']}",
            row["status"].replace("existing", "in the scenario"),
            f"{row['lat']:.5f}",
            f"{row['lon']:.5f}",
            row["units"],
            percent(row["call_share"]),
        )
        for number, row in enumerate(rows, 1)
    ]
    return Section(
        "The stations",
        "A station's calls are those to which it is the nearest.",
        Chart(
            city_map.finish(),
            "The stations by number. Each dot is a zone, sized by its calls and coloured by its "
            "response if the nearest station has a unit in.",
        ),
        Table(["Station", "Status", "Latitude", "Longitude", "Units", "Calls"], cells),
        is_key=True,
    )


def _reach_section(
    study: StationStudy, reach: dict[str, Reach], on_calls: dict[str, Reach | None]
) -> Section:
    plan, matrix, within_s = study.plan, study.plan.matrix, study.plan.question.within_s
    calls, periods = matrix.demand.calls, matrix.region.timetable.periods
    both_s = [matrix.nearest_s(sites) for sites in (plan.solution.sites, study.present)]
    rows: list[tuple[str, Iterable[Reach | None]]] = [("All zones", reach.values())]
    for index, period in enumerate(periods) if len(periods) > 1 else ():
        in_period = calls[:, index].sum(axis=0)
        rows.append(
            (f"In {period.name}", [reach_of(s[index], in_period, within_s) for s in both_s])
        )
    for index, mine in enumerate(calls) if study.demand_source is DemandSource.CALLS else ():
        if mine.any():
            rows.append((f"Priority {index + 1}", [reach_of(s, mine, within_s) for s in both_s]))
    rows.append(
        (
            f"The scenario's {counted(sum(c.is_scored for c in study.city.calls), 'call')}",
            on_calls.values(),
        )
    )
    columns = ["mean", f"within {span(within_s)}", "worst"]
    return Section(
        "If every station always had a unit in",
        "This is the reach of the stations alone. It ignores busy units, types and chance, so a "
        "real fleet is usually slower. Times are minutes and seconds from a call's receipt, from "
        "the nearest station, at the mean turnout and speed for priority 1. The plan is made for "
        "the centres of zones; the last row measures it to each call's own street.",
        None,
        Table(
            ["", *(f"{layout}: {column}" for layout in ("Plan", "Scenario") for column in columns)],
            [(name, *(cell for one in pair for cell in _cells(one))) for name, pair in rows],
        ),
    )


def _cells(reach: Reach | None) -> list[str]:
    if reach is None:
        return [MISSING] * 3
    return [clock(reach.mean_s), percent(reach.within_share), clock(reach.worst_s)]


def _curve_sections(study: StationStudy, reach: dict[str, Reach]) -> list[Section]:
    if not study.curve:
        return []
    within = span(study.plan.question.within_s)
    counts = [point.stations for point in study.curve]
    figure, (mean, share) = panels(
        ("Stations", "Mean response (min)"), ("Stations", f"Calls within {within} (%)")
    )
    curve(mean, counts, [point.reach.mean_s / 60 for point in study.curve], "Quickest plan")
    curve(share, counts, [point.reach.within_share * 100 for point in study.curve])
    cases = [("This plan", study.plan.solution.sites), ("The scenario", study.present)]
    for rank, ((label, sites), case) in enumerate(zip(cases, reach.values(), strict=True)):
        star(mean, len(sites), case.mean_s / 60, label, rank=rank)
        star(share, len(sites), case.within_share * 100, label, rank=rank)
    mean.set_ylim(0, 1.05 * mean.get_ylim()[1])
    by_count = Section(
        "What another station is worth",
        "These too assume that a station always has a unit in. "
        "Each point is the plan of least weighted mean response for that many stations, under "
        "the same limits. A gap above 0 means that time ran out before it was proven the best.",
        Chart(figure, "Response against the number of stations."),
        Table(
            ["Stations", "Mean", f"Within {within}", "Worst", "Gap"],
            [(point.stations, *_cells(point.reach), f"{point.gap:.2%}") for point in study.curve],
        ),
        is_folded=True,
    )
    if not study.limits:
        return [by_count]
    figure, (fewest,) = panels(("Response limit (min)", "Fewest stations"))
    curve(fewest, [p.limit_s / 60 for p in study.limits], [p.stations for p in study.limits])
    whole_numbers_up(fewest)
    by_limit = Section(
        "What a response limit costs",
        "The fewest of these sites that reach every zone in every period. A range means that "
        "time ran out.",
        Chart(figure, "The fewest stations against the response limit."),
        Table(
            ["Limit", "Stations"],
            [
                (span(p.limit_s), " to ".join(map(str, sorted({p.at_least, p.stations}))))
                for p in study.limits
            ],
        ),
        is_folded=True,
    )
    return [by_count, by_limit]

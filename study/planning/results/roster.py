"""The findings of `plan roster`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ....core.timetable import HOURS_PER_WEEK
from ....core.wording import counted, listed
from ...reporting.charts import INK, MUTED, PALETTE
from ...reporting.html import MISSING, clock, number
from ...reporting.maps import CityMap
from ...reporting.page import Chart, Table
from ..fleet_mix import hours_on_duty
from ..roster.search import PolicyRoster, RosterTrial
from ..roster.study import RosterStudy
from ..roster.week import days_text
from .charts import panels, whole_numbers_up
from .findings import (
    Findings,
    Section,
    baseline_sentences,
    fleet_file,
    fleet_files,
    others_sentence,
    percent,
    place_feature,
    station_file,
    target_text,
    units_text,
)

_SHIFT_HEADER = ["type", "days", "start", "end", "hours", "station", "units"]


def roster_findings(study: RosterStudy) -> Findings:
    city, region = study.city, study.city.region
    best = [each.best for each in study.rosters if each.best]
    stations = region.config.stations or list({unit.station: 0 for unit in city.fleet})
    files = fleet_files(study.fleets)
    if best:
        rows = [(trial.policy, *row) for trial in best for row in _shift_rows(trial)]
        files |= {
            "stations.csv": station_file(stations),
            "fleet.csv": fleet_file(best[0].fleet),
            "shifts.csv": Table(["policy", *_SHIFT_HEADER], rows),
        }
    steady = _lead(study).round_the_clock
    hours = {trial.policy: _hours_by_station(trial) for trial in best}
    return Findings(
        kind="roster",
        title=f"Roster for {region.config.name}",
        city=city,
        question=_question(study),
        answer=_answer(study),
        cards=[
            (number(study.own.unit_hours), "unit-hours a week in the scenario"),
            (_unit_hours(steady), "in the smallest round-the-clock fleet"),
            *((_unit_hours(r.best), f"in the plan for {r.policy}") for r in study.rosters),
        ],
        sections=[
            _hours_section(study),
            *([_duty_section(study, best)] if best else []),
            _parts_section(study),
            *(_shift_section(study, trial) for trial in best),
            _trials_section(study),
        ],
        figures={
            "question": {
                **asdict(study.targets[0]),
                "need": None,
                "needs": [target.need for target in study.targets if target.need],
                "parts": study.week.part_names,
                "shift_hours": sorted({pattern.length_h for pattern in study.week.patterns}),
                "weeks": study.weeks,
            },
            "fleet_policy": best[0].policy if best else None,
            "scenario": _figures(study, study.own),
            "rosters": [
                {
                    "policy": each.policy,
                    "best": _figures(study, each.best),
                    "round_the_clock": _figures(study, each.round_the_clock),
                    "round_the_clock_for_every_part": _figures(study, each.round_the_clock),
                    "in_shifts": _figures(study, each.in_shifts),
                    "rounds": [_figures(study, trial) for trial in each.rounds],
                }
                for each in study.rosters
            ],
        },
        features=[
            *(
                place_feature("station", at, **{f"unit_hours_{p}": h[at] for p, h in hours.items()})
                for at in stations
            ),
            *(place_feature("hospital", place) for place in region.config.hospitals),
        ],
        files=files,
    )


def _figures(study: RosterStudy, trial: RosterTrial | None) -> dict[str, Any] | None:
    if trial is None:
        return None
    return {
        "unit_hours": trial.unit_hours,
        "unit_hours_by_type": {kind or "all": h for kind, h in trial.hours_by_type.items()},
        "is_round_the_clock": trial.is_round_the_clock,
        "units": _vehicles(study, trial),
        "weeks": trial.weeks,
        "meets_target": bool(trial.meets(study.targets[0].share)),
        "within_share": float(trial.overall_shares.min()),
        "within_share_by_part": {
            target.need or "all": [None if np.isnan(share) else share for share in row.tolist()]
            for target, row in zip(study.targets, trial.shares, strict=True)
        },
        "gap": None if trial.is_round_the_clock else trial.gap,
        **trial.counts.crews,
    }


def _question(study: RosterStudy) -> str:
    week, needs = study.week, [target.need for target in study.targets if target.need]
    lengths = listed(sorted({pattern.length_h for pattern in week.patterns}))
    target = study.targets[0] if len(needs) < 2 else replace(study.targets[0], need=None)
    for_needs = f", for each of the needs {listed(needs)}," if len(needs) > 1 else ""
    return (
        f"The fewest unit-hours that reach {target_text(target)}{for_needs} in each of "
        f"{counted(len(week.part_names), 'part')} of the week, in shifts of {lengths} hours."
        + others_sentence(study.city, study.others)
    )


def _lead(study: RosterStudy) -> PolicyRoster:
    return next((each for each in study.rosters if each.best), study.rosters[0])


def _answer(study: RosterStudy) -> list[str]:
    lead, own = _lead(study), study.own
    return [
        _verdict(study, lead),
        *_worth_of_shifts(study, lead),
        *(_verdict(study, each, lead) for each in study.rosters if each is not lead),
        f"The scenario's own fleet has {own.unit_hours:,.0f} unit-hours{_by_type(own)}, and under "
        f"{own.policy} reaches {percent(own.overall_shares.min())}, and {_worst(own)} in its worst "
        "part.",
        *baseline_sentences(study.city, own.policy, own.counts.crews["mean_response_s"]),
        *[f"fleet.csv is the roster for {lead.policy}, with its units named afresh."]
        * bool(lead.best),
    ]


def _worth_of_shifts(study: RosterStudy, found: PolicyRoster) -> list[str]:
    if not (steady := found.round_the_clock):
        return []
    size, varied = counted(_vehicles(study, steady), "unit"), found.in_shifts
    if steady is found.best:
        text = (
            f"It is simply {size} on duty round the clock: varying the number saves nothing here."
        )
        if varied:
            text += (
                f" The best roster that the solver found takes {varied.unit_hours:,.0f} unit-hours "
                f"and {counted(_vehicles(study, varied), 'vehicle')}."
            )
        return [text]
    text = (
        "The smallest fleet on duty round the clock that meets the target on the same calls has "
        f"{size} and {steady.unit_hours:,.0f} unit-hours{_by_type(steady)}."
    )
    if not study.week.back_to_back:
        text += " It works 24 hours at a time, since the allowed shifts do not fit back to back."
    if not varied or (saved := steady.unit_hours - varied.unit_hours) <= 0:
        return [text]
    if np.ptp(hours_on_duty(study.city.region, varied.fleet[: _vehicles(study, varied)])):
        return [f"{text} So shifts save {saved:,.0f} unit-hours."]
    return [
        f"{text} But the roster too has the same number on duty at every hour. So its saving of "
        f"{saved:,.0f} unit-hours comes from its types, its stations or chance, not from shifts."
    ]


def _vehicles(study: RosterStudy, trial: RosterTrial) -> int:
    return len(trial.fleet) - len(study.others)


def _by_type(trial: RosterTrial) -> str:
    parts = listed(f"{hours:,.0f} {kind}" for kind, hours in trial.hours_by_type.items())
    return f" ({parts})" if any(trial.hours_by_type) else ""


def _compared(study: RosterStudy) -> dict[str, RosterTrial]:
    lead = _lead(study)
    trials = {
        "Scenario": study.own,
        "Round the clock": lead.round_the_clock,
        "In shifts": lead.in_shifts,
        **{f"Under {each.policy}": each.best for each in study.rosters if each is not lead},
    }
    return {name: trial for name, trial in trials.items() if trial}


def _hours_section(study: RosterStudy) -> Section:
    trials, lead = _compared(study), _lead(study)
    figures: list[tuple[str, Callable[[RosterTrial], object]]] = [
        ("Policy", lambda trial: trial.policy),
        ("Unit-hours a week", _unit_hours),
        *(
            (f"of which {kind}", partial(_unit_hours, kind=kind))
            for kind in filter(None, study.own.hours_by_type)
        ),
        ("Vehicles", partial(_vehicles, study)),
        ("Calls in time", lambda trial: percent(trial.overall_shares.min())),
        ("In the worst part", _worst),
        ("Chosen", lambda trial: "yes" * any(trial is each.best for each in study.rosters)),
    ]
    return Section(
        "Hours and vehicles",
        f"Under {lead.policy}, the fleet that is on duty round the clock may have the roster's mix "
        "of types and its choice of stations. It works the same lengths of shift, back to back, "
        "and serves the same calls. Where several needs have the target, a share is the lowest.",
        None,
        Table(["", *trials], [(name, *map(read, trials.values())) for name, read in figures]),
        is_key=True,
    )


def _verdict(study: RosterStudy, found: PolicyRoster, lead: PolicyRoster | None = None) -> str:
    if (best := found.best) is None and found.rounds:
        last = found.rounds[-1]
        return (
            f"Under {found.policy}, none of {counted(len(found.rounds), 'roster')} met the target "
            f"in every part; the last had {_worst(last)} in its worst. "
            "Try more --weeks, or an easier target."
        )
    if best is None:
        last = found.steady_trials[-1]
        units = units_text(study.city, last.fleet[: _vehicles(study, last)])
        return (
            f"Under {found.policy}, no roster was found: even {units} round the clock reach only "
            f"{_worst(last)} in the worst part. Raise --max-units, or ease the target."
        ) + " These fleets have the scenario's mix of types, and another may do better." * any(
            last.hours_by_type
        )
    text = (
        f"Under {found.policy}, the roster takes {best.unit_hours:,.0f} unit-hours a week"
        f"{_by_type(best)}, in {counted(_vehicles(study, best), 'vehicle')}"
    )
    if lead and lead.best:
        saved = lead.best.unit_hours - best.unit_hours
        share, way = abs(saved) / lead.best.unit_hours, "fewer" if saved > 0 else "more"
        gap = f"{abs(saved):,.0f} ({share:.1%}) {way} than" if saved else "as many as"
        text += f": {gap} under {lead.policy}"
    text += (
        f". On {counted(best.weeks, 'week')} of fresh calls it reached "
        f"{percent(best.overall_shares.min())}, and {_worst(best)} in its worst part."
    )
    if (best.shares - best.margins < study.targets[0].share).any():
        text += " On other calls, chance could put a part below the target."
    return text + " So few calls give only a rough answer; raise --swarm-weeks." * (
        best.weeks < study.weeks
    )


def _unit_hours(trial: RosterTrial | None, kind: str = "") -> str:
    return number(trial.hours_by_type[kind] if kind else trial.unit_hours) if trial else MISSING


def _worst(trial: RosterTrial) -> str:
    return percent(float(np.nan_to_num(trial.shares, nan=1).min()))


def _duty_section(study: RosterStudy, best: list[RosterTrial]) -> Section:
    figure, (axes,) = panels(("", "Units on duty"))
    edges, widest = np.arange(HOURS_PER_WEEK + 1), int(best[0].on_duty.sum(axis=1).argmax())
    load = _lead(study).models[widest].load
    axes.stairs(load, edges, fill=True, color=MUTED, alpha=0.25, label="Busy, on average")
    axes.stairs(
        study.own.on_duty[widest], edges, baseline=None, ls=":", color=INK, label="Scenario"
    )
    for trial, colour in zip(best, PALETTE * len(best), strict=False):
        look: Any = {"baseline": None, "linewidth": 1.8, "color": colour}
        axes.stairs(trial.on_duty[widest], edges, label=trial.policy, **look)
    axes.set_xticks(edges[:-1:24], [days_text((day,)) for day in range(7)], ha="left")
    axes.set_xlim(0, HOURS_PER_WEEK)
    whole_numbers_up(axes)
    rows = [
        (
            f"{hour:02}:00",
            *(" / ".join(f"{t.on_duty[widest][at]:.3g}" for t in best) for at in edges[hour:-1:24]),
        )
        for hour in range(24)
    ]
    return Section(
        "Units on duty through the week",
        "The space between a line and the grey is the units that stand ready. The figures are the "
        f"units on duty under {' / '.join(trial.policy for trial in best)}.",
        Chart(figure, "Units on duty in each hour."),
        Table(["Hour", *(days_text((day,)) for day in range(7))], rows),
        is_folded=True,
    )


def _parts_section(study: RosterStudy) -> Section:
    columns = _compared(study)

    def cell(trial: RosterTrial, row: int, part: int) -> str:
        if np.isnan(share := trial.shares[row, part]):
            return MISSING
        return f"{percent(share)} \N{PLUS-MINUS SIGN} {trial.margins[row, part] * 100:.1f}"

    rows = [
        (
            f"{target.need}: {name}" if len(study.targets) > 1 else name,
            *(cell(trial, row, part) for trial in columns.values()),
        )
        for row, target in enumerate(study.targets)
        for part, name in enumerate(study.week.part_names)
    ]
    return Section(
        "Calls in time, in each part of the week",
        "Each roster was simulated on calls that "
        "it was not planned on. The margins are approximate 95% intervals.",
        None,
        Table(["Part", *columns], rows),
        is_key=True,
    )


def _shift_rows(trial: RosterTrial) -> list[tuple[object, ...]]:
    return [
        (
            kind,
            days_text(days),
            f"{start_h:02}:00",
            f"{(start_h + length_h) % 24:02}:00",
            length_h,
            station.name,
            units,
        )
        for (kind, (days, start_h, length_h), station), units in Counter(trial.lines).items()
    ]


def _hours_by_station(trial: RosterTrial) -> Counter[Any]:
    return Counter(line.station for line in trial.lines for _ in line.pattern.hours)


def _shift_section(study: RosterStudy, trial: RosterTrial) -> Section:
    hours, region, crews = _hours_by_station(trial), study.city.region, trial.counts.crews
    city_map = CityMap.of(region)
    city_map.mark(list(hours), "Station, with its unit-hours a week", PALETTE[0], [*hours.values()])
    idle = [place for place in region.config.stations if place not in hours]
    city_map.dot(idle, "Station with none", "o", MUTED)
    city_map.box(region.config.hospitals, "Hospital")
    homes: dict[str, list[str]] = {}
    for kind, days, start, end, _, station, units in _shift_rows(trial):
        label = f"{kind} {days} {start}-{end}".strip()
        homes.setdefault(label, []).extend([str(station)] * int(str(units)))
    text = (
        f"It takes {counted(_vehicles(study, trial), 'vehicle')}, since shifts at one "
        f"station share one, and {int(trial.on_duty.max())} are on duty at the peak. "
        f"Overtime is {clock(crews['overtime_s_per_unit_day'])} (min:s) a unit a day, with "
        f"{number(crews['relocations_per_shift'], '.1f')} relocations a shift"
    )
    if (missed := crews["missed_break_share"]) is not None:
        text += f", and {missed:.1%} of breaks missed"
    return Section(
        f"The shifts under {trial.policy}",
        f"{text}." + f" The solver's gap is {trial.gap:.1%}." * (not trial.is_round_the_clock),
        Chart(city_map.finish(), f"Where the shifts start under {trial.policy}."),
        Table(
            ["Shift", "Units", "Stations"], [(k, len(v), ", ".join(v)) for k, v in homes.items()]
        ),
    )


def _trials_section(study: RosterStudy) -> Section:
    rows = [
        (
            each.policy,
            "round the clock" if trial.is_round_the_clock else "in shifts",
            _unit_hours(trial) + _by_type(trial),
            trial.weeks,
            percent(trial.overall_shares.min()),
            _worst(trial),
            "yes" * (trial is each.best),
        )
        for each in study.rosters
        for trial in [*each.steady_trials, *each.rounds, *each.rivals]
    ]
    return Section(
        "All that was tried",
        "The first round-the-clock fleets have the scenario's mix of types, and only explore. "
        "Each roster is planned from the runs before it, and aims a little above the target so as "
        "to hold on other calls. One that is tried on fewer weeks than the others may fall short "
        "in a part by as much as chance then explains, but not over the whole week.",
        None,
        Table(["Policy", "Fleet", "Unit-hours", "Weeks", "In time", "Worst part", "Chosen"], rows),
        is_folded=True,
    )

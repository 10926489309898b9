"""The tables, charts and files of `plan roster`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ....core.region import Place
from ....core.timetable import HOURS_PER_WEEK
from ....core.wording import counted
from ...reporting.charts import INK, MUTED, PALETTE
from ...reporting.html import MISSING, clock, number
from ...reporting.page import Chart, Table
from ..fleet_mix import fleet_stations
from ..roster.search import RosterTrial
from ..roster.study import RosterStudy
from ..roster.week import days_text
from .charts import panels, station_map, whole_numbers_up
from .findings import (
    Findings,
    Section,
    fleet_file,
    fleet_files,
    percent,
    place_feature,
    station_file,
)
from .roster_answer import hours_by_type_text, roster_answer, roster_question

_SHIFT_HEADER = ["type", "days", "start", "end", "hours", "station", "units"]


def roster_findings(study: RosterStudy) -> Findings:
    city, region = study.city, study.city.region
    best = [each.best for each in study.rosters if each.best]
    stations = region.config.stations or fleet_stations(city)
    files = fleet_files(study.fleets)
    if best:
        rows = [(trial.policy, *row) for trial in best for row in _shift_rows(trial)]
        files |= {
            "stations.csv": station_file(stations),
            "fleet.csv": fleet_file(best[0].fleet),
            "shifts.csv": Table(["policy", *_SHIFT_HEADER], rows),
        }
    steady = study.lead.round_the_clock
    hours = {trial.policy: _hours_by_station(trial) for trial in best}
    return Findings(
        kind="roster",
        title=f"Roster for {region.config.name}",
        city=city,
        question=roster_question(study),
        answer=roster_answer(study),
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
        "units": study.vehicles(trial),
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


def _compared(study: RosterStudy) -> dict[str, RosterTrial]:
    lead = study.lead
    trials = {
        "Scenario": study.own,
        "Round the clock": lead.round_the_clock,
        "In shifts": lead.in_shifts,
        **{f"Under {each.policy}": each.best for each in study.rosters if each is not lead},
    }
    return {name: trial for name, trial in trials.items() if trial}


def _hours_section(study: RosterStudy) -> Section:
    trials, lead = _compared(study), study.lead
    chosen = [each.best for each in study.rosters]
    figures: list[tuple[str, Callable[[RosterTrial], object]]] = [
        ("Policy", lambda trial: trial.policy),
        ("Unit-hours a week", _unit_hours),
        *(
            (f"of which {kind}", partial(_unit_hours, kind=kind))
            for kind in filter(None, study.own.hours_by_type)
        ),
        ("Vehicles", study.vehicles),
        ("Calls in time", lambda trial: percent(trial.overall_shares.min())),
        ("In the worst part", lambda trial: percent(trial.worst_share)),
        ("Chosen", lambda trial: "yes" if trial in chosen else ""),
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


def _unit_hours(trial: RosterTrial | None, kind: str = "") -> str:
    return number(trial.hours_by_type[kind] if kind else trial.unit_hours) if trial else MISSING


def _duty_section(study: RosterStudy, best: list[RosterTrial]) -> Section:
    figure, (axes,) = panels(("", "Units on duty"))
    edges, widest = np.arange(HOURS_PER_WEEK + 1), int(best[0].on_duty.sum(axis=1).argmax())
    load = study.lead.models[widest].load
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


def _hours_by_station(trial: RosterTrial) -> Counter[Place]:
    return Counter(line.station for line in trial.lines for _ in line.pattern.hours)


def _shift_section(study: RosterStudy, trial: RosterTrial) -> Section:
    hours, region, crews = _hours_by_station(trial), study.city.region, trial.counts.crews
    unused = [place for place in region.config.stations if place not in hours]
    figure = station_map(region, hours, unused, "Station, with its unit-hours a week")
    homes: dict[str, list[str]] = {}
    for kind, days, start, end, _, station, units in _shift_rows(trial):
        label = f"{kind} {days} {start}-{end}".strip()
        homes.setdefault(label, []).extend([str(station)] * int(str(units)))
    text = (
        f"It takes {counted(study.vehicles(trial), 'vehicle')}, since shifts at one "
        f"station share one, and {int(trial.on_duty.max())} are on duty at the peak. "
        f"Overtime is {clock(crews['overtime_s_per_unit_day'])} (min:s) a unit a day, with "
        f"{number(crews['relocations_per_shift'], '.1f')} relocations a shift"
    )
    if (missed := crews["missed_break_share"]) is not None:
        text += f", and {missed:.1%} of breaks missed"
    return Section(
        f"The shifts under {trial.policy}",
        f"{text}." + ("" if trial.is_round_the_clock else f" The solver's gap is {trial.gap:.1%}."),
        Chart(figure, f"Where the shifts start under {trial.policy}."),
        Table(
            ["Shift", "Units", "Stations"], [(k, len(v), ", ".join(v)) for k, v in homes.items()]
        ),
    )


def _trials_section(study: RosterStudy) -> Section:
    rows = [
        (
            each.policy,
            "round the clock" if trial.is_round_the_clock else "in shifts",
            _unit_hours(trial) + hours_by_type_text(trial),
            trial.weeks,
            percent(trial.overall_shares.min()),
            percent(trial.worst_share),
            "yes" if trial is each.best else "",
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

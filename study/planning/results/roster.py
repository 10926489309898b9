"""The findings of `plan roster`."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ....core.timetable import HOURS_PER_WEEK
from ....core.wording import counted, listed
from ...reporting.charts import INK, MUTED, PALETTE
from ...reporting.html import MISSING, clock, number
from ...reporting.maps import CityMap
from ...reporting.page import Chart, Table
from ..roster.search import PolicyRoster, RosterTrial
from ..roster.study import RosterStudy
from ..roster.week import days_text
from .charts import panels, whole_numbers_up
from .findings import (
    Findings,
    Section,
    fleet_file,
    fleet_files,
    others_sentence,
    percent,
    place_feature,
    station_file,
    target_text,
)

_SHIFT_HEADER = ["type", "days", "start", "end", "hours", "station", "units"]


def roster_findings(study: RosterStudy) -> Findings:
    city, region = study.city, study.city.region
    best = [each.best for each in study.rosters if each.best]
    stations = region.briefing.stations or list({unit.station: 0 for unit in city.fleet})
    files = fleet_files(study.fleets)
    if best:
        rows = [(trial.policy, *row) for trial in best for row in _shift_rows(trial)]
        files |= {
            "stations.csv": station_file(stations),
            "fleet.csv": fleet_file(best[0].fleet),
            "shifts.csv": Table(["policy", *_SHIFT_HEADER], rows),
        }
    steady = study.rosters[0].steady_for_week
    hours = {trial.policy: _hours_by_station(trial) for trial in best}
    return Findings(
        kind="roster",
        title=f"Roster for {region.briefing.name}",
        city=city,
        question=_question(study),
        answer=_answer(study),
        cards=[
            (number(study.own.unit_hours), "unit-hours a week in the scenario"),
            (_unit_hours(steady), "in the smallest round-the-clock fleet"),
            *((_unit_hours(r.best), f"under {r.policy}") for r in study.rosters),
        ],
        sections=[
            *([_duty_section(study, best)] if best else []),
            _parts_section(study, best),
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
                    "round_the_clock": _figures(study, each.steady_for_week),
                    "round_the_clock_for_every_part": _figures(study, each.steady_for_parts),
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
            *(place_feature("hospital", place) for place in region.briefing.hospitals),
        ],
        files=files,
    )


def _figures(study: RosterStudy, trial: RosterTrial | None) -> dict[str, Any] | None:
    if trial is None:
        return None
    return {
        "unit_hours": trial.unit_hours,
        "units": len(trial.fleet) - len(study.others),
        "weeks": trial.weeks,
        "meets_target": bool(trial.meets(study.targets[0].share)),
        "within_share": float(trial.overall_shares.min()),
        "within_share_by_part": {
            target.need or "all": [None if np.isnan(share) else share for share in row.tolist()]
            for target, row in zip(study.targets, trial.shares, strict=True)
        },
        "gap": trial.gap if trial.lines else None,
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


def _answer(study: RosterStudy) -> list[str]:
    lead = next((each for each in study.rosters if each.best), study.rosters[0])
    sentences = [_verdict(study, lead)]
    if lead.best and (steady := lead.steady_for_week):
        saved = steady.unit_hours - lead.best.unit_hours
        size = counted(len(steady.fleet) - len(study.others), "unit")
        sentences.append(
            f"That is {abs(saved):,.0f} {'fewer' if saved >= 0 else 'more'} than the smallest "
            f"round-the-clock fleet, of {size}, which meets the target over the whole week and "
            f"has {_worst(steady)} in its worst part."
        )
    if lead.best and (steady := lead.steady_for_parts) and steady is not lead.steady_for_week:
        sentences.append(
            f"To meet it in every part, a round-the-clock fleet takes {steady.unit_hours:,.0f}."
        )
    if (
        lead.best
        and (steady := lead.steady_for_parts)
        and steady.unit_hours <= lead.best.unit_hours
    ):
        sentences.append("So shifts save nothing here. That fleet has no breaks, and no margin.")
    sentences += [_verdict(study, each, lead) for each in study.rosters if each is not lead]
    own = study.own
    sentences.append(
        f"The scenario's own fleet has {own.unit_hours:,.0f} unit-hours, and under {own.policy} "
        f"reaches {percent(own.overall_shares.min())}, and {_worst(own)} in its worst part."
    )
    return sentences + [f"fleet.csv is the roster for {lead.policy}."] * bool(lead.best)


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
        return (
            f"Under {found.policy}, no roster meets the target: even "
            f"{counted(len(last.fleet) - len(study.others), 'unit')} round the clock (--max-units) "
            f"reach only {_worst(last)} in the worst part. Lower --percent, or raise --within-s."
        )
    text = f"Under {found.policy}, the roster takes {best.unit_hours:,.0f} unit-hours a week"
    if lead and lead.best:
        saved = lead.best.unit_hours - best.unit_hours
        share, way = abs(saved) / lead.best.unit_hours, "fewer" if saved > 0 else "more"
        gap = f"{abs(saved):,.0f} ({share:.1%}) {way} than" if saved else "as many as"
        text += f": {gap} under {lead.policy}"
    text += (
        f". On {counted(best.weeks, 'week')} of fresh calls it reached "
        f"{percent(best.overall_shares.min())}, and {_worst(best)} in its worst part."
    )
    return text + " So few calls give only a rough answer; raise --swarm-weeks." * (
        best.weeks < study.weeks
    )


def _unit_hours(trial: RosterTrial | None) -> str:
    return number(trial.unit_hours) if trial else MISSING


def _worst(trial: RosterTrial) -> str:
    return percent(float(np.nan_to_num(trial.shares, nan=1).min()))


def _duty_section(study: RosterStudy, best: list[RosterTrial]) -> Section:
    figure, (axes,) = panels(("", "Units on duty"))
    edges, widest = np.arange(HOURS_PER_WEEK + 1), int(best[0].on_duty.sum(axis=1).argmax())
    load = next(each for each in study.rosters if each.best).models[widest].load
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
    columns = [study.own.on_duty[widest], *(trial.on_duty[widest] for trial in best)]
    rows = [
        (f"{days_text((hour // 24,))} {hour % 24:02}:00", f"{busy:.1f}", *(f"{n:.3g}" for n in row))
        for hour, (busy, *row) in enumerate(zip(load, *columns, strict=True))
    ]
    return Section(
        "Units on duty through the week",
        "The space between a line and the grey is the units that stand ready.",
        Chart(figure, "Units on duty in each hour."),
        Table(["Hour", "Busy", "Scenario", *(trial.policy for trial in best)], rows),
        is_folded=True,
    )


def _parts_section(study: RosterStudy, best: list[RosterTrial]) -> Section:
    first = study.rosters[0]
    columns = {
        "Scenario": study.own,
        "Round the clock": first.steady_for_week or first.steady_trials[-1],
    }
    columns |= {f"Roster: {trial.policy}": trial for trial in best}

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
        f"The first two columns are under {first.policy}. Each roster was simulated on calls that "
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
    idle = [place for place in region.briefing.stations if place not in hours]
    city_map.dot(idle, "Station with none", "o", MUTED)
    city_map.box(region.briefing.hospitals, "Hospital")
    homes: dict[str, list[str]] = {}
    for kind, days, start, end, _, station, units in _shift_rows(trial):
        label = f"{kind} {days} {start}-{end}".strip()
        homes.setdefault(label, []).extend([str(station)] * int(str(units)))
    text = (
        f"It takes {counted(len(trial.fleet) - len(study.others), 'unit')}, since shifts at one "
        f"station share a unit, and {int(trial.on_duty.max())} are on duty at the peak. "
        f"Overtime is {clock(crews['overtime_s_per_unit_day'])} (min:s) a unit a day, with "
        f"{number(crews['relocations_per_shift'], '.1f')} relocations a shift"
    )
    if (missed := crews["missed_break_share"]) is not None:
        text += f", and {missed:.1%} of breaks missed"
    return Section(
        f"The shifts under {trial.policy}",
        f"{text}. The solver's gap is {trial.gap:.1%}.",
        Chart(city_map.finish(), f"Where the shifts start under {trial.policy}."),
        Table(
            ["Shift", "Units", "Stations"], [(k, len(v), ", ".join(v)) for k, v in homes.items()]
        ),
    )


def _trials_section(study: RosterStudy) -> Section:
    rows = [
        (
            each.policy,
            "roster" if trial.lines else "round the clock",
            number(trial.unit_hours),
            trial.weeks,
            percent(trial.overall_shares.min()),
            _worst(trial),
            "chosen" * (trial is each.best),
        )
        for each in study.rosters
        for trial in [*each.steady_trials, *each.rounds]
    ]
    return Section(
        "All that was tried",
        "Each roster is planned from the runs before it, and aims a little above the target so as "
        "to hold on other calls. One that is tried on fewer weeks than the others may fall short "
        "in a part by as much as chance then explains, but not over the whole week.",
        None,
        Table(["Policy", "Fleet", "Unit-hours", "Weeks", "In time", "Worst part", ""], rows),
    )

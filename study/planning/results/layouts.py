"""What a station plan did when it was simulated."""

from __future__ import annotations

from typing import Any

from ....core.wording import counted, span
from ...policies.registry import CURRENT
from ...reporting.html import MISSING, clock
from ...reporting.page import Table
from ..fleet_size import FleetTrial
from ..layouts import LayoutRun
from ..station_study import StationStudy
from ..stations import Reach
from .findings import Section, baseline_sentences, percent, share_text

_COLUMNS = {"plan": "Plan", "present": "Scenario", "resized": "Scenario, resized"}


def _policy(study: StationStudy) -> str:
    return "today's practice" if study.policy == CURRENT else f"the policy {study.policy}"


def outcome(study: StationStudy) -> list[str]:
    runs, within = study.runs, span(study.plan.question.within_s)
    if not runs:
        return []
    plan, present = runs["plan"], runs["present"]

    def result(trial: FleetTrial) -> str:
        mean = MISSING if trial.mean_response_s is None else span(trial.mean_response_s)
        return f"{percent(trial.within_share)} within {within}, with a mean response of {mean}"

    sentences = [
        f"Simulated on {counted(plan.calls, 'call')} under {_policy(study)}, the plan reaches "
        f"{result(plan.overall)}. The scenario as it is reaches {result(present.overall)}."
    ]
    if resized := runs.get("resized"):
        sentences.append(
            f"With the plan's {counted(resized.overall.units, 'unit')} at the scenario's own "
            f"stations, it is {result(resized.overall)}. Only the gap from that to the plan is due "
            "to the stations."
        )
    rival_s, planned_s = (run.overall.mean_response_s for run in (resized or present, plan))
    if rival_s and planned_s and planned_s > rival_s + 0.5:
        sentences.append(
            "So on these calls the plan's stations make the mean response "
            f"{span(planned_s - rival_s)} longer."
        )
    return sentences + baseline_sentences(study.city, study.policy, present.first_unit_mean_s)


def cards(study: StationStudy, ideal: Reach) -> list[tuple[str, str]]:
    mean_s: float | None = ideal.mean_s
    share, how = ideal.within_share, "if a unit is always in"
    if run := study.runs.get("plan"):
        mean_s, share, how = run.overall.mean_response_s, run.overall.within_share, "simulated"
    return [
        (clock(mean_s), f"mean response (min:s), {how}"),
        (percent(share), f"within {span(study.plan.question.within_s)}, {how}"),
    ]


def simulated_section(study: StationStudy) -> Section:
    runs, targets_s = study.runs.values(), study.city.region.rules.service.target_s
    groups = [("All calls", study.plan.question.within_s, [run.overall for run in runs])]
    groups += [
        (f"Priority {level}", target_s, [run.by_priority[level] for run in runs])
        for level, target_s in enumerate(targets_s, 1)
        if all(level in run.by_priority for run in runs)
    ]
    rows: list[tuple[object, ...]] = [("Units", *(run.overall.units for run in runs))]
    for name, within_s, trials in groups:
        rows.append((f"{name}: mean", *(clock(trial.mean_response_s) for trial in trials)))
        rows.append((f"{name}: within {span(within_s)}", *map(share_text, trials)))
    unit = "ambulance" if study.plan.others else "unit"
    return Section(
        "Simulated response",
        f"Each fleet served the same calls under {_policy(study)}. Times are minutes and "
        f"seconds from a call's receipt until its first {unit} arrives. "
        "The margins are 95% intervals, which more --calls narrow.",
        None,
        Table(["", *(_COLUMNS[name] for name in study.runs)], rows),
        is_key=True,
    )


def run_figures(run: LayoutRun) -> dict[str, Any]:
    def figures(trial: FleetTrial) -> dict[str, Any]:
        return {key: getattr(trial, key) for key in ("within_share", "margin", "mean_response_s")}

    by_priority = {str(level): figures(trial) for level, trial in run.by_priority.items()}
    return {
        "calls": run.calls,
        "units": run.overall.units,
        **figures(run.overall),
        "by_priority": by_priority,
    }

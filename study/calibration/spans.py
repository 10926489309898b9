"""The stages of a job, as far as a log's columns can tell them apart."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.graph import Floats
from ...scenario.inputs.response_log import RESPONSE, Mask, ResponseLog, Span
from ...scenario.inputs.stage_columns import Milestone

HANDLING = Span(Milestone.RECEIVED, Milestone.DISPATCHED)
TURNOUT = Span(Milestone.DISPATCHED, Milestone.EN_ROUTE)
ON_SCENE = Span(Milestone.ARRIVED, Milestone.LEFT_SCENE)
TRANSPORT = Span(Milestone.LEFT_SCENE, Milestone.AT_HOSPITAL)
HANDOVER = Span(Milestone.AT_HOSPITAL, Milestone.CLEARED)
WITH_PATIENT = Span(Milestone.ARRIVED, Milestone.CLEARED)
JOB = Span(Milestone.RECEIVED, Milestone.CLEARED)

PRIORITIES = (1, 2, 3)
FEWEST_DRIVES = 50  # for a priority's own driving
FEWEST_JUDGED = 30  # responses of a priority
USUAL_STAY_S = 1800.0  # with a patient, where a log does not tell

_NAMES = {
    HANDLING: "Call handling",
    TURNOUT: "Turnout",
    Span(Milestone.EN_ROUTE, Milestone.ARRIVED): "Drive to the patient",
    Span(Milestone.DISPATCHED, Milestone.ARRIVED): "Turnout and drive",
    Span(Milestone.RECEIVED, Milestone.EN_ROUTE): "Call handling and turnout",
    RESPONSE: "Response",
    ON_SCENE: "On scene",
    TRANSPORT: "Drive to hospital",
    HANDOVER: "Handover",
    Span(Milestone.ARRIVED, Milestone.AT_HOSPITAL): "On scene and drive to hospital",
    Span(Milestone.LEFT_SCENE, Milestone.CLEARED): "Drive to hospital and handover",
    WITH_PATIENT: "With the patient",
}


class LeftOut(NamedTuple):
    """How many rows should have one stage, and how many were left out for each reason."""

    stage: str
    rows: int
    missing: int
    reversed: int
    too_long: int
    longest_s: float


def stages_of(log: ResponseLog) -> dict[str, Span]:
    """The stages by name, each from one of the log's milestones to the next."""
    spans = (Span(*ends) for ends in pairwise(sorted(log.stages)))
    return {
        _NAMES.get(it, f"From {it.start.name} to {it.end.name}".replace("_", " ").capitalize()): it
        for it in spans
    }


def drive_span(log: ResponseLog) -> Span:
    """The shortest span of the log that holds the whole drive to the patient."""
    return Span(max(it for it in log.stages if it < Milestone.ARRIVED), Milestone.ARRIVED)


def is_carried(log: ResponseLog) -> Mask:
    """The rows with a transport. Some logs note leaving the scene even if no patient goes."""
    has_left, has_reached = log.has(Milestone.LEFT_SCENE), log.has(Milestone.AT_HOSPITAL)
    is_noted_for_all = has_reached.any() and (has_left & ~has_reached).sum() > 0.1 * has_left.sum()
    return np.asarray(has_reached | (log.hospital != "") | (has_left & (not is_noted_for_all)))


def has_come(log: ResponseLog) -> Mask:
    return log.has(Milestone.ARRIVED) | is_carried(log)


def is_scored(log: ResponseLog) -> Mask:
    return log.calls.is_scored[log.call]


def is_of_transport(span: Span) -> bool:
    """Whether only a job that takes a patient to hospital has this stage."""
    return bool({*span} & {Milestone.LEFT_SCENE, Milestone.AT_HOSPITAL})


def stage_rows(log: ResponseLog, span: Span) -> Mask:
    """The rows that should have this stage."""
    has_gone = has_come(log) | (Milestone.ARRIVED not in log.stages)
    return is_scored(log) & (is_carried(log) if is_of_transport(span) else has_gone)


def stage_faults(log: ResponseLog, span: Span) -> tuple[int, dict[str, Mask]]:
    """How many rows should have this stage, and for each fault, the rows that have it."""
    rows, raw_s = stage_rows(log, span), log.raw_s(span)
    return int(rows.sum()), {
        "missing": rows & np.isnan(raw_s),
        "reversed": rows & (raw_s < 0),
        f"over {span.longest_s / 3600:g} h": rows & (raw_s > span.longest_s),
    }


def left_out(log: ResponseLog) -> list[LeftOut]:
    found = []
    for name, span in stages_of(log).items():
        rows, faults = stage_faults(log, span)
        counts = (int(own.sum()) for own in faults.values())
        found.append(LeftOut._make([name, rows, *counts, span.longest_s]))
    return found


def known(times_s: Floats) -> Floats:
    return times_s[~np.isnan(times_s)]


def median_or(times_s: Floats, otherwise_s: float) -> float:
    return float(np.median(known(times_s))) if len(known(times_s)) else otherwise_s


def unrounded(times_s: Floats) -> Floats:
    """Spread times that a log gives in whole minutes evenly over each minute. Otherwise their
    distribution has steps, which no smooth one can follow."""
    if (known(times_s) % 60 == 0).sum() <= 0.95 * len(known(times_s)) or np.nanstd(times_s) < 1:
        return times_s
    return np.abs(times_s + np.random.default_rng(0).uniform(-30, 30, len(times_s)))


def priority_groups(priorities: np.ndarray, fewest: int) -> list[tuple[int, ...]]:
    """A priority with too few cases joins the nearest that has enough. Empty if all are too few."""
    counts = np.bincount(priorities, minlength=4)
    heads = [priority for priority in PRIORITIES if counts[priority] >= fewest]
    if not heads:
        return [PRIORITIES] if counts.sum() >= fewest else []
    nearest = {it: min(heads, key=lambda head: (abs(head - it), -head)) for it in PRIORITIES}
    return [tuple(it for it in PRIORITIES if nearest[it] == head) for head in heads]


def rounded(value: float) -> float:
    """Round to three significant digits, or a whole number, which is finer than a log shows."""
    return round(float(f"{value:.3g}"), 4) if abs(value) < 100 else float(round(value))

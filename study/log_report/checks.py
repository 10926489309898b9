"""What is missing or impossible in a log, and which of its columns mix different work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.wording import clock
from ...scenario.inputs.milestones import Milestone
from ...scenario.inputs.response_log import RESPONSE, Mask, Span
from ...scenario.tables.headers import Hint
from ...scenario.tables.local_time import DAY_S, HOUR_S
from ..calibration.spans import HANDLING, drive_span, is_scored, stage_faults, stages_of
from .figures import LogFigures

SHORTEST_DRIVE_S = 10

_OVERLAP_S = 300  # a unit may be sent just before it is marked as free
_SAMPLED_ROWS = 50_000
_FEWEST_ROWS, _LEAST_SHARE, _LARGE_SHARE = 20, 0.02, 0.1  # of a value in a column
_VERY_DIFFERENT = 2.0  # times a median
_LEAST_GAP_S = 300
_PLANNED = Hint(
    "plann schedul transfer interfacil booked routine krankentransport", words="ift pts"
)


class Check(NamedTuple):
    name: str
    rows: Mask  # of the log, with one row for each call if `noun` is "call"
    among: int
    noun: str = "job"

    @property
    def share(self) -> float:
        return int(self.rows.sum()) / max(self.among, 1)


def check_rows(figures: LogFigures) -> list[Check]:
    """Background work is checked only for its busy time."""
    log, calls = figures.log, figures.log.calls
    counts, once = is_scored(log), np.diff(log.call, prepend=-1) > 0
    checks = [Check("No position", once & np.isnan(calls.lat)[log.call], len(calls), "call")]
    if Milestone.ARRIVED in log.stages:
        is_unreached = once & counts & np.isnan(log.response_s)[log.call]
        drives_s = np.where(counts, log.span_s(drive_span(log)), np.nan)
        checks += [
            Check("No arrival", is_unreached, int(calls.is_scored.sum()), "call"),
            Check(
                f"A drive of under {SHORTEST_DRIVE_S} seconds",
                drives_s < SHORTEST_DRIVE_S,
                int((drives_s >= 0).sum()),
            ),
        ]
    for stage, span in stages_of(log).items():
        among, faults = stage_faults(log, span)
        checks += [Check(f"{stage}: {why}", rows, among) for why, rows in faults.items()]
    if (spells := figures.spells) is not None:
        overlaps = np.zeros(len(log), dtype=bool)
        overlaps[spells.index[spells["overlap_s"] > _OVERLAP_S]] = True
        checks.append(Check("The unit is still on another job", overlaps, len(spells)))
    return checks


def empty_days(figures: LogFigures) -> list[str]:
    """The dates with no call, if the log is too busy for that to be chance."""
    counts = np.bincount(figures.calls["day"])
    is_busy = len(counts) * np.exp(-np.median(counts[counts > 0])) < 0.01
    return list(figures.days[(counts == 0) & is_busy].strftime("%Y-%m-%d"))


class Split(NamedTuple):
    """A value of a column, whose rows are very unlike those of its `usual` value."""

    column: str
    value: str
    usual: str
    share: float  # of the rows
    difference: str  # the chief one, as a clause
    seems_planned: bool


def find_splits(figures: LogFigures, but: set[str]) -> list[Split]:
    """Search every column with few values, `but` these. Planned work first, then the largest."""
    log = figures.log
    rows = np.flatnonzero(is_scored(log))
    rows = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    # A booking may wait for days, so these spans have no upper limit.
    waits = HANDLING if Milestone.DISPATCHED in log.stages else RESPONSE
    job = Span(Milestone.DISPATCHED if waits == HANDLING else Milestone.ARRIVED, Milestone.CLEARED)
    hours = (figures.wall_s[log.call] + np.nan_to_num(log.raw_s(HANDLING))) % DAY_S / HOUR_S
    spans = {"wait_s": waits, "response_s": RESPONSE, "job_s": job}
    times = pd.DataFrame({name: log.raw_s(span)[rows] for name, span in spans.items()})
    is_by_day = pd.Series((hours[rows] >= 6) & (hours[rows] < 20))
    splits = []
    for column, texts in log.kinds.items():
        if column not in but:
            codes, names = pd.factorize(texts[rows])
            groups = times.groupby(codes)
            values = groups.median().assign(
                rows=groups.size(), by_day=is_by_day.groupby(codes).mean()
            )
            splits += _splits_of(column, values.set_axis(names), has_dispatch=waits == HANDLING)
    return sorted(splits, key=lambda it: (not it.seems_planned, -it.share))


def _splits_of(column: str, values: pd.DataFrame, *, has_dispatch: bool) -> list[Split]:
    """Compare each common value of a column with the large one that is reached soonest."""
    values = values.assign(share=values["rows"] / values["rows"].sum())
    values = values[(values["rows"] >= _FEWEST_ROWS) & (values["share"] >= _LEAST_SHARE)]
    large = values[values["share"] >= _LARGE_SHARE]
    large = large.drop(index=list(filter(_PLANNED, large.index)))
    if large.empty:
        return []
    usual = large.sort_values(["response_s", "job_s"]).iloc[0]
    words = {"wait_s": "wait for dispatch"} if has_dispatch else {}
    words |= {"response_s": "response", "job_s": "job"}
    splits = []
    for value, own in values.iterrows():
        differences = {
            key: f"the median {word} is {_length(own[key])}, against {_length(usual[key])}"
            for key, word in words.items()
            if max(own[key], usual[key]) >= _VERY_DIFFERENT * min(own[key], usual[key])
            and abs(own[key] - usual[key]) >= _LEAST_GAP_S
        }
        if own["by_day"] > 0.95 and 0.4 < usual["by_day"] < 0.85 and own["rows"] > 60:
            differences["by_day"] = (
                f"{own['by_day']:.0%} are sent from 06:00 to 20:00, against {usual['by_day']:.0%}"
            )
        waits_long = own["wait_s"] > max(3 * usual["wait_s"], usual["wait_s"] + 2 * _LEAST_GAP_S)
        seems_planned = bool(waits_long or "by_day" in differences or _PLANNED(str(value)))
        if value and (differences or seems_planned):
            fact = next(iter(differences.values()), "the name suggests planned work, unlike that")
            names = column, str(value), str(usual.name)
            splits.append(Split(*names, own["share"], fact, seems_planned))
    return splits


def _length(time_s: float) -> str:
    return clock(time_s) if time_s < 2 * HOUR_S else f"{time_s / HOUR_S:,.1f} hours"

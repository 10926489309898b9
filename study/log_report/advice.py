"""The flags that a log suggests for `calibrate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.wording import clock, listed, quoted
from ...scenario.inputs.milestones import Milestone
from ...scenario.tables.import_report import ImportReport
from ..calibration.roster import JOBS_TO_TELL
from ..calibration.spans import is_carried, is_scored
from .checks import Split
from .figures import LogFigures

_FEWEST_OF_A_CODE = 20
_DISTINCT = 1.15  # times the median response of a quicker code


class SuggestedFlag(NamedTuple):
    words: list[str]  # of the command line
    reason: str


def advise(
    figures: LogFigures, report: ImportReport, splits: Sequence[Split]
) -> list[SuggestedFlag]:
    """The flags to add to those with which the log was read."""
    found = [
        _background(splits, report.reading.columns.get("priority")),
        _where(figures, report, splits),
        _priority(figures, report),
        _keep_fleet(figures),
    ]
    return [advice for advice in found if advice]


def _background(splits: Sequence[Split], priority: str | None) -> SuggestedFlag | None:
    """Several columns often tell of the same work, so the one that covers most of it is taken."""
    shares = {it.column: 0.0 for it in splits if it.seems_planned}
    for split in splits:
        if split.seems_planned:
            shares[split.column] += split.share
    if not shares:
        return None
    column = max(shares, key=lambda it: (round(shares[it], 2), it != priority))
    values = [it.value for it in splits if it.seems_planned and it.column == column]
    return SuggestedFlag(
        [word for value in values for word in ("--background", f"{column}={value}")],
        f"These rows, {shares[column]:.0%} of all, look like planned work. As background they keep "
        "units busy, and their times are not scored.",
    )


def _where(
    figures: LogFigures, report: ImportReport, splits: Sequence[Split]
) -> SuggestedFlag | None:
    """A fire service's log also holds kinds of call that have no patient."""
    log, column = figures.log, report.reading.columns.get("kind")
    if "kind" not in figures.calls or any(it.seems_planned for it in splits):
        return None
    carried = pd.Series(np.bincount(log.call, is_carried(log) & is_scored(log)) > 0)
    kinds = carried.groupby(figures.calls["kind"], observed=True).agg(["size", "mean"])
    is_medical = (kinds["mean"] > 0.2 * carried.mean()) & (kinds["size"] >= 0.01 * len(carried))
    share = kinds.loc[~is_medical, "size"].sum() / len(carried)
    if share < 0.1 or not 0 < is_medical.sum() <= 5 or not log.calls.is_scored.all():
        return None
    return SuggestedFlag(
        [word for kind in kinds.index[is_medical] for word in ("--where", f"{column}={kind}")],
        f"The other kinds, {share:.0%} of the calls, are rare or hardly ever have a transport.",
    )


def _priority(figures: LogFigures, report: ImportReport) -> SuggestedFlag | None:
    log, column = figures.log, report.reading.columns.get("priority", "")
    if not report.priority_warning or column not in log.kinds:
        return None
    rows = log.is_first & is_scored(log) & (log.kinds[column] != "")
    times_s = pd.Series(log.times_s[rows, Milestone.ARRIVED]).groupby(log.kinds[column][rows])
    medians_s = times_s.median()[times_s.size() >= _FEWEST_OF_A_CODE].sort_values()
    levels, level, head_s = {}, 0, 0.0
    for code, median_s in medians_s.items():
        if median_s > _DISTINCT * head_s and level < 3:
            level, head_s = level + 1, median_s
        levels[code] = level
    if level < 2:
        return None
    if set(log.kinds[column].tolist()) - levels.keys():
        levels["*"] = level
    seen = listed(f"{clock(median_s)} for {quoted(code)}" for code, median_s in medians_s.items())
    return SuggestedFlag(
        ["--priority", ",".join(f"{code}={level}" for code, level in levels.items())],
        f"The median response is {seen}. Check that the quickest code of {quoted(column)} is the "
        "urgent one.",
    )


def _keep_fleet(figures: LogFigures) -> SuggestedFlag | None:
    units = figures.by.get("unit")
    if units is not None and units["calls"].max() >= 4 * JOBS_TO_TELL:
        return None
    cause = "names no units" if units is None else "has too few jobs for each unit"
    return SuggestedFlag(["--keep-fleet"], f"The log {cause}, so give the roster in the scenario.")
